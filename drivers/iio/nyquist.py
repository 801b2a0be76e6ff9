"""Where a band lies among the Nyquist zones of a real-valued converter, and the NCO for it."""

import math


def zone(frequency_hz: float, converter_rate_hz: float) -> int:
    """The Nyquist zone, counted from 1 for 0 to half the converter's rate."""
    return math.floor(2 * frequency_hz / converter_rate_hz) + 1


def nco_hz(centre_hz: float, converter_rate_hz: float) -> int:
    """The NCO frequency, within half the converter's rate of zero, that reaches `centre_hz`.

    It is negative in even zones. Sampled, it equals an oscillator at `centre_hz` itself, so the
    baseband spectrum is upright in every zone; the positive alias would mirror it.
    """
    return round(math.remainder(centre_hz, converter_rate_hz))


def boundary_within(low_hz: float, high_hz: float, converter_rate_hz: float) -> float | None:
    """A zone boundary strictly inside the band, where the band would fold onto itself."""
    boundary_hz = zone(low_hz, converter_rate_hz) * converter_rate_hz / 2
    return boundary_hz if boundary_hz < high_hz else None


def rates_that_fit(low_hz: float, high_hz: float, near_hz: float) -> list[tuple[float, float]]:
    """The two ranges of converter rate nearest `near_hz` that keep the band in one zone."""
    zones = range(max(1, zone(low_hz, near_hz) - 1), zone(high_hz, near_hz) + 2)
    ranges = [(2 * high_hz / n, 2 * low_hz / (n - 1) if n > 1 else math.inf) for n in zones]
    usable = [(least, most) for least, most in ranges if least < most]
    return sorted(sorted(usable, key=lambda ends: min(abs(end - near_hz) for end in ends))[:2])
