import contextlib
import dataclasses
import resource
import signal
import subprocess
import sys
from multiprocessing.connection import wait

import pytest

from hwsync.model.errors import InputError, StorageError
from hwsync.recordings import scribe
from hwsync.recordings.scribe import Scribe
from hwsync.recordings.snapshot_file import SnapshotWriter
from tests.recordings.examples import SETUP, snapshot
from tests.recordings.test_writer import ROOT, assert_holds, assert_resumes


def append(helper, *items):
    for writer, item in zip(helper._writers, items, strict=True):
        helper.append(writer, item, {})


@contextlib.contextmanager
def recording(*paths):
    """A scribe whose process has written the third snapshot of each file, and that process."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(pytest.MonkeyPatch.context()).setattr(scribe, "_ALONE", 1)
        writers = [stack.enter_context(SnapshotWriter(p, SETUP, durable=True)) for p in paths]
        helper = stack.enter_context(Scribe(writers))
        for index in range(3):
            if index == 2:
                process = helper._process
                wait([process.stdout])
            append(helper, *(snapshot(index) for _ in writers))
            helper.wait()
        yield helper, process


def test_ctrl_c_waits_for_the_snapshot_under_way_and_ends_the_process(tmp_path):
    with contextlib.suppress(KeyboardInterrupt), recording(tmp_path / "s.h5") as (helper, process):
        process.send_signal(signal.SIGTERM)
        append(helper, snapshot(3))
        signal.raise_signal(signal.SIGINT)
    assert process.returncode == -signal.SIGKILL
    assert_holds(tmp_path / "s.h5", 4, 4)
    assert_resumes(tmp_path / "s.h5", 5)


@pytest.mark.parametrize("refused", [0, 1])
def test_a_refusal_arrives_as_itself_and_only_the_files_before_it_grow(tmp_path, refused):
    paths, items = (tmp_path / "a.h5", tmp_path / "b.h5"), [snapshot(3), snapshot(3)]
    items[refused] = dataclasses.replace(items[0], frequencies_hz=items[0].frequencies_hz + 1)
    with recording(*paths) as (helper, _):
        append(helper, *items)
        with pytest.raises(InputError, match="snapshot 3 has other frequencies"):
            helper.wait()
        assert [len(each) for each in helper._writers] == [3 + refused, 3]
    assert sorted(tmp_path.iterdir()) == list(paths)
    assert_holds(paths[0], 3 + refused, 3 + refused)
    assert_holds(paths[1], 3, 3)


@pytest.mark.parametrize("words", ["has ended", "too large"])
def test_a_killed_process_or_a_full_disk_is_one_message_and_loses_nothing(tmp_path, words):
    def record():
        with recording(tmp_path / "s.h5") as (helper, process):
            if words == "has ended":
                process.kill()
            else:
                size = (tmp_path / "s.h5.partial").stat().st_size
                resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (size, size))
            append(helper, snapshot(3))

    with pytest.raises(StorageError, match=f"{words}.*3 finished snapshots are safe.*--resume"):
        record()
    assert_holds(tmp_path / "s.h5", 3, 3)
    assert_resumes(tmp_path / "s.h5", 5)


def test_a_process_that_cannot_start_is_done_without(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", "false")
    with recording(tmp_path / "s.h5") as (helper, process):
        append(helper, snapshot(3))
    assert process.returncode
    assert_holds(tmp_path / "s.h5", 4, 4)


ORPHANING = """
import os, sys
from tests.recordings.test_scribe import recording
with recording(sys.argv[1]) as (_, process):
    if os.fork():  # the copy keeps the helper's input open, as if the helper were still at work
        os._exit(0)
    sys.stdin.read()
    process.stdin.close()
    process.stdout.read()
    os._exit(0)
"""


def test_a_process_that_outlives_its_run_keeps_other_runs_away_until_it_ends(tmp_path):
    command = [sys.executable, "-c", ORPHANING, tmp_path / "s.h5"]
    with subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as run:
        assert run.wait() == 0
        with pytest.raises(InputError, match="being written by another run"):
            assert_resumes(tmp_path / "s.h5", 5)
        run.communicate()
    assert_resumes(tmp_path / "s.h5", 5)
