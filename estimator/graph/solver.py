"""Gauss-Newton steps on all poses, clocks and nuisance variables together, for a batch of modes.

The covariance is a block of the inverse Hessian, and a mode's probability follows from Laplace's
method.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from hwsync.estimator.core import tuning
from hwsync.estimator.core.lazy import cached_property
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import CLOCK, DIMENSIONS, POSITION, ROTATION, States
from hwsync.estimator.graph import dense
from hwsync.estimator.graph.dissection import Dissection, dissection_of
from hwsync.estimator.graph.geometry import RESIDUAL, Tables, linearise
from hwsync.estimator.graph.priors import log_priors, priors_of, pulls
from hwsync.estimator.graph.sparse import Cholesky, DenseCholesky, SparseCholesky
from hwsync.estimator.links.peaks import FEATURES

_MOST_DENSE = 320  # unknowns
_STEPS, _SETTLED = 10, 0.1  # the latter in chi-squared


@dataclass(frozen=True, eq=False)
class Nuisance:
    """Standard normal variables that add linearly to the factors' features.

    Attributes:
        blocks: What each of a factor's variables adds, shape (factor, 9, slot).
        columns: Which variable each slot is, or -1; shape (factor, slot).
    """

    blocks: np.ndarray
    columns: np.ndarray
    count: int

    @classmethod
    def joined(cls, factors: int, parts: "list[Nuisance]") -> "Nuisance":
        """All variables of `parts`, in their order."""
        if len(parts := [part for part in parts if part.count]) < 2:
            return parts[0] if parts else _no_nuisance(factors)
        blocks, columns, count = [], [], 0
        for part in parts:
            blocks.append(part.blocks)
            columns.append(np.where(part.columns < 0, -1, part.columns + count))
            count += part.count
        return cls(np.concatenate(blocks, axis=2), np.concatenate(columns, axis=1), count)

    def scaled(self, scale: float) -> "Nuisance":
        """With `scale` times the effect."""
        return Nuisance(self.blocks * scale, self.columns, self.count)

    def select(self, factors: np.ndarray) -> "Nuisance":
        """Of some factors, without the variables that they lack."""
        if not self.columns.size:
            return _no_nuisance(len(factors))
        columns, used = self.columns[factors], np.zeros(self.count + 1, bool)
        used[columns] = True
        numbers, used[-1] = used.cumsum() - 1, False
        numbers[-1] = -1
        return Nuisance(self.blocks[factors], numbers[columns], int(used.sum()))

    @cached_property
    def matrix(self) -> np.ndarray:
        """Shape (factor, 9, variable)."""
        return self.blocks @ (self.columns[:, :, None] == np.arange(self.count))

    def bias(self, values: np.ndarray) -> np.ndarray:
        """Shape (mode, factor, 9), for `values` of shape (mode, variable)."""
        if not self.count:
            return np.zeros((len(values), len(self.blocks), FEATURES))
        padded = np.concatenate([values, np.zeros((len(values), 1))], axis=1)
        return (self.blocks @ padded[:, self.columns, None])[..., 0]

    def covariances(self) -> np.ndarray:
        """Of each factor's features, shape (factor, 9, 9)."""
        if not self.count:
            return np.zeros((len(self.blocks), FEATURES, FEATURES))
        same = (self.columns[:, :, None] == self.columns[:, None]) & (self.columns[:, None] >= 0)
        return self.blocks @ same @ self.blocks.swapaxes(1, 2)


@lru_cache(maxsize=16)
def _no_nuisance(factors: int) -> Nuisance:
    return Nuisance(np.zeros((factors, FEATURES, 0)), np.zeros((factors, 0), int), 0)


@lru_cache(maxsize=4)
def _numbering(scene: Scene, free: bytes) -> tuple[np.ndarray, int, np.ndarray]:
    """The columns of the free numbers, how many they are, and their trust region's precisions.

    That region keeps steps short along a ring or a ray.
    """
    mask, lengths = np.frombuffer(free, bool).reshape(-1, DIMENSIONS), np.empty(scene.free.shape)
    lengths[:, POSITION] = tuning.OPEN_SHARE * scene.size_m[:, None]
    lengths[:, ROTATION], lengths[:, CLOCK] = tuning.OPEN_ROTATION_RAD, np.inf
    columns = mask.cumsum().reshape(mask.shape) * mask - 1
    return columns, free.count(1), np.where(mask, lengths, np.inf) ** -2


class Linearisation(NamedTuple):
    """What `geometry.linearise` returns."""

    features: np.ndarray
    jacobians: np.ndarray
    whitened: np.ndarray
    peaks: np.ndarray
    log_values: np.ndarray
    weights: np.ndarray


