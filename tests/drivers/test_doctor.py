"""`hwsync doctor` on healthy and on broken labs."""

import json
import re
import sys

import numpy as np
import pytest

from hwsync.api.doctor import doctor
from hwsync.drivers.soapy import library as soapy_library
from tests.drivers.loopback.labs import lab


def findings(bench, status, transmit=True):
    checks = doctor(bench.setup, transmit=transmit)
    assert bench.transmitting == []
    return {(each.topic, each.subject): each.message for each in checks if each.status == status}


def test_a_healthy_mixed_lab_passes_every_check(make_bench, hwsync_cli, tmp_path):
    bench = make_bench(lab("soapy", "ad9081"))
    result = hwsync_cli("doctor", bench.write_setup(tmp_path), "--transmit")
    *rows, summary = result.stdout.splitlines()[1:]
    assert summary == f"Summary: {len(rows)} ok, 0 warning, 0 failed, 0 skipped. Ready to capture."
    rows = [row.split() for row in rows]
    assert result.exit_code == 0
    assert {row[0] for row in rows} == {"ok"}
    topics = "library device tuning clock noise buffer trigger level link"
    assert {row[1] for row in rows} == set(topics.split())
    snrs_db = [int(snr) for snr in re.findall(r"SNR (\d+) dB", result.stdout)]
    assert snrs_db == pytest.approx([40, 40], abs=4)


def test_simulated_radios_need_no_opt_in(make_bench):
    assert ("link", "B2 from A1") in findings(make_bench(lab("sim", "sim")), "ok", transmit=False)


def test_nothing_is_sent_without_the_opt_in(make_bench):
    bench = make_bench(lab("soapy", "ad9081"))
    assert "--transmit" in findings(bench, "skipped", transmit=False)["link", "all"]
    assert bench.devices["A1"].faults.calls["writeStream"] == 0
    assert bench.devices["B2"].faults.calls["WRITEBUF"] == 0


def test_every_broken_radio_is_reported_in_one_run(make_bench, hwsync_cli, tmp_path):
    table = lab("soapy", "soapy", "soapy", "soapy")
    table["apertures"]["B3"]["radio"]["options"]["rx_gain"] = 3
    bench = make_bench(table)
    bench.devices["A1"].ranges["Frequency"] = (70e6, 6e9)
    bench.servers["B2"].stop()
    bench.devices["A4"].getHardwareTime = lambda what: 5
    failed = findings(bench, "failed")
    assert "mixer" in failed["tuning", "A1"]
    assert "power" in failed["device", "B2"]
    assert "rx_gain_db" in failed["device", "B3"]
    assert "is stopped" in failed["clock", "A4"]
    assert hwsync_cli("doctor", bench.write_setup(tmp_path)).exit_code == 1


def test_a_missing_library_does_not_hide_the_other_radios(make_bench, monkeypatch):
    bench = make_bench(lab("soapy", "pluto"))
    monkeypatch.setitem(sys.modules, "SoapySDR", None)
    monkeypatch.setattr(soapy_library, "SYSTEM_FOLDERS", [])
    checks = {(each.topic, each.subject): each for each in doctor(bench.setup)}
    assert "python3-soapysdr" in checks["library", "soapy"].message
    assert checks["device", "A1"].status == "skipped"
    assert checks["tuning", "B2"].status == "ok"
    assert "angles only" in checks["clock", "B2"].message


@pytest.mark.parametrize("kind", ["soapy", "pluto"])
def test_an_oscillator_off_the_claimed_common_reference_is_measured(make_bench, kind):
    table = lab(kind, kind)
    table["simulation"]["truth"]["B2"]["clock_drift_ppm"] = 1.25
    message = findings(make_bench(table), "failed")["clock", "B2"]
    assert float(re.search(r"(\S+) ppm", message)[1]) == pytest.approx(1.25, abs=0.005)
    assert "common_frequency_reference = false" in message


def test_a_mirrored_spectrum_is_named(make_bench):
    table = lab("sim", "sim")
    table["simulation"]["truth"]["B2"]["mirrored_rx_channels"] = [0, 1, 2, 3]
    table["reference"] = {"kind": "none"}
    assert "sideband" in findings(make_bench(table), "warning")["clock", "B2"]


def test_a_radio_that_nobody_hears_is_named(make_bench):
    table = lab("sim", "sim")
    table["capture"]["search_s"] = 1e-5
    table["simulation"]["blocked"] = [["A1", "B2"]]
    assert "No pilot" in findings(make_bench(table), "failed")["clock", "B2"]


@pytest.mark.parametrize(
    ("gain_db", "status", "words"),
    [(60.0, "failed", "Lower the receiver's gain"), (-3.0, "warning", "raise the receiver's gain")],
)
def test_levels_too_high_and_too_low_are_named(make_bench, gain_db, status, words):
    table = lab("pluto", "pluto", rx_gain_db=gain_db)
    table["reference"] = {"kind": "none"}
    assert words in findings(make_bench(table), status)["link", "B2 from A1"]


def test_a_dead_element_is_named(make_bench):
    table = lab("sim", "sim")
    table["simulation"]["truth"]["B2"]["dead_elements"] = [2]
    assert "dead" in findings(make_bench(table), "warning")["link", "B2 from A1"]


def test_what_was_not_checked_is_never_called_ok(make_bench, hwsync_cli, tmp_path):
    bench = make_bench(lab("ad9081", "ad9081"))
    skipped = {topic for topic, _ in findings(bench, "skipped", False)}
    assert skipped == {"buffer", "clock", "level", "link"}
    assert not {"clock", "buffer"} & {topic for topic, _ in findings(bench, "ok", False)}
    last = hwsync_cli("doctor", bench.write_setup(tmp_path)).stdout.splitlines()[-1]
    assert re.fullmatch(r"Summary: .* 4 skipped\. .*not known to work\.", last)


def test_the_bug_report_holds_versions_descriptions_and_samples(make_bench, hwsync_cli, tmp_path):
    bench, path = make_bench(lab("soapy", "pluto", "pluto")), tmp_path / "report.json"
    bench.devices["B3"].unplug()
    command = ("doctor", bench.write_setup(tmp_path), "-o", path)
    assert hwsync_cli(*command).exit_code == 1
    report = json.loads(path.read_text())
    assert report["versions"]["pylibiio"] == "0.25"
    assert [each["subject"] for each in report["checks"] if each["status"] == "failed"] == ["B3"]
    usrp, pluto = report["devices"].values()
    assert usrp["description"]["start_step_samples"] == 4
    assert "ad9361-phy" in pluto["description"]["xml"]
    assert pluto["settings"]["rx_gain_db"] == 34
    assert np.shape(usrp["noise"]) == (4, 1024, 2)
    assert np.std(usrp["noise"]) > 1
    assert hwsync_cli(*command).exit_code == 2
    assert hwsync_cli(*command, "--force").exit_code == 1


def test_a_lone_radio_is_checked_as_far_as_it_can_be(make_bench):
    assert "second radio" in findings(make_bench(lab("pluto")), "skipped")["level", "all"]
