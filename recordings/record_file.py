"""Files that hold one dataclass, written whole or not at all."""

import io
from collections.abc import Iterable
from typing import Any, TypeVar

import h5py

from hwsync.recordings import hdf5
from hwsync.recordings.container import Kind, open_whole, write_header
from hwsync.recordings.output import PathName, safe_output
from hwsync.recordings.tree import get_tree, put_tree
from hwsync.recordings.writer import drafted

Record = TypeVar("Record")


def write_record(
    path: PathName, kind: Kind, group: str, record: Any, force: bool, inputs: Iterable[PathName]
) -> None:
    """Store `record` as the only group of a new file."""

    def write(root: h5py.File) -> None:
        write_header(root, kind)
        put_tree(root.create_group(group), record)

    with safe_output(path, force=force, inputs=inputs) as new, io.FileIO(new, "r+") as file:
        drafted(file, write).apply()


def read_record(path: PathName, kind: Kind, group: str, record: type[Record]) -> Record:
    """What `write_record` stored. Any damage raises InputError."""
    with open_whole(path, kind) as root:
        return get_tree(hdf5.child(root, group), record)
