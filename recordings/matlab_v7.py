"""The numeric arrays, structs and cells of a Level 5 MAT-file, as MATLAB saves with -v6 and -v7.

SciPy's reader holds each variable whole, and some damaged files make it crash the interpreter.
"""

import contextlib
import functools
import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from hwsync.recordings.stored_array import NOT_NUMBERS, Scratch, StoredArray
from hwsync.recordings.variables import MAX_DEPTH, Nested, cell_members, struct_members

Taken = TypeVar("Taken")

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
_CELL, _STRUCT = 1, 2
_COMPLEX, _LOGICAL = 0x800, 0x200
_BLOCK = 2**16


class _Variable:
    """The bytes of one variable, read from start to end."""

    def __init__(self, file: io.FileIO, start: int, size: int, packed: bool, order: str) -> None:
        self._file, self._at, self._end = file, start, start + size
        self._inflater = zlib.decompressobj() if packed else None
        self._order = order
        self._taken = 0
        if packed and self._words()[0] != _MATRIX:
            raise ValueError("a compressed part holds no variable")
        self._read_heading()

    def _read_heading(self) -> None:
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
        return parts

    def members(self, scratch: Scratch, depth: int = 0) -> dict[str, StoredArray]:
        """Move all that a cell or struct holds to disk."""
        shape, count = self.shape, math.prod(self.shape)
        if self.flags & 0xFF == _CELL:
            return cell_members(shape, [self._member(scratch, depth) for _ in range(count)])
        width, text = int(self._short_element("i4")[0]), self._short_element("u1").tobytes()
        fields = [
            text[at : at + width].partition(b"\0")[0].decode("utf-8", "replace")
            for at in range(0, len(text), width or 1)
        ]
        entries = [self._member(scratch, depth) for _ in range(count * len(fields))]
        return struct_members(shape, {f: entries[i :: len(fields)] for i, f in enumerate(fields)})

    def finish(self) -> None:
        """Read on to the end of a compressed variable, which has the checksum."""
        while self._inflater and not self._inflater.eof:
            self._some(_BLOCK)

    def _member(self, scratch: Scratch, depth: int) -> StoredArray:
        code, size = self._words()
        if code != _MATRIX:
            raise ValueError("a cell or struct holds something other than arrays")
        end, member = self._taken + size, NOT_NUMBERS
        if size:
            self._read_heading()
            if self.flags & 0xFF in (_CELL, _STRUCT) and depth < MAX_DEPTH:
                member = Nested.of(self.members(scratch, depth + 1).copy)
            elif (dtype := _number_type(self)) is not None:
                parts = self.parts(scratch)
                member = StoredArray(self.shape, dtype, functools.partial(_joined, parts, dtype))
        while self._taken < end:
            self._some(min(_BLOCK, end - self._taken))
        return member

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
        self._taken += len(found)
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
            raise ValueError(f"no whole variable starts at byte {at}")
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
    def unpacked(take: Callable[[_Variable, Scratch], Taken]) -> Taken:
        with errors():
            taken = take(variable := start(), scratch)
            variable.finish()
        return taken

    if heading.flags & 0xFF in (_CELL, _STRUCT):
        return Nested.of(lambda: unpacked(_Variable.members))
    if (dtype := _number_type(heading)) is None:
        return NOT_NUMBERS
    parts = functools.cache(lambda: unpacked(_Variable.parts))
    return StoredArray(heading.shape, dtype, lambda axis, part: _joined(parts(), dtype, axis, part))


def _number_type(heading: _Variable) -> np.dtype | None:
    if heading.flags & 0xFF not in _NUMERIC_CLASSES or heading.flags & _LOGICAL:
        return None
    if min(heading.shape) < 0:
        raise ValueError(f"{heading.name} has the shape {heading.shape}")
    dtype = np.dtype(np.float32 if heading.flags & 0xFF == _SINGLE else np.float64)
    return np.result_type(dtype, np.complex64) if heading.flags & _COMPLEX else dtype


def _joined(parts: list[StoredArray], dtype: np.dtype, axis: int, part: slice) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = parts[0].read(axis, part).astype(dtype)
        if dtype.kind == "c":
            values.imag = parts[1].read(axis, part)
    return values
