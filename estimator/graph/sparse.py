"""Cholesky factors of an information matrix, and the covariance blocks that are reported.

A large matrix is factored front by front with LAPACK, in the order of a `Dissection` (the
multifrontal method). Its inverse follows, within those fronts alone, by Takahashi's recursion.
"""

from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from hwsync.estimator.compiling import FAST, jit
from hwsync.estimator.core.lazy import cached_property
from hwsync.estimator.graph.dissection import Dissection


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


class SparseCholesky:
    """Of a large sparse matrix, with the interface of `DenseCholesky`.

    Args:
        plan: Of a pattern that holds the matrix, and all that `blocks` will be asked for.
    """

    def __init__(self, matrix: sparse.csr_array, plan: Dissection) -> None:
        self._plan, self.log_determinant = plan, 0.0
        self._factors: list[tuple[np.ndarray, np.ndarray]] = []  # L, and L^-1 times the coupling
        ordered, places = matrix[plan.order], np.zeros(len(plan.order), int)
        updates: dict[int, np.ndarray] = {}
        rows = np.arange(len(places)).repeat(np.diff(ordered.indptr))
        for number, (own, members, children, _) in enumerate(plan.fronts):
            size, front = own.stop - own.start, np.zeros((len(members), len(members)))
            places[members] = np.arange(len(members))
            entries = slice(ordered.indptr[own.start], ordered.indptr[own.stop])
            columns = plan.places[ordered.indices[entries]]
            kept = columns >= own.start
            front[places[rows[entries][kept]], places[columns[kept]]] = ordered.data[entries][kept]
            for child in children:
                _extend_add(front, plan.fronts[child].in_parent, updates.pop(child))
            factor = _cholesky(front[:size, :size])
            coupling = _substituted(factor, front[:size, size:])
            updates[number] = update = coupling.T @ coupling
            np.subtract(front[size:, size:], update, out=update)
            self._factors.append((factor, coupling))
            self.log_determinant += 2 * float(np.log(factor.diagonal()).sum())

    def solve(self, values: np.ndarray) -> np.ndarray:
        """The inverse times `values`."""
        out = values[self._plan.order].astype(float)
        steps = list(zip(self._plan.fronts, self._factors, strict=True))
        for front, (factor, coupling) in steps:
            out[front.own] = _substituted(factor, out[front.own])
            out[front.members[len(factor) :]] -= coupling.T @ out[front.own]
        for front, (factor, coupling) in reversed(steps):
            known = out[front.own] - coupling @ out[front.members[len(factor) :]]
            out[front.own] = _substituted(factor, known, transposed=True)
        return out[self._plan.places]

    def blocks(self, columns: np.ndarray) -> np.ndarray:
        """As `DenseCholesky.blocks`, for unknowns that share a factor."""
        places = np.where(columns < 0, -1, self._plan.places[columns])
        first, second = places[:, :, None], places[:, None]
        low, high = np.minimum(first, second), np.maximum(first, second)
        out, known = np.zeros(low.shape), low >= 0
        out[known] = self._inverse[self._plan.entries(low[known], high[known])]
        return out

    @cached_property
    def _inverse(self) -> np.ndarray:
        """Each front's own rows of the inverse, flat."""
        fronts, strips = self._plan.fronts, []
        inherited: dict[int, np.ndarray] = {}
        for number, (factor, coupling) in reversed(list(enumerate(self._factors))):
            later = inherited.pop(number, np.zeros((0, 0)))
            gain = _substituted(factor, coupling, transposed=True)
            across = -gain @ later
            own = lapack.dpotrs(factor, np.eye(len(factor)), lower=True)[0] - across @ gain.T
            own = (own + own.T) / 2
            whole = np.block([[own, across], [across.T, later]])
            for child in fronts[number].children:
                inherited[child] = whole[fronts[child].in_parent].take(fronts[child].in_parent, 1)
            strips.append(whole[: len(own)].flatten())
        return np.concatenate(strips[::-1])


Cholesky = DenseCholesky | SparseCholesky


class Covariance(Protocol):
    """Whatever gives a covariance in the manner of `DenseCholesky`."""

    def solve(self, values: np.ndarray) -> np.ndarray: ...
    def blocks(self, columns: np.ndarray) -> np.ndarray: ...


@jit(**FAST)
def _extend_add(front: np.ndarray, places: np.ndarray, update: np.ndarray) -> None:
    for i in range(len(places)):
        row = front[places[i]]
        for j in range(len(places)):
            row[np.uint64(places[j])] += update[i, j]


def _substituted(factor: np.ndarray, values: np.ndarray, transposed: bool = False) -> np.ndarray:
    """L^-1 or L^-T times `values`."""
    return lapack.dtrtrs(factor, values, lower=True, trans=transposed)[0] if values.size else values


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor. Rounding can make a sharp and a vague direction indefinite together."""
    if not matrix.size:
        return matrix
    factor, failed = lapack.dpotrf(matrix, lower=True)
    for share in 1e-14, 1e-12, 1e-9, 1e-6:
        if failed:
            factor, failed = lapack.dpotrf(matrix + np.diag(share * matrix.diagonal()), lower=True)
    return factor
