"""Each aperture's state for drawing, whether the setup gave it or the estimator found it."""

from typing import NamedTuple

import numpy as np

from hwsync.model.geometry import rotation_from_degrees
from hwsync.model.results import ApertureEstimate, SnapshotEstimate
from hwsync.model.setup import Aperture, Setup


class Placement(NamedTuple):
    """As `State`, with None for what is not wholly known or determined."""

    position_m: np.ndarray | None
    world_from_array: np.ndarray | None
    clock_offset_s: float | None

    def towards(self, peer: "Placement") -> np.ndarray | None:
        """The vector to `peer` in this array's frame, shape (3,)."""
        if self.world_from_array is None or self.position_m is None or peer.position_m is None:
            return None
        return (peer.position_m - self.position_m) @ self.world_from_array


def placements(setup: Setup, estimate: SnapshotEstimate) -> dict[str, Placement]:
    """Every aperture of the setup, in its order."""
    sources: dict[str, Aperture | ApertureEstimate] = {**setup.apertures, **estimate.apertures}
    placed = {}
    for name, it in sources.items():
        angles_deg = _whole(it.orientation_deg)
        rotation = None if angles_deg is None else rotation_from_degrees(angles_deg)
        placed[name] = Placement(_whole(it.position_m), rotation, it.clock_offset_s)
    return placed


def is_anchor(setup: Setup, name: str) -> bool:
    """Whether the setup gives the aperture's pose."""
    aperture = setup.apertures[name]
    oriented = aperture.orientation_deg is not None or setup.element_count(name) == 1
    return aperture.position_m is not None and oriented


def _whole(values: np.ndarray | tuple[float, ...] | None) -> np.ndarray | None:
    return None if values is None or np.isnan(values).any() else np.array(values, dtype=float)
