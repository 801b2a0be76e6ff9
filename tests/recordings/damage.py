"""Damage to a recording, and which snapshots it touches, worked out with plain h5py."""

import re
import struct

import h5py

from hwsync.recordings.salvage import Salvage
from tests.recordings.examples import assert_same

BLOCK = 4096


def _chunks(dataset, index=None):
    chunks = map(dataset.id.get_chunk_info, range(dataset.id.get_num_chunks()))
    return [
        (chunk.byte_offset, chunk.byte_offset + chunk.size)
        for chunk in chunks
        if index in (None, chunk.chunk_offset[0])
    ]


def measured_bytes(path):
    """For each snapshot, the spans of the file that hold its samples, channels or estimate."""
    with h5py.File(path) as file:
        groups = list(file["snapshots"].values())
        if "channels" in file:
            links = list(file["channels"].values())
            return [[s for k in links for s in _chunks(k, i)] for i in range(len(groups))]
        return [_chunks(group["samples" if "samples" in group else "estimate"]) for group in groups]


def appended_bytes(path):
    """For each snapshot of a file without records, the spans that hold any part of it.

    One runs from its group to the next. HDF5 may continue an object's header in an earlier gap.
    """
    with h5py.File(path) as file:
        starts = [h5py.h5o.get_info(group.id).addr for group in file["snapshots"].values()]
    data = path.read_bytes()
    snapshots = [[span] for span in zip(starts, [*starts[1:], len(data)], strict=True)]
    for spans in snapshots:
        for start, stop in spans:
            for message in re.findall(rb"\x10\x10\0\0(.{16})", data[start:stop], re.DOTALL):
                at, length = struct.unpack("<QQ", message)
                if at < spans[0][0] and data[at : at + 4] == b"OCHK":
                    spans.append((at, at + length))
    return snapshots


def zeroed(data, at):
    """The damaged bytes, and the span that changed."""
    return data[:at] + bytes(len(data[at : at + BLOCK])) + data[at + BLOCK :], (at, at + BLOCK)


def cut(data, at):
    return data[:at], (at, len(data))


def untouched(spans, damage):
    return {
        index
        for index, own in enumerate(spans)
        if not any(start < damage[1] and damage[0] < stop for start, stop in own)
    }


def salvaged(path, expected):
    """The numbers of the snapshots that can be salvaged. Each must equal its original.

    A file without records may forget a number; the snapshots are then told apart by their times.
    """
    with Salvage(path) as salvage:
        found = list(filter(None, map(salvage.read, range(len(salvage)))))
    times = [item.time_s for item, _ in expected]
    numbers = [times.index(each.item.time_s) for each in found]
    assert numbers == sorted(set(numbers))
    for number, each in zip(numbers, found, strict=True):
        item, truth = expected[number]
        assert_same((each.item, truth if each.truth is None else each.truth), (item, truth))
    return set(numbers)
