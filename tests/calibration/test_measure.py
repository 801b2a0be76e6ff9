"""Receptions written from the equations, without the simulator."""

from dataclasses import replace

import numpy as np
import pytest

from hwsync.calibration.apply import Calibrator
from hwsync.model.errors import InputError
from hwsync.model.raw import RawHeader, RawSnapshot, Reception
from hwsync.model.wiring import pilot_plan
from tests.support.equations import CARRIER_HZ
from tests.support.simulated import simulated_setup, small_nodes, whole_channel

GAINS = np.exp(2j * np.pi * np.random.default_rng(0).random((4, 4)))
TICKS = 10**12  # half an hour between the clocks


def receive(plan, paths, time_s=0.0, rate=0.0, periods=1, fraction=0.0):
    """A1's pilots at B2, over `paths` {delay after TICKS: amplitude}; A1 runs fast by `rate`."""
    rate_hz, rng = plan.sample_rate_hz, np.random.default_rng(round(time_s * 1e9))
    tones_hz = np.fft.fftfreq(plan.period, 1 / rate_hz)
    spectra = GAINS @ np.fft.fft(plan.pilots(4)) / plan.period
    elapsed_s = (np.arange(periods * plan.period) + fraction) / rate_hz
    ahead_s = rate * (time_s + elapsed_s)
    samples = 0
    for delay_s, amplitude in paths.items():
        waves = np.exp(2j * np.pi * tones_hz[:, None] * (elapsed_s + ahead_s - delay_s))
        carrier = plan.centres_hz[0] * ahead_s - (plan.centres_hz[0] - CARRIER_HZ) * (
            delay_s + TICKS / rate_hz
        )
        samples = samples + amplitude * spectra @ waves * np.exp(2j * np.pi * carrier)
    parts = 2048 * np.stack([samples.real, samples.imag], axis=-1)
    counts = np.rint(parts + rng.normal(0, 8, parts.shape) + 150).astype(np.int16)
    return Reception("B2", "A1", 0, 0, 0, 5, 5 + TICKS, fraction, time_s, counts)


def calibrated(receptions, **keys):
    setup = simulated_setup(small_nodes(2), **keys)
    plan = pilot_plan(setup)
    snapshot = Calibrator(setup, RawHeader(plan, 0.0, {}), None)(
        RawSnapshot(0.0, "", tuple(receptions(plan)))
    )
    (link,) = snapshot.links
    if link.valid:
        link = replace(link, coarse_delay_s=link.coarse_delay_s - TICKS / plan.sample_rate_hz)
    return snapshot, link


def assert_paths(snapshot, link, paths):
    detuned_hz = snapshot.frequencies_hz - CARRIER_HZ
    expected = sum(a * np.exp(-2j * np.pi * detuned_hz * delay_s) for delay_s, a in paths.items())
    measured = whole_channel(snapshot, link) * 32768 / 2048
    np.testing.assert_allclose(measured, expected[:, None, None] * GAINS, atol=0.03)


@pytest.mark.parametrize("delay_s", np.random.default_rng(1).uniform(-180e-9, 180e-9, 4))
def test_delay_far_beyond_the_wrap_is_split_into_coarse_and_remainder(delay_s):
    snapshot, link = calibrated(
        lambda plan: [receive(plan, {delay_s: 1}, fraction=0.3)],
        capture={"common_frequency_reference": True},
    )
    assert link.coarse_delay_s == pytest.approx(delay_s, abs=1e-9)
    assert_paths(snapshot, link, {delay_s: 1})


@pytest.mark.parametrize("later_s", [11e-9, 25e-9, 46e-9])
def test_the_first_path_counts_though_a_later_one_is_stronger(later_s):
    paths = {7e-9: 0.4, 7e-9 + later_s: 1}
    snapshot, link = calibrated(
        lambda plan: [receive(plan, paths)], capture={"common_frequency_reference": True}
    )
    assert link.coarse_delay_s == pytest.approx(7e-9, abs=1e-9)
    assert_paths(snapshot, link, paths)


@pytest.mark.parametrize("rate", [-4e-6, 17e-6])
def test_a_link_measured_late_is_referred_to_the_instant(rate):
    paths = {9e-9: 1}
    snapshot, link = calibrated(
        lambda plan: [
            receive(plan, paths, 30e-6, rate, periods=2),
            receive(plan, paths, 50e-6, rate),
        ]
    )
    assert_paths(snapshot, link, paths)


def test_stale_samples_at_the_start_are_flagged_as_a_phase_jump():
    def stale(plan):
        fresh = receive(plan, {9e-9: 1}, periods=3)
        fresh.samples[:, : plan.period // 2] = receive(plan, {9e-9: -1j}).samples[
            :, : plan.period // 2
        ]
        return [fresh]

    _, link = calibrated(stale, capture={"common_frequency_reference": True}, pilots={"repeats": 3})
    assert (link.valid, link.flags) == (False, ("phase_jump",))


@pytest.mark.parametrize("level", [0, 100])
def test_noise_or_silence_is_no_link(level):
    def noise(plan):
        counts = np.random.default_rng(0).normal(0, level, (4, 2 * plan.period, 2))
        return [replace(receive(plan, {0: 1}), samples=counts.astype(np.int16))]

    _, link = calibrated(noise)
    assert (link.valid, link.flags) == (False, ("no_pilot",))


@pytest.mark.parametrize(
    "change", [{"rx": "C9"}, {"band": 1}, {"samples": np.zeros((4, 17, 2), np.int16)}]
)
def test_a_reception_that_does_not_fit_the_setup_is_refused(change):
    with pytest.raises(InputError, match="do not fit"):
        calibrated(lambda plan: [replace(receive(plan, {0: 1}), **change)])
