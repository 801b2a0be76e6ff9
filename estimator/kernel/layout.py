"""How a link's channel is laid out for the compiled loop.

The steering vector is a Kronecker product over bins, rx elements and tx elements, so the channel
is summed one axis at a time. Where an axis is symmetric about its centre, the factors of two
opposite entries are conjugates, and

    exp(ja) first + exp(-ja) second = cos(a) (first + second) + sin(a) j (first - second).

Folding the channel like this once leaves real factors, which halves the work for each particle.
"""

import functools
from dataclasses import dataclass

import numpy as np

from hwsync.model.geometry import SPEED_OF_LIGHT

# Multiply-adds that the loop spends on finishing one row, whatever the row's length.
_ROW_OVERHEAD = 4
# Sorting along a direction that no grid follows puts opposite entries at opposite ends.
_SKEW_DIRECTION = np.array([1, np.e, np.pi**2])


@dataclass(frozen=True, eq=False)
class _Axis:
    """One axis of the channel.

    Attributes:
        index: 0 for bins, 1 for rx elements, 2 for tx elements.
        slopes: Turns of phase per unit of delay or direction, shape (angle, 3). A symmetric axis
            keeps one angle for each pair of entries, then one for a centre entry if it has one.
        order: Puts opposite entries at opposite ends; None if the axis is not symmetric.
    """

    index: int
    slopes: np.ndarray
    order: np.ndarray | None

    @classmethod
    def from_slopes(cls, index: int, slopes: np.ndarray) -> "_Axis":
        slopes = slopes - slopes.mean(axis=0)  # a common phase does not change the energy
        order = np.argsort(slopes @ _SKEW_DIRECTION)
        ranked = slopes[order]
        if np.abs(ranked + ranked[::-1]).max() > 1e-12 * np.abs(slopes).max():
            return cls(index, slopes, None)
        return cls(index, ranked[: (len(order) + 1) // 2], order)

    def cost_as_inner(self) -> float:
        """Work for each channel entry if this axis is summed first."""
        if self.order is None:
            return 2 + _ROW_OVERHEAD / len(self.slopes)
        return 1 + _ROW_OVERHEAD / len(self.order)


class Layout:
    """What the compiled loop needs to know of a link's bins and elements; see `_correlate`."""

    def __init__(self, slopes_by_axis: list[np.ndarray]) -> None:
        axes = (_Axis.from_slopes(index, slopes) for index, slopes in enumerate(slopes_by_axis))
        self._axes = sorted(axes, key=_Axis.cost_as_inner, reverse=True)
        self.slopes = np.concatenate([axis.slopes for axis in self._axes])
        angles = np.array([len(axis.slopes) for axis in self._axes])
        is_complex = [axis.order is None for axis in self._axes]
        indices = [axis.index for axis in self._axes]
        self.axes = np.column_stack(
            [indices, angles.cumsum() - angles, angles, angles * is_complex]
        )

    def arrange(self, channel: np.ndarray) -> np.ndarray:
        """A complex64 channel as float32 of shape (outer, middle, inner, 2)."""
        channel = channel.transpose([axis.index for axis in self._axes])
        for axis in reversed(self._axes):
            channel = channel.transpose(2, 0, 1)
            if axis.order is not None:
                channel = channel.take(axis.order, axis=0)
                pairs = len(channel) // 2
                first, second = channel[:pairs], channel[::-1][:pairs]
                centre = channel[pairs : len(channel) - pairs]
                channel = np.concatenate([first + second, centre, 1j * (first - second)])
            elif axis is self._axes[-1]:
                channel = np.concatenate([channel, 1j * channel])
        return np.ascontiguousarray(channel)[..., None].view(np.float32)


def layout_of(
    frequencies_hz: np.ndarray,
    carrier_hz: float,
    rx_elements_m: np.ndarray,
    tx_elements_m: np.ndarray,
) -> Layout:
    """The layout for these bins and elements. Links and snapshots share it through a cache."""
    grids = (frequencies_hz, rx_elements_m, tx_elements_m)
    return _cached_layout(carrier_hz, *(np.asarray(grid, float).tobytes() for grid in grids))


@functools.lru_cache(maxsize=256)
def _cached_layout(carrier_hz: float, frequencies_hz: bytes, *ends_m: bytes) -> Layout:
    bins = np.outer(np.frombuffer(frequencies_hz) - carrier_hz, [1, 0, 0])
    ends = [-carrier_hz * np.frombuffer(elements_m).reshape(-1, 3) for elements_m in ends_m]
    return Layout([slopes / SPEED_OF_LIGHT for slopes in (bins, *ends)])
