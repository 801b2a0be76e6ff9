"""Which way an array looks, when its chains hide an offset of its direction cosines.

The angle between two peers, as an array sees them, does not depend on how it is turned. Once the
other arrays' bearings have placed everyone, those angles are known, and only one offset gives them.
"""

import itertools

import numpy as np

from hwsync.estimator.core.scene import Scene
from hwsync.estimator.links.fitting import first_fits, stands_out
from hwsync.estimator.links.manifolds import manifold_of
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.peaks import DIRECTIONS

_ANGLE_RAD = 0.06  # prior: how well roughly placed peers give the angle between them
_GUESS_COSINE = 0.7  # prior: how far the mean direction of its peers is from an array's boresight
_MOST_PEERS = 6  # budget
_STEPS = np.linspace(-1.2, 1.2, 81)


# By an aperture and its peer, the unit vector that the aperture measures.
Directions = dict[tuple[int, int], np.ndarray]


def strongest_directions(
    scene: Scene, links: list[Observation], rng: np.random.Generator
) -> Directions:
    """Of each link's strongest path, at both ends."""
    return {
        ends: fitted.peaks.means[0, part]
        for fitted in filter(stands_out, first_fits(scene, links, rng, echoes=False))
        for ends, part in zip((fitted.link.ends, fitted.link.ends[::-1]), DIRECTIONS, strict=True)
    }


def cosine_offset(
    scene: Scene, aperture: int, snapshots: list[tuple[np.ndarray, Directions]]
) -> np.ndarray:
    """The likeliest "aperture direction", shape (3,). Only a flat array's is searched.

    Args:
        snapshots: All apertures' positions in each, and the directions that they measured.
    """
    array = manifold_of(scene.elements_m[aperture], scene.carrier_hz)
    if array.rank != 2:
        return np.zeros(3)
    trials = np.array(list(itertools.product(_STEPS, repeat=2)))
    costs = np.vecdot(trials, trials) / _GUESS_COSINE**2 / 2
    for positions_m, directions in snapshots:
        seen = []
        for (own, peer), direction in directions.items():
            if own == aperture:
                options = (array.axes @ direction - trials)[:, None] + array.aliases
                nearest = options[
                    np.arange(len(trials)), np.vecdot(options, options).argmin(axis=1)
                ]
                depths = np.sqrt((1 - np.vecdot(nearest, nearest)).clip(0))
                seen.append((np.c_[nearest, depths], positions_m[peer] - positions_m[own]))
        for (first, a), (second, b) in itertools.combinations(seen[:_MOST_PEERS], 2):
            angle = np.arctan2(np.linalg.norm(np.cross(a, b)), a @ b)
            found = np.arctan2(
                np.linalg.norm(np.cross(first, second), axis=1), np.vecdot(first, second)
            )
            costs += 2 * np.log1p(((found - angle) / _ANGLE_RAD) ** 2 / 3)  # a Student-t
    return trials[costs.argmin()] @ array.axes
