"""Peak memory and CPU time of each command, on a recording and on one ten times as long.

python -m benchmarks.long_recordings [--snapshots N]
"""

# Nothing heavy is imported here: a child's peak memory starts at its parent's.
import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

STEPS = {
    "capture": "capture lab.toml -o raw.h5 --snapshots {count} --force",
    "calibrate": "calibrate raw.h5 -o snapshots.h5 --force",
    "estimate": "estimate snapshots.h5 -o results.h5 --json --force",
    "import": "import channels.npz --setup lab.toml -o imported.h5 --force",
    "info": "info raw.h5",
}
TO_NPZ = """
import h5py, numpy
with h5py.File("snapshots.h5") as file:
    numpy.savez("channels.npz", frequencies_hz=file["frequencies_hz"], **file["channels"])
"""


def measure(line, folder):
    """Peak resident memory in MB, and CPU time in s."""
    command = [Path(sys.executable).with_name("hwsync"), *line.split()]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, cwd=folder, **quiet) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 3):
        sys.exit(f"hwsync {line} failed")
    return usage.ru_maxrss / 1024, usage.ru_utime + usage.ru_stime


def measure_all(count, folder):
    figures = {}
    for step, line in STEPS.items():
        if step == "import":
            subprocess.run([sys.executable, "-c", TO_NPZ], cwd=folder, check=True)
        figures[step] = measure(line.format(count=count), folder)
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snapshots", type=int, default=100, help="of the shorter recording")
    few = parser.parse_args().snapshots
    with tempfile.TemporaryDirectory() as folder:
        measure("init lab.toml", folder)
        measure_all(1, folder)  # compiles and caches the kernels
        one, short, long = (measure_all(count, folder) for count in (1, few, 10 * few))
    print(f"at {few} and {10 * few} snapshots; time is without that of a run on one snapshot")
    print("step          peak MB   growth   ms a snapshot   ratio")
    for step in STEPS:
        (_, start_s), (short_mb, short_s), (long_mb, long_s) = one[step], short[step], long[step]
        short_ms = 1e3 * (short_s - start_s) / (few - 1)
        long_ms = 1e3 * (long_s - start_s) / (10 * few - 1)
        print(
            f"{step:10} {short_mb:5.0f} {long_mb:5.0f} {long_mb / short_mb - 1:7.1%} "
            f"{short_ms:8.1f} {long_ms:6.1f} {long_ms / short_ms:7.2f}"
        )


if __name__ == "__main__":
    main()
