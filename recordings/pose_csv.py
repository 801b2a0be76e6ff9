"""Known poses as CSV: a row for each aperture in each snapshot, as in the results' CSV."""

import logging
import unicodedata
from collections.abc import Collection

import numpy as np

from hwsync.model import limits
from hwsync.model.csv_table import CsvTable, column_key, read_csv
from hwsync.model.errors import InputError
from hwsync.model.input_file import readings
from hwsync.model.known_pose import KnownPose
from hwsync.model.schema import suggest
from hwsync.recordings.output import PathName
from hwsync.recordings.result_csv import COLUMNS

_POSITION = ("x_m", "y_m", "z_m")
_ORIENTATION = ("yaw_deg", "pitch_deg", "roll_deg")
_NEEDED = ("snapshot", "aperture", *_POSITION)
_NUMBERS = ("snapshot", *_POSITION, *_ORIENTATION, "clock_offset_s")

log = logging.getLogger(__name__)


def read_poses(
    path: PathName, apertures: Collection[str], snapshots: int | None = None
) -> dict[int, dict[str, KnownPose]]:
    """The poses by snapshot number and aperture.

    A row without a whole position, or with a status other than ok, is left out with a warning.

    Args:
        apertures: The names that rows may have.
        snapshots: How many the recording holds, if that is known.
    """
    table = read_csv(
        path,
        lambda cells: len(set(_NEEDED) & set(map(column_key, cells))) >= 2,
        f"the columns {', '.join(_NEEDED)}",
        names=apertures,
    )
    keys = _checked_keys(table)
    present = [key for key in _NUMBERS if key in keys]
    numbers = np.full((len(table.rows), len(_NUMBERS)), np.nan)
    numbers[:, list(map(_NUMBERS.index, present))] = table.numbers(
        list(map(keys.index, present)), required=False
    )
    poses: dict[int, dict[str, KnownPose]] = {}
    seen: dict[tuple[int, str], int] = {}
    skipped = []
    for row, (cells, values) in enumerate(zip(table.rows, numbers, strict=True)):
        index = _snapshot(table, row, values[0], snapshots)
        name = _aperture(table, row, cells[keys.index("aperture")], apertures)
        earlier = seen.setdefault((index, name), row)
        if not np.array_equal(numbers[earlier], values, equal_nan=True):
            raise table.fault(
                row,
                f"{name} in snapshot {index} has another pose on line {table.lines[earlier]}. "
                "Keep one of them.",
            )
        status = column_key(cells[keys.index("status")]) if "status" in keys else ""
        if np.isnan(values[1:4]).any() or status not in ("", "ok"):
            skipped.append(table.lines[row])
        else:
            poses.setdefault(index, {})[name] = _pose(table, row, values)
    if not poses:
        raise InputError(f"{path} has no row that is ok and has x_m, y_m and z_m. Fill them in.")
    if skipped:
        log.warning(
            "%s: left out %d row(s) without a whole position or not ok, the first on line %d.",
            *(path, len(skipped), skipped[0]),
        )
    return poses


def _checked_keys(table: CsvTable) -> list[str]:
    keys = list(map(column_key, table.header))
    for key in (*_NEEDED, *_NUMBERS):
        if keys.count(key) > 1:
            raise InputError(f"{table.source} has the column {key} twice. Keep one.")
    if missing := [key for key in _NEEDED if key not in keys]:
        raise InputError(
            f"{table.source} lacks the column {missing[0]}. It needs {', '.join(_NEEDED)}, with "
            "positions in metres."
        )
    if others := [title for title in table.header if column_key(title) not in ("", *COLUMNS)]:
        log.warning(
            "%s: not used: %s. Orientation and clock go in %s.",
            *(table.source, ", ".join(others[:20]), ", ".join(_NUMBERS[4:])),
        )
    return keys


def _snapshot(table: CsvTable, row: int, number: float, snapshots: int | None) -> int:
    count = limits.MAX_SNAPSHOTS if snapshots is None else snapshots
    if not (0 <= number < count and number.is_integer()):
        given = "empty" if np.isnan(number) else f"{number:.10g}"
        raise table.fault(row, f"snapshot is {given}. Number them from 0 to {count - 1}.")
    return int(number)


def _aperture(table: CsvTable, row: int, cell: str, apertures: Collection[str]) -> str:
    if cell in apertures:
        return cell
    # The results' CSV puts an apostrophe before a name that a spreadsheet would run.
    spellings = {_composed(text) for text in readings(cell.removeprefix("'"))}
    found = [name for name in apertures if _composed(name) in spellings]
    if len(found) != 1:
        raise table.fault(row, f"the setup has no aperture {cell!r}. {suggest(cell, apertures)}")
    return found[0]


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip()


def _pose(table: CsvTable, row: int, values: np.ndarray) -> KnownPose:
    position_m, angles_deg, clock_s = values[1:4], values[4:7], float(values[7])
    if np.abs(position_m).max() > limits.MAX_DISTANCE_M:
        raise table.fault(row, f"the position lies beyond {limits.MAX_DISTANCE_M:g} m. Check it.")
    if 0 < np.isnan(angles_deg).sum() < 3:
        raise table.fault(
            row,
            f"give all of {', '.join(_ORIENTATION)}, or none. If it is level, give 0 for two.",
        )
    return KnownPose(
        position_m,
        None if np.isnan(angles_deg).all() else angles_deg,
        None if np.isnan(clock_s) else clock_s,
    )
