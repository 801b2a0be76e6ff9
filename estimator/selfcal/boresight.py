"""Which way an array looks, when its chains hide an offset of its direction cosines.

The angle between two peers, as an array sees them, does not depend on how it is turned. Once the
other arrays' bearings have placed everyone, those angles are known, and only one offset gives them.
"""

import itertools

import numpy as np

from hwsync.estimator.links.manifolds import manifold_of
from hwsync.estimator.links.peaks import DIRECTIONS
from hwsync.estimator.selfcal.measurements import Measurements

_ANGLE_RAD = 0.06  # prior: how well roughly placed peers give the angle between them
_GUESS_COSINE = 0.7  # prior: how far the mean direction of its peers is from an array's boresight
_STEPS = np.linspace(-1.2, 1.2, 81)


def cosine_offset(snapshots: list[Measurements], aperture: int) -> np.ndarray:
    """The likeliest "aperture direction", shape (3,). Only a flat array's is searched."""
    scene = snapshots[0].problem.scene
    array = manifold_of(scene.elements_m[aperture], scene.carrier_hz)
    if array.rank != 2:
        return np.zeros(3)
    trials = np.array(list(itertools.product(_STEPS, repeat=2)))
    costs = np.vecdot(trials, trials) / _GUESS_COSINE**2 / 2
    for snapshot in snapshots:
        positions_m, seen = snapshot.states.position_m, {}
        for factor, ends in reversed(list(enumerate(snapshot.problem.tables.ends.tolist()))):
            if aperture in ends and snapshot.sightings[factor] == 1:
                end = ends.index(aperture)
                options = (array.axes @ snapshot.measured[factor, DIRECTIONS[end]] - trials)[
                    :, None
                ]
                options = options + array.aliases
                nearest = options[
                    np.arange(len(trials)), np.vecdot(options, options).argmin(axis=1)
                ]
                depths = 1 - np.vecdot(nearest, nearest)
                towards_m = positions_m[ends[1 - end]] - positions_m[aperture]
                seen[ends[1 - end]] = np.c_[nearest, np.sqrt(depths.clip(0))], towards_m
        for (first, a), (second, b) in itertools.combinations(seen.values(), 2):
            angle = np.arctan2(np.linalg.norm(np.cross(a, b)), a @ b)
            found = np.arctan2(
                np.linalg.norm(np.cross(first, second), axis=1), np.vecdot(first, second)
            )
            costs += 2 * np.log1p(((found - angle) / _ANGLE_RAD) ** 2 / 3)  # a Student-t
    return trials[costs.argmin()] @ array.axes
