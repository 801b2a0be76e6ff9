"""Mistakes that leave each link a clean path, and show only in how the links agree.

Each hypothesis takes a search of its own. So they are tried only on a sign, and only on a few
apertures about it. They are compared by their marginal likelihood, after Laplace.
"""

import dataclasses
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hwsync.estimator.core.states import DIMENSIONS, States
from hwsync.estimator.diagnosis import hypotheses, signs
from hwsync.estimator.diagnosis.hypotheses import Hypothesis
from hwsync.estimator.diagnosis.mistake import TIE, Mistake
from hwsync.estimator.graph.decoding import joint_modes
from hwsync.estimator.graph.factors import Factors
from hwsync.estimator.graph.geometry import RESIDUAL
from hwsync.estimator.graph.propagation import Propagation
from hwsync.estimator.graph.solver import Problem, Solution
from hwsync.estimator.links.fitting import first_fits
from hwsync.estimator.links.peaks import MOST_ROWS
from hwsync.estimator.verdict import Verdict

_PROOF = 5.0  # rate: nats over the setup as it is, once a hypothesis is charged for its rivals
_CONCLUSIVE = 3  # budget: spare measurements that must agree for the other kinds to go untried
_MOST_APERTURES, _MOST_SUSPECTS = 8, 3  # budget
_LEAST_STRETCH = 0.08  # prior: coupling alone changes an array's effective spacing by less


@dataclass(frozen=True, eq=False)
class _Trial:
    """A hypothesis with its best mode."""

    hypothesis: Hypothesis
    solution: Solution
    log_evidence: float

    @classmethod
    def of(cls, hypothesis: Hypothesis, guesses: States | None = None) -> "_Trial":
        scene, factors = hypothesis.scene, hypothesis.factors.coarse()
        starts = joint_modes(Propagation(scene, factors, np.random.default_rng(0), guesses).run())
        layout = factors.layout._replace(front=hypothesis.factors.layout.front)
        solution = Problem(scene, replace(factors, layout=layout).tables).solve(starts[:8])
        best = int(solution.log_masses.argmax())
        # The hardware may be better than usual, and then the right hypothesis fits far better.
        sharp = Problem(scene, hypothesis.factors.tables).solve(solution.states[[best]], steps=4)
        log_mass = np.logaddexp(solution.log_masses[best], sharp.log_masses[0])
        volume = np.log(scene.prior_variance[scene.free]).sum() / 2 + math.log(hypothesis.rivals)
        return cls(hypothesis, solution.only(best), float(log_mass - volume))

    @property
    def agrees(self) -> bool:
        """Whether every link has its direct path, within the prior's bounds."""
        scene, solution = self.hypothesis.scene, self.solution
        outside_m = scene.outside_m(solution.states[0], np.arange(len(scene.names)))
        # A blocked link in a room says nothing against a mend.
        blocked = ~solution.used[0, : len(self.hypothesis.factors.links)]
        echoes = [each.has_echoes for each in self.hypothesis.factors.links]
        return bool(
            not (blocked & ~np.array(echoes)).any()
            and blocked.mean() <= 0.25
            and (outside_m[:, :3] < 0.02 * scene.size_m[:, None]).all()
        )

    @property
    def spare(self) -> int:
        """How many measurements would show an error of a given pose."""
        at, scene, ends = self.solution.at, self.hypothesis.scene, self.hypothesis.factors.ends
        used = self.solution.used[0]
        by_end = at.whitened[0, used, :, :RESIDUAL].reshape(-1, MOST_ROWS, 2, DIMENSIONS)
        owners = ends[used, :, None] == np.arange(len(scene.names))
        rows = np.einsum("fred,fea->frad", by_end, owners).reshape(-1, scene.free.size)
        whole, free = (
            np.linalg.matrix_rank(each, 1e-3) if each.size else 0
            for each in (rows, rows[:, scene.free.ravel()])
        )
        return int(whole - free)


