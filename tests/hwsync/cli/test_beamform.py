"""From imported and captured channels to phases and weights, through the command line."""

import json

import h5py
import numpy as np
import pytest

import hwsync
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import phases as ph
from tests.support.simulated import simulated_setup

TARGET_M = (-0.3, -0.2, 0.1)
NODES = ph.with_phases(eq.reference_nodes(), np.random.default_rng(0))


@pytest.fixture(scope="module")
def imported(tmp_path_factory):
    """Two snapshots: the first has random phases, the second true ones."""
    folder, rng = tmp_path_factory.mktemp("imported"), np.random.default_rng(1)
    links = ph.channels(NODES, rng)
    spoilt = ph.turned_links(links, rng)
    arrays = {f"{rx}_from_{tx}": [spoilt[rx, tx], links[rx, tx]] for rx, tx in links}
    np.savez(folder / "channels.npz", frequencies_hz=eq.FREQUENCIES_HZ, **arrays)
    hwsync.import_channels(folder / "channels.npz", es.setup_of(NODES), folder / "snapshots.h5")
    return folder / "snapshots.h5"


def test_estimate_reports_phases_only_where_they_are_fixed(hwsync_cli, imported):
    run = hwsync_cli("estimate", imported, "--coherent", "--json")
    spoilt, sound = json.loads(run.stdout)["snapshots"]
    assert run.exit_code == 3
    assert (spoilt["coherent"], sound["coherent"]) == (False, True)
    for name in "B2", "B3", "A4":
        assert spoilt["apertures"][name]["phase_offset_rad"] is None
        assert "no phase calibration" in spoilt["apertures"][name]["reason"]
        found_rad = sound["apertures"][name]["phase_offset_rad"]
        assert found_rad == pytest.approx(NODES[name].phase_offset_rad, abs=0.01)


def test_the_stored_weights_focus_on_the_target(hwsync_cli, imported, tmp_path):
    run = hwsync_cli("beamform", imported, "--target", *TARGET_M, "-o", tmp_path / "weights.h5")
    assert run.exit_code == 0
    assert "64 elements" in run.stdout
    assert "Predicted gain  99." in run.stdout
    with h5py.File(tmp_path / "weights.h5") as file:
        weights = {name: dataset[...] for name, dataset in file["beam/weights"].items()}
    assert ph.focused_share(weights, NODES, TARGET_M) > 0.99


def test_json_and_python_give_the_same_weights(hwsync_cli, imported):
    document = json.loads(hwsync_cli("beamform", imported, "--target", *TARGET_M, "--json").stdout)
    beam = hwsync.beamform(imported, TARGET_M)
    assert document["gain"] == beam.gain
    for name, parts in document["weights"].items():
        weights = np.array(parts["real"]) + 1j * np.array(parts["imag"])
        np.testing.assert_array_equal(weights, beam.weights[name])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--target", *TARGET_M, "--snapshot", 0), "snapshot 0: No weights"),
        (("--target", *TARGET_M, "--snapshot", 2), "from 0 to 1"),
        (("--target", 0, "nan", 0), "x, y and z"),
    ],
)
def test_a_refusal_says_why_and_writes_nothing(hwsync_cli, imported, tmp_path, arguments, words):
    run = hwsync_cli("beamform", imported, *arguments, "-o", tmp_path / "weights.h5")
    assert run.exit_code == 2
    assert words in run.stderr
    assert not list(tmp_path.iterdir())


def test_nothing_is_replaced_unasked(hwsync_cli, imported, tmp_path):
    (output := tmp_path / "weights.h5").write_text("precious")
    assert hwsync_cli("beamform", imported, "--target", *TARGET_M, "-o", output).exit_code == 2
    assert output.read_text() == "precious"
    run = hwsync_cli("beamform", imported, "--target", *TARGET_M, "-o", imported, "--force")
    assert "also an input" in run.stderr


@pytest.mark.parametrize(("reference", "coherent"), [("cable", True), ("none", False)])
def test_two_simulated_radios_are_coherent_if_calibrated(hwsync_cli, tmp_path, reference, coherent):
    setup = simulated_setup(
        {name: NODES[name] for name in ("A1", "B2")},
        capture={"common_frequency_reference": True},
        reference={"kind": reference},
        simulation={"impairments": {"gain_db": 0, "phase_deg": 0, "delay_s": 0}},
    )
    hwsync.capture(setup, tmp_path / "raw.h5")
    hwsync.calibrate(tmp_path / "raw.h5", tmp_path / "snapshots.h5")
    run = hwsync_cli("estimate", tmp_path / "snapshots.h5", "--coherent", "--json")
    (result,) = json.loads(run.stdout)["snapshots"]
    assert result["coherent"] == coherent, result["notes"]
    expected = pytest.approx(NODES["B2"].phase_offset_rad, abs=0.02) if coherent else None
    assert result["apertures"]["B2"]["phase_offset_rad"] == expected
