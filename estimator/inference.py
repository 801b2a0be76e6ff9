"""The default method's stages, from a snapshot's links to the posterior's modes.

1. Each link's strongest paths become its factor.
2. Particle belief propagation finds the modes, with the errors that are usual in a lab.
3. The best mode says which paths are direct. The links are focused on it, the elements' errors are
   learnt, and the remaining echoes are fitted.
4. The scales of all other errors are learnt, and Gauss-Newton steps finish and rank the modes.
"""

from dataclasses import dataclass, replace

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.core.lazy import cached_property
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import States
from hwsync.estimator.focusing import Focus, Hardware
from hwsync.estimator.graph import errors
from hwsync.estimator.graph.decoding import joint_modes
from hwsync.estimator.graph.factors import Factors
from hwsync.estimator.graph.memory import Memory
from hwsync.estimator.graph.modes import Gain, Modes, ranked
from hwsync.estimator.graph.propagation import Propagation
from hwsync.estimator.graph.sampling import excess_of_draws, posterior_draws
from hwsync.estimator.graph.scales import Residuals
from hwsync.estimator.graph.solver import Nuisance, Problem, Solution
from hwsync.estimator.links import fitting
from hwsync.estimator.links.observations import Observation, observe, paired
from hwsync.estimator.links.peaks import FittedLink
from hwsync.estimator.stored import StoredModel
from hwsync.estimator.unfolding import unfolded
from hwsync.model.snapshot import Snapshot

