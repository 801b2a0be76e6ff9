"""Comparing the belief's modes at full precision."""

from dataclasses import dataclass, replace

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.links.evidence import BLOCKED_COST, Evidence
from hwsync.estimator.links.peaks import LinkPaths, deepened
from hwsync.estimator.links.sight_lines import curvature_gain
from hwsync.estimator.links.wavefronts import WaveFactors
from hwsync.estimator.scene import Scene
from hwsync.estimator.search.modes import distinct_modes, mirror_images, peers_of
from hwsync.estimator.solver import Problem

# A wrong mode leads the right one by this log-likelihood less than once in 30,000 estimates.
RIVAL_GAP = 8.0
_LONE_ECHO_COST = 40.0  # of a link's only path not being the direct one
_USUAL_MISFIT = 3.0  # the median chi-squared of a link that fits
_CURVED_MODES = 16
_CURVATURE_DISTRUST = 3.0  # the curvature is as faint as the echoes that the first fit leaves
_WAVE_MODES = 6  # for each unknown aperture, when modes have to be refined entry by entry


@dataclass(frozen=True, eq=False)
class Ranking:
    """Modes, each at its own optimum, with the negative logarithm of its probability.

    Attributes:
        modes: Shape (mode, aperture, 13).
        wave_cost: The share of the links taken entry by entry, whose noise is taken as white.
        other_cost: The share of the peaks, the priors and the mode's width.
        strained: Whether a mode misses the only path of some link.
    """

    modes: np.ndarray
    wave_cost: np.ndarray
    other_cost: np.ndarray
    strained: np.ndarray

    @classmethod
    def of(cls, scene: Scene, evidence: Evidence, modes: np.ndarray, cost: np.ndarray) -> "Ranking":
        """Refine a belief's particles, which have the rough costs `cost`."""
        if evidence.by_peak.all():
            return cls._refined(scene, evidence, modes)._with_curvature(scene, evidence)
        most = _WAVE_MODES * (scene.unknown.sum() + 1)
        ranking = cls._refined(scene, evidence, modes[distinct_modes(modes, cost, np.inf, most)])
        # Without peaks to propose them, the search may have missed the best mode's mirror images.
        ends = evidence.ends
        for aperture in np.unique(ends[~evidence.by_peak]):
            if scene.free[aperture, 3]:
                peers = peers_of(aperture, ends)
                best = ranking.modes[ranking.gaps().argmin()]
                images = mirror_images(best, aperture, peers[:3], scene.elements_m[aperture])
                rivals = ranking.modes[ranking.gaps() < 4 * RIVAL_GAP]
                ranking = cls._refined(scene, evidence, np.concatenate([rivals, images]))
        return ranking._with_curvature(scene, evidence)

    @classmethod
    def _refined(cls, scene: Scene, evidence: Evidence, modes: np.ndarray) -> "Ranking":
        by_peak = np.flatnonzero(evidence.by_peak)
        whole = [evidence.links[n] for n in np.flatnonzero(~evidence.by_peak)]
        whole = [link for link in whole if link.timed]
        waves = WaveFactors(whole, evidence.wavefront, np.ones(len(whole)))
        peaks = evidence.sharp.only(by_peak)
        for _ in range(2):
            problem = Problem.whole([peaks, waves], scene.free)
            modes, link_cost, hessians = problem.minimise(modes, iterations=12, tolerance=0.02)
            peak_cost, wave_cost = np.split(link_cost, [len(by_peak)], axis=1)
            misfit = np.median(peaks.chi_squared(peak_cost), axis=1).min() if len(by_peak) else 0
            if misfit < 4 * _USUAL_MISFIT:
                break
            # No mode fits within the noise, so the noise must not decide between them.
            peaks = replace(peaks, information=peaks.information * _USUAL_MISFIT / misfit)

        # Real data can misfit far beyond their noise, so "blocked" is relative to the typical link.
        echoes = np.isfinite(evidence.sharp.penalty[by_peak, 1])
        blocked_cost = np.where(echoes, BLOCKED_COST, _LONE_ECHO_COST)
        typical = np.median(peak_cost, axis=1).min() if len(by_peak) else 0.0
        cost = np.minimum(peak_cost, typical + blocked_cost).sum(axis=1)
        strained = np.any(peak_cost[:, ~echoes] > typical + 2 * BLOCKED_COST, axis=1)
        everyone = np.arange(len(scene.names))
        cost += scene.behind_cost(modes, evidence.ends[evidence.has_peak], everyone)
        edge_m = np.full((len(modes), *scene.free.shape), 0.1)
        edge_m[:, scene.free] = 3 / np.sqrt(hessians.diagonal(axis1=1, axis2=2) + 1e-9)
        edge_m = np.clip(edge_m[..., [0, 1, 2, 6]], 0.01, 0.1)
        cost += ((scene.outside_m(modes, everyone) / edge_m) ** 2).sum(axis=(1, 2)) / 2
        if whole:
            # Laplace's approximation: of two equally high peaks, the wider holds more probability.
            cost += np.linalg.slogdet(hessians + np.eye(hessians.shape[1]))[1] / 2
        wave_cost = wave_cost.sum(axis=1)
        kept = distinct_modes(modes, cost + wave_cost, np.inf, 4 * len(modes), same=0.02)
        return cls(modes[kept], wave_cost[kept], cost[kept], strained[kept])

    def _with_curvature(self, scene: Scene, evidence: Evidence) -> "Ranking":
        """Let the direct waves' curvature choose among modes that plane waves cannot tell apart.

        An array with only two peers always has such a mirror image.
        """
        # Echoes that are not yet fitted shift the peaks, and can give a wrong mode a lead.
        echoes = any(fit.has_echoes.any() for fit in evidence.fits)
        tied = np.flatnonzero(self.gaps() < (2 if echoes else 1) * RIVAL_GAP)
        if len(tied) < 2 or not evidence.wavefront.curved:
            return self
        ranking = self._by_curvature(scene, evidence, evidence.fits, tied)
        if echoes and (ranking.gaps() < RIVAL_GAP).sum() > 1:
            # The curvature shows better once the faint echoes are fitted too.
            return self._by_curvature(scene, evidence, [deepened(f) for f in evidence.fits], tied)
        return ranking

    def _by_curvature(
        self, scene: Scene, evidence: Evidence, fits: list[LinkPaths], tied: np.ndarray
    ) -> "Ranking":
        gaps = self.gaps()
        tied = tied[np.argsort(gaps[tied])[:_CURVED_MODES]]
        gains = np.zeros((len(tied), len(evidence.links)))
        for fit in fits:
            for row, mode in enumerate(tied):
                gains[row, fit.numbers] = curvature_gain(fit, self.modes[mode], evidence.wavefront)
        # A link counts if every mode has its direct path, and some mode explains its curvature.
        gains = np.where(evidence.by_peak & (gains.max(axis=0) > 0), gains, 0) / _CURVATURE_DISTRUST
        best = (gains.sum(axis=1) - gaps[tied]).argmax()
        touches = (evidence.ends[:, :, None] == np.arange(len(scene.names))).any(axis=1)
        # A mode loses only by its least lead over the apertures that differ, and nothing where
        # the winner's own curvature does not show in the data.
        lead = np.maximum((gains[best] - gains) @ touches, 0) * (gains[best] @ touches > 1)
        differs = np.abs(self.modes[tied] - self.modes[tied[best]]).max(axis=2) > 0.05
        lead = np.where(differs, lead, np.inf).min(axis=1)
        # With all apertures in one plane, front and back are left to the declared pattern.
        positions_m = self.modes[tied[best], :, st.POSITION]
        extent = np.linalg.eigvalsh(np.cov(positions_m.T))
        lead = np.minimum(lead, RIVAL_GAP / 4 if extent[0] < 1e-5 * extent[2] else 10 * RIVAL_GAP)
        extra = np.maximum(gaps[tied[best]] - gaps, 0)
        extra[tied] += np.where(differs.any(axis=1), lead, 0) + 1e-6
        extra[tied[best]] = 0
        return replace(self, other_cost=self.other_cost + extra)

    def gaps(self, inflation: float = 1.0) -> np.ndarray:
        """How far each mode falls short of the best, if variances are `inflation` times white."""
        cost = self.other_cost + self.wave_cost / inflation
        return cost - cost.min()
