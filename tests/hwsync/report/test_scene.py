import dataclasses

import numpy as np
import pytest

from hwsync.model.results import ApertureEstimate, Belief, LinkFit, SnapshotEstimate
from hwsync.model.simulation import Room, Simulation
from hwsync.report.scene import ANCHOR_COLOUR, scene_figures
from tests.support import equations as eq
from tests.support.estimates import setup_of

NODES = eq.reference_nodes()
SETUP = setup_of(NODES)
UNKNOWN = ApertureEstimate("undetermined", None, None, None, np.eye(7))


def found(name, status="ok", **fields):
    node = NODES[name]
    aperture = ApertureEstimate(status, node.position_m, node.orientation_deg, 0, 1e-6 * np.eye(7))
    return dataclasses.replace(aperture, **fields)


def drawn(apertures, links=(), setup=SETUP):
    return scene_figures(setup, SnapshotEstimate({"B3": UNKNOWN} | apertures, links), {}, {})


def points_of(scene, legend):
    traces = [trace for trace in scene.in_space["data"] if trace.get("name") == legend]
    points = np.array([[x for trace in traces for x in trace[axis]] for axis in "xyz"]).T
    return points[np.isfinite(points).all(axis=1)]


def names_of(scene):
    return {text["text"][3:-4]: text for text in scene.from_above["layout"]["annotations"]}


def belief_of(points_m, weight):
    return Belief(points_m, 0 * points_m, 0 * weight, weight / weight.sum())


def test_a_ring_is_drawn_by_its_weights_and_named_on_itself():
    angle = np.random.default_rng(0).uniform(0, 2 * np.pi, 4000)
    ring_m = 2 * np.stack([np.cos(angle), np.sin(angle), 0 * angle], axis=1)
    belief = belief_of(ring_m, np.where(ring_m[:, 0] > 0, 3.0, 1.0))
    scene = drawn({"B2": dataclasses.replace(UNKNOWN, belief=belief)})
    particles_m, name = points_of(scene, "belief"), names_of(scene)["B2"]
    assert np.linalg.norm(particles_m, axis=1) == pytest.approx(2, abs=1e-4)
    assert np.mean(particles_m[:, 0] > 0) == pytest.approx(0.75, abs=0.04)
    assert np.hypot(name["x"], name["y"]) == pytest.approx(2)


def test_a_belief_too_tight_to_see_is_drawn_as_its_covariance():
    points_m = NODES["B2"].position_m + 1e-3 * np.random.default_rng(0).standard_normal((1000, 3))
    tight = drawn({"B2": found("B2", belief=belief_of(points_m, np.ones(1000)))})
    assert "Ellipsoids (enlarged" in tight.caption
    assert repr(tight) == repr(drawn({"B2": found("B2")}))


def test_an_open_height_is_a_vertical_line_through_the_prior():
    scene = drawn({"B2": found("B2", "undetermined", position_m=np.array([0.4, -1.7, np.nan]))})
    assert points_of(scene, "open coordinate").tolist() == [[0.4, -1.7, -1], [0.4, -1.7, 1]]
    assert "B2" in names_of(scene)


def test_a_lone_bearing_points_at_its_source():
    anchor = NODES["A1"]
    towards = NODES["B2"].position_m - anchor.position_m
    x, y, z = eq.rotation(anchor.orientation_deg).T @ towards
    arrival_deg = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    scene = drawn({"B2": UNKNOWN}, (LinkFit("A1", "B2", "used", arrival_deg=arrival_deg),))
    start_m, end_m = points_of(scene, "bearing")
    assert start_m == pytest.approx(anchor.position_m)
    ray = end_m - start_m
    assert ray / np.linalg.norm(ray) == pytest.approx(towards / np.linalg.norm(towards), abs=1e-4)


def test_the_prior_and_the_walls_are_drawn_and_a_vast_prior_does_not_shrink_the_scene():
    room = Room(min_m=eq.ROOM_M[0].tolist(), max_m=eq.ROOM_M[1].tolist())
    walled = SETUP.model_copy(update={"simulation": Simulation(room=room)})
    scene = drawn({"B2": found("B2")}, setup=walled)
    for legend, box_m in (("prior", eq.BOX_M), ("walls", eq.ROOM_M)):
        ends_m = points_of(scene, legend)
        assert len(ends_m) == 2 * 12
        assert np.array_equal([ends_m.min(axis=0), ends_m.max(axis=0)], box_m)
    vast = drawn({"B2": found("B2")}, setup=setup_of(NODES, box_m=100 * eq.BOX_M))
    assert np.ptp(vast.from_above["layout"]["xaxis"]["range"]) < 5


def test_an_anchor_stays_grey_when_it_is_listed_for_its_phase():
    listed = {name: found(name, covariance=np.zeros((7, 7))) for name in ("A1", "A4")}
    listed["A4"] = dataclasses.replace(listed["A4"], status="undetermined")
    names = names_of(drawn(listed | {"B2": found("B2")}))
    grey = {name for name, text in names.items() if text["font"]["color"] == ANCHOR_COLOUR}
    assert grey == {"A1", "A4"}


@pytest.mark.parametrize(("step_m", "mode"), [(1e-4, None), (0.1, "lines"), (1.0, "markers")])
def test_a_trail_joins_only_positions_that_are_close(step_m, mode):
    trail_m = step_m * np.arange(-2, 3)[:, None] * [1, 0, 0]
    scene = scene_figures(SETUP, SnapshotEstimate({"B2": found("B2")}), {}, {"B2": trail_m})
    modes = {trace.get("name"): trace["mode"] for trace in scene.from_above["data"]}
    assert modes.get("trail") == mode
