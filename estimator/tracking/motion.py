"""Following a quantity through time without knowing how lively it is.

A bank of Kalman filters, from standing still to lurching, interacts as in the IMM algorithm. Time
counts in steps, the usual interval between snapshots, so one bank serves every snapshot rate. The
quantity is in metres or radians, and has one to three axes.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import expm

from hwsync.estimator.compiling import EXACT, FAST, INNER, jit
from hwsync.estimator.core.lazy import cached_property
from hwsync.estimator.graph.geometry import invert

_LEVELS = np.geomspace(2.5e-8, 0.1, 12)  # each model's RMS acceleration, per step squared
_PERSISTENCE = 100.0  # steps for which an acceleration lasts
_FIRST_RATES = 1000 * _LEVELS  # the spread of each model's rate in a new track
_SWITCH = 0.01  # chance per step that the next livelier or calmer model takes over
_UP, _DOWN = 0.1, 0.02  # how that chance falls with each further level
_KICKS = np.minimum(60 * _LEVELS, 0.1)  # the sudden change of rate in a leap up to each model
_PLAUSIBLE = 1e-3  # weight from which a model has a say in what counts as a jump
_JUMP = 50.0  # chi-squared

_RISE = np.subtract.outer(*[np.arange(len(_LEVELS))] * 2)
_SWITCHES = np.where(_RISE > 0, _UP, _DOWN) ** (np.abs(_RISE) - 1.0) * (_RISE != 0)
_SWITCHES -= np.diag(_SWITCHES.sum(axis=0))
_DRIFT = np.diag([1.0, 1.0], 1) - np.diag([0, 0, 1 / _PERSISTENCE])
_VAN_LOAN = np.block([[-_DRIFT, np.diag([0, 0, 2 / _PERSISTENCE])], [0 * _DRIFT, _DRIFT.T]])


@dataclass(frozen=True, eq=False)
class Motion:
    """Each model's belief about the offset from a reference, its rate and its acceleration.

    The caller holds the reference. Each method returns the shift that it should make, and keeps
    the models centred on the shifted reference; that is what lets rotations use the same filter.

    Attributes:
        weights: Shape (model,).
        means: Shape (model, 3 * axis): all offsets, then all rates, then all accelerations.
        covariances: Shape (model, 3 * axis, 3 * axis).
    """

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def starting(
        cls, covariance: np.ndarray, rate: np.ndarray | float = 0.0, fastest: float = 0.0
    ) -> "Motion":
        """At a measurement with this covariance, and a guess at the rate that binds little.

        `fastest` is a rate to allow for beyond those of any moving body.
        """
        axes, count = len(covariance), len(_LEVELS)
        covariances = _doubt(np.r_[_FIRST_RATES[:-1], _FIRST_RATES[-1] + fastest], axes)
        covariances[:, :axes, :axes] = covariance
        means = np.zeros((count, 3 * axes))
        means[:, axes : 2 * axes] = rate
        return cls(np.full(count, 1 / count), means, covariances)

    @property
    def axes(self) -> int:
        """How many numbers the quantity has."""
        return self.means.shape[1] // 3

    @property
    def rate(self) -> np.ndarray:
        """Change per step, shape (axis,)."""
        return self.weights @ self.means[:, self.axes : 2 * self.axes]

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of the quantity about the reference, the models' disagreement included; (axis, axis)."""
        return _spread(self.weights, self.means, self.covariances)

    def predicted(self, steps: float, stretch: float = 1.0) -> tuple["Motion", np.ndarray]:
        """The belief `steps` later, and the reference's shift.

        From here on, a step is `stretch` times as long as it was.
        """
        if stretch != 1:
            scale = np.repeat([1, stretch, stretch**2], self.axes)
            covariances = self.covariances * np.outer(scale, scale)
            return Motion(self.weights, self.means * scale, covariances).predicted(steps)
        belief = self.weights, self.means, self.covariances
        return _centred(*_predicted(*belief, *_dynamics(steps, self.axes)))

    def expects(self, offset: np.ndarray, covariance: np.ndarray) -> bool:
        """Whether a plausible model explains a measured offset that has this covariance."""
        squares = _surprises(self.means, self.covariances, offset, covariance)[0].tolist()
        models = zip(squares, self.weights.tolist(), strict=True)
        return any(square < _JUMP and weight > _PLAUSIBLE for square, weight in models)

    def updated(
        self, offset: np.ndarray, covariance: np.ndarray
    ) -> tuple["Motion", np.ndarray, np.ndarray]:
        """The belief after a measurement, the reference's shift, and the mean gain (axis, axis)."""
        *belief, gain = _updated(self.weights, self.means, self.covariances, offset, covariance)
        return *_centred(*belief), gain


