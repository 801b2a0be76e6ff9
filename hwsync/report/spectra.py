"""Delay and angle spectra of the measured channels, beside the direct path as estimated."""

import numpy as np

from hwsync.model.geometry import SPEED_OF_LIGHT
from hwsync.model.results import SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Link, Snapshot
from hwsync.report.page import Choice, Figure, Section, label
from hwsync.report.placement import Placement, placements

_FLOOR_DB = -30
_MOST_LINKS = 256  # keeps the page at a size that can be mailed
_MOST_CELLS = 200  # of delay resolution, around the direct path
_MOST_COLUMNS = 512  # of the channel, summed into one spectrum
_MARK = "#e8372c"


def spectra_section(setup: Setup, snapshot: Snapshot, estimate: SnapshotEstimate) -> Section:
    """One group of figures for each link, those in trouble first."""
    states = {(fit.rx, fit.tx): fit.state for fit in estimate.links}
    order = {"blocked": 0, "no_signal": 1, "used": 2, "unused": 3}
    links = [link for link in snapshot.links if np.nan_to_num(link.channel).any()]
    links.sort(key=lambda link: order[states.get((link.rx, link.tx), "unused")])
    placed = placements(setup, estimate)
    groups = {}
    for link in links[:_MOST_LINKS]:
        state = states.get((link.rx, link.tx), "unused")
        remarks = ", ".join([state.replace("_", " "), *link.flags])
        if figures := _link_figures(setup, snapshot.frequencies_hz, link, placed):
            groups[f"{link.rx} from {link.tx} ({remarks})"] = figures
    if not groups:
        return Section("Spectra", "No link has more than one frequency or element.")
    caption = (
        "Power against delay, and against direction in each array's own frame, in dB below the "
        "peak. Red marks the direct path as estimated; other peaks are reflections or sidelobes."
    )
    if len(links) > _MOST_LINKS:
        caption += f" These are {_MOST_LINKS} of {len(links)} links, those in trouble first."
    return Section("Spectra", caption, Choice("Link", groups))


def delay_spectrum(
    channel: np.ndarray, frequencies_hz: np.ndarray, delays_s: np.ndarray
) -> np.ndarray:
    """Power in dB below the peak, shape (delay,), of a channel whose first axis is frequency."""
    offsets_hz = frequencies_hz - frequencies_hz.mean()
    return _scan(delays_s[:, None], offsets_hz[:, None], channel)


