"""The compiled model of a channel as a sum of specular paths: residual, gradient and Fisher matrix.

    H[f, r, t] = sum_p alpha_p exp(j (F[f].theta_p + R[r].theta_p + T[t].theta_p)) + noise

F, R and T are the phase slopes of the three axes, and theta_p holds a path's delay and direction
cosines. Each path is a Kronecker product, so the Fisher matrix is the elementwise product of three
small Gram matrices (Richter, "Estimation of Radio Channel Parameters", 2005: RIMAX).

`paths` have the shape (path, parameter + 2): theta, then the real and imaginary part of alpha.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hwsync.estimator.compiling import EXACT, INNER, jit
from hwsync.estimator.lanes import (
    DOUBLE_LANES,
    add_product,
    complex_groups,
    flat_table,
    group_zeros_like,
    imaginary,
    load_group,
    real,
    store,
    turned,
)
from hwsync.estimator.links.echoes import Optics, subtract_echoes

Slopes = tuple[np.ndarray, np.ndarray, np.ndarray]
_LONE_STEPS = 6


class Target(NamedTuple):
    """What paths are fitted to.

    Attributes:
        channel: Shape (frequency, rx element, tx element).
        measured: Of the same shape, or empty if every entry was. `entries` counts them.
        slopes: F, R and T, each of shape (entry of that axis, parameter of that axis).
        spreads: RMS phase (rad) over the channel per unit of each parameter.
        optics: The shape of all paths but the first. The Fisher matrix stays that of plane waves.
    """

    channel: np.ndarray
    measured: np.ndarray
    entries: int
    slopes: Slopes
    spreads: np.ndarray
    optics: Optics


@jit(**EXACT)
def factors(slopes: Slopes, path: np.ndarray) -> np.ndarray:
    """One path's unit phasors along the three axes, one axis after another."""
    out = np.empty(len(slopes[0]) + len(slopes[1]) + len(slopes[2]), np.complex128)
    place = first = 0
    for axis in slopes:
        for entry in range(len(axis)):
            phase = 0.0
            for i in range(axis.shape[1]):
                phase += axis[entry, i] * path[first + i]
            out[place + entry] = complex(math.cos(phase), math.sin(phase))
        place, first = place + len(axis), first + axis.shape[1]
    return out


@jit(**EXACT)
def _less_path(
    channel: np.ndarray, amplitude: complex, by_bin: np.ndarray, spatial: np.ndarray
) -> np.ndarray:
    """channel - amplitude by_bin[f] spatial[pair], flat. Real loops vectorise without shuffles."""
    residual, turned_left = np.empty(len(channel), np.complex128), np.empty_like(spatial)
    for pair in range(len(spatial)):
        turned_left[pair] = complex(-spatial[pair].imag, spatial[pair].real)
    given, out = channel.view(np.float64), residual.view(np.float64)
    first, second = spatial.view(np.float64), turned_left.view(np.float64)
    for f in range(len(by_bin)):
        factor, start = amplitude * by_bin[f], np.uint64(f * len(first))
        a, b = factor.real, factor.imag
        for n in range(np.uint64(len(first))):
            out[start + n] = given[start + n] - (a * first[n] + b * second[n])
    return residual


