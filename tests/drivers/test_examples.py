"""Each example setup, from `doctor` to poses, through the real library on its device's profile."""

import importlib.util
import json

import numpy as np
import pytest

from tests.drivers.loopback.examples import DEVICES, EXAMPLES, example, on_ten_gigabit
from tests.drivers.loopback.labs import TRUTH
from tests.drivers.loopback.soapy_profiles import X410, X410TenGigabit
from tests.support.equations import rotation


@pytest.fixture
def journey(make_bench, hwsync_cli, tmp_path, vendor_description):
    def run(table, xml, profile, metres):
        bench = make_bench(table, xml, profile)
        setup = bench.write_setup(tmp_path)
        checked = hwsync_cli("doctor", setup, "--transmit")
        doubts = [line for line in checked.stdout.splitlines()[1:-1] if not line.startswith("ok")]
        assert all("angles only" in line for line in doubts), doubts
        result = hwsync_cli(
            "run", setup, "-o", tmp_path / "run", "--snapshots", 1, "--jsonl", "--transmit"
        )
        assert "Warning" not in result.stderr
        found = json.loads(result.stdout)["apertures"]["B2"]
        assert found["status"] == "ok", found["reason"]
        assert np.linalg.norm(np.subtract(found["position_m"], TRUTH["B2"][0])) < metres
        turn = rotation(TRUTH["B2"][1]).T @ rotation(found["orientation_deg"])
        assert (np.trace(turn) - 1) / 2 > np.cos(np.radians(0.5))
        assert bench.transmitting == []
        return found

    return run


def test_no_example_is_without_a_profile():
    assert {path.stem for path in EXAMPLES.glob("*.toml")} == set(DEVICES)


@pytest.mark.parametrize("name", DEVICES)
def test_an_example_runs_as_it_is(journey, name):
    found = journey(*example(name), metres=0.02)
    if name in ("usrp-x410", "ad9081"):
        assert found["clock_offset_s"] == pytest.approx(2e-9, abs=10e-12)


@pytest.mark.parametrize("name", ["usrp-x410", "usrp-b210", "ad9081", "ad9081-stock"])
def test_an_example_runs_on_free_running_clocks(journey, name):
    journey(*example(name, free_running=True), metres=0.02)


@pytest.mark.parametrize("profile", [X410, X410TenGigabit])
def test_the_x410_example_runs_on_a_later_uhd_and_on_ten_gigabit(journey, profile):
    table, _, _ = example("usrp-x410", free_running=True)
    journey(on_ten_gigabit(table) if profile is X410TenGigabit else table, None, profile, 0.02)


def test_the_examples_own_functions_ask_and_switch(monkeypatch, tmp_path):
    spec = importlib.util.spec_from_file_location("my_lab", EXAMPLES / "my_lab.py")
    spec.loader.exec_module(my_lab := importlib.util.module_from_spec(spec))
    monkeypatch.setattr("builtins.input", (prompts := []).append)
    my_lab.connect_reference(True)
    assert "splitter" in prompts[0]
    my_lab.SWITCH_PORTS["A1"] = tmp_path / "port"
    (tmp_path / "port").touch()
    my_lab.select_antenna("A1", 3)
    assert (tmp_path / "port").read_text() == "3\n"
