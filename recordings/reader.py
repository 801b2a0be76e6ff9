"""Reading a recording a snapshot at a time, so that damage to one costs only that one."""

import contextlib
import json
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

import h5py

from hwsync.model.errors import InputError
from hwsync.model.geometry import State
from hwsync.model.input_file import open_input
from hwsync.model.limits import MAX_SNAPSHOTS
from hwsync.model.setup import Setup
from hwsync.model.setup_file import setup_from_table
from hwsync.recordings import hdf5
from hwsync.recordings.container import (
    Kind,
    header_errors,
    kind_of,
    locate,
    open_root,
    read_kind,
    recovery_hint,
)
from hwsync.recordings.output import UNFINISHED, PathName, real_path, unfinished_path

__all__ = ["DamagedSnapshot", "Reader", "kind_of", "snapshot_name"]

Item = TypeVar("Item")
Part = TypeVar("Part")

_READS_PER_OPENING = 64  # HDF5's cache of the file's structure only shrinks on closing
_ATTEMPTS = 3  # a capture may be changing the file under the reader
_LEAST_SNAPSHOT_BYTES = 64


class DamagedSnapshot(InputError):
    """One snapshot cannot be read. The others are not affected."""

    def __init__(self, path: Path, index: int, cause: str) -> None:
        super().__init__(path, index, cause)  # so that it can travel between processes
        self.path, self.index, self.cause = path, index, cause

    def __str__(self) -> str:
        what = f"{self.path}: snapshot {self.index} is damaged ({self.cause})."
        return f"{what} {recovery_hint(self.path)}"


def snapshot_name(index: int) -> str:
    """The name of a snapshot's group under /snapshots."""
    return f"{index:06d}"


def read_source_index(group: h5py.Group, index: int) -> int:
    """The `source_index` in the group of the snapshot numbered `index`."""
    stored = hdf5.attribute(group, "source_index")
    return index if stored is None else int(stored)


