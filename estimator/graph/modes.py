"""The joint posterior's modes: solved, told apart and ranked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hwsync.estimator.compiling import EXACT, jit
from hwsync.estimator.core import tuning
from hwsync.estimator.core.states import DIMENSIONS, States, local
from hwsync.estimator.graph.factors import select
from hwsync.estimator.graph.solver import Problem, Solution

# What else some modes of a solution gain, by mode and factor, given those factors' numbers.
Gain = Callable[[Solution, list[int], np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Rival:
    """Another mode.

    Attributes:
        apertures: Those that may differ from the best mode, and `states`, theirs.
        gap: How much lower its log probability is, and `cross_gap`, the cross terms' part of that.
        lesser: Whether it merely gives up some of the best mode's direct paths.
    """

    apertures: np.ndarray
    states: States
    gap: float = 0.0
    cross_gap: float = 0.0
    lesser: bool = False


@dataclass(frozen=True, eq=False)
class Modes:
    """The best mode's states, shape (aperture,), and its rivals, the likeliest first.

    Attributes:
        overturned: Whether ranking put another mode ahead.
    """

    best: States
    rivals: tuple[Rival, ...] = ()
    overturned: bool = False

    @classmethod
    def single(cls, states: States) -> "Modes":
        """With no rival."""
        return cls(states)

    @classmethod
    def of(cls, states: States) -> "Modes":
        """From shape (mode, aperture), the first taken as the best."""
        differs = (states.values != states.values[0]).any(axis=2)
        others = zip(states.values[1:], differs[1:], strict=True)
        return cls(states[0], tuple(Rival(own.nonzero()[0], States(v[own])) for v, own in others))

    def with_best(self, states: States) -> "Modes":
        """After the best mode has moved a little."""
        return Modes(states, self.rivals, self.overturned)

    def within(self, gap: float) -> "Modes":
        """Without the rivals that lag by more, their cross terms aside."""
        near = (r for r in self.rivals if min(r.gap, r.gap - r.cross_gap) < gap)
        return Modes(self.best, tuple(near), self.overturned)

    def states(self, most: int | None = None) -> States:
        """Of the first `most` modes, shape (mode, aperture)."""
        rivals = self.rivals if most is None else self.rivals[: most - 1]
        values = self.best.values[None].repeat(1 + len(rivals), axis=0)
        for mode, rival in enumerate(rivals, start=1):
            values[mode, rival.apertures] = rival.states.values
        return States(values)


def ranked(
    problem: Problem, modes: Modes, rough: Problem | None, gain: Gain
) -> tuple[Modes, Solution]:
    """The modes of `problem` that are nearest to `modes`, and the best one's solution.

    Args:
        rough: A wider version of the problem, if the modes are only good enough for that.
    """
    if problem.scene.unknown.sum() <= tuning.WHOLE_GRAPH or not modes.rivals:
        solution = _solved(problem, modes.states(), rough)
        everyone = problem.scene.unknown.nonzero()[0]
        factors = np.arange(len(problem.tables.ends))
        best, rivals, crossings = _compared(solution, everyone, factors, gain)
        found = Modes(solution.states[best], tuple(rivals), best > 0)
        if crossings and rough is None:
            solution = problem.solve(States(np.concatenate([found.states().values, crossings])))
            best, rivals, _ = _compared(solution, everyone, factors, gain)
            found = Modes(solution.states[best], tuple(rivals), found.overturned or best > 0)
        return found, solution.only(best)

    # In a large graph, each rival is solved against the best on the part where they differ.
    solution, rivals, overturned = _solved(problem, modes.best[None], rough), [], False
    states, ends = solution.states[0], problem.tables.ends
    for rival in modes.rivals:
        part = np.unique(
            np.r_[rival.apertures, ends[np.isin(ends, rival.apertures).any(1)].ravel()]
        )
        factors = np.flatnonzero(np.isin(ends, part).any(axis=1))
        free = problem.free & np.isin(np.arange(len(states)), part)[:, None]
        sharp, wide = (
            each
            and Problem(
                each.scene, select(each.tables, factors), each.nuisance.select(factors), free
            )
            for each in (problem, rough)
        )
        assert sharp is not None
        pair = _solved(
            sharp, States.stack([states, states.replacing(rival.apertures, rival.states)]), wide
        )
        best, others, _ = _compared(pair, part, factors, gain)
        rivals += others
        if best:
            states, overturned = pair.states[best], True
    if overturned:
        solution = _solved(problem, states[None], rough)
    return Modes(
        solution.states[0], tuple(sorted(rivals, key=lambda r: r.gap)), overturned
    ), solution


def _solved(problem: Problem, states: States, rough: Problem | None) -> Solution:
    if rough is None:
        return problem.solve(states)
    return problem.solve(states, rough.linearise(states).log_values > rough.tables.log_floor)


def _compared(
    solution: Solution, apertures: np.ndarray, factors: np.ndarray, gain: Gain
) -> tuple[int, list[Rival], list[np.ndarray]]:
    """The best mode's number, the others that are distinct and not hopeless, and `_crossings`."""
    if len(solution) == 1:
        return 0, [], []
    states, masses = solution.states, solution.log_masses
    order = (-masses.round(1)).argsort(kind="stable")
    values, covariances = np.ascontiguousarray(states.values), solution.covariances(slice(None))
    kept = distinct(order, masses, values, covariances, apertures).tolist()
    if len(kept) == 1:
        return kept[0], [], []
    by_factor = gain(solution, kept, factors)
    gains = by_factor.sum(axis=1)
    totals = masses[kept] + gains
    first = int(totals.argmax())
    best, peaks = kept[first], np.where(solution.used, solution.at.peaks, -1)[kept]
    differs = peaks != peaks[first]
    lesser = differs.any(axis=1) & ~(differs & (peaks >= 0)).any(axis=1)
    rivals = [
        Rival(
            apertures,
            States(values[kept[n], apertures]),
            float(totals[first] - totals[n]),
            float(gains[first] - gains[n]),
            bool(lesser[n]),
        )
        for n in np.argsort(-totals, kind="stable")[1:].tolist()
    ]
    return best, rivals, _crossings(solution, kept, first, by_factor)


