"""What the estimator reports."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.html_table import table_html
from hwsync.model.schema import suggest

Status = Literal["ok", "ambiguous", "poor_fit", "undetermined"]
LinkState = Literal["used", "blocked", "no_signal", "unused"]


@dataclass(frozen=True, eq=False)
class Alternative:
    """Another solution for an aperture that fits about as well as the reported one.

    Attributes:
        log_likelihood_gap: How much worse it fits, as a natural logarithm.
    """

    position_m: np.ndarray | None
    orientation_deg: np.ndarray | None
    clock_offset_s: float | None
    log_likelihood_gap: float


@dataclass(frozen=True, eq=False)
class Belief:
    """An aperture's marginal posterior, as weighted particles.

    Attributes:
        position_m: World frame, shape (particle, 3).
        orientation_deg: [yaw, pitch, roll], shape (particle, 3).
        clock_offset_s: Shape (particle,).
        weight: Shape (particle,); the weights sum to 1.
    """

    position_m: np.ndarray
    orientation_deg: np.ndarray
    clock_offset_s: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True, eq=False)
class ApertureEstimate:
    """One aperture in one snapshot. A quantity that the data do not fix is None.

    Attributes:
        position_m: World frame, shape (3,). NaN for a coordinate that alone is open.
        orientation_deg: [yaw, pitch, roll]. None also for a single element.
        clock_offset_s: Positive when the aperture's clock is ahead.
        covariance: Shape (7, 7), over world position (m), a rotation vector in the aperture's
            local frame (rad) and clock offset (s). Zero for what is known. For a quantity that
            is None it holds the spread of the prior, so that no variance reads as certainty.
        reason: Why the status is not "ok", with the remedy.
        phase_offset_rad: Coherent estimates only, with its standard deviation.
        velocity_m_per_s: Tracked estimates only; world frame, shape (3,).
        clock_drift_s_per_s: Tracked estimates only; 1e-6 is one part per million.
        belief: Only where it was asked for.
    """

    status: Status
    position_m: np.ndarray | None
    orientation_deg: np.ndarray | None
    clock_offset_s: float | None
    covariance: np.ndarray
    reason: str | None = None
    alternatives: tuple[Alternative, ...] = ()
    phase_offset_rad: float | None = None
    phase_offset_std_rad: float | None = None
    velocity_m_per_s: np.ndarray | None = None
    clock_drift_s_per_s: float | None = None
    belief: Belief | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class LinkFit:
    """How one link agrees with the estimate.

    Attributes:
        state: "used"; "blocked" when it carries signal but no direct path where the other links
            put one; "no_signal" when it holds only noise; "unused" when it is invalid, joins
            two fully known apertures, or disagrees while the way back agrees.
        snr_db: Of the direct path, per channel entry.
        direct_fraction: The share of the link's energy that the direct path explains, 0 to 1.
        paths: How many paths were fitted, the direct one included.
        range_m: Distance between the two apertures' origins, with its standard deviation.
        arrival_deg: [azimuth, elevation] of the direct path in the receiving array's frame, as this
            link alone measures it; azimuth runs from +x towards +y. NaN, or None for both, where
            the array cannot measure it. With standard deviations of the same shape.
        departure_deg: The same in the transmitting array's frame.
        delay_s: Of the direct path, clock offsets included, with its standard deviation.
    """

    rx: str
    tx: str
    state: LinkState
    snr_db: float | None = None
    direct_fraction: float | None = None
    paths: int = 0
    range_m: float | None = None
    range_std_m: float | None = None
    arrival_deg: np.ndarray | None = None
    arrival_std_deg: np.ndarray | None = None
    departure_deg: np.ndarray | None = None
    departure_std_deg: np.ndarray | None = None
    delay_s: float | None = None
    delay_std_s: float | None = None


@dataclass(frozen=True, eq=False)
class Iteration:
    """The beliefs after one round of message passing or refinement.

    Attributes:
        stage: A short label, such as "particles" or "refinement".
        log_likelihood: Of the best hypothesis, against noise alone; comparable within a stage.
        states: By aperture, shape (7,): position (m), [yaw, pitch, roll] (deg), clock offset (s).
        spread_m: By aperture, the RMS spread of its belief about its position.
    """

    stage: str
    log_likelihood: float
    states: dict[str, np.ndarray]
    spread_m: dict[str, float]


@dataclass(frozen=True, eq=False)
class SnapshotEstimate:
    """Every aperture that has an unknown, in one snapshot.

    Attributes:
        notes: Sentences for the user that concern no single aperture's status.
        coherent: Whether carrier-phase integers were fixed; None when that was not asked for.
        history: How the beliefs converged.
        cross_covariance: Behind `covariance_between`. It is not stored in files.
    """

    apertures: dict[str, ApertureEstimate]
    links: tuple[LinkFit, ...] = ()
    time_s: float | None = None
    notes: tuple[str, ...] = ()
    coherent: bool | None = None
    history: tuple[Iteration, ...] = field(default=(), repr=False)
    cross_covariance: Callable[[str, str], np.ndarray] | None = field(
        default=None, repr=False, metadata={"stored": False}
    )

    def covariance_between(self, first: str, second: str) -> np.ndarray:
        """E[error of `first` x error of `second`^T], shape (7, 7), in the axes of `covariance`."""
        for name in (first, second):
            if name not in self.apertures:
                raise InputError(f"There is no estimate of {name}. {suggest(name, self.apertures)}")
        if first == second:
            return self.apertures[first].covariance
        if self.cross_covariance is None:
            raise InputError(
                "This estimate holds no covariance between apertures. Files do not store it, and "
                'method="paper" has none: call hwsync.estimate with the default method.'
            )
        return self.cross_covariance(first, second)

    def _repr_html_(self) -> str:
        keys = ("status", "position_m", "orientation_deg", "clock_offset_s", "reason")
        rows = {
            name: {key: np.asarray(getattr(aperture, key)).tolist() for key in keys}
            for name, aperture in self.apertures.items()
        }
        return table_html(rows) + "".join(table_html({"note": note}) for note in self.notes)

    @property
    def ok(self) -> bool:
        """Whether every aperture's status is "ok"."""
        return all(aperture.status == "ok" for aperture in self.apertures.values())
