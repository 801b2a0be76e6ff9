"""capture, calibrate and estimate from the command line, through the real libraries."""

import errno
import json
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from hwsync.recordings.raw_file import RawReader
from hwsync.recordings.snapshot_file import SnapshotReader
from tests.drivers.loopback import soapy_device as codes
from tests.drivers.loopback.iio_boards import os_error
from tests.drivers.loopback.labs import TRUTH, lab
from tests.support.equations import rotation


@pytest.fixture
def calibrated(hwsync_cli, tmp_path):
    """Captures and calibrates on a bench, and returns the snapshot file."""

    def run(bench, snapshots=1):
        raw, output = tmp_path / "raw.h5", tmp_path / "snapshots.h5"
        setup = bench.write_setup(tmp_path)
        for step in (
            ("capture", setup, "-o", raw, "--transmit", "--snapshots", snapshots),
            ("calibrate", raw, "-o", output),
        ):
            result = hwsync_cli(*step)
            assert result.exit_code == 0, result.stderr
        assert bench.transmitting == []
        return output

    return run


@pytest.fixture
def check_poses(calibrated, hwsync_cli):
    def check(bench, metres=0.01, clock_s=10e-12, truth=TRUTH):
        result = hwsync_cli("estimate", calibrated(bench), "--json")
        (snapshot,) = json.loads(result.stdout)["snapshots"]
        assert "B2" in snapshot["apertures"]
        for name, found in snapshot["apertures"].items():
            position_m, orientation_deg, clock_offset_s = truth[name]
            assert found["status"] == "ok", found["reason"]
            assert np.linalg.norm(np.subtract(found["position_m"], position_m)) < metres
            turn = rotation(orientation_deg).T @ rotation(found["orientation_deg"])
            assert (np.trace(turn) - 1) / 2 > np.cos(np.radians(0.5))
            assert abs(found["clock_offset_s"] - clock_offset_s) < clock_s

    return check


@pytest.mark.parametrize(
    "kinds", [["soapy"] * 4, ["ad9081"] * 4, ["ad9081", "soapy"] * 2], ids="-".join
)
def test_poses_and_clocks_come_through_each_library_and_both(make_bench, check_poses, kinds):
    check_poses(make_bench(lab(*kinds)))


def test_the_papers_sizes_come_through_both_libraries(make_bench, check_poses):
    table = lab("soapy", "ad9081_mc", "soapy", "ad9081_mc")
    table["pilots"] = {"bandwidth_hz": 500e6, "sample_rate_hz": 750e6}
    table["simulation"]["snr_db"] = 10.0
    for aperture in table["apertures"].values():
        aperture["array"] |= {"columns": 4, "rows": 4}
    check_poses(make_bench(table))


def test_free_running_soapy_radios_are_found_and_followed(
    make_bench, calibrated, hwsync_cli, tmp_path
):
    table = lab("soapy", "soapy", "soapy", "soapy")
    table["capture"]["common_frequency_reference"] = False
    table["simulation"]["truth"]["B2"] |= {"clock_offset_s": 3.7, "clock_drift_ppm": 1.5}
    bench = make_bench(table)
    result = hwsync_cli("estimate", calibrated(bench), "--json")
    found = json.loads(result.stdout)["snapshots"][0]["apertures"]["B2"]
    assert found["status"] == "ok"
    assert np.linalg.norm(np.subtract(found["position_m"], TRUTH["B2"][0])) < 0.01
    with RawReader(tmp_path / "raw.h5") as reader:
        sent = next(each for each in reader.read(0).receptions if each.tx == "A1")
    instant_s = bench.medium.port("A1").oscillator.time_of(sent.tx_tick) - sent.time_s
    assert found["clock_offset_s"] == pytest.approx(3.7 + 1.5e-6 * instant_s, abs=10e-12)


