"""Particular SoapySDR devices, as their vendors' sources describe them.

docs/architecture.md names the source of each behaviour. Values that no source gives are marked.
"""

import math

import numpy as np

from tests.drivers.loopback.soapy_device import HAS_TIME, RX, TX, UNDERFLOW, SoapyDevice


class Usrp(SoapyDevice):
    """Its sample rates are the divisions of its master clock."""

    packet = 2**16  # UHD fills the caller's buffer from many packets
    starts_within_a_word = True
    antennas, wired = (("TX/RX",), ("TX/RX", "RX2")), "TX/RX"
    master_clocks_hz = ()
    most_decimation = 512
    filter_hz = (1e6, 1e9)
    band_hz = (70e6, 6e9)

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.ranges |= {"Frequency": self.band_hz, "Bandwidth": self.filter_hz}

    def power_on(self):
        super().power_on()
        self.master_hz = self.master_clocks_hz[0]

    def open(self, arguments):
        super().open(arguments)
        self.master_hz = float(self.arguments.get("master_clock_rate", self.master_clocks_hz[0]))

    def getMasterClockRate(self):
        return self.master_hz

    def getBandwidth(self, direction, channel):
        return self.settings.get(("Bandwidth", direction, channel), self.filter_hz[1])

    def getSampleRateRange(self, direction, channel):
        rates = [self.master_hz / n for n in range(self.most_decimation, 0, -1)]
        return [each for rate in rates for each in (rate, rate, 0)]

    def setSampleRate(self, direction, channel, rate_hz):
        decimation = min(max(round(self.master_hz / rate_hz), 1), self.most_decimation)
        self.settings["SampleRate", direction, channel] = self.master_hz / decimation


class X410(Usrp):
    """The CG_400 image on UHD 4.4 or later."""

    driver_key = "x4xx"
    master_clocks_hz, most_decimation = (491.52e6, 500e6), 1
    filter_hz, band_hz = (400e6, 400e6), (1e6, 8e9)
    antennas, wired = (("TX/RX0",), ("TX/RX0", "RX1")), "TX/RX0"
    gpio_banks = ("GPIOA", "GPIOB")
    # Assumed: the host does not sustain four channels at full rate, and its sockets hold this.
    buffer, link_keeps_up = 2**18, False
    settling_s = 1e-6  # assumed

    def plug_in(self):
        """Its channels come up with new phases."""
        self.rx_phases_rad = np.random.default_rng(0).uniform(-1, 1, (self.channels, 1))
        super().plug_in()


class X410OldUhd(X410):
    """The CG_400 image on UHD 4.3, which Debian 12 ships."""

    starts_within_a_word = False


class X410TenGigabit(X410OldUhd):
    """The X4_200 image on UHD 4.3."""

    word, master_clocks_hz, most_decimation = 2, (245.76e6, 250e6), 512
    buffer = 2**17


class N310(Usrp):
    driver_key, word = "n3xx", 1
    master_clocks_hz = (125e6, 122.88e6, 153.6e6)
    filter_hz, band_hz = (20e6, 100e6), (10e6, 6e9)
    gpio_banks = ("FP0A", "FP0B")
    buffer = 2**17  # assumed
    initialisations = 0

    def setBandwidth(self, direction, channel, width_hz):
        if width_hz != self.getBandwidth(direction, channel):
            self.initialisations += 1
            for each in (channel, channel ^ 1):
                self.settings["Bandwidth", direction, each] = width_hz


class B210(Usrp):
    """Unless it is given a master clock, it picks one with each rate and each new stream."""

    driver_key, word = "b200", 1
    master_clocks_hz, filter_hz = (16e6,), (200e3, 56e6)

    @property
    def buffer(self):
        return int(self.arguments.get("num_recv_frames", 16)) * 2040 // 2

    def open(self, arguments):
        super().open(arguments)
        self.automatic = "master_clock_rate" not in self.arguments

    def setMasterClockRate(self, master_hz):
        self.automatic = False
        self._change_clock(master_hz)

    def setSampleRate(self, direction, channel, rate_hz):
        self._pick_clock(rate_hz, 1)
        super().setSampleRate(direction, channel, rate_hz)

    def setupStream(self, direction, sample_format, channels):
        self._pick_clock(self.settings["SampleRate", RX, 0], len(channels))
        if self.master_hz > 61.44e6 / len(channels):
            raise RuntimeError("current master clock rate exceeds maximum possible")
        super().setupStream(direction, sample_format, channels)

    def _pick_clock(self, rate_hz, channels):
        if self.automatic and rate_hz <= 61.44e6 / channels:
            factor = 2 ** math.floor(math.log2(61.44e6 / channels / rate_hz))
            self._change_clock(rate_hz * (1 if factor == 2 else factor))

    def _change_clock(self, master_hz):
        """The time is a count of cycles, so it jumps when their length changes."""
        uptime_s = 3 + self.port.index
        self.offset_ns += uptime_s * 10**9 * (master_hz != self.master_hz)
        self.master_hz = master_hz


class Untimed(SoapyDevice):
    """No USRP: one connector for each direction, joined by a circulator."""

    is_usrp, word, packet = False, 1, 2**14
    antennas = ("TX",), ("RX",)


class LimeSdr(Untimed):
    """It has hardware time, which is zero unless a stream runs."""

    def getHardwareTime(self, what):
        return super().getHardwareTime(what) if self.run or self.endless else 0

    def activateStream(self, direction, flags, time_ns, count):
        self.commands.clear()
        return super().activateStream(direction, flags, time_ns, count)


class TwoChannelBladeRf(Untimed):
    """Its clock runs, but its samples carry no time: each read echoes the one asked for."""

    def activateStream(self, direction, flags, time_ns, count):
        self.asked_ns = time_ns
        return super().activateStream(direction, 0, 0, count)

    def readStream(self, count, timeout_us):
        count, flags, _, *samples = super().readStream(count, timeout_us)
        return count, flags | HAS_TIME, self.asked_ns, *samples


class HackRf(Untimed):
    """It sends from its activation on, and remembers that it had nothing to send."""

    has_time = False

    def activateStream(self, direction, flags, time_ns, count):
        if direction == TX:
            self.reports.append((UNDERFLOW, 0))
        return super().activateStream(direction, flags, time_ns, count)
