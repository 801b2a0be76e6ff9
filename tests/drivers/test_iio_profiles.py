"""The iio driver on the habits of the AD9081's FPGA design and of the Pluto."""

import re

import numpy as np
import pytest

from hwsync.api.doctor import doctor
from hwsync.api.live import open_live
from hwsync.drivers.iio import synthesiser
from hwsync.drivers.radio import Burst
from hwsync.model.errors import InputError
from tests.drivers.loopback.iio_boards import StockZcu102
from tests.drivers.loopback.labs import lab, opened, play, strongest_cycles, tone

SWITCH = {
    "elements": [[0], [1], [2], [3]],
    "function": "tests.drivers.loopback.bench:select_antennas",
}


def findings(bench, transmit=True):
    checks = doctor(bench.setup, transmit=transmit)
    return {(each.topic, each.subject): (each.status, each.message) for each in checks}


def snapshot(bench):
    with open_live(bench.setup, transmit=True) as live:
        return next(live.snapshots())[1]


def switched_plutos(upper_hz, lower_hz, **options):
    table = lab("pluto", "pluto", **options) | {"carrier_hz": 6.175e9}
    table["pilots"]["bandwidth_hz"] = 16e6
    mixers = {"lo_hz": upper_hz}, {"lo_hz": lower_hz, "sideband": "lower"}
    for aperture, mixer in zip(table["apertures"].values(), mixers, strict=True):
        aperture["array"] |= {"columns": 2, "rows": 2}
        aperture["radio"] |= {"mixer": mixer, "switch": SWITCH}
    return table


def test_plutos_on_opposite_sidebands_land_on_one_frequency(make_bench):
    bench = make_bench(switched_plutos(3.775e9, 8.575e9))
    with opened(bench.setup) as air:
        play(air, tone(37, 1))
    first, second = (port.tuned_hz for port in bench.medium.ports.values())
    assert first == pytest.approx(second, abs=1e-3)


def test_the_driver_knows_where_the_synthesiser_lands(make_bench):
    board = make_bench(lab("pluto", "pluto")).devices["A1"]
    key = (board.ids["ad9361-phy"], "OUTPUT", "altvoltage0", "frequency")
    for wanted_hz in np.random.default_rng(0).uniform(70e6, 6e9, 200):
        asked_hz = board.attributes[key] = synthesiser.request_hz(wanted_hz, 40_000_000)
        landed_hz = board._lo_hz("altvoltage0", 40_000_000)
        assert synthesiser.nearest_hz(asked_hz, 40_000_000) == pytest.approx(landed_hz, abs=1e-5)
        assert abs(landed_hz - wanted_hz) < (2.39 if wanted_hz > 3e9 else 1.8)


def test_a_frequency_difference_of_a_hertz_is_named_and_measured(make_bench):
    found = findings(make_bench(switched_plutos(3.775e9, 8.575e9 + 1)))
    assert re.search(r"land 1(\.4)? Hz apart", found["tuning", "all"][1])
    status, message = found["clock", "B2"]
    # The board takes 10 ms for each buffer, and a frame has two.
    assert float(re.search(r"phase drifts by (\S+) deg", message)[1]) > 360 * 1 * 15 * 0.02 * 0.9
    assert status == "failed"


def test_a_plutos_own_crystal_correction_is_named_and_can_be_replaced(
    make_bench, vendor_description
):
    xml = {"B2": vendor_description("pluto")}
    found = findings(make_bench(lab("pluto", "pluto"), xml))
    assert re.search(r"B2.*40000159.*-3.9[78] ppm.*reference_hz", found["tuning", "all"][1])
    assert "-3.9" in found["clock", "B2"][1]
    found = findings(make_bench(lab("pluto", "pluto", reference_hz=40e6), xml))
    assert ("tuning", "all") not in found
    assert found["clock", "B2"][0] == "ok"


def test_doctor_finds_a_missing_trigger_pin_without_sending(make_bench, patient_link):
    bench = make_bench(lab("ad9081", "ad9081", timeout_s=0.3), profile=StockZcu102)
    found = findings(bench, transmit=False)
    assert [found["trigger", name][0] for name in ("A1", "B2")] == ["ok", "failed"]
    assert "ext_sync_in" in found["trigger", "B2"][1]
    assert bench.devices["A1"].faults.calls["WRITEBUF"] == 0


