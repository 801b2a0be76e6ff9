"""The default method reaches the bound, on any graph and any array."""

import functools
import itertools

import numpy as np
import pytest
from scipy.stats import chi2

from hwsync.estimator.default import estimate_snapshot
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Link, Snapshot
from tests.support import equations as eq
from tests.support import estimates as es

SINGLE = np.zeros((1, 3))


@pytest.fixture
def rng():
    return np.random.default_rng(11)


@pytest.mark.parametrize(
    ("snr_db", "channel"),
    [(10, eq.plane_channel), (10, eq.spherical_channel), (-15, eq.plane_channel)],
)
def test_errors_match_the_bound_and_the_covariance(rng, snr_db, channel):
    nodes = eq.reference_nodes()
    bound, runs, total, ratios = es.bound(nodes, snr_db), 20, 0.0, []
    for seed in range(runs):
        result = es.estimate(nodes, eq.noisy_channels(nodes, rng, snr_db, channel), seed=seed)
        assert result.ok
        for name, estimate in result.apertures.items():
            limit = bound[name].covariance
            ratios.append(es.spreads(estimate.covariance) / es.spreads(limit))
            total += es.Error.of(estimate, nodes[name]).chi_squared(limit)
    # Noise now and then passes for a small error of the hardware, which widens that estimate.
    assert np.min(ratios) > 0.8
    assert np.quantile(ratios, 0.9, axis=0).max() < 1.25
    assert chi2.ppf(1e-3, 14 * runs) < total < chi2.ppf(1 - 1e-3, 14 * runs)


@pytest.mark.parametrize("seed", range(12))
def test_agents_anywhere_are_right_or_list_the_truth(seed):
    rng = np.random.default_rng(seed)
    nodes = eq.reference_nodes() | {name: es.random_agent(rng) for name in ("B2", "B3")}
    result = es.estimate(nodes, eq.noisy_channels(nodes, rng))
    for name, estimate in result.apertures.items():
        assert estimate.status in ("ok", "ambiguous")
        assert es.lists_truth(estimate, nodes[name])


@pytest.mark.parametrize("orientation_deg", [[30, 90, 0], [-70, -90, 40], [180, 5, -180]])
def test_gimbal_lock_and_the_yaw_wrap(rng, orientation_deg):
    nodes = eq.reference_nodes()
    nodes["B2"].orientation_deg = np.array(orientation_deg, dtype=float)
    es.assert_right(es.estimate(nodes, eq.noisy_channels(nodes, rng)), nodes)


@pytest.mark.parametrize("channel", [eq.plane_channel, eq.spherical_channel])
def test_without_noise_the_estimate_is_exact(rng, channel):
    nodes = eq.reference_nodes()
    result = es.estimate(nodes, eq.noisy_channels(nodes, rng, 300, channel))
    es.assert_right(result, nodes, within_m=1e-5)


def test_links_without_a_peak_still_give_the_pose(rng):
    nodes = eq.reference_nodes()
    result = es.estimate(nodes, eq.noisy_channels(nodes, rng, -21))
    es.assert_right(result, nodes, within_m=0.3)


def test_scale_phase_and_a_common_clock_change_nothing(rng):
    nodes = eq.reference_nodes()
    channels = eq.noisy_channels(nodes, rng)
    scaled = {
        k: z * 10 ** rng.uniform(-60, 60) * np.exp(7j * rng.random()) for k, z in channels.items()
    }
    plain = es.estimate(nodes, channels)
    for node in nodes.values():
        node.clock_offset_s += 1e-9
    for name, estimate in es.estimate(nodes, scaled).apertures.items():
        assert estimate.position_m == pytest.approx(plain.apertures[name].position_m, abs=2e-5)
        assert estimate.clock_offset_s == pytest.approx(
            plain.apertures[name].clock_offset_s + 1e-9, abs=1e-13
        )


def test_the_same_seed_gives_the_same_bits(rng):
    nodes = eq.reference_nodes()
    channels = eq.noisy_channels(nodes, rng)
    first, second = (es.estimate(nodes, channels, seed=4).apertures["B3"] for _ in range(2))
    assert np.array_equal(first.covariance, second.covariance)
    assert np.array_equal(first.position_m, second.position_m)


