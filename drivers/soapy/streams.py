"""What the two directions share: a multi-channel stream, and SoapySDR's flags and error codes."""

from typing import Any

from hwsync.drivers.radio import StreamError
from hwsync.drivers.soapy.clock import SampleClock
from hwsync.model.errors import DeviceError

END_BURST, HAS_TIME = 2, 4
TIMEOUT, NOT_SUPPORTED = -1, -5

_LONGEST_FRAME_S = 60.0
_LATE = "late", "started too late. Raise lead_s."
_SLOW_HOST = "Lower the sample rate, or give the radio a faster link to the host."
_FAULTS = {
    TIMEOUT: ("timeout", "timed out. Check its cable, or raise timeout_s."),
    -2: _LATE,  # how UHD reports a late receive command
    -3: ("stream_error", "lost packets. Check its cable and the host's network buffers."),
    -4: ("overflow", f"overflowed. {_SLOW_HOST}"),
    NOT_SUPPORTED: ("stream_error", "does not support timed bursts. Use a radio that does."),
    -6: _LATE,
    -7: ("underflow", f"ran out of samples to send. {_SLOW_HOST}"),
}


class Stream:
    """One stream for all channels, so that they stay aligned. It opens when first needed."""

    direction: int

    def __init__(
        self, device: Any, channels: list[int], clock: SampleClock, options: Any, label: str
    ) -> None:
        self._device, self._channels, self._clock = device, channels, clock
        self._options, self._label = options, label
        self._handle: Any = None

    def close(self) -> None:
        """Drop the stream and all that is queued on it."""
        handle, self._handle = self._handle, None
        if handle is not None:
            self._device.closeStream(handle)

    def _activate(self, flags: int = 0, time_ns: int = 0, count: int = 0) -> None:
        if self._handle is None:
            self._handle = self._device.setupStream(self.direction, "CF32", self._channels)
        self._check(self._device.activateStream(self._handle, flags, time_ns, int(count)))

    def _seconds_until(self, tick: int) -> float:
        seconds = (self._clock.ns(tick) - self._device.getHardwareTime()) / 1e9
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
