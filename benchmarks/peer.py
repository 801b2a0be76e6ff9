"""hwsync against a pipeline built from PyPI: MUSIC on each link, then GTSAM.

pip install -e '.[benchmarks]'
python -m benchmarks.peer [CASE ...] [--runs N] [--seed N]

The cases are those of `benchmarks.accuracy`, and the pipeline is `benchmarks.peer_pipeline`. Both
take each snapshot in turn, on one thread, after one that is not timed. Figures are medians over all
agents, whatever their status; an estimate that is not reported counts as infinitely wrong.
"""

import argparse
import functools
import itertools
import time
import tomllib
from types import SimpleNamespace

import numpy as np
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from benchmarks.accuracy import DATA, SIMULATED, recorded
from hwsync.estimator.default import estimate_snapshot
from hwsync.model.setup import Setup
from hwsync.recordings.antenna_files import with_antenna_data
from tests.support import estimates as es

try:
    from benchmarks.peer_pipeline import Network
except ModuleNotFoundError as error:
    raise SystemExit(f"{error}. Run: pip install -e '.[benchmarks]'") from None

CASES = ("reference-spherical", "room", "dipole_lab")
GROSS_M = 0.1


def by_hwsync(trial, setup=None):
    rng = np.random.default_rng(0)
    return estimate_snapshot(setup or trial.setup, trial.snapshot, rng).apertures


def by_peer(trial, range_bias=False):
    solved = Network(trial.setup, trial.snapshot, range_bias).solve()
    return {
        name: SimpleNamespace(
            position_m=position_m,
            orientation_deg=Rotation.from_matrix(rotation).as_euler("ZYX", degrees=True),
            clock_offset_s=clock_offset_s,
        )
        for name, (position_m, rotation, clock_offset_s) in solved.items()
    }


def with_design_patterns(folder):
    """A data set's setup, with the patterns that the antennas' solver gave."""
    table = tomllib.loads((folder / "setup.toml").read_text())
    table["antennas"] = {"design": {"patterns": str(folder / "design_patterns.npz")}}
    for aperture in table["apertures"].values():
        aperture["antenna"] = "design"
    return with_antenna_data(Setup.model_validate(table))


def compare(trials, methods):
    """A row of the table for each method."""
    for method in methods.values():
        method(trials[0])
    errors, seconds = ({name: [] for name in methods} for _ in range(2))
    for trial, (name, method) in itertools.product(trials, methods.items()):
        start = time.process_time()
        found = method(trial)
        seconds[name].append(time.process_time() - start)
        errors[name] += [es.Error.of(each, trial.nodes[n]).sizes for n, each in found.items()]
    for name in methods:
        sizes = np.where(np.isnan(errors[name]), np.inf, errors[name])
        mm, deg, ps = np.median(sizes, axis=0) * [1e3, 1, 1e12]
        median_s = np.median(seconds[name])
        yield (
            f"  {name:32}{mm:8.2f}{deg:8.3f}{ps:8.1f}{np.mean(sizes[:, 0] > GROSS_M):12.1%}"
            f"{1e3 * median_s:8.1f}{median_s / np.median(seconds['peer']):13.2f}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help=", ".join(CASES))
    parser.add_argument("--runs", type=int, default=40, help="snapshots of each case, at most")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print(f"{'':34}{'mm':>8}{'deg':>8}{'ps':>8}{f'over {GROSS_M} m':>12}{'CPU ms':>8}  time / peer")
    for case in options.cases:
        methods = {"peer": by_peer, "hwsync": by_hwsync}
        if case in SIMULATED:
            rngs = (np.random.default_rng([options.seed, run]) for run in range(options.runs))
            trials = [SIMULATED[case][0](rng) for rng in rngs]
        elif (DATA / case).is_dir():
            trials = list(itertools.islice(recorded(case), options.runs))
            if (DATA / case / "design_patterns.npz").exists():
                setup = with_design_patterns(DATA / case)
                methods["peer, less the antennas' delay"] = functools.partial(
                    by_peer, range_bias=True
                )
                methods["hwsync, with their patterns"] = functools.partial(by_hwsync, setup=setup)
        else:
            print(f"{case}: skipped, {DATA / case} is absent")
            continue
        with threadpool_limits(1):
            print(
                f"{case}, {len(trials)} snapshots", *compare(trials, methods), sep="\n", flush=True
            )


if __name__ == "__main__":
    main()
