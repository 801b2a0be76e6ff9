"""The scene in 3D and from above: arrays, boresights, uncertainty, links and trajectories."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hwsync.model.geometry import State, rotation_from_degrees
from hwsync.model.results import Alternative, SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.report import shapes
from hwsync.report.page import Figure, Section, label
from hwsync.report.placement import placements

_ANCHOR_COLOUR = "#3e4c59"
_STATUS_COLOURS = {
    "ok": "#0072b2",
    "ambiguous": "#e69f00",
    "poor_fit": "#d55e00",
    "undetermined": "#6a3d9a",
}
_LINK_STYLES = {
    "used": ("link", {"color": "#b8c0ca", "width": 1}),
    "blocked": ("blocked link", {"color": "#c5221f", "width": 2, "dash": "dash"}),
}
_BORESIGHT_SHARE, _ELLIPSOID_SHARE, _ARRAY_SHARE = 0.22, 0.12, 0.05  # of the scene's size
_HEIGHT = 480


def scene_section(
    setup: Setup,
    estimate: SnapshotEstimate,
    truth: Mapping[str, State],
    trajectories_m: Mapping[str, np.ndarray],
) -> Section:
    """The scene of one snapshot. `trajectories_m` has shape (snapshot, 3) by aperture."""
    placed = placements(setup, estimate)
    origins_m = {name: at.position_m for name, at in placed.items() if at.position_m is not None}
    if not origins_m:
        return Section("Scene", "No aperture has a position to draw.")
    # In a crowd, the marks shrink with the distance between neighbours.
    extent_m = float(np.ptp(list(origins_m.values()), axis=0).max()) or 1.0
    size_m = extent_m * min(1, 2.5 / len(origins_m) ** 0.5)
    axes_m = {
        name: shapes.ellipsoid_axes(aperture.covariance[:3, :3])
        for name, aperture in estimate.apertures.items()
        if name in origins_m and aperture.covariance[:3, :3].any()
    }
    longest_m = max((np.linalg.norm(axes, axis=0).max() for axes in axes_m.values()), default=0)
    widest_m = max(np.linalg.norm(setup.elements_m(name), axis=1).max() for name in origins_m)
    ellipsoid_zoom = shapes.zoom(longest_m, _ELLIPSOID_SHARE * size_m)
    array_zoom = shapes.zoom(widest_m, _ARRAY_SHARE * size_m)
    boresight_m = shapes.arrow(_BORESIGHT_SHARE * size_m)

    views = _Views()
    _draw_links(views, estimate, origins_m)
    for name, origin_m in origins_m.items():
        aperture, rotation = estimate.apertures.get(name), placed[name].world_from_array
        colour = _STATUS_COLOURS[aperture.status] if aperture else _ANCHOR_COLOUR
        if name in trajectories_m and np.ptp(trajectories_m[name], axis=0).max() > extent_m / 100:
            views.line(trajectories_m[name], {"color": "#cc79a7", "width": 1.5}, "trajectory")
        if name in axes_m:
            views.ellipsoid(origin_m, ellipsoid_zoom * axes_m[name], colour)
        if rotation is None:
            views.points(origin_m, {"color": colour, "size": 8})
        else:
            elements_m = array_zoom * setup.elements_m(name)
            views.points(origin_m + elements_m @ rotation.T, {"color": colour, "size": 3.5})
            views.line(origin_m + boresight_m @ rotation.T, {"color": colour, "width": 2})
        views.name(origin_m, name, colour, 14 if len(origins_m) <= 12 else 10)
        for other in aperture.alternatives if aperture else ():
            _draw_alternative(views, other, boresight_m)
    if true_m := [truth[name].position_m for name in estimate.apertures if name in truth]:
        views.points(np.array(true_m), {"color": "#009e73", "size": 8, "symbol": "x"}, "truth")

    caption = (
        f"Arrays{_enlarged(array_zoom)} with their boresights; anchors are grey. "
        f"Ellipsoids{_enlarged(ellipsoid_zoom)} hold the position with 95% probability. "
        "Drag to turn the view."
    )
    return Section("Scene", caption, views.in_space(), views.from_above())


def _enlarged(zoom: int) -> str:
    return "" if zoom == 1 else f" (enlarged {zoom:,} times)"


def _draw_links(
    views: "_Views", estimate: SnapshotEstimate, origins_m: Mapping[str, np.ndarray]
) -> None:
    for state, (legend, pen) in _LINK_STYLES.items():
        pairs = {tuple(sorted((fit.rx, fit.tx))) for fit in estimate.links if fit.state == state}
        strokes_m = [
            [origins_m[a], origins_m[b], np.full(3, np.nan)]
            for a, b in sorted(pairs)
            if a in origins_m and b in origins_m
        ]
        if strokes_m:
            views.line(np.array(strokes_m), pen, legend)


def _draw_alternative(views: "_Views", other: Alternative, boresight_m: np.ndarray) -> None:
    if other.position_m is None:
        return
    colour = _STATUS_COLOURS["ambiguous"]
    marker = {"color": colour, "size": 10, "symbol": "diamond-open"}
    views.points(other.position_m, marker, "alternative")
    if other.orientation_deg is not None:
        arrow_m = other.position_m + boresight_m @ rotation_from_degrees(other.orientation_deg).T
        views.line(arrow_m, {"color": colour, "width": 1.5, "dash": "dot"})


class _Views:
    """Draws everything twice. The view from above also serves browsers without WebGL."""

    def __init__(self) -> None:
        self._space: list[Figure] = []
        self._plan: list[Figure] = []
        self._names: list[dict[str, Any]] = []

    def line(self, points_m: np.ndarray, pen: dict[str, Any], legend: str | None = None) -> None:
        bolder = pen | {"width": 2 * pen["width"]}  # WebGL draws lines thinner and markers larger
        self._add(points_m, legend, {"mode": "lines"}, {"line": pen}, {"line": bolder})

    def points(self, points_m: np.ndarray, mark: dict[str, Any], legend: str | None = None) -> None:
        smaller = mark | {"size": mark["size"] / 2}
        self._add(points_m, legend, {"mode": "markers"}, {"marker": mark}, {"marker": smaller})

    def name(self, at_m: np.ndarray, name: str, colour: str, size: int) -> None:
        text = {"text": f"<b>{label(name)}</b>", "font": {"size": size, "color": colour}}
        place = dict(zip("xyz", at_m.tolist(), strict=True))
        self._names.append(text | place | {"showarrow": False, "yshift": 2 * size})

    def ellipsoid(self, centre_m: np.ndarray, axes_m: np.ndarray, colour: str) -> None:
        points_m, triangles = shapes.ellipsoid_mesh(axes_m)
        corners = dict(zip("ijk", triangles.tolist(), strict=True))
        mesh = {"type": "mesh3d", "color": colour, "opacity": 0.2, "hoverinfo": "skip"}
        self._space.append(mesh | corners | _coordinates(centre_m + points_m, "xyz"))
        outline = _coordinates(centre_m + shapes.ellipsoid_shadow(axes_m), "xy")
        fill = {"mode": "none", "fill": "toself", "fillcolor": colour, "opacity": 0.22}
        self._plan.append(outline | fill | {"showlegend": False, "hoverinfo": "skip"})

    def in_space(self) -> Figure:
        points_m = np.hstack([[trace[axis] for axis in "xyz"] for trace in self._space])
        low_m, high_m = np.nanmin(points_m, axis=1), np.nanmax(points_m, axis=1)
        margin_m = 0.06 * ((high_m - low_m).max() or 1.0)
        low_m, high_m = low_m - margin_m, high_m + margin_m
        shape = 2 * (high_m - low_m) / np.linalg.norm(high_m - low_m)
        wall = {"showbackground": True, "backgroundcolor": "#f4f6f8", "gridcolor": "#d0d6de"}
        wall |= {"zeroline": False, "showspikes": False, "nticks": 5, "tickangle": 0}
        scene = {
            f"{axis}axis": wall | {"title": {"text": f"{axis} (m)"}, "range": [low, high]}
            for axis, low, high in zip("xyz", low_m, high_m, strict=True)
        } | {
            "aspectmode": "manual",
            "aspectratio": dict(zip("xyz", shape, strict=True)),
            "camera": {"eye": {"x": 0.6, "y": -1.7, "z": 1.6}, "center": {"z": -0.2}},
            "annotations": self._names,
        }
        layout = {"height": _HEIGHT, "margin": dict.fromkeys("lrtb", 0), "scene": scene}
        return {"data": self._space, "layout": layout | {"showlegend": False}}

    def from_above(self) -> Figure:
        layout = {
            "title": {"text": "From above"},
            "height": _HEIGHT,
            "xaxis": {"title": {"text": "x (m)"}},
            "yaxis": {"title": {"text": "y (m)"}, "scaleanchor": "x"},
            "showlegend": True,
            "annotations": [{k: v for k, v in name.items() if k != "z"} for name in self._names],
        }
        return {"data": self._plan, "layout": layout}

    def _add(
        self, points_m: np.ndarray, legend: str | None, both: dict, plan: dict, space: dict
    ) -> None:
        first = legend is not None and all(trace.get("name") != legend for trace in self._plan)
        both = both | {"name": legend, "legendgroup": legend, "showlegend": first}
        self._plan.append(both | plan | _coordinates(points_m, "xy") | {"hoverinfo": "x+y"})
        space = space | {"type": "scatter3d", "hoverinfo": "x+y+z"}
        self._space.append(both | space | _coordinates(points_m, "xyz"))


def _coordinates(points_m: np.ndarray, axes: str) -> dict[str, list[float]]:
    return dict(zip(axes, np.reshape(points_m, (-1, 3)).T.round(5).tolist(), strict=False))
