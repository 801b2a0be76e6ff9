import functools
import itertools
from dataclasses import replace

import numpy as np
import pytest

from hwsync.estimator import default
from hwsync.estimator.coherent import estimate as coherent
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import phases as ph


def scene(seed=0, given=("A1",), names=("A1", "B2", "B3", "A4")):
    rng = np.random.default_rng(seed)
    nodes = {name: node for name, node in eq.reference_nodes().items() if name in names}
    return ph.with_phases(nodes, rng, given), rng


def assert_fixed(result, nodes, range_mm=0.1, phase_deg=1.0, reference_rad=0.0):
    """Fixed, as accurate as stated here, and no farther off than it says itself."""
    assert result.coherent, result.notes
    for (errors, spreads), limit in (
        (ph.range_errors_m(result, nodes), range_mm / 1e3),
        (ph.phase_errors_rad(result, nodes, reference_rad), np.radians(phase_deg)),
    ):
        assert len(errors)
        assert ph.rms(errors) < limit
        assert (np.abs(errors) < 4.5 * spreads).all()


def assert_refused(result, cause):
    assert result.coherent is False
    assert cause in result.notes[-1]
    for estimate in result.apertures.values():
        assert estimate.phase_offset_rad is None
        assert estimate.status != "ok"


def test_the_reference_scenario_is_accurate_and_honest():
    ranges, phases, distances = [], [], []
    for seed in range(10):
        nodes, rng = scene(seed)
        result = ph.estimate(nodes, ph.channels(nodes, rng))
        assert result.ok
        assert_fixed(result, nodes)
        ranges.append(ph.range_errors_m(result, nodes))
        phases.append(ph.phase_errors_rad(result, nodes))
        for name in "B2", "B3":
            estimate = result.apertures[name]
            distances.append(es.Error.of(estimate, nodes[name]).chi_squared(estimate.covariance))
    for errors, spreads in np.hstack(ranges), np.hstack(phases):
        assert 0.6 < ph.rms(errors / spreads) < 1.4
    assert 4.5 < np.mean(distances) < 9.5
    # Two links of 2,560 entries at 10 dB each measure the range's phase.
    expected_m = ph.WAVELENGTH_M / (2 * np.pi) / np.sqrt(2 * 2 * 2560 * 10)
    ratios = np.hstack(ranges)[1] / expected_m
    assert ratios.min() > 0.9
    # Noise passes for a reflection in 3 pairs of 1,000, which widens both of that pair's links.
    assert (ratios > 1.1).sum() <= 2


def test_the_covariance_shows_the_fix():
    nodes, rng = scene()
    result = ph.estimate(nodes, ph.channels(nodes, rng))
    along = nodes["B2"].position_m - nodes["A1"].position_m
    variance = along @ result.apertures["B2"].covariance[:3, :3] @ along / (along @ along)
    assert np.sqrt(variance) < 0.03e-3


@pytest.mark.parametrize(
    ("given", "listed"),
    [(("A1", "A4"), "B2 B3"), (("A4",), "A1 B2 B3"), (("B3",), "A1 B2 B3 A4")],
)
def test_a_phase_offset_is_known_if_given_and_reported_if_not(given, listed):
    nodes, rng = scene(1, given)
    result = ph.estimate(nodes, ph.channels(nodes, rng))
    assert_fixed(result, nodes)
    assert result.ok
    assert not result.notes
    assert list(result.apertures) == listed.split()
    for name, estimate in result.apertures.items():
        assert (estimate.phase_offset_std_rad == 0) == (name in given)
        assert estimate.covariance.any() == name.startswith("B")


def test_with_no_phase_given_the_first_anchor_is_the_reference():
    nodes, rng = scene(2, given=())
    nodes = {name: nodes[name] for name in ("B2", "A4", "A1", "B3")}
    result = ph.estimate(nodes, ph.channels(nodes, rng))
    assert_fixed(result, nodes, reference_rad=nodes["A4"].phase_offset_rad)
    assert result.apertures["A4"].phase_offset_rad == 0
    assert "A4 is the reference" in result.notes[0]


def test_a_given_phase_that_is_wrong_is_not_fitted_around():
    nodes, rng = scene(3, given=("A1", "A4"))
    links = ph.channels(nodes, rng)
    nodes["A4"].phase_offset_rad += 1.0
    result = ph.estimate(nodes, links)
    assert_refused(result, "phase_offset_rad")


def test_surveyed_apertures_get_their_phases_from_the_links_between_them():
    nodes, rng = scene(4)
    for name in "B2", "B3":
        nodes[name].known = eq.ANCHOR
    result = ph.estimate(nodes, ph.channels(nodes, rng))
    errors, _ = ph.phase_errors_rad(result, nodes)
    assert len(errors) == 3
    assert np.abs(errors).max() < np.radians(0.6)
    assert {link.state for link in result.links} == {"used"}


