"""Checking each radio by itself: library, device, tuning, switch, clock, noise and buffer."""

import functools
import itertools
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hwsync.drivers.agreement import frequency_doubts
from hwsync.drivers.exchange import is_clipped
from hwsync.drivers.frames import Air
from hwsync.drivers.frontend import FrontEnd, radio_setups
from hwsync.drivers.iio import library as iio_library
from hwsync.drivers.radio import Recording, StreamError, Window
from hwsync.drivers.readback import megahertz
from hwsync.drivers.registry import driver_class
from hwsync.drivers.session import is_simulated
from hwsync.drivers.sim.medium import Medium
from hwsync.drivers.soapy import library as soapy_library
from hwsync.drivers.timebase import Timebase, VirtualTimebase
from hwsync.model.errors import DeviceError, HwsyncError
from hwsync.model.setup import Setup
from hwsync.model.signals import deferred_signals, exit_on_termination
from hwsync.model.wiring import pilot_plan

Status = Literal["ok", "warning", "failed", "skipped"]

_LIBRARIES = {"iio": iio_library.describe, "soapy": soapy_library.describe}
_QUIET_SAMPLES = 4096
_CLOCK_READINGS = 24
_LEAST_BUFFER, _MOST_BUFFER = 2**13, 2**20  # samples that are tried
_MORE_BUFFER = (
    "To lengthen it on a USRP, add num_recv_frames=256 to `address` for USB, or raise the host's "
    "net.core.rmem_max for Ethernet."
)


@dataclass(frozen=True)
class Check:
    """One finding of `doctor`.

    Attributes:
        topic: "setup", "library", "device", "tuning", "switch", "clock", "noise", "buffer",
            "trigger", "level" or "link".
        subject: The driver, aperture or link.
        status: "ok", "warning", "failed" or "skipped".
        message: What was found, and the remedy unless it is "ok".
    """

    topic: str
    subject: str
    status: Status
    message: str


