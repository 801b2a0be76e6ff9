"""Coherent estimates along a track."""

import numpy as np

from hwsync.estimator.coherent.estimate import add_phases
from hwsync.estimator.tracking.tracker import Tracker
from hwsync.model.results import SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot


class CoherentTracker:
    """Tracks as `Tracker` does, and adds each snapshot's phases to its estimate."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._tracker = setup, Tracker(setup)

    def update(self, snapshot: Snapshot, rng: np.random.Generator) -> SnapshotEstimate:
        """The estimate at the next snapshot's time."""
        tracker = self._tracker
        tracked = tracker.update(snapshot, rng)
        return add_phases(self._setup, snapshot, tracker.analysis, tracker.alone, tracked).estimate
