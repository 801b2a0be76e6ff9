"""Gauss-Newton steps on all poses, clocks and nuisance variables together, for a batch of modes.

The covariance is a block of the inverse Hessian, and a mode's probability follows from Laplace's
method.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from hwsync.estimator.compiling import FAST, jit
from hwsync.estimator.core import tuning
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import CLOCK, DIMENSIONS, POSITION, ROTATION, States
from hwsync.estimator.graph.geometry import RESIDUAL, Tables, linearise
from hwsync.estimator.graph.priors import log_within_all, priors_of, pulls
from hwsync.estimator.graph.sparse import BandCholesky, Cholesky, DenseCholesky
from hwsync.estimator.links.peaks import FEATURES, MOST_ROWS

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
        if len(parts := [part for part in parts if part.count]) == 1:
            return parts[0]
        blocks, columns, count = (
            [np.zeros((factors, FEATURES, 0))],
            [np.zeros((factors, 0), int)],
            0,
        )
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
        padded = np.concatenate([values, np.zeros((len(values), 1))], axis=1)
        return (self.blocks @ padded[:, self.columns, None])[..., 0]

    def covariances(self) -> np.ndarray:
        """Of each factor's features, shape (factor, 9, 9)."""
        same = (self.columns[:, :, None] == self.columns[:, None]) & (self.columns[:, None] >= 0)
        return self.blocks @ same @ self.blocks.swapaxes(1, 2)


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
        self.columns = np.where(self.free, self.free.cumsum().reshape(self.free.shape) - 1, -1)
        self.poses = int(self.free.sum())
        self.size = self.poses + self.nuisance.count
        self.factor_columns = self.columns[tables.ends].reshape(-1, 2 * DIMENSIONS)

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
            normals, gradients = self.normal_equations(states, values, at, weights, damped=True)
            moves = np.array([n.solve(g) for n, g in zip(normals, gradients, strict=True)])
            if np.vecdot(moves, gradients).max() < _SETTLED:
                if held is None:
                    break
                held = None
            states, values = self.moved(states, values, moves)
        return Solution(self, states, values, at, shares)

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
    def _damping(self) -> np.ndarray:
        """A trust region, which keeps steps short along a ring or a ray."""
        lengths = np.empty(self.free.shape)
        lengths[:, POSITION] = tuning.OPEN_SHARE * self.scene.size_m[:, None]
        lengths[:, ROTATION], lengths[:, CLOCK] = tuning.OPEN_ROTATION_RAD, np.inf
        return lengths[self.free] ** -2

    def normal_equations(
        self,
        states: States,
        values: np.ndarray,
        at: Linearisation,
        weights: np.ndarray,
        damped: bool,
    ) -> tuple[list[Cholesky], np.ndarray]:
        """Each mode's Hessian and gradient; `damped` keeps the step within a trust region."""
        offsets, precisions = (each[:, self.free] for each in self.prior(states))
        gradients, diagonals = np.ones((2, len(states), self.size))
        gradients[:, : self.poses], gradients[:, self.poses :] = offsets * precisions, -values
        diagonals[:, : self.poses] = precisions + self._damping if damped else precisions
        if self.size <= _MOST_DENSE:
            matrices = dense_normals(
                at.whitened,
                at.peaks,
                weights,
                self.tables.whiten,
                self.factor_columns,
                np.ascontiguousarray(self.nuisance.blocks),
                np.ascontiguousarray(self.nuisance.columns),
                self.poses,
                diagonals,
                gradients,
            )
            return [DenseCholesky(matrix) for matrix in matrices], gradients
        roots = np.sqrt(weights)[:, :, None]
        residuals = (at.whitened[..., RESIDUAL] * roots).reshape(len(states), -1)
        normals: list[Cholesky] = []
        for mode in range(len(states)):
            by_nuisance = self.tables.whiten[at.peaks[mode]] @ self.nuisance.blocks
            blocks = np.concatenate([at.whitened[mode, ..., :RESIDUAL], by_nuisance], axis=2)
            rows = self._sparse(blocks * roots[mode, ..., None])
            gradients[mode] += rows.T @ residuals[mode]
            matrix = (rows.T @ rows + sparse.diags_array(diagonals[mode])).tocsr()
            normals.append(BandCholesky(matrix, self._pattern))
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
    def _pattern(self) -> sparse.csr_array:
        count = 2 * DIMENSIONS + self.nuisance.columns.shape[1]
        rows = self._sparse(np.ones((len(self.tables.ends), 1, count)))
        owners = np.r_[np.nonzero(self.free)[0], len(self.free) + np.arange(self.nuisance.count)]
        own = sparse.csr_array((np.ones(self.size), (owners, np.arange(self.size))))
        return (rows.T @ rows + own.T @ own).tocsr()


