"""Measuring a snapshot where a track expects the apertures, without searching for them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.default import Analysis
from hwsync.estimator.links.evidence import Evidence, stands_out
from hwsync.estimator.links.observations import observe
from hwsync.estimator.links.peaks import find_paths
from hwsync.estimator.refinement import refine
from hwsync.estimator.scene import Scene
from hwsync.estimator.tracking.known_paths import KnownPaths
from hwsync.estimator.verdict import Verdict
from hwsync.model.snapshot import Snapshot

_MOST_INFLATION_GROWTH = 3.0
_MARGIN_M = 0.3  # kept between a tracked aperture and the prior's bounds


class Follower:
    """Carries on from a full search, for as long as the links stay as that found them."""

    def __init__(self, search: Analysis) -> None:
        solution, evidence = search.solution, search.evidence
        self._paths = KnownPaths(search)
        self._unused = _pairs(evidence, ~(solution.used & evidence.has_peak))
        self._blocked = _pairs(evidence, ~solution.used & evidence.has_peak)
        self._inflation = solution.inflation

    def analyse(self, scene: Scene, snapshot: Snapshot, states: np.ndarray) -> Analysis:
        """The solution nearest to `states`, shape (aperture, 13). It knows of no rivals."""
        links = observe(scene, snapshot)
        # An untimed link has no delay at which to look, and a wide one needs its middle's peak.
        known = all(link.timed and link.core is None for link in links)
        evidence = self._paths.evidence(links, states) if known else Evidence.of(links)
        solution = refine(scene, evidence, states, self._paths.wavefront)
        if known:
            blocked = np.array([(k.rx, k.tx) in self._blocked for k in links], dtype=bool)
            evidence = replace(evidence, has_peak=solution.used | blocked)
        verdict = Verdict(scene, evidence, solution, states[None][:0], np.zeros(0))
        analysis = Analysis(scene, evidence, solution, verdict)
        self._paths.remember(analysis)
        return analysis

    def recognises(self, analysis: Analysis) -> bool:
        """Whether the links fit as well as they did, and none has lost or gained a signal."""
        solution, evidence = analysis.solution, analysis.evidence
        if solution.inflation > _MOST_INFLATION_GROWTH * self._inflation:
            return False
        unused = [evidence.links[number] for number in np.flatnonzero(~solution.used)]
        if not {(link.rx, link.tx) for link in unused} <= self._unused:
            return False
        silent = [link for link in unused if (link.rx, link.tx) not in self._blocked]
        return not any(stands_out(fit).any() for fit in find_paths(silent))


def reaching(scene: Scene, reached: Sequence[Mapping[str, np.ndarray]]) -> Scene:
    """The scene with its prior moved to where the apertures have been followed.

    Position bounds widen. Clock bounds move along instead, since wider ones would let in a wrap.

    Args:
        reached: For each aperture and quantity, the state at which it was last followed.
    """
    values = np.full(scene.low.shape, np.nan)
    for row, states in zip(values, reached, strict=True):
        if "position" in states:
            row[:3] = states["position"][st.POSITION]
        if "clock" in states:
            row[3] = states["clock"][st.CLOCK]
    values[scene.low == scene.high] = np.nan
    low, high = np.fmin(scene.low, values - _MARGIN_M), np.fmax(scene.high, values + _MARGIN_M)
    reach_m = np.maximum((scene.high[:, 3] - scene.low[:, 3]) / 2, _MARGIN_M)
    left = (values[:, 3] < scene.low[:, 3]) | (values[:, 3] > scene.high[:, 3])
    low[left, 3], high[left, 3] = values[left, 3] - reach_m[left], values[left, 3] + reach_m[left]
    return replace(scene, low=low, high=high)


def _pairs(evidence: Evidence, which: np.ndarray) -> set[tuple[int, int]]:
    return {(rx, tx) for rx, tx in evidence.ends[which].tolist()}
