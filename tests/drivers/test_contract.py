"""What every driver must do, told only from what one radio hears of another.

`pytest tests/drivers -m hardware --radio-setup lab.toml` runs it on the first two apertures of a
real setup, which then transmit. Nothing here knows the channel between them.
"""

import numpy as np
import pytest

from hwsync.drivers.frames import Listen, Slot
from hwsync.drivers.radio import Burst, Window
from hwsync.model.setup_file import load_setup
from tests.drivers.loopback.labs import lab, opened, play, spectrum, strongest_cycles, tone

TIMED = ["sim", "soapy", "ad9081", "soapy+ad9081"]
UNTIMED = ["ad9361", "pluto", "soapy+ad9361"]


def pytest_generate_tests(metafunc):
    kinds = TIMED if "timed" in metafunc.fixturenames else TIMED + UNTIMED
    if metafunc.config.getoption("--radio-setup"):
        kinds = [*kinds, pytest.param("hardware", marks=pytest.mark.hardware)]
    metafunc.parametrize("air", kinds, indirect=True)


@pytest.fixture
def air(request, make_bench):
    if request.param == "hardware":
        setup, medium = load_setup(request.config.getoption("--radio-setup")), None
    else:
        table = lab(*(request.param.split("+") * 2)[:2])
        table["capture"]["retries"] = 0
        bench = make_bench(table)
        setup, medium = bench.setup, bench.medium if request.param == "sim" else None
    with opened(setup, medium) as air:
        yield air


@pytest.fixture
def ends(air):
    return list(air.ends.values())[:2]


@pytest.fixture
def timed(ends):
    if any(end.radio.timing == "none" for end in ends):
        pytest.skip("these radios have neither timestamps nor a trigger")


def test_settings_are_reported_as_plain_values(air, ends):
    for end in ends:
        assert end.settings["sample_rate_hz"] == pytest.approx(air.rate_hz, abs=2)
        assert {type(value) for value in end.settings.values()} <= {str, int, float, bool}


def test_each_new_tone_arrives_at_once_and_on_its_own_side_of_the_carrier(air, ends):
    for backwards, sender in enumerate(ends):
        for cycles in (37, -61, 90):
            heard = play(air, tone(cycles, sender.channels), backwards=backwards)
            assert strongest_cycles(heard) == cycles


def test_channels_can_send_one_after_another(air, ends):
    for channel in range(ends[0].channels):
        heard = play(air, tone(40 + channel, ends[0].channels, on=channel))
        assert strongest_cycles(heard) == 40 + channel


def test_windows_have_the_length_asked_for_and_no_break(air, ends):
    for count in (512, 2560, 1024):
        samples = play(air, tone(64, ends[0].channels), count).recording.samples
        assert samples.shape == (ends[1].channels, count)
        assert samples.dtype == np.complex64
        assert 0 < np.abs(samples).max() < 1.5
        # A break would spread the tone's power beyond its neighbouring bins.
        power, peak = spectrum(samples), count // 8
        assert power[peak - 1 : peak + 2].sum() > 10 * power[peak + 4 : peak + 30].max()


def test_a_timed_burst_arrives_at_the_same_delay_every_time(air, ends, timed):
    rng = np.random.default_rng(0)
    code = np.convolve(np.exp(2j * np.pi * rng.random(1500)), [0.2, 0.2, 0.2])
    samples = np.zeros((ends[0].channels, len(code)), np.complex64)
    samples[0] = code
    listen = Listen(ends[1].name, -200, len(code) + 400)
    delays = []
    for _ in range(2):
        slots = [Slot(ends[0].name, at, samples, 1, [listen]) for at in (1001, 4002, 20_003)]
        for heard in air.run(slots):
            match = sum(np.abs(np.correlate(row, code)) for row in heard.recording.samples)
            assert abs(match.argmax() - 200) < 50
            delays.append(heard.rx_tick + match.argmax() - heard.tx_tick)
    drift = 0 if air.capture.common_frequency_reference else 20e-6 * air.ticks(4 * air.lead_s)
    assert np.ptp(delays) <= 1 + drift


def test_stop_ends_an_endless_burst_and_may_be_repeated(ends):
    sender, listener = ends

    def tone_power():
        listener.arm([], [Window(None, 512)], 512)
        (recording,) = listener.collect()
        listener.radio.stop()
        return spectrum(recording.samples)[49:52].sum()

    sender.radio.stop()
    sender.arm([Burst(tone(50, sender.channels), None)], [], 512)
    while_sending = tone_power()
    sender.radio.stop()
    sender.radio.stop()
    assert tone_power() < while_sending / 10
