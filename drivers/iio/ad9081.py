"""Tuning the AD9081 family, whose converters sample the radio frequency directly."""

import contextlib
import dataclasses
import functools
import math
from typing import Any

from hwsync.drivers import readback
from hwsync.drivers.iio import attributes, nyquist
from hwsync.drivers.radio import RadioRequest
from hwsync.drivers.readback import megahertz
from hwsync.model.errors import DeviceError, InputError
from hwsync.model.raw import Settings

_ANALOG_SPAN_HZ = (0.0, 8e9)
_TX_GAIN_SPAN_DB = (-40.0, 0.0)
_DEFAULT_TX_GAIN_DB = -6.0
_UNITY_SCALE = 2048 / 4095  # the attribute is the gain's code over its largest; above, it overflows
_RX_DOUBLERS = ("main_6db_digital_gain_en", "channel_6db_digital_gain_en")
_NCO = dataclasses.replace(readback.FREQUENCY, name="NCO frequency")
_SAMPLE_RATE = dataclasses.replace(
    readback.SAMPLE_RATE,
    remedy="The FPGA design and device tree fix this rate: set pilots.sample_rate_hz to it.",
)


class Ad9081:
    """The settings of one or several MxFE chips. `board` is their pyadi-iio object."""

    tuned_hz: float

    def __init__(self, board: Any, request: RadioRequest, label: str) -> None:
        self._board, self._request, self._label = board, request, label
        # Through the channels: pyadi-iio's properties give no ranges, and differ by board.
        paths = [
            channel
            for device in board.ctx.devices
            for channel in device.channels
            if channel.id.endswith("_i") and "main_nco_frequency" in channel.attrs
            if "label" in channel.attrs and "->" in channel.attrs["label"].value
        ]
        self._receivers = [channel for channel in paths if not channel.output]
        self._senders = [channel for channel in paths if channel.output]
        if not (self._receivers and self._senders):
            raise DeviceError(
                f"{label} lacks complex receive or transmit paths. "
                "Load an FPGA design that uses both the down- and the up-converters."
            )

    @functools.cached_property
    def rx_full_scale(self) -> int:
        """The count at which the ADC clips. Mixing a real signal down halves it."""
        halved = any(
            all(name in each.attrs and not attributes.number(each, name) for name in _RX_DOUBLERS)
            for each in self._receivers
        )
        return 2**14 if halved else 2**15

    def configure(self) -> None:
        """Check the sample rate, and set the digital transmit gain."""
        for channel in (self._receivers[0], self._senders[0]):
            rate_hz = attributes.number(channel, "sampling_frequency")
            _SAMPLE_RATE.check_applied(self._label, self._request.sample_rate_hz, rate_hz)
        gain_db = self._request.options.tx_gain_db
        for sender in self._senders:
            self._set_tx_gain(sender, _DEFAULT_TX_GAIN_DB if gain_db is None else gain_db)

    def tune(self, frequency_hz: float) -> None:
        """Fold the frequency into each converter's NCO range, and realign the NCOs."""
        readback.FREQUENCY.check_range(self._label, frequency_hz, [_ANALOG_SPAN_HZ])
        adc_hz = attributes.number(self._receivers[0], "adc_frequency")
        dac_hz = attributes.number(self._senders[0], "dac_frequency")
        self._refuse_folding(frequency_hz, {"ADC": adc_hz, "DAC": dac_hz})
        for receiver in self._receivers:
            self._set_zone(receiver, nyquist.zone(frequency_hz, adc_hz))
        ncos = [
            (channel, name, wanted_hz)
            for channels, rate_hz in ((self._receivers, adc_hz), (self._senders, dac_hz))
            for channel in channels
            for name, wanted_hz in (
                ("main_nco_frequency", nyquist.nco_hz(frequency_hz, rate_hz)),
                ("channel_nco_frequency", 0),
            )
        ]
        for channel, name, wanted_hz in ncos:
            _NCO.check_range(self._label, wanted_hz, attributes.spans(channel, name))
            channel.attrs[name].value = str(wanted_hz)
        self.tuned_hz = float(round(frequency_hz))
        # Each NCO took its new frequency at another moment, so their phases are arbitrary.
        self._board.jesd204_fsm_ctrl = "1"
        for channel, name, wanted_hz in ncos:
            _NCO.check_applied(self._label, wanted_hz, attributes.number(channel, name))

    def read_back(self) -> Settings:
        receiver, sender = self._receivers[0], self._senders[0]
        return {
            "sample_rate_hz": attributes.number(receiver, "sampling_frequency"),
            "adc_rate_hz": attributes.number(receiver, "adc_frequency"),
            "dac_rate_hz": attributes.number(sender, "dac_frequency"),
            "rx_nco_hz": attributes.number(receiver, "main_nco_frequency"),
            "tx_nco_hz": attributes.number(sender, "main_nco_frequency"),
            "tx_gain_db": _tx_gain_db(sender),
        }

    def park(self) -> None:
        """Nothing leaks: without samples, a DAC that has no mixer is silent."""

    def _refuse_folding(self, centre_hz: float, rates_hz: dict[str, float]) -> None:
        low_hz = centre_hz - self._request.occupied_hz / 2
        high_hz = centre_hz + self._request.occupied_hz / 2
        faults = []
        for converter, rate_hz in rates_hz.items():
            boundary_hz = nyquist.boundary_within(low_hz, high_hz, rate_hz)
            if boundary_hz is not None:
                fitting = " or ".join(
                    f"above {least / 1e9:.3f}"
                    if math.isinf(most)
                    else f"{least / 1e9:.3f} to {most / 1e9:.3f}"
                    for least, most in nyquist.rates_that_fit(low_hz, high_hz, rate_hz)
                )
                faults.append(
                    f"The {converter} at {rate_hz / 1e9:g} GS/s has a Nyquist boundary at "
                    f"{megahertz(boundary_hz)}"
                    + (f"; {fitting} GS/s would fit." if fitting else ".")
                )
        if faults:
            raise InputError(
                f"{self._label} would fold the band from {low_hz / 1e6:.0f} to "
                f"{high_hz / 1e6:.0f} MHz onto itself. {' '.join(faults)} "
                "Move carrier_hz, narrow the band, or change the converter clocks."
            )

    def _set_zone(self, receiver: Any, zone: int) -> None:
        attribute, parity = receiver.attrs["nyquist_zone"], "odd" if zone % 2 else "even"
        attribute.value = parity
        # The vendor's own dump of a board shows that reading this attribute can fail.
        with contextlib.suppress(OSError):
            if attribute.value != parity:
                raise DeviceError(
                    f"{self._label} did not take the Nyquist zone {parity}. Restart the board."
                )

    def _set_tx_gain(self, sender: Any, gain_db: float) -> None:
        def write(value_db: float) -> None:
            scale = _UNITY_SCALE * 10 ** (value_db / 20)
            sender.attrs["channel_nco_gain_scale"].value = f"{scale:.6f}"

        readback.TX_GAIN.apply(
            self._label, gain_db, [_TX_GAIN_SPAN_DB], write, lambda: _tx_gain_db(sender)
        )


def _tx_gain_db(sender: Any) -> float:
    scale = attributes.number(sender, "channel_nco_gain_scale")
    return round(20 * math.log10(max(scale / _UNITY_SCALE, 1e-9)), 2)
