import errno
import itertools
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import pytest

from hwsync.model.errors import DeviceError, InputError, StorageError
from hwsync.model.setup_file import parse_setup
from hwsync.recordings import journal
from hwsync.recordings.calibration_file import read_calibration, write_calibration
from hwsync.recordings.raw_file import RawReader, RawWriter
from hwsync.recordings.snapshot_file import SnapshotReader, SnapshotWriter
from tests.recordings import examples
from tests.recordings.examples import SETUP, assert_same, snapshot, write

ROOT = Path(__file__).resolve().parents[2]


def assert_holds(path, least, most):
    with SnapshotReader(path) as reader:
        assert least <= len(reader) <= most
        for index in range(len(reader)):
            assert_same(reader.read(index), snapshot(index))


def assert_resumes(path, count):
    write("snapshots", path, count, resume=True)
    assert_holds(path, count, count)
    with h5py.File(path) as file:
        assert len(file["channels/A_from_B"]) == count
    assert list(path.parent.iterdir()) == [path]


def interrupted(path, count, **options):
    def record():
        with SnapshotWriter(path, SETUP, durable=True, **options) as writer:
            for index in range(count):
                writer.append(snapshot(index))
            raise DeviceError("The radio is gone.")

    with pytest.raises(DeviceError):
        record()


