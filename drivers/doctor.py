"""Checking each radio by itself: library, device, tuning, switch, clock and noise."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hwsync.drivers.exchange import is_clipped
from hwsync.drivers.frames import Air
from hwsync.drivers.frontend import FrontEnd, radio_setups
from hwsync.drivers.iio import library as iio_library
from hwsync.drivers.radio import Window
from hwsync.drivers.readback import megahertz
from hwsync.drivers.registry import driver_class
from hwsync.drivers.session import is_simulated
from hwsync.drivers.signals import deferred_signals, exit_on_termination
from hwsync.drivers.sim.medium import Medium
from hwsync.drivers.soapy import library as soapy_library
from hwsync.drivers.timebase import Timebase, VirtualTimebase
from hwsync.model.errors import HwsyncError
from hwsync.model.setup import Setup
from hwsync.model.wiring import pilot_plan

Status = Literal["ok", "warning", "failed", "skipped"]

_LIBRARIES = {"iio": iio_library.describe, "soapy": soapy_library.describe}
_QUIET_SAMPLES = 4096


@dataclass(frozen=True)
class Check:
    """One finding of `doctor`.

    Attributes:
        topic: "library", "device", "tuning", "switch", "clock", "noise" or "link".
        subject: The driver, aperture or link.
        status: "ok", "warning", "failed" or "skipped".
        message: What was found, and the remedy unless it is "ok".
    """

    topic: str
    subject: str
    status: Status
    message: str


class Checkup:
    """Opens a setup's radios one by one, and goes on after a failure. It sends nothing."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.checks = setup, list[Check]()
        self._medium = Medium(setup) if is_simulated(setup) else None
        self.plan = pilot_plan(setup)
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
                yield
            finally:
                with deferred_signals(), ExitStack() as stack:
                    for end in self._ends.values():
                        stack.callback(end.close)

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
            rate = megahertz(self.plan.sample_rate_hz)
            self.note("device", name, "ok", f"{end.channels} channel(s) sampled at {rate}")
            steps = {"tuning": self._tune, "switch": self._switch, "clock": self._clock}
            for topic, step in (steps | {"noise": self._listen}).items():
                with self.noting_failure(topic, name):
                    step(end)
                    continue
                return

    def _tune(self, end: FrontEnd) -> None:
        for band in range(len(end.frequencies_hz))[::-1]:
            end.tune(band)
        ends_hz = sorted({min(end.frequencies_hz), max(end.frequencies_hz)})
        gains = [f"{key} = {value:g}" for key, value in end.settings.items() if key.endswith("_db")]
        self.note(
            "tuning", end.name, "ok", ", ".join([" to ".join(map(megahertz, ends_hz)), *gains])
        )

    def _switch(self, end: FrontEnd) -> None:
        if end.table.switch is not None:
            for state in range(len(end.wiring))[::-1]:
                end.select(state)
            self.note("switch", end.name, "ok", f"took all {len(end.wiring)} states")

    def _clock(self, end: FrontEnd) -> None:
        timing = end.radio.timing
        if timing == "none":
            remedy = "For range and clock offset, use a radio that has one of them."
            message = f"Without timestamps or a trigger, its links give angles only. {remedy}"
            self.note("clock", end.name, "warning", message)
        elif timing == "timestamps" and all(
            before >= after for before, after in itertools.pairwise(end.radio.now() for _ in "123")
        ):
            self.note("clock", end.name, "failed", "Its time stands still. Check its clock source.")
        else:
            sources = [f"{k} = {v}" for k, v in end.settings.items() if k.endswith("_source") and v]
            self.note("clock", end.name, "ok", ", ".join([f"timed by {timing}", *sources]))

    def _listen(self, end: FrontEnd) -> None:
        try:
            end.arm([], [Window(None, _QUIET_SAMPLES)], _QUIET_SAMPLES)
            samples = end.collect()[0].samples
        finally:
            end.radio.stop()
        rms = samples.std(axis=1)
        if is_clipped(samples):
            message = "It clips while nobody sends. Lower its gain, or find the interferer."
            self.note("noise", end.name, "failed", message)
        elif not rms.all():
            silent = ", ".join(map(str, np.flatnonzero(rms == 0)))
            message = f"Not even noise on channel {silent}. Raise the gain, or check the channel."
            self.note("noise", end.name, "warning", message)
        else:
            self.note("noise", end.name, "ok", f"{20 * np.log10(rms.max()):.0f} dBFS")
