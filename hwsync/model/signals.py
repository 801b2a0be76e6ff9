"""Making Ctrl-C and termination arrive where their exceptions unwind in good order."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

Handler = Callable[[int, FrameType | None], Any]

_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_ALL = [signal.SIGINT, *_ENDING]
# C code calls Python code of these. An exception there is lost, garbled, or crashes the caller.
_FRAGILE = {"numba", "llvmlite", "h5py", "threadpoolctl", "importlib", "weakref", "_weakrefset"}
_COMPILER_PASS = "_runPass"  # numba expects this to fail, so a long compilation can end there
_DEFERRING = ContextVar("deferring", default=False)
_PATIENCE_S = 10  # after which a repeated signal is raised anywhere, lest a stuck import hold it


@contextmanager
def safe_interrupts() -> Iterator[None]:
    """Let the present handlers of Ctrl-C and termination run only where they may safely raise."""
    present = {number: signal.getsignal(number) for number in _ALL}
    hasty = {n: h for n, h in present.items() if callable(h) and not isinstance(h, _Careful)}
    with handling({number: _Careful(handler) for number, handler in hasty.items()}):
        yield


@contextmanager
def exit_on_termination() -> Iterator[None]:
    """Turn the signals that would end the process on the spot into `SystemExit`."""
    leave = _Careful(lambda number, frame: sys.exit(128 + number))
    with handling({each: leave for each in _ENDING if signal.getsignal(each) == signal.SIG_DFL}):
        yield


@contextmanager
def deferred_signals() -> Iterator[None]:
    """Hold back Ctrl-C and termination until the block is done."""
    if _DEFERRING.get():  # an outer block holds them already, and changing handlers is slow
        yield
        return
    held: list[int] = []
    try:
        with handling(dict.fromkeys(_ALL, lambda number, frame: held.append(number))):
            token = _DEFERRING.set(True)
            try:
                yield
            finally:
                _DEFERRING.reset(token)
    finally:
        if held:
            signal.raise_signal(held[0])


@contextmanager
def handling(handlers: dict[signal.Signals, Handler]) -> Iterator[None]:
    """Give signals these handlers for a block."""

    def restore(number: signal.Signals, earlier: Any) -> None:
        if signal.getsignal(number) is handlers[number]:  # a generator's blocks need not nest
            signal.signal(number, earlier)

    with ExitStack() as stack:
        # Python lets only the main thread handle signals, and cannot restore a handler set from C.
        if threading.current_thread() is threading.main_thread():
            for number, handler in handlers.items():
                # What is ignored, as under nohup, must stay so for new processes too.
                if (earlier := signal.getsignal(number)) not in (None, signal.SIG_IGN):
                    stack.callback(restore, number, earlier)
                    signal.signal(number, handler)
        yield


class _Careful:
    """Runs a handler at once or, from within fragile code, as soon as that has returned.

    It waits as a debugger's "step out" does, which costs nothing until a signal comes.
    """

    def __init__(self, handler: Handler) -> None:
        self._handler = handler

    def __call__(self, number: int, frame: FrameType | None) -> None:
        waiting = sys.gettrace()
        if isinstance(waiting, _Waiting):
            if time.monotonic() > waiting.until_s:
                waiting.end(frame)
        elif caller := _caller_of_fragile(frame):
            _Waiting(self._handler, number, caller).begin()
        else:
            self._handler(number, frame)


class _Waiting:
    """A trace function that handles a signal when `caller` goes on, or between compiler passes."""

    def __init__(self, handler: Handler, number: int, caller: FrameType) -> None:
        self._handler, self._number, self._caller = handler, number, caller
        self._earlier = sys.gettrace(), caller.f_trace, caller.f_trace_opcodes
        self.until_s = time.monotonic() + _PATIENCE_S

    def begin(self) -> None:
        self._caller.f_trace, self._caller.f_trace_opcodes = self, True
        sys.settrace(self)

    def end(self, frame: FrameType | None) -> None:
        trace, self._caller.f_trace, self._caller.f_trace_opcodes = self._earlier
        sys.settrace(trace)
        self._handler(self._number, frame)

    def __call__(self, frame: FrameType, event: str, argument: Any) -> None:
        if frame is self._caller or frame.f_code.co_name == _COMPILER_PASS:
            self.end(frame)


def _caller_of_fragile(frame: FrameType | None) -> FrameType | None:
    """The frame that the outermost fragile call returns to. What called hwsync does not count."""
    found = caller = None
    while frame:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        # Compiled code returns a named tuple by calling its class.
        special = frame.f_code.co_name == "__del__" or package.startswith("namedtuple_")
        if special or package in _FRAGILE:
            caller = frame.f_back
        elif package == "hwsync":
            found = caller
        frame = frame.f_back
    return found
