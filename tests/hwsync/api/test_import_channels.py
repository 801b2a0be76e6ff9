import io
import json
import unicodedata
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io

from hwsync.api.import_ import import_channels
from hwsync.model.setup import Setup
from hwsync.recordings import channel_arrays, stored_array
from hwsync.recordings.snapshot_file import SnapshotReader
from tests.recordings.examples import FREQUENCIES_HZ, SETUP_TEXT, assert_same, waves
from tests.recordings.examples import channel_arrays as example
from tests.recordings.matlab_files import save_v7, save_v73
from tests.support import equations

SAVERS = {
    "npz": lambda path, arrays: np.savez(path, **arrays),
    "fortran.npz": lambda path, arrays: np.savez_compressed(
        path,
        **{key: np.asfortranarray(a.astype(a.dtype.newbyteorder())) for key, a in arrays.items()},
    ),
    "v7.mat": save_v7,
    "v73.mat": save_v73,
}


@pytest.fixture
def imported(tmp_path):
    def run(arrays, form="npz", setup=SETUP_TEXT, **options):
        (tmp_path / "lab.toml").write_text(setup, "utf-8")
        SAVERS[form](tmp_path / f"in.{form}", arrays)
        paths = (tmp_path / name for name in (f"in.{form}", "lab.toml", "out.h5"))
        with SnapshotReader(import_channels(*paths, force=True, **options)) as reader:
            return [reader.read(index) for index in range(len(reader))]

    return run


def channels(snapshots, rx, tx):
    return np.array([k.channel for s in snapshots for k in s.links if (k.rx, k.tx) == (rx, tx)])


@pytest.mark.parametrize("form", SAVERS)
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (2, 3, 1, 0), (1, 0, 3, 2)])
def test_every_format_and_axis_order_gives_the_same_values(imported, monkeypatch, form, order):
    monkeypatch.setattr(channel_arrays, "_BLOCK_BYTES", 3000)  # three snapshots at a time
    monkeypatch.setattr(stored_array, "_MAPPED_BYTES", 1000)
    arrays = example(7)
    stored = {key: a.transpose(order) if a.ndim == 4 else a for key, a in arrays.items()}
    snapshots = imported(stored, form, axes=[("snapshot", "freq", "rx", "tx")[i] for i in order])
    assert_same(channels(snapshots, "A", "B"), arrays["A_from_B"])
    assert_same(channels(snapshots, "B", "A"), arrays["B_from_A"])
    assert [snapshot.time_s for snapshot in snapshots] == list(arrays["time_s"])
    assert_same(snapshots[6].frequencies_hz, FREQUENCIES_HZ)


@pytest.mark.parametrize("form", SAVERS)
@pytest.mark.parametrize("shape", [(5, 1, 1), (1, 5, 1, 1), (5, 5, 1, 1), (4, 5, 1, 1)])
def test_the_snapshot_axis_and_trailing_ones_are_optional(imported, form, shape):
    single = "[apertures.{}]\narray.elements_m = [[0, 0, 0]]\n"
    setup = "carrier_hz = 6e9\n" + single.format("A") + single.format("B")
    values = waves(0, *shape)
    snapshots = imported({"frequencies_hz": FREQUENCIES_HZ, "A_from_B": values}, form, setup)
    assert_same(channels(snapshots, "A", "B"), values.reshape(-1, 5, 1, 1))
    assert (snapshots[0].time_s, snapshots[0].phase_calibrated) == (None, False)


def test_bins_are_sorted_and_the_sign_turned(imported):
    arrays, shuffle = example(), [2, 3, 4, 0, 1]
    link = arrays["A_from_B"]
    snapshots = imported(
        {
            "frequencies_hz": FREQUENCIES_HZ[shuffle].astype(int),
            "A_from_B": link[:, shuffle].conj(),
        },
        conjugate=True,
        phase_calibrated=True,
    )
    assert snapshots[2].phase_calibrated
    assert_same(channels(snapshots, "A", "B"), link)
    assert_same(snapshots[0].frequencies_hz, FREQUENCIES_HZ)


