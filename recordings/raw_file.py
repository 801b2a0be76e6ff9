"""The raw file: for each snapshot, one table of receptions and one array of their samples."""

import math
from typing import Any

import h5py
import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.limits import MAX_SNAPSHOT_BYTES
from hwsync.model.raw import FULL_SCALE, RawHeader, RawSnapshot, Reception
from hwsync.model.setup import Setup
from hwsync.recordings import hdf5
from hwsync.recordings.consistency import check_raw_header
from hwsync.recordings.node import Node
from hwsync.recordings.output import PathName
from hwsync.recordings.reader import Reader
from hwsync.recordings.tree import get_tree, put_tree
from hwsync.recordings.writer import Writer

_NUMBERS = {
    **dict.fromkeys(("band", "tx_state", "rx_state"), np.int32),
    **dict.fromkeys(("tx_tick", "rx_tick"), np.int64),
    **dict.fromkeys(("rx_fraction", "time_s"), np.float64),
}


class RawReader(Reader[RawSnapshot]):
    """Reads what `RawWriter` wrote. `header` holds for all snapshots."""

    kind = "raw"
    header: RawHeader

    def _read_shared(self, root: h5py.Group) -> None:
        self.header = read_raw_header(root)

    def _read_item(self, group: h5py.Group, index: int) -> RawSnapshot:
        return read_raw_snapshot(group)


def read_raw_header(root: h5py.Group) -> RawHeader:
    """From the root, or from the backup."""
    group = hdf5.child(root, "header")
    reference = None
    if "reference" in group:
        reference = read_raw_snapshot(hdf5.child(group, "reference"))
    header = get_tree(group, RawHeader, reference=reference)
    check_raw_header(header)
    return header


def read_raw_snapshot(group: h5py.Group) -> RawSnapshot:
    """From a snapshot's group, or from that of the reference round."""
    samples = hdf5.get_array(group, "samples").astype(np.int16, copy=False)
    rows = hdf5.get_array(group, "receptions")
    receptions = []
    for values in rows.tolist():
        row = dict(zip(rows.dtype.names or (), values, strict=True))
        start, shape = row["start"], (row["channels"], row["length"], 2)
        receptions.append(
            Reception(
                rx=row["rx"].decode(),
                tx=row["tx"].decode(),
                samples=samples[start : start + math.prod(shape[:2])].reshape(shape),
                flags=tuple(row["flags"].decode().splitlines()),
                **{key: row[key] for key in _NUMBERS},
            )
        )
    return get_tree(group, RawSnapshot, receptions=tuple(receptions))


class RawWriter(Writer[RawSnapshot]):
    """Appends raw snapshots.

    Attributes:
        header: Needed from the first append on. On resuming, it becomes the stored one.
    """

    reader = RawReader

    def __init__(
        self, path: PathName, setup: Setup, header: RawHeader | None = None, **options: Any
    ) -> None:
        super().__init__(path, setup, **options)
        self.header = header

    def _carry_on(self, earlier: Any) -> None:
        self.header = earlier.header

    def _write_shared(self, header: Node, first: RawSnapshot | None) -> None:
        if self.header is None:
            raise InputError(f"Nothing was recorded for {self.path}. Ask for a snapshot or more.")
        group = header.create_group("header")
        put_tree(group, self.header, skip=["reference"])
        if self.header.reference:
            self._write_round(group.create_group("reference"), self.header.reference)

    def _write_item(self, root: h5py.File, group: Node, index: int, item: RawSnapshot) -> None:
        self._write_round(group, item)

    def _write_round(self, group: Node, item: RawSnapshot) -> None:
        receptions = item.receptions
        if (size := sum(each.samples.nbytes for each in receptions)) > MAX_SNAPSHOT_BYTES:
            raise InputError(
                f"{self.path}: a snapshot takes {size:,} bytes; the limit is "
                f"{MAX_SNAPSHOT_BYTES:,}. Lower pilots.repeats, bins or sub_bands."
            )
        channels, length = np.array([r.samples.shape[:2] for r in receptions], int).reshape(-1, 2).T
        columns = {
            "rx": hdf5.texts([each.rx for each in receptions]),
            "tx": hdf5.texts([each.tx for each in receptions]),
            **{
                key: np.array([getattr(each, key) for each in receptions], dtype)
                for key, dtype in _NUMBERS.items()
            },
            "start": np.cumsum(channels * length) - channels * length,
            "channels": channels,
            "length": length,
            "flags": hdf5.texts(["\n".join(each.flags) for each in receptions]),
        }
        parts = [np.empty((0, 2), np.int16), *(each.samples.reshape(-1, 2) for each in receptions)]
        put_tree(group, item, skip=["receptions"])
        hdf5.put_array(group, "receptions", hdf5.table(columns))
        hdf5.put_array(
            group,
            "samples",
            np.concatenate(parts, dtype=np.int16, casting="safe"),
            axes=("sample", "iq"),
            units="counts",
            full_scale=FULL_SCALE,
        )
