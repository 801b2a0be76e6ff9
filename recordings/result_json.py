"""Estimates as the JSON document that `hwsync estimate --json` prints."""

import contextlib
import dataclasses
import json
from collections.abc import Iterable
from typing import Any, Self, TextIO

from hwsync.model.results import SnapshotEstimate
from hwsync.recordings.output import PathName, safe_output
from hwsync.recordings.plain import from_plain, to_plain


def estimate_to_json(estimate: SnapshotEstimate, *, history: bool = False) -> dict[str, Any]:
    """Every field under its own name, with null for what is absent or not finite.

    Only an aperture's `belief` is left out where there is none.
    """
    entry = to_plain(estimate if history else dataclasses.replace(estimate, history=()))
    if not history:
        del entry["history"]
    for aperture in entry["apertures"].values():
        if aperture["belief"] is None:
            del aperture["belief"]
    return entry


def estimate_from_json(entry: dict[str, Any]) -> SnapshotEstimate:
    """The estimate that `estimate_to_json` made `entry` from."""
    return from_plain(SnapshotEstimate, entry)


class ResultJsonStream:
    """Writes {"snapshots": [...]} as ASCII, an entry a line, and nothing before the first."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._count = 0

    def append(self, estimate: SnapshotEstimate, index: int | None = None) -> None:
        """Add the estimate of the snapshot numbered `index`, by default the next."""
        entry = {"index": self._count if index is None else index} | estimate_to_json(estimate)
        self._stream.write(",\n" if self._count else '{"snapshots": [\n')
        self._stream.write(json.dumps(entry, allow_nan=False))
        self._count += 1

    def close(self) -> None:
        """End the document. The stream stays open."""
        self._stream.write("\n]}\n" if self._count else '{"snapshots": []}\n')


class ResultJsonWriter(ResultJsonStream):
    """A context manager that writes the whole document to a file, or nothing."""

    def __init__(
        self, path: PathName, *, force: bool = False, inputs: Iterable[PathName] = ()
    ) -> None:
        self._output = safe_output(path, force=force, inputs=inputs)

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as resources:
            temporary = resources.enter_context(self._output)
            super().__init__(resources.enter_context(temporary.open("w", encoding="ascii")))
            resources.callback(self.close)
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._resources.__exit__(*exception)
