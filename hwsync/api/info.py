"""What a file holds, and whether it is whole."""

import collections
import datetime
import logging
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hwsync.api.progress import Progress, no_progress
from hwsync.model.html_table import table_html
from hwsync.model.plan_checks import outside_prior
from hwsync.model.setup import Setup
from hwsync.recordings import hdf5, samples_file
from hwsync.recordings.antenna_files import load_setup
from hwsync.recordings.beam_file import read_beam
from hwsync.recordings.calibration_file import read_calibration
from hwsync.recordings.container import HOLDS, kind_of, locate, open_whole
from hwsync.recordings.model_file import read_model
from hwsync.recordings.output import PathName
from hwsync.recordings.raw_file import RawReader
from hwsync.recordings.reader import DamagedSnapshot, Reader
from hwsync.recordings.result_file import ResultReader
from hwsync.recordings.snapshot_file import SnapshotReader

_READERS: dict[str, type[Reader[Any]]] = {
    reader.kind: reader for reader in (RawReader, SnapshotReader, ResultReader)
}
_QUANTITIES = {
    "position_m": "position",
    "orientation_deg": "orientation",
    "clock_offset_s": "clock",
}


@dataclass(frozen=True)
class FileInfo:
    """What `info` found.

    Attributes:
        path: The file that was read: NAME.partial, for an unfinished recording.
        kind: "raw", "snapshots", "results", "calibration", "model", "weights", "samples" or
            "setup".
        finished: False for a recording that is still growing, or was interrupted.
        snapshots: How many there are, damaged ones included. None for kinds that have none.
        damaged: The cause, by the index of each snapshot that cannot be read.
        header_damage: The cause, if one of the header's two copies cannot be read.
        summary: Lines for people, by label. Their wording may change.
    """

    path: Path
    kind: str
    format_version: int | None = None
    finished: bool = True
    snapshots: int | None = None
    damaged: dict[int, str] = field(default_factory=dict)
    header_damage: str | None = None
    summary: dict[str, str] = field(default_factory=dict)

    @property
    def whole(self) -> bool:
        """Whether the file is finished and all of it passes its checksums."""
        return self.finished and not self.damaged and not self.header_damage

    def _repr_html_(self) -> str:
        return table_html({"file": str(self.path), **self.summary, "whole": self.whole})


def info(path: PathName, *, progress: Progress = no_progress) -> FileInfo:
    """Read all of one of hwsync's files, or a setup named *.toml, and check its checksums.

    Raises:
        InputError: The file is foreign or truncated, or is damaged where all of it is affected.
    """
    if Path(path).suffix.lower() == ".toml":
        setup = load_setup(path)
        for sentence in outside_prior(setup):
            logging.getLogger(__name__).warning("%s", sentence)
        return FileInfo(Path(path), "setup", summary={"holds": "a setup"} | _setup(setup))
    kind = kind_of(path)
    with open_whole(path) as root:
        version = hdf5.attribute(root, "format_version")
        summary = {
            "holds": f"{HOLDS[kind]}, format version {version}",
            "written": f"{hdf5.attribute(root, 'created')} by {hdf5.attribute(root, 'software')}",
        }
        if kind == "samples":
            rate_hz = samples_file.read_metadata(root)["global"]["core:sample_rate"]
            shapes = [block.shape for block in samples_file.read_blocks(root)]
            count = sum(shape[0] for shape in shapes)
            summary["samples"] = f"{count:,} on {shapes[0][1]} channel(s) at {rate_hz:,.0f} S/s"
    if kind == "calibration":
        summary |= _calibration(path)
    if kind == "model":
        summary |= read_model(path).summary()
    if kind == "weights":
        beam = read_beam(path)
        summary["target"] = f"{beam.target_m.tolist()} m, from {', '.join(beam.weights)}"
        summary |= {"bins": _band(beam.frequencies_hz), "gain": f"{beam.gain:.1%} of the ideal"}
    if kind not in _READERS:
        return FileInfo(locate(path), kind, version, summary=summary)
    with _READERS[kind](path) as reader:
        damaged: dict[int, str] = {}
        summary |= _setup(reader.setup) | _contents(reader, damaged, progress)
        for key, value in reader.provenance.items():
            text = "; ".join(map(str, value)) if isinstance(value, list) else str(value)
            if text and value is not None:
                summary.setdefault(key, text)
        header_damage = reader.header_damage()
        if reader.finished and reader.notice and not header_damage:
            summary["notice"] = reader.notice
        return FileInfo(
            reader.path,
            kind,
            version,
            reader.finished,
            len(reader),
            damaged,
            header_damage,
            summary,
        )


