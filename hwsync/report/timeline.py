"""Pose and clock over time, and the clocks' Allan deviation."""

from array import array
from collections.abc import Iterator, Mapping

import numpy as np

from hwsync.model.geometry import State, degrees_from_rotation
from hwsync.model.results import SnapshotEstimate
from hwsync.report.accuracy import is_located, is_trusted
from hwsync.report.allan import allan_deviation
from hwsync.report.curves import colour_of, curve, curves_figure
from hwsync.report.page import Choice, Figure, Section

_MOST_POINTS = 2000  # to a curve

# The columns that are kept of an aperture in a snapshot.
_POSITION, _ORIENTATION, _CLOCK = slice(0, 3), slice(3, 6), slice(6, 7)
_ESTIMATE, _TRUTH = slice(0, 7), slice(7, 14)
_OK, _LOCATED, _CLOCK_STD, _COLUMNS = 14, 15, 16, 17


class Timeline:
    """Keeps 17 numbers of each aperture in each snapshot."""

    def __init__(self) -> None:
        self._indices, self._times_s = array("d"), array("d")
        self._rows: dict[str, array] = {}
        self._estimated: set[str] = set()  # a coherent estimate lists known apertures too

    def add(self, index: int, estimate: SnapshotEstimate, truth: Mapping[str, State]) -> None:
        """Append a snapshot."""
        for name in estimate.apertures.keys() - self._rows.keys():
            self._rows[name] = array("d", [np.nan] * _COLUMNS * len(self._indices))
        self._rows = {name: self._rows[name] for name in estimate.apertures} | self._rows
        self._indices.append(index)
        self._times_s.append(np.nan if estimate.time_s is None else estimate.time_s)
        for name, rows in self._rows.items():
            row = np.full(_COLUMNS, np.nan)
            if found := estimate.apertures.get(name):
                if found.covariance.any():
                    self._estimated.add(name)
                values = (found.position_m, found.orientation_deg, found.clock_offset_s)
                for columns, value in zip((_POSITION, _ORIENTATION, _CLOCK), values, strict=True):
                    row[columns] = np.nan if value is None else value
                row[_OK], row[_CLOCK_STD] = is_trusted(found), np.sqrt(found.covariance[6, 6])
                row[_LOCATED] = is_located(found)
            if true := truth.get(name):
                angles_deg = degrees_from_rotation(true.world_from_array)
                row[_TRUTH] = [*true.position_m, *angles_deg, true.clock_offset_s]
            rows.extend(row)

    def trajectories_m(self) -> dict[str, np.ndarray]:
        """By aperture, the positions that stand, shape (snapshot, 3), thinned for drawing."""
        paths = {name: table[table[:, _LOCATED] == 1, _POSITION] for name, table in self._tables()}
        return {
            name: path_m[_thinned(len(path_m))] for name, path_m in paths.items() if len(path_m) > 1
        }

    def figures(self) -> dict[str, dict[str, Figure]]:
        """By aperture, its position, orientation and clock over time."""
        time_s = np.array(self._times_s)
        timed = bool(np.isfinite(time_s).sum() > len(time_s) / 2)
        x = time_s - np.nanmin(time_s) if timed else np.array(self._indices)
        return {name: dict(_figures(x, timed, table)) for name, table in self._tables()}

    def sections(self) -> Iterator[Section]:
        """The sections on time. One snapshot has none."""
        if len(self._indices) < 2 or not self._estimated:
            return
        groups = {name: list(figures.values()) for name, figures in self.figures().items()}
        caption = (
            "Each quantity less its median, which the legend gives. Crosses mark estimates that "
            "are ambiguous or fit poorly; dotted lines are the truth, where the file has it."
        )
        yield Section("Pose and clock over time", caption, Choice("Aperture", groups))
        yield self._stability(np.array(self._times_s))

    def _tables(self) -> Iterator[tuple[str, np.ndarray]]:
        for name, rows in self._rows.items():
            if name in self._estimated:
                yield name, np.reshape(rows, (-1, _COLUMNS))

    def _stability(self, time_s: np.ndarray) -> Section:
        curves = []
        for number, (name, table) in enumerate(self._tables()):
            usable = (table[:, _OK] == 1) & (table[:, _CLOCK_STD] > 0)
            usable &= np.isfinite(table[:, _CLOCK.start])
            taus_s, deviations = allan_deviation(time_s[usable], table[usable, _CLOCK.start])
            if len(taus_s):
                # What white errors of the reported size would show, were the clock perfect.
                floor = np.sqrt(3 * np.mean(table[usable, _CLOCK_STD] ** 2)) / taus_s
                curves.append(curve(name, number, taus_s, deviations))
                curves.append(_dotted(curve(f"{name}, floor", number, taus_s, floor)))
        if not curves:
            return Section(
                "Clock stability",
                "The Allan deviation needs an estimated clock in five or more timed snapshots.",
            )
        caption = (
            "Overlapping Allan deviation of each estimated clock against the anchors' time. "
            "A curve on its dotted floor shows the measurement's noise, not the clock's. "
            "Tracking smooths the offsets, so judge short averaging times without it."
        )
        figure = curves_figure("", "averaging time (s)", "Allan deviation", curves, log="xy")
        return Section("Clock stability", caption, figure)


