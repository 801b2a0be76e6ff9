"""Recording windows from a SoapySDR device, with every sample accounted for."""

import time
from collections.abc import Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass

import numpy as np

from hwsync.drivers.radio import Recording, StreamError, Window
from hwsync.drivers.soapy.streams import END_BURST, HAS_TIME, TIMEOUT, Stream, in_background
from hwsync.drivers.soapy.tuner import RX

_LEAST_GAP = 4096  # samples; nearer windows share a command, as the device needs time between two
_WHOLE_WORDS = 16  # samples; a device rounds any other count up, and keeps the rest for later
_PROBE_AHEAD_S = 0.05
_MAX_START_ERROR = 2  # ticks; a decimator may start on its own grid


@dataclass
class _Run:
    """Consecutive samples, the answer to one stream command."""

    start: int
    end: int
    windows: list[Window]


class Receiver(Stream):
    """The receiving stream.

    Attributes:
        starts_on_time: Whether even a window without a tick is given a start time.
    """

    direction = RX
    starts_on_time = False
    _runs: Sequence[_Run] = ()
    _untimed: Window | None = None
    _reader: Future[list[Recording]] | None = None
    _stopping = False

    def arm(self, windows: Sequence[Window]) -> None:
        self._join_reader()
        self._untimed = windows[0] if windows and windows[0].tick is None else None
        self._runs = [] if self._untimed else self._request(windows)

    def start_reading(self) -> None:
        """In a thread, since the device holds only so much while other radios are being read."""
        if self._reader is None:
            self._reader = in_background(self._read_frame)

    def collect(self) -> list[Recording]:
        self.start_reading()
        assert self._reader is not None
        while not self._reader.done():
            wait([self._reader], 0.1)  # short waits, so that Ctrl-C is seen
        return self._reader.result()

    def stop(self) -> None:
        self._join_reader()
        if self._handle is not None and (self._runs or self._untimed):
            self._runs, self._untimed = (), None
            self._device.deactivateStream(self._handle)

    def honours_time(self) -> bool:
        """Whether samples wait for their time. Some modules only echo the time asked for."""
        ahead_s = max(self._options.lead_s, _PROBE_AHEAD_S)
        tick = self.clock.tick(self._device.getHardwareTime() + round(ahead_s * 1e9))
        try:
            self.arm([Window(tick + self._options.lead_in_samples, _WHOLE_WORDS)])
            self.collect()
            return self.clock.tick(self._device.getHardwareTime()) >= tick
        except StreamError:
            return False
        finally:
            self.stop()

    def _join_reader(self) -> None:
        if self._reader is not None:
            self._stopping = True
            wait([self._reader])  # it looks at the flag after each read, and those are brief
        self._reader, self._stopping = None, False

    def _read_frame(self) -> list[Recording]:
        if self._untimed:
            return [Recording(self._record_now(self._untimed.count), None)]
        return [recording for run in self._runs for recording in self._record(run)]

    def _request(self, windows: Sequence[Window]) -> list[_Run]:
        runs: list[_Run] = []
        for window in windows:
            assert window.tick is not None
            # The first samples of a run can be left over from the one before.
            start = self.clock.start_before(window.tick - self._options.lead_in_samples)
            end = window.tick + window.count
            if not runs or start > runs[-1].end + _LEAST_GAP:
                runs.append(_Run(start, end, []))
            runs[-1].end = max(runs[-1].end, end)
            runs[-1].windows.append(window)
        for run in runs:
            run.end += -(run.end - run.start) % _WHOLE_WORDS
            self._activate(HAS_TIME | END_BURST, self.clock.ns(run.start), run.end - run.start)
        return runs

    def _record(self, run: _Run) -> list[Recording]:
        samples, first_ns = self._read(run.end - run.start, self._seconds_until(run.end))
        offset = 0.0 if first_ns is None else self.clock.ticks_after(run.start, first_ns)
        if abs(offset) > _MAX_START_ERROR:
            raise StreamError(
                f"{self._label} began {offset:+.0f} samples from the time asked for. Raise lead_s.",
                "late",
            )
        whole, fraction = divmod(offset, 1)
        return [
            Recording(samples[:, tick - run.start :][:, :count], tick + int(whole), fraction)
            for tick, count in ((window.tick or 0, window.count) for window in run.windows)
        ]

    def _record_now(self, count: int) -> np.ndarray:
        """Only now, since the peer may have been armed after this radio."""
        if self.starts_on_time:
            # Channels that start at once, rather than at a given time, are not aligned.
            soon_ns = self._device.getHardwareTime() + round(self._options.lead_s * 1e9)
            tick = self.clock.tick(soon_ns) + self._options.lead_in_samples
            return self._record(*self._request([Window(tick, count)]))[0].samples
        self._activate()
        return self._read(self._options.lead_in_samples + count, 0)[0][:, -count:]

    def _read(self, count: int, wait_s: float) -> tuple[np.ndarray, int | None]:
        """`count` unbroken samples on each channel, and the timestamp of the first."""
        samples = np.empty((len(self._channels), count), np.complex64)
        deadline = time.monotonic() + wait_s + self._options.timeout_s
        done, first_ns = 0, None
        while done < count:
            left_s = deadline - time.monotonic()
            if left_s <= 0 or self._stopping:
                self._check(TIMEOUT)
            wait_us = round(1e6 * min(left_s, 0.1))
            result = self._device.readStream(
                self._handle, list(samples[:, done:]), int(count - done), timeoutUs=wait_us
            )
            if result.ret in (0, TIMEOUT):
                continue
            self._check(result.ret)
            # A module without real timestamps may give every read the same one.
            echoed = result.timeNs == first_ns and not self.starts_on_time
            if result.flags & HAS_TIME and done == 0:
                first_ns = result.timeNs
            elif result.flags & HAS_TIME and first_ns is not None and not echoed:
                self._check_unbroken(result.timeNs - first_ns, done)
            done += result.ret
            if result.flags & END_BURST and done < count:
                raise StreamError(f"{self._label} gave {done} of {count} samples.", "short_read")
        return samples, first_ns

    def _check_unbroken(self, elapsed_ns: int, count: int) -> None:
        tick_ns = 1e9 / self.clock.rate_hz
        # Each of the two timestamps is rounded to a nanosecond.
        if abs(elapsed_ns - count * tick_ns) > max(tick_ns / 2, 1.0):
            raise StreamError(
                f"{self._label} dropped samples. Lower the sample rate, or check its cable.",
                "overflow",
            )
