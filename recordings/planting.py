"""Writing nodes into HDF5 through h5py's low-level calls.

The result is what h5py's groups and datasets would make, at a third of the cost for small arrays.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from h5py import h5a, h5d, h5g, h5p, h5s, h5t

from hwsync.recordings.node import Node


def plant(node: Node, group: h5g.GroupID, index: int) -> Iterator[Node]:
    """Write the node's attributes and members, and yield each array just after it was written.

    `index` is the row of those that belong in a shared dataset.
    """
    _attach(node.attrs, group)
    for name, member in node.members.items():
        if member.array is None:
            yield from plant(member, new_group(group, name, **member.options), index)
            continue
        if member.rows_in is None:
            _attach(member.attrs, new_dataset(group, name, member.array, **member.options))
        else:
            put_row(member.rows_in, index, member.array)
        yield member


def new_group(parent: h5g.GroupID, name: str, track_order: bool = False) -> h5g.GroupID:
    """As `Group.create_group`."""
    return h5g.create(parent, name.encode(), _link_list(name.isascii()), _group_list(track_order))


def new_dataset(
    group: h5g.GroupID,
    name: str,
    array: np.ndarray,
    chunks: tuple[int, ...] | None = None,
    fletcher32: bool = False,
) -> h5d.DatasetID:
    """As `Group.create_dataset`."""
    kind, space = _type(array.dtype), _space(array.shape)
    layout, link = _dataset_list(chunks, fletcher32), _link_list(name.isascii())
    dataset = h5d.create(group, name.encode(), kind, space, layout, link)
    fill(dataset, array)
    return dataset


def fill(dataset: h5d.DatasetID, array: np.ndarray) -> None:
    """Write all of a dataset that has the array's size."""
    dataset.write(h5s.ALL, h5s.ALL, np.ascontiguousarray(array), _type(array.dtype))


def put_row(dataset: h5d.DatasetID, index: int, row: np.ndarray) -> None:
    """Store a snapshot's row as the last one."""
    if (shape := dataset.shape[1:]) != row.shape:
        raise ValueError(f"a row of shape {row.shape} does not fit those of shape {shape}")
    dataset.set_extent((index + 1, *shape))
    place = dataset.get_space()
    place.select_hyperslab((index, *[0] * row.ndim), (1, *shape))
    dataset.write(_space((1, *shape)), place, np.ascontiguousarray(row), _type(row.dtype))


def _attach(attributes: dict[str, Any], target: h5g.GroupID | h5d.DatasetID) -> None:
    for name, value in attributes.items():
        array = np.asarray(value, order="C")
        kind = _type(array.dtype)
        if h5a.exists(target, name.encode()):
            h5a.delete(target, name.encode())
        h5a.create(target, name.encode(), kind, _space(array.shape)).write(array, kind)


def _type(dtype: np.dtype) -> h5t.TypeID:
    # To NumPy, types that differ only in the encoding of their text are equal.
    parts = [field[0].base for field in dtype.fields.values()] if dtype.fields else [dtype]
    return _cached_type(dtype, tuple(str(part.metadata) for part in parts))


@functools.lru_cache(256)
def _cached_type(dtype: np.dtype, encodings: tuple[str, ...]) -> h5t.TypeID:
    return h5t.py_create(dtype, logical=True)


@functools.lru_cache(256)
def _space(shape: tuple[int, ...]) -> h5s.SpaceID:
    return h5s.create_simple(shape)


@functools.lru_cache(256)
def _dataset_list(chunks: tuple[int, ...] | None, fletcher32: bool) -> h5p.PropDCID:
    properties = h5p.create(h5p.DATASET_CREATE)
    properties.set_obj_track_times(False)
    if chunks:
        properties.set_chunk(chunks)
    if fletcher32:
        properties.set_fletcher32()
    return properties


@functools.cache
def _group_list(track_order: bool) -> h5p.PropGCID:
    properties = h5p.create(h5p.GROUP_CREATE)
    properties.set_obj_track_times(False)
    if track_order:
        properties.set_link_creation_order(h5p.CRT_ORDER_TRACKED | h5p.CRT_ORDER_INDEXED)
        properties.set_attr_creation_order(h5p.CRT_ORDER_TRACKED | h5p.CRT_ORDER_INDEXED)
    return properties


@functools.cache
def _link_list(is_ascii: bool) -> h5p.PropLCID:
    properties = h5p.create(h5p.LINK_CREATE)
    properties.set_char_encoding(h5t.CSET_ASCII if is_ascii else h5t.CSET_UTF8)
    return properties
