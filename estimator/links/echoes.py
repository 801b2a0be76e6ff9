"""Echoes as real waves, in a channel that has been focused on its direct path.

An echo's element phases change across the band like any wave's. If its two directions are those of
one flat mirror, such as a floor, it also has the curvature of that mirror's image source. Fitted as
a narrowband plane wave instead, it would leave a residual that pulls the direct path along.

Every such phase is linear in frequency. So along a run of evenly spaced bins, each bin's wave is
the last one's times a fixed step, and sums over the run follow by Horner's rule. A SIMD lane, in
float32, is one run at one pair of elements.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hwsync.estimator.compiling import EXACT, INNER, jit
from hwsync.estimator.lanes import (
    HALF_LANES,
    add_product,
    as_complex,
    conjugate,
    half_complex_table,
    half_zeros_like,
    imaginary,
    load_half,
    real,
    real_table,
    store,
    total,
    turned,
)
from hwsync.estimator.links.manifolds import ArrayManifold, Band

_MIRROR_TOLERANCE_RAD = 0.08  # by which a single bounce's directions may miss each other
_TURN = 2 * math.pi
_LONGEST_RUN = 16  # bins; rounding grows with each step
_EVEN_RAD_M = 2.5e-8  # about 1 Hz: gaps that differ by less are equal
_START_COST = 8  # of a run, in steps


class Runs(NamedTuple):
    """A channel's entries as lanes. Wavenumbers x count from their mean.

    Attributes:
        lanes: By group of lanes: the run's first x, its step in x, and the phase (rad) per unit of
            each cosine at the carrier. These are the `kinds`; the table is flat.
        steps, firsts: Each bin's place in its run, and that run's first lane.
        length: Of the longest run.
        scale, squint: The phases of the cosines are scale + squint x times those at the carrier.
    """

    lanes: np.ndarray
    kinds: int
    steps: np.ndarray
    firsts: np.ndarray
    length: int
    scale: float
    squint: float


class Optics(NamedTuple):
    """What the echoes' shapes depend on. Vectors are in the rx frame.

    Attributes:
        defocus: What focusing did to the channel, shape (frequency, rx, tx); empty if nothing.
        axes: The two axes of each flat array and its normal, shape (2, 3, 3); zeros for other
            arrays, or where the geometry is not known.
        offset_m: From the rx to the tx centre.
    """

    runs: Runs
    defocus: np.ndarray = np.zeros((0, 0, 0), complex)
    axes: np.ndarray = np.zeros((2, 3, 3))
    offset_m: np.ndarray = np.zeros(3)
    wavenumber: float = 0.0


_NO_BINS = np.zeros(0, np.int64)
# For a fit of one path.
NO_ECHOES = Optics(Runs(np.zeros(0, np.float32), 2, _NO_BINS, _NO_BINS, 0, 1.0, 0.0))


@lru_cache(maxsize=32)
def runs_of(band: Band, arrays: tuple[ArrayManifold, ...], wideband: bool) -> Runs:
    """In runs of the cheapest length. `wideband` lets element phases change across the band."""
    (rx, tx), x, stretches = arrays, band.centred, _even_stretches(band)
    pairs = len(rx.slopes) * len(tx.slopes)

    def groups(length: int) -> int:
        return -(-sum(-(-len(each) // length) for each in stretches) * pairs // HALF_LANES)

    length = min(range(1, _LONGEST_RUN + 1), key=lambda n: groups(n) * (n + _START_COST))
    runs = [each[n : n + length] for each in stretches for n in range(0, len(each), length)]
    first, last = np.array([(run[0], run[-1]) for run in runs]).T
    kinds = [
        x[first, None, None],
        ((x[last] - x[first]) / np.maximum(last - first, 1))[:, None, None],
        *rx.slopes.T[:, :, None],
        *tx.slopes.T,
    ]
    lanes = real_table(groups(length) * len(kinds)).reshape(2, -1, len(kinds), HALF_LANES)[0]
    padded = np.zeros(groups(length) * HALF_LANES, np.float32)
    for number, kind in enumerate(kinds):
        padded[: len(runs) * pairs].reshape(len(runs), len(rx.slopes), -1)[:] = kind
        lanes[:, number] = padded.reshape(-1, HALF_LANES)
    run_of = np.arange(len(runs)).repeat(last - first + 1)
    scales = (band.wavenumbers.mean() / band.carrier, 1 / band.carrier) if wideband else (1.0, 0.0)
    steps = np.arange(len(x)) - first[run_of]
    return Runs(lanes.reshape(-1), len(kinds), steps, run_of * pairs, length, *scales)


@lru_cache(maxsize=32)
def _even_stretches(band: Band) -> list[range]:
    gaps, stretches, first = np.diff(band.wavenumbers).tolist(), [], 0
    for last, gap in enumerate(gaps):
        if abs(gap - gaps[first]) > _EVEN_RAD_M:
            stretches.append(range(first, first := last + 1))
    return [*stretches, range(first, len(gaps) + 1)]


@jit(**INNER)
def _image(axes: np.ndarray, w: np.ndarray, cosines: np.ndarray, image: np.ndarray) -> float:
    """The image source's distance, or zero; its direction and the mirror's normal go to `image`."""
    best, distance = 4 * _MIRROR_TOLERANCE_RAD**2, 0.0
    depth_rx = math.sqrt(max(1 - cosines[0] ** 2 - cosines[1] ** 2, 0.0))
    depth_tx = math.sqrt(max(1 - cosines[2] ** 2 - cosines[3] ** 2, 0.0))
    for sides in range(4):
        normal = across = along = dot = span = 0.0
        for i in range(3):
            a = cosines[0] * axes[0, 0, i] + cosines[1] * axes[0, 1, i]
            b = cosines[2] * axes[1, 0, i] + cosines[3] * axes[1, 1, i]
            a += depth_rx * axes[0, 2, i] * (1 - 2 * (sides % 2))
            b += depth_tx * axes[1, 2, i] * (1 - 2 * (sides // 2))
            image[2, i], image[3, i] = a, a + b
            normal, along = normal + (a + b) ** 2, along + (a + b) * w[i]
            across, dot, span = across + (a - b) ** 2, dot + (a - b) * w[i], span + w[i] ** 2
        # Along the mirror, the ray must cover the same ground as the direct path.
        ground = span - along**2 / (normal + 1e-12)
        miss = 1 - dot**2 / (across * ground + 1e-12)
        if dot > 0 and miss < best and ground > 0.01 * span:
            # The curvature fades with the miss, since a step would stall the fit.
            best = miss - _MIRROR_TOLERANCE_RAD**2 * (sides == 0)
            distance = 2 * dot / across * (1 + (miss / _MIRROR_TOLERANCE_RAD**2) ** 3)
            for i in range(3):
                image[0, i], image[1, i] = image[2, i], image[3, i] / math.sqrt(normal + 1e-12)
    return distance


@jit(**INNER)
def _bend(optics: Optics, cosines: np.ndarray, work: np.ndarray, out: np.ndarray) -> bool:
    """Whether a path is a mirror's. Then `out` is the form, upper triangular in the four slopes, of

    -k |e_image - e_rx|^2 / 2 distance   across the ray, in turns.
    """
    distance = _image(optics.axes, optics.offset_m, cosines, work)
    if distance <= 0:
        return False
    for i in range(4):  # where each slope moves e_image - e_rx: rows 4 to 7, along the ray last
        axis, height, work[4 + i, 3] = optics.axes[i // 2, i % 2], 0.0, 0.0
        for k in range(3):
            height += axis[k] * work[1, k]
        for k in range(3):
            work[4 + i, k] = axis[k] - 2 * height * work[1, k] if i > 1 else -axis[k]
            work[4 + i, 3] += work[4 + i, k] * work[0, k]
        for j in range(i + 1):
            across = -work[4 + i, 3] * work[4 + j, 3]
            for k in range(3):
                across += work[4 + i, k] * work[4 + j, k]
            out[j, i] = -across / ((1 + (i == j)) * distance * optics.wavenumber * _TURN)
    return True


@jit(**INNER)
def _start_waves(
    runs: Runs, scaled: np.ndarray, bend: np.ndarray, bent: bool, waves: np.ndarray
) -> None:
    """One path's unit wave at the start of each run, and its step. `scaled` is in turns."""
    lanes, kinds = runs.lanes, runs.kinds
    timed = len(scaled) - kinds
    delay = scaled[0] * timed
    for group in range(len(waves) // 2):
        first, turns = group * kinds * HALF_LANES, half_zeros_like(lanes)
        slopes = first + 2 * HALF_LANES
        for i in range(kinds - 2):
            line = half_zeros_like(lanes) + scaled[timed + i]
            for j in range(i, 4 * bent):
                line = add_product(line, load_half(lanes, slopes + j * HALF_LANES), bend[i, j])
            turns = add_product(turns, load_half(lanes, slopes + i * HALF_LANES), line)
        rate = turns * runs.squint - delay
        start = add_product(turns * runs.scale, rate, load_half(lanes, first))
        store(waves, 2 * group, turned(start))
        store(waves, 2 * group + 1, turned(rate * load_half(lanes, first + HALF_LANES)))


@jit(**INNER)
def _add_wave(runs: Runs, amplitude: complex, waves: np.ndarray, flat: np.ndarray) -> None:
    """Add one path to a flat table of the shape (step, real or imaginary, lane)."""
    width = len(flat) // (2 * runs.length)
    for group in range(len(waves) // 2):
        wave, step = load_half(waves, 2 * group) * amplitude, load_half(waves, 2 * group + 1)
        for n in range(runs.length):
            at = 2 * n * width + group * HALF_LANES
            store(flat, at, load_half(flat, at) + real(wave))
            store(flat, at + width, load_half(flat, at + width) + imaginary(wave))
            wave *= step


@jit(**INNER)
def _correlate(
    runs: Runs,
    amplitude: complex,
    waves: np.ndarray,
    flat: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """One path's Re(J^H residual), with the residual in a table as for `_add_wave`."""
    width = len(flat) // (2 * runs.length)
    lanes, kinds = runs.lanes, runs.kinds
    plain, by_delay = half_zeros_like(waves), half_zeros_like(sums)
    for i in range(kinds - 2):
        store(sums, i * HALF_LANES, by_delay)
    for group in range(len(waves) // 2):
        back, first = conjugate(load_half(waves, 2 * group + 1)), group * kinds * HALF_LANES
        value = slope = half_zeros_like(waves)
        for n in range(runs.length - 1, -1, -1):  # a polynomial in `back`, and its derivative
            at = 2 * n * width + group * HALF_LANES
            slope = add_product(value, slope, back)
            value = add_product(
                as_complex(load_half(flat, at), load_half(flat, at + width)), value, back
            )
        start = conjugate(load_half(waves, 2 * group))
        plain = add_product(plain, value, start)
        start *= amplitude.conjugate()
        phase = imaginary(value * start)
        moment = imaginary(slope * back * start) * load_half(lanes, first + HALF_LANES)
        moment = add_product(moment, phase, load_half(lanes, first))
        by_delay -= moment
        phase = add_product(phase * runs.scale, moment, runs.squint)
        for i in range(kinds - 2):
            slopes = load_half(lanes, first + (2 + i) * HALF_LANES)
            store(sums, i * HALF_LANES, add_product(load_half(sums, i * HALF_LANES), phase, slopes))
    out[0] = total(by_delay)  # overwritten if there is no delay
    for i in range(kinds - 2):
        out[len(out) - kinds + i] = total(load_half(sums, i * HALF_LANES))
    out[-2], out[-1] = total(real(plain)), total(imaginary(plain))


@jit(**INNER)
def _take_off(
    runs: Runs, defocus: np.ndarray, waves: np.ndarray, residual: np.ndarray, out: np.ndarray
) -> None:
    """Subtract the focused sum of the waves, and give `out` the residual as they see it.

    `defocus` and `residual` are viewed as real numbers, since loops over those are vectorised.
    """
    pairs, width = len(residual) // (2 * len(runs.steps)), len(out) // (2 * runs.length)
    for f in range(len(runs.steps)):
        lane, own = 2 * runs.steps[f] * width + runs.firsts[f], slice(2 * f * pairs, None)
        reals, imaginaries, values = waves[lane:], waves[lane + width :], residual[own]
        seen_reals, seen_imaginaries, gains = out[lane:], out[lane + width :], defocus[own]
        for n in range(pairs if len(defocus) else 0):
            a, b = gains[2 * n], gains[2 * n + 1]
            values[2 * n] = x = values[2 * n] - (reals[n] * a - imaginaries[n] * b)
            values[2 * n + 1] = y = values[2 * n + 1] - (reals[n] * b + imaginaries[n] * a)
            seen_reals[n], seen_imaginaries[n] = x * a + y * b, y * a - x * b
        for n in range(0 if len(defocus) else pairs):
            values[2 * n] = seen_reals[n] = values[2 * n] - reals[n]
            values[2 * n + 1] = seen_imaginaries[n] = values[2 * n + 1] - imaginaries[n]


@jit(**EXACT)
def subtract_echoes(
    residual: np.ndarray, measured: np.ndarray, optics: Optics, paths: np.ndarray, out: np.ndarray
) -> None:
    """Take `paths` off the flat `residual`, and write their Re(J^H residual) to `out`.

    Args:
        measured: Of the residual's shape, or empty if every entry was.
        out: Of the shape of `paths`.
    """
    (count, size), runs = paths.shape, optics.runs
    groups = len(runs.lanes) // (runs.kinds * HALF_LANES)
    scaled, bend, work = np.zeros(size, np.float32), np.zeros((4, 4), np.float32), np.zeros((8, 4))
    flat = optics.axes[0, 0, 0] != 0 or optics.axes[0, 0, 1] != 0 or optics.axes[0, 0, 2] != 0
    # An odd number of groups keeps the steps from sharing a set of the cache.
    both = real_table(2 * runs.length * (groups | 1)).reshape((2, -1))
    summed, left, waves = both[0], both[1], half_complex_table(2 * groups * count)
    for path in range(count):
        own = waves[2 * groups * path : 2 * groups * (path + 1)]
        for i in range(size):
            scaled[i] = paths[path, i] * (1 / _TURN)
        bent = flat and _bend(optics, paths[path, -6:-2], work, bend)
        _start_waves(runs, scaled, bend, bent, own)
        if paths[path, -2] != 0 or paths[path, -1] != 0:
            _add_wave(runs, complex(paths[path, -2], paths[path, -1]), own, summed)
    defocus = optics.defocus.reshape(-1).view(np.float64)
    _take_off(runs, defocus, summed, residual.view(np.float64), left)
    pairs, width = len(residual) // len(runs.steps), len(left) // (2 * runs.length)
    for entry in range(len(measured)):
        if not measured[entry]:
            f, pair = entry // pairs, entry % pairs
            lane = 2 * runs.steps[f] * width + runs.firsts[f] + pair
            residual[entry], left[lane], left[lane + width] = 0j, 0.0, 0.0
    sums = np.empty(size * HALF_LANES, np.float32)
    for path in range(count):
        own = waves[2 * groups * path : 2 * groups * (path + 1)]
        _correlate(runs, complex(paths[path, -2], paths[path, -1]), own, left, sums, out[path])
