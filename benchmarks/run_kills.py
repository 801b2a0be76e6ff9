"""Kill `hwsync run` at random moments, resume it, and look for every snapshot that it showed.

python -m benchmarks.run_kills [--kills N] [--radios sim|ad9081]

Each folder is killed five times in a row and then finished. With ad9081 the radios are boards on
loopback behind the real libiio, so each resumption opens them anew and takes a new reference.
"""

import argparse
import collections
import contextlib
import json
import logging
import os
import random
import signal
import socket
import sys
import tempfile
import threading
import time
import traceback
from pathlib import Path

import hwsync
from hwsync.cli.main import cli
from hwsync.recordings.raw_file import RawReader
from hwsync.recordings.result_file import ResultReader
from hwsync.recordings.result_json import estimate_to_json
from hwsync.recordings.snapshot_file import SnapshotReader
from tests.drivers.loopback.bench import Bench
from tests.drivers.loopback.labs import lab

READERS = {"raw.h5": RawReader, "snapshots.h5": SnapshotReader, "results.h5": ResultReader}
KILLS_A_FOLDER = 5


def connect_reference(connected):
    """The run is a process of its own, so it asks this one to move the bench's cables."""
    with socket.create_connection(("127.0.0.1", int(os.environ["RELAY_PORT"]))) as relay:
        relay.sendall(bytes([connected]))
        relay.recv(1)


def serve_relay(server, medium):
    while True:
        with contextlib.suppress(ConnectionError), server.accept()[0] as client:
            medium.connect_reference(client.recv(1) == bytes([True]))


def killed_run(setup, folder, lines, delay_s):
    """What a run printed until it was killed, `delay_s` after so many `lines`."""
    reading, writing = os.pipe()
    if (child := os.fork()) == 0:
        try:
            sys.stdout = os.fdopen(writing, "w")
            cli(["run", str(setup), "-o", str(folder), "--resume", "--jsonl", "--transmit"])
        except Exception:
            traceback.print_exc()
        finally:
            os._exit(1)
    os.close(writing)
    with os.fdopen(reading) as output:
        shown = [output.readline() for _ in range(lines)]
        time.sleep(delay_s)
        os.kill(child, signal.SIGKILL)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
        # A line that the kill cut short was not shown.
        return [json.loads(line) for line in shown + output.readlines() if line.endswith("\n")]


def counts(folder):
    found = []
    for name, kind in READERS.items():
        if (folder / name).exists() or (folder / f"{name}.partial").exists():
            with kind(folder / name) as reader:
                found.append(len(reader))
    return found + [0] * (len(READERS) - len(found))


def check_shown(folder, shown):
    assert all(entry["index"] < min(counts(folder)) for entry in shown), "a snapshot is lost"
    for entry in shown:
        with ResultReader(folder / "results.h5") as reader:
            stored = estimate_to_json(reader.read(entry["index"]))
        assert entry == {"index": entry["index"]} | stored, "a result has changed"


def series(setup, folder, rng, first_s, each_s, moments):
    shown = []
    for _ in range(KILLS_A_FOLDER):
        lines = rng.randrange(3)
        shown += killed_run(setup, folder, lines, rng.uniform(0, 2 * each_s if lines else first_s))
        raw, channels, results = counts(folder)
        behind = "channels" if raw > channels else "result" if channels > results else "nothing"
        moments[f"{behind} to catch up"] += 1
        check_shown(folder, shown)
    total = counts(folder)[0] + 1
    list(hwsync.run(setup, folder, snapshots=total, resume=True, transmit=True))
    assert counts(folder) == [total] * len(READERS)
    assert all(hwsync.info(folder / name).whole for name in READERS)
    assert not list(folder.glob("*.partial*")), "something is left over"
    check_shown(folder, shown)
    doubts = [(e["index"], found["reason"]) for e in shown for found in e["apertures"].values()]
    assert not any(reason for _, reason in doubts), doubts
    return len(shown)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--radios", choices=["sim", "ad9081"], default="sim")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    table = lab(*[arguments.radios] * 3)
    table["reference"]["connect"] = "benchmarks.run_kills:connect_reference"
    bench, rng, relay = Bench(table), random.Random(0), socket.create_server(("127.0.0.1", 0))
    os.environ["RELAY_PORT"] = str(relay.getsockname()[1])
    threading.Thread(target=serve_relay, args=(relay, bench.medium), daemon=True).start()
    moments = collections.Counter()
    with tempfile.TemporaryDirectory() as scratch:
        setup = bench.write_setup(Path(scratch))
        for name in ("compiled", "timed"):
            began, folder = time.monotonic(), Path(scratch, name)
            at_s = [time.monotonic() for _ in hwsync.run(setup, folder, snapshots=4, transmit=True)]
        timing = at_s[0] - began, (at_s[-1] - at_s[0]) / 3
        folders = range(arguments.kills // KILLS_A_FOLDER)
        shown = sum(series(setup, Path(scratch, str(n)), rng, *timing, moments) for n in folders)
    bench.close()
    print(f"{moments.total()} kills, {shown} snapshots shown, none lost; {dict(moments)}")


if __name__ == "__main__":
    main()
