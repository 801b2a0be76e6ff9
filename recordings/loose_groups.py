"""Finding the snapshots of a file that has no recovery records, when its indexes are damaged.

hwsync only ever appended, so the groups lie in the order of their numbers, and a snapshot's
channels lie between its group and its table of links.
"""

import bisect
import contextlib
import json
import math
import struct
from dataclasses import dataclass, field

import h5py
import numpy as np

from hwsync.model.limits import MAX_SNAPSHOT_BYTES
from hwsync.recordings import hdf5
from hwsync.recordings.container import Kind
from hwsync.recordings.node import Node
from hwsync.recordings.recovery_record import BEFORE
from hwsync.recordings.remains import Remains

# The member by which a snapshot's group shows the kind of its file.
_TELLING: dict[str, Kind] = {"samples": "raw", "links": "snapshots", "estimate": "results"}
_LINK_MESSAGE = rb"\x01\x00[\x06-\x08](\d{6,8})"  # then the address
_MODULUS = 2**16 - 1
_ROUNDS_IN_HEADERS = 3  # the backup follows the first snapshot, and both have a reference round
_REUSED_BYTES = 2**16  # HDF5 may put a tiny channel into a gap that lies before its group


@dataclass
class LooseGroups:
    """The addresses of the groups and datasets that can still be opened.

    Attributes:
        header_parts: What the root and the backup held, each with its name there.
        rounds: The groups that are laid out as a snapshot, in the order of the file. With each,
            its `time_s` and the CRC-32 of its samples, links or estimate.
        recorded: Those of them that were written with recovery records.
        kind: What those hold.
    """

    header_parts: list[tuple[str, int]] = field(default_factory=list)
    rounds: dict[int, tuple[float | None, int]] = field(default_factory=dict)
    recorded: set[int] = field(default_factory=set)
    kind: Kind | None = None


def find_groups(remains: Remains) -> LooseGroups:
    """Scan the whole file."""
    found = LooseGroups()
    for address in remains.addresses():
        with contextlib.suppress(*hdf5.MALFORMED), remains.open_object(address) as node:
            members = list(node) if isinstance(node, h5py.Group) else []
            if len(found.rounds) <= _ROUNDS_IN_HEADERS and (part := _header_part(node)):
                found.header_parts.append((part, address))
            for name in _TELLING.keys() & members:
                crc32 = int(hdf5.attribute(hdf5.child(node, name), "crc32"))
                found.rounds[address] = (hdf5.attribute(node, "time_s"), crc32)
                found.kind = _TELLING[name]
            if BEFORE in members:
                found.recorded.add(address)
    return found


def _header_part(node: h5py.HLObject) -> str | None:
    """The name that a member of the root had, told from its contents."""
    if isinstance(node, h5py.Group):
        return "header" if "pilots" in node else None
    if hdf5.attribute(node, "content_type") == "application/json":
        keys = json.loads(hdf5.get_text(Node(members={"text": node}), "text"))
        if "apertures" not in keys:
            return "provenance"
        return "setup" if "carrier_hz" in keys else None
    return "frequencies_hz" if hdf5.attribute(node, "units") == "Hz" else None


def number_groups(remains: Remains, addresses: list[int]) -> dict[int, int]:
    """The addresses of snapshots' groups, by snapshot number.

    The numbers come from what is left of the list of snapshots. A group that it no longer names
    takes the number after that of the group before it.
    """
    places = {address: place for place, address in enumerate(addresses)}
    skipped: dict[int, int] = {}  # by place, how many groups before it are gone
    for offset, match in remains.matches(_LINK_MESSAGE, 11):
        digits = match[1][: match[0][2]]
        (address,) = struct.unpack("<Q", remains.at(offset + 3 + len(digits), 8))
        if address in places and places[address] <= int(digits) <= address // 64:
            skipped[places[address]] = int(digits) - places[address]
    # The list was read without its checksums. True counts never fall.
    trusted = dict(_longest_rise(sorted(skipped.items())))
    numbered, gone = {}, 0
    for place, address in enumerate(addresses):
        gone = trusted.get(place, gone)
        numbered[place + gone] = address
    return numbered


def _longest_rise(pairs: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """The longest selection of pairs whose second values never fall."""
    ends: list[int] = []
    lengths = []
    for _, value in pairs:
        lengths.append(at := bisect.bisect_right(ends, value))
        ends[at : at + 1] = [value]
    chosen: list[tuple[int, int]] = []
    for pair, length in zip(reversed(pairs), reversed(lengths), strict=True):
        if length == len(ends) - 1 - len(chosen):
            chosen.append(pair)
    return chosen


class ChannelSearch:
    """Finds one snapshot's channels by their checksums, with no index."""

    def __init__(self, remains: Remains, address: int, group: h5py.Group) -> None:
        start = max(0, address - _REUSED_BYTES)
        length = h5py.h5o.get_info(hdf5.child(group, "links").id).addr - start
        if not 0 <= length <= 2 * MAX_SNAPSHOT_BYTES:
            raise ValueError("its channels are not where hwsync puts them")
        self._data = memoryview(remains.at(start, length))
        self._starts: dict[int, list[int]] = {}

    def __call__(self, name: str, shape: tuple[int, ...], crc32: int) -> np.ndarray:
        for dtype in (np.dtype("<c8"), np.dtype("<c16")):
            length = math.prod(shape) * dtype.itemsize
            if length not in self._starts:
                self._starts[length] = _chunk_starts(self._data, length)
            for start in self._starts[length]:
                if hdf5.checksum(row := np.frombuffer(self._data[start:][:length], dtype)) == crc32:
                    return row.reshape(shape).copy()
            if hdf5.checksum(zeros := np.zeros(shape, dtype)) == crc32:
                return zeros
        raise ValueError(f"{name} fails its checksum")


def _chunk_starts(data: memoryview, length: int) -> list[int]:
    """Each offset at which `length` bytes, not all zero, are followed by their Fletcher-32.

    Over big-endian words w, with running sums P of w and Q of P, the n words from i on have
    sum1 = P[i+n] - P[i] and sum2 = Q[i+n] - Q[i] - n P[i], both modulo 65535.
    """
    starts, n = [], length // 2
    for parity in (0, 1):
        words = np.frombuffer(data[parity:], ">u2", max(0, len(data) - parity) // 2)
        if (count := len(words) - n - 1) <= 0:
            continue
        p = np.concatenate([[0], np.cumsum(words, dtype=np.int64) % _MODULUS])
        q = np.cumsum(p)
        stored = words[n:].view("<u2")
        near = np.flatnonzero((p[n:][:count] - p[:count] - stored[:count]) % _MODULUS == 0)
        near = near[stored[near] != 0]
        exact = (q[near + n] - q[near] - n * p[near] - stored[near + 1]) % _MODULUS == 0
        starts += (parity + 2 * near[exact]).tolist()
    return starts
