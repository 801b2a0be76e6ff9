"""Whole cycles of the carrier phases, while the antennas' own phases are still being learnt.

    phase = offset[tx] - offset[rx] + own[tx] + own[rx] - k distance + the antennas' patterns

`own` is the mean phase of an aperture's rx and tx chains. Half a cycle of it is half a cycle of
the offset, so it is the square z = exp(2j own) that links measure.
"""

import itertools

import numpy as np
from scipy.special import chdtri

from hwsync.estimator.coherent.integers import Lattice
from hwsync.estimator.coherent.phase_loops import Loops
from hwsync.estimator.core import tuning
from hwsync.estimator.selfcal.measurements import Measurements

_CLEAR = 6.0  # policy: chi-squared by which the next best cycles must fit worse
_COHERENT = 10.0  # rate: nats by which the two-way phases must agree better than random ones


def incidence(snapshot: Measurements) -> np.ndarray:
    """How the oscillators' phases enter the links', shape (link, aperture)."""
    apertures, ends = np.arange(len(snapshot.states)), snapshot.phase_ends
    return 1.0 * (ends[:, 1:] == apertures) - (ends[:, :1] == apertures)


def whole_cycles(
    snapshot: Measurements, left_rad: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """What to take off each link's phase if the loops say so clearly, and by what chi-squared."""
    loops = Loops.of(snapshot.phase_ends, np.zeros(len(snapshot.states), dtype=bool))
    if not len(loops.closing):
        return None
    whole, signs = np.round(left_rad / (2 * np.pi)), loops.signs / (2 * np.pi)
    lattice = Lattice.of(signs @ covariance @ signs.T)
    candidates, distances = lattice.nearest(signs @ (left_rad - 2 * np.pi * whole))
    if (
        distances[0] > chdtri(len(signs), tuning.FALSE_ALARMS)
        or distances[1] - distances[0] < _CLEAR
    ):
        return None
    return whole + np.bincount(loops.closing, candidates[0], len(whole)), distances[1] - distances[
        0
    ]


def own_phases_rad(snapshots: list[Measurements], lefts_rad: list[np.ndarray]) -> np.ndarray | None:
    """Each aperture's `own`, or None if the phases do not follow the ranges.

    The two directions of a pair give z[a] z[b], and a triangle of links the sign of all z.
    """
    size = len(snapshots[0].states)
    pairs, counts = np.zeros((size, size), complex), np.zeros((size, size))
    triangles: dict[tuple[int, int, int], complex] = {}
    for snapshot, left_rad in zip(snapshots, lefts_rad, strict=True):
        turns, rx_tx = np.zeros((size, size), complex), tuple(snapshot.phase_ends.T)
        fresh = snapshot.sightings[snapshot.factor_of[len(snapshot.picks) :]] == 1
        turns[rx_tx] = np.exp(1j * left_rad)
        new = np.zeros((size, size))
        new[rx_tx] = fresh
        pairs += new * turns * turns.T
        counts += new * np.abs(turns * turns.T)
        for a, b, c in itertools.combinations(range(min(size, 8)), 3):
            around = (
                turns[a, b] * turns[b, c] * turns[c, a] + turns[b, a] * turns[c, b] * turns[a, c]
            )
            triangles[a, b, c] = triangles.get((a, b, c), 0) + around
    if (np.abs(pairs) ** 2 / np.maximum(counts, 1) - (counts > 0)).sum() / 2 < _COHERENT:
        return None
    # The z that maximises Re(z^H pairs conj(z)) is an eigenvector of that form over its two parts.
    scale = np.maximum(counts.sum(axis=1), 1) ** -0.5
    pairs = pairs * np.outer(scale, scale)
    form = np.block([[pairs.real, pairs.imag], [pairs.imag, -pairs.real]])
    real, imaginary = np.split(np.linalg.eigh(form)[1][:, -1], 2)
    squares = np.exp(1j * np.arctan2(imaginary, real))
    if sum((value / squares[list(key)].prod()).real for key, value in triangles.items()) < 0:
        squares = -squares
    # Arrays that are alike get like values, so that given phase offsets keep their meaning.
    common = np.angle(squares.sum())
    return (common + np.angle(squares * np.exp(-1j * common))) / 2
