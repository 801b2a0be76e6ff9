"""Files of each released format version stay readable. Add to data/; never write it anew."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import sigmf

import hwsync
from hwsync.api.recover import recover
from hwsync.recordings.calibration_file import read_calibration
from hwsync.recordings.container import FORMAT_VERSIONS
from hwsync.recordings.raw_file import RawReader
from hwsync.recordings.snapshot_file import SnapshotReader
from tests.recordings import examples
from tests.recordings.examples import KINDS, SETUP, assert_same
from tests.support import equations

DATA = Path(__file__).parent / "data"


def assert_holds_examples(path, kind):
    _, reader, make = KINDS[kind]
    with reader(path) as file:
        assert (len(file), file.setup.apertures) == (2, SETUP.apertures)
        for index in range(2):
            assert_same(file.verify(index), (make(index), examples.truth(index)))
        if kind == "raw":
            assert_same(file.header, examples.raw_header())


@pytest.mark.parametrize("kind", FORMAT_VERSIONS)
def test_every_version_has_a_whole_file(kind):
    for version in range(1, FORMAT_VERSIONS[kind] + 1):
        found = hwsync.info(DATA / f"{kind}-v{version}.h5")
        assert (found.kind, found.format_version, found.whole) == (kind, version, True)


@pytest.mark.parametrize("kind", KINDS)
def test_recordings(kind):
    assert_holds_examples(DATA / f"{kind}-v1.h5", kind)


@pytest.mark.parametrize("kind", KINDS)
def test_recordings_long_enough_to_have_indexes(kind):
    found = hwsync.info(DATA / f"{kind}-v1-long.h5")
    assert (found.snapshots, found.whole) == (10, True)


@pytest.mark.parametrize("kind", KINDS)
def test_recovery_records(tmp_path, kind):
    """With no object header left, the records alone describe the file."""
    data = (DATA / f"{kind}-v1-records.h5").read_bytes().replace(b"OHDR", bytes(4))
    (tmp_path / "a.h5").write_bytes(data)
    assert_holds_examples(recover(tmp_path / "a.h5", tmp_path / "new.h5"), kind)


def test_calibration():
    assert_same(read_calibration(DATA / "calibration-v1.h5"), examples.calibration())


def test_samples(tmp_path):
    recording = sigmf.fromfile(hwsync.export(DATA / "samples-v1.h5", tmp_path / "a.sigmf"))
    expected = examples.counts(0, 20, 2) @ [1, 1j] / 32768
    np.testing.assert_array_equal(recording.read_samples(), expected)


def test_sigmf_extension(tmp_path):
    assert_holds_examples(hwsync.import_sigmf(DATA / "raw-v1.sigmf-meta", tmp_path / "a.h5"), "raw")


def test_a_journal_from_before_an_upgrade(tmp_path):
    """The second snapshot counts only through the journal."""
    for path in DATA.glob("interrupted-v1.*"):
        shutil.copy(path, tmp_path)
    path = examples.write("snapshots", tmp_path / "interrupted-v1.h5", 0, resume=True)
    with SnapshotReader(path) as reader:
        assert_same([reader.read(0), reader.read(1)], [examples.snapshot(0), examples.snapshot(1)])


def test_an_old_capture_still_gives_its_channel(tmp_path):
    with RawReader(DATA / "capture-v1.h5") as raw:
        setup, truth = raw.setup, raw.setup.simulation.truth["B"]
    with SnapshotReader(hwsync.calibrate(DATA / "capture-v1.h5", tmp_path / "s.h5")) as reader:
        snapshot = reader.read(0)
    rx = equations.Node([0, 0, 0], [10, 0, 0], elements_m=setup.elements_m("A"))
    pose = truth.position_m, truth.orientation_deg, truth.clock_offset_s
    tx = equations.Node(*pose, elements_m=setup.elements_m("B"))
    expected = equations.spherical_channel(rx, tx, snapshot.frequencies_hz)
    link = next(link for link in snapshot.links if link.rx == "A")
    turn = np.exp(-2j * np.pi * snapshot.frequencies_hz * link.coarse_delay_s)
    found = link.channel * turn[:, None, None]
    assert abs(np.vdot(found, expected)) > 0.98 * np.linalg.norm(found) * np.linalg.norm(expected)
