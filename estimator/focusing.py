"""Refitting the links about a mode's direct paths, in turn with learning the arrays' errors."""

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
_GROWN_SIGMAS = 3.0  # rate: once in 700 links by chance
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
        self._sights: list[LineOfSight] = []
        self._cross_terms: dict[int, CrossTerm | None] = {}

    def wavefront_gain(self, solution: Solution, mode: int, factors: np.ndarray) -> float:
        """What the exact wavefronts add to a mode's log probability, beyond the links' peaks.

        Echoes that merge with a path leave the same twist as its cross term, so such links abstain.
        """
        states, links = solution.states[mode], self._unfocused
        used = [number for number in factors[solution.used[mode]].tolist() if number < len(links)]
        terms = (self._cross_term(number) for number in used if not links[number].is_crowded)
        gains = [term.log_likelihood(states) for term in terms if term]
        return float(np.logaddexp(gains, -_UNSURE_OF_CROSS_TERM).sum())

    def mirrored(self, solution: Solution) -> np.ndarray:
        """Whether the wavefronts of each aperture's links speak against the solution's mode."""
        gains, states = np.zeros(len(self._scene.names)), solution.states[0]
        for number, each in enumerate(self._unfocused):
            if solution.used[0, number] and not each.is_crowded:
                term = self._cross_term(number)
                gains[list(each.link.ends)] += term.log_likelihood(states) if term else 0.0
        return gains < -_UNSURE_OF_CROSS_TERM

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
        peaks, aims = _direct_peaks(solution, len(fitted)), self._aims(solution, earlier or fresh)
        direct = [number for number, peak in enumerate(peaks) if peak is not None]
        fitted = list(fitted)
        for n in direct if self._sights else ():
            # A focus that was far off, as at a wrong alias, has left echoes that do not exist.
            blur = self._blur_rad(self._sights[n], aims[n].sight) ** 2
            if fitted[n].has_echoes and blur > tuning.FIRST_FAINTEST:
                source, path = fitted[n].peaks.sources[peaks[n] or 0]
                alone = Focused(source.with_paths(source.paths[[path]]))
                fitted[n], peaks[n] = replace(fitted[n], best=alone, rivals=()), 0
        self._sights = [aim.sight for aim in aims]
        fitted = self._focused(fitted, aims, peaks, hardware, earlier or fresh)
        fitted = [fitting.split(each, aim.below) for each, aim in zip(fitted, aims, strict=True)]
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

    def is_lost(self, fitted: list[FittedLink], solution: Solution) -> bool:
        """Whether the mode has left the last focus so far that some link is no plane wave."""
        for each, then, used in zip(fitted, self._sights, solution.used[0], strict=False):
            if used:
                error_rad = self._blur_rad(then, LineOfSight.of(each.link, solution.states[0]))
                variances = (each.peaks.thermal[0] + each.peaks.lasting[0]).diagonal()
                spreads = each.fit.spreads[len(each.fit.spreads) - len(variances) :]
                if (error_rad / 2) ** 2 > (variances * spreads**2).min(initial=np.inf):
                    return True
        return False

    def _blur_rad(self, then: LineOfSight, now: LineOfSight) -> float:
        """About the RMS phase that a focus for one line of sight leaves of another."""
        link, turn = now.link, np.abs(then.directions - now.directions).max()
        bend = sum(array.curvature_rad_m for array in link.arrays) / now.distance_m
        beams_rad = sum(sum(array.spread_rad.tolist()) for array in link.arrays)
        bend += beams_rad * link.band.spread_rad / link.band.carrier
        bend += self._model.departure_rad(link)
        return max(turn, abs(1 - then.distance_m / now.distance_m)) * bend

    def _cross_term(self, number: int) -> CrossTerm | None:
        if number not in self._cross_terms:
            link, peaks = self._unfocused[number].link, self._unfocused[number].peaks
            shown = link.near_field_end is None and min(array.rank for array in link.arrays)
            source = peaks.sources[int(peaks.log_prior.argmax())]
            self._cross_terms[number] = CrossTerm.of(link, *source, peaks.noise) if shown else None
        return self._cross_terms[number]

    def _aims(self, solution: Solution, earlier: list[FittedLink | None]) -> list[_Aim]:
        states, at = solution.states[0], solution.at
        variances = solution.covariances().diagonal(0, 1, 2)
        placed = variances[:, POSITION].sum(axis=1) < (tuning.OPEN_SHARE * self._scene.size_m) ** 2
        turning = variances[:, ROTATION].sum(axis=1) > tuning.OPEN_ROTATION_RAD**2
        aims = []
        for number, (each, start) in enumerate(zip(self._unfocused, earlier, strict=True)):
            sight, (rx, tx) = LineOfSight.of(each.link, states), each.link.ends
            features, cross_m, below = at.features[0, number], None, None
            if solution.used[0, number] and start is None:
                features = features + at.jacobians[0, number, :, RESIDUAL]
            if turning[rx] or turning[tx]:
                term = self._cross_term(number)
                cross_m = term.measured_m(sight.distance_m) if term else None
            elif start is None and (term := self._cross_term(number)):
                below = term.merged_echo(sight, states.world_from_array[[rx, tx], 2])
            aims.append(_Aim(sight, features, cross_m, placed[rx] and placed[tx], below))
        return aims

    def _focused(
        self,
        fitted: list[FittedLink],
        aims: list[_Aim],
        peaks: list[int | None],
        hardware: Hardware,
        earlier: list[FittedLink | None],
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
    return max(growths, default=np.inf) < _GROWN_SIGMAS


def _direct_peaks(solution: Solution, count: int) -> list[int | None]:
    """Which peak of each of the first `count` links is its direct path, if any."""
    peaks = (solution.at.peaks[0] - solution.problem.tables.peaks[:, 0]).tolist()
    return [peaks[n] if used else None for n, used in enumerate(solution.used[0, :count].tolist())]
