import csv
import json
import re

import h5py
import numpy as np
import pytest

from hwsync.api.estimate import estimate, stream_results
from hwsync.api.methods import Method
from hwsync.estimator import default
from hwsync.model.results import SnapshotEstimate
from hwsync.recordings.result_file import ResultReader
from hwsync.recordings.snapshot_file import SnapshotReader
from tests.support import equations as eq
from tests.support.estimates import level_nodes
from tests.support.scenes import damage_snapshot, write_snapshots
from tests.support.terminal import on_terminal


@pytest.fixture(scope="module")
def snapshots(tmp_path_factory):
    return write_snapshots(tmp_path_factory.mktemp("estimate") / "snapshots.h5", count=3)


def entries(result):
    return json.loads(result.stdout)["snapshots"]


def test_channels_from_the_equations_give_the_truth_in_the_promised_json(hwsync_cli, tmp_path):
    nodes, setup, npz = eq.reference_nodes(), tmp_path / "lab.toml", tmp_path / "channels.npz"
    links = eq.noisy_channels(nodes, np.random.default_rng(11))
    arrays = {f"{rx}_from_{tx}": channel for (rx, tx), channel in links.items()}
    np.savez(npz, frequencies_hz=eq.FREQUENCIES_HZ, **arrays)
    assert hwsync_cli("init", setup).exit_code == 0
    assert hwsync_cli("import", npz, "--setup", setup, "-o", tmp_path / "s.h5").exit_code == 0

    result = hwsync_cli("estimate", tmp_path / "s.h5", "--json")
    assert (result.exit_code, result.stderr) == (0, "")
    [entry] = entries(result)
    assert list(entry["apertures"]) == ["B2", "B3"]
    for name, found in entry["apertures"].items():
        turn = eq.rotation(found["orientation_deg"]).T @ eq.rotation(nodes[name].orientation_deg)
        assert found["status"] == "ok"
        assert np.linalg.norm(found["position_m"] - nodes[name].position_m) < 0.01
        assert np.degrees(np.arccos((np.trace(turn) - 1) / 2)) < 0.5
        assert abs(found["clock_offset_s"] - nodes[name].clock_offset_s) < 10e-12
        assert np.shape(found["covariance"]) == (7, 7)


def test_the_table_has_errors_only_where_the_file_has_truth(hwsync_cli, snapshots, tmp_path):
    table = hwsync_cli("estimate", snapshots).stdout
    assert table.count("Snapshot ") == 3
    assert "All 3 snapshots" in table
    assert len(re.findall(r"^ +error +[\d.]+ mm +[\d.]+ deg +[\d.]+ ps$", table, re.MULTILINE)) == 8
    table = hwsync_cli("estimate", write_snapshots(tmp_path / "measured.h5", truth=False)).stdout
    assert (table.count("uncertainty"), table.count("error")) == (2, 0)


def test_names_are_text_and_columns_line_up_in_wide_scripts(hwsync_cli, tmp_path):
    nodes = eq.reference_nodes()
    nodes["[red]:smile:"], nodes["東京"] = nodes.pop("B2"), nodes.pop("B3")
    table = hwsync_cli("estimate", write_snapshots(tmp_path / "s.h5", nodes=nodes)).stdout
    assert "\n[red]:smile:  ok " in table
    assert "\n東京          ok " in table


def test_arrays_at_one_height_exit_with_3_and_give_reasons(hwsync_cli, tmp_path):
    nodes = level_nodes(np.random.default_rng(0))
    result = hwsync_cli("estimate", write_snapshots(tmp_path / "level.h5", nodes=nodes))
    assert result.exit_code == 3
    assert [result.stdout.count(row) for row in (" ambiguous ", " or   ", " reason ")] == [2, 2, 2]


def test_two_jobs_under_a_progress_bar_print_the_serial_result(hwsync_cli, snapshots, tmp_path):
    with (tmp_path / "poses.json").open("w") as file:
        status, screen = on_terminal("estimate", snapshots, "--json", "--jobs", 2, stdout=file)
    assert (status, "Estimating" in screen, "3/3" in screen) == (0, True, True)
    serial = hwsync_cli("estimate", snapshots, "--json")
    assert len(entries(serial)) == 3
    assert (tmp_path / "poses.json").read_text() == serial.stdout


def test_the_seed_and_the_settings_reach_the_papers_method(hwsync_cli, snapshots, monkeypatch):
    def spy(setup, snapshot, rng, **settings):
        return SnapshotEstimate({}, notes=(str(settings), str(rng.random())))

    monkeypatch.setattr("hwsync.estimator.paper.estimate.estimate_snapshot", spy)
    paper = ["estimate", snapshots, "--json", "--method", "paper", "--particles", 200, "--seed"]
    first, again, other = ([e["notes"] for e in entries(hwsync_cli(*paper, s))] for s in (1, 1, 2))
    assert first == again
    assert {settings for settings, _ in first} == {"{'beliefs': False, 'particles': 200}"}
    assert len({draw for _, draw in first + other}) == 6


