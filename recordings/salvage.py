"""Reading every snapshot of a damaged recording whose own bytes are intact.

There are three ways to a snapshot, tried in turn: HDF5's indexes, the recovery records, and a scan
for its group. Each ends in the checksums that an ordinary read verifies.
"""

import contextlib
import functools
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import h5py
import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.geometry import State
from hwsync.model.input_file import open_input
from hwsync.model.limits import MAX_SNAPSHOTS
from hwsync.model.raw import RawHeader
from hwsync.model.setup import Setup
from hwsync.recordings import hdf5, loose_groups
from hwsync.recordings.container import HOLDS, DamagedFile, Kind, kind_of, locate, read_kind
from hwsync.recordings.node import Node
from hwsync.recordings.output import PathName
from hwsync.recordings.raw_file import RawReader, read_raw_header, read_raw_snapshot
from hwsync.recordings.reader import (
    Reader,
    read_provenance,
    read_setup,
    read_source_index,
    read_truth,
)
from hwsync.recordings.recovery_record import HEADER, Record, find_records
from hwsync.recordings.remains import Remains
from hwsync.recordings.result_file import ResultReader, read_estimate
from hwsync.recordings.snapshot_file import (
    FindChannel,
    SnapshotReader,
    read_frequencies,
    read_snapshot,
)

_READERS: dict[Kind, type[Reader[Any]]] = {
    reader.kind: reader for reader in (RawReader, SnapshotReader, ResultReader)
}
_FAILURES = (InputError, *hdf5.MALFORMED)
_ROOT = 48  # its address, right after the superblock


@dataclass(frozen=True)
class Salvaged:
    """One snapshot.

    Attributes:
        item: What the file's reader would give.
        truth: The simulator's; None if it alone was lost.
        source_index: As `Reader.source_index`.
    """

    item: Any
    truth: dict[str, State] | None
    source_index: int