def angle_spectrum(
    channel: np.ndarray, elements_wavelengths: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """Power in dB below the peak, shape (direction,), of a channel whose first axis is element.

    `elements_wavelengths`, shape (element, 3), and unit `directions` are in the array's frame.
    """
    return _scan(-directions, elements_wavelengths, channel)


def _scan(points: np.ndarray, axis: np.ndarray, channel: np.ndarray) -> np.ndarray:
    """Sums the channel's first axis with weights exp(2j pi points . axis), the rest in power."""
    columns = np.nan_to_num(channel).reshape(len(channel), -1)
    columns = columns[:, columns.any(axis=0)]
    columns = columns[:, :: -(-columns.shape[1] // _MOST_COLUMNS)]
    columns = columns / np.abs(columns).max()
    if columns.shape[1] > len(columns):  # fewer columns with the same power in every direction
        columns = np.linalg.qr(columns.T).R.T
    blocks = np.array_split(points, 1 + len(points) * len(axis) // 2**21)
    sums = (np.exp(2j * np.pi * (block @ axis.T)) @ columns for block in blocks)
    power = np.concatenate([np.sum(np.abs(block) ** 2, axis=1) for block in sums])
    return 10 * np.log10(np.maximum(power / power.max(), 10 ** (_FLOOR_DB / 10)))


def _link_figures(
    setup: Setup, frequencies_hz: np.ndarray, link: Link, placed: dict[str, Placement]
) -> list[Figure]:
    rx, tx = placed[link.rx], placed[link.tx]
    figures = []
    if len(frequencies_hz) > 1:
        figures.append(_delay_figure(link, frequencies_hz, _direct_delay_s(link, rx, tx)))
    wavelength_m = SPEED_OF_LIGHT / frequencies_hz.mean()
    ends = (("Arrival at", link.rx, 1, rx, tx), ("Departure from", link.tx, 2, tx, rx))
    for words, name, axis, own, peer in ends:
        if link.channel.shape[axis] > 1:
            elements = setup.elements_m(name) / wavelength_m
            channel = np.moveaxis(link.channel, axis, 0)
            title = f"{words} {label(name)}"
            figures.append(_angle_figure(title, channel, elements, _direction(own, peer)))
    return figures


def _direct_delay_s(link: Link, rx: Placement, tx: Placement) -> float | None:
    """The direct path's delay in the stored channel, where the estimate fixes it."""
    if not link.timed or rx.position_m is None or tx.position_m is None:
        return None
    if rx.clock_offset_s is None or tx.clock_offset_s is None:
        return None
    flight_s = float(np.linalg.norm(rx.position_m - tx.position_m)) / SPEED_OF_LIGHT
    return flight_s + rx.clock_offset_s - tx.clock_offset_s - (link.coarse_delay_s or 0.0)


def _direction(own: Placement, peer: Placement) -> np.ndarray | None:
    if own.world_from_array is None or own.position_m is None or peer.position_m is None:
        return None
    return (peer.position_m - own.position_m) @ own.world_from_array


def _delay_figure(link: Link, frequencies_hz: np.ndarray, direct_s: float | None) -> Figure:
    wrap_s, cell_s = 1 / np.median(np.diff(frequencies_hz)), 1 / np.ptp(frequencies_hz)
    cells = min(wrap_s / cell_s, _MOST_CELLS)
    lags_s = np.linspace(-0.25, 0.75, max(200, int(4 * cells))) * cells * cell_s
    if direct_s is not None:
        origin_s, axis = direct_s, "delay after the direct path (ns)"
    else:
        power = np.abs(np.fft.ifft(np.nan_to_num(link.channel), axis=0)) ** 2
        origin_s = np.argmax(power.sum(axis=(1, 2))) * wrap_s / len(frequencies_hz)
        axis = "delay, modulo its wrap (ns)"
    power_db = delay_spectrum(link.channel, frequencies_hz, origin_s + lags_s)
    shown_s = lags_s + (origin_s if direct_s is None else 0)
    curve = {"x": (shown_s * 1e9).round(3).tolist(), "y": power_db.round(2).tolist()}
    mark = {"type": "line", "x0": 0, "x1": 0, "y0": 0, "y1": 1, "yref": "paper"}
    layout = {
        "title": {"text": "Delay"},
        "xaxis": {"title": {"text": axis}},
        "yaxis": {"title": {"text": "power (dB)"}, "range": [_FLOOR_DB, 1]},
        "shapes": [] if direct_s is None else [mark | {"line": {"color": _MARK, "dash": "dot"}}],
    }
    return {"data": [curve | {"mode": "lines", "hoverinfo": "x+y"}], "layout": layout}


def _angle_figure(
    title: str, channel: np.ndarray, elements_wavelengths: np.ndarray, peer: np.ndarray | None
) -> Figure:
    # An array in the y-z plane cannot tell front from back, so only the front is drawn.
    flat = np.ptp(elements_wavelengths[:, 0]) < 1e-3
    width = max(np.ptp(elements_wavelengths, axis=0).max(), 1)
    count = int(np.clip(8 * width, 30, 60))  # about five points to a beam
    elevations_deg = np.linspace(-90, 90, 2 * count + 1)
    azimuths_deg = elevations_deg if flat else np.linspace(-180, 180, 4 * count + 1)
    azimuth, elevation = np.meshgrid(np.radians(azimuths_deg), np.radians(elevations_deg))
    level = np.cos(elevation)
    directions = np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], -1)
    power_db = angle_spectrum(channel, elements_wavelengths, directions.reshape(-1, 3))
    traces: list[Figure] = [
        {
            "type": "heatmap",
            "x": azimuths_deg.round(2).tolist(),
            "y": elevations_deg.round(2).tolist(),
            "z": power_db.reshape(azimuth.shape).round().astype(int).tolist(),
            "zmin": _FLOOR_DB,
            "zmax": 0,
            "zsmooth": "best",
            "colorscale": "Viridis",
            "colorbar": {"thickness": 10, "outlinewidth": 0},
            "hoverinfo": "x+y+z",
        }
    ]
    if peer is not None:
        x, y, z = peer
        if flat and x < 0:
            x, title = -x, f"{title} (from behind)"
        marker = {"symbol": "circle-open-dot", "size": 14, "color": _MARK, "line": {"width": 2}}
        at = {"x": [np.degrees(np.arctan2(y, x))], "y": [np.degrees(np.arctan2(z, np.hypot(x, y)))]}
        traces.append(at | {"mode": "markers", "marker": marker, "hoverinfo": "x+y"})
    layout = {
        "title": {"text": title},
        "showlegend": False,
        "xaxis": {"title": {"text": "azimuth (deg)"}, "range": azimuths_deg[[0, -1]], "dtick": 45},
        "yaxis": {"title": {"text": "elevation (deg)"}, "range": [-90, 90], "dtick": 45},
    }
    return {"data": traces, "layout": layout}
