"""The three recordings of a run, and carrying them on after an interruption."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hwsync.api.calibrate import make_calibrator
from hwsync.api.folder import prepare_folder
from hwsync.api.live import Live
from hwsync.api.methods import Method, Numbered
from hwsync.api.models import ModelLike, provenance_of
from hwsync.api.results import truth_or_nothing
from hwsync.model.errors import InputError
from hwsync.model.geometry import State
from hwsync.model.raw import RawSnapshot
from hwsync.model.results import SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot
from hwsync.recordings.calibration_file import write_calibration
from hwsync.recordings.output import PathName
from hwsync.recordings.raw_file import RawReader, RawWriter
from hwsync.recordings.reader import DamagedSnapshot
from hwsync.recordings.result_file import ResultReader, ResultWriter
from hwsync.recordings.scribe import Scribe
from hwsync.recordings.snapshot_file import SnapshotReader, SnapshotWriter

FILES = ("raw.h5", "snapshots.h5", "results.h5")
_LATER_CALIBRATION = re.compile(r"calibration-from-(\d+)\.h5")


class RunFolder:
    """Open writers. A snapshot goes to `raws`, `channels` and `results`, in that order.

    The first two are written on another core, while the snapshot is calibrated and estimated.

    Attributes:
        truth: Of the snapshot that was yielded last.
        last: That snapshot and its raw IQ, if they were just measured.
    """

    def __init__(
        self,
        resources: contextlib.ExitStack,
        folder: PathName,
        setup: Setup,
        method: Method,
        inputs: list[PathName],
        force: bool,
        resume: bool,
        model: ModelLike | None = None,
    ) -> None:
        self._paths = paths = resources.enter_context(
            prepare_folder(folder, FILES, force or resume)
        )
        self._folder, self._setup = paths[0].parent, setup
        options: dict[str, Any] = {"force": force, "inputs": inputs, "resume": resume}
        provenance = provenance_of(method, FILES[1], model)
        self.raws = RawWriter(paths[0], setup, durable=True, **options)
        self.channels = SnapshotWriter(paths[1], setup, durable=True, **options)
        self.results = ResultWriter(paths[2], setup, provenance=provenance, durable=True, **options)
        for writer in (self.raws, self.channels, self.results):
            resources.enter_context(writer)
        self._scribe = resources.enter_context(Scribe([self.raws, self.channels]))
        self.truth: dict[str, State] = {}
        self.last: tuple[Snapshot | None, RawSnapshot | None] = None, None
        self._check_resumable(method)

    def unestimated(self, calibration: PathName | None) -> Iterator[Numbered]:
        """The snapshots that an interruption left without a result, calibrated if need be."""
        for index in range(len(self.results), len(self.raws)):
            if index == len(self.channels):
                with RawReader(self._paths[0]) as raws:
                    stored = self._calibration_of(index) or calibration
                    calibrator = make_calibrator(self._setup, raws.header, stored)
                    self.channels.append(calibrator(raws.read(index)), raws.truth(index))
            with SnapshotReader(self._paths[1]) as reader:
                self.truth = truth_or_nothing(reader, index)
                try:
                    snapshot: Snapshot | DamagedSnapshot = reader.read(index)
                except DamagedSnapshot as damage:
                    snapshot = damage
            yield index, snapshot

    def record(self, live: Live, count: int | None) -> Iterator[Numbered]:
        """New snapshots, each on its way to disk. Each needs `add_result` before the next."""
        first = len(self.raws)
        header = self.raws.header = self.raws.header or live.header
        later_s = live.header.started_unix_s - header.started_unix_s
        for index, (raw, truth) in enumerate(live.captures(count, first), first):
            if index == first:
                self._keep_calibration(live, first)
            self.truth, time_s = truth or {}, raw.time_s + later_s
            self._scribe.append(self.raws, dataclasses.replace(raw, time_s=time_s), self.truth)
            snapshot = dataclasses.replace(live.calibrated(raw), time_s=time_s)
            self._scribe.append(self.channels, snapshot, self.truth)
            self.last = snapshot, raw
            yield index, snapshot

    def add_result(self, estimate: SnapshotEstimate) -> None:
        """Store the estimate of the snapshot that was yielded last. All three are then on disk."""
        self._scribe.wait()
        self.results.append(estimate, self.truth)

    def _keep_calibration(self, live: Live, first: int) -> None:
        """The raw file holds only its first reference round, so later ones stand beside it."""
        for start, path in self._later_calibrations().items():
            if start >= first:
                path.unlink()  # of a run that was replaced, or killed before its first snapshot
        assert self.raws.header is not None
        stored, calibration = self.raws.header.reference, live.calibration
        if first and calibration and not (stored and stored.session == calibration.session):
            write_calibration(self._folder / f"calibration-from-{first}.h5", calibration)

    def _later_calibrations(self) -> dict[int, Path]:
        names = (_LATER_CALIBRATION.fullmatch(path.name) for path in self._folder.iterdir())
        return {int(name[1]): self._folder / name[0] for name in names if name}

    def _calibration_of(self, index: int) -> Path | None:
        later = self._later_calibrations()
        return later.get(max((start for start in later if start <= index), default=-1))

    def _check_resumable(self, method: Method) -> None:
        if not len(self.raws) >= len(self.channels) >= len(self.results):
            raise InputError(
                f"Cannot resume {self._folder}: {', '.join(FILES)} hold {len(self.raws)}, "
                f"{len(self.channels)} and {len(self.results)} snapshots, so they are not of one "
                "run. Put the missing file back, or record to another folder."
            )
        if len(self.results):
            with ResultReader(self._paths[2]) as reader:
                earlier = reader.provenance.get("method", {})
            for key in ("track", "coherent"):
                if bool(earlier.get(key)) != getattr(method, key):
                    began = "with" if earlier.get(key) else "without"
                    raise InputError(
                        f"Cannot resume {self._folder}: it began {began} --{key}. "
                        "Keep to that, or record to another folder."
                    )
