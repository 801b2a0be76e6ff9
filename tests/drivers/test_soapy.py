"""The soapy driver on the real SoapySDR, against a device that misbehaves."""

import numpy as np
import pytest

from hwsync.drivers.frames import Listen, Slot
from hwsync.drivers.radio import Burst, StreamError, Window
from hwsync.model.errors import DeviceError, InputError
from tests.drivers.loopback import soapy_device as codes
from tests.drivers.loopback.labs import lab, opened, play, strongest_cycles, tone


@pytest.fixture
def bench(make_bench):
    return make_bench(lab("soapy", "soapy"))


def refusal(bench, kind=InputError):
    with pytest.raises(kind) as caught, opened(bench.setup):
        pass
    return str(caught.value)


def test_a_carrier_that_the_device_would_clip_is_refused_with_the_way_out(bench):
    bench.devices["A1"].ranges["Frequency"] = (70e6, 6e9)
    message = refusal(bench)
    assert "70 MHz to 6000 MHz" in message
    assert "mixer" in message


def test_a_getter_that_would_echo_an_unsupported_rate_is_not_believed(bench):
    device = bench.devices["A1"]
    device.ranges["SampleRate"] = (1e6, 61.44e6)
    device.getSampleRate = lambda direction, channel: 250e6
    assert "pilots.sample_rate_hz" in refusal(bench)


@pytest.mark.parametrize(
    "setting",
    ["Frequency", "SampleRate", "Bandwidth", "Gain", "GainMode", "Antenna", "ClockSource"],
)
def test_a_setting_that_the_device_ignores_is_noticed(make_bench, setting):
    bench = make_bench(lab("soapy", "soapy", rx_antenna="TX/RX0", clock_source="external"))
    bench.devices["B2"].ignored.add(setting)
    assert "B2" in refusal(bench, (InputError, DeviceError))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rx_gain_db": 70.0}, "0 dB to 60 dB"),
        ({"tx_antenna": "TX1"}, "Choose from TX/RX0, RX1"),
        ({"clock_source": "gpsdo"}, "Choose from internal, external"),
        ({"gpio_bank": "FP9"}, "Choose from FP0"),
    ],
)
def test_options_that_the_device_lacks_are_refused(make_bench, options, words):
    assert words in refusal(make_bench(lab("soapy", "soapy", **options)))


def test_a_pilot_wider_than_the_analog_filter_is_refused(bench):
    bench.devices["A1"].ranges["Bandwidth"] = (160e6, 160e6)
    assert "pilots.sub_bands" in refusal(bench)


def test_too_few_channels_are_refused(bench):
    bench.devices["A1"].channels = 2
    assert "`switch`" in refusal(bench)


def test_a_device_that_does_not_open_is_named(bench):
    bench.servers["B2"].stop()
    assert "B2" in refusal(bench, DeviceError)


def test_tuning_waits_for_the_lo_to_lock(make_bench):
    bench = make_bench(lab("soapy", "soapy"))
    faults = bench.devices["A1"].faults
    faults.plan("readChannelSensor", "false", times=3)
    with opened(bench.setup):
        assert faults.calls["readChannelSensor"] == 8 + 3
    bench = make_bench(lab("soapy", "soapy", timeout_s=0.05))
    bench.devices["A1"].faults.plan("readChannelSensor", "false", times=1000)
    assert "does not lock" in refusal(bench, DeviceError)


def test_a_missing_frequency_reference_is_named(make_bench):
    bench = make_bench(lab("soapy", "soapy", clock_source="external", timeout_s=0.05))
    bench.devices["A1"].faults.plan("readSensor", "false", times=1000)
    assert "10 MHz" in refusal(bench, DeviceError)


def test_radios_opened_in_turn_give_a_pps_pulse_the_same_time(make_bench):
    bench = make_bench(lab("soapy", "soapy", time_source="external"))
    with opened(bench.setup) as air:
        assert strongest_cycles(play(air, tone(37, 4))) == 37
    first, second = bench.devices.values()
    assert first.faults.calls["setHardwareTime"] == second.faults.calls["setHardwareTime"] == 1
    assert first.offset_ns == second.offset_ns


def test_a_missing_pps_is_named(make_bench):
    bench = make_bench(lab("soapy", "soapy", time_source="external"))
    bench.devices["A1"].has_pps = False
    assert "no PPS" in refusal(bench, DeviceError)


def test_the_device_gets_one_stream_and_a_start_time_even_for_an_untimed_window(bench):
    with opened(bench.setup) as air:
        radio = air.ends["A1"].radio
        radio.arm([], [Window(None, 100)], 100)
        assert radio.collect()[0].samples.shape == (4, 100)
        assert bench.devices["A1"].streams[codes.RX] == [0, 1, 2, 3]


def test_a_device_without_hardware_time_gives_untimed_samples(bench):
    bench.devices["B2"].has_time = False
    with opened(bench.setup) as air:
        assert air.timed == ["A1"]
        for backwards in (False, True):
            assert strongest_cycles(play(air, tone(37, 4), backwards=backwards)) == 37


def test_samples_are_exact_across_uneven_packets_and_a_full_buffer(bench):
    device, port = bench.devices["A1"], bench.medium.port("A1")
    rng, sent = np.random.default_rng(0), []
    samples = (rng.uniform(-0.5, 0.5, (4, 2000)) + 0.25j).astype(np.complex64)
    with opened(bench.setup) as air:
        port.send = lambda *burst: sent.append(burst)
        port.record = lambda tick, count: samples[:, :count]
        device.packet = 333
        device.faults.plan("writeStream", codes.TIMEOUT, times=3, after=2)
        device.faults.plan("readStream", (codes.TIMEOUT, 0, 0), after=2)
        radio = air.ends["A1"].radio
        tick = radio.now() + 10**6 + 1  # one sample into a word
        # Neither complex64 nor contiguous, which the library would not notice.
        awkward = np.asfortranarray(samples.astype(complex))
        radio.arm([Burst(awkward, tick, 2)], [Window(tick, 1900)], 4000)
        (recording,) = radio.collect()
    np.testing.assert_array_equal(recording.samples, samples[:, 65:1965])
    assert (recording.tick, recording.fraction) == (tick, 0)
    np.testing.assert_array_equal(sent[0][0], np.pad(np.tile(samples, 2), ((0, 0), (1, 3))))
    assert sent[0][1] == tick - 1


