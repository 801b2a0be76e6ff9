"""The scene: arrays and their boresights, beliefs, links, trails, the prior and the walls."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from hwsync.model.geometry import State, rotation_from_degrees
from hwsync.model.results import Alternative, ApertureEstimate, Belief, SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.report import shapes
from hwsync.report.page import Figure, Section
from hwsync.report.placement import Placement, is_anchor, placements
from hwsync.report.views import Views

ANCHOR_COLOUR = "#5c6875"
_TRAIL_COLOUR = "#cc79a7"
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
_PRIOR_PEN = {"color": "#a9cfe8", "width": 1}
_WALL_PEN = {"color": "#b3a591", "width": 1.5}
# Of the scene's size. A belief narrower than its share would be one dot, and gets an ellipsoid.
_BORESIGHT_SHARE, _ELLIPSOID_SHARE, _ARRAY_SHARE, _BELIEF_SHARE = 0.13, 0.07, 0.035, 0.01
_WIDEST_BOX = 6  # times the apertures' extent; a view of more would leave them one blot
_PARTICLES = 1000
_MOST_NAMED = 40  # apertures; beyond that, the anchors' names would bury the agents
_GAP = np.full(3, np.nan)


class SceneFigures(NamedTuple):
    """Two views of one scene, and how to read them."""

    in_space: Figure
    from_above: Figure
    caption: str


def scene_section(
    setup: Setup,
    estimate: SnapshotEstimate,
    truth: Mapping[str, State],
    trails_m: Mapping[str, np.ndarray],
) -> Section:
    """The report's section for `scene_figures`."""
    scene = scene_figures(setup, estimate, truth, trails_m)
    return Section("Scene", scene.caption, scene.in_space, scene.from_above)


def scene_figures(
    setup: Setup,
    estimate: SnapshotEstimate,
    truth: Mapping[str, State],
    trails_m: Mapping[str, np.ndarray],
) -> SceneFigures:
    """The scene of one snapshot. `trails_m` has shape (snapshot, 3) by aperture."""
    placed = placements(setup, estimate)
    origins_m = {name: at.position_m for name, at in placed.items() if at.position_m is not None}
    clouds_m = {n: _particles(it.belief) for n, it in estimate.apertures.items() if it.belief}
    others = [other for it in estimate.apertures.values() for other in it.alternatives]
    content_m = [
        *(it.position_m for it in estimate.apertures.values()),
        *(other.position_m for other in others),
        *origins_m.values(),
        *trails_m.values(),
    ]
    boxes = _boxes(setup)
    # The particles of a tight belief add nothing, and their edges would only shake the view.
    least_m = _BELIEF_SHARE * np.ptp(_bounds(content_m, boxes), axis=0).max()
    clouds_m = {name: it for name, it in clouds_m.items() if it.std(axis=0).max() > least_m}
    bounds_m = _bounds([*content_m, *clouds_m.values()], boxes)
    extent_m = float(np.ptp(bounds_m, axis=0).max()) or 1.0
    # In a crowd, the marks shrink with the distance between neighbours.
    size_m = extent_m * min(1, 2.5 / len(placed) ** 0.5)

    axes_m = {
        name: shapes.ellipsoid_axes(aperture.covariance[:3, :3])
        for name, aperture in estimate.apertures.items()
        if name in origins_m and name not in clouds_m and aperture.covariance[:3, :3].any()
    }
    longest_m = max((np.linalg.norm(axes, axis=0).max() for axes in axes_m.values()), default=0)
    widest_m = max(np.linalg.norm(setup.elements_m(name), axis=1).max() for name in placed)
    ellipsoid_zoom = shapes.zoom(longest_m, _ELLIPSOID_SHARE * size_m)
    array_zoom = shapes.zoom(widest_m, _ARRAY_SHARE * size_m)
    boresight_m = shapes.arrow(_BORESIGHT_SHARE * size_m)

    views = Views()
    for legend, corners_m in boxes:
        views.line(shapes.box(corners_m), _WALL_PEN if legend == "walls" else _PRIOR_PEN, legend)
    _draw_links(views, estimate, origins_m)
    _draw_bearings(views, estimate, placed, 2 * extent_m)
    for name, at in placed.items():
        aperture = estimate.apertures.get(name)
        colour = _colour(setup, name, aperture)
        if name in trails_m:
            _draw_trail(views, trails_m[name], extent_m)
        if name in clouds_m:
            views.points(clouds_m[name], {"color": colour, "size": 4, "opacity": 0.3}, "belief")
        if name in axes_m:
            views.ellipsoid(origins_m[name], ellipsoid_zoom * axes_m[name], colour)
        if at.position_m is not None:
            _draw_array(views, at, array_zoom * setup.elements_m(name), boresight_m, colour)
            centre_m = at.position_m
        elif name in clouds_m:
            centre_m = _most_central(clouds_m[name])
        elif aperture and aperture.position_m is not None:
            centre_m = _draw_open_coordinates(views, aperture.position_m, bounds_m, colour)
        else:
            continue
        if colour == ANCHOR_COLOUR and len(placed) > _MOST_NAMED:
            continue
        looks_up = at.world_from_array is not None and at.world_from_array[1, 0] > 0
        views.name(centre_m, name, colour, 14 if len(placed) <= 12 else 10, below=bool(looks_up))
    for other in others:
        _draw_alternative(views, other, boresight_m)
    agents = [name for name in estimate.apertures if not is_anchor(setup, name)]
    if true_m := [truth[name].position_m for name in agents if name in truth]:
        views.points(np.array(true_m), {"color": "#009e73", "size": 8, "symbol": "x"}, "truth")

    caption = f"Arrays{_enlarged(array_zoom)} with their boresights; anchors are grey."
    if axes_m:
        caption += f" Ellipsoids{_enlarged(ellipsoid_zoom)} hold the position with 95% probability."
    if clouds_m:
        caption += " Dots are particles of a belief: the denser, the likelier."
    low_m, high_m = bounds_m + np.array([[-0.07], [0.07]]) * extent_m
    return SceneFigures(views.in_space(low_m, high_m), views.from_above(low_m, high_m), caption)


