"""The marginal posteriors as particles, for those who ask and for shapes that no Gaussian has."""

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.core.states import DIMENSIONS, States
from hwsync.estimator.graph import proposals
from hwsync.estimator.graph.propagation import Kernels, Propagation
from hwsync.estimator.inference import Posterior
from hwsync.estimator.resampling import Weights, systematic_resample
from hwsync.model.geometry import random_rotations
from hwsync.model.results import Belief

_FINE, _ROUGH = 2.4, 1.4  # how much narrower than in the search the kernels are


class Particles:
    """Draws from each aperture's marginal. Belief propagation runs only if one is not Gaussian."""

    def __init__(self, posterior: Posterior, rng: np.random.Generator) -> None:
        self._posterior, self._rng = posterior, rng
        self._graph: Propagation | None = None

    def of_modes(self, aperture: int, modes: Kernels) -> tuple[States, np.ndarray]:
        """States and their weights, from Gaussian modes."""
        return self._drawn(aperture, modes, tuning.SHOWN_PARTICLES // 4)

    def of_messages(self, aperture: int, fine: bool) -> tuple[States, np.ndarray]:
        """States and their weights, from the product of the messages with all scales learnt."""
        posterior, scene = self._posterior, self._posterior.scene
        if self._graph is None:
            factors = posterior.factors.widened(posterior.solution.problem.nuisance.covariances())
            self._graph = Propagation(scene, factors, self._rng, posterior.modes.states(8)).run()
        if aperture not in self._graph.beliefs:
            return self.of_prior(aperture)
        kernels = self._graph.product(aperture, _FINE if fine else _ROUGH, bounded=False)
        return self._drawn(aperture, kernels, tuning.SHOWN_PARTICLES)

    def of_prior(self, aperture: int) -> tuple[States, np.ndarray]:
        """States and their weights, where no link says anything."""
        scene, count = self._posterior.scene, tuning.SHOWN_PARTICLES // 4
        states = proposals.from_prior(scene, aperture, count, self._rng)
        if not scene.surveyed[aperture, 3]:
            states = States.of(
                states.position_m, random_rotations(count, self._rng), states.clock_m
            )
        return states, np.full(count, 1 / count)

    def shown(self, aperture: int, states: States, weights: np.ndarray) -> Belief:
        """In the user's units."""
        clocks_s = self._posterior.scene.clock_offset_s(states, aperture)
        return Belief(states.position_m, states.orientation_deg, clocks_s, weights)

    def _drawn(self, aperture: int, kernels: Kernels, count: int) -> tuple[States, np.ndarray]:
        """Equally weighted draws that keep to the prior's bounds, unless hardly any do."""
        scene, rng = self._posterior.scene, self._rng
        variances, axes = np.linalg.eigh(kernels.covariances)
        roots = axes * np.sqrt(np.maximum(variances, 0))[:, None]
        source = systematic_resample(Weights.from_log(kernels.log_weights), rng, 2 * count)
        steps = (roots[source] @ rng.standard_normal((len(source), DIMENSIONS, 1)))[..., 0]
        states = kernels.states[source].retract(steps * scene.free[aperture])
        outside = scene.outside_m(states, aperture) * scene.free[aperture, [0, 1, 2, 6]]
        log_weights = -tuning.OUTSIDE_COST * outside.any(axis=1)
        kept = systematic_resample(Weights.from_log(log_weights), rng, count)
        return states[kept], np.full(count, 1 / count)
