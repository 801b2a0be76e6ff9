"""IIO boards whose connectors are a port of the simulated medium."""

import errno
import os
from fractions import Fraction
from xml.etree import ElementTree

import numpy as np

from tests.drivers.loopback.faults import Faults

STATUS_REGISTER, OVERFLOW = 0x80000088, 0x4


def os_error(code):
    return OSError(code, os.strerror(code))


class Board:
    """Attributes and buffers as the kernel keeps them. Subclasses add what the chip does."""

    rx_full_scale = 2**15
    leftover = 0  # samples at the start of a capture that belong to an earlier one
    store = None  # samples that the FPGA holds; it fills, empties, and only then fills again
    repeats_any_buffer = False
    overflows_while_idle = False
    buffer_s = 0.0  # the time that opening a buffer takes

    def __init__(self, xml, port, bench):
        self.xml, self.port, self.bench = xml, port, bench
        self.faults = Faults()
        self.ignored = set()  # attributes that take any value and keep their own
        self.plugged_in = True
        self.restart()

    def unplug(self):
        self.plugged_in = False
        self.port.silence()

    def plug_in(self):
        self.restart()
        self.plugged_in = True

    def restart(self):
        self.attributes, self.scan_elements, self.ids = {}, {}, {}
        self.buffers, self.buffer_counts, self.captured = {}, {}, None
        self.sending, self.status, self.register = None, 0, 0
        for device in ElementTree.fromstring(self.xml).iter("device"):
            name = self.ids[device.get("name")] = device.get("id")
            self._load((name,), device)
            for channel in device.iter("channel"):
                self._load((name, channel.get("type").upper(), channel.get("id")), channel)
            scans = [c for c in device.iter("channel") if c.find("scan-element") is not None]
            self.scan_elements[name] = len(scans)
            if scans and any(k in device.get("name") for k in ("ad9081", "ad9361")):
                setattr(self, "dac" if scans[0].get("type") == "output" else "adc", name)

    def _load(self, prefix, element):
        for attribute in element.findall("attribute"):
            self.attributes[(*prefix, attribute.get("name"))] = attribute.get("value")

    def values(self, name, *place):
        """Every attribute of this name whose key holds all of `place`, in the channels' order."""
        return [v for k, v in self.attributes.items() if k[-1] == name and set(place) <= set(k)]

    @property
    def transmitting(self):
        """With no buffer open, the DAC plays its tone generators."""
        if self.dac in self.buffers:
            return self.sending is not None and self.buffers[self.dac][2]
        return any(float(scale) for scale in self.values("scale", self.dac))

    def read(self, key):
        if key[-1] == "direct_reg_access":
            status = self.status | OVERFLOW * self.overflows_while_idle
            return hex(status if (key[0], self.register) == (self.adc, STATUS_REGISTER) else 0)
        if self.attributes.get(key, "ERROR") == "ERROR":
            raise os_error(errno.EINVAL)
        return self.attributes[key]

    def write(self, key, value):
        if key[-1] == "direct_reg_access":
            self.register, *cleared = (int(word, 0) for word in value.split())
            self.status &= ~sum(cleared)
            return
        if key not in self.attributes:
            raise os_error(errno.ENOENT)
        limits = self.attributes.get((*key[:-1], f"{key[-1]}_available"), "")
        if limits.startswith("["):
            low, _, high = map(float, limits.strip("[]").split())
            if not low <= float(value) <= high or ("frequency" in key[-1] and "." in value):
                raise os_error(errno.EINVAL)
        self.faults.strike(key[-1])
        if key[-1] not in self.ignored:
            self.attributes[key] = value

    def set_buffer_count(self, device, count):
        if device in self.buffers:
            raise os_error(errno.EBUSY)
        self.buffer_counts[device] = count

    def open_buffer(self, device, samples, mask, cyclic):
        if device in self.buffers:
            raise os_error(errno.EBUSY)
        if samples % 4:
            raise os_error(errno.EINVAL)
        channels = [c for c in range(self.scan_elements[device] // 2) if mask >> 2 * c & 1]
        self.buffers[device] = (samples, channels, cyclic)
        self.port.medium.time_s += self.buffer_s
        if device == self.adc:
            # The DMA starts now, not when the host reads.
            self.captured = None if self.is_armed(device) else self.capture(None)

    def close_buffer(self, device):
        if self.buffers.pop(device, None) and device == self.dac:
            self.sending = None
            self.port.silence()

    def read_buffer(self, device):
        samples = self.captured
        if samples is None:
            if self.is_armed(device):
                raise os_error(errno.ETIMEDOUT)
            samples = self.capture(self.port.trigger_tick())
        parts = np.ascontiguousarray(samples.T, np.complex64).view(np.float32)
        top = self.rx_full_scale
        self.status |= OVERFLOW * bool(self.faults.strike("overflow"))
        data = np.clip(np.rint(parts * top), -top, top - 1).astype("<i2").tobytes()
        return data[: len(data) // 2] if self.faults.strike("short_read") else data

    def write_buffer(self, device, data):
        count, channels, cyclic = self.buffers[device]
        parts = np.frombuffer(data, "<i2").astype(np.float32) / 2**15
        self.sending = np.zeros((self.scan_elements[device] // 2, count), np.complex64)
        self.sending[channels] = parts.view(np.complex64).reshape(-1, len(channels)).T
        gain, mirrored = self.tune_port("OUTPUT")
        wired = self.sending[: self.port.wiring.shape[1]]
        samples = self.to_analog(gain[: len(wired)] * (wired.conj() if mirrored else wired))
        samples, repeats = (
            samples[:, : self.store],
            None if cyclic or self.repeats_any_buffer else 1,
        )
        if self.is_armed(device):
            self.port.send_on_trigger(samples, repeats)
        else:
            self.port.send(samples, None, repeats)

    def to_analog(self, samples):
        return samples

    def to_digital(self, samples):
        return samples

    def capture(self, tick):
        count, channels, _ = self.buffers[self.adc]
        gain, mirrored = self.tune_port("INPUT")
        places = np.arange(count)
        places += places // (self.store or count) * 1000  # what passes while the store empties
        wired = self.port.record(tick, int(places[-1]) + 1, max(channels) + 1)
        wired = self.to_digital(wired[:, places] if places[-1] >= count else wired)
        samples = np.zeros((max(channels) + 1, count), np.complex64)
        samples[: len(wired)] = gain[: len(wired)] * (wired.conj() if mirrored else wired)
        samples[:, : self.leftover] = 0.9
        return samples[channels]

    def is_armed(self, device):
        return self.attributes.get((device, "sync_start_enable")) == "arm"

    def on_trigger(self):
        for device in (self.adc, self.dac):
            if self.is_armed(device):
                self.attributes[device, "sync_start_enable"] = "disarm"


class Ad9361Board(Board):
    rx_full_scale = 2**11
    nominal_gain_db = 34
    overflows_while_idle = True  # assumed of its DMA, which has nowhere to put the samples
    buffer_s = 0.01
    reference_hz = 40_000_000  # what the lab really feeds it

    def read(self, key):
        if key[-1] == "frequency" and key[0] == self.ids["ad9361-phy"]:
            return str(int(self._lo_hz(key[2], self._believed_hz())) >> 1 << 1)
        return super().read(key)

    def _believed_hz(self):
        return int([*self.values("xo_correction"), self.reference_hz][0])

    def _lo_hz(self, lo, reference_hz):
        """The kernel's dividers, which it works out for the reference that it believes in."""
        vco_hz = int(self.values("frequency", self.ids["ad9361-phy"], lo)[0]) >> 1 << 1
        divider, modulus, parent_hz = 1, 8_388_593, 2 * self._believed_hz()
        while vco_hz <= 6_000_000_000:
            vco_hz, divider = 2 * vco_hz, 2 * divider
        whole, rest = divmod(vco_hz, parent_hz)
        fraction = (rest * modulus + parent_hz // 2) // parent_hz
        return float(2 * reference_hz * (whole + Fraction(fraction, modulus)) / divider)

    def tune_port(self, direction):
        """Tune the port like this direction; return each channel's gain, and any mirroring."""
        lo = "altvoltage0" if direction == "INPUT" else "altvoltage1"
        self.port.tune(self._lo_hz(lo, self.reference_hz))
        gain_db = float(self.values("hardwaregain", "INPUT")[0].split()[0])
        gain = 10 ** ((gain_db - self.nominal_gain_db) / 20) if direction == "INPUT" else 1
        return np.full((2, 1), gain), False


class Ad9081Board(Board):
    """Real-valued converters behind a filter that passes the band around `analog_hz`.

    This is a ZCU102 whose FPGA design has been given a trigger pin, with a device tree that does
    not link the DAC to its data offload.
    """

    store = 2**16
    repeats_any_buffer = True
    has_trigger_pin = True
    input_gain = 1.0

    def __init__(self, xml, port, bench, analog_hz):
        super().__init__(xml, port, bench)
        self.analog_hz = analog_hz
        self.aligned = False

    def write(self, key, value):
        if key[-1] == "sync_start_enable" and value == "trigger_manual":
            self.bench.pulse(self.port, None, [self] * (not self.has_trigger_pin))
            return
        super().write(key, value)
        if key[-1].endswith("nco_frequency") or key[-1] == "jesd204_fsm_ctrl":
            self.aligned = key[-1] == "jesd204_fsm_ctrl"

    def to_analog(self, samples):
        """The gain's code 2048 is unity, and beyond full scale the datapath overflows."""
        code = round(4095 * float(self.values("channel_nco_gain_scale", "voltage0_i")[0]))
        parts = (samples * code / 2048).astype(np.complex64).view(np.float32)
        return ((parts + 1) % 2 - 1).view(np.complex64)

    def to_digital(self, samples):
        """The ADC clips a real signal, which mixing down then halves."""
        names = ("main_6db_digital_gain_en", "channel_6db_digital_gain_en")
        doublings = sum(int(self.values(name, "INPUT", "voltage0_i")[0]) for name in names)
        samples = self.input_gain * samples
        return samples / np.maximum(np.abs(samples), 1) * 2.0 ** (doublings - 1)

    def tune_port(self, direction):
        place = (direction, "voltage0_i")
        converter = "adc_frequency" if direction == "INPUT" else "dac_frequency"
        rate_hz = float(self.values(converter, *place)[0])
        ncos = ("main_nco_frequency", "channel_nco_frequency")
        (nco_hz,) = {
            float(main) + float(fine)
            for index in range(4)
            for main, fine in zip(
                *(self.values(name, direction, f"voltage{index}_i") for name in ncos), strict=True
            )
        }
        # A real signal has images at k * rate + nco, upright, and at k * rate - nco, mirrored.
        images = [(k * rate_hz + sign * nco_hz, sign) for k in range(8) for sign in (1, -1)]
        frequency_hz, sign = min(images, key=lambda image: abs(image[0] - self.analog_hz))
        self.port.tune(frequency_hz)
        parity = "even" if frequency_hz % rate_hz > rate_hz / 2 else "odd"
        passes = direction == "OUTPUT" or self.values("nyquist_zone", *place)[0] == parity
        phases = np.zeros(16) if self.aligned else 2.0 * np.arange(16) ** 2
        return passes * np.exp(1j * phases)[:, None], sign < 0


class StockZcu102(Ad9081Board):
    """The vendor's design: its trigger input is unconnected, and its manual one stays inside."""

    has_trigger_pin = False
