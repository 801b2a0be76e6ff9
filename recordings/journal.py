"""All-or-nothing changes to a file, which HDF5 does not offer.

HDF5 works on a `Draft`, which keeps every write in memory. A draft reaches the disk in this order:

1. The bytes beyond the old end of the file, to which nothing old points.
2. The changed pages of the old part, into a journal with a checksum. The change now counts.
3. The same pages, in place.

A crash before the end of step 2 leaves the old file. After it, the journal has all that step 3 may
have torn. HDF5 itself never meets a failed write, from which it does not recover.
"""

import contextlib
import io
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PAGE = 4096
_HEAD = struct.Struct("<8sQ")  # mark, size of the file after the change
_PAGE_HEAD = struct.Struct("<QI")  # offset, length
_CHECKSUM = struct.Struct("<I")
_MARK = b"hwsyncJ1"


class Draft(io.RawIOBase):
    """A file as it would be after some changes, none of which has touched it."""

    def __init__(self, file: io.FileIO) -> None:
        self._file = file
        self._old_size = self._size = os.fstat(file.fileno()).st_size
        self._pages: dict[int, bytearray] = {}  # by offset, within the old size
        self._tail = bytearray()
        self._position = 0
        self._writes: dict[int, int] = {}  # the latest offset, by length

    @classmethod
    def from_journal(cls, file: io.FileIO, journal: Path) -> "Draft | None":
        """The change that a crash interrupted in step 3; None if there is none."""
        try:
            record = journal.read_bytes()
        except FileNotFoundError:
            return None
        body, checksum = record[: -_CHECKSUM.size], record[-_CHECKSUM.size :]
        if not body.startswith(_MARK) or checksum != _CHECKSUM.pack(zlib.crc32(body)):
            return None
        draft = cls(file)
        draft._size = min(draft._size, _HEAD.unpack_from(body)[1])
        at = _HEAD.size
        while at < len(body):
            offset, length = _PAGE_HEAD.unpack_from(body, at)
            at += _PAGE_HEAD.size + length
            draft._page(offset)[:length] = body[at - length : at]
        return draft

    def commit(self, journal: Path) -> None:
        """Put the changes on disk, so that a crash at any moment leaves all of them or none."""
        parts = [_HEAD.pack(_MARK, self._size)]
        for offset, page in self._pages.items():
            parts += [_PAGE_HEAD.pack(offset, len(page)), bytes(page)]
        body = b"".join(parts)
        with journal.open("r+b", buffering=0) as file:
            try:
                _write_at(self._file, self._old_size, self._tail)
                os.fsync(self._file.fileno())
                _write_at(file, 0, body + _CHECKSUM.pack(zlib.crc32(body)))
                os.fsync(file.fileno())
            except OSError:
                with contextlib.suppress(OSError):  # give the space back
                    file.truncate(0)
                    self._file.truncate(self._old_size)
                raise
            self._tail.clear()
            self.apply()
            os.fsync(self._file.fileno())
            file.truncate(0)

    def apply(self) -> None:
        """Write the changes in place, with no protection from a crash."""
        _write_at(self._file, self._old_size, self._tail)
        for offset, page in self._pages.items():
            _write_at(self._file, offset, page)
        if os.fstat(self._file.fileno()).st_size != self._size:
            self._file.truncate(self._size)

    def last_write_of(self, length: int) -> int:
        """Where the latest write of so many bytes went; 0 if there was none."""
        return self._writes.get(length, 0)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        self._fit_tail()
        return self._size

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        start = self._position
        stop = max(start, min(start + len(view), self._size))
        split = min(max(start, self._old_size), stop)
        if start < split:
            self._file.seek(start)
            self._file.readinto(view[: split - start])
            if self._pages:
                for offset, within_page, within_view in _page_pieces(start, split):
                    if offset in self._pages:
                        view[within_view] = self._pages[offset][within_page]
        if split < stop:
            in_tail = slice(split - self._old_size, stop - self._old_size)
            view[split - start : stop - start] = self._tail[in_tail]
        self._position = stop
        return stop - start

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        start, stop = self._position, self._position + len(view)
        self._writes[len(view)] = start
        split = min(max(start, self._old_size), stop)
        if start < split:
            for offset, within_page, within_view in _page_pieces(start, split):
                self._page(offset)[within_page] = view[within_view]
        if split < stop:
            if split > self._size:
                self.truncate(split)
            self._tail[split - self._old_size : stop - self._old_size] = view[split - start :]
        self._size = max(self._size, stop)
        self._position = stop
        return len(view)

    def _page(self, offset: int) -> bytearray:
        if offset not in self._pages:
            self._file.seek(offset)
            self._pages[offset] = bytearray(self._file.read(PAGE))
        return self._pages[offset]

    def _fit_tail(self) -> None:
        length = max(0, self._size - self._old_size)
        del self._tail[length:]
        self._tail += bytes(length - len(self._tail))


def _page_pieces(start: int, stop: int) -> Iterator[tuple[int, slice, slice]]:
    """For each page that the bytes touch: its offset, their place in it, and its part of them."""
    low = start
    while low < stop:
        offset = low - low % PAGE
        high = min(stop, offset + PAGE)
        yield offset, slice(low - offset, high - offset), slice(low - start, high - start)
        low = high


def _write_at(file: io.FileIO, offset: int, data: bytes | bytearray) -> None:
    file.seek(offset)
    done = 0
    while done < len(data):  # the system may take less than it is offered
        done += file.write(memoryview(data)[done:])
