"""The default method says when it cannot know."""

import functools

import numpy as np
import pytest

from hwsync.estimator.default import estimate_snapshot
from hwsync.model.errors import InputError
from hwsync.model.snapshot import Link, Snapshot
from tests.support import equations as eq
from tests.support import estimates as es


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def statuses(result):
    return {estimate.status for estimate in result.apertures.values()}


def test_no_anchor_says_to_fix_the_origin(rng):
    nodes = eq.reference_nodes()
    nodes["A1"].known = nodes["A4"].known = ()
    with pytest.raises(InputError, match="Fix one aperture as the origin"):
        es.estimate(nodes, eq.noisy_channels(nodes, rng))


@pytest.mark.parametrize("channel", [eq.plane_channel, eq.spherical_channel])
def test_at_one_height_only_the_pattern_tells_front_from_back(rng, channel):
    nodes = es.level_nodes(rng)
    channels = eq.noisy_channels(nodes, rng, 10, channel)
    es.assert_right(es.estimate(nodes, channels, pattern="front"), nodes)
    for name, estimate in es.estimate(nodes, channels, pattern="isotropic").apertures.items():
        assert estimate.status == "ambiguous"
        assert 'pattern = "front"' in estimate.reason
        assert len(estimate.alternatives) == 1
        assert es.lists_truth(estimate, nodes[name])


def test_front_arrays_that_face_away_are_still_found(rng):
    nodes = eq.reference_nodes()
    nodes["B2"].orientation_deg[0] += 180
    nodes["B3"].orientation_deg[0] += 180
    es.assert_right(es.estimate(nodes, eq.noisy_channels(nodes, rng), pattern="front"), nodes)


def test_a_clock_prior_wider_than_the_wrap_is_ambiguous(rng):
    nodes = eq.reference_nodes()
    estimate = es.estimate(nodes, eq.noisy_channels(nodes, rng), clock_limit_s=25e-9).apertures[
        "B2"
    ]
    assert estimate.status == "ambiguous"
    clocks_ns = sorted(1e9 * s.clock_offset_s for s in (estimate, *estimate.alternatives))
    assert clocks_ns == pytest.approx(0.5e9 / eq.C + np.array([-18, 0, 18]), abs=0.02)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 18, 36])
def test_with_two_bins_the_next_clock_wrap_is_listed(seed):
    rng, nodes = np.random.default_rng(seed), eq.reference_nodes()
    nodes["B2"].elements_m = np.zeros((1, 3))
    frequencies_hz = eq.FREQUENCIES_HZ[[0, -1]]
    channel = functools.partial(eq.spherical_channel, frequencies_hz=frequencies_hz)
    result = es.estimate(nodes, eq.noisy_channels(nodes, rng, 0, channel), frequencies_hz)
    for estimate in result.apertures.values():
        steps_s = [
            other.clock_offset_s - estimate.clock_offset_s for other in estimate.alternatives
        ]
        assert np.isclose(np.abs(steps_s), 1 / np.ptp(frequencies_hz), 0.02, 0).any()


def test_pure_noise_is_undetermined(rng):
    nodes = eq.reference_nodes()
    result = es.estimate(nodes, eq.noisy_channels(nodes, rng, -200))
    assert statuses(result) == {"undetermined"}
    assert result.apertures["B2"].position_m is None
    assert "noise" in result.apertures["B2"].reason


def test_noise_in_a_small_prior_is_not_ok(rng):
    nodes = eq.reference_nodes()
    result = es.estimate(nodes, eq.noisy_channels(nodes, rng, -200), box_m=eq.BOX_M * 0.8)
    assert "ok" not in {estimate.status for estimate in result.apertures.values()}


@pytest.mark.parametrize("fault", ["absent", "invalid", "zero"])
def test_without_usable_links_the_prior_is_all_there_is(rng, fault):
    nodes = eq.reference_nodes()
    channel = eq.plane_channel(nodes["B2"], nodes["A1"]) * (fault != "zero")
    links = () if fault == "absent" else (Link("B2", "A1", channel, valid=fault != "invalid"),)
    result = estimate_snapshot(es.setup_of(nodes), Snapshot(eq.FREQUENCIES_HZ, links), rng)
    assert statuses(result) == {"undetermined"}
    variance = np.diagonal(result.apertures["B2"].covariance)
    assert variance[:3] == pytest.approx(np.array([5, 5, 2]) ** 2 / 12)


