"""The numeric arrays of a Level 5 MAT-file, as MATLAB saves with -v6 and -v7.

SciPy's reader holds each variable whole, and some damaged files make it crash the interpreter.
"""

import contextlib
import functools
import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator

import numpy as np

from hwsync.recordings.stored_array import NOT_NUMBERS, Scratch, StoredArray

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_NUMERIC_CLASSES, _SINGLE, _OPAQUE = range(6, 16), 7, 17
_COMPLEX, _LOGICAL = 0x800, 0x200
_BLOCK = 2**16


class _Variable:
    """The bytes of one variable, read from start to end."""

    def __init__(self, file: io.FileIO, start: int, size: int, packed: bool, order: str) -> None:
        self._file, self._at, self._end = file, start, start + size
        self._inflater = zlib.decompressobj() if packed else None
        self._order = order
        if packed and self._words()[0] != _MATRIX:
            raise ValueError("a compressed part holds no variable")
        self.flags = int(self._short_element("u4")[0])
        self.shape = (
            () if self.flags & 0xFF == _OPAQUE else tuple(self._short_element("i4").tolist())
        )
        self.name = self._short_element("u1").tobytes().decode("utf-8", "replace")

    def parts(self, scratch: Scratch) -> list[StoredArray]:
        """Move the real part, and any imaginary part, to disk."""
        parts = []
        for _ in range(2 if self.flags & _COMPLEX else 1):
            code, size, blocks = self._element()
            dtype = np.dtype(self._order + _TYPES[code])  # may be narrower than the class
            if size != math.prod(self.shape) * dtype.itemsize:
                raise ValueError(f"{self.name} does not have the size of its shape")
            parts.append(scratch.store(self.shape, dtype, True, blocks))
        while self._inflater and not self._inflater.eof:  # its end has the checksum
            self._some(_BLOCK)
        return parts

    def _element(self) -> tuple[int, int, Iterator[bytes]]:
        tag = self._read(8)
        code, size = struct.unpack(f"{self._order}II", tag)
        if short := code >> 16:  # up to four bytes stand in the tag itself
            return code & 0xFFFF, min(short, 4), iter([tag[4 : 4 + short]])

        def blocks() -> Iterator[bytes]:
            for done in range(0, size, _BLOCK):
                yield self._read(min(_BLOCK, size - done))
            with contextlib.suppress(EOFError):  # some writers do not pad the last element
                self._read(-size % 8)

        return code, size, blocks()

    def _short_element(self, dtype: str) -> np.ndarray:
        _, size, blocks = self._element()
        if size > _BLOCK:
            raise ValueError("a variable's heading is too long")
        return np.frombuffer(b"".join(blocks), self._order + dtype)

    def _words(self) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}II", self._read(8))

    def _read(self, count: int) -> bytes:
        data = b""
        while len(data) < count:
            data += self._some(count - len(data))
        return data

    def _some(self, most: int) -> bytes:
        if self._inflater and self._inflater.eof:
            raise EOFError("a variable ends too soon")
        data = self._inflater.unconsumed_tail if self._inflater else b""
        if not data:
            self._file.seek(self._at)
            data = self._file.read(min(_BLOCK if self._inflater else most, self._end - self._at))
            self._at += len(data)
        found = self._inflater.decompress(data, most) if self._inflater else data
        if not (data or found):
            raise EOFError("a variable ends too soon")
        return found


def read_variables(
    file: io.FileIO, scratch: Scratch, errors: Callable[[], contextlib.AbstractContextManager[None]]
) -> dict[str, StoredArray]:
    """The variables by name. Their numbers are read later, within `errors()`."""
    file.seek(_HEADER_BYTES - 2)
    order = "<" if file.read(2) == b"IM" else ">"
    variables, at, end = {}, _HEADER_BYTES, file.seek(0, io.SEEK_END)
    while at < end:
        file.seek(at)
        code, size = struct.unpack(f"{order}II", file.read(8))
        if code not in (_MATRIX, _COMPRESSED) or at + 8 + size > end:
            raise ValueError(f"no whole variable stands at byte {at}")
        start = functools.partial(_Variable, file, at + 8, size, code == _COMPRESSED, order)
        if (variable := start()).name:
            variables[variable.name] = _array(variable, start, scratch, errors)
        at += 8 + size
    return variables


def _array(
    heading: _Variable,
    start: Callable[[], _Variable],
    scratch: Scratch,
    errors: Callable[[], contextlib.AbstractContextManager[None]],
) -> StoredArray:
    if heading.flags & 0xFF not in _NUMERIC_CLASSES or heading.flags & _LOGICAL:
        return NOT_NUMBERS
    if min(heading.shape) < 0:
        raise ValueError(f"{heading.name} has the shape {heading.shape}")
    dtype = np.dtype(np.float32 if heading.flags & 0xFF == _SINGLE else np.float64)
    if heading.flags & _COMPLEX:
        dtype = np.result_type(dtype, np.complex64)
    parts: list[StoredArray] = []

    def read(axis: int, part: slice) -> np.ndarray:
        with errors():
            parts[:] = parts or start().parts(scratch)
        with np.errstate(all="ignore"):
            values = parts[0].read(axis, part).astype(dtype)
            if dtype.kind == "c":
                values.imag = parts[1].read(axis, part)
        return values

    return StoredArray(heading.shape, dtype, read)
