"""Cholesky factors of an information matrix, and the covariance blocks that are reported.

A network that links neighbours is a band once its unknowns are in Cuthill-McKee order. The band is
factored block by block with LAPACK, and its part of the inverse follows by Takahashi's recursion.
Unknowns that many links share would widen the band, so they form a border instead.
"""

import itertools
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, lapack, solve_triangular
from scipy.sparse.csgraph import reverse_cuthill_mckee

_SMALLEST_BLOCK = 64


class DenseCholesky:
    """Of a small matrix, of which the lower triangle is read."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._factor = _cholesky(matrix)

    @cached_property
    def log_determinant(self) -> float:
        """Of the matrix."""
        return 2 * float(np.log(self._factor.diagonal()).sum())

    def solve(self, values: np.ndarray) -> np.ndarray:
        """The inverse times `values`."""
        return lapack.dpotrs(self._factor, values, lower=True)[0] if values.size else values

    @cached_property
    def inverse(self) -> np.ndarray:
        """With a last row and column of zeros."""
        size = len(self._factor)
        inverse = np.zeros((size + 1, size + 1))
        inverse[:size, :size] = self.solve(np.eye(size))
        return inverse

    def blocks(self, columns: np.ndarray) -> np.ndarray:
        """The inverse's blocks, shape (n, k, k), for `columns` of shape (n, k); zero where -1."""
        return self.inverse[columns[:, :, None], columns[:, None]]


class BandCholesky:
    """Of a large sparse matrix, with the interface of `DenseCholesky`.

    Args:
        pattern: Nonzero wherever `blocks` will be asked for, and wherever the matrix is.
    """

    def __init__(self, matrix: sparse.csr_array, pattern: sparse.csr_array) -> None:
        degrees = np.diff(pattern.indptr)
        hubs = degrees > max(8 * np.median(degrees), len(degrees) / 4)
        inner, self._border = np.flatnonzero(~hubs), np.flatnonzero(hubs)
        self._inner = inner[reverse_cuthill_mckee(pattern[inner][:, inner], True)]
        band = pattern[self._inner][:, self._inner]
        reach = np.maximum.accumulate(np.maximum.reduceat(band.indices, band.indptr[:-1])) + 1
        edges = [0]
        while edges[-1] < len(inner):
            last = reach[edges[-1] - 1] if edges[-1] else 0
            edges.append(min(max(last, edges[-1] + _SMALLEST_BLOCK), len(inner)))
        self._edges, self._parts = np.array(edges), [slice(*e) for e in itertools.pairwise(edges)]

        rows = matrix[self._inner]
        band = rows[:, self._inner]
        self._diagonal: list[np.ndarray] = []
        self._below: list[np.ndarray] = []
        for number, part in enumerate(self._parts):
            block = band[part, part].toarray()
            if number:
                coupling = band[self._parts[number - 1], part].toarray()
                self._below.append(solve_triangular(self._diagonal[-1], coupling, lower=True).T)
                block -= self._below[-1] @ self._below[-1].T
            self._diagonal.append(_cholesky(block))
        side = rows[:, self._border].toarray()
        self._gain = self._solve_band(side)
        corner = matrix[self._border][:, self._border].toarray()
        self._corner = DenseCholesky(corner - side.T @ self._gain)
        self.log_determinant = self._corner.log_determinant + 2 * sum(
            float(np.log(block.diagonal()).sum()) for block in self._diagonal
        )

    def solve(self, values: np.ndarray) -> np.ndarray:
        """The inverse times `values`."""
        out, inner = np.empty(values.shape), values[self._inner]
        out[self._border] = self._corner.solve(values[self._border] - self._gain.T @ inner)
        out[self._inner] = self._solve_band(inner) - self._gain @ out[self._border]
        return out

    def blocks(self, columns: np.ndarray) -> np.ndarray:
        """As `DenseCholesky.blocks`, for unknowns that share a factor."""
        size, border = len(self._inner), len(self._border)
        places = np.full(size + border + 1, -1)
        places[self._inner] = np.arange(size)
        gains = np.zeros((size + border + 1, border))
        gains[self._inner], gains[self._border] = -self._gain, np.eye(border)
        out = gains[columns] @ self._corner.inverse[:-1, :-1] @ gains[columns].swapaxes(1, 2)
        first, second = np.broadcast_arrays(places[columns][:, :, None], places[columns][:, None])
        low, high = np.minimum(first, second), np.maximum(first, second)
        parts = np.searchsorted(self._edges, low, side="right") - 1
        for number, strip in enumerate(self._strips):
            own, start = parts == number, self._edges[number]
            out[own] += strip[high[own] - start, low[own] - start]
        return out

    def _solve_band(self, values: np.ndarray) -> np.ndarray:
        out = values.copy()
        if not out.size:
            return out
        for number, part in enumerate(self._parts):
            if number:
                out[part] -= self._below[number - 1] @ out[self._parts[number - 1]]
            out[part] = solve_triangular(self._diagonal[number], out[part], lower=True)
        for number, part in reversed(list(enumerate(self._parts))):
            if number < len(self._below):
                out[part] -= self._below[number].T @ out[self._parts[number + 1]]
            out[part] = solve_triangular(self._diagonal[number], out[part], lower=True, trans=1)
        return out

    @cached_property
    def _strips(self) -> list[np.ndarray]:
        """Each diagonal block of the band's inverse, with the block below it."""
        strips, later = [], None
        for number, factor in reversed(list(enumerate(self._diagonal))):
            own, below = cho_solve((factor, True), np.eye(len(factor))), np.zeros((0, len(factor)))
            if later is not None:
                gain = solve_triangular(factor, self._below[number].T, lower=True, trans=1)
                below = -later @ gain.T
                own -= gain @ below
            strips.append(np.r_[own, below])
            later = own
        return strips[::-1]


Cholesky = DenseCholesky | BandCholesky


class Covariance(Protocol):
    """Whatever gives a covariance in the manner of `DenseCholesky`."""

    def solve(self, values: np.ndarray) -> np.ndarray: ...
    def blocks(self, columns: np.ndarray) -> np.ndarray: ...


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor. Rounding can make a sharp and a vague direction indefinite together."""
    if not matrix.size:
        return matrix
    factor, failed = lapack.dpotrf(matrix, lower=True)
    for share in 1e-14, 1e-12, 1e-9, 1e-6:
        if failed:
            factor, failed = lapack.dpotrf(matrix + np.diag(share * matrix.diagonal()), lower=True)
    return factor
