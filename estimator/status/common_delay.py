"""Whether the delay that all links share is the antennas' own, or a sign of a wrong setup.

Antennas and their feeds lengthen every link alike. So, nearly, does a baseline between anchors that
was typed too short: the directions then shrink the whole scene, and leave a part of each range.
Only that part's growth with a link's length tells the two apart.
"""

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.graph import errors
from hwsync.estimator.graph.solver import Nuisance, Problem
from hwsync.estimator.inference import Posterior
from hwsync.estimator.links.peaks import DELAY
from hwsync.model.geometry import SPEED_OF_LIGHT

_SURE = 3.0  # rate: standard deviations; a gross error of the survey passes once in a thousand
_FREE_M = 1.0  # prior: a spread that leaves a position or a delay to the links


def common_delay_m(posterior: Posterior) -> float:
    """What a typical link is longer than its geometry."""
    if "antenna delay" not in posterior.scales or not posterior.used.any():
        return 0.0
    bias = posterior.solution.problem.nuisance.bias(posterior.solution.values)[0]
    return float(np.median(bias[: len(posterior.used), DELAY][posterior.used]))


def is_plausible(posterior: Posterior, delay_m: float) -> bool:
    """Whether a common delay is no sign of a gross error."""
    if delay_m < 0:  # an antenna is causal, and its phase centre lies within about a wavelength
        wavelength_m = SPEED_OF_LIGHT / posterior.scene.carrier_hz
        return -delay_m < min(tuning.GROSS_DELAY_M, wavelength_m + tuning.GROSS_SURVEY_M)
    if delay_m < tuning.GROSS_DELAY_M:
        return True
    real = posterior.hardware.elements.coupled or any(posterior.scene.designs)
    if not real or posterior.model.explains_antennas:
        return False
    free_m, spread_m = _with_free_anchors(posterior)
    return delay_m - free_m + _SURE * spread_m < tuning.GROSS_DELAY_M


def _with_free_anchors(posterior: Posterior) -> tuple[float, float]:
    """The common delay and its standard deviation, if no anchor's position is trusted."""
    scene, factors, solution = posterior.scene, posterior.factors, posterior.solution
    at = solution.at.features[0], solution.at.jacobians[0]
    delay, survey = (
        errors.shape_of(cause, scene, factors, *at).scaled(_FREE_M)
        for cause in ("antenna delay", "survey position")
    )
    nuisance = Nuisance.joined(len(factors), [solution.problem.nuisance, delay, survey])
    problem = Problem(scene, factors.tables, nuisance)
    free = problem.solve(solution.states, held=solution.used)
    shape = nuisance.matrix[np.flatnonzero(posterior.used), DELAY].mean(axis=0)
    shape[nuisance.count - survey.count :] = 0
    whole = np.r_[np.zeros(problem.poses), shape]
    variance = whole @ free.normals[0].solve(whole[:, None])[:, 0]
    return float(shape @ free.values[0]), float(np.sqrt(max(variance, 0.0)))
