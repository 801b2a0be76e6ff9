"""The default method among echoes, and on other people's data."""

import functools
import json

import numpy as np
import pytest

from tests.support import equations as eq
from tests.support import estimates as es


def blocked_pairs(result):
    return {(link.rx, link.tx) for link in result.links if link.state == "blocked"}


@pytest.mark.parametrize("seed", range(3))
def test_echoes_do_not_bias_the_estimate(seed):
    rng = np.random.default_rng(seed)
    nodes = es.room_nodes(rng)
    result = es.estimate(nodes, eq.noisy_channels(nodes, rng, 10, eq.room_channel))
    es.assert_right(result, nodes, within_m=0.012)
    assert not blocked_pairs(result)


def over_the_floor(rx, tx):
    image_m = tx.world_elements_m * [1, 1, -1] + [0, 0, 2 * eq.ROOM_M[0, 2]]
    return eq.spherical_channel(rx, tx) - 0.6 * eq.spherical_channel(rx, tx, sources_m=image_m)


def test_an_unfitted_echo_does_not_let_the_mirror_image_win():
    # Three arrays within a metre, beside a wall: the peaks alone favour B3's image.
    rng = np.random.default_rng([0, 175])
    nodes = es.room_nodes(rng)
    result = es.estimate(nodes, eq.noisy_channels(nodes, rng, 10, eq.room_channel), seed=175)
    assert es.lists_truth(result.apertures["B3"], nodes["B3"])


def estimate_over_the_floor(seed):
    rng = np.random.default_rng([0, seed])
    nodes = es.low_nodes(rng)
    channels = eq.noisy_channels(nodes, rng, 20, over_the_floor)
    return nodes, es.estimate(nodes, channels, seed=seed, pattern="front", box_m=eq.ROOM_M)


def test_grazing_echoes_are_told_from_the_direct_path():
    scores = []
    for seed in range(10):
        nodes, result = estimate_over_the_floor(seed)
        for name, estimate in result.apertures.items():
            error = es.Error.of(estimate, nodes[name])
            scores.append((error.sizes[0], error.chi_squared(estimate.covariance)))
    error_m, chi_squared = np.median(scores, axis=0)
    assert error_m < 0.012
    assert chi_squared < 10


def test_merged_echoes_do_not_overrule_the_pattern():
    nodes, result = estimate_over_the_floor(19)
    for name, estimate in result.apertures.items():
        assert es.Error.of(estimate, nodes[name]).sizes[1] < 20


def test_a_short_link_among_echoes_keeps_its_direct_path():
    # B2 stands 0.46 m from A1, where the direct wave is too curved for one plane wave.
    rng = np.random.default_rng([0, 162])
    nodes = es.room_nodes(rng)
    assert np.linalg.norm(nodes["B2"].position_m - nodes["A1"].position_m) < 0.5
    result = es.estimate(nodes, eq.noisy_channels(nodes, rng, 10, eq.room_channel), seed=162)
    es.assert_right(result, nodes, within_m=0.012)
    assert not blocked_pairs(result)


@pytest.mark.parametrize(
    ("pair", "direct"), [(("A1", "B3"), 0.0), (("B2", "B3"), 0.0), (("A4", "B2"), 0.25)]
)
def test_an_obstructed_link_is_named_or_its_weak_direct_path_used(pair, direct):
    rng, nodes = np.random.default_rng(2), eq.reference_nodes()
    channels = eq.noisy_channels(nodes, rng, 10, eq.room_channel)
    obstructed = functools.partial(eq.room_channel, direct=direct)
    channels |= eq.noisy_channels(nodes, rng, 10, obstructed, [pair, pair[::-1]])
    result = es.estimate(nodes, channels)
    es.assert_right(result, nodes, within_m=0.015)
    assert blocked_pairs(result) == (set() if direct else {pair, pair[::-1]})


def clock_only_error_m(response, offsets_hz):
    """The clock error, times c, between two surveyed antennas whose link has this response."""
    single = np.zeros((1, 3))
    nodes = {
        "horn": eq.Node([0, 0, 0], [0, 0, 0], 0, eq.ANCHOR, single),
        "probe": eq.Node([1, 0, 0], [0, 0, 0], 1e-9, eq.ANCHOR[:2], single),
    }
    frequencies_hz = eq.CARRIER_HZ + offsets_hz

    def channel(rx, tx):
        return eq.plane_channel(rx, tx, frequencies_hz) * response[:, None, None]

    channels = eq.noisy_channels(nodes, np.random.default_rng(0), 40, channel, [("probe", "horn")])
    result = es.estimate(nodes, channels, frequencies_hz, clock_limit_s=30e-9)
    return es.Error.of(result.apertures["probe"], nodes["probe"]).vector[6] * eq.C


