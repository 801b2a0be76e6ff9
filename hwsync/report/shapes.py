"""The outlines that the scene is drawn from. Points are in m, shape (point, 3)."""

import itertools
import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

_RADIUS_95 = math.sqrt(chdtri(3, 0.05))  # in standard deviations, in three dimensions


def ellipsoid_axes(covariance_m2: np.ndarray) -> np.ndarray:
    """The semi-axes of the 95% region, as the columns of a (3, 3) matrix."""
    variances, directions = np.linalg.eigh(covariance_m2)
    return _RADIUS_95 * directions * np.sqrt(np.maximum(variances, 0))


def ellipsoid_mesh(axes_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points around the origin, and the corners of their triangles, shape (3, triangle)."""
    around, down = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 13))
    sphere = np.stack([np.sin(down) * np.cos(around), np.sin(down) * np.sin(around), np.cos(down)])
    corner = np.arange(around.size).reshape(around.shape)[:-1, :-1].ravel()
    below = corner + around.shape[1]
    triangles = np.hstack([[corner, corner + 1, below], [corner + 1, below + 1, below]])
    return (axes_m @ sphere.reshape(3, -1)).T, triangles


def ellipsoid_shadow(axes_m: np.ndarray) -> np.ndarray:
    """The ellipsoid's outline as seen from above, around the origin."""
    directions, lengths_m, _ = np.linalg.svd(axes_m[:2])
    around = np.linspace(0, 2 * np.pi, 49)
    outline_m = (directions * lengths_m) @ [np.cos(around), np.sin(around)]
    return np.vstack([outline_m, np.zeros_like(around)]).T


def arrow(length_m: float) -> np.ndarray:
    """One stroke from the origin along +x, with four barbs."""
    barbs = [[0.82, 0.06, 0], [0.82, -0.06, 0], [0.82, 0, 0.06], [0.82, 0, -0.06]]
    return length_m * np.array([end for start in ([0, 0, 0], *barbs) for end in (start, [1, 0, 0])])


def box(corners_m: np.ndarray) -> np.ndarray:
    """The edges between two corners, shape (2, 3), with NaN after each. A flat box has fewer."""
    points = sorted(set(itertools.product(*corners_m.T.tolist())))
    edges = [
        [start, end, [np.nan] * 3]
        for start, end in itertools.combinations(points, 2)
        if np.not_equal(start, end).sum() == 1
    ]
    return np.reshape(edges or points, (-1, 3))


def direction(azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> np.ndarray:
    """Unit vectors, shape (..., 3). The azimuth runs from +x towards +y."""
    azimuth, elevation = np.radians(azimuth_deg), np.radians(elevation_deg)
    level = np.cos(elevation)
    return np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], -1)


def angles_deg(vector: np.ndarray) -> np.ndarray:
    """[azimuth, elevation] of one vector."""
    x, y, z = vector
    return np.degrees([math.atan2(y, x), math.atan2(z, math.hypot(x, y))])


def zoom(actual_m: float, wanted_m: float) -> int:
    """The largest round factor that keeps a thing within `wanted_m`; never below 1."""
    if not 0 < actual_m < wanted_m:
        return 1
    decade = 10 ** math.floor(math.log10(wanted_m / actual_m))
    steps = [step for step in (2, 3, 4, 5, 8) if step * decade * actual_m <= wanted_m]
    return decade * max(steps, default=1)
