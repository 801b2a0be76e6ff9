"""From an aperture's state and covariance to what may be reported of it."""

import math
from dataclasses import dataclass

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import CLOCK, POSITION, QUANTITIES, ROTATION, TO_SECONDS, States
from hwsync.model.results import Alternative, ApertureEstimate, Status

_UNINFORMED = 0.6  # of the prior's variance: from here on, the data have said next to nothing
_LEAST_CLOCK_LIMIT_M = 0.05
_HALF_TO_SECONDS = np.outer(TO_SECONDS, TO_SECONDS) / 2


@dataclass(frozen=True, eq=False)
class Marginal:
    """One aperture's covariance over its step, shape (7, 7), and which of those 7 are open."""

    scene: Scene
    aperture: int
    covariance: np.ndarray
    open: np.ndarray

    @classmethod
    def of(cls, scene: Scene, aperture: int, covariance: np.ndarray) -> "Marginal":
        """A coordinate is open when its spread is a good part of the scene, or all of its prior."""
        variances, prior = covariance.diagonal().tolist(), scene.prior_variance[aperture].tolist()
        limit_m = tuning.OPEN_SHARE * scene.size_m.item(aperture)
        quarter_m = math.sqrt(12 * prior[CLOCK]) / 4
        timeless = variances[CLOCK] > max(min(quarter_m, 2 * limit_m), _LEAST_CLOCK_LIMIT_M) ** 2
        spread = covariance[POSITION, POSITION]
        if timeless:  # a range that rests on the clock's prior was not measured
            left = max(prior[CLOCK] - variances[CLOCK], 1e-3 * prior[CLOCK])
            spread = (
                spread + np.outer(covariance[POSITION, CLOCK], covariance[CLOCK, POSITION]) / left
            )
        placeless = []
        for axis in range(3):
            # A thin box is as good as a given value, but an open bound is no knowledge at all.
            bounded = math.isfinite(
                scene.high.item(aperture, axis) - scene.low.item(aperture, axis)
            )
            vague = variances[axis] > max(_UNINFORMED * prior[axis], bounded * (limit_m / 16) ** 2)
            placeless.append(vague or spread.item(axis, axis) > limit_m**2)
        turning = sum(variances[ROTATION]) > tuning.OPEN_ROTATION_RAD**2
        is_open = np.array([*placeless, turning, turning, turning, timeless])
        if any(placeless):
            is_open[POSITION] |= along_open_axes(spread)
        return cls(scene, aperture, covariance, is_open & ~scene.surveyed[aperture])

    @property
    def fixed(self) -> np.ndarray:
        """Which of the step's 7 numbers the data fix."""
        return self.scene.free[self.aperture] & ~self.open

    @property
    def reason(self) -> str:
        """What is open, and a remedy that the setup does not have already."""
        scene, aperture, sentences = self.scene, self.aperture, []
        unknown = ~scene.surveyed[aperture]
        if self.open[POSITION].any():
            axes = " and ".join(np.array(["x", "y", "z"])[self.open[POSITION]])
            what = "position" if (self.open == unknown)[POSITION].all() else f"position in {axes}"
            remedies = ["link it to another anchor"]
            if unknown[CLOCK]:
                remedies.append("link it both ways or give its clock offset")
            if unknown[2] and self.open[2]:
                remedies.append("pin its height with equal bounds in the prior")
            sentences.append(f"{what}: {', or '.join(remedies)}")
        if self.open[ROTATION].any():
            remedies = ["link it to a second aperture in another direction"]
            if (
                np.linalg.matrix_rank(scene.elements_m[aperture] - scene.elements_m[aperture][0])
                < 2
            ):
                remedies = ["use an array that has both rows and columns"]
            if unknown[3]:
                remedies.append("set level = true if it stands upright")
            sentences.append(f"orientation: {', or '.join(remedies)}, or give its orientation")
        if self.open[CLOCK]:
            sentences.append(
                "clock: link it both ways on several bins with timed radios, or give its offset"
            )
        return " ".join(f"The links do not fix its {sentence}." for sentence in sentences)

    def alternative(self, state: States, log_likelihood_gap: float) -> Alternative:
        """The quantities of a state that are not open."""
        scene, aperture = self.scene, self.aperture
        is_open, position_m = self.open.tolist(), state.position_m.copy()
        placed = not any(is_open[POSITION])
        if not placed:
            position_m[self.open[POSITION]], placed = np.nan, bool(self.fixed[POSITION].any())
        oriented = not any(is_open[ROTATION]) and scene.orientable[aperture]
        return Alternative(
            position_m if placed else None,
            state.orientation_deg if oriented else None,
            None if self.open[CLOCK] else float(scene.clock_offset_s(state, aperture)),
            log_likelihood_gap,
        )

    def estimate(
        self,
        state: States,
        status: Status,
        reason: str | None = None,
        alternatives: tuple[Alternative, ...] = (),
    ) -> ApertureEstimate:
        """The report, in the user's units."""
        fixed, shown = self.fixed, self.alternative(state, 0.0)
        covariance = self.covariance * (fixed[:, None] & fixed)
        covariance.flat[:: len(fixed) + 1] += self.scene.prior_variance[self.aperture] * self.open
        covariance = (covariance + covariance.T) * _HALF_TO_SECONDS
        if fixed[CLOCK] and shown.clock_offset_s:  # a float holds a day only to 15 ps
            covariance[CLOCK, CLOCK] += math.ulp(shown.clock_offset_s) ** 2 / 12
        return ApertureEstimate(
            status,
            shown.position_m,
            shown.orientation_deg,
            shown.clock_offset_s,
            covariance,
            reason or None,
            alternatives,
        )


def along_open_axes(covariance: np.ndarray) -> np.ndarray:
    """The coordinates that owe most of their variance to a position's longest axes."""
    variances, axes = np.linalg.eigh(covariance)
    long = variances > variances[-1] / 4
    return axes[:, long] ** 2 @ variances[long] > covariance.diagonal() / 2


def open_quantities(names: list[str]) -> np.ndarray:
    """A mask over a step, for "position", "orientation" and "clock"."""
    mask = np.zeros(7, dtype=bool)
    for name in names:
        mask[QUANTITIES[name]] = True
    return mask
