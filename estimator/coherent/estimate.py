"""The coherent estimate: the default method's, sharpened by the links' carrier phases."""

from dataclasses import dataclass, replace

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.coherent.link_phases import LinkPhases
from hwsync.estimator.coherent.phase_fix import Refusal
from hwsync.estimator.coherent.report import fall_back, report
from hwsync.estimator.coherent.solution import CoherentSolution, solve
from hwsync.estimator.default import Analysis, analyse
from hwsync.estimator.links.evidence import Evidence
from hwsync.estimator.links.observations import observe
from hwsync.estimator.refinement import refine
from hwsync.estimator.scene import Scene
from hwsync.estimator.verdict import Verdict
from hwsync.model.geometry import SPEED_OF_LIGHT
from hwsync.model.results import ApertureEstimate, SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot

_ELSEWHERE_M = 0.02  # from here on, an alternative has another position or clock


@dataclass(frozen=True, eq=False)
class CoherentAnalysis:
    """The estimate, with either the joint solution behind it or the reason why there is none."""

    estimate: SnapshotEstimate
    solution: CoherentSolution | None = None
    refusal: str | None = None


def estimate_snapshot(
    setup: Setup, snapshot: Snapshot, rng: np.random.Generator
) -> SnapshotEstimate:
    """Estimate every unknown, phase offsets included, or say why the phases cannot be used."""
    return analyse_coherently(setup, snapshot, rng).estimate


def analyse_coherently(
    setup: Setup, snapshot: Snapshot, rng: np.random.Generator
) -> CoherentAnalysis:
    """As `estimate_snapshot`, with the joint solution."""
    analysis = analyse(Scene.of(setup), snapshot, rng)
    return add_phases(setup, snapshot, analysis, analysis.report(snapshot))


def add_phases(
    setup: Setup,
    snapshot: Snapshot,
    analysis: Analysis,
    alone: SnapshotEstimate,
    tracked: SnapshotEstimate | None = None,
) -> CoherentAnalysis:
    """Sharpen the ordinary estimate by the snapshot's phases, where that is safe.

    Args:
        alone: The report of `analysis`.
        tracked: The same after filtering. It stands wherever the phases add nothing, and its
            doubts count too. The integers rest on the snapshot alone, since a track can lag.
    """
    scene, ordinary = analysis.scene, tracked or alone
    given_rad = np.array([a.phase_offset_rad for a in setup.apertures.values()], dtype=float)
    try:
        placed = np.ones(len(scene.names), dtype=bool)
        for estimate in alone, ordinary:
            _check_source(snapshot, estimate)
            placed &= [_is_placed(estimate.apertures.get(name)) for name in scene.names]
        anchors = _between_anchors(analysis, snapshot)
        phases = LinkPhases.of([analysis, anchors], placed)
        solution = solve(analysis, phases, given_rad, snapshot.phase_calibrated)
    except Refusal as refusal:
        return CoherentAnalysis(
            fall_back(analysis, ordinary, given_rad, refusal), None, str(refusal)
        )
    links = tuple(
        own if other.state == "unused" else other
        for own, other in zip(ordinary.links, anchors.verdict.links(snapshot), strict=True)
    )
    return CoherentAnalysis(report(solution, replace(ordinary, links=links)), solution)


def _check_source(snapshot: Snapshot, ordinary: SnapshotEstimate) -> None:
    if snapshot.phase_fault:
        raise Refusal(
            "unusable phases", "The recording rules its phases out.", snapshot.phase_fault
        )
    if poor := [name for name, a in ordinary.apertures.items() if a.status == "poor_fit"]:
        raise Refusal(
            "poor fit",
            f"The model does not explain the links of {', '.join(poor)}.",
            "Remove the cause of that first.",
        )


def _is_placed(estimate: ApertureEstimate | None) -> bool:
    """Whether an aperture has one position and one clock, to which phases can be referred."""
    if estimate is None:
        return True
    if estimate.position_m is None:
        return False
    return all(
        np.linalg.norm(other.position_m - estimate.position_m) < _ELSEWHERE_M
        and abs((other.clock_offset_s or 0) - (estimate.clock_offset_s or 0)) * SPEED_OF_LIGHT
        < _ELSEWHERE_M
        for other in estimate.alternatives
    )


def _between_anchors(analysis: Analysis, snapshot: Snapshot) -> Analysis:
    """The links that say nothing of any pose or clock, and so were left out. They have phases."""
    scene, states = analysis.scene, analysis.solution.states
    known = {name for name, unknown in zip(scene.names, scene.unknown, strict=True) if not unknown}
    links = tuple(link for link in snapshot.links if {link.rx, link.tx} <= known)
    anyone = replace(scene, free=np.ones_like(scene.free))
    evidence = Evidence.of(observe(anyone, replace(snapshot, links=links)))
    fixed = replace(scene, free=np.zeros_like(scene.free))
    solution = refine(fixed, evidence, states)
    no_rivals = np.empty((0, len(states), st.STATE_SIZE)), np.empty(0)
    return Analysis(fixed, evidence, solution, Verdict(fixed, evidence, solution, *no_rivals))
