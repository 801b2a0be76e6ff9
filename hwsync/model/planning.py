"""What `bound` and `evaluate` report.

Wherever three figures stand together, they are for position (m), orientation (deg) and clock
offset (s): a distance, an angle of rotation and a time. A quantity that is known has 0.
"""

from dataclasses import dataclass, field

import numpy as np

from hwsync.model.results import Status


@dataclass(frozen=True, eq=False)
class ApertureBound:
    """The least RMS errors of one aperture; over drawn layouts, their medians.

    A figure is None where the links do not fix the quantity, and for one element's orientation.

    Attributes:
        status: "ok", or "undetermined" with a `reason`.
        covariance: As in `ApertureEstimate`; None over several layouts.
        percentile_90: The three figures that nine layouts in ten meet; None for one layout.
    """

    status: Status
    position_m: float | None
    orientation_deg: float | None
    clock_offset_s: float | None
    reason: str | None
    covariance: np.ndarray | None = field(repr=False)
    percentile_90: tuple[float | None, ...] | None


@dataclass(frozen=True, eq=False)
class Bound:
    """The bound of every aperture that has an unknown, with sentences on how to read it."""

    apertures: dict[str, ApertureBound]
    snr_db: float
    layouts: int
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Accuracy:
    """One aperture at one SNR, in every run of an evaluation.

    Attributes:
        statuses: Shape (run,).
        errors: Shape (run, 3). A run that leaves a quantity undetermined counts with the spread
            of the prior. NaN for one element's orientation.
        bounds: The Cramer-Rao bound as RMS errors, shape (run, 3); NaN where there is none.
        covered: Whether the reported 95% region holds the truth, shape (run,).
        rmse_by_iteration: Shape (iteration, 3). A run that ends early keeps its last errors.
            NaN while some run has not yet placed the aperture.
    """

    aperture: str
    snr_db: float
    statuses: np.ndarray = field(repr=False)
    errors: np.ndarray = field(repr=False)
    bounds: np.ndarray = field(repr=False)
    covered: np.ndarray = field(repr=False)
    rmse_by_iteration: np.ndarray = field(repr=False)

    @property
    def rmse(self) -> np.ndarray:
        """Over all runs, whatever their status, shape (3,)."""
        return np.sqrt(np.mean(self.errors**2, axis=0))

    @property
    def bound(self) -> np.ndarray:
        """The RMS of the runs' bounds, shape (3,)."""
        return np.sqrt(np.mean(self.bounds**2, axis=0))

    @property
    def ratio(self) -> np.ndarray:
        """The RMS of each run's error over its own bound, shape (3,); NaN for what is known."""
        relative = self.errors / np.where(self.bounds > 0, self.bounds, np.nan)
        return np.sqrt(np.mean(relative**2, axis=0))

    @property
    def coverage(self) -> float:
        """The share of the "ok" runs whose 95% region holds the truth; NaN if there are none."""
        claims = self.covered[self.statuses == "ok"]
        return float(claims.mean()) if len(claims) else np.nan
