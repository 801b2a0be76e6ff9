"""What `hwsync recover` gets back after damage at a random place, and whether it is ever wrong.

python -m benchmarks.damage [--runs N] [--seed N] [FILE ...]

Without files, it records a raw and a snapshot file. A snapshot counts as touched only if the damage
reaches its samples or channels. In a given file without recovery records, all of its bytes count.
"""

import argparse
import collections
import logging
import random
import tempfile
from pathlib import Path

import h5py

import hwsync
from hwsync.api.info import info
from hwsync.api.init import example_setup
from hwsync.api.recover import recover
from hwsync.recordings.salvage import Salvage
from tests.recordings import damage

# Small arrays leave more of the file to its structure. HDF5 builds an index from nine groups on.
SETUP = example_setup().replace("columns = 4, rows = 4", "columns = 2, rows = 2")
SNAPSHOTS = 10
FAULTS = {"4 KiB of zeros": damage.zeroed, "end cut off": damage.cut}
WRITTEN_EVERY = 50  # the other runs stop short of writing the new file


def trials(path, fault, runs, rng, scratch):
    with h5py.File(path) as file:
        recorded = "recovery_before" in file
    spans = (damage.measured_bytes if recorded else damage.appended_bytes)(path)
    with Salvage(path) as whole:
        expected = [(each.item, each.truth) for each in map(whole.read, range(len(whole)))]
    good, copy, tally = path.read_bytes(), scratch / "damaged.h5", collections.Counter()
    for run in range(runs):
        data, span = fault(good, rng.randrange(len(good)))
        copy.write_bytes(data)
        try:
            found = damage.salvaged(copy, expected)  # raises on wrong data
        except hwsync.InputError:
            found = set()
        if found and run % WRITTEN_EVERY == 0:
            new = recover(copy, scratch / "new.h5", force=True).path
            assert info(new).whole
            assert damage.salvaged(new, expected) == found
        tally["all untouched ones back" if found >= damage.untouched(spans, span) else "FEWER"] += 1
        tally["snapshots lost"] += len(expected) - len(found)
    return dict(tally)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE")
    parser.add_argument("--runs", type=int, default=1000, help="for each file and fault")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    rng, paths = random.Random(arguments.seed), arguments.files
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        if not paths:
            (setup := scratch / "lab.toml").write_text(SETUP)
            raw = hwsync.capture(setup, scratch / "raw.h5", snapshots=SNAPSHOTS)
            paths = [raw, hwsync.calibrate(raw, scratch / "snapshots.h5")]
        for path in paths:
            for name, fault in FAULTS.items():
                tally = trials(path, fault, arguments.runs, rng, scratch)
                print(f"{path.name}, {name}: {tally}; none wrong", flush=True)


if __name__ == "__main__":
    main()
