"""The default method's stages, from a snapshot's links to the posterior's modes.

1. Each link's strongest paths become its factor.
2. Particle belief propagation finds the modes, with the errors that are usual in a lab.
3. The best mode says which paths are direct. The links are focused on it, the elements' errors are
   learnt, and the remaining echoes are fitted.
4. The scales of all other errors are learnt, and Gauss-Newton steps finish and rank the modes.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import ROTATION, States
from hwsync.estimator.graph import errors
from hwsync.estimator.graph.decoding import joint_modes
from hwsync.estimator.graph.elements import Elements, learn_elements
from hwsync.estimator.graph.factors import Factors
from hwsync.estimator.graph.geometry import RESIDUAL
from hwsync.estimator.graph.memory import Memory
from hwsync.estimator.graph.modes import Modes, ranked
from hwsync.estimator.graph.propagation import Propagation
from hwsync.estimator.graph.scales import Residuals
from hwsync.estimator.graph.solver import Nuisance, Problem, Solution
from hwsync.estimator.links import fitting
from hwsync.estimator.links.curvature import CrossTerm, likeliest_wavefront
from hwsync.estimator.links.observations import Observation, observe, paired
from hwsync.estimator.links.passband import Passbands, learn_passbands
from hwsync.estimator.links.peaks import FittedLink
from hwsync.estimator.links.wavefront import LineOfSight, Wavefront
from hwsync.estimator.stored import StoredModel
from hwsync.model.snapshot import Snapshot

_MOST_ROUNDS = 4
_FIRST_LOOK = 8  # links that choose the wavefront
_UNSURE_OF_CROSS_TERM = 3.0  # nats that a link can hold against it, since its roll may be open


@dataclass(frozen=True, eq=False)
class Hardware:
    """What the links show of the waves and of the arrays, beyond any stored model."""

    wavefront: Wavefront = field(default_factory=Wavefront)
    elements: Elements = field(default_factory=Elements)
    passbands: Passbands = field(default_factory=Passbands)


@dataclass(frozen=True, eq=False)
class Posterior:
    """A snapshot's solved graph.

    Attributes:
        factors: With all learnt errors of single links in their noise, and `bare`, without.
        solution: The best mode, and `modes`, all of them.
        scales: Of the causes in `errors.CAUSES` that are not zero.
        search: The belief propagation, unless the modes were known from a track.
    """

    scene: Scene
    factors: Factors
    bare: Factors
    solution: Solution
    modes: Modes
    hardware: Hardware
    scales: dict[str, float]
    residuals: Residuals
    model: StoredModel
    search: Propagation | None = None

    @cached_property
    def states(self) -> States:
        """The best mode's, shape (aperture,)."""
        return self.solution.states[0]

    def lasting_covariances(self) -> np.ndarray:
        """The part of each aperture's covariance that the next snapshot's error will repeat."""
        solution, bare = self.solution, self.bare
        passing = replace(bare, covariances=bare.thermal)
        if jitter := self.scales.get("jitter"):
            at = solution.at
            passing, _ = errors.with_errors(
                self.scene, passing, {"jitter": jitter}, at.features[0], at.jacobians[0]
            )
        rough_survey = self.scene.survey_std.any()
        if not (solution.values.size or rough_survey) and np.allclose(
            passing.covariances, self.factors.covariances, 1e-9, 0
        ):
            return np.zeros(solution.covariances().shape)
        problem = Problem(self.scene, passing.tables, None, self.scene.free & ~self.scene.surveyed)
        at = problem.linearise(solution.states)
        (normal,) = problem.information(
            solution.states, solution.values[:, :0], at, solution.weights
        )
        return solution.covariances() - normal.blocks(problem.columns)

    @cached_property
    def used(self) -> np.ndarray:
        """Whether each link's direct path is there."""
        return self.solution.used[0, : len(self.factors.links)]


