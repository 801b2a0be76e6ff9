"""Estimates as rows of text, the same for the terminal and for the page."""

import math
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hwsync.model.geometry import State
from hwsync.model.results import Alternative, ApertureEstimate, LinkFit, SnapshotEstimate
from hwsync.report.accuracy import Sizes, Tally, error, phase_error_rad, uncertainty
from hwsync.report.remarks import own_reasons

HEADER = ("aperture", "status", "x, y, z (m)", "yaw pitch roll (deg)", "clock (ns)", "SNR")
TALLY_HEADER = ("aperture", "status", "position", "orientation", "clock")
LINK_HEADER = ("link", "", "AoA az, el (deg)", "AoD az, el (deg)", "delay (ns)", "SNR")
PHASE_HEADER = ("aperture", "phase offset", "uncertainty", "error")
RANGE_HEADER = ("from", "to", "range", "uncertainty")
TALLY_CAPTION = "RMS, without ambiguous and poor fits"
MISSING = "-"
_UNITS = ({"mm": 1e-3, "m": 1.0}, {"deg": 1.0}, {"ps": 1e-12, "ns": 1e-9, "us": 1e-6, "s": 1.0})


class Row(NamedTuple):
    """One line under HEADER, TALLY_HEADER or LINK_HEADER.

    Attributes:
        name: The aperture's or link's on its first row, and empty on the others.
        label: The status on the first row; on the others, what the row shows.
        cells: The first of the remaining columns; or one sentence, which spans them.
    """

    name: str
    label: str
    cells: Sequence[str]


def estimate_rows(
    estimate: SnapshotEstimate,
    truth: Mapping[str, State],
    *,
    phases: bool = True,
    decimals: int = 4,
) -> Iterator[Row]:
    """The rows of one snapshot, with errors for the apertures in `truth`.

    Args:
        phases: Include the phase offsets and ranges of a coherent estimate.
        decimals: Of metres and nanoseconds; degrees get two fewer, but at least one.
    """
    reasons, snrs_db = own_reasons(estimate), _snrs_db(estimate.links)
    for name, aperture in estimate.apertures.items():
        snr = _decibels(statistics.median(snrs_db[name]) if name in snrs_db else None)
        yield Row(name, aperture.status, [*_values(aperture, decimals), snr])
        spread = uncertainty(aperture, partial=True)
        if any(size > 0 for size in spread):
            yield Row("", "uncertainty", _sizes(spread, spread))
            if name in truth:
                yield Row("", "error", _sizes(error(aperture, truth[name], partial=True), spread))
        yield from _rates(aperture)
        if phases and estimate.coherent:
            yield from _phase_and_ranges(estimate, name, truth)
        for alternative in aperture.alternatives:
            yield Row("", "or", _values(alternative, decimals))
        if reasons.get(name):
            yield Row("", "reason", [reasons[name]])


def tally_rows(tally: Tally) -> Iterator[Row]:
    """The rows, under TALLY_HEADER, that sum up many snapshots."""
    for name, statuses in tally.statuses.items():
        counts = [f"{count} {status}" for status, count in statuses.items()]
        if len(statuses) == 1:
            yield Row(name, next(iter(statuses)), [""])
        else:
            yield Row(name, "mixed", [", ".join(counts)])
        if name in tally.uncertainty:
            spread = tally.uncertainty[name].sizes
            if any(size > 0 for size in spread):
                yield Row("", "uncertainty", _sizes(spread, spread))
                if name in tally.error:
                    yield Row("", "error", _sizes(tally.error[name].sizes, spread))


def link_rows(links: Iterable[LinkFit]) -> Iterator[Row]:
    """Under LINK_HEADER, the angles and the delay of each link that measured any."""
    for fit in links:
        delay = MISSING if fit.delay_s is None else _signed([fit.delay_s * 1e9], 4)
        values = [_signed(fit.arrival_deg, 2), _signed(fit.departure_deg, 2), delay]
        if any(value.strip(f"{MISSING} ") for value in values):
            yield Row(f"{fit.rx} from {fit.tx}", "", [*values, _decibels(fit.snr_db)])
            spreads = [_spreads_deg(fit.arrival_std_deg), _spreads_deg(fit.departure_std_deg)]
            yield Row("", "uncertainty", [*spreads, _with_unit(fit.delay_std_s, _UNITS[2])])