def _thinned(count: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int)


def _dotted(trace: Figure) -> Figure:
    return trace | {"mode": "lines", "showlegend": False, "line": trace["line"] | {"dash": "dot"}}


def _figures(x: np.ndarray, timed: bool, table: np.ndarray) -> Iterator[tuple[str, Figure]]:
    x_title = "time since the first snapshot (s)" if timed else "snapshot"
    # Thinning must not hide a failure, so failures are thinned by themselves.
    failures = np.flatnonzero(table[:, _OK] != 1)
    shown = np.union1d(_thinned(len(x)), failures[_thinned(len(failures))])
    x, table = x[shown], table[shown]
    failed = table[:, _OK] != 1
    clock_title = "Clock offset"
    if timed and (drift := _steady_drift(x[~failed], table[~failed, _CLOCK.start])):
        table[:, [_CLOCK.start, _TRUTH.stop - 1]] -= drift * x[:, None]
        clock_title += f", less a drift of {drift * 1e6:+.6g} ppm"
    quantities = (
        ("Position", _POSITION, ("x", "y", "z"), "mm", 1e3, lambda m: f"{m:z.4f} m"),
        ("Orientation", _ORIENTATION, ("yaw", "pitch", "roll"), "deg", 1, lambda d: f"{d:z.2f}"),
        (clock_title, _CLOCK, ("clock",), "ps", 1e12, lambda s: f"{s * 1e9:z.4f} ns"),
    )
    for title, columns, names, unit, scale, in_words in quantities:
        curves = []
        pairs = zip(table[:, _ESTIMATE][:, columns].T, table[:, _TRUTH][:, columns].T, strict=True)
        for number, (values, true) in enumerate(pairs):
            if np.isnan(values).all():
                continue
            if columns == _ORIENTATION:
                values, true = _unwrapped(values, true)
            median = np.nanmedian(values)
            y, name = scale * (values - median), f"{names[number]} {in_words(median)}"
            curves.append(curve(name, number, x, y.round(4)))
            if np.isfinite(true).any():
                curves.append(
                    _dotted(curve("truth", number, x, (scale * (true - median)).round(4)))
                )
            if failed.any():
                cross = {"symbol": "x", "size": 9, "color": colour_of(number)}
                style = {"mode": "markers", "marker": cross, "showlegend": False}
                curves.append(curve("not ok", number, x[failed], y[failed]) | style)
        if curves:
            yield (
                title.split()[0].lower(),
                curves_figure(title, x_title, f"change ({unit})", curves),
            )


def _steady_drift(time_s: np.ndarray, offset_s: np.ndarray) -> float:
    """The clock's drift in s/s, where it would hide everything else in a plot; otherwise 0."""
    present = np.isfinite(time_s) & np.isfinite(offset_s)
    time_s, offset_s = time_s[present], offset_s[present]
    if len(np.unique(time_s)) < 3:
        return 0.0
    drift = float(np.polyfit(time_s, offset_s, 1)[0])
    return drift if np.std(offset_s) > 20 * np.std(offset_s - drift * time_s) else 0.0


def _unwrapped(angles_deg: np.ndarray, true_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both without jumps at 180 degrees, and on the same turn."""
    angles_deg, present = angles_deg.copy(), np.isfinite(angles_deg)
    angles_deg[present] = np.unwrap(angles_deg[present], period=360)
    return angles_deg, angles_deg + (true_deg - angles_deg + 180) % 360 - 180
