"""Measuring a snapshot where a track expects the apertures, without searching for them."""

from dataclasses import dataclass, replace

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.default import Analysis
from hwsync.estimator.evidence import Evidence
from hwsync.estimator.observations import Observation, observe
from hwsync.estimator.paths import PathModel, Paths
from hwsync.estimator.peak_factors import SIZE, PeakFactors, Sensors
from hwsync.estimator.peaks import LinkPaths, batches
from hwsync.estimator.refinement import refine
from hwsync.estimator.scene import Scene
from hwsync.estimator.verdict import Verdict
from hwsync.estimator.wavefronts import Wavefront
from hwsync.model.snapshot import Snapshot

_MOST_INFLATION_GROWTH = 3.0
_MARGIN_M = 0.3  # kept between a tracked aperture and the prior's bounds

Pairs = frozenset[tuple[int, int]]


@dataclass(frozen=True, eq=False)
class Follower:
    """What the last search learnt about the links, and needs no search while it stays true.

    Attributes:
        unused: The links, as (rx, tx), in which it found no direct path; `blocked` are those of
            them that held other paths.
        inflation: How far the links disagreed beyond their noise.
    """

    wavefront: Wavefront
    unused: Pairs
    blocked: Pairs
    inflation: float

    @classmethod
    def after(cls, search: Analysis) -> "Follower":
        """Carry on from a full analysis."""
        solution, evidence = search.solution, search.evidence
        return cls(
            solution.wavefront,
            _pairs(evidence, ~solution.used),
            _pairs(evidence, ~solution.used & evidence.has_peak),
            solution.inflation,
        )

    def analyse(
        self, scene: Scene, snapshot: Snapshot, states: np.ndarray, echoes: bool
    ) -> Analysis:
        """The solution nearest to `states`, shape (aperture, 13). It knows of no rivals.

        Args:
            echoes: Whether to look for the links' other paths, which is most of the work.
        """
        links = observe(scene, snapshot)
        # A link without a timed delay has no place on the delay axis at which to look.
        searched = echoes or not all(link.timed and link.core is None for link in links)
        evidence = Evidence.of(links) if searched else self._blank_evidence(links)
        solution = refine(scene, evidence, states, self.wavefront)
        if not searched:
            blocked = np.array([(k.rx, k.tx) in self.blocked for k in links], dtype=bool)
            evidence = replace(evidence, has_peak=solution.used | blocked)
        verdict = Verdict(scene, evidence, solution, states[None][:0], np.zeros(0))
        return Analysis(scene, evidence, solution, verdict)

    def recognises(self, analysis: Analysis) -> bool:
        """Whether the links fit as well as they did, and none has newly lost its direct path."""
        solution, evidence = analysis.solution, analysis.evidence
        everyone_heard = np.isin(evidence.ends, evidence.ends[solution.used]).all(
            where=analysis.scene.unknown[evidence.ends]
        )
        return (
            bool(everyone_heard)
            and _pairs(evidence, ~solution.used) <= self.unused
            and solution.inflation < _MOST_INFLATION_GROWTH * self.inflation
        )

    def _blank_evidence(self, links: list[Observation]) -> Evidence:
        """Links on which no path is fitted yet, so that refinement starts each on its sight line."""
        fits = []
        for numbers, batch in batches(dict(enumerate(links))):
            model, count = PathModel(batch, self.wavefront.wideband), len(batch)
            paths = Paths(
                np.zeros((count, 1, len(model.spread_rad))), np.zeros((count, 1), complex)
            )
            left = np.array([link.energy for link in batch])
            fits.append(
                LinkPaths(numbers, model, paths, left, np.zeros(count), np.ones(count, dtype=bool))
            )
        count = len(links)
        no_peaks = PeakFactors(
            Sensors.of(links, self.wavefront.curved),
            np.zeros((count, 1, SIZE)),
            np.zeros((count, 1, SIZE, SIZE)),
            np.zeros((count, 1)),
            np.ones(count),
            np.arange(count),
        )
        every = np.ones(count, dtype=bool)
        return Evidence(links, fits, self.wavefront, no_peaks, no_peaks, every, every)


def reaching(scene: Scene, states: np.ndarray, apertures: np.ndarray) -> Scene:
    """The scene with its prior moved to where the `apertures` that are True have been followed.

    Position bounds widen. Clock bounds move along instead, since wider ones would let in a wrap.
    """
    values = np.c_[states[:, st.POSITION], states[:, st.CLOCK]]
    movable = apertures[:, None] & (scene.low < scene.high)
    low = np.where(movable, np.minimum(scene.low, values - _MARGIN_M), scene.low)
    high = np.where(movable, np.maximum(scene.high, values + _MARGIN_M), scene.high)
    reach_m = np.maximum((scene.high[:, 3] - scene.low[:, 3]) / 2, _MARGIN_M)
    left = movable[:, 3] & (scene.outside_m(states, np.arange(len(states)))[:, 3] > 0)
    low[left, 3], high[left, 3] = values[left, 3] - reach_m[left], values[left, 3] + reach_m[left]
    return replace(scene, low=low, high=high)


def _pairs(evidence: Evidence, which: np.ndarray) -> Pairs:
    return frozenset((rx, tx) for rx, tx in evidence.ends[which].tolist())
