"""Kill captures, cut their power or fill their disk; then read them, and resume them.

python -m benchmarks.crash_safety [--runs N] [--power-cuts N] [--small-disk FOLDER]

FOLDER must lie on a file system of its own with 8 to 64 MB free, which the capture fills:
`mount -t tmpfs -o size=16m tmpfs FOLDER` makes one.
"""

import argparse
import collections
import functools
import json
import logging
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from hwsync.api.calibrate import calibrate
from hwsync.api.capture import capture
from hwsync.api.estimate import estimate
from hwsync.api.info import info
from hwsync.api.init import example_setup
from hwsync.api.run import run
from hwsync.recordings.raw_file import RawReader
from hwsync.recordings.result_file import ResultReader
from hwsync.recordings.snapshot_file import SnapshotReader
from tests.recordings.examples import assert_same
from tests.recordings.power_cut import Disk

SNAPSHOTS = 6
# Writing takes so little of a capture's time that random kills seldom meet it. So a second series
# aims at it, on small arrays for speed.
SCENARIOS = {
    "at random": example_setup(),
    "aimed": example_setup().replace("columns = 4, rows = 4", "columns = 2, rows = 1"),
}


def samples(path):
    with RawReader(path) as reader:
        snapshots = map(reader.read, range(len(reader)))
        return [b"".join(r.samples.tobytes() for r in each.receptions) for each in snapshots]


def killed_capture(setup, path, after, wait):
    """Kill a capture `wait()` after snapshot number `after`; how many it had called finished."""
    reading, writing = os.pipe()
    if (child := os.fork()) == 0:
        try:
            capture(setup, path, snapshots=1000, progress=lambda *_: os.write(writing, b"."))
        finally:
            os._exit(1)
    os.close(writing)
    with os.fdopen(reading, "rb") as reports:
        finished = len(reports.read(after))
        wait()
        os.kill(child, signal.SIGKILL)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
        return finished + len(reports.read())


def until_growth(path, delay_s):
    size, deadline = path.stat().st_size, time.monotonic() + 5
    while path.stat().st_size == size and time.monotonic() < deadline:
        time.sleep(1e-4)
    time.sleep(delay_s)


def check(setup, path, finished, expected, scratch):
    """Raise unless the ordinary steps read every finished snapshot, and the capture resumes."""
    kept = []
    if finished or path.with_name(f"{path.name}.partial").exists():
        kept = samples(path)
        assert len(kept) >= finished, "a finished snapshot is lost"
        assert kept == expected[: len(kept)], "a snapshot differs from the undisturbed capture's"
        estimates = estimate(calibrate(path, scratch / "snapshots.h5", force=True))
        assert len(estimates) == len(kept)
    capture(setup, path, snapshots=len(kept) + 2, resume=True)
    assert info(path).whole
    assert samples(path)[: len(kept)] == kept, "resuming changed a snapshot"
    with h5py.File(path) as file:
        assert len(file["snapshots"]) == len(kept) + 2
    assert list(path.parent.iterdir()) == [path], "something is left over"


def kills(setup, runs, aimed, scratch):
    times_s = [time.perf_counter()]
    whole = capture(
        setup,
        scratch / "whole.h5",
        snapshots=5 * SNAPSHOTS,
        force=True,
        progress=lambda *_: times_s.append(time.perf_counter()),
    )
    expected, gaps_s = samples(whole), np.diff(times_s)
    rng, moments = random.Random(0), collections.Counter()
    for _ in range(runs):
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            path, partial = Path(folder, "raw.h5"), Path(folder, "raw.h5.partial")
            after = rng.randrange(aimed, SNAPSHOTS)
            wait = functools.partial(time.sleep, rng.uniform(0, gaps_s[after]))
            if aimed:
                wait = functools.partial(until_growth, partial, rng.uniform(0, 2e-3))
            finished = killed_capture(setup, path, after, wait)
            moments[moment(partial, finished)] += 1
            check(setup, path, finished, expected, scratch)
    return moments


