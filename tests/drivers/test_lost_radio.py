"""A radio that is unplugged during a capture, and plugged in again."""

import itertools
import time

import numpy as np
import pytest

import hwsync
from hwsync.api.live import open_live
from hwsync.recordings.snapshot_file import SnapshotReader
from tests.drivers.loopback.labs import TRUTH, lab

ALL = set(itertools.permutations(("A1", "B2", "B3"), 2))


def flags(snapshot, name):
    return {(link.valid, *link.flags) for link in snapshot.links if name in (link.rx, link.tx)}


def until(snapshots, condition):
    deadline = time.monotonic() + 60
    while not condition(snapshot := next(snapshots)):
        assert time.monotonic() < deadline
    return snapshot


def watched(live):
    last_s = -np.inf
    for _, snapshot, _ in live.snapshots():
        assert snapshot.time_s > last_s
        assert {(link.rx, link.tx) for link in snapshot.links} == ALL
        last_s = snapshot.time_s
        yield snapshot


def slow_lab(*kinds):
    table = lab(*kinds, timeout_s=1.0)
    table["capture"]["interval_s"] = 0.1
    return table


@pytest.mark.parametrize(
    ("kind", "name", "others_go_on"),
    [("soapy", "B2", True), ("soapy", "A1", True), ("ad9081", "B2", True), ("ad9081", "A1", False)],
)
def test_only_its_links_are_invalid_meanwhile(make_bench, caplog, kind, name, others_go_on):
    """A1 holds the timeline, and fires the trigger."""
    bench = make_bench(slow_lab(kind, kind, kind))
    with open_live(bench.setup, transmit=True) as live:
        snapshots = watched(live)
        assert next(snapshots).phase_fault is None
        bench.devices[name].unplug()
        for meanwhile in itertools.islice(snapshots, 2):
            assert flags(meanwhile, name) == {(False, "radio_lost")}
            assert sum(link.valid for link in meanwhile.links) == 2 * others_go_on
        bench.devices[name].plug_in()
        after = until(snapshots, lambda each: all(link.valid for link in each.links))
    assert flags(after, name) == {(True, "reopened")}
    assert f"calibration of {name} is broken" in after.phase_fault
    assert caplog.text.count("invalid until it is back") == 1
    assert bench.transmitting == []


def test_a_run_goes_on_and_takes_a_new_reference_when_resumed(make_bench, tmp_path):
    bench, folder = make_bench(slow_lab("soapy", "soapy", "soapy")), tmp_path / "run"
    device, shown = bench.devices["B2"], []

    def errors_m(estimate):
        return {
            name: np.linalg.norm(np.subtract(found.position_m, TRUTH[name][0]))
            for name, found in estimate.apertures.items()
            if found.status == "ok"
        }

    for estimate in hwsync.run(bench.setup, folder, track=False, transmit=True):
        shown.append(errors_m(estimate))
        if len(shown) == 1:
            device.faults.plan("readStream", device.unplug)  # in the middle of a frame
        elif len(shown) == 2:
            device.rx_phases_rad = np.array([[0.0], [0.6], [-0.4], [0.1]])
            device.plug_in()
        with SnapshotReader(folder / "snapshots.h5") as reader:
            if (False, "radio_lost") not in flags(reader.read(len(shown) - 1), "B2"):
                last = flags(reader.read(len(shown) - 1), "B2")
                if len(shown) > 2:
                    break
    assert last == {(False, "calibration_broken")}
    assert set(shown[0]) == {"B2", "B3"}
    assert not any("B2" in each for each in shown[1:])
    count = len(shown) + 1
    (resumed,) = hwsync.run(
        bench.setup, folder, snapshots=count, track=False, transmit=True, resume=True
    )
    assert max(errors_m(resumed)[name] for name in ("B2", "B3")) < 0.01
    # The files tell the same story afterwards.
    stored = folder / f"calibration-from-{len(shown)}.h5"
    for calibration, valid in ((None, False), (stored, True)):
        hwsync.calibrate(folder / "raw.h5", tmp_path / "s.h5", calibration=calibration, force=True)
        with SnapshotReader(tmp_path / "s.h5") as reader:
            assert all(link.valid for link in reader.read(count - 1).links) == valid
            if calibration is None:
                assert "B2 is broken" in reader.read(count - 2).phase_fault


@pytest.mark.parametrize(("reconnect_s", "words"), [(0, "unplugged"), (0.3, "not back within")])
def test_a_radio_that_stays_away_ends_the_capture(make_bench, tmp_path, reconnect_s, words):
    table = slow_lab("soapy", "soapy")
    table["capture"]["reconnect_s"] = reconnect_s
    bench, raw = make_bench(table), tmp_path / "raw.h5"
    device = bench.devices["B2"]
    with pytest.raises(hwsync.DeviceError, match=words):
        hwsync.capture(
            bench.setup, raw, snapshots=999, transmit=True, progress=lambda *_: device.unplug()
        )
    device.plug_in()
    count = hwsync.info(raw).snapshots + 1
    hwsync.capture(bench.setup, raw, snapshots=count, transmit=True, resume=True)
    assert hwsync.info(raw).snapshots == count


def test_a_track_finds_the_new_clock_of_a_radio_that_is_back(make_bench, tmp_path):
    bench = make_bench(slow_lab("soapy", "soapy", "soapy"))
    device, estimates = bench.devices["B2"], hwsync.run(bench.setup, tmp_path / "r", transmit=True)
    before = next(estimates).apertures["B2"]
    device.unplug()
    assert next(estimates).apertures["B2"].status != "ok"
    device.plug_in()
    after = until(estimates, lambda each: each.apertures["B2"].status == "ok").apertures["B2"]
    estimates.close()
    assert after.clock_offset_s - before.clock_offset_s == pytest.approx(7, abs=1e-10)
    assert np.linalg.norm(np.subtract(after.position_m, TRUTH["B2"][0])) < 0.01
