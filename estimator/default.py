"""The default method: particle BP with informed proposals, then joint refinement."""

from dataclasses import dataclass

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.beliefs import QUICK, THOROUGH, Belief
from hwsync.estimator.evidence import BLOCKED_COST, Evidence
from hwsync.estimator.observations import observe
from hwsync.estimator.refinement import Solution, refine
from hwsync.estimator.scene import Scene
from hwsync.estimator.solver import Problem
from hwsync.estimator.verdict import Verdict
from hwsync.estimator.wavefronts import WaveFactors
from hwsync.model.geometry import SPEED_OF_LIGHT, degrees_from_rotation
from hwsync.model.results import Iteration, SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot

_MOST_WAVE_MODES = 8  # modes that get the costly entry-by-entry ranking


@dataclass(frozen=True, eq=False)
class Analysis:
    """A snapshot's estimate, with what went into it."""

    scene: Scene
    evidence: Evidence
    solution: Solution
    verdict: Verdict
    history: tuple[Iteration, ...] = ()

    def report(self, snapshot: Snapshot) -> SnapshotEstimate:
        """What the user gets."""
        return SnapshotEstimate(
            self.verdict.apertures(),
            self.verdict.links(snapshot),
            snapshot.time_s,
            history=self.history,
        )


def estimate_snapshot(
    setup: Setup, snapshot: Snapshot, rng: np.random.Generator
) -> SnapshotEstimate:
    """Estimate every unknown of the setup from one snapshot alone."""
    return analyse(Scene.of(setup), snapshot, rng).report(snapshot)


def analyse(scene: Scene, snapshot: Snapshot, rng: np.random.Generator) -> Analysis:
    """Find the links' paths, propagate beliefs, rank the modes and refine the best."""
    evidence = Evidence.of(observe(scene, snapshot))
    belief = Belief(scene, evidence, QUICK, rng)
    belief.propagate()
    if belief.leaves_links_unexplained():
        quick, belief = belief, Belief(scene, evidence, THOROUGH, rng)
        belief.propagate()
        belief.absorb(quick)
    modes, gaps = _ranked(scene, evidence, belief.states)
    solution = refine(scene, evidence, modes[0])
    verdict = Verdict(scene, evidence, solution, modes[1:], gaps[1:] / solution.inflation)
    return Analysis(scene, evidence, solution, verdict, _history(belief, solution, verdict))


def _ranked(scene: Scene, evidence: Evidence, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The modes at full precision, best first, and by how much each falls short of the best."""
    by_peak = np.flatnonzero(evidence.by_peak)
    whole = [
        k for k, peak in zip(evidence.links, evidence.by_peak, strict=True) if k.timed and not peak
    ]
    waves = WaveFactors(whole, evidence.wavefront, np.ones(len(whole)))
    if whole:
        modes = modes[:_MOST_WAVE_MODES]
    problem = Problem.whole([evidence.sharp.only(by_peak), waves], scene.free)
    modes, link_cost, hessians = problem.minimise(modes, iterations=12, tolerance=0.02)

    # Real data can misfit far beyond their noise; the modes are then compared in that unit.
    unit = np.median(link_cost[:, : len(by_peak)], axis=1).min() if len(by_peak) else 0.0
    cost = np.minimum(link_cost[:, : len(by_peak)], unit + BLOCKED_COST).sum(axis=1)
    cost += link_cost[:, len(by_peak) :].sum(axis=1)
    everyone = np.arange(len(scene.names))
    cost += scene.behind_cost(modes, evidence.ends[evidence.has_peak], everyone)
    edge_m = np.full((len(modes), *scene.free.shape), 0.1)
    edge_m[:, scene.free] = 3 / np.sqrt(hessians.diagonal(axis1=1, axis2=2) + 1e-9)
    edge_m = np.clip(edge_m[..., [0, 1, 2, 6]], 0.01, 0.1)
    cost += ((scene.outside_m(modes, everyone) / edge_m) ** 2).sum(axis=(1, 2)) / 2
    order = np.argsort(cost)
    return modes[order], cost[order] - cost[order[0]]


def _history(belief: Belief, solution: Solution, verdict: Verdict) -> tuple[Iteration, ...]:
    """Up to a dozen of the belief's updates, and the refined estimate."""
    scene, history = belief.scene, []

    def entry(
        stage: str, fit: float, states: np.ndarray, spread_m: np.ndarray, shown: np.ndarray
    ) -> None:
        angles = degrees_from_rotation(st.rotation_of(states))
        rows = np.c_[states[:, st.POSITION], angles, states[:, st.CLOCK] / SPEED_OF_LIGHT]
        names = {scene.names[n]: n for n in np.flatnonzero(shown & scene.unknown)}
        history.append(
            Iteration(
                stage,
                fit,
                {name: rows[n] for name, n in names.items()},
                {name: float(spread_m[n]) for name, n in names.items()},
            )
        )

    for placed, states, cost in belief.trace[::-1][:: len(belief.trace) // 12 + 1][::-1]:
        weights = np.exp(cost[0] - cost) / np.exp(cost[0] - cost).sum()
        offsets_m = states[..., st.POSITION] - states[0, :, st.POSITION]
        links = (placed[belief.evidence.ends].all(axis=1) & belief.evidence.by_peak).sum()
        spread_m = np.sqrt(weights @ (offsets_m**2).sum(axis=2) + 0.03**2)
        entry("particles", float(BLOCKED_COST * links - cost[0]), states[0], spread_m, placed)
    fit = float(solution.direct.log_likelihood[solution.used].sum())
    entry("refinement", fit, solution.states, verdict.position_spread_m(), scene.unknown)
    return tuple(history)
