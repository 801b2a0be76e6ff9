"""What the converters saw of one raw snapshot: levels, clipping, spectrum and envelope."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hwsync.model.raw import FULL_SCALE, RawHeader, RawSnapshot, Reception
from hwsync.report.curves import colour_of, frequency_axis
from hwsync.report.page import Cell, Choice, Figure, Section, Table, label

LEVELS_CAPTION = "Bars are each radio channel's RMS in its strongest reception; ticks, its peak."
_FLOOR_DBFS = -100
_FFT_LENGTH = 256
_MOST_CHANNELS, _MOST_POINTS, _MOST_LINKS = 8, 100, 256
_CLIPPED = "#c5221f"


class Level(NamedTuple):
    """One receiver in one snapshot. Levels are in dB of full scale, shape (radio channel,).

    Attributes:
        rms_dbfs: Of |I + jQ|, in the reception in which it is highest.
        peak_dbfs: The largest |I| or |Q|, which clips at 0.
        flags: Of all its receptions, such as "clipped".
    """

    rms_dbfs: np.ndarray
    peak_dbfs: np.ndarray
    flags: tuple[str, ...]


def levels(raw: RawSnapshot) -> dict[str, Level]:
    """The level of each aperture that received."""
    by_receiver: dict[str, list[Reception]] = {}
    for each in raw.receptions:
        by_receiver.setdefault(each.rx, []).append(each)
    return {name: _level(receptions) for name, receptions in by_receiver.items()}


def _level(receptions: Iterable[Reception]) -> Level:
    powers, peaks, flags = [], [], set[str]()
    for each in receptions:
        flags.update(each.flags)
        if each.samples.size:
            parts = each.samples.reshape(len(each.samples), -1).astype(np.float32) / FULL_SCALE
            powers.append(2 * np.mean(parts**2, axis=1))
            peaks.append(np.abs(parts).max(axis=1) ** 2)
    rms, peak = (_dbfs(np.max(it, axis=0)) if it else np.empty(0) for it in (powers, peaks))
    return Level(rms, peak, tuple(sorted(flags)))


def _dbfs(power: np.ndarray) -> np.ndarray:
    return (10 * np.log10(np.maximum(power, 10 ** (_FLOOR_DBFS / 10), dtype=float))).round(1)


def levels_figure(names: Sequence[str], by_name: dict[str, Level]) -> Figure:
    """A bar for each radio channel of the apertures `names`; red where the receiver clipped."""
    x: list[float] = []
    rms: list[float] = []
    peak: list[float] = []
    colours, hints, ticks = [], [], {}
    for number, name in enumerate(name for name in names if name in by_name):
        level = by_name[name]
        count = len(level.rms_dbfs)
        x += (number + 0.84 * ((np.arange(count) + 0.5) / max(count, 1) - 0.5)).tolist()
        rms += level.rms_dbfs.tolist()
        peak += level.peak_dbfs.tolist()
        colours += [_CLIPPED if "clipped" in level.flags else "#4d9fd6"] * count
        hints += [
            f"{label(name)}, channel {channel}: RMS {mean} dBFS, peak {most} dBFS"
            for channel, (mean, most) in enumerate(zip(*level[:2], strict=True))
        ]
        ticks[number] = "<br>".join(map(label, [name, *level.flags]))
    bottom = min(-60, 20 * np.floor(min(rms, default=0) / 20 - 0.1))
    both = {"x": x, "hovertext": hints, "hoverinfo": "text"}
    bars = {"type": "bar", "base": bottom, "y": [each - bottom for each in rms]}
    tick = {"symbol": "line-ew-open", "size": 4, "color": "#1f2933"}
    layout = {
        "title": {"text": "Receive levels"},
        "height": 300,
        "showlegend": False,
        "xaxis": {
            "title": {"text": "radio channels of each receiver"},
            "tickvals": list(ticks),
            "ticktext": list(ticks.values()),
            "range": [-0.5, max(len(ticks), 1) - 0.5],
            "showgrid": False,
        },
        "yaxis": {"title": {"text": "level (dBFS)"}, "range": [bottom, 3]},
        "shapes": [
            {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": 0, "y1": 0}
            | {"line": {"color": _CLIPPED, "width": 1, "dash": "dot"}}
        ],
    }
    peaks = {"y": peak, "mode": "markers", "marker": tick}
    return {"data": [both | bars | {"marker": {"color": colours}}, both | peaks], "layout": layout}


def capture_sections(names: Sequence[str], header: RawHeader, raw: RawSnapshot) -> list[Section]:
    """Levels by receiver, and the spectrum and envelope of each link."""
    by_name = levels(raw)
    rows = [
        [
            name,
            Cell(", ".join(level.flags) or "ok", "poor_fit" if level.flags else "ok"),
            f"{level.rms_dbfs.min()} to {level.rms_dbfs.max()}" if level.rms_dbfs.size else "-",
            level.peak_dbfs.max() if level.peak_dbfs.size else "-",
        ]
        for name in names
        if (level := by_name.get(name))
    ]
    table = Table(("receiver", "state", "RMS (dBFS)", "peak (dBFS)"), rows)
    links: dict[str, dict[int, Reception]] = {}
    for each in raw.receptions:
        if each.samples.size:
            links.setdefault(f"{each.rx} from {each.tx}", {}).setdefault(each.band, each)
    groups = {
        name: [
            spectrum_figure(header, [*bands.values()]),
            envelope_figure(header, bands[min(bands)]),
        ]
        for name, bands in list(links.items())[:_MOST_LINKS]
    }
    caption = (
        f"Each link's first reception in every sub-band, on up to {_MOST_CHANNELS} radio channels. "
        "A narrow peak is an interferer, a spur or the DC offset; a flat top in time is clipping."
    )
    return [
        Section("Levels", LEVELS_CAPTION, table, levels_figure(names, by_name)),
        Section("Spectrum", caption, *([Choice("Link", groups)] if groups else [])),
    ]


def spectrum_figure(header: RawHeader, receptions: Sequence[Reception]) -> Figure:
    """Welch's power spectral density of each radio channel, with the sub-bands side by side."""
    from scipy.signal import welch

    plan, frequencies_hz, densities = header.pilots, [], []
    for each in receptions:
        offsets_hz, density = welch(
            _complex(each),
            plan.sample_rate_hz,
            nperseg=min(_FFT_LENGTH, each.samples.shape[1]),
            detrend=False,
            return_onesided=False,
        )
        frequencies_hz += [plan.centres_hz[each.band] + np.fft.fftshift(offsets_hz), [np.nan]]
        densities += [np.fft.fftshift(density, axes=1), np.full((len(density), 1), np.nan)]
    x, x_axis = frequency_axis(np.concatenate(frequencies_hz))
    density_db = 10 * np.log10(np.maximum(np.hstack(densities), 1e-25))
    return _channels_figure("Power spectral density", x, x_axis, density_db, "PSD (dBFS/Hz)")


