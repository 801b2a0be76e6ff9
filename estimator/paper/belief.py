"""One aperture's particles in the paper's method.

Particles are the last axis, so that each coordinate is one contiguous row. Deviations from the
mean have seven rows: world position (m), a local rotation vector (rad) and clock times c (m).
"""

import numpy as np
from scipy.spatial.transform import Rotation

from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import ROTATION, States
from hwsync.estimator.resampling import Weights, systematic_resample
from hwsync.model import results
from hwsync.model.geometry import SPEED_OF_LIGHT, degrees_from_rotation

_PLACE = [0, 1, 2, 6]  # the deviations of position and clock
_LEAST_VARIANCE = 1e-20  # keeps a collapsed belief's Gaussian finite


class Belief:
    """Particles, at first from an aperture's prior. What is known is held once, and broadcasts.

    Attributes:
        place_m: Rows x, y, z and clock offset times c.
        log_proposal: Each particle's density, up to a constant, under the Gaussian that stands
            in for the belief that it was drawn from.
        mean, covariance: A state, and shape (7, 7), as of the last `update`.
        stride: How far that update moved the mean, in standard deviations.
    """

    def __init__(self, scene: Scene, aperture: int, count: int, rng: np.random.Generator) -> None:
        self._free = scene.free[aperture]
        self._low, self._high = scene.low[aperture, :, None], scene.high[aperture, :, None]
        self._turns = bool(self._free[3])
        count = count if self._free.any() else 1
        self.place_m = rng.uniform(self._low, self._high, (4, count))
        self.log_proposal, self.stride = np.zeros(count), np.inf
        given = Rotation.from_matrix(scene.given[aperture].world_from_array).as_quat()[:, None]
        self._set_rotations(rng.standard_normal((4, count)) if self._turns else given)
        self._describe(np.full(count, 1 / count))

    def to_local(self, world_vectors: np.ndarray) -> np.ndarray:
        """Each particle's vector, shape (3, particle), in that particle's frame."""
        if not self._turns:
            return self._world_from_array[..., 0].T @ world_vectors
        return np.einsum("wlp,wp->lp", self._world_from_array, world_vectors)

    def log_prior(self) -> np.ndarray:
        """0 inside the prior's bounds and -inf outside, unless that would leave no particle."""
        inside = ((self.place_m >= self._low) & (self.place_m <= self._high)).all(axis=0)
        return np.where(inside | ~inside.any(), 0.0, -np.inf)

    def update(self, weights: Weights, rng: np.random.Generator) -> None:
        """Take the mean and covariance, resample, and spread the copies with a Gaussian kernel."""
        earlier, deviations = self.mean, self._describe(weights.normalised)
        # Unless shuffled, a particle's copies would meet the same neighbours' particles again.
        chosen = rng.permutation(systematic_resample(weights, rng))
        count, dimensions = len(chosen), int(self._free.sum())
        bandwidth = (4 / (count * (dimensions + 2))) ** (1 / (dimensions + 4))
        variances, axes = np.linalg.eigh(self.covariance[np.ix_(self._free, self._free)])
        spreads = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
        root, whiten = np.zeros((2, 7, dimensions))
        root[self._free], whiten[self._free] = axes * spreads, axes / spreads
        self.stride = float(np.linalg.norm(self.mean.local(earlier) @ whiten))
        # Each draw serves twice, with either sign, because drawing is the dearest step here.
        half = bandwidth * root @ rng.standard_normal((dimensions, (count + 1) // 2))
        steps = np.hstack([half, -half])[:, :count]

        white = whiten.T @ (deviations.take(chosen, axis=1) + steps)
        self.log_proposal = -0.5 * np.einsum("dp,dp->p", white, white)
        self.place_m = self.place_m.take(chosen, axis=1) + steps[_PLACE]
        if self._turns:
            x, y, z, w = self._quaternions.take(chosen, axis=1)
            a, b, c = steps[ROTATION] / 2
            turned = [
                x + w * a + y * c - z * b,
                y + w * b + z * a - x * c,
                z + w * c + x * b - y * a,
                w - x * a - y * b - z * c,
            ]
            self._set_rotations(np.array(turned))

    def shown(self) -> results.Belief:
        """The particles in the user's units. After resampling they weigh alike."""
        count = self.place_m.shape[1]
        angles_deg = degrees_from_rotation(self._world_from_array.transpose(2, 0, 1))
        return results.Belief(
            self.place_m[:3].T,
            np.broadcast_to(angles_deg, (count, 3)),
            self.place_m[3] / SPEED_OF_LIGHT,
            np.full(count, 1 / count),
        )

    def reflect(self, in_world: np.ndarray, in_array: np.ndarray) -> None:
        """Turn every particle by two reflections, each of shape (3, 3)."""
        reflected = in_world @ self._world_from_array.transpose(2, 0, 1) @ in_array
        self._set_rotations(np.ascontiguousarray(Rotation.from_matrix(reflected).as_quat().T))

    def _describe(self, weights: np.ndarray) -> np.ndarray:
        """Set the mean and covariance, and return the deviations, shape (7, particle)."""
        deviations = np.zeros((7, len(weights)))
        mean_m = np.where(self._free[_PLACE], self.place_m @ weights, self._low[:, 0])
        deviations[_PLACE] = self.place_m - mean_m[:, None]
        x, y, z, w = self._quaternions[:, 0]
        if self._turns:
            # The principal axis of the quaternions is their mean, whatever their signs.
            moments = (self._quaternions * weights) @ self._quaternions.T
            x, y, z, w = np.linalg.eigh(moments)[1][:, -1]
            from_mean = np.array([[w, z, -y, -x], [-z, w, x, -y], [y, -x, w, -z], [x, y, z, w]])
            relative = from_mean @ self._quaternions
            deviations[ROTATION] = relative[:3] * np.copysign(2, relative[3])
        self.covariance = (deviations * weights) @ deviations.T
        self.mean = States.of(mean_m[:3], Rotation.from_quat([x, y, z, w]).as_matrix(), mean_m[3])
        return deviations

    def _set_rotations(self, quaternions: np.ndarray) -> None:
        """From rows x, y, z, w of any length."""
        self._quaternions = quaternions / np.sqrt(np.einsum("qp,qp->p", quaternions, quaternions))
        x, y, z, w = self._quaternions * np.sqrt(2)
        xx, yy, zz = x * x, y * y, z * z
        xy, xz, yz = x * y, x * z, y * z
        wx, wy, wz = w * x, w * y, w * z
        self._world_from_array = np.array(
            [
                [1 - yy - zz, xy - wz, xz + wy],
                [xy + wz, 1 - xx - zz, yz - wx],
                [xz - wy, yz + wx, 1 - xx - yy],
            ]
        )
