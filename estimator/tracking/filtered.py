"""Beliefs and covariances between apertures, for estimates that a track has filtered."""

import numpy as np

from hwsync.model.geometry import degrees_from_rotation, rotation_from_degrees, turned
from hwsync.model.results import ApertureEstimate, Belief, SnapshotEstimate


def filtered_belief(
    alone: ApertureEstimate, tracked: ApertureEstimate, rng: np.random.Generator
) -> Belief | None:
    """The track's Gaussian where it is sure; otherwise the snapshot's own particles."""
    if alone.belief is None or tracked.status != "ok":
        return alone.belief
    count = len(alone.belief.weight)
    spreads = np.sqrt(tracked.covariance.diagonal()) + 1e-300
    variances, axes = np.linalg.eigh(tracked.covariance / spreads / spreads[:, None])
    steps = rng.standard_normal((count, 7)) * np.sqrt(np.maximum(variances, 0)) @ axes.T * spreads
    angles_deg = np.zeros(3) if tracked.orientation_deg is None else tracked.orientation_deg
    return Belief(
        tracked.position_m + steps[:, :3],
        degrees_from_rotation(turned(rotation_from_degrees(angles_deg), steps[:, 3:6])),
        tracked.clock_offset_s + steps[:, 6],
        np.full(count, 1 / count),
    )


def filtered_cross_covariance(
    alone: SnapshotEstimate, tracked: SnapshotEstimate, first: str, second: str
) -> np.ndarray:
    """The snapshot's correlation between two apertures, at the spreads that their tracks give."""
    factors = []
    for name in first, second:
        before, after = (each.apertures[name].covariance.diagonal() for each in (alone, tracked))
        factors.append(np.sqrt(np.minimum(after / np.where(before > 0, before, np.inf), 1)))
    return alone.covariance_between(first, second) * np.outer(*factors)
