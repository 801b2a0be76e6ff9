"""The CSV that network analysers export: a frequency, and two columns for each S-parameter."""

import re
from pathlib import Path

import numpy as np

from hwsync.model.csv_table import CsvTable, column_key, read_csv
from hwsync.model.errors import InputError
from hwsync.model.limits import MAX_BINS, MAX_LINK_ENTRIES
from hwsync.recordings.output import PathName

_UNITS_HZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
# The words in a column's title that say what it holds. A unit counts before a mere name.
_PARTS = {
    "db": ("db", "logmag"),
    "rad": ("rad", "radians"),
    "deg": ("deg", "degree", "degrees"),
    "real": ("re", "real"),
    "imag": ("im", "imag", "imaginary"),
    "linear": ("lin", "linear", "linmag"),
    "magnitude": ("mag", "magnitude", "abs"),
    "angle": ("ang", "angle", "phase"),
}
_EXAMPLE = "as in Freq(Hz),S21(DB),S21(DEG) or Freq(GHz),S21(REAL),S21(IMAG)"


def is_analyser_csv(path: PathName) -> bool:
    """Whether the name ends as that of a table of text does."""
    return Path(path).suffix.lower() in (".csv", ".tsv", ".txt")


def read_analyser_csv(path: PathName) -> tuple[np.ndarray, np.ndarray]:
    """As `read_touchstone`, with NaN for the S-parameters that the file lacks."""
    table = read_csv(
        path,
        lambda cells: (
            any(map(_is_frequency, cells))
            and any(_ports(cell) and not _is_frequency(cell) for cell in cells)
        ),
        f"a frequency and S-parameters, {_EXAMPLE}",
    )
    traces = _traces(table)
    count = max(map(max, traces))
    if len(table.rows) > MAX_BINS or len(table.rows) * count**2 > MAX_LINK_ENTRIES:
        raise InputError(f"{path} has too many frequencies or ports. Export fewer points.")
    first, *others = (i for i, title in enumerate(table.header) if _is_frequency(title))
    if others:
        raise InputError(f"{path} has {1 + len(others)} columns of frequencies. Keep one.")
    columns = [first, *(column for parts in traces.values() for column in parts.values())]
    numbers = dict(zip(columns, table.numbers(columns).T, strict=True))
    s = np.full((len(table.rows), count, count), complex(np.nan, np.nan))
    for (out, into), parts in traces.items():
        values = {part: numbers[column] for part, column in parts.items()}
        s[:, out - 1, into - 1] = _complex(values, f"{path}: S{out}{into}")
    units = [_UNITS_HZ[word] for word in _words(table.header[first]) if word in _UNITS_HZ]
    return numbers[first] * (units or [1.0])[0], s


def _words(title: str) -> list[str]:
    return column_key(title).split("_")


def _is_frequency(title: str) -> bool:
    words = _words(title)
    return len(words) <= 2 and words[0] in ("f", "freq", "frequency", "stimulus")


def _ports(title: str) -> tuple[int, int] | None:
    """(out, in) of S21, or of S10_12 where there are ten or more. None for several, or none."""
    found = re.findall(
        r"(?<![a-z\d])s(?:_?([1-9]\d?)_([1-9]\d?)|([1-9])([1-9]))(?![a-z\d])", column_key(title)
    )
    pairs = [(int(a or c), int(b or d)) for a, b, c, d in found]
    return pairs[0] if len(pairs) == 1 else None


def _traces(table: CsvTable) -> dict[tuple[int, int], dict[str, int]]:
    """By S-parameter, the column of each of its parts."""
    traces: dict[tuple[int, int], dict[str, int]] = {}
    for column, title in enumerate(table.header):
        if ports := _ports(title):
            words = set(_words(title))
            part = next((part for part, names in _PARTS.items() if words & set(names)), None)
            if part is None or part in traces.setdefault(ports, {}):
                fault = "comes twice" if part else "does not say what it holds"
                raise InputError(
                    f"{table.source}: the column {title} {fault}. Give each S-parameter two "
                    f"columns, {_EXAMPLE}."
                )
            traces[ports][part] = column
    return traces


def _complex(parts: dict[str, np.ndarray], what: str) -> np.ndarray:
    if "real" in parts and "imag" in parts:
        return parts["real"] + 1j * parts["imag"]
    size = next((part for part in ("db", "linear", "magnitude") if part in parts), None)
    turn = next((part for part in ("deg", "rad", "angle") if part in parts), None)
    if size is None or turn is None:
        raise InputError(
            f"{what} has only its {' and '.join(parts)} column. A channel needs magnitude and "
            "phase: export dB and degrees, or real and imaginary parts."
        )
    if size != "db" and parts[size].min() < 0:
        raise InputError(f"{what} has negative magnitudes. If they are dB, say so: S21(DB).")
    if turn == "angle" and np.abs(parts[turn]).max() <= 2 * np.pi:
        raise InputError(f"{what} has a phase with no unit. Name it: S21(DEG) or S21(RAD).")
    with np.errstate(all="ignore"):
        magnitude = 10 ** (parts[size] / 20) if size == "db" else parts[size]
        return magnitude * np.exp(1j * (parts[turn] if turn == "rad" else np.radians(parts[turn])))
