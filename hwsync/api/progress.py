"""How a long step says how far it has come."""

from collections.abc import Callable

# Called as progress(done, total) after each unit of work; total is None when it is not known.
Progress = Callable[[int, int | None], object]


def no_progress(done: int, total: int | None) -> None:
    """The callback of a caller who does not watch."""
