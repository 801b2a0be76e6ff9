"""The RF settings of a SoapySDR device: each within its range, and read back."""

import dataclasses
from functools import partial
from typing import Any

from hwsync.drivers import readback
from hwsync.drivers.radio import RadioRequest
from hwsync.drivers.soapy import usrp
from hwsync.drivers.soapy.clock import wait_until
from hwsync.model.errors import DeviceError
from hwsync.model.raw import Settings

TX, RX = 0, 1  # SOAPY_SDR_TX and SOAPY_SDR_RX


class Tuner:
    """Both directions of the channels in use. The constructor sets all but frequency and gain."""

    def __init__(self, device: Any, channels: list[int], request: RadioRequest, label: str) -> None:
        self._device, self._channels, self._request, self._label = device, channels, request, label
        self._paths = [(direction, channel) for direction in (RX, TX) for channel in channels]
        self._is_usrp, rate = usrp.is_usrp(device), readback.SAMPLE_RATE
        if self._is_usrp:
            usrp.fix_master_clock(device, request, label)
            rate = dataclasses.replace(rate, remedy=f"{rate.remedy} {usrp.RATE_REMEDY}")
        for path in self._paths:
            self._apply(rate, "SampleRate", path, request.sample_rate_hz)
            self._set_filter(path)
            self._set_antenna(path)
            if device.hasGainMode(*path):
                device.setGainMode(*path, False)
                if device.getGainMode(*path):
                    raise DeviceError(f"{label} keeps its automatic gain on. Restart it.")

    def tune(self, frequency_hz: float) -> Settings:
        device, options, first = self._device, self._request.options, self._channels[0]
        for path in self._paths:
            self._apply(readback.FREQUENCY, "Frequency", path, frequency_hz)
        # After the frequency, on which the gain's range can depend.
        rx_db, tx_db = readback.gains_db(
            options.rx_gain_db,
            options.tx_gain_db,
            self._spans("Gain", (RX, first))[0],
            self._spans("Gain", (TX, first))[0],
        )
        for channel in self._channels:
            self._apply(readback.RX_GAIN, "Gain", (RX, channel), rx_db)
            self._apply(readback.TX_GAIN, "Gain", (TX, channel), tx_db)
        for path in self._paths:
            self._await_lock(path, frequency_hz)
        settings: Settings = {"sample_rate_hz": device.getSampleRate(RX, first)}
        for side, direction in (("rx", RX), ("tx", TX)):
            settings[f"{side}_frequency_hz"] = device.getFrequency(direction, first)
            settings[f"{side}_bandwidth_hz"] = device.getBandwidth(direction, first)
            settings[f"{side}_gain_db"] = device.getGain(direction, first)
            settings[f"{side}_antenna"] = device.getAntenna(direction, first)
        return settings

    def _spans(self, name: str, path: tuple[int, int]) -> list[readback.Span]:
        ranges = getattr(self._device, f"get{name}Range")(*path)
        return [(r.minimum(), r.maximum()) for r in ([ranges] if name == "Gain" else ranges)]

    def _apply(
        self, setting: readback.Setting, name: str, path: tuple[int, int], wanted: float
    ) -> None:
        write = partial(getattr(self._device, f"set{name}"), *path)
        read = partial(getattr(self._device, f"get{name}"), *path)
        setting.apply(self._label, float(wanted), self._spans(name, path), write, read)

    def _set_filter(self, path: tuple[int, int]) -> None:
        occupied_hz, rate_hz = self._request.occupied_hz, self._request.sample_rate_hz
        # A USRP decimates digitally, so any filter will do that keeps aliases from its converter.
        # Setting one initialises an N310's daughterboard anew.
        if self._is_usrp and (
            occupied_hz <= self._device.getBandwidth(*path) <= self._device.getMasterClockRate()
        ):
            return
        if spans := self._spans("Bandwidth", path):
            width_hz = readback.filter_width_hz(self._label, occupied_hz, rate_hz, spans)
            self._device.setBandwidth(*path, width_hz)
            readback.check_filter(self._label, occupied_hz, self._device.getBandwidth(*path))

    def _set_antenna(self, path: tuple[int, int]) -> None:
        device, key = self._device, "rx_antenna" if path[0] == RX else "tx_antenna"
        if (wanted := getattr(self._request.options, key)) is not None:
            write, read = partial(device.setAntenna, *path), partial(device.getAntenna, *path)
            readback.select(self._label, key, wanted, device.listAntennas(*path), write, read)

    def _await_lock(self, path: tuple[int, int], frequency_hz: float) -> None:
        if "lo_locked" in self._device.listSensors(*path) and not wait_until(
            lambda: self._device.readSensor(*path, "lo_locked") == "true",
            self._request.options.timeout_s,
        ):
            raise DeviceError(
                f"{self._label}: the LO of channel {path[1]} does not lock at "
                f"{readback.megahertz(frequency_hz)}. Check the reference clock."
            )