class Problem:
    """The graph as a least-squares problem: the free numbers of the states, then the nuisances.

    Attributes:
        columns: Each aperture's unknowns, or -1; shape (aperture, 7).
    """

    def __init__(
        self,
        scene: Scene,
        tables: Tables,
        nuisance: Nuisance | None = None,
        free: np.ndarray | None = None,
    ) -> None:
        self.scene, self.tables = scene, tables
        self.nuisance = nuisance or Nuisance.joined(len(tables.ends), [])
        self.free = scene.free if free is None else free
        self.columns, self.poses, self._damping = _numbering(scene, self.free.tobytes())
        self.size = self.poses + self.nuisance.count
        self.is_dense = self.size <= _MOST_DENSE

    @property
    def factor_columns(self) -> np.ndarray:
        """The unknowns of each factor's two ends, shape (factor, 14)."""
        return self.columns[self.tables.ends].reshape(-1, 2 * DIMENSIONS)

    def linearise(
        self, states: States, values: np.ndarray | None = None, most_degrees: float = np.inf
    ) -> Linearisation:
        """At states of shape (mode, aperture), and nuisance values of shape (mode, variable)."""
        if values is None or not self.nuisance.count:
            bias = np.zeros((len(states), len(self.tables.ends), FEATURES))
        else:
            bias = np.ascontiguousarray(self.nuisance.bias(values))
        values, most_degrees = np.ascontiguousarray(states.values), float(most_degrees)
        return Linearisation(*linearise(self.tables, values, bias, most_degrees))

    def solve(
        self, states: States, held: np.ndarray | None = None, steps: int = _STEPS
    ) -> "Solution":
        """The nearest maxima of the posterior.

        Args:
            held: Factors, shape (mode, factor), that count as having a direct path until the steps
                have settled. A start that is rough for these factors would otherwise lose them.
        """
        values = np.zeros((len(states), self.nuisance.count))
        for remaining in reversed(range(steps + 1)):
            if held is not None and remaining <= steps // 2:
                held = None
            at = self.linearise(states, values, np.inf if held is None else tuning.COARSE_DEGREES)
            shares = expit(at.log_values - self.tables.log_floor)
            if not remaining:
                break
            weights = at.weights * (shares if held is None else np.maximum(shares, held))
            after, after_values, gain = self._stepped(states, values, at, weights)
            if gain < _SETTLED:
                if held is None:
                    break
                held = None
            states, values = after, after_values
        return Solution(self, states, values, at, shares)

    def _stepped(
        self, states: States, values: np.ndarray, at: Linearisation, weights: np.ndarray
    ) -> tuple[States, np.ndarray, float]:
        """After one step, and the most chi-squared that a mode gains by it."""
        if self.is_dense:
            equations = self.dense_equations(states, values, at, weights, damped=True)
            given = np.ascontiguousarray(states.values)
            after, values, gain = dense.stepped(self.columns, *equations, given, values)
            return States(after), values, gain
        normals, gradients = self.normal_equations(states, values, at, weights, damped=True)
        moves = np.array([n.solve(g) for n, g in zip(normals, gradients, strict=True)])
        return *self.moved(states, values, moves), np.vecdot(moves, gradients).max()

    def moved(
        self, states: States, values: np.ndarray, moves: np.ndarray
    ) -> tuple[States, np.ndarray]:
        """The states and the nuisance values after `moves`, shape (mode, unknown)."""
        step = np.zeros((len(states), *self.free.shape))
        step[:, self.free] = moves[:, : self.poses]
        return states.retract(step), values + moves[:, self.poses :]

    def information(
        self, states: States, values: np.ndarray, at: Linearisation, weights: np.ndarray
    ) -> list[Cholesky]:
        """Each mode's Hessian, with the factors weighted as given."""
        return self.normal_equations(states, values, at, weights, damped=False)[0]

    def prior(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        """The step to where the priors pull, and their precisions; (mode, aperture, 7) each."""
        return pulls(priors_of(self.scene), np.ascontiguousarray(states.values))

    @cached_property
    def _unknowns(self) -> dense.Unknowns:
        arrays = self.nuisance.blocks, self.nuisance.columns, self.tables.ends, self.tables.whiten
        blocks, columns, ends, whiten = map(np.ascontiguousarray, arrays)
        return dense.Unknowns(
            self.columns, blocks, columns, ends, whiten, self._damping, self.poses, self.size
        )

    def dense_equations(
        self,
        states: States,
        values: np.ndarray,
        at: Linearisation,
        weights: np.ndarray,
        damped: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `normal_equations`, with the Hessians' upper triangles as one array."""
        pulled, values = self.prior(states), np.ascontiguousarray(values)
        return dense.normal_equations(
            self._unknowns, at.whitened, at.peaks, weights, *pulled, values, damped
        )

    def normal_equations(
        self,
        states: States,
        values: np.ndarray,
        at: Linearisation,
        weights: np.ndarray,
        damped: bool,
    ) -> tuple[list[Cholesky], np.ndarray]:
        """Each mode's Hessian and gradient; `damped` keeps the step within a trust region."""
        if self.is_dense:
            matrices, gradients = self.dense_equations(states, values, at, weights, damped)
            return [DenseCholesky(matrix.T) for matrix in matrices], gradients
        offsets, precisions = (each[:, self.free] for each in self.prior(states))
        gradients, diagonals = np.ones((2, len(states), self.size))
        gradients[:, : self.poses], gradients[:, self.poses :] = offsets * precisions, -values
        diagonals[:, : self.poses] = precisions + damped * self._damping[self.free]
        roots = np.sqrt(weights)[:, :, None]
        residuals = (at.whitened[..., RESIDUAL] * roots).reshape(len(states), -1)
        normals: list[Cholesky] = []
        for mode in range(len(states)):
            by_nuisance = self.tables.whiten[at.peaks[mode]] @ self.nuisance.blocks
            blocks = np.concatenate([at.whitened[mode, ..., :RESIDUAL], by_nuisance], axis=2)
            rows = self._sparse(blocks * roots[mode, ..., None])
            gradients[mode] += rows.T @ residuals[mode]
            matrix = (rows.T @ rows + sparse.diags_array(diagonals[mode])).tocsr()
            normals.append(SparseCholesky(matrix, self._dissection))
        return normals, gradients

    def _sparse(self, blocks: np.ndarray) -> sparse.csr_array:
        """From shape (factor, row, slot)."""
        own = self.nuisance.columns
        slots = np.concatenate([self.factor_columns, np.where(own < 0, -1, own + self.poses)], 1)
        factor, row, slot = np.nonzero((blocks != 0) & (slots[:, None] >= 0))
        places = factor * blocks.shape[1] + row, slots[factor, slot]
        shape = len(blocks) * blocks.shape[1], self.size
        return sparse.csr_array((blocks[factor, row, slot], places), shape)

    @cached_property
    def _dissection(self) -> Dissection:
        count = 2 * DIMENSIONS + self.nuisance.columns.shape[1]
        rows = self._sparse(np.ones((len(self.tables.ends), 1, count)))
        owners = np.r_[np.nonzero(self.free)[0], len(self.free) + np.arange(self.nuisance.count)]
        own = sparse.csr_array((np.ones(self.size), (owners, np.arange(self.size))))
        return dissection_of((rows.T @ rows + own.T @ own).tocsr())


@dataclass(frozen=True, eq=False)
class Solution:
    """Maxima of the posterior. Every array has the leading axis (mode,).

    Attributes:
        values: Of the nuisance variables.
        shares: The probability that each factor's peak is the direct path.
    """

    problem: Problem
    states: States
    values: np.ndarray
    at: Linearisation
    shares: np.ndarray

    def __len__(self) -> int:
        return len(self.states)

    def only(self, mode: int) -> "Solution":
        """One of the modes."""
        if len(self) == 1:
            return self
        own = slice(mode, mode + 1)
        at = Linearisation(*[each[own] for each in self.at])
        part = Solution(self.problem, self.states[own], self.values[own], at, self.shares[own])
        for name in self.__dict__.keys() & {"normals", "_matrices"}:
            part.__dict__[name] = self.__dict__[name][own]
        if "_inverted" in self.__dict__:
            part.__dict__["_inverted"] = self._inverted[0][own], self._inverted[1][own]
        return part

    @cached_property
    def used(self) -> np.ndarray:
        """Whether each factor's direct path is more likely there than not."""
        return self.shares > 0.5

    @cached_property
    def weights(self) -> np.ndarray:
        """Of each factor's information. A residual that is small by chance adds none."""
        return self.shares * np.minimum(self.at.weights, 1.0)

    @cached_property
    def normals(self) -> list[Cholesky]:
        """The Hessians."""
        if self.problem.is_dense:
            return [DenseCholesky(matrix.T) for matrix in self._matrices]
        return self.problem.information(self.states, self.values, self.at, self.weights)

    @cached_property
    def _matrices(self) -> np.ndarray:
        arguments = self.states, self.values, self.at, self.weights
        return self.problem.dense_equations(*arguments, damped=False)[0]

    @cached_property
    def _inverted(self) -> tuple[np.ndarray, np.ndarray]:
        """The covariances, and the log determinants of the Hessians."""
        if (problem := self.problem).is_dense:
            return dense.inverted(problem.columns, problem.poses, self._matrices)
        blocks = [normal.blocks(problem.columns) for normal in self.normals]
        return np.array(blocks), np.array([normal.log_determinant for normal in self.normals])

    def covariances(self, mode: int | slice = 0) -> np.ndarray:
        """Of each aperture, shape (aperture, 7, 7), after the axis of any slice of modes."""
        return self._inverted[0][mode]

    @cached_property
    def log_masses(self) -> np.ndarray:
        """Each mode's log probability, up to a constant."""
        problem, (covariances, log_determinants) = self.problem, self._inverted
        states = np.ascontiguousarray(self.states.values)
        priors = log_priors(priors_of(problem.scene), problem.free, states, covariances)
        spared = 0.0
        if problem.tables.front.any():
            ramps = (-self.at.features[..., 2:6:3] / tuning.BEHIND_RAMP).clip(0, 1)
            costs = (ramps * problem.tables.front * self.shares[..., None]).reshape(len(self), -1)
            behind = np.array([np.bincount(problem.tables.ends.ravel(), each) for each in costs])
            spared = np.maximum(behind - tuning.FACING_AWAY_COST, 0).sum(axis=1)
        return (
            np.logaddexp(self.at.log_values, problem.tables.log_floor).sum(axis=1)
            + spared
            + priors
            - (np.vecdot(self.values, self.values) + log_determinants) / 2
        )
