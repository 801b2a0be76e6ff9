"""Integer least squares: the whole numbers nearest to correlated real ones."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import erfc

_LOVASZ = 0.9
_KEPT = 256  # partial solutions carried from one integer to the next


@dataclass(frozen=True, eq=False)
class Lattice:
    """The integer vectors, in a basis that makes their measurement errors nearly independent.

    Attributes:
        triangle: Upper triangular, shape (n, n); whitens an error in the new basis.
        basis: Unimodular, shape (n, n); its columns are the new basis vectors.
    """

    triangle: np.ndarray
    basis: np.ndarray

    @classmethod
    def of(cls, covariance: np.ndarray) -> "Lattice":
        """Reduce, after Lenstra, Lenstra and Lovasz, for errors of this `covariance`."""
        size = len(covariance)
        factor = np.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1]
        # A row holds a column of the triangle and its basis vector, which change together.
        rows = np.hstack([solve_triangular(factor, np.eye(size)).T, np.eye(size)])
        k = 1
        while k < size:
            pivot, above, own = rows[k - 1, k - 1], rows[k, k - 1], rows[k, k]
            above -= round(above / pivot) * pivot
            if _LOVASZ * pivot**2 <= above**2 + own**2:
                k += 1
                continue
            _shorten(rows, k)
            rows[[k - 1, k]] = rows[[k, k - 1]]
            a, b = rows[k - 1, k - 1 : k + 1]
            rows[k - 1 :, k - 1 : k + 1] @= np.array([[a, -b], [b, a]]) / np.hypot(a, b)
            k = max(k - 1, 1)
        return cls(np.triu(rows[:, :size].T), rows[:, size:].T)

    @property
    def failure_rate(self) -> float:
        """How often rounding one by one goes wrong. The nearest vector is wrong less often."""
        return float(1 - np.prod(1 - erfc(np.abs(self.triangle.diagonal()) / np.sqrt(8))))

    def nearest(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The integer vectors nearest to `values`, best first, and their chi-squared distances.

        Shapes are (candidate, n) and (candidate,). The search is breadth first with a fixed
        width, so it takes no longer on values that lie near no integers at all.
        """
        target = np.linalg.solve(self.basis, values)
        found, distances = np.zeros((1, len(values))), np.zeros(1)
        for k in reversed(range(len(values))):
            row = self.triangle[k]
            centre = target[k] + (target[k + 1 :] - found[:, k + 1 :]) @ row[k + 1 :] / row[k]
            options = np.round(centre)[:, None] + [-1, 0, 1]
            totals = (distances[:, None] + (row[k] * (options - centre[:, None])) ** 2).ravel()
            best = np.argsort(totals)[:_KEPT]
            found, distances = found[best // 3], totals[best]
            found[:, k] = options.ravel()[best]
        return found @ self.basis.T, distances


def _shorten(rows: np.ndarray, k: int) -> None:
    """Take whole multiples of the earlier vectors from vector `k`, or its entries would grow."""
    pivots, end = rows.diagonal(), k
    while len(long := np.flatnonzero(np.abs(rows[k, :end]) > 0.5 * np.abs(pivots[:end]))):
        end = long[-1]
        rows[k] -= round(rows[k, end] / pivots[end]) * rows[end]
