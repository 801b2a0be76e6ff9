"""Smooth functions on the sphere: spherical harmonics to hold them, splines to evaluate them.

Coefficient l^2 + l + m belongs to P_l^|m|(cos theta) exp(j m phi), scaled to a mean square of 1.
"""

import math

import numpy as np
from scipy import sparse

MAX_DEGREE = 89
_SMOOTHING = 0.03  # shrinks the highest degree by its square, and tames gaps in theta
_FADE_RAD = math.radians(30)
# The four cubic B-splines that are not zero in a cell, as polynomials in 1, t, t^2, t^3.
_B_SPLINES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def unit_vectors(theta_rad: np.ndarray, phi_rad: np.ndarray) -> np.ndarray:
    """The radial, theta and phi unit vectors of a grid, shape (3, theta, phi, xyz)."""
    theta, phi = np.meshgrid(theta_rad, phi_rad, indexing="ij")
    sin, cos = np.sin(theta), np.cos(theta)
    vectors = [
        [sin * np.cos(phi), sin * np.sin(phi), cos],
        [cos * np.cos(phi), cos * np.sin(phi), -sin],
        [-np.sin(phi), np.cos(phi), np.zeros_like(phi)],
    ]
    return np.moveaxis(np.array(vectors), 1, -1)


class HarmonicFit:
    """Least-squares spherical harmonics of samples on one grid, to the degree that it resolves.

    Args:
        theta_rad: Rising, within 0 to pi. Beyond its ends the function fades out over 30 deg.
        phi_rad: Rising, around the whole circle.
    """

    def __init__(self, theta_rad: np.ndarray, phi_rad: np.ndarray) -> None:
        step = np.diff(theta_rad).max()
        self.degree = min(round(np.pi / step) - 1, MAX_DEGREE)
        phi_step = np.diff(phi_rad, append=phi_rad[0] + 2 * np.pi).max()
        highest = min((round(2 * np.pi / phi_step) - 1) // 2, self.degree)
        self._orders = range(-highest, highest + 1)
        self._from_phi = np.linalg.pinv(np.exp(1j * np.outer(phi_rad, self._orders)))

        everywhere = np.linspace(0, np.pi, self.degree + 2)
        far = (everywhere < theta_rad[0] - _FADE_RAD) | (everywhere > theta_rad[-1] + _FADE_RAD)
        theta = np.concatenate([theta_rad, everywhere[far]])
        widths = np.concatenate([np.gradient(theta_rad), np.full(far.sum(), step)])
        weights = np.sqrt(np.maximum(np.sin(theta), step / 4) * widths / 2)
        self._from_theta = []
        for order, legendre in enumerate(_legendre(self.degree, theta)[: highest + 1]):
            roughness = _SMOOTHING * (np.arange(order, self.degree + 1) / self.degree) ** 2
            inverse = np.linalg.pinv(np.vstack([legendre * weights[:, None], np.diag(roughness)]))
            self._from_theta.append((inverse[:, : len(theta)] * weights)[:, : len(theta_rad)])

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """From shape (theta, phi, ...) to (coefficient, ...)."""
        by_order = self._from_phi @ samples.reshape(*samples.shape[:2], -1)
        coefficients = np.zeros(((self.degree + 1) ** 2, by_order.shape[2]), complex)
        for index, order in enumerate(self._orders):
            fit = self._from_theta[abs(order)] @ by_order[:, index]
            coefficients[_of_order(order, self.degree)] = fit
        return coefficients.reshape(-1, *samples.shape[2:])


def truncated(coefficients: np.ndarray, lost_share: float) -> np.ndarray:
    """Without the highest degrees, which together hold at most this share of the power."""
    power = (np.abs(coefficients) ** 2).reshape(len(coefficients), -1).sum(axis=1)
    kept = np.searchsorted(np.cumsum(power), (1 - lost_share) * power.sum())
    return coefficients[: (math.isqrt(int(kept)) + 1) ** 2]


class SphereSpline:
    """A bicubic spline through a sum of harmonics, of shape (coefficient, ...).

    Theta runs on through both poles, so the spline is periodic in both angles and has no edge.
    """

    def __init__(self, coefficients: np.ndarray) -> None:
        degree = math.isqrt(len(coefficients)) - 1
        self._shape = coefficients.shape[1:]
        self._count = count = 2 * max(degree + 1, min(3 * degree + 3, 48))
        flat = coefficients.reshape(len(coefficients), -1)
        angles = 2 * np.pi * np.arange(count) / count
        sharpen = 3 / (2 + np.cos(angles))  # undoes a B-spline's blur, by harmonic
        rows = np.arange(-1, count // 2 + 3)
        table = np.zeros((len(rows), count, flat.shape[1]), complex)
        for order, legendre in enumerate(_legendre(degree, angles)):
            knots = np.fft.ifft(np.fft.fft(legendre, axis=0) * sharpen[:, None], axis=0).real[rows]
            for signed in {order, -order}:
                table[:, signed] = sharpen[order] * knots @ flat[_of_order(signed, degree)]
        np.fft.ifft(table, axis=1, norm="forward", out=table)
        self._table = table.reshape(-1, flat.shape[1]).view(float)

    def __call__(self, directions: np.ndarray) -> np.ndarray:
        """From shape (direction, 3) to (direction, ...)."""
        x, y, z = directions.T
        cells = np.stack([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)])
        cells *= self._count / (2 * np.pi)
        first = np.floor(np.nan_to_num(cells))  # a NaN must not become an index
        t = cells - first
        along_theta, along_phi = np.stack([t**0, t, t * t, t * t * t], axis=-1) @ _B_SPLINES
        rows, columns = first.astype(np.int32)[..., None] + np.arange(4, dtype=np.int32)
        knots = rows[:, :, None] * self._count + (columns[:, None] - 1) % self._count
        weights = along_theta[:, :, None] * along_phi[:, None]
        mix = sparse.csr_array(
            (weights.ravel(), knots.ravel(), np.arange(0, knots.size + 1, 16, dtype=np.int32)),
            shape=(len(directions), len(self._table)),
        )
        return (mix @ self._table).view(complex).reshape(len(directions), *self._shape)


def _of_order(order: int, degree: int) -> np.ndarray:
    degrees = np.arange(abs(order), degree + 1)
    return degrees * (degrees + 1) + order


def _legendre(degree: int, theta_rad: np.ndarray) -> list[np.ndarray]:
    """For each order m from 0, the scaled P_l^m(cos theta), shape (theta, l from m to degree)."""
    cos, sin = np.cos(theta_rad), np.sin(theta_rad)
    tables, diagonal = [], np.ones_like(cos)
    for m in range(degree + 1):
        columns, before, last_scale = [diagonal], np.zeros_like(cos), 1.0
        for n in range(m + 1, degree + 1):
            scale = math.sqrt((4 * n * n - 1) / (n * n - m * m))
            columns.append(scale * (cos * columns[-1] - before / last_scale))
            before, last_scale = columns[-2], scale
        tables.append(np.stack(columns, axis=1))
        diagonal = diagonal * sin * math.sqrt((2 * m + 3) / (2 * m + 2))
    return tables
