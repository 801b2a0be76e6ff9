"""The snapshot file: one array a link, over (snapshot, frequency, rx element, tx element)."""

import math

import h5py
import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.limits import MAX_BINS, MAX_SNAPSHOT_BYTES
from hwsync.model.snapshot import Link, Snapshot
from hwsync.recordings import hdf5
from hwsync.recordings.reader import Reader
from hwsync.recordings.tree import get_tree, put_tree
from hwsync.recordings.writer import Writer

CHANNEL_AXES = ("snapshot", "frequency", "rx_element", "tx_element")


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
            bins = hdf5.get_array(root, "frequencies_hz", 8 * MAX_BINS).astype(float)
            if bins.ndim != 1 or not (bins.size and np.all(np.diff(bins, prepend=0) > 0)):
                raise ValueError("its frequencies are not positive and rising")
            self._frequencies_hz = bins

    def _read_item(self, group: h5py.Group, index: int) -> Snapshot:
        frequencies_hz = self.frequencies_hz
        rows = hdf5.get_array(group, "links")
        pairs = [(row["rx"].decode(), row["tx"].decode()) for row in rows]
        shapes = [(len(frequencies_hz), *map(self.setup.element_count, pair)) for pair in pairs]
        if 8 * sum(map(math.prod, shapes)) > MAX_SNAPSHOT_BYTES:
            raise ValueError(f"its links exceed the limit of {MAX_SNAPSHOT_BYTES:,} bytes")
        links = []
        for row, (rx, tx), shape in zip(rows, pairs, shapes, strict=True):
            dataset = self._node("channels", dataset_name(rx, tx))
            if dataset.shape[1:] != shape or dataset.dtype.kind != "c":
                raise ValueError(f"{dataset.name} does not fit the setup")
            coarse_delay_s = float(row["coarse_delay_s"])
            links.append(
                Link(
                    rx,
                    tx,
                    hdf5.verify(dataset[index], row["crc32"], f"{rx}_from_{tx}"),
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

    def _write_item(self, root: h5py.File, group: h5py.Group, index: int, item: Snapshot) -> None:
        frequencies_hz = np.asarray(item.frequencies_hz, dtype=float)
        if index == 0:
            hdf5.put_array(root, "frequencies_hz", frequencies_hz, units="Hz", axes=("frequency",))
            root.create_group("channels")
        elif not np.array_equal(root["frequencies_hz"][...], frequencies_hz):
            raise InputError(
                f"{self.path}: snapshot {index} has other frequencies than the first. "
                "Write it to a file of its own."
            )
        channels = root["channels"]
        datasets = dict(channels.items())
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
            dataset = datasets.pop(name) if name in datasets else channels[name]
            checksums.append(hdf5.put_row(dataset, index, link.channel))
        for missing in datasets.values():
            missing.resize(index + 1, axis=0)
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
