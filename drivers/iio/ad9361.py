"""Tuning the AD9361 family, the Pluto included."""

from typing import Any

from hwsync.drivers import readback
from hwsync.drivers.iio import attributes, synthesiser
from hwsync.drivers.radio import RadioRequest
from hwsync.model.errors import DeviceError, InputError
from hwsync.model.raw import Settings

# The chip's own limits, for kernels too old to advertise them.
_RX_GAIN_SPAN_DB = (0.0, 62.0)
_TX_GAIN_SPAN_DB = (-89.75, 0.0)
_FILTER_SPAN_HZ = (200e3, 40e6)
_USUAL_REFERENCE_HZ = 40_000_000
_REFERENCE = readback.Setting("reference", "Hz", 0.5, "Change reference_hz.")


class Ad9361:
    """The settings of a zero-IF transceiver. `board` is its pyadi-iio object.

    Attributes:
        tuned_hz: Where the last `tune` put the LOs, more exactly than they read back.
    """

    rx_full_scale = 2**11
    tuned_hz: float

    def __init__(self, board: Any, request: RadioRequest, label: str) -> None:
        self._board, self._request, self._label = board, request, label
        find = board._ctrl.find_channel
        names = [f"voltage{index}" for index in range(len(board.rx_channel_names) // 2)]
        self._receivers = [find(name, False) for name in names]
        self._senders = [find(name, True) for name in names]
        self._rx_lo, self._tx_lo = find("altvoltage0", True), find("altvoltage1", True)
        if any(channel is None for channel in self._receivers + self._senders):
            raise DeviceError(f'{label} has only one channel. Set model = "pluto".')

    def configure(self) -> None:
        """Set the sample rate and the filters, and turn automatic gain off."""
        request, receiver = self._request, self._receivers[0]
        if request.options.reference_hz is not None:
            self._set_reference(request.options.reference_hz)
        readback.SAMPLE_RATE.apply(
            self._label,
            request.sample_rate_hz,
            attributes.spans(receiver, "sampling_frequency"),
            # This property also loads the FIR filter that suits the rate.
            lambda rate_hz: setattr(self._board, "sample_rate", round(rate_hz)),
            lambda: self._board.sample_rate,
        )
        self._bypass_fpga_filters()
        for channel in (receiver, self._senders[0]):
            offered = attributes.spans(channel, "rf_bandwidth") or [_FILTER_SPAN_HZ]
            width_hz = readback.filter_width_hz(
                self._label, request.occupied_hz, request.sample_rate_hz, offered
            )
            channel.attrs["rf_bandwidth"].value = str(round(width_hz))
            applied_hz = attributes.number(channel, "rf_bandwidth")
            readback.check_filter(self._label, request.occupied_hz, applied_hz)
        for channel in self._receivers:
            channel.attrs["gain_control_mode"].value = "manual"
            if channel.attrs["gain_control_mode"].value != "manual":
                raise DeviceError(f"{self._label} keeps its automatic gain on. Restart the board.")

    def tune(self, frequency_hz: float) -> None:
        """The kernel driver returns only once the synthesiser has locked."""
        asked_hz = synthesiser.request_hz(frequency_hz, self._reference_hz())
        for lo in (self._rx_lo, self._tx_lo):
            attributes.apply(self._label, readback.FREQUENCY, lo, "frequency", asked_hz)
        self.tuned_hz = synthesiser.nearest_hz(asked_hz, self._reference_hz())
        # After the LO, since the gain table and its range change with the band.
        options = self._request.options
        rx_spans = attributes.spans(self._receivers[0], "hardwaregain") or [_RX_GAIN_SPAN_DB]
        rx_db, tx_db = readback.gains_db(
            options.rx_gain_db, options.tx_gain_db, rx_spans[0], _TX_GAIN_SPAN_DB
        )
        for receiver, sender in zip(self._receivers, self._senders, strict=True):
            attributes.apply(self._label, readback.RX_GAIN, receiver, "hardwaregain", rx_db)
            attributes.apply(self._label, readback.TX_GAIN, sender, "hardwaregain", tx_db)

    def read_back(self) -> Settings:
        receiver, sender = self._receivers[0], self._senders[0]
        return {
            "sample_rate_hz": attributes.number(receiver, "sampling_frequency"),
            "reference_hz": self._reference_hz(),
            "rx_frequency_hz": attributes.number(self._rx_lo, "frequency"),
            "tx_frequency_hz": attributes.number(self._tx_lo, "frequency"),
            "rx_bandwidth_hz": attributes.number(receiver, "rf_bandwidth"),
            "tx_bandwidth_hz": attributes.number(sender, "rf_bandwidth"),
            "rx_gain_db": attributes.number(receiver, "hardwaregain"),
            "tx_gain_db": attributes.number(sender, "hardwaregain"),
        }

    def park(self) -> None:
        """Attenuate fully: the LO leaks through the mixer even when no samples are sent."""
        for sender in self._senders:
            sender.attrs["hardwaregain"].value = str(_TX_GAIN_SPAN_DB[0])

    def _reference_hz(self) -> int:
        """What the kernel takes the reference to be: on a Pluto, its own crystal as measured."""
        correction = self._board._ctrl.attrs.get("xo_correction")
        return _USUAL_REFERENCE_HZ if correction is None else int(correction.value)

    def _set_reference(self, reference_hz: float) -> None:
        if "xo_correction" not in self._board._ctrl.attrs:
            raise InputError(f"{self._label} has no xo_correction. Remove reference_hz.")
        attributes.apply(self._label, _REFERENCE, self._board._ctrl, "xo_correction", reference_hz)

    def _bypass_fpga_filters(self) -> None:
        """Another program may have left a Pluto's FPGA decimating by eight."""
        rate_hz, name = self._request.sample_rate_hz, "sampling_frequency"
        for core, output in ((self._board._rxadc, False), (self._board._txdac, True)):
            channel = core.find_channel("voltage0", output)
            if name in channel.attrs and attributes.number(channel, name) < rate_hz / 2:
                attributes.apply(self._label, readback.SAMPLE_RATE, channel, name, rate_hz)
