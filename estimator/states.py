"""Aperture states as flat arrays, so that particles and apertures are leading axes.

A state is 13 numbers: world position (m), the world-from-array matrix by rows, and the clock
offset times c (m). A step is 7: position (m), a local rotation vector (rad) and clock (m).
"""

import numpy as np

from hwsync.model.geometry import turn_between

STATE_SIZE = 13
STEP_SIZE = 7
POSITION, ROTATION, CLOCK = slice(0, 3), slice(3, 12), 12
STEP_POSITION, STEP_TURN, STEP_CLOCK = slice(0, 3), slice(3, 6), slice(6, 7)

# Row i is the cross-product matrix of unit vector i, flattened.
_CROSS = np.cross(np.eye(3)[None], np.eye(3)[:, None]).reshape(3, 9)


def pack(position_m: np.ndarray, world_from_array: np.ndarray, clock_m: np.ndarray) -> np.ndarray:
    """States of shape (..., 13) from parts of shape (..., 3), (..., 3, 3) and (...)."""
    rows = world_from_array.reshape(*world_from_array.shape[:-2], 9)
    return np.concatenate([position_m, rows, np.asarray(clock_m)[..., None]], axis=-1)


def rotation_of(states: np.ndarray) -> np.ndarray:
    """World-from-array matrices, shape (..., 3, 3)."""
    return states[..., ROTATION].reshape(*states.shape[:-1], 3, 3)


def advanced(states: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The states after steps of shape (..., 7). Rotations stay on SO(3)."""
    turn = steps[..., STEP_TURN]
    angle = np.sqrt((turn * turn).sum(axis=-1, keepdims=True)) + 1e-300
    cross = ((turn / angle) @ _CROSS).reshape(*turn.shape, 3)
    angle = angle[..., None]
    rotation = rotation_of(states)
    change = np.sin(angle) * cross + (1 - np.cos(angle)) * (cross @ cross)
    return pack(
        states[..., POSITION] + steps[..., STEP_POSITION],
        rotation + rotation @ change,
        states[..., CLOCK] + steps[..., 6],
    )


def step_between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The steps, shape (..., 7), that `advanced` needs from `start` to `end`."""
    change = end - start
    turn = turn_between(rotation_of(start), rotation_of(end))
    return np.concatenate([change[..., POSITION], turn, change[..., CLOCK:]], axis=-1)


def towards(states: np.ndarray, target_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distance (m) to world points, and the unit vector to them in the local frame."""
    offset = target_m - states[..., POSITION]
    distance = np.sqrt(np.einsum("...i,...i->...", offset, offset)) + 1e-12
    return distance, np.einsum("...i,...ij->...j", offset, rotation_of(states)) / distance[
        ..., None
    ]