def test_one_pair_leaves_the_roll_about_it_open(rng):
    nodes = {name: node for name, node in eq.reference_nodes().items() if name in ("A1", "B3")}
    estimate = es.estimate(nodes, eq.noisy_channels(nodes, rng), pattern="front").apertures["B3"]
    assert (estimate.status, estimate.orientation_deg) == ("undetermined", None)
    assert "orientation" in estimate.reason
    assert estimate.position_m == pytest.approx(nodes["B3"].position_m, abs=0.02)
    assert estimate.clock_offset_s == pytest.approx(nodes["B3"].clock_offset_s, abs=1.5e-11)


def test_an_unknown_clock_on_a_one_way_link_is_not_read_as_range(rng):
    nodes = {name: node for name, node in eq.reference_nodes().items() if name in ("A1", "B3")}
    nodes["B3"].known = ("orientation_deg",)
    channels = eq.noisy_channels(nodes, rng, pairs=[("A1", "B3")])
    estimate = es.estimate(nodes, channels, pattern="front").apertures["B3"]
    assert estimate.status == "undetermined"
    assert estimate.position_m is None
    assert estimate.clock_offset_s is None


def test_an_unlinked_aperture_leaves_the_others_alone(rng):
    nodes = eq.reference_nodes()
    channels = eq.noisy_channels(nodes, rng)
    nodes["lost"] = es.random_agent(rng)
    result = es.estimate(nodes, channels).apertures
    assert [result[name].status for name in ("B2", "B3", "lost")] == ["ok", "ok", "undetermined"]


def test_conjugated_channels_are_a_poor_fit(rng):
    nodes = eq.reference_nodes()
    channels = {pair: z.conj() for pair, z in eq.noisy_channels(nodes, rng).items()}
    assert statuses(es.estimate(nodes, channels)) == {"poor_fit"}


def test_cables_that_nobody_removed_are_not_ok(rng):
    nodes = eq.reference_nodes()
    cables = np.exp(-2j * np.pi * eq.FREQUENCIES_HZ * 0.2 / eq.C)[:, None, None]
    channels = {pair: z * cables for pair, z in eq.noisy_channels(nodes, rng).items()}
    assert "ok" not in statuses(es.estimate(nodes, channels))


def test_an_agent_outside_the_prior_is_told_so(rng):
    nodes = eq.reference_nodes()
    nodes["B3"].position_m[2] = 1.15
    estimate = es.estimate(nodes, eq.noisy_channels(nodes, rng)).apertures["B3"]
    assert estimate.status == "poor_fit"
    assert "outside the prior" in estimate.reason


@pytest.mark.parametrize("shift_m", [[0.05, 0, 0], [0, 0.05, 0], [0, 0, 0.05], [0.3, 0.3, 0]])
def test_a_wrongly_surveyed_anchor_is_a_poor_fit(rng, shift_m):
    nodes = eq.reference_nodes()
    channels = eq.noisy_channels(nodes, rng)
    nodes["A4"].position_m += shift_m
    assert statuses(es.estimate(nodes, channels)) == {"poor_fit"}


def test_a_roughly_surveyed_anchor_widens_the_covariance(rng):
    nodes = eq.reference_nodes()
    channels = eq.noisy_channels(nodes, rng, 30)
    nodes["A4"].position_m += [0.004, -0.005, 0.003]
    result = es.estimate(nodes, channels)
    es.assert_right(result, nodes)
    assert any("A4 moved by 7 mm" in note for note in result.notes)


@pytest.mark.parametrize("seed", range(4))
def test_an_undetermined_aperture_does_not_crowd_out_anothers_mirror(seed):
    nodes, pairs = eq.reference_nodes(), [("A1", "B2"), ("A1", "B3"), ("B2", "A1"), ("B2", "A4")]
    channels = eq.noisy_channels(nodes, np.random.default_rng(seed), -10, pairs=pairs)
    assert es.estimate(nodes, channels, seed=seed).apertures["B2"].status == "ambiguous"
