"""A self-calibration: its summary, the antennas' maps, and the chains."""

import numpy as np

from hwsync.model.array_model import AZIMUTHS_DEG, ELEVATIONS_DEG, ArrayModel
from hwsync.report.page import Cell, Choice, Figure, Section, Table, label

# By a map's name: its title, and the factor to that unit.
_MAPS = {
    "bending_deg": ("direction error (deg)", 1.0),
    "delay_m": ("delay (mm)", 1e3),
    "phase_deg": ("carrier phase (deg)", 1.0),
    "bending_std_deg": ("uncertainty of direction (deg)", 1.0),
    "delay_std_m": ("uncertainty of delay (mm)", 1e3),
    "phase_std_deg": ("uncertainty of carrier phase (deg)", 1.0),
    "links": ("links seen", 1.0),
}


def model_sections(model: ArrayModel) -> list[Section]:
    """The summary, each design's maps, and each aperture's chains."""
    rows = [[key, Cell(text, "prose")] for key, text in model.summary().items()]
    maps = {name: list(antenna_figures(model, name).values()) for name in model.antennas}
    chains = {name: list(element_figures(model, name).values()) for name in model.apertures}
    return [
        Section(
            "Self-calibration",
            "Residuals are RMS, of snapshots that the model had not seen.",
            Table(("", "finding"), rows),
        ),
        Section(
            "Antennas",
            "What each design adds to a direct path, beyond any declared patterns and relative to "
            "its boresight. The uncertainty is large where no link was seen.",
            Choice("Antenna", maps),
        ),
        Section(
            "Chains",
            "Each element's chains at the middle of the band, without the delay and the phase "
            "slope that the whole array shares.",
            Choice("Aperture", chains),
        ),
    ]


def antenna_figures(model: ArrayModel, name: str) -> dict[str, Figure]:
    """One design's maps over azimuth and elevation."""
    figures, maps = {}, model.antennas[name].maps
    for key, (title, factor) in _MAPS.items():
        if key in maps:
            signed = key in ("delay_m", "phase_deg")
            cells = {"type": "heatmap", "z": (maps[key] * factor).round(3).tolist()}
            cells |= {"x": AZIMUTHS_DEG.tolist(), "y": ELEVATIONS_DEG.tolist()}
            cells |= {"colorscale": "RdBu", "zmid": 0} if signed else {"colorscale": "Viridis"}
            layout = {
                "title": {"text": title},
                "xaxis": {"title": {"text": "azimuth (deg)"}},
                "yaxis": {"title": {"text": "elevation (deg)"}},
            }
            figures[key] = {"data": [cells], "layout": layout}
    return figures


def element_figures(model: ArrayModel, name: str) -> dict[str, Figure]:
    """One aperture's gain, phase and delay by element."""
    chains, width_hz = model.apertures[name].chains, model.band_hz[1] - model.band_hz[0]
    quantities = {
        ("gain", "dB"): chains[:, 0].real * 20 / np.log(10),
        ("phase", "deg"): np.angle(np.exp(chains[:, 0]), deg=True),
    }
    if chains.shape[1] > 1:
        quantities["delay", "ns"] = -1e9 * chains[:, 1].imag / (np.pi * width_hz)
    return {
        quantity: {
            "data": [
                {"name": side, "y": row.round(3).tolist(), "mode": "markers"}
                for side, row in zip(("RX", "TX"), values, strict=True)
            ],
            "layout": {
                "title": {"text": f"{quantity} of {label(name)}"},
                "xaxis": {"title": {"text": "element"}},
                "yaxis": {"title": {"text": f"{quantity} ({unit})"}},
            },
        }
        for (quantity, unit), values in quantities.items()
    }
