"""Snapshots or results to one HTML page."""

import contextlib
import logging
from collections.abc import Generator
from os import PathLike
from pathlib import Path

from hwsync.api.estimate import stream_results
from hwsync.api.methods import Method
from hwsync.api.progress import Progress, no_progress
from hwsync.api.results import Result, announce, truth_or_nothing
from hwsync.model.errors import InputError
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot
from hwsync.recordings.output import PathName, safe_output
from hwsync.recordings.reader import DamagedSnapshot, kind_of
from hwsync.recordings.result_file import ResultReader
from hwsync.recordings.snapshot_file import SnapshotReader
from hwsync.report.document import Report

_log = logging.getLogger(__name__)


def write_report(
    source: str | PathLike[str],
    output: str | PathLike[str],
    *,
    channels: str | PathLike[str] | None = None,
    snapshot: int | None = None,
    force: bool = False,
    progress: Progress = no_progress,
) -> Path:
    """Write one self-contained HTML page, and return its path.

    Args:
        source: Results that `estimate` or `run` stored as HDF5; or snapshots, which are then
            estimated with the default settings.
        channels: The snapshot file that the results came from, for the spectra.
        snapshot: The number of the snapshot to show in detail; by default the last.
        force: Replace `output` if it exists.
        progress: Called as `progress(done, total)` after each snapshot.
    """
    with contextlib.ExitStack() as resources:
        reader: ResultReader | SnapshotReader
        if kind_of(source) == "results":
            reader = resources.enter_context(ResultReader(source))
            results = _stored_results(reader, progress)
        elif channels is None:
            reader, channels = resources.enter_context(SnapshotReader(source)), source
            results = stream_results(source, None, Method(), progress=progress)
        else:
            raise InputError(f"--channels goes with a file of results, and {source} is not one.")
        resources.enter_context(contextlib.closing(results))
        if snapshot is not None and not 0 <= snapshot < len(reader):
            raise InputError(
                f"--snapshot is {snapshot}, but {source} holds snapshots 0 to {len(reader) - 1}."
            )
        inputs = [source, channels or source]
        temporary = resources.enter_context(safe_output(output, force=force, inputs=inputs))

        document, shown = Report(reader.setup), None
        for result in results:
            document.add(result.index, result.estimate, result.truth)
            if snapshot in (None, result.index):
                shown = result
        if shown is None:
            raise InputError(f"{source}: what was to be shown is damaged. Estimate it again.")
        measured = _measured(channels, reader.setup, shown) if channels else None
        page = document.render(
            Path(source).name, shown.title, shown.estimate, shown.truth, measured
        )
        temporary.write_text(page, encoding="utf-8")
    return Path(output)


def _stored_results(reader: ResultReader, progress: Progress) -> Generator[Result, None, None]:
    announce(reader)
    pooled = bool(reader.provenance.get("method", {}).get("static"))
    for position, found in reader.intact(lambda damage: _log.warning("%s", damage)):
        truth = truth_or_nothing(reader, position)
        yield Result(reader.source_index(position), found, truth, pooled)
        progress(position + 1, len(reader))


def _measured(channels: PathName, setup: Setup, result: Result) -> Snapshot | None:
    """The snapshot that `result` was estimated from; of pooled ones, the first."""
    foreign = InputError(
        f"{channels} is not the file that these results came from. Give that one, or none."
    )
    with SnapshotReader(channels) as reader:
        if reader.setup != setup or result.index >= len(reader):
            raise foreign
        try:
            snapshot = reader.read(result.index)
        except DamagedSnapshot:
            return None
    if not result.pooled and result.estimate.time_s not in (None, snapshot.time_s):
        raise foreign
    return snapshot
