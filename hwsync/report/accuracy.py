"""How uncertain an estimate says it is, and how wrong it is where the truth is known."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hwsync.model.geometry import State, rotation_from_degrees, turn_between
from hwsync.model.results import ApertureEstimate, SnapshotEstimate


class Sizes(NamedTuple):
    """A distance, an angle of rotation and a time, none negative. NaN where there is none."""

    position_m: float
    orientation_deg: float
    clock_offset_s: float


def uncertainty(estimate: ApertureEstimate, *, partial: bool = False) -> Sizes:
    """The RMS errors that the covariance predicts; zero for what is known.

    A position with an open coordinate has none, or if `partial` that of its other coordinates.
    """
    variance = np.maximum(np.diag(estimate.covariance), 0)
    axes = _coordinates(estimate, partial)
    return Sizes(
        np.sqrt(variance[:3][axes].sum()) if axes.any() else np.nan,
        np.nan if estimate.orientation_deg is None else np.degrees(np.sqrt(variance[3:6].sum())),
        np.nan if estimate.clock_offset_s is None else np.sqrt(variance[6]),
    )


def _coordinates(estimate: ApertureEstimate, partial: bool) -> np.ndarray:
    """Which of x, y and z count."""
    if estimate.position_m is None:
        return np.zeros(3, dtype=bool)
    given = np.isfinite(estimate.position_m)
    return given & (partial or given.all())


def is_trusted(estimate: ApertureEstimate) -> bool:
    """Whether the values that it gives stand, though others may be undetermined."""
    return estimate.status == "ok" or (
        estimate.status == "undetermined" and not estimate.alternatives
    )


def is_located(estimate: ApertureEstimate) -> bool:
    """Whether its x and y stand: also if it is ambiguous, but only in orientation or clock."""
    position_m = estimate.position_m
    if estimate.status == "poor_fit" or position_m is None or np.isnan(position_m[:2]).any():
        return False
    reach_m = 3 * uncertainty(estimate, partial=True).position_m
    return (is_trusted(estimate) or bool(estimate.alternatives)) and all(
        other.position_m is not None
        and np.linalg.norm((other.position_m - position_m)[:2]) <= reach_m
        for other in estimate.alternatives
    )


def error(estimate: ApertureEstimate, truth: State, *, partial: bool = False) -> Sizes:
    """How far the estimate is from the truth. `partial` is as in `uncertainty`."""
    distance_m = angle_deg = lag_s = np.nan
    if (axes := _coordinates(estimate, partial)).any():
        distance_m = float(np.linalg.norm((estimate.position_m - truth.position_m)[axes]))
    if estimate.orientation_deg is not None:
        turn = turn_between(truth.world_from_array, rotation_from_degrees(estimate.orientation_deg))
        angle_deg = float(np.degrees(np.linalg.norm(turn)))
    if estimate.clock_offset_s is not None:
        lag_s = abs(estimate.clock_offset_s - truth.clock_offset_s)
    return Sizes(distance_m, angle_deg, lag_s)


def phase_error_rad(
    estimate: SnapshotEstimate, name: str, truth: Mapping[str, State]
) -> float | None:
    """How far a phase offset is from the truth, both taken against the phase reference."""
    excess_rad = {
        each: aperture.phase_offset_rad - truth[each].phase_offset_rad
        for each, aperture in estimate.apertures.items()
        if each in truth and aperture.phase_offset_rad is not None
    }
    if name not in excess_rad:
        return None
    fixed = (each for each in excess_rad if not estimate.apertures[each].phase_offset_std_rad)
    return abs(math.remainder(excess_rad[name] - excess_rad.get(next(fixed, ""), 0), math.tau))


class Tally:
    """Statuses and RMS figures of each aperture over many snapshots, in constant memory."""

    def __init__(self) -> None:
        self.snapshots = 0
        self.statuses: dict[str, Counter[str]] = defaultdict(Counter)
        self.uncertainty: dict[str, _RootMeanSquare] = defaultdict(_RootMeanSquare)
        self.error: dict[str, _RootMeanSquare] = defaultdict(_RootMeanSquare)

    def add(self, estimate: SnapshotEstimate, truth: Mapping[str, State]) -> None:
        """Count a snapshot. Only trusted values enter the RMS figures."""
        self.snapshots += 1
        for name, aperture in estimate.apertures.items():
            self.statuses[name][aperture.status] += 1
            if is_trusted(aperture):
                self.uncertainty[name].add(uncertainty(aperture, partial=True))
                if name in truth:
                    self.error[name].add(error(aperture, truth[name], partial=True))

    @property
    def ok(self) -> bool:
        """Whether every estimate was ok."""
        return all(set(counts) == {"ok"} for counts in self.statuses.values())


class _RootMeanSquare:
    def __init__(self) -> None:
        self._squares, self._counts = np.zeros(3), np.zeros(3)

    def add(self, sizes: Sizes) -> None:
        self._squares += np.nan_to_num(np.square(sizes))
        self._counts += np.isfinite(sizes)

    @property
    def sizes(self) -> Sizes:
        return Sizes(*np.sqrt(self._squares / np.where(self._counts, self._counts, np.nan)))
