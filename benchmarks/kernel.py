"""The likelihood kernel's rate against this machine's sgemm, at equal thread counts.

python -m benchmarks.kernel [--repeats N]
"""

import argparse
import functools
import os
import time
from collections.abc import Callable

import numba
import numpy as np
from threadpoolctl import threadpool_limits

from hwsync.estimator.kernel.plane_wave import PlaneWaveKernel
from tests.support.equations import CARRIER_HZ, FREQUENCIES_HZ, grid

FLOPS_PER_ENTRY = 8
PARTICLES = 10_000
SGEMM_SIZES = (512, 1024, 2048)


def fastest_s(work: Callable[[], object], repeats: int) -> float:
    """The least time: of the CPU for one thread, which other load disturbs less; else elapsed."""
    clock = time.thread_time if numba.config.NUMBA_NUM_THREADS == 1 else time.perf_counter
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def sgemm_flops(repeats: int, rng: np.random.Generator) -> float:
    """The best rate of a square float32 product."""
    rates = []
    for size in SGEMM_SIZES:
        left, right, out = rng.random((3, size, size), dtype=np.float32)
        product = functools.partial(np.matmul, left, right, out=out)
        rates.append(2 * size**3 / fastest_s(product, max(3, repeats * 512 // size)))
    return max(rates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100)
    repeats = parser.parse_args().repeats
    rng = np.random.default_rng(0)
    scattered = rng.uniform(-0.05, 0.05, (16, 3))
    cases = {
        "4 x 4 grids, 10 bins": (FREQUENCIES_HZ, grid()),
        "8 x 8 grids, 10 bins": (FREQUENCIES_HZ, grid(8, 8)),
        "16 scattered, 10 uneven": (FREQUENCIES_HZ + rng.uniform(0, 1e7, 10), scattered),
        "2 x 2 grids, 10 bins": (FREQUENCIES_HZ, grid(2, 2)),
    }
    directions = rng.standard_normal((2, PARTICLES, 3))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    particles = (rng.uniform(0, 10, PARTICLES), *directions)
    few = [column[:50] for column in particles]

    for threads in sorted({1, os.cpu_count() or 1}):
        numba.config.NUMBA_NUM_THREADS = threads
        with threadpool_limits(threads):
            peak = sgemm_flops(repeats, rng)
        time.sleep(0.5)  # idle BLAS threads spin for a while
        print(f"{threads} thread(s): sgemm {peak / 1e9:.0f} Gflop/s")
        print(f"  {'link':26}{'M particles/s':>14}{'of sgemm':>10}{'build':>9}{'50 particles':>14}")
        for name, (frequencies_hz, elements_m) in cases.items():
            shape = (len(frequencies_hz), len(elements_m), len(elements_m))
            channel = rng.standard_normal((*shape, 2)) @ [1, 1j]
            link = (channel, frequencies_hz, CARRIER_HZ, elements_m, elements_m)
            correlate = PlaneWaveKernel(*link).explained_energy
            rate = PARTICLES / fastest_s(functools.partial(correlate, *particles), repeats)
            build_us = 1e6 * fastest_s(functools.partial(PlaneWaveKernel, *link), repeats)
            call_us = 1e6 * fastest_s(functools.partial(correlate, *few), repeats)
            share = FLOPS_PER_ENTRY * channel.size * rate / peak
            print(f"  {name:26}{rate / 1e6:14.2f}{share:10.0%}{build_us:6.0f} us{call_us:11.0f} us")


if __name__ == "__main__":
    main()