def test_where_delays_do_not_wrap_the_first_path_beats_a_stronger_echo():
    offsets_hz = np.linspace(-250e6, 250e6, 128)
    echo = 3 * np.exp(-2j * np.pi * offsets_hz * 2.2 / eq.C)
    assert abs(clock_only_error_m(1 + echo, offsets_hz)) < 1e-3


def test_a_gain_tilt_is_not_taken_for_echoes():
    offsets_hz = np.linspace(-2e9, 2e9, 201)
    assert abs(clock_only_error_m(1 - offsets_hz / 5e9, offsets_hz)) < 1e-4


@pytest.fixture
def estimates_of(shared_data, hwsync_cli, tmp_path):
    def run(name):
        folder, snapshots = shared_data / name, tmp_path / "snapshots.h5"
        hwsync_cli(
            "import", folder / "channels.npz", "--setup", folder / "setup.toml", "-o", snapshots
        )
        output = json.loads(hwsync_cli("estimate", snapshots, "--json").stdout)
        return [snapshot["apertures"] for snapshot in output["snapshots"]]

    return run


def position_errors(estimates, truth_file):
    """Each estimate with its position error (m)."""
    for apertures, truth in zip(estimates, json.loads(truth_file.read_text()), strict=True):
        for name, state in truth.items():
            yield apertures[name], np.subtract(apertures[name]["position_m"], state["position_m"])


def test_measured_delay_steps(estimates_of):
    probes = [apertures["probe"] for apertures in estimates_of("vna_delay_steps")]
    assert {probe["status"] for probe in probes} == {"ok"}
    clocks_mm = 1e3 * eq.C * np.array([probe["clock_offset_s"] for probe in probes])
    assert np.std(clocks_mm - 15 * np.arange(20)) < 0.3


def test_ray_traced_room(estimates_of, shared_data):
    pairs = list(
        position_errors(estimates_of("raytraced_room"), shared_data / "raytraced_room/truth.json")
    )
    assert np.mean([estimate["status"] == "ok" for estimate, _ in pairs]) >= 0.9
    errors_m = [np.linalg.norm(error) for _, error in pairs]
    assert np.median(errors_m) < 0.005
    assert max(errors_m) < 0.05


def test_measured_wifi(estimates_of, shared_data):
    pairs = list(position_errors(estimates_of("wifi_robot"), shared_data / "wifi_robot/truth.json"))
    assert np.mean([np.linalg.norm(error) for _, error in pairs]) < 0.25
    for estimate, error in pairs:
        if estimate["status"] == "ok":
            covariance = np.array(estimate["covariance"])[:2, :2]
            assert error[:2] @ np.linalg.solve(covariance, error[:2]) < 5**2


def test_measured_wifi_with_weak_direct_paths(estimates_of, shared_data):
    pairs = position_errors(estimates_of("wifi_weak"), shared_data / "wifi_weak/truth.json")
    assert sum(np.linalg.norm(error) < 0.3 for _, error in pairs) >= 10


def test_measured_wifi_behind_walls_claims_nothing(estimates_of, shared_data):
    truths = json.loads((shared_data / "wifi_walls/truth.json").read_text())
    found = estimates_of("wifi_walls")
    statuses = {
        each[name]["status"] for each, truth in zip(found, truths, strict=True) for name in truth
    }
    assert statuses <= {"poor_fit", "undetermined"}


def test_a_floors_echo_in_the_main_lobe_is_parted_from_the_direct_path():
    errors_m = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        nodes = es.low_nodes(rng)
        channels = eq.noisy_channels(nodes, rng, 10, eq.room_channel)
        result = es.estimate(nodes, channels, pattern="front", box_m=eq.ROOM_M)
        errors_m += [es.Error.of(a, nodes[name]).sizes[0] for name, a in result.apertures.items()]
    assert np.median(errors_m) < 0.008  # taken as one path, the two put an array 2 cm too low
