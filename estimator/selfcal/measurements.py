"""What the bundle keeps of one snapshot: its direct paths' features and phases, and its poses."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from hwsync.estimator.array_response import ArrayResponse
from hwsync.estimator.coherent.link_phases import LinkPhases
from hwsync.estimator.core.states import States
from hwsync.estimator.graph.factors import Factors, select
from hwsync.estimator.graph.geometry import RESIDUAL
from hwsync.estimator.graph.solver import Problem
from hwsync.estimator.inference import Posterior
from hwsync.estimator.links.manifolds import wavenumber
from hwsync.estimator.links.peaks import CURVATURE, DELAY, DIRECTIONS, FEATURES, LAG
from hwsync.estimator.selfcal.coupling import feigned, log_change
from hwsync.estimator.selfcal.variables import IN_CHAINS, PHASE, Variables
from hwsync.estimator.stored import rx_shares
from hwsync.model.array_model import ArrayModel

_STILL_COSINE, _STILL_M, _REMEMBERED = 0.02, 0.02, 64


@dataclass(eq=False)
class _Place:
    """Where a pair stood: how often in all, and in the present batch; and in how many batches."""

    where: np.ndarray
    seen: int = 0
    lately: int = 0
    batches: int = 0


class Repeats:
    """Counts how often a pair has been seen where it is now, since its echoes then repeat too."""

    def __init__(self) -> None:
        self._places: dict[tuple[int, ...], deque[_Place]] = {}

    def place(self, ends: tuple[int, ...], features: np.ndarray) -> _Place:
        """Count one more sighting of a pair."""
        where = np.r_[features[2:8] / _STILL_COSINE, 1 / features[CURVATURE] / _STILL_M]
        places = self._places.setdefault(ends, deque(maxlen=_REMEMBERED))
        place = next((each for each in places if np.abs(each.where - where).max() < 1), None)
        if place is None:
            places.append(place := _Place(where))
        place.seen, place.batches = place.seen + 1, place.batches + (not place.lately)
        place.lately += 1
        return place

    def share(self, batch: "list[Measurements]") -> "list[Measurements]":
        """The batch, with one sighting's weight shared among all those from each place.

        A place that lasts through many batches adds up to 1.2 sightings.
        """
        for snapshot in batch:
            snapshot.repeats = np.array([p.lately * p.batches**3 for p in snapshot.places], float)
        for place in (place for snapshot in batch for place in snapshot.places):
            place.lately = 0
        return batch


class Rows(NamedTuple):
    """A snapshot's linear model: values = by_pose step + by_shared variables + noise.

    The features' rows come first, then any phases'. The prior has moved the step's mean to zero.
    """

    values: np.ndarray
    by_pose: np.ndarray
    by_shared: np.ndarray
    offsets: np.ndarray
    precisions: np.ndarray
    features: np.ndarray


@dataclass(eq=False)
class Measurements:
    """The used factors of one snapshot, as if no model had been applied.

    Attributes:
        states: The poses so far, with the surveys' errors at `surveys`.
        measured: Shape (factor, 9), and `picks`, the combinations that are; (row, 9).
        factor_of: Each row's factor; the phases' rows follow those of the features.
        thermal: The covariance of all rows from noise, and `lasting`, from echoes.
        places: Of each factor, and `sightings`, how many there had been, this one included.
        repeats: The factor on the variance of each one's errors that repeat; see `Repeats`.
        weights: Of each factor, below one for an outlier.
        steering: See `StoredModel.steering_shapes`, for which the variables were at `applied`.
        phases_rad: Of each direction; `fixed` once their whole cycles are settled.
    """

    problem: Problem
    antennas: list[str]
    states: States
    surveys: np.ndarray
    rx_shares: np.ndarray
    measured: np.ndarray
    picks: np.ndarray
    factor_of: np.ndarray
    thermal: np.ndarray
    lasting: np.ndarray
    places: list[_Place]
    sightings: np.ndarray
    repeats: np.ndarray
    weights: np.ndarray
    steering: np.ndarray
    applied: np.ndarray
    phase_ends: np.ndarray
    phases_rad: np.ndarray
    fixed: bool = False

    @classmethod
    def of(cls, posterior: Posterior, repeats: Repeats, with_phases: bool) -> "Measurements":
        """From a snapshot that was solved with the model so far."""
        scene, stored, solution = posterior.scene, posterior.model, posterior.solution
        at = solution.at
        raw = stored.coloured(Factors.of(scene, posterior.factors.links), at.features[0])
        used = np.flatnonzero(solution.used[0] & solution.used[0, raw.link_of])
        features = at.features[0] + solution.problem.nuisance.bias(solution.values)[0]
        peaks, shapes = at.peaks[0], stored.shapes(raw, at.features[0], at.jacobians[0])
        measured = features + at.jacobians[0, ..., RESIDUAL]
        measured += (raw.layout.means - posterior.factors.layout.means)[peaks]
        measured += shapes[:, :FEATURES] @ (
            stored.mean * np.isin(stored.variables.causes, IN_CHAINS)
        )

        live = raw.rows[used].any(axis=2)
        thermal, whole = (
            block_diag(np.zeros((0, 0)), *each[peaks[used]])[np.ix_(live.ravel(), live.ravel())]
            for each in (raw.thermal, raw.covariances)
        )
        phases = LinkPhases.of(posterior, np.full(len(scene.names), with_phases))
        by_link = {
            n: repeats.place(tuple(raw.ends[n]), at.features[0, n])
            for n in np.flatnonzero(posterior.used).tolist()
        }
        carried = stored.variables.survey_steps(scene).any(axis=2)
        return cls(
            Problem(scene, select(raw.tables, used), None, scene.free & ~carried),
            stored.antennas,
            posterior.states,
            stored.mean,
            rx_shares(raw)[used],
            measured[used],
            raw.rows[used][live],
            np.r_[np.nonzero(live)[0], np.searchsorted(used, phases.links)],
            block_diag(thermal, 0 * phases.noise),
            block_diag(whole - thermal, phases.noise),
            places := [by_link[n] for n in raw.link_of[used].tolist()],
            np.array([place.seen for place in places]),
            np.ones(len(used)),
            np.ones(len(used)),
            stored.steering_shapes(raw, at.features[0])[used],
            stored.mean,
            phases.ends,
            phases.left_rad - wavenumber(scene.carrier_hz) / features[phases.links, CURVATURE],
        )

    def recouple(
        self, before: list[ArrayResponse], after: list[ArrayResponse], model: ArrayModel
    ) -> None:
        """Change the features and phases to what they would be with `after` as the arrays."""
        features = self.problem.linearise(self.states[None]).features[0]
        for factor, ends in enumerate(self.problem.tables.ends.tolist()):
            for end, part in zip(ends, DIRECTIONS, strict=True):
                if before[end].coupling is not None or after[end].coupling is not None:
                    logs = log_change(before[end], after[end], features[factor, part], model)
                    delay_m, *cosines, phase_rad = feigned(logs, after[end].elements_m, model)
                    self.measured[factor, DELAY] += delay_m
                    self.measured[factor, part] += cosines
                    self.phases_rad[self.factor_of[len(self.picks) :] == factor] += phase_rad

    def own_errors(self) -> dict[str, np.ndarray]:
        """The covariance of all rows from each cause on single links, at a scale of one."""
        picks = np.pad(self.picks, ((0, len(self.phases_rad)), (0, 0)))
        same = self.factor_of[:, None] == self.factor_of
        phased = np.arange(len(picks)) >= len(self.picks)
        geometric = ~phased & (picks[:, LAG] != 1)
        jitter = np.c_[picks[:, DELAY] + picks[:, LAG], -picks[:, LAG]]
        return {
            "multipath": (self.thermal + self.lasting) * np.outer(geometric, geometric),
            "pair delay": np.outer(picks[:, DELAY], picks[:, DELAY]) * same,
            "jitter": jitter @ jitter.T * same,
            "link direction": picks[:, 2:8] @ picks[:, 2:8].T * same,
            "pair phase": 1.0 * np.outer(phased, phased) * same,
            "link phase": np.diag(1.0 * phased),
        }

    def noise(self, scales: dict[str, float], repeated: bool = True) -> np.ndarray:
        """Of all rows. If `repeated`, errors that other snapshots share count for less."""
        own = {cause: scales[cause] ** 2 * shape for cause, shape in self.own_errors().items()}
        passing = self.thermal + own.pop("jitter") + own.pop("link phase")
        roots = np.sqrt(self.repeats[self.factor_of]) if repeated else np.ones(len(passing))
        doubts = self.weights[self.factor_of] ** -0.5
        lasting = (self.lasting + sum(own.values())) * np.outer(roots, roots)
        return (passing + lasting) * np.outer(doubts, doubts)

    def rows(self, variables: Variables, states: States | None = None) -> Rows:
        """Linearised at the poses so far, or at `states`."""
        problem, scene = self.problem, self.problem.scene
        states = (self.states if states is None else states)[None]
        at = problem.linearise(states)
        features, jacobians = at.features[0], at.jacobians[0]
        shapes = variables.shapes(
            scene, self.antennas, problem.tables.ends, self.rx_shares, features, jacobians
        )
        shapes += self.steering
        steered = self.steering @ self.applied
        by_pose = jacobians[..., :RESIDUAL] @ (
            problem.factor_columns[:, :, None] == np.arange(problem.poses)
        )
        factors, links = np.split(self.factor_of, [len(self.picks)])
        distances_m, carrier = 1 / features[links, CURVATURE], wavenumber(scene.carrier_hz)
        per_curvature = carrier * distances_m[:, None] ** 2
        values = np.r_[
            np.vecdot(self.picks, (self.measured + steered[:, :FEATURES] - features)[factors]),
            self.phases_rad + steered[links, PHASE] + carrier * distances_m,
        ]
        by_pose = np.r_[
            np.vecmat(self.picks, by_pose[factors]), per_curvature * by_pose[links, CURVATURE]
        ]
        by_shared = np.r_[
            np.vecmat(self.picks, shapes[factors, :FEATURES]),
            per_curvature * shapes[links, CURVATURE] + shapes[links, PHASE],
        ]
        offsets, precisions = (each[0, problem.free] for each in problem.prior(states))
        values += by_shared @ (self.surveys * np.char.startswith(variables.causes, "survey"))
        return Rows(values - by_pose @ offsets, by_pose, by_shared, offsets, precisions, features)
