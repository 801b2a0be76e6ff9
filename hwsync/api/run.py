"""Capture, calibrate and estimate without pause, recording all three."""

import contextlib
import dataclasses
from collections.abc import Generator, Iterator
from os import PathLike

from hwsync.api.folder import prepare_folder
from hwsync.api.live import open_live
from hwsync.api.methods import Method, Numbered
from hwsync.api.radios import seeded_setup
from hwsync.api.results import Result
from hwsync.estimator.scene import Scene
from hwsync.model.errors import InputError
from hwsync.model.geometry import State
from hwsync.model.results import SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.recordings.raw_file import RawWriter
from hwsync.recordings.result_file import ResultWriter
from hwsync.recordings.snapshot_file import SnapshotWriter

FILES = ("raw.h5", "snapshots.h5", "results.h5")


def run(
    setup: Setup | str | PathLike[str],
    output: str | PathLike[str],
    *,
    snapshots: int | None = None,
    track: bool = True,
    coherent: bool = False,
    seed: int | None = None,
    calibration: str | PathLike[str] | None = None,
    transmit: bool = False,
    force: bool = False,
) -> Generator[SnapshotEstimate, None, None]:
    """Open the radios, and yield an estimate for each new snapshot.

    Each snapshot is on disk before its estimate is yielded. Closing the generator, or Ctrl-C,
    ends the run and finishes the files.

    Args:
        output: The folder for raw.h5, snapshots.h5 and results.h5.
        snapshots: Stop after this many; by default never.
        track: Carry beliefs from snapshot to snapshot, as in `estimate`.
        coherent: Use the carrier phase where that is safe, and report phase offsets.
        seed: For the estimator and, in place of `simulation.seed`, for simulated radios.
        calibration: A file from `solve_calibration`, instead of a reference round.
        transmit: Allow real radios to send.
        force: Replace files in `output`.
    """
    results = stream_run(
        setup, output, snapshots, track, coherent, seed, calibration, transmit, force
    )
    with contextlib.closing(results):
        for result in results:
            yield result.estimate


def stream_run(
    setup: Setup | str | PathLike[str],
    output: str | PathLike[str],
    snapshots: int | None,
    track: bool,
    coherent: bool,
    seed: int | None,
    calibration: str | PathLike[str] | None,
    transmit: bool,
    force: bool,
) -> Generator[Result, None, None]:
    """As `run`, with each estimate's number and truth."""
    if snapshots is not None and snapshots < 1:
        raise InputError(f"The number of snapshots is {snapshots}; give 1 or more.")
    setup, method = (
        seeded_setup(setup, seed),
        Method(seed=seed or 0, track=track, coherent=coherent),
    )
    Scene.of(setup)  # a setup that cannot be estimated is refused before anything transmits
    with contextlib.ExitStack() as resources:
        paths = resources.enter_context(prepare_folder(output, FILES, force))
        inputs = [] if calibration is None else [calibration]
        provenance = {"source": FILES[1], "method": dataclasses.asdict(method)}
        raws = RawWriter(paths[0], setup, force=force, inputs=inputs, durable=True)
        channels = SnapshotWriter(paths[1], setup, force=force, inputs=inputs, durable=True)
        stored = ResultWriter(
            paths[2], setup, force=force, inputs=inputs, durable=True, provenance=provenance
        )
        for writer in (raws, channels, stored):
            resources.enter_context(writer)
        live = resources.enter_context(open_live(setup, transmit=transmit, calibration=calibration))
        raws.header = live.header
        truth: dict[str, State] = {}

        def recorded() -> Iterator[Numbered]:
            nonlocal truth
            for index, (raw, snapshot, states) in enumerate(live.snapshots(snapshots)):
                truth = states or {}
                raws.append(raw, truth)
                channels.append(snapshot, truth)
                yield index, snapshot

        try:
            for index, estimate in enumerate(method.estimates(setup, recorded())):
                stored.append(estimate, truth)
                yield Result(index, estimate, truth)
        except (GeneratorExit, KeyboardInterrupt, SystemExit):
            if len(stored):
                resources.close()  # being stopped is how a run ends, so the files are finished
            raise
