"""Fixing the links' whole cycles, and the tests that say whether that is safe."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtri, logsumexp

from hwsync.estimator.coherent.integers import Lattice
from hwsync.estimator.coherent.link_phases import LinkPhases
from hwsync.estimator.coherent.phase_loops import Loops
from hwsync.estimator.core import tuning


class Refusal(Exception):
    """Why the integers are not fixed: a few words, the finding, and the remedy."""

    def __init__(self, cause: str, finding: str, remedy: str = "") -> None:
        super().__init__(f"{finding} {remedy}".strip())
        self.cause, self.finding, self.remedy = cause, finding, remedy


class PhaseErrors(NamedTuple):
    """Scales of what the phases have beyond their noise.

    Attributes:
        own_rad: On each link's phase, as from oscillators.
        paired_rad: On both directions of a pair alike, as from echoes or antennas.
    """

    own_rad: float = 0.0
    paired_rad: float = 0.0


def fix_cycles(
    phases: LinkPhases, loops: Loops, left_rad: np.ndarray, geometry: np.ndarray, vouched: bool
) -> tuple[np.ndarray, PhaseErrors]:
    """The phases with their whole cycles settled, and their errors; or Refusal.

    Args:
        left_rad: What the geometry and the known phase offsets leave of each link's phase.
        geometry: The covariance that the geometry's errors give `left_rad`.
        vouched: Whether the source says that the phases are calibrated.
    """
    most_rad = tuning.PHASE_ERROR_RAD if vouched else tuning.UNVOUCHED_PHASE_ERROR_RAD
    widest = geometry * (tuning.HEAVY_TAILS if phases.echoes else 1.0)
    widest = widest + phases.covariance(most_rad, most_rad)
    unwrapped_rad = _unwrap(loops, left_rad, widest, phases.echoes)

    # With the cycles settled, what the loops leave shows which errors exceed the noise.
    sizes_rad, none = most_rad / 2.0 ** np.arange(8), np.zeros(8)
    scales_rad = np.r_[[[0, 0]], np.c_[sizes_rad, none], np.c_[none, sizes_rad]]
    priors = np.r_[1 - tuning.PHASE_ERROR_CHANCE, np.full(16, tuning.PHASE_ERROR_CHANCE / 16)]

    def fits(around: Loops) -> np.ndarray:
        spreads = (geometry + phases.covariance(*each) for each in scales_rad)
        return np.log(priors) + [_log_density(around, unwrapped_rad, each) for each in spreads]

    fit = fits(loops)
    posterior, errors = np.exp(fit - logsumexp(fit)), PhaseErrors()
    if posterior[0] < tuning.SCALE_QUANTILE:
        errors = PhaseErrors(*np.sqrt(posterior @ scales_rad**2).tolist())
    if not vouched:
        # Uncalibrated chains act as if each aperture were a receiver and an unrelated transmitter.
        count = len(loops.root)
        split = Loops.of(phases.ends + np.array([0, count]), np.zeros(2 * count, dtype=bool))
        _demand_proof(logsumexp(fit), logsumexp(fits(split)))
    return unwrapped_rad, errors


def _unwrap(loops: Loops, left_rad: np.ndarray, covariance: np.ndarray, echoes: bool) -> np.ndarray:
    """The phases less the whole cycles that fit best, if those are safe."""
    if not len(loops.closing):
        return left_rad
    signs = loops.signs / (2 * np.pi)
    lattice = Lattice.of(signs @ covariance @ signs.T)
    if lattice.failure_rate > tuning.MOST_WRONG_CYCLES:
        chance = f"{100 * lattice.failure_rate:.2g}" if lattice.failure_rate < 0.99 else "99"
        raise _too_coarse(f"whole cycles would be wrong {chance}% of the time", echoes)
    candidates, distances = lattice.nearest(signs @ left_rad)
    if distances[0] > chdtri(len(signs), tuning.FALSE_ALARMS):
        raise Refusal(
            "no phase calibration, or drift",
            "No whole cycles make the links' phases agree with each other and with the ranges.",
            "Calibrate the chains' phases, lock the radios to one frequency reference, and check"
            " the anchors' positions and any phase_offset_rad in the setup.",
        )
    if distances[1] - distances[0] < 2 * np.log(tuning.LEAST_CYCLE_ODDS):
        raise _too_coarse("other whole cycles fit about as well", echoes)
    return left_rad - 2 * np.pi * np.bincount(loops.closing, candidates[0], len(left_rad))


def _too_coarse(symptom: str, echoes: bool) -> Refusal:
    if echoes:
        return Refusal(
            "multipath",
            f"Multipath blurs the ranges, so that {symptom}.",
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
    if calibrated < max(
        np.log(tuning.ODDS_AGAINST_RANDOM), uncalibrated + np.log(tuning.ODDS_AGAINST_CHAINS)
    ):
        raise Refusal(
            "no proof of phase calibration",
            "The links are too few or too weak to prove that their phases are calibrated.",
            "If they are, import them with --phase-calibrated. Or add an aperture, or raise the"
            " SNR.",
        )
