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


def _in_hdf5(path: Path, root: h5py.File, name: str) -> StoredArray:
    try:
        dataset = hdf5.child(root, name)
    except hdf5.NotNumbers:
        return NOT_NUMBERS
    if not isinstance(dataset, h5py.Dataset):
        return NOT_NUMBERS
    if hdf5.attribute(dataset, "MATLAB_class") not in (None, *_NUMBERS):
        return NOT_NUMBERS
    dtype = dataset.dtype
    if dtype.names == ("real", "imag"):
        dtype = np.result_type(dtype["real"], dtype["imag"], np.complex64)
    shape = (0, 0) if hdf5.attribute(dataset, "MATLAB_empty") else dataset.shape[::-1]
    return StoredArray(shape, dtype, functools.partial(_read_hdf5, path, dataset, dtype))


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
