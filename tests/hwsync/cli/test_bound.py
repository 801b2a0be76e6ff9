import json

import pytest

from tests.support import equations as eq
from tests.support.plans import planned_table, written


def test_the_table_gives_the_reference_bound(hwsync_cli, tmp_path):
    result = hwsync_cli("bound", written(planned_table(), tmp_path))
    assert result.exit_code == 0
    rows = [line.split() for line in result.stdout.splitlines()[3:]]
    assert rows == [["B2", "ok", "2.03", "0.0845", "1.91"], ["B3", "ok", "2.10", "0.0844", "1.91"]]


def test_twenty_decibels_are_a_factor_of_ten(hwsync_cli, tmp_path):
    setup = written(planned_table(snr_db=30), tmp_path)
    planned, given = (
        json.loads(hwsync_cli("bound", setup, "--json", *flags).stdout)["apertures"]["B2"]
        for flags in ([], ["--snr-db", "-10"])
    )
    assert planned["position_m"] == pytest.approx(2.03e-4, rel=0.01)
    assert given["position_m"] == pytest.approx(2.03e-2, rel=0.01)
    assert given["covariance"][6][6] == pytest.approx(1.91e-11**2, rel=0.01, abs=0)


def test_one_anchor_leaves_the_turn_about_the_link_open(hwsync_cli, tmp_path):
    setup = written(planned_table(blocked=[["B2", "A4"], ["B2", "B3"]]), tmp_path)
    result = hwsync_cli("bound", setup, "--json")
    assert result.exit_code == 3
    lonely = json.loads(result.stdout)["apertures"]["B2"]
    assert (lonely["status"], lonely["orientation_deg"]) == ("undetermined", None)
    assert 0.002 < lonely["position_m"] < 0.02
    assert f"B2: {lonely['reason']}" in " ".join(hwsync_cli("bound", setup).stdout.split())


def test_unplanned_poses_are_drawn_and_it_says_so(hwsync_cli, tmp_path):
    setup = written(eq.setup_table(eq.reference_nodes()), tmp_path)
    first, again, other = (
        hwsync_cli("bound", setup, "--layouts", 11, "--seed", seed, "--json").stdout
        for seed in (1, 1, 2)
    )
    assert first == again != other
    document = json.loads(first)
    assert "B2, B3" in document["notes"][0]
    agent = document["apertures"]["B2"]
    assert 0.001 < agent["position_m"] < agent["percentile_90"]["position_m"] < 0.01
    assert "11 layouts drawn from the prior" in hwsync_cli("bound", setup, "--layouts", 11).stdout


def test_known_quantities_and_single_elements_are_marked(hwsync_cli, tmp_path):
    nodes = eq.reference_nodes()
    nodes["B2"].known, nodes["B2"].elements_m = ("position_m",), eq.grid(1, 1)
    result = hwsync_cli("bound", written(planned_table(nodes), tmp_path))
    assert result.stdout.splitlines()[3].split()[:4] == ["B2", "ok", "known", "-"]


@pytest.mark.parametrize(
    ("flags", "words"), [(["--snr-db", "nan"], "SNR is nan"), (["--layouts", "0"], "--layouts")]
)
def test_bad_options_get_one_message(hwsync_cli, tmp_path, flags, words):
    result = hwsync_cli("bound", written(planned_table(), tmp_path), *flags)
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr
