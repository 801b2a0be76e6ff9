"""A new search of any part of a large network that settled as its own mirror image.

Such a part agrees with itself, so messages do not free it. But clean links break along its edge,
and the wavefronts within it bend the wrong way. It is searched again while the rest is held.
"""

from dataclasses import replace

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.focusing import Focus
from hwsync.estimator.graph.decoding import joint_modes
from hwsync.estimator.graph.factors import Factors
from hwsync.estimator.graph.modes import Modes, ranked
from hwsync.estimator.graph.propagation import Propagation
from hwsync.estimator.graph.solver import Problem, Solution
from hwsync.estimator.links.fitting import stands_out
from hwsync.estimator.links.peaks import FittedLink
from hwsync.estimator.stored import StoredModel


def unfolded(
    model: StoredModel,
    focus: Focus,
    fitted: list[FittedLink],
    modes: Modes,
    rough: Solution,
    rng: np.random.Generator,
) -> tuple[Modes, Solution]:
    """The modes and the best one's solution, given those of the first search on `fitted`."""
    ends, solution = np.array([each.link.ends for each in fitted], int).reshape(-1, 2), rough
    clean = np.array([stands_out(each) and not each.has_echoes for each in fitted], bool)

    def broken_in(at: Solution) -> np.ndarray:
        return ends[clean & ~at.used[0, : len(fitted)]]

    if not len(broken := broken_in(rough)):
        return modes, rough
    mirrored, hops = focus.mirrored(rough), 1
    for _ in range(tuning.MOST_UNFOLDINGS):
        part = mirrored.copy()
        part[broken] = True
        for _ in range(hops):
            part[ends[part[ends].any(axis=1)]] = True
        part &= rough.problem.scene.unknown
        if not (len(broken) and part.any()):
            break
        found = _searched(model, focus, fitted, solution, part, rng)
        trial = rough.problem.solve(found.best[None], steps=0)
        left = broken_in(trial), focus.mirrored(trial)
        if len(left[0]) + left[1].sum() < len(broken) + mirrored.sum():
            kept = (each for each in modes.rivals if not part[each.apertures].any())
            modes, solution = Modes(found.best, (*kept, *found.rivals)), trial
            broken, mirrored = left
        elif mirrored.any():
            hops += 1
        else:  # the broken links may well be reflections
            break
    if solution is not rough:
        solution = rough.problem.solve(solution.states)
    return modes.with_best(solution.states[0]), solution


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
