"""The whole chain on simulated radios, through the same steps and files as in a lab."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from hwsync.api.calibrate import calibrate
from hwsync.api.capture import capture
from hwsync.api.estimate import stream_results
from hwsync.api.folder import prepare_folder
from hwsync.api.init import init
from hwsync.api.methods import Method
from hwsync.api.progress import Progress
from hwsync.api.report import write_report
from hwsync.api.results import Result

FILES = ("setup.toml", "raw.h5", "snapshots.h5", "results.h5", "report.html")
_SNAPSHOTS = 8  # enough for the report's plots over time


def demo(
    folder: Path,
    room: bool,
    seed: int,
    force: bool,
    stage: Callable[[str], AbstractContextManager[Progress]],
) -> list[Result]:
    """Write FILES into `folder`. `stage(label)` gives the progress callback of each step."""
    with prepare_folder(folder, FILES, force) as (setup, raw, snapshots, stored, page):
        init(setup, room=room, seed=seed, force=force)
        with stage("Capturing") as progress:
            capture(setup, raw, snapshots=_SNAPSHOTS, force=force, progress=progress)
        with stage("Calibrating") as progress:
            calibrate(raw, snapshots, force=force, progress=progress)
        with stage("Estimating") as progress:
            method = Method(seed=seed)
            results = list(
                stream_results(snapshots, stored, method, force=force, progress=progress)
            )
        with stage("Reporting") as progress:
            write_report(stored, page, channels=snapshots, force=force, progress=progress)
    return results
