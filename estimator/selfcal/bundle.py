"""Bundle adjustment: the shared variables and every snapshot's poses, by Gauss-Newton steps.

Each snapshot's poses are eliminated by their Schur complement, so any number of snapshots add up
in one normal matrix of the shared variables. Outliers get the weights of a Student-t.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.selfcal import cycles
from hwsync.estimator.selfcal.measurements import Measurements, Rows
from hwsync.estimator.selfcal.priors import Prior, conditioned

# Prior: where the search for each scale on single links starts. "multipath" is a ratio of spreads.
_LINK_ERRORS = {
    "multipath": 0.5,
    "pair delay": 0.003,
    "jitter": 0.001,
    "link direction": 0.003,
    "pair phase": 0.1,
    "link phase": 0.02,
}
_FREE_PHASE = 1e-4  # the precision of an oscillator's phase
_STEPS, _LEARNING = 10, (1, 4, 9)  # budget: the steps, and those at which the prior is learnt


@dataclass(frozen=True, eq=False)
class Reduced:
    """A snapshot's rows with its poses eliminated.

    Attributes:
        live: The rows in use: all, or without phases whose cycles are open.
        weight: W, the precision of those rows with the poses integrated out.
        gain: From their residual to the step of the poses.
    """

    rows: Rows
    live: slice
    noise: np.ndarray
    weight: np.ndarray
    gain: np.ndarray

    @classmethod
    def of(cls, snapshot: Measurements, rows: Rows, noise: np.ndarray, phases: bool) -> "Reduced":
        """With the phases too if `phases`, each aperture's oscillator being free."""
        live = slice(None if phases else len(snapshot.picks))
        by_pose, precisions = rows.by_pose[live], rows.precisions
        if phases:
            incidence = cycles.incidence(snapshot)
            by_pose = np.c_[by_pose, np.pad(incidence, ((len(snapshot.picks), 0), (0, 0)))]
            precisions = np.r_[precisions, np.full(incidence.shape[1], _FREE_PHASE)]
        whiten = np.linalg.inv(np.linalg.cholesky(noise[live, live]))
        basis, triangle = np.linalg.qr(
            np.r_[whiten @ by_pose, np.diag(np.sqrt(precisions))], "complete"
        )
        seen, spare = np.split(basis[: len(whiten)].T @ whiten, [len(precisions)])
        gain = np.linalg.solve(triangle[: len(precisions)], seen)[: len(rows.precisions)]
        return cls(rows, live, noise[live, live], spare.T @ spare, gain)

    @property
    def by_shared(self) -> np.ndarray:
        """G, of the rows in use."""
        return self.rows.by_shared[self.live]

    def residual(self, mean: np.ndarray) -> np.ndarray:
        """Before the poses' step."""
        return self.rows.values[self.live] - self.by_shared @ mean


