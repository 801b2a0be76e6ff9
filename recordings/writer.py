"""Writing a recording a snapshot at a time, whole or durably."""

import contextlib
import copy
import io
import json
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

import h5py
import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.geometry import State
from hwsync.model.limits import MAX_SNAPSHOTS
from hwsync.model.setup import Setup
from hwsync.model.signals import deferred_signals
from hwsync.recordings import hdf5, output, planting, recovery_record
from hwsync.recordings.container import locate, write_header
from hwsync.recordings.journal import PAGE, Draft
from hwsync.recordings.node import Node
from hwsync.recordings.plain import to_plain
from hwsync.recordings.reader import Reader, snapshot_name

Item = TypeVar("Item")
Change = Callable[[h5py.File, Draft], None]


class Writer(Generic[Item]):
    """A context manager that appends snapshots to a new file.

    Args:
        force: Replace a file of that name.
        inputs: Files that must not be replaced even so.
        durable: Keep every appended snapshot whatever happens later. The file is NAME.partial
            until the block ends without an exception. Otherwise a failure leaves nothing.
        resume: Carry on the recording of that name, if there is one. Implies `durable`.
        provenance: How the file was made, as anything that JSON can hold.
    """

    reader: ClassVar[type[Reader[Any]]]

    def __init__(
        self,
        path: output.PathName,
        setup: Setup,
        *,
        force: bool = False,
        inputs: Iterable[output.PathName] = (),
        durable: bool = False,
        resume: bool = False,
        provenance: Mapping[str, Any] | None = None,
    ) -> None:
        self.path, self.setup = path, setup
        self._provenance = dict(provenance or {})
        self._count = 0
        self._created_unix_s: float | None = None
        self._resources = contextlib.ExitStack()
        self._recording: _Growing | None = None
        self._force, self._inputs = force, tuple(inputs)
        self._durable, self._resume = durable or resume, resume
        output.check_output(path, force=force or resume, inputs=self._inputs)

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as resources, output.storage_errors(self.path):
            if self._durable:
                resources.enter_context(output.claim(output.real_path(self.path)))
                self._recording = _Growing(self.path, self._force, self._inputs)
                resources.callback(self._recording.close)
                if self._resume and locate(self.path).exists():
                    self._count = self._check_resumable()
                    self._recording.adopt()
                else:
                    output.check_output(self.path, force=self._force, inputs=self._inputs)
            else:
                self._temporary = resources.enter_context(
                    output.safe_output(self.path, force=self._force, inputs=self._inputs)
                )
            self._started = self._recording is not None and self._recording.adopted
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        if exception[0] is not None:
            self._resources.__exit__(*exception)
            return
        with self._resources:
            if not self._started:
                self._change(lambda root, draft: self._write_header(root, draft, None))
            if self._recording:
                with self._storage_errors():
                    self._recording.finish()

    def __len__(self) -> int:
        return self._count

    def append(
        self, item: Item, truth: Mapping[str, State] | None = None, index: int | None = None
    ) -> None:
        """Add a snapshot and, apart from it, the simulator's true states.

        `index` is its number in the file that it came from, where damaged ones were skipped.
        """
        position = self._count
        if position >= MAX_SNAPSHOTS:
            raise InputError(
                f"{self.path} is at the limit of {position:,} snapshots. Start another."
            )

        def add(root: h5py.File, draft: Draft) -> None:
            if position == 0:
                self._write_header(root, draft, item)
            node = Node()
            hdf5.set_attributes(node, source_index=index)
            self._write_item(root, node, position, item)
            if truth:
                hdf5.put_array(node, "truth", _truth_table(truth))
            group = planting.new_group(root.id, f"snapshots/{snapshot_name(position)}")
            records = [recovery_record.BEFORE, recovery_record.AFTER]
            if not position or self._created_unix_s is None:
                self._created_unix_s = _created_unix_s(root)
            recovery_record.store(node, group, draft, position, self._created_unix_s, records)
            h5py.h5a.open(root.id, b"snapshots").write(np.array(position + 1))

        with deferred_signals():
            self._change(add)
            self._count += 1

    @property
    def target(self) -> Path:
        """The real path of a durable recording, once it is finished."""
        assert self._recording
        return self._recording.target

    def deputy(self) -> Self:
        """A copy that another process can append with, once this one has appended durably.

        It is neither entered nor left. Only one of the two may work at a time.
        """
        assert self._recording
        deputy = copy.copy(self)
        deputy._resources, deputy._recording = contextlib.ExitStack(), self._recording.unopened()
        deputy.path, deputy._inputs = str(self.path), ()
        return deputy

    def note_deputy_append(self) -> None:
        """Count a snapshot that the deputy has added."""
        self._count += 1

    def _write_item(self, root: h5py.File, group: Node, index: int, item: Item) -> None:
        raise NotImplementedError

    def _write_shared(self, header: Node, first: Item | None) -> None:
        """Store what this kind of file holds once for all of its snapshots."""

    def _carry_on(self, earlier: Any) -> None:
        """Take what is needed from the reader of the file being resumed."""

    def _write_header(self, root: h5py.File, draft: Draft, first: Item | None) -> None:
        """Store what every snapshot depends on: twice, ahead of them, and a disk block apart."""
        header = Node()
        for name, value in (("setup", stored_setup(self.setup)), ("provenance", self._provenance)):
            text = json.dumps(to_plain(value), ensure_ascii=False)
            hdf5.put_text(header, name, text, content_type="application/json")
        self._write_shared(header, first)
        if self._started:  # resumed while empty, it lacks what the first snapshot brings
            header.members = {k: member for k, member in header.members.items() if k not in root}
            suffix = "_resumed"
        else:
            write_header(header, self.reader.kind)
            root.attrs["created_unix_s"] = header.attrs["created_unix_s"]
            root.attrs["snapshots"] = np.int64(0)
            root.create_group("snapshots")
            suffix = ""
        label = recovery_record.HEADER, _created_unix_s(root), [recovery_record.BEFORE + suffix]
        recovery_record.store(header, root.id, draft, *label)
        root.create_dataset(f"gap{suffix}", data=np.zeros(PAGE, np.uint8))
        backup = root.require_group("backup")
        recovery_record.store(header, backup.id, draft, *label)

    def _change(self, change: Change) -> None:
        with self._storage_errors():
            if self._recording:
                self._recording.change(change)
            else:
                with io.FileIO(self._temporary, "r+") as file:
                    _edited(file, change).apply()
        self._started = True

    def _storage_errors(self) -> contextlib.AbstractContextManager[None]:
        safe = f"The {self._count} finished snapshots are safe, and --resume carries on."
        return output.storage_errors(self.path, safe if self._durable and self._count else "")

    def _check_resumable(self) -> int:
        with self.reader(self.path) as earlier:
            if key := _first_difference(stored_setup(earlier.setup), stored_setup(self.setup)):
                raise InputError(
                    f"Cannot resume {self.path}: it was recorded with another {key}. "
                    "Use the setup that it began with, or record to another name."
                )
            self._carry_on(earlier)
            return len(earlier)


