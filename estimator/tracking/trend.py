"""A straight line through an aperture's readings of one quantity, in constant memory."""

import numpy as np
from scipy.special import chdtri

_FALSE_ALARMS = 1e-6
_SLACK = 1.5  # how far single snapshots may understate their variance without any motion


class Trend:
    """Weighted least squares for a value and its rate, kept as one triangular factor.

    Sums of squares would not do: a clock drifts by a billion times its error.
    """

    def __init__(self, axes: int) -> None:
        self.count, self._axes = 0, axes
        self._factor = np.zeros((2 * axes + 1, 2 * axes + 1))
        self._weight = 0.0

    def add(self, time: float, value: np.ndarray, covariance: np.ndarray) -> None:
        """Take in a value, shape (axis,), with its covariance."""
        identity = np.eye(self._axes)
        rows = np.linalg.solve(
            np.linalg.cholesky(covariance), np.c_[identity, time * identity, value]
        )
        self._factor = np.linalg.qr(np.vstack([self._factor, rows])).R
        self._weight += 1 / covariance.trace()
        self.count += 1

    @property
    def varies(self) -> bool:
        """Whether the values drift or scatter by more than their covariances explain."""
        if self.count < 2:
            return False
        scatter, freedom = self._factor[-1, -1] ** 2, self._axes * (self.count - 2)
        if freedom and scatter > _SLACK * chdtri(freedom, _FALSE_ALARMS):
            return True
        drift = self._factor[self._axes : -1, -1]
        return bool(drift @ drift > _SLACK * chdtri(self._axes, _FALSE_ALARMS))

    @property
    def mean(self) -> np.ndarray:
        """The weighted mean, shape (axis,)."""
        top = self._factor[: self._axes]
        return np.linalg.solve(top[:, : self._axes], top[:, -1])

    def line(self) -> tuple[np.ndarray, np.ndarray]:
        """The value at time zero and the rate, each of shape (axis,). Needs two distinct times."""
        value, rate = np.split(np.linalg.lstsq(self._factor[:-1, :-1], self._factor[:-1, -1])[0], 2)
        return value, rate

    def extra_variance(self, time: float) -> float:
        """What the line's value at a time is less sure by than the mean, summed over the axes.

        That is its slope's error, and the values' wander about it beyond chance.
        """
        axes, freedom = self._axes, self._axes * (self.count - 2)
        spreads = np.linalg.pinv(self._factor[:-1, :-1])
        from_slope = spreads[:axes, axes:] + time * spreads[axes:, axes:]
        excess = self._factor[-1, -1] ** 2 - chdtri(freedom, 0.01) if freedom > 0 else 0.0
        return float((from_slope**2).sum() + max(excess, 0.0) / (axes * self._weight))
