"""Drawing a scene twice: in 3D, and from above, which also serves browsers without WebGL."""

from typing import Any

import numpy as np

from hwsync.report import shapes
from hwsync.report.page import Figure, label

_HEIGHT = 480


class Views:
    """Collects marks. Points are in the world frame in m, shape (point, 3); NaN leaves a gap."""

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

    def name(self, at_m: np.ndarray, name: str, colour: str, size: int, below: bool) -> None:
        text = {"text": f"<b>{label(name)}</b>", "font": {"size": size, "color": colour}}
        place = dict(zip("xyz", at_m.tolist(), strict=True))
        shift = round((-1.7 if below else 1.7) * size)
        self._names.append(text | place | {"showarrow": False, "yshift": shift})

    def ellipsoid(self, centre_m: np.ndarray, axes_m: np.ndarray, colour: str) -> None:
        points_m, triangles = shapes.ellipsoid_mesh(axes_m)
        corners = dict(zip("ijk", triangles.tolist(), strict=True))
        mesh = {"type": "mesh3d", "color": colour, "opacity": 0.2, "hoverinfo": "skip"}
        self._space.append(mesh | corners | _coordinates(centre_m + points_m, "xyz"))
        outline = _coordinates(centre_m + shapes.ellipsoid_shadow(axes_m), "xy")
        fill = {"mode": "none", "fill": "toself", "fillcolor": colour, "opacity": 0.22}
        self._plan.append(outline | fill | {"showlegend": False, "hoverinfo": "skip"})

    def in_space(self, low_m: np.ndarray, high_m: np.ndarray) -> Figure:
        """The 3D figure of the box between two corners."""
        shape = 2 * (high_m - low_m) / np.linalg.norm(high_m - low_m)
        wall = {"showbackground": True, "backgroundcolor": "#f4f6f8", "gridcolor": "#dde2e8"}
        wall |= {"zeroline": False, "showspikes": False, "nticks": 5, "tickangle": 0}
        scene = {
            f"{axis}axis": wall | {"title": {"text": f"{axis} (m)"}, "range": [low, high]}
            for axis, low, high in zip("xyz", low_m, high_m, strict=True)
        } | {
            "aspectmode": "manual",
            "aspectratio": dict(zip("xyz", shape, strict=True)),
            "camera": {"eye": {"x": 0.6, "y": -1.8, "z": 1.5}, "center": {"z": -0.2}},
            "annotations": self._names,
        }
        layout = {"height": _HEIGHT, "margin": dict.fromkeys("lrtb", 0), "scene": scene}
        return {"data": self._space, "layout": layout | {"showlegend": False}}

    def from_above(self, low_m: np.ndarray, high_m: np.ndarray) -> Figure:
        """The plan of the same box, to one scale on both axes."""
        x_axis, y_axis = (
            {"title": {"text": f"{axis} (m)"}, "range": [low, high]}
            for axis, low, high in zip("xy", low_m, high_m, strict=False)
        )
        layout = {
            "height": _HEIGHT,
            "margin": {"t": 28},
            "xaxis": x_axis,
            "yaxis": y_axis | {"scaleanchor": "x"},
            "showlegend": True,
            "legend": {"orientation": "h", "y": 1, "yanchor": "bottom", "tracegroupgap": 0},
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
