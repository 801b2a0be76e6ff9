"""Line plots in one style."""

from collections.abc import Sequence

import numpy as np

from hwsync.report.page import COLOURS, Figure, label

_MOST_MARKERS = 40


def colour_of(number: int) -> str:
    """The colour of the curve with this number, in every figure."""
    return COLOURS[number % len(COLOURS)]


def curve(name: str, number: int, x: np.ndarray, y: np.ndarray) -> Figure:
    """A named line. NaN leaves a gap."""
    return {
        "name": label(name),
        "x": x.tolist(),
        "y": y.tolist(),
        "mode": "lines+markers" if len(x) <= _MOST_MARKERS else "lines",
        "line": {"color": colour_of(number), "width": 1.5},
        "marker": {"size": 5},
    }


def curves_figure(
    title: str, x_title: str, y_title: str, curves: Sequence[Figure], log: str = ""
) -> Figure:
    """A figure of `curves`. `log` names the logarithmic axes: "y" or "xy"."""
    axes = {
        f"{axis}axis": {"title": {"text": text}} | (_log_axis(curves, axis) if axis in log else {})
        for axis, text in (("x", x_title), ("y", y_title))
    }
    legend = {"orientation": "h", "y": -0.25}
    # Beyond that the colours repeat, and only hovering tells the curves apart.
    named = sum(line.get("showlegend", True) for line in curves) <= len(COLOURS)
    layout = {"title": {"text": title}, "showlegend": named, "legend": legend} | axes
    return {"data": list(curves), "layout": layout}


def frequency_axis(frequencies_hz: np.ndarray) -> tuple[np.ndarray, dict[str, object]]:
    """The frequencies in MHz from the middle of their span, and an axis that says so."""
    middle_hz = (np.nanmin(frequencies_hz) + np.nanmax(frequencies_hz)) / 2
    middle_mhz = round(middle_hz / 1e6, 0 if np.nanmax(frequencies_hz) - middle_hz > 5e6 else 3)
    title = f"offset from {middle_mhz:.10g} MHz (MHz)"
    return (frequencies_hz / 1e6 - middle_mhz).round(5), {"title": {"text": title}}


def _log_axis(curves: Sequence[Figure], axis: str) -> dict[str, object]:
    """Ticks written in full, over a range that holds at least two of them."""
    values = np.array([value for line in curves for value in line[axis]], dtype=float)
    exponents = np.log10(values[np.isfinite(values) & (values > 0)])
    if not len(exponents):
        return {"type": "log"}
    margin = max(0.1 * np.ptp(exponents), 0.45 - np.ptp(exponents) / 2)
    low, high = exponents.min() - margin, exponents.max() + margin
    steps = (1, 2, 5) if high - low < 3 else (1,)
    ticks = [step * 10.0**power for power in range(int(low) - 1, int(high) + 1) for step in steps]
    texts = [f"{tick:g}" for tick in ticks]
    return {"type": "log", "range": [low, high], "tickvals": ticks, "ticktext": texts}
