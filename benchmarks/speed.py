"""Time for a snapshot: against a release, by stage, and against the paper's algorithm.

git worktree add ../release 5a122c6
python -m benchmarks.speed [PART ...] [--release ../release] [--runs N] [--seed N] [--threads N]

release   CPU time of a cold snapshot, which no track helps. Each checkout has a process of its own,
          and the two take each snapshot in turn.
stages    The default method's share of CPU time in each stage.
baseline  The reference scenario by Algorithm 1 in plain NumPy, `--method paper` and the default.

Compilation is left out everywhere.
"""

import argparse
import contextlib
import os
import pickle
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.accuracy import DATA, SIMULATED, recorded
from benchmarks.baseline import algorithm_1
from benchmarks.reference import reference_case
from benchmarks.stopwatch import stopwatch
from hwsync.estimator import default
from hwsync.estimator.focusing import Focus
from hwsync.estimator.inference import Inference
from hwsync.estimator.links import fitting
from hwsync.estimator.paper import estimate as paper
from hwsync.estimator.verdict import Verdict

CASES = {"free space": "reference-spherical", "room": "room", "wifi_robot": "wifi_robot"}
STAGES = {
    "preparing the links": [(Inference, "observe")],
    "finding each link's paths": [(fitting, "first_fits")],
    "belief propagation": [(Inference, "_propagate")],
    "fitting direct paths and echoes": [(Focus, "first_look"), (Focus, "refit")],
    "learning the elements' errors": [(Focus, "_learn")],
    "error scales and Gauss-Newton": [(Inference, "_finish")],
    "verdict and report": [(Verdict, "__init__"), (default, "report")],
}

# It uses only what the release has too, and is sent nothing but plain data.
WORKER = """
import pathlib, pickle, sys, time
import numpy as np
from hwsync.estimator import default
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Link, Snapshot
assert pathlib.Path.cwd() in pathlib.Path(default.__file__).resolve().parents, default.__file__
while sys.stdin.buffer.peek(1):
    table, frequencies_hz, links = pickle.load(sys.stdin.buffer)
    setup = Setup.model_validate(table)
    snapshot = Snapshot(frequencies_hz, tuple(Link(*link) for link in links))
    start = time.process_time()
    default.estimate_snapshot(setup, snapshot, np.random.default_rng(0))
    print(time.process_time() - start, flush=True)
"""


def cases(options):
    """Each case's trials. The first is for compiling, and a recording's are taken again."""
    for label, case in CASES.items():
        if case in SIMULATED:
            rngs = (np.random.default_rng([options.seed, n]) for n in range(options.runs + 1))
            yield label, [SIMULATED[case][0](rng) for rng in rngs]
        elif (DATA / case).is_dir():
            yield label, [next(recorded(case))] * (1 + max(options.runs // 10, 1))
        else:
            print(f"  {label}: skipped, {DATA / case} is absent")


@contextlib.contextmanager
def timer_in(checkout):
    """Yields a function from a trial to the CPU seconds that this checkout takes for it."""
    with subprocess.Popen(
        [sys.executable, "-c", WORKER],
        cwd=checkout,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as worker:

        def seconds(trial):
            table = trial.setup.model_dump(exclude_defaults=True, by_alias=True)
            links = [(link.rx, link.tx, link.channel) for link in trial.snapshot.links]
            pickle.dump((table, trial.snapshot.frequencies_hz, links), worker.stdin)
            worker.stdin.flush()
            if not (answer := worker.stdout.readline()):
                raise SystemExit(f"The estimator in {checkout} failed; see above.")
            return float(answer)

        yield seconds


def release(options):
    if options.release is None:
        print("Against a release: skipped; give --release")
        return
    print(f"{'Cold snapshot, median CPU time':32}{'release':>9}{'now':>11}  times faster")
    checkouts, every = (options.release, Path(__file__).parents[1]), list(cases(options))
    for checkout in checkouts:  # apart, since a process that has compiled stays slower
        with timer_in(checkout) as seconds:
            for _, trials in every:
                seconds(trials[0])
    with timer_in(checkouts[0]) as before, timer_in(checkouts[1]) as now:
        for label, trials in every:
            before_s, now_s = np.median([(before(it), now(it)) for it in trials][1:], axis=0)
            print(
                f"  {f'{label}, {len(trials) - 1} runs':28}{before_s:9.3f} s{now_s:9.3f} s"
                f"{before_s / now_s:14.2f}",
                flush=True,
            )


def stages(options):
    columns = {}
    for label, trials in cases(options):
        rng = np.random.default_rng(0)
        with threadpool_limits(1):
            default.estimate_snapshot(trials[0].setup, trials[0].snapshot, rng)
            with stopwatch(STAGES) as totals:
                for trial in trials[1:]:
                    default.estimate_snapshot(trial.setup, trial.snapshot, rng)
        columns[label] = {
            stage: totals[stage][0] / (len(trials) - 1) for stage in [*STAGES, "other"]
        }
    whole_s = {label: sum(column.values()) for label, column in columns.items()}
    print(f"{'Share of CPU time':34}", *(f"{label:>11}" for label in columns))
    for stage in [*STAGES, "other"]:
        print(f"  {stage:32}", *(f"{columns[it][stage] / whole_s[it]:11.0%}" for it in columns))
    print(f"  {'mean of all':32}", *(f"{1e3 * it:8.0f} ms" for it in whole_s.values()), flush=True)


def baseline(options):
    """Each round meets all three methods with the same load on the machine."""
    methods = {
        "baseline": (algorithm_1, 1),
        "paper": (paper.estimate_snapshot, 3),
        "default": (default.estimate_snapshot, 30),
    }
    numba.config.NUMBA_NUM_THREADS = options.threads
    paper.estimate_snapshot(*reference_case(0), iterations=1)
    default.estimate_snapshot(*reference_case(0))
    times_s, iterations = {name: [] for name in methods}, []
    clock = time.process_time if options.threads == 1 else time.perf_counter
    for _ in range(max(options.runs // 100, 1)):
        for name, (estimate, count) in methods.items():
            # The commands hold BLAS to one thread. The baseline has no threads but those.
            with threadpool_limits(options.threads if name == "baseline" else 1):
                for _ in range(count):
                    case = reference_case(len(times_s[name]))
                    start = clock()
                    result = estimate(*case)
                    times_s[name].append(clock() - start)
                    if name == "paper":
                        iterations.append(len(result.history))
    remarks = {
        "baseline": "Algorithm 1 in NumPy, 50 iterations",
        "paper": f"the same algorithm, at rest after {np.median(iterations):g} iterations",
        "default": "another algorithm: this ratio compares algorithms, not code",
    }
    print(f"Against the NumPy baseline, {options.threads} thread(s), medians")
    for name, values in times_s.items():
        ratio = np.median(times_s["baseline"]) / np.median(values)
        print(f"  {name:10}{np.median(values):8.3f} s{ratio:8.1f} x  {remarks[name]}")


def main():
    parts = {part.__name__: part for part in (release, stages, baseline)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--release", type=Path, help="a checkout to compare with")
    parser.add_argument("--runs", type=int, default=100, help="of each simulated case")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int, default=1, help="for the part `baseline`")
    options = parser.parse_args()
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"there is no part {min(unknown)}; choose from {', '.join(parts)}")
    if options.release and not (options.release / "estimator").is_dir():
        parser.error(f"{options.release} is not a checkout of hwsync")
    for part in options.parts:
        parts[part](options)


if __name__ == "__main__":
    main()
