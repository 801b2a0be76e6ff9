"""One link's channel: |H(f)|, power-delay profile, element phases and angle spectra."""

from collections.abc import Mapping

import numpy as np

from hwsync.model.geometry import SPEED_OF_LIGHT
from hwsync.model.results import LinkFit, SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Link, Snapshot
from hwsync.report import shapes
from hwsync.report.curves import colour_of, frequency_axis
from hwsync.report.page import Choice, Figure, Section, label
from hwsync.report.placement import Placement, placements
from hwsync.report.spectra import FLOOR_DB, angle_spectrum, array_response, delay_spectrum

CAPTION = (
    "Red is the direct path as estimated. Other peaks are multipath or sidelobes; phases off their "
    "rings, multipath or a faulty element. Angles are in the array's frame."
)
_MOST_LINKS = 256  # keeps the page at a size that can be mailed
_MOST_CELLS = 200  # of delay resolution, around the direct path
_MOST_CURVES, _MOST_POINTS = 16, 128  # of single elements' |H(f)|
_MARK = "#e8372c"
_HEIGHT = 290


def channel_section(setup: Setup, snapshot: Snapshot, estimate: SnapshotEstimate) -> Section:
    """One group of figures for each link, those in trouble first."""
    fits = {(fit.rx, fit.tx): fit for fit in estimate.links}
    states = {pair: fit.state for pair, fit in fits.items()}
    order = {"blocked": 0, "no_signal": 1, "used": 2, "unused": 3}
    links = [link for link in snapshot.links if is_measured(link)]
    links.sort(key=lambda link: order[states.get((link.rx, link.tx), "unused")])
    placed = placements(setup, estimate)
    groups = {}
    for link in links[:_MOST_LINKS]:
        pair = link.rx, link.tx
        remarks = ", ".join([states.get(pair, "unused").replace("_", " "), *link.flags])
        figures = channel_figures(setup, snapshot.frequencies_hz, link, placed, fits.get(pair))
        groups[f"{link.rx} from {link.tx} ({remarks})"] = list(figures.values())
    if not groups:
        return Section("Channel", "No link was measured in this snapshot.")
    caption = CAPTION
    if len(links) > _MOST_LINKS:
        caption += f" These are {_MOST_LINKS} of {len(links)} links, those in trouble first."
    return Section("Channel", caption, Choice("Link", groups))


def is_measured(link: Link) -> bool:
    """Whether the link's channel holds anything to draw."""
    return bool(np.nan_to_num(link.channel).any())


def channel_figures(
    setup: Setup,
    frequencies_hz: np.ndarray,
    link: Link,
    placed: Mapping[str, Placement],
    fit: LinkFit | None,
) -> dict[str, Figure]:
    """Those of magnitude, rx_phases, arrival, delay, tx_phases and departure that the link has."""
    rx, tx = placed[link.rx], placed[link.tx]
    direct_s = _direct_delay_s(link, rx, tx, fit)
    strongest_s = _strongest_delay_s(link.channel, frequencies_hz)
    # Summing the subcarriers at one delay leaves the other paths out of the element phases.
    turns = (frequencies_hz - frequencies_hz.mean()) * (direct_s or strongest_s)
    tap = np.tensordot(np.exp(2j * np.pi * turns), np.nan_to_num(link.channel), axes=1)

    def end(receives: bool) -> dict[str, Figure]:
        name, axis = (link.rx, 1) if receives else (link.tx, 2)
        if link.channel.shape[axis] == 1:
            return {}
        towards = rx.towards(tx) if receives else tx.towards(rx)
        measured_deg = None if fit is None else fit.arrival_deg if receives else fit.departure_deg
        angles_deg = measured_deg if towards is None else shapes.angles_deg(towards)
        elements = setup.elements_m(name) * frequencies_hz.mean() / SPEED_OF_LIGHT
        side, way, words = ("rx", "arrival", "at") if receives else ("tx", "departure", "from")
        channel = np.moveaxis(link.channel, axis, 0)
        response = array_response((tap if receives else tap.T) if tap.any() else channel)
        return {
            f"{side}_phases": _phase_figure(
                f"{side.upper()} element phases of {label(name)}", response, elements, angles_deg
            ),
            way: _angle_figure(
                f"Angle of {way} {words} {label(name)}", channel, elements, angles_deg
            ),
        }

    figures = {"magnitude": _magnitude_figure(link.channel, frequencies_hz)} | end(receives=True)
    if len(frequencies_hz) > 1:
        figures["delay"] = _delay_figure(link.channel, frequencies_hz, direct_s, strongest_s)
    figures |= end(receives=False)
    for figure in figures.values():
        figure["layout"] |= {"height": _HEIGHT, "showlegend": False}
    return figures


