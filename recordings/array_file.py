"""Writing .npz and MATLAB files, whose arrays grow by a row for each snapshot."""

import contextlib
import re
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from hwsync.model.errors import InputError
from hwsync.recordings.output import PathName, safe_output

SUFFIXES = (".npz", ".mat")
_MATLAB_NAME = re.compile(r"[A-Za-z]\w{0,62}", re.ASCII)
_MATLAB_BYTES = 2**31 - 2**10  # of one variable, before version 7.3


@dataclass
class _Rows:
    """An array's rows in the scratch file: by row, the byte at which it starts."""

    shape: tuple[int, ...]
    dtype: np.dtype
    starts: dict[int, int] = field(default_factory=dict)


class ArrayFile:
    """Collects rows on disk. A row that an array does not get is NaN, or empty text.

    Attributes:
        whole: Arrays that have no snapshot axis.
    """

    def __init__(self, path: PathName, scratch: IO[bytes]) -> None:
        self.whole: dict[str, np.ndarray] = {}
        self._path, self._scratch = path, scratch
        self._for_matlab = Path(path).suffix.lower() == ".mat"
        self._arrays: dict[str, _Rows] = {}
        self._count = 0

    def append(self, row: Mapping[str, Any]) -> None:
        """Add one snapshot's values."""
        for name, given in row.items():
            values = np.asarray(given)
            if self._for_matlab and not _MATLAB_NAME.fullmatch(name):
                raise InputError(
                    f"{self._path}: MATLAB takes no variable named {name}. Write an .npz file."
                )
            rows = self._arrays.setdefault(name, _Rows(values.shape, values.dtype))
            rows.starts[self._count] = self._scratch.tell()
            self._scratch.write(values.astype(rows.dtype).tobytes())
        self._count += 1

    def save(self, target: Path) -> None:
        """Write the file."""
        (self._save_matlab if self._for_matlab else self._save_npz)(target)

    def _blocks(self, rows: _Rows) -> Iterator[bytes]:
        absent = np.zeros(rows.shape, rows.dtype)
        if rows.dtype.kind in "fc":
            absent[...] = complex(np.nan, np.nan) if rows.dtype.kind == "c" else np.nan
        for index in range(self._count):
            self._scratch.seek(rows.starts.get(index, 0))
            yield self._scratch.read(absent.nbytes) if index in rows.starts else absent.tobytes()

    def _save_npz(self, target: Path) -> None:
        with zipfile.ZipFile(target, "w") as archive:
            for name, values in self.whole.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, values, allow_pickle=False)
            for name, rows in self._arrays.items():
                shape = (self._count, *rows.shape)
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array_header_1_0(
                        member, {"descr": rows.dtype.str, "fortran_order": False, "shape": shape}
                    )
                    member.writelines(self._blocks(rows))

    def _save_matlab(self, target: Path) -> None:
        """MATLAB stores columns first, so each array in turn is held whole."""
        import scipy.io

        with target.open("wb") as file:

            def save(name: str, values: np.ndarray) -> None:
                cells = values.astype(object) if values.dtype.kind == "U" else values
                scipy.io.savemat(file, {name: cells}, oned_as="column")

            for name, values in self.whole.items():
                save(name, values)
            for name, rows in self._arrays.items():
                shape = (self._count, *rows.shape)
                if np.prod(shape) * rows.dtype.itemsize > _MATLAB_BYTES:
                    raise InputError(
                        f"{self._path}: {name} exceeds the 2 GB of a MATLAB variable. Write an "
                        ".npz file, or fewer snapshots."
                    )
                save(name, np.frombuffer(b"".join(self._blocks(rows)), rows.dtype).reshape(shape))


@contextlib.contextmanager
def array_file(
    path: PathName, *, force: bool = False, inputs: Iterable[PathName] = ()
) -> Iterator[ArrayFile]:
    """A file in the format that its suffix names, written whole at the end, or not at all."""
    with (
        safe_output(path, force=force, inputs=inputs) as temporary,
        tempfile.TemporaryFile(dir=temporary.parent) as scratch,
    ):
        yield (arrays := ArrayFile(path, scratch))
        arrays.save(temporary)
