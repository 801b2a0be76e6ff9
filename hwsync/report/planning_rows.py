"""Bounds and evaluations as rows of text and as JSON."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from hwsync.model.planning import Accuracy, Bound

# For position, orientation and clock: the heading, the factor from SI to its unit, the JSON key.
QUANTITIES = ("position (mm)", "orientation (deg)", "clock (ps)")
SCALES = np.array([1e3, 1, 1e12])
_KEYS = ("position_m", "orientation_deg", "clock_offset_s")

BOUND_HEADER = ("aperture", "status", *QUANTITIES)
EVALUATION_HEADER = ("SNR (dB)", "aperture", "", *QUANTITIES, "in 95% region", "status")


def bound_rows(bound: Bound) -> Iterator[list[str]]:
    """The rows under BOUND_HEADER."""
    for name, aperture in bound.apertures.items():
        yield [name, aperture.status, *_cells([getattr(aperture, key) for key in _KEYS])]
        if aperture.percentile_90:
            yield ["", "90% of layouts", *_cells(aperture.percentile_90)]


def evaluation_rows(results: Iterable[Accuracy]) -> Iterator[list[str]]:
    """The rows under EVALUATION_HEADER."""
    for it in results:
        statuses = ", ".join(f"{count} {status}" for status, count in _counts(it).items())
        coverage = "-" if np.isnan(it.coverage) else f"{it.coverage:.1%}"
        errors = _cells(np.where(it.bound == 0, 0, it.rmse))
        yield [f"{it.snr_db:g}", it.aperture, "RMSE", *errors, coverage, statuses]
        yield ["", "", "bound", *_cells(it.bound), "", ""]
        ratios = ["-" if np.isnan(ratio) else f"{ratio:.2f}" for ratio in it.ratio]
        yield ["", "", "ratio", *ratios, "", ""]


def bound_json(bound: Bound) -> dict[str, Any]:
    """The document of `hwsync bound --json`."""
    document = dataclasses.asdict(bound)
    for entry in document["apertures"].values():
        if entry["covariance"] is not None:
            entry["covariance"] = entry["covariance"].tolist()
        if entry["percentile_90"] is not None:
            entry["percentile_90"] = dict(zip(_KEYS, entry["percentile_90"], strict=True))
    return document


def evaluation_json(results: Iterable[Accuracy]) -> dict[str, Any]:
    """The document of `hwsync evaluate --json`."""
    entries = [
        {
            "aperture": it.aperture,
            "snr_db": it.snr_db,
            "runs": len(it.statuses),
            "statuses": _counts(it),
            "coverage": _plain(it.coverage),
            "rmse": _keyed(it.rmse),
            "bound": _keyed(it.bound),
            "ratio": _keyed(it.ratio),
            "errors": _keyed(it.errors.T),
            "rmse_by_iteration": _keyed(it.rmse_by_iteration.T),
        }
        for it in results
    ]
    return {"results": entries}


def _counts(accuracy: Accuracy) -> dict[str, int]:
    return dict(Counter(accuracy.statuses.tolist()).most_common())


def _keyed(values: np.ndarray) -> dict[str, Any]:
    return dict(zip(_KEYS, _plain(values), strict=True))


def _plain(values: np.ndarray | float) -> Any:
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def _cells(sizes: Sequence[float | None] | np.ndarray) -> list[str]:
    def cell(size: float) -> str:
        if np.isnan(size):
            return "-"
        if size == 0:
            return "known"
        return f"{size:.0f}" if 99.5 <= size < 1e6 else f"{size:#.3g}"

    return [cell(size) for size in np.array(sizes, dtype=float) * SCALES]
