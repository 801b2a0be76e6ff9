"""Outputs that replace nothing unasked and never stand half written under their final name."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from hwsync.model.errors import InputError, StorageError

PathName = str | os.PathLike[str]
UNFINISHED = ".partial"

_claimed: set[Path] = set()  # POSIX locks do not keep a process from itself


def unfinished_path(path: Path) -> Path:
    """The name of a recording while it grows, and after it was interrupted."""
    return path.with_name(path.name + UNFINISHED)


def journal_path(path: Path) -> Path:
    """Where the pending changes to an unfinished recording are kept."""
    return path.with_name(path.name + ".journal")


def expanded(path: PathName) -> Path:
    """The path with a leading ~ replaced by the home folder, as a shell would do."""
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path's raises for an unknown user)


def real_path(path: PathName) -> Path:
    """The absolute path with links followed, so that an output goes where its link points."""
    return Path(os.path.realpath(expanded(path)))


def check_output(path: PathName, *, force: bool = False, inputs: Iterable[PathName] = ()) -> None:
    """Raise InputError unless a file may be written at `path`."""
    target = real_path(path)
    with storage_errors(path):
        if target.exists() and not target.is_file():
            what = "a folder" if target.is_dir() else "not a regular file"
            raise InputError(f"{path} is {what}. Give the output the name of a file.")
        if not target.parent.is_dir():
            raise InputError(f"{path}: there is no folder {target.parent}. Create it first.")
        if target.suffix == UNFINISHED:
            raise InputError(
                f"{path}: names that end in {UNFINISHED} are kept for unfinished recordings. "
                "Leave that ending off."
            )
        unfinished = unfinished_path(target)
        for source in inputs:
            if _same_file(target, source) or _same_file(unfinished, source):
                raise InputError(f"{path} is also an input. Give the output another name.")
        if target.exists() and not force:
            raise InputError(f"{path} exists. Choose another name, or replace it with --force.")
        if unfinished.exists() and not force:
            raise InputError(
                f"{path}{UNFINISHED} holds an interrupted recording. Carry that on with --resume, "
                "choose another name, or replace it with --force."
            )


@contextlib.contextmanager
def safe_output(
    path: PathName, *, force: bool = False, inputs: Iterable[PathName] = ()
) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which becomes `path` if the block succeeds."""
    inputs = tuple(inputs)
    check_output(path, force=force, inputs=inputs)
    target = real_path(path)
    with storage_errors(path), claim(target):
        with replacing(target) as temporary:
            yield temporary
            check_output(path, force=force, inputs=inputs)  # one may have appeared meanwhile
        journal_path(unfinished_path(target)).unlink(missing_ok=True)
        unfinished_path(target).unlink(missing_ok=True)


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yield a path that takes the place of `target` in one step. The caller holds the claim."""
    # A fixed name, so that the next run clears away what a killed one left.
    temporary = target.with_name(f".writing-{target.name}")
    temporary.unlink(missing_ok=True)
    temporary.touch(exist_ok=False)
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        rename(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def rename(source: Path, target: Path) -> None:
    """Rename in a way that outlasts a power cut."""
    source.replace(target)
    sync_folder(target.parent)


def sync_folder(folder: Path) -> None:
    """Put a folder's list of names on disk, where the system offers that."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def claim(target: Path) -> Iterator[None]:
    """Keep other writers away from `target`. The claim ends with the process, however it ends."""
    lock = _lock_path(target)
    busy = InputError(f"{target} is being written by another run. Wait, or choose another name.")
    if target in _claimed:
        raise busy
    descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o666)
    if not _lock(descriptor):
        os.close(descriptor)
        raise busy
    _claimed.add(target)
    try:
        yield
    finally:
        _claimed.discard(target)
        with contextlib.suppress(OSError):
            lock.unlink()
        os.close(descriptor)


def share_claim(target: Path) -> None:
    """Make the parent's claim last as long as this process too, should the parent be killed."""
    if not _lock(os.open(_lock_path(target), os.O_RDWR), start=1):
        raise BlockingIOError(f"{target} has another helper")


@contextlib.contextmanager
def storage_errors(path: PathName, remedy: str = "") -> Iterator[None]:
    """Turn the system's refusal to write `path` into one message."""
    try:
        yield
    except (ConnectionError, TimeoutError):
        raise  # of standard output or of a cluster, inside the block
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        way_out = "Free some space or write elsewhere." if full else "Choose another place."
        message = f"Cannot write {path}: {error.strerror or error}. {way_out} {remedy}"
        raise StorageError(message.strip()) from error


def _lock_path(target: Path) -> Path:
    return target.with_name(f".{target.name}.lock")


def _lock(descriptor: int, start: int = 0) -> bool:
    """False if another process holds the lock. A system without locks lets everyone through.

    All from byte `start` on must be free, and only that byte is kept: the next is for a helper.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 0, start)
        fcntl.lockf(descriptor, fcntl.LOCK_UN, 0, start + 1)
    except OSError as error:
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return os.fstat(descriptor).st_nlink > 0  # else its holder has only just removed it


def _same_file(target: Path, other: PathName) -> bool:
    other = real_path(other)
    return target == other or (target.exists() and other.exists() and target.samefile(other))
