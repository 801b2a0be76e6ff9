"""What the one graph adds: rough surveys, level arrays, link angles and joint covariances."""

import functools
import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from hwsync.estimator.default import analyse, estimate_snapshot
from hwsync.estimator.tracking.pooling import pool_snapshots
from hwsync.estimator.tracking.tracker import Tracker
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Link, Snapshot
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import flaws
from tests.support import phases as ph
from tests.support import posteriors as po


def run(table, channels, frequencies_hz=eq.FREQUENCIES_HZ):
    snapshot = es.snapshot_of(channels, frequencies_hz)
    return estimate_snapshot(Setup.model_validate(table), snapshot, np.random.default_rng(0))


def chi_squared(result, nodes, names=("B2", "B3")):
    found = [result.apertures[name] for name in names]
    assert all(each.status == "ok" for each in found)
    return [
        es.Error.of(f, nodes[n]).chi_squared(f.covariance)
        for f, n in zip(found, names, strict=True)
    ]


def test_a_rough_survey_is_refined_and_enters_the_covariance():
    scores = []
    for seed in range(8):
        rng, nodes = np.random.default_rng(seed), eq.reference_nodes()
        channels = eq.noisy_channels(nodes, rng, 10, eq.spherical_channel)
        result = run(flaws.roughly_surveyed(eq.setup_table(nodes), rng), channels)
        scores += chi_squared(result, nodes, list(nodes))
        assert es.spreads(result.apertures["A1"].covariance)[0] < 0.005 * 3**0.5
    assert 4 < np.mean(scores) < 10


def test_a_survey_that_is_far_worse_than_stated_is_named():
    rng, nodes = np.random.default_rng(0), eq.reference_nodes()
    nodes["A5"] = eq.Node([2.0, -1.9, 0.8], [135, 10, 0], known=eq.ANCHOR)
    channels = eq.noisy_channels(nodes, rng, 10, eq.spherical_channel)
    table = eq.setup_table(nodes)
    table["apertures"]["A5"] |= {"position_m": [2.0, -1.87, 0.8], "position_std_m": 0.001}
    [note] = [note for note in run(table, channels).notes if "survey" in note]
    assert "A5 moved by" in note
    assert "A1" not in note


def test_the_link_between_two_anchors_checks_their_baseline():
    rng, nodes = np.random.default_rng(1), eq.reference_nodes()
    channels = eq.noisy_channels(nodes, rng, 20, eq.spherical_channel)
    baseline = nodes["A4"].position_m - nodes["A1"].position_m
    told = nodes | {"A4": replace(nodes["A4"], position_m=nodes["A4"].position_m + baseline / 700)}
    result = es.estimate(told, channels)
    assert {link.state for link in result.links} == {"used"}
    assert any("contradict the survey" in note for note in result.notes)
    assert max(chi_squared(result, nodes)) < 25


def test_a_level_line_has_only_a_yaw_to_find():
    rng, nodes = np.random.default_rng(2), eq.reference_nodes()
    nodes["B2"] = replace(nodes["B2"], orientation_deg=[100, 0, 0], elements_m=eq.grid(8, 1))
    table = eq.setup_table(nodes, pattern="front")
    table["apertures"]["B2"]["level"] = True
    found = run(table, eq.noisy_channels(nodes, rng, 10, eq.spherical_channel)).apertures["B2"]
    assert found.status == "ok"
    assert found.orientation_deg == pytest.approx([100, 0, 0], abs=0.3)
    assert (found.covariance.diagonal()[3:6] > 0).tolist() == [False, False, True]


def test_the_covariance_between_apertures_gives_that_of_their_distance():
    nodes = eq.reference_nodes()
    result = es.estimate(nodes, eq.noisy_channels(nodes, np.random.default_rng(3)))
    between = result.covariance_between
    assert between("B2", "B3") == pytest.approx(between("B3", "B2").T)
    apart = between("B2", "B2") + between("B3", "B3") - between("B2", "B3") - between("B3", "B2")
    along = nodes["B3"].position_m - nodes["B2"].position_m
    [link] = [k for k in result.links if (k.rx, k.tx) == ("B2", "B3")]
    assert along @ apart[:3, :3] @ along / (along @ along) == pytest.approx(
        link.range_std_m**2, 0.01
    )


