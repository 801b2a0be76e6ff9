"""Keys that are another way to type a setup's own. A checked setup holds only the latter."""

import contextlib
import math
from pathlib import Path
from typing import Any

import numpy as np

from hwsync.model.csv_table import column_key, read_csv
from hwsync.model.errors import InputError
from hwsync.model.input_file import expand_home

# Each shorthand, and the keys that it stands in for.
SHORTHANDS = {
    "compass_deg": ("orientation_deg",),
    "elements_file": ("elements_m", "columns", "rows", "spacing_wavelengths"),
}
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}


def expand_shorthands(table: dict[str, Any], source: str, folder: Path | None) -> dict[str, Any]:
    """A setup, an aperture or an array in the setup's own keys. Files lie in `folder`."""
    return _expanded(table, f"{source}: ", folder)


def _expanded(table: Any, where: str, folder: Path | None) -> Any:
    if not isinstance(table, dict):
        return table
    table = dict(table)
    for key, others in SHORTHANDS.items():
        if key in table and (rival := next((k for k in others if table.get(k) is not None), None)):
            raise InputError(f"{where}{key} takes the place of {rival}. Give one of them.")
    if "compass_deg" in table:
        table["orientation_deg"] = _from_compass(table.pop("compass_deg"), f"{where}compass_deg")
    # A setup inside a recording has no folder, and reaches no other file.
    if "elements_file" in table and folder:
        name = table.pop("elements_file")
        if not isinstance(name, str) or "\0" in name:
            raise InputError(f"{where}elements_file must be a file's name in quotes.")
        try:
            table["elements_m"] = _read_elements(folder / expand_home(name)).tolist()
        except InputError as error:
            raise InputError(f"{where}elements_file: {error}") from None
    if "array" in table:
        table["array"] = _expanded(table["array"], f"{where}array.", folder)
    if isinstance(apertures := table.get("apertures"), dict):
        table["apertures"] = {
            name: _expanded(each, f"{where}apertures.{name}.", folder)
            for name, each in apertures.items()
        }
    return table


def _from_compass(given: Any, key: str) -> list[float]:
    """A bearing runs clockwise from north, +y, and a yaw the other way from east, +x."""
    angles = given if isinstance(given, list) else [given, 0.0, 0.0]
    with contextlib.suppress(ValueError):  # other keys take a number in quotes too
        angles = [float(each) if isinstance(each, str) else each for each in angles]
    if len(angles) != 3 or not all(type(a) in (int, float) and abs(a) <= 720 for a in angles):
        raise InputError(
            f"{key} must be a bearing in degrees clockwise from north, or [bearing, pitch, roll]."
        )
    return [math.remainder(90 - angles[0], 360), *angles[1:]]


def _read_elements(path: Path) -> np.ndarray:
    """Local positions in m, shape (element, 3), from the columns x, y and z in m, cm or mm."""
    table = read_csv(
        path,
        lambda cells: len({column_key(cell).split("_")[0] for cell in cells} & {*"xyz"}) > 1,
        "the columns x_m, y_m and z_m",
        assumed=("x_m", "y_m", "z_m"),
    )
    keys = [column_key(title) for title in table.header]
    columns, scales = [], []
    for axis in "xyz":
        found = [(i, u) for i, key in enumerate(keys) for u in _METRES if key == f"{axis}_{u}"]
        if len(found) != 1:
            raise InputError(f"{path} needs one column {axis}_m, {axis}_cm or {axis}_mm.")
        columns.append(found[0][0])
        scales.append(_METRES[found[0][1]])
    if "element" in keys and (np.diff(table.numbers([keys.index("element")])[:, 0]) != 1).any():
        raise InputError(f"{path} lists its elements out of order. Sort it, and leave none out.")
    return table.numbers(columns) * scales
