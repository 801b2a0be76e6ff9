"""Results, snapshots, raw IQ, a calibration or a model to one HTML page."""

import contextlib
import logging
from collections.abc import Generator
from os import PathLike
from pathlib import Path

from hwsync.api.estimate import stream_results
from hwsync.api.methods import Method
from hwsync.api.progress import Progress, no_progress
from hwsync.api.recording import Recording
from hwsync.api.results import Result, announce
from hwsync.model.errors import InputError
from hwsync.recordings.calibration_file import read_calibration
from hwsync.recordings.model_file import read_model
from hwsync.recordings.output import PathName, safe_output
from hwsync.recordings.raw_file import RawReader
from hwsync.recordings.reader import DamagedSnapshot, kind_of
from hwsync.recordings.result_file import ResultReader
from hwsync.report.document import Report, calibration_page, capture_page, model_page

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
        source: The folder of a run; results that `estimate` stored as HDF5; snapshots, which are
            then estimated with the default settings; a raw capture; a calibration; or a model.
        channels: The snapshot file that the results came from, for the plots of the CSI.
        snapshot: The number of the snapshot to show in detail; by default the last.
        force: Replace `output` if it exists.
        progress: Called as `progress(done, total)` after each snapshot.
    """
    kind = None if Path(source).is_dir() else kind_of(source)
    with contextlib.ExitStack() as resources:
        recording = None
        if channels or kind not in ("raw", "calibration", "model"):
            recording = Recording(resources, source, channels)
        inputs = [source] if recording is None else recording.files
        temporary = resources.enter_context(safe_output(output, force=force, inputs=inputs))
        if recording is not None:
            page = _results_page(recording, snapshot, progress)
        elif kind == "raw":
            page = _capture_page(source, snapshot)
        elif snapshot is not None:
            raise InputError(f"{source} is a {kind}, with no snapshots. Leave out --snapshot.")
        elif kind == "model":
            page = model_page(Path(source).name, read_model(source))
        else:
            page = calibration_page(Path(source).name, read_calibration(source))
        temporary.write_text(page, encoding="utf-8")
    return Path(output)


def _capture_page(source: PathName, snapshot: int | None) -> str:
    with RawReader(source) as reader:
        announce(reader)
        index = len(reader) - 1 if snapshot is None else snapshot
        if not 0 <= index < len(reader):
            raise _absent(index, source, 0, len(reader) - 1)
        raw = reader.read(index)
        return capture_page(Path(source).name, reader.setup, reader.header, raw, index, len(reader))


def _results_page(recording: Recording, snapshot: int | None, progress: Progress) -> str:
    path = recording.reader.path
    if isinstance(recording.reader, ResultReader):
        results = _stored_results(recording, progress)
    elif snapshot is None or 0 <= snapshot < len(recording):
        results = stream_results(path, None, Method(beliefs=True), progress=progress)
    else:
        raise _absent(snapshot, path, 0, len(recording) - 1)
    document, shown = Report(recording.setup), None
    numbers: list[int] = []  # of the first snapshot and the last
    with contextlib.closing(results):
        for result in results:
            document.add(result.index, result.estimate, result.truth)
            numbers[1:] = [result.index]
            if snapshot in (None, result.index):
                shown = result
    if shown is None and numbers and snapshot is not None:
        raise _absent(snapshot, path, numbers[0], numbers[-1])
    if shown is None:
        raise InputError(f"{path}: what was to be shown is damaged. Try `hwsync recover`.")
    measured = recording.measured(shown)
    return document.render(recording.name, shown.title, shown.estimate, shown.truth, measured)


def _stored_results(recording: Recording, progress: Progress) -> Generator[Result, None, None]:
    recording.check()
    for position in range(len(recording)):
        try:
            yield recording.result(position)
        except DamagedSnapshot as damage:
            _log.warning("%s", damage)
        progress(position + 1, len(recording))


def _absent(snapshot: int, source: PathName, first: int, last: int) -> InputError:
    gap = ", without that one" if first < snapshot < last else ""
    return InputError(
        f"--snapshot is {snapshot}, but {source} holds snapshots {first} to {last}{gap}."
    )