def test_one_anchor_is_enough(rng):
    nodes = eq.reference_nodes()
    nodes["A4"].known = ()
    es.assert_right(es.estimate(nodes, eq.noisy_channels(nodes, rng), pattern="front"), nodes)


def test_one_way_links(rng):
    nodes = eq.reference_nodes()
    pairs = [("B2", "A1"), ("B2", "A4"), ("B3", "A1"), ("A4", "B3"), ("B3", "B2")]
    es.assert_right(es.estimate(nodes, eq.noisy_channels(nodes, rng, pairs=pairs)), nodes)


def test_agents_many_hops_from_the_anchors(rng):
    nodes, pairs, box_m = es.corridor(24, rng)
    result = es.estimate(nodes, eq.noisy_channels(nodes, rng, pairs=pairs), box_m=box_m)
    es.assert_right(result, nodes, within_m=0.06)


def scattered(count, depth_m):
    return np.random.default_rng(count).uniform(-0.05, 0.05, (count, 3)) * [depth_m / 0.05, 1, 1]


@pytest.mark.parametrize(
    ("layouts", "channel"),
    [
        ({"A1": eq.grid(8, 2), "B2": eq.grid(2, 2), "B3": eq.grid(3, 5)}, eq.plane_channel),
        ({"A1": eq.grid(8, 1), "A4": eq.grid(1, 8)}, eq.plane_channel),
        ({"B2": scattered(12, 0.05), "B3": scattered(9, 0.0)}, eq.spherical_channel),
        ({"A1": eq.grid() + 0.04, "B2": eq.grid() - 0.03}, eq.spherical_channel),
        ({"A1": eq.grid() + 0.04, "B2": eq.grid() - 0.03}, eq.plane_channel),
        ({"A1": eq.grid(4, 4, 1.0), "B2": eq.grid(4, 4, 1.0)}, eq.spherical_channel),
        ({"A1": eq.grid(16, 16)}, eq.spherical_channel),
        ({"A1": eq.grid(16, 16)}, eq.plane_channel),
    ],
    ids=[
        "unequal",
        "lines",
        "scattered",
        "off-centre",
        "off-centre-plane",
        "sparse",
        "wide",
        "wide-plane",
    ],
)
def test_any_element_layout(rng, layouts, channel):
    nodes = eq.reference_nodes()
    for name, elements_m in layouts.items():
        nodes[name].elements_m = elements_m
    result = es.estimate(nodes, eq.noisy_channels(nodes, rng, 10, channel), pattern="front")
    es.assert_right(result, nodes)


def test_single_antennas_are_ranged_and_have_no_orientation(rng):
    corners_m = [[-2.5, -2.5, -1], [2.5, -2.5, 1], [2.5, 2.5, -1], [-2.5, 2.5, 1], [0, 0, 1.5]]
    nodes = {f"A{n}": eq.Node(p, [0, 0, 0], 0, eq.ANCHOR, SINGLE) for n, p in enumerate(corners_m)}
    nodes["B"] = eq.Node([0.7, -0.4, 0.2], [0, 0, 0], 1e-9, elements_m=SINGLE)
    frequencies_hz = eq.CARRIER_HZ + np.linspace(-250e6, 250e6, 32)
    channel = functools.partial(eq.plane_channel, frequencies_hz=frequencies_hz)
    result = es.estimate(nodes, eq.noisy_channels(nodes, rng, 20, channel), frequencies_hz)
    es.assert_right(result, nodes)
    assert result.apertures["B"].orientation_deg is None


