"""Signals that arrive in Python code which C code has called."""

import ctypes
import os
import signal
import sys
import weakref
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core import event

import hwsync
from hwsync.api.parallel import on_one_blas_thread
from hwsync.estimator.tracking.tracker import Tracker
from hwsync.model.signals import deferred_signals, exit_on_termination, handling
from hwsync.recordings.result_file import ResultReader

c_raise = ctypes.CDLL(None)["raise"]
c_raise.argtypes, c_raise.restype = [ctypes.c_int], ctypes.c_int


class Pair(NamedTuple):
    first: int
    second: int


@numba.njit
def arrays_after(number):
    c_raise(number)
    return np.zeros(1), np.zeros(1)


@numba.njit
def pair_after(number):
    c_raise(number)
    return Pair(1, 2), 3


@pytest.mark.parametrize("compiled", [arrays_after, pair_after])
@pytest.mark.parametrize(
    ("number", "raised"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_a_signal_in_compiled_code_is_raised_as_soon_as_that_returns(compiled, number, raised):
    trace, reached = sys.gettrace(), []
    with exit_on_termination(), pytest.raises(raised):
        on_one_blas_thread(lambda _: reached.append(compiled(int(number))), None)
    assert not reached
    assert sys.gettrace() is trace
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_ctrl_c_ends_a_compilation_which_can_then_be_begun_again():
    class Interrupter(event.Listener):
        def on_start(self, event):
            pass

        def on_end(self, event):
            signal.raise_signal(signal.SIGINT)

    double = numba.njit(lambda x: 2 * x)
    with event.install_listener("numba:run_pass", Interrupter()), pytest.raises(KeyboardInterrupt):
        on_one_blas_thread(double, 4)
    assert not double.signatures
    assert double(4) == 8


def test_ctrl_c_in_a_finalizer_is_not_lost():
    class Doomed:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        on_one_blas_thread(lambda _: bool(Doomed()), None)
    with pytest.raises(KeyboardInterrupt):
        on_one_blas_thread(lambda _: weakref.finalize(set(), os.kill, os.getpid(), 2), None)


def test_ctrl_c_leaves_no_module_half_imported(tmp_path, monkeypatch):
    (tmp_path / "slow_import.py").write_text("import signal\nsignal.raise_signal(2)\nwhole = True")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        on_one_blas_thread(__import__, "slow_import")
    assert sys.modules.pop("slow_import").whole


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 0), (signal.SIGTERM, 143)])
def test_a_run_ends_in_good_order_from_within_compiled_code(
    hwsync_cli, tmp_path, monkeypatch, number, status
):
    update = Tracker.update

    def interrupted(self, snapshot, rng):
        if snapshot.time_s > 0.01:
            arrays_after(int(number))
        return update(self, snapshot, rng)

    monkeypatch.setattr(Tracker, "update", interrupted)
    result = hwsync_cli("run", hwsync.init(tmp_path / "lab.toml"), "-o", tmp_path, "--jsonl")
    assert (result.exit_code, len(result.stdout.splitlines())) == (status, 1)
    with ResultReader(tmp_path / "results.h5") as reader:
        assert (len(reader), reader.finished) == (1, True)


def test_a_signal_that_is_ignored_stays_ignored():
    with handling({signal.SIGHUP: signal.SIG_IGN}), deferred_signals():
        assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