_MOST_ROUNDS = 4  # budget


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

    @cached_property
    def tail_covariances(self) -> np.ndarray:
        """What sampling adds to Laplace's where echoes crowd the links; shape (aperture, 7, 7)."""
        laplace = self.solution.covariances()
        crowded = any(each.is_crowded for each in self.factors.links)
        if not crowded or self.scene.unknown.sum() > tuning.WHOLE_GRAPH:
            return np.zeros(laplace.shape)
        draws = posterior_draws(self.solution, np.random.default_rng(0))
        return excess_of_draws(laplace, self.states, draws)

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
        return solution.covariances() + self.tail_covariances - normal.blocks(problem.columns)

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

    def observe(self, snapshot: Snapshot) -> list[Observation]:
        """The snapshot's links, paired, and without the known chains and coupling."""
        links = paired(observe(self.scene, self.model.without_chains(snapshot)))
        return [self.model.decoupled(link) for link in links]

    def search(self, links: list[Observation], rng: np.random.Generator) -> Posterior:
        """The posterior, with nothing known of the poses but their priors."""
        fitted = fitting.first_fits(self.scene, links, rng)
        focus = Focus(self.scene, self.model, self._memory, self._learns_hardware, fitted)
        graph, modes, rough = self._propagate(fitted, focus.wavefront_gain, rng)
        if self.scene.unknown.sum() > tuning.WHOLE_GRAPH:
            modes, rough = unfolded(self.model, focus, fitted, modes, rough, rng)
        fitted, hardware = focus.refit(fitted, rough, focus.first_look(rough))
        if _search_was_rough(fitted, rough):
            graph, modes, _ = self._propagate(fitted, focus.wavefront_gain, rng, modes.states(4))
        posterior = self._finish(focus, fitted, modes, hardware)
        if posterior.modes.overturned and self.scene.unknown.sum() <= tuning.WHOLE_GRAPH:
            # The search favoured a wrong mode, so it may have missed this one's mirror image.
            fitted, guesses = posterior.factors.links, posterior.modes.states(4)
            graph, modes, _ = self._propagate(fitted, focus.wavefront_gain, rng, guesses)
            posterior = self._finish(focus, fitted, modes, posterior.hardware)
        return replace(posterior, search=graph)

    def follow(
        self,
        links: list[Observation],
        states: States,
        earlier: Posterior,
        rng: np.random.Generator,
        brief: bool = False,
    ) -> Posterior:
        """The mode nearest to `states`, starting from an earlier snapshot's echoes and hardware.

        Args:
            brief: See `Focus.refit`.
        """
        fitted = fitting.first_fits(self.scene, links, rng, echoes=False)
        focus = Focus(self.scene, self.model, self._memory, self._learns_hardware, fitted)
        rough = self._rough(Factors.of(self.scene, fitted))[1].solve(states[None], steps=0)
        known = {
            frozenset(each.link.ends): each
            for each, used in zip(earlier.factors.links, earlier.used, strict=True)
            if used and each.has_echoes
        }
        starts = [known.get(frozenset(link.ends)) for link in links]
        fitted, hardware = focus.refit(fitted, rough, earlier.hardware, True, starts, brief)
        return self._finish(focus, fitted, Modes.single(rough.states[0]), hardware)

    def _rough(self, measured: Factors) -> tuple[Factors, Problem]:
        factors = self.model.roughly(measured).coarse()
        return factors, Problem(self.scene, factors.tables)

    def _propagate(
        self,
        fitted: list[FittedLink],
        gain: Gain,
        rng: np.random.Generator,
        guesses: States | None = None,
    ) -> tuple[Propagation, Modes, Solution]:
        factors, problem = self._rough(Factors.of(self.scene, fitted))
        graph = Propagation(self.scene, factors, rng, guesses).run()
        modes, solution = ranked(problem, Modes.of(joint_modes(graph)), None, gain)
        # A wrapped clock fits exactly as well, but the search tries only its own favourites'.
        if self.scene.unknown.sum() <= tuning.WHOLE_GRAPH and (wraps := graph.wraps_of(modes.best)):
            states = States(np.concatenate([modes.states().values, wraps]))
            modes, solution = ranked(problem, Modes.of(states), None, gain)
        return graph, modes, solution

    def _finish(
        self, focus: Focus, fitted: list[FittedLink], modes: Modes, hardware: Hardware
    ) -> Posterior:
        """Learn the scales and rank the modes; refit the links while the best one moves."""
        overturned = False
        for remaining in reversed(range(_MOST_ROUNDS)):
            posterior = self._solve(fitted, modes, hardware, focus.wavefront_gain)
            modes, overturned = posterior.modes, overturned or posterior.modes.overturned
            if not (remaining and (lost := focus.lost(fitted, posterior.solution))):
                break
            if self.scene.unknown.sum() > tuning.WHOLE_GRAPH and len(lost) < len(fitted) / 2:
                fitted = focus.refocus(fitted, posterior.solution, hardware, lost)
            else:
                fitted, hardware = focus.refit(fitted, posterior.solution, hardware, known=True)
        if overturned == modes.overturned:
            return posterior
        return replace(posterior, modes=replace(modes, overturned=overturned))

    def _solve(
        self, fitted: list[FittedLink], modes: Modes, hardware: Hardware, gain: Gain
    ) -> Posterior:
        scene, measured = self.scene, Factors.of(self.scene, fitted)
        _, rough = self._rough(measured)
        for remaining in 1, 0:
            # A link with one path has hardly moved since the mode was found.
            start = rough.solve(modes.best[None], steps=6 * any(k.has_echoes for k in fitted))
            features, jacobians = start.at.features[0], start.at.jacobians[0]
            bare, stored = self.model.at(measured, features, jacobians)
            elements = hardware.elements.nuisance(bare, features)
            known = [stored, self.model.coloured_errors(elements, bare, features)]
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
            modes, solution = ranked(problem, before, rough, gain)
            if (
                remaining
                and modes.rivals
                and scales.keys() - {"multipath"}
                and not modes.overturned
            ):
                # The errors may be those of a wrong mode, and a rival may need none of them.
                plain = Problem(scene, bare.tables, settled)
                others, unaided = ranked(plain, before, rough, gain)
                if others.overturned and unaided.log_masses[0] > solution.log_masses[0]:
                    modes = others
            if not (remaining and modes.overturned):
                break
        modes = Modes(modes.best, modes.rivals, overturned=not remaining)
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


def _search_was_rough(fitted: list[FittedLink], rough: Solution) -> bool:
    """Whether the full fits may lead elsewhere: among echoes that small arrays blur."""
    doubted = sum(
        each.has_echoes and (not used or each.blurred)
        for each, used in zip(fitted, rough.used[0], strict=False)
    )
    return bool(doubted > len(fitted) // 20)
