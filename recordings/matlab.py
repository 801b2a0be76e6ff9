"""MATLAB files: up to v7 through SciPy, and v7.3, which is HDF5."""

import contextlib
import functools
import io
import math
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from hwsync.model.errors import InputError
from hwsync.model.input_file import open_input
from hwsync.model.limits import MAX_SNAPSHOT_BYTES
from hwsync.recordings import hdf5
from hwsync.recordings.stored_array import Scratch, StoredArray

_MALFORMED = (*hdf5.MALFORMED, scipy.io.matlab.MatReadError, zlib.error, ArithmeticError, NameError)
_NUMBERS = ("double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)))
_NOT_NUMBERS = StoredArray((), np.dtype(object), lambda axis, part: np.empty(0))


@contextlib.contextmanager
def open_matlab(path: Path, scratch: Scratch) -> Iterator[dict[str, StoredArray]]:
    """The variables by name, with the shapes that MATLAB shows."""
    with contextlib.ExitStack() as resources:
        file = resources.enter_context(open_input(path))
        with _errors(path):
            if scipy.io.matlab.matfile_version(file)[0] == 2:
                root = resources.enter_context(h5py.File(file, "r"))
                arrays = {name: _in_hdf5(path, root, name) for name in root if name[0] != "#"}
            else:
                arrays = {
                    name: _in_stream(path, file, name, shape, scratch)
                    if kind in _NUMBERS
                    else _NOT_NUMBERS
                    for name, shape, kind in scipy.io.whosmat(file)
                }
        yield arrays


def _in_stream(
    path: Path, file: io.FileIO, name: str, shape: tuple[int, ...], scratch: Scratch
) -> StoredArray:
    """Before v7.3 a variable can only be read whole, and MATLAB keeps it under 2 GiB."""
    if 4 * math.prod(shape) > MAX_SNAPSHOT_BYTES:
        raise ValueError(f"{name} claims the shape {shape}, beyond the limit of the format")
    values = scipy.io.loadmat(file, variable_names=[name])[name]
    return scratch.hold(values)


def _in_hdf5(path: Path, root: h5py.File, name: str) -> StoredArray:
    try:
        dataset = hdf5.child(root, name)
    except hdf5.NotNumbers:
        return _NOT_NUMBERS
    if not isinstance(dataset, h5py.Dataset):
        return _NOT_NUMBERS
    if hdf5.attribute(dataset, "MATLAB_class") not in (None, *_NUMBERS):
        return _NOT_NUMBERS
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
        with warnings.catch_warnings(action="ignore"):
            yield
    except _MALFORMED as error:
        raise InputError(
            f"{path} is truncated, damaged or not a plain MATLAB file ({hdf5.describe(error)}). "
            "Copy it again, or save it anew with -v7 or -v7.3."
        ) from error
