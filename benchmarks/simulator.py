"""CPU time and memory of simulated captures, against those of another checkout.

python -m benchmarks.simulator [--against FOLDER]

Each capture runs in a process of its own. "first" is all up to the first snapshot on disk, with
the reference round; "further" is what each of three more snapshots adds.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from hwsync.api.init import example_setup

_CAPTURE = """
import resource, sys, time
from hwsync.api.capture import capture
def peak_mb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
def tick(*progress):
    times_s.append(time.process_time())
before_mb, times_s = peak_mb(), [time.process_time()]
capture(sys.argv[1], "raw.h5", snapshots=4, progress=tick)
print(times_s[1] - times_s[0], (times_s[-1] - times_s[1]) / 3, peak_mb() - before_mb)
"""
_CASES = [(4, False), (4, True), (6, False), (8, False), (8, True)]


def measure(checkout, side, room):
    """Seconds for the first and for each further snapshot, and MB beyond the program's own."""
    text = example_setup().replace("columns = 4, rows = 4", f"columns = {side}, rows = {side}")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "lab.toml").write_text(text.replace("# room", "room") if room else text)
        # The installed shape, since the editable install points at one checkout only.
        package = Path(folder, "hwsync")
        package.mkdir()
        layers = [checkout / name for name in ("calibration", "drivers", "estimator", "recordings")]
        for part in [*(checkout / "hwsync").iterdir(), *layers]:
            if not (package / part.name).exists():
                (package / part.name).symlink_to(part)
        run = subprocess.run(
            [sys.executable, "-c", _CAPTURE, "lab.toml"],
            cwd=folder,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            capture_output=True,
            text=True,
            check=True,
        )
    return [float(word) for word in run.stdout.split()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="a checkout to compare with")
    against = parser.parse_args().against
    heading = "arrays  world  entries  first s  further s     MB"
    print(heading + "   times less: first  further   MB" * bool(against))
    for side, room in _CASES:
        ours = measure(Path(__file__).resolve().parents[1], side, room)
        line = f"{side} x {side}   {'room' if room else 'free'} {side**4:9}"
        line += f" {ours[0]:8.2f} {ours[1]:10.3f} {ours[2]:6.0f}"
        if against:
            theirs = measure(against.resolve(), side, room)
            first, further, memory = (a / b for a, b in zip(theirs, ours, strict=True))
            line += f" {first:19.1f} {further:8.1f} {memory:4.1f}"
        print(line, flush=True)


if __name__ == "__main__":
    main()
