"""A new search of any part of a large network that settled as its own mirror image.

Such a part agrees with itself, so messages do not free it. But along its edge, clean links break or
are strained, or their wavefronts bend the wrong way. That edge is searched again while the rest is
held, together with all that reaches an anchor only across it.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hwsync.estimator.core import tuning
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.focusing import Focus
from hwsync.estimator.graph.decoding import joint_modes
from hwsync.estimator.graph.factors import Factors
from hwsync.estimator.graph.geometry import RESIDUAL
from hwsync.estimator.graph.modes import Modes, ranked
from hwsync.estimator.graph.propagation import Propagation
from hwsync.estimator.graph.solver import Problem, Solution
from hwsync.estimator.links.fitting import stands_out
from hwsync.estimator.links.peaks import FittedLink
from hwsync.estimator.stored import StoredModel

_RELAXING_STEPS = 2  # of the held part, once the fold no longer pulls on it


def unfolded(
    model: StoredModel,
    focus: Focus,
    fitted: list[FittedLink],
    modes: Modes,
    rough: Solution,
    rng: np.random.Generator,
) -> tuple[Modes, Solution]:
    """The modes and the best one's solution, given those of the first search on `fitted`."""
    scene, ends = rough.problem.scene, rough.problem.tables.ends[: len(fitted)]
    clean = np.array([stands_out(each) and not each.has_echoes for each in fitted], bool)

    every, solution, hops = np.arange(len(rough.problem.tables.ends)), rough, 1

    def fits(at: Solution) -> np.ndarray:
        log_values = np.logaddexp(at.at.log_values, at.problem.tables.log_floor)
        return (log_values + focus.wavefront_gain(at, [0], every))[0]

    for _ in range(tuning.MOST_UNFOLDINGS):
        used, whitened = solution.used[0, : len(ends)], solution.at.whitened[0, : len(ends)]
        cross_gains = focus.cross_gains(solution, [0], every)[0][0, : len(ends)]
        broken = clean & (~used | (cross_gains < -tuning.RIVAL_GAP))
        strained = clean & used & ((whitened[..., RESIDUAL] ** 2).sum(axis=1) > tuning.STRAINED)
        # A reflection that was taken for a direct path breaks its link too, but strains no other.
        if hops > tuning.MOST_HOPS or not (broken.any() and (hops == 1 or strained.any())):
            break
        part = _doubted(scene, ends, ends[broken | strained], hops)
        pieces = _components(ends, part)
        part &= np.isin(pieces, pieces[ends[broken]])
        if not part.any():
            break
        found = _searched(model, focus, fitted, solution, part, rng)
        # Pieces that no link joins were searched independently, so each is taken or left.
        gains = fits(rough.problem.solve(found.best[None], steps=0)) - fits(solution)
        owners = np.where(part, pieces + 1, 0)[rough.problem.tables.ends].max(axis=1)
        better = part & (np.bincount(owners, gains, len(part) + 1) > tuning.RIVAL_GAP)[pieces + 1]
        if not better.any():
            hops *= 2
            continue
        kept = [each for each in modes.rivals if not better[each.apertures].any()]
        kept += [each for each in found.rivals if better[each.apertures].all()]
        states = solution.states[0].replacing(better, found.best[better])
        solution = rough.problem.solve(states[None], steps=_RELAXING_STEPS)
        modes = Modes(solution.states[0], tuple(kept))
    if solution is not rough:
        solution = rough.problem.solve(solution.states)
    return modes.with_best(solution.states[0]), solution


def _doubted(scene: Scene, ends: np.ndarray, faulty: np.ndarray, hops: int) -> np.ndarray:
    """The unknown apertures within `hops` of the `faulty` ones, and those that they cut off."""
    part = np.isin(np.arange(len(scene.names)), faulty)
    for _ in range(hops):
        part[ends[part[ends].any(axis=1)]] = True
    pieces = _components(ends, ~part | scene.anchors)
    return (part | ~np.isin(pieces, pieces[scene.anchors])) & scene.unknown


def _components(ends: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Each aperture's connected component, by the links within the mask `among`."""
    rx, tx = ends[among[ends].all(axis=1)].T
    graph = sparse.coo_array((np.ones(len(rx)), (rx, tx)), (len(among), len(among)))
    return connected_components(graph, directed=False)[1]


def _searched(
    model: StoredModel,
    focus: Focus,
    fitted: list[FittedLink],
    whole: Solution,
    part: np.ndarray,
    rng: np.random.Generator,
) -> Modes:
    """By belief propagation for the apertures of the mask `part`."""
    scene = whole.problem.scene.holding(whole.states[0], ~part)
    own = [number for number, each in enumerate(fitted) if part[list(each.link.ends)].any()]
    factors = model.roughly(Factors.of(scene, [fitted[number] for number in own])).coarse()
    factors = replace(factors, layout=factors.layout._replace(reach=whole.problem.tables.reach))
    numbers = np.array(own + [len(fitted)] * len(own), int)  # clock factors have no wavefront

    def gain(solution: Solution, modes: list[int], chosen: np.ndarray) -> np.ndarray:
        return focus.wavefront_gain(solution, modes, numbers[chosen])

    modes = Modes.of(joint_modes(Propagation(scene, factors, rng).run()))
    return ranked(Problem(scene, factors.tables), modes, None, gain)[0]
