"""Writing to the terminal: results on standard output, everything else on standard error."""

import contextlib
import sys
import unicodedata
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console

    from hwsync.api.progress import Progress

NOT_OK = 3  # exit status: done, but some estimate is not ok
_UNWRAPPED = 400
_REORDERING = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def safe(text: object) -> str:
    """One line in which whatever a terminal would obey is spelled out, as in `\\x1b`."""
    return "".join(ascii(c)[1:-1] if _is_obeyed(c) else c for c in str(text))


def _is_obeyed(character: str) -> bool:
    return (
        unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp")
        or unicodedata.bidirectional(character) in _REORDERING
    )


def say(message: str) -> None:
    """Print a message on standard error."""
    print("\n".join(map(safe, message.split("\n"))), file=sys.stderr, flush=True)


def console(*, stderr: bool = False) -> "Console":
    """A rich console that reads no markup in strings, and wraps lines only on a terminal."""
    from rich.console import Console

    width = None if (sys.stderr if stderr else sys.stdout).isatty() else _UNWRAPPED
    return Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator["Progress"]:
    """A `progress(done, total)` callback that draws a bar, if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich import progress

    with progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        console=console(stderr=True),
        transient=True,
        redirect_stdout=False,  # rich would send the results to standard error
    ) as bar:
        task = bar.add_task(safe(label), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
