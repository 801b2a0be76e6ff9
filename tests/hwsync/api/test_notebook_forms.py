"""Files as labelled arrays and tables, exports, figures, and setups made in code."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import hwsync
from hwsync.model.snapshot import Link, Snapshot
from hwsync.recordings.raw_file import RawReader
from hwsync.recordings.snapshot_file import SnapshotReader, SnapshotWriter
from tests.support import equations as eq
from tests.support.scenes import damage_snapshot, write_snapshots

ROOT = Path(__file__).resolve().parents[3]
NODES = eq.reference_nodes()
TABLE = eq.setup_table(NODES)
DELAY_S, COARSE_S = 1.2345e-6, 1.23e-6


@pytest.fixture(scope="module")
def snapshots(tmp_path_factory):
    return write_snapshots(tmp_path_factory.mktemp("forms") / "s.h5", count=3)


@pytest.fixture(scope="module")
def found(snapshots):
    return hwsync.estimate(snapshots, snapshots.with_name("r.h5"), select=slice(1, None))


def wave(delay_s):
    turns = np.exp(-2j * np.pi * (eq.FREQUENCIES_HZ - eq.CARRIER_HZ) * delay_s)
    return turns[:, None, None] * np.arange(1, 257).reshape(16, 16)


@pytest.fixture
def calibrated(tmp_path):
    """Links as calibration leaves them. One of them comes late, and one is invalid at first."""
    timed = Link("A1", "B2", wave(DELAY_S - COARSE_S), COARSE_S, snr_db=17.0)
    with SnapshotWriter(tmp_path / "c.h5", hwsync.Setup(**TABLE)) as writer:
        writer.append(Snapshot(eq.FREQUENCIES_HZ, (Link("A1", "B2", wave(0), valid=False),), 0.0))
        untimed = Link("B3", "A1", wave(0), timed=False)
        writer.append(Snapshot(eq.FREQUENCIES_HZ, (timed, untimed), 0.5))
    return tmp_path / "c.h5"


@pytest.mark.parametrize(("name", "load"), [("a.npz", np.load), ("a.mat", scipy.io.loadmat)])
def test_exported_channels_have_their_whole_delay_and_come_back(calibrated, tmp_path, name, load):
    arrays = dict(load(hwsync.export(calibrated, tmp_path / name)))
    np.testing.assert_allclose(arrays["A1_from_B2"][1], wave(DELAY_S), atol=1e-8)
    assert np.isnan([arrays["A1_from_B2"][0], arrays["B3_from_A1"][0]]).all()
    with SnapshotReader(hwsync.import_channels(tmp_path / name, TABLE, tmp_path / "b.h5")) as back:
        assert back.read(0).links == ()
        timed, untimed = back.read(1).links
        assert (timed.coarse_delay_s, timed.snr_db, timed.timed) == (COARSE_S, 17, True)
        assert (untimed.coarse_delay_s, untimed.timed, back.read(1).time_s) == (None, False, 0.5)
        np.testing.assert_allclose(timed.channel, wave(DELAY_S - COARSE_S), atol=1e-8)


def test_results_named_mat_are_matlab_and_hdf5_under_another_name_is_announced(
    snapshots, found, tmp_path, hwsync_cli
):
    hwsync_cli("estimate", snapshots, "--select", "2", "-o", tmp_path / "r.mat")
    arrays = scipy.io.loadmat(tmp_path / "r.mat")
    assert [each[0] for each in arrays["status"][0]] == ["known", "ok", "ok", "known"]
    assert list(arrays["position_m"][0, 1]) == list(found[1].apertures["B2"].position_m)
    result = hwsync_cli("estimate", snapshots, "--select", "2", "-o", tmp_path / "r.xlsx")
    assert "is written as HDF5, despite its .xlsx" in result.stderr
    result = hwsync_cli(
        "solve", ROOT / "tests/recordings/data/capture-v1.h5", "-o", tmp_path / "c.mat"
    )
    assert "despite its .mat" in result.stderr


def test_channels_are_read_only_where_they_are_indexed(calibrated, monkeypatch):
    read, indices = SnapshotReader.read, []
    monkeypatch.setattr(SnapshotReader, "read", lambda it, n: indices.append(n) or read(it, n))
    with hwsync.open_dataset(calibrated) as dataset:
        link = dataset["A1_from_B2"]
        assert link.dims == ("snapshot", "frequency", "element_A1", "element_B2")
        assert np.isnan(link[0]).all()
        assert indices == [0]
        part = link.isel(snapshot=1, frequency=3, element_B2=[5, 2])
        np.testing.assert_allclose(part, wave(DELAY_S)[3][:, [5, 2]], atol=1e-8)
        assert list(dataset.time_s.values) == [0, 0.5]


def test_a_dataset_can_be_estimated_and_damage_is_nan(snapshots, found, tmp_path, caplog):
    with hwsync.open_dataset(damage_snapshot(snapshots, 0, tmp_path / "d.h5")) as dataset:
        assert np.isnan(dataset["A1_from_B2"][0]).all()
        [again] = hwsync.estimate(dataset.isel(snapshot=[2]), setup=dataset.setup)
    expected_m = found[1].apertures["B3"].position_m
    assert again.apertures["B3"].position_m == pytest.approx(expected_m, abs=1e-4)
    assert "not used" not in caplog.text


def test_raw_samples():
    path = ROOT / "tests/recordings/data/capture-v1.h5"
    with hwsync.open_dataset(path) as dataset, RawReader(path) as reader:
        first = reader.read(0).receptions[0]
        iq = dataset[f"{first.rx}_from_{first.tx}"][0, 0].values
    assert iq.any()
    np.testing.assert_array_equal(iq * 32768, first.samples @ [1, 1j])


def test_results_as_arrays_a_table_and_html(snapshots, found):
    stored = snapshots.with_name("r.h5")
    table = found.to_pandas()
    assert table.equals(hwsync.load_results(stored).to_pandas())
    assert table.equals(pickle.loads(pickle.dumps(found)).to_pandas())
    row = table.set_index(["snapshot", "aperture"]).loc[2, "B3"]
    position_m = found[1].apertures["B3"].position_m
    assert [row.x_m, row.y_m, row.z_m] == list(position_m)
    assert row.position_error_m == pytest.approx(np.linalg.norm(position_m - [1.3, 0.3, 0.45]))
    assert len(found.to_pandas(links=True)) == 24
    with hwsync.open_dataset(stored) as dataset:
        assert dataset.position_m.sel(aperture="B3", xyz="y")[1] == position_m[1]
        assert list(dataset.source_index.values) == [1, 2]
    assert "All 2 snapshots" in found._repr_html_()


def test_figures(snapshots, found):
    figures = hwsync.figures(found, snapshot=1, channels=snapshots, link="B3_from_A1")
    assert {"plan", "links snr", "channel delay", "B2 position"} < set(figures)
    assert "B2" in figures["scene"].to_json()
    assert "spectrum" in hwsync.figures(ROOT / "tests/recordings/data/capture-v1.h5")
    with pytest.raises(hwsync.InputError, match="no estimate of snapshot 0"):
        hwsync.figures(snapshots.with_name("r.h5"), snapshot=0)


def test_a_setup_is_built_changed_and_saved(tmp_path):
    array = {"elements_m": eq.grid(2, 1)}
    setup = hwsync.Setup(carrier_hz=np.float64(6e9), apertures={"<a>": {"array": array}})
    moved = hwsync.change_setup(setup, {"apertures": {"<a>": {"position_m": np.arange(3)}}})
    assert (setup.apertures["<a>"].position_m, moved.apertures["<a>"].position_m) == (
        None,
        (0, 1, 2),
    )
    assert hwsync.change_setup(moved, {"apertures": {"<a>": {"position_m": None}}}) == setup
    assert "&lt;a&gt;" in moved._repr_html_()
    for each in (moved, *map(hwsync.load_setup, (ROOT / "examples").glob("*.toml"))):
        assert hwsync.load_setup(hwsync.save_setup(each, tmp_path / "a.toml", force=True)) == each


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"positon_m": [0, 0, 0]}, r"apertures.B2.positon_m. Did you mean position_m"),
        ({"position_m": [0, 0]}, r"apertures.B2.position_m is \[0, 0\], which has too few"),
        ({"clock_offset_s": True}, "must be a number, not true or false"),
        ({"bearing_deg": 10}, "goes in compass_deg"),
        ({"compass_deg": "north"}, "B2.compass_deg must be a bearing"),
        ({"compass_deg": 1, "orientation_deg": [0, 0, 0]}, "Give one of them"),
    ],
)
def test_a_setup_in_code_gets_the_checks_of_a_file(change, message):
    with pytest.raises(hwsync.InputError, match=message):
        hwsync.change_setup(TABLE, {"apertures": {"B2": change}})
    with pytest.raises(hwsync.InputError, match=message):
        hwsync.Setup(**TABLE | {"apertures": {"B2": TABLE["apertures"]["B2"] | change}})


@pytest.mark.parametrize(("bearing", "ahead"), [(0, [0, 1, 0]), (90, [1, 0, 0]), (270, [-1, 0, 0])])
def test_a_compass_bearing_runs_clockwise_from_north(bearing, ahead):
    setup = hwsync.change_setup(TABLE, {"apertures": {"A1": {"compass_deg": bearing}}})
    assert eq.rotation(setup.apertures["A1"].orientation_deg)[:, 0] == pytest.approx(ahead)


@pytest.mark.parametrize(
    "text",
    [
        "0,0.5,0\n0,-0.025,0.125\n",
        "Element;Z (mm);X (mm);Y (cm)\n1;0;0;50\n2;125;0;-2,5\n",
        "0 .5 0\n0  -25e-3 .125",
    ],
)
def test_element_positions_from_a_file_beside_the_setup(tmp_path, text):
    (tmp_path / "e.csv").write_text(text)
    (tmp_path / "a.toml").write_text('carrier_hz = 6e9\napertures.A.array.elements_file = "e.csv"')
    elements_m = hwsync.load_setup(tmp_path / "a.toml").elements_m("A")
    np.testing.assert_allclose(elements_m, [[0, 0.5, 0], [0, -0.025, 0.125]])
    (tmp_path / "e.csv").write_text("x,y,z\n0,25,0\n")
    with pytest.raises(hwsync.InputError, match=r"A.array.elements_file: .* x_m, x_cm or x_mm"):
        hwsync.load_setup(tmp_path / "a.toml")


def test_the_example_notebook_runs(tmp_path, monkeypatch):
    import nbformat
    from plotly.graph_objects import Figure

    shown = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Figure, "show", lambda figure: shown.append(figure))
    notebook = json.loads((ROOT / "examples" / "tour.ipynb").read_text("utf-8"))
    nbformat.validate(notebook)
    namespace = {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), namespace)
    assert shown
    assert namespace["table"].status.eq("ok").all()
    assert namespace["last"].apertures["probe"].position_m == pytest.approx(
        [2, 0.49, -0.2], abs=0.03
    )
