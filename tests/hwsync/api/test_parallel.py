import itertools
import multiprocessing
import os
import time
from multiprocessing.connection import wait

import pytest
import threadpoolctl

from hwsync.api.parallel import generator_for, ordered_map
from hwsync.model.errors import HwsyncError, InputError


@pytest.mark.parametrize("jobs", [1, 2])
def test_results_keep_their_order_and_an_endless_input_is_read_only_as_needed(jobs):
    source = itertools.count()
    results = ordered_map(abs, (-number for number in source), jobs=jobs)
    assert list(itertools.islice(results, 50)) == list(range(50))
    results.close()
    assert next(source) <= 50 + 4 * jobs


def test_a_slow_item_is_not_overtaken():
    programs = ["__import__('time').sleep(0.3) or 'slow'", "'quick'"]
    assert list(ordered_map(eval, programs, jobs=2)) == ["slow", "quick"]


def test_blas_has_one_thread_inside_and_its_own_number_again_afterwards():
    def threads(_):
        pools = threadpoolctl.threadpool_info()
        return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    assert list(ordered_map(threads, [0])) == [{1}]
    with threadpoolctl.threadpool_limits(2, "blas"):
        assert list(ordered_map(threads, [0])) == [{1}]
        assert threads(0) == {2}


def test_an_error_in_a_worker_arrives_as_itself():
    with pytest.raises(ValueError, match="non-negative"):
        list(ordered_map(time.sleep, [0, -1], jobs=2))


def test_work_that_is_no_longer_wanted_is_abandoned():
    others = set(multiprocessing.active_children())
    results = ordered_map(time.sleep, [0, 3600, 3600], jobs=2)
    next(results)
    workers = set(multiprocessing.active_children()) - others
    results.close()
    assert workers
    assert all(wait([worker.sentinel], timeout=60) for worker in workers)


def test_a_dead_worker_is_one_message():
    with pytest.raises(HwsyncError, match="worker process died"):
        list(ordered_map(os._exit, [1], jobs=2))


@pytest.mark.parametrize("split", [{"jobs": 0}, {"jobs": 2, "scheduler": "tcp://127.0.0.1:1"}])
def test_a_senseless_split_is_refused(split):
    with pytest.raises(InputError, match="jobs"):
        list(ordered_map(abs, [1], **split))


def test_each_seed_and_index_has_its_own_repeatable_numbers():
    pairs = list(itertools.product(range(4), repeat=2))
    first, again = ([generator_for(*pair).random() for pair in pairs] for _ in range(2))
    assert first == again
    assert len(set(first)) == len(pairs)
