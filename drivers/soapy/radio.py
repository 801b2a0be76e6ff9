"""The radio interface on a SoapySDR device."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from typing import Any

from hwsync.drivers import readback
from hwsync.drivers.radio import Burst, Radio, RadioRequest, Recording, Window
from hwsync.drivers.soapy import clock, library, usrp
from hwsync.drivers.soapy.options import SoapyOptions, parse_address
from hwsync.drivers.soapy.receiver import Receiver
from hwsync.drivers.soapy.sender import Sender
from hwsync.drivers.soapy.streams import Stream
from hwsync.drivers.soapy.tuner import RX, TX, Tuner
from hwsync.model.errors import DeviceError, InputError
from hwsync.model.raw import Settings

logger = logging.getLogger(__name__)

_PULSE_NS = 1000
_PADDING_SAMPLES = 128  # at most, to the whole words at both ends of a recording
_MAX_TIMED_RATE_HZ = 1e9  # beyond it, a time in whole nanoseconds no longer names one sample


class SoapyRadio(Radio):
    """Timed bursts on a device with usable hardware time; angles only on one without."""

    Options = SoapyOptions

    def __init__(self, request: RadioRequest) -> None:
        super().__init__(request)
        self._options: SoapyOptions = request.options
        self._label = f"The radio of {request.name} ({self._options.address})"
        self.lead_s = self._options.lead_s
        if depth := self._options.buffer_samples:
            self.buffer_samples = depth - self._options.lead_in_samples - _PADDING_SAMPLES
        self._streams: list[Stream] = []
        self._unfinished: list[Stream] = []
        self._bank = self._options.gpio_bank
        self._device = self._connect()
        try:
            with self._device_errors():
                self._configure()
        except BaseException:
            self.close()
            raise

    def tune(self, frequency_hz: float) -> Settings:
        with self._device_errors():
            return {
                "model": self._device.getHardwareKey(),
                "address": self._options.address,
                "clock_source": self._device.getClockSource(),
                "time_source": self._device.getTimeSource(),
                **self._tuner.tune(frequency_hz),
            }

    def now(self) -> int:
        with self._device_errors():
            return self._clock.tick(self._device.getHardwareTime())

    def arm(self, bursts: Sequence[Burst], windows: Sequence[Window], span: int) -> None:
        uses = ((self._sender, bursts), (self._receiver, windows))
        self._unfinished = [stream for stream, work in uses if work]
        with self._device_errors():
            self._receiver.arm(windows)
            self._sender.arm(bursts)

    def fire(self, tick: int | None) -> None:
        bank, mask = self._bank, self._options.trigger_mask
        if not mask or tick is None:
            raise InputError(
                f"{self._label} must pulse the trigger line of the other radios, which takes "
                "hardware time and a pin. Set gpio_bank and trigger_mask in its options."
            )
        rise_ns = self._clock.ns(tick)
        # Not setHardwareTime(ns, "CMD"): a module that lacks that key sets its clock instead.
        with self._device_errors():
            try:
                for time_ns, level in ((rise_ns, mask), (rise_ns + _PULSE_NS, 0)):
                    self._device.setCommandTime(time_ns)
                    self._device.writeGPIO(bank, level, mask)
            finally:
                self._device.setCommandTime(0)

    def start_reading(self) -> None:
        self._receiver.start_reading()

    def collect(self) -> list[Recording]:
        with self._device_errors():
            recordings = self._receiver.collect()
            self._sender.finish()
        self._unfinished = []
        return recordings

    def set_gpio(self, value: int) -> None:
        bank, mask = self._bank, self._options.switch_mask
        if not mask or value & ~mask:
            raise InputError(
                f"{self._label} cannot put {value:#b} on its switch pins. "
                "Set gpio_bank, and a switch_mask that covers every value of `gpio`."
            )
        with self._device_errors():
            self._device.writeGPIO(bank, int(value), mask)
            applied = self._device.readGPIO(bank) & mask
        if applied != value:
            raise DeviceError(
                f"{self._label} has {applied:#b} on GPIO bank {bank}, not {value:#b}. Check the "
                "pins for a short, or drive the switch with `function` instead of `gpio`."
            )

    def stop(self) -> None:
        steps = [self._sender.stop, self._receiver.stop]
        # After an overflow or a timeout, a stream may never recover, or lose its alignment.
        steps += [step for stream in self._unfinished for step in (stream.close, stream.open)]
        self._unfinished, failures = [], []
        for step in steps:
            try:
                step()
            except RuntimeError as error:
                failures.append(error)
        if failures:
            logger.warning("%s did not confirm that it stopped: %s.", self._label, failures[0])

    def close(self) -> None:
        for step in (*(stream.close for stream in self._streams), self._device.close):
            with contextlib.suppress(RuntimeError):
                step()

    def describe(self) -> dict[str, Any]:
        device = self._device
        with self._device_errors():
            return {
                "driver": device.getDriverKey(),
                "hardware": device.getHardwareKey(),
                "version": self._uhd and f"UHD {self._uhd}",
                "info": dict(device.getHardwareInfo().items()),
                "master_clock_hz": device.getMasterClockRate(),
                "start_step_samples": self._clock.step,
                "clock_sources": list(device.listClockSources()),
                "time_sources": list(device.listTimeSources()),
                "gpio_banks": list(device.listGPIOBanks()),
                "rx_antennas": list(device.listAntennas(RX, 0)),
                "tx_antennas": list(device.listAntennas(TX, 0)),
            }

    def _connect(self) -> Any:
        soapy, arguments = library.load(), parse_address(self._options.address)
        try:
            return soapy.Device(arguments)
        except RuntimeError as error:
            raise DeviceError(
                f"{self._label} does not open: {error}. Check its power, its cable and `address`, "
                f"and that `SoapySDRUtil --info` lists the module {arguments['driver']}."
            ) from None

    def _configure(self) -> None:
        device, options, label = self._device, self._options, self._label
        self._is_usrp, self._uhd = usrp.is_usrp(device), None
        if self._is_usrp:
            self._uhd = library.uhd_version(parse_address(options.address)["driver"])
            usrp.check_version(self._uhd, label)
        if device.hasHardwareTime() and options.timestamps is not False:
            readback.SAMPLE_RATE.check_range(
                label, self.request.sample_rate_hz, [(0, _MAX_TIMED_RATE_HZ)]
            )
        available = min(device.getNumChannels(RX), device.getNumChannels(TX))
        channels = readback.choose_channels(
            label, options.channels, self.request.channels, available
        )
        clock.select_sources(device, options, label)
        self._tuner = Tuner(device, channels, self.request, label)
        self._sender = Sender(device, channels, options, label)
        self._receiver = Receiver(device, channels, options, label)
        self._streams = [self._sender, self._receiver]
        for stream in self._streams:
            stream.open()
        # Only now: setting a rate or opening a stream can change the master clock, and the time.
        if options.time_source not in (None, "internal", "none"):
            clock.align_to_pps(device, label)
        self._clock = clock.SampleClock(device, device.getSampleRate(RX, channels[0]))
        self._sender.clock = self._receiver.clock = self._clock
        self._choose_timing()
        self._claim_pins()
        self._check_connectors(channels[0])

    def _choose_timing(self) -> None:
        """A USRP's time is taken on trust. Any other device has to show that its own is usable."""
        wanted, claimed = self._options.timestamps, self._device.hasHardwareTime()
        fault = None
        if not claimed:
            fault = "has no hardware time"
        elif wanted is not False and not self._is_usrp:
            if not self._clock.runs:
                fault = "has a clock that is stopped between streams"
            elif not self._receiver.honours_time():
                fault = "does not start at the time asked for, whatever its timestamps say"
        if fault and wanted:
            raise InputError(f"{self._label} {fault}. Remove `timestamps`, for angles only.")
        if fault and claimed:
            self.cautions = [
                *self.cautions,
                f"{self._label} {fault}, so its links give angles only. Set timestamps = false to "
                "accept that, or see if its module has `stream_args` that turn timestamps on.",
            ]
        self.timing = "none" if fault or wanted is False else "timestamps"
        self._receiver.starts_on_time = self.timing == "timestamps" or (self._is_usrp and claimed)

    def _check_connectors(self, channel: int) -> None:
        rx, tx = (self._device.getAntenna(direction, channel) for direction in (RX, TX))
        shared = tx in self._device.listAntennas(RX, channel)
        if self._options.rx_antenna is None and rx != tx and shared:
            self.cautions = [
                *self.cautions,
                f'{self._label} sends on {tx} but listens on {rx}. Set rx_antenna = "{tx}", or '
                f'"{rx}" if a circulator joins the two.',
            ]

    def _claim_pins(self) -> None:
        if self._bank is None:
            return
        bank = self._bank = usrp.gpio_bank(self._device, self._bank)
        mask = self._options.switch_mask | self._options.trigger_mask
        readback.check_offered(self._label, "gpio_bank", bank, self._device.listGPIOBanks())
        if self._is_usrp:
            # Its pins follow its transmit and receive state unless told not to.
            self._device.writeGPIO(f"{bank}:CTRL", 0, mask)
        self._device.writeGPIO(bank, 0, mask)
        self._device.writeGPIODir(bank, mask, mask)

    @contextlib.contextmanager
    def _device_errors(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:  # every C++ exception of a module
            raise DeviceError(
                f"{self._label} failed: {error}. Check its cable and power."
            ) from None