@pytest.mark.parametrize("eighths", range(8))
def test_half_a_cycle_of_phase_is_not_taken_for_half_a_wavelength(eighths):
    nodes, rng = scene(eighths, names=("A1", "B2"))
    away = nodes["B2"].position_m - nodes["A1"].position_m
    nodes["B2"].position_m += away / np.linalg.norm(away) * ph.WAVELENGTH_M * eighths / 8
    assert_fixed(ph.estimate(nodes, ph.channels(nodes, rng), vouched=True), nodes)


def test_two_apertures_cannot_prove_their_own_phases():
    nodes, rng = scene(names=("A1", "B2"))
    assert_refused(ph.estimate(nodes, ph.channels(nodes, rng)), "--phase-calibrated")


def test_the_papers_plane_waves_are_not_given_a_curvature():
    nodes, rng = scene(5)
    assert_fixed(ph.estimate(nodes, ph.channels(nodes, rng, channel=eq.plane_channel)), nodes)


def test_some_links_may_be_one_way():
    nodes, rng = scene(6)
    pairs = set(itertools.permutations(nodes, 2)) - {("A1", "B2"), ("B3", "B2"), ("A4", "A1")}
    assert_fixed(ph.estimate(nodes, ph.channels(nodes, rng, pairs=sorted(pairs))), nodes)


def test_a_lone_one_way_link_gives_a_phase_only_as_good_as_its_range():
    nodes, rng = scene(7, names=("A1", "B2"))
    nodes["B2"].known = ("clock_offset_s", "orientation_deg")
    pairs = [("B2", "A1")]
    result = ph.estimate(nodes, ph.channels(nodes, rng, pairs=pairs), vouched=True)
    assert_fixed(result, nodes, range_mm=5, phase_deg=40)
    wavenumber = 2 * np.pi / ph.WAVELENGTH_M
    assert result.apertures["B2"].phase_offset_std_rad == pytest.approx(
        wavenumber * result.links[0].range_std_m, rel=0.01
    )
    weak = ph.estimate(nodes, ph.channels(nodes, rng, -5.0, pairs=pairs), vouched=True)
    assert_refused(weak, "both ways")


def test_unequal_arrays_off_their_origins_with_dead_elements_and_a_band_off_the_carrier():
    nodes, rng = scene(8)
    nodes["B2"].elements_m = eq.grid(3, 5) + np.array([0.01, 0.04, -0.02])
    nodes["B3"].elements_m = np.zeros((1, 3))
    nodes["A4"].elements_m = eq.grid(6, 2) + np.array([0.0, 0.05, 0.03])
    frequencies_hz = eq.CARRIER_HZ + np.linspace(-50e6, 450e6, 24)
    channel = functools.partial(eq.spherical_channel, frequencies_hz=frequencies_hz)
    links = ph.channels(nodes, rng, 20.0, channel)
    links["A1", "B2"][:, :3], links["B2", "A4"][:5, 2, 1:] = np.nan, np.nan
    assert_fixed(ph.estimate(nodes, links, frequencies_hz), nodes, range_mm=0.5, phase_deg=2)


def test_wide_arrays():
    nodes, rng = scene(9, names=("A1", "B2", "B3"))
    nodes["A1"].elements_m = eq.grid(24, 2)
    assert_fixed(ph.estimate(nodes, ph.channels(nodes, rng), vouched=True), nodes)


def test_clocks_that_are_milliseconds_apart_with_coarse_delays():
    nodes, rng = scene(10)
    nodes["B2"].clock_offset_s, nodes["B3"].clock_offset_s = 1.234567e-3, -0.0456789
    frequencies_hz = eq.FREQUENCIES_HZ + 40e6
    channel = functools.partial(eq.spherical_channel, frequencies_hz=frequencies_hz)
    snapshot, links = es.snapshot_of(ph.channels(nodes, rng, 10.0, channel), frequencies_hz), []
    for link in snapshot.links:
        rx, tx = nodes[link.rx], nodes[link.tx]
        flight_s = np.linalg.norm(rx.position_m - tx.position_m) / eq.C
        coarse_s = round(flight_s + rx.clock_offset_s - tx.clock_offset_s, 9)
        undo = np.exp(2j * np.pi * (frequencies_hz - eq.CARRIER_HZ) * coarse_s)[:, None, None]
        links.append(replace(link, channel=link.channel * undo, coarse_delay_s=coarse_s))
    setup = es.setup_of(nodes, clock_limit_s=1.0)
    assert_fixed(
        coherent.estimate_snapshot(setup, replace(snapshot, links=tuple(links)), rng), nodes
    )


