"""The whole chain on simulated radios, through the same steps and files as in a lab."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from importlib import resources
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
from hwsync.api.selfcal import selfcal
from hwsync.api.warm_up import compiling_alongside
from hwsync.recordings.output import safe_output

FILES = ("setup.toml", "raw.h5", "snapshots.h5", "results.h5", "report.html")
WALK_FILES = (*FILES[:3], "model.h5", "results.h5", "model.html", "report.html")
_WALK, _STANDING = 20, 4  # snapshots, as in walk.toml
_SNAPSHOTS = 8  # enough for the report's plots over time


def demo(
    folder: Path,
    room: bool,
    seed: int,
    force: bool,
    stage: Callable[[str], AbstractContextManager[Progress]],
) -> list[Result]:
    """Write FILES into `folder`. `stage(label)` gives the progress callback of each step."""
    with prepare_folder(folder, FILES, force) as paths, compiling_alongside():
        setup, raw, snapshots, stored, page = paths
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


def walk_demo(
    folder: Path, seed: int, force: bool, stage: Callable[[str], AbstractContextManager[Progress]]
) -> list[Result]:
    """As `demo`, with WALK_FILES: radios that are not calibrated, a walk, `selfcal`, and poses."""
    with prepare_folder(folder, WALK_FILES, force) as paths, compiling_alongside():
        setup, raw, snapshots, model, stored, model_page, page = paths
        text = (resources.files(__package__) / "walk.toml").read_text("utf-8")
        with safe_output(setup, force=force) as temporary:
            temporary.write_text(text.replace("\nseed = 0\n", f"\nseed = {seed}\n"), "utf-8")
        with stage("Capturing") as progress:
            capture(setup, raw, snapshots=_WALK + _STANDING, force=force, progress=progress)
        with stage("Measuring channels") as progress:
            calibrate(raw, snapshots, force=force, progress=progress)
        with stage("Self-calibrating") as progress:
            selfcal(
                snapshots, model, select=slice(_WALK), seed=seed, force=force, progress=progress
            )
        with stage("Estimating") as progress:
            later = slice(_WALK, None)
            results = list(
                stream_results(
                    snapshots,
                    stored,
                    Method(seed=seed),
                    1,
                    None,
                    force,
                    progress,
                    select=later,
                    model=model,
                )
            )
        with stage("Reporting") as progress:
            write_report(model, model_page, force=force)
            write_report(stored, page, channels=snapshots, force=force, progress=progress)
    return results
