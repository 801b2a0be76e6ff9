"""Applying a setting so that a device cannot quietly do something else.

Both checks are needed: some devices clip a request without an error, and others echo a value
that they never applied.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from hwsync.model.errors import DeviceError, InputError

Span = tuple[float, float]

# Synthesisers land a few hertz from the request, and sample clocks are reported rounded.
_FREQUENCY_TOLERANCE_HZ = 10.0
_RATE_TOLERANCE_HZ = 2.0

OUT_OF_REACH = (
    "Put a mixer in front of the radio and describe it under `mixer`, or change carrier_hz."
)


@dataclass(frozen=True)
class Setting:
    """A number that a device must apply to within `tolerance`, and what to do if it cannot."""

    name: str
    unit: str
    tolerance: float
    remedy: str

    def check_range(self, radio: str, wanted: float, spans: Sequence[Span]) -> None:
        """Refuse a value outside all `spans`. With none advertised, read-back alone decides."""
        slack = self.tolerance if self.unit == "Hz" else 0
        if spans and not any(low - slack <= wanted <= high + slack for low, high in spans):
            nearest = sorted(spans, key=lambda span: min(abs(end - wanted) for end in span))[:3]
            offered = " or ".join(self._show_span(span) for span in sorted(nearest))
            raise InputError(
                f"{radio} cannot set its {self.name} to {self._show(wanted)}: "
                f"it offers {offered}. {self.remedy}"
            )

    def check_applied(self, radio: str, wanted: float, applied: float) -> float:
        """Return `applied`, unless it is not what was asked for."""
        if not abs(applied - wanted) <= self.tolerance:
            raise InputError(
                f"{radio} has a {self.name} of {self._show(applied)}, "
                f"not the {self._show(wanted)} asked for. {self.remedy}"
            )
        return applied

    def apply(
        self,
        radio: str,
        wanted: float,
        spans: Sequence[Span],
        write: Callable[[float], object],
        read: Callable[[], float],
    ) -> float:
        """Check the range, write, and return the value as read back."""
        self.check_range(radio, wanted, spans)
        write(wanted)
        return self.check_applied(radio, wanted, read())

    def _show(self, value: float) -> str:
        return megahertz(value) if self.unit == "Hz" else f"{value:g} {self.unit}"

    def _show_span(self, span: Span) -> str:
        return " to ".join(self._show(end) for end in sorted(set(span)))


FREQUENCY = Setting("frequency", "Hz", _FREQUENCY_TOLERANCE_HZ, OUT_OF_REACH)
SAMPLE_RATE = Setting(
    "sample rate",
    "Hz",
    _RATE_TOLERANCE_HZ,
    "Set pilots.sample_rate_hz to a rate that all radios support; "
    "pilots.sub_bands covers a band that is wider.",
)
RX_GAIN = Setting("receive gain", "dB", 0.51, "Change rx_gain_db.")
TX_GAIN = Setting("transmit gain", "dB", 0.51, "Change tx_gain_db.")


def megahertz(frequency_hz: float) -> str:
    return f"{frequency_hz / 1e6:.10g} MHz"


def check_offered(radio: str, key: str, wanted: str, offered: Sequence[str]) -> None:
    if wanted not in offered:
        remedy = f"Choose from {', '.join(offered)}." if offered else f"Remove {key}."
        raise InputError(f'{radio} does not offer {key} = "{wanted}". {remedy}')


def select(
    radio: str,
    key: str,
    wanted: str,
    offered: Sequence[str],
    write: Callable[[str], None],
    read: Callable[[], str],
) -> None:
    """Apply a setting that is one of several names."""
    check_offered(radio, key, wanted, offered)
    write(wanted)
    if (applied := read()) != wanted:
        raise DeviceError(f'{radio} kept {key} "{applied}" instead of "{wanted}". Restart it.')


def gains_db(
    rx_gain_db: float | None, tx_gain_db: float | None, rx_span: Span, tx_span: Span
) -> tuple[float, float]:
    """The gains to apply: unless given, mid-range to receive and the lowest to transmit."""
    return (
        round(sum(rx_span) / 2) if rx_gain_db is None else rx_gain_db,
        tx_span[0] if tx_gain_db is None else tx_gain_db,
    )


def filter_width_hz(radio: str, occupied_hz: float, rate_hz: float, spans: Sequence[Span]) -> float:
    """The analog filter nearest the sample rate, of those that pass the whole pilot."""
    widths = [min(max(rate_hz, low), high) for low, high in spans]
    check_filter(radio, occupied_hz, max(widths))
    return min((w for w in widths if w >= occupied_hz), key=lambda width: abs(width - rate_hz))


def check_filter(radio: str, occupied_hz: float, width_hz: float) -> None:
    if width_hz < occupied_hz:
        raise InputError(
            f"{radio} passes {megahertz(width_hz)}, but the pilot is {megahertz(occupied_hz)} "
            "wide. Raise pilots.sub_bands or lower pilots.bandwidth_hz."
        )


def choose_channels(
    radio: str, chosen: Sequence[int] | None, needed: int, available: int
) -> list[int]:
    """The device's channel for each of the aperture's: `chosen`, or else the first ones."""
    if needed > available:
        raise InputError(
            f"{radio} has {available} channel(s) that send and receive, but needs {needed}. "
            "Reach more elements through a `switch`, or use a smaller array."
        )
    channels = list(range(needed) if chosen is None else chosen)
    if len(channels) != needed or len(set(channels)) != needed or max(channels) >= available:
        raise InputError(
            f"{radio}: `channels` must list {needed} different channel(s) "
            f"from 0 to {available - 1}, not {channels}."
        )
    return channels
