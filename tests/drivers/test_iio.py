"""The iio driver on the real pyadi-iio and libiio, against boards that misbehave."""

import errno
import threading

import numpy as np
import pytest

from hwsync.drivers.radio import Burst, StreamError, Window
from hwsync.model.errors import DeviceError, InputError
from tests.drivers.loopback import descriptions
from tests.drivers.loopback.iio_boards import os_error
from tests.drivers.loopback.iiod import HangUp
from tests.drivers.loopback.labs import lab, opened, play, strongest_cycles, tone


def refusal(bench, kind=InputError):
    with pytest.raises(kind) as caught, opened(bench.setup):
        pass
    assert not bench.devices["A1"].transmitting
    return str(caught.value)


@pytest.mark.parametrize(
    ("carrier_hz", "zone", "rx_nco_hz", "tx_nco_hz"),
    [
        (1.0e9, "odd", 1.0e9, 1.0e9),
        (2.5e9, "even", -1.1e9, 2.5e9),
        (4.4e9, "odd", 0.8e9, 4.4e9),
        (6.175e9, "even", -1.025e9, -4.625e9),
    ],
)
def test_ad9081_is_upright_in_every_nyquist_zone(
    make_bench, carrier_hz, zone, rx_nco_hz, tx_nco_hz
):
    # Against a radio of another kind, since two equal mistakes would cancel.
    bench = make_bench(lab("ad9081", "soapy") | {"carrier_hz": carrier_hz})
    with opened(bench.setup) as air:
        for backwards in (False, True):
            assert strongest_cycles(play(air, tone(37, 4), backwards=backwards)) == 37
        end = air.ends["A1"]
        shift_hz = end.frequencies_hz[0] - carrier_hz
    assert end.settings["rx_nco_hz"] == pytest.approx(rx_nco_hz + shift_hz, abs=1)
    assert end.settings["tx_nco_hz"] == pytest.approx(tx_nco_hz + shift_hz, abs=1)
    assert set(bench.devices["A1"].values("nyquist_zone", "voltage3_i")) == {zone}
    assert bench.devices["A1"].aligned


def test_the_vendors_own_ad9081_description_works(make_bench, vendor_description):
    table = lab("ad9081", "ad9081") | {"carrier_hz": 6.4e9}
    bench = make_bench(table, dict.fromkeys(table["apertures"], vendor_description("ad9081")))
    with opened(bench.setup) as air:
        assert strongest_cycles(play(air, tone(-37, 4, on=3))) == -37
    assert bench.transmitting == []


@pytest.mark.parametrize(("model", "board"), [("pluto", "pluto"), ("ad9361", "fmcomms2-3")])
def test_the_vendors_own_ad9361_descriptions_work(make_bench, vendor_description, model, board):
    table = lab(model, model)
    bench = make_bench(table, dict.fromkeys(table["apertures"], vendor_description(board)))
    with opened(bench.setup) as air:
        assert strongest_cycles(play(air, tone(37, air.ends["A1"].channels))) == 37


def test_a_pluto_left_decimating_is_reset(make_bench, vendor_description):
    bench = make_bench(lab("pluto", "pluto"), {"A1": vendor_description("pluto")})
    board = bench.devices["A1"]
    rate = (board.adc, "INPUT", "voltage0", "sampling_frequency")
    board.attributes[rate] = "3840000"
    with opened(bench.setup):
        assert board.attributes[rate] == "30720000"


def test_a_band_across_a_nyquist_boundary_is_refused_with_rates_that_fit(make_bench):
    table = lab("ad9081", "ad9081")
    table["pilots"] = {"bandwidth_hz": 500e6, "sample_rate_hz": 750e6}
    stock = descriptions.ad9081(4, 750e6, adc_hz=4e9, dac_hz=12e9)
    message = refusal(make_bench(table, {"A1": stock}))
    assert "ADC at 4 GS/s has a Nyquist boundary at 6000 MHz; 3.2" in message
    assert "DAC at 12 GS/s" in message