class Reader(Generic[Item]):
    """Random access to the snapshots that a file held when it was opened.

    Attributes:
        path: The file being read, which is the unfinished one if that was found.
        setup: As stored, with any `[simulation]` table.
        provenance: How the file was made.
    """

    kind: ClassVar[Kind]
    setup: Setup
    provenance: dict[str, Any]

    def __init__(self, path: PathName) -> None:
        self.path = locate(path)
        self._header_damage: str | None = None
        self._opening = contextlib.ExitStack()
        with contextlib.ExitStack() as resources:
            self._file = resources.enter_context(open_input(self.path))
            resources.push(self._opening)
            self._with_retries(self._read_header, reopen=True)
            # h5py crashes if a file object is still open in it when the interpreter ends.
            self.close = weakref.finalize(self, resources.pop_all().close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __len__(self) -> int:
        return self._count

    @property
    def finished(self) -> bool:
        """False for a recording that is still growing, or was interrupted."""
        return self.path.suffix != UNFINISHED

    @property
    def notice(self) -> str | None:
        """What the user should know about which file is being read."""
        if self._header_damage:
            return (
                f"{self.path}: its header is damaged ({self._header_damage}); reading the backup. "
                + recovery_hint(self.path)
            )
        if not self.finished:
            return f"{self.path} is an unfinished recording; reading its {len(self)} snapshots."
        if (other := unfinished_path(real_path(self.path))).exists():
            return f"Reading {self.path}, not the earlier unfinished recording {other.name}."
        return None

    def read(self, index: int) -> Item:
        """One snapshot, or DamagedSnapshot."""
        return self._part(index, self._read_item)

    def truth(self, index: int) -> dict[str, State]:
        """The simulator's true states by aperture; empty for measurements."""
        return self._part(index, lambda group, _: read_truth(group))

    def source_index(self, index: int) -> int:
        """The number that a snapshot had in the file that this one was made or recovered from."""
        return self._part(index, read_source_index)

    def verify(self, index: int) -> tuple[Item, dict[str, State]]:
        """A snapshot and its truth, or DamagedSnapshot unless all that is stored of it is whole."""
        return self.read(index), self.truth(index)

    def header_damage(self) -> str | None:
        """What is wrong with either copy of the header. The other one makes up for it."""
        if self._header_damage:
            return self._header_damage
        try:
            self._with_retries(lambda: self._read_copy(self._node("backup")), reopen=False)
        except hdf5.MALFORMED as damage:
            return f"in the backup, {hdf5.describe(damage)}"
        return None

    def intact(self, on_damage: Callable[[DamagedSnapshot], None]) -> Iterator[tuple[int, Item]]:
        """Each readable snapshot with its index. The others go to `on_damage`."""
        for index in range(len(self)):
            try:
                item = self.read(index)
            except DamagedSnapshot as damage:
                on_damage(damage)
            else:
                yield index, item

    def _read_item(self, group: h5py.Group, index: int) -> Item:
        raise NotImplementedError

    def _read_shared(self, root: h5py.Group) -> None:
        """Read what this kind of file stores once for all of its snapshots."""

    def _read_header(self) -> None:
        read_kind(self._root, self.path, self.kind)
        with header_errors(self.path):
            self._count = int(hdf5.attribute(self._root, "snapshots"))
            room = self._file.seek(0, 2) // _LEAST_SNAPSHOT_BYTES
            if not 0 <= self._count <= min(MAX_SNAPSHOTS, room):
                raise ValueError(f"it claims {self._count:,} snapshots")
            try:
                self._read_copy(self._root)
            except hdf5.MALFORMED as damage:
                if "backup" not in self._root:
                    raise
                self._read_copy(hdf5.child(self._root, "backup"))
                self._header_damage = hdf5.describe(damage)

    def _read_copy(self, group: h5py.Group) -> None:
        """Read one of the two copies of what all snapshots depend on."""
        self.provenance = read_provenance(group)
        self._read_shared(group)
        self.setup = read_setup(group, self.path)

    def _node(self, *names: str) -> Any:
        """A group or dataset that many snapshots share, looked up once per opening."""
        if names not in self._nodes:
            self._nodes[names] = hdf5.child(self._node(*names[:-1]), names[-1])
        return self._nodes[names]

    def _part(self, index: int, read: Callable[[h5py.Group, int], Part]) -> Part:
        if not 0 <= index < len(self):
            raise InputError(f"{self.path} has {len(self)} snapshots, so none is number {index}.")
        self._reads += 1
        try:
            return self._with_retries(
                lambda: read(hdf5.child(self._node("snapshots"), snapshot_name(index)), index),
                reopen=self._reads > _READS_PER_OPENING,
            )
        except hdf5.MALFORMED as error:
            raise DamagedSnapshot(self.path, index, hdf5.describe(error)) from error

    def _with_retries(self, read: Callable[[], Part], reopen: bool) -> Part:
        for _ in range(_ATTEMPTS - 1):
            with contextlib.suppress(InputError, *hdf5.MALFORMED):
                if reopen:
                    self._reopen()
                return read()
            reopen = True
        self._reopen()
        return read()

    def _reopen(self) -> None:
        self._opening.close()
        self._root = self._opening.enter_context(open_root(self._file, self.path))
        self._nodes: dict[tuple[str, ...], Any] = {(): self._root}
        self._reads = 0


def read_setup(group: h5py.Group, path: Path) -> Setup:
    """From the root, or from the backup."""
    return setup_from_table(json.loads(hdf5.get_text(group, "setup")), f"the setup in {path}")


def read_provenance(group: h5py.Group) -> dict[str, Any]:
    """From the root, or from the backup."""
    return dict(json.loads(hdf5.get_text(group, "provenance")))


def read_truth(group: h5py.Group) -> dict[str, State]:
    """The true states in a snapshot's group."""
    if "truth" not in group:
        return {}
    return {
        row["aperture"].decode(): State(
            row["position_m"].astype(float).reshape(3),
            row["world_from_array"].astype(float).reshape(3, 3),
            float(row["clock_offset_s"]),
            float(row["phase_offset_rad"]),
        )
        for row in hdf5.get_array(group, "truth")
    }
