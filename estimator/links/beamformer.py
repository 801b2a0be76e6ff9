"""A beamformer's peaks on a grid of delay and both ends' directions. Beams are SIMD lanes."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hwsync.estimator.compiling import EXACT, INLINE, INNER, jit
from hwsync.estimator.lanes import (
    HALF_LANES,
    add_product,
    conjugate,
    half_complex_table,
    half_zeros_like,
    largest,
    load_half,
    quarter_turned,
    real,
    store,
)
from hwsync.estimator.links.manifolds import ArrayManifold
from hwsync.estimator.links.observations import Observation

_ROWS = 40  # of delay and first beam, the strongest, that get a second beam
_MAIN_LOBE_RAD = 2.0  # RMS phase from a peak to a uniform array's first null, and a little more


class _Beams(NamedTuple):
    """An array's grid, in groups of lanes. Each second group is the opposite of the one before.

    Opposite beams have conjugate weights, and so share their products. `weights` are those of the
    first of each pair of groups, by pair and then by element. `filled` counts each group's beams.
    """

    weights: np.ndarray
    grid: np.ndarray
    filled: np.ndarray
    spread_rad: np.ndarray


def spectrum_peaks(
    link: Observation,
    channel: np.ndarray,
    count: int,
    arrays: tuple[ArrayManifold, ArrayManifold] | None = None,
    exhaustive: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The beamformer's strongest separate peaks: parameters (peak, n), and |psi^H z|^2 / N.

    Unless `exhaustive`, the smaller array's beams are formed only where the larger one's hold most.
    """
    (rx, tx), band = arrays or link.arrays, link.band
    bins, rows, columns = channel.shape
    delays_m, profile = band.spectrum(channel.reshape(bins, -1), link.window_m)
    profile, (first, second) = profile.reshape(-1, rows, columns), (tx, rx)
    if columns < rows:
        profile, first, second = np.ascontiguousarray(profile.transpose(0, 2, 1)), rx, tx
    most = _ROWS * (50 if exhaustive else 1 + count // 4) * (8 if second.rank == 0 else 1)
    places, power = _peaks(
        profile,
        delays_m,
        band.spread_rad,
        band.wrap_m,
        _beams_of(first),
        _beams_of(second),
        columns < rows,
        most,
        count,
    )
    return places, power / link.entries


@lru_cache(maxsize=256)
def _beams_of(array: ArrayManifold) -> _Beams:
    points = (len(array.grid) + 1) // 2
    spare = -points % HALF_LANES
    padded = np.pad(array.grid_beams[:, :points], ((0, 0), (0, spare)))
    by_group = padded.reshape(len(padded), -1, HALF_LANES).swapaxes(0, 1).reshape(-1, HALF_LANES)
    weights = half_complex_table(len(by_group))
    weights[:, 0], weights[:, 1] = by_group.real, by_group.imag
    half = np.pad(array.grid[:points], ((0, spare), (0, 0)))
    half = half.reshape(len(half) // HALF_LANES, HALF_LANES, array.rank)
    grid = np.stack([half, -half], axis=1).reshape(2 * (points + spare), array.rank)
    left = np.array([points, len(array.grid) - points]) - HALF_LANES * np.arange(len(half))[:, None]
    filled = left.clip(0, HALF_LANES).ravel()
    return _Beams(weights, np.ascontiguousarray(grid), filled, array.spread_rad)


@jit(**INNER)
def _threshold(energy: np.ndarray, most: int) -> float:
    """A level that `most` of a flat table's entries reach, and few more."""
    low, high = 0.0, 0.0
    for start in range(0, len(energy), HALF_LANES):
        high = max(high, largest(load_half(energy, start)))
    for _ in range(30):
        middle, above = np.float32((low + high) / 2), 0
        for entry in range(len(energy)):
            above += energy[entry] >= middle
        low, high = (float(middle), high) if above >= most else (low, float(middle))
        if most <= above < 1.2 * most:
            break
    return low


@jit(**INLINE)
def _powers(weights: np.ndarray, seen: np.ndarray, lane: np.uint64, out: np.ndarray) -> None:
    """The power of every beam, for the elements' values in one lane of `seen`."""
    rows = len(seen)
    for pair in range(len(weights) // rows):
        by_real = by_imaginary = half_zeros_like(weights)
        for row in range(rows):
            own = load_half(weights, pair * rows + row)
            by_real = add_product(by_real, own, seen[row, 0, lane])
            by_imaginary = add_product(by_imaginary, own, seen[row, 1, lane])
        beam, turned = (
            by_real + quarter_turned(by_imaginary),
            by_real - quarter_turned(by_imaginary),
        )
        store(out, 2 * pair, real(beam * conjugate(beam)))
        store(out, 2 * pair + 1, real(turned * conjugate(turned)))


@jit(**EXACT)
def _cells(
    profile: np.ndarray, first: _Beams, second: _Beams, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The delay and first beam of the strongest rows, and each one's power by second beam."""
    delays, rows, columns = profile.shape
    groups, others = len(first.grid) // HALF_LANES, len(second.grid) // HALF_LANES
    beams = half_complex_table(delays * groups * rows)
    energy = np.empty((delays * groups, HALF_LANES), np.float32)
    for cell in range(0, delays * groups, 2):
        delay, start = cell // groups, cell % groups // 2 * columns
        power = opposite_power = half_zeros_like(energy)
        for row in range(rows):
            by_real = by_imaginary = half_zeros_like(beams)
            values = profile[delay, row]
            for column in range(columns):
                weights = load_half(first.weights, start + column)
                by_real = add_product(by_real, weights, values[column].real)
                by_imaginary = add_product(by_imaginary, weights, values[column].imag)
            beam = by_real + quarter_turned(by_imaginary)
            opposite = conjugate(by_real - quarter_turned(by_imaginary))
            store(beams, cell * rows + row, beam)
            store(beams, (cell + 1) * rows + row, opposite)
            power += real(beam * conjugate(beam))
            opposite_power += real(opposite * conjugate(opposite))
        store(energy, cell, power)
        store(energy, cell + 1, opposite_power)

    least, room = _threshold(energy.reshape(-1), most), min(2 * most, energy.size)
    chosen, count = np.zeros((room, 2), np.int64), 0
    cells = np.empty((room * others, HALF_LANES), np.float32)
    for cell in range(delays * groups):
        delay, start = cell // groups, cell % groups * HALF_LANES
        for lane in range(first.filled[cell % groups]):
            if energy[cell, lane] >= least and count < room:
                chosen[count, 0], chosen[count, 1] = delay, start + lane
                seen = beams[cell * rows : (cell + 1) * rows]
                _powers(second.weights, seen, np.uint64(lane), cells[count * others :])
                count += 1
    return chosen[:count], cells


@jit(**INLINE)
def _apart(beams: _Beams, one: int, other: int) -> float:
    """The squared RMS phase between two beams."""
    squares = 0.0
    for axis in range(len(beams.spread_rad)):
        squares += ((beams.grid[one, axis] - beams.grid[other, axis]) * beams.spread_rad[axis]) ** 2
    return squares


@jit(**INNER)
def _top(cells: np.ndarray, row: int, groups: int) -> np.float32:
    top = np.float32(0)
    for cell in range(row * groups, (row + 1) * groups):
        top = max(top, largest(load_half(cells, cell)))
    return top


@jit(**EXACT)
def _peaks(
    profile: np.ndarray,
    delays_m: np.ndarray,
    spread_rad: float,
    wrap_m: float,
    first: _Beams,
    second: _Beams,
    rx_first: bool,
    most: int,
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Greedy maxima, each outside the main lobes of those before."""
    chosen, cells = _cells(profile, first, second, most)
    groups, timed = len(second.grid) // HALF_LANES, int(spread_rad > 0)
    ranks = len(first.spread_rad), len(second.spread_rad)
    places, peaks = np.zeros((count, timed + ranks[0] + ranks[1])), np.zeros(count)
    powers = cells.reshape((-1, groups * HALF_LANES))
    tops, columns_apart = np.zeros(len(chosen), np.float32), np.zeros(len(second.grid), np.float32)
    for row in range(len(chosen)):
        tops[row] = _top(cells, row, groups)
    for found in range(count):
        best, column, top = 0, 0, tops[0]
        for row in range(len(tops)):
            if tops[row] > top:
                best, top = row, tops[row]
        while powers[best, column] < top:
            column += 1
        delay, beam = chosen[best, 0], chosen[best, 1]
        peaks[found] = tops[best]
        if timed:
            places[found, 0] = delays_m[delay]
        for axis in range(ranks[0]):
            places[found, timed + axis + ranks[1] * (not rx_first)] = first.grid[beam, axis]
        for axis in range(ranks[1]):
            places[found, timed + axis + ranks[0] * rx_first] = second.grid[column, axis]

        for other in range(len(second.grid)):
            columns_apart[other] = _apart(second, column, other)
        for row in range(len(chosen) if found < count - 1 else 0):
            offset_m = abs(delays_m[chosen[row, 0]] - delays_m[delay])
            left = _MAIN_LOBE_RAD**2 - (min(offset_m, abs(wrap_m - offset_m)) * spread_rad) ** 2
            if left > 0 and (left := left - _apart(first, beam, chosen[row, 1])) > 0:
                own, limit = powers[row], np.float32(left)
                for other in range(len(columns_apart)):
                    own[other] *= np.float32(columns_apart[other] >= limit)
                tops[row] = _top(cells, row, groups)
    return places, peaks
