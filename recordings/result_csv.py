"""Estimates as CSV: one row for each aperture in each snapshot."""

import contextlib
import csv
import math
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from hwsync.model.results import ApertureEstimate, SnapshotEstimate
from hwsync.recordings.output import PathName, safe_output

COLUMNS = (
    *("snapshot", "time_s", "aperture", "status"),
    *("x_m", "y_m", "z_m", "yaw_deg", "pitch_deg", "roll_deg", "clock_offset_s"),
    *("x_std_m", "y_std_m", "z_std_m", "orientation_std_deg", "clock_offset_std_s"),
    *("phase_offset_rad", "phase_offset_std_rad"),
    *("vx_m_per_s", "vy_m_per_s", "vz_m_per_s", "clock_drift_s_per_s", "reason"),
)


class ResultCsvWriter:
    """A context manager that writes the whole file or none. An unknown is an empty cell."""

    def __init__(
        self, path: PathName, *, force: bool = False, inputs: Iterable[PathName] = ()
    ) -> None:
        self._output = safe_output(path, force=force, inputs=inputs)
        self._count = 0

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as resources:
            temporary = resources.enter_context(self._output)
            file = resources.enter_context(temporary.open("w", encoding="utf-8", newline=""))
            self._rows = csv.writer(file)
            self._rows.writerow(COLUMNS)
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._resources.__exit__(*exception)

    def append(self, estimate: SnapshotEstimate, index: int | None = None) -> None:
        """Add the rows of the snapshot numbered `index`, by default the next."""
        index = self._count if index is None else index
        self._rows.writerows(map(_cell, row) for row in csv_rows(estimate, index))
        self._count += 1


def csv_rows(estimate: SnapshotEstimate, index: int) -> list[list[str | float | None]]:
    """The values under COLUMNS, for each aperture of the snapshot numbered `index`."""
    return [
        [index, estimate.time_s, name, aperture.status, *_numbers(aperture), aperture.reason]
        for name, aperture in estimate.apertures.items()
    ]


def _numbers(aperture: ApertureEstimate) -> list[float | None]:
    def three(vector: np.ndarray | None) -> list[float | None]:
        return [None] * 3 if vector is None else list(vector)

    std = np.sqrt(np.abs(np.diag(aperture.covariance)))
    return [
        *three(aperture.position_m),
        *three(aperture.orientation_deg),
        aperture.clock_offset_s,
        # A coordinate that is open, and so NaN, has no spread either.
        *three(None if aperture.position_m is None else std[:3] + 0 * aperture.position_m),
        None if aperture.orientation_deg is None else math.degrees(math.hypot(*std[3:6])),
        None if aperture.clock_offset_s is None else std[6],
        aperture.phase_offset_rad,
        aperture.phase_offset_std_rad,
        *three(aperture.velocity_m_per_s),
        aperture.clock_drift_s_per_s,
    ]


def _cell(value: str | float | None) -> str:
    if isinstance(value, str):
        # A spreadsheet runs a cell that starts like a formula, unless an apostrophe leads.
        formula = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
        return f"'{value}" if formula else value
    return "" if value is None or not math.isfinite(value) else str(value)