def _direct_delay_s(link: Link, rx: Placement, tx: Placement, fit: LinkFit | None) -> float | None:
    """The direct path's delay in the stored channel: by the poses, or else by the link alone."""
    delay_s = fit.delay_s if fit else None
    if not (
        rx.position_m is None
        or tx.position_m is None
        or rx.clock_offset_s is None
        or tx.clock_offset_s is None
    ):
        flight_s = float(np.linalg.norm(rx.position_m - tx.position_m)) / SPEED_OF_LIGHT
        delay_s = flight_s + rx.clock_offset_s - tx.clock_offset_s
    if not link.timed or delay_s is None or np.isnan(delay_s):
        return None
    return delay_s - (link.coarse_delay_s or 0.0)


def _strongest_delay_s(channel: np.ndarray, frequencies_hz: np.ndarray) -> float:
    if len(frequencies_hz) == 1:
        return 0.0
    spacing_hz = np.median(np.diff(frequencies_hz))
    # On a grid, since subcarriers may be missing; zero padding refines the delay.
    length = int(min(4 * np.ptp(frequencies_hz) / spacing_hz + 4, 2**14))
    places = np.rint((frequencies_hz - frequencies_hz[0]) / spacing_hz).astype(int) % length
    columns = np.nan_to_num(channel).reshape(len(channel), -1)
    columns = columns[:, np.argsort(-np.abs(columns).max(axis=0))[:32]]
    grid = np.zeros((length, columns.shape[1]), complex)
    grid[places] = columns / np.abs(columns).max()
    power = np.sum(np.abs(np.fft.ifft(grid, axis=0)) ** 2, axis=1)
    return float(power.argmax() / length / spacing_hz)


