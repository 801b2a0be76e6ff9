"""The radio interface on a SoapySDR device."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from typing import Any

from hwsync.drivers import readback
from hwsync.drivers.radio import Burst, Radio, RadioRequest, Recording, Window
from hwsync.drivers.soapy import clock, library
from hwsync.drivers.soapy.options import SoapyOptions, parse_address
from hwsync.drivers.soapy.receiver import Receiver
from hwsync.drivers.soapy.sender import Sender
from hwsync.drivers.soapy.tuner import RX, TX, Tuner
from hwsync.model.errors import DeviceError, InputError
from hwsync.model.raw import Settings

logger = logging.getLogger(__name__)

_PULSE_NS = 1000
_MAX_TIMED_RATE_HZ = 1e9  # beyond it, a time in whole nanoseconds no longer names one sample


class SoapyRadio(Radio):
    """Timed bursts on a device with hardware time; angles only on one without."""

    Options = SoapyOptions

    def __init__(self, request: RadioRequest) -> None:
        super().__init__(request)
        self._options: SoapyOptions = request.options
        self._label = f"The radio of {request.name} ({self._options.address})"
        self.lead_s = self._options.lead_s
        self._frame_is_whole = True
        self._device = self._connect()
        try:
            with self._device_errors():
                self._configure()
        except BaseException:
            self._device.close()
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
        self._frame_is_whole = False
        with self._device_errors():
            self._receiver.arm(windows)
            self._sender.arm(bursts)

    def fire(self, tick: int | None) -> None:
        bank, mask = self._options.gpio_bank, self._options.trigger_mask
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

    def collect(self) -> list[Recording]:
        with self._device_errors():
            recordings = self._receiver.collect()
            self._sender.finish()
        self._frame_is_whole = True
        return recordings

    def set_gpio(self, value: int) -> None:
        bank, mask = self._options.gpio_bank, self._options.switch_mask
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
        if not self._frame_is_whole:
            # After an overflow or a timeout, a stream may never recover, or lose its alignment.
            steps += [self._sender.close, self._receiver.close]
        for step in steps:
            try:
                step()
            except RuntimeError as error:
                logger.warning("%s did not confirm that it stopped: %s.", self._label, error)
        self._frame_is_whole = True

    def close(self) -> None:
        for step in (self._sender.close, self._receiver.close, self._device.close):
            with contextlib.suppress(RuntimeError):
                step()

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
        self.timing = "timestamps" if device.hasHardwareTime() else "none"
        if self.timing == "timestamps":
            readback.SAMPLE_RATE.check_range(
                label, self.request.sample_rate_hz, [(0, _MAX_TIMED_RATE_HZ)]
            )
        available = min(device.getNumChannels(RX), device.getNumChannels(TX))
        channels = readback.choose_channels(
            label, options.channels, self.request.channels, available
        )
        clock.select_sources(device, options, label)
        self._tuner = Tuner(device, channels, self.request, label)
        # After the sample rate: a change of master clock resets the time.
        if options.time_source not in (None, "internal", "none"):
            clock.align_to_pps(device, label)
        self._claim_pins()
        rate_hz = device.getSampleRate(RX, channels[0])
        self._clock = clock.SampleClock(rate_hz, device.getMasterClockRate())
        self._sender = Sender(device, channels, self._clock, options, label)
        self._receiver = Receiver(device, channels, self._clock, options, label)

    def _claim_pins(self) -> None:
        bank, mask = self._options.gpio_bank, self._options.switch_mask | self._options.trigger_mask
        if bank is None:
            return
        readback.check_offered(self._label, "gpio_bank", bank, self._device.listGPIOBanks())
        if "mboard_id" in self._device.getHardwareInfo().keys():  # noqa: SIM118 - not a dict
            # A USRP's pins follow its transmit and receive state unless told not to.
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
