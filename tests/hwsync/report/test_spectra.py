"""The spectra peak where the equations put the direct path, and the marks sit on the peaks."""

import dataclasses

import numpy as np
import pytest

from hwsync.model.results import SnapshotEstimate
from hwsync.model.snapshot import Link, Snapshot
from hwsync.report.spectra import spectra_section
from tests.support import equations as eq
from tests.support.estimates import setup_of


def figures_of(rx, tx, channel, frequencies_hz=eq.FREQUENCIES_HZ, **link_fields):
    setup = setup_of({"R": rx, "T": tx})
    snapshot = Snapshot(frequencies_hz, (Link("R", "T", channel, **link_fields),))
    [choice] = spectra_section(setup, snapshot, SnapshotEstimate({})).parts
    [figures] = choice.groups.values()
    return figures


@pytest.fixture
def ends():
    nodes = eq.reference_nodes()
    return [dataclasses.replace(nodes[name], known=eq.ANCHOR) for name in ("B3", "A4")]


@pytest.mark.parametrize("coarse_s", [None, 7.3e-9])
def test_the_direct_path_is_at_zero_and_an_echo_comes_later(ends, coarse_s):
    offsets_hz = (eq.FREQUENCIES_HZ - eq.CARRIER_HZ)[:, None, None]
    channel = eq.plane_channel(*ends) * (1 + 0.5 * np.exp(-2j * np.pi * offsets_hz * 9e-9))
    channel = channel * np.exp(2j * np.pi * offsets_hz * (coarse_s or 0))
    [line] = figures_of(*ends, channel, coarse_delay_s=coarse_s)[0]["data"]
    delay_ns, power_db = np.array(line["x"]), np.array(line["y"])
    assert delay_ns[power_db.argmax()] == pytest.approx(0, abs=0.15)
    assert np.interp(9, delay_ns, power_db) == pytest.approx(-6, abs=0.3)


def test_both_directions_peak_at_their_marks_despite_a_dead_element(ends):
    channel = 1e-200 * eq.plane_channel(*ends)
    channel[:, 5] = np.nan
    for figure, (own, peer) in zip(figures_of(*ends, channel)[1:], [ends, ends[::-1]], strict=True):
        x, y, z = eq.rotation(own.orientation_deg).T @ (peer.position_m - own.position_m)
        true_deg = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        heatmap, mark = figure["data"]
        rows, columns = np.nonzero(np.array(heatmap["z"]) == 0)
        peak_deg = [np.take(heatmap["x"], columns).mean(), np.take(heatmap["y"], rows).mean()]
        assert peak_deg == pytest.approx(true_deg, abs=3)
        assert [*mark["x"], *mark["y"]] == pytest.approx(true_deg)


def test_one_tone_has_no_delay_and_one_antenna_no_direction(ends):
    rx, tx = ends[0], dataclasses.replace(ends[1], elements_m=np.zeros((1, 3)))
    tone_hz = np.array([eq.CARRIER_HZ])
    [figure] = figures_of(rx, tx, eq.plane_channel(rx, tx, tone_hz), tone_hz)
    assert figure["layout"]["title"]["text"] == "Arrival at R"