class Inference:
    """Runs the stages.

    Args:
        model: What a self-calibration stored.
        memory: Of the snapshots before, if they share the hardware.
        learns_hardware: False leaves the arrays' errors in the residuals, for a self-calibration.
    """

    def __init__(
        self,
        scene: Scene,
        model: StoredModel,
        memory: Memory | None = None,
        learns_hardware: bool = True,
    ) -> None:
        self._learns_hardware = learns_hardware
        self.scene, self.model, self._memory = scene, model, memory
        self._cross_terms: dict[int, CrossTerm] = {}

    def observe(self, snapshot: Snapshot) -> list[Observation]:
        """The snapshot's links, paired, and without the known chains and coupling."""
        links = paired(observe(self.scene, self.model.without_chains(snapshot)))
        return [self.model.decoupled(link) for link in links]

    def search(self, links: list[Observation], rng: np.random.Generator) -> Posterior:
        """The posterior, with nothing known of the poses but their priors."""
        fitted = fitting.first_fits(self.scene, links, rng)
        self._look_at_cross_terms(fitted)
        graph, modes, rough = self._propagate(fitted, rng)
        fitted, hardware = self._focus(fitted, rough, self._first_look(fitted, rough))
        if self._search_was_rough(fitted, rough):
            graph, modes, _ = self._propagate(fitted, rng, modes.states(4))
        return replace(self._finish(fitted, modes, hardware), search=graph)

    def follow(
        self, links: list[Observation], states: States, earlier: Posterior, rng: np.random.Generator
    ) -> Posterior:
        """The mode nearest to `states`, starting from an earlier snapshot's echoes and hardware."""
        fitted = fitting.first_fits(self.scene, links, rng, echoes=False)
        rough = self._rough(fitted)[1].solve(states[None], steps=0)
        known = {
            frozenset(each.link.ends): each
            for each, used in zip(earlier.factors.links, earlier.used, strict=True)
            if used and each.has_echoes
        }
        starts = [known.get(frozenset(link.ends)) for link in links]
        fitted, hardware = self._focus(fitted, rough, earlier.hardware, True, starts)
        return self._finish(fitted, Modes.single(rough.states[0]), hardware)

    def _rough(self, fitted: list[FittedLink]) -> tuple[Factors, Problem]:
        factors = self.model.roughly(Factors.of(self.scene, fitted)).coarse()
        return factors, Problem(self.scene, factors.tables)

    def _propagate(
        self, fitted: list[FittedLink], rng: np.random.Generator, guesses: States | None = None
    ) -> tuple[Propagation, Modes, Solution]:
        factors, problem = self._rough(fitted)
        graph = Propagation(self.scene, factors, rng, guesses).run()
        starts = joint_modes(graph)
        modes, best = ranked(problem, Modes.of(starts), None, self._wavefront_gain)
        return graph, modes, best

    def _look_at_cross_terms(self, fitted: list[FittedLink]) -> None:
        """Before any link is focused, since a focus would favour its own mode."""
        self._cross_terms = {
            number: CrossTerm.of(
                each.link, *each.peaks.sources[int(each.peaks.log_prior.argmax())], each.peaks.noise
            )
            for number, each in enumerate(fitted)
            if each.link.near_field_end is None and min(a.rank for a in each.link.arrays)
        }

    def _wavefront_gain(self, solution: Solution, mode: int, factors: np.ndarray) -> float:
        """What the exact wavefronts add to a mode's log probability, beyond the links' peaks."""
        terms = map(self._cross_terms.get, factors[solution.used[mode]].tolist())
        gains = [term.log_likelihood(solution.states[mode]) for term in terms if term]
        return float(np.logaddexp(gains, -_UNSURE_OF_CROSS_TERM).sum())

    def _direct_peaks(self, fitted: list[FittedLink], solution: Solution) -> list[int | None]:
        """Which of each link's peaks is its direct path, if any."""
        peaks = solution.at.peaks[0] - solution.problem.tables.peaks[:, 0]
        return [int(peaks[n]) if solution.used[0, n] else None for n in range(len(fitted))]

    def _first_look(self, fitted: list[FittedLink], solution: Solution) -> Hardware:
        direct = [
            (LineOfSight.of(each.link, solution.states[0]), *each.peaks.sources[peak])
            for each, peak in zip(
                fitted[:_FIRST_LOOK], self._direct_peaks(fitted, solution), strict=False
            )
            if peak is not None and each.link.near_field_end is None
        ]
        real = any(self.scene.designs) or self.model.known
        return Hardware(Wavefront() if real else likeliest_wavefront(direct))

    def _focus(
        self,
        fitted: list[FittedLink],
        solution: Solution,
        hardware: Hardware,
        known: bool = False,
        starts: list[FittedLink | None] | None = None,
    ) -> tuple[list[FittedLink], Hardware]:
        """Refit the links about a mode's direct paths, in turn with learning the hardware."""
        states, peaks = solution.states[0], self._direct_peaks(fitted, solution)
        sights = [LineOfSight.of(each.link, states) for each in fitted]
        at, fitted = solution.at, list(fitted)
        followed = np.array([start is not None for start in starts or [None] * len(fitted)], bool)
        at_peak = solution.used[0, : len(fitted)] & ~followed
        features = (
            at.features[0, : len(fitted)]
            + at.jacobians[0, : len(fitted), :, RESIDUAL] * at_peak[:, None]
        )
        placed = self._placed(solution)
        crossed = [
            number not in self._cross_terms
            or self._cross_terms[number].log_likelihood(states) > -_UNSURE_OF_CROSS_TERM
            for number in range(len(fitted))
        ]
        # Where the roll about a link is open, its cross term is an error of the response.
        turns = solution.covariances().diagonal(0, 1, 2)[:, ROTATION].sum(axis=1)
        unmodelled = [
            4 * np.var(sight.link.band.carrier * sight.cross_excess_m())
            if hardware.wavefront.curved
            and turns[list(sight.link.ends)].max() > tuning.OPEN_ROTATION_RAD**2
            else 0.0
            for sight in sights
        ]
        stale, deep = True, known
        for _ in range(_MOST_ROUNDS):
            for number, (each, sight) in enumerate(zip(fitted, sights, strict=True)):
                if stale and (peaks[number] is not None or placed[list(each.link.ends)].all()):
                    channel = hardware.elements.undo(each.link, each.link.channel)
                    channel = hardware.passbands.undo(each.link, channel)
                    optics = sight.optics(hardware.wavefront, crossed[number])
                    channel, optics = self.model.focused(sight, channel, optics)
                    each = fitting.with_direct_path(
                        each,
                        sight,
                        channel,
                        optics,
                        features[number],
                        peaks[number],
                        starts[number] if starts else None,
                    )
                    peaks[number] = None if peaks[number] is None else 0
                fitted[number] = (
                    fitting.deepened(each, hardware.elements.unexplained + unmodelled[number])
                    if deep
                    else each
                )
            starts = None
            direct = [n for n, peak in enumerate(peaks) if peak is not None]
            if deep and not stale and not any(fitted[n].has_echoes for n in direct):
                break
            before, hardware = hardware, self._learn(fitted, sights, direct, hardware)
            stale = hardware.elements.differs(before.elements) or (
                hardware.passbands.log_gains.keys() != before.passbands.log_gains.keys()
            )
            if deep and not stale:
                hardware = before
                break
            deep = deep or not stale or _ >= 1
        else:
            hardware = before
        return fitted, hardware

    def _learn(
        self, fitted: list[FittedLink], sights: list[LineOfSight], direct: list[int], now: Hardware
    ) -> Hardware:
        if not self._learns_hardware:
            return now
        seen = [(fitted[n], sights[n].directions) for n in direct]
        fits = [(each.link, each.fit) for each, _ in seen]
        return Hardware(
            now.wavefront,
            learn_elements(self.scene, seen, now.elements, self._memory),
            learn_passbands(fits, now.passbands),
        )

    def _placed(self, solution: Solution) -> np.ndarray:
        """Whether each aperture's position is good enough to look for a direct path from it."""
        variances = solution.covariances().diagonal(0, 1, 2)[:, :3].sum(axis=1)
        return variances < (tuning.OPEN_SHARE * self.scene.size_m) ** 2

    def _search_was_rough(self, fitted: list[FittedLink], rough: Solution) -> bool:
        """Whether the full fits may lead elsewhere: among echoes that small arrays blur."""
        doubted = sum(
            each.has_echoes and (not used or each.blurred)
            for each, used in zip(fitted, rough.used[0], strict=False)
        )
        return bool(doubted > len(fitted) // 20)

    def _finish(self, fitted: list[FittedLink], modes: Modes, hardware: Hardware) -> Posterior:
        """Learn the scales and rank the modes; refit the links while the best one moves."""
        for remaining in reversed(range(_MOST_ROUNDS)):
            focus = modes.best
            posterior = self._solve(fitted, modes, hardware)
            modes = posterior.modes
            if not remaining or not self._out_of_focus(posterior, focus):
                break
            fitted, hardware = self._focus(fitted, posterior.solution, hardware, known=True)
        return posterior

    def _solve(self, fitted: list[FittedLink], modes: Modes, hardware: Hardware) -> Posterior:
        scene, measured = self.scene, Factors.of(self.scene, fitted)
        rough = Problem(scene, self.model.roughly(measured).coarse().tables)
        for remaining in 1, 0:
            # A link with one path has hardly moved since the mode was found.
            start = rough.solve(modes.best[None], steps=6 * any(k.has_echoes for k in fitted))
            features, jacobians = start.at.features[0], start.at.jacobians[0]
            bare, stored = self.model.at(measured, features, jacobians)
            known = [stored, hardware.elements.nuisance(bare, features)]
            known.append(errors.common_multipath(bare, start))
            known.append(errors.floor_and_ceiling(bare, start))
            known.append(errors.grazing_reflection(bare, start.states[0]))
            if hardware.passbands.delay_m:
                shape = errors.shape_of("aperture delay", scene, bare, features, jacobians)
                known.append(shape.scaled(hardware.passbands.delay_m))
            settled = Nuisance.joined(len(bare), known)
            residuals = Residuals(scene, bare, start, settled)
            if (outlier := residuals.outlier()) is not None:
                residuals = Residuals(scene, bare, start, settled, outlier)
            scales = self._scales(residuals, bare, features, hardware)
            factors, shared = errors.with_errors(scene, bare, scales, features, jacobians)
            problem = Problem(scene, factors.tables, Nuisance.joined(len(bare), known + shared))
            before = modes.with_best(start.states[0])
            if not scales:  # sharper factors only widen the lead of a mode that needs no errors
                before = before.within(3 * tuning.RIVAL_GAP)
            modes, solution = ranked(problem, before, rough, self._wavefront_gain)
            if (
                remaining
                and modes.rivals
                and scales.keys() - {"multipath"}
                and not modes.overturned
            ):
                # The errors may be those of a wrong mode, and a rival may need none of them.
                plain = Problem(scene, bare.tables, settled)
                others, unaided = ranked(plain, before, rough, self._wavefront_gain)
                if others.overturned and unaided.log_masses[0] > solution.log_masses[0]:
                    modes = others
            if not (remaining and modes.overturned):
                break
        return Posterior(
            scene, factors, bare, solution, modes, hardware, scales, residuals, self.model
        )

    def _scales(
        self, residuals: Residuals, factors: Factors, features: np.ndarray, hardware: Hardware
    ) -> dict[str, float]:
        antennas = hardware.elements.coupled or any(self.scene.designs)
        antennas &= not self.model.explains_antennas
        scales = residuals.scales(antennas)
        if self._memory is None or not len(residuals.chosen):
            return scales
        means, counts = zip(
            *(
                self._memory.mean(
                    (*factors.ends[n], n < len(factors.links)), rows, features[n, 2:5]
                )
                for n, rows in zip(residuals.chosen, residuals.spare_by_row(), strict=True)
            ),
            strict=True,
        )
        if max(counts) > 1.5:
            for cause, scale in (
                residuals.averaged(np.array(means), np.array(counts)).scales(antennas).items()
            ):
                scales[cause] = max(scale, scales.get(cause, 0.0))
        return scales

    def _out_of_focus(self, posterior: Posterior, focus: States) -> bool:
        """Whether the best mode has moved so far that some link is no longer a plane wave."""
        for each, used in zip(posterior.factors.links, posterior.used, strict=True):
            if not used:
                continue
            link = each.link
            then, now = LineOfSight.of(link, focus), LineOfSight.of(link, posterior.states)
            turn = max(
                np.abs(then.directions - now.directions).max(),
                abs(1 - then.distance_m / now.distance_m),
            )
            bend = sum(a.curvature_rad_m for a in link.arrays) / now.distance_m
            bend += (
                sum(a.spread_rad.sum() for a in link.arrays)
                * link.band.spread_rad
                / link.band.carrier
            )
            bend += self.model.departure_rad(link)
            variances = each.peaks.thermal[0].diagonal() + each.peaks.lasting[0].diagonal()
            spreads = each.fit.spreads[len(each.fit.spreads) - len(variances) :]
            if len(variances) and turn * bend > 2 * np.sqrt(variances * spreads**2).min():
                return True
        return False