def test_what_was_not_measured(imported):
    arrays = example()
    arrays["A_from_B"] *= 1e-200
    arrays["A_from_B"][0, :, 1] = arrays["A_from_B"][1] = np.nan
    arrays["B_from_A"][2] = 0
    first, second, third = imported(arrays)
    assert_same(first.links[0].channel[:, 0], arrays["A_from_B"][0, :, 0])
    assert np.isnan(first.links[0].channel[:, 1]).all()
    assert [link.rx for link in second.links] == ["B"]
    assert [(link.valid, link.flags) for link in third.links] == [
        (True, ()),
        (False, ("all_zero",)),
    ]


@pytest.mark.parametrize(("a", "b"), [("x_from_y", "y"), ("x_from", "_from_"), ("é/1", "天_线")])
def test_names_may_be_anything(imported, a, b):
    setup = SETUP_TEXT.replace("s.A]", f's."{a}"]').replace("s.B]", f's."{b}"]')
    key, link = unicodedata.normalize("NFD", f"{a}_from_{b}"), example()["A_from_B"]
    snapshots = imported({"frequencies_hz": FREQUENCIES_HZ, key: link}, setup=setup)
    assert_same(channels(snapshots, a, b), link)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.fixture
def refusal(tmp_path, hwsync_cli):
    """The one line with which the command refuses a file. It must write nothing."""

    def run(name, *options, setup=SETUP_TEXT):
        (tmp_path / "lab.toml").write_text(setup)
        before = set(tmp_path.iterdir())
        paths = tmp_path / name, "--setup", tmp_path / "lab.toml", "-o", tmp_path / "out.h5"
        result = hwsync_cli("import", *paths, *options)
        assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
        assert set(tmp_path.iterdir()) == before
        return result.stderr

    return run


LINK = example()["A_from_B"]
FAULTS = [
    ({"frequencies_hz": FREQUENCIES_HZ / 1e9}, "looks like GHz"),
    ({"frequencies_hz": FREQUENCIES_HZ - 6e9}, "not offsets from the carrier"),
    ({"frequencies_hz": FREQUENCIES_HZ * 4}, "carrier_hz is 6e+09"),
    ({"frequencies_hz": FREQUENCIES_HZ[[0, 1, 1, 2, 3]]}, "5950000000 twice"),
    ({"frequencies_hz": FREQUENCIES_HZ * np.inf}, "NaN or infinite"),
    ({"frequencies_hz": np.ones((5, 2))}, "as a vector"),
    ({"frequencies_hz": np.zeros(2**17 + 1, "u1")}, "the limit is 131,072"),
    ({"frequencies_hz": None, "frequency_hz": FREQUENCIES_HZ}, "Rename frequency_hz"),
    ({"A_from_B": None, "B_from_A": None, "H": LINK}, "has no link"),
    ({"A_from_b": LINK}, "unknown aperture 'b', which the setup does not have. Did you mean B?"),
    ({"A_from_A": LINK}, "joins an aperture to itself"),
    ({"A_from_B": LINK.swapaxes(2, 3)}, "swapped: try --axes snapshot,frequency,tx,rx"),
    ({"A_from_B": LINK[0].T}, "swapped: try --axes tx,rx,frequency"),
    ({"A_from_B": LINK[:, :4]}, "shape (3, 4, 2, 3), and its axes should be"),
    ({"A_from_B": LINK[:2]}, "A_from_B has 2 snapshots and B_from_A has 3"),
    ({"A_from_B": LINK[:0]}, "is empty"),
    ({"A_from_B": abs(LINK)}, "real-valued"),
    ({"A_from_B": LINK.astype(str)}, "not complex numbers"),
    ({"A_from_B": np.concatenate([LINK[:2], LINK[2:] + np.inf])}, "2: A_from_B has infinite"),
    ({"A_from_B": LINK * np.nan, "B_from_A": None}, "every link is all NaN"),
    ({"time_s": np.arange(4)}, "one time for each"),
    ({"time_s": np.array([0, 1, np.inf])}, "time_s has NaN or infinite"),
]


@pytest.mark.parametrize(("changes", "message"), FAULTS, ids=[fault[1] for fault in FAULTS])
def test_bad_arrays(tmp_path, refusal, changes, message):
    arrays = {key: array for key, array in (example() | changes).items() if array is not None}
    np.savez(tmp_path / "in.npz", **arrays)
    assert message in refusal("in.npz")


def test_nothing_is_unpickled(tmp_path, refusal):
    np.savez(tmp_path / "in.npz", **example() | {"A_from_B": np.array([Trap(tmp_path / "ran")])})
    assert "never loads" in refusal("in.npz")