def test_a_carrier_beyond_the_pluto_is_refused_with_the_way_out(make_bench):
    message = refusal(make_bench(lab("pluto", "pluto") | {"carrier_hz": 6.175e9}))
    assert "325 MHz to 3800 MHz" in message
    assert "mixer" in message


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        ("pluto", {"rx_gain_db": 80.0}, "-3 dB to 71 dB"),
        ("ad9361", {"tx_gain_db": 3.0}, "-89.75 dB to 0 dB"),
        ("ad9081", {"tx_gain_db": 3.0}, "tx_gain_db"),
        ("ad9081", {"channels": [0, 1, 2, 4]}, "from 0 to 3"),
        ("ad9081", {"channels": [0, 1, 1, 2]}, "different"),
    ],
)
def test_settings_out_of_range_are_refused(make_bench, kind, options, words):
    assert words in refusal(make_bench(lab(kind, kind, **options)))


@pytest.mark.parametrize(
    ("kind", "attribute"),
    [
        ("pluto", "frequency"),
        ("pluto", "hardwaregain"),
        ("pluto", "rf_bandwidth"),
        ("pluto", "gain_control_mode"),
        ("ad9081", "main_nco_frequency"),
        ("ad9081", "channel_nco_frequency"),
        ("ad9081", "nyquist_zone"),
    ],
)
def test_a_setting_that_the_board_ignores_is_noticed(make_bench, kind, attribute):
    bench = make_bench(lab(kind, kind))
    bench.devices["A1"].ignored.add(attribute)
    assert "A1" in refusal(bench, (InputError, DeviceError))


def test_a_fixed_sample_rate_is_named(make_bench):
    bench = make_bench(lab("ad9081", "ad9081"), {"A1": descriptions.ad9081(4, 500e6)})
    assert "sample rate of 500 MHz" in refusal(bench)


def test_a_design_without_a_trigger_can_still_run_free(make_bench):
    xml = dict.fromkeys(["A1", "B2"], descriptions.ad9081(4, 250e6, trigger=False))
    assert "triggered = false" in refusal(make_bench(lab("ad9081", "ad9081"), xml))
    with opened(make_bench(lab("ad9081", "ad9081", triggered=False), xml).setup) as air:
        assert air.timed == []
        assert strongest_cycles(play(air, tone(37, 4))) == 37


def test_another_kind_of_board_or_none_at_all_is_named(make_bench):
    bench = make_bench(lab("ad9081", "ad9081"), {"A1": descriptions.ad9361(2)})
    with pytest.raises(DeviceError, match="Check `model`"), opened(bench.setup):
        pass
    bench.devices["A1"].faults.plan("PRINT", HangUp())
    with pytest.raises(DeviceError, match="does not answer"), opened(bench.setup):
        pass


def test_idle_channels_stay_silent_and_an_unsorted_choice_is_honoured(make_bench):
    bench = make_bench(lab("ad9081", "ad9081", channels=[2, 0, 3, 1]))
    with opened(bench.setup) as air:
        radio = air.ends["A1"].radio
        for on, connector in enumerate([2, 0, 3, 1]):
            radio.arm([Burst(tone(8, 4, on), None)], [], 512)
            sent = bench.devices["A1"].sending
            np.testing.assert_allclose(sent, tone(8, 4, connector), atol=1e-4)
            radio.stop()
        bench.medium.port("A1").record = lambda tick, count, channels: np.outer(
            [0.1, 0.2, 0.3, 0.4], np.ones(count)
        )
        radio.arm([], [Window(None, 64)], 64)
        np.testing.assert_allclose(
            radio.collect()[0].samples[:, 0], [0.3, 0.1, 0.4, 0.2], atol=1e-4
        )


def test_full_scale_does_not_wrap(make_bench):
    bench = make_bench(lab("pluto", "pluto"))
    with opened(bench.setup) as air:
        air.ends["A1"].radio.arm([Burst(np.full((1, 6), 1 - 1j, np.complex64), None)], [], 6)
        np.testing.assert_allclose(bench.devices["A1"].sending, 1 - 1j, atol=1e-4)


def test_a_listener_armed_before_its_peer_still_hears_it(make_bench):
    bench = make_bench(lab("pluto", "pluto"))
    with opened(bench.setup) as air:
        sender, listener = (end.radio for end in air.ends.values())
        listener.arm([], [Window(None, 512)], 512)
        sender.arm([Burst(tone(37, 1), None)], [], 512)
        assert np.abs(np.fft.fft(listener.collect()[0].samples[0])).argmax() == 37
    assert list(bench.devices["B2"].buffer_counts.values()) == [1]


