"""A beamformer's peaks on a grid of delay and both ends' directions. Beams are SIMD lanes."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hwsync.estimator.compiling import EXACT, INNER, jit
from hwsync.estimator.lanes import (
    LANES,
    add_product,
    complex_table,
    conjugate,
    largest,
    load,
    real,
    real_table,
    store,
    zeros_like,
)
from hwsync.estimator.links.manifolds import ArrayManifold
from hwsync.estimator.links.observations import Observation

_ROWS = 40  # of delay and first beam, the strongest, that get a second beam
_MAIN_LOBE_RAD = 2.0  # RMS phase from a peak to a uniform array's first null, and a little more


class _Beams(NamedTuple):
    """An array's grid. `weights` are lanes, by group of beams and then by element."""

    weights: np.ndarray
    grid: np.ndarray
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
    elements, points = array.grid_beams.shape
    padded = np.pad(array.grid_beams, ((0, 0), (0, -points % LANES)))
    by_group = padded.reshape(elements, -1, LANES).swapaxes(0, 1).reshape(-1, LANES)
    weights = complex_table(len(by_group))
    weights[:, 0], weights[:, 1] = by_group.real, by_group.imag
    return _Beams(weights, np.ascontiguousarray(array.grid), array.spread_rad)


@jit(**INNER)
def _threshold(energy: np.ndarray, most: int) -> float:
    """A level that `most` of a table's entries reach, and few more."""
    low, high = 0.0, 0.0
    for row in range(len(energy)):
        high = max(high, largest(load(energy, row)))
    for _ in range(30):
        middle, above = np.float32((low + high) / 2), 0
        for row in range(len(energy)):
            for lane in range(LANES):
                above += energy[row, lane] >= middle
        low, high = (float(middle), high) if above >= most else (low, float(middle))
        if most <= above < 1.2 * most:
            break
    return low


@jit(**EXACT)
def _cells(
    profile: np.ndarray, first: _Beams, second: _Beams, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The delay and first beam of the strongest rows, and each one's power by second beam."""
    delays, rows, columns = profile.shape
    groups, others = len(first.weights) // columns, len(second.weights) // rows
    beams, energy = complex_table(delays * groups * rows), real_table(delays * groups)
    for cell in range(delays * groups):
        delay, group, power = cell // groups, cell % groups, zeros_like(energy)
        for row in range(0, rows, 2):  # two at a time, or each sum would wait for itself
            twin, beam, other = min(row + 1, rows - 1), zeros_like(beams), zeros_like(beams)
            for column in range(columns):
                weights = load(first.weights, group * columns + column)
                beam = add_product(beam, weights, profile[delay, row, column])
                other = add_product(other, weights, profile[delay, twin, column])
            store(beams, cell * rows + row, beam)
            store(beams, cell * rows + twin, other)
            power += real(beam * conjugate(beam)) + real(other * conjugate(other)) * (twin - row)
        store(energy, cell, power)

    least, room = _threshold(energy, most), min(2 * most, energy.size)
    chosen, cells, count = np.zeros((room, 2), np.int64), real_table(room * others), 0
    for cell in range(delays * groups):
        for lane in range(min(LANES, len(first.grid) - cell % groups * LANES)):
            if energy[cell, lane] >= least and count < room:
                chosen[count, 0], chosen[count, 1] = cell // groups, cell % groups * LANES + lane
                for group in range(others):
                    beam = zeros_like(beams)
                    for row in range(rows):
                        at = cell * rows + row
                        seen = complex(beams[at, 0, lane], beams[at, 1, lane])
                        beam = add_product(beam, load(second.weights, group * rows + row), seen)
                    store(cells, count * others + group, real(beam * conjugate(beam)))
                count += 1
    return chosen[:count], cells


@jit(**INNER)
def _apart(beams: _Beams, one: int, other: int) -> float:
    """The squared RMS phase between two beams."""
    squares = 0.0
    for axis in range(len(beams.spread_rad)):
        squares += ((beams.grid[one, axis] - beams.grid[other, axis]) * beams.spread_rad[axis]) ** 2
    return squares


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
    groups, timed = len(second.weights) // profile.shape[1], int(spread_rad > 0)
    ranks = len(first.spread_rad), len(second.spread_rad)
    places, peaks = np.zeros((count, timed + ranks[0] + ranks[1])), np.zeros(count)
    tops, columns_apart = np.zeros(len(chosen) * groups), np.zeros(len(second.grid))
    for cell in range(len(tops)):
        tops[cell] = largest(load(cells, cell))
    for found in range(count):
        best = lane = 0
        for cell in range(len(tops)):
            best = cell if tops[cell] > tops[best] else best
        while cells[best, lane] < tops[best]:
            lane += 1
        delay, beam, column = chosen[best // groups, 0], chosen[best // groups, 1], lane
        column += best % groups * LANES
        peaks[found] = tops[best]
        if timed:
            places[found, 0] = delays_m[delay]
        for axis in range(ranks[0]):
            places[found, timed + axis + ranks[1] * (not rx_first)] = first.grid[beam, axis]
        for axis in range(ranks[1]):
            places[found, timed + axis + ranks[0] * rx_first] = second.grid[column, axis]

        for other in range(len(second.grid)):
            columns_apart[other] = _apart(second, column, other)
        for row in range(len(chosen)):
            offset_m = abs(delays_m[chosen[row, 0]] - delays_m[delay])
            apart = (min(offset_m, abs(wrap_m - offset_m)) * spread_rad) ** 2
            apart += _apart(first, beam, chosen[row, 1])
            if apart < _MAIN_LOBE_RAD**2:
                for other in range(len(second.grid)):
                    if apart + columns_apart[other] < _MAIN_LOBE_RAD**2:
                        cells[row * groups + other // LANES, other % LANES] = 0
                for cell in range(row * groups, (row + 1) * groups):
                    tops[cell] = largest(load(cells, cell))
    return places, peaks
