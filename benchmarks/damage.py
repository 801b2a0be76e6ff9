"""What damage at a random place of a recording costs, and whether it ever goes unnoticed.

python -m benchmarks.damage [--runs N]
"""

import argparse
import collections
import random
import tempfile
from pathlib import Path

import hwsync
from hwsync.recordings.raw_file import RawReader
from hwsync.recordings.snapshot_file import SnapshotReader

SNAPSHOTS = 10
FAULTS = {
    "a flipped bit": lambda old: bytes([old[0] ^ 16]),
    "4 KiB of zeros": lambda old: bytes(len(old)),
}


def contents(reader_class, path):
    """By index, a fingerprint of each readable snapshot."""
    with reader_class(path) as reader:
        found = {}
        for index, item in reader.intact(lambda damage: None):
            raw = reader_class is RawReader
            arrays = (
                [r.samples for r in item.receptions] if raw else [k.channel for k in item.links]
            )
            found[index] = hash((item.time_s, *(array.tobytes() for array in arrays)))
        return found


def outcome(reader_class, path, expected):
    try:
        found = contents(reader_class, path)
    except hwsync.InputError:
        found = {}
    if not found.items() <= expected.items():
        return "WRONG DATA"
    lost = len(expected) - len(found)
    return "all lost" if not found else f"{lost} lost" if lost < 3 else "more lost"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500, help="for each file and fault")
    runs, rng = parser.parse_args().runs, random.Random(0)
    with tempfile.TemporaryDirectory() as folder:
        hwsync.init(setup := Path(folder, "lab.toml"))
        raw = hwsync.capture(setup, Path(folder, "raw.h5"), snapshots=SNAPSHOTS)
        snapshots = hwsync.calibrate(raw, Path(folder, "snapshots.h5"))
        for reader_class, path in ((RawReader, raw), (SnapshotReader, snapshots)):
            expected, good = contents(reader_class, path), path.read_bytes()
            for name, fault in FAULTS.items():
                tally = collections.Counter()
                with path.open("r+b", buffering=0) as file:
                    for _ in range(runs):
                        at = file.seek(rng.randrange(len(good)))
                        file.write(fault(old := good[at : at + 4096]))
                        tally[outcome(reader_class, path, expected)] += 1
                        file.seek(at)
                        file.write(old)
                print(f"{path.name}, {name}: {dict(sorted(tally.items()))}", flush=True)


if __name__ == "__main__":
    main()
