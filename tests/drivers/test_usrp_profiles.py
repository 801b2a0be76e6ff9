"""The soapy driver on the habits of particular devices."""

import re

import numpy as np
import pytest

from hwsync.api.doctor import doctor
from hwsync.api.live import open_live
from hwsync.drivers.frames import Listen, Slot
from hwsync.drivers.radio import Window
from hwsync.model.errors import DeviceError, InputError
from tests.drivers.loopback import soapy_profiles as profiles
from tests.drivers.loopback.labs import lab, opened, play, strongest_cycles, tone
from tests.drivers.loopback.soapy_device import RX


@pytest.fixture
def pair(make_bench):
    """Two radios of a profile. `arguments` go into their addresses."""

    def make(profile, rate_hz, channels=2, arguments="", tables=None, **options):
        table = lab("soapy", "soapy") | {"carrier_hz": 2.45e9}
        table["pilots"] = {"sample_rate_hz": rate_hz, "bandwidth_hz": 0.6 * rate_hz}
        for key, values in (tables or {}).items():
            table[key] |= values
        connector = {"rx_antenna": profile.wired} if profile.wired else {}
        for aperture in table["apertures"].values():
            aperture["array"] |= {"columns": channels, "rows": 1}
            given = {"lead_s": 0.003, "address": arguments} | connector | options
            aperture["radio"]["options"] = {k: v for k, v in given.items() if v is not None}
        return make_bench(table, profile=profile)

    return make


def findings(bench, topic, transmit=False):
    checks = doctor(bench.setup, transmit=transmit)
    return [(c.status, c.message) for c in checks if (c.topic, c.subject) == (topic, "A1")]


def far_apart(bench, seconds):
    """The host reads B2's clock that much too early."""
    device = bench.devices["B2"]
    read = device.getHardwareTime
    error_ns = device._ns(4 * round(seconds * bench.medium.plan.sample_rate_hz / 4)) - device._ns(0)
    device.getHardwareTime = lambda what: read(what) + error_ns


def test_a_count_that_ends_within_a_word_leaves_nothing_for_the_next_frame(pair):
    with opened(pair(profiles.X410, 491.52e6).setup) as air:
        radio = air.ends["A1"].radio
        for count in (1001, 1002, 1003, 1004):
            tick = radio.now() + 10**6
            radio.arm([], [Window(tick, count), Window(tick + 9001, count)], 20_000)
            assert [(r.tick, r.samples.shape[1]) for r in radio.collect()] == [
                (tick, count),
                (tick + 9001, count),
            ]
            radio.stop()


@pytest.mark.parametrize(("word", "phase"), [(4, 0), (4, 3), (8, 5)])
def test_bursts_and_windows_start_on_any_sample_of_a_word(pair, word, phase):
    bench = pair(profiles.X410OldUhd, 491.52e6, tables={"capture": {"retries": 0}})
    for device in bench.devices.values():
        device.word, device.word_phase, device.settling_s = word, phase, 0
    code = np.convolve(np.exp(2j * np.pi * np.random.default_rng(0).random(300)), [0.3, 0.3])
    samples = np.array([code, 0 * code], np.complex64)
    with opened(bench.setup) as air:
        # The first three follow each other so closely that their padding would overlap.
        starts = [0, 302, 605, *(5001 * n for n in range(1, 9))]
        heard = air.run([Slot("A1", at, samples, 1, [Listen("B2", -40, 381)]) for at in starts])
    assert [each.fault for each in heard] == [None] * len(starts)
    places = {np.abs(np.correlate(each.recording.samples[0], code)).argmax() for each in heard}
    assert len(places) == 1


@pytest.mark.parametrize("rate_hz", [30.72e6, 20e6, 10e6, 5e6])
def test_a_b210_takes_rates_that_its_first_master_clock_does_not_divide_into(pair, rate_hz):
    with opened(pair(profiles.B210, rate_hz).setup) as air:
        assert strongest_cycles(play(air, tone(37, 2))) == 37


def test_a_b210s_time_does_not_jump_when_a_stream_opens(pair):
    bench = pair(profiles.B210, 8e6)
    with opened(bench.setup) as air:
        assert air.clocks.readings["B2"] == pytest.approx(air.clocks.offsets(0)["B2"], abs=1000)
        assert air.clocks.heard(("B2", "A1"))
        assert air.clocks.heard(("A1", "B2"))


@pytest.mark.parametrize(
    ("profile", "rate_hz", "words"),
    [(profiles.B210, 40e6, "at up to 30.72 MHz"), (profiles.N310, 61.44e6, "master_clock_rate")],
)
def test_a_rate_out_of_reach_is_refused_with_the_way_out(pair, profile, rate_hz, words):
    with pytest.raises(InputError, match=words), opened(pair(profile, rate_hz).setup):
        pass


def test_all_radios_are_read_while_they_stream(make_bench):
    table = lab("soapy", "soapy", "soapy")
    table["capture"]["retries"] = 0
    with opened(make_bench(table).setup) as air:
        listens = [Listen(rx, 0, 40_000) for rx in ("B2", "B3")]
        heard = air.run([Slot("A1", 0, tone(8, 4), 1, listens)])
    assert [each.fault for each in heard] == [None, None]