def _colour(setup: Setup, name: str, aperture: ApertureEstimate | None) -> str:
    """An anchor is grey, unless the links contradict it."""
    if aperture is None or (is_anchor(setup, name) and aperture.status != "poor_fit"):
        return ANCHOR_COLOUR
    return _STATUS_COLOURS[aperture.status]


def _enlarged(zoom: int) -> str:
    return "" if zoom == 1 else f" (enlarged {zoom:,} times)"


def _boxes(setup: Setup) -> list[tuple[str, np.ndarray]]:
    """The distinct priors and any simulated walls, each with two corners, shape (2, 3)."""
    priors = [setup.prior_of(name) for name, it in setup.apertures.items() if not it.position_m]
    corners = dict.fromkeys((prior.position_min_m, prior.position_max_m) for prior in priors)
    boxes = [("prior", np.array(pair)) for pair in corners if all(pair)]
    if setup.simulation and (room := setup.simulation.room):
        boxes.append(("walls", np.array([room.min_m, room.max_m])))
    return boxes


def _bounds(
    content_m: Iterable[np.ndarray | None], boxes: Iterable[tuple[str, np.ndarray]]
) -> np.ndarray:
    """The two corners of what is to be in view, shape (2, 3)."""
    points_m = np.vstack([_GAP, *(each for each in content_m if each is not None)])
    extent_m = np.nan_to_num(np.fmax.reduce(points_m) - np.fmin.reduce(points_m)).max() or np.inf
    near = [box for _, box in boxes if np.ptp(box, axis=0).max() <= _WIDEST_BOX * extent_m]
    points_m = np.vstack([points_m, *near])
    return np.nan_to_num([np.fmin.reduce(points_m), np.fmax.reduce(points_m)])


def _particles(belief: Belief) -> np.ndarray:
    """Positions of equal weight, by systematic resampling, shape (_PARTICLES, 3)."""
    total = np.cumsum(belief.weight)
    levels = total[-1] * (np.arange(_PARTICLES) + 0.5) / _PARTICLES
    return belief.position_m[np.searchsorted(total, levels)]


