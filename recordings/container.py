"""What all of hwsync's HDF5 files share: the header, and how one is found and opened."""

import contextlib
import datetime
import io
import re
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, cast

import h5py

from hwsync._version import __version__
from hwsync.model.errors import InputError
from hwsync.model.input_file import open_input
from hwsync.recordings import hdf5
from hwsync.recordings.journal import Draft
from hwsync.recordings.output import (
    UNFINISHED,
    PathName,
    expanded,
    journal_path,
    real_path,
    unfinished_path,
)

Kind = Literal["raw", "snapshots", "results", "calibration", "weights", "samples", "model"]

FORMAT_VERSIONS: dict[Kind, int] = {
    "raw": 1,
    "snapshots": 1,
    "results": 1,
    "calibration": 1,
    "weights": 1,
    "samples": 1,
    "model": 1,
}

HOLDS: dict[Kind, str] = {
    "raw": "a raw capture",
    "snapshots": "channel snapshots",
    "results": "estimates",
    "calibration": "a calibration",
    "weights": "beamforming weights",
    "samples": "another program's IQ samples",
    "model": "a self-calibration's model",
}
_NEXT_STEP: dict[Kind, str] = {
    "raw": "`hwsync calibrate` converts it to snapshots",
    "snapshots": "`hwsync estimate` reads it",
    "results": "`hwsync export` and `hwsync report` read it",
    "calibration": "`hwsync calibrate` applies it to a raw capture",
    "model": "give it as --model",
    "weights": "it is for the program that transmits",
    "samples": "nothing says where pilots lie in them. Record with `hwsync capture`, or for a "
    "bearing import the SigMF again, with a setup",
}
_START_BYTES = 2**16


class DamagedFile(InputError):
    """A file cannot be opened, since it is damaged or cut short."""


def write_header(root: h5py.File, kind: Kind) -> None:
    """Mark a new file with its kind, its format version and its maker."""
    now = datetime.datetime.now(datetime.UTC)
    hdf5.set_attributes(
        root,
        format=f"hwsync {kind}",
        format_version=FORMAT_VERSIONS[kind],
        software=f"hwsync {__version__}",
        created=now.isoformat(timespec="seconds"),
        created_unix_s=now.timestamp(),
    )


def locate(path: PathName) -> Path:
    """The file that a name stands for: its unfinished recording, if that is the later one."""
    target = real_path(path)
    with contextlib.suppress(OSError, ValueError):
        unfinished = unfinished_path(target)
        if unfinished.exists() and not (target.exists() and _is_later(target, unfinished)):
            return unfinished
    return expanded(path)


def _is_later(first: Path, second: Path) -> bool:
    """By what the files say of themselves: a copy, `touch` or `chmod` changes a file's times."""
    with (
        contextlib.suppress(InputError, *hdf5.MALFORMED),
        open_input(first) as first_file,
        open_input(second) as second_file,
        open_root(first_file, first) as first_root,
        open_root(second_file, second) as second_root,
    ):
        for key in ("created_unix_s", "created"):
            values = hdf5.attribute(first_root, key), hdf5.attribute(second_root, key)
            if None not in values and values[0] != values[1]:
                return values[0] > values[1]
    return first.stat().st_mtime_ns > second.stat().st_mtime_ns


def recovery_hint(path: Path) -> str:
    """The sentence that ends a message about a damaged recording."""
    return f"`hwsync recover {shlex.quote(str(path))} -o NEW.h5` saves all intact snapshots."


def kind_of(path: PathName) -> Kind:
    """Which of hwsync's files this is."""
    with open_whole(path) as root:
        return read_kind(root, Path(path))


@contextlib.contextmanager
def open_whole(path: PathName, expected: Kind | None = None) -> Iterator[h5py.File]:
    """Open a file for a block in which any damage concerns all of it."""
    found = locate(path)
    with open_input(found) as file, open_root(file, found) as root, header_errors(found):
        read_kind(root, found, expected)
        yield root


def open_root(file: io.FileIO, path: Path) -> h5py.File:
    """Open HDF5 for reading, as it stands after any change that a crash interrupted."""
    with header_errors(path):
        draft = Draft.from_journal(file, journal_path(path)) if path.suffix == UNFINISHED else None
        file.seek(0)
        if file.read(len(hdf5.SIGNATURE)) != hdf5.SIGNATURE:
            file.seek(0)
            raise _refusal(path, file.read(_START_BYTES))
        return h5py.File(draft or file, "r", rdcc_nbytes=0)


def read_kind(root: h5py.File, path: Path, expected: Kind | None = None) -> Kind:
    """The kind of an open file, which must be one that this version of hwsync reads."""
    with header_errors(path):
        label, version = hdf5.attribute(root, "format"), hdf5.attribute(root, "format_version")
    if label not in [f"hwsync {kind}" for kind in FORMAT_VERSIONS] or not isinstance(version, int):
        raise InputError(
            f"{path} is an HDF5 file, but not one of hwsync's. "
            "Bring other programs' channels in with `hwsync import`."
        )
    kind = cast(Kind, label.removeprefix("hwsync "))
    if expected not in (None, kind):
        raise InputError(f"{path} holds {HOLDS[kind]}, not {HOLDS[expected]}; {_NEXT_STEP[kind]}.")
    if not 1 <= version <= FORMAT_VERSIONS[kind]:
        raise InputError(
            f"{path} has format version {version}, and hwsync {__version__} reads up to "
            f"{FORMAT_VERSIONS[kind]}. Upgrade hwsync."
        )
    return kind


@contextlib.contextmanager
def header_errors(path: Path) -> Iterator[None]:
    """Report damage to the part of a file that everything else depends on."""
    try:
        yield
    except hdf5.MALFORMED as error:
        if sizes := re.search(r"truncated file: eof = (\d+).*stored_eof = (\d+)", str(error)):
            cause = f"truncated: it has {int(sizes[1]):,} of its {int(sizes[2]):,} bytes"
        else:
            cause = f"damaged or truncated: {hdf5.describe(error)}"
        raise DamagedFile(f"{path} is {cause}. {_remedy(path)}") from error


def _remedy(path: Path) -> str:
    return f"Copy it again from its source. If it is a recording, {recovery_hint(path)}"


def _refusal(path: Path, start: bytes) -> InputError:
    """Why a file that does not begin as HDF5 cannot be read."""
    if hdf5.SIGNATURE.startswith(start):
        state = "truncated" if start else "empty"
        return InputError(f"{path} is {state}. Copy it again from its source.")
    if not any(start[:8]) or (b"OHDR\x02" in start and not start.startswith(b"MATLAB")):
        return DamagedFile(f"{path} is damaged at its start. {_remedy(path)}")
    if path.suffix.lower() == ".toml":
        return InputError(
            f"{path} is a setup, not a recording. `hwsync capture` makes a recording from it."
        )
    return InputError(
        f"{path} is not one of hwsync's HDF5 files. "
        "Bring .npz, .mat, Touchstone and SigMF files in with `hwsync import`."
    )
