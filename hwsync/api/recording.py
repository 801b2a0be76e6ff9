"""The files of one recording side by side: results, the CSI behind them, and the raw IQ."""

import contextlib
from pathlib import Path

from hwsync.api.methods import Method
from hwsync.api.results import Result, announce, truth_or_nothing
from hwsync.api.run_folder import FILES
from hwsync.model.errors import InputError
from hwsync.model.results import SnapshotEstimate
from hwsync.model.snapshot import Snapshot
from hwsync.recordings.container import locate
from hwsync.recordings.output import PathName
from hwsync.recordings.raw_file import RawReader
from hwsync.recordings.reader import DamagedSnapshot, kind_of
from hwsync.recordings.result_file import ResultReader
from hwsync.recordings.snapshot_file import SnapshotReader
from hwsync.view.board import Moment


class Recording:
    """Open readers of a run's folder, of results with any `channels`, or of snapshots alone.

    Attributes:
        reader: Of the results if there are any, or else of the snapshots.
        files: All that are open.
    """

    def __init__(
        self, resources: contextlib.ExitStack, source: PathName, channels: PathName | None
    ) -> None:
        self.name, raw = Path(source).absolute().name, None
        if Path(source).is_dir():
            raw, beside, stored = (
                path if locate(path := Path(source) / name).exists() else None for name in FILES
            )
            if not (found := stored or beside):
                raise InputError(
                    f"{source} holds neither {FILES[2]} nor {FILES[1]}. Give the folder of a run, "
                    "or one file."
                )
            source, channels = found, channels or (stored and beside)
        self.reader: ResultReader | SnapshotReader
        self._channels: SnapshotReader | None = None
        if kind_of(source) == "results":
            self.reader = resources.enter_context(ResultReader(source))
            if channels:
                self._channels = resources.enter_context(SnapshotReader(channels))
        elif channels is None:
            self.reader = self._channels = resources.enter_context(SnapshotReader(source))
        else:
            raise InputError(f"--channels goes with a file of results, and {source} is not one.")
        self._raws = resources.enter_context(RawReader(raw)) if raw else None
        self.setup = self.reader.setup
        self.files = [source, *filter(None, [channels, raw])]
        self._pooled = bool(self.reader.provenance.get("method", {}).get("static"))

    def __len__(self) -> int:
        return len(self.reader)

    @property
    def interval_s(self) -> float:
        """The mean time between snapshots, or else the setup's."""
        with contextlib.suppress(DamagedSnapshot):
            first_s, last_s = (self.reader.read(each).time_s for each in (0, len(self) - 1))
            if first_s is not None and last_s is not None and last_s > first_s:
                return (last_s - first_s) / (len(self) - 1)
        return self.setup.capture.interval_s

    def result(self, position: int) -> Result:
        """A stored result, or DamagedSnapshot; or else the snapshot's estimate, with beliefs."""
        reader, truth = self.reader, truth_or_nothing(self.reader, position)
        if isinstance(reader, ResultReader):
            return Result(reader.source_index(position), reader.read(position), truth, self._pooled)
        [estimate] = Method(beliefs=True).estimates(self.setup, [(position, reader.read(position))])
        return Result(position, estimate, truth)

    def stored(self, position: int) -> tuple[int, SnapshotEstimate] | None:
        """A snapshot's number and estimate, if that only needs reading."""
        if isinstance(self.reader, ResultReader):
            with contextlib.suppress(DamagedSnapshot):
                return self.reader.source_index(position), self.reader.read(position)
        return None

    def measured(self, result: Result) -> Snapshot | None:
        """The snapshot that `result` was estimated from; of pooled ones, the first."""
        if (channels := self._channels) is None:
            return None
        foreign = InputError(
            f"{channels.path} is not the file that these results came from. Give that one, or none."
        )
        if not self._share_a_setup(channels) or result.index >= len(channels):
            raise foreign
        try:
            snapshot = channels.read(result.index)
        except DamagedSnapshot:
            return None
        if not result.pooled and result.estimate.time_s not in (None, snapshot.time_s):
            raise foreign
        return snapshot

    def moment(self, position: int) -> Moment:
        """All that there is of one snapshot. What cannot be read becomes a note."""
        try:
            result = self.result(position)
            snapshot = self.measured(result)
        except InputError as fault:
            nothing = SnapshotEstimate({}, notes=(str(fault),))
            return Moment(position, f"Snapshot {position}", nothing, {})
        raw = None
        if self._raws is not None and result.index < len(self._raws):
            with contextlib.suppress(DamagedSnapshot):
                raw = self._raws.read(result.index)
        # `calibrate` passes over damaged snapshots, which shifts the numbers.
        if raw and raw.time_s != result.estimate.time_s:
            raw = None
        return Moment(result.index, result.title, result.estimate, result.truth, snapshot, raw)

    def check(self) -> None:
        """Refuse an empty recording or foreign channels, and log what is unusual."""
        announce(self.reader)
        if isinstance(self.reader, ResultReader):
            with contextlib.suppress(DamagedSnapshot):
                self.measured(self.result(0))

    def _share_a_setup(self, channels: SnapshotReader) -> bool:
        """Results of `estimate --setup` have their own, for the same arrays."""
        ours, theirs = (
            {name: setup.element_count(name) for name in setup.apertures}
            for setup in (self.setup, channels.setup)
        )
        named = channels.path.name.startswith(self.reader.provenance.get("source") or "/")
        one_world = self.setup.simulation in (None, channels.setup.simulation)
        return self.setup == channels.setup or (named and one_world and ours == theirs)
