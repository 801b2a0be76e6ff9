"""Arrays in other programs' files, read a few snapshots at a time whatever their axis order."""

import errno
import math
import shutil
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

_MAPPED_BYTES = 2**22


@dataclass(frozen=True)
class StoredArray:
    """An array whose shape and type are known before any of it is read.

    Attributes:
        read: `read(axis, part)` gives the slice `part` of that axis, and all of the others.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[int, slice], np.ndarray]


class Scratch:
    """A nameless file for arrays that their own file gives only from start to end."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def close(self) -> None:
        """Give the space back."""
        self._file.close()

    def array(
        self,
        shape: tuple[int, ...],
        dtype: np.dtype,
        fortran_order: bool,
        unpack: Callable[[], Iterable[bytes | memoryview]],
    ) -> StoredArray:
        """An array whose bytes `unpack` yields. It is called once, at the first read."""
        shape = shape or (1,)
        offsets: list[int] = []

        def read(axis: int, part: slice) -> np.ndarray:
            if not offsets:
                offsets.append(self._store(unpack, math.prod(shape) * dtype.itemsize))
            if fortran_order:
                return self._read(offsets[0], shape[::-1], dtype, len(shape) - 1 - axis, part).T
            return self._read(offsets[0], shape, dtype, axis, part)

        return StoredArray(shape, dtype, read)

    def hold(self, values: np.ndarray) -> StoredArray:
        """Move an array from memory to disk."""
        pending = [np.asfortranarray(values).T.reshape(-1).view(np.uint8).data]
        array = self.array(values.shape, values.dtype, True, lambda: [pending.pop()])
        if values.size:
            array.read(0, slice(0, 1))
        return array

    def _store(self, unpack: Callable[[], Iterable[bytes | memoryview]], size: int) -> int:
        if size > shutil.disk_usage(self._folder).free:
            raise OSError(errno.ENOSPC, f"unpacking the input takes {size:,} bytes")
        offset = self._file.seek(0, 2)
        self._file.writelines(unpack())
        self._file.flush()
        return offset

    def _read(
        self, offset: int, shape: tuple[int, ...], dtype: np.dtype, axis: int, part: slice
    ) -> np.ndarray:
        outer, inner = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
        block = np.empty((outer, len(range(shape[axis])[part]), inner), dtype)
        stride = shape[axis] * inner * dtype.itemsize
        # Pages count as memory in use while they are mapped, so map few at a time.
        step = max(1, _MAPPED_BYTES // stride)
        for low in range(0, outer, step):
            slab = (min(step, outer - low), shape[axis], inner)
            mapped = np.memmap(self._file, dtype, "r", offset + low * stride, slab)
            block[low : low + step] = mapped[:, part]
        return block.reshape(*shape[:axis], -1, *shape[axis + 1 :])
