"""Monte Carlo runs held against their truth and their bound."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from hwsync.model.geometry import State, rotation_from_degrees, turn_between
from hwsync.model.planning import Accuracy
from hwsync.model.results import ApertureEstimate, SnapshotEstimate
from hwsync.report.accuracy import error, uncertainty


class Score(NamedTuple):
    """One aperture in one run; see `Accuracy`. `by_iteration` has the shape (iteration, 3)."""

    status: str
    errors: np.ndarray
    bounds: np.ndarray
    covered: bool
    by_iteration: np.ndarray


def score(snapshot: SnapshotEstimate, name: str, truth: State, bound: ApertureEstimate) -> Score:
    """How aperture `name` fared."""
    estimate = snapshot.apertures[name]
    errors = np.array(error(estimate, truth))
    # With any values in place, `uncertainty` also gives the prior's spread for what was None.
    spread = np.array(uncertainty(_with_values(estimate, np.zeros(7))))
    errors = np.where(np.isnan(errors) & (spread > 0), spread, errors)
    states = [step.states.get(name) for step in snapshot.history]
    by_iteration = [
        np.full(3, np.nan) if state is None else error(_with_values(estimate, state), truth)
        for state in states
    ]
    return Score(
        estimate.status,
        errors,
        np.array(uncertainty(bound)),
        _covers(estimate, truth),
        np.where(np.isnan(errors), np.nan, np.array(by_iteration or [errors])),
    )


def accuracy(name: str, snr_db: float, runs: Sequence[Score]) -> Accuracy:
    """One aperture's scores at one SNR, together."""
    histories = [run.by_iteration for run in runs]
    longest = max(map(len, histories))
    squares = sum(np.pad(h**2, [(0, longest - len(h)), (0, 0)], "edge") for h in histories)
    return Accuracy(
        name,
        snr_db,
        np.array([run.status for run in runs]),
        np.array([run.errors for run in runs]),
        np.array([run.bounds for run in runs]),
        np.array([run.covered for run in runs]),
        np.sqrt(squares / len(runs)),
    )


def _with_values(estimate: ApertureEstimate, state: np.ndarray) -> ApertureEstimate:
    return replace(
        estimate, position_m=state[:3], orientation_deg=state[3:6], clock_offset_s=state[6]
    )


def _covers(estimate: ApertureEstimate, truth: State) -> bool:
    """Whether the 95% region of all that was estimated holds the truth."""
    offset = np.full(7, np.nan)
    if estimate.position_m is not None:
        offset[:3] = truth.position_m - estimate.position_m
    if estimate.orientation_deg is not None:
        rotation = rotation_from_degrees(estimate.orientation_deg)
        offset[3:6] = turn_between(rotation, truth.world_from_array)
    if estimate.clock_offset_s is not None:
        offset[6] = truth.clock_offset_s - estimate.clock_offset_s
    rows = np.isfinite(offset) & (np.diag(estimate.covariance) > 0)
    if not rows.any():
        return True
    # Metres and seconds differ by so many orders that only the correlation inverts well.
    spread = np.sqrt(np.diag(estimate.covariance)[rows])
    correlation = estimate.covariance[np.ix_(rows, rows)] / np.outer(spread, spread)
    white = offset[rows] / spread
    distance = white @ np.linalg.pinv(correlation, hermitian=True) @ white
    return bool(distance <= chdtri(rows.sum(), 0.05))