def test_each_link_reports_its_angles_and_its_delay():
    nodes, scores = eq.reference_nodes(), []
    result = es.estimate(nodes, eq.noisy_channels(nodes, np.random.default_rng(4)))
    for link in result.links:
        rx, tx = nodes[link.rx], nodes[link.tx]
        for own, peer, angles, spreads in (
            (rx, tx, link.arrival_deg, link.arrival_std_deg),
            (tx, rx, link.departure_deg, link.departure_std_deg),
        ):
            x, y, z = eq.rotation(own.orientation_deg).T @ (peer.position_m - own.position_m)
            scores += list(
                (angles - np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])) / spreads
            )
        flight_s = np.linalg.norm(rx.position_m - tx.position_m) / eq.C
        scores.append(
            (link.delay_s - flight_s - rx.clock_offset_s + tx.clock_offset_s) / link.delay_std_s
        )
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_level_circles_far_apart_fix_all_but_the_height():
    angles = 2 * np.pi * np.arange(5) / 5
    circle_m = 0.02 * np.c_[np.cos(angles), np.sin(angles), np.zeros(5)]
    nodes = {
        f"S{n}": po.anchor(*p, circle_m)
        for n, p in enumerate([(-200, -150), (200, -150), (0, 250)])
    }
    nodes["fox"] = po.tag(30, 40)
    channels = po.measure(
        nodes, [(f"S{n}", "fox") for n in range(3)], po.TONE_HZ, 30, np.random.default_rng(5)
    )
    table = eq.setup_table(nodes)
    del table["prior"]
    found = run(table, channels, po.TONE_HZ).apertures["fox"]
    assert found.status == "undetermined"
    assert "position in z" in found.reason
    assert found.position_m[:2] == pytest.approx([30, 40], abs=6)
    assert np.isnan(found.position_m[2])


@pytest.mark.parametrize("clock_s", [1e5, 1.8e9])
def test_clocks_that_are_days_or_decades_apart_lose_no_position(clock_s):
    rng, nodes = np.random.default_rng(6), eq.reference_nodes()
    whole_s = {"A1": 0.0, "A4": 0.0, "B2": clock_s, "B3": -clock_s / 2}
    frequencies_hz = eq.CARRIER_HZ + np.linspace(-250e6, 250e6, 41)  # the flight is within a wrap
    channel = functools.partial(eq.spherical_channel, frequencies_hz=frequencies_hz)
    channels = eq.noisy_channels(nodes, rng, 10, channel)
    links = [Link(rx, tx, z, whole_s[rx] - whole_s[tx]) for (rx, tx), z in channels.items()]
    table = eq.setup_table(nodes)
    del table["prior"]["clock_offset_min_s"], table["prior"]["clock_offset_max_s"]
    result = estimate_snapshot(
        Setup.model_validate(table), Snapshot(frequencies_hz, tuple(links)), rng
    )
    late = {n: replace(v, clock_offset_s=v.clock_offset_s + whole_s[n]) for n, v in nodes.items()}
    assert max(chi_squared(result, late)) < 25
    assert es.spreads(result.apertures["B2"].covariance)[0] < 0.003


def test_two_large_arrays_are_judged_on_all_their_elements():
    nodes = {
        "a": eq.Node([0, 0, 0], [0, 0, 0], 0, eq.ANCHOR, eq.grid(12, 12)),
        "b": eq.Node([2.2, -0.5, 0.3], [180, 0, 0], 0, eq.ANCHOR[1:], eq.grid(12, 12)),
    }
    channels = eq.noisy_channels(
        nodes, np.random.default_rng(7), 0, eq.spherical_channel, [("a", "b")]
    )
    es.assert_right(es.estimate(nodes, channels, pattern="front"), nodes, within_m=0.002)


def test_a_weak_path_to_a_sparse_ceiling_array_is_found_as_a_beamformer_finds_it():
    tone_hz, found, statuses = np.array([0.92e9]), [], set()
    wavenumber, box_m = 2 * np.pi * tone_hz[0] / eq.C, [[-4, -2, 0.7], [4, 2, 0.7]]
    points_m = np.array(
        list(itertools.product(np.arange(-4, 4, 0.05), np.arange(-2, 2, 0.05), [0.7]))
    )
    for seed in range(10):
        rng = np.random.default_rng(seed)
        elements_m = np.c_[rng.uniform([-4, -2], [4, 2], (42, 2)), np.zeros(42)]
        nodes = {"a": eq.Node([0, 0, 2.4], [0, 0, 0], 0, eq.ANCHOR, elements_m), "b": po.tag(0, 0)}
        nodes["b"].position_m = rng.uniform(*box_m)
        channels = po.measure(nodes, [("a", "b")], tone_hz, -4.8, rng)
        table = eq.setup_table(nodes, box_m=box_m) | {"carrier_hz": tone_hz[0]}
        estimate = run(table, channels, tone_hz).apertures["b"]
        lengths_m = np.linalg.norm(points_m[:, None] - nodes["a"].world_elements_m, axis=2)
        beam_m = points_m[
            np.abs(np.exp(1j * wavenumber * lengths_m) @ channels["a", "b"].ravel()).argmax()
        ]
        found.append(
            [np.linalg.norm(p - nodes["b"].position_m) < 0.2 for p in (estimate.position_m, beam_m)]
        )
        assert estimate.status != "ok" or found[-1][0]
        statuses.add(estimate.status)
    assert np.sum(found, axis=0)[0] >= np.sum(found, axis=0)[1] >= 4
    assert "ok" in statuses


