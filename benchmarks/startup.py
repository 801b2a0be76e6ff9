"""How long `hwsync --help` and `hwsync demo` take, against starting Python in the same run.

python -m benchmarks.startup [--runs N]
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time


def seconds(arguments: list[str]) -> tuple[float, float]:
    """Wall and CPU time of `python ARGUMENTS` in an empty folder, with nothing compiled yet."""
    with tempfile.TemporaryDirectory() as folder:
        before, start_s = os.times(), time.perf_counter()
        subprocess.run(
            [sys.executable, *arguments],
            cwd=folder,
            env=os.environ | {"NUMBA_CACHE_DIR": folder},
            capture_output=True,
            check=True,
        )
        after = os.times()
    return time.perf_counter() - start_s, sum(after[2:4]) - sum(before[2:4])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    runs = parser.parse_args().runs
    commands = {"python -c pass": ["-c", "pass"]} | {
        f"hwsync {words}": ["-m", "hwsync", *words.split()]
        for words in ("--help", "demo", "demo --room")
    }
    print(f"{'median of ' + str(runs):20} {'wall (s)':>9} {'CPU (s)':>9} {'x Python':>9}")
    python_s = None
    for name, arguments in commands.items():
        samples = [seconds(arguments) for _ in range(runs)]
        wall_s, cpu_s = map(statistics.median, zip(*samples, strict=True))
        python_s = python_s or wall_s
        print(f"{name:20} {wall_s:9.2f} {cpu_s:9.2f} {wall_s / python_s:9.1f}")


if __name__ == "__main__":
    main()
