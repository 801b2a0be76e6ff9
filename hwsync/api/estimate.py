"""Snapshots to poses and clock offsets."""

import contextlib
import dataclasses
from collections.abc import Generator, Iterator
from os import PathLike
from typing import Literal

from hwsync.api.estimates import Estimates
from hwsync.api.methods import Method, Numbered
from hwsync.api.models import ModelLike, as_model, model_files, provenance_of
from hwsync.api.progress import Progress, no_progress
from hwsync.api.results import Result, result_store
from hwsync.api.setups import SetupLike
from hwsync.api.sources import Channels, Source, open_source
from hwsync.model.geometry import State


def estimate(
    snapshots: Channels,
    output: str | PathLike[str] | None = None,
    *,
    setup: SetupLike | None = None,
    select: slice | None = None,
    model: ModelLike | None = None,
    method: Literal["default", "paper"] = "default",
    track: bool = False,
    static: bool = False,
    coherent: bool = False,
    beliefs: bool = False,
    seed: int = 0,
    particles: int | None = None,
    iterations: int | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress = no_progress,
) -> Estimates:
    """Estimate every unknown position, orientation and clock offset in channel snapshots.

    Args:
        snapshots: A file from `calibrate` or `import_channels`; or a mapping of
            `frequencies_hz`, optionally `time_s`, and for each link a complex array RX_from_TX
            with axes (snapshot, frequency, rx element, tx element), the first optional.
        output: Where to store the results too: .csv, .json, .npz, .mat, or else HDF5.
        setup: A path, a `Setup` or a dictionary. A mapping needs it; for a file it replaces the
            stored one, as with a corrected survey or prior.
        select: The snapshots to estimate, as in `slice(0, 100, 10)`.
        model: From `selfcal`, or its file.
        method: "paper" is the published algorithm, with `particles` and `iterations`.
        track: Carry beliefs from snapshot to snapshot, and report velocity and clock drift.
        static: Pool the snapshots of a still scene into one estimate.
        coherent: Use the carrier phase where that is safe, and report phase offsets.
        beliefs: Give each aperture's posterior as weighted particles.
        seed: The same seed gives the same result, however the work is split.
        jobs: The number of processes to work in.
        scheduler: The address of a Dask scheduler, instead of `jobs`.
        force: Replace `output` if it exists.
        progress: Called as `progress(done, total)` after each snapshot.

    Returns:
        One estimate for each snapshot, or one in all if `static`. A damaged snapshot is logged,
        and comes back "undetermined".
    """
    chosen = Method(method, seed, particles, iterations, track, static, coherent, beliefs)
    with open_source(snapshots, setup, select) as source:
        results = _results(source, output, chosen, model, jobs, scheduler, force, progress)
        return Estimates(source.setup, results)


def stream_results(
    snapshots: Channels,
    output: str | PathLike[str] | None,
    method: Method,
    jobs: int = 1,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress = no_progress,
    *,
    setup: SetupLike | None = None,
    select: slice | None = None,
    model: ModelLike | None = None,
) -> Generator[Result, None, None]:
    """As `estimate`, in constant memory. `output` appears when the last result has been taken."""
    with open_source(snapshots, setup, select) as source:
        yield from _results(source, output, method, model, jobs, scheduler, force, progress)


def _results(
    source: Source,
    output: str | PathLike[str] | None,
    method: Method,
    model: ModelLike | None,
    jobs: int,
    scheduler: str | None,
    force: bool,
    progress: Progress,
) -> Generator[Result, None, None]:
    method = dataclasses.replace(method, model=as_model(model, source.setup))
    with contextlib.ExitStack() as resources:
        provenance = provenance_of(method, source.name, model)
        inputs = [*source.files, *model_files(model)]
        store = resources.enter_context(
            result_store(output, source.setup, provenance, force, inputs=inputs)
        )
        numbered = _counted(source, progress if method.static else no_progress)
        estimates = method.estimates(source.setup, numbered, jobs, scheduler)
        resources.enter_context(contextlib.closing(estimates))
        progress(0, len(source.indices))
        for done, found in enumerate(estimates):
            index = source.indices[done]
            if method.static:
                result = Result(index, found, _mean_truth(source), pooled=True)
            else:
                result = Result(index, found, source.truth(index))
                progress(done + 1, len(source.indices))
            store(result)
            yield result


def _counted(source: Source, progress: Progress) -> Iterator[Numbered]:
    for done, numbered in enumerate(source.snapshots, start=1):
        yield numbered
        progress(done, len(source.indices))


def _mean_truth(source: Source) -> dict[str, State]:
    """The truth at the snapshots' mean time, to which a pooled estimate refers a drifting clock."""
    means: dict[str, State] = {}
    truths = filter(None, map(source.truth, source.indices))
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
