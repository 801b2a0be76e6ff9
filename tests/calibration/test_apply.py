"""Each flaw is planted in the simulated radios, and the channel of the equations asked back."""

from functools import partial

import numpy as np
import pytest

from hwsync.api.live import open_live
from hwsync.drivers.sim.port import Port
from tests.support import equations
from tests.support.simulated import (
    IDEAL,
    ROOM,
    assert_links_match,
    link_errors,
    moved,
    simulated_setup,
    small_nodes,
)

LOCKED = {"common_frequency_reference": True}
FREE = {
    "B2": {"clock_offset_s": 1e-3, "clock_drift_ppm": 2, "phase_offset_rad": 2.0},
    "B3": {"clock_offset_s": -6e-4, "clock_drift_ppm": -2},
}
SWITCH = {"switch": {"elements": [[0, 3], [2, 1]]}}


def measure(nodes=None, count=1, simulation=None, **keys):
    nodes = nodes or small_nodes()
    setup = simulated_setup(nodes, simulation={"snr_db": 30} | (simulation or {}), **keys)
    with open_live(setup) as live:
        *_, (_, snapshot, truth) = live.snapshots(count)
    return snapshot, moved(nodes, truth)


@pytest.mark.parametrize(
    "keys",
    [
        pytest.param({"capture": LOCKED}, id="chains"),
        pytest.param({"truth": FREE}, id="drift"),
        pytest.param({"truth": FREE, "pilots": {"repeats": 6}}, id="repeats"),
        pytest.param({"simulation": {"impairments": {"ripple_db": 2}}}, id="ripple"),
        pytest.param({"simulation": {"impairments": {"latency_s": 7.3e-6}}}, id="latency"),
        pytest.param(
            {"truth": FREE, "simulation": {"impairments": {"dc_offset_db": -10}}}, id="dc"
        ),
        pytest.param({"truth": FREE, "simulation": {"impairments": {"iq_image_db": -26}}}, id="iq"),
        pytest.param({"truth": FREE, "radio": SWITCH}, id="switch"),
        pytest.param({"radio": {"switch": {"elements": [[2, 0, 3, 1]]}}}, id="crossed wires"),
        pytest.param({"pilots": {"bins": 11, "sample_rate_hz": 983.04e6}}, id="given rate"),
        pytest.param({"truth": {"B2": {"velocity_m_per_s": [1, 0, 0]}}, "count": 4}, id="moving"),
        pytest.param(
            {"radio": {"options": {"timing": "trigger"}}, "capture": LOCKED}, id="trigger"
        ),
        pytest.param(
            {"radios": {"A1": {"options": {"timing": "trigger"}}}, "capture": LOCKED}, id="mixed"
        ),
        pytest.param(
            {
                "truth": FREE,
                "radios": {
                    "A1": {"mixer": {"lo_hz": 4e9}},
                    "B2": {"mixer": {"lo_hz": 9e9, "sideband": "lower"}},
                },
            },
            id="mixers",
        ),
    ],
)
def test_the_channel_comes_back_with_its_phase(keys):
    assert_links_match(*measure(**keys))


@pytest.mark.parametrize("radio", [{}, SWITCH, {"reference_channel": True}])
def test_sub_bands_of_random_phase_are_stitched(radio):
    snapshot, nodes = measure(truth=FREE, pilots={"sub_bands": 3}, radio=radio)
    assert_links_match(snapshot, nodes, phase=False)
    assert "sub-band" in snapshot.phase_fault


def test_sub_bands_with_nothing_in_their_overlap_are_not_stitched():
    snapshot, _ = measure(pilots={"sub_bands": 3}, capture=LOCKED, simulation={"snr_db": -7})
    assert ("unstitched",) in {link.flags for link in snapshot.links if not link.valid}


@pytest.mark.parametrize("radio", [{}, {"reference_channel": True}])
@pytest.mark.parametrize("turn", [1j, -1])
def test_a_channel_with_its_own_phase_after_retuning_is_not_stitched(monkeypatch, radio, turn):
    record = Port.record

    def retuned(port, *window):
        samples = record(port, *window)
        if port.name == "B2" and port.tuned_hz > 6.2e9 and not port.medium.scene.reference:
            samples[1] *= turn
        return samples

    monkeypatch.setattr(Port, "record", retuned)
    snapshot, _ = measure(small_nodes(2), pilots={"sub_bands": 2}, radio=radio)
    assert [link.flags for link in snapshot.links] == [(), ("incoherent_channels",)]


def test_unequal_arrays_and_single_antennas():
    nodes = small_nodes()
    nodes["A1"].elements_m, nodes["B3"].elements_m = equations.grid(4, 4), np.zeros((1, 3))
    assert_links_match(*measure(nodes, truth=FREE, simulation={"snr_db": 36}))


@pytest.mark.parametrize("snr_db", [-8, 10])
def test_snr_is_per_entry_after_calibration(snr_db):
    snapshot, nodes = measure(equations.reference_nodes(), simulation={"snr_db": snr_db})
    assert -link_errors(snapshot, nodes)[2].mean() == pytest.approx(snr_db, abs=0.15)
    assert np.mean([link.snr_db for link in snapshot.links]) == pytest.approx(snr_db, abs=0.5)