def test_gpio_switch_mixer_and_sub_bands_work_together(make_bench, check_poses):
    table = lab("soapy", "soapy", "soapy")
    table["pilots"] |= {"bandwidth_hz": 300e6, "sub_bands": 2}
    table["apertures"]["B2"]["radio"] |= {
        "switch": {"elements": [[0, 3], [1, 2]], "gpio": [0b01, 0b10]},
        "mixer": {"lo_hz": 9e9, "sideband": "lower"},
    }
    check_poses(make_bench(table))


def test_sub_bands_are_refused_where_retuning_scatters_the_channels_phases(make_bench, calibrated):
    table = lab("soapy", "soapy", "soapy")
    table["pilots"] |= {"bandwidth_hz": 300e6, "sub_bands": 2}
    bench, rng = make_bench(table), np.random.default_rng(0)
    device = bench.devices["B2"]

    def relock():
        device.rx_phases_rad = rng.uniform(-1, 1, (4, 1))

    device.faults.plan("setFrequency", relock, times=1000)
    with SnapshotReader(calibrated(bench, snapshots=2)) as reader:
        links = [link for number in (0, 1) for link in reader.read(number).links]
    assert {link.flags for link in links if link.rx == "B2"} == {("incoherent_channels",)}
    assert not any(link.valid for link in links if link.rx == "B2")


def test_a_radio_that_keeps_failing_costs_only_its_links(make_bench, calibrated):
    table = lab("soapy", "ad9081", "soapy")
    table["reference"] = {"kind": "none"}
    bench = make_bench(table)
    board, timeouts = bench.devices["B2"], [os_error(errno.ETIMEDOUT)] * 3

    def fail_each_try_of_the_first_snapshot():
        # Finding the clocks, which comes first, takes only two channels.
        if timeouts and len(board.buffers[board.adc][1]) == 4:
            raise timeouts.pop()

    board.faults.plan("READBUF", fail_each_try_of_the_first_snapshot, times=100)
    with SnapshotReader(calibrated(bench, snapshots=2)) as reader:
        first, second = ({(k.rx, k.tx) for k in reader.read(n).links if k.valid} for n in (0, 1))
    assert first == {("A1", "B3"), ("B3", "A1")}
    assert len(second) == 6


def test_clipping_is_flagged(make_bench, calibrated):
    table = lab("pluto", "pluto", rx_gain_db=70.0)
    table["reference"] = {"kind": "none"}
    with SnapshotReader(calibrated(make_bench(table))) as reader:
        assert [link.flags for link in reader.read(0).links] == [("clipped",)] * 2


def test_nothing_is_opened_without_the_opt_in(make_bench, hwsync_cli, tmp_path):
    bench = make_bench(lab("soapy", "ad9081"))
    result = hwsync_cli("capture", bench.write_setup(tmp_path), "-o", tmp_path / "raw.h5")
    assert result.exit_code == 2
    assert "--transmit" in result.stderr
    assert not any(device.faults.calls for device in bench.devices.values())


@pytest.mark.parametrize(("kind", "number"), [("pluto", signal.SIGTERM), ("soapy", signal.SIGINT)])
def test_a_signal_in_the_middle_of_a_burst_stops_it(make_bench, tmp_path, kind, number):
    table = lab(kind, "soapy", timeout_s=30.0)
    table["reference"] = {"kind": "none"}
    bench, listening = make_bench(table), threading.Event()
    listener = bench.devices["B2"]
    listener.has_time = False
    listener.readStream = lambda *_: listening.set() or (codes.TIMEOUT, 0, 0)
    command = [Path(sys.executable).with_name("hwsync"), "capture", bench.write_setup(tmp_path)]
    with subprocess.Popen(
        [*command, "-o", tmp_path / "raw.h5", "--transmit"],
        stderr=subprocess.PIPE,
    ) as process:
        try:
            assert listening.wait(60)
            assert bench.transmitting == ["A1"]
            process.send_signal(number)
            assert b"Traceback" not in process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 128 + number
    assert bench.transmitting == []
    # A lost connection frees an IIO buffer too, so see that the driver itself closed it.
    assert bench.devices["A1"].faults.calls["CLOSE" if kind == "pluto" else "closeStream"] > 0
