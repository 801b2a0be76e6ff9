"""A pose that is known from elsewhere, such as a tracker or a turntable."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class KnownPose:
    """Of one aperture in one snapshot. What is not known is None.

    Attributes:
        position_m: World frame, shape (3,).
        orientation_deg: [yaw, pitch, roll].
    """

    position_m: np.ndarray
    orientation_deg: np.ndarray | None = None
    clock_offset_s: float | None = None
