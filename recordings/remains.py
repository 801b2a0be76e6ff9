"""The bytes of a damaged HDF5 file, and its objects opened by address, with no index."""

import contextlib
import io
import os
import re
import struct
from collections.abc import Iterator
from typing import Any

import h5py

from hwsync.recordings import hdf5

_SCAN_BYTES = 2**22
_DISK_BLOCK = 4096
_UNDEFINED = 2**64 - 1
# Further than any file reaches, so that an address in a part that was cut off reads as zeros.
_STAND_IN_ROOT = 2**56


class Remains:
    """A file in which whatever is unreadable or cut off reads as zeros."""

    def __init__(self, file: io.FileIO) -> None:
        self._file = file
        self.size = os.fstat(file.fileno()).st_size

    def at(self, offset: int, length: int) -> bytes:
        """Exactly `length` bytes."""
        stop = min(offset + length, self.size) if offset >= 0 else offset
        try:
            return self._read(offset, stop).ljust(length, b"\0")
        except OSError:  # a bad block must cost no more than itself
            data = bytearray(length)
            for block in range(offset - offset % _DISK_BLOCK, stop, _DISK_BLOCK):
                start = max(block, offset)
                with contextlib.suppress(OSError):
                    part = self._read(start, min(block + _DISK_BLOCK, stop))
                    data[start - offset : start - offset + len(part)] = part
            return bytes(data)

    def _read(self, start: int, stop: int) -> bytes:
        parts = []
        while start < stop and (part := self._file.read(stop - self._file.seek(start))):
            parts.append(part)
            start += len(part)
        return b"".join(parts)

    def matches(self, pattern: bytes, length: int) -> Iterator[tuple[int, re.Match[bytes]]]:
        """Each offset at which a regular expression of at most `length` bytes matches."""
        expression = re.compile(pattern, re.DOTALL)
        for start in range(0, self.size, _SCAN_BYTES):
            block = self.at(start, min(_SCAN_BYTES + length, self.size - start))
            for match in expression.finditer(block):
                if match.start() < _SCAN_BYTES:
                    yield start + match.start(), match

    def addresses(self) -> Iterator[int]:
        """Where a group's or dataset's header seems to start."""
        return (offset for offset, _ in self.matches(b"OHDR\x02", 5))

    @contextlib.contextmanager
    def open_object(self, address: int) -> Iterator[Any]:
        """The group or dataset at `address`. HDF5 verifies its checksums as usual."""
        with h5py.File(_Rerooted(self, address), "r", rdcc_nbytes=0) as root:
            yield hdf5.child(root, "o")


class _Rerooted(io.RawIOBase):
    """The file under a new superblock and root group, whose one member "o" is at `address`.

    See the HDF5 File Format Specification: superblock version 3, object header version 2.
    """

    def __init__(self, remains: Remains, address: int) -> None:
        messages = {
            0x02: struct.pack("<2xQQ", _UNDEFINED, _UNDEFINED),  # link info: no index
            0x0A: bytes(2),  # group info: the defaults
            0x06: struct.pack("<BBB1sQ", 1, 0, 1, b"o", address),  # a hard link
        }
        body = b"".join(struct.pack("<BHx", key, len(m)) + m for key, m in messages.items())
        self._size = _STAND_IN_ROOT + 2**16
        superblock = struct.pack("<BBBxQQQQ", 3, 8, 8, 0, _UNDEFINED, self._size, _STAND_IN_ROOT)
        self._stand_ins = {
            0: _with_checksum(hdf5.SIGNATURE + superblock),
            _STAND_IN_ROOT: _with_checksum(b"OHDR" + bytes([2, 0, len(body)]) + body),
        }
        self._remains, self._position = remains, 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        view[:] = self._remains.at(start, len(view))
        for offset, data in self._stand_ins.items():
            if offset <= start < offset + len(data):
                part = data[start - offset :][: len(view)]
                view[: len(part)] = part
        self._position += len(view)
        return len(view)


def _with_checksum(data: bytes) -> bytes:
    """With Jenkins' lookup3 hash appended, which guards HDF5's structure."""
    mask = 2**32 - 1

    def rotated(word: int, bits: int) -> int:
        return (word << bits | word >> 32 - bits) & mask

    a = b = c = 0xDEADBEEF + len(data)
    blocks = list(struct.iter_unpack("<3I", data + bytes(-len(data) % 12)))
    for number, (x, y, z) in enumerate(blocks, 1):
        a, b, c = (a + x) & mask, (b + y) & mask, (c + z) & mask
        if number < len(blocks):
            for bits in (4, 6, 8, 16, 19, 4):
                a, b, c = b, (c + b) & mask, ((a - c) & mask) ^ rotated(c, bits)
    for bits in (14, 11, 25, 16, 4, 14, 24):
        a, b, c = b, ((c ^ b) - rotated(b, bits)) & mask, a
    return data + struct.pack("<I", b)