def _most_central(points_m: np.ndarray) -> np.ndarray:
    """A place on the belief, which the mean of a ring is not."""
    return points_m[np.linalg.norm(points_m - points_m.mean(axis=0), axis=1).argmin()]


def _draw_trail(views: Views, trail_m: np.ndarray, extent_m: float) -> None:
    """A line; or dots, where the array was carried far between snapshots."""
    if np.nan_to_num(np.ptp(trail_m, axis=0)).max() <= extent_m / 200:
        return
    steps_m = np.linalg.norm(np.diff(trail_m[:, :2], axis=0), axis=1)
    if np.median(steps_m) > extent_m / 8:
        views.points(trail_m, {"color": _TRAIL_COLOUR, "size": 5}, "trail")
    else:
        views.line(trail_m, {"color": _TRAIL_COLOUR, "width": 2}, "trail")


def _draw_array(
    views: Views, at: Placement, elements_m: np.ndarray, boresight_m: np.ndarray, colour: str
) -> None:
    assert at.position_m is not None
    if at.world_from_array is None:
        views.points(at.position_m, {"color": colour, "size": 8})
    else:
        array_from_world = at.world_from_array.T
        views.points(at.position_m + elements_m @ array_from_world, {"color": colour, "size": 3.5})
        views.line(at.position_m + boresight_m @ array_from_world, {"color": colour, "width": 2})


def _draw_open_coordinates(
    views: Views, position_m: np.ndarray, bounds_m: np.ndarray, colour: str
) -> np.ndarray:
    """The line, or the outline of the plane, that the fixed coordinates leave; and its middle."""
    corners_m = np.where(np.isnan(position_m), bounds_m, position_m)
    views.line(shapes.box(corners_m), {"color": colour, "width": 2}, "open coordinate")
    views.points(corners_m.mean(axis=0), {"color": colour, "size": 10, "symbol": "circle-open"})
    return corners_m.mean(axis=0)


def _draw_links(
    views: Views, estimate: SnapshotEstimate, origins_m: Mapping[str, np.ndarray]
) -> None:
    for state, (legend, pen) in _LINK_STYLES.items():
        pairs = {tuple(sorted((fit.rx, fit.tx))) for fit in estimate.links if fit.state == state}
        strokes_m = [
            [origins_m[a], origins_m[b], _GAP]
            for a, b in sorted(pairs)
            if a in origins_m and b in origins_m
        ]
        if strokes_m:
            views.line(np.array(strokes_m), pen, legend)


def _draw_bearings(
    views: Views, estimate: SnapshotEstimate, placed: Mapping[str, Placement], length_m: float
) -> None:
    """Rays from placed arrays towards peers that have no position. An open elevation is level."""
    strokes_m = []
    for fit in estimate.links:
        ends = ((fit.rx, fit.tx, fit.arrival_deg), (fit.tx, fit.rx, fit.departure_deg))
        for own, peer, angles_deg in ends:
            origin_m, rotation, _ = placed[own]
            if origin_m is None or rotation is None or placed[peer].position_m is not None:
                continue
            if angles_deg is not None and np.isfinite(angles_deg[0]):
                towards = rotation @ shapes.direction(*np.nan_to_num(angles_deg))
                strokes_m.append([origin_m, origin_m + length_m * towards, _GAP])
    if strokes_m:
        pen = {"color": _STATUS_COLOURS["undetermined"], "width": 1.5, "dash": "dot"}
        views.line(np.array(strokes_m), pen, "bearing")


def _draw_alternative(views: Views, other: Alternative, boresight_m: np.ndarray) -> None:
    if other.position_m is None:
        return
    colour = _STATUS_COLOURS["ambiguous"]
    marker = {"color": colour, "size": 10, "symbol": "diamond-open"}
    views.points(other.position_m, marker, "alternative")
    if other.orientation_deg is not None:
        arrow_m = other.position_m + boresight_m @ rotation_from_degrees(other.orientation_deg).T
        views.line(arrow_m, {"color": colour, "width": 1.5, "dash": "dot"})
