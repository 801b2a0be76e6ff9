"""A USRP-like SoapySDR device whose connectors are a port of the simulated medium.

Its methods carry SoapySDR's names, and it keeps the habits of real modules: it clips settings
without a word, moves samples in small packets, reports a late burst only when asked, works in whole
words of its FPGA, and overflows unless it is read while it streams. soapy_profiles.py has the
particular devices.
"""

import math
import threading
import time
from collections import deque
from fractions import Fraction

import numpy as np

from tests.drivers.loopback.faults import Faults

TX, RX = 0, 1
END_BURST, HAS_TIME = 2, 4
TIMEOUT, STREAM_ERROR, OVERFLOW, TIME_ERROR, UNDERFLOW = -1, -2, -4, -6, -7
TRIGGER_PIN = 0x100
NOMINAL_GAIN_DB = 30


class SoapyDevice:
    packet = 1000  # samples
    leftover = 0  # samples at the start of a capture that belong to an earlier one
    rx_phases_rad = 0.0
    has_time = True
    has_pps = True  # its pulses come in real time
    driver_key, is_usrp = "loopback", True
    word = 4  # cycles of the master clock; counts are rounded up to it
    word_phase = 0  # the tick at which a word begins
    starts_within_a_word = False  # as from UHD 4.4 on
    decimation = 1
    buffer = 2**15  # samples on each channel that wait for the host
    link_keeps_up = True  # with the stream, while the host reads
    settling_s = 0.0  # nothing passes the connector for so long after a burst or recording starts
    antennas = ("TX/RX0", "RX1"), ("TX/RX0", "RX1")  # by direction; the last is the default
    wired = None  # the connector with the element on it; None if a circulator joins both
    gpio_banks = ("FP0",)

    def __init__(self, port, bench, channels, gpio_states=()):
        self.port, self.bench, self.channels = port, bench, channels
        self.gpio_states = list(gpio_states)
        self.faults = Faults()
        self.ranges = {
            "Frequency": (1e6, 7.2e9),
            "SampleRate": (1e6, 1e9),
            "Bandwidth": (1e6, 1e9),
            "Gain": (0, 60),
        }
        self.ignored = set()  # settings that take any value and keep their own
        self.plugged_in, self.offset_ns = True, 0
        self.being_read = threading.Event()
        self.power_on()

    def power_on(self):
        self.settings = {("ClockSource",): "internal", ("TimeSource",): "internal"}
        for channel in range(self.channels):
            self.settings |= {("Frequency", RX, channel): 1e9, ("Gain", RX, channel): 0}
        self.streams, self.commands, self.reports = {}, deque(), deque()
        self.burst, self.run, self.endless = [], None, False
        bank = self.gpio_banks[0]
        self.gpio = {bank: 0, f"{bank}:DDR": 0, f"{bank}:CTRL": 0xFFF}
        self.command_ns, self.pending_pps, self.arguments = 0, None, {}

    def unplug(self):
        self.plugged_in = False
        self.port.silence()

    def plug_in(self):
        """With its settings gone, and its clock somewhere else."""
        self.power_on()
        self.offset_ns += 7 * 10**9
        self.plugged_in = True

    def call(self, name, *arguments):
        if not self.plugged_in:
            raise RuntimeError("the device is unplugged")
        if (outcome := self.faults.strike(name)) is not None:
            return outcome
        if hasattr(self, name):
            return getattr(self, name)(*arguments)
        verb, setting = name[:3], name[3:]
        if setting.endswith("Range"):
            return (*self.ranges[setting.removesuffix("Range")], 0)
        if verb == "get":
            return self.settings.get((setting, *arguments), 1)
        *place, value = arguments
        if setting in self.ranges:
            value = float(np.clip(value, *self.ranges[setting]))
        if setting not in self.ignored:
            self.settings[(setting, *place)] = value
        return None

    @property
    def transmitting(self):
        return self.endless or bool(self.burst)

    def open(self, arguments):
        self.arguments = dict(pair.strip().split("=", 1) for pair in arguments.split(","))
        self.streams.clear()  # of a client that died

    def getHardwareKey(self):
        return type(self).__name__

    def getDriverKey(self):
        return self.driver_key

    def getHardwareInfo(self):
        return "mboard_id=loopback" if self.is_usrp else "serial=loopback"

    def getNumChannels(self, direction):
        return self.channels

    def getMasterClockRate(self):
        return self.decimation * self.settings["SampleRate", RX, 0]

    def listAntennas(self, direction, channel):
        return self.antennas[direction]

    def getAntenna(self, direction, channel):
        return self.settings.get(("Antenna", direction, channel), self.antennas[direction][-1])

    def hasGainMode(self, direction, channel):
        return int(direction == RX)

    def listClockSources(self):
        return ["internal", "external"]

    listTimeSources = listClockSources

    def listSensors(self):
        return "ref_locked"

    def listChannelSensors(self, direction, channel):
        return "lo_locked"

    def readSensor(self, *key):
        return "true"

    readChannelSensor = readSensor

    # Time

    def hasHardwareTime(self, what):
        return int(self.has_time)

    def getHardwareTime(self, what):
        if self.pending_pps and self._pulses() > self.pending_pps[0]:
            # The medium's virtual time catches up with the pulse that sets the clock.
            (pulse, time_ns), self.pending_pps = self.pending_pps, None
            self.port.medium.time_s = pulse + 1.001
            self.offset_ns = time_ns - (pulse + 1) * 10**9
        if what == "PPS":
            return self._pulses() * 10**9
        return self._ns(self._word_start(self.port.now()))

    def setHardwareTime(self, time_ns, what):
        assert what == "PPS"
        self.pending_pps = (self._pulses(), time_ns)

    def setCommandTime(self, time_ns):
        self.command_ns = time_ns

    @property
    def _step(self):
        """Samples in which the FPGA's words come out even."""
        decimation = round(self.getMasterClockRate() / self.settings["SampleRate", RX, 0])
        return self.word // math.gcd(self.word, decimation)

    def _word_start(self, tick):
        return tick - (tick - self.word_phase) % self._step

    def _pulses(self):
        return math.floor(time.monotonic() - self.bench.started) if self.has_pps else 0

    def _ns(self, tick):
        rate_hz = Fraction(self.settings["SampleRate", RX, 0])
        return round(Fraction(tick) * 10**9 / rate_hz) + self.offset_ns

    def _tick(self, time_ns):
        rate_hz = Fraction(self.settings["SampleRate", RX, 0])
        return round((time_ns - self.offset_ns) * rate_hz / 10**9)

    # GPIO

    def listGPIOBanks(self):
        return self.gpio_banks

    def writeGPIODir(self, bank, bits, mask):
        self.writeGPIO(f"{bank}:DDR", bits, mask)

    def writeGPIO(self, bank, bits, mask):
        before = self.readGPIO(self.gpio_banks[0])
        self.gpio[bank] = self.gpio[bank] & ~mask | bits & mask
        pins = self.readGPIO(self.gpio_banks[0])
        if pins & ~before & TRIGGER_PIN:
            self.bench.pulse(self.port, self._tick(self.command_ns))
        if pins & ~TRIGGER_PIN in self.gpio_states:
            self.port.select(self.gpio_states.index(pins & ~TRIGGER_PIN))

    def readGPIO(self, bank):
        return self.gpio[bank] & self.gpio[f"{bank}:DDR"] & ~self.gpio[f"{bank}:CTRL"]

    # Streams

    def setupStream(self, direction, sample_format, channels):
        if direction in self.streams or sample_format != "CF32":
            raise RuntimeError("cannot make this stream")
        self.streams[direction] = channels

    def closeStream(self, direction):
        del self.streams[direction]
        self.deactivateStream(direction)
        if direction == RX:
            self.run = None

    def activateStream(self, direction, flags, time_ns, count):
        if direction == RX and flags & HAS_TIME:
            tick = self._tick(time_ns)
            tick = tick if self.starts_within_a_word else self._word_start(tick)
            count += -count % self._step
            self.commands.append((tick, count) if tick > self.port.now() else STREAM_ERROR)
        elif direction == RX:
            if self.is_usrp and self.has_time and len(self.streams[RX]) > 1:
                raise RuntimeError("Invalid recv stream command - stream now on multiple channels")
            self.commands.append((None, 2**18))
        if direction == RX:
            self.being_read.clear()
        return 0

    def deactivateStream(self, direction):
        if direction == RX:
            self.commands.clear()
            # What has reached the host of a timed recording stays, for the next read to find.
            if self.run and self.run[0] is None:
                self.run = None
        return 0

    def readStream(self, count, timeout_us):
        self.being_read.set()
        if self.run is None:
            if not self.commands:
                time.sleep(timeout_us / 1e6)
                return TIMEOUT, 0, 0
            if (command := self.commands.popleft()) in (STREAM_ERROR, OVERFLOW):
                return command, 0, 0
            if command[0] is None:
                command = None, count
            elif command[1] > self.buffer:
                if not self.link_keeps_up:
                    return OVERFLOW, 0, 0
                self._overflow_the_unread()
            self.run = self._capture(*command)
        tick, samples = self.run
        count = min(count, self.packet, samples.shape[1])
        later = None if tick is None else tick + count
        self.run = (later, samples[:, count:]) if count < samples.shape[1] else None
        flags = HAS_TIME * (tick is not None) | END_BURST * (self.run is None)
        return count, flags, self._ns(tick or 0), samples[:, :count].tobytes()

    def _overflow_the_unread(self):
        """While this long recording is read, those of the other radios pass too."""
        for other in self.bench.devices.values():
            if (
                isinstance(other, SoapyDevice)
                and other._is_filling()
                and not other.being_read.wait(2)
            ):
                other.commands = deque([OVERFLOW])

    def _is_filling(self):
        commands = [each for each in list(self.commands) if isinstance(each, tuple)]
        return any(tick is not None and count > self.buffer for tick, count in commands)

    def _capture(self, tick, count):
        channels = self.streams[RX]
        self.port.tune(self.settings["Frequency", RX, channels[0]])
        gain = 10 ** ((self.settings["Gain", RX, channels[0]] - NOMINAL_GAIN_DB) / 20)
        gain = np.complex64(gain * np.exp(1j * self.rx_phases_rad))
        heard = self.port.record(tick, count)[channels] * gain
        if self.wired not in (None, self.getAntenna(RX, channels[0])):
            heard = np.random.default_rng(0).normal(0, 1e-3, (len(channels), 2 * count))
            heard = heard.astype(np.float32)
        samples = self._settled(np.clip(heard.view(np.float32), -1, 32767 / 32768).view("c8"))
        samples[:, : self.leftover] = 0.9
        return tick, samples

    def _settled(self, samples):
        samples[:, : round(self.settling_s * self.settings["SampleRate", RX, 0])] = 0
        return samples

    def writeStream(self, flags, time_ns, data):
        channels = self.streams[TX]
        samples = np.frombuffer(data, np.complex64).reshape(len(channels), -1)
        samples = samples[np.argsort(channels)]
        self.port.tune(self.settings["Frequency", TX, channels[0]])
        if flags & HAS_TIME:
            self.burst_tick = self._tick(time_ns)
        elif not self.burst:
            return self._stream_untimed(samples, flags)
        self.burst.append(samples[:, : self.packet])
        if flags & END_BURST and samples.shape[1] <= self.packet:
            # Before UHD 4.4 a burst waits for the clock to equal its time, which it may skip.
            skipped = self.burst_tick != self._word_start(self.burst_tick)
            late = self.burst_tick <= self.port.now() or (skipped and not self.starts_within_a_word)
            if not late:
                self.port.send(self._settled(np.hstack(self.burst)), self.burst_tick, 1)
            self.reports.append((TIME_ERROR, 0) if late else (0, END_BURST))
            self.burst = []
        return min(samples.shape[1], self.packet)

    def _stream_untimed(self, samples, flags):
        """The medium repeats the first block; the later ones must continue it."""
        if flags & END_BURST:
            self.port.silence()
            self.endless = False
        elif not self.endless:
            self.endless, self.block = True, samples
            self.port.send(samples, None, None)
        else:
            if not np.array_equal(samples, self.block):
                self.reports.append((UNDERFLOW, 0))
            time.sleep(0.005)
        return samples.shape[1]

    def readStreamStatus(self):
        return self.reports.popleft() if self.reports else (TIMEOUT, 0)