def test_track_reports_velocity_and_rides_over_damage(hwsync_cli, tmp_path):
    def walk(nodes, time_s):
        nodes["B2"].position_m[0] = 0.4 + 0.5 * time_s

    walked = write_snapshots(tmp_path / "walk.h5", count=10, move=walk)
    found = entries(
        hwsync_cli("estimate", damage_snapshot(walked, 4, tmp_path / "d.h5"), "--track", "--json")
    )
    assert [entry["apertures"]["B2"]["status"] == "ok" for entry in found].count(False) == 1
    assert found[-1]["apertures"]["B2"]["velocity_m_per_s"] == pytest.approx([0.5, 0, 0], abs=0.1)


def test_static_gives_one_tighter_estimate_with_its_error(hwsync_cli, snapshots):
    single = entries(hwsync_cli("estimate", snapshots, "--json"))[0]
    [pooled] = entries(hwsync_cli("estimate", snapshots, "--static", "--json"))
    variances = [entry["apertures"]["B2"]["covariance"][0][0] for entry in (single, pooled)]
    assert variances[0] / variances[1] == pytest.approx(3, rel=0.25)
    table = hwsync_cli("estimate", snapshots, "--static").stdout
    assert table.startswith("All snapshots, pooled")
    assert len(re.findall(r"error +[0-4]\.\d+ mm", table)) == 2


def test_coherent_shows_phases_and_ranges(hwsync_cli, tmp_path):
    nodes = eq.reference_nodes()
    nodes["B2"].phase_offset_rad = 1.0
    snapshots = write_snapshots(tmp_path / "s.h5", nodes=nodes, channel=eq.spherical_channel)
    table = hwsync_cli("estimate", snapshots, "--coherent").stdout
    assert re.search(r"phase +\+5[678]\.\d\d deg, uncertainty [\d.]+ deg, error 0\.", table)
    range_m = float(re.search(r"range +([\d.]+) m to B3", table)[1])
    true_m = np.linalg.norm(nodes["B2"].position_m - nodes["B3"].position_m)
    assert range_m == pytest.approx(true_m, abs=1e-4)


def test_a_damaged_snapshot_keeps_its_place_and_costs_no_other(hwsync_cli, snapshots, tmp_path):
    damaged = damage_snapshot(snapshots, 1, tmp_path / "damaged.h5")
    result = hwsync_cli("estimate", damaged, "--json")
    assert result.exit_code == 3
    assert "damaged.h5: snapshot 1 is damaged" in result.stderr
    assert entries(result)[::2] == entries(hwsync_cli("estimate", snapshots, "--json"))[::2]
    for lost in entries(result)[1]["apertures"].values():
        assert (lost["status"], lost["position_m"]) == ("undetermined", None)
        assert "damaged" in lost["reason"]


def test_results_are_stored_in_the_format_that_the_name_says(hwsync_cli, snapshots, tmp_path):
    for suffix in ("h5", "CSV", "json"):
        result = hwsync_cli("estimate", snapshots, "--json", "-o", tmp_path / f"poses.{suffix}")
    x_m = entries(result)[2]["apertures"]["B3"]["position_m"][0]
    assert (tmp_path / "poses.json").read_text() == result.stdout
    assert float(list(csv.DictReader((tmp_path / "poses.CSV").open()))[-1]["x_m"]) == x_m
    with ResultReader(tmp_path / "poses.h5") as reader:
        assert reader.read(2).apertures["B3"].position_m[0] == x_m
    assert estimate(snapshots)[2].apertures["B3"].position_m[0] == x_m


def test_snapshots_are_read_one_by_one_and_a_stop_leaves_no_file(snapshots, tmp_path, monkeypatch):
    read, indices = SnapshotReader.read, []
    monkeypatch.setattr(SnapshotReader, "read", lambda it, n: indices.append(n) or read(it, n))
    results = stream_results(snapshots, tmp_path / "results.h5", Method())
    next(results)
    results.close()
    assert indices == [0]
    assert list(tmp_path.iterdir()) == []


def test_the_estimator_is_not_shown_the_simulation(hwsync_cli, tmp_path, monkeypatch):
    hwsync_cli("init", tmp_path / "lab.toml")
    hwsync_cli("capture", tmp_path / "lab.toml", "-o", tmp_path / "raw.h5")
    hwsync_cli("calibrate", tmp_path / "raw.h5", "-o", tmp_path / "s.h5")
    real, seen = default.estimate_snapshot, []
    monkeypatch.setattr(
        default, "estimate_snapshot", lambda s, *a, **k: seen.append(s) or real(s, *a, **k)
    )
    assert hwsync_cli("estimate", tmp_path / "s.h5").exit_code == 0
    assert [setup.simulation for setup in seen] == [None]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.h5"], "absent.h5"),
        (["foreign.h5"], "foreign.h5"),
        (["adrift.h5"], "origin"),
        (["empty.h5"], "holds no snapshots"),
        (["good.h5", "-o", "foreign.h5"], "--force"),
        (["good.h5", "-o", "good.h5", "--force"], "also an input"),
        (["good.h5", "--particles", 5], "--method paper"),
        (["good.h5", "--static", "--track"], "Choose one"),
        (["good.h5", "--static", "--jobs", 2], "Leave out --jobs"),
    ],
)
def test_bad_input_is_one_message(hwsync_cli, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    h5py.File("foreign.h5", "w").close()
    write_snapshots("good.h5")
    write_snapshots("empty.h5", count=0)
    write_snapshots("adrift.h5", nodes={n: eq.reference_nodes()[n] for n in ("B2", "B3")})
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = hwsync_cli("estimate", *arguments, "--json")
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert cause in result.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
