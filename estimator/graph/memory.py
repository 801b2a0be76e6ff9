"""What a track keeps of earlier snapshots' residuals, so that a lasting error shows under noise."""

import math
from collections.abc import Hashable

import numpy as np

_LONGEST = 100.0  # snapshots
_SAME_DIRECTION = 0.1  # cosine over which an antenna's or an echo's error stays about the same


class Memory:
    """Running means that fade with time, and as a link's direction changes."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[np.ndarray, np.ndarray, float, float]] = {}
        self._pending: dict[Hashable, tuple[np.ndarray, np.ndarray, float, float]] = {}

    def mean(
        self, key: Hashable, values: np.ndarray, direction: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The mean with this snapshot's `values`, and how many snapshots it is worth."""
        total, centre, weight, squares = self._kept.get(key, (values, direction, 0.0, 0.0))
        moved = (direction - centre) / _SAME_DIRECTION
        fade = (1 - 1 / _LONGEST) * math.exp(-(moved @ moved) / 2)
        weight, squares = fade * weight + 1, fade**2 * squares + 1
        mean, centre = total + (values - total) / weight, centre + (direction - centre) / weight
        self._pending[key] = mean, centre, weight, squares
        return mean, weight**2 / squares

    def commit(self) -> None:
        """Keep the latest values of this snapshot."""
        self._kept |= self._pending
        self._pending = {}