class Checkup:
    """Opens a setup's radios one by one, and goes on after a failure. It sends nothing.

    Attributes:
        devices: By aperture, what a bug report needs: description, settings and a few samples.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup, self.checks = setup, list[Check]()
        self._medium = Medium(setup) if is_simulated(setup) else None
        self.plan = pilot_plan(setup)
        self.devices: dict[str, dict[str, Any]] = {}
        self._ends: dict[str, FrontEnd] = {}

    @property
    def passed(self) -> bool:
        return all(check.status != "failed" for check in self.checks)

    def note(self, topic: str, subject: str, status: Status, message: str) -> None:
        self.checks.append(Check(topic, subject, status, message))

    @contextmanager
    def noting_failure(self, topic: str, subject: str) -> Iterator[None]:
        try:
            yield
        except HwsyncError as error:
            self.note(topic, subject, "failed", str(error))

    @contextmanager
    def radios(self) -> Iterator[None]:
        """Check every radio, and keep those that opened open until the block ends."""
        with exit_on_termination():
            try:
                drivers = {name: table.driver for name, table in radio_setups(self.setup).items()}
                usable = [each for each in dict.fromkeys(drivers.values()) if self._loads(each)]
                for name, driver in drivers.items():
                    if driver in usable:
                        self._examine(name)
                    else:
                        self.note("device", name, "skipped", f"It needs the {driver} library.")
                for doubt in frequency_doubts(self._ends, self.setup.capture) * self.passed:
                    self.note("tuning", "all", "warning", doubt)
                yield
            finally:
                with deferred_signals(), ExitStack() as stack:
                    for end in self._ends.values():
                        stack.callback(end.close)

    @property
    def timings(self) -> set[str]:
        """Of the radios that opened."""
        return {end.radio.timing for end in self._ends.values()}

    @functools.cached_property
    def air(self) -> Air:
        timebase = VirtualTimebase(self._medium) if self._medium else Timebase()
        return Air(self._ends, self.plan.sample_rate_hz, self.setup.capture, timebase)

    def _loads(self, driver: str) -> bool:
        with self.noting_failure("library", driver):
            module = driver_class(driver).__module__
            self.note("library", driver, "ok", _LIBRARIES.get(driver, lambda: module)())
            return True
        return False

    def _examine(self, name: str) -> None:
        with self.noting_failure("device", name):
            end = self._ends[name] = FrontEnd(self.setup, name, self.plan, self._medium)
            self.devices[name] = {"description": (description := end.radio.describe())}
            found = [f"{end.channels} channel(s) sampled at {megahertz(self.plan.sample_rate_hz)}"]
            found += [version] if (version := description.get("version")) else []
            self.note("device", name, "ok", ", ".join(found))
            for caution in end.radio.cautions:
                self.note("device", name, "warning", caution)
            steps = {"tuning": self._tune, "switch": self._switch, "clock": self._clock}
            for topic, step in (steps | {"noise": self._listen, "buffer": self._buffer}).items():
                with self.noting_failure(topic, name):
                    step(end)
                    continue
                return

    def _tune(self, end: FrontEnd) -> None:
        for band in range(len(end.frequencies_hz))[::-1]:
            end.tune(band)
        ends_hz = sorted({min(end.frequencies_hz), max(end.frequencies_hz)})
        self.devices[end.name]["settings"] = end.settings
        shown = [
            f"{key} = {value:g}" if key.endswith("_db") else f"{key} = {value}"
            for key, value in end.settings.items()
            if key.endswith(("_db", "_antenna"))
        ]
        self.note(
            "tuning", end.name, "ok", ", ".join([" to ".join(map(megahertz, ends_hz)), *shown])
        )

    def _switch(self, end: FrontEnd) -> None:
        if (switch := end.table.switch) is not None:
            for state in range(len(end.wiring))[::-1]:
                end.select(state)
            control = switch.function or "GPIO"
            message = f"{control} took all {len(end.wiring)} states; the RF paths are not checked"
            self.note("switch", end.name, "ok", message)

    def _clock(self, end: FrontEnd) -> None:
        """A trigger is checked later, with all radios at once."""
        if end.radio.timing == "none":
            remedy = "For range and clock offset, use a radio that has one of them."
            message = f"Without timestamps or a trigger, its links give angles only. {remedy}"
            self.note("clock", end.name, "warning", message)
        elif end.radio.timing == "timestamps":
            self._timestamps(end)

    def _timestamps(self, end: FrontEnd) -> None:
        readings = [end.now() for _ in range(_CLOCK_READINGS)]
        if all(before >= after for before, after in itertools.pairwise(readings)):
            raise DeviceError("Its clock is stopped. Check its clock source.")
        step = math.gcd(*(reading - readings[0] for reading in readings))
        # An odd tick and count, which a radio that works in whole words must cope with.
        tick = self._soon(end) | 1
        recording = self._record(end, Window(tick, _QUIET_SAMPLES + 1, 1))
        if end.now() < tick:
            raise DeviceError(
                "It gave samples before their time had come, so its timestamps are not measured. "
                "Use it without them, for angles only."
            )
        start = (recording.tick or 0) + recording.fraction - tick
        found = [
            f"its clock steps by {step} sample(s)",
            f"a recording began {start:+g} from its time",
        ]
        found += [f"{k} = {v}" for k, v in end.settings.items() if k.endswith("_source") and v]
        self.note("clock", end.name, "ok", ", ".join(found))

    def _buffer(self, end: FrontEnd) -> None:
        """With timestamps a break shows by itself. Other radios need a signal for that."""
        if end.radio.timing != "timestamps":
            return
        searched = 2 * self.setup.capture.search_s * self.plan.sample_rate_hz
        wanted = end.radio.buffer_samples or max(round(searched), 2 * _LEAST_BUFFER)
        count = most = min(wanted, _MOST_BUFFER)
        while True:
            try:
                self._record(end, Window(self._soon(end), count, 1))
                break
            except StreamError as error:
                if error.flag != "overflow" or count <= _LEAST_BUFFER:
                    raise
                count = 1 << (count - 1).bit_length() - 1  # the power of two below
        message = f"{count:,} samples without a break"
        if count == most:
            self.note("buffer", end.name, "ok", message)
        else:
            remedy = f"Set buffer_samples = {count} in its options. {_MORE_BUFFER}"
            self.note("buffer", end.name, "warning", f"Only {message}, of {most:,}. {remedy}")

    def _soon(self, end: FrontEnd) -> int:
        return end.now() + round(end.radio.lead_s * self.plan.sample_rate_hz)

    def _record(self, end: FrontEnd, window: Window) -> Recording:
        try:
            end.arm([], [window], window.count)
            end.start_reading()
            return end.collect()[0]
        finally:
            end.stop()

    def _listen(self, end: FrontEnd) -> None:
        samples = self._record(end, Window(None, _QUIET_SAMPLES)).samples
        self.devices[end.name]["noise"] = samples
        rms = samples.std(axis=1)
        if is_clipped(samples):
            message = "It clips while no radio transmits. Lower its gain, or find the interferer."
            self.note("noise", end.name, "failed", message)
        elif not rms.all():
            silent = ", ".join(map(str, np.flatnonzero(rms == 0)))
            message = f"Not even noise on channel {silent}. Raise the gain, or check the channel."
            self.note("noise", end.name, "warning", message)
        else:
            self.note("noise", end.name, "ok", f"{20 * np.log10(rms.max()):.0f} dBFS")