@jit(**EXACT)
def _by_axis(slopes: Slopes, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One path's unit phasors: by bin, and by pair of elements."""
    own, (bins, rows, columns) = (
        factors(slopes, path),
        (len(slopes[0]), len(slopes[1]), len(slopes[2])),
    )
    spatial = np.empty(rows * columns, np.complex128)
    for r in range(rows):
        for t in range(columns):
            spatial[r * columns + t] = own[bins + r] * own[bins + rows + t]
    return own[:bins], spatial


@jit(**EXACT)
def _matched(
    slopes: Slopes, by_bin: np.ndarray, spatial: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """psi^H (slope values) for the slopes of each parameter, and last psi^H values; flat values."""
    (by_delay, by_rx, by_tx), weights = slopes, np.empty((4, len(by_bin)))
    timed, rows, columns = by_delay.shape[1], len(by_rx), len(by_tx)
    for f in range(len(by_bin)):
        slope = by_delay[f, 0] if timed else 0.0
        weights[0, f], weights[1, f] = by_bin[f].real, by_bin[f].imag
        weights[2, f], weights[3, f] = by_bin[f].real * slope, by_bin[f].imag * slope
    sums = np.dot(weights, values.view(np.float64).reshape(len(by_bin), 2 * len(spatial)))
    by_element, by_slope = np.zeros(rows + columns, np.complex128), 0j
    for r in range(rows):
        for t in range(columns):
            at, back = np.uint64(2 * (r * columns + t)), spatial[r * columns + t].conjugate()
            beside = at + np.uint64(1)
            value = complex(sums[0, at] + sums[1, beside], sums[0, beside] - sums[1, at]) * back
            by_slope += complex(sums[2, at] + sums[3, beside], sums[2, beside] - sums[3, at]) * back
            by_element[r] += value
            by_element[rows + t] += value
    out = np.zeros(timed + by_rx.shape[1] + by_tx.shape[1] + 1, np.complex128)
    out[0] = by_slope
    for element in range(rows + columns):
        own = by_rx[element] if element < rows else by_tx[element - rows]
        for i in range(len(own)):
            out[timed + by_rx.shape[1] * (element >= rows) + i] += by_element[element] * own[i]
        out[-1] += by_element[element] * (element < rows)
    return out


@jit(**EXACT)
def evaluate(target: Target, paths: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """The residual, its energy, and Re(J^H residual) in the shape of `paths`.

    The first path is exact to float64, since it may stand 100 dB above the noise.
    """
    channel, measured = target.channel.reshape(-1), target.measured.reshape(-1)
    by_bin, spatial = _by_axis(target.slopes, paths[0])
    amplitude, gradient = complex(paths[0, -2], paths[0, -1]), np.zeros(paths.shape)
    residual = _less_path(channel, amplitude, by_bin, spatial)
    if len(paths) > 1:
        subtract_echoes(residual, measured, target.optics, paths[1:], gradient[1:])
    else:
        for entry in range(len(measured)):
            residual[entry] *= measured[entry]
    sums, reals = _matched(target.slopes, by_bin, spatial, residual), residual.view(np.float64)
    for i in range(len(sums) - 1):
        gradient[0, i] = (amplitude.conjugate() * sums[i]).imag
    gradient[0, -2], gradient[0, -1] = sums[-1].real, sums[-1].imag
    return residual.reshape(target.channel.shape), float(np.dot(reals, reals)), gradient


@jit(**EXACT)
def lone_path(
    slopes: Slopes, spreads: np.ndarray, channel: np.ndarray, start: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray, bool]:
    """One path from the parameters `start`, what `evaluate` gives, and whether it has settled.

    These are Gauss-Newton steps on |psi^H channel|^2, which need no residual. They hold where every
    entry was measured and the slopes are orthogonal. They settle when one would gain under
    `tolerance` nats, and end if one fails to gain.
    """
    values, size, settled = channel.reshape(-1), len(start), False
    paths, gradient, trial = np.zeros((1, size + 2)), np.zeros((1, size + 2)), start.copy()
    energy, best = np.dot(values.view(np.float64), values.view(np.float64)), -1.0
    wave = tried = _by_axis(slopes, trial)
    for _ in range(_LONE_STEPS):
        sums = _matched(slopes, tried[0], tried[1], values)
        power, gain = sums[-1].real ** 2 + sums[-1].imag ** 2, 0.0
        if power <= best:
            break
        best, wave = power, tried
        paths[0, -2], paths[0, -1] = sums[-1].real / len(values), sums[-1].imag / len(values)
        for i in range(size):
            slope = (sums[-1].conjugate() * sums[i]).imag
            step_rad = slope / (power * spreads[i] + 1e-300)
            paths[0, i], gradient[0, i] = trial[i], slope / len(values)
            trial[i], gain = trial[i] + step_rad / spreads[i], gain + step_rad**2 * power
        settled = gain < tolerance * (energy - power / len(values))
        if settled:
            break
        tried = _by_axis(slopes, trial)
    residual = _less_path(values, complex(paths[0, -2], paths[0, -1]), wave[0], wave[1])
    energy = np.dot(residual.view(np.float64), residual.view(np.float64))
    return paths, residual.reshape(channel.shape), energy, gradient, settled


@jit(**EXACT)
def _steering(slopes: Slopes, paths: np.ndarray, precision: Any) -> np.ndarray:
    """`factors` of all paths as lanes, by group of paths and then by entry."""
    entries = len(slopes[0]) + len(slopes[1]) + len(slopes[2])
    groups = -(-len(paths) // DOUBLE_LANES)
    vectors = complex_groups(groups * entries, precision)
    by_kind = flat_table(paths.shape[1] * DOUBLE_LANES, precision)
    for group in range(groups):
        for lane in range(min(len(paths) - group * DOUBLE_LANES, DOUBLE_LANES)):
            for i in range(paths.shape[1]):
                value = paths[group * DOUBLE_LANES + lane, i]
                by_kind[i * DOUBLE_LANES + lane] = value * (0.5 / math.pi)
        place, first = group * entries, 0
        for axis in slopes:
            for entry in range(len(axis)):
                turns = group_zeros_like(by_kind)
                for i in range(axis.shape[1]):
                    turns += load_group(by_kind, (first + i) * DOUBLE_LANES) * axis[entry, i]
                store(vectors, place + entry, turned(turns))
            place, first = place + len(axis), first + axis.shape[1]
    return vectors


@jit(**EXACT)
def correlate(slopes: Slopes, paths: np.ndarray, channel: np.ndarray) -> np.ndarray:
    """psi^H channel for each path's plane wave psi, shape (path,)."""
    vectors, (bins, rows, columns) = _steering(slopes, paths, np.float64), channel.shape
    out = np.empty(len(paths), np.complex128)
    for start in range(0, len(paths), DOUBLE_LANES):
        first, whole = start // DOUBLE_LANES * (bins + rows + columns), group_zeros_like(vectors)
        for f in range(bins):
            in_bin = group_zeros_like(vectors)
            for r in range(rows):
                line = group_zeros_like(vectors)
                for t in range(columns):
                    factor = load_group(vectors, first + bins + rows + t)
                    line = add_product(line, factor, channel[f, r, t].conjugate())
                in_bin = add_product(in_bin, line, load_group(vectors, first + bins + r))
            whole = add_product(whole, in_bin, load_group(vectors, first + f))
        store(vectors, first, whole)
        for lane in range(min(len(paths) - start, DOUBLE_LANES)):
            out[start + lane] = complex(vectors[first, 0, lane], -vectors[first, 1, lane])
    return out


@jit(**INNER)
def _moments(
    slopes: Slopes, vectors: np.ndarray, path: int, group: int, kinds: int, out: np.ndarray
) -> None:
    """For each axis and i <= j < `kinds`: sum_e conj(a_e) b_e s_ei s_ej, with s_e0 = 1.

    `a` is one path's factors, and `b` those of a group. The sum goes to row (axis, i, j) of `out`.
    """
    entries = len(slopes[0]) + len(slopes[1]) + len(slopes[2])
    own, lane, place = path // DOUBLE_LANES * entries, path % DOUBLE_LANES, 0
    products = 3 * kinds * kinds  # the rows from here on are scratch
    for number in range(3):
        axis = slopes[number]
        for e in range(len(axis)):
            a = complex(vectors[own + place + e, 0, lane], -vectors[own + place + e, 1, lane])
            store(out, products + e, load_group(vectors, group * entries + place + e) * a)
        for j in range(min(axis.shape[1] + 1, kinds)):
            for i in range(j + 1):
                moment = group_zeros_like(out)
                for e in range(len(axis)):
                    weight = (axis[e, i - 1] if i else 1.0) * (axis[e, j - 1] if j else 1.0)
                    moment = add_product(moment, load_group(out, products + e), weight)
                store(out, (number * kinds + i) * kinds + j, moment)
                store(out, (number * kinds + j) * kinds + i, moment)
        place += len(axis)


@jit(**EXACT)
def overlaps(slopes: Slopes, paths: np.ndarray) -> np.ndarray:
    """The mean of conj(a) b over each axis, for the factors of all pairs; (3, path, path)."""
    count, vectors = len(paths), _steering(slopes, paths, np.float64)
    out = np.empty((3, count, count), np.complex128)
    moments = complex_groups(3 + len(vectors), np.float64)
    for a in range(count):
        for start in range(0, count, DOUBLE_LANES):
            _moments(slopes, vectors, a, start // DOUBLE_LANES, min(count, 1), moments)
            for axis in range(3):
                share = 1 / len(slopes[axis])
                for lane in range(min(count - start, DOUBLE_LANES)):
                    parts = moments[axis, 0, lane] * share, moments[axis, 1, lane] * share
                    out[axis, a, start + lane] = complex(*parts)
    return out


@jit(**EXACT)
def fill_fisher(target: Target, paths: np.ndarray, matrix: np.ndarray, stride: int) -> None:
    """The upper triangle of Re(J^H J), at the mean density of the measured entries.

    Unknown i of path p is number i * len(paths) + p. The rows of the flat `matrix` start `stride`
    apart, and the `DOUBLE_LANES` entries past their ends are overwritten too.
    """
    slopes, (count, size) = target.slopes, paths.shape
    vectors, groups = _steering(slopes, paths, matrix.dtype), -(-count // DOUBLE_LANES)
    kinds = 1 + max(slopes[0].shape[1], slopes[1].shape[1], slopes[2].shape[1])
    moments = complex_groups(3 * kinds**2 + len(vectors), matrix.dtype)
    amplitudes = complex_groups(groups, matrix.dtype)
    for path in range(count):
        for part in range(2):
            amplitudes[path // DOUBLE_LANES, part, path % DOUBLE_LANES] = paths[path, part - 2]
    # The derivative by each unknown is a coefficient times one vector of each axis.
    picks, first = np.zeros((size, 3), np.int64), 0
    for axis in range(3):
        for i in range(slopes[axis].shape[1]):
            picks[first + i, axis] = 1 + i
        first += slopes[axis].shape[1]
    density = target.entries / target.channel.size
    for a in range(count):
        for group in range(groups - 1, -1, -1):  # so that what spills is written again
            _moments(slopes, vectors, a, group, kinds, moments)
            theirs = load_group(amplitudes, group)
            for i in range(size):
                own = density * complex(paths[a, -2], -paths[a, -1]) * -1j
                if i >= size - 2:
                    own = density * (-1j if i == size - 1 else 1 + 0j)
                start = (i * count + a) * stride + group * DOUBLE_LANES
                for j in range(min(i, size - 2), size - 1):
                    product = load_group(moments, picks[i, 0] * kinds + picks[j, 0]) * own
                    product *= load_group(moments, (kinds + picks[i, 1]) * kinds + picks[j, 1])
                    product *= load_group(moments, (2 * kinds + picks[i, 2]) * kinds + picks[j, 2])
                    if j < size - 2:
                        store(matrix, start + j * count, 0 - imaginary(product * theirs))
                    else:
                        store(matrix, start + j * count, real(product))
                        store(matrix, start + (j + 1) * count, 0 - imaginary(product))
