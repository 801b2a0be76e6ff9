"""Estimates as rows of text, the same for the terminal and for the page."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from hwsync.model.geometry import State
from hwsync.model.results import Alternative, ApertureEstimate, SnapshotEstimate
from hwsync.report.accuracy import Sizes, Tally, error, phase_error_rad, uncertainty

HEADER = ("aperture", "status", "x, y, z (m)", "yaw, pitch, roll (deg)", "clock (ns)")
TALLY_HEADER = ("aperture", "status", "position", "orientation", "clock")
MISSING = "-"
_LINKS_NAMED = 12
_UNITS = ({"mm": 1e-3, "m": 1.0}, {"deg": 1.0}, {"ps": 1e-12, "ns": 1e-9, "us": 1e-6, "s": 1.0})


class Row(NamedTuple):
    """One line under HEADER.

    Attributes:
        name: The aperture's on its first row, and empty on the others.
        label: The status on the first row; on the others, what the row shows.
        cells: Position, orientation and clock; or one sentence, which spans them.
    """

    name: str
    label: str
    cells: Sequence[str]


def estimate_rows(estimate: SnapshotEstimate, truth: Mapping[str, State]) -> Iterator[Row]:
    """The rows of one snapshot, with errors for the apertures in `truth`."""
    for name, aperture in estimate.apertures.items():
        yield Row(name, aperture.status, _values(aperture))
        spread = uncertainty(aperture)
        if any(size > 0 for size in spread):
            yield Row("", "uncertainty", _sizes(spread, spread))
            if name in truth:
                yield Row("", "error", _sizes(error(aperture, truth[name]), spread))
        yield from _rates(aperture)
        if estimate.coherent:
            yield from _phase_and_ranges(estimate, name, truth)
        for alternative in aperture.alternatives:
            yield Row("", "or", _values(alternative))
        if aperture.reason:
            yield Row("", "reason", [aperture.reason])


def tally_rows(tally: Tally) -> Iterator[Row]:
    """The rows, under TALLY_HEADER, that sum up many snapshots."""
    for name, statuses in tally.statuses.items():
        others = [f"{count} {status}" for status, count in statuses.items() if status != "ok"]
        yield Row(name, f"{statuses['ok']} ok" if others else "ok", [", ".join(others)])
        if name in tally.uncertainty:
            spread = tally.uncertainty[name].sizes
            yield Row("", "uncertainty", _sizes(spread, spread))
            if name in tally.error:
                yield Row("", "error", _sizes(tally.error[name].sizes, spread))


def remarks(estimate: SnapshotEstimate) -> Iterator[str]:
    """Sentences on the links that were set aside, and the estimator's notes."""
    for state, words in (("blocked", "Blocked, and set aside"), ("no_signal", "No signal")):
        names = [f"{link.rx} from {link.tx}" for link in estimate.links if link.state == state]
        if len(names) > _LINKS_NAMED and state != "blocked":
            names[_LINKS_NAMED:] = [f"and {len(names) - _LINKS_NAMED} more"]
        if names:
            yield f"{words}: {', '.join(names)}."
    yield from estimate.notes


def _values(solution: ApertureEstimate | Alternative) -> list[str]:
    position, angles, clock = solution.position_m, solution.orientation_deg, solution.clock_offset_s
    return [
        MISSING if position is None else " ".join(f"{value:+z.4f}" for value in position),
        MISSING if angles is None else " ".join(f"{value:+z.2f}" for value in angles),
        MISSING if clock is None else f"{clock * 1e9:+z.4f}",
    ]


def _rates(aperture: ApertureEstimate) -> Iterator[Row]:
    parts = []
    if aperture.velocity_m_per_s is not None:
        parts.append(" ".join(f"{value:+z.3f}" for value in aperture.velocity_m_per_s) + " m/s")
    if aperture.clock_drift_s_per_s is not None:
        parts.append(f"clock {aperture.clock_drift_s_per_s * 1e6:+z.5f} ppm")
    if parts:
        yield Row("", "rate", [", ".join(parts)])


def _phase_and_ranges(
    estimate: SnapshotEstimate, name: str, truth: Mapping[str, State]
) -> Iterator[Row]:
    aperture = estimate.apertures[name]
    if aperture.phase_offset_rad is not None:
        parts = [f"{math.degrees(aperture.phase_offset_rad):+z.2f} deg"]
        if aperture.phase_offset_std_rad:
            parts.append(f"uncertainty {_digits(math.degrees(aperture.phase_offset_std_rad))} deg")
            if (error_rad := phase_error_rad(estimate, name, truth)) is not None:
                parts.append(f"error {_digits(math.degrees(error_rad))} deg")
        yield Row("", "phase", [", ".join(parts)])
    if aperture.covariance[:3, :3].any():
        for fit in estimate.links:
            if fit.rx == name and fit.range_m is not None and fit.range_std_m:
                spread = _with_unit(fit.range_std_m, _UNITS[0])
                yield Row("", "range", [f"{fit.range_m:.6f} m to {fit.tx}, uncertainty {spread}"])


def _sizes(sizes: Sizes, spread: Sizes) -> list[str]:
    return [
        "known" if predicted == 0 else _with_unit(size, scales)
        for size, predicted, scales in zip(sizes, spread, _UNITS, strict=True)
    ]


def _with_unit(size: float, scales: Mapping[str, float]) -> str:
    if math.isnan(size):
        return MISSING
    smallest, *larger = scales
    unit = next((unit for unit in reversed(larger) if size >= scales[unit]), smallest)
    return f"{_digits(size / scales[unit])} {unit}"


def _digits(value: float) -> str:
    """Two significant digits or more, and never an exponent."""
    decimals = 1 - math.floor(math.log10(value)) if 0 < value < math.inf else 0
    return f"{value:.{min(max(decimals, 0), 4)}f}"