def _setup(setup: Setup) -> dict[str, str]:
    lines = {"carrier": f"{setup.carrier_hz / 1e9:.10g} GHz"}
    for name, aperture in setup.apertures.items():
        known = [word for key, word in _QUANTITIES.items() if getattr(aperture, key) is not None]
        role = {0: "agent", 3: "anchor"}.get(len(known), f"known {' and '.join(known)}")
        radio = f", {aperture.radio.driver} radio" if aperture.radio else ""
        lines[f"aperture {name}"] = f"{setup.element_count(name)} element(s), {role}{radio}"
    return lines


def _contents(reader: Reader[Any], damaged: dict[int, str], progress: Progress) -> dict[str, str]:
    tally: collections.Counter[str] = collections.Counter()
    first_s = last_s = None
    has_truth = False
    for index in range(len(reader)):
        try:
            item, truth = reader.verify(index)
        except DamagedSnapshot as damage:
            damaged[index] = damage.cause
        else:
            has_truth |= bool(truth)
            first_s, last_s = item.time_s if first_s is None else first_s, item.time_s
            tally.update(_conditions(reader.kind, item))
        progress(index + 1, len(reader))

    span = "" if first_s is None or last_s is None else f", over {last_s - first_s:.6g} s"
    truths = ", with true poses" if reader.provenance.get("truth") else ", with simulator truth"
    lines = {"snapshots": f"{len(reader)}{span}{truths * has_truth}"}
    label = {"raw": "receptions", "snapshots": "links", "results": "estimates"}[reader.kind]
    lines[label] = ", ".join(f"{count} {word}" for word, count in tally.most_common()) or "none"
    if isinstance(reader, SnapshotReader) and len(reader):
        lines["bins"] = _band(reader.frequencies_hz)
    if isinstance(reader, RawReader):
        lines["bins"] = _band(reader.header.pilots.bins_hz)
        lines["sample rate"] = f"{reader.header.pilots.sample_rate_hz / 1e6:.6g} MS/s"
        lines["reference"] = "included" if reader.header.reference else "none"
    return lines


def _conditions(kind: str, item: Any) -> list[str]:
    """A word for each reception, link or estimate of a snapshot."""
    if kind == "results":
        return [aperture.status for aperture in item.apertures.values()]
    if kind == "raw":
        return [" and ".join(reception.flags) or "good" for reception in item.receptions]
    return [" ".join(["valid" if k.valid else "invalid", *k.flags]) for k in item.links]


def _calibration(path: PathName) -> dict[str, str]:
    calibration = read_calibration(path)
    lines = {"reference": calibration.kind, "points": _band(calibration.points_hz)}
    if 1e9 < calibration.measured_unix_s < 1e10:  # simulated radios count from zero
        measured = datetime.datetime.fromtimestamp(calibration.measured_unix_s, datetime.UTC)
        age_h = (time.time() - calibration.measured_unix_s) / 3600
        lines["measured"] = f"{measured.isoformat(timespec='seconds')}, {age_h:.1f} h ago"
    for side, by_name in (("tx", calibration.tx), ("rx", calibration.rx)):
        for name, chains in by_name.items():
            dead = np.flatnonzero(np.isnan(chains.response).all(axis=(0, 1))).tolist()
            lines[f"{side} {name}"] = (
                f"{chains.response.shape[-1]} chain(s), residual {chains.residual_db:.1f} dB"
                + (f", dead: {dead}" if dead else "")
            )
    return lines


def _band(frequencies_hz: np.ndarray) -> str:
    low, high = frequencies_hz.min() / 1e9, frequencies_hz.max() / 1e9
    return f"{frequencies_hz.size}, from {low:.6g} to {high:.6g} GHz"