@jit(**EXACT)
def distinct(
    order: np.ndarray,
    log_masses: np.ndarray,
    states: np.ndarray,
    covariances: np.ndarray,
    apertures: np.ndarray,
) -> np.ndarray:
    """The modes of `order` that are not hopeless, and differ in `apertures` from earlier ones."""
    kept, count, step, most = order.copy(), 0, np.zeros(DIMENSIONS), -np.inf
    for log_mass in log_masses:
        most = max(most, log_mass)
    for mode in order:
        new = log_masses[mode] > most - tuning.KEPT_GAP
        for other in kept[: count * new]:
            same = True
            for n in apertures:
                local(states[other, n], states[mode, n], step)
                for i in range(DIMENSIONS):
                    limit = min(covariances[mode, n, i, i] ** 0.5 / 2, 0.3) + 1e-6
                    same &= abs(step[i]) <= limit
            new &= not same
        kept[count], count = mode, count + new
    return kept[:count]


def _crossings(
    solution: Solution, modes: list[int], first: int, gains: np.ndarray
) -> list[np.ndarray]:
    """The values of `modes[first]` with an end of a link as in the mode that gains most by it.

    The messages know nothing of these gains, so the search may not have joined the best parts.
    """
    values, ends, swaps = solution.states.values, solution.problem.tables.ends, set()
    for factor in (gains.max(axis=0) > gains[first] + tuning.KEPT_GAP / 2).nonzero()[0]:
        donor = modes[gains[:, factor].argmax()]
        swaps |= {(donor, end) for end in ends[factor] if solution.problem.free[end].any()}
    crossings = []
    for donor, aperture in sorted(swaps):
        crossings.append(values[modes[first]].copy())
        crossings[-1][aperture] = values[donor, aperture]
    return crossings
