"""The graph with its links' carrier phases and the apertures' phase offsets added."""

from dataclasses import dataclass

import numpy as np

from hwsync.estimator.coherent.ambiguities import PhaseErrors, Refusal, fix_cycles
from hwsync.estimator.coherent.link_phases import LinkPhases
from hwsync.estimator.coherent.phase_loops import Loops
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import States
from hwsync.estimator.graph.sparse import DenseCholesky
from hwsync.estimator.verdict import Verdict

_MOST_DROPPED = 2  # rate: each further try is one more chance for wrong cycles
_WIDEST_PHASE_RAD = 0.5  # a phase offset with a larger spread is not reported


@dataclass(frozen=True, eq=False)
class CoherentSolution:
    """The states and phase offsets once the integers are fixed.

    Attributes:
        phases_rad: Shape (aperture,); NaN where the links do not fix it.
        columns: The unknown of each number of a step, then of the phase offset; (aperture, 8).
        covariance: Of all unknowns, with a last row and column of zeros for what is known.
        given: Whether the setup gives each phase offset.
        reference: The aperture whose phase offset is taken as zero; None if the setup gives any.
        linked: Whether any phase of an aperture's links was used.
        errors: What the phases have beyond their noise.
    """

    scene: Scene
    states: States
    phases_rad: np.ndarray
    columns: np.ndarray
    covariance: np.ndarray
    given: np.ndarray
    reference: int | None
    linked: np.ndarray
    errors: PhaseErrors

    def blocks(self, columns: np.ndarray) -> np.ndarray:
        """As `DenseCholesky.blocks`."""
        return self.covariance[columns[:, :, None], columns[:, None]]

    def solve(self, values: np.ndarray) -> np.ndarray:
        """The covariance times `values`."""
        return self.covariance[:-1, :-1] @ values


def solve_partly(verdict: Verdict, phases: LinkPhases, given_rad: np.ndarray) -> CoherentSolution:
    """Partial ambiguity resolution: `solve`, if need be without the least certain pairs.

    A learnt antenna's phase is vague in the directions that were seldom seen. The other pairs must
    still join all apertures.
    """
    count, refusals = len(verdict.scene.names), []

    def roots(some: LinkPhases) -> int:
        return len(np.unique(Loops.of(some.ends, np.zeros(count, dtype=bool)).root))

    while True:
        try:
            return solve(verdict, phases, given_rad, vouched=True)
        except Refusal as refusal:
            refusals.append(refusal)
        if not len(phases.ends) or len(refusals) > _MOST_DROPPED:
            raise refusals[0]
        variances = np.vecdot(phases.slopes, verdict.normal.solve(phases.slopes.T).T)
        fewer = phases.without_pair(int(np.argmax(variances + phases.noise.diagonal())))
        if not len(fewer.ends) or roots(fewer) > roots(phases):
            raise refusals[0]
        phases = fewer


def solve(
    verdict: Verdict, phases: LinkPhases, given_rad: np.ndarray, vouched: bool
) -> CoherentSolution:
    """Fix the integers and condition everything on the phases, or raise Refusal.

    Args:
        given_rad: The setup's phase offsets, shape (aperture,); NaN where it gives none.
        vouched: Whether the source says that the phases are calibrated.
    """
    if not len(phases.ends):
        raise Refusal(
            "no usable link",
            "No timed link with a direct path joins two apertures whose positions are settled.",
            "Get an ordinary estimate that is ok first, from radios with timestamps or a trigger.",
        )
    scene, ends, problem = verdict.scene, phases.ends, verdict.posterior.solution.problem
    apertures = np.arange(len(scene.names))
    given, linked = np.isfinite(given_rad), np.isin(apertures, ends)
    reference = None if given.any() else int(np.argmin(np.where(linked, scene.free.sum(1), np.inf)))
    known = given | (apertures == reference)
    loops = Loops.of(ends, known)
    incidence = 1.0 * (ends[:, 1:] == apertures) - (ends[:, :1] == apertures)
    prior = verdict.normal.solve(np.eye(problem.size))
    left_rad = _wrapped(phases.left_rad - incidence @ np.nan_to_num(given_rad))
    geometry = phases.slopes @ prior @ phases.slopes.T
    left_rad, errors = fix_cycles(phases, loops, left_rad, geometry, vouched)

    # Generalised least squares for the offsets, whose prior is flat; the rest follows by its gain.
    unknown = loops.root != apertures
    innovation = DenseCholesky(geometry + phases.covariance(*errors))
    weighted = innovation.solve(incidence[:, unknown])
    offsets_covariance = np.linalg.inv(incidence[:, unknown].T @ weighted)
    offsets_rad = np.zeros(len(apertures))
    offsets_rad[unknown] = offsets_covariance @ weighted.T @ left_rad
    gain = innovation.solve(phases.slopes @ prior).T
    step = gain @ (left_rad - incidence @ offsets_rad)
    carried = np.r_[-gain @ incidence[:, unknown], np.eye(unknown.sum())]
    covariance = np.pad(carried @ offsets_covariance @ carried.T, (0, 1))
    kept = np.eye(problem.size) - gain @ phases.slopes  # Joseph's form, against rounding
    covariance[: problem.size, : problem.size] += (
        kept @ prior @ kept.T + gain @ phases.covariance(*errors) @ gain.T
    )

    columns = np.c_[problem.columns, np.where(unknown, problem.size + unknown.cumsum() - 1, -1)]
    fixed = known[loops.root] & (covariance.diagonal()[columns[:, -1]] < _WIDEST_PHASE_RAD**2)
    if not (len(loops.closing) or (fixed & ~known).any()):
        raise Refusal(
            "one-way links",
            "The links form no loop, and their ranges are too coarse to give a phase offset.",
            "Measure them both ways.",
        )
    phases_rad = np.where(given, given_rad, np.where(fixed, _wrapped(offsets_rad), np.nan))
    states = verdict.posterior.states.retract(np.r_[step, 0.0][problem.columns])
    return CoherentSolution(
        scene, states, phases_rad, columns, covariance, given, reference, linked, errors
    )


def _wrapped(phase_rad: np.ndarray) -> np.ndarray:
    return (phase_rad + np.pi) % (2 * np.pi) - np.pi