class _Growing:
    """The file of a durable recording, from its first change until it takes its final name."""

    def __init__(
        self, path: output.PathName, force: bool, inputs: tuple[output.PathName, ...]
    ) -> None:
        self._path, self._force, self._inputs = path, force, inputs
        self.target = output.real_path(path)
        self._unfinished = output.unfinished_path(self.target)
        self._journal = output.journal_path(self._unfinished)
        self._file: io.FileIO | None = None
        self.adopted = False

    def adopt(self) -> None:
        """Take over the recording that is there. It is not touched before the first change."""
        if self._unfinished.exists() and locate(self._path) != self._unfinished:
            raise InputError(
                f"Cannot resume {self._path}: {self._unfinished.name} is another, earlier "
                "recording. Move one of the two away."
            )
        self.adopted = True

    def unopened(self) -> "_Growing":
        """The same recording, for another process to open."""
        other = _Growing(self.target, self._force, ())
        other.adopted = True
        return other

    def change(self, change: Change) -> None:
        if self._file or self.adopted:
            _edited(self._recovered(), change).commit(self._journal)
            return
        with output.replacing(self._unfinished) as temporary, io.FileIO(temporary, "r+") as file:
            _edited(file, change).apply()
            self._drop_journal()
        self._open()

    def finish(self) -> None:
        if not self._unfinished.exists():
            return  # a finished file was resumed, and nothing added
        self._recovered().close()
        if self.target.exists() and not (self._force or self.adopted):
            raise InputError(
                f"{self._path} appeared during the recording, which stays in {self._unfinished}."
            )
        self._journal.unlink()
        output.rename(self._unfinished, self.target)

    def close(self) -> None:
        if self._file:
            self._file.close()
            with contextlib.suppress(OSError):
                if self._journal.stat().st_size == 0:
                    self._journal.unlink()

    def _open(self) -> io.FileIO:
        if self._unfinished.exists():
            self._file = io.FileIO(self._unfinished, "r+")
        else:
            self._file = io.FileIO(self.target, "r+")
            self._drop_journal()
            output.rename(self.target, self._unfinished)
        self._journal.touch()
        for folder in self._journal.parents:  # the folders may be new as well
            output.sync_folder(folder)
        return self._file

    def _drop_journal(self) -> None:
        """Remove another file's journal, for good before a new file takes the unfinished name."""
        self._journal.unlink(missing_ok=True)
        output.sync_folder(self._journal.parent)

    def _recovered(self) -> io.FileIO:
        """The open file, after completing any change that was interrupted."""
        file = self._file or self._open()
        if self._journal.stat().st_size:
            if draft := Draft.from_journal(file, self._journal):
                draft.apply()
                os.fsync(file.fileno())
            os.truncate(self._journal, 0)
        return file


