"""The calibration file: the solved responses of a setup's chains, kept for later captures."""

import io
from collections.abc import Iterable

import h5py

from hwsync.model.chains import Calibration
from hwsync.recordings import hdf5
from hwsync.recordings.container import open_whole, write_header
from hwsync.recordings.output import PathName, safe_output
from hwsync.recordings.tree import get_tree, put_tree
from hwsync.recordings.writer import drafted


def write_calibration(
    path: PathName,
    calibration: Calibration,
    *,
    force: bool = False,
    inputs: Iterable[PathName] = (),
) -> None:
    """Store a calibration, whole or not at all."""

    def write(root: h5py.File) -> None:
        write_header(root, "calibration")
        put_tree(root.create_group("calibration"), calibration)

    with safe_output(path, force=force, inputs=inputs) as new, io.FileIO(new, "r+") as file:
        drafted(file, write).apply()


def read_calibration(path: PathName) -> Calibration:
    """A stored calibration. Any damage raises InputError."""
    with open_whole(path, "calibration") as root:
        return get_tree(hdf5.child(root, "calibration"), Calibration)
