"""Time spent in chosen functions, without a profiler's overhead on all the others."""

import contextlib
import functools
import time
from collections import defaultdict
from unittest import mock

import numpy as np


@contextlib.contextmanager
def stopwatch(stages, rest="other"):
    """Yields {stage: [CPU seconds, elapsed seconds]}, which grows while the block runs.

    A stage that calls another is not charged for it, so the stages and `rest` sum to the whole.

    Args:
        stages: For each stage, its functions as (class or module, name).
    """
    totals, running, last = defaultdict(lambda: np.zeros(2)), [rest], _now()

    def charge():
        nonlocal last
        before, last = last, _now()
        totals[running[-1]] += last - before

    def watched(stage, function):
        @functools.wraps(function)
        def call(*arguments, **options):
            charge()
            running.append(stage)
            try:
                return function(*arguments, **options)
            finally:
                charge()
                running.pop()

        return call

    with contextlib.ExitStack() as patches:
        for stage, functions in stages.items():
            for owner, name in functions:
                function = watched(stage, getattr(owner, name))
                patches.enter_context(mock.patch.object(owner, name, function))
        last = _now()
        yield totals
        charge()


def _now():
    return np.array([time.process_time(), time.perf_counter()])