def drafted(file: io.FileIO, change: Callable[[h5py.File], None]) -> Draft:
    """What `change` makes of an HDF5 file, or of an empty one. The file stays as it is."""
    return _edited(file, lambda root, draft: change(root))


def _edited(file: io.FileIO, change: Change) -> Draft:
    draft = Draft(file)
    mode = "r+" if draft.seek(0, os.SEEK_END) else "w"
    with (
        deferred_signals(),  # an exception inside HDF5's calls to a draft can crash it
        h5py.File(draft, mode, libver=hdf5.LIBRARY_VERSIONS, rdcc_nbytes=0) as root,
    ):
        change(root, draft)
    return draft


def _created_unix_s(root: h5py.File) -> float:
    return hdf5.attribute(root, "created_unix_s") or 0.0


def stored_setup(setup: Setup) -> dict[str, Any]:
    """The setup with its defaults spelled out, so that a later change of one alters no file."""
    return setup.model_dump(mode="json", exclude_none=True)


def _first_difference(earlier: Any, later: Any, key: str = "") -> str | None:
    if not (isinstance(earlier, dict) and isinstance(later, dict)):
        # A radio that was lost may come back at another address.
        return key if earlier != later and not key.endswith(".radio.options.address") else None
    for name in earlier | later:
        inner = f"{key}.{name}" if key else name
        if found := _first_difference(earlier.get(name), later.get(name), inner):
            return found
    return None


def _truth_table(truth: Mapping[str, State]) -> np.ndarray:
    keys = ("position_m", "world_from_array", "clock_offset_s", "phase_offset_rad")
    columns = {key: np.array([getattr(s, key) for s in truth.values()], float) for key in keys}
    return hdf5.table({"aperture": hdf5.texts(list(truth))} | columns)
