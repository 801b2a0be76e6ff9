import re

import h5py
import numpy as np
import pytest

import hwsync
from hwsync.api import demo
from tests.support import equations as eq


def errors_in(table, row="error"):
    pattern = rf"^ +{row} +([\d.]+) mm +([\d.]+) deg +([\d.]+) ps$"
    return np.array(re.findall(pattern, table, re.MULTILINE), dtype=float)


@pytest.fixture
def brief(monkeypatch, tmp_path):
    monkeypatch.setattr(demo, "_SNAPSHOTS", 1)
    monkeypatch.chdir(tmp_path)


def test_the_demo_goes_from_iq_to_the_reference_poses(hwsync_cli, tmp_path):
    folder = tmp_path / "new" / "demo"
    result = hwsync_cli("demo", "-o", folder)
    assert result.exit_code == 0
    assert "Warning" not in result.stderr
    assert {path.name for path in folder.iterdir()} == set(demo.FILES)
    assert errors_in(result.stdout).shape == (4, 3)
    assert (errors_in(result.stdout) < [10, 0.5, 10]).all()
    with h5py.File(folder / "results.h5") as file:
        positions_m = file["poses"]["position_m"][:, 1:3]
    true_m = [eq.reference_nodes()[name].position_m for name in ("B2", "B3")]
    assert np.linalg.norm(positions_m - true_m, axis=2).max() < 0.01


def test_a_second_demo_needs_force_and_the_seed_decides_its_result(hwsync_cli, brief, tmp_path):
    first = hwsync_cli("demo")
    (tmp_path / "hwsync-demo" / "setup.toml").unlink()
    refused = hwsync_cli("demo")
    assert (refused.exit_code, "--force" in refused.stderr) == (2, True)
    assert not (tmp_path / "hwsync-demo" / "setup.toml").exists()
    assert hwsync_cli("demo", "--force").stdout == first.stdout
    other = hwsync_cli("demo", "--force", "--seed", 1)
    assert other.exit_code == 0
    assert other.stdout != first.stdout


def test_the_room_demo_names_its_blocked_link(hwsync_cli, brief, tmp_path):
    result = hwsync_cli("demo", "--room")
    assert result.exit_code == 0
    assert errors_in(result.stdout)[:, 0].max() < 15
    page = (tmp_path / "hwsync-demo-room" / "report.html").read_text("utf-8")
    assert all(
        "Blocked, and set aside: A1 from B3, B3 from A1." in t for t in (result.stdout, page)
    )


def test_the_selfcal_demo_leaves_a_model_that_run_takes(hwsync_cli, brief, monkeypatch, tmp_path):
    monkeypatch.setattr(demo, "_WALK", 5)
    monkeypatch.setattr(demo, "_STANDING", 1)
    folder, result = tmp_path / "hwsync-demo-selfcal", hwsync_cli("demo", "--selfcal")
    assert result.exit_code == 0, result.output
    assert {path.name for path in folder.iterdir()} == set(demo.WALK_FILES)
    live = "run", folder / "setup.toml", "--snapshots", 1, "-o"
    again = hwsync_cli(*live, "with", "--model", folder / "model.h5")
    assert again.exit_code == 0, again.output
    for table in result.stdout, again.stdout:
        assert len(spreads := errors_in(table, "uncertainty")[:, :2]) >= 2
        assert (spreads < [100, 3]).all(), table  # so short a walk gives only a rough model
        assert (errors_in(table)[:, :2] < 3 * spreads).all(), table


def test_init_replaces_nothing_unasked_and_its_commented_keys_are_real(hwsync_cli, tmp_path):
    path = tmp_path / "lab.toml"
    path.write_text("mine")
    assert (hwsync_cli("init", path).exit_code, path.read_text()) == (2, "mine")
    assert hwsync_cli("init", path, "--force").exit_code == 0
    path.write_text(re.sub(r"^# (?=\w+ = )", "", path.read_text(), flags=re.M))
    simulation = hwsync.load_setup(path).simulation
    assert simulation.room.reflection_factor == 0.5
    assert simulation.truth["B2"].velocity_m_per_s == (0.1, 0, 0)
