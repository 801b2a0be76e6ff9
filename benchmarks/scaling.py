"""How the default method's time and memory grow with the number of apertures.

python -m benchmarks.scaling [--runs N]
"""

import argparse
import resource
import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits

from tests.support import equations as eq
from tests.support import estimates as es

APERTURES = (4, 8, 16, 32, 64, 128)


def measure(count: int, seed: int) -> tuple[float, int, list[float]]:
    """Seconds, links with an unknown end, and each agent's error over its bound (NaN if not ok)."""
    rng = np.random.default_rng([count, seed])
    nodes, pairs, box_m = es.corridor(count, rng, anchors=3 if count > 4 else 2)
    channels = eq.noisy_channels(nodes, rng, pairs=pairs)
    start = time.process_time()
    result = es.estimate(nodes, channels, box_m=box_m)
    seconds = time.process_time() - start
    bound = es.bound(nodes, pairs=pairs, box_m=box_m)
    ratios = [
        (es.Error.of(estimate, nodes[name]).sizes / es.spreads(bound[name].covariance)).max()
        if estimate.status == "ok"
        else np.nan
        for name, estimate in result.apertures.items()
    ]
    return seconds, sum(link.state != "unused" for link in result.links), ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5, help="layouts of each size")
    runs = parser.parse_args().runs
    print("apertures  links  seconds  per link, against 4  ok    worst error / bound  peak MB")
    with threadpool_limits(1):
        measure(4, 0)  # compiles
        first = None
        for count in APERTURES:
            seconds, links, ratios = zip(*(measure(count, run) for run in range(runs)), strict=True)
            per_link, ratios = np.median(np.divide(seconds, links)), np.concatenate(ratios)
            first = first or per_link
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            peak_mb = peak / (1e6 if sys.platform == "darwin" else 1e3)
            print(
                f"{count:9} {np.median(links):6.0f} {np.median(seconds):8.3f}"
                f" {per_link / first:20.2f}  {np.isfinite(ratios).mean():4.0%}"
                f" {np.nanmax(ratios):20.1f} {peak_mb:8.0f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
