"""Poses and clocks on the manifold R^3 x SO(3) x R, with any leading axes.

A tangent vector, or step, has 7 numbers: world position (m), a rotation vector in the local frame
(rad) and clock offset times c (m).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hwsync.estimator.compiling import FAST, INNER, jit
from hwsync.model.geometry import SPEED_OF_LIGHT, degrees_from_rotation

DIMENSIONS = 7
POSITION, ROTATION, CLOCK = slice(0, 3), slice(3, 6), 6  # within a step
QUANTITIES = {"position": POSITION, "orientation": ROTATION, "clock": slice(6, 7)}
TO_SECONDS = np.r_[np.ones(6), 1 / SPEED_OF_LIGHT]  # from a step's units to those of results
_STORED = {"position": slice(0, 3), "orientation": slice(3, 12), "clock": slice(12, 13)}


@dataclass(frozen=True, eq=False)
class States:
    """A batch of aperture states.

    Attributes:
        values: Shape (..., 13): position, the world-from-array matrix by rows, and the clock.
            Only compiled code reads it directly.
    """

    values: np.ndarray

    @classmethod
    def of(cls, position_m: np.ndarray, world_from_array: np.ndarray, clock_m: Any) -> "States":
        """From parts of shape (..., 3), (..., 3, 3) and (...)."""
        rows = world_from_array.reshape(*world_from_array.shape[:-2], 9)
        return cls(np.concatenate([position_m, rows, np.asarray(clock_m)[..., None]], axis=-1))

    @classmethod
    def stack(cls, batches: "list[States]") -> "States":
        """Along a new first axis."""
        return cls(np.array([each.values for each in batches]))

    def __getitem__(self, index: Any) -> "States":
        return States(self.values[index])

    def __len__(self) -> int:
        return len(self.values)

    @property
    def position_m(self) -> np.ndarray:
        """Of the array's origin in the world, shape (..., 3)."""
        return self.values[..., :3]

    @property
    def world_from_array(self) -> np.ndarray:
        """Shape (..., 3, 3)."""
        return self.values[..., 3:12].reshape(*self.values.shape[:-1], 3, 3)

    @property
    def orientation_deg(self) -> np.ndarray:
        """[yaw, pitch, roll], shape (..., 3)."""
        return degrees_from_rotation(self.world_from_array)

    @property
    def clock_m(self) -> np.ndarray:
        """Clock offset times c, shape (...)."""
        return self.values[..., 12]

    def retract(self, steps: np.ndarray) -> "States":
        """The states after `steps`, shape (..., 7): p + dp, R exp([dtheta]x), clock + dc."""
        moved, steps = _aligned(self.values, steps)
        _retract_all(moved.reshape(-1, 13), steps.reshape(-1, DIMENSIONS))
        return States(moved)

    def local(self, other: "States") -> np.ndarray:
        """The steps, shape (..., 7), with which `retract` leads to `other`."""
        start, end = _aligned(self.values, other.values)
        steps = np.empty((*start.shape[:-1], DIMENSIONS))
        _local_all(start.reshape(-1, 13), end.reshape(-1, 13), steps.reshape(-1, DIMENSIONS))
        return steps

    def towards(self, target_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Distance (m) to world points, and the unit vector to them in the local frame."""
        offset = target_m - self.position_m
        distance = np.sqrt(np.vecdot(offset, offset)) + 1e-12
        local = np.einsum("...i,...ij->...j", offset, self.world_from_array)
        return distance, local / distance[..., None]

    def taking(self, quantity: str, other: "States") -> "States":
        """These states with `other`'s position, orientation or clock."""
        values = self.values.copy()
        values[..., _STORED[quantity]] = other.values[..., _STORED[quantity]]
        return States(values)

    def replacing(self, index: Any, other: "States") -> "States":
        """These states with `other` at `index`."""
        values = self.values.copy()
        values[index] = other.values
        return States(values)


def _aligned(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    """Contiguous copies with the same leading axes."""
    shape = np.broadcast(first[..., 0], second[..., 0]).shape
    copies = [np.empty((*shape, each.shape[-1])) for each in (first, second)]
    copies[0][...], copies[1][...] = first, second
    return copies


@jit(**INNER)
def retract(state: np.ndarray, step: np.ndarray) -> None:
    """`States.retract` for one state, in place, by Rodrigues' formula."""
    for axis in range(3):
        state[axis] += step[axis]
    state[12] += step[6]
    angle = math.sqrt(step[3] ** 2 + step[4] ** 2 + step[5] ** 2)
    if angle == 0:
        return
    x, y, z = step[3] / angle, step[4] / angle, step[5] / angle
    sine, cosine = math.sin(angle), math.cos(angle)
    for row in range(3, 12, 3):
        a, b, c = state[row], state[row + 1], state[row + 2]
        along = (a * x + b * y + c * z) * (1 - cosine)
        state[row] = a * cosine + (b * z - c * y) * sine + x * along
        state[row + 1] = b * cosine + (c * x - a * z) * sine + y * along
        state[row + 2] = c * cosine + (a * y - b * x) * sine + z * along


@jit(**INNER)
def _relative(start: np.ndarray, end: np.ndarray, row: int, column: int) -> float:
    """An entry of R_start^T R_end."""
    return (
        start[3 + row] * end[3 + column]
        + start[6 + row] * end[6 + column]
        + start[9 + row] * end[9 + column]
    )


@jit(**INNER)
def local(start: np.ndarray, end: np.ndarray, step: np.ndarray) -> None:
    """`States.local` for one pair of states, into `step`."""
    cosine, sine, largest = -0.5, 0.0, 0
    for axis in range(3):
        step[axis] = end[axis] - start[axis]
        ahead, behind = (axis + 1) % 3, (axis + 2) % 3
        step[3 + axis] = (
            _relative(start, end, behind, ahead) - _relative(start, end, ahead, behind)
        ) / 2
        cosine += _relative(start, end, axis, axis) / 2
        sine += step[3 + axis] ** 2
    step[6] = end[12] - start[12]
    sine = math.sqrt(sine)
    angle, length = math.atan2(sine, cosine), sine
    if cosine < 0 and sine < 1e-6:  # half a turn: the axis is a column of R + 1
        for axis in range(3):
            if _relative(start, end, axis, axis) > _relative(start, end, largest, largest):
                largest = axis
        for axis in range(3):
            step[3 + axis] = _relative(start, end, axis, largest) + (axis == largest)
        length = math.sqrt(step[3] ** 2 + step[4] ** 2 + step[5] ** 2)
    for axis in range(3, 6):
        step[axis] *= angle / (length + 1e-300)


@jit(**FAST)
def _retract_all(states: np.ndarray, steps: np.ndarray) -> None:
    for row in range(len(states)):
        retract(states[row], steps[row])


@jit(**FAST)
def _local_all(starts: np.ndarray, ends: np.ndarray, steps: np.ndarray) -> None:
    for row in range(len(starts)):
        local(starts[row], ends[row], steps[row])
