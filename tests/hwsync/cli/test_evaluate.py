import json
import re

import numpy as np
import pytest

from tests.support import equations as eq
from tests.support.plans import planned_table, written


def results_of(result):
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)["results"]


def test_the_reference_scenario_is_near_its_bound(hwsync_cli):
    results = results_of(hwsync_cli("evaluate", "--runs", 20, "--snr-db", 10, "--json"))
    for entry, bound_m in zip(results, (2.03e-3, 2.10e-3), strict=True):
        errors_m = np.array(entry["errors"]["position_m"])
        assert (entry["statuses"], len(set(errors_m))) == ({"ok": 20}, 20)
        assert entry["bound"]["position_m"] == pytest.approx(bound_m, rel=0.01)
        assert entry["rmse"]["position_m"] == pytest.approx(np.sqrt(np.mean(errors_m**2)))
        assert entry["rmse_by_iteration"]["position_m"][-1] == pytest.approx(
            entry["rmse"]["position_m"]
        )
        assert all(0.6 < ratio < 1.5 for ratio in entry["ratio"].values())
        assert entry["coverage"] >= 0.75


def test_runs_that_find_nothing_count_with_the_spread_of_the_prior(hwsync_cli):
    entry, _ = results_of(hwsync_cli("evaluate", "--runs", 2, "--snr-db", -60, "--json"))
    assert (entry["statuses"], entry["coverage"]) == ({"undetermined": 2}, None)
    assert 1 < entry["rmse"]["position_m"] < 5


def test_the_result_does_not_depend_on_the_jobs(hwsync_cli, tmp_path):
    setup = written(eq.setup_table(eq.reference_nodes()), tmp_path)
    alone, shared, other = (
        hwsync_cli("evaluate", setup, "--runs", 3, "--snr-db", 5, "--json", *flags)
        for flags in ([], ["--jobs", 2], ["--seed", 1])
    )
    assert results_of(alone) == results_of(shared) != results_of(other)
    assert "for B2: drawn anew in each run" in alone.stderr


def test_the_papers_method_shows_its_iterations(hwsync_cli):
    flags = ["--method", "paper", "--particles", 200, "--iterations", 6]
    entry, _ = results_of(hwsync_cli("evaluate", "--runs", 2, "--snr-db", 10, "--json", *flags))
    assert len(entry["rmse_by_iteration"]["position_m"]) == 6
    assert entry["statuses"] == {"poor_fit": 2}


def test_the_page_has_the_figures_and_keeps_names_as_text(hwsync_cli, tmp_path):
    nodes, page = eq.reference_nodes(), tmp_path / "page.html"
    nodes["B2"].known = ("clock_offset_s",)
    nodes["<b>\x1b[red]"] = nodes.pop("B3")
    setup = written(planned_table(nodes, snr_db=20), tmp_path)
    result = hwsync_cli("evaluate", setup, "--runs", 1, "-o", page)
    rows = [line.split() for line in result.stdout.splitlines() if "RMSE" in line]
    assert [row[0] for row in rows[::2]] == ["20", "10", "0", "-5"]
    assert (rows[0][5], rows[1][1]) == ("known", r"<b>\x1b[red]")

    body = page.read_text("utf-8").split("</main>")[0]
    figures = [json.loads(it) for it in re.findall(r'"application/json">(.*?)</script>', body)]
    assert len(figures) == 3 + 2 * 4 * 3
    rmse, bound = figures[0]["data"][:2]
    assert bound["x"] == [20, 10, 0, -5]
    assert bound["y"][2] == pytest.approx(10 * bound["y"][0])
    assert rmse["y"][0] == pytest.approx(float(rows[0][3]), rel=0.01)
    assert "<b>" not in body


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--runs", "0"], "--runs is 0"),
        (["--snr-db", "inf"], "SNR is inf"),
        (["--particles", "500"], "--method paper"),
        (["missing.toml"], "missing.toml"),
        (["-o", "kept.html"], "--force"),
    ],
)
def test_bad_input_gets_one_message_before_any_work(
    hwsync_cli, tmp_path, monkeypatch, flags, words
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "kept.html").write_text("mine")
    result = hwsync_cli("evaluate", "--runs", 10_000, *flags)
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr
    assert (tmp_path / "kept.html").read_text() == "mine"
