"""Printing a plain table."""

from collections.abc import Iterable, Sequence

from rich.table import Table

from hwsync.cli import terminal


def print_columns(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print rows of text under a header, with units on its second line. Long cells wrap."""
    table = Table(box=None, pad_edge=False, header_style="dim")
    for title in header:
        table.add_column(title.replace(" (", "\n("), overflow="fold")
    for row in rows:
        table.add_row(*map(terminal.safe, row))
    terminal.console().print(table)
