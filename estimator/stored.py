"""What is known of the antennas before a snapshot is seen."""

import numpy as np

from hwsync.estimator.core.scene import Scene
from hwsync.estimator.graph.factors import Factors
from hwsync.estimator.graph.solver import Nuisance
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.wavefront import LineOfSight


class StoredModel:
    known = False

    def without_chains(self, snapshot):
        return snapshot

    def phases(self, posterior, phases):
        return phases

    def sending_rad(self, n, direction, f):
        return 0.0

    def __init__(self, scene: Scene, model=None) -> None:
        self._patterns = [design and design.patterns for design in scene.designs]
        self.explains_antennas = all(self._patterns)

    @classmethod
    def empty(cls, scene: Scene) -> "StoredModel":
        return cls(scene)

    def roughly(self, factors: Factors) -> Factors:
        return factors

    def at(
        self, factors: Factors, features: np.ndarray, jacobians: np.ndarray
    ) -> tuple[Factors, Nuisance]:
        return factors, Nuisance.joined(len(factors), [])

    def departure_rad(self, link: Observation) -> float:
        return 1.0 * any(self._patterns[end] for end in link.ends)

    def focused(self, sight: LineOfSight, channel: np.ndarray, optics):
        patterns = self._patterns[sight.link.rx], self._patterns[sight.link.tx]
        channel = channel * optics.defocus
        if not any(patterns):
            return channel, optics
        gains = sight.pattern_gains(patterns, channel)
        common = gains.mean(axis=(1, 2), keepdims=True)
        return channel / gains, optics._replace(defocus=optics.defocus * common / gains)
