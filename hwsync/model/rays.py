"""Element-to-element rays between two arrays, in free space or in a box of mirrors."""

import itertools

import numpy as np

from hwsync.model.simulation import Room


def trace_rays(
    rx_elements_m: np.ndarray,
    tx_elements_m: np.ndarray,
    room: Room | None = None,
    blocked: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Lengths and real amplitudes of all rays, by the method of images.

    Args:
        rx_elements_m, tx_elements_m: World positions, shape (element, 3).
        blocked: Leave the direct path out.

    Returns:
        Lengths in m, shape (path, rx element, tx element), and amplitudes, shape (path,),
        relative to the unblocked direct path. Each reflection flips the sign.
    """
    cells = image_cells(room)
    images, bounces = mirrored(tx_elements_m, cells, room), np.abs(cells).sum(axis=1)
    lengths_m = np.linalg.norm(rx_elements_m[None, :, None] - images[:, None], axis=-1)
    mean_m = lengths_m.mean(axis=(1, 2))
    factor = room.reflection_factor if room else 0.0
    amplitudes = (-factor) ** bounces * mean_m[bounces == 0] / mean_m
    keep = (bounces > 0) | (not blocked)
    return lengths_m[keep], amplitudes[keep]


def image_cells(room: Room | None) -> np.ndarray:
    """For each path, how many rooms away along each axis its source's image lies; (path, 3)."""
    reflections = room.reflections if room else 0
    cells = np.array(list(itertools.product(range(-reflections, reflections + 1), repeat=3)))
    return cells[np.abs(cells).sum(axis=1) <= reflections]


def mirrored(points_m: np.ndarray, cells: np.ndarray, room: Room | None) -> np.ndarray:
    """The images of points, shape (point, 3), in these cells; shape (cell, point, 3)."""
    if room is None:
        return np.tile(points_m, (len(cells), 1, 1))
    low, size = np.array(room.min_m), np.subtract(room.max_m, room.min_m)
    inside = np.where(cells[:, None] % 2 == 0, points_m - low, size - (points_m - low))
    return low + cells[:, None] * size + inside