class Bundle:
    """The posterior of the shared variables, and the scales of the errors on single links."""

    def __init__(self, prior: Prior, mean: np.ndarray) -> None:
        self.prior, self.variables = prior, prior.variables
        self.mean, self.covariance = mean, prior.covariance
        self.link_errors = dict(_LINK_ERRORS)
        self.coherent = False

    def reduced(self, snapshot: Measurements, repeated: bool = True) -> Reduced:
        """At the poses and scales so far."""
        noise = snapshot.noise(self.link_errors, repeated)
        return Reduced.of(snapshot, snapshot.rows(self.variables), noise, snapshot.fixed)

    def adjust(self, snapshots: list[Measurements]) -> None:
        """Solve the shared variables, all scales and the snapshots' poses."""
        for cause, usual in _LINK_ERRORS.items():  # a scale never recovers from zero
            self.link_errors[cause] = max(self.link_errors[cause], usual / 8)
        for step in range(_STEPS):
            if self.coherent and step % 2 == 0:
                self.fix_cycles(snapshots)
            reduced = [self.reduced(each) for each in snapshots]
            self.solve(*self.sums(reduced), learn=step in _LEARNING)
            self._learn_link_errors(snapshots, reduced)
            for snapshot, each in zip(snapshots, reduced, strict=True):
                self._move(snapshot, each, reweigh=step > 0)

    def settle(self, snapshots: list[Measurements]) -> None:
        """Solve the snapshots' poses, weights and cycles alone."""
        for step in range(3):
            if self.coherent and step == 1:
                self.fix_cycles(snapshots)
            for snapshot in snapshots:
                self._move(snapshot, self.reduced(snapshot, repeated=False), reweigh=True)

    def sums(self, reduced: Iterable[Reduced]) -> tuple[np.ndarray, np.ndarray]:
        """The normal matrix and the gradient at zero."""
        normal, gradient = np.zeros(self.covariance.shape), np.zeros(self.mean.shape)
        for each in reduced:
            weighted = each.by_shared.T @ each.weight
            normal += weighted @ each.by_shared
            gradient += weighted @ each.rows.values[each.live]
        return normal, gradient

    def solve(self, normal: np.ndarray, gradient: np.ndarray, learn: bool) -> None:
        """Take the posterior that the sums give."""
        self.mean, self.covariance = self.prior.posterior(normal, gradient, learn)

    def float_phases(self, snapshot: Measurements) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A snapshot's phases as measured and as left by its other rows, with their covariance."""
        rows, noise = snapshot.rows(self.variables), snapshot.noise(self.link_errors, False)
        without, own = Reduced.of(snapshot, rows, noise, False), slice(len(snapshot.picks), None)
        gain = rows.by_pose[own] @ without.gain
        by_shared = rows.by_shared[own] - gain @ without.by_shared
        left_rad = rows.values[own] - gain @ rows.values[without.live] - by_shared @ self.mean
        covariance = noise[own, own] + gain @ without.noise @ gain.T
        return rows.values[own], left_rad, covariance + by_shared @ self.covariance @ by_shared.T

    def fix_cycles(self, snapshots: list[Measurements]) -> None:
        """Settle the whole cycles of those snapshots in which they are clear."""
        for snapshot in snapshots:
            self._fix(snapshot, self._whole_cycles(snapshot))

    def bootstrap(self, snapshots: list[Measurements]) -> None:
        """Settle the clearest snapshots first, since each teaches the antennas' phases."""
        waiting, count = list(snapshots), 1
        while waiting:
            found = {each: whole for each in waiting if (whole := self._whole_cycles(each))}
            if not found:
                break
            for snapshot in sorted(found, key=lambda each: -found[each][1])[:count]:
                before = self.sums([self.reduced(snapshot)])
                self._fix(snapshot, found[snapshot])
                normal, gradient = (
                    a - b for a, b in zip(self.sums([self.reduced(snapshot)]), before, strict=True)
                )
                self.covariance = conditioned(self.covariance, normal)
                self.mean = self.mean + self.covariance @ (gradient - normal @ self.mean)
                waiting.remove(snapshot)
            count = 1 + (len(snapshots) - len(waiting)) // 3

    def _whole_cycles(self, snapshot: Measurements) -> tuple[np.ndarray, float] | None:
        if not len(snapshot.phases_rad):
            return None
        return cycles.whole_cycles(snapshot, *self.float_phases(snapshot)[1:])

    @staticmethod
    def _fix(snapshot: Measurements, found: tuple[np.ndarray, float] | None) -> None:
        snapshot.fixed = found is not None
        if found is not None:
            snapshot.phases_rad = snapshot.phases_rad - 2 * np.pi * found[0]

    def _learn_link_errors(self, snapshots: list[Measurements], reduced: list[Reduced]) -> None:
        """A multiplicative step towards the maximum of the restricted likelihood."""
        sums = {cause: np.full(2, 1e-9) for cause in self.link_errors}
        for snapshot, each in zip(snapshots, reduced, strict=True):
            pull, spent = each.weight @ each.residual(self.mean), each.weight @ each.by_shared
            expected = each.weight - spent @ self.covariance @ spent.T
            roots = ((snapshot.repeats == 1) / np.sqrt(snapshot.weights))[snapshot.factor_of]
            for cause, shape in snapshot.own_errors().items():
                shape = (shape * np.outer(roots, roots))[each.live, each.live]
                sums[cause] += pull @ shape @ pull, np.vdot(expected, shape)
        for cause, (seen, expected) in sums.items():
            # One more measurement that agrees with the scale keeps a few from setting it to zero.
            variance = self.link_errors[cause] ** 2
            self.link_errors[cause] *= (
                (seen * variance + 0.5) / (expected * variance + 0.5)
            ) ** 0.7

    def _move(self, snapshot: Measurements, reduced: Reduced, reweigh: bool) -> None:
        residual, problem = reduced.residual(self.mean), snapshot.problem
        step = self.variables.survey_steps(problem.scene) @ (self.mean - snapshot.surveys)
        step[problem.free] += reduced.rows.offsets + reduced.gain @ residual
        snapshot.states, snapshot.surveys = snapshot.states.retract(step), self.mean
        if reweigh:
            # A link that repeats is judged as one sighting, or it could never be an outlier.
            left = reduced.noise @ reduced.weight @ residual
            single = snapshot.noise(self.link_errors, repeated=False)[reduced.live, reduced.live]
            factors = snapshot.factor_of[reduced.live]
            squares = np.bincount(factors, left * np.linalg.solve(single, left)) / snapshot.weights
            degrees = tuning.MULTIPATH_DEGREES
            snapshot.weights = np.minimum((degrees + np.bincount(factors)) / (degrees + squares), 1)