def test_a_crash_before_within_or_after_any_write_loses_nothing(tmp_path, monkeypatch):
    live, crashes, finished = tmp_path / "live", [], 0
    live.mkdir()
    write_at = journal._write_at

    def torn_write(file, offset, data):
        for part in (data[: len(data) // 2], data):
            write_at(file, offset, part)
            if finished in (0, 1, 8):  # at the ninth, HDF5 rebuilds the list of snapshots
                crashes.append((shutil.copytree(live, tmp_path / str(len(crashes))), finished))

    with monkeypatch.context() as patch:
        patch.setattr(journal, "_write_at", torn_write)
        with SnapshotWriter(live / "s.h5", SETUP, durable=True) as writer:
            for index in range(9):
                writer.append(snapshot(index))
                finished += 1
    assert sum((folder / "s.h5.partial.journal").exists() for folder, _ in crashes) > 12
    for folder, count in crashes:
        assert not (folder / "s.h5").exists()
        if count:
            assert_holds(folder / "s.h5", count, count + 1)
        assert_resumes(folder / "s.h5", count + 2)


@pytest.mark.parametrize("writes", range(2, 8))
def test_a_disk_that_fills_at_any_write_loses_nothing(tmp_path, monkeypatch, writes):
    path, calls, write_at = tmp_path / "s.h5", itertools.count(), journal._write_at

    def filling(file, offset, data):
        full = next(calls) >= writes
        write_at(file, offset, data[: len(data) // 2] if full else data)
        if full:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(journal, "_write_at", filling)
        with pytest.raises(StorageError, match=r"No space.*(\d) finished.*--resume") as failure:
            write("snapshots", path, 9, durable=True)
    safe = int(str(failure.value).split(" finished")[0].split()[-1])
    assert_holds(path, safe, safe + 1)
    assert_resumes(path, 4)


RECORD = """
import resource, sys
from hwsync.recordings.snapshot_file import SnapshotWriter
from tests.recordings.examples import SETUP, snapshot
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[2]),) * 2)
with SnapshotWriter(sys.argv[1], SETUP, durable=True) as writer:
    while True:
        writer.append(snapshot(len(writer)))
        print(len(writer), flush=True)
"""


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT, "size limit"])
def test_a_real_process_can_be_read_meanwhile_and_ended_anyhow(tmp_path, ending):
    path, limit = tmp_path / "s.h5", 45_000 if ending == "size limit" else 2**24
    command = [sys.executable, "-c", RECORD, path, str(limit)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=ROOT, **pipes) as process:
        try:
            first = process.stdout.readline()
            if ending != "size limit":
                for _ in range(3):
                    assert_holds(path, 1, 10**6)
                with pytest.raises(InputError, match="being written by another run"):
                    write("snapshots", path, resume=True)
                process.send_signal(ending)
            finished = int((first + process.stdout.read()).split()[-1])
            errors = process.stderr.read()
        finally:
            process.kill()
    assert {signal.SIGINT: "KeyboardInterrupt", "size limit": "too large"}.get(ending, "") in errors
    assert_holds(path, finished, finished + 1)
    assert_resumes(path, finished + 2)


def test_an_interrupted_recording_is_found_and_kept(tmp_path):
    path = tmp_path / "s.h5"
    interrupted(path, 2)
    assert [file.name for file in tmp_path.iterdir()] == ["s.h5.partial"]
    with SnapshotReader(path) as reader:
        assert not reader.finished
        assert "unfinished recording; reading its 2 snapshots" in reader.notice
    for durable in (False, True):
        with pytest.raises(InputError, match=r"interrupted recording.*--resume"):
            write("snapshots", path, durable=durable)
    interrupted(path, 0, force=True)  # a radio that does not open must cost nothing
    assert_holds(path, 2, 2)
    assert_resumes(path, 2)


def test_a_forced_recording_leaves_the_old_file_until_it_is_finished(tmp_path):
    path = write("snapshots", tmp_path / "s.h5", 5)
    old = path.read_bytes()
    interrupted(path, 2, force=True)
    assert path.read_bytes() == old
    assert_holds(path, 2, 2)
    assert_resumes(path, 3)


def test_an_older_interrupted_recording_hides_and_replaces_nothing(tmp_path):
    path = tmp_path / "s.h5"
    interrupted(path, 2)
    os.utime(tmp_path / "s.h5.partial", (0, 0))
    write("snapshots", tmp_path / "other.h5", 4).rename(path)
    with SnapshotReader(path) as reader:
        assert (len(reader), "s.h5.partial" in reader.notice) == (4, True)
    with pytest.raises(InputError, match="Move one of the two"):
        write("snapshots", path, 6, resume=True)


@pytest.mark.parametrize("change", [lambda path: path.chmod(0o600), Path.touch])
def test_which_recording_is_later_does_not_depend_on_the_times_of_its_file(tmp_path, change):
    path = write("snapshots", tmp_path / "s.h5", 5)
    interrupted(path, 2, force=True)
    os.utime(tmp_path / "s.h5.partial", (time.time() - 1,) * 2)
    change(path)
    assert_holds(path, 2, 2)
    assert_resumes(path, 3)


def test_a_tilde_stands_for_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    interrupted("~/s.h5", 1)
    assert_holds("~/s.h5", 1, 1)
    assert_holds(write("snapshots", "~/s.h5", 2, resume=True), 2, 2)
    with pytest.raises(InputError, match="also an input"):
        write("snapshots", tmp_path / "s.h5", force=True, inputs=["~/s.h5"])
    write_calibration("~/c.h5", examples.calibration())
    assert_same(read_calibration("~/c.h5"), examples.calibration())
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c.h5", "s.h5"]


def test_resuming_a_finished_capture_keeps_its_header(tmp_path):
    path = write("raw", tmp_path / "r.h5", 2)
    with RawWriter(path, SETUP, resume=True) as writer:
        assert_same(writer.header, examples.raw_header())
        writer.append(examples.raw_snapshot(len(writer)))
    with RawReader(path) as reader:
        assert_same([reader.read(i) for i in range(3)], list(map(examples.raw_snapshot, range(3))))


def test_resuming_with_another_setup_is_refused(tmp_path):
    path = write("snapshots", tmp_path / "s.h5")
    before = path.read_bytes()
    other = SETUP.model_copy(update={"pilots": SETUP.pilots.model_copy(update={"bins": 7})})
    with pytest.raises(InputError, match=r"another pilots\.bins"):
        SnapshotWriter(path, other, resume=True).__enter__()
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_radio_may_come_back_at_another_address(tmp_path):
    for count, address in enumerate(["usb:1.4.5", "usb:1.5.5"]):
        radio = f'radio = {{ driver = "iio", options.address = "{address}" }}'
        setup = parse_setup(examples.SETUP_TEXT + radio, "x")
        with SnapshotWriter(tmp_path / "s.h5", setup, resume=True) as writer:
            writer.append(snapshot(count))
    assert_holds(tmp_path / "s.h5", 2, 2)


def test_a_failed_plain_write_leaves_nothing(tmp_path):
    def record():
        with SnapshotWriter(tmp_path / "s.h5", SETUP) as writer:
            writer.append(snapshot(0))
            writer.append(type(snapshot(0))(examples.FREQUENCIES_HZ + 1, ()))

    with pytest.raises(InputError, match="other frequencies"):
        record()
    assert not list(tmp_path.iterdir())