def test_small_arrays_on_a_narrow_band_are_honest_in_a_room():
    frequencies_hz, tails = eq.CARRIER_HZ + np.linspace(-25e6, 25e6, 32), []
    channel = functools.partial(eq.room_channel, frequencies_hz=frequencies_hz)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        nodes = {n: replace(v, elements_m=eq.grid(2, 2)) for n, v in es.room_nodes(rng).items()}
        result = es.estimate(
            nodes, eq.noisy_channels(nodes, rng, 20, channel), frequencies_hz, pattern="front"
        )
        ok = [name for name, each in result.apertures.items() if each.status == "ok"]
        tails += list(chi2.sf(chi_squared(result, nodes, ok), 7))
    assert len(tails) >= 4
    assert np.mean(np.array(tails) > 0.05) >= 0.75


@pytest.mark.parametrize("locked", [True, False])
def test_pooling_keeps_the_carrier_phase(locked):
    rng, snapshots = np.random.default_rng(8), []
    nodes = ph.with_phases(eq.reference_nodes(), rng)
    for _ in range(40 if locked else 12):
        nodes = nodes if locked else ph.with_phases(eq.reference_nodes(), rng) | {"A1": nodes["A1"]}
        snapshots.append(es.snapshot_of(ph.channels(nodes, rng, -10.0 if locked else 0.0)))
    result = pool_snapshots(es.setup_of(nodes), snapshots, rng, coherent=True)
    errors, spreads = ph.phase_errors_rad(result, nodes)
    assert result.coherent
    assert len(errors) == 3
    assert np.abs(errors).max() < np.radians(1 if locked else 2)
    assert (np.abs(errors) < 4 * spreads).all()
    assert any("changed between" in note for note in result.notes) != locked


@pytest.mark.parametrize("seed", range(3))
def test_two_arrays_side_by_side_do_not_flatten_the_other_links_wavefronts(seed):
    nodes = eq.reference_nodes()
    for name, position_m, orientation_deg in [
        ("B2", [-2.0, 0.59, -0.16], [180, -28, 24]),
        ("B3", [-2.019, -1.395, 0.64], [167, -2, 20]),
    ]:
        nodes[name] = replace(nodes[name], position_m=position_m, orientation_deg=orientation_deg)
    rng = np.random.default_rng(seed)
    snapshot = es.snapshot_of(eq.noisy_channels(nodes, rng, 10, eq.spherical_channel))
    assert analyse(es.setup_of(nodes), snapshot, rng).posterior.hardware.wavefront.curved


def test_tracking_with_the_carrier_phase_beats_either_alone():
    rng = np.random.default_rng(9)
    nodes = ph.with_phases(eq.reference_nodes(), rng)
    plain, coherent = (Tracker(es.setup_of(nodes), coherent=each) for each in (False, True))
    errors_m = []
    for number in range(16):
        channels = ph.channels(nodes, rng)
        snapshot = replace(es.snapshot_of(channels), time_s=0.05 * number)
        both = coherent.update(snapshot, rng)
        assert both.coherent
        results = both, plain.update(snapshot, rng), ph.estimate(nodes, channels)
        errors_m += [
            [np.linalg.norm(r.apertures[name].position_m - nodes[name].position_m) for r in results]
            for name in ("B2", "B3")
        ]
    together_m, *alone_m = np.sqrt(np.mean(np.square(errors_m), axis=0))
    assert together_m < min(alone_m)


@pytest.mark.parametrize("seed", range(4))
def test_a_mistyped_baseline_is_not_put_down_to_the_antennas(seed):
    rng = np.random.default_rng([1, seed])
    nodes = es.room_nodes(rng)
    channels = eq.noisy_channels(nodes, rng, 10, eq.spherical_channel)
    table = eq.setup_table(nodes)
    baseline_m = nodes["A4"].position_m - nodes["A1"].position_m
    typed_m = nodes["A4"].position_m - 0.3 * baseline_m / np.linalg.norm(baseline_m)
    table["apertures"]["A4"]["position_m"] = typed_m.tolist()
    assert {each.status for each in run(table, channels).apertures.values()} == {"poor_fit"}
