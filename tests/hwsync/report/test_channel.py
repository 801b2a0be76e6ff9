"""The spectra peak where the equations put the direct path, and the marks sit on the peaks."""

import dataclasses

import numpy as np
import pytest

from hwsync.model.results import LinkFit, SnapshotEstimate
from hwsync.model.snapshot import Link
from hwsync.report.channel import channel_figures
from hwsync.report.placement import placements
from tests.support import equations as eq
from tests.support.estimates import setup_of


def figures_of(rx, tx, channel, frequencies_hz=eq.FREQUENCIES_HZ, fit=None, **link_fields):
    setup, link = setup_of({"R": rx, "T": tx}), Link("R", "T", channel, **link_fields)
    placed = placements(setup, SnapshotEstimate({}))
    return channel_figures(setup, frequencies_hz, link, placed, fit)


@pytest.fixture
def ends():
    nodes = eq.reference_nodes()
    return [dataclasses.replace(nodes[name], known=eq.ANCHOR) for name in ("B3", "A4")]


@pytest.mark.parametrize("coarse_s", [None, 7.3e-9])
def test_the_direct_path_is_at_zero_and_an_echo_comes_later(ends, coarse_s):
    offsets_hz = (eq.FREQUENCIES_HZ - eq.CARRIER_HZ)[:, None, None]
    channel = eq.plane_channel(*ends) * (1 + 0.5 * np.exp(-2j * np.pi * offsets_hz * 9e-9))
    channel = channel * np.exp(2j * np.pi * offsets_hz * (coarse_s or 0))
    [line] = figures_of(*ends, channel, coarse_delay_s=coarse_s)["delay"]["data"]
    delay_ns, power_db = np.array(line["x"]), np.array(line["y"])
    assert delay_ns[power_db.argmax()] == pytest.approx(0, abs=0.15)
    assert np.interp(9, delay_ns, power_db) == pytest.approx(-6, abs=0.3)


def test_both_directions_peak_at_their_marks_despite_a_dead_element(ends):
    channel = 1e-200 * eq.plane_channel(*ends)
    channel[:, 5] = np.nan
    figures = figures_of(*ends, channel)
    for way, (own, peer) in (("arrival", ends), ("departure", ends[::-1])):
        x, y, z = eq.rotation(own.orientation_deg).T @ (peer.position_m - own.position_m)
        true_deg = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        heatmap, mark = figures[way]["data"]
        rows, columns = np.nonzero(np.array(heatmap["z"]) == 0)
        peak_deg = [np.take(heatmap["x"], columns).mean(), np.take(heatmap["y"], rows).mean()]
        assert peak_deg == pytest.approx(true_deg, abs=3)
        assert [*mark["x"], *mark["y"]] == pytest.approx(true_deg)


def test_one_tone_has_no_delay_and_one_antenna_no_direction(ends):
    rx, tx = ends[0], dataclasses.replace(ends[1], elements_m=np.zeros((1, 3)))
    tone_hz = np.array([eq.CARRIER_HZ])
    figures = figures_of(rx, tx, eq.plane_channel(rx, tx, tone_hz), tone_hz)
    assert list(figures) == ["magnitude", "rx_phases", "arrival"]
    assert figures["magnitude"]["data"][0]["y"] == [0] * 16


def test_a_swapped_polarity_and_a_weak_element_stand_out(ends):
    channel = 0.1 * eq.plane_channel(*ends)
    channel[:, 3] *= -1
    channel[:, 7] *= 0.1
    channel[:, :, 2] *= 1j
    figures = figures_of(*ends, channel)
    for side, element, fault_deg in (("rx", 3, 180), ("tx", 2, 90)):
        model, measured = (np.array(trace["y"]) for trace in figures[f"{side}_phases"]["data"])
        off_deg = (measured - model - (measured - model)[0] + 90) % 360 - 90
        assert off_deg == pytest.approx(fault_deg * np.eye(16)[element], abs=0.3)
    curves = figures["magnitude"]["data"][0]
    level_db = {name: y for name, y in zip(curves["text"], curves["y"], strict=True) if y}
    assert (level_db["element 0"], level_db["element 7"]) == (-20, -40)


def test_without_a_position_the_marks_are_the_links_own(ends):
    rx, tx = ends[0], dataclasses.replace(ends[1], known=())
    fit = LinkFit("R", "T", "used", arrival_deg=np.array([25, np.nan]), delay_s=14e-9)
    figures = figures_of(rx, tx, eq.plane_channel(rx, tx), fit=fit)
    assert [line["x0"] for line in figures["arrival"]["layout"]["shapes"]] == [25]
    assert figures["delay"]["layout"]["shapes"]
    assert len(figures["departure"]["data"]) == 1


def test_the_strongest_delay_is_found_across_missing_subcarriers(ends):
    rx, tx = ends[0], dataclasses.replace(ends[1], known=())
    frequencies_hz = eq.CARRIER_HZ + 1e6 * np.r_[-40:-10, 10:40]
    channel = np.exp(-2j * np.pi * frequencies_hz * 700e-9)[:, None, None] * np.ones((16, 16))
    [line] = figures_of(rx, tx, channel, frequencies_hz)["delay"]["data"]
    assert line["x"][np.argmax(line["y"])] == pytest.approx(700, abs=2)
