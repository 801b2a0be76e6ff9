"""The calibration file: the solved responses of a setup's chains, kept for later captures."""

from collections.abc import Iterable
from pathlib import Path

from hwsync.model.chains import Calibration
from hwsync.recordings.consistency import check_calibration
from hwsync.recordings.container import header_errors
from hwsync.recordings.output import PathName
from hwsync.recordings.record_file import read_record, write_record


def write_calibration(
    path: PathName,
    calibration: Calibration,
    *,
    force: bool = False,
    inputs: Iterable[PathName] = (),
) -> None:
    """Store a calibration, whole or not at all."""
    write_record(path, "calibration", "calibration", calibration, force, inputs)


def read_calibration(path: PathName) -> Calibration:
    """A stored calibration. Any damage raises InputError."""
    calibration = read_record(path, "calibration", "calibration", Calibration)
    with header_errors(Path(path)):
        check_calibration(calibration)
    return calibration
