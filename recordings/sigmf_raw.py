"""A raw capture as SigMF: a capture segment for each reception, and the rest in an extension."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from hwsync._version import __version__
from hwsync.model.errors import InputError
from hwsync.model.geometry import State
from hwsync.model.limits import MAX_SNAPSHOT_BYTES
from hwsync.model.raw import FULL_SCALE, RawHeader, RawSnapshot, Reception
from hwsync.model.setup import Setup
from hwsync.model.setup_file import setup_from_table
from hwsync.recordings.consistency import check_raw_header
from hwsync.recordings.plain import from_plain, to_plain
from hwsync.recordings.raw_file import RawReader
from hwsync.recordings.sigmf_in import Recording
from hwsync.recordings.writer import stored_setup

EXTENSION = {"name": "hwsync", "version": "1.0.0", "optional": True}


def write_raw(
    reader: RawReader,
    snapshots: Iterable[tuple[RawSnapshot, Mapping[str, State]]],
    write: Callable[[np.ndarray], None],
) -> dict[str, Any]:
    """Pass the samples of `snapshots` to `write` as ci16_le, and return their metadata.

    SigMF has one channel count for a recording, so radios with fewer are filled up with zeros.
    """
    header = reader.header
    channels = len(header.pilots.shifts)
    captures: list[dict[str, Any]] = []
    annotations: list[dict[str, Any]] = []
    start = 0

    def describe(reception: Reception) -> dict[str, Any]:
        nonlocal start
        used, length = reception.samples.shape[:2]
        entry = to_plain(dataclasses.replace(reception, samples=np.empty(0)))
        entry["samples"] = {"start": start, "length": length, "channels": used}
        if used and length:
            block = np.zeros((length, channels, 2), "<i2")
            block[:, :used] = reception.samples.swapaxes(0, 1)
            write(block)
            centre_hz = float(header.pilots.centres_hz[reception.band])
            captures.append({"core:sample_start": start, "core:frequency": centre_hz})
            label = f"{reception.rx}_from_{reception.tx}"
            annotations.append(
                {"core:sample_start": start, "core:sample_count": length, "core:label": label}
            )
            start += length
        return entry

    def describe_all(snapshot: RawSnapshot) -> dict[str, Any]:
        entry = to_plain(dataclasses.replace(snapshot, receptions=()))
        return entry | {"receptions": list(map(describe, snapshot.receptions))}

    shared = to_plain(dataclasses.replace(header, reference=None), typed_arrays=True)
    shared["reference"] = header.reference and describe_all(header.reference)
    fields = {
        "core:datatype": "ci16_le",
        "core:sample_rate": header.pilots.sample_rate_hz,
        "core:num_channels": channels,
        "core:recorder": f"hwsync {__version__}",
        "core:extensions": [EXTENSION],
        "hwsync:setup": stored_setup(reader.setup),
        "hwsync:provenance": reader.provenance,
        "hwsync:header": shared,
        "hwsync:snapshots": [
            describe_all(snapshot) | {"truth": to_plain(truth)} for snapshot, truth in snapshots
        ],
    }
    return {"global": fields, "captures": captures, "annotations": annotations}


def holds_raw(recording: Recording) -> bool:
    """Whether a recording has the extension that says where the pilots lie."""
    return "hwsync:snapshots" in recording.metadata["global"]


class RawRecording:
    """The raw capture in a SigMF recording that has the extension."""

    def __init__(self, recording: Recording, source: str) -> None:
        self._recording = recording
        with recording.errors():
            fields = recording.metadata["global"]
            for extension in fields.get("core:extensions", []):
                if extension["name"] == "hwsync" and not extension["version"].startswith("1."):
                    raise InputError(f"{source} was written by a later hwsync. Upgrade hwsync.")
            self.setup: Setup = setup_from_table(fields["hwsync:setup"], f"the setup in {source}")
            self.provenance = dict(fields.get("hwsync:provenance", {}))
            self._entries = list(fields["hwsync:snapshots"])
            shared = fields["hwsync:header"]
            header = from_plain(RawHeader, shared | {"reference": None})
            reference = self._snapshot(shared["reference"]) if shared.get("reference") else None
            self.header: RawHeader = dataclasses.replace(header, reference=reference)
            check_raw_header(self.header)

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[tuple[RawSnapshot, dict[str, State]]]:
        for entry in self._entries:
            with self._recording.errors():
                item = self._snapshot(entry), from_plain(dict[str, State], entry.get("truth", {}))
            yield item

    def _snapshot(self, entry: dict[str, Any]) -> RawSnapshot:
        length = sum(reception["samples"]["length"] for reception in entry["receptions"])
        if 4 * length * self._recording.shape[1] > MAX_SNAPSHOT_BYTES:
            raise ValueError(f"a snapshot exceeds the limit of {MAX_SNAPSHOT_BYTES:,} bytes")
        snapshot = from_plain(RawSnapshot, entry | {"receptions": []})
        return dataclasses.replace(
            snapshot, receptions=tuple(map(self._reception, entry["receptions"]))
        )

    def _reception(self, entry: dict[str, Any]) -> Reception:
        place = entry["samples"]
        values = self._recording.read(place["start"], place["length"]).T[: place["channels"]]
        counts = np.rint(np.stack([values.real, values.imag], axis=-1) * FULL_SCALE)
        samples = np.nan_to_num(counts).clip(-FULL_SCALE, FULL_SCALE - 1).astype(np.int16)
        return dataclasses.replace(from_plain(Reception, entry | {"samples": []}), samples=samples)
