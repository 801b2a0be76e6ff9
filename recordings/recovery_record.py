"""Records that describe a snapshot, or the header, without the help of HDF5's structure.

A record holds all attributes and tables, and says where in the file each array lies. It has a mark
and a checksum, so a scan finds it. docs/file-formats.md gives the layout.
"""

import json
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from hwsync.model.limits import MAX_SNAPSHOT_BYTES, MAX_TEXT_BYTES
from hwsync.recordings import hdf5, planting
from hwsync.recordings.journal import Draft
from hwsync.recordings.node import Node
from hwsync.recordings.remains import Remains

HEADER = -1  # in place of a snapshot's number
BEFORE, AFTER = "recovery_before", "recovery_after"

_MARK = b"\x89hwsyncR"
_FRAME = struct.Struct("<8sII")  # mark, length and CRC-32 of the rest
_HEAD = struct.Struct("<qdI")  # snapshot number, the file's `created_unix_s`, count of arrays


def store(
    node: Node,
    group: h5py.h5g.GroupID,
    draft: Draft,
    index: int,
    created_unix_s: float,
    names: list[str],
) -> None:
    """Write `node` into `group`, with a record before it and one after it for each further name.

    HDF5 allots space in the order of the calls. So a cut behind a snapshot's arrays leaves the
    first record, and damage cannot reach from the first to the second but through the arrays.
    """
    arrays: list[Node] = []
    tables: list[bytes] = []
    outline = json.dumps(_outline(node, arrays, tables)).encode()
    packed = zlib.compress(b"".join([outline, b"\n", *tables]))
    size = _FRAME.size + _HEAD.size + 8 * len(arrays) + len(packed)
    blank = np.zeros(size, np.uint8)
    records = [planting.new_dataset(group, names[0], blank)]
    offsets = {
        each: draft.last_write_of(np.asarray(each.array).nbytes + hdf5.FLETCHER_BYTES)
        for each in planting.plant(node, group, index)
    }
    records += [planting.new_dataset(group, name, blank) for name in names[1:]]
    for record in records:
        relative = np.array([offsets[each] for each in arrays], "<i8") - record.get_offset()
        body = _HEAD.pack(index, created_unix_s, len(arrays)) + relative.tobytes() + packed
        framed = _FRAME.pack(_MARK, len(body), zlib.crc32(body)) + body
        planting.fill(record, np.frombuffer(framed, np.uint8))


def _outline(node: Node, arrays: list[Node], tables: list[bytes]) -> dict[str, Any]:
    values = {name: hdf5.attribute(node, name) for name in node.attrs}
    outline: dict[str, Any] = {"attrs": {k: v for k, v in values.items() if v is not None}}
    if node.array is None:
        members = node.members.items()
        return outline | {"members": {k: _outline(v, arrays, tables) for k, v in members}}
    dtype = node.array.dtype
    outline["shape"] = node.array.shape
    if dtype.names is None:
        arrays.append(node)
        return outline | {"dtype": dtype.str, "array": len(arrays) - 1}
    start = sum(map(len, tables))
    tables.append(node.array.tobytes())
    columns = [(name, dtype[name].base.str, dtype[name].shape) for name in dtype.names]
    return outline | {"columns": columns, "start": start}


@dataclass(frozen=True, slots=True)
class Record:
    """A record that passes its checksum.

    Attributes:
        index: The snapshot's number, or HEADER.
        created_unix_s: Tells one recording from another.
    """

    offset: int
    index: int
    created_unix_s: float

    def load(self, remains: Remains) -> Node:
        """All that it describes. The arrays are not yet verified: `get_array` does that."""
        body = _body(remains, self.offset)
        relative = np.frombuffer(body, "<i8", _HEAD.unpack_from(body)[2], _HEAD.size).tolist()
        try:
            text = zlib.decompressobj().decompress(
                body[_HEAD.size + 8 * len(relative) :], MAX_TEXT_BYTES
            )
        except zlib.error as error:
            raise ValueError("a recovery record is malformed") from error
        outline, _, tables = text.partition(b"\n")

        def build(entry: dict[str, Any], name: str) -> Node:
            node = Node(name, entry["attrs"])
            if "members" in entry:
                node.members = {k: build(v, f"{name}/{k}") for k, v in entry["members"].items()}
                return node
            count = math.prod(entry["shape"])
            if "columns" in entry:
                dtype = np.dtype([(key, kind, tuple(axes)) for key, kind, axes in entry["columns"]])
                data, start = tables, entry["start"]
            else:
                dtype, start = np.dtype(entry["dtype"]), 0
                if count * dtype.itemsize > min(MAX_SNAPSHOT_BYTES, remains.size):
                    raise ValueError(f"{name} is larger than the file")
                data = remains.at(self.offset + relative[entry["array"]], count * dtype.itemsize)
            node.array = np.frombuffer(data, dtype, count, start).reshape(entry["shape"])
            return node

        return build(json.loads(outline), "")


def find_records(remains: Remains) -> Iterator[Record]:
    """The records in a file, in the order in which they lie."""
    for offset, _ in remains.matches(_MARK, len(_MARK)):
        try:
            index, created_unix_s, _ = _HEAD.unpack_from(_body(remains, offset))
        except ValueError:
            continue
        yield Record(offset, index, created_unix_s)


def _body(remains: Remains, offset: int) -> bytes:
    _, length, crc32 = _FRAME.unpack(remains.at(offset, _FRAME.size))
    if _HEAD.size <= length <= min(MAX_TEXT_BYTES, remains.size - offset):
        body = remains.at(offset + _FRAME.size, length)
        if zlib.crc32(body) == crc32:
            return body
    raise ValueError("a recovery record fails its checksum")
