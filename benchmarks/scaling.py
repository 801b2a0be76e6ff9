"""How the default method and the bound grow with the number of apertures.

python -m benchmarks.scaling [APERTURES ...] [--runs N] [--seed N]

4 x 4 arrays stand at random on a floor, with about 7 neighbours each and an anchor in every 60,
at 10 dB with spherical waves. Each size runs in a process of its own. Times are medians of CPU time
without compilation; the peak memory includes the channels, and is read before any bound.
"covered" is the share of `ok` estimates with the truth in their 95% region, and "u/e" the median
uncertainty of their positions over the median error. Errors of one layout are strongly correlated,
so judge both over several layouts. Name 1000 to run that size, which takes longer.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.stats import chi2
from threadpoolctl import threadpool_limits

import hwsync
from hwsync.estimator.default import estimate_snapshot
from hwsync.model.setup import Setup
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import networks
from tests.support.plans import planned_table

APERTURES = (4, 16, 64, 250)
NEIGHBOURS = 6
HEADING = (
    "apertures  runs  links  seconds  ms/link  against first     ok  covered   u/e  median mm"
    "  worst/sd  peak MB  CRB s  bound s  bound ok"
)


def timed(work, *arguments, **options):
    start = time.process_time()
    return work(*arguments, **options), time.process_time() - start


def estimated(nodes, pairs, box_m, rng):
    """CPU seconds, and for each agent: ok, covered, its position's error and uncertainty in m."""
    channels = {}
    for pair in pairs:  # in the precision of a recording, and never all in double
        (channel,) = eq.noisy_channels(nodes, rng, 10, eq.spherical_channel, [pair]).values()
        channels[pair] = channel.astype(np.complex64)
    setup, snapshot = es.setup_of(nodes, box_m=box_m), es.snapshot_of(channels)
    result, seconds = timed(estimate_snapshot, setup, snapshot, rng)
    scores = []
    for name, estimate in result.apertures.items():
        if estimate.status != "ok":
            scores.append((False, False, np.inf, np.inf))
            continue
        error = es.Error.of(estimate, nodes[name])
        covered = chi2.sf(error.chi_squared(estimate.covariance), 7) > 0.05
        scores.append((True, covered, error.sizes[0], es.spreads(estimate.covariance)[0]))
    return seconds, scores


def bounded(nodes, pairs, box_m):
    """CPU seconds of `cramer_rao_bound` and of `hwsync.bound`, and the share that is determined."""
    direct, direct_s = timed(es.bound, nodes, pairs=pairs, box_m=box_m)
    table = planned_table(nodes, neighbours=NEIGHBOURS) | eq.setup_table(nodes, box_m=box_m)
    planned, planned_s = timed(hwsync.bound, Setup.model_validate(table))
    ok = [each.status == "ok" for each in planned.apertures.values()]
    assert ok == [each.status == "ok" for each in direct.values()]
    return direct_s, planned_s, np.mean(ok)


def measure(count, runs, seed):
    """Seconds for each link, and a row of the table with a gap for their ratio."""
    with threadpool_limits(1):
        for size in 4, 60:  # loads the compiled code, for dense and for sparse graphs
            rng = np.random.default_rng(size)
            small = networks.floor(size, rng)
            estimated(*small, rng)
            bounded(*small)
        rngs = [np.random.default_rng([seed, count, run]) for run in range(runs)]
        layouts = [networks.floor(count, rng, NEIGHBOURS) for rng in rngs]
        found = [estimated(*layout, rng) for layout, rng in zip(layouts, rngs, strict=True)]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        direct_s, planned_s, determined = zip(*(bounded(*each) for each in layouts), strict=True)
    peak_mb = peak / (1e6 if sys.platform == "darwin" else 1e3)
    seconds, scores = zip(*found, strict=True)
    links = [len(pairs) for _, pairs, _ in layouts]
    per_link_s = np.median(np.divide(seconds, links))
    ok, covered, errors_m, spreads_m = np.concatenate(scores).T
    honesty = f"{'-':>9}{'-':>6}{'-':>11}{'-':>10}"
    if (ok := ok > 0).any():
        honesty = (
            f"{covered[ok].mean():9.1%}{np.median(spreads_m[ok]) / np.median(errors_m[ok]):6.2f}"
            f"{1e3 * np.median(errors_m):11.1f}{(errors_m[ok] / spreads_m[ok]).max():10.1f}"
        )
    return per_link_s, (
        f"{count:9}{runs:6}{np.median(links):7.0f}{np.median(seconds):9.3f}{1e3 * per_link_s:9.2f}"
        f"{{:15.2f}}{ok.mean():7.1%}{honesty}{peak_mb:9.0f}"
        f"{np.median(direct_s):7.2f}{np.median(planned_s):9.2f}{np.mean(determined):10.1%}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("apertures", nargs="*", type=int, default=APERTURES)
    parser.add_argument("--runs", type=int, help="layouts of each size; by default 1 to 30")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print(HEADING)
    first_s = None
    for count in options.apertures:
        runs = options.runs or -(-120 // count)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            per_link_s, row = process.submit(measure, count, runs, options.seed).result()
        first_s = first_s or per_link_s
        print(row.format(per_link_s / first_s), flush=True)


if __name__ == "__main__":
    main()
