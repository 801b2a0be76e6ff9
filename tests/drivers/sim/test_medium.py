import numpy as np
import pytest

from hwsync.drivers.sim.medium import Medium
from hwsync.drivers.sim.oscillator import Oscillator, draw_phase_noise
from hwsync.model.errors import InputError
from hwsync.model.setup import Setup
from tests.support import equations
from tests.support.simulated import IDEAL, ROOM, simulated_setup, simulated_table, small_nodes

COUNT = 6000  # more than one block


def hear_tone(nodes, cycles_per_sample, radio_hz=equations.CARRIER_HZ, simulation=None, **keys):
    """What B2 records from its tick 1000 of a tone on A1's element 1, and the sample rate."""
    clean = {"snr_db": 90, "impairments": IDEAL | {"adc_bits": 16}} | (simulation or {})
    medium = Medium(simulated_setup(nodes, simulation=clean, **keys))
    samples = np.zeros((4, 200), complex)
    samples[1] = 0.5 * np.exp(2j * np.pi * cycles_per_sample * np.arange(200))
    for name in ("A1", "B2"):
        medium.port(name).tune(radio_hz)
    medium.port("A1").send(samples, 0, None)
    heard = medium.port("B2").record(1000, COUNT)
    return heard / (0.5 * medium.levels(medium.port("B2"))[0]), medium.plan.sample_rate_hz


@pytest.mark.parametrize("cycles", [-0.37, 0.105])
@pytest.mark.parametrize(
    ("world", "channel"),
    [
        ({}, equations.spherical_channel),
        ({"room": ROOM}, equations.room_channel),
        (
            {"room": ROOM, "blocked": [["B2", "A1"]]},
            lambda *ends: equations.room_channel(*ends, direct=0),
        ),
    ],
)
def test_a_tone_arrives_as_the_equations_say(cycles, world, channel):
    nodes = small_nodes(2)
    nodes["B2"].phase_offset_rad = 0.7
    heard, rate_hz = hear_tone(nodes, cycles, simulation=world)
    gain = channel(nodes["B2"], nodes["A1"], np.array([equations.CARRIER_HZ + cycles * rate_hz]))
    expected = gain[0, :, 1, None] * np.exp(2j * np.pi * cycles * (1000 + np.arange(COUNT)))
    np.testing.assert_allclose(heard, expected, atol=4e-3)


def test_a_fast_receiver_hears_carrier_and_baseband_low():
    heard, rate_hz = hear_tone(small_nodes(2), 0.3, truth={"B2": {"clock_drift_ppm": 5}})
    residue = heard[0] * np.exp(-2j * np.pi * 0.3 * np.arange(COUNT))
    slope = np.polyfit(np.arange(COUNT) / rate_hz, np.unwrap(np.angle(residue)), 1)[0]
    assert slope / (2 * np.pi) == pytest.approx(-5e-6 * (6.175e9 + 0.3 * rate_hz), rel=1e-3)


def test_a_lower_sideband_mixer_puts_a_high_tone_below_the_carrier():
    nodes, mixer = small_nodes(2), {"lo_hz": 8e9, "sideband": "lower"}
    heard, rate_hz = hear_tone(nodes, 0.2, 8e9 - equations.CARRIER_HZ, radio={"mixer": mixer})
    at_hz = np.array([equations.CARRIER_HZ - 0.2 * rate_hz])
    gain = equations.spherical_channel(nodes["B2"], nodes["A1"], at_hz)[0, :, 1]
    np.testing.assert_allclose(heard[:, 0], gain.conj(), atol=4e-3)


def test_samples_are_quantised():
    medium = Medium(simulated_setup(small_nodes(2), simulation={"impairments": {"adc_bits": 8}}))
    counts = medium.port("A1").record(0, 1000).view(np.float32) * 128
    assert (counts == np.rint(counts)).all()
    assert len(np.unique(counts)) > 8


def test_phase_noise_walks_at_the_rate_of_its_linewidth():
    noise = draw_phase_noise(10.0, False, np.random.default_rng(0))
    oscillator, times_s = Oscillator(1e6, 6e9, noise=noise), np.linspace(0, 7.3, 3001)
    for gap_s in (1e-5, 1e-3):
        steps = oscillator.phase_at(times_s + gap_s, 6e9) - oscillator.phase_at(times_s, 6e9)
        assert steps.var() == pytest.approx(2 * np.pi * 10 * gap_s, rel=0.15)


def test_an_agent_without_truth_is_named():
    table = simulated_table(small_nodes(2))
    del table["simulation"]["truth"]["B2"]
    with pytest.raises(InputError, match=r"Add \[simulation.truth.B2\]"):
        Medium(Setup.model_validate(table))
