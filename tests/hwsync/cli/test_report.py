import dataclasses

import numpy as np
import pytest

import hwsync
from hwsync.api.methods import Method
from hwsync.model.results import Belief
from tests.support import equations as eq
from tests.support.estimates import setup_of
from tests.support.scenes import damage_snapshot, write_snapshots


@pytest.fixture
def folder(hwsync_cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hwsync_cli("estimate", write_snapshots("snapshots.h5", count=2), "-o", "results.h5")
    return tmp_path


def page_of(hwsync_cli, folder, *arguments):
    result = hwsync_cli("report", *arguments, "--force")
    assert (result.exit_code, result.stdout) == (0, ""), result.stderr
    return (folder / "report.html").read_text("utf-8")


def test_stored_results_give_the_page_that_their_snapshots_give(hwsync_cli, folder):
    direct = page_of(hwsync_cli, folder, "snapshots.h5", "--snapshot", 0)
    stored = page_of(
        hwsync_cli, folder, "results.h5", "--snapshot", 0, "--channels", "snapshots.h5"
    )
    assert "<h2>Snapshot 0 at" in direct
    assert stored.replace("results.h5", "snapshots.h5") == direct
    assert "--channels" in page_of(hwsync_cli, folder, "results.h5")


def test_a_damaged_snapshot_is_shown_for_what_it_is(hwsync_cli, folder):
    damaged = damage_snapshot(folder / "snapshots.h5", 1, folder / "damaged.h5")
    page = page_of(hwsync_cli, folder, damaged)
    assert "Some estimates are not ok." in page
    assert "The snapshot is damaged" in page


def test_a_single_antenna_has_a_place_but_no_boresight(hwsync_cli, folder):
    nodes = eq.reference_nodes()
    nodes["B3"].elements_m = np.zeros((1, 3))
    page = page_of(hwsync_cli, folder, write_snapshots("single.h5", nodes=nodes))
    assert "arrival at B2" in page
    assert "arrival at B3" not in page


def test_pooled_results_are_named_so(hwsync_cli, folder):
    hwsync_cli("estimate", "snapshots.h5", "--static", "-o", "pooled.h5")
    page = page_of(hwsync_cli, folder, "pooled.h5", "--channels", "snapshots.h5")
    assert "<h2>All snapshots, pooled</h2>" in page


def test_selected_results_under_another_survey_find_their_channels(hwsync_cli, folder):
    nodes = eq.reference_nodes()
    nodes["A1"].position_m[0] += 1e-4
    hwsync.estimate("snapshots.h5", "some.h5", setup=setup_of(nodes), select=slice(1, 2))
    page = page_of(hwsync_cli, folder, "some.h5", "--channels", "snapshots.h5", "--snapshot", 1)
    assert "<h2>Snapshot 1 at 0.050 s" in page
    assert "Power-delay profile" in page


def test_beliefs_are_asked_for_and_drawn(hwsync_cli, folder, monkeypatch):
    estimates = Method.estimates

    def widened(method, *arguments):
        points_m = np.random.default_rng(0).uniform(-1, 1, (1000, 3))
        belief = Belief(points_m, points_m, points_m[:, 0], np.full(1000, 1e-3))
        for estimate in estimates(method, *arguments):
            if method.beliefs:
                wide = dataclasses.replace(estimate.apertures["B2"], belief=belief)
                estimate.apertures["B2"] = wide
            yield estimate

    monkeypatch.setattr(Method, "estimates", widened)
    assert "particles of a belief" in page_of(hwsync_cli, folder, "snapshots.h5")


def test_a_run_its_raw_iq_and_its_calibration_each_have_a_page(hwsync_cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    list(hwsync.run(hwsync.init("lab.toml"), "walk", snapshots=1))
    hwsync.solve_calibration("walk/raw.h5", "chains.h5")
    assert "Power-delay profile" in page_of(hwsync_cli, tmp_path, "walk")
    assert "Power spectral density" in page_of(hwsync_cli, tmp_path, "walk/raw.h5")
    assert "RX phase of B3" in page_of(hwsync_cli, tmp_path, "chains.h5")
    for arguments, cause in [
        (["walk/raw.h5", "--snapshot", 1], "snapshots 0 to 0"),
        (["chains.h5", "--snapshot", 0], "Leave out --snapshot"),
        (["walk/raw.h5", "--channels", "walk/snapshots.h5"], "--channels goes with"),
        (["walk", "-o", "walk/raw.h5"], "raw.h5"),
        (["."], "Give the folder of a run"),
    ]:
        result = hwsync_cli("report", *arguments, "--force")
        assert (result.exit_code, cause in result.stderr) == (2, True), result.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["results.h5", "--snapshot", 2], "snapshots 0 to 1"),
        (["results.h5", "--channels", "other.h5"], "not the file that these results came from"),
        (["snapshots.h5", "--channels", "other.h5"], "--channels goes with"),
        (["results.h5", "-o", "other.h5"], "--force"),
    ],
)
def test_bad_input_is_one_message(hwsync_cli, folder, arguments, cause):
    write_snapshots("other.h5", count=2, nodes=dict(list(eq.reference_nodes().items())[:3]))
    result = hwsync_cli("report", *arguments)
    assert (result.exit_code, result.stderr.count("\n")) == (2, 1)
    assert cause in result.stderr
    assert not (folder / "report.html").exists()
