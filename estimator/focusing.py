"""Refitting the links about a mode's direct paths, in turn with learning the arrays' errors."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import POSITION, ROTATION
from hwsync.estimator.graph.elements import Elements, learn_elements, sightings_of
from hwsync.estimator.graph.geometry import RESIDUAL
from hwsync.estimator.graph.memory import Memory
from hwsync.estimator.graph.solver import Solution
from hwsync.estimator.links import fitting
from hwsync.estimator.links.curvature import CrossTerm, likeliest_wavefront
from hwsync.estimator.links.passband import Passbands, learn_passbands
from hwsync.estimator.links.peaks import FittedLink, Focused
from hwsync.estimator.links.wavefront import LineOfSight, Wavefront
from hwsync.estimator.stored import StoredModel

_ROUNDS_BEFORE_ECHOES, _MOST_ROUNDS = 2, 4  # budget
_FIRST_LOOK = 8  # links that choose the wavefront
_UNSURE_OF_CROSS_TERM = 3.0  # nats that a link can hold against it, since its roll may be open


@dataclass(frozen=True, eq=False)
class Hardware:
    """What the links show of the waves and of the arrays, beyond any stored model."""

    wavefront: Wavefront = field(default_factory=Wavefront)
    elements: Elements = field(default_factory=Elements)
    passbands: Passbands = field(default_factory=Passbands)

    def differs(self, other: "Hardware") -> bool:
        """Whether channels that were corrected by `other` must be corrected again."""
        shaped = self.passbands.log_gains.keys() != other.passbands.log_gains.keys()
        return shaped or self.elements.differs(other.elements)


class _Aim(NamedTuple):
    """Where a mode puts a link's direct path.

    Attributes:
        features: At its peak, if it has one.
        cross_m: The cross term as it was measured, where the roll about the link is open.
        placed: Whether both ends are known well enough to look for a path that has no peak.
        below: From `CrossTerm.merged_echo`.
    """

    sight: LineOfSight
    features: np.ndarray
    cross_m: np.ndarray | None
    placed: bool
    below: np.ndarray | None


class Focus:
    """Refits one snapshot's links.

    Args:
        unfocused: Their first fits. Cross terms come from these, since a focus favours its mode.
        learns_hardware: False leaves the arrays' errors in the residuals.
    """

    def __init__(
        self,
        scene: Scene,
        model: StoredModel,
        memory: Memory | None,
        learns_hardware: bool,
        unfocused: list[FittedLink],
    ) -> None:
        self._scene, self._model, self._memory = scene, model, memory
        self._learns_hardware, self._unfocused = learns_hardware, unfocused
        self._sights: dict[int, LineOfSight] = {}
        self._cross_terms: dict[int, CrossTerm | None] = {}

    def wavefront_gain(
        self, solution: Solution, modes: list[int], factors: np.ndarray
    ) -> np.ndarray:
        """What the exact wavefronts add to the peaks' log probabilities; shape (mode, factor)."""
        gains, counted = self.cross_gains(solution, modes, factors)
        return np.logaddexp(gains, -_UNSURE_OF_CROSS_TERM) * counted

    def cross_gains(
        self, solution: Solution, modes: list[int], factors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihoods of the cross terms, and which count; shape (mode, factor) each.

        Echoes that merge with a path leave the same twist as its cross term, so such links abstain.
        """
        states, counted, links = solution.states[modes], solution.used[modes], self._unfocused
        gains = np.zeros(counted.shape)
        for place, number in enumerate(factors.tolist()):
            shown = number < len(links) and not links[number].is_crowded
            if shown and (term := self._cross_term(number)):
                gains[:, place] = term.log_likelihoods(states)
            else:
                counted[:, place] = False
        return gains, counted

    def first_look(self, solution: Solution) -> Hardware:
        """The wavefront that the unfocused links show, and ideal arrays."""
        if any(self._scene.designs) or self._model.known:
            return Hardware()
        links, states = self._unfocused[:_FIRST_LOOK], solution.states[0]
        direct = [
            (LineOfSight.of(each.link, states), *each.peaks.sources[peak])
            for each, peak in zip(links, _direct_peaks(solution, len(links)), strict=True)
            if peak is not None and each.link.near_field_end is None
        ]
        return Hardware(likeliest_wavefront(direct))

    def refit(
        self,
        fitted: list[FittedLink],
        solution: Solution,
        hardware: Hardware,
        known: bool = False,
        earlier: list[FittedLink | None] | None = None,
        brief: bool = False,
    ) -> tuple[list[FittedLink], Hardware]:
        """The links with their direct paths first and all their echoes, and the hardware.

        Args:
            known: Whether `hardware` was learnt already. Otherwise it is learnt before the faint
                echoes are sought, lest its errors be fitted as echoes.
            earlier: Each link in an earlier snapshot, whose echoes are the start.
            brief: Make do with those echoes and `hardware`, unless a link's residual has grown.
        """
        fresh: list[FittedLink | None] = [None] * len(fitted)
        every = range(len(fitted))
        fitted, aims, peaks = self._aimed(fitted, solution, hardware, every, earlier or fresh)
        direct = [number for number, peak in enumerate(peaks) if peak is not None]
        if brief and earlier and _fit_as_before(fitted, earlier):
            for n in (n for n in direct if earlier[n] is None):
                fitted[n] = fitting.deepened(fitted[n], hardware.elements.unexplained)
            seen = [(fitted[n], aims[n].sight.directions) for n in direct]
            sightings_of(seen, hardware.elements, self._memory)  # the memory needs every snapshot
            return fitted, hardware
        peaks, rounds = [None if peak is None else 0 for peak in peaks], 0
        while not known and rounds < _ROUNDS_BEFORE_ECHOES:
            before, hardware = hardware, self._learn(fitted, aims, direct, hardware)
            known, rounds = not hardware.differs(before), rounds + 1
            if not known:
                fitted = self._focused(fitted, aims, peaks, hardware, fresh)
        settled = known and rounds > 0
        for remaining in reversed(range(_MOST_ROUNDS - rounds)):
            fitted = [fitting.deepened(each, hardware.elements.unexplained) for each in fitted]
            if not remaining or (settled and not any(fitted[n].has_echoes for n in direct)):
                break
            if not (learnt := self._learn(fitted, aims, direct, hardware)).differs(hardware):
                break
            hardware, settled = learnt, False
            fitted = self._focused(fitted, aims, peaks, hardware, fresh)
        return fitted, hardware

    def lost(self, fitted: list[FittedLink], solution: Solution) -> list[int]:
        """The links that are no plane wave any more, so far has the mode left their focus."""
        states, lost = solution.states[0], []
        for number in solution.used[0, : len(fitted)].nonzero()[0].tolist():
            each = fitted[number]
            error_rad = self._blur_rad(self._sights[number], LineOfSight.of(each.link, states))
            if error_rad > 2 * each.peaks.finest_rad:
                lost.append(number)
        return lost

    def refocus(
        self, fitted: list[FittedLink], solution: Solution, hardware: Hardware, which: list[int]
    ) -> list[FittedLink]:
        """As `refit`, for a few of the links and with the hardware as it is."""
        fitted, fresh = list(fitted), [None] * len(which)
        own = self._aimed(fitted, solution, hardware, which, fresh)[0]
        for number, each in zip(which, own, strict=True):
            fitted[number] = fitting.deepened(each, hardware.elements.unexplained)
        return fitted

    def _aimed(
        self,
        fitted: list[FittedLink],
        solution: Solution,
        hardware: Hardware,
        which: Sequence[int],
        earlier: Sequence[FittedLink | None],
    ) -> tuple[list[FittedLink], list[_Aim], list[int | None]]:
        """The links `which`, focused on the solution; and their aims and direct peaks."""
        every, aims = _direct_peaks(solution, len(fitted)), self._aims(solution, which, earlier)
        own, peaks = [fitted[number] for number in which], [every[number] for number in which]
        for n, number in enumerate(which):
            then, self._sights[number] = self._sights.get(number), aims[n].sight
            # A focus that was far off, as at a wrong alias, has left echoes that do not exist.
            echoed = peaks[n] is not None and own[n].has_echoes
            if then and echoed and self._blur_rad(then, aims[n].sight) ** 2 > tuning.FIRST_FAINTEST:
                source, path = own[n].peaks.sources[peaks[n] or 0]
                alone = Focused(source.with_paths(source.paths[[path]]))
                own[n], peaks[n] = replace(own[n], best=alone, rivals=()), 0
        own = self._focused(own, aims, peaks, hardware, earlier)
        return [fitting.split(k, aim.below) for k, aim in zip(own, aims, strict=True)], aims, peaks

    def _blur_rad(self, then: LineOfSight, now: LineOfSight) -> float:
        """About the RMS phase that a focus for one line of sight leaves of another."""
        link, (rx, tx) = now.link, now.link.arrays
        turn = max(map(abs, (then.directions - now.directions).ravel().tolist()))
        bend = (rx.curvature_rad_m + tx.curvature_rad_m) / now.distance_m
        beams_rad = sum(rx.spread_rad.tolist()) + sum(tx.spread_rad.tolist())
        bend += beams_rad * link.band.spread_rad / link.band.carrier
        bend += self._model.departure_rad(link)
        return max(turn, abs(1 - then.distance_m / now.distance_m)) * bend

    def _cross_term(self, number: int) -> CrossTerm | None:
        if number not in self._cross_terms:
            link, peaks = self._unfocused[number].link, self._unfocused[number].peaks
            shown = link.near_field_end is None and min(array.rank for array in link.arrays)
            source = peaks.sources[peaks.likeliest]
            self._cross_terms[number] = CrossTerm.of(link, *source, peaks.noise) if shown else None
        return self._cross_terms[number]

    def _aims(
        self, solution: Solution, which: Sequence[int], earlier: Sequence[FittedLink | None]
    ) -> list[_Aim]:
        states, at = solution.states[0], solution.at
        variances = solution.covariances().diagonal(0, 1, 2)
        placed = variances[:, POSITION].sum(axis=1) < (tuning.OPEN_SHARE * self._scene.size_m) ** 2
        turning = variances[:, ROTATION].sum(axis=1) > tuning.OPEN_ROTATION_RAD**2
        aims, ups = [], np.ascontiguousarray(states.world_from_array[:, 2])
        at_peaks = at.features[0] + at.jacobians[0, ..., RESIDUAL]
        used, placed, turning = solution.used[0].tolist(), placed.tolist(), turning.tolist()
        for number, start in zip(which, earlier, strict=True):
            link = self._unfocused[number].link
            sight, (rx, tx) = LineOfSight.of(link, states), link.ends
            cross_m = below = None
            features = at_peaks[number] if used[number] and not start else at.features[0, number]
            if turning[rx] or turning[tx]:
                term = self._cross_term(number)
                cross_m = term.measured_m(sight.distance_m) if term else None
            elif start is None and (term := self._cross_term(number)):
                below = term.merged_echo(sight, ups[rx], ups[tx])
            aims.append(_Aim(sight, features, cross_m, placed[rx] and placed[tx], below))
        return aims

    def _focused(
        self,
        fitted: list[FittedLink],
        aims: list[_Aim],
        peaks: list[int | None],
        hardware: Hardware,
        earlier: Sequence[FittedLink | None],
    ) -> list[FittedLink]:
        focused = []
        for each, aim, peak, start in zip(fitted, aims, peaks, earlier, strict=True):
            if peak is not None or aim.placed:
                channel = hardware.elements.undo(each.link, each.link.channel)
                channel = hardware.passbands.undo(each.link, channel)
                optics = aim.sight.optics(hardware.wavefront, aim.cross_m)
                channel, optics = self._model.focused(aim.sight, channel, optics)
                each = fitting.with_direct_path(
                    each, aim.sight, channel, optics, aim.features, peak, start
                )
            focused.append(each)
        return focused

    def _learn(
        self, fitted: list[FittedLink], aims: list[_Aim], direct: list[int], now: Hardware
    ) -> Hardware:
        if not self._learns_hardware:
            return now
        seen = [(fitted[n], aims[n].sight.directions) for n in direct]
        return Hardware(
            now.wavefront,
            learn_elements(self._scene, sightings_of(seen, now.elements, self._memory)),
            learn_passbands([(each.link, each.fit) for each, _ in seen], now.passbands),
        )


def _fit_as_before(fitted: list[FittedLink], earlier: list[FittedLink | None]) -> bool:
    """Whether earlier echoes were taken over, and no residual has grown more than by chance."""
    growths = [
        (now.fit.noise / then.fit.noise - 1) * (now.fit.entries / 2) ** 0.5
        for now, then in zip(fitted, earlier, strict=True)
        if then
    ]
    return max(growths, default=np.inf) < tuning.GROWN_SIGMAS


def _direct_peaks(solution: Solution, count: int) -> list[int | None]:
    """Which peak of each of the first `count` links is its direct path, if any."""
    peaks = (solution.at.peaks[0] - solution.problem.tables.peaks[:, 0]).tolist()
    return [peaks[n] if used else None for n, used in enumerate(solution.used[0, :count].tolist())]
