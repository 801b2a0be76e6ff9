import dataclasses
import json
import pickle

import h5py
import numpy as np
import pytest

from hwsync.model.errors import InputError
from hwsync.model.results import Belief, LinkFit
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Link, Snapshot
from hwsync.recordings.calibration_file import read_calibration, write_calibration
from hwsync.recordings.raw_file import RawReader
from hwsync.recordings.reader import DamagedSnapshot, kind_of
from hwsync.recordings.result_file import ResultReader, ResultWriter
from hwsync.recordings.salvage import Salvage
from hwsync.recordings.snapshot_file import SnapshotReader, SnapshotWriter
from tests.recordings import examples
from tests.recordings.examples import KINDS, SETUP, assert_same, write


@pytest.mark.parametrize("durable", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_every_field_comes_back(tmp_path, kind, durable):
    path = write(kind, tmp_path / "a.h5", durable=durable, provenance={"seed": 4})
    _, reader, make = KINDS[kind]
    assert [file.name for file in tmp_path.iterdir()] == ["a.h5"]
    assert kind_of(path) == kind
    with reader(path) as file:
        assert (len(file), file.setup, file.provenance) == (3, SETUP, {"seed": 4})
        assert (file.finished, file.notice) == (True, None)
        for index in (2, 0, 1):
            assert_same(file.verify(index), (make(index), examples.truth(index)))
        if kind == "raw":
            assert_same(file.header, examples.raw_header())
        with pytest.raises(InputError, match="none is number 3"):
            file.read(3)


def test_beliefs_are_stored_as_arrays_and_angles_keep_their_gaps(tmp_path):
    rng, plain = np.random.default_rng(0), examples.estimate(0)
    belief = Belief(*rng.random((2, 1000, 3)), *rng.random((2, 1000)))
    link = LinkFit("A", "B", "used", arrival_deg=np.array([12.5, np.nan]), delay_s=3e-9)
    apertures = {"B": dataclasses.replace(plain.apertures["B"], belief=belief)}
    expected = dataclasses.replace(plain, apertures=apertures, links=(link,))
    with ResultWriter(path := tmp_path / "e.h5", SETUP) as writer:
        writer.append(expected)
    with ResultReader(path) as reader:
        assert_same(reader.read(0), expected)
    with h5py.File(path) as file:
        assert_same(file["snapshots/000000/beliefs/B/weight"][...], belief.weight)
        assert file["snapshots/000000/estimate"].nbytes < 3000
    path.write_bytes(path.read_bytes()[:-1])
    with Salvage(path) as salvage:
        assert_same(salvage.read(0).item, expected)


def test_a_calibration_comes_back_in_order_or_not_at_all(tmp_path):
    path, expected = tmp_path / "c.h5", examples.calibration()
    write_calibration(path, expected)
    assert_same(read_calibration(path), expected)
    assert list(read_calibration(path).tx) == ["B", "A"]
    examples.flip(path, expected.rx["A"].response)
    with pytest.raises(InputError, match=r"damaged.*checksum"):
        read_calibration(path)


def test_plain_h5py_reads_the_layout_that_the_manual_gives(tmp_path):
    with h5py.File(write("snapshots", tmp_path / "s.h5")) as file:
        assert (file.attrs["format"], file.attrs["format_version"]) == (b"hwsync snapshots", 1)
        assert json.loads(file["setup"][0])["carrier_hz"] == 6e9
        assert file["frequencies_hz"].attrs["units"] == b"Hz"
        back = file["channels/B_from_A"]
        assert list(back.attrs["axes"]) == [b"snapshot", b"frequency", b"rx_element", b"tx_element"]
        assert_same(back[2], examples.snapshot(2).links[1].channel)
        assert np.isnan(back[1]).all()
        assert file["snapshots/000002/links"]["valid"].tolist() == [True, False]
    with h5py.File(write("raw", tmp_path / "r.h5")) as file:
        group = file["snapshots/000001"]
        start, channels, length = group["receptions"][2][["start", "channels", "length"]]
        samples = group["samples"][start : start + channels * length].reshape(channels, length, 2)
        assert_same(samples, examples.raw_snapshot(1).receptions[2].samples)
        assert file["header/settings/B"].attrs["gain_db"] == 3.5
    with h5py.File(write("results", tmp_path / "e.h5")) as file:
        assert list(file["apertures"]) == [b"A", b"B"]
        assert file["poses"]["position_m"][:, 1, 1].tolist() == [0, 1, 2]
        assert file["poses"]["status"][0].tolist() == [b"known", b"undetermined"]
        assert np.isnan(file["poses"]["orientation_deg"]).all()


def test_names_stay_text(tmp_path):
    names = ["/", "..", "天线/一", "%2F", "a_from_b", "c", "a", "b_from_c", "\x1b[2J\n"]
    aperture = {"array": {"elements_m": [[0, 0, 0]]}}
    setup = Setup(carrier_hz=6e9, apertures=dict.fromkeys(names, aperture))
    pairs = [(rx, tx) for rx in names for tx in names if rx != tx]
    links = tuple(Link(*pair, np.full((1, 1, 1), 1j * i)) for i, pair in enumerate(pairs))
    expected = Snapshot(np.array([6e9]), links)
    with SnapshotWriter(tmp_path / "s.h5", setup) as writer:
        writer.append(expected)
    with SnapshotReader(tmp_path / "s.h5") as reader:
        assert_same(reader.read(0), expected)
    with h5py.File(tmp_path / "s.h5") as file:
        assert len(file["channels"]) == len(pairs)


@pytest.mark.parametrize("wipe", [False, True])
def test_damage_costs_one_snapshot(tmp_path, wipe):
    path = write("snapshots", tmp_path / "s.h5", 4)
    if wipe:  # zeros, checksum included, pass HDF5's own check
        with h5py.File(path) as file:
            chunk = file["channels/A_from_B"].id.get_chunk_info(2)
        with path.open("r+b") as file:
            file.seek(chunk.byte_offset)
            file.write(bytes(chunk.size))
    else:
        examples.flip(path, examples.snapshot(2).links[0].channel)
    damage = []
    with SnapshotReader(path) as reader:
        assert_same(
            dict(reader.intact(damage.append)), {i: examples.snapshot(i) for i in (0, 1, 3)}
        )
    assert [each.index for each in damage] == [2]
    assert "snapshot 2 is damaged" in str(pickle.loads(pickle.dumps(damage[0])))
    assert "checksum" in damage[0].cause


@pytest.mark.parametrize("name", ["setup", "header/reference/samples", "backup/setup"])
def test_damage_to_what_all_snapshots_need_costs_nothing(tmp_path, hwsync_cli, name):
    path = write("raw", tmp_path / "r.h5", 1)
    with h5py.File(path) as file:
        offset = file[name].id.get_chunk_info(0).byte_offset
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"oops")
    with RawReader(path) as reader:
        assert_same(
            (reader.header, reader.read(0)), (examples.raw_header(), examples.raw_snapshot(0))
        )
        assert reader.setup == SETUP
        assert (reader.notice is None) == name.startswith("backup")
    result = hwsync_cli("info", path)
    assert (result.exit_code, "one copy of its header is damaged" in result.stderr) == (2, True)


