"""Sending bursts from a SoapySDR device, which takes them in pieces as its buffer allows."""

import itertools
import threading
import time
from collections.abc import Iterator, Sequence

import numpy as np

from hwsync.drivers.radio import Burst, StreamError
from hwsync.drivers.soapy.streams import END_BURST, HAS_TIME, NOT_SUPPORTED, TIMEOUT, Stream
from hwsync.drivers.soapy.tuner import TX

_ENDLESS_BLOCK = 2**16  # samples a call, so that Python keeps up with the radio
_WRITE_WAIT_US = 1000
_MAX_REPORTS = 10_000


class Sender(Stream):
    direction = TX
    _bursts: Sequence[Burst] = ()
    _feeder: threading.Thread | None = None
    _failure: Exception | None = None
    _stopping = False
    _mid_burst = False

    def arm(self, bursts: Sequence[Burst]) -> None:
        """Write what the device takes now, and leave the rest to a thread."""
        self._bursts, self._failure, self._stopping = bursts, None, False
        if not bursts:
            return
        self._activate()
        endless = bursts[0].tick is None
        writes = self._write_forever(bursts[0]) if endless else self._write_timed(bursts)
        for accepted in writes:
            if endless or not accepted:
                self._feeder = threading.Thread(target=self._feed, args=(writes,), daemon=True)
                self._feeder.start()
                break

    def finish(self) -> None:
        """Wait until the timed bursts are out, and raise if any of them failed."""
        if self._bursts and (last := self._bursts[-1]).tick is not None:
            time.sleep(self._seconds_until(last.tick + last.samples.shape[1] * last.repeats))
            if self._feeder is not None:
                self._feeder.join(self._options.timeout_s)
                if self._feeder.is_alive():
                    self._check(TIMEOUT)
        if self._failure is not None:
            raise self._failure
        if self._bursts:
            for code in self._reports():
                self._check(code)

    def stop(self) -> None:
        self._stopping = True
        if self._feeder is not None:
            self._feeder.join()  # it looks at the flag after each write, and those are brief
            self._feeder = None
        if self._handle is None or not self._bursts:
            return
        self._bursts = ()
        if self._mid_burst:
            # On a USRP, deactivating does nothing: only the end of the burst turns the output off.
            self._mid_burst = False
            silence = list(np.zeros((len(self._channels), 1), np.complex64))
            self._device.writeStream(self._handle, silence, 1, END_BURST)
            self._reports()  # or the next frame would take the blame
        self._device.deactivateStream(self._handle)

    def _feed(self, writes: Iterator[bool]) -> None:
        try:
            for _ in writes:
                if self._stopping:
                    return
        except (StreamError, RuntimeError) as error:
            self._failure = error

    def _write_timed(self, bursts: Sequence[Burst]) -> Iterator[bool]:
        for burst in bursts:
            assert burst.tick is not None
            samples = np.tile(burst.samples, burst.repeats)
            yield from self._write(samples, END_BURST | HAS_TIME, self._clock.ns(burst.tick))

    def _write_forever(self, burst: Burst) -> Iterator[bool]:
        block = np.tile(burst.samples, max(1, _ENDLESS_BLOCK // burst.samples.shape[1]))
        while True:
            yield from self._write(block, 0, 0)

    def _write(self, samples: np.ndarray, flags: int, time_ns: int) -> Iterator[bool]:
        """One write a step; yields whether the device took anything."""
        # The library reads raw memory, whatever the array's type and strides.
        samples = np.ascontiguousarray(samples, np.complex64)
        done, count = 0, samples.shape[1]
        while done < count:
            self._mid_burst = True
            accepted = self._device.writeStream(
                self._handle, list(samples[:, done:]), count - done, flags, time_ns, _WRITE_WAIT_US
            ).ret
            if accepted not in (0, TIMEOUT):
                done += self._check(accepted)
                flags &= ~HAS_TIME
            self._mid_burst = done < count or not flags & END_BURST
            yield accepted > 0

    def _reports(self) -> list[int]:
        """The only place where a late burst or an underflow shows."""
        codes = (
            self._device.readStreamStatus(self._handle, _WRITE_WAIT_US).ret
            for _ in range(_MAX_REPORTS)
        )
        return list(itertools.takewhile(lambda code: code not in (TIMEOUT, NOT_SUPPORTED), codes))
