"""Appending to durable recordings from a second process, while this one does other work.

A thread would gain nothing, as h5py holds the interpreter's lock. The files stay with their own
writers, which begin and finish them, and which do the work until the process is ready.
"""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
from collections import deque
from collections.abc import Mapping, Sequence
from multiprocessing.connection import wait
from pathlib import Path
from typing import IO, Any, Self

from hwsync.model.errors import StorageError
from hwsync.model.geometry import State
from hwsync.model.signals import deferred_signals
from hwsync.recordings import output
from hwsync.recordings.writer import Writer

_ALONE = 8  # snapshots before the process starts: a short run would be over before it is ready
_PIPE_BYTES = 2**20
_CUT_OFF = (OSError, EOFError, pickle.UnpicklingError)


class Scribe:
    """A context manager that appends to open, durable writers. Leave it before them."""

    def __init__(self, writers: Sequence[Writer[Any]]) -> None:
        self._writers = writers
        self._process: Any = None  # a Popen with both pipes, while there is one
        self._count, self._ready = 0, False
        self._pending: deque[Writer[Any]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with deferred_signals():
            try:
                self.wait()
            finally:
                self._end()

    def append(self, writer: Writer[Any], item: Any, truth: Mapping[str, State]) -> None:
        """Add an item, which is on disk after `wait`.

        A snapshot goes to each writer in their order. If one fails, the later ones are spared.
        """
        place = self._writers.index(writer)
        with deferred_signals():
            if place == 0:
                self.wait()
                self._count += 1
                if self._count == _ALONE + 1:
                    self._start()
                elif not self._ready:
                    self._hand_over()
            if self._ready:
                self._pending.append(writer)
                with contextlib.suppress(OSError):  # `wait` finds that it has ended
                    _put((place, item, truth), self._process.stdin)
            else:
                writer.append(item, truth)

    def wait(self) -> None:
        """Return once all is on disk, or raise what prevented that."""
        with deferred_signals():
            failure = None
            while self._pending:
                writer = self._pending.popleft()
                try:
                    error = pickle.load(self._process.stdout)
                except _CUT_OFF as cause:
                    self._pending.clear()
                    raise StorageError(
                        f"The process that writes {self._writers[0].path} has ended, as it does "
                        f"when memory runs out. The {len(self._writers[-1])} finished snapshots "
                        "are safe, and --resume carries on."
                    ) from cause
                if not (failure := failure or error):
                    writer.note_deputy_append()
            if failure:
                raise failure

    def _start(self) -> None:
        if os.name != "posix" or not sys.executable:
            return
        with contextlib.suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, *(each.target for each in self._writers)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                pipesize=_PIPE_BYTES,
                env=os.environ
                | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
                process_group=0,  # Ctrl-C is for the run; this ends when its input does
            )

    def _hand_over(self) -> None:
        """Give the process the writers, if it is ready. One that failed to start is left out."""
        if self._process and wait([self._process.stdout], timeout=0):
            try:
                pickle.load(self._process.stdout)
                _put([writer.deputy() for writer in self._writers], self._process.stdin)
                self._ready = True
            except _CUT_OFF:
                self._end()

    def _end(self) -> None:
        if process := self._process:
            self._process = None
            with contextlib.suppress(OSError), process:
                process.kill()


def _put(message: Any, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe, protocol=5)
    pipe.flush()


def _serve(targets: list[str], requests: IO[bytes], answers: IO[bytes]) -> None:
    """Answer each request with the error that kept its item from being written, or None."""
    from hwsync.recordings import raw_file, snapshot_file  # noqa: F401  (before anyone waits)

    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a service manager sends it to all at once
    for target in targets:
        output.share_claim(Path(target))
    _put("ready", answers)
    writers, failure = pickle.load(requests), None
    while True:
        place, item, truth = pickle.load(requests)
        if not (place and failure):
            try:
                writers[place].append(item, truth)
                failure = None
            except Exception as error:
                failure = error
        _put(failure, answers)


if __name__ == "__main__":
    with contextlib.suppress(*_CUT_OFF):
        _serve(sys.argv[1:], sys.stdin.buffer, sys.stdout.buffer)
    os._exit(0)  # at once, for a run that resumes must wait for the claims