def test_one_tone_locates_a_source_by_its_curvature_alone(rng):
    angles = np.linspace(0, 2 * np.pi, 96, endpoint=False)
    ring_m = 0.4 * np.c_[np.cos(angles), np.sin(angles), np.zeros(96)]
    nodes = {
        "ring": eq.Node([0, 0, 0], [0, 0, 0], 0, eq.ANCHOR, ring_m),
        "tag": eq.Node([1.3, -0.9, 0.3], [0, 0, 0], 0, ("clock_offset_s",), SINGLE),
    }
    tone_hz = np.array([eq.CARRIER_HZ])
    channel = functools.partial(eq.spherical_channel, frequencies_hz=tone_hz)
    channels = eq.noisy_channels(nodes, rng, 15, channel, [("ring", "tag")])
    result = es.estimate(nodes, channels, tone_hz, box_m=[[-2.5, -2.5, 0.3], [2.5, 2.5, 0.3]])
    es.assert_right(result, nodes, within_m=0.08)


@pytest.mark.parametrize(
    "offsets_mhz",
    [[-250, -201, -77, -30, 12, 95, 161, 248], [0], np.linspace(-10, 10, 8)],
    ids=["uneven", "single", "narrow"],
)
def test_any_bins(rng, offsets_mhz):
    nodes = eq.reference_nodes()
    if len(offsets_mhz) == 1:
        nodes["B2"].known = nodes["B3"].known = ("clock_offset_s",)
    frequencies_hz = eq.CARRIER_HZ + 1e6 * np.array(offsets_mhz)
    channel = functools.partial(eq.plane_channel, frequencies_hz=frequencies_hz)
    channels = eq.noisy_channels(nodes, rng, 10, channel)
    result = es.estimate(nodes, channels, frequencies_hz, pattern="front")
    es.assert_right(result, nodes, within_m=0.05)


@pytest.mark.parametrize(
    "known", [keys for count in (1, 2) for keys in itertools.combinations(eq.ANCHOR, count)]
)
def test_what_is_given_stays_and_has_no_variance(rng, known):
    nodes = eq.reference_nodes()
    nodes["B2"].known = known
    result = es.estimate(nodes, eq.noisy_channels(nodes, rng))
    es.assert_right(result, nodes)
    given = np.repeat([key in known for key in eq.ANCHOR], [3, 3, 1])
    estimate = result.apertures["B2"]
    assert np.array_equal(np.diagonal(estimate.covariance) == 0, given)
    assert es.Error.of(estimate, nodes["B2"]).vector[given] == pytest.approx(0, abs=1e-12)


def test_missing_entries_are_left_out(rng):
    nodes = eq.reference_nodes()
    channels = eq.noisy_channels(nodes, rng, 10, eq.spherical_channel)
    channels["B2", "A1"][:, [0, 5]] = channels["B2", "A4"][3] = np.nan
    channels["B3", "A1"][rng.random((10, 16, 16)) < 0.3] = np.nan
    channels["A4", "B3"][:] = np.nan
    es.assert_right(es.estimate(nodes, channels), nodes)


def test_clocks_a_second_apart_and_a_radio_without_timestamps(rng):
    nodes = eq.reference_nodes()
    nodes["B2"].clock_offset_s, nodes["B3"].clock_offset_s = 0.9, -0.37
    links = []
    for (rx, tx), channel in eq.noisy_channels(nodes, rng, 10, eq.spherical_channel).items():
        timed = "B2" not in (rx, tx)
        coarse_s = nodes[rx].clock_offset_s - nodes[tx].clock_offset_s + rng.uniform(8e-9, 13e-9)
        removed_s = coarse_s if timed else rng.random()
        turn = np.exp(2j * np.pi * (eq.FREQUENCIES_HZ - eq.CARRIER_HZ) * removed_s)
        links.append(Link(rx, tx, channel * turn[:, None, None], coarse_s, timed))
    table = eq.setup_table(nodes)
    del table["prior"]["clock_offset_min_s"], table["prior"]["clock_offset_max_s"]
    result = estimate_snapshot(
        Setup.model_validate(table), Snapshot(eq.FREQUENCIES_HZ, tuple(links)), rng
    )
    untimed, timed = result.apertures["B2"], result.apertures["B3"]
    assert (untimed.status, untimed.clock_offset_s) == ("undetermined", None)
    assert untimed.position_m == pytest.approx(nodes["B2"].position_m, abs=0.015)
    assert timed.status == "ok"
    assert timed.clock_offset_s == pytest.approx(-0.37, abs=1e-11)
