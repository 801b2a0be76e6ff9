"""The plain functions: plotly accepts each figure, and the figures show what was put in."""

import dataclasses

import numpy as np
import pytest
from plotly.graph_objects import Figure

from hwsync.model.chains import Calibration, Chains
from hwsync.model.errors import InputError
from hwsync.model.hardware import Pilots
from hwsync.model.pilots import plan_pilots
from hwsync.model.raw import RawHeader, RawSnapshot, Reception
from hwsync.model.results import ApertureEstimate, Iteration, LinkFit, SnapshotEstimate
from hwsync.report import figures
from tests.support import equations as eq
from tests.support.estimates import setup_of, snapshot_of

NODES = eq.reference_nodes()
SETUP = setup_of(NODES)


def estimate_at(position_m, status="ok", **fields):
    aperture = ApertureEstimate(status, np.array(position_m), np.zeros(3), 0, 1e-6 * np.eye(7))
    return SnapshotEstimate({"B2": aperture}, (LinkFit("B2", "A1", "used", 7.0, **fields),))


def test_scene_links_channel_and_timeline_are_plotly_figures():
    walk = [estimate_at([x, 0.0, 0.0]) for x in (0, 1)]
    snapshot = snapshot_of(eq.noisy_channels(NODES, np.random.default_rng(0)))
    made = [figures.scene_figure(SETUP, walk[1], trail=walk, view=view) for view in ("3d", "plan")]
    assert [trace.x for trace in made[1].select_traces({"name": "trail"})] == [(0, 1)]
    made += figures.link_figures(SETUP, walk[1]).values()
    made += figures.channel_figures(SETUP, snapshot, "B2", "A1", walk[1]).values()
    made += figures.timeline_figures(walk, "B2").values()
    assert [type(each) for each in made] == [Figure] * 14
    with pytest.raises(InputError, match="Did you mean B2 from A1"):
        figures.channel_figures(SETUP, snapshot, "B2", "a1")


def test_an_anchor_that_is_listed_for_its_phase_has_no_timeline():
    anchor = ApertureEstimate("ok", np.zeros(3), np.zeros(3), 0, np.zeros((7, 7)))
    assert figures.timeline_figures([SnapshotEstimate({"A1": anchor})] * 2, "A1") == {}


def test_convergence_is_labelled_by_the_stages_that_it_is_given():
    stages = ["belief propagation"] * 4 + ["Gauss-Newton"] * 2
    history = [
        Iteration(stage, 0, {"B2": np.eye(7)[0] * 0.1**step}, {"B2": 0.1**step})
        for step, stage in enumerate(stages)
    ]
    spread = figures.convergence_figures(SnapshotEstimate({}, history=tuple(history)))["spread"]
    assert [text.text for text in spread.layout.annotations] == stages[3:5]
    assert [(band.x0, band.x1) for band in spread.layout.shapes] == [(0.5, 4.5), (4.5, 6.5)]


def test_coverage_takes_directions_from_trusted_poses_or_else_from_the_link():
    azimuth, elevation = np.radians([35, -15])
    ahead = np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)])
    walk = [
        estimate_at(NODES["A1"].position_m - ahead),
        estimate_at([0.0, 0.0, 0.0], "poor_fit", arrival_deg=np.array([-125.0, 45.0])),
        estimate_at([2.0, 2.0, 0.0], "poor_fit"),
    ]
    cells = figures.coverage_figures(SETUP, walk)["B2"].data[0]
    centres = [(cells.x0 + x * cells.dx, cells.y0 + y * cells.dy) for y, x in np.argwhere(cells.z)]
    assert centres == [(35, -15), (-125, 45)]


def test_a_tone_shows_at_its_frequency_and_level_and_clipping_is_named():
    plan = plan_pilots(Pilots(), eq.CARRIER_HZ, 2)
    tone = np.array([[0.1], [0.01]]) * np.exp(2j * np.pi * np.arange(1024) / 8)
    counts = np.rint(32768 * np.stack([tone.real, tone.imag], axis=-1)).astype(np.int16)
    heard = Reception("R", "T", 0, 0, 0, 0, 0, 0.0, 0.0, counts)
    railed = np.full_like(counts, -32768)
    receptions = (
        heard,
        dataclasses.replace(heard, rx="T", tx="R", samples=railed, flags=("clipped",)),
        dataclasses.replace(heard, rx="S", samples=counts[:0, :0], flags=("timeout",)),
    )
    made = figures.raw_figures(RawHeader(plan, 0, {}), RawSnapshot(0, "", receptions), "R", "T")
    bars, peaks = made["levels"].data
    assert np.add(bars.y, bars.base).tolist() == [-20, -40, 3, 3]
    assert peaks.y == (-20, -40, 0, 0)
    assert made["levels"].layout.xaxis.ticktext == ("R", "T<br>clipped", "S<br>timeout")

    line, title = made["spectrum"].data[0], made["spectrum"].layout.xaxis.title.text
    peak_hz = 1e6 * (float(title.split()[2]) + line.x[np.nanargmax(line.y)])
    assert peak_hz == pytest.approx(plan.centres_hz[0] + plan.sample_rate_hz / 8, abs=100)
    power = np.nansum(10 ** (np.array(line.y) / 10)) * 1e6 * (line.x[1] - line.x[0])
    assert power == pytest.approx(0.01, rel=0.02)
    assert np.median(made["envelope"].data[0].y) == 10


def test_a_chain_shows_its_gain_and_its_delay_as_a_slope_and_a_dead_one_nothing():
    points_hz = eq.CARRIER_HZ + np.linspace(-250e6, 250e6, 51)[None]
    late = 0.5 * np.exp(-2j * np.pi * (points_hz - eq.CARRIER_HZ) * 4e-9)
    chains = Chains(np.stack([late, np.nan * late], axis=-1), 0, np.zeros((1, 2)), -30)
    calibration = Calibration(points_hz, {"A": chains}, {"A": chains}, "cable", True, 0, "", {})
    made = figures.chain_figures(calibration, "A")
    assert made["rx_gain"].data[0].y[:-1] == pytest.approx([-6.02] * 51)
    assert made["tx_phase"].data[0].y[:-1] == pytest.approx(np.linspace(360, -360, 51))
    assert np.isnan(made["tx_phase"].data[1].y).all()
