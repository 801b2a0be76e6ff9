"""The directions in which each array has seen a peer, as a calibration walk must cover them."""

from collections.abc import Iterator

import numpy as np

from hwsync.model.results import SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.report import shapes
from hwsync.report.accuracy import is_trusted
from hwsync.report.page import Figure, label
from hwsync.report.placement import placements

_CELL_DEG = 10
_SHAPE = (180 // _CELL_DEG, 360 // _CELL_DEG)
CAPTION = (
    f"Cells of {_CELL_DEG} deg in which an array has had a direct path, in its own frame; rings are"
    " its peers now. On a calibration walk, move and turn the arrays to fill the directions in use."
)


def _peer_directions(setup: Setup, estimate: SnapshotEstimate) -> Iterator[tuple[str, np.ndarray]]:
    """Both ends of each used link: from the poses if they are trusted, else from its own angles."""
    placed = placements(setup, estimate)
    doubted = {name for name, aperture in estimate.apertures.items() if not is_trusted(aperture)}
    for fit in estimate.links:
        if fit.state != "used":
            continue
        ends = ((fit.rx, fit.tx, fit.arrival_deg), (fit.tx, fit.rx, fit.departure_deg))
        for own, peer, angles_deg in ends:
            towards = None if doubted & {own, peer} else placed[own].towards(placed[peer])
            if towards is not None:
                angles_deg = shapes.angles_deg(towards)
            if angles_deg is not None and np.isfinite(angles_deg[0]):
                yield own, np.nan_to_num(angles_deg)


class Coverage:
    """Keeps, for each cell, the first snapshot that covered it.

    Arrays of one antenna design share a map, since they share a calibration.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup, self._titles = setup, {}
        for name, aperture in setup.apertures.items():
            if setup.element_count(name) > 1:
                self._titles[name] = f"Antenna {aperture.antenna}" if aperture.antenna else name
        self._first = {title: np.full(_SHAPE, np.inf) for title in self._titles.values()}

    def add(self, index: int, estimate: SnapshotEstimate) -> None:
        """Count a snapshot. The order does not matter."""
        for title, angles_deg in self._directions(estimate).items():
            cells = ((angles_deg[:, ::-1] + [90, 180]) // _CELL_DEG).astype(int)
            rows, columns = np.clip(cells, 0, np.subtract(_SHAPE, 1)).T
            np.minimum.at(self._first[title], (rows, columns), index)

    def figures(self, index: int, estimate: SnapshotEstimate) -> dict[str, Figure]:
        """What was covered up to snapshot `index`, whose `estimate` gives the rings."""
        now = self._directions(estimate)
        return {
            title: _figure(title, first <= index, now[title])
            for title, first in self._first.items()
        }

    def _directions(self, estimate: SnapshotEstimate) -> dict[str, np.ndarray]:
        """For each map, [azimuth, elevation] in deg of each direct path, shape (path, 2)."""
        found: dict[str, list[np.ndarray]] = {title: [] for title in self._first}
        for name, angles_deg in _peer_directions(self._setup, estimate):
            if name in self._titles:
                found[self._titles[name]].append(angles_deg)
        return {title: np.reshape(angles_deg, (-1, 2)) for title, angles_deg in found.items()}


def _figure(name: str, covered: np.ndarray, now_deg: np.ndarray) -> Figure:
    behind = covered.sum() > covered[:, _SHAPE[1] // 4 : -_SHAPE[1] // 4].sum()
    reach = 180 if behind else 90
    cells = {
        "type": "heatmap",
        "z": covered.astype(int).tolist(),
        "x0": _CELL_DEG / 2 - 180,
        "y0": _CELL_DEG / 2 - 90,
        "dx": _CELL_DEG,
        "dy": _CELL_DEG,
        "zmin": 0,
        "zmax": 1,
        "xgap": 1,
        "ygap": 1,
        "colorscale": [[0, "#eef1f4"], [1, "#3fb68f"]],
        "showscale": False,
        "hoverinfo": "x+y",
    }
    ring = {"symbol": "circle-open", "size": 12, "color": "#1f2933", "line": {"width": 1.5}}
    x, y = now_deg.T.round(1).tolist()
    rings = {"x": x, "y": y, "mode": "markers", "marker": ring, "hoverinfo": "x+y"}
    plain = {"showgrid": False}
    layout = {
        "title": {"text": f"{label(name)}: {covered.sum()} cells"},
        "height": 260,
        "showlegend": False,
        "xaxis": plain
        | {"title": {"text": "azimuth (deg)"}, "range": [-reach, reach], "dtick": reach / 2},
        "yaxis": plain | {"title": {"text": "elevation (deg)"}, "range": [-90, 90], "dtick": 45},
    }
    return {"data": [cells, rings], "layout": layout, "small": True}
