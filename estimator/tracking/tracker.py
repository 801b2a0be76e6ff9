"""Tracking: every snapshot is measured near the prediction, or searched anew, then filtered."""

import functools
import statistics
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hwsync.estimator.coherent.estimate import CarrierPhases
from hwsync.estimator.core import tuning
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import CLOCK, States
from hwsync.estimator.default import report
from hwsync.estimator.graph.memory import Memory
from hwsync.estimator.inference import Inference, Posterior
from hwsync.estimator.stored import StoredModel
from hwsync.estimator.tracking.filtered import filtered_belief, filtered_cross_covariance
from hwsync.estimator.tracking.readings import Reading, readings_of
from hwsync.estimator.tracking.track import Track
from hwsync.estimator.verdict import Verdict
from hwsync.model.array_model import ArrayModel
from hwsync.model.results import SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot

_MARGIN_M = 0.3  # kept between a tracked aperture and the prior's bounds
_LONGEST_GAP = 200.0  # steps
_NO_TIMES = (
    "The snapshots have no times, so they are taken as evenly spaced and no velocity or clock"
    " drift is given. Add time_s to the channels."
)


class Tracker:
    """Estimates a series of snapshots, each with the help of those before it.

    The snapshots share the hardware: its errors are learnt from the mean residuals, and the part of
    the covariance that is due to them, or to multipath, is not averaged.

    Attributes:
        alone: The latest snapshot's own estimate, before filtering, and `readings`, the same by
            aperture number.
    """

    _verdict: Verdict
    _phases: CarrierPhases

    def __init__(
        self,
        setup: Setup,
        coherent: bool = False,
        beliefs: bool = False,
        model: ArrayModel | None = None,
    ) -> None:
        self.model = StoredModel(Scene.of(setup), model)
        self.scene, self._setup = self.model.scene, setup
        self._coherent, self._beliefs = coherent, beliefs
        self.alone = SnapshotEstimate({})
        self.readings: dict[int, Reading] = {}
        self._agreed = False
        self._restart()

    def _restart(self) -> None:
        self._tracks = [Track(self.scene, n) for n in range(len(self.scene.names))]
        self._memory = Memory()
        self._earlier: Posterior | None = None
        self._blocked: set[frozenset[int]] = set()
        self._since_search = self._followed = 0  # snapshots, the second since a search was taken
        self._deepened_at = self.scene.given
        self._time_s: float | None = None
        self._intervals_s: deque[float] = deque(maxlen=31)

    def update(self, snapshot: Snapshot, rng: np.random.Generator) -> SnapshotEstimate:
        """The estimate at the next snapshot's time."""
        notes = self._advance(snapshot.time_s)
        if not any(track.reached for track in self._tracks):
            self.scene = self.scene.with_clock_origins(snapshot)
            for track in self._tracks:
                track.scene = self.scene
        self._measure(snapshot, rng)
        self._earlier, apertures = self._verdict.posterior, {}
        self._memory.commit()
        for number, reading in self.readings.items():
            track = self._tracks[number]
            estimate, remarks = track.update(reading, self._agreed, self._step_s)
            if reading.estimate.belief is not None:
                estimate = replace(
                    estimate, belief=filtered_belief(reading.estimate, estimate, rng)
                )
            apertures[self.scene.names[number]] = estimate
            notes += remarks
        tracked = replace(
            self.alone,
            apertures=apertures,
            notes=(*self.alone.notes, *notes),
            cross_covariance=None,
        )
        if self.alone.cross_covariance is not None:
            tracked = replace(
                tracked,
                cross_covariance=functools.partial(filtered_cross_covariance, self.alone, tracked),
            )
        return self._phases.offsets(tracked) if self._coherent else tracked

    @property
    def _step_s(self) -> float | None:
        return statistics.median(self._intervals_s) if self._intervals_s else None

    def _advance(self, time_s: float | None) -> list[str]:
        """Predict the tracks to a time. Returns notes on what is odd about it."""
        steps, stretch, notes = 1.0, 1.0, []
        if time_s is not None and self._time_s is not None:
            interval_s, before_s = time_s - self._time_s, self._step_s
            if 0 < interval_s < _LONGEST_GAP * (before_s or np.inf):
                self._intervals_s.append(interval_s)
                step_s = statistics.median(self._intervals_s)
                steps, stretch = interval_s / step_s, step_s / (before_s or step_s)
            else:
                self._restart()
                notes.append(f"The time changed by {interval_s:.3g} s; all tracks restart.")
        elif time_s is None and self._earlier is None:
            notes.append(_NO_TIMES)
        self._time_s = time_s
        for track in self._tracks:
            track.predict(steps, stretch)
        return notes

    def _measure(self, snapshot: Snapshot, rng: np.random.Generator) -> None:
        """Solve a snapshot as cheaply as is safe, and leave the result in `readings`."""
        states = States.stack([track.state for track in self._tracks])
        scene = reaching(self.scene, [track.reached for track in self._tracks])
        inference = Inference(scene, self.model, self._memory)
        links = inference.observe(snapshot)
        lost = any(self._tracks[end].needs_search for link in links for end in link.ends)

        near = None
        self._since_search += 1
        self._followed += 1
        if self._earlier and not lost:
            if not (brief := self._is_settled(self._earlier, states)):
                self._deepened_at = states
            near = Verdict(inference.follow(links, states, self._earlier, rng, brief), rng)
            due = self._since_search >= tuning.SEARCH_EVERY and links
            if not self._read(near, snapshot, states):
                near = None
            elif _blocked(near) <= self._blocked and not due:
                return

        search = Verdict(inference.search(links, rng), rng)
        self._since_search = 0
        # The track breaks a tie, and outlasts a search that fails in the noise.
        if near is None or _fit(near) < _fit(search) - tuning.RIVAL_GAP:
            self._read(search, snapshot, states)
            self._followed = 0
        self._blocked = _blocked(self._verdict)

    def _is_settled(self, earlier: Posterior, states: States) -> bool:
        """Whether the known echoes will do: they have converged, and nothing has moved since."""
        if self._followed < tuning.DEEPEN_EVERY or not self._followed % tuning.DEEPEN_EVERY:
            return False
        variances = earlier.solution.covariances().diagonal(0, 1, 2) + 1e-18
        squares = self._deepened_at.local(states) ** 2 / variances
        return bool((squares[:, :CLOCK].sum(axis=1) < tuning.DISTINCT).all())

    def _read(self, verdict: Verdict, snapshot: Snapshot, expected: States) -> bool:
        """Take the readings from a verdict. Returns whether all are what the tracks expect."""
        self._verdict, self.alone = verdict, report(verdict, snapshot, self._beliefs)
        if self._coherent:  # the integers rest on the snapshot alone, since a track can lag
            self._phases = CarrierPhases.of(self._setup, snapshot, verdict, self.alone)
            self.alone = self._phases.poses(self.alone)
        self.readings = readings_of(verdict, self.alone, expected)
        self._agreed = all(self._tracks[n].agrees_with(r) for n, r in self.readings.items())
        return self._agreed


