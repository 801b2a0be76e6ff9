"""Frames, rotations and array layouts.

An array looks along its local +x. Rotations are 3x3 matrices named by their frames, and
leading axes broadcast.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

SPEED_OF_LIGHT = 299_792_458.0  # m/s


@dataclass(frozen=True, eq=False)
class State:
    """Where an aperture stands, how it is turned and how far its oscillators are off.

    Attributes:
        position_m: World position of the array's local origin, shape (3,).
        world_from_array: Rotation matrix, shape (3, 3).
        clock_offset_s: Positive when the aperture's clock is ahead.
        phase_offset_rad: Added to what the aperture sends, subtracted from what it receives.
    """

    position_m: np.ndarray
    world_from_array: np.ndarray
    clock_offset_s: float = 0.0
    phase_offset_rad: float = 0.0

    def place(self, elements_m: np.ndarray) -> np.ndarray:
        """World positions of local `elements_m`, both of shape (element, 3)."""
        return self.position_m + elements_m @ self.world_from_array.T


def rotation_from_degrees(orientation_deg: ArrayLike) -> np.ndarray:
    """World-from-array matrix Rz(yaw) Ry(pitch) Rx(roll) of [yaw, pitch, roll]."""
    angles = np.radians(orientation_deg)
    sines, cosines = (each(angles).reshape(-1, 3).tolist() for each in (np.sin, np.cos))
    rows = [
        (
            (cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr),
            (sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr),
            (-sp, cp * sr, cp * cr),
        )
        for (sy, sp, sr), (cy, cp, cr) in zip(sines, cosines, strict=True)
    ]
    return np.array(rows).reshape(*angles.shape, 3)


def degrees_from_rotation(world_from_array: np.ndarray) -> np.ndarray:
    """[yaw, pitch, roll] of a rotation, shape (..., 3). In gimbal lock the roll is zero."""
    m = world_from_array
    level, angles = np.hypot(m[..., 0, 0], m[..., 1, 0]), np.empty(m.shape[:-1])
    angles[..., 0] = np.arctan2(m[..., 1, 0], m[..., 0, 0])
    angles[..., 1] = np.arctan2(-m[..., 2, 0], level)
    angles[..., 2] = np.arctan2(m[..., 2, 1], m[..., 2, 2])
    if (locked := level < 1e-8).any():
        angles[..., 0] = np.where(locked, np.arctan2(-m[..., 0, 1], m[..., 1, 1]), angles[..., 0])
        angles[..., 2] *= ~locked
    return np.degrees(angles)


def turned(world_from_array: np.ndarray, rotation_vector_rad: np.ndarray) -> np.ndarray:
    """The rotations after a turn by `rotation_vector_rad`, shape (..., 3), in the local frame."""
    turn = Rotation.from_rotvec(rotation_vector_rad.reshape(-1, 3)).as_matrix()
    return world_from_array @ turn.reshape(*rotation_vector_rad.shape, 3)


def turn_between(world_from_start: np.ndarray, world_from_end: np.ndarray) -> np.ndarray:
    """The local rotation vector in rad, shape (..., 3), that `turned` needs from start to end."""
    start_from_end = np.swapaxes(world_from_start, -1, -2) @ world_from_end
    cosine = (np.trace(start_from_end, axis1=-2, axis2=-1) - 1) / 2
    if not (cosine <= 0).any():  # the usual case, ten times faster; it passes NaN through
        ahead, behind = [1, 2, 0], [2, 0, 1]
        sines = (start_from_end[..., behind, ahead] - start_from_end[..., ahead, behind]) / 2
        size = np.sqrt(np.vecdot(sines, sines)) + 1e-300
        return sines * (np.arctan2(size, cosine) / size)[..., None]
    turn = Rotation.from_matrix(start_from_end.reshape(-1, 3, 3)).as_rotvec()
    return turn.reshape(start_from_end.shape[:-1])


def random_rotations(count: int, rng: np.random.Generator) -> np.ndarray:
    """Rotations drawn uniformly from SO(3), shape (count, 3, 3)."""
    return Rotation.from_quat(rng.standard_normal((count, 4))).as_matrix()


def rectangular_elements(columns: int, rows: int, spacing_m: float) -> np.ndarray:
    """Local positions, shape (element, 3), of a centred grid in the y-z plane.

    Element `column * rows + row` has y rising by column and z rising by row.
    """
    column, row = np.divmod(np.arange(columns * rows), rows)
    grid = [np.zeros(columns * rows), column - (columns - 1) / 2, row - (rows - 1) / 2]
    return spacing_m * np.stack(grid, axis=1)
