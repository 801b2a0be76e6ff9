"""Estimates from memory, with another setup, and of some snapshots only."""

import json
import subprocess
import sys

import numpy as np
import pytest
import tomli_w

import hwsync
from hwsync.model.results import ApertureEstimate, Belief, SnapshotEstimate
from hwsync.recordings.result_json import estimate_to_json
from tests.support import equations as eq

NODES = eq.reference_nodes()
TABLE = eq.setup_table(NODES)


@pytest.fixture(scope="module")
def arrays():
    rounds = [eq.noisy_channels(NODES, np.random.default_rng(seed)) for seed in range(4)]
    links = {f"{rx}_from_{tx}": np.array([r[rx, tx] for r in rounds]) for rx, tx in rounds[0]}
    return links | {"frequencies_hz": eq.FREQUENCIES_HZ, "time_s": np.arange(4) / 10}


@pytest.fixture(scope="module")
def stored(arrays, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    np.savez(folder / "c.npz", **arrays)
    return hwsync.import_channels(folder / "c.npz", hwsync.Setup(**TABLE), folder / "s.h5")


def plain(estimates):
    return list(map(estimate_to_json, estimates))


def one(arrays, index):
    return {key: a if key == "frequencies_hz" else a[index] for key, a in arrays.items()}


def saved(path, table):
    path.write_text(tomli_w.dumps(table))
    return path


def test_memory_a_file_and_a_selection_agree(arrays, stored, hwsync_cli):
    found = hwsync.estimate(arrays, setup=TABLE, select=slice(1, None, 2))
    assert np.linalg.norm(found[1].apertures["B2"].position_m - NODES["B2"].position_m) < 0.01
    assert plain(found) == plain(hwsync.estimate(stored))[1::2]
    entries = json.loads(hwsync_cli("estimate", stored, "--select", "1::2", "--json").stdout)
    assert [entry.pop("index") for entry in entries["snapshots"]] == [1, 3]
    assert entries["snapshots"] == plain(found)


@pytest.mark.parametrize("track", [False, True])
def test_one_at_a_time_equals_all_at_once_despite_bad_input(arrays, track):
    estimator = hwsync.Estimator(TABLE, track=track)
    found = [estimator.update(one(arrays, 0))]
    with pytest.raises(hwsync.InputError, match="hold 4 snapshots"):
        estimator.update(arrays)
    found += [estimator.update(one(arrays, index)) for index in (1, 2)]
    assert plain(found) == plain(hwsync.estimate(arrays, setup=TABLE, track=track, select=slice(3)))


def test_a_corrected_survey_moves_the_result(stored, tmp_path, hwsync_cli):
    nodes = eq.reference_nodes()
    for node in nodes.values():
        node.position_m += [0.2, 0, 0]
    setup = saved(tmp_path / "moved.toml", eq.setup_table(nodes))
    result = hwsync_cli("estimate", stored, "--setup", setup, "--select", "-1", "--json")
    [entry] = json.loads(result.stdout)["snapshots"]
    assert entry["apertures"]["B3"]["position_m"] == pytest.approx([1.5, 0.3, 0.45], abs=0.01)
    assert "also an input" in hwsync_cli("estimate", stored, "--setup", setup, "-o", setup).stderr


def test_bad_arguments(arrays, stored):
    smaller = eq.reference_nodes()
    smaller["B2"].elements_m = eq.grid(2, 2)
    faults = {
        "Give `setup` too": (arrays, {}),
        "given as ndarray": (arrays["A1_from_B2"], {"setup": TABLE}),
        "have the key": ({("A1", "B2"): 1}, {"setup": TABLE}),
        "not an array": (arrays | {"time_s": [[1], [1, 2]]}, {"setup": TABLE}),
        "picks none of the 4": (stored, {"select": slice(4, 9)}),
        "step of 1 or more": (stored, {"select": slice(None, None, -1)}),
        "lacks the aperture B2": (stored, {"setup": eq.setup_table({"A1": NODES["A1"]})}),
        "gives B2 4 element": (stored, {"setup": eq.setup_table(smaller)}),
        "was made at 6175000000": (stored, {"setup": TABLE | {"carrier_hz": 6e9}}),
    }
    for message, (source, options) in faults.items():
        with pytest.raises(hwsync.InputError, match=message):
            hwsync.estimate(source, **options)


def test_a_belief_is_listed_only_where_there_is_one_and_an_open_coordinate_is_null():
    position_m, belief = np.array([1, 2, np.nan]), Belief(*np.ones((2, 1, 3)), *np.ones((2, 1)))
    apertures = {
        name: ApertureEstimate("undetermined", position_m, None, 0.0, np.eye(7), belief=each)
        for name, each in (("with", belief), ("without", None))
    }
    found = estimate_to_json(SnapshotEstimate(apertures))["apertures"]
    assert found["with"]["belief"]["weight"] == [1]
    assert "belief" not in found["without"]
    assert found["without"]["position_m"] == [1, 2, None]


def test_the_file_is_written_though_the_reader_of_the_table_leaves(stored, tmp_path):
    command = [sys.executable, "-m", "hwsync", "estimate", stored, "-o", tmp_path / "poses.csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 0
    assert len((tmp_path / "poses.csv").read_text().splitlines()) == 9


def test_calibrate_takes_a_survey_and_keeps_the_radios_of_the_capture(tmp_path, hwsync_cli):
    raw = hwsync.capture(hwsync.init(tmp_path / "lab.toml"), tmp_path / "raw.h5", snapshots=1)
    nodes = eq.reference_nodes()
    for node in nodes.values():
        node.position_m += [0, 0.2, 0]
    setup = saved(tmp_path / "survey.toml", table := eq.setup_table(nodes))
    assert hwsync_cli("calibrate", raw, "--setup", setup, "-o", tmp_path / "s.h5").exit_code == 0
    [found] = hwsync.estimate(tmp_path / "s.h5")
    assert found.apertures["B2"].position_m == pytest.approx(nodes["B2"].position_m, abs=0.01)
    with pytest.raises(hwsync.InputError, match=r"changes \[pilots\]"):
        hwsync.calibrate(raw, tmp_path / "t.h5", setup=table | {"pilots": {"bins": 7}})
