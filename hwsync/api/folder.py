"""A folder for the several outputs of one command."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from hwsync.model.errors import InputError
from hwsync.recordings.output import PathName, check_output, storage_errors


@contextlib.contextmanager
def prepare_folder(folder: PathName, names: Sequence[str], force: bool) -> Iterator[list[Path]]:
    """The paths of `names` in `folder`, all free to be written. It stays only if it is used."""
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give the output the name of a folder.")
    new = not folder.exists()
    with storage_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
    try:
        for name in names:
            check_output(folder / name, force=force)
        yield [folder / name for name in names]
    finally:
        if new and not any(folder.iterdir()):
            folder.rmdir()
