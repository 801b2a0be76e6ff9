"""Sending bursts from a SoapySDR device, which takes them in pieces as its buffer allows."""

import itertools
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, wait

import numpy as np

from hwsync.drivers.radio import Burst
from hwsync.drivers.soapy.streams import (
    END_BURST,
    HAS_TIME,
    NOT_SUPPORTED,
    TIMEOUT,
    Stream,
    in_background,
)
from hwsync.drivers.soapy.tuner import TX

_ENDLESS_BLOCK = 2**16  # samples a call, so that Python keeps up with the radio
_WRITE_WAIT_US = 1000
_PRIMING_BLOCKS = 3  # a HackRF sends nothing before it has two
_LEAST_GAP = 64  # samples; nearer bursts are joined, as the FPGA needs time between two
_MAX_REPORTS = 10_000


class Sender(Stream):
    direction = TX
    _bursts: Sequence[Burst] = ()
    _feeder: Future[None] | None = None
    _stopping = False
    _mid_burst = False

    def arm(self, bursts: Sequence[Burst]) -> None:
        """Write what the device takes now, and leave the rest to a thread."""
        self._bursts, self._feeder, self._stopping = bursts, None, False
        if not bursts:
            return
        self._activate()
        endless = bursts[0].tick is None
        writes = self._write_forever(bursts[0]) if endless else self._write_timed(bursts)
        # An endless burst runs dry between its activation and its first samples. That is over
        # before anybody listens, so it must not count against the frame.
        all_taken = all(itertools.islice(writes, _PRIMING_BLOCKS if endless else None))
        if endless:
            self._reports()
        if endless or not all_taken:
            self._feeder = in_background(lambda: self._feed(writes))

    def finish(self) -> None:
        """Wait until the timed bursts are out, and raise if any of them failed."""
        if self._bursts and (last := self._bursts[-1]).tick is not None:
            time.sleep(self._seconds_until(last.tick + last.samples.shape[1] * last.repeats))
            if self._feeder is not None and wait([self._feeder], self._options.timeout_s).not_done:
                self._check(TIMEOUT)
        if self._feeder is not None and self._feeder.done():
            self._feeder.result()
        if self._bursts:
            for code in self._reports():
                self._check(code)

    def stop(self) -> None:
        self._stopping = True
        if self._feeder is not None:
            wait([self._feeder])  # it looks at the flag after each write, and those are brief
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
        for _ in writes:
            if self._stopping:
                return

    def _write_timed(self, bursts: Sequence[Burst]) -> Iterator[bool]:
        for tick, samples in self._on_words(bursts):
            yield from self._write(samples, END_BURST | HAS_TIME, self.clock.ns(tick))

    def _on_words(self, bursts: Sequence[Burst]) -> list[tuple[int, np.ndarray]]:
        """The bursts with their first ticks, padded with zeros to whole words of the FPGA."""
        groups: list[tuple[int, np.ndarray]] = []
        for burst in bursts:
            assert burst.tick is not None
            start, earlier = self.clock.start_before(burst.tick), burst.samples[:, :0]
            if groups and start < groups[-1][0] + groups[-1][1].shape[1] + _LEAST_GAP:
                start, earlier = groups.pop()
            at, count = burst.tick - start, burst.samples.shape[1] * burst.repeats
            samples = np.zeros((len(earlier), at + count + -(at + count) % self.clock.step), "c8")
            samples[:, : earlier.shape[1]] = earlier
            samples[:, at : at + count] = np.tile(burst.samples, burst.repeats)
            groups.append((start, samples))
        return groups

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
