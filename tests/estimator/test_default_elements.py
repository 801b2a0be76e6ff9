"""The default method on arrays whose elements are not quite calibrated."""

import re

import numpy as np
import pytest

from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import journeys as jo


def estimate(seed, phase_deg, gain_db=0.0, channel=eq.spherical_channel):
    rng, nodes = np.random.default_rng(seed), eq.reference_nodes()
    channels = eq.noisy_channels(nodes, rng, 20, channel)
    return nodes, es.estimate(nodes, eq.with_element_errors(channels, rng, phase_deg, gain_db))


@pytest.mark.parametrize(("phase_deg", "gain_db"), [(1, 0.1), (5, 0.5), (12, 1.0)])
def test_the_covariance_allows_for_them(phase_deg, gain_db):
    chi_squared = []
    for seed in range(6):
        nodes, result = estimate(seed, phase_deg, gain_db)
        es.assert_right(result, nodes, within_m=0.01 * phase_deg)
        chi_squared += [
            es.Error.of(found, nodes[name]).chi_squared(found.covariance)
            for name, found in result.apertures.items()
        ]
    assert 2 < np.mean(chi_squared) < 11


@pytest.mark.parametrize("seed", range(2))
def test_they_are_measured_and_not_taken_for_echoes(seed):
    _, result = estimate(seed, phase_deg=8, gain_db=0.5)
    [note] = result.notes
    assert 6 <= int(re.search(r"up to (\d+) deg", note)[1]) <= 13
    assert {link.paths for link in result.links if link.state == "used"} == {1}


def test_echoes_are_not_taken_for_them():
    assert not estimate(0, phase_deg=0, channel=eq.room_channel)[1].notes


def test_an_uncalibrated_array_is_a_poor_fit():
    for found in estimate(0, phase_deg=40)[1].apertures.values():
        assert found.status == "poor_fit"
        assert "out of phase" in found.reason


def test_a_track_does_not_average_them_away():
    rng, nodes = np.random.default_rng(0), eq.reference_nodes()
    snapshots = []
    for _ in range(20):
        channels = eq.noisy_channels(nodes, rng, 10, eq.spherical_channel)
        same_errors = np.random.default_rng(1)
        snapshots.append(es.snapshot_of(eq.with_element_errors(channels, same_errors, 5)))
    es.assert_right(jo.track(es.setup_of(nodes), snapshots)[-1], nodes, within_m=0.05)
