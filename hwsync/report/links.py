"""Each link's SNR and fit, as matrices of receiver against transmitter."""

from collections.abc import Callable, Mapping, Sequence

from hwsync.model.results import LinkFit
from hwsync.report.page import Figure, Section, label

Pair = tuple[str, str]

_MOST_LABELLED = 12  # apertures; beyond that, numbers no longer fit their cells
_STATE_WORDS = {"used": "", "unused": "", "blocked": "blocked", "no_signal": "no signal"}


def links_section(names: Sequence[str], fits: Sequence[LinkFit]) -> Section:
    """The matrices over those of the apertures `names` that receive, and those that transmit."""
    if not fits:
        return Section("Links", "This snapshot has no links.")
    caption = (
        "SNR is the direct path's, per channel entry. The fit is the share of a link's energy "
        "that the direct path explains; noise and multipath are the rest."
    )
    return Section("Links", caption, *link_figures(names, fits).values())


def link_figures(names: Sequence[str], fits: Sequence[LinkFit]) -> dict[str, Figure]:
    """The matrices snr, fit and paths."""
    return {
        "snr": snr_figure(names, fits),
        "fit": _matrix(names, fits, "Fit (%)", _percent, (0, 100)),
        "paths": _matrix(names, fits, "Paths fitted", lambda fit: fit.paths or None, (0, 40), 0),
    }


def snr_figure(
    names: Sequence[str], fits: Sequence[LinkFit], faults: Mapping[Pair, str] | None = None
) -> Figure:
    """Each link's SNR and state. `faults` has, by (rx, tx), a word for a link that failed."""
    return _matrix(names, fits, "SNR (dB)", lambda fit: fit.snr_db, (-20, 30), faults=faults)


def _percent(fit: LinkFit) -> float | None:
    return None if fit.direct_fraction is None else 100 * fit.direct_fraction


def _matrix(
    names: Sequence[str],
    fits: Sequence[LinkFit],
    title: str,
    value_of: Callable[[LinkFit], float | None],
    span: tuple[float, float],
    decimals: int = 1,
    faults: Mapping[Pair, str] | None = None,
) -> Figure:
    receivers, transmitters = {fit.rx for fit in fits}, {fit.tx for fit in fits}
    rows = [name for name in names if name in receivers]
    columns = [name for name in names if name in transmitters]
    values: list[list[float | None]] = [[None] * len(columns) for _ in rows]
    hints = [[""] * len(columns) for _ in rows]
    annotations, frames, crowded = [], [], max(len(rows), len(columns)) > _MOST_LABELLED
    for fit in fits:
        row, column, value = rows.index(fit.rx), columns.index(fit.tx), value_of(fit)
        number = "" if value is None else f"{value:.{decimals}f}"
        values[row][column] = value
        fault = label((faults or {}).get((fit.rx, fit.tx), ""))
        state = fault or fit.state
        hints[row][column] = f"{label(fit.rx)} from {label(fit.tx)}: {number} ({state})"
        words = "<br>".join(filter(None, [number, fault or _STATE_WORDS[fit.state]]))
        if not crowded:
            text = words or fit.state
            annotations.append({"x": column, "y": row, "text": text, "showarrow": False})
        if fault or fit.state in ("blocked", "no_signal"):
            box = {"x0": column - 0.47, "x1": column + 0.47, "y0": row - 0.47, "y1": row + 0.47}
            frames.append(box | {"type": "rect", "line": {"color": "#c5221f", "width": 2}})
    heatmap = {
        "type": "heatmap",
        "z": values,
        "zmin": span[0],
        "zmax": span[1],
        "text": hints,
        "hoverinfo": "text",
        "hoverongaps": False,
        "xgap": 0 if crowded else 2,
        "ygap": 0 if crowded else 2,
        "colorscale": [[0, "#f3f8fc"], [1, "#4d9fd6"]],
        "showscale": crowded,
        "colorbar": {"thickness": 10},
    }
    layout = {
        "title": {"text": title},
        "height": 300 if len(rows) <= 6 else 460,
        "meta": {"rx": rows, "tx": columns},
        "xaxis": _ticks(columns)
        | {"title": {"text": "transmitter"}, "range": [-0.5, len(columns) - 0.5]},
        "yaxis": _ticks(rows) | {"title": {"text": "receiver"}, "range": [len(rows) - 0.5, -0.5]},
        "annotations": annotations,
        "shapes": frames,
    }
    return {"data": [heatmap], "layout": layout}


def _ticks(names: Sequence[str]) -> dict[str, object]:
    """A numbered axis with named ticks, since plotly would take names such as "1" for numbers."""
    named = range(0, len(names), 1 + len(names) // 20)
    texts = [label(names[number]) for number in named]
    return {"tickvals": list(named), "ticktext": texts, "showgrid": False, "fixedrange": True}
