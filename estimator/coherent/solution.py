"""Poses, clocks and phase offsets together, from the ordinary estimate and the links' phases."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from hwsync.estimator import states as st
from hwsync.estimator.coherent.link_phases import LinkPhases
from hwsync.estimator.coherent.phase_fix import Refusal, Slack, fix_cycles
from hwsync.estimator.coherent.phase_loops import Loops
from hwsync.estimator.default import Analysis
from hwsync.estimator.scene import Scene
from hwsync.estimator.solver import covariance_of
from hwsync.estimator.survey import survey_doubts

_WIDEST = 100.0  # m^2 and rad^2: what no link fixes is held to this, against rounding errors
_WIDEST_PHASE_RAD = 0.5  # a phase offset with a larger spread is not reported
_STEPS = 3


@dataclass(frozen=True, eq=False)
class CoherentSolution:
    """The states and phase offsets once the integers are fixed.

    Attributes:
        states: Shape (aperture, 13).
        phases_rad: Shape (aperture,); NaN where the links do not fix it.
        free: Which of a step's 7 numbers, and then the phase offset, are unknown; (aperture, 8).
        covariance: Of all unknowns, in the order of the True entries of `free`.
        given: Whether the setup gives each phase offset.
        reference: The aperture whose phase offset is taken as zero; None if the setup gives any.
        linked: Whether any phase of an aperture's links was used.
        slack: The errors beyond the noise that `covariance` allows for.
    """

    scene: Scene
    states: np.ndarray
    phases_rad: np.ndarray
    free: np.ndarray
    covariance: np.ndarray
    given: np.ndarray
    reference: int | None
    linked: np.ndarray
    slack: Slack


def solve(
    analysis: Analysis, phases: LinkPhases, given_rad: np.ndarray, vouched: bool
) -> CoherentSolution:
    """Fix the integers and adjust everything to the phases, or raise Refusal.

    The ordinary estimate leaves each link's amplitude free, so it and the phases are independent
    measurements.

    Args:
        given_rad: The setup's phase offsets, shape (aperture,); NaN where it gives none.
        vouched: Whether the source says that the phases are calibrated.
    """
    if not phases.links:
        raise Refusal(
            "no usable link",
            "No timed link with a direct path joins two apertures whose positions are settled.",
            "Get an ordinary estimate that is ok first, from radios with timestamps or a trigger.",
        )
    scene, start, ends = analysis.scene, analysis.solution.states, phases.ends
    given, linked = np.isfinite(given_rad), np.isin(np.arange(len(start)), ends)
    reference = None if given.any() else _reference(scene, linked)
    known = given | (np.arange(len(start)) == reference)
    loops = Loops.of(ends, known)
    incidence = np.eye(len(start))[ends[:, 1]] - np.eye(len(start))[ends[:, 0]]
    offsets_rad = np.nan_to_num(given_rad)

    prior = _ordinary_covariance(analysis)
    left_rad, slopes = phases.linearise(start, scene.free)
    left_rad -= incidence @ offsets_rad
    left_rad, slack = fix_cycles(phases, loops, left_rad, slopes @ prior @ slopes.T, vouched)

    free = np.c_[scene.free, loops.root != np.arange(len(start))]
    is_phase = np.nonzero(free)[1] == st.STEP_SIZE
    held = np.zeros((free.sum(),) * 2)
    held[np.ix_(~is_phase, ~is_phase)] = covariance_of(prior) / slack.geometry
    noise = np.linalg.cholesky(phases.covariance(slack.own_rad, slack.paired_rad))
    states, moved = start, np.zeros(free.shape)
    for _ in range(_STEPS):
        design = np.empty((len(ends), len(held)))
        design[:, ~is_phase], design[:, is_phase] = slopes, incidence[:, free[:, -1]]
        design, whitened = (solve_triangular(noise, a, lower=True) for a in (design, left_rad))
        covariance = covariance_of(held + design.T @ design)
        moved[free] += covariance @ (design.T @ whitened - held @ moved[free])
        states = st.advanced(start, moved[:, :-1])
        left_rad, slopes = phases.linearise(states, scene.free)
        left_rad = _wrapped(left_rad - incidence @ (offsets_rad + moved[:, -1]))

    for doubt in survey_doubts(scene, analysis.solution):
        shift = np.pad(doubt.steps, ((0, 0), (0, 1)))[free]
        covariance = covariance + np.outer(shift, shift)

    variance = np.zeros(free.shape)
    variance[free] = covariance.diagonal()
    fixed = known[loops.root] & (variance[:, -1] < _WIDEST_PHASE_RAD**2)
    if not (len(loops.closing) or (fixed & ~known).any()):
        raise Refusal(
            "one-way links",
            "The links form no loop, and their ranges are too coarse to give a phase offset.",
            "Measure them both ways.",
        )
    phases_rad = np.where(fixed, _wrapped(moved[:, -1]), np.nan)
    phases_rad[given] = given_rad[given]
    return CoherentSolution(
        scene, states, phases_rad, free, covariance, given, reference, linked, slack
    )


def _reference(scene: Scene, linked: np.ndarray) -> int:
    """The first of the linked apertures that have the fewest unknowns."""
    return int(np.argmin(np.where(linked, scene.free.sum(axis=1), np.inf)))


def _ordinary_covariance(analysis: Analysis) -> np.ndarray:
    verdict = analysis.verdict
    scale = np.sqrt(verdict.inflation)[np.nonzero(analysis.scene.free)[0]]
    covariance = verdict.covariance * np.outer(scale, scale)
    covariance = np.linalg.solve(np.eye(len(scale)) + covariance / _WIDEST, covariance)
    return (covariance + covariance.T) / 2


def _wrapped(phase_rad: np.ndarray) -> np.ndarray:
    return (phase_rad + np.pi) % (2 * np.pi) - np.pi
