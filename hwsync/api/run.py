"""Capture, calibrate and estimate without pause, recording all three."""

import contextlib
import dataclasses
import logging
from collections.abc import Generator, Iterator
from os import PathLike
from pathlib import Path

from hwsync.api.live import open_live
from hwsync.api.methods import Method, Numbered
from hwsync.api.models import ModelLike, as_model, model_files
from hwsync.api.radios import seeded_setup
from hwsync.api.results import Result
from hwsync.api.run_folder import RunFolder
from hwsync.api.warm_up import compiling_alongside
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.precompile import precompile
from hwsync.model.errors import InputError
from hwsync.model.plan_checks import outside_prior
from hwsync.model.results import SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.model.signals import deferred_signals
from hwsync.view.board import Moment
from hwsync.view.feed import Feed, without_beliefs

log = logging.getLogger(__name__)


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
    resume: bool = False,
    force: bool = False,
    view: bool = False,
    listen: str | None = None,
    model: ModelLike | None = None,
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
        resume: Continue the run in `output`, with a new reference round. `snapshots` counts
            those already there.
        force: Replace files in `output`.
        view: Serve the live view. Its address is logged at level INFO.
        listen: The view's [HOST:]PORT; by default a port of 127.0.0.1.
        model: From `selfcal`, or its file.
    """
    settings = snapshots, track, coherent, seed, calibration, transmit, force, resume, view, listen
    results = stream_run(setup, output, *settings, model)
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
    resume: bool = False,
    view: bool = False,
    listen: str | None = None,
    model: ModelLike | None = None,
) -> Generator[Result, None, None]:
    """As `run`, with each estimate's number and truth."""
    if snapshots is not None and snapshots < 1:
        raise InputError(f"The number of snapshots is {snapshots}; give 1 or more.")
    if resume and force:
        raise InputError("--resume keeps the files and --force replaces them. Give only one.")
    if listen is not None and not view:
        raise InputError("--listen is the address of the live view. Add --view.")
    setup = seeded_setup(setup, seed)
    method = Method(seed=seed or 0, track=track, coherent=coherent, model=as_model(model, setup))
    Scene.of(setup)  # a setup that cannot be estimated is refused before anything transmits
    for sentence in outside_prior(setup):
        log.warning("%s", sentence)
    with contextlib.ExitStack() as resources:
        inputs = [*([] if calibration is None else [calibration]), *model_files(model)]
        feed = resources.enter_context(Feed(setup, listen, Path(output).name)) if view else None
        folder = RunFolder(resources, output, setup, method, inputs, force, resume, model)
        with compiling_alongside():  # or a stage that is seldom needed would stall the run later
            precompile(echoes_first=True)

        def estimated(numbered: Iterator[Numbered]) -> Iterator[Result]:
            for found in dataclasses.replace(method, beliefs=view).estimates(setup, numbered):
                result = Result(len(folder.results), without_beliefs(found), folder.truth)
                folder.add_result(result.estimate)
                if feed:
                    feed.show(Moment(result.index, result.title, found, folder.truth, *folder.last))
                yield result

        try:
            # Apart from the new ones: reopened radios have other clocks, so tracks start afresh.
            yield from estimated(folder.unestimated(calibration))
            missing = None if snapshots is None else snapshots - len(folder.raws)
            if missing is not None and missing <= 0:
                log.info("%s already holds %d snapshots.", output, len(folder.raws))
                return
            with open_live(setup, transmit=transmit, calibration=calibration) as live:
                yield from estimated(folder.record(live, missing))
        except (GeneratorExit, KeyboardInterrupt, SystemExit):
            if len(folder.results):
                with deferred_signals():
                    resources.close()  # being stopped is how a run ends, so the files are finished
            raise
