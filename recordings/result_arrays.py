"""An estimate as arrays over the setup's apertures, for .npz, MATLAB and xarray."""

import math
from collections.abc import Sequence

import numpy as np

from hwsync.model.results import SnapshotEstimate

# Each field of an aperture's estimate, and its axes after those of snapshot and aperture.
FIELDS = {
    "position_m": ("xyz",),
    "orientation_deg": ("angle",),
    "clock_offset_s": (),
    "covariance": ("state", "state_2"),
    "phase_offset_rad": (),
    "velocity_m_per_s": ("xyz",),
    "clock_drift_s_per_s": (),
}
_STATES = ["x_m", "y_m", "z_m", "rx_rad", "ry_rad", "rz_rad", "clock_s"]
LABELS = {
    "xyz": ["x", "y", "z"],
    "angle": ["yaw", "pitch", "roll"],
    "state": _STATES,
    "state_2": _STATES,
}


def result_row(estimate: SnapshotEstimate, names: Sequence[str]) -> dict[str, np.ndarray]:
    """`status`, `time_s` and the FIELDS. What was not estimated is NaN."""
    found = [estimate.apertures.get(name) for name in names]
    row = {
        "status": np.array([each.status if each else "known" for each in found], "U16"),
        "time_s": np.array(math.nan if estimate.time_s is None else estimate.time_s, float),
    }
    for key, axes in FIELDS.items():
        row[key] = np.full((len(names), *(len(LABELS[axis]) for axis in axes)), np.nan)
        for index, each in enumerate(found):
            if (value := getattr(each, key, None)) is not None:
                row[key][index] = value
    return row
