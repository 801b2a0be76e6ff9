"""`hwsync selfcal`, and its model in the commands that take one."""

import json

import numpy as np
import pytest

import hwsync
from tests.support import antennas as an
from tests.support import equations as eq
from tests.support import walks


@pytest.fixture(scope="module")
def folder(tmp_path_factory, hwsync_cli):
    """Full-wave arrays with unknown chains in free space; the last snapshot's nodes are kept."""
    folder, rng = tmp_path_factory.mktemp("selfcal"), np.random.default_rng(1)
    nodes = an.with_antennas(eq.reference_nodes(), "yagi", chains_rng=rng)
    table = an.setup_table(nodes, {"patterns": an.array("yagi").write_patterns(folder / "p.npz")})
    truths, channels = zip(*walks.walk(nodes, rng, 11, 20.0, 0.0), strict=True)
    np.savez(folder / "walk.npz", **walks.as_arrays(channels))
    hwsync.import_channels(folder / "walk.npz", table, folder / "walk.h5")
    result = hwsync_cli("selfcal", folder / "walk.h5", "-o", folder / "model.h5", "--select", ":10")
    assert result.exit_code == 0, result.output
    assert "held-out residuals" in result.stdout, result.output
    assert "Put B2 near" in result.stdout
    return folder, truths[-1]


def test_estimate_takes_the_model_and_names_it(folder, hwsync_cli, tmp_path):
    folder, nodes = folder
    given = folder / "walk.h5", "--select", "10", "--json"
    assert hwsync_cli("estimate", *given).exit_code == 3
    result = hwsync_cli("estimate", *given, "--model", folder / "model.h5", "-o", tmp_path / "r.h5")
    assert result.exit_code == 0
    for name, found in json.loads(result.stdout)["snapshots"][0]["apertures"].items():
        assert np.linalg.norm(found["position_m"] - nodes[name].position_m) < 0.01
    assert hwsync.info(tmp_path / "r.h5").summary["model"] == "model.h5"


def test_the_beam_arrives_through_the_true_chains_and_antennas(folder):
    folder, nodes = folder
    target_m = np.mean([node.position_m for node in nodes.values()], axis=0)
    beam = hwsync.beamform(folder / "walk.h5", target_m, model=folder / "model.h5")
    assert walks.delivered(nodes, beam.weights, target_m) > 0.9


def test_info_report_and_figures_show_the_model(folder, hwsync_cli, tmp_path):
    model = folder[0] / "model.h5"
    assert "10 snapshot(s)" in hwsync_cli("info", model).stdout
    assert hwsync_cli("report", model, "-o", tmp_path / "model.html").exit_code == 0
    assert "uncertainty of direction" in (tmp_path / "model.html").read_text()
    assert np.sum(hwsync.figures(model)["design design links"].data[0].z) > 80


def test_bad_input_gets_one_message_and_loses_nothing(folder, hwsync_cli, tmp_path):
    walk, model = folder[0] / "walk.h5", folder[0] / "model.h5"
    before = model.read_bytes()
    (tmp_path / "poses.csv").write_text("snapshot,aperture,x_m,y_m,z_m\n10,B2,0,0,0\n")
    for arguments, words in (
        (("selfcal", walk, "-o", model), "--force"),
        (("selfcal", walk, "-o", model, "--model", model, "--force"), "model.h5"),
        (("estimate", walk, "--model", model, "-o", model, "--force"), "model.h5"),
        (("estimate", walk, "--model", walk), "snapshots"),
        (("estimate", model), "--model"),
        (("estimate", walk, "--model", model, "--method", "paper"), "Choose one"),
        (
            (
                "selfcal",
                walk,
                "-o",
                tmp_path / "m.h5",
                "--known",
                tmp_path / "poses.csv",
                "--select",
                ":5",
            ),
            "--select",
        ),
    ):
        result = hwsync_cli(*arguments)
        assert result.exit_code == 2, (arguments, result.output)
        assert words in result.stderr, (arguments, result.output)
    assert model.read_bytes() == before