def links_without_position(estimate: SnapshotEstimate) -> list[LinkFit]:
    """The links of the apertures whose position is open, wholly or in a coordinate."""
    unplaced = {
        name
        for name, aperture in estimate.apertures.items()
        if aperture.position_m is None or np.isnan(aperture.position_m).any()
    }
    return [fit for fit in estimate.links if unplaced & {fit.rx, fit.tx}]


def phase_cells(
    estimate: SnapshotEstimate, name: str, truth: Mapping[str, State]
) -> list[str] | None:
    """An aperture's phase offset, and as far as it has them its uncertainty and its error."""
    aperture = estimate.apertures[name]
    if aperture.phase_offset_rad is None:
        return None
    cells = [f"{math.degrees(aperture.phase_offset_rad):+z.2f} deg"]
    if aperture.phase_offset_std_rad:
        sizes_rad = [aperture.phase_offset_std_rad, phase_error_rad(estimate, name, truth)]
        cells += [f"{_digits(math.degrees(size))} deg" for size in sizes_rad if size is not None]
    return cells


def range_cells(estimate: SnapshotEstimate, name: str) -> Iterator[tuple[str, str, str]]:
    """The peer, the range and its uncertainty, for each link that an agent receives."""
    if estimate.apertures[name].covariance[:3, :3].any():
        for fit in estimate.links:
            if fit.rx == name and fit.range_m is not None and fit.range_std_m:
                yield fit.tx, f"{fit.range_m:.6f} m", _with_unit(fit.range_std_m, _UNITS[0])


def _snrs_db(links: Iterable[LinkFit]) -> dict[str, list[float]]:
    by_aperture: dict[str, list[float]] = {}
    for fit in links:
        if fit.snr_db is not None and math.isfinite(fit.snr_db):
            for name in (fit.rx, fit.tx):
                by_aperture.setdefault(name, []).append(fit.snr_db)
    return by_aperture


def _decibels(snr_db: float | None) -> str:
    return MISSING if snr_db is None else f"{snr_db:z.0f} dB"


def _values(solution: ApertureEstimate | Alternative, decimals: int) -> list[str]:
    clock_s = solution.clock_offset_s
    return [
        _signed(solution.position_m, decimals),
        _signed(solution.orientation_deg, max(decimals - 2, 1)),
        _signed(None if clock_s is None else [clock_s * 1e9], decimals),
    ]


def _signed(values: Iterable[float] | None, decimals: int) -> str:
    if values is None:
        return MISSING
    return " ".join(MISSING if math.isnan(each) else f"{each:+z.{decimals}f}" for each in values)


def _spreads_deg(spreads_deg: np.ndarray | None) -> str:
    if spreads_deg is None:
        return MISSING
    return " ".join(_digits(each) if math.isfinite(each) else MISSING for each in spreads_deg)


def _rates(aperture: ApertureEstimate) -> Iterator[Row]:
    velocity, drift = aperture.velocity_m_per_s, aperture.clock_drift_s_per_s
    if velocity is not None or drift is not None:
        motion = "" if velocity is None else f"{_signed(velocity, 3)} m/s"
        yield Row("", "rate", [motion, "", "" if drift is None else f"{drift * 1e6:+z.5f} ppm"])


def _phase_and_ranges(
    estimate: SnapshotEstimate, name: str, truth: Mapping[str, State]
) -> Iterator[Row]:
    if cells := phase_cells(estimate, name, truth):
        parts = map("".join, zip(("", "uncertainty ", "error "), cells, strict=False))
        yield Row("", "phase", [", ".join(parts)])
    for peer, distance, spread in range_cells(estimate, name):
        yield Row("", "range", [f"{distance} to {peer}, uncertainty {spread}"])


def _sizes(sizes: Sizes, spread: Sizes) -> list[str]:
    return [
        "known" if predicted == 0 else _with_unit(size, scales)
        for size, predicted, scales in zip(sizes, spread, _UNITS, strict=True)
    ]


def _with_unit(size: float | None, scales: Mapping[str, float]) -> str:
    if size is None or math.isnan(size):
        return MISSING
    smallest, *larger = scales
    unit = next((unit for unit in reversed(larger) if size >= scales[unit]), smallest)
    return f"{_digits(size / scales[unit])} {unit}"


def _digits(value: float) -> str:
    """Two significant digits or more, and never an exponent."""
    decimals = 1 - math.floor(math.log10(value)) if 0 < value < math.inf else 0
    return f"{value:.{min(max(decimals, 0), 4)}f}"
