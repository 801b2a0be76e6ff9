"""The status of a result of the paper's method.

Particles that have settled on a wrong peak look as sure as those on the right one, and they keep
no trace of a second solution. The default method searches all peaks, so it serves as the check.
It never changes the particles' mean or covariance.
"""

from dataclasses import replace

import numpy as np

from hwsync.estimator.core.states import TO_SECONDS, States
from hwsync.model.geometry import (
    SPEED_OF_LIGHT,
    rotation_from_degrees,
    turn_between,
)
from hwsync.model.results import Alternative, ApertureEstimate

# Both use the same noise, so a converged run stays near 0. Chi-square with 7 degrees of freedom
# exceeds this once in twenty.
_SAME_PEAK = 14.0
_NARROWEST, _WIDEST = 0.5, 10.0  # a sound belief's spread, over the spread that the data allow


def judged(mean: States, covariance: np.ndarray, reference: ApertureEstimate) -> ApertureEstimate:
    """A belief as an estimate, without the quantities that `reference` finds undetermined.

    Args:
        mean, covariance: A state, and shape (7, 7) with the clock in metres.
        reference: The default method's estimate of the same aperture.
    """
    values = {
        "position_m": mean.position_m,
        "orientation_deg": mean.orientation_deg,
        "clock_offset_s": float(mean.clock_m / SPEED_OF_LIGHT),
    }
    given = {key: value for key, value in values.items() if _is_given(getattr(reference, key))}
    fixed = np.repeat([key in given for key in values], [3, 3, 1])
    covariance = covariance * np.outer(TO_SECONDS, TO_SECONDS) * np.outer(fixed, fixed)
    covariance += reference.covariance * np.outer(~fixed, ~fixed)
    estimate = replace(reference, covariance=covariance, **given)  # type: ignore[arg-type]

    own = Alternative(reference.position_m, reference.orientation_deg, reference.clock_offset_s, 0)
    solutions = (own, *reference.alternatives)
    rows = fixed & (np.diag(reference.covariance) > 0)
    spreads = np.sqrt(np.diag(covariance)[rows] / np.diag(reference.covariance)[rows])
    wide = (spreads > _WIDEST).any()
    both = covariance + reference.covariance
    others = tuple(
        it for it in solutions if wide or _squared_distance(mean, it, both, rows) > _SAME_PEAK
    )
    estimate = replace(estimate, alternatives=others if reference.alternatives else ())
    if wide:
        fault = "The particles have not converged. Raise --iterations or --particles"
    elif len(others) == len(solutions):
        fault = (
            "The particles settled away from the best fit, on a wrong peak or on a direct path "
            "that reflections bias. Try another --seed or more --particles"
        )
    elif (spreads < _NARROWEST).any():
        fault = (
            "The particles are surer than the data allow: they have collapsed, or one plane wave "
            "does not describe the links. Raise --particles"
        )
    else:
        return estimate
    reason = f"{fault}, or use the default method. {reference.reason or ''}".strip()
    status = "poor_fit" if reference.status == "ok" else reference.status
    return replace(estimate, status=status, reason=reason)


def _is_given(value: np.ndarray | float | None) -> bool:
    return value is not None and not np.isnan(value).any()


def _squared_distance(
    mean: States, solution: Alternative, covariance: np.ndarray, rows: np.ndarray
) -> float:
    """The Mahalanobis distance over `rows` of the covariance, squared."""
    offset = np.zeros(7)
    if _is_given(solution.position_m):
        offset[:3] = solution.position_m - mean.position_m
    if solution.orientation_deg is not None:
        rotation = rotation_from_degrees(solution.orientation_deg)
        offset[3:6] = turn_between(mean.world_from_array, rotation)
    if solution.clock_offset_s is not None:
        offset[6] = solution.clock_offset_s - mean.clock_m / SPEED_OF_LIGHT
    spread = np.sqrt(np.diag(covariance)[rows])
    correlation = covariance[np.ix_(rows, rows)] / np.outer(spread, spread)
    white = offset[rows] / spread
    return float(white @ np.linalg.pinv(correlation, hermitian=True) @ white)
