"""A SoapySDR device's frequency reference and time, and its nanoseconds as sample ticks."""

import math
import time
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from hwsync.drivers import readback
from hwsync.drivers.soapy.options import SoapyOptions
from hwsync.model.errors import DeviceError, InputError

_SECOND_NS = 10**9
_PULSE_WAIT_S = 1.5
_POLL_S = 0.01
_READINGS = 24
_LEAST_WORD, _WIDEST_WORD = 4, 64  # cycles of the master clock; 4 is the X410's


class SampleClock:
    """Exact conversions: after a day, a float holds the time to no better than 10 ps.

    An FPGA handles a word of several samples at a time, and may start only on a word. Its clock
    steps by as much, so the readings show where the words begin.

    Attributes:
        runs: Whether the device has a clock that advances while nothing streams.
        step: Ticks from one possible start to the next.
    """

    def __init__(self, device: Any, rate_hz: float) -> None:
        self.rate_hz = rate_hz
        self._tick_ns = _SECOND_NS / Fraction(rate_hz)
        master_hz = device.getMasterClockRate()
        self._cycles_per_tick = per_tick = round(master_hz / rate_hz)
        readings = [device.getHardwareTime() for _ in range(_READINGS * device.hasHardwareTime())]
        self.runs = bool(readings) and (
            readings[-1] > readings[0]
            or wait_until(lambda: device.getHardwareTime() > readings[0], 3 * _POLL_S)
        )
        cycles = [round(ns * Fraction(master_hz) / _SECOND_NS) for ns in readings] or [0]
        word = math.gcd(*(cycle - cycles[0] for cycle in cycles))
        word = word if 0 < word <= _WIDEST_WORD else 1
        on_word = (tick for tick in range(word) if (tick * per_tick - cycles[0]) % word == 0)
        self._phase = next(on_word, 0)
        word = math.lcm(word, _LEAST_WORD)
        self.step = word // math.gcd(word, per_tick or 1)

    def start_before(self, tick: int) -> int:
        """The last tick up to `tick` at which the device can start."""
        return tick - (tick - self._phase) % self.step

    def ns(self, tick: int) -> int:
        return round(int(tick) * self._tick_ns)

    def tick(self, time_ns: int) -> int:
        return round(time_ns / self._tick_ns)

    def ticks_after(self, tick: int, time_ns: int) -> float:
        """How far a timestamp lies after `tick`, with its rounding to nanoseconds undone."""
        if abs(time_ns - int(tick) * self._tick_ns) <= 0.51:
            return 0.0
        offset = float(time_ns / self._tick_ns - int(tick))
        cycles = self._cycles_per_tick
        return round(offset * cycles) / cycles if cycles else offset


class _PulseCounter:
    """Numbers PPS pulses by the host's clock, so that radios opened in turn agree."""

    def __init__(self) -> None:
        self._last: tuple[float, int] | None = None

    def number_of_pulse_just_seen(self) -> int:
        now = time.monotonic()
        number = 0 if self._last is None else self._last[1] + round(now - self._last[0])
        self._last = now, number
        return number


_pulses = _PulseCounter()


def wait_until(condition: Callable[[], bool], timeout_s: float) -> bool:
    deadline = time.monotonic() + timeout_s
    while time.monotonic() < deadline:
        if condition():
            return True
        time.sleep(_POLL_S)
    return condition()  # the host may have been held up for all of that time


def select_sources(device: Any, options: SoapyOptions, label: str) -> None:
    """Choose the frequency reference and the PPS input, and wait for the reference to lock."""
    for key, name in (("clock_source", "ClockSource"), ("time_source", "TimeSource")):
        if (wanted := getattr(options, key)) is not None:
            write, read = getattr(device, f"set{name}"), getattr(device, f"get{name}")
            readback.select(label, key, wanted, getattr(device, f"list{name}s")(), write, read)
    if options.clock_source in (None, "internal"):
        return
    if "ref_locked" in device.listSensors() and not wait_until(
        lambda: device.readSensor("ref_locked") == "true", options.timeout_s
    ):
        raise DeviceError(
            f'{label} does not lock to its "{device.getClockSource()}" reference. '
            "Check the cable and level of the 10 MHz signal, or change clock_source."
        )


def align_to_pps(device: Any, label: str) -> None:
    """Give the device the same time as every other one on this PPS signal."""
    if not device.hasHardwareTime("PPS"):
        raise InputError(f"{label} cannot set its time from a PPS signal. Remove time_source.")
    # Just after a pulse, there is a whole second in which to name the next one.
    before_ns = device.getHardwareTime("PPS")
    if wait_until(lambda: device.getHardwareTime("PPS") != before_ns, _PULSE_WAIT_S):
        next_ns = (_pulses.number_of_pulse_just_seen() + 1) * _SECOND_NS
        before_ns = device.getHardwareTime("PPS")
        device.setHardwareTime(next_ns, "PPS")
        # One more pulse sets the time. UHD latches the old time at that pulse, so it is the
        # running time that shows whether it was taken.
        if wait_until(lambda: device.getHardwareTime("PPS") != before_ns, _PULSE_WAIT_S):
            if 0 <= device.getHardwareTime() - next_ns < _SECOND_NS:
                return
            raise DeviceError(f"{label} did not take the time at the PPS pulse. Try again.")
    raise DeviceError(f"{label} sees no PPS pulses. Check the cable, or change time_source.")
