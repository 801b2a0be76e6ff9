"""The default method: particle BP with informed proposals, then joint refinement."""

from dataclasses import dataclass

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.alternatives import unsearched_rivals
from hwsync.estimator.links.evidence import BLOCKED_COST, Evidence
from hwsync.estimator.links.observations import observe
from hwsync.estimator.refinement import Solution, refine
from hwsync.estimator.scene import Scene
from hwsync.estimator.search.beliefs import QUICK, THOROUGH, Belief
from hwsync.estimator.search.ranking import RIVAL_GAP, Ranking
from hwsync.estimator.verdict import Verdict
from hwsync.model.geometry import SPEED_OF_LIGHT, degrees_from_rotation
from hwsync.model.results import Iteration, SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot

_RIVALS_REFINED = 2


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
            self.verdict.notes(),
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
    ranking = Ranking.of(scene, evidence, belief.states, belief.cost)
    if belief.leaves_links_unexplained() or ranking.strained[ranking.gaps().argmin()]:
        quick, belief = belief, Belief(scene, evidence, THOROUGH, rng)
        belief.propagate()
        belief.absorb(quick)
        ranking = Ranking.of(scene, evidence, belief.states, belief.cost)
    solution, gaps = _refine_best(scene, evidence, ranking)
    rivals = np.argsort(gaps, kind="stable")[1:]
    images = unsearched_rivals(scene, evidence, solution)
    modes, gaps = np.r_[images, ranking.modes[rivals]], np.r_[np.zeros(len(images)), gaps[rivals]]
    verdict = Verdict(scene, evidence, solution, modes, gaps)
    return Analysis(scene, evidence, solution, verdict, _history(belief, solution, verdict))


def _refine_best(scene: Scene, evidence: Evidence, ranking: Ranking) -> tuple[Solution, np.ndarray]:
    """The refined best mode, and each mode's gap to it, corrected by what refinement shows."""
    first = ranking.gaps().argmin()
    solution = refine(scene, evidence, ranking.modes[first])
    gaps, last = ranking.gaps(solution.inflation), first
    if gaps[first] == 0 and (solution.direct.found & ~solution.used).any():
        # A path near the line of sight that still disagrees may mean a wrong mirror image, which
        # the rough peaks of a short link can favour. A rival gains by each link that it can use.
        used = solution.used.sum()
        for rival in np.argsort(gaps)[1 : 1 + _RIVALS_REFINED]:
            if gaps[rival] < 2 * BLOCKED_COST + RIVAL_GAP:
                solution, last = refine(scene, evidence, ranking.modes[rival]), rival
                gaps[rival] -= BLOCKED_COST * max(solution.used.sum() - used, 0)
    # Refining refits the evidence's paths in place, so the winner must be the last one refined.
    if (best := gaps.argmin()) != last:
        solution = refine(scene, evidence, ranking.modes[best])
    return solution, gaps - gaps[best]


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

    for placed, states, cost, within_m in belief.trace[::-1][:: len(belief.trace) // 12 + 1][::-1]:
        weights = np.exp(cost[0] - cost) / np.exp(cost[0] - cost).sum()
        offsets_m = states[..., st.POSITION] - states[0, :, st.POSITION]
        links = (placed[belief.evidence.ends].all(axis=1) & belief.evidence.by_peak).sum()
        spread_m = np.sqrt(weights @ (offsets_m**2).sum(axis=2) + within_m**2)
        entry("particles", float(BLOCKED_COST * links - cost[0]), states[0], spread_m, placed)
    fit = float(solution.direct.log_likelihood[solution.used].sum())
    entry("refinement", fit, solution.states, verdict.position_spread_m(), scene.unknown)
    return tuple(history)
