"""hwsync's files as xarray Datasets, whose arrays are read only where they are indexed."""

import collections
import functools
import logging
import math
from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from typing import Any

import numpy as np

from hwsync.api.results import announce
from hwsync.model.errors import InputError
from hwsync.model.raw import FULL_SCALE, RawSnapshot
from hwsync.model.results import SnapshotEstimate
from hwsync.recordings import hdf5
from hwsync.recordings.container import HOLDS, kind_of, open_whole
from hwsync.recordings.extras import import_extra
from hwsync.recordings.link_facts import fact_key, link_row
from hwsync.recordings.raw_file import RawReader
from hwsync.recordings.reader import DamagedSnapshot
from hwsync.recordings.result_arrays import FIELDS, LABELS, result_row
from hwsync.recordings.result_file import ResultReader
from hwsync.recordings.snapshot_file import SnapshotReader

_CACHE_BYTES = 2**26

Row = Mapping[str, Any]
# By name: the axes after the snapshot's, and a row that stands for one that is not there.
Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]

log = logging.getLogger(__name__)


def open_dataset(path: str | PathLike[str]) -> Any:
    """A raw capture, channel snapshots or results as an `xarray.Dataset` with named axes.

    Only the snapshots that are indexed are read. What is missing, invalid or damaged is NaN.
    Close the dataset, or use it in a `with` block. It needs the `notebook` extra.

    Returns:
        For channels, RX_from_TX with the whole delay in it, in a form that `estimate` takes.
        For a raw capture, RX_from_TX as complex IQ at full scale 1. For results, the fields of
        `ApertureEstimate`. The attribute `setup` is the file's `Setup`.
    """
    import_extra("xarray", "notebook")
    from hwsync.api.lazy_arrays import lazy_dataset

    kinds: dict[str, tuple[Any, Callable[[Any], tuple[Variables, dict[str, Any], Any]]]] = {
        "snapshots": (SnapshotReader, _channels),
        "raw": (RawReader, _samples),
        "results": (ResultReader, _results),
    }
    if (kind := kind_of(path)) not in kinds:
        raise InputError(
            f"{path} holds {HOLDS[kind]}. Open a raw capture, channel snapshots or results."
        )
    reader = kinds[kind][0](path)
    announce(reader)
    variables, coordinates, row_of = kinds[kind][1](reader)
    row_bytes = sum(absent.nbytes for _, absent in variables.values())

    @functools.lru_cache(max(1, min(_CACHE_BYTES // max(row_bytes, 1), 1024)))
    def row(index: int) -> Row:
        try:
            return row_of(index)
        except DamagedSnapshot as damage:
            log.warning("%s", damage)
            return {}

    first = next(filter(None, map(row, range(len(reader)))), {})
    if np.isfinite(first.get("time_s", math.nan)):
        variables["time_s"] = (), np.array(math.nan)
    dataset = lazy_dataset(len(reader), variables, row)
    dataset = dataset.set_coords([key for key in ("time_s", "source_index") if key in variables])
    dataset = dataset.assign_coords(coordinates).assign_attrs(setup=reader.setup)
    dataset.set_close(reader.close)
    return dataset


def _nan(shape: Iterable[int], dtype: Any) -> np.ndarray:
    return np.broadcast_to(np.array(np.nan, dtype), tuple(shape))


def _channels(reader: SnapshotReader) -> tuple[Variables, dict[str, Any], Callable[[int], Row]]:
    variables: Variables = {}
    with open_whole(reader.path) as root:
        group = hdf5.child(root, "channels")
        for stored in (hdf5.child(group, name) for name in group):
            rx, tx = hdf5.attribute(stored, "rx"), hdf5.attribute(stored, "tx")
            shape = len(reader.frequencies_hz), *map(reader.setup.element_count, (rx, tx))
            axes = "frequency", f"element_{rx}", f"element_{tx}"
            variables[f"{rx}_from_{tx}"] = axes, _nan(shape, stored.dtype)
            for fact in ("snr_db", "timed", "coarse_delay_s"):
                variables[fact_key(fact, rx, tx)] = (), _nan((), float)

    def row(index: int) -> Row:
        return link_row(reader.read(index), reader.setup.carrier_hz)

    return variables, {"frequencies_hz": ("frequency", reader.frequencies_hz)}, row


def _results(reader: ResultReader) -> tuple[Variables, dict[str, Any], Callable[[int], Row]]:
    names = list(reader.setup.apertures)
    absent = result_row(SnapshotEstimate({}), names)
    variables: Variables = {
        "status": (("aperture",), np.full_like(absent["status"], "damaged")),
        "source_index": ((), np.array(-1)),
    }
    variables |= {key: (("aperture", *axes), absent[key]) for key, axes in FIELDS.items()}

    def row(index: int) -> Row:
        return result_row(reader.read(index), names) | {"source_index": reader.source_index(index)}

    return variables, {"aperture": names, **LABELS}, row


def _samples(reader: RawReader) -> tuple[Variables, dict[str, Any], Callable[[int], Row]]:
    """Every snapshot follows one schedule, so the first one without a failure shows the layout."""
    places: dict[str, dict[tuple[int, ...], int]] = collections.defaultdict(dict)
    shapes: dict[str, tuple[int, ...]] = {}
    for _, snapshot in reader.intact(lambda damage: None):
        for name, place, reception in _placed(snapshot):
            places[name].setdefault(place, len(places[name]))
            shapes[name] = tuple(np.maximum(shapes.get(name, 0), reception.samples.shape[:2]))
        if snapshot.receptions and all(each.samples.size for each in snapshot.receptions):
            break
    variables: Variables = {}
    coordinates: dict[str, Any] = {}
    for name, listed in places.items():
        axes = tuple(f"{axis}_{name}" for axis in ("reception", "channel", "sample"))
        variables[name] = axes, _nan((len(listed), *map(int, shapes[name])), np.complex64)
        for column, key in enumerate(("band", "tx_state", "rx_state")):
            coordinates[f"{key}_{name}"] = axes[0], [place[column] for place in listed]

    def row(index: int) -> Row:
        snapshot = reader.read(index)
        arrays = {name: absent.copy() for name, (_, absent) in variables.items()}
        for name, place, reception in _placed(snapshot):
            channels, length, _ = reception.samples.shape
            if place not in places[name] or channels > shapes[name][0] or length > shapes[name][1]:
                raise InputError(
                    f"{reader.path}: snapshot {index} follows another schedule than the first. "
                    "Export it as SigMF instead."
                )
            iq = (reception.samples.astype(np.float32) / FULL_SCALE).view(np.complex64)[..., 0]
            arrays[name][places[name][place], :channels, :length] = iq
        return arrays | {"time_s": snapshot.time_s}

    return variables, coordinates, row


def _placed(snapshot: RawSnapshot) -> Iterable[tuple[str, tuple[int, ...], Any]]:
    """Each reception with its link, and its band, switch states and number among such."""
    seen: collections.Counter[Any] = collections.Counter()
    for each in snapshot.receptions:
        yield f"{each.rx}_from_{each.tx}", (*each.key[2:], seen[each.key]), each
        seen[each.key] += 1
