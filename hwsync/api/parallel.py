"""One ordered map, here, in local processes or on a Dask cluster, with the same results."""

import contextlib
import functools
import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from hwsync.model.errors import HwsyncError, InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_TASKS_PER_WORKER = 4
# The BLAS thread limit belongs to the whole process, so the threads of a Dask worker take turns.
_ONE_TASK_AT_A_TIME = threading.RLock()


def generator_for(seed: int, index: int) -> np.random.Generator:
    """The random numbers of item `index`, whoever works on it and in whatever order."""
    if seed < 0:
        raise InputError(f"The seed is {seed}; give 0 or more.")
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))


def ordered_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Generator[Result, None, None]:
    """Yield `function(item)` in the order of `items`, holding only a few items per worker.

    Args:
        function: Picklable: a module's function, or a `functools.partial` of one.
        jobs: The number of local processes; 1 works in this one.
        scheduler: The address of a Dask scheduler, instead of `jobs`.
    """
    if jobs < 1:
        raise InputError(f"jobs is {jobs}; give 1 or more.")
    if jobs > 1 and scheduler is not None:
        raise InputError("Give --jobs or --scheduler, not both: a cluster brings its own workers.")
    task = functools.partial(on_one_blas_thread, function)
    if scheduler is not None:
        from hwsync.api.cluster import cluster_workers

        workers = cluster_workers(scheduler)
    elif jobs > 1:
        workers = _process_workers(jobs)
    else:
        yield from map(task, items)
        return
    with workers as (submit, count_workers):
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(submit(task, item))
            while len(pending) >= _TASKS_PER_WORKER * count_workers():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def on_one_blas_thread(function: Callable[[Item], Result], item: Item) -> Result:
    """`function(item)`. Threaded BLAS is slower on small matrices, and sums in another order."""
    with _ONE_TASK_AT_A_TIME, _thread_pools().limit(limits=1, user_api="blas"):
        return function(item)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy brings its own BLAS, which is found only once loaded)

    return ThreadpoolController()


@contextlib.contextmanager
def _process_workers(jobs: int) -> Iterator[tuple[Callable[..., Future], Callable[[], int]]]:
    # Forking would copy open HDF5 files and the locks of running threads.
    context = multiprocessing.get_context("spawn")
    threads = max(1, (os.cpu_count() or 1) // jobs)
    executor = ProcessPoolExecutor(jobs, context, _start_worker, (threads,))
    try:
        yield executor.submit, lambda: jobs
    except BrokenProcessPool as error:
        raise HwsyncError(
            "A worker process died, as it does when memory runs out: use fewer jobs. "
            'In a script, call hwsync under `if __name__ == "__main__":`.'
        ) from error
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


def _start_worker(threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all
    if "numba" not in sys.modules:  # numba refuses a change once it has read the variable
        os.environ.setdefault("NUMBA_NUM_THREADS", str(threads))
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
