import itertools
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tomli_w

from hwsync.api.live import open_live
from hwsync.drivers import StreamError
from hwsync.drivers.session import open_session
from hwsync.drivers.sim.radio import SimRadio
from hwsync.model.errors import DeviceError, InputError
from hwsync.model.setup import Setup
from hwsync.model.signals import deferred_signals
from tests.drivers.sim import plugin
from tests.support import equations
from tests.support.simulated import (
    assert_links_match,
    moved,
    simulated_setup,
    simulated_table,
    small_nodes,
)

ROOT = Path(__file__).parents[2]


@pytest.fixture
def diary_setup(tmp_path, monkeypatch):
    """Writes a setup on the plug-in driver, which counts as hardware."""
    plugin.install(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("DIARY_SETUP", str(tmp_path / "lab.toml"))

    def write(radio=None, **keys):
        table = simulated_table(
            small_nodes(2),
            radio={"driver": "diary"} | (radio or {}),
            pilots={"sample_rate_hz": 700e6},
            **keys,
        )
        (tmp_path / "lab.toml").write_text(tomli_w.dumps(table))
        return tmp_path / "lab.toml"

    return write


def diary(setup):
    path = setup.with_name("diary")
    return path.read_text().splitlines() if path.exists() else []


def test_hardware_is_not_touched_without_the_opt_in(diary_setup, hwsync_cli, tmp_path):
    setup = diary_setup()
    result = hwsync_cli("capture", setup, "-o", tmp_path / "raw.h5")
    assert result.exit_code == 2
    assert "--transmit" in result.stderr
    assert diary(setup) == []
    assert not list(tmp_path.glob("raw*"))


@pytest.mark.parametrize(
    "control", [{"gpio": [5, 9]}, {"function": "tests.drivers.sim.plugin:select"}]
)
def test_a_plugin_driver_with_a_switch_measures_the_channel(diary_setup, control):
    setup = diary_setup(
        {"switch": {"elements": [[2, 0], [1, 3]]} | control},
        reference={"kind": "cable", "connect": "tests.drivers.sim.plugin:connect"},
        capture={"common_frequency_reference": True},
        simulation={"snr_db": 30},
    )
    with open_live(setup, transmit=True) as live:
        ((_, snapshot, truth),) = live.snapshots(1)
    assert truth is None
    assert_links_match(snapshot, small_nodes(2))


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_silences_and_closes_every_radio(diary_setup, tmp_path, ending):
    setup = diary_setup(radios={"B2": {"options": {"hangs": True}}})
    script = (
        "import signal, sys; from hwsync.api.capture import capture; "
        "signal.signal(signal.SIGINT, signal.default_int_handler); "
        "capture(*sys.argv[1:], transmit=True)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, setup, tmp_path / "raw.h5"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])},
        stderr=subprocess.DEVNULL,
    ) as process:
        while "B2 hanging" not in diary(setup):
            assert process.poll() is None
            time.sleep(0.05)
        process.send_signal(ending)
    before, after = "\n".join(diary(setup)).split("B2 hanging")
    assert "A1 sending" in before
    assert "sending" not in after
    assert all(f"{name} stopped\n{name} closed" in after for name in ("A1", "B2"))


def test_a_second_interrupt_waits_for_the_clean_up():
    done = []

    def clean_up():
        with deferred_signals():
            signal.raise_signal(signal.SIGTERM)
            done.append("clean-up")

    earlier = signal.signal(signal.SIGTERM, lambda *_: done.append("signal"))
    try:
        clean_up()
    finally:
        signal.signal(signal.SIGTERM, earlier)
    assert done == ["clean-up", "signal"]


def test_one_radio_failing_to_stop_leaves_no_other_open(monkeypatch):
    closed = []

    def stop(radio):
        raise DeviceError(f"{radio.request.name} is gone.")

    monkeypatch.setattr(SimRadio, "stop", stop)
    monkeypatch.setattr(SimRadio, "close", lambda radio: closed.append(radio.request.name))
    with pytest.raises(DeviceError), open_session(simulated_setup(small_nodes())):
        pass
    assert sorted(closed) == ["A1", "B2", "B3"]


def spoil(monkeypatch, fault, times):
    """Let `fault` have B2's recordings of pilots, so many times. Returns the tries so far."""
    collect, tries = SimRadio.collect, []

    def spoiled(radio):
        recordings = collect(radio)
        if radio.request.name == "B2" and len(recordings) == 2:
            tries.append(len(tries) < times)
            return [fault(each) for each in recordings] if tries[-1] else recordings
        return recordings

    monkeypatch.setattr(SimRadio, "collect", spoiled)
    return tries


def overflow(recording):
    raise StreamError("B2 overflowed.", "overflow")


def short_read(recording):
    return replace(recording, samples=recording.samples[:, :-1])


def overdrive(recording):
    parts = np.clip(30 * recording.samples.view(np.float32), -1, 1)
    return replace(recording, samples=parts.view(np.complex64))


@pytest.fixture
def live():
    keys = {"capture": {"common_frequency_reference": True}, "simulation": {"snr_db": 30}}
    with open_live(simulated_setup(small_nodes(), **keys)) as opened:
        yield opened


def test_a_lost_frame_is_taken_again(live, monkeypatch):
    tries = spoil(monkeypatch, overflow, times=2)
    ((_, snapshot, _),) = live.snapshots(1)
    assert tries == [True, True, False]
    assert_links_match(snapshot, small_nodes())


@pytest.mark.parametrize("fault", [overflow, short_read])
def test_after_the_retries_links_are_invalid_and_the_capture_goes_on(live, monkeypatch, fault):
    tries = spoil(monkeypatch, fault, times=3)
    first, second = (snapshot for _, snapshot, _ in live.snapshots(2))
    assert tries == [True, True, True, False]
    for link in first.links:
        lost = "B2" in (link.rx, link.tx)
        assert (link.valid, link.flags) == (not lost, (fault.__name__,) * lost)
    assert_links_match(second, small_nodes())


def test_clipping_is_flagged(live, monkeypatch):
    spoil(monkeypatch, overdrive, times=1)
    ((_, snapshot, _),) = live.snapshots(1)
    flagged = {(link.rx, link.flags) for link in snapshot.links if not link.valid}
    assert flagged == {("B2", ("clipped",))}


def test_windows_follow_clocks_that_are_seconds_apart_and_drift():
    nodes, clock = small_nodes(2), {"clock_offset_s": -41.7, "clock_drift_ppm": 9}
    keys = {"truth": {"B2": clock}, "capture": {"interval_s": 0.4}, "simulation": {"snr_db": 30}}
    with open_live(simulated_setup(nodes, **keys)) as live:
        for _, snapshot, truth in live.snapshots(12):
            assert_links_match(snapshot, moved(nodes, truth))
    assert snapshot.time_s == pytest.approx(4.4, abs=0.01)


def test_a_resumed_session_repeats_the_samples():
    setup = simulated_setup(small_nodes(2), truth={"B2": {"clock_drift_ppm": 2}})

    def samples(start):
        with open_session(setup, reference=not start) as session:
            raw, _ = next(itertools.islice(session.snapshots(start), 7 - start, None))
        return raw.time_s, [each.samples.tobytes() for each in raw.receptions]

    assert samples(0) == samples(7)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"radio": {"driver": "uhd"}, "pilots": {"sample_rate_hz": 1e9}}, "sim, iio, soapy"),
        ({"radio": {"driver": "iio"}}, "pilots.sample_rate_hz"),
        ({"radios": {"B2": {"driver": "iio"}}}, "A1 do not mix with real ones"),
        ({"radio": {"options": {"timming": "none"}}}, "Did you mean timing"),
        ({"radio": {"mixer": {"lo_hz": 7e9}}}, "must lie below the whole band"),
        ({"radio": {"switch": {"elements": [[0, 1], [1, 2]]}}}, "each of the elements 0 to 3"),
        ({"truth": {"B2": {"position_m": [9e6, 0, 0]}}}, "are in metres"),
        ({"radio": {"fires_trigger": True}}, "on one aperture only"),
        (
            {"radio": {"options": {"timing": "trigger"}}, "pilots": {"sub_bands": 2}},
            "no timestamps",
        ),
        (
            {
                "truth": {"B2": {"clock_drift_ppm": 2}},
                "capture": {"common_frequency_reference": True},
            },
            "A1 and B2 drift apart",
        ),
    ],
)
def test_an_impossible_setup_is_refused(keys, message):
    setup = simulated_setup(small_nodes(2), **keys)
    with pytest.raises(InputError, match=message), open_session(setup, transmit=True) as session:
        next(session.snapshots())


def test_a_setup_without_radios_is_told_what_to_add():
    setup = Setup.model_validate(equations.setup_table(small_nodes(2)))
    with pytest.raises(InputError, match=r'A1 has no radio.*driver = "sim"'), open_session(setup):
        pass
