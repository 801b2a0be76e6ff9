"""Each aperture's estimate and status, with its reason."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from hwsync.estimator.beliefs import Particles
from hwsync.estimator.core import tuning
from hwsync.estimator.core.states import DIMENSIONS, POSITION, States
from hwsync.estimator.inference import Posterior
from hwsync.estimator.marginals import Marginal, along_open_axes
from hwsync.estimator.status.evidence import Evidence
from hwsync.estimator.status.faults import STALE, fault, too_few_entries, why_silent
from hwsync.estimator.status.remarks import remarks
from hwsync.estimator.status.rivals import Rivals
from hwsync.model.results import Alternative, ApertureEstimate, Status

# A height's square is measured, and is z / (2 sigma) of its own spreads from zero.
_LEVEL_SIGMAS = -2 * ndtri(tuning.FALSE_ALARMS)


class Verdict:
    """What a posterior is worth.

    Attributes:
        signal: Whether each link has a path that stands out from the noise.
        silent: Whether an aperture's links together hold no more than noise would.
        covariances: Of each aperture, shape (aperture, 7, 7).
    """

    def __init__(self, posterior: Posterior, rng: np.random.Generator) -> None:
        self.posterior, self.scene = posterior, posterior.scene
        self._particles = Particles(posterior, rng)
        self._evidence = evidence = Evidence(posterior)
        self._rivals, solution = Rivals(evidence), posterior.solution
        self.signal, self.silent = evidence.signal, evidence.silent
        self.normal, self.covariances = solution.normals[0], evidence.covariances
        unknown = (self.scene.unknown & ~self.silent).nonzero()[0].tolist()
        self._faults = {n: why for n in unknown if (why := fault(evidence, n))}

        if self._faults or any(self.silent.tolist()):
            # No aperture may lean on one that is silent or fits badly.
            unsound = self.silent | [n in self._faults for n in range(len(self.silent))]
            weights = solution.weights * ~unsound[posterior.factors.ends].any(axis=1)
            (self.normal,) = solution.problem.information(
                solution.states, solution.values, solution.at, weights
            )
            kept = (unsound & ~self.silent)[:, None, None]
            self.covariances = np.where(
                kept, self.covariances, self.normal.blocks(solution.problem.columns)
            )

        if posterior.model.known:
            self.covariances = self.covariances + posterior.model.survey_covariances()

    def apertures(self, beliefs: bool = False) -> dict[str, ApertureEstimate]:
        """The estimate of every aperture that has an unknown."""
        unknown = self.scene.unknown.nonzero()[0].tolist()
        return {self.scene.names[n]: self._estimate(n, beliefs) for n in unknown}

    def notes(self) -> tuple[str, ...]:
        """See `remarks`."""
        return remarks(self._evidence)

    def _estimate(self, aperture: int, with_belief: bool) -> ApertureEstimate:
        scene, state, particles = self.scene, self.posterior.states[aperture], self._particles
        # What is open follows from the mode's own width; its tails only widen what is reported.
        covariance = self.covariances[aperture] + self.posterior.tail_covariances[aperture]
        is_open = Marginal.of(scene, aperture, self.covariances[aperture]).open
        marginal = Marginal(scene, aperture, covariance, is_open)
        drawn = None
        alternatives: tuple[Alternative, ...] = ()
        status: Status
        if self.silent[aperture]:
            marginal = replace(marginal, open=scene.free[aperture] & ~scene.surveyed[aperture])
            status, reason = "undetermined", why_silent(self._evidence, aperture)
            drawn = particles.of_prior(aperture) if with_belief else None
        elif aperture in self._faults:
            status, reason = "poor_fit", self._faults[aperture]
            reason += f" {STALE}" * self.posterior.model.known
        else:
            placed = not any(is_open.tolist()[POSITION])
            if placed and self._is_in_level_plane(aperture):
                marginal = replace(marginal, open=marginal.open | (np.arange(DIMENSIONS) == 2))
            elif not placed:
                # Along a ring, the Hessian calls a coordinate fixed that is fixed only locally.
                drawn = particles.of_messages(aperture, with_belief)
                marginal, state = self._by_particles(marginal, state, *drawn)
            marginal, alternatives, doubt = self._rivals.joined(marginal, state, drawn is None)
            weak = self._evidence.log_odds[aperture] < tuning.SURE_OF_SIGNAL
            undetermined = any(marginal.open.tolist())
            if weak and not (undetermined or alternatives):
                doubt = (
                    "Its links are so weak that noise or multipath might have given this solution."
                    " Raise the SNR, or add a link."
                )
            if weak or undetermined:
                doubt = too_few_entries(self._evidence, aperture) or doubt
            status = "undetermined" if undetermined else "ambiguous" if doubt else "ok"
            reason = f"{marginal.reason} {doubt}".strip()
        estimate = marginal.estimate(state, status, reason, alternatives)
        if not with_belief:
            return estimate
        if drawn is None and marginal.open.any():
            drawn = particles.of_messages(aperture, fine=True)
        drawn = drawn or particles.of_modes(aperture, self._rivals.modes_of(aperture, covariance))
        return replace(estimate, belief=particles.shown(aperture, *drawn))

    def _is_in_level_plane(self, aperture: int) -> bool:
        """Whether an aperture may lie in the level plane of peers that measure no elevation.

        Its links then depend on the square of its height above that plane, and the Hessian's
        spread of the height means nothing.
        """
        states, links = self.posterior.states, self.posterior.factors.links
        spreads_m = [each**0.5 for each in self.covariances[aperture].diagonal().tolist()[POSITION]]
        if self.scene.surveyed[aperture, 2] or spreads_m[2] <= max(spreads_m[:2]):
            return False
        for link in (
            links[n].link for n in self._evidence.links_of[aperture] if self.posterior.used[n]
        ):
            for array, end in zip(link.arrays, link.ends, strict=True):
                rises = (array.axes @ states.world_from_array[end, 2]).tolist()
                if any(abs(rise) > 0.05 for rise in rises):
                    return False
        heights_m = states.position_m[list(self._evidence.peers(aperture)[0]), 2]
        return bool(
            len(heights_m)
            and np.ptp(heights_m) < spreads_m[2]
            and abs(states.position_m[aperture, 2] - heights_m.mean())
            < _LEVEL_SIGMAS * spreads_m[2]
        )

    def _by_particles(
        self, marginal: Marginal, state: States, states: States, weights: np.ndarray
    ) -> tuple[Marginal, States]:
        """With the position's mean and covariance from particles."""
        mean_m = weights @ states.position_m
        offsets_m, covariance = states.position_m - mean_m, marginal.covariance.copy()
        covariance[POSITION] = covariance[:, POSITION] = 0
        covariance[POSITION, POSITION] = offsets_m.T * weights @ offsets_m
        found = Marginal.of(self.scene, marginal.aperture, covariance)
        found.open[POSITION] |= along_open_axes(covariance[POSITION, POSITION])
        mean_m = np.where(self.scene.free[marginal.aperture, POSITION], mean_m, state.position_m)
        return found, States.of(mean_m, state.world_from_array, state.clock_m)