@jit(**FAST)
def _spread(weights: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    out = np.zeros((means.shape[1] // 3, means.shape[1] // 3))
    for m in range(len(weights)):
        for i in range(len(out)):
            for j in range(len(out)):
                out[i, j] += weights[m] * (covariances[m, i, j] + means[m, i] * means[m, j])
    return out


@jit(**INNER)
def _add_sandwich(outer: np.ndarray, inner: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    """Add outer inner outer^T to `out`. `work` is as long as `inner`."""
    for i in range(len(outer)):
        for k in range(len(inner)):
            work[k] = 0.0
            for n in range(len(inner)):
                work[k] += outer[i, n] * inner[n, k]
        for j in range(len(outer)):
            for k in range(len(inner)):
                out[i, j] += work[k] * outer[j, k]


@jit(**FAST)
def _predicted(
    weights: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    switch: np.ndarray,
    transition: np.ndarray,
    noise: np.ndarray,
    kick: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The models mixed, then moved on. The last four arguments are from `_dynamics`."""
    (count, size), spreads = means.shape, noise.copy()
    after, moved, work = np.zeros(count), np.zeros(means.shape), np.zeros(size)
    for m in range(count):
        mean, mixed = np.zeros(size), np.zeros((size, size))
        for n in range(count):
            after[m] += switch[m, n] * weights[n]
        for n in range(count):
            for i in range(size):
                mean[i] += switch[m, n] * weights[n] / after[m] * means[n, i]
        for n in range(count):
            share = switch[m, n] * weights[n] / after[m]
            for i in range(size):
                # Starts and corners. A kick on every rise would keep the next model from settling.
                mixed[i, i] += share * kick[m, i, i] * (m > n + 1)
                for j in range(size):
                    apart = (means[n, i] - mean[i]) * (means[n, j] - mean[j])
                    mixed[i, j] += share * (covariances[n, i, j] + apart)
        for i in range(size):
            for j in range(size):
                moved[m, i] += transition[i, j] * mean[j]
        _add_sandwich(transition, mixed, work, spreads[m])
    return after, moved, spreads


@jit(**EXACT)
def _surprises(
    means: np.ndarray, covariances: np.ndarray, offset: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each model's chi-squared; and its innovation's inverse covariance and log determinant."""
    count, axes = len(means), len(offset)
    squares, inverses, logs = np.zeros(count), np.zeros((count, axes, axes)), np.zeros(count)
    spread, work = np.zeros((axes, axes)), np.zeros((axes, axes))
    for m in range(count):
        for i in range(axes):
            for j in range(axes):
                spread[i, j] = covariances[m, i, j] + noise[i, j]
        logs[m] = 2 * math.log(invert(spread, inverses[m], work))
        for i in range(axes):
            for j in range(axes):
                squares[m] += (
                    (offset[i] - means[m, i]) * inverses[m, i, j] * (offset[j] - means[m, j])
                )
    return squares, inverses, logs


@jit(**EXACT)
def _updated(
    weights: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    offset: np.ndarray,
    noise: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each model's Kalman update, and the mean gain."""
    (count, size), axes, least, total = means.shape, len(offset), np.inf, 0.0
    squares, inverses, logs = _surprises(means, covariances, offset, noise)
    after, moved, spreads = np.zeros(count), means.copy(), np.zeros(covariances.shape)
    for m in range(count):
        least = min(least, squares[m] + logs[m])
    for m in range(count):
        after[m] = weights[m] * math.exp((least - squares[m] - logs[m]) / 2) + 1e-300
        total += after[m]
    mean_gain, work = np.zeros((axes, axes)), np.zeros(size)
    for m in range(count):
        after[m] /= total
        gain, kept = np.zeros((size, axes)), np.zeros((size, size))
        for i in range(size):
            kept[i, i] = 1.0
            for j in range(axes):
                for k in range(axes):
                    gain[i, j] += covariances[m, i, k] * inverses[m, k, j]
                kept[i, j] -= gain[i, j]
                moved[m, i] += gain[i, j] * (offset[j] - means[m, j])
                if i < axes:
                    mean_gain[i, j] += after[m] * gain[i, j]
        # Joseph's form: a new track's prediction is up to a billion times wider than its data.
        _add_sandwich(kept, covariances[m], work, spreads[m])
        _add_sandwich(gain, noise, work, spreads[m])
    return after, moved, spreads, mean_gain


def _doubt(rates: np.ndarray, axes: int) -> np.ndarray:
    """Each model's covariance of an unknown acceleration, and of a rate with the given spread."""
    spreads = np.repeat(np.stack([np.zeros(len(rates)), rates, _LEVELS], axis=1), axes, axis=1)
    return spreads[:, None] ** 2 * np.eye(3 * axes)


def _centred(
    weights: np.ndarray, means: np.ndarray, covariances: np.ndarray
) -> tuple[Motion, np.ndarray]:
    offsets = means[:, : means.shape[1] // 3]
    shift = weights @ offsets
    offsets -= shift
    return Motion(weights, means, covariances), shift


@lru_cache(maxsize=8)
def _dynamics(steps: float, axes: int) -> tuple[np.ndarray, ...]:
    """The chance of model i after model j, the transition, and each model's noise and kick."""
    switch, *of_one_axis = _singer(steps)
    spread = np.array(of_one_axis)[:, :, None, :, None] * np.eye(axes)[:, None]
    transition, noise = spread.reshape(2, 3 * axes, 3 * axes)
    return switch, transition, _LEVELS[:, None, None] ** 2 * noise, _kicks(axes)


@lru_cache(maxsize=2)
def _singer(steps: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chances, and one axis' transition and noise at an RMS acceleration of one.

    The acceleration is a stationary Gauss-Markov process (Singer's model), discretised by Van
    Loan's matrix exponential.
    """
    whole = expm(_VAN_LOAN * steps)
    transition = whole[3:, 3:].T
    switch = min(_SWITCH * steps, 0.1) * _SWITCHES + np.eye(len(_LEVELS))
    return switch, transition, transition @ whole[:3, 3:]


@lru_cache(maxsize=3)
def _kicks(axes: int) -> np.ndarray:
    return _doubt(_KICKS, axes)
