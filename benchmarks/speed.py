"""Time per snapshot of both methods against Algorithm 1 in plain NumPy, in the same run.

python -m benchmarks.speed [--rounds N] [--threads N]

Each round times the baseline once, the paper's method 3 times and the default 30 times, so that
a change in the machine's load meets all three. Compilation is left out. With one thread the times
are CPU times, which other load disturbs less.
"""

import argparse
import os
import statistics
import time

import numba
from threadpoolctl import threadpool_limits

from benchmarks.baseline import algorithm_1
from benchmarks.reference import reference_case
from hwsync.estimator import default
from hwsync.estimator.paper import estimate as paper

METHODS = {
    "baseline": (algorithm_1, 1),
    "paper": (paper.estimate_snapshot, 3),
    "default": (default.estimate_snapshot, 30),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    numba.config.NUMBA_NUM_THREADS = arguments.threads
    paper.estimate_snapshot(*reference_case(0), iterations=1)

    times_s: dict[str, list[float]] = {name: [] for name in METHODS}
    clock = time.process_time if arguments.threads == 1 else time.perf_counter
    iterations = []
    for _ in range(arguments.rounds):
        for name, (estimate, count) in METHODS.items():
            # The commands hold BLAS to one thread. The baseline has no threads but those.
            with threadpool_limits(arguments.threads if name == "baseline" else 1):
                for _ in range(count):
                    case = reference_case(len(times_s[name]))
                    start = clock()
                    result = estimate(*case)
                    times_s[name].append(clock() - start)
                    if name == "paper":
                        iterations.append(len(result.history))

    print(f"{arguments.threads} thread(s), medians")
    baseline_s = statistics.median(times_s["baseline"])
    for name, values in times_s.items():
        median_s = statistics.median(values)
        print(f"  {name:10}{median_s:8.3f} s{baseline_s / median_s:8.1f} x  ({len(values)} runs)")
    print(f"  paper came to rest after {statistics.median(iterations):g} of 50 iterations")


if __name__ == "__main__":
    main()