def reaching(scene: Scene, reached: Sequence[Mapping[str, States]]) -> Scene:
    """The scene with its prior moved to where the apertures have been followed.

    Position bounds widen. Clock bounds move along instead, since wider ones would let in a wrap.

    Args:
        reached: For each aperture and quantity, the state at which it was last followed.
    """
    values = np.full(scene.low.shape, np.nan)
    for row, states in zip(values, reached, strict=True):
        if "position" in states:
            row[:3] = states["position"].position_m
        if "clock" in states:
            row[3] = states["clock"].clock_m
    values[scene.low == scene.high] = np.nan
    low, high = np.fmin(scene.low, values - _MARGIN_M), np.fmax(scene.high, values + _MARGIN_M)
    reach_m = np.maximum((scene.high[:, 3] - scene.low[:, 3]) / 2, _MARGIN_M)
    left = (values[:, 3] < scene.low[:, 3]) | (values[:, 3] > scene.high[:, 3])
    low[left, 3], high[left, 3] = values[left, 3] - reach_m[left], values[left, 3] + reach_m[left]
    return replace(scene, low=low, high=high)


def _blocked(verdict: Verdict) -> set[frozenset[int]]:
    """The pairs that have signal but no direct path, or whose clocks disagree."""
    factors, used = verdict.posterior.factors, verdict.posterior.solution.used[0]
    return set(map(frozenset, factors.ends[verdict.signal[factors.link_of] & ~used].tolist()))


def _fit(verdict: Verdict) -> float:
    """How much the factors gain from being met, each up to what an outlier would lose."""
    solution = verdict.posterior.solution
    gains = solution.at.log_values[0] - solution.problem.tables.log_floor
    return float(np.minimum(np.logaddexp(gains, 0), tuning.KEPT_GAP / 2).sum())
