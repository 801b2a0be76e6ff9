"""What the two directions share: a multi-channel stream, and SoapySDR's flags and error codes."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from hwsync.drivers.radio import StreamError
from hwsync.drivers.soapy.clock import SampleClock
from hwsync.drivers.soapy.options import parse_address
from hwsync.model.errors import DeviceError

Result = TypeVar("Result")

END_BURST, HAS_TIME = 2, 4
TIMEOUT, NOT_SUPPORTED = -1, -5

_LONGEST_FRAME_S = 60.0
_LATE = "late", "started too late. Raise lead_s."
_SLOW_HOST = "Lower the sample rate, or give the radio a faster link to the host."
_FAULTS = {
    TIMEOUT: ("timeout", "timed out. Check its cable, or raise timeout_s."),
    -2: _LATE,  # how UHD reports a late receive command
    -3: ("stream_error", "lost packets. Check its cable and the host's network buffers."),
    -4: ("overflow", f"overflowed. {_SLOW_HOST} `hwsync doctor` measures its buffer."),
    NOT_SUPPORTED: ("stream_error", "does not support timed bursts. Use a radio that does."),
    -6: _LATE,
    -7: ("underflow", f"ran out of samples to send. {_SLOW_HOST}"),
}


def in_background(call: Callable[[], Result]) -> Future[Result]:
    """Wait on the future, not on its thread: after Ctrl-C, `Thread.join` can return too early."""
    future: Future[Result] = Future()

    def work() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return future


class Stream:
    """One stream for all channels, so that they stay aligned."""

    direction: int
    clock: SampleClock  # known only once both streams are open, which can change it

    def __init__(self, device: Any, channels: list[int], options: Any, label: str) -> None:
        self._device, self._channels = device, channels
        self._options, self._label = options, label
        self._handle: Any = None

    def open(self) -> None:
        """Best done between frames: it can take longer than `lead_s`."""
        if self._handle is None:
            arguments = parse_address(self._options.stream_args)
            self._handle = self._device.setupStream(
                self.direction, "CF32", self._channels, arguments
            )

    def close(self) -> None:
        """Drop the stream and all that is queued on it."""
        handle, self._handle = self._handle, None
        if handle is not None:
            self._device.closeStream(handle)

    def _activate(self, flags: int = 0, time_ns: int = 0, count: int = 0) -> None:
        self.open()
        self._check(self._device.activateStream(self._handle, flags, time_ns, int(count)))

    def _seconds_until(self, tick: int) -> float:
        seconds = (self.clock.ns(tick) - self._device.getHardwareTime()) / 1e9
        if seconds > _LONGEST_FRAME_S:
            raise DeviceError(
                f"{self._label} has had its clock set back. "
                "See that no other program uses it, and capture again."
            )
        return max(seconds, 0.0)

    def _check(self, code: int) -> int:
        """SoapySDR returns stream errors as negative counts."""
        if code < 0:
            flag, problem = _FAULTS.get(code, ("stream_error", f"failed with code {code}."))
            raise StreamError(f"{self._label} {problem}", flag)
        return code
