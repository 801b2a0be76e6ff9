"""Snapshots to poses and clock offsets."""

import contextlib
import dataclasses
import logging
from collections.abc import Generator, Iterator
from os import PathLike
from typing import Literal

from hwsync.api.methods import Method, Numbered
from hwsync.api.progress import Progress, no_progress
from hwsync.api.results import Result, announce, result_store, truth_or_nothing
from hwsync.model.geometry import State
from hwsync.model.results import SnapshotEstimate
from hwsync.recordings.reader import DamagedSnapshot
from hwsync.recordings.snapshot_file import SnapshotReader

_log = logging.getLogger(__name__)


def estimate(
    snapshots: str | PathLike[str],
    output: str | PathLike[str] | None = None,
    *,
    method: Literal["default", "paper"] = "default",
    track: bool = False,
    static: bool = False,
    coherent: bool = False,
    seed: int = 0,
    particles: int | None = None,
    iterations: int | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress = no_progress,
) -> list[SnapshotEstimate]:
    """Estimate every unknown position, orientation and clock offset in a snapshot file.

    Args:
        snapshots: A file from `calibrate` or `import_channels`.
        output: Where to store the results too: .csv, .json, or else HDF5.
        method: "paper" is the published algorithm, with `particles` and `iterations`.
        track: Carry beliefs from snapshot to snapshot, and report velocity and clock drift.
        static: Pool the snapshots of a still scene into one estimate.
        coherent: Use the carrier phase where that is safe, and report phase offsets.
        seed: The same seed gives the same result, however the work is split.
        jobs: The number of processes to work in.
        scheduler: The address of a Dask scheduler, instead of `jobs`.
        force: Replace `output` if it exists.
        progress: Called as `progress(done, total)` after each snapshot.

    Returns:
        One estimate for each snapshot, or one in all if `static`. A damaged snapshot is logged,
        and comes back "undetermined".
    """
    chosen = Method(method, seed, particles, iterations, track, static, coherent)
    results = stream_results(snapshots, output, chosen, jobs, scheduler, force, progress)
    return [result.estimate for result in results]


def stream_results(
    snapshots: str | PathLike[str],
    output: str | PathLike[str] | None,
    method: Method,
    jobs: int = 1,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress = no_progress,
) -> Generator[Result, None, None]:
    """As `estimate`, in constant memory. `output` appears when the last result has been taken."""
    with contextlib.ExitStack() as resources:
        reader = resources.enter_context(SnapshotReader(snapshots))
        announce(reader)
        provenance = {"source": reader.path.name, "method": dataclasses.asdict(method)}
        store = resources.enter_context(
            result_store(output, reader.setup, provenance, force, inputs=[reader.path])
        )
        estimates = method.estimates(
            reader.setup,
            _numbered(reader, progress if method.static else no_progress),
            jobs,
            scheduler,
        )
        resources.enter_context(contextlib.closing(estimates))
        progress(0, len(reader))
        for index, found in enumerate(estimates):
            if method.static:
                result = Result(index, found, _mean_truth(reader), pooled=True)
            else:
                result = Result(index, found, truth_or_nothing(reader, index))
                progress(index + 1, len(reader))
            store(result)
            yield result


def _numbered(reader: SnapshotReader, progress: Progress) -> Iterator[Numbered]:
    for index in range(len(reader)):
        try:
            yield index, reader.read(index)
        except DamagedSnapshot as damage:
            _log.warning("%s", damage)
            yield index, damage
        progress(index + 1, len(reader))


def _mean_truth(reader: SnapshotReader) -> dict[str, State]:
    """The truth at the snapshots' mean time, to which a pooled estimate refers a drifting clock."""
    means: dict[str, State] = {}
    truths = filter(None, (truth_or_nothing(reader, index) for index in range(len(reader))))
    for count, truth in enumerate(truths, start=1):
        for name, state in truth.items():
            mean = means.get(name, state)
            means[name] = dataclasses.replace(
                mean,
                position_m=mean.position_m + (state.position_m - mean.position_m) / count,
                clock_offset_s=mean.clock_offset_s
                + (state.clock_offset_s - mean.clock_offset_s) / count,
            )
    return means
