"""Each aperture's state for drawing, whether the setup gave it or the estimator found it."""

from typing import NamedTuple

import numpy as np

from hwsync.model.geometry import rotation_from_degrees
from hwsync.model.results import ApertureEstimate, SnapshotEstimate
from hwsync.model.setup import Aperture, Setup


class Placement(NamedTuple):
    """As `State`, with None for what is neither known nor determined."""

    position_m: np.ndarray | None
    world_from_array: np.ndarray | None
    clock_offset_s: float | None


def placements(setup: Setup, estimate: SnapshotEstimate) -> dict[str, Placement]:
    """Every aperture of the setup, in its order."""
    sources: dict[str, Aperture | ApertureEstimate] = {**setup.apertures, **estimate.apertures}
    return {
        name: Placement(
            None if it.position_m is None else np.array(it.position_m, dtype=float),
            None if it.orientation_deg is None else rotation_from_degrees(it.orientation_deg),
            it.clock_offset_s,
        )
        for name, it in sources.items()
    }
