from dataclasses import replace

import numpy as np
import pytest

from hwsync.api.live import open_live
from hwsync.calibration.apply import Calibrator
from hwsync.calibration.measure import Images
from hwsync.calibration.solve import solve_chains
from hwsync.drivers.session import open_session
from hwsync.drivers.sim.medium import Medium
from hwsync.model.errors import InputError
from tests.support import equations
from tests.support.simulated import (
    ROOM,
    assert_links_match,
    link_errors,
    moved,
    simulated_setup,
    small_nodes,
)

POSES = {
    "B2": {"position_m": [0, 0, 0], "orientation_deg": [90, 0, 0]},
    "B3": {"position_m": [1, 1, 0.3], "orientation_deg": [180, 10, 0]},
}
AIR = {"kind": "air", "repeats": 16, "poses": POSES}


def measure(simulation=None, **keys):
    setup = simulated_setup(small_nodes(), simulation={"snr_db": 30} | (simulation or {}), **keys)
    with open_live(setup) as live:
        ((_, snapshot, truth),) = live.snapshots(1)
    return snapshot, moved(small_nodes(), truth)


def test_planted_chains_and_images_are_recovered():
    world = {"impairments": {"ripple_db": 1, "iq_image_db": -27, "latency_s": 1e-6}, "snr_db": 35}
    setup = simulated_setup(small_nodes(), simulation=world, reference=AIR)
    with open_session(setup) as session:
        solved = solve_chains(setup.model_copy(update={"simulation": None}), session.header)
    medium, detuned_hz = Medium(setup), solved.points_hz[0, :, None] - equations.CARRIER_HZ
    baseband_hz = solved.points_hz[0, :, None] - medium.plan.centres_hz[0]

    def ratio(chains, planted):
        true = planted.gain * np.exp(-2j * np.pi * detuned_hz * planted.delay_s)
        true = true * np.exp(-2j * np.pi * baseband_hz * 0.5e-6)  # the latency is digital
        true = true * (1 + planted.echo * np.exp(-2j * np.pi * baseband_hz * planted.echo_delay_s))
        np.testing.assert_allclose(chains.image[0], planted.image[:, 0], atol=0.004)
        assert chains.residual_db < -35
        return chains.response[0] * np.exp(-2j * np.pi * detuned_hz * chains.delay_s) / true

    tx = np.hstack([ratio(solved.tx[name], port.tx_flaws) for name, port in medium.ports.items()])
    rx = np.hstack([ratio(solved.rx[name], port.rx_flaws) for name, port in medium.ports.items()])
    products = rx[:, :, None] * tx[:, None]
    np.testing.assert_allclose(products / np.abs(products).mean(), 1, atol=0.04)


def test_a_cabled_reference_removes_most_of_the_images(monkeypatch):
    world = {"impairments": {"iq_image_db": -23}, "snr_db": 50}
    corrected_db = link_errors(*measure(world))[2].mean()
    monkeypatch.setattr("hwsync.calibration.solve.solve_images", lambda measured: Images())
    assert corrected_db < link_errors(*measure(world))[2].mean() - 10


def test_perfect_converters_get_no_images(captured):
    *_, solved = captured
    assert not any(chains.image.any() for chains in (*solved.tx.values(), *solved.rx.values()))


def test_over_the_air_at_surveyed_poses():
    assert_links_match(*measure(reference=AIR, truth={"B2": {"clock_drift_ppm": 2}}))


def test_without_a_shared_clock_range_is_right_and_clocks_are_off_by_their_chains():
    truth = {"B2": {"clock_offset_s": 5e-4, "clock_drift_ppm": 2}}
    snapshot, nodes = measure(reference=AIR | {"shared_clock": False}, truth=truth)
    degrees, delays_s, left_db = link_errors(snapshot, nodes)
    row = {(link.rx, link.tx): index for index, link in enumerate(snapshot.links)}
    back = [row[tx, rx] for rx, tx in row]
    assert left_db.max() < -27.5
    assert np.abs(delays_s + delays_s[back]).max() < 15e-12
    assert np.abs((degrees + degrees[back] + 180) % 360 - 180).max() < 1
    assert np.abs(delays_s).max() < 4e-9


