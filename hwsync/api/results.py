"""An estimate together with where it came from, and where it is stored."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.geometry import State
from hwsync.model.results import SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.recordings import array_file
from hwsync.recordings.output import PathName
from hwsync.recordings.reader import DamagedSnapshot, Reader
from hwsync.recordings.result_arrays import result_row
from hwsync.recordings.result_csv import ResultCsvWriter
from hwsync.recordings.result_file import ResultWriter
from hwsync.recordings.result_json import ResultJsonWriter

_TEXT_WRITERS: dict[str, type[ResultCsvWriter | ResultJsonWriter]] = {
    ".csv": ResultCsvWriter,
    ".json": ResultJsonWriter,
}
_OTHER_FORMATS = {".mat", ".npz", ".npy", ".csv", ".tsv", ".txt", ".json", ".jsonl", ".toml"}
_OTHER_FORMATS |= {".xls", ".xlsx", ".parquet", ".pkl", ".html", ".sigmf", ".yaml", ".xml"}

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Result:
    """What the commands print, store and draw.

    Attributes:
        index: The snapshot's number in its file.
        truth: By aperture, where the file has it. The estimator never sees it.
        pooled: Whether all snapshots of the file went into this one estimate.
    """

    index: int
    estimate: SnapshotEstimate
    truth: dict[str, State]
    pooled: bool = False

    @property
    def title(self) -> str:
        """A heading for people."""
        if self.pooled:
            return "All snapshots, pooled"
        time_s = self.estimate.time_s
        return f"Snapshot {self.index}" + ("" if time_s is None else f" at {time_s:.3f} s")


def announce(reader: Reader) -> None:
    """Log what the user should know of a file, and refuse one that holds nothing."""
    if not len(reader):
        raise InputError(f"{reader.path} holds no snapshots. Capture or import some first.")
    if reader.notice:
        _log.warning("%s", reader.notice)


def warn_unless_hdf5(output: PathName) -> None:
    """Say so if an HDF5 file has got a name that promises another format."""
    if (suffix := Path(output).suffix.lower()) in _OTHER_FORMATS:
        _log.warning(
            "%s is written as HDF5, despite its %s. `hwsync export --help` lists other formats.",
            *(output, suffix),
        )


def truth_or_nothing(reader: Reader, index: int) -> dict[str, State]:
    """The truth of a snapshot. Damage to it costs only the errors in the table."""
    try:
        return reader.truth(index)
    except DamagedSnapshot:
        return {}


@contextlib.contextmanager
def result_store(
    output: PathName | None,
    setup: Setup,
    provenance: dict[str, Any],
    force: bool,
    inputs: Sequence[Path],
) -> Iterator[Callable[[Result], None]]:
    """A function that adds a result to `output`, in the format that its suffix names."""
    if output is None:
        yield lambda result: None
    elif writer := _TEXT_WRITERS.get(Path(output).suffix.lower()):
        with writer(output, force=force, inputs=inputs) as text:
            yield lambda result: text.append(result.estimate, result.index)
    elif Path(output).suffix.lower() in array_file.SUFFIXES:
        names = list(setup.apertures)
        with array_file.array_file(output, force=force, inputs=inputs) as arrays:
            arrays.whole["apertures"] = np.array(names)
            yield lambda result: arrays.append(
                {"snapshot": result.index} | result_row(result.estimate, names)
            )
    else:
        warn_unless_hdf5(output)
        with ResultWriter(output, setup, force=force, inputs=inputs, provenance=provenance) as file:
            yield lambda result: file.append(result.estimate, result.truth, result.index)
