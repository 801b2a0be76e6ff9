"""How the beliefs of one snapshot converged."""

import itertools
from collections.abc import Sequence

import numpy as np

from hwsync.model.geometry import rotation_from_degrees, turn_between
from hwsync.model.results import Iteration
from hwsync.report.curves import curve, curves_figure
from hwsync.report.page import Figure, Section, label


def convergence_section(history: Sequence[Iteration]) -> Section:
    """The report's section for `convergence_figures`."""
    if not history:
        caption = "This estimate needed no search. If it is tracked, --snapshot 0 shows one."
        return Section("Convergence", caption)
    stages = ", then ".join(dict.fromkeys(step.stage for step in history))
    caption = f"Iterations by stage: {stages}. The last iteration is the result."
    return Section("Convergence", caption, *convergence_figures(history).values())


def convergence_figures(history: Sequence[Iteration]) -> dict[str, Figure]:
    """Each belief's spread, and how far it still was from the result, against the iteration."""
    if not history:
        return {}
    rounds = np.arange(1, len(history) + 1)
    spreads, distances, turns = [], [], []
    for number, (name, final) in enumerate(history[-1].states.items()):
        spread_m = np.array([step.spread_m.get(name, np.nan) for step in history])
        distance_m, turn_deg = np.transpose(
            [_gap(step.states.get(name), final) for step in history]
        )
        spreads.append(curve(name, number, rounds, _positive(1e3 * spread_m)))
        distances.append(curve(name, number, rounds, _positive(1e3 * distance_m)))
        turns.append(curve(name, number, rounds, _positive(turn_deg)))
    plots = {
        "spread": ("Spread of the belief", "position (mm)", spreads),
        "position": ("Distance from the result", "position (mm)", distances),
        "orientation": ("Rotation from the result", "orientation (deg)", turns),
    }
    figures = {
        key: curves_figure(title, "iteration", y_title, curves, log="y")
        for key, (title, y_title, curves) in plots.items()
        if any(np.isfinite(line["y"]).any() for line in curves)
    }
    stages = [
        (stage, [number for number, _ in steps])
        for stage, steps in itertools.groupby(enumerate(history), lambda pair: pair[1].stage)
    ]
    for figure in figures.values():
        _mark_stages(figure, stages, len(history))
    return figures


def _gap(state: np.ndarray | None, final: np.ndarray) -> tuple[float, float]:
    """The distance in m and the angle in deg between two of `Iteration.states`."""
    if state is None:
        return np.nan, np.nan
    turn_rad = np.full(3, np.nan)
    if np.isfinite([state[3:6], final[3:6]]).all():
        turn_rad = turn_between(*map(rotation_from_degrees, (state[3:6], final[3:6])))
    return float(np.linalg.norm(state[:3] - final[:3])), np.degrees(np.linalg.norm(turn_rad))


def _positive(values: np.ndarray) -> np.ndarray:
    """A logarithmic axis has no room for zero, nor for rounding errors about it."""
    return np.where(values > 1e-6, values, np.nan)


def _mark_stages(figure: Figure, stages: Sequence[tuple[str, list[int]]], rounds: int) -> None:
    layout = figure["layout"]
    layout["xaxis"] |= {"range": [0.5, rounds + 0.5], "dtick": 1 + rounds // 12, "showgrid": False}
    layout["shapes"] = [
        {
            "type": "rect",
            "layer": "below",
            "x0": steps[0] + 0.5,
            "x1": steps[-1] + 1.5,
            "y0": 0,
            "y1": 1,
            "yref": "paper",
            "line": {"width": 0},
            "fillcolor": "rgba(92,104,117,0.07)" if number % 2 else "rgba(0,0,0,0)",
        }
        for number, (_, steps) in enumerate(stages)
    ]
    # A short stage is narrower than its name, so names hang inwards, on alternate lines.
    layout["annotations"] = [
        {
            "text": label(stage),
            "x": steps[-1] + 1.5 if (late := steps[0] > rounds / 2) else steps[0] + 0.5,
            "xanchor": "right" if late else "left",
            "y": 1,
            "yref": "paper",
            "yanchor": "top",
            "yshift": -14 * (number % 3),
            "showarrow": False,
            "font": {"size": 11, "color": "#5c6875"},
        }
        for number, (stage, steps) in enumerate(stages)
    ]
