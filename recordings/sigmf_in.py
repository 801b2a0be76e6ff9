"""Reading a SigMF recording, as a pair of files or as an archive."""

import bisect
import contextlib
import hashlib
import io
import json
import lzma
import math
import re
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.input_file import open_input, read_text, undecoded
from hwsync.model.limits import MAX_ELEMENTS, MAX_TEXT_BYTES
from hwsync.recordings import hdf5
from hwsync.recordings.output import PathName, expanded

META, DATA = ".sigmf-meta", ".sigmf-data"
_NAME = re.compile(r"\.sigmf(-meta|-data|-collection|\.gz|\.xz|\.zip)?$", re.IGNORECASE)
_BAD_ARCHIVE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError)


def is_sigmf(path: PathName) -> bool:
    """Whether the name ends as one of SigMF's files does."""
    return _NAME.search(str(path)) is not None


class Recording:
    """A checked recording of complex samples with a known rate.

    Attributes:
        shape: (sample, channel).
        first_index: The index that the metadata give the first sample: `core:offset`.
        files: The files that hold it.
    """

    def __init__(self, meta_path: Path, name: Path) -> None:
        self._name = name
        text = read_text(meta_path, MAX_TEXT_BYTES)
        with self.errors():
            if undecoded(text):  # JSON is UTF-8, and nothing of ours is read from its free text
                text = text.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
            self.metadata: dict[str, Any] = json.loads(text)
            self._check_usable(self.metadata["global"])
            data_path = self._checked_data(meta_path)
            self._lay_out(data_path.stat().st_size)
        self.files = (meta_path, data_path)

    def read(self, start: int, count: int) -> np.ndarray:
        """Complex64 samples at full scale 1, shape (sample, channel). The file's first is 0."""
        with self.errors(), io.BufferedReader(open_input(self.files[1])) as file:
            stop = start + count
            if not 0 <= start <= stop <= self.shape[0]:
                raise ValueError(f"samples {start} to {stop} lie beyond its data")
            data = bytearray()
            while start < stop:
                run = bisect.bisect_right(self._run_starts, start) - 1
                end = min(stop, self._run_starts[run + 1])
                file.seek(self._skipped_bytes[run] + start * self._sample_bytes)
                data += file.read((end - start) * self._sample_bytes)
                start = end
            parts = np.frombuffer(data, self._dtype).astype(np.float32)
            if self._dtype.kind != "f":
                half = 2.0 ** (8 * self._dtype.itemsize - 1)
                parts = (parts - half * (self._dtype.kind == "u")) / half
            return parts.view(np.complex64).reshape(count, self.shape[1])

    def _lay_out(self, size: int) -> None:
        """Find the runs of samples between the headers in a data file of `size` bytes."""
        fields, captures = self.metadata["global"], self.metadata.get("captures") or []
        datatype, channels = fields["core:datatype"], _count(fields, "core:num_channels", 1)
        bits, _, order = datatype[2:].partition("_")
        self._dtype = np.dtype(f"{'>' if order == 'be' else '<'}{datatype[1]}{int(bits) // 8}")
        self._sample_bytes = 2 * self._dtype.itemsize * channels
        self.first_index = _count(fields, "core:offset")
        starts = [_count(capture, "core:sample_start") for capture in captures]
        # Indices are absolute, but some programs count captures from the start of the file.
        origin = self.first_index if min(starts, default=0) >= self.first_index else 0
        self._run_starts, self._skipped_bytes = [0], [0]
        for start, capture in zip(starts, captures, strict=True):
            if header_bytes := _count(capture, "core:header_bytes"):
                self._run_starts.append(start - origin)
                self._skipped_bytes.append(self._skipped_bytes[-1] + header_bytes)
        if self._run_starts != sorted(self._run_starts):
            raise ValueError("its captures are not in the order of their samples")
        size -= self._skipped_bytes[-1] + _count(fields, "core:trailing_bytes")
        total, rest = divmod(size, self._sample_bytes)
        if total <= 0 or rest:
            raise ValueError("its data end within a sample" if total > 0 else "it has no samples")
        ends = [
            _count(each, "core:sample_start") + _count(each, "core:sample_count") - self.first_index
            for each in self.metadata.get("annotations") or []
        ]
        if (needed := max([self._run_starts[-1], *ends])) > total:
            raise ValueError(f"it has {total:,} samples, and its metadata speak of {needed:,}")
        self._run_starts.append(total)
        self.shape = (total, channels)

    @contextlib.contextmanager
    def errors(self) -> Iterator[None]:
        """Report whatever the metadata make go wrong."""
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                yield
        except (*hdf5.MALFORMED, ArithmeticError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else hdf5.describe(error)
            raise InputError(
                f"{self._name} is truncated or not valid SigMF ({cause[:200].rstrip('.')}). "
                "Copy it again, or check it with sigmf_validate."
            ) from error

    def _check_usable(self, fields: dict[str, Any]) -> None:
        datatype, rate_hz = fields["core:datatype"], fields.get("core:sample_rate")
        if not re.fullmatch(r"[rc](f32|f64|[iu](8|16|32))(_[lb]e)?", datatype):
            raise ValueError(f"unknown core:datatype {datatype!r}")
        faults = []
        if datatype[0] == "r":
            faults.append((f"real-valued samples ({datatype})", "convert them to complex baseband"))
        if not (isinstance(rate_hz, int | float) and 0 < rate_hz < math.inf):
            faults.append(("no sample rate", "give core:sample_rate in its metadata"))
        if faults:
            causes, remedies = (" and ".join(part) for part in zip(*faults, strict=True))
            raise InputError(f"{self._name} has {causes}. To import it, {remedies}.")
        if not 1 <= fields.get("core:num_channels", 1) <= MAX_ELEMENTS:
            raise ValueError(f"the limit of core:num_channels is 1 to {MAX_ELEMENTS}")

    def _checked_data(self, meta_path: Path) -> Path:
        fields = self.metadata["global"]
        name = fields.get("core:dataset") or _partner(meta_path, DATA).name
        if Path(name).name != name:
            raise ValueError(f"core:dataset {name!r} must name a file beside the metadata")
        if fields.get("core:metadata_only") and not meta_path.with_name(name).exists():
            raise InputError(f"{self._name} is metadata only. Get its samples from its source.")
        with open_input(meta_path.with_name(name)) as file:
            expected = fields.get("core:sha512")
            if expected and hashlib.file_digest(file, "sha512").hexdigest() != expected.lower():
                raise ValueError("its samples do not match core:sha512")
        return meta_path.with_name(name)


def _count(fields: dict[str, Any], key: str, default: int = 0) -> int:
    value = fields.get(key, default)
    if isinstance(value, str) or value < 0 or value != int(value):
        raise ValueError(f"{key} is no whole number of 0 or more")
    return int(value)


def with_suffix_alike(path: Path, suffix: str) -> Path:
    """The name of a pair's other file, in capitals if this one's ending is."""
    if path.suffix.lower() == suffix:
        return path
    return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)


