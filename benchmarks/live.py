"""Snapshots a second of `run` with tracking, on the setup of `hwsync demo --room`.

python -m benchmarks.live [--snapshots N] [--seed N] [--folder DIR]

It draws the live table, and records durably in a temporary folder within DIR. Only the time in the
simulated radios and air is left out. Nothing is written or estimated during that time.
"""

import argparse
import contextlib
import io
import os
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np

import hwsync
from benchmarks.stopwatch import stopwatch
from hwsync.api.run import stream_run
from hwsync.calibration.apply import Calibrator
from hwsync.cli.table import print_live
from hwsync.drivers.sim.medium import Medium
from hwsync.drivers.sim.radio import SimRadio
from hwsync.estimator.tracking.tracker import Tracker
from hwsync.recordings.result_file import ResultWriter
from hwsync.recordings.scribe import Scribe

STAGES = {
    "simulator": [(SimRadio, name) for name in ("now", "arm", "fire", "collect", "stop")]
    + [(Medium, "begin_round"), (Medium, "states")],
    "calibration, while the IQ is written": [(Calibrator, "__call__")],
    "estimation, while the channels are written": [(Tracker, "update")],
    "handing those over, and waiting for them": [(Scribe, "append"), (Scribe, "wait")],
    "writing the result": [(ResultWriter, "append")],
}
SETTLING = 30  # snapshots that compile, and start the tracks and the writing process


class Screen(io.StringIO):
    def isatty(self):
        return True


def measure(count, seed, parent):
    """Totals by stage, each snapshot's seconds without the simulator, and whether all were ok."""
    times_s = []

    def timed(results):
        for _ in range(count):
            start_s = time.perf_counter() - totals["simulator"][1]
            yield next(results)
            times_s.append(time.perf_counter() - totals["simulator"][1] - start_s)

    with tempfile.TemporaryDirectory(dir=parent) as folder:
        setup = hwsync.init(Path(folder, "setup.toml"), room=True, seed=seed)
        plain = dict.fromkeys(("coherent", "transmit", "force"), False)
        results = stream_run(
            setup, Path(folder, "run"), None, track=True, seed=None, calibration=None, **plain
        )
        with contextlib.closing(results), stopwatch(STAGES, "capture and the rest") as totals:
            for _ in range(SETTLING):
                next(results)
            totals.clear()
            with (
                mock.patch.dict(os.environ, TERM="xterm", COLUMNS="100", LINES="40"),
                contextlib.redirect_stdout(Screen()),
            ):
                ok = print_live(timed(results))
    assert STAGES.keys() <= totals.keys(), "a stage was never entered"
    return totals, np.array(times_s), ok


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--snapshots", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, default=Path(), help="on the disk to be measured")
    options = parser.parse_args()
    count = options.snapshots
    totals, times_s, ok = measure(count, options.seed, options.folder)
    print(f"{f'Mean of {count} snapshots':44}{'own CPU':>17}{'elapsed':>11}")
    for stage, (cpu_s, elapsed_s) in totals.items():
        print(f"  {stage:47}{1e3 * cpu_s / count:9.1f} ms{1e3 * elapsed_s / count:8.1f} ms")
    print(f"{1 / times_s.mean():.1f} snapshots a second, the simulator aside")
    median, slow, slowest = 1e3 * np.percentile(times_s, [50, 95, 100])
    print(f"Elapsed: median {median:.0f} ms, 95% within {slow:.0f} ms, slowest {slowest:.0f} ms")
    print("All estimates are ok." if ok else "Some estimates are not ok.")


if __name__ == "__main__":
    main()