def _magnitude_figure(channel: np.ndarray, frequencies_hz: np.ndarray) -> Figure:
    """Each receive element's mean power over the transmit elements, and the mean of those."""
    magnitude = np.abs(channel).astype(float)
    scale = np.nanmax(magnitude)
    power = np.ma.masked_invalid(magnitude / scale) ** 2

    def decibels(mean: np.ndarray) -> np.ndarray:
        floored = np.maximum(np.ma.filled(mean, np.nan), 1e-9)
        return (10 * np.log10(floored) + 20 * np.log10(scale)).round(2)

    x, x_axis = frequency_axis(frequencies_hz)
    each_db, mean_db = decibels(power.mean(axis=2)), decibels(power.mean(axis=(1, 2)))
    every = slice(None, None, 1 + len(x) // _MOST_POINTS)
    # Of many elements, the weakest and the strongest are the ones to see.
    ranked = np.argsort(np.nansum(each_db, axis=0))
    shown = ranked[np.unique(np.linspace(0, len(ranked) - 1, _MOST_CURVES).round().astype(int))]
    # One trace with gaps, which a browser redraws much faster than one for each element.
    elements = {
        "x": np.tile([*x[every], np.nan], len(shown)).tolist(),
        "y": [value for number in shown for value in (*each_db[every, number].tolist(), None)],
        "text": np.repeat([f"element {n}" for n in shown], len(x[every]) + 1).tolist(),
        "line": {"color": "#a9cfe8", "width": 1},
        "hoverinfo": "x+y+text",
    }
    mean = {"x": x.tolist(), "y": mean_db.tolist(), "line": {"color": colour_of(0), "width": 2}}
    top = 5 * np.ceil(np.nanmax(each_db) / 5 + 0.5)
    bottom = max(min(top - 20, 5 * np.floor(np.nanmin(each_db) / 5)), top - 60)
    layout = {
        "title": {"text": "|H(f)| by RX element"},
        "xaxis": x_axis,
        "yaxis": {"title": {"text": "magnitude (dB)"}, "range": [bottom, top]},
    }
    traces = [elements | {"mode": "lines"}, mean | {"mode": "lines", "hoverinfo": "x+y"}]
    if len(x) == 1:
        traces = [{"y": each_db[0].tolist(), "mode": "markers", "hoverinfo": "x+y"}]
        layout["xaxis"] = _element_axis(len(ranked))
    return {"data": traces, "layout": layout}


def _element_axis(count: int) -> dict[str, object]:
    return {"title": {"text": "element"}, "range": [-0.7, count - 0.3], "dtick": -(-count // 8)}


def _delay_figure(
    channel: np.ndarray, frequencies_hz: np.ndarray, direct_s: float | None, strongest_s: float
) -> Figure:
    wrap_s, cell_s = 1 / np.median(np.diff(frequencies_hz)), 1 / np.ptp(frequencies_hz)
    cells = min(wrap_s / cell_s, _MOST_CELLS)
    lags_s = np.linspace(-0.25, 0.75, max(200, int(4 * cells))) * cells * cell_s
    if direct_s is not None:
        origin_s, axis = direct_s, "excess delay (ns)"
    else:
        origin_s, axis = strongest_s, "delay, modulo its wrap (ns)"
    power_db = delay_spectrum(channel, frequencies_hz, origin_s + lags_s)
    shown_s = lags_s + (origin_s if direct_s is None else 0)
    curve = {"x": (shown_s * 1e9).round(3).tolist(), "y": power_db.round(2).tolist()}
    layout = {
        "title": {"text": "Power-delay profile"},
        "xaxis": {"title": {"text": axis}},
        "yaxis": {"title": {"text": "power (dB)"}, "range": [FLOOR_DB, 1]},
        "shapes": [] if direct_s is None else [_vertical(0)],
    }
    return {"data": [curve | {"mode": "lines", "hoverinfo": "x+y"}], "layout": layout}


def _vertical(x: float) -> dict[str, object]:
    line = {"color": _MARK, "dash": "dot"}
    return {"type": "line", "x0": x, "x1": x, "y0": 0, "y1": 1, "yref": "paper", "line": line}


def _phase_figure(
    title: str,
    response: np.ndarray,
    elements_wavelengths: np.ndarray,
    angles_deg: np.ndarray | None,
) -> Figure:
    """Measured phases, against those of a plane wave from `angles_deg` where that is known."""
    numbers, traces = list(range(len(response))), []
    dots = {"x": numbers, "mode": "markers", "hoverinfo": "x+y+name"}
    if angles_deg is None or np.isnan(angles_deg[0]):
        measured_deg = np.angle(response * response[np.isfinite(response)][0].conj(), deg=True)
    else:
        towards = shapes.direction(*np.nan_to_num(angles_deg))
        expected = np.exp(2j * np.pi * elements_wavelengths @ towards)
        expected_deg, excess = np.angle(expected, deg=True), response * expected.conj()
        measured_deg = expected_deg + np.angle(excess * np.nansum(excess).conj(), deg=True)
        # A dot stays with its ring across 180 degrees, as far as the axis reaches.
        measured_deg -= 360 * np.sign(measured_deg) * (np.abs(measured_deg) > 200)
        ring = {"symbol": "circle-open", "size": 11, "color": _MARK}
        traces.append(dots | {"y": expected_deg.round(1).tolist(), "marker": ring, "name": "model"})
    dot = {"size": 6, "color": colour_of(0)}
    traces.append(dots | {"y": measured_deg.round(1).tolist(), "marker": dot, "name": "measured"})
    layout = {
        "title": {"text": title},
        "xaxis": _element_axis(len(numbers)),
        "yaxis": {"title": {"text": "phase (deg)"}, "range": [-210, 210], "dtick": 90},
    }
    return {"data": traces, "layout": layout}


def _angle_figure(
    title: str, channel: np.ndarray, elements_wavelengths: np.ndarray, angles_deg: np.ndarray | None
) -> Figure:
    # An array in the y-z plane cannot tell front from back, so only the front is drawn.
    flat = np.ptp(elements_wavelengths[:, 0]) < 1e-3
    width = max(np.ptp(elements_wavelengths, axis=0).max(), 1)
    count = int(np.clip(8 * width, 30, 60))  # about five points to a beam
    elevations_deg = np.linspace(-90, 90, 2 * count + 1)
    azimuths_deg = elevations_deg if flat else np.linspace(-180, 180, 4 * count + 1)
    directions = shapes.direction(*np.meshgrid(azimuths_deg, elevations_deg))
    power_db = angle_spectrum(channel, elements_wavelengths, directions.reshape(-1, 3))
    traces: list[Figure] = [
        {
            "type": "heatmap",
            "x": azimuths_deg.round(2).tolist(),
            "y": elevations_deg.round(2).tolist(),
            "z": power_db.reshape(directions.shape[:2]).round().astype(int).tolist(),
            "zmin": FLOOR_DB,
            "zmax": 0,
            "zsmooth": "fast",
            "colorscale": "Viridis",
            "colorbar": {"thickness": 10, "outlinewidth": 0, "xpad": 4, "title": {"text": "dB"}},
            "hoverinfo": "x+y+z",
        }
    ]
    lines = []
    if angles_deg is not None and np.isfinite(angles_deg[0]):
        azimuth, elevation = angles_deg
        if flat and abs(azimuth) > 90:
            azimuth, title = np.copysign(180, azimuth) - azimuth, f"{title} (behind)"
        if np.isnan(elevation):
            lines.append(_vertical(azimuth))
        else:
            ring = {"symbol": "circle-open-dot", "size": 14, "color": _MARK, "line": {"width": 2}}
            at = {"x": [azimuth], "y": [elevation]}
            traces.append(at | {"mode": "markers", "marker": ring, "hoverinfo": "x+y"})
    reach = azimuths_deg[-1]
    layout = {
        "title": {"text": title},
        "xaxis": {"title": {"text": "azimuth (deg)"}, "range": [-reach, reach], "dtick": reach / 2},
        "yaxis": {"title": {"text": "elevation (deg)"}, "range": [-90, 90], "dtick": 45},
        "shapes": lines,
    }
    return {"data": traces, "layout": layout}
