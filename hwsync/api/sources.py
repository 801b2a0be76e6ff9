"""Where an estimate's setup and snapshots come from: a file, or arrays in memory."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from hwsync.api.methods import Numbered
from hwsync.api.results import announce, truth_or_nothing
from hwsync.api.setups import SetupLike, as_setup, check_replacement, setup_files
from hwsync.model.errors import InputError
from hwsync.model.geometry import State
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot
from hwsync.recordings.channel_arrays import AXES, ChannelArrays
from hwsync.recordings.memory_arrays import SOURCE, memory_arrays
from hwsync.recordings.outlying_bins import surveyed
from hwsync.recordings.reader import DamagedSnapshot
from hwsync.recordings.snapshot_file import SnapshotReader

# A snapshot file, or a mapping with the keys of an imported .npz.
Channels = str | PathLike[str] | Mapping[str, Any]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Source:
    """The snapshots that were asked for.

    Attributes:
        files: Those being read, which no output may replace.
        indices: The snapshots' numbers in the source.
        truth: By a snapshot's number, the true states that are stored with it.
        count: Of all snapshots, those that were not asked for included.
        read: A snapshot by its number, or None if it is damaged.
    """

    name: str
    files: list[Path]
    setup: Setup
    indices: range
    snapshots: Iterator[Numbered]
    truth: Callable[[int], dict[str, State]]
    count: int
    read: Callable[[int], Snapshot | None]


@contextlib.contextmanager
def open_source(
    channels: Channels, setup: SetupLike | None = None, select: slice | None = None
) -> Iterator[Source]:
    """The `select`ed snapshots, under `setup` or else the one that their file holds."""
    if not isinstance(channels, str | PathLike):
        if setup is None:
            raise InputError("Channels in memory need their apertures. Give --setup too.")
        arrays = arrays_in_memory(channels, chosen := as_setup(setup))
        indices = selected(len(arrays), select, SOURCE)
        numbered = zip(indices, surveyed(arrays.snapshots(indices), SOURCE), strict=True)
        yield Source(
            "memory",
            setup_files(setup),
            chosen,
            indices,
            numbered,
            lambda index: {},
            len(arrays),
            lambda index: next(iter(arrays.snapshots(range(index, index + 1)))),
        )
        return
    with SnapshotReader(channels) as reader:
        announce(reader)
        chosen = reader.setup if setup is None else as_setup(setup)
        check_replacement(chosen, reader.setup, setup, reader.path)
        indices = selected(len(reader), select, str(reader.path))
        yield Source(
            reader.path.name,
            [reader.path, *setup_files(setup)],
            chosen,
            indices,
            _numbered(reader, indices),
            lambda index: truth_or_nothing(reader, index),
            len(reader),
            functools.partial(_intact, reader, set()),
        )


def arrays_in_memory(channels: object, setup: Setup) -> ChannelArrays:
    """The snapshots in a mapping, checked as those of an imported file are."""
    if not isinstance(channels, Mapping):
        rx, tx = [*setup.apertures, "TX"][:2]
        raise InputError(
            f"The channels are given as {type(channels).__name__}. Name the arrays in a "
            f'dictionary, as in {{"frequencies_hz": f, "{rx}_from_{tx}": channel}}.'
        )
    return ChannelArrays(memory_arrays(channels), setup, SOURCE, AXES)


def selected(count: int, select: slice | None, source: str) -> range:
    """The numbers that `select` picks from `count` snapshots, rising."""
    try:
        indices = range(count)[slice(None) if select is None else select]
    except (TypeError, ValueError, IndexError):
        indices = None
    if not isinstance(indices, range) or indices.step < 1:
        raise InputError(
            f"--select is {select!r}. Give a slice of whole numbers, with a step of 1 or more."
        )
    if not indices:
        raise InputError(
            f"--select picks none of the {count} snapshots in {source}. They are numbered 0 to "
            f"{count - 1}, and the stop is not included."
        )
    return indices


def _intact(reader: SnapshotReader, damaged: set[int], index: int) -> Snapshot | None:
    try:
        return None if index in damaged else reader.read(index)
    except DamagedSnapshot as damage:
        _log.warning("%s", damage)
        damaged.add(index)
        return None


def _numbered(reader: SnapshotReader, indices: range) -> Iterator[Numbered]:
    for index in indices:
        try:
            yield index, reader.read(index)
        except DamagedSnapshot as damage:
            _log.warning("%s", damage)
            yield index, damage