def test_an_aperture_without_signal_does_not_hold_up_the_others():
    nodes, rng = scene(11)
    links = ph.channels(nodes, rng)
    links |= ph.channels(nodes, rng, -200.0, pairs=[pair for pair in links if "B3" in pair])
    result = ph.estimate(nodes, links, pattern="front")
    assert_fixed(result, nodes)
    assert result.apertures["B2"].status == "ok"
    assert result.apertures["B3"].status == "undetermined"
    assert result.apertures["B3"].phase_offset_rad is None


def test_a_group_with_no_link_to_the_given_phase_gets_ranges_but_no_phases():
    nodes, rng = scene(12)
    pairs = [("A1", "B2"), ("B2", "A1"), ("A4", "B3"), ("B3", "A4")]
    result = ph.estimate(nodes, ph.channels(nodes, rng, pairs=pairs), vouched=True, pattern="front")
    assert_fixed(result, nodes)
    assert [a.phase_offset_rad is None for a in result.apertures.values()] == [False, True, True]
    assert "phase offset" in result.apertures["A4"].reason


def test_untimed_links_give_no_phase():
    nodes, rng = scene(13)
    snapshot = es.snapshot_of(ph.channels(nodes, rng), timed=False)
    result = coherent.estimate_snapshot(es.setup_of(nodes), snapshot, rng)
    assert_refused(result, "timestamps")


def test_the_fallback_is_the_ordinary_estimate():
    nodes, rng = scene(14)
    setup, snapshot = es.setup_of(nodes), es.snapshot_of(ph.channels(nodes, rng, -14.0))
    result = coherent.estimate_snapshot(setup, snapshot, np.random.default_rng(0))
    ordinary = default.estimate_snapshot(setup, snapshot, np.random.default_rng(0))
    assert_refused(result, "low SNR")
    for name, estimate in ordinary.apertures.items():
        np.testing.assert_array_equal(result.apertures[name].position_m, estimate.position_m)
        np.testing.assert_array_equal(result.apertures[name].covariance, estimate.covariance)
        assert "Raise the SNR" in result.apertures[name].reason


def test_a_fault_that_the_recording_knows_of_is_passed_on():
    nodes, rng = scene(15)
    snapshot = replace(es.snapshot_of(ph.channels(nodes, rng)), phase_fault="Measure a reference.")
    result = coherent.estimate_snapshot(es.setup_of(nodes), snapshot, rng)
    assert_refused(result, "Measure a reference.")


@pytest.mark.parametrize("spoil", [ph.turned_links, ph.turned_chains])
@pytest.mark.parametrize("names", [("A1", "B2"), ("A1", "B2", "A4"), ("A1", "B2", "B3", "A4")])
def test_uncalibrated_phases_are_never_fixed(spoil, names):
    nodes, rng = scene(16, names=names)
    links = ph.channels(nodes, rng)
    for _ in range(5):
        assert_refused(ph.estimate(nodes, spoil(links, rng)), "phase calibration")


def test_oscillators_that_drift_between_the_slots_are_noticed():
    nodes, rng = scene(17)
    rates, slots = dict(zip(nodes, [0, 1.1, -0.7, 0.4], strict=True)), list(nodes)
    links = {
        (rx, tx): link * np.exp(1j * (rates[tx] - rates[rx]) * slots.index(tx))
        for (rx, tx), link in ph.channels(nodes, rng).items()
    }
    assert_refused(ph.estimate(nodes, links), "drift")


def test_slight_phase_noise_widens_the_uncertainties():
    nodes, rng = scene(18)
    links = {
        pair: link * np.exp(1j * np.radians(3) * rng.standard_normal())
        for pair, link in ph.channels(nodes, rng).items()
    }
    result = ph.estimate(nodes, links, vouched=True)
    assert_fixed(result, nodes, range_mm=0.6, phase_deg=4)
    assert "beyond their noise" in result.notes[0]


def test_a_rough_survey_widens_the_uncertainties():
    nodes, rng = scene(19)
    links = ph.channels(nodes, rng)
    told = nodes | {"A4": replace(nodes["A4"], position_m=nodes["A4"].position_m + 0.002)}
    result = ph.estimate(told, links, vouched=True)
    assert_fixed(result, nodes, range_mm=2.0)
    assert "survey" in result.notes[-1]


def test_rooms_are_fixed_rightly_or_put_down_to_multipath():
    fixed = 0
    for seed in range(4):
        nodes, rng = scene(seed)
        nodes |= ph.with_phases({name: es.facing_agent(rng) for name in ("B2", "B3")}, rng)
        result = ph.estimate(nodes, ph.channels(nodes, rng, 10.0, eq.room_channel), pattern="front")
        fixed += result.coherent
        if result.coherent:
            assert_fixed(result, nodes, range_mm=1.0)
    assert fixed >= 2
    nodes, rng = scene()
    weak = ph.estimate(nodes, ph.channels(nodes, rng, -6.0, eq.room_channel), pattern="front")
    assert_refused(weak, "multipath")