def _partner(path: Path, suffix: str) -> Path:
    """The file beside `path` that has this ending, in whatever case."""
    if not (alike := with_suffix_alike(path, suffix)).exists():
        with contextlib.suppress(OSError):
            for other in sorted(path.parent.iterdir()):
                if other.stem == path.stem and other.suffix.lower() == suffix:
                    return other
    return alike


@contextlib.contextmanager
def open_sigmf(path: Path, scratch_folder: Path) -> Iterator[Recording]:
    """The recording that either of its two files, or its archive, names."""
    path, scratch_folder = expanded(path), expanded(scratch_folder)
    suffix = path.suffix.lower()
    if suffix == ".sigmf-collection":
        raise InputError(f"{path} is a collection. Import each of its recordings by itself.")
    if suffix in (META, DATA):
        yield Recording(_partner(path, META), path)
        return
    with tempfile.TemporaryDirectory(prefix=".unpacking-", dir=scratch_folder) as folder:
        yield Recording(_unpack(path, Path(folder)), path)


def _unpack(path: Path, folder: Path) -> Path:
    """Copy an archive's files into `folder` without their own folders; return the metadata."""
    with open_input(path) as file:
        try:
            for name, size, stream in _members(file):
                if size > shutil.disk_usage(folder).free:
                    raise InputError(f"{path} unpacks to {size:,} bytes, more than is free here.")
                with (folder / Path(name).name).open("xb") as copy:
                    shutil.copyfileobj(stream, copy)
        except (*_BAD_ARCHIVE, ValueError, RuntimeError, FileExistsError) as error:
            raise InputError(
                f"{path} is truncated or not a SigMF archive. Copy it again from its source."
            ) from error
    # Archives made on a Mac carry a "._" twin of each file.
    found = [p for p in folder.iterdir() if p.suffix.lower() == META and p.name[:2] != "._"]
    if len(found) != 1:
        raise InputError(f"{path} holds {len(found)} recordings. Unpack it, and import one.")
    return found[0]


def _members(file: Any) -> Iterator[tuple[str, int, IO[bytes]]]:
    is_zip = file.read(2) == b"PK" and zipfile.is_zipfile(file)
    file.seek(0)
    if is_zip:
        with zipfile.ZipFile(file) as zipped:
            for entry in zipped.infolist():
                if not entry.is_dir():
                    yield entry.filename, entry.file_size, zipped.open(entry)
        return
    with tarfile.open(fileobj=file, mode="r|*") as archive:
        for member in archive:
            if member.isfile() and (stream := archive.extractfile(member)):
                yield member.name, member.size, stream