class Salvage:
    """A context manager for what is left of a raw, snapshot or results file.

    Attributes:
        stated_count: How many snapshots the file says that it has; None if that is lost.
        raw_header: Of a raw file.
    """

    kind: Kind
    setup: Setup
    provenance: dict[str, Any]

    def __init__(self, path: PathName) -> None:
        self.path = locate(path)
        self.raw_header: RawHeader | None = None
        self.stated_count: int | None = None
        self._frequencies_hz = np.empty(0)
        self._reader: Reader[Any] | None = None
        with contextlib.ExitStack() as resources:
            self._remains = Remains(resources.enter_context(open_input(self.path)))
            self._records = self._index_records()
            try:
                self._use_reader(resources)
            except InputError as refusal:
                self._salvage_header(refusal)
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def __len__(self) -> int:
        """How many snapshots there are traces of, lost ones included."""
        loose = self._loose_snapshots if self.stated_count is None else {}
        return max([self.stated_count or 0, *(index + 1 for index in [*self._records, *loose])])

    def read(self, index: int) -> Salvaged | None:
        """The snapshot of that number; None if it is lost."""
        best = None
        for attempt in self._attempts(index):
            with contextlib.suppress(*_FAILURES):
                best = attempt()
                if best.truth is not None:
                    break
        return best

    def _attempts(self, index: int) -> Iterator[Callable[[], Salvaged]]:
        if self._reader is not None:
            yield functools.partial(self._by_index, self._reader, index)
        for record in self._records.get(index, []):
            yield functools.partial(self._by_record, record)
        if index not in self._records and index in self._loose_snapshots:
            yield functools.partial(self._by_address, index)

    def _by_index(self, reader: Reader[Any], index: int) -> Salvaged:
        truth = _unless_damaged(lambda: reader.truth(index))
        return Salvaged(reader.read(index), truth, reader.source_index(index))

    def _by_record(self, record: Record) -> Salvaged:
        node = record.load(self._remains)
        return self._decode(node, record.index, lambda name, *_: np.array(node.members[name].array))

    def _by_address(self, index: int) -> Salvaged:
        address = self._loose_snapshots[index]
        with self._remains.open_object(address) as group:
            search = functools.cache(
                lambda: loose_groups.ChannelSearch(self._remains, address, group)
            )
            return self._decode(group, index, lambda *link: search()(*link))

    def _decode(self, group: h5py.Group, index: int, find_channel: FindChannel) -> Salvaged:
        item: Any
        if self.kind == "snapshots":
            item = read_snapshot(group, self.setup, self._frequencies_hz.copy(), find_channel)
        else:
            item = read_raw_snapshot(group) if self.kind == "raw" else read_estimate(group)
        truth = _unless_damaged(lambda: read_truth(group))
        return Salvaged(item, truth, read_source_index(group, index))

    def _index_records(self) -> dict[int, list[Record]]:
        """By snapshot number. A damaged file system can mix in blocks of another recording."""
        records: dict[int, list[Record]] = {}
        own = None
        for record in find_records(self._remains):
            own = record.created_unix_s if own is None else own
            if record.created_unix_s == own and HEADER <= record.index < MAX_SNAPSHOTS:
                records.setdefault(record.index, []).append(record)
        return records

    @functools.cached_property
    def _loose(self) -> loose_groups.LooseGroups:
        return loose_groups.find_groups(self._remains)

    @functools.cached_property
    def _loose_snapshots(self) -> dict[int, int]:
        """By number, the addresses of the groups that no recovery record speaks for."""
        groups = self._loose.rounds
        if self.raw_header and (reference := self.raw_header.reference):
            # Both copies of the reference round look like snapshots.
            samples = b"".join(each.samples.tobytes() for each in reference.receptions)
            mark = (reference.time_s, zlib.crc32(samples))
            groups = {address: each for address, each in groups.items() if each != mark}
        numbered = loose_groups.number_groups(self._remains, list(groups))
        return {
            k: address for k, address in numbered.items() if address not in self._loose.recorded
        }

    def _use_reader(self, resources: contextlib.ExitStack) -> None:
        self.kind = self._recoverable(kind_of(self.path))
        self._reader = reader = resources.enter_context(_READERS[self.kind](self.path))
        self.setup, self.provenance = reader.setup, reader.provenance
        self.stated_count = len(reader)
        if isinstance(reader, RawReader):
            self.raw_header = reader.header
        if isinstance(reader, SnapshotReader):
            self._frequencies_hz = reader.frequencies_hz

    def _salvage_header(self, refusal: InputError) -> None:
        """Read each part of the header from whichever copy has it whole."""
        marked = self._from_header(lambda copy: Node(attrs=_identity(copy)))
        kind = read_kind(marked, self.path) if marked else self._loose.kind
        if kind is None:
            raise self._hopeless() if isinstance(refusal, DamagedFile) else refusal
        self.kind = self._recoverable(kind)
        count = self._from_header(lambda copy: int(hdf5.attribute(copy, "snapshots")))
        self.stated_count = count if count is not None and 0 <= count <= MAX_SNAPSHOTS else None

        def needed(read: Callable[[h5py.Group], Any]) -> Any:
            if (part := self._from_header(read)) is None:
                raise self._hopeless()
            return part

        self.setup = needed(lambda copy: read_setup(copy, self.path))
        self.provenance = self._from_header(read_provenance) or {}
        if kind == "raw":
            self.raw_header = needed(read_raw_header)
        if kind == "snapshots":
            self._frequencies_hz = needed(read_frequencies)

    def _from_header(self, read: Callable[[h5py.Group], Any]) -> Any:
        """What `read` makes of the first copy of the header that serves it; None if none does."""
        with contextlib.suppress(*hdf5.MALFORMED), self._remains.open_object(_ROOT) as root:
            return read(root)
        for record in self._records.get(HEADER, []):
            with contextlib.suppress(*hdf5.MALFORMED):
                return read(record.load(self._remains))
        for name, address in self._loose.header_parts:
            with contextlib.suppress(*hdf5.MALFORMED), self._remains.open_object(address) as part:
                return read(Node(members={name: part}))
        return None

    def _recoverable(self, kind: Kind) -> Kind:
        if kind not in _READERS:
            raise InputError(
                f"{self.path} holds {HOLDS[kind]}, so it has no snapshots to recover. "
                "Make it again from its source."
            )
        return kind

    def _hopeless(self) -> InputError:
        return InputError(
            f"{self.path}: no snapshot can be recovered, since no whole copy is left of a "
            "recording's header. Copy the file again from its source, or make it anew."
        )


def _identity(root: h5py.Group) -> dict[str, Any]:
    """The attributes that say what a file is."""
    attributes = {name: hdf5.attribute(root, name) for name in ("format", "format_version")}
    if None in attributes.values():
        raise LookupError("it has no format")
    return attributes


def _unless_damaged(read: Callable[[], Any]) -> Any:
    with contextlib.suppress(*_FAILURES):
        return read()
    return None