@pytest.mark.parametrize(
    ("profile", "rate_hz", "options"),
    [
        (profiles.X410, 491.52e6, {}),
        (profiles.X410, 491.52e6, {"buffer_samples": 2**18}),
        (profiles.B210, 30.72e6, {"buffer_samples": 16_000}),
    ],
)
def test_a_wide_clock_search_goes_in_pieces_that_fit_the_buffer(pair, profile, rate_hz, options):
    bench = pair(profile, rate_hz, 1, tables={"capture": {"search_s": 5e-4}}, **options)
    for device in bench.devices.values():
        device.link_keeps_up = False
        device.settings["SampleRate", RX, 0] = rate_hz
    far_apart(bench, 4e-4)
    with opened(bench.setup) as air:
        first, second = (device.offset_ns for device in bench.devices.values())
        true = (second - first) * 1e-9 * rate_hz
        assert abs(air.clocks.readings["B2"] - true) > 3e-4 * rate_hz
        assert abs(air.clocks.located(air.now())["B2"] - true) < 10


def test_doctor_measures_the_word_and_the_buffer_of_a_slow_host(pair):
    bench = pair(profiles.X410, 491.52e6, 1)
    bench.devices["A1"].buffer = 53_000  # Linux's usual socket buffer
    assert "steps by 4 sample(s)" in findings(bench, "clock")[0][1]
    ((status, message),) = findings(bench, "buffer")
    assert status == "warning"
    assert re.search(r"buffer_samples = 32768.*net.core.rmem_max", message)


@pytest.mark.parametrize(
    ("profile", "cause"),
    [
        (profiles.LimeSdr, "is stopped"),
        (profiles.TwoChannelBladeRf, "does not start at the time"),
    ],
)
def test_time_that_cannot_be_trusted_leaves_angles_only(pair, profile, cause):
    bench = pair(profile, 10e6)
    with opened(bench.setup) as air:
        assert air.timed == []
        assert strongest_cycles(play(air, tone(37, 2), 2**15)) == 64 * 37
    assert [status for status, _ in findings(bench, "device")] == ["ok", "warning"]
    assert cause in findings(bench, "device")[1][1]
    assert len(findings(pair(profile, 10e6, timestamps=False), "device")) == 1
    with pytest.raises(InputError, match=cause), opened(pair(profile, 10e6, timestamps=True).setup):
        pass


def test_real_timestamps_of_another_make_are_used(pair):
    with opened(pair(profiles.Untimed, 10e6).setup) as air:
        assert air.timed == ["A1", "B2"]


def test_doctor_does_not_take_even_a_usrps_timestamps_on_trust(pair):
    bench = pair(profiles.TwoChannelBladeRf, 10e6, 1)
    bench.devices["A1"].is_usrp = True
    ((status, message),) = findings(bench, "clock")
    assert (status, "not measured" in message) == ("failed", True)


def test_running_dry_before_the_first_samples_spoils_no_frame(pair):
    bench = pair(profiles.HackRf, 10e6, 1, tables={"capture": {"retries": 0}})
    with opened(bench.setup) as air:
        assert strongest_cycles(play(air, tone(37, 1))) == 37


@pytest.mark.parametrize(("guard_s", "whole"), [(0.5e-6, False), (3e-6, True)])
def test_the_guard_lets_a_slow_connector_settle(pair, guard_s, whole):
    tables = {"capture": {"guard_s": guard_s}, "reference": {"kind": "none"}}
    bench = pair(profiles.X410, 491.52e6, tables=tables)
    for device in bench.devices.values():
        device.settling_s = 2e-6
    with open_live(bench.setup, transmit=True) as live:
        ((_, snapshot, _),) = live.snapshots(1)
    assert all(link.valid and link.snr_db > 35 for link in snapshot.links) == whole


def test_listening_on_the_open_connector_is_named(pair):
    bench = pair(profiles.B210, 10e6, rx_antenna=None)
    assert 'Set rx_antenna = "TX/RX"' in findings(bench, "device")[1][1]
    assert "rx_antenna = RX2" in findings(bench, "tuning")[0][1]


def test_an_n310_takes_the_front_panels_name_and_keeps_its_filter(pair):
    options = {"gpio_bank": "FP0", "switch_mask": 3}
    bench = pair(profiles.N310, 61.44e6, 4, "master_clock_rate=122.88e6", **options)
    with opened(bench.setup) as air:
        air.ends["A1"].radio.set_gpio(2)
        assert strongest_cycles(play(air, tone(37, 4))) == 37
    assert bench.devices["A1"].readGPIO("FP0A") == 2


def test_an_n310_is_not_initialised_again_for_its_filter(pair):
    bench = pair(profiles.N310, 62.5e6, 4)
    with opened(bench.setup):
        assert bench.devices["A1"].initialisations == 0


def test_the_version_of_uhd_is_shown_and_an_old_one_refused(pair, monkeypatch):
    bench = pair(profiles.B210, 8e6)
    assert "UHD 4.3.0.0" in findings(bench, "device")[0][1]
    monkeypatch.setenv("LOOPBACK_UHD_VERSION", "3.15.0.0-4")
    with pytest.raises(DeviceError, match=r"UHD 3\.15.*UHD 4\.1 or later"), opened(bench.setup):
        pass
