"""Handing a run's snapshots to the view's own process, without ever waiting for it.

Figures are worked out there, so that they never hold the interpreter's lock while radios wait.
"""

import contextlib
import dataclasses
import logging
import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from typing import Self

from hwsync.model.results import SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.view.address import listen
from hwsync.view.board import TRAIL_SNAPSHOTS, Moment, clipped_receivers

_PAUSE_S = 0.15  # between two batches
_LAST_WORDS_S = 2.5  # for the page to get the last snapshot
_NICENESS = 10

_Note = tuple[int, SnapshotEstimate, set[str]]

_log = logging.getLogger(__name__)


class Feed:
    """A context manager that serves the live view.

    The process gets pickles: first the host, the name and the setup, then batches. A batch is the
    latest Moment, and the arguments of `Board.add` for each snapshot since the batch before.
    """

    def __init__(self, setup: Setup, address: str | None, name: str) -> None:
        self._setup, self._address, self._name = setup, address, name
        self._notes: deque[_Note] = deque(maxlen=TRAIL_SNAPSHOTS)
        self._latest: deque[Moment] = deque(maxlen=1)
        self._started, self._ended = False, threading.Event()

    def __enter__(self) -> Self:
        socket, host = listen(self._address)
        with socket:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "hwsync.view.process", str(socket.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[socket.fileno()],
                env=os.environ
                | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
                process_group=0,  # Ctrl-C is for the run; the view ends when its input does
            )
        with contextlib.suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, self._process.pid, os.nice(0) + _NICENESS)
        self._sender = threading.Thread(target=self._send, args=[host], daemon=True)
        self._sender.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._ended.set()
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_LAST_WORDS_S if self._started else 0)
        finally:
            self._process.kill()
            self._process.wait()
            self._sender.join()

    def show(self, moment: Moment) -> None:
        """Offer a snapshot. It returns at once; what the view has no time for is dropped."""
        self._started = True
        slim = SnapshotEstimate(without_beliefs(moment.estimate).apertures, moment.estimate.links)
        self._notes.append((moment.index, slim, clipped_receivers(moment.raw)))
        self._latest.append(moment)

    def _send(self, host: str) -> None:
        assert self._process.stdin
        try:
            with self._process.stdin as pipe:
                pickle.dump((host, self._name, self._setup), pipe, protocol=5)
                ended = False
                while not ended:
                    pipe.flush()
                    ended = self._ended.wait(_PAUSE_S)
                    if self._latest:
                        pickle.dump(self._batch(), pipe, protocol=5)
        except OSError:
            if not self._ended.is_set():
                _log.warning("The live view has stopped. The run goes on.")

    def _batch(self) -> tuple[Moment, list[_Note]]:
        moment = self._latest.pop()
        notes = [self._notes.popleft() for _ in range(len(self._notes))]
        whole = dataclasses.replace(moment.estimate, history=(), cross_covariance=None)
        return dataclasses.replace(moment, estimate=whole), notes


def without_beliefs(estimate: SnapshotEstimate) -> SnapshotEstimate:
    """The estimate as it is when nobody asks for particles."""
    apertures = {
        name: dataclasses.replace(aperture, belief=None)
        for name, aperture in estimate.apertures.items()
    }
    return dataclasses.replace(estimate, apertures=apertures)
