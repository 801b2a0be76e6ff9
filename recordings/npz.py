"""NumPy's .npz archives, read without unpickling and without holding an array whole."""

import contextlib
import functools
import lzma
import math
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.input_file import open_input
from hwsync.recordings.stored_array import Scratch, StoredArray

_MALFORMED = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError),
    *(ValueError, TypeError, OverflowError, SyntaxError, tokenize.TokenError),
)


@contextlib.contextmanager
def open_npz(path: Path, scratch: Scratch) -> Iterator[dict[str, StoredArray]]:
    """The arrays of an archive by name."""
    with open_input(path) as file:
        with _errors(path):
            archive = zipfile.ZipFile(file)
            arrays = {
                member.filename.removesuffix(".npy"): _array(path, archive, member, scratch)
                for member in archive.infolist()
                if member.filename.endswith(".npy")
            }
        yield arrays


def _array(
    path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo, scratch: Scratch
) -> StoredArray:
    with archive.open(member) as stream:
        shape, fortran_order, dtype = _header(stream, member)

    @functools.cache
    def unpacked() -> StoredArray:
        with _errors(path), archive.open(member) as stream:
            _header(stream, member)
            blocks = iter(lambda: stream.read(2**20), b"")  # the last one checks the CRC
            array = scratch.store(shape, dtype, fortran_order, blocks)
            if stream.tell() != member.file_size:
                raise ValueError(f"{member.filename} is cut short")
        return array

    return StoredArray(shape or (1,), dtype, lambda axis, part: unpacked().read(axis, part))


def _header(stream: IO[bytes], member: zipfile.ZipInfo) -> tuple[tuple[int, ...], bool, np.dtype]:
    formats = np.lib.format
    first = formats.read_magic(stream) == (1, 0)
    with warnings.catch_warnings(action="ignore"):  # about headers from Python 2
        header = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(stream)
    shape, _, dtype = header
    size = math.prod(shape) * dtype.itemsize
    if not dtype.hasobject and (
        min(shape, default=0) < 0 or stream.tell() + size > member.file_size
    ):
        raise ValueError(f"{member.filename} is too short for its shape {shape}")
    return header


@contextlib.contextmanager
def _errors(path: Path) -> Iterator[None]:
    try:
        yield
    except _MALFORMED as error:
        raise InputError(
            f"{path} is truncated, damaged or not an .npz file ({error}). "
            "Copy it again, or write it anew with numpy.savez."
        ) from error
