import numpy as np
import pytest

from tests.support import equations as eq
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
    assert "Arrival at B2" in page
    assert "Arrival at B3" not in page


def test_pooled_results_are_named_so(hwsync_cli, folder):
    hwsync_cli("estimate", "snapshots.h5", "--static", "-o", "pooled.h5")
    page = page_of(hwsync_cli, folder, "pooled.h5", "--channels", "snapshots.h5")
    assert "<h2>All snapshots, pooled</h2>" in page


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
