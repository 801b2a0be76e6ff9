"""The default method on channels that are not quite calibrated."""

import re

import numpy as np
import pytest

from tests.support import antennas as an
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import flaws, walks
from tests.support import journeys as jo


def estimate(seed, flaw, *size, channel=eq.spherical_channel):
    rng, nodes = np.random.default_rng(seed), eq.reference_nodes()
    return nodes, es.estimate(nodes, flaw(eq.noisy_channels(nodes, rng, 20, channel), rng, *size))


@pytest.mark.parametrize(
    ("flaw", "size"),
    [
        (flaws.element_errors, 1),
        (flaws.element_errors, 12),
        (flaws.element_delays, 30e-12),
        (flaws.ripple, 0.05),
        (flaws.jitter, 20e-12),
        (flaws.jitter, 400e-12),
        (flaws.pair_delays, 20e-12),
        (flaws.coupling, 0.1),
    ],
)
def test_the_covariance_allows_for_a_flaw(flaw, size):
    chi_squared = []
    for seed in range(6):
        nodes, result = estimate(seed, flaw, size)
        for name, found in result.apertures.items():
            assert found.status == "ok"
            chi_squared.append(es.Error.of(found, nodes[name]).chi_squared(found.covariance))
    assert 2 < np.mean(chi_squared) < 11


@pytest.mark.parametrize("seed", range(2))
def test_element_errors_are_measured_and_not_taken_for_echoes(seed):
    _, result = estimate(seed, flaws.element_errors, 8)
    [note] = result.notes
    assert 6 <= int(re.search(r"up to (\d+) deg", note)[1]) <= 13
    # A steep slope of the gains, drawn by chance, is rightly fitted as one close echo.
    assert np.mean([link.paths for link in result.links if link.state == "used"]) < 1.5


def test_echoes_are_not_taken_for_element_errors():
    assert not estimate(0, flaws.element_errors, 0, channel=eq.room_channel)[1].notes


def test_an_uncalibrated_array_is_a_poor_fit():
    for found in estimate(0, flaws.element_errors, 40)[1].apertures.values():
        assert found.status == "poor_fit"
        assert "out of phase" in found.reason


def test_a_track_does_not_average_element_errors_away():
    rng, nodes = np.random.default_rng(0), eq.reference_nodes()
    snapshots = []
    for _ in range(20):
        channels = eq.noisy_channels(nodes, rng, 10, eq.spherical_channel)
        same_errors = np.random.default_rng(1)
        snapshots.append(es.snapshot_of(flaws.element_errors(channels, same_errors, 5)))
    es.assert_right(jo.track(es.setup_of(nodes), snapshots)[-1], nodes, within_m=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_chains_of_any_gain_phase_and_delay_are_named(seed):
    rng, nodes = np.random.default_rng(seed), eq.reference_nodes()
    chains = {name: an.random_chains(16, rng) for name in nodes}
    channels = walks.chained(eq.noisy_channels(nodes, rng, 15, eq.spherical_channel), chains)
    for aperture in es.estimate(nodes, channels).apertures.values():
        assert aperture.status == "poor_fit"
        assert "uncalibrated" in aperture.reason
