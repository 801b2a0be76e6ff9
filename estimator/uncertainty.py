"""From an aperture's state and covariance to what may be reported of it."""

from dataclasses import dataclass

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.scene import OPEN_REACH_M, Scene
from hwsync.model.geometry import SPEED_OF_LIGHT, degrees_from_rotation
from hwsync.model.results import Alternative, ApertureEstimate, Status

QUANTITIES = {"position": st.STEP_POSITION, "orientation": st.STEP_TURN, "clock": st.STEP_CLOCK}
_WIDEST_TURN_RAD = 0.25
_UNIFORM_TURN_VARIANCE = (np.pi**2 / 3 + 2) / 3  # per axis of a uniformly drawn rotation vector
_TO_SECONDS = np.r_[np.ones(6), 1 / SPEED_OF_LIGHT]
_REMEDIES = {
    "position": "link it both ways, or to more apertures, or give its clock offset or position",
    "orientation": "link it to a second aperture in another direction, with an array that has"
    " both rows and columns, or give its orientation",
    "clock": "link it both ways on several bins with timed radios, or give its clock offset",
}


def aperture_blocks(free: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Each aperture's own covariance, shape (aperture, 7, 7), from that of all unknowns."""
    columns = np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1)
    return np.pad(covariance, (0, 1))[columns[:, :, None], columns[:, None]]


def link_ranges_m(
    free: np.ndarray, ends: np.ndarray, states: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each link's distance (m) and its variance (m^2), from the covariance of all unknowns."""
    rx, tx = states[ends.T][..., st.POSITION]
    ranges_m = np.linalg.norm(tx - rx, axis=1)
    slope = np.hstack([rx - tx, tx - rx]) / (ranges_m[:, None] + 1e-12)
    columns = np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1)[ends, :3].reshape(-1, 6)
    blocks = np.pad(covariance, (0, 1))[columns[:, :, None], columns[:, None]]
    return ranges_m, np.maximum(np.einsum("li,lij,lj->l", slope, blocks, slope), 0)


@dataclass(frozen=True, eq=False)
class Marginal:
    """One aperture's covariance over its step, shape (7, 7), and the quantities it leaves open."""

    scene: Scene
    aperture: int
    covariance: np.ndarray
    open: tuple[str, ...]

    @classmethod
    def of(cls, scene: Scene, aperture: int, covariance: np.ndarray) -> "Marginal":
        """A quantity is open when its spread is a good part of the prior's, or of the sphere."""
        widths = _prior_widths_m(scene, aperture)
        limits = {
            "position": np.clip(widths[:3].max() / 8, 0.05, 1.5),
            "orientation": _WIDEST_TURN_RAD,
            "clock": np.clip(widths[3] / 4, 0.05, 1.5),
        }
        undetermined = tuple(
            name
            for name, part in QUANTITIES.items()
            if covariance[part, part].trace() > limits[name] ** 2
        )
        return cls(scene, aperture, covariance, undetermined)

    @property
    def fixed(self) -> np.ndarray:
        """Which of the step's 7 numbers the data fix."""
        fixed = self.scene.free[self.aperture].copy()
        for name in self.open:
            fixed[QUANTITIES[name]] = False
        return fixed

    @property
    def reason(self) -> str:
        """What is open, and the remedy."""
        return " ".join(
            f"The links do not fix its {name}: {_REMEDIES[name]}." for name in self.open
        )

    def alternative(self, state: np.ndarray, log_likelihood_gap: float) -> Alternative:
        """The quantities of a state that are not open."""
        oriented = "orientation" not in self.open and not self.scene.pointless[self.aperture]
        return Alternative(
            None if "position" in self.open else state[st.POSITION].copy(),
            degrees_from_rotation(st.rotation_of(state)) if oriented else None,
            None if "clock" in self.open else float(state[st.CLOCK] / SPEED_OF_LIGHT),
            log_likelihood_gap,
        )

    def estimate(
        self,
        state: np.ndarray,
        status: Status,
        reason: str | None = None,
        alternatives: tuple[Alternative, ...] = (),
    ) -> ApertureEstimate:
        """The report, in the user's units."""
        widths, fixed = _prior_widths_m(self.scene, self.aperture), self.fixed
        prior = np.r_[widths[:3] ** 2 / 12, [_UNIFORM_TURN_VARIANCE] * 3, widths[3] ** 2 / 12]
        covariance = self.covariance * np.outer(fixed, fixed)
        covariance += np.diag(prior * (self.scene.free[self.aperture] & ~fixed))
        shown = self.alternative(state, 0.0)
        return ApertureEstimate(
            status,
            shown.position_m,
            shown.orientation_deg,
            shown.clock_offset_s,
            (covariance + covariance.T) / 2 * np.outer(_TO_SECONDS, _TO_SECONDS),
            reason or None,
            alternatives,
        )


def _prior_widths_m(scene: Scene, aperture: int) -> np.ndarray:
    widths = scene.high[aperture] - scene.low[aperture]
    return np.where(np.isfinite(widths), widths, 2 * OPEN_REACH_M)
