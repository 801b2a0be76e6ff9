"""What the setup's surveys and bounds do to a state, compiled."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hwsync.estimator.compiling import FAST, INNER, jit
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import CLOCK, DIMENSIONS, POSITION, States, local
from hwsync.estimator.core.tuning import FAR_OUTSIDE_COST, OPEN_SHARE, OUTSIDE_COST

_WALL_SHARE = 0.1  # of the prior's width: how far a vague estimate may stray past a bound


class Priors(NamedTuple):
    """By aperture.

    Attributes:
        bounds: Shape (aperture, 3, 4): low, high, and the precision of a wall outside them.
        size_m: As in `Scene`.
        targets: The states that some numbers of a step are pulled to, and `pulled`, which.
        precisions: Of each number of a step, inside the bounds.
        surveyed: Which of those have a rough survey.
    """

    bounds: np.ndarray
    size_m: np.ndarray
    targets: np.ndarray
    pulled: np.ndarray
    precisions: np.ndarray
    surveyed: np.ndarray


@lru_cache(maxsize=4)
def priors_of(scene: Scene) -> Priors:
    """A survey pulls to its value, and so does a box on an axis where it is thin."""
    low, high = scene.search_bounds
    middle, pulled = (low + high) / 2, scene.survey_std > 0
    pulled[:, POSITION] |= (scene.high - scene.low)[:, :3] < OPEN_SHARE * scene.size_m[:, None]
    walls = (_WALL_SHARE * (high - low) + 1e-9) ** -2
    return Priors(
        np.concatenate([scene.low, scene.high, walls], axis=1).reshape(-1, 3, 4),
        scene.size_m,
        States.of(middle[:, :3], scene.given.world_from_array, middle[:, 3]).values,
        pulled,
        1 / np.where(scene.free, scene.prior_variance, 1.0),
        scene.survey_std > 0,
    )


@jit(**INNER)
def _inward_m(state: np.ndarray, bounds: np.ndarray, axis: int) -> float:
    value = state[axis if axis < 3 else 12]
    return min(max(value, bounds[0, axis]), bounds[1, axis]) - value


@jit(**FAST)
def pulls(priors: Priors, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step to where the priors pull, and their precisions; (mode, aperture, 7) each.

    A bound that has no target pulls only from outside.
    """
    shape = len(states), states.shape[1], DIMENSIONS
    offsets, precisions = np.zeros(shape), np.zeros(shape)
    for mode in range(shape[0]):
        for n in range(shape[1]):
            local(states[mode, n], priors.targets[n], offsets[mode, n])
            for i in range(DIMENSIONS):
                precisions[mode, n, i] = priors.precisions[n, i]
                if not priors.pulled[n, i]:
                    axis = min(i, 3)
                    inward_m = _inward_m(states[mode, n], priors.bounds[n], axis)
                    offsets[mode, n, i] = inward_m * (i < 3 or i == CLOCK)
                    if offsets[mode, n, i]:
                        precisions[mode, n, i] = priors.bounds[n, 2, axis]
    return offsets, precisions


@jit(**INNER)
def log_within(
    state: np.ndarray, covariance: np.ndarray, scale: float, bounds: np.ndarray, size_m: float
) -> float:
    """About the log of a Gaussian's mass within the bounds, which may be wrong.

    Its covariance is `scale` times the given one.
    """
    cost = squares = 0.0
    for axis in range(4):
        square, i = _inward_m(state, bounds, axis) ** 2, axis if axis < 3 else CLOCK
        cost, squares = cost + square / (scale * covariance[i, i] + 1e-4) / 2, squares + square
    cost = min(cost, OUTSIDE_COST)
    # The mirror images of a room fit as well as the truth, and only the bounds rule them out.
    far = math.sqrt(squares) / size_m * cost / OUTSIDE_COST
    return -cost - min(FAR_OUTSIDE_COST * far, FAR_OUTSIDE_COST / 3)


@jit(**FAST)
def log_priors(
    priors: Priors, free: np.ndarray, states: np.ndarray, covariances: np.ndarray
) -> np.ndarray:
    """What the bounds and the rough surveys of the `free` numbers give each mode."""
    out, step = np.zeros(len(states)), np.zeros(DIMENSIONS)
    for mode in range(len(states)):
        for n in range(states.shape[1]):
            state, unknown = states[mode, n], False
            local(state, priors.targets[n], step)
            for i in range(DIMENSIONS):
                unknown |= free[n, i]
                if free[n, i] and priors.surveyed[n, i]:
                    out[mode] -= step[i] ** 2 * priors.precisions[n, i] / 2
            if unknown:
                bounds, size_m = priors.bounds[n], priors.size_m[n]
                out[mode] += log_within(state, covariances[mode, n], 1.0, bounds, size_m)
    return out
