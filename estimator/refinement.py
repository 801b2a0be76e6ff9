"""Joint refinement: from a mode of the belief to the estimate and its covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from hwsync.estimator.links.direct_paths import DirectPaths
from hwsync.estimator.links.element_errors import ElementErrors
from hwsync.estimator.links.evidence import Evidence
from hwsync.estimator.links.jitter import jitter_variance
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.peak_factors import GAUSSIAN, PeakFactors, Sensors
from hwsync.estimator.links.wavefronts import WaveFactors, Wavefront, log_likelihood
from hwsync.estimator.scene import Scene
from hwsync.estimator.solver import Factors, Problem, Terms, covariance_of
from hwsync.estimator.states import POSITION, step_between

_PASSES = 4
_ROBUST = 4.0  # degrees of freedom of the Student-t that weighs links once some disagree
_OUTLIER = 60.0  # chi-squared, in units of the typical link's misfit, that sets a link aside
_SLIGHT_RAD = 0.06  # RMS phase of a misfit that a rough survey explains: 18 mm or 1 degree
_FAINTEST = 6.0  # log-likelihood at the estimate from which a link without a peak counts


@dataclass(frozen=True, eq=False)
class Solution:
    """The refined states, and how each link agrees with them.

    Attributes:
        states: Shape (aperture, 13).
        direct: The direct path of every link.
        elements: The apertures' element errors, for which `problem` allows.
        used: Whether each link went into the estimate.
        problem: The cost that was minimised, over the links numbered `numbers`, in that order.
        terms: Its terms at `states`, for the one hypothesis.
        misfit: Each link's chi-squared about the estimate, by the link's own noise; (link,).
        spare: What is expected of `misfit`: the degrees of freedom that other links check.
        inflation: The factor by which the links' information has been lowered in `problem`.
        unweighted: Every link that has a direct path, used or not, at its own noise.
    """

    states: np.ndarray
    wavefront: Wavefront
    direct: DirectPaths
    elements: ElementErrors
    used: np.ndarray
    problem: Problem
    numbers: np.ndarray
    terms: Terms
    misfit: np.ndarray
    spare: np.ndarray
    inflation: float
    unweighted: Sequence[Factors]

    def information(self, links: np.ndarray) -> np.ndarray:
        """The unknowns' information matrix from the links that are True in `links`."""
        keep = links[self.numbers]
        terms = Terms(*(part[:, keep] for part in self.terms))
        return self.problem.assemble(terms, self.problem.link_columns[keep])[1][0]


def refine(
    scene: Scene, evidence: Evidence, states: np.ndarray, wavefront: Wavefront | None = None
) -> Solution:
    """Measure the direct paths at `states` and adjust the states to them, until both settle."""
    links, wavefront = evidence.links, wavefront or _choose_wavefront(evidence, states)
    by_entry = ~evidence.has_peak | np.array([link.core is not None for link in links], dtype=bool)
    direct, sensors = DirectPaths.none(len(links)), Sensors.of(links, wavefront.curved)
    wide = np.flatnonzero(by_entry & evidence.by_peak)
    if len(wide):
        # From the middles of wide arrays to the whole, before their fit is judged.
        waves = WaveFactors([links[n] for n in wide], wavefront, np.ones(len(wide)))
        peaks = evidence.sharp.only(np.flatnonzero(~by_entry))
        states = Problem.whole([peaks, waves], scene.free).minimise(states[None], 10)[0][0]
    for _ in range(_PASSES):
        for fit in evidence.fits:
            if not by_entry[fit.numbers].all():
                direct.measure(fit, states, wavefront)
        for number in np.flatnonzero(by_entry).tolist():
            _measure_whole(direct, number, links[number], states, wavefront)
        telling = direct.found & ~by_entry
        elements = ElementErrors.pooled(
            evidence.ends[telling], direct.scatter[telling], len(states)
        )
        variances = elements.variances(links)
        variances[:, 0] += jitter_variance(links, direct, states, scene.free)
        direct.widen(variances)
        adjustment = _Adjustment(scene, links, sensors, direct, elements, by_entry, wavefront)
        solution = adjustment.run(states)
        shift = _shift(solution, states)
        states = solution.states
        # With echoes the measurement hardly depends on where it started.
        small = shift < np.where(direct.paths[solution.numbers] > 1, 200.0, 2.0)
        # A step is off by about half its squared phase, in proportion: here under 0.15 sigma.
        linear = shift**1.5 * direct.phase_variance[solution.numbers] < 0.3
        if (small | linear).all():
            break
    return solution


def _choose_wavefront(evidence: Evidence, states: np.ndarray) -> Wavefront:
    """The search's wavefront, or the other curvature if links without echoes clearly prefer it."""
    assumed = evidence.wavefront
    other = replace(assumed, curved=not assumed.curved)
    gain = 0.0
    clean = evidence.has_peak & ~np.isfinite(evidence.sharp.penalty[:, 1:]).any(axis=1)
    links = [k for k, ok in zip(evidence.links, clean, strict=True) if (ok or k.core) and k.timed]
    spans = [k.rx_antenna.radius_m + k.tx_antenna.radius_m for k in links]
    distances = [np.linalg.norm((states[k.rx] - states[k.tx])[POSITION]) + 1e-9 for k in links]
    for link in (links[n] for n in np.argsort(-np.square(spans) / distances)[:2]):
        ends = states[None, link.rx], states[None, link.tx]
        before, after = (w.explained_energy(link, *ends)[0] for w in (assumed, other))
        gain += float(log_likelihood(link, after) - log_likelihood(link, before))
    return other if gain > 5 else assumed


