"""Printing results as they come: as tables for people, or as one JSON document."""

import contextlib
import sys
import textwrap
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence

from rich.cells import cell_len
from rich.live import Live
from rich.text import Text

from hwsync.api.results import Result
from hwsync.cli import terminal
from hwsync.recordings.result_json import ResultJsonStream
from hwsync.report import rows
from hwsync.report.accuracy import Tally

_STATUS_STYLES = {"ok": "green", "ambiguous": "yellow", "poor_fit": "red", "undetermined": "red"}
# Wide enough for the usual values, so that the tables of successive snapshots line up.
_LEAST_WIDTHS = (8, 12, 23, 22)
_GAP = 2


def print_tables(results: Iterable[Result], only_last: bool = False) -> bool:
    """Print a table for each result and a summary of several. Returns whether all were ok."""
    console, tally = terminal.console(), Tally()
    counted = _counted(results, tally)
    for number, result in enumerate(deque(counted, maxlen=1) if only_last else counted):
        if number:
            console.line()
        console.print(_result_table(result, console.width), soft_wrap=True)
    if tally.snapshots > 1:
        console.line()
        console.print(_tally_table(tally, console.width), soft_wrap=True)
    return tally.ok


def print_live(results: Iterable[Result]) -> bool:
    """As `print_tables`, but on a terminal each table takes the place of the one before."""
    if not sys.stdout.isatty():
        return print_tables(results)
    console = terminal.console()

    def watched() -> Generator[Result, None, None]:
        with Live(console=console, transient=True, refresh_per_second=8) as live:
            for result in results:
                hint = ("\n\nCtrl-C ends the run and keeps the recording.", "dim")
                live.update(Text.assemble(_result_table(result, console.width), hint))
                yield result

    with contextlib.closing(watched()) as shown:
        return print_tables(shown, only_last=True)


def _counted(results: Iterable[Result], tally: Tally) -> Iterator[Result]:
    for result in results:
        tally.add(result.estimate, result.truth)
        yield result


def print_json(results: Iterable[Result]) -> bool:
    """Print one document, a snapshot to a line. Returns whether all were ok."""
    document, ok = ResultJsonStream(sys.stdout), True
    for result in results:
        document.append(result.estimate, result.index)
        sys.stdout.flush()
        ok = ok and result.estimate.ok
    document.close()
    return ok


def _result_table(result: Result, width: int) -> Text:
    body = rows.estimate_rows(result.estimate, result.truth)
    table = _table(result.title, rows.HEADER, list(body), width)
    for remark in rows.remarks(result.estimate):
        table.append("\n" + textwrap.fill(terminal.safe(remark), width), "yellow")
    return table


def _tally_table(tally: Tally, width: int) -> Text:
    title = f"All {tally.snapshots} snapshots (RMS over the estimates that are ok)"
    return _table(title, rows.TALLY_HEADER, list(rows.tally_rows(tally)), width)


def _table(title: str, header: Sequence[str], body: Sequence[rows.Row], width: int) -> Text:
    lines = [list(header), *([terminal.safe(row.name), row.label, *row.cells] for row in body)]
    # The last cell of a line has no width: it runs on.
    widths = [
        _GAP + max(least, *(cell_len(line[column]) for line in lines if column < len(line) - 1))
        for column, least in enumerate(_LEAST_WIDTHS)
    ]
    indent = widths[0] + widths[1]
    table = Text.assemble((terminal.safe(title), "bold"))
    for number, (*cells, last) in enumerate(lines):
        table.append("\n")
        for column, cell in enumerate(cells):
            style = _STATUS_STYLES.get(cell, "dim") if column == 1 else ""
            table.append(cell, style if number else "dim")
            table.append(" " * (widths[column] - cell_len(cell)))
        wrapped = textwrap.wrap(terminal.safe(last), max(width - indent, 30))
        table.append(("\n" + " " * indent).join(wrapped), "" if number else "dim")
        table.rstrip()
    return table
