"""The frequencies that an AD9361's fractional-N synthesiser can reach.

Its kernel driver takes and reports only even hertz, which hides the step that was chosen.
"""

from fractions import Fraction

_MODULUS = 8_388_593
_LEAST_VCO_HZ = 6e9
_MOST_COMPARISON_HZ = 80_008_000


def _step_hz(frequency_hz: float, reference_hz: int) -> Fraction:
    """The spacing of the LO's frequencies around `frequency_hz`; 2.38 Hz at 2.4 GHz."""
    scales = (2, 1, Fraction(1, 2), Fraction(1, 4))
    comparison_hz = next(r for k in scales if (r := reference_hz * k) <= _MOST_COMPARISON_HZ)
    divider = 2
    while frequency_hz * divider <= _LEAST_VCO_HZ:
        divider *= 2
    return Fraction(comparison_hz, _MODULUS * divider)


def nearest_hz(frequency_hz: float, reference_hz: int) -> float:
    """The LO frequency nearest `frequency_hz`."""
    step = _step_hz(frequency_hz, reference_hz)
    return float(round(Fraction(frequency_hz) / step) * step)


def request_hz(frequency_hz: float, reference_hz: int) -> int:
    """What to ask for, so that cutting it to even hertz does not lead to a further step."""
    best_hz = nearest_hz(frequency_hz, reference_hz)
    return 2 * round(best_hz / 2)
