"""Tracking: every snapshot is measured near the prediction, or searched anew, then filtered."""

import statistics
from collections import deque
from dataclasses import replace

import numpy as np

from hwsync.estimator.default import Analysis, analyse
from hwsync.estimator.scene import Scene
from hwsync.estimator.search.ranking import RIVAL_GAP
from hwsync.estimator.tracking.following import Follower, reaching
from hwsync.estimator.tracking.lasting_errors import LastingErrors
from hwsync.estimator.tracking.readings import Reading, readings_of
from hwsync.estimator.tracking.track import Track
from hwsync.model.results import SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot

_SEARCH_EVERY = 64  # snapshots, so that faint echoes and better solutions do not go unseen
_LONGEST_GAP = 200.0  # steps
_NO_TIMES = (
    "The snapshots have no times, so they are taken as evenly spaced and no velocity or clock"
    " drift is given. Add time_s to the channels."
)


class Tracker:
    """Estimates a series of snapshots, each with the help of those before it.

    Attributes:
        alone: The latest snapshot's own estimate, before filtering, and `readings`, the same by
            aperture number.
        analysis: What went into that estimate.
    """

    analysis: Analysis

    def __init__(self, setup: Setup) -> None:
        self.scene = Scene.of(setup)
        self.alone = SnapshotEstimate({})
        self.readings: dict[int, Reading] = {}
        self._agreed = False
        self._restart()

    def _restart(self) -> None:
        self._tracks = [Track(self.scene, n) for n in range(len(self.scene.names))]
        self._lasting = LastingErrors(len(self.scene.names))
        self._follower: Follower | None = None
        self._since_search = 0
        self._time_s: float | None = None
        self._intervals_s: deque[float] = deque(maxlen=31)

    def update(self, snapshot: Snapshot, rng: np.random.Generator) -> SnapshotEstimate:
        """The estimate at the next snapshot's time."""
        notes = self._advance(snapshot.time_s)
        self.analysis = self._measure(snapshot, rng)
        shares, apertures = self._lasting.shares(self.analysis), {}
        for number, reading in self.readings.items():
            estimate, remarks = self._tracks[number].update(
                reading, self._agreed, shares[number], self._step_s
            )
            apertures[self.scene.names[number]] = estimate
            notes += remarks
        return replace(self.alone, apertures=apertures, notes=(*self.alone.notes, *notes))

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
                notes.append(f"The time changed by {interval_s:.3g} s; all tracks start afresh.")
        elif time_s is None and self._follower is None:
            notes.append(_NO_TIMES)
        self._time_s = time_s
        for track in self._tracks:
            track.predict(steps, stretch)
        return notes

    def _measure(self, snapshot: Snapshot, rng: np.random.Generator) -> Analysis:
        """Analyse a snapshot as cheaply as is safe, and leave the result in `readings`."""
        states = np.array([track.state for track in self._tracks])
        scene = reaching(self.scene, [track.reached for track in self._tracks])
        linked = {name for link in snapshot.links if link.valid for name in (link.rx, link.tx)}
        lost = any(
            t.needs_search for t, n in zip(self._tracks, scene.names, strict=True) if n in linked
        )

        as_predicted = False
        self._since_search += 1
        if self._follower and not lost:
            near = self._follower.analyse(scene, snapshot, states)
            as_predicted = self._read(near, snapshot, states)
            due = self._since_search >= _SEARCH_EVERY and len(near.evidence.links)
            if as_predicted and self._follower.recognises(near) and not due:
                return near

        search = analyse(scene, snapshot, rng)
        self._follower, self._since_search = Follower(search), 0
        if as_predicted:
            # The track breaks a tie, and outlasts a search that fails in the noise.
            near = self._follower.analyse(scene, snapshot, states)
            if _fit(near) > _fit(search) - RIVAL_GAP and self._read(near, snapshot, states):
                return near
        self._read(search, snapshot, states)
        return search

    def _read(self, analysis: Analysis, snapshot: Snapshot, expected: np.ndarray) -> bool:
        """Take the readings from an analysis. Returns whether all are what the tracks expect."""
        self.alone = analysis.report(snapshot)
        self.readings = readings_of(analysis, self.alone, expected)
        self._agreed = all(self._tracks[n].agrees_with(r) for n, r in self.readings.items())
        return self._agreed


def _fit(analysis: Analysis) -> float:
    """The log-likelihood of the direct paths, less what their disagreement costs."""
    solution = analysis.solution
    return float((solution.direct.log_likelihood - solution.misfit / 2)[solution.used].sum())
