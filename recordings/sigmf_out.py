"""Writing a SigMF recording, as a pair of files or as an archive."""

import contextlib
import hashlib
import json
import tarfile
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.limits import MAX_TEXT_BYTES
from hwsync.recordings.extras import import_extra
from hwsync.recordings.output import PathName, safe_output
from hwsync.recordings.sigmf_in import DATA, META, with_suffix_alike

SUFFIXES = (".sigmf", META, DATA)

# Writes the samples through the function that it is given, and returns their metadata.
Content = Callable[[Callable[[np.ndarray], None]], dict[str, Any]]


def write_sigmf(
    path: Path, content: Content, *, force: bool = False, inputs: Iterable[PathName] = ()
) -> None:
    """Write an archive for NAME.sigmf, and both of the files for the name of either."""
    sigmf = import_extra("sigmf", "sigmf")
    digest = hashlib.sha512()
    with _files(path, force, tuple(inputs)) as (meta_file, data_file):

        def write(samples: np.ndarray) -> None:
            data = samples.tobytes()
            digest.update(data)
            data_file.write(data)

        metadata = content(write)
        if data_file.tell() == 0:
            raise InputError(f"There are no samples to write to {path}.")
        metadata["global"]["core:sha512"] = digest.hexdigest()
        recording = sigmf.SigMFFile(metadata)
        try:
            with warnings.catch_warnings(action="ignore"):  # about other programs' extensions
                recording.validate()
        except import_extra("jsonschema", "sigmf").ValidationError as error:
            raise InputError(f"{path} would not be valid SigMF: {error.message[:200]}.") from error
        metadata["global"] = recording.get_global_info()
        if meta_file.write(json.dumps(metadata, indent=1).encode()) > MAX_TEXT_BYTES:
            raise InputError(
                f"The metadata of {path} would exceed the limit of {MAX_TEXT_BYTES // 2**20} MiB. "
                "Export it in parts, with --snapshots."
            )


@contextlib.contextmanager
def _files(
    path: Path, force: bool, inputs: tuple[PathName, ...]
) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    if path.suffix.lower() != ".sigmf":
        # The metadata take their name last, so they never stand without their samples.
        with (
            safe_output(with_suffix_alike(path, META), force=force, inputs=inputs) as meta_path,
            safe_output(with_suffix_alike(path, DATA), force=force, inputs=inputs) as data_path,
            meta_path.open("wb") as meta_file,
            data_path.open("wb") as data_file,
        ):
            yield meta_file, data_file
        return
    with (
        safe_output(path, force=force, inputs=inputs) as temporary,
        tempfile.TemporaryFile(dir=temporary.parent) as meta_file,
        tempfile.TemporaryFile(dir=temporary.parent) as data_file,
    ):
        yield meta_file, data_file
        with tarfile.open(temporary, "w", format=tarfile.PAX_FORMAT) as archive:
            for suffix, file in ((DATA, data_file), (META, meta_file)):
                member = tarfile.TarInfo(f"{path.stem}/{path.stem}{suffix}")
                member.size, member.mtime = file.tell(), int(temporary.stat().st_mtime)
                file.seek(0)
                archive.addfile(member, file)
