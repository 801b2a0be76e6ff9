"""The weights file: a beam, for the program that transmits it."""

import io
from collections.abc import Iterable

import h5py

from hwsync.model.beam import Beam
from hwsync.recordings import hdf5
from hwsync.recordings.container import open_whole, write_header
from hwsync.recordings.output import PathName, safe_output
from hwsync.recordings.tree import get_tree, put_tree
from hwsync.recordings.writer import drafted


def write_beam(
    path: PathName, beam: Beam, *, force: bool = False, inputs: Iterable[PathName] = ()
) -> None:
    """Store a beam, whole or not at all."""

    def write(root: h5py.File) -> None:
        write_header(root, "weights")
        put_tree(root.create_group("beam"), beam)

    with safe_output(path, force=force, inputs=inputs) as new, io.FileIO(new, "r+") as file:
        drafted(file, write).apply()


def read_beam(path: PathName) -> Beam:
    """A stored beam. Any damage raises InputError."""
    with open_whole(path, "weights") as root:
        return get_tree(hdf5.child(root, "beam"), Beam)
