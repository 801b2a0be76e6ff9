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


def uncertainty(estimate: ApertureEstimate) -> Sizes:
    """The RMS errors that the covariance predicts; zero for what is known."""
    variance = np.maximum(np.diag(estimate.covariance), 0)
    return Sizes(
        np.nan if estimate.position_m is None else np.sqrt(variance[:3].sum()),
        np.nan if estimate.orientation_deg is None else np.degrees(np.sqrt(variance[3:6].sum())),
        np.nan if estimate.clock_offset_s is None else np.sqrt(variance[6]),
    )


def error(estimate: ApertureEstimate, truth: State) -> Sizes:
    """How far the estimate is from the truth."""
    distance_m = angle_deg = lag_s = np.nan
    if estimate.position_m is not None:
        distance_m = float(np.linalg.norm(estimate.position_m - truth.position_m))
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
        """Count a snapshot. Only estimates that are ok enter the RMS figures."""
        self.snapshots += 1
        for name, aperture in estimate.apertures.items():
            self.statuses[name][aperture.status] += 1
            if aperture.status == "ok":
                self.uncertainty[name].add(uncertainty(aperture))
                if name in truth:
                    self.error[name].add(error(aperture, truth[name]))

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
