"""A deadline around libiio calls, which can block for good in spite of their own timeout."""

import threading
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")


class Stalled(Exception):
    """The call is still running, and has been left behind."""


class Watchdog:
    """Runs calls one after another, each in a thread that cannot keep the process alive.

    The main thread only waits, so Ctrl-C reaches it at once.
    """

    def __init__(self, deadline_s: float) -> None:
        self._deadline_s = deadline_s
        self._interrupted: threading.Event | None = None

    def run(self, call: Callable[[], Result]) -> Result:
        # A call that Ctrl-C cut off may yet start a transmission, so it must end before `stop`.
        if self._interrupted is not None:
            self._interrupted.wait(self._deadline_s)
        results: list[Result] = []
        errors: list[Exception] = []
        done = self._interrupted = threading.Event()

        def work() -> None:
            try:
                results.append(call())
            except Exception as error:
                # A traceback would keep libiio's buffers, and so the device, busy.
                errors.append(error.with_traceback(None))
            finally:
                done.set()

        threading.Thread(target=work, daemon=True).start()
        finished = done.wait(self._deadline_s)
        self._interrupted = None
        if not finished:
            raise Stalled
        if errors:
            raise errors.pop()
        return results[0]
