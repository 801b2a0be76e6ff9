"""Checks on what a checksum cannot vouch for: contents that were edited, or made elsewhere."""

import math

import numpy as np

from hwsync.model.chains import Calibration
from hwsync.model.limits import MAX_BINS, MAX_CLOCK_OFFSET_S, MAX_FREQUENCY_HZ
from hwsync.model.raw import RawHeader


def check_raw_header(header: RawHeader) -> None:
    """Raise ValueError unless the pilot plan and the cables fit together."""
    plan = header.pilots
    _require(_is(plan.waveform, "c", 1) and 0 < np.abs(plan.waveform).max() <= 2, "waveform")
    _require(1 <= plan.cell_rate_hz <= plan.sample_rate_hz * (1 + 1e-9), "cell_rate_hz")
    _require(plan.sample_rate_hz <= min(MAX_FREQUENCY_HZ, plan.cell_rate_hz * plan.period), "rate")
    _require(2 <= plan.gate <= plan.period and 1 <= plan.repeats <= 2**24, "gate or repeats")
    _require(_is(plan.shifts, "i", 1) and _rises(plan.shifts, -1, plan.period), "shifts")
    for name, hz in (("centres_hz", plan.centres_hz), ("bins_hz", plan.bins_hz)):
        _require(_is(hz, "f", 1) and len(hz) <= MAX_BINS and _rises(hz, 0, MAX_FREQUENCY_HZ), name)
    _require(len(plan.point_steps) > 0 and len(plan.centres_hz) <= 1024, "sub-bands")
    beyond_hz = np.abs(plan.bins_hz[:, None] - plan.centres_hz).min(axis=1).max()
    _require(beyond_hz < (plan.point_steps[-1] + 0.5) * plan.step_hz, "bins_hz")
    _require(abs(header.started_unix_s) <= MAX_CLOCK_OFFSET_S, "started_unix_s")
    for name, cable in header.cables.items():
        _require(_is(cable, "c", 3) and cable.shape[:2] == plan.points_hz.shape, "cables")
        _require(abs(header.cable_delays_s.get(name, math.nan)) <= 1, "cable_delays_s")


def check_calibration(calibration: Calibration) -> None:
    """Raise ValueError unless all chains lie on the calibration's points."""
    points_hz = calibration.points_hz
    _require(_is(points_hz, "f", 2), "points_hz")
    _require(calibration.tx.keys() == calibration.rx.keys(), "list of apertures")
    _require(abs(calibration.measured_unix_s) <= MAX_CLOCK_OFFSET_S, "measured_unix_s")
    for chains in (*calibration.tx.values(), *calibration.rx.values()):
        response, image = chains.response, chains.image
        _require(response.ndim == 3 and response.shape[:2] == points_hz.shape, "response")
        _require(image.ndim == 2 and len(image) == len(points_hz), "image")
        _require(abs(chains.delay_s) <= MAX_CLOCK_OFFSET_S, "delay_s")


def _require(holds: bool | np.bool_, what: str) -> None:
    if not holds:
        raise ValueError(f"its {what} cannot be right")


def _is(array: np.ndarray, kind: str, axes: int) -> bool:
    fits = array.dtype.kind == kind and array.ndim == axes and array.size > 0
    return fits and bool(np.isfinite(array).all())


def _rises(values: np.ndarray, above: float, below: float) -> bool:
    return bool(np.all(np.diff(values, prepend=above, append=below) > 0))