def _measure_whole(
    direct: DirectPaths, number: int, link: Observation, states: np.ndarray, wavefront: Wavefront
) -> None:
    """Enter a link that is taken entry by entry."""
    wave = wavefront.wave(link, states[link.rx], states[link.tx])
    amplitude = np.vdot(wave, link.channel) / link.entries
    explained = abs(amplitude) ** 2 * link.entries
    direct.amplitude[number], direct.paths[number] = amplitude, 1
    direct.noise[number] = max(link.energy - explained, 1e-7 * link.energy) / link.entries
    direct.phase_variance[number] = direct.noise[number] / (2 * explained + 1e-30)
    direct.log_likelihood[number] = log_likelihood(link, explained)
    direct.found[number] = link.timed and direct.log_likelihood[number] > _FAINTEST


def _shift(solution: Solution, before: np.ndarray) -> np.ndarray:
    """How far each used link's direct path moved since `before`, as a chi-squared."""
    steps = step_between(before, solution.states)[solution.problem.ends].reshape(-1, 14)
    return np.abs(np.einsum("li,lij,lj->l", steps, solution.terms.hessian[0], steps))


def link_misfits(terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """The chi-squared that each link would shed if it had the states to itself, and its rank."""
    values, vectors = np.linalg.eigh(terms.hessian[0])
    seen = values > np.maximum(1e-9 * values[:, -1:], 1.0)
    pulls = np.einsum("li,lij->lj", terms.gradient[0], vectors)
    return (seen * pulls**2 / np.maximum(values, 1.0)).sum(axis=1), seen.sum(axis=1)


@dataclass(frozen=True, eq=False)
class _Adjustment:
    """Fits the states to the measured direct paths, and sets aside the links that disagree."""

    scene: Scene
    links: list[Observation]
    sensors: Sensors
    direct: DirectPaths
    elements: ElementErrors
    by_entry: np.ndarray
    wavefront: Wavefront

    def run(self, states: np.ndarray) -> Solution:
        used = self.direct.found.copy()
        if not (self.direct.paths[used] > 1).any():
            solution = self._solve(states, used, GAUSSIAN, 1.0)
            spare = solution.spare.sum()
            if spare < 0.5 or (
                solution.misfit.sum() < chdtri(spare, 0.002)
                and solution.misfit.max() < _OUTLIER / 2
            ):
                return solution
        inflation = 1.0
        for _ in range(5):
            solution = self._solve(states, used, _ROBUST, inflation)
            states, checked = solution.states, solution.spare > 0.2
            ratio = solution.misfit[checked] / chdtri(solution.spare[checked], 0.5)
            typical = max(float(np.median(ratio)), 1.0) if checked.any() else 1.0
            settled = 0.5 < typical / inflation < 2
            inflation = typical
            if settled:
                break
        slight = solution.misfit < _SLIGHT_RAD**2 / self.direct.phase_variance
        used &= slight | (solution.misfit < _OUTLIER * inflation)
        return self._solve(states, used, 2 * _ROBUST, inflation)

    def _problem(self, used: np.ndarray, freedom: float, weights: np.ndarray) -> Problem:
        direct, count = self.direct, len(self.links)
        whole = np.flatnonzero(used & self.by_entry)
        peaks = PeakFactors(
            self.sensors,
            direct.parameters[:, None],
            direct.information[:, None] * weights[:, None, None, None],
            np.zeros((count, 1)),
            np.full(count, freedom),
            np.flatnonzero(used & ~self.by_entry),
        )
        waves = WaveFactors([self.links[n] for n in whole], self.wavefront, weights[whole])
        return Problem.whole([peaks, waves], self.scene.free)

    def _solve(
        self, states: np.ndarray, used: np.ndarray, freedom: float, inflation: float
    ) -> Solution:
        count = len(self.links)
        numbers = np.r_[np.flatnonzero(used & ~self.by_entry), np.flatnonzero(used & self.by_entry)]
        problem = self._problem(used, freedom, np.full(count, 1 / inflation))
        moved, _, hessians = problem.minimise(states[None], iterations=15)
        terms = plain = problem.terms(moved)
        if freedom != GAUSSIAN:
            plain = self._problem(used, GAUSSIAN, np.ones(count)).terms(moved)

        covariance, columns = np.pad(covariance_of(hessians[0]), (0, 1)), problem.link_columns
        absorbed = (covariance[columns[:, :, None], columns[:, None]] * terms.hessian[0]).sum(
            (1, 2)
        )
        misfit, spare = np.zeros(count), np.zeros(count)
        misfit[numbers], ranks = link_misfits(plain)
        spare[numbers] = np.maximum(ranks - absorbed, 0)
        return Solution(
            moved[0],
            self.wavefront,
            self.direct,
            self.elements,
            used.copy(),
            problem,
            numbers,
            terms,
            misfit,
            spare,
            inflation,
            self._problem(self.direct.found, GAUSSIAN, np.ones(count)).factors,
        )
