"""Reading a SigMF recording, as a pair of files or as an archive."""

import contextlib
import hashlib
import json
import lzma
import math
import re
import shutil
import tarfile
import tempfile
import warnings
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
from hwsync.recordings.extras import import_extra
from hwsync.recordings.output import PathName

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
        files: The files that hold it.
    """

    def __init__(self, meta_path: Path, name: Path) -> None:
        self._name = name
        sigmf = import_extra("sigmf", "sigmf")
        self._errors = (*hdf5.MALFORMED, ArithmeticError, sigmf.error.SigMFError)
        text = read_text(meta_path, MAX_TEXT_BYTES)
        with self.errors():
            if undecoded(text):  # JSON is UTF-8, and nothing of ours is read from its free text
                text = text.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
            self.metadata: dict[str, Any] = json.loads(text)
            self._check_usable(self.metadata["global"])
            data_path = self._checked_data(meta_path)
            self._file = sigmf.SigMFFile(self.metadata, data_path, skip_checksum=True)
            self.shape = (int(self._file.sample_count), int(self._file.num_channels))
        self.files = (meta_path, data_path)

    def read(self, start: int, count: int) -> np.ndarray:
        """Complex64 samples at full scale 1, shape (sample, channel)."""
        with self.errors():
            if not 0 <= start <= start + count <= self.shape[0]:
                raise ValueError(f"samples {start} to {start + count} lie beyond its data")
            samples = self._file.read_samples(start, count) if count else np.empty(0, np.complex64)
            return samples.reshape(count, self.shape[1])

    @contextlib.contextmanager
    def errors(self) -> Iterator[None]:
        """Report whatever the metadata, or the library on reading them, makes go wrong."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                warnings.filterwarnings("error", "Data source")  # it is too short
                yield
        except (*self._errors, UserWarning) as error:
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
        if any(
            capture.get("core:header_bytes") for capture in self.metadata.get("captures", [])[1:]
        ):
            faults.append(("headers between its samples", "write it as a plain .sigmf-data file"))
        if faults:
            causes, remedies = (" and ".join(part) for part in zip(*faults, strict=True))
            raise InputError(f"{self._name} has {causes}. To import it, {remedies}.")
        if not 1 <= fields.get("core:num_channels", 1) <= MAX_ELEMENTS:
            raise ValueError(f"the limit of core:num_channels is 1 to {MAX_ELEMENTS}")

    def _checked_data(self, meta_path: Path) -> Path:
        fields = self.metadata["global"]
        name = fields.get("core:dataset") or meta_path.with_suffix(DATA).name
        if Path(name).name != name:
            raise ValueError(f"core:dataset {name!r} must name a file beside the metadata")
        with open_input(meta_path.with_name(name)) as file:
            expected = fields.get("core:sha512")
            if expected and hashlib.file_digest(file, "sha512").hexdigest() != expected.lower():
                raise ValueError("its samples do not match core:sha512")
        return meta_path.with_name(name)


@contextlib.contextmanager
def open_sigmf(path: Path, scratch_folder: Path) -> Iterator[Recording]:
    """The recording that either of its two files, or its archive, names."""
    suffix = path.suffix.lower()
    if suffix == ".sigmf-collection":
        raise InputError(f"{path} is a collection. Import each of its recordings by itself.")
    if suffix in (META, DATA):
        yield Recording(path if suffix == META else path.with_suffix(META), path)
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
    found = [meta for meta in folder.glob(f"*{META}") if not meta.name.startswith("._")]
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
