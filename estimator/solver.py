"""Levenberg-Marquardt steps on the apertures' states, for many hypotheses at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from hwsync.estimator import states as st

_CHUNK_ENTRIES = 2**23  # of Hessians held at a time


class Terms(NamedTuple):
    """Each link's cost (negative log-likelihood) and its Gauss-Newton derivatives.

    Shapes are (hypothesis, link), (..., 14) and (..., 14, 14): the receiver's step, then the
    transmitter's.
    """

    cost: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray


class Factors(Protocol):
    """Some links' share of the cost."""

    @property
    def ends(self) -> np.ndarray:
        """Receiving and transmitting aperture of each link, shape (link, 2)."""

    def terms(self, states: np.ndarray, slot: np.ndarray) -> Terms:
        """At `states`, shape (hypothesis, slot, 13); `slot` maps an aperture to its place."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A cost to minimise.

    Attributes:
        free: Which numbers of each slot's step may move, shape (slot, 7). The unknowns are
            numbered in the order of its True entries.
    """

    factors: Sequence[Factors]
    free: np.ndarray
    slot: np.ndarray

    @classmethod
    def whole(cls, factors: Sequence[Factors], free: np.ndarray) -> "Problem":
        """A problem whose states hold every aperture, in order."""
        return cls(factors, free, np.arange(len(free)))

    @property
    def ends(self) -> np.ndarray:
        """The links of all factors in turn, shape (link, 2)."""
        return np.concatenate([factors.ends for factors in self.factors])

    @property
    def link_columns(self) -> np.ndarray:
        """The unknown behind each of a link's 14 numbers; one past the last if it is fixed."""
        count = self.free.sum()
        columns = np.where(self.free, np.cumsum(self.free).reshape(self.free.shape) - 1, count)
        return columns[self.slot[self.ends]].reshape(-1, 2 * st.STEP_SIZE)

    def terms(self, states: np.ndarray) -> Terms:
        """The terms of all factors in turn."""
        parts = [f.terms(states, self.slot) for f in self.factors if len(f.ends)]
        if len(parts) == 1:
            return parts[0]
        empty = [np.zeros((len(states), 0, *shape)) for shape in ((), (14,), (14, 14))]
        return Terms(*(np.concatenate(part, axis=1) for part in zip(empty, *parts, strict=True)))

    def assemble(self, terms: Terms, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gradient (hypothesis, unknown) and Hessian, given `link_columns`."""
        count, size = len(terms.cost), int(self.free.sum()) + 1
        rows = columns + size * np.arange(count)[:, None, None]
        cells = size * rows[..., None] + columns[:, None]
        gradient = np.bincount(rows.ravel(), terms.gradient.ravel(), count * size).astype(float)
        hessian = np.bincount(cells.ravel(), terms.hessian.ravel(), count * size * size)
        hessian = hessian.astype(float, copy=False)  # bincount gives integers when no link is left
        return gradient.reshape(count, size)[:, :-1], hessian.reshape(count, size, size)[
            :, :-1, :-1
        ]

    def minimise(
        self, states: np.ndarray, iterations: int, tolerance: float = 1e-3
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Descend from `states` until a step would gain less than `tolerance`.

        Returns the new states, each link's cost (hypothesis, link) and the Hessians.
        """
        columns = self.link_columns
        chunks = -(-len(states) * (self.free.sum() ** 2 + 400 * len(columns)) // _CHUNK_ENTRIES)
        parts = [
            self._descend(part.copy(), columns, iterations, tolerance)
            for part in np.array_split(states, np.clip(chunks, 1, len(states)))
        ]
        moved, costs, hessians = (np.concatenate(part) for part in zip(*parts, strict=True))
        return moved, costs, hessians

    def _descend(
        self, states: np.ndarray, columns: np.ndarray, iterations: int, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        terms = self.terms(states)
        cost, (gradient, hessian) = terms.cost, self.assemble(terms, columns)
        damping = np.full(len(states), 1e-5)
        moving = np.arange(len(states))
        for _ in range(iterations):
            system = hessian[moving]
            diagonal = np.einsum("hii->hi", system)
            # The constant is a trust region of about a metre and a radian for what no link fixes.
            diagonal += damping[moving, None] * diagonal + 1.0
            step = -np.linalg.solve(system, gradient[moving, :, None])[..., 0]
            worthwhile = -np.einsum("hi,hi->h", step, gradient[moving]) > 2 * tolerance
            moving = moving[worthwhile]
            if not len(moving):
                break
            steps = np.zeros((len(moving), *self.free.shape))
            steps[:, self.free] = step[worthwhile]
            trial = st.advanced(states[moving], steps)
            terms = self.terms(trial)
            better = terms.cost.sum(axis=1) < cost[moving].sum(axis=1)
            kept = moving[better]
            new_gradient, new_hessian = self.assemble(terms, columns)
            states[kept], cost[kept] = trial[better], terms.cost[better]
            gradient[kept], hessian[kept] = new_gradient[better], new_hessian[better]
            damping[moving] = np.where(better, 0.1 * damping[moving], 30 * damping[moving] + 1e-3)
        return states, cost, hessian


def covariance_of(information: np.ndarray) -> np.ndarray:
    """The inverse of an information matrix, with a spread of 1,000 where it is singular."""
    scale = 1 / np.sqrt(np.maximum(information.diagonal(), 1e-6))
    scaled = information * scale * scale[:, None]
    inverse = np.linalg.inv(scaled + 1e-13 * np.eye(len(scaled)))
    if (np.abs(inverse.diagonal()) < 1e9).all():
        return (inverse + inverse.T) / 2 * scale * scale[:, None]
    values, vectors = np.linalg.eigh(scaled)
    vectors *= scale[:, None]
    unseen = 1e6 / (vectors**2).sum(axis=0)
    variances = np.where(values > 1e-11, 1 / np.maximum(values, 1e-11), unseen)
    return (vectors * variances) @ vectors.T