def test_a_start_between_two_samples_is_reported_as_a_fraction(bench):
    device = bench.devices["A1"]
    device.decimation = 4
    with opened(bench.setup) as air:
        radio, read = air.ends["A1"].radio, device.readStream

        def a_nanosecond_early(*arguments):
            count, flags, time_ns, data = read(*arguments)
            return count, flags, time_ns - 1, data

        device.readStream = a_nanosecond_early
        tick = radio.now() + 10**6
        radio.arm([], [Window(tick, 2000)], 2000)
        (recording,) = radio.collect()
    assert (recording.tick, recording.fraction) == (tick - 1, 0.75)


def test_an_overflow_discards_the_capture_and_restarts_the_stream(bench):
    faults = bench.devices["B2"].faults
    with opened(bench.setup) as air:
        before = faults.calls["setupStream"]
        faults.plan("readStream", (codes.OVERFLOW, 0, 0), after=1)
        assert strongest_cycles(play(air, tone(37, 4), 2048)) == 4 * 37
        assert faults.calls["setupStream"] == before + 1


def test_samples_lost_without_an_error_show_in_the_timestamps(bench):
    device = bench.devices["B2"]

    def lose_one_sample():
        tick, samples = device.run
        device.run = tick + 1, samples

    with opened(bench.setup) as air:
        radio = air.ends["B2"].radio
        device.faults.plan("readStream", lose_one_sample, after=1)
        radio.arm([], [Window(radio.now() + 10**6, 3000)], 3000)
        with pytest.raises(StreamError, match="dropped samples"):
            radio.collect()


def test_a_stream_that_only_times_out_is_given_up_and_the_next_frame_works(make_bench):
    bench = make_bench(lab("soapy", "soapy", timeout_s=0.2))
    device = bench.devices["B2"]
    with opened(bench.setup) as air:
        before = device.faults.calls["activateStream"]
        device.faults.plan("activateStream", 0, times=3)
        assert play(air, tone(37, 4)).fault == "timeout"
        assert device.faults.calls["activateStream"] == before + 3
        assert strongest_cycles(play(air, tone(37, 4))) == 37


@pytest.mark.parametrize("direction", ["send", "receive"])
def test_a_late_start_is_reported_in_both_directions(bench, direction):
    with opened(bench.setup) as air:
        radio = air.ends["A1"].radio
        past = radio.now() - 1000
        if direction == "send":
            radio.arm([Burst(tone(8, 4), past)], [], 512)
        else:
            radio.arm([], [Window(past, 512)], 512)
        with pytest.raises(StreamError, match="Raise lead_s") as caught:
            radio.collect()
    assert caught.value.flag == "late"


def test_a_clock_that_is_set_back_is_not_waited_for(bench):
    with opened(bench.setup) as air:
        radio = air.ends["A1"].radio
        radio.arm([Burst(tone(8, 4), radio.now() + 10**6)], [], 512)
        bench.devices["A1"].offset_ns -= 3600 * 10**9
        with pytest.raises(DeviceError, match="set back"):
            radio.collect()


def test_an_underflow_spoils_the_frame_for_its_listeners(bench):
    with opened(bench.setup) as air:
        device = bench.devices["A1"]
        device.faults.plan("writeStream", lambda: device.reports.append((codes.UNDERFLOW, 0)), 3)
        (heard,) = air.run([Slot("A1", 0, tone(8, 4), 1, [Listen("B2", 0, 512)])])
    assert heard.fault == "underflow"


def test_samples_left_over_from_the_last_capture_are_dropped(make_bench):
    bench = make_bench(lab("soapy", "soapy", lead_in_samples=100))
    bench.devices["B2"].leftover = 100
    with opened(bench.setup) as air:
        assert np.abs(play(air, tone(37, 4)).recording.samples).max() < 0.5


def test_gpio_touches_only_the_switch_pins_and_is_read_back(bench):
    device = bench.devices["A1"]
    device.gpio["FP0"] = 0x30
    with opened(bench.setup) as air:
        radio = air.ends["A1"].radio
        radio.set_gpio(0b101)
        assert (device.gpio["FP0"], device.readGPIO("FP0")) == (0x35, 0b101)
        with pytest.raises(InputError, match="switch_mask"):
            radio.set_gpio(0x10)
        device.faults.plan("writeGPIO", ())
        with pytest.raises(DeviceError, match="GPIO bank FP0"):
            radio.set_gpio(0b010)


def test_a_mixed_setup_needs_a_trigger_pin(make_bench):
    table = lab("soapy", "ad9081")
    del table["apertures"]["A1"]["radio"]["options"]["trigger_mask"]
    assert "trigger_mask" in refusal(make_bench(table))


def test_a_device_that_fails_is_named_and_the_others_fall_silent(bench):
    with pytest.raises(DeviceError, match=r"B2.*unplugged"), opened(bench.setup) as air:  # noqa: PT012
        bench.devices["B2"].faults.plan("readStream", RuntimeError("unplugged"))
        air.run([Slot("A1", None, tone(8, 4), 1, [Listen("B2", 0, 512)])])
    assert bench.transmitting == []
