"""The snapshot file: one array a link, over (snapshot, frequency, rx element, tx element)."""

import math
from collections.abc import Callable

import h5py
import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.limits import MAX_BINS, MAX_SNAPSHOT_BYTES
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Link, Snapshot
from hwsync.recordings import hdf5
from hwsync.recordings.node import Node
from hwsync.recordings.reader import Reader
from hwsync.recordings.tree import get_tree, put_tree
from hwsync.recordings.writer import Writer

CHANNEL_AXES = ("snapshot", "frequency", "rx_element", "tx_element")

# One snapshot's row of a channel, from the dataset's name and the row's shape and CRC-32.
FindChannel = Callable[[str, tuple[int, ...], int], np.ndarray]


def dataset_name(rx: str, tx: str) -> str:
    """RX_from_TX, percent-encoded where a name would make a path or be read in two ways."""
    rx, tx = (
        name.replace("%", "%25").replace("/", "%2F").replace("from", "%66rom") for name in (rx, tx)
    )
    return f"{rx}_from_{tx}"


class SnapshotReader(Reader[Snapshot]):
    """Reads what `SnapshotWriter` wrote."""

    kind = "snapshots"
    _frequencies_hz: np.ndarray | None = None

    @property
    def frequencies_hz(self) -> np.ndarray:
        """The bins of every snapshot, shape (frequency,). Empty if there is no snapshot."""
        return np.empty(0) if self._frequencies_hz is None else self._frequencies_hz.copy()

    def _read_shared(self, root: h5py.Group) -> None:
        if len(self):
            self._frequencies_hz = read_frequencies(root)

    def _read_item(self, group: h5py.Group, index: int) -> Snapshot:
        def channel(name: str, shape: tuple[int, ...], crc32: int) -> np.ndarray:
            dataset = self._node("channels", name)
            if dataset.shape[1:] != shape:
                raise ValueError(f"{dataset.name} does not fit the setup")
            return dataset[index]

        return read_snapshot(group, self.setup, self.frequencies_hz, channel)


def read_frequencies(root: h5py.Group) -> np.ndarray:
    """From the root, or from the backup."""
    bins = hdf5.get_array(root, "frequencies_hz", 8 * MAX_BINS).astype(float)
    if bins.ndim != 1 or not (bins.size and np.all(np.diff(bins, prepend=0) > 0)):
        raise ValueError("its frequencies are not positive and rising")
    return bins


def read_snapshot(
    group: h5py.Group, setup: Setup, frequencies_hz: np.ndarray, find_channel: FindChannel
) -> Snapshot:
    """From a snapshot's group, and its rows of the channels."""
    rows = hdf5.get_array(group, "links")
    pairs = [(row["rx"].decode(), row["tx"].decode()) for row in rows]
    shapes = [(len(frequencies_hz), *map(setup.element_count, pair)) for pair in pairs]
    if 8 * sum(map(math.prod, shapes)) > MAX_SNAPSHOT_BYTES:
        raise ValueError(f"its links exceed the limit of {MAX_SNAPSHOT_BYTES:,} bytes")
    links = []
    for row, (rx, tx), shape in zip(rows, pairs, shapes, strict=True):
        channel = find_channel(dataset_name(rx, tx), shape, int(row["crc32"]))
        if channel.shape != shape or channel.dtype.kind != "c":
            raise ValueError(f"{rx}_from_{tx} does not fit the setup")
        coarse_delay_s = float(row["coarse_delay_s"])
        links.append(
            Link(
                rx,
                tx,
                hdf5.verify(channel, row["crc32"], f"{rx}_from_{tx}"),
                coarse_delay_s=None if math.isnan(coarse_delay_s) else coarse_delay_s,
                timed=bool(row["timed"]),
                snr_db=float(row["snr_db"]),
                valid=bool(row["valid"]),
                flags=tuple(row["flags"].decode().splitlines()),
            )
        )
    return get_tree(group, Snapshot, frequencies_hz=frequencies_hz, links=tuple(links))


class SnapshotWriter(Writer[Snapshot]):
    """Appends channel snapshots, which all have the same frequencies."""

    reader = SnapshotReader
    _frequencies_hz: np.ndarray | None = None

    def _write_shared(self, header: Node, first: Snapshot | None) -> None:
        if first is not None:
            bins = np.asarray(first.frequencies_hz, dtype=float)
            hdf5.put_array(header, "frequencies_hz", bins, units="Hz", axes=("frequency",))

    def _write_item(self, root: h5py.File, group: Node, index: int, item: Snapshot) -> None:
        if not index or self._frequencies_hz is None:
            self._frequencies_hz = root["frequencies_hz"][...]
        if not np.array_equal(self._frequencies_hz, item.frequencies_hz):
            raise InputError(
                f"{self.path}: snapshot {index} has other frequencies than the first. "
                "Write it to a file of its own."
            )
        channels = root.require_group("channels")
        datasets = {name.decode(): h5py.h5d.open(channels.id, name) for name in channels.id}
        checksums = []
        for link in item.links:
            name = dataset_name(link.rx, link.tx)
            if name not in datasets:
                single = link.channel.dtype == np.complex64
                hdf5.create_rows(
                    channels,
                    name,
                    link.channel.astype(np.complex64 if single else np.complex128, copy=False),
                    rx=link.rx,
                    tx=link.tx,
                    axes=CHANNEL_AXES,
                    units="arbitrary",
                )
            dataset = datasets.pop(name) if name in datasets else channels[name].id
            row = link.channel.astype(f"c{dataset.get_type().get_size()}", copy=False)
            group.create_dataset(name, row).rows_in = dataset
            checksums.append(hdf5.checksum(row))
        for missing in datasets.values():
            missing.set_extent((index + 1, *missing.shape[1:]))
        hdf5.put_array(group, "links", _link_table(item.links, checksums))
        put_tree(group, item, skip=["frequencies_hz", "links"])


def _link_table(links: tuple[Link, ...], checksums: list[int]) -> np.ndarray:
    return hdf5.table(
        {
            "rx": hdf5.texts([link.rx for link in links]),
            "tx": hdf5.texts([link.tx for link in links]),
            "valid": np.array([link.valid for link in links], bool),
            "snr_db": np.array([link.snr_db for link in links], float),
            "coarse_delay_s": np.array([link.coarse_delay_s for link in links], float),
            "timed": np.array([link.timed for link in links], bool),
            "flags": hdf5.texts(["\n".join(link.flags) for link in links]),
            "crc32": np.array(checksums, np.uint32),
        }
    )