def moment(partial, finished):
    journal = partial.with_name(f"{partial.name}.journal")
    if journal.exists() and journal.stat().st_size:
        return "with a journal"
    if not finished:
        return "before the first snapshot"
    with partial.open("rb") as file:
        stated_size = int.from_bytes(file.read(36)[28:], "little")  # in HDF5's superblock
    return "while appending" if partial.stat().st_size > stated_size else "between writes"


def contents(reader_class, path):
    with reader_class(path) as reader:
        return list(map(reader.verify, range(len(reader))))


def record_capture(setup, folder, count, show=lambda done: None, **options):
    capture(setup, folder / "raw.h5", snapshots=count, progress=lambda n, _: show(n), **options)


def record_run(setup, folder, count, show=lambda done: None, **options):
    for done, _ in enumerate(run(setup, folder, snapshots=count, track=False, **options), 1):
        show(done)


def power_cuts(setup, record, cuts, scratch):
    """Raise unless each simulated cut leaves all that was shown. Every 25th is also resumed."""
    readers = {"raw.h5": RawReader, "snapshots.h5": SnapshotReader, "results.h5": ResultReader}
    with tempfile.TemporaryDirectory(dir=scratch) as live, Disk(Path(live)).watching() as disk:
        record(setup, Path(live), 10, disk.show)  # HDF5 builds an index at the ninth
        expected = {
            path.name: contents(readers[path.name], path) for path in Path(live).glob("*.h5")
        }
    moments, rng = [moment for moment in disk.moments if moment.shown], random.Random(0)
    unsettled = 0
    for trial in range(cuts):
        moment = rng.choice(moments)
        unsettled += bool(moment.changes) or any(each[1:] for each in moment.versions.values())
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            moment.cut_power(Path(folder), rng)
            for name, whole in expected.items():
                kept = contents(readers[name], Path(folder, name))
                assert len(kept) >= moment.shown, "a snapshot that was shown is lost"
                assert_same(kept, whole[: len(kept)])
            if trial % 25 == 0:
                record(setup, Path(folder), moment.shown + 2, resume=True)
                assert all(info(Path(folder, name)).whole for name in expected)
    return unsettled


def full_disk(setup, folder, scratch):
    free = shutil.disk_usage(folder).free
    if not 8e6 <= free <= 2**26:
        sys.exit(f"{folder} has {free:,} bytes free; it needs a small file system of its own")
    with (
        tempfile.TemporaryDirectory(dir=folder) as inner,
        tempfile.TemporaryFile(dir=folder) as ballast,
    ):
        ballast.write(np.random.default_rng(0).bytes(free // 2))
        ballast.flush()
        path, program = Path(inner, "raw.h5"), Path(sys.executable).with_name("hwsync")
        command = [program, "capture", setup, "-o", path, "--snapshots", "1000"]
        ended = subprocess.run(command, capture_output=True, text=True)
        print(f"full disk: exit {ended.returncode}, {ended.stderr.strip()}")
        found = subprocess.run([program, "info", path, "--json"], capture_output=True, check=True)
        finished = json.loads(found.stdout)["snapshots"]
        assert ended.returncode == 1
        assert f"The {finished} finished" in ended.stderr
        expected = samples(capture(setup, scratch / "whole.h5", snapshots=finished, force=True))
        assert samples(path) == expected  # with the disk still full
        ballast.truncate(0)
        check(setup, path, finished, expected, scratch)
        print(f"full disk: {finished} snapshots kept, and resumed")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50, help="for each scenario")
    parser.add_argument("--power-cuts", type=int, default=1000, help="for each command")
    parser.add_argument("--small-disk", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        scratch, setup = Path(folder), Path(folder, "lab.toml")
        if arguments.small_disk:
            setup.write_text(example_setup())
            full_disk(setup, arguments.small_disk, scratch)
        for name, text in SCENARIOS.items():
            setup.write_text(text)
            moments = kills(setup, arguments.runs, name == "aimed", scratch)
            print(f"{name}: {arguments.runs} killed, none lost, all resumed; {dict(moments)}")
        for name, record in (("capture", record_capture), ("run", record_run)):
            unsettled = power_cuts(setup, record, arguments.power_cuts, scratch)
            print(
                f"{name}: {arguments.power_cuts} power cuts, {unsettled} with writes under way; "
                "none lost",
                flush=True,
            )


if __name__ == "__main__":
    main()
