"""A stored calibration: the gain and phase of every transmit and receive chain."""

import numpy as np

from hwsync.model.chains import Calibration, Chains
from hwsync.report.curves import colour_of, frequency_axis
from hwsync.report.page import Choice, Figure, Section, Table, label

_HEADER = ("aperture", "chains", "delay (ns)", "gain spread", "IQ image", "residual", "dead ports")
_MOST_PORTS, _MOST_POINTS = 64, 128


def chain_sections(calibration: Calibration) -> list[Section]:
    """A table of all apertures, and the responses of each."""
    rows, groups = [], {}
    for name in dict.fromkeys([*calibration.tx, *calibration.rx]):
        for number, (side, chains) in enumerate(_sides(calibration, name).items()):
            rows.append(["" if number else name, side, *_cells(chains)])
        groups[name] = list(chain_figures(calibration, name).values())
    summary = (
        "Only the product of a TX and an RX chain has meaning. The IQ image is the worst "
        "channel's; the residual is what the fit leaves of the reference."
    )
    responses = (
        "A curve for each port, without the delay in the table. A phase that slopes is a delay of "
        "that port alone; ripple is a mismatch or a filter."
    )
    return [
        Section("Chains", summary, Table(_HEADER, rows)),
        Section("Chain responses", responses, Choice("Aperture", groups, columns=2)),
    ]


def chain_figures(calibration: Calibration, name: str) -> dict[str, Figure]:
    """One aperture's tx_gain, tx_phase, rx_gain and rx_phase against frequency."""
    every = slice(None, None, 1 + calibration.points_hz.shape[1] // _MOST_POINTS)
    x, x_axis = frequency_axis(_in_a_row(calibration.points_hz[:, every]))
    figures = {}
    for side, chains in _sides(calibration, name).items():
        response = chains.response[:, every, :_MOST_PORTS]
        quantities = (
            ("gain", "dB", _decibels(response)),
            ("phase", "deg", np.degrees(_unwrapped(response))),
        )
        for quantity, unit, values in quantities:
            traces = [
                {"name": f"port {port}", "x": x.tolist(), "mode": "lines"}
                | {"y": _in_a_row(values[..., port]).round(2).tolist()}
                | {"line": {"color": colour_of(port), "width": 1}}
                for port in range(response.shape[2])
            ]
            layout = {
                "title": {"text": f"{side} {quantity} of {label(name)}"},
                "xaxis": x_axis,
                "yaxis": {"title": {"text": f"{quantity} ({unit})"}},
                "showlegend": False,
            }
            figures[f"{side.lower()}_{quantity}"] = {"data": traces, "layout": layout}
    return figures


def _sides(calibration: Calibration, name: str) -> dict[str, Chains]:
    sides = {"TX": calibration.tx, "RX": calibration.rx}
    return {side: by_name[name] for side, by_name in sides.items() if name in by_name}


def _cells(chains: Chains) -> list[str]:
    alive = np.isfinite(chains.response).any(axis=(0, 1))
    gains_db = _decibels(np.sqrt(np.nanmean(np.abs(chains.response[..., alive]) ** 2, axis=(0, 1))))
    image = np.abs(np.nan_to_num(chains.image)).max(initial=0)
    return [
        f"{chains.delay_s * 1e9:+z.3f}",
        f"{np.ptp(gains_db):.1f} dB" if alive.any() else "-",
        f"{20 * np.log10(image):.0f} dB" if image else "-",
        f"{chains.residual_db:.1f} dB",
        ", ".join(map(str, np.flatnonzero(~alive))) or "none",
    ]


def _decibels(amplitude: np.ndarray) -> np.ndarray:
    return 20 * np.log10(np.maximum(np.abs(amplitude), 1e-15, dtype=float))


def _unwrapped(response: np.ndarray) -> np.ndarray:
    """Phases in rad, continuous within each band, and between -pi and pi at its middle."""
    phase_rad = np.unwrap(np.angle(np.nan_to_num(response)).astype(float), axis=1)
    turns = np.round(phase_rad[:, [phase_rad.shape[1] // 2]] / (2 * np.pi))
    return np.where(np.isnan(response), np.nan, phase_rad - 2 * np.pi * turns)


def _in_a_row(by_band: np.ndarray) -> np.ndarray:
    """The bands of shape (band, point) one after another, with a gap after each."""
    return np.pad(by_band, ((0, 0), (0, 1)), constant_values=np.nan).ravel()
