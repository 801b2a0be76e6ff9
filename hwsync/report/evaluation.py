"""The page of `hwsync evaluate`: the paper's figures, and the errors beside the bound."""

from collections.abc import Callable, Sequence

import numpy as np

from hwsync.model.planning import Accuracy
from hwsync.report.curves import curve, curves_figure
from hwsync.report.page import Choice, Figure, Section, Table, render_page
from hwsync.report.planning_rows import EVALUATION_HEADER, QUANTITIES, SCALES, evaluation_rows

_TITLES = ("Position", "Orientation", "Clock offset")
_MOST_STEPS = 1000  # of a distribution's curve

Results = Sequence[Accuracy]


def evaluation_page(results: Results, subtitle: str, notes: Sequence[str]) -> str:
    """One self-contained page."""
    estimated = [index for index in range(3) if any(_estimated(it, index) for it in results)]

    def by_snr(figure: Callable[[Results, int], Figure]) -> Choice:
        levels: dict[str, list[Accuracy]] = {}
        for it in results:
            levels.setdefault(f"{it.snr_db:g} dB", []).append(it)
        groups = {snr: [figure(level, i) for i in estimated] for snr, level in levels.items()}
        return Choice("SNR", groups)

    sections = [
        Section(
            "RMSE against SNR",
            "Over all runs, whatever their status. Dashed: the Cramer-Rao bound.",
            *notes,
            *(_against_snr(results, index) for index in estimated),
        ),
        Section(
            "Distribution of the errors",
            "The share of the runs whose error is at most this large.",
            by_snr(_distribution),
        ),
        Section(
            "RMSE by iteration",
            "A run that ends early keeps its last error. Dashed: the bound.",
            by_snr(_by_iteration),
        ),
        Section(
            "Figures",
            "The 95% region is counted over the runs that are ok; all else over all runs.",
            Table(EVALUATION_HEADER, list(evaluation_rows(results))),
        ),
    ]
    return render_page("hwsync evaluation", sections, subtitle)


def _estimated(accuracy: Accuracy, quantity: int) -> bool:
    return bool(accuracy.bound[quantity] != 0 and np.isfinite(accuracy.rmse[quantity]))


def _against_snr(results: Results, quantity: int) -> Figure:
    curves = []
    for number, name in enumerate(dict.fromkeys(it.aperture for it in results)):
        own = [it for it in results if it.aperture == name and _estimated(it, quantity)]
        if own:
            snr_db = np.array([it.snr_db for it in own])
            rmse, bound = (np.array([(it.rmse, it.bound) for it in own]) * SCALES)[..., quantity].T
            curves += _with_bound(name, number, snr_db, rmse, bound)
    return _log_figure(quantity, "SNR per channel entry (dB)", curves)


def _by_iteration(level: Results, quantity: int) -> Figure:
    curves = []
    for number, it in enumerate(level):
        if _estimated(it, quantity):
            rmse = it.rmse_by_iteration[:, quantity] * SCALES[quantity]
            bound = np.full(len(rmse), it.bound[quantity] * SCALES[quantity])
            curves += _with_bound(it.aperture, number, np.arange(len(rmse)) + 1, rmse, bound)
    return _log_figure(quantity, "iteration", curves)


def _distribution(level: Results, quantity: int) -> Figure:
    curves = []
    for number, it in enumerate(level):
        if _estimated(it, quantity):
            errors = np.sort(it.errors[:, quantity]) * SCALES[quantity]
            kept = np.unique(np.linspace(0, len(errors) - 1, _MOST_STEPS).round().astype(int))
            steps = curve(it.aperture, number, errors[kept], (kept + 1) / len(errors))
            curves.append(steps | {"mode": "lines", "line": steps["line"] | {"shape": "hv"}})
    x_title = f"error of {QUANTITIES[quantity]}"
    return curves_figure(_TITLES[quantity], x_title, "share of runs", curves, log="x")


def _with_bound(
    name: str, number: int, x: np.ndarray, rmse: np.ndarray, bound: np.ndarray
) -> list[Figure]:
    errors, least = curve(name, number, x, rmse), curve(f"{name} bound", number, x, bound)
    least["line"]["dash"] = "dash"
    # A line through one point shows nothing.
    least |= {"mode": "lines" if len(x) > 1 else "markers", "marker": {"symbol": "x-thin-open"}}
    return [errors | {"legendgroup": number}, least | {"legendgroup": number, "showlegend": False}]


def _log_figure(quantity: int, x_title: str, curves: Sequence[Figure]) -> Figure:
    y_title = f"RMSE of {QUANTITIES[quantity]}"
    return curves_figure(_TITLES[quantity], x_title, y_title, curves, log="y")
