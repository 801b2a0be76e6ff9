"""The likelihood kernel's rate against this machine's sgemm, at equal thread counts.

python -m benchmarks.kernel [--runs N]

The rate counts the float32 multiply-adds that the loop executes, at two flops each. Work that
folding saves is not counted, nor are the phases, which are formed in float64.
"""

import argparse
import functools
import os
import time
from collections.abc import Callable

import numba
import numpy as np
from llvmlite import binding
from threadpoolctl import threadpool_info, threadpool_limits

from hwsync.estimator.kernel.layout import Layout, layout_of
from hwsync.estimator.kernel.plane_wave import PlaneWaveKernel
from tests.support.equations import CARRIER_HZ, FREQUENCIES_HZ, grid

MULTIPLY_ADDS_PER_ANGLE = 19  # the sine and cosine in kernel/loop.py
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


def executed_flops(layout: Layout, channel: np.ndarray) -> int:
    """For one particle. A complex term takes two multiply-adds, or four with a complex factor."""
    outer, middle, inner, _ = layout.arrange(channel.astype(np.complex64)).shape
    by_outer, by_middle = (4 if is_complex else 2 for is_complex in layout.axes[:2, 3])
    sums = outer * (by_outer + middle * (by_middle + 2 * inner))
    return 2 * (sums + MULTIPLY_ADDS_PER_ANGLE * len(layout.slopes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", "--repeats", type=int, default=50)
    repeats = parser.parse_args().runs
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

    # A BLAS that does not know the processor may use narrower vectors than the kernel does.
    blas = {f"{it['internal_api']} for {it.get('architecture')}" for it in threadpool_info()}
    vectors = "AVX-512" if binding.get_host_cpu_features().get("avx512f") else "no AVX-512"
    print(f"processor {binding.get_host_cpu_name()} with {vectors}; {', '.join(sorted(blas))}")
    for threads in sorted({1, os.cpu_count() or 1}):
        numba.config.NUMBA_NUM_THREADS = threads
        with threadpool_limits(threads):
            peak = sgemm_flops(repeats, rng)
        time.sleep(0.5)  # idle BLAS threads spin for a while
        print(f"{threads} thread(s): sgemm {peak / 1e9:.0f} Gflop/s")
        print(
            f"  {'link':26}{'M particles/s':>14}{'flops/entry':>13}{'Gflop/s':>9}{'of sgemm':>10}"
            f"{'build':>9}{'50 particles':>14}"
        )
        for name, (frequencies_hz, elements_m) in cases.items():
            shape = (len(frequencies_hz), len(elements_m), len(elements_m))
            channel = rng.standard_normal((*shape, 2)) @ [1, 1j]
            link = (channel, frequencies_hz, CARRIER_HZ, elements_m, elements_m)
            correlate = PlaneWaveKernel(*link).explained_energy
            rate = PARTICLES / fastest_s(functools.partial(correlate, *particles), repeats)
            build_us = 1e6 * fastest_s(functools.partial(PlaneWaveKernel, *link), repeats)
            call_us = 1e6 * fastest_s(functools.partial(correlate, *few), repeats)
            flops = executed_flops(layout_of(*link[1:]), channel)
            print(
                f"  {name:26}{rate / 1e6:14.2f}{flops / channel.size:13.1f}"
                f"{flops * rate / 1e9:9.0f}{flops * rate / peak:10.0%}"
                f"{build_us:6.0f} us{call_us:11.0f} us"
            )


if __name__ == "__main__":
    main()
