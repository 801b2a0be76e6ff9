"""Snapshot files of the reference scenario, with channels from `equations`."""

import dataclasses

import numpy as np

from hwsync.model.geometry import State
from hwsync.recordings.snapshot_file import SnapshotReader, SnapshotWriter
from tests.support import equations
from tests.support.estimates import setup_of, snapshot_of


def states_of(nodes):
    return {
        name: State(
            node.position_m,
            equations.rotation(node.orientation_deg),
            node.clock_offset_s,
            node.phase_offset_rad,
        )
        for name, node in nodes.items()
    }


def write_snapshots(path, count=1, nodes=None, move=None, truth=True, **channel_options):
    """Snapshots 0.05 s apart; `move(nodes, time_s)` changes the nodes before each."""
    nodes, rng = nodes or equations.reference_nodes(), np.random.default_rng(5)
    with SnapshotWriter(path, setup_of(nodes)) as writer:
        for time_s in 0.05 * np.arange(count):
            if move:
                move(nodes, time_s)
            channels = equations.noisy_channels(nodes, rng, **channel_options)
            snapshot = dataclasses.replace(snapshot_of(channels), time_s=float(time_s))
            writer.append(snapshot, states_of(nodes) if truth else None)
    return path


def damage_snapshot(source, index, path):
    """A copy of a snapshot file with one bit of one channel flipped."""
    with SnapshotReader(source) as reader:
        entry = reader.read(index).links[0].channel.flat[0].tobytes()
    content = bytearray(source.read_bytes())
    content[content.index(entry)] ^= 1
    path.write_bytes(content)
    return path
