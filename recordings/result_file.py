"""The results file: each estimate whole as JSON, and the poses as one table for other programs."""

import dataclasses
import json
from typing import Any

import h5py
import numpy as np

from hwsync.model.geometry import State
from hwsync.model.results import Belief, SnapshotEstimate
from hwsync.recordings import hdf5, planting
from hwsync.recordings.node import Node
from hwsync.recordings.reader import Reader, read_source_index
from hwsync.recordings.result_json import estimate_from_json, estimate_to_json
from hwsync.recordings.tree import get_tree, put_tree
from hwsync.recordings.writer import Writer

_POSE = np.dtype(
    [
        ("status", "S16"),
        ("position_m", "<f8", (3,)),
        ("orientation_deg", "<f8", (3,)),
        ("clock_offset_s", "<f8"),
        ("covariance", "<f8", (7, 7)),
    ]
)


class ResultReader(Reader[SnapshotEstimate]):
    """Reads what `ResultWriter` wrote."""

    kind = "results"

    def verify(self, index: int) -> tuple[SnapshotEstimate, dict[str, State]]:
        self._part(index, self._verify_poses)
        return super().verify(index)

    def _read_item(self, group: h5py.Group, index: int) -> SnapshotEstimate:
        return read_estimate(group)

    def _verify_poses(self, group: h5py.Group, index: int) -> None:
        poses = hdf5.get_row(self._node("poses"), index)
        hdf5.verify(poses, hdf5.attribute(group, "poses_crc32"), "/poses")


def read_estimate(group: h5py.Group) -> SnapshotEstimate:
    """From a snapshot's group."""
    estimate = estimate_from_json(json.loads(hdf5.get_text(group, "estimate")))
    if "beliefs" in group:
        for name, belief in get_tree(hdf5.child(group, "beliefs"), dict[str, Belief]).items():
            estimate.apertures[name] = dataclasses.replace(estimate.apertures[name], belief=belief)
    return estimate


class ResultWriter(Writer[SnapshotEstimate]):
    """Appends estimates."""

    reader = ResultReader

    def _write_item(self, root: h5py.File, group: Node, index: int, item: SnapshotEstimate) -> None:
        names = list(self.setup.apertures)
        poses = np.array([_pose(item.apertures.get(name)) for name in names], dtype=_POSE)
        if "poses" not in root:
            hdf5.put_array(root, "apertures", hdf5.texts(names))
            hdf5.create_rows(
                root,
                "poses",
                poses,
                axes=("snapshot", "aperture"),
                covariance_axes=("x_m", "y_m", "z_m", "rx_rad", "ry_rad", "rz_rad", "clock_s"),
            )
        planting.put_row(h5py.h5d.open(root.id, b"poses"), index, poses)
        hdf5.set_attributes(
            group,
            time_s=item.time_s,
            source_index=read_source_index(group, index),
            poses_crc32=np.uint32(hdf5.checksum(poses)),
        )
        # As text, particles would take several times the space and the time.
        if beliefs := {name: each.belief for name, each in item.apertures.items() if each.belief}:
            put_tree(group.create_group("beliefs", track_order=True), beliefs)
        bare = {k: dataclasses.replace(each, belief=None) for k, each in item.apertures.items()}
        entry = estimate_to_json(dataclasses.replace(item, apertures=bare), history=True)
        text = json.dumps(entry, ensure_ascii=False)
        hdf5.put_text(group, "estimate", text, content_type="application/json")


def _pose(aperture: Any) -> tuple[Any, ...]:
    values = (getattr(aperture, key, None) for key in list(_POSE.fields or ())[1:])
    status = aperture.status if aperture else "known"
    return (status, *(np.nan if value is None else value for value in values))