def envelope_figure(header: RawHeader, reception: Reception) -> Figure:
    """The largest |I| or |Q| of each radio channel against time, as a share of full scale."""
    peaks = np.abs(reception.samples[:_MOST_CHANNELS].astype(float)).max(axis=2) / FULL_SCALE
    starts = np.arange(0, peaks.shape[1], 1 + peaks.shape[1] // _MOST_POINTS)
    x = (1e6 * starts / header.pilots.sample_rate_hz).round(5)
    y = 100 * np.maximum.reduceat(peaks, starts, axis=1)
    figure = _channels_figure("Peak of I and Q", x, {"title": {"text": "time (us)"}}, y, "% of FS")
    figure["layout"]["yaxis"]["range"] = [0, 105]
    return figure


def _complex(reception: Reception) -> np.ndarray:
    return reception.samples[:_MOST_CHANNELS] @ np.array([1, 1j]) / FULL_SCALE


def _channels_figure(
    title: str, x: np.ndarray, x_axis: dict[str, object], y: np.ndarray, y_title: str
) -> Figure:
    traces = [
        {"name": f"channel {number}", "x": x.tolist(), "y": values.round(1).tolist()}
        | {"mode": "lines", "line": {"color": colour_of(number), "width": 1}}
        for number, values in enumerate(y)
    ]
    layout = {"title": {"text": title}, "xaxis": x_axis, "yaxis": {"title": {"text": y_title}}}
    return {"data": traces, "layout": layout | {"legend": {"orientation": "h", "y": -0.25}}}
