"""Following a quantity through time without knowing how lively it is.

A bank of Kalman filters, from standing still to lurching, interacts as in the IMM algorithm. Time
counts in steps, the usual interval between snapshots, so one bank serves every snapshot rate. The
quantity is in metres or radians, and has one to three axes.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import expm

_LEVELS = np.geomspace(2.5e-8, 0.1, 12)  # each model's RMS acceleration, per step squared
_PERSISTENCE = 100.0  # steps for which an acceleration lasts
_FIRST_RATES = 1000 * _LEVELS  # the spread of each model's rate in a new track
_SWITCH = 0.01  # chance per step that the next livelier or calmer model takes over
_UP, _DOWN = 0.1, 0.02  # how that chance falls with each further level
_KICKS = np.minimum(60 * _LEVELS, 0.1)  # the sudden change of rate in a leap up to each model
_LEAPS = np.tri(len(_LEVELS), k=-2)
_PLAUSIBLE = 1e-3  # weight from which a model has a say in what counts as a jump
_JUMP = 50.0  # chi-squared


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
        offsets, own = self.means[:, : self.axes], self.covariances[:, : self.axes, : self.axes]
        return np.einsum("m,mij->ij", self.weights, own) + offsets.T * self.weights @ offsets

    def predicted(self, steps: float, stretch: float = 1.0) -> tuple["Motion", np.ndarray]:
        """The belief `steps` later, and the reference's shift.

        From here on, a step is `stretch` times as long as it was.
        """
        if stretch != 1:
            scale = np.repeat([1, stretch, stretch**2], self.axes)
            covariances = self.covariances * np.outer(scale, scale)
            return Motion(self.weights, self.means * scale, covariances).predicted(steps)
        switch, transition, noise, kick = _dynamics(steps, self.axes)
        shares = switch * self.weights
        weights = shares.sum(axis=1)
        shares /= weights[:, None]
        means = shares @ self.means
        apart = self.means - means[:, None]
        mixed = (shares @ self.covariances.reshape(len(means), -1)).reshape(noise.shape)
        mixed += (apart * shares[..., None]).swapaxes(1, 2) @ apart
        # Starts and corners. A kick on every rise would keep the next model from ever settling.
        mixed += np.vecdot(shares, _LEAPS)[:, None, None] * kick
        return _centred(weights, means @ transition.T, transition @ mixed @ transition.T + noise)

    def expects(self, offset: np.ndarray, covariance: np.ndarray) -> bool:
        """Whether a plausible model explains a measured offset that has this covariance."""
        plausible = self.weights > _PLAUSIBLE
        surprise = offset - self.means[plausible, : self.axes]
        spread = self.covariances[plausible, : self.axes, : self.axes] + covariance
        scaled = np.linalg.solve(spread, surprise[..., None])[..., 0]
        return bool(np.vecdot(surprise, scaled).min() < _JUMP)

    def updated(
        self, offset: np.ndarray, covariance: np.ndarray
    ) -> tuple["Motion", np.ndarray, np.ndarray]:
        """The belief after a measurement, the reference's shift, and the mean gain (axis, axis)."""
        axes = self.axes
        surprise = offset - self.means[:, :axes]
        spread = self.covariances[:, :axes, :axes] + covariance
        inverse = np.linalg.inv(spread)
        cost = (
            np.vecdot(surprise, np.vecdot(inverse, surprise[:, None]))
            + np.linalg.slogdet(spread)[1]
        )
        weights = self.weights * np.exp((cost.min() - cost) / 2) + 1e-300
        weights /= weights.sum()

        gains = self.covariances[:, :, :axes] @ inverse
        # Joseph's form: a new track's prediction is up to a billion times wider than its data.
        identity = np.eye(3 * axes)
        kept = identity - gains @ identity[:axes]
        covariances = kept @ self.covariances @ kept.swapaxes(1, 2)
        covariances += gains @ covariance @ gains.swapaxes(1, 2)
        motion, shift = _centred(
            weights, self.means + np.vecdot(gains, surprise[:, None]), covariances
        )
        return motion, shift, np.einsum("m,mij->ij", weights, gains[:, :axes])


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
    """The chance of model i after model j, the transition, and each model's noise and kick.

    The acceleration is a stationary Gauss-Markov process (Singer's model), discretised by Van
    Loan's matrix exponential.
    """
    numbers = np.arange(len(_LEVELS))
    rise = numbers[:, None] - numbers
    switch = min(_SWITCH * steps, 0.1) * np.where(rise > 0, _UP, _DOWN) ** (np.abs(rise) - 1.0)
    np.fill_diagonal(switch, 0)
    switch += np.diag(1 - switch.sum(axis=0))

    drift = np.diag([1.0, 1.0], 1) - np.diag([0, 0, 1 / _PERSISTENCE])
    forcing = np.diag([0, 0, 2 / _PERSISTENCE])
    whole = expm(np.block([[-drift, forcing], [np.zeros((3, 3)), drift.T]]) * steps)
    transition = whole[3:, 3:].T
    noise = _LEVELS[:, None, None] ** 2 * np.kron(transition @ whole[:3, 3:], np.eye(axes))
    return switch, np.kron(transition, np.eye(axes)), noise, _doubt(_KICKS, axes)