@pytest.mark.parametrize("how", ["external link", "soft link", "external storage", "virtual"])
def test_nothing_outside_the_file_is_read(tmp_path, how):
    path, other = (write("raw", tmp_path / name) for name in ("r.h5", "other.h5"))
    name = "snapshots/000000/samples"
    with h5py.File(path, "r+") as file:
        samples, crc32 = file[name][...], file[name].attrs["crc32"]
        file.move(name, "moved")
        if how == "external link":
            file[name] = h5py.ExternalLink(str(other), name)
        elif how == "soft link":
            file[name] = h5py.SoftLink("/moved")
        elif how == "virtual":
            layout = h5py.VirtualLayout(samples.shape, samples.dtype)
            layout[...] = h5py.VirtualSource(str(other), name, samples.shape)
            file.create_virtual_dataset(name, layout).attrs["crc32"] = crc32
        else:
            file.create_dataset(name, data=samples, external=str(tmp_path / "bin"))
            file[name].attrs["crc32"] = crc32
    with RawReader(path) as reader:
        with pytest.raises(DamagedSnapshot, match="hwsync does not"):
            reader.read(0)
        assert_same(reader.read(1), examples.raw_snapshot(1))


def test_a_huge_dataset_is_refused_before_it_is_allocated(tmp_path):
    path = write("raw", tmp_path / "r.h5")
    with h5py.File(path, "r+") as file:
        del file["snapshots/000000/samples"]
        file.create_dataset("snapshots/000000/samples", (2**45, 2), "i2", chunks=(1024, 2))
    with RawReader(path) as reader, pytest.raises(DamagedSnapshot, match="beyond the limit"):
        reader.read(0)


@pytest.mark.parametrize("key", ["gate", "repeats", "cell_rate_hz", "sample_rate_hz"])
def test_an_edited_pilot_plan_is_refused(tmp_path, key):
    path = write("raw", tmp_path / "r.h5", 1)
    with h5py.File(path, "r+") as file:
        file["header/pilots"].attrs[key] = file["backup/header/pilots"].attrs[key] = 0
    with pytest.raises(InputError, match="cannot be right"):
        RawReader(path)


def _set_attribute(path, **attributes):
    with h5py.File(path, "r+") as file:
        file.attrs.update(attributes)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "does not exist"),
        (lambda path: path.write_bytes(b""), "is empty"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "truncated: it has 5,000 of"),
        (lambda path: path.write_text("x,y\n1,2\n" * 9), "not one of hwsync's"),
        (lambda path: h5py.File(path, "w").close(), "HDF5 file, but not one of hwsync's"),
        (lambda path: write("raw", path, force=True), "a raw capture, not channel.*calibrate"),
        (lambda path: _set_attribute(path, format_version=2), "Upgrade hwsync"),
        (lambda path: _set_attribute(path, snapshots=10**7), "claims 10,000,000 snapshots"),
    ],
)
def test_a_file_that_cannot_be_read_names_the_cause(tmp_path, spoil, message):
    path = write("snapshots", tmp_path / "s.h5")
    spoil(path)
    with pytest.raises(InputError, match=f"s.h5.*{message}"):
        SnapshotReader(path)