@pytest.mark.parametrize("seed", range(4))
def test_in_a_room_the_coarse_delay_is_the_direct_paths(seed):
    rng, nodes = np.random.default_rng(seed), small_nodes()
    for node in nodes.values():
        node.position_m = rng.uniform(*equations.BOX_M)
    room = ROOM | {"reflection_factor": 0.8}
    snapshot, nodes = measure(nodes, simulation={"room": room, "seed": seed})
    assert_links_match(snapshot, nodes, channel=partial(equations.room_channel, factor=0.8))
    for link in snapshot.links:
        rx, tx = nodes[link.rx], nodes[link.tx]
        flight_s = np.linalg.norm(rx.position_m - tx.position_m) / equations.C
        direct_s = flight_s + rx.clock_offset_s - tx.clock_offset_s
        assert link.coarse_delay_s == pytest.approx(direct_s, abs=3e-9)


@pytest.mark.parametrize(
    "fault",
    [
        {"mirrored_rx_channels": [1, 3]},
        {"mirrored_rx_channels": [0, 1, 2, 3]},
        {"mirrored_tx": True},
    ],
)
def test_an_unannounced_mirrored_spectrum_is_found_and_undone(fault):
    snapshot, nodes = measure(truth=FREE | {"B2": FREE["B2"] | fault})
    assert_links_match(snapshot, nodes)
    end = "tx" if "mirrored_tx" in fault else "rx"
    for link in snapshot.links:
        assert link.flags == ("unmirrored",) * (getattr(link, end) == "B2")


def test_a_mirror_that_either_end_could_have_made_is_not_guessed():
    truth, reference = {"B2": {"mirrored_tx": True}}, {"kind": "none"}
    snapshot, _ = measure(small_nodes(2), truth=truth, reference=reference)
    assert [(link.valid, link.flags) for link in snapshot.links] == [
        (False, ("mirrored",)),
        (True, ()),
    ]


@pytest.mark.parametrize("kind", ["cable", "none"])
def test_dead_elements_are_left_out(kind):
    snapshot, nodes = measure(truth={"B2": {"dead_elements": [0]}}, reference={"kind": kind})
    for link in snapshot.links:
        dead = np.zeros((10, 4, 4), bool)
        dead[:, 0] |= link.rx == "B2"
        dead[:, :, 0] |= link.tx == "B2"
        assert (np.isnan(link.channel) == dead).all()
        assert link.flags == ("dead_element",) * bool(dead.any())
    if kind == "cable":
        assert_links_match(snapshot, nodes)


@pytest.mark.parametrize(
    "keys",
    [
        {"truth": {"B2": {"clock_drift_ppm": 25}}},
        {"capture": LOCKED, "radio": SWITCH},
    ],
)
def test_an_untimed_radio_gives_angles_only(keys):
    snapshot, nodes = measure(
        radios={"B2": {"options": {"timing": "none"}}},
        pilots={"bandwidth_hz": 20e6, "sample_rate_hz": 30.72e6},
        **keys,
    )
    for link in snapshot.links:
        assert link.timed == (link.coarse_delay_s is not None) == ("B2" not in (link.rx, link.tx))
        expected = equations.spherical_channel(
            nodes[link.rx], nodes[link.tx], snapshot.frequencies_hz
        )
        assert np.abs((link.channel * expected.conj()).mean(axis=(1, 2))).min() > 0.93


def test_a_link_without_a_pilot_is_invalid_and_the_others_stand():
    snapshot, _ = measure(
        truth=FREE, capture={"search_s": 60e-6}, simulation={"blocked": [["A1", "B3"]]}
    )
    invalid = {(link.rx, link.tx, link.flags) for link in snapshot.links if not link.valid}
    assert invalid == {("A1", "B3", ("no_pilot",)), ("B3", "A1", ("no_pilot",))}
    assert snapshot.phase_fault is None


def test_pure_noise_gives_no_valid_link():
    snapshot, _ = measure(small_nodes(2), capture={"search_s": 60e-6}, simulation={"snr_db": -80})
    assert [(link.valid, link.flags) for link in snapshot.links] == [(False, ("no_pilot",))] * 2


def test_without_a_reference_the_chains_stay_in_and_that_is_said(caplog):
    snapshot, nodes = measure(reference={"kind": "none"})
    assert link_errors(snapshot, nodes)[2].min() > -3
    assert "no reference measurement" in snapshot.phase_fault
    assert "reads as range" in caplog.text
    ideal = measure(reference={"kind": "none"}, simulation={"impairments": IDEAL})
    assert_links_match(*ideal, phase=False)


def test_phase_noise_is_in_the_truth_and_in_the_links():
    snapshot, nodes = measure(count=3, simulation={"impairments": {"linewidth_hz": 0.1}})
    assert_links_match(snapshot, nodes)
    assert np.ptp([node.phase_offset_rad for node in nodes.values()]) > 0.2


def test_a_switch_rides_out_slow_wander_and_refuses_fast():
    slow, nodes = measure(radio=SWITCH, simulation={"impairments": {"linewidth_hz": 0.2}})
    assert link_errors(slow, nodes)[2].max() < -24
    fast, _ = measure(radio=SWITCH, simulation={"impairments": {"linewidth_hz": 3000}})
    assert {link.flags for link in fast.links} == {("unstable_oscillator",)}


def test_phase_is_not_trusted_where_noise_hides_the_frequency_offset():
    snapshot, _ = measure(truth=FREE, simulation={"snr_db": -4})
    assert any(link.valid for link in snapshot.links)
    assert "one instant" in snapshot.phase_fault
