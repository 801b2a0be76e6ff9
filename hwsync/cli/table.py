"""Printing results as they come: as tables for people, or as one JSON document."""

import contextlib
import sys
from collections import deque
from collections.abc import Generator, Iterable, Iterator

from rich.live import Live
from rich.text import Text

from hwsync.api.results import Result
from hwsync.cli import terminal
from hwsync.cli.screen import result_screen, tally_screen
from hwsync.recordings.result_json import ResultJsonStream
from hwsync.report.accuracy import Tally

_HINT = "Ctrl-C ends the run and keeps the recording."


def print_tables(results: Iterable[Result], only_last: bool = False) -> bool:
    """Print a table for each result and a summary of several. Returns whether all were ok."""
    console, tally = terminal.console(), Tally()
    height = console.height - 1 if sys.stdout.isatty() else None  # one line is the prompt's
    counted = _counted(results, tally)
    for number, result in enumerate(deque(counted, maxlen=1) if only_last else counted):
        if number:
            console.line()
        console.print(result_screen(result, console.width, height), soft_wrap=True)
    if tally.snapshots > 1:
        console.line()
        console.print(tally_screen(tally, console.width), soft_wrap=True)
    return tally.ok


def print_live(results: Iterable[Result]) -> bool:
    """As `print_tables`, but on a terminal each table takes the place of the one before."""
    if not sys.stdout.isatty():
        return print_tables(results)
    console = terminal.console()
    latest: deque[Result] = deque(maxlen=1)

    def screen() -> Text:
        """Laid out only when it is drawn, which may be far less often than results come."""
        if not latest:
            return Text()
        table = result_screen(latest[0], console.width, console.height - 2, scrolls=False)
        return Text.assemble(table, "\n", (_HINT, "dim"))

    def watched() -> Generator[Result, None, None]:
        with Live(console=console, transient=True, refresh_per_second=8, get_renderable=screen):
            for result in results:
                latest.append(result)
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
