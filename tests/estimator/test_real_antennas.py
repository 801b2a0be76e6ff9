"""Single snapshots of full-wave arrays, with and without their design's patterns."""

import numpy as np
import pytest

import hwsync
from tests.support import antennas as an
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import walks


def estimated(table, channels):
    return hwsync.estimate(walks.as_arrays([channels]), setup=table)[0]


@pytest.fixture(scope="module")
def slanted(tmp_path_factory):
    """The design whose elements couple most, in the room, without noise."""
    nodes = an.with_antennas(eq.reference_nodes(), "slanted", built=False)
    path = an.array("slanted").write_patterns(tmp_path_factory.mktemp("slanted") / "p.npz")
    channels = eq.noisy_channels(nodes, np.random.default_rng(0), np.inf, an.room_channel)
    return nodes, an.setup_table(nodes, {"patterns": path}), channels


def test_patterns_correct_the_reflections_too(slanted):
    nodes, table, channels = slanted
    rng = np.random.default_rng(1)
    noisy = {pair: walks.noisy(each, rng, 1e-3) for pair, each in channels.items()}
    estimate = estimated(table, noisy)
    es.assert_right(estimate, nodes, 0.003)
    # With the direct path alone corrected, the coupled reflections leave over 2 mm.
    assert max(es.spreads(a.covariance)[0] for a in estimate.apertures.values()) < 0.0015


@pytest.mark.parametrize("missing", ["element", "entries"])
def test_coupled_arrays_may_lack_an_element_or_some_entries(slanted, missing):
    nodes, table, channels = slanted
    rng = np.random.default_rng(2)
    noisy = {pair: walks.noisy(each, rng, 1e-2) for pair, each in channels.items()}
    for (rx, tx), channel in noisy.items():
        bins = slice(None if missing == "element" else 3)
        if rx == "B2":
            channel[bins, 5] = np.nan
        if tx == "B2":
            channel[bins, :, 5] = np.nan
    es.assert_right(estimated(table, noisy), nodes, 0.01)


@pytest.fixture(scope="module")
def slow_yagis():
    """Their group delay adds 0.15 m to every link, and their feeds 0.05 m more."""
    nodes = an.with_antennas(eq.reference_nodes(), "yagi")
    feeds = np.exp(-2j * np.pi * eq.FREQUENCIES_HZ * 0.05 / eq.C)[:, None, None]
    channels = eq.noisy_channels(nodes, np.random.default_rng(3), 20, an.free_channel)
    return nodes, {pair: each * feeds for pair, each in channels.items()}


def test_a_long_group_delay_is_no_fault(slow_yagis):
    nodes, channels = slow_yagis
    estimate = estimated(an.setup_table(nodes, {}), channels)
    es.assert_right(estimate, nodes, 0.04)
    assert any("group delay" in note for note in estimate.notes)


@pytest.mark.parametrize("short_m", [0.15, 0.3, -0.4])
def test_a_wrong_baseline_does_not_pass_for_a_group_delay(slow_yagis, short_m):
    nodes, channels = slow_yagis
    table, baseline_m = an.setup_table(nodes, {}), nodes["A4"].position_m - nodes["A1"].position_m
    typed_m = nodes["A4"].position_m - short_m * baseline_m / np.linalg.norm(baseline_m)
    table["apertures"]["A4"]["position_m"] = typed_m.tolist()
    estimate = estimated(table, channels)
    assert "ok" not in {each.status for each in estimate.apertures.values()}
