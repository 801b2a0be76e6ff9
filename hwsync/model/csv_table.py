"""Tables of text as spreadsheets, instruments and people save them."""

import contextlib
import csv
import itertools
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.input_file import read_text, undecoded
from hwsync.model.limits import MAX_TEXT_BYTES

_DELIMITERS = ",;\t| "
_PREAMBLE_LINES = 200
_ABSENT = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
# By decimal mark. Digits before it may be grouped in threes.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{other} '\u2019]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:e[-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_SCIENTIFIC = re.compile(r"[-+]?\d[.,]\d+e[-+]?\d+")  # reads alike whatever the others do


@dataclass(frozen=True)
class CsvTable:
    """Cells without their quotes and padding. Each row is as long as the header.

    Attributes:
        lines: The number of each row's line in the file, from 1.
    """

    source: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]

    def fault(self, row: int, message: str) -> InputError:
        """An error that names the row's line."""
        return InputError(f"{self.source}, line {self.lines[row]}: {message}")

    def numbers(self, columns: Sequence[int], *, required: bool = True) -> np.ndarray:
        """Shape (row, column). Unless `required`, a cell may be empty, and is then NaN."""
        cells = [[row[column] for column in columns] for row in self.rows]
        with contextlib.suppress(ValueError):
            if np.isfinite(values := np.array(cells, float)).all():
                return values
        words = [[_plain(cell) for cell in row] for row in cells]
        mark = self._decimal_mark(words)
        values = np.full((len(words), len(columns)), np.nan)
        for row, column in np.ndindex(values.shape):
            word = words[row][column]
            if _SCIENTIFIC.fullmatch(word):
                values[row, column] = float(word.replace(",", "."))
            elif _NUMBER[mark].fullmatch(word):
                values[row, column] = float(re.sub(rf"[^\de+{mark}-]", "", word).replace(",", "."))
            if not np.isfinite(values[row, column]) and (required or word not in _ABSENT):
                raise self.fault(
                    row,
                    f"{self.header[columns[column]]} is {cells[row][column][:40]!r}. Give a finite "
                    "number with no unit, and one kind of decimal mark in the whole file.",
                )
        return values

    def _decimal_mark(self, words: list[list[str]]) -> str:
        """The first number that reads in only one way settles it, as 0,5 and 1,234.5 do."""
        doubtful = None
        for row, cells in enumerate(words):
            for word in cells:
                marks = [mark for mark, number in _NUMBER.items() if number.fullmatch(word)]
                if _SCIENTIFIC.fullmatch(word):
                    continue
                if len(marks) == 1:
                    return marks[0]
                if marks and "," in word:
                    doubtful = doubtful or (row, word)
        if doubtful:
            raise self.fault(
                doubtful[0],
                f"the comma in {doubtful[1]} may mark decimals or thousands. Write numbers with a "
                "decimal point and no separators.",
            )
        return "."


def read_csv(
    path: str | os.PathLike[str],
    is_header: Callable[[list[str]], bool],
    expected: str,
    assumed: Sequence[str] = (),
    names: Collection[str] = (),
) -> CsvTable:
    """The table under the first line that `is_header`, which also shows the delimiter.

    Args:
        expected: What such a line holds, for the message if there is none.
        assumed: The header of a file that holds nothing but rows of that many numbers.
        names: Cells that may start a row, even if they look like a comment.
    """
    lines = read_text(path, MAX_TEXT_BYTES).split("\n")
    try:
        for (number, line), delimiter in itertools.product(
            enumerate(lines[:_PREAMBLE_LINES], 1), _DELIMITERS
        ):
            header = _cells(next(_reader([line.lstrip("#!% ")], delimiter), []))
            if is_header(header):
                return _table(str(path), header, lines, number, delimiter, names)
        first = next((line for line in lines if _is_content([line.strip()])), "")
        for delimiter in ";\t, " if assumed else "":
            cells = _cells(next(_reader([first], delimiter), []))
            if len(cells) == len(assumed) and all(map(_is_number, cells)):
                return _table(str(path), list(assumed), lines, 0, delimiter, names)
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file ({error}). Save it as one.") from None
    raise InputError(f"{path} has no header line with {expected}. Add one.")


def column_key(title: str) -> str:
    """A column's title as a key: "X (m)" reads x_m."""
    return "_".join(re.findall(r"[^\W_]+", _plain(title).replace("°", " deg")))


def _table(
    source: str, header: list[str], lines: list[str], start: int, mark: str, names: Collection[str]
) -> CsvTable:
    table = CsvTable(source, header, [], [])
    reader = _reader(lines[start:], mark)
    for record in reader:
        cells = _cells(record)
        if cells == header or not (_is_content(cells) or (cells and cells[0] in names)):
            continue
        table.lines.append(start + reader.line_num)
        if not len(cells) <= len(header) <= len(record):
            raise table.fault(
                -1,
                f"it has {len(record)} cell(s), and the header has {len(header)}. Look for a line "
                "that is no row of the table, a lost cell, or decimal commas.",
            )
        if any(cell.count("\n") and cell.count(mark) >= len(header) - 1 for cell in cells):
            raise table.fault(-1, "a quoted cell runs on over other rows. Close its quote.")
        table.rows.append(cells + [""] * (len(header) - len(cells)))
    if not table.rows:
        raise InputError(f"{source} has no rows under its header. Check that it is the right file.")
    return table


def _reader(lines: list[str], delimiter: str) -> Any:
    ends = " \t" if delimiter == " " else ""
    ended = (line.strip(ends) + "\n" for line in lines)
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True)


def _cells(record: list[str]) -> list[str]:
    """Without padding, and without the empty ones at the end."""
    cells = [cell.strip().strip("\u200b") for cell in record]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_content(cells: list[str]) -> bool:
    """Not a blank line, a comment, a Markdown fence, or the END of an analyser's block."""
    return any(cells) and not cells[0].startswith(("#", "!", "```")) and cells != ["END"]


def _is_number(cell: str) -> bool:
    return any(number.fullmatch(_plain(cell)) for number in _NUMBER.values())


def _plain(cell: str) -> str:
    if undecoded(cell):
        cell = cell.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
    return unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-").lower()
