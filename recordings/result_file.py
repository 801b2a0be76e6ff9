"""The results file: each estimate whole as JSON, and the poses as one table for other programs."""

import json
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from hwsync.model.geometry import State
from hwsync.model.results import SnapshotEstimate
from hwsync.recordings import hdf5
from hwsync.recordings.reader import Reader
from hwsync.recordings.result_json import estimate_from_json, estimate_to_json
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

    def source_index(self, index: int) -> int:
        """The number that an estimate's snapshot has in the file that it came from."""
        return self._part(index, lambda group, _: int(hdf5.attribute(group, "source_index")))

    def verify(self, index: int) -> tuple[SnapshotEstimate, dict[str, State]]:
        self._part(index, self._verify_poses)
        return super().verify(index)

    def _read_item(self, group: h5py.Group, index: int) -> SnapshotEstimate:
        return estimate_from_json(json.loads(hdf5.get_text(group, "estimate")))

    def _verify_poses(self, group: h5py.Group, index: int) -> None:
        poses = hdf5.get_row(self._node("poses"), index)
        hdf5.verify(poses, hdf5.attribute(group, "poses_crc32"), "/poses")


class ResultWriter(Writer[SnapshotEstimate]):
    """Appends estimates."""

    reader = ResultReader

    def append(
        self,
        item: SnapshotEstimate,
        truth: Mapping[str, State] | None = None,
        index: int | None = None,
    ) -> None:
        """Add an estimate; `index` is its snapshot's number, where damaged ones were skipped."""
        self._source_index = len(self) if index is None else index
        super().append(item, truth)

    def _write_item(
        self, root: h5py.File, group: h5py.Group, index: int, item: SnapshotEstimate
    ) -> None:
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
        hdf5.set_attributes(
            group,
            time_s=item.time_s,
            source_index=self._source_index,
            poses_crc32=np.uint32(hdf5.put_row(root["poses"], index, poses)),
        )
        text = json.dumps(estimate_to_json(item, history=True), ensure_ascii=False)
        hdf5.put_text(group, "estimate", text, content_type="application/json")


def _pose(aperture: Any) -> tuple[Any, ...]:
    values = (getattr(aperture, key, None) for key in list(_POSE.fields or ())[1:])
    status = aperture.status if aperture else "known"
    return (status, *(np.nan if value is None else value for value in values))
