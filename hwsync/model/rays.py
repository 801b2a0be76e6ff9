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
    images, bounces = _images(tx_elements_m, room)
    lengths_m = np.linalg.norm(rx_elements_m[None, :, None] - images[:, None], axis=-1)
    mean_m = lengths_m.mean(axis=(1, 2))
    factor = room.reflection_factor if room else 0.0
    amplitudes = (-factor) ** bounces * mean_m[bounces == 0] / mean_m
    keep = (bounces > 0) | (not blocked)
    return lengths_m[keep], amplitudes[keep]


def _images(points_m: np.ndarray, room: Room | None) -> tuple[np.ndarray, np.ndarray]:
    """Mirror images, shape (image, point, 3), and each image's number of reflections."""
    if room is None:
        return points_m[None], np.zeros(1, dtype=int)
    span = range(-room.reflections, room.reflections + 1)
    cells = np.array(list(itertools.product(span, repeat=3)))
    cells = cells[np.abs(cells).sum(axis=1) <= room.reflections][:, None]
    low, size = np.array(room.min_m), np.subtract(room.max_m, room.min_m)
    inside = np.where(cells % 2 == 0, points_m - low, size - (points_m - low))
    return low + cells * size + inside, np.abs(cells).sum(axis=(1, 2))
