"""The weights file: a beam, for the program that transmits it."""

from collections.abc import Iterable
from typing import Any

from hwsync.model.beam import Beam
from hwsync.recordings.output import PathName
from hwsync.recordings.plain import to_plain
from hwsync.recordings.record_file import read_record, write_record


def write_beam(
    path: PathName, beam: Beam, *, force: bool = False, inputs: Iterable[PathName] = ()
) -> None:
    """Store a beam, whole or not at all."""
    write_record(path, "weights", "beam", beam, force, inputs)


def read_beam(path: PathName) -> Beam:
    """A stored beam. Any damage raises InputError."""
    return read_record(path, "weights", "beam", Beam)


def beam_to_json(beam: Beam) -> dict[str, Any]:
    """Every field under its own name, with each aperture's weights as "real" and "imag"."""
    weights = {name: {"real": each.real, "imag": each.imag} for name, each in beam.weights.items()}
    return to_plain(vars(beam) | {"weights": weights})
