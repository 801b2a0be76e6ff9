"""benchmarks/crash_safety.py cuts the power of whole captures, and many more times."""

import contextlib
import random

import pytest

from hwsync.model.errors import InputError
from hwsync.recordings import journal
from hwsync.recordings.snapshot_file import SnapshotWriter
from tests.recordings.examples import SETUP, snapshot, write
from tests.recordings.power_cut import Disk
from tests.recordings.test_writer import assert_holds


def record(folder, stop, **options):
    folder.mkdir(exist_ok=True)
    with (
        Disk(folder).watching() as disk,
        SnapshotWriter(folder / "s.h5", SETUP, durable=True, **options) as writer,
    ):
        disk.shown = len(writer)
        for index in range(len(writer), stop):
            writer.append(snapshot(index))
            disk.show(len(writer))
    return [moment for moment in disk.moments if moment.shown]


def cuts(moments, scratch, count):
    rng = random.Random(0)
    for trial in range(count):
        (folder := scratch / str(trial)).mkdir()
        (moment := rng.choice(moments)).cut_power(folder, rng)
        yield folder / "s.h5", moment.shown


@pytest.mark.parametrize("resumed", [False, True])
def test_no_snapshot_that_was_shown_is_lost(tmp_path, resumed):
    if resumed:  # at the ninth, HDF5 rebuilds the list of snapshots
        (tmp_path / "live").mkdir()
        write("snapshots", tmp_path / "live/s.h5", 8)
    moments = record(tmp_path / "live", 9 if resumed else 3, resume=resumed)
    for trial, (path, shown) in enumerate(cuts(moments, tmp_path, 40)):
        assert_holds(path, shown, shown + 1)
        if trial % 8 == 0:
            assert_holds(write("snapshots", path, shown + 2, resume=True), shown + 2, shown + 2)


def test_the_simulated_cut_ruins_a_file_that_is_written_without_the_journal(tmp_path, monkeypatch):
    monkeypatch.setattr(journal.Draft, "commit", lambda draft, path: draft.apply())
    survived = 0
    for path, shown in cuts(record(tmp_path / "live", 3), tmp_path, 20):
        with contextlib.suppress(InputError, AssertionError):
            assert_holds(path, shown, shown + 1)
            survived += 1
    assert 0 < survived < 20


def test_a_forced_recording_never_meets_the_journal_of_the_one_that_it_replaces(tmp_path):
    (live := tmp_path / "live").mkdir()
    (live / "s.h5.partial").write_bytes(b"old")
    (live / "s.h5.partial.journal").write_bytes(b"its changes")
    old_journal = (live / "s.h5.partial.journal").stat().st_ino
    with Disk(live).watching() as disk:
        write("snapshots", live / "s.h5", 1, durable=True, force=True)
    renaming = next(m for m in disk.moments if any(c.get("s.h5.partial") for c in m.changes))
    assert old_journal not in renaming.names.values()