def test_the_tone_generators_stay_silent_when_the_buffer_goes(make_bench):
    bench = make_bench(lab("ad9361", "ad9361"))
    assert bench.transmitting == ["A1", "B2"]
    with opened(bench.setup) as air:
        assert bench.transmitting == []
        air.ends["A1"].radio.arm([Burst(tone(8, 2), None)], [], 512)
        assert bench.transmitting == ["A1"]
    assert bench.transmitting == []
    assert set(bench.devices["A1"].values("hardwaregain", "OUTPUT")) == {"-89.75"}


def test_a_busy_device_is_waited_for(make_bench):
    bench = make_bench(lab("pluto", "pluto"))
    for device in bench.devices.values():
        device.faults.plan("SET", os_error(errno.EBUSY), times=2)
        device.faults.plan("OPEN", os_error(errno.EBUSY), times=4)
    with opened(bench.setup) as air:
        assert strongest_cycles(play(air, tone(37, 1))) == 37


def test_a_device_that_stays_busy_is_given_up(make_bench, patient_link):
    bench = make_bench(lab("pluto", "pluto", timeout_s=0.3))
    bench.devices["A1"].faults.plan("OPEN", os_error(errno.EBUSY), times=1000)
    with opened(bench.setup) as air, pytest.raises(StreamError, match="other program"):
        air.ends["A1"].radio.arm([Burst(tone(8, 1), None)], [], 512)
    assert bench.devices["A1"].faults.calls["OPEN"] < 10


@pytest.mark.parametrize(("timeouts", "connections"), [(1, 1), (2, 2)])
def test_a_timeout_rebuilds_the_buffer_and_then_the_context(make_bench, timeouts, connections):
    bench = make_bench(lab("ad9081", "ad9081"))
    faults = bench.devices["B2"].faults
    with opened(bench.setup) as air:
        tunings = faults.calls["main_nco_frequency"]
        faults.plan("READBUF", os_error(errno.ETIMEDOUT), times=timeouts)
        assert strongest_cycles(play(air, tone(37, 4))) == 37
    assert faults.calls["PRINT"] == connections
    assert faults.calls["main_nco_frequency"] == tunings


def test_a_read_that_blocks_in_spite_of_its_timeout_is_left_behind(make_bench, iio, monkeypatch):
    bench = make_bench(lab("pluto", "pluto", timeout_s=0.2))
    # No timeout at all is how the library behaves when a cable is pulled.
    monkeypatch.setattr("iio.Context.set_timeout", lambda context, milliseconds: None)
    released = threading.Event()
    with opened(bench.setup) as air:
        bench.devices["B2"].faults.plan("READBUF", lambda: released.wait(20))
        radio = air.ends["B2"].radio
        radio.arm([], [Window(None, 512)], 512)
        with pytest.raises(StreamError, match="stopped answering"):
            radio.collect()
        released.set()
        radio.stop()
        assert strongest_cycles(play(air, tone(37, 1))) == 37


def test_a_board_that_restarted_is_silenced_and_not_trusted(make_bench):
    bench = make_bench(lab("ad9081", "ad9081"))
    board = bench.devices["B2"]
    with opened(bench.setup) as air:
        board.restart()
        board.faults.plan("WRITE", HangUp())
        with pytest.raises(DeviceError, match="lost its settings"):
            play(air, tone(37, 4))
    assert bench.transmitting == []


def test_a_short_read_is_retried_and_then_flagged(make_bench):
    bench = make_bench(lab("ad9081", "ad9081"))
    with opened(bench.setup) as air:
        bench.devices["B2"].faults.plan("short_read", True, times=4)
        assert play(air, tone(37, 4)).fault == "short_read"
        assert strongest_cycles(play(air, tone(37, 4))) == 37


def test_a_missing_trigger_is_named(make_bench, patient_link, caplog):
    bench = make_bench(lab("ad9081", "ad9081", timeout_s=0.2))
    with opened(bench.setup) as air:
        bench.devices["B2"].on_trigger = lambda: None
        assert play(air, tone(37, 4)).fault == "timeout"
    assert "saw no trigger" in caplog.text
    assert bench.devices["B2"].values("sync_start_enable") == ["disarm", "disarm"]


def test_samples_left_over_from_the_last_capture_are_dropped(make_bench):
    bench = make_bench(lab("pluto", "pluto", lead_in_samples=100))
    bench.devices["B2"].leftover = 100
    with opened(bench.setup) as air:
        assert np.abs(play(air, tone(37, 1)).recording.samples).max() < 0.5