@pytest.mark.parametrize("form", SAVERS)
def test_a_truncated_file(tmp_path, refusal, form):
    path = tmp_path / f"in.{form}"
    SAVERS[form](path, example())
    path.write_bytes(path.read_bytes()[:-100])
    assert "truncated" in refusal(path.name)


def test_other_bad_files_and_options(tmp_path, refusal):
    np.save(tmp_path / "in.npy", LINK)
    assert "single .npy" in refusal("in.npy")
    assert "no format that hwsync imports" in refusal("lab.toml")
    scipy.io.savemat(tmp_path / "in.mat", {"data": example(), "again": example()})
    assert "has both data.frequencies_hz and again." in refusal("in.mat")
    np.savez(tmp_path / "in.npz", **example())
    assert "once each" in refusal("in.npz", "--axes", "rx,rx,frequency")
    assert "for Touchstone" in refusal("in.npz", "--ports", "A=1")


def test_a_key_that_reads_in_two_ways(tmp_path, refusal):
    more = "".join(
        f"[apertures.{n}]\narray.elements_m = [[0, 0, 0]]\n" for n in ("A_from_B", "B_from_B")
    )
    np.savez(tmp_path / "in.npz", frequencies_hz=FREQUENCIES_HZ, A_from_B_from_B=LINK)
    assert "Rename an aperture" in refusal("in.npz", setup=SETUP_TEXT + more)


def test_sizes_are_refused_before_they_are_allocated(tmp_path, refusal):
    np.savez(tmp_path / "in.npz", **example())
    large = "array = { columns = 64, rows = 64, spacing_wavelengths = 0.5 }"
    setup = f"carrier_hz = 6e9\n[apertures.A]\n{large}\n[apertures.B]\n{large}\n"
    assert "83,886,080 entries a snapshot; the limit" in refusal("in.npz", setup=setup)
    header = io.BytesIO()
    claim = {"descr": "<c16", "fortran_order": False, "shape": (10**7, 5, 2, 3)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(tmp_path / "in.npz", "w") as archive:
        archive.writestr("A_from_B.npy", header.getvalue())
    assert "too short for its shape" in refusal("in.npz")


def test_a_matlab_file_reaches_no_other_file(tmp_path, refusal):
    for name in ("in.mat", "other.mat"):
        save_v73(tmp_path / name, example())
    with h5py.File(tmp_path / "in.mat", "r+") as file:
        del file["A_from_B"]
        file["A_from_B"] = h5py.ExternalLink(str(tmp_path / "other.mat"), "A_from_B")
    assert "does not follow" in refusal("in.mat")


def test_channels_from_the_equations_give_their_poses(tmp_path, hwsync_cli):
    nodes = equations.reference_nodes()
    links = equations.noisy_channels(nodes, np.random.default_rng(0))
    arrays = {f"{rx}_from_{tx}": link.conj().transpose(2, 1, 0) for (rx, tx), link in links.items()}
    save_v73(tmp_path / "in.mat", arrays | {"frequencies_hz": equations.FREQUENCIES_HZ})
    setup = Setup.model_validate(equations.setup_table(nodes))
    import_channels(tmp_path / "in.mat", setup, tmp_path / "s.h5", axes="tx,rx,f", conjugate=True)
    result = hwsync_cli("estimate", tmp_path / "s.h5", "--json")
    found = json.loads(result.stdout)["snapshots"][0]["apertures"]
    for name in ("B2", "B3"):
        assert np.linalg.norm(found[name]["position_m"] - nodes[name].position_m) < 0.01
        assert np.abs(found[name]["orientation_deg"] - nodes[name].orientation_deg).max() < 0.5
        assert abs(found[name]["clock_offset_s"] - nodes[name].clock_offset_s) < 10e-12


@pytest.mark.parametrize("name", ["raytraced_room", "vna_delay_steps", "wifi_robot"])
def test_shared_data_import_unchanged(tmp_path, shared_data, name):
    folder = shared_data / name
    path = import_channels(folder / "channels.npz", folder / "setup.toml", tmp_path / "s.h5")
    with np.load(folder / "channels.npz") as arrays, SnapshotReader(path) as reader:
        links = reader.read(len(reader) - 1).links
        assert len(links) == len(arrays) - 1
        for link in links:
            expected = arrays[f"{link.rx}_from_{link.tx}"].reshape(-1, *link.channel.shape)
            assert_same(link.channel, expected[-1])
