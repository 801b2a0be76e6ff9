"""Checksummed arrays, tables and text in HDF5, and reading that never leaves the file.

Text has a fixed length throughout: HDF5 keeps variable-length strings in a heap that has no
checksum, and damage there can hang the library.
"""

import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import h5py
import numpy as np

from hwsync.model.limits import MAX_SNAPSHOT_BYTES, MAX_TEXT_BYTES
from hwsync.recordings.node import Node

SIGNATURE = b"\x89HDF\r\n\x1a\n"
FLETCHER_BYTES = 4  # follow the values in each chunk

# The first version of the format in which all of the file's structure has checksums.
LIBRARY_VERSIONS = ("v110", "v110")

# What h5py, NumPy and json raise on contents that are not what they should be.
MALFORMED = (
    OSError,
    RuntimeError,
    LookupError,
    ValueError,
    TypeError,
    AttributeError,
    OverflowError,
)

_BUILT_IN_FILTERS = {
    h5py.h5z.FILTER_DEFLATE,
    h5py.h5z.FILTER_SHUFFLE,
    h5py.h5z.FILTER_FLETCHER32,
    h5py.h5z.FILTER_LZF,
}


class NotNumbers(ValueError):
    """A dataset holds references or variable-length data, which are never read."""


def checksum(array: np.ndarray) -> int:
    """CRC-32 of the bytes in C order. HDF5's Fletcher-32 alone passes a chunk wiped to zeros."""
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def verify(array: np.ndarray, expected: int, name: str) -> np.ndarray:
    """The array, if it has the checksum that it was stored with."""
    if checksum(array) != expected:
        raise ValueError(f"{name} fails its checksum")
    return array


def texts(values: str | Sequence[str]) -> np.ndarray:
    """Fixed-length UTF-8 strings, with the shape of `values`."""
    if isinstance(values, str):
        return texts([values]).reshape(())
    encoded = [value.encode("utf-8", "backslashreplace") for value in values]
    return np.array(encoded, h5py.string_dtype("utf-8", max([1, *map(len, encoded)])))


def set_attributes(node: h5py.HLObject, /, **attributes: Any) -> None:
    """Attach numbers, text and tuples of text. None is left out."""
    for name, value in attributes.items():
        if value is not None:
            node.attrs[name] = texts(value) if isinstance(value, str | tuple) else value


def attribute(node: h5py.HLObject, name: str) -> Any:
    """An attribute as a Python number or string; None where it is absent or is neither."""
    if name not in node.attrs:
        return None
    stored = np.asarray(node.attrs[name]) if isinstance(node, Node) else node.attrs.get_id(name)
    if stored.shape != () or stored.dtype.kind not in "biufSU":
        return None
    value = np.asarray(node.attrs[name]).item()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else value


def put_array(group: h5py.Group, name: str, array: np.ndarray, **attributes: Any) -> None:
    """Store an array of at least one axis, with its checksums."""
    layout = {"chunks": array.shape, "fletcher32": True} if array.size else {}
    dataset = group.create_dataset(name, data=array, **layout)
    set_attributes(dataset, crc32=np.uint32(checksum(array)), **attributes)


def get_array(group: h5py.Group, name: str, max_bytes: int = MAX_SNAPSHOT_BYTES) -> np.ndarray:
    """What `put_array` stored."""
    dataset = child(group, name)
    if isinstance(dataset, Node):
        return verify(np.array(dataset.array), attribute(dataset, "crc32"), dataset.name)
    check_size(dataset, dataset.shape, max_bytes)
    return verify(dataset[...], attribute(dataset, "crc32"), dataset.name)


def create_rows(group: h5py.Group, name: str, row: np.ndarray, **attributes: Any) -> None:
    """Start a dataset with one `row` a snapshot. Complex rows that are never put read as NaN."""
    dataset = group.create_dataset(
        name,
        shape=(0, *row.shape),
        maxshape=(None, *row.shape),
        chunks=(1, *row.shape),
        dtype=row.dtype,
        fletcher32=True,
        fillvalue=complex(np.nan, np.nan) if row.dtype.kind == "c" else None,
    )
    set_attributes(dataset, **attributes)


def get_row(dataset: h5py.Dataset, index: int) -> np.ndarray:
    """A snapshot's row, not yet verified."""
    check_size(dataset, dataset.shape[1:])
    return dataset[index]


def put_text(group: h5py.Group, name: str, text: str, **attributes: Any) -> None:
    """Store one string, as a dataset of shape (1,): a scalar cannot have a checksum."""
    put_array(group, name, texts([text]), **attributes)


def get_text(group: h5py.Group, name: str) -> str:
    """What `put_text` stored."""
    return get_array(group, name, MAX_TEXT_BYTES)[0].decode()


def table(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """A structured array of columns, each of shape (row, ...)."""
    fields = [(name, column.dtype, column.shape[1:]) for name, column in columns.items()]
    rows = np.empty(len(next(iter(columns.values()))), dtype=fields)
    for name, column in columns.items():
        rows[name] = column
    return rows


def child(group: h5py.Group, name: str) -> Any:
    """The group or dataset `name`, unless reading it would reach beyond the file."""
    where = f"{group.name.rstrip('/')}/{name}"
    if isinstance(group, Node):
        if name not in group.members:
            raise LookupError(f"{where} is missing")
        return group.members[name]
    if "/" in name or not group.id.links.exists(name.encode()):
        raise LookupError(f"{where} is missing")
    if group.id.links.get_info(name.encode()).type != h5py.h5l.TYPE_HARD:
        raise ValueError(f"{where} is a link to somewhere else, which hwsync does not follow")
    node = group[name]
    if isinstance(node, h5py.Dataset):
        storage = node.id.get_create_plist()
        if storage.get_external_count() or storage.get_layout() == h5py.h5d.VIRTUAL:
            raise ValueError(f"{where} keeps its data in other files, which hwsync does not open")
        filters = {storage.get_filter(i)[0] for i in range(storage.get_nfilters())}
        if not filters <= _BUILT_IN_FILTERS:
            raise ValueError(f"{where} needs an HDF5 plug-in, which hwsync does not load")
        if node.dtype.hasobject:
            raise NotNumbers(f"{where} holds references or variable-length data")
        check_size(node, node.chunks or ())
    return node


def check_size(
    dataset: h5py.Dataset, shape: Sequence[int], max_bytes: int = MAX_SNAPSHOT_BYTES
) -> None:
    """Refuse to read a part of `shape` that would take more than `max_bytes`."""
    size = math.prod(shape) * dataset.dtype.itemsize
    if size > max_bytes:
        raise ValueError(f"{dataset.name} takes {size:,} bytes, beyond the limit of {max_bytes:,}")


def describe(error: Exception) -> str:
    """The cause of one of the MALFORMED errors, in a few words."""
    text = str(error.args[-1]) if error.args else type(error).__name__
    if "filter returned failure" in text:
        return "stored data fail their checksum"
    if "metadata checksum" in text:
        return "the file's structure fails its checksum"
    return text