@jit(**FAST)
def dense_normals(
    whitened: np.ndarray,
    peaks: np.ndarray,
    weights: np.ndarray,
    whiten: np.ndarray,
    pose_columns: np.ndarray,
    blocks: np.ndarray,
    columns: np.ndarray,
    poses: int,
    diagonals: np.ndarray,
    gradients: np.ndarray,
) -> np.ndarray:
    """The lower triangle of each mode's J^T W J + `diagonals`. J^T W r is added to `gradients`."""
    (modes, size), slots = diagonals.shape, RESIDUAL + columns.shape[1]
    matrices = np.zeros((modes, size, size))
    own, places = np.zeros((slots, MOST_ROWS)), np.zeros(slots, np.int64)
    for mode in range(modes):
        for i in range(size):
            matrices[mode, i, i] = diagonals[mode, i]
        for factor in range(len(columns)):
            weight, rows, count = weights[mode, factor], whiten[peaks[mode, factor]], 0
            for slot in range(slots):
                extra = slot - RESIDUAL
                place = pose_columns[factor, slot] if extra < 0 else columns[factor, extra]
                if place < 0:
                    continue
                places[count], gradient, felt = place + poses * (extra >= 0), 0.0, False
                for row in range(MOST_ROWS):
                    value = whitened[mode, factor, row, slot] if extra < 0 else 0.0
                    for i in range(0 if extra < 0 else FEATURES):
                        value += rows[row, i] * blocks[factor, i, extra]
                    own[count, row], felt = value, felt or value != 0
                    gradient += value * whitened[mode, factor, row, RESIDUAL]
                gradients[mode, places[count]] += weight * gradient
                count += felt
            for a in range(count):
                for b in range(a + 1):
                    value = 0.0
                    for row in range(MOST_ROWS):
                        value += own[a, row] * own[b, row]
                    i, j = max(places[a], places[b]), min(places[a], places[b])
                    matrices[mode, i, j] += weight * value * (1 + (i == j and a != b))
    return matrices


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

    def select(self, modes: np.ndarray | list[int]) -> "Solution":
        """Some of the modes."""
        at = Linearisation(*(each[modes] for each in self.at))
        part = Solution(
            self.problem, self.states[modes], self.values[modes], at, self.shares[modes]
        )
        if "normals" in self.__dict__:
            part.__dict__["normals"] = [self.normals[mode] for mode in modes]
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
        return self.problem.information(self.states, self.values, self.at, self.weights)

    def covariances(self, mode: int = 0) -> np.ndarray:
        """Of each aperture, shape (aperture, 7, 7)."""
        known = self.__dict__.setdefault("_covariances", {})
        if mode not in known:
            known[mode] = self.normals[mode].blocks(self.problem.columns)
        return known[mode]

    @cached_property
    def log_masses(self) -> np.ndarray:
        """Each mode's log probability, up to a constant."""
        problem, scene = self.problem, self.problem.scene
        offsets, precisions = problem.prior(self.states)
        covariances = np.array([self.covariances(mode) for mode in range(len(self))])
        states = np.ascontiguousarray(self.states.values)
        bounds = log_within_all(priors_of(scene), states, covariances)
        spared = 0.0
        if problem.tables.front.any():
            ramps = (-self.at.features[..., 2:6:3] / tuning.BEHIND_RAMP).clip(0, 1)
            costs = (ramps * problem.tables.front * self.shares[..., None]).reshape(len(self), -1)
            behind = np.array([np.bincount(problem.tables.ends.ravel(), each) for each in costs])
            spared = np.maximum(behind - tuning.FACING_AWAY_COST, 0).sum(axis=1)
        return (
            np.logaddexp(self.at.log_values, problem.tables.log_floor).sum(axis=1)
            + spared
            + bounds @ problem.free.any(axis=1)
            - (offsets**2 * precisions * (problem.free & scene.surveyed)).sum(axis=(1, 2)) / 2
            - np.vecdot(self.values, self.values) / 2
            - np.array([normal.log_determinant for normal in self.normals]) / 2
        )
