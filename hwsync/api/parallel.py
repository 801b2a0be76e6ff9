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
from multiprocessing.connection import Connection
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from hwsync.model.errors import HwsyncError, InputError
from hwsync.model.signals import deferred_signals, safe_interrupts

Item = TypeVar("Item")
Result = TypeVar("Result")

_TASKS_PER_WORKER = 4
# The BLAS thread limit belongs to the whole process, so the threads of a Dask worker take turns.
_ONE_TASK_AT_A_TIME = threading.RLock()
# A worker that ended halfway through sending a result would leave its parent waiting for the rest.
_BETWEEN_TASKS = threading.RLock()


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
    with safe_interrupts(), _ONE_TASK_AT_A_TIME, _thread_pools().limit(limits=1, user_api="blas"):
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
    unwanted, wanted = context.Pipe(duplex=False)
    executor = ProcessPoolExecutor(jobs, context, _start_worker, (threads, unwanted))

    def submit(*call: Any) -> Future:
        with deferred_signals(), _children_deaf_to_ctrl_c():
            return executor.submit(_abandonable, *call)

    try:
        yield submit, lambda: jobs
    except BrokenProcessPool as error:
        raise HwsyncError(
            "A worker process died, as it does when memory runs out: use fewer jobs. "
            'In a script, call hwsync under `if __name__ == "__main__":`.'
        ) from error
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
        wanted.close()  # or Python's exit would wait for the estimates under way
        unwanted.close()


@contextlib.contextmanager
def _children_deaf_to_ctrl_c() -> Iterator[None]:
    """A new process inherits the mask, which covers the imports ahead of `_start_worker`."""
    with contextlib.ExitStack() as stack:
        if hasattr(signal, "pthread_sigmask"):
            earlier = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, earlier)
        yield


def _start_worker(threads: int, unwanted: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all
    if "numba" not in sys.modules:  # numba refuses a change once it has read the variable
        os.environ.setdefault("NUMBA_NUM_THREADS", str(threads))
    threading.Thread(target=_exit_when, args=[unwanted], daemon=True).start()


def _abandonable(task: Callable[[Item], Result], item: Item) -> Result:
    with contextlib.suppress(RuntimeError):  # not held before the first task, or its imports
        _BETWEEN_TASKS.release()
    try:
        return task(item)
    finally:
        _BETWEEN_TASKS.acquire()


def _exit_when(unwanted: Connection) -> None:
    """The pipe ends when the parent closes it, or dies."""
    with contextlib.suppress(OSError):
        unwanted.poll(None)
    _BETWEEN_TASKS.acquire(timeout=5)
    os._exit(1)
