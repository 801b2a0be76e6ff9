"""How the beliefs of one snapshot converged."""

import itertools
from collections.abc import Sequence

import numpy as np

from hwsync.model.geometry import rotation_from_degrees, turn_between
from hwsync.model.results import Iteration
from hwsync.report.curves import curve, curves_figure
from hwsync.report.page import Figure, Section, label


def convergence_section(history: Sequence[Iteration]) -> Section:
    """Each belief's spread, and how far it still was from the result, against the round."""
    if not history:
        caption = "This estimate needed no search. If it is tracked, --snapshot 0 shows one."
        return Section("Convergence", caption)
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
    figures = [
        curves_figure("Spread of the belief", "round", "position (mm)", spreads, log="y"),
        curves_figure("Distance from the result", "round", "position (mm)", distances, log="y"),
        curves_figure("Turn from the result", "round", "orientation (deg)", turns, log="y"),
    ]
    stages = [
        (stage, [number for number, _ in steps])
        for stage, steps in itertools.groupby(enumerate(history), lambda pair: pair[1].stage)
    ]
    for figure in figures:
        _mark_stages(figure, stages, len(history))
    caption = "Rounds of belief propagation and refinement. The last round is the result."
    return Section("Convergence", caption, *figures)


def _gap(state: np.ndarray | None, final: np.ndarray) -> tuple[float, float]:
    """The distance in m and the angle in deg between two of `Iteration.states`."""
    if state is None or not np.isfinite([state[:6], final[:6]]).all():
        return np.nan, np.nan
    turn_rad = turn_between(rotation_from_degrees(state[3:6]), rotation_from_degrees(final[3:6]))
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
            "label": {"text": label(stage), "textposition": "top center", "font": {"size": 10}},
        }
        for number, (stage, steps) in enumerate(stages)
    ]
