"""The model file: what a self-calibration learnt, kept for later estimates."""

from collections.abc import Iterable

from hwsync.model.array_model import ArrayModel
from hwsync.recordings.output import PathName
from hwsync.recordings.record_file import read_record, write_record


def write_model(
    path: PathName, model: ArrayModel, *, force: bool = False, inputs: Iterable[PathName] = ()
) -> None:
    """Store a model, whole or not at all."""
    write_record(path, "model", "model", model, force, inputs)


def read_model(path: PathName) -> ArrayModel:
    """A stored model. Any damage raises InputError."""
    return read_record(path, "model", "model", ArrayModel)
