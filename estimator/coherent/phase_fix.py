"""Fixing the links' whole cycles, and the tests that say whether that is safe."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtri, logsumexp

from hwsync.estimator.coherent.integers import Lattice
from hwsync.estimator.coherent.link_phases import LinkPhases
from hwsync.estimator.coherent.phase_loops import Loops

_MOST_FAILURES = 1e-2  # of rounding, before the data are looked at
_LEAST_ODDS = 1e6  # of the best integers against the next
_FALSE_REFUSALS = 1e-4  # of the residual test
_ODDS_AGAINST_RANDOM = 1e4
_ODDS_AGAINST_CHAINS = 1e2
# Phase errors beyond the noise that are put up with. Wide ones would weaken the proof that is
# asked of phases for which nobody vouches.
_SLACK_RAD = {True: np.radians(10.0), False: np.radians(3.0)}
_NO_SLACK_PRIOR = 0.9
_ECHO_MARGIN = 4.0  # on the geometry's variance: among echoes its errors have long tails


class Refusal(Exception):
    """Why the integers are not fixed: a few words, the finding, and the remedy."""

    def __init__(self, cause: str, finding: str, remedy: str = "") -> None:
        super().__init__(f"{finding} {remedy}".strip())
        self.cause, self.finding, self.remedy = cause, finding, remedy


class Slack(NamedTuple):
    """Errors beyond those that the noise and the fitted echoes explain.

    Attributes:
        geometry: A factor on the covariance of the ordinary estimate.
        own_rad: On each link's phase, as from oscillators.
        paired_rad: On both directions of a pair alike, as from echoes or a survey.
    """

    geometry: float = 1.0
    own_rad: float = 0.0
    paired_rad: float = 0.0


def fix_cycles(
    phases: LinkPhases, loops: Loops, left_rad: np.ndarray, geometry: np.ndarray, vouched: bool
) -> tuple[np.ndarray, Slack]:
    """The phases with their whole cycles settled, and the slack that they need; or Refusal.

    Args:
        left_rad: What the geometry and the known phase offsets leave of each link's phase.
        geometry: The covariance that the geometry's errors give `left_rad`.
        vouched: Whether the source says that the phases are calibrated.
    """
    most_rad = _SLACK_RAD[vouched]
    echoes = bool(phases.echo_variance.any())

    def spread(slack: Slack) -> np.ndarray:
        return slack.geometry * geometry + phases.covariance(slack.own_rad, slack.paired_rad)

    widest = Slack(_ECHO_MARGIN if echoes else 1.0, most_rad, most_rad)
    unwrapped_rad = _unwrap(loops, left_rad, spread(widest), echoes)

    # With the cycles settled, what the loops leave shows which errors exceed the noise.
    slacks, priors = _slacks(most_rad)

    def fits(around: Loops) -> np.ndarray:
        return np.log(priors) + [_log_density(around, unwrapped_rad, spread(s)) for s in slacks]

    fit = fits(loops)
    slack = slacks[np.argmax(fit)]
    if slack.geometry > widest.geometry:
        widest = widest._replace(geometry=slack.geometry)
        if not np.allclose(_unwrap(loops, left_rad, spread(widest), echoes), unwrapped_rad):
            raise _too_coarse("other whole cycles fit about as well", echoes)
    if not vouched:
        # Uncalibrated chains act as if each aperture were a receiver and an unrelated transmitter.
        count = len(loops.root)
        split = Loops.of(phases.ends + np.array([0, count]), np.zeros(2 * count, dtype=bool))
        _demand_proof(logsumexp(fit), logsumexp(fits(split)))
    return unwrapped_rad, slack


def _slacks(most_rad: float) -> tuple[list[Slack], np.ndarray]:
    """No slack, then each kind of it in several sizes; and their prior probabilities."""
    sizes_rad = most_rad / 2.0 ** np.arange(8)
    kinds = (
        [Slack(geometry=factor) for factor in (2.0, 4.0, 8.0, 16.0)],
        [Slack(own_rad=size) for size in sizes_rad],
        [Slack(paired_rad=size) for size in sizes_rad],
    )
    shares = [(1 - _NO_SLACK_PRIOR) / len(kinds) / len(kind) for kind in kinds for _ in kind]
    return [Slack(), *itertools.chain(*kinds)], np.array([_NO_SLACK_PRIOR, *shares])


def _unwrap(loops: Loops, left_rad: np.ndarray, covariance: np.ndarray, echoes: bool) -> np.ndarray:
    """The phases less the whole cycles that fit best, if those are safe."""
    if not len(loops.closing):
        return left_rad
    signs = loops.signs / (2 * np.pi)
    lattice = Lattice.of(signs @ covariance @ signs.T)
    if lattice.failure_rate > _MOST_FAILURES:
        chance = f"{100 * lattice.failure_rate:.2g}" if lattice.failure_rate < 0.99 else "99"
        raise _too_coarse(f"whole cycles would be wrong {chance}% of the time", echoes)
    candidates, distances = lattice.nearest(signs @ left_rad)
    if distances[0] > chdtri(len(signs), _FALSE_REFUSALS):
        raise Refusal(
            "no phase calibration, or drift",
            "No whole cycles make the links' phases agree with each other and with the ranges.",
            "Calibrate the chains' phases, lock the radios to one frequency reference, and check"
            " the anchors' positions and any phase_offset_rad in the setup.",
        )
    if distances[1] - distances[0] < 2 * np.log(_LEAST_ODDS):
        raise _too_coarse("other whole cycles fit about as well", echoes)
    return left_rad - 2 * np.pi * np.bincount(loops.closing, candidates[0], len(left_rad))


def _too_coarse(symptom: str, echoes: bool) -> Refusal:
    if echoes:
        return Refusal(
            "multipath",
            f"Echoes blur the ranges, so that {symptom}.",
            "Use more bandwidth or more bins, or move the arrays away from reflectors.",
        )
    return Refusal(
        "low SNR",
        f"The ranges are so coarse that {symptom}.",
        "Raise the SNR or the bandwidth, average more pilots, or measure links both ways.",
    )


def _log_density(loops: Loops, unwrapped_rad: np.ndarray, covariance: np.ndarray) -> float:
    """Of the loops' sums, in cycles. Random phases have a density of one."""
    if not len(loops.closing):
        return 0.0
    signs = loops.signs / (2 * np.pi)
    sums = signs @ unwrapped_rad
    factor = np.linalg.cholesky(signs @ covariance @ signs.T)
    whitened = solve_triangular(factor, sums, lower=True)
    return float(-whitened @ whitened / 2 - np.log(np.sqrt(2 * np.pi) * factor.diagonal()).sum())


def _demand_proof(calibrated: float, uncalibrated: float) -> None:
    """Refuse phases that could agree as well as they do by chance, given both log-densities."""
    if calibrated < max(np.log(_ODDS_AGAINST_RANDOM), uncalibrated + np.log(_ODDS_AGAINST_CHAINS)):
        raise Refusal(
            "no proof of phase calibration",
            "The links are too few or too weak to prove that their phases are calibrated.",
            "If they are, import them with --phase-calibrated. Or add an aperture, or raise the"
            " SNR.",
        )