def geometric_mistakes(verdict: Verdict, poor: list[int]) -> list[Mistake]:
    """The mistake in the setup that explains the links, given the apertures that fit poorly."""
    suspects, wrapped = signs.suspects(verdict, poor), signs.is_many_wraps_wide(verdict)
    stretched = bool(suspects) or abs(signs.cosine_ratio(verdict) - 1) > _LEAST_STRETCH
    strained = signs.is_strained(verdict)
    if not (stretched or wrapped or strained):
        return []
    scene = verdict.scene
    part = _neighbourhood(verdict, suspects or np.flatnonzero(scene.unknown)[:1].tolist())
    if (given := _subgraph(verdict, part)) is None:
        return []
    own = {part.index(each) for each in suspects[:_MOST_SUSPECTS] if each in part}
    plain = _Trial.of(given, verdict.posterior.states[part][None])
    # Among so many wraps some place fits by chance, and the search need not have found it.
    least = _PROOF + (max(plain.log_evidence, 0.0) if wrapped else plain.log_evidence)
    kinds = [hypotheses.other_units(given)] * wrapped
    if suspects:
        kinds += [
            hypotheses.conjugated(given),
            hypotheses.other_yaws(given),
            hypotheses.exchanged_anchors(given, own),
            hypotheses.mirrored(given, own),
            *[hypotheses.other_units(given)] * (not wrapped),
            hypotheses.untimed(given),
        ]
    elif strained:
        kinds.append(hypotheses.exchanged_anchors(given, own))
    trials: list[_Trial] = []
    for kind in kinds:
        trials += [t for t in map(_Trial.of, kind) if t.log_evidence > least and t.agrees]
        if any(each.spare >= _CONCLUSIVE and each.solution.used.all() for each in trials):
            break
    else:
        if stretched:
            trials += [t for t in _spacings(given) if t.log_evidence > least and t.agrees]
    # With nothing to spare, almost any mend might fit. Only the commonest are worth a word.
    trials = [each for each in trials if each.spare or each.hypothesis.rivals == 1 or wrapped]
    if not trials:
        return []
    trials.sort(key=lambda trial: -trial.log_evidence)
    best, *others = (t for t in trials[:3] if t.log_evidence > trials[0].log_evidence - TIE)
    sentence = f"The links fit if {best.hypothesis.cause}. {best.hypothesis.remedy}"
    for other in (each.hypothesis for each in others):
        remedy = "" if other.remedy in sentence else f" {other.remedy}"
        sentence += f" They also fit if {other.cause}.{remedy}"
    if best.spare < 2:
        sentence += " Too few measurements are to spare to rule out another cause."
    return [Mistake(sentence, frozenset(range(len(scene.names))))]


def _spacings(given: Hypothesis) -> list[_Trial]:
    """The best ratio on a grid, refined by regressing the measured cosines on the geometry's."""
    if sum(any(array.rank for array in each.link.arrays) for each in given.factors.links) < 2:
        return []
    trials = {r: _Trial.of(hypotheses.respaced(given, r)) for r in hypotheses.SPACINGS}
    ratio = max(trials, key=lambda each: trials[each].log_evidence)
    best = trials[ratio]
    for step in 0.04, 0.02, 0.01:
        for other in ratio * (1 - step), ratio * (1 + step):
            trial = _Trial.of(hypotheses.respaced(given, other))
            if trial.log_evidence > best.log_evidence:
                best, ratio = trial, other
    return [best] if best.spare and abs(ratio - 1) > _LEAST_STRETCH else []


def _neighbourhood(verdict: Verdict, suspects: list[int]) -> list[int]:
    """Breadth first from the anchor that is nearest to the first suspect."""
    scene, ends = verdict.scene, verdict.posterior.factors.ends
    if len(scene.names) <= _MOST_APERTURES:
        return list(range(len(scene.names)))
    positions_m = verdict.posterior.states.position_m
    distances_m = np.linalg.norm(positions_m - positions_m[suspects[0]], axis=1)
    part = [int(np.where(scene.anchors, distances_m, np.inf).argmin())]
    for aperture in part:
        peers = np.setdiff1d(ends[(ends == aperture).any(axis=1)], part)
        part += peers[np.argsort(distances_m[peers])][: _MOST_APERTURES - len(part)].tolist()
    return part


def _subgraph(verdict: Verdict, part: list[int]) -> Hypothesis | None:
    """The links with signal among some apertures, which are numbered anew.

    They are fitted afresh, since focusing on a wrong geometry has left false echoes in them.
    """
    whole, place = verdict.scene, {aperture: number for number, aperture in enumerate(part)}
    fields: dict[str, Any] = {}
    for key in (field.name for field in dataclasses.fields(whole)):
        if isinstance(value := getattr(whole, key), tuple):
            fields[key] = tuple(value[n] for n in part)
        elif not np.isscalar(value):
            fields[key] = value[part]
    scene = replace(whole, **fields)
    links = [
        replace(each.link, rx=place[each.link.rx], tx=place[each.link.tx])
        for each, signal in zip(verdict.posterior.factors.links, verdict.signal, strict=True)
        if signal and each.link.rx in place and each.link.tx in place
    ]
    if not (links and scene.unknown.any()) or any(k.near_field_end is not None for k in links):
        return None
    return Hypothesis(scene, Factors.of(scene, first_fits(scene, links, np.random.default_rng(0))))