def test_an_older_design_that_cannot_be_armed_is_refused(make_bench, vendor_description):
    bench = make_bench(lab("ad9081", "ad9081"), {"A1": vendor_description("ad9081_tdd")})
    status, message = findings(bench, transmit=False)["device", "A1"]
    assert (status, "no triggered start" in message) == ("failed", True)


def test_a_frame_longer_than_the_fpgas_memory_is_split_or_refused(make_bench):
    table = lab("ad9081", "ad9081", "ad9081")
    table["pilots"]["repeats"], table["reference"] = 100, {"kind": "none"}
    assert all(link.valid and link.snr_db > 35 for link in snapshot(make_bench(table)).links)
    table["pilots"]["repeats"] = 400
    with pytest.raises(InputError, match=r"holds 65,472 unbroken samples.*pilots\.repeats"):
        snapshot(make_bench(table))


def test_the_search_for_a_link_that_is_not_there_stays_within_the_memory(make_bench):
    table = lab("ad9081", "ad9081")
    table["simulation"]["blocked"] = [["A1", "B2"]]
    bench, sizes = make_bench(table), []
    board = bench.devices["B2"]
    board.faults.plan("READBUF", lambda: sizes.append(board.buffers[board.adc][0]), times=99)
    with opened(bench.setup):
        assert 40_000 < max(sizes) <= 2**16


@pytest.mark.parametrize(("store", "status"), [(2**16, "ok"), (2**15, "warning")])
def test_doctor_measures_the_fpgas_memory(make_bench, store, status):
    bench = make_bench(lab("ad9081", "ad9081"))
    bench.devices["B2"].store = store
    found, message = findings(bench)["buffer", "B2"]
    least, most = (int(n.replace(",", "")) for n in re.search(r"(\S+) to (\S+)", message).groups())
    assert found == status
    assert least <= store - 1024 <= most < least + 5000


def test_a_board_that_repeats_its_buffer_stays_out_of_the_others_turns(make_bench):
    links = snapshot(make_bench(lab("ad9081", "ad9081", "ad9081"))).links
    assert all(link.valid and link.snr_db > 35 for link in links)


def test_a_transmit_gain_of_zero_is_full_level_and_does_not_overflow(make_bench):
    bench = make_bench(lab("ad9081", "ad9081", tx_gain_db=0.0))
    with opened(bench.setup) as air:
        air.ends["A1"].radio.arm([Burst(1.4 * tone(8, 4), None)], [], 512)
        assert np.abs(bench.medium.port("A1").emissions[-1].samples[0]) == pytest.approx(0.7, 1e-3)


@pytest.mark.parametrize("doubled", [0, 1])
def test_an_overdriven_ad9081_is_flagged_as_clipped(make_bench, doubled):
    bench = make_bench(lab("ad9081", "ad9081") | {"reference": {"kind": "none"}})
    board = bench.devices["B2"]
    board.input_gain = 12
    for key in board.attributes:
        if key[-1] == "main_6db_digital_gain_en":
            board.attributes[key] = str(doubled)
    assert [link.flags for link in snapshot(bench).links] == [(), ("clipped",)]


def test_doctor_finds_a_converter_that_saturates_below_its_full_scale(make_bench):
    bench = make_bench(lab("ad9081", "ad9081"))
    bench.devices["B2"].to_digital = lambda samples: samples / np.maximum(np.abs(samples) / 0.03, 1)
    found = findings(bench)
    assert found["level", "A1"][0] == "ok"
    assert found["level", "B2"][0] == "warning"
    assert "saturates at -24 dBFS" in found["level", "B2"][1]


@pytest.mark.parametrize(("kind", "fault"), [("ad9081", "overflow"), ("pluto", None)])
def test_the_overflow_flag_counts_unless_an_idle_dma_raises_it_too(make_bench, kind, fault):
    bench = make_bench(lab(kind, kind))
    with opened(bench.setup) as air:
        channels = air.ends["A1"].channels
        bench.devices["B2"].faults.plan("overflow", True, times=3)
        assert play(air, tone(37, channels)).fault == fault
        assert strongest_cycles(play(air, tone(37, channels))) == 37
