"""`hwsync recover`."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import click

from hwsync.cli import options, terminal

_LISTED_SPANS = 20


@click.command("recover")
@click.argument("damaged", type=options.PATH)
@options.output("NEW", "The file to write, of the same kind.")
@options.force
def command(damaged: Path, output: Path, force: bool) -> None:
    """Save the intact snapshots of a damaged or truncated file.

    DAMAGED is a raw, snapshot or results file, and is only read. Each snapshot that passes its
    checksums goes into NEW, where they are numbered from 0.

    \b
    Examples:
      hwsync recover raw.h5 -o recovered.h5
    """
    from hwsync.api.recover import recover

    with terminal.progress_bar("Recovering") as progress:
        found = recover(damaged, output, force=force, progress=progress)
    total = len(found.recovered) + len(found.lost)
    known = "" if found.count_known else "at least "
    terminal.say(f"Wrote {output}, with {len(found.recovered)} of {known}{total} snapshots.")
    if found.lost:
        terminal.say(f"Lost: {_spans(found.lost)}.")


def _spans(numbers: Sequence[int]) -> str:
    """Rising numbers in the form "2, 5 to 9"."""
    runs = itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    spans = [[number for _, number in run] for _, run in itertools.islice(runs, _LISTED_SPANS)]
    text = ", ".join(f"{span[0]} to {span[-1]}" if span[1:] else f"{span[0]}" for span in spans)
    rest = len(numbers) - sum(map(len, spans))
    return f"{text} and {rest} more" if rest else text
