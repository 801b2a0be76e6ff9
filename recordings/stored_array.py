"""Arrays in other programs' files, read a few snapshots at a time whatever their axis order."""

import math
import shutil
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hwsync.model.errors import StorageError
from hwsync.recordings.output import expanded, storage_errors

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


# Stands for an object, a cell, a struct or text, none of which is ever read.
NOT_NUMBERS = StoredArray((), np.dtype(object), lambda axis, part: np.empty(0))


class Scratch:
    """A nameless file for arrays that their own file gives only from start to end."""

    def __init__(self, folder: Path) -> None:
        self._folder = expanded(folder)
        self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115

    def close(self) -> None:
        """Give the space back."""
        self._file.close()

    def store(
        self, shape: tuple[int, ...], dtype: np.dtype, fortran_order: bool, blocks: Iterable[bytes]
    ) -> StoredArray:
        """Keep the array whose bytes are `blocks`."""
        shape = shape or (1,)
        if (size := math.prod(shape) * dtype.itemsize) > shutil.disk_usage(self._folder).free:
            raise StorageError(
                f"Unpacking the input takes {size:,} bytes, more than is free in {self._folder}. "
                "Free some space or write elsewhere."
            )
        offset = self._file.seek(0, 2)
        for block in blocks:
            with storage_errors(self._folder):
                self._file.write(block)
                self._file.flush()

        def read(axis: int, part: slice) -> np.ndarray:
            if fortran_order:
                return self._read(offset, shape[::-1], dtype, len(shape) - 1 - axis, part).T
            return self._read(offset, shape, dtype, axis, part)

        return StoredArray(shape, dtype, read)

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
