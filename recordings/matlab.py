"""MATLAB files: v6 and v7, and v7.3, which is HDF5."""

import contextlib
import functools
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.input_file import open_input
from hwsync.recordings import hdf5
from hwsync.recordings.matlab_v7 import read_variables
from hwsync.recordings.stored_array import NOT_NUMBERS, Scratch, StoredArray
from hwsync.recordings.variables import MAX_DEPTH, Nested, cell_members

_MALFORMED = (*hdf5.MALFORMED, EOFError, struct.error, zlib.error)
_NUMBERS = ("double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)))


@contextlib.contextmanager
def open_matlab(path: Path, scratch: Scratch) -> Iterator[dict[str, StoredArray]]:
    """The variables by name, with the shapes that MATLAB shows."""
    with contextlib.ExitStack() as resources:
        file = resources.enter_context(open_input(path))
        with _errors(path):
            version = file.read(128)[124:]
            if version in (b"\0\2IM", b"\2\0MI"):
                root = resources.enter_context(h5py.File(file, "r"))
                arrays = {name: _in_hdf5(path, root, name) for name in root if name[0] != "#"}
            elif version in (b"\0\1IM", b"\1\0MI"):
                arrays = read_variables(file, scratch, functools.partial(_errors, path))
            else:
                raise ValueError("it has no header of version 6, 7 or 7.3")
        yield arrays


def _in_hdf5(path: Path, group: h5py.Group, name: str, depth: int = 0) -> StoredArray:
    try:
        dataset = hdf5.child(group, name)
    except hdf5.NotNumbers:
        dataset = group[name]  # it has passed the other checks
        if h5py.check_ref_dtype(dataset.dtype) is not h5py.Reference or depth >= MAX_DEPTH:
            return NOT_NUMBERS
        return Nested.of(functools.partial(_cell, path, dataset, depth + 1))
    if not isinstance(dataset, h5py.Dataset):
        if hdf5.attribute(dataset, "MATLAB_class") != "struct" or depth >= MAX_DEPTH:
            return NOT_NUMBERS
        return Nested.of(functools.partial(_struct, path, dataset, depth + 1))
    if hdf5.attribute(dataset, "MATLAB_class") not in (None, *_NUMBERS):
        return NOT_NUMBERS
    dtype = dataset.dtype
    if dtype.names == ("real", "imag"):
        dtype = np.result_type(dtype["real"], dtype["imag"], np.complex64)
    shape = (0, 0) if hdf5.attribute(dataset, "MATLAB_empty") else dataset.shape[::-1]
    return StoredArray(shape, dtype, functools.partial(_read_hdf5, path, dataset, dtype))


def _struct(path: Path, group: h5py.Group, depth: int) -> dict[str, StoredArray]:
    """The fields of a struct. In an array of structs, each field is stored as a cell is."""
    with _errors(path):
        return {f".{name}": _in_hdf5(path, group, name, depth) for name in group}


def _cell(path: Path, dataset: h5py.Dataset, depth: int) -> dict[str, StoredArray]:
    """MATLAB keeps the entries of all cells in the group #refs#, and refers to them."""
    with _errors(path):
        hdf5.check_size(dataset, dataset.shape)
        entries = hdf5.child(dataset.file, "#refs#")
        # HDF5 finds a referenced object's name by searching the file anew each time.
        names = {entries.id.links.get_info(name.encode()).u: name for name in entries}
        places = [h5py.h5o.get_info(dataset.file[each].id).addr for each in dataset[...].flat]
        found = [_in_hdf5(path, entries, names[place], depth) for place in places]
        return cell_members(dataset.shape[::-1], found)


def _read_hdf5(
    path: Path, dataset: h5py.Dataset, dtype: np.dtype, axis: int, part: slice
) -> np.ndarray:
    with _errors(path):
        # MATLAB stores columns first, so HDF5 shows the axes in reverse.
        stored = dataset[(slice(None),) * (dataset.ndim - 1 - axis) + (part,)].T
        if not stored.dtype.names:
            return stored
        values = np.empty(stored.shape, dtype)
        values.real, values.imag = stored["real"], stored["imag"]
        return values


@contextlib.contextmanager
def _errors(path: Path) -> Iterator[None]:
    try:
        yield
    except _MALFORMED as error:
        raise InputError(
            f"{path} is truncated, damaged or not a plain MATLAB file ({hdf5.describe(error)}). "
            "Copy it again, or save it anew with -v7 or -v7.3."
        ) from error