def test_free_clocks_that_are_declared_shared_are_noticed(monkeypatch):
    monkeypatch.setattr(Medium, "connect_reference", lambda medium, connected: None)
    with pytest.raises(InputError, match=r"drift apart, although reference\.shared_clock"):
        measure(truth={"B2": {"clock_drift_ppm": 2}})


def test_reflections_in_the_reference_show_in_its_residual():
    snapshot, _ = measure({"room": ROOM}, reference=AIR)
    assert "explain the reference poorly" in snapshot.phase_fault


def test_an_unsurveyed_aperture_is_named():
    with pytest.raises(InputError, match=r"Add \[reference.poses.B2\]"):
        measure(reference={"kind": "air"})


def write_cable(path, delay_s, frequencies_hz):
    lines = ["# Hz S MA R 50"]
    for hz in frequencies_hz:
        degrees = (-360 * hz * delay_s + 180) % 360 - 180
        lines.append(f"{hz:.0f} 0 0 1 {degrees:.6f} 1 {degrees:.6f} 0 0")
    path.write_text("\n".join(lines))
    return str(path)


def test_cables_given_as_touchstone_files_are_removed(tmp_path):
    delays_s, sweep_hz = {"A1": 4.1e-9, "B2": 137.7e-9}, np.linspace(5.5e9, 7e9, 301)
    truth = {name: {"cable_delay_s": delay_s} for name, delay_s in delays_s.items()}
    cables = {
        name: write_cable(tmp_path / f"{name}.s2p", delay_s, sweep_hz)
        for name, delay_s in delays_s.items()
    }
    assert_links_match(*measure(truth=truth, reference={"cables": cables}))
    assert np.abs(link_errors(*measure(truth=truth))[1]).min() > 1e-9


def test_a_cable_measured_over_too_little_is_refused(tmp_path):
    cable = write_cable(tmp_path / "short.s2p", 1e-9, np.linspace(1e9, 6e9, 51))
    with pytest.raises(InputError, match=r"short\.s2p covers .* Measure it from"):
        measure(reference={"cables": {"A1": cable}})


@pytest.fixture(scope="module")
def captured():
    setup = simulated_setup(small_nodes())
    with open_session(setup) as session:
        raw, _ = next(session.snapshots())
    return setup, session.header, raw, solve_chains(setup, session.header)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"session": "yesterday's"}, "reopened"),
        ({"measured_unix_s": -4000.0}, "stale"),
        ({"settings": {"A1": {"driver": "soapy"}}}, "A1: driver was soapy and is now sim"),
    ],
)
def test_a_doubtful_calibration_is_reported_once(captured, caplog, change, message):
    setup, header, raw, calibration = captured
    calibrator = Calibrator(setup, header, replace(calibration, **change))
    assert all(message in calibrator(raw).phase_fault for _ in range(2))
    assert caplog.text.count(message) == 1


def test_a_calibration_that_cannot_apply_is_refused(captured):
    setup, header, _, calibration = captured
    with pytest.raises(InputError, match="another carrier_hz"):
        Calibrator(setup, header, replace(calibration, points_hz=calibration.points_hz + 1e6))
    with pytest.raises(InputError, match="does not cover B2"):
        Calibrator(setup, header, replace(calibration, rx={"A1": calibration.rx["A1"]}))


def test_a_reference_that_misses_an_aperture_is_refused(captured):
    setup, header, *_ = captured
    clipped = [
        replace(each, flags=("clipped",) * (each.rx == "B3"))
        for each in header.reference.receptions
    ]
    header = replace(header, reference=replace(header.reference, receptions=tuple(clipped)))
    with pytest.raises(InputError, match=r"no usable link to B3 \(clipped\)"):
        solve_chains(setup, header)
