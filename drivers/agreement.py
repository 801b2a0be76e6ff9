"""Whether radios on one frequency reference really have one frequency, from their settings."""

import itertools
from collections.abc import Mapping

from hwsync.drivers.frontend import FrontEnd
from hwsync.model.hardware import CaptureSetup

# This turns the phase by 6 degrees in the 16 frames of two four-way switches, at 10 ms each.
_HARMLESS_HZ = 0.1
_NOMINAL_DIGITS = -4  # a reference's nominal frequency is a multiple of 10 kHz


def frequency_doubts(ends: Mapping[str, FrontEnd], capture: CaptureSetup) -> list[str]:
    """A sentence for each cause of a frequency offset that nothing would follow."""
    if not capture.common_frequency_reference or len(ends) < 2:
        return []
    return _crystal_corrections(ends) + _tuning_steps(ends)


def _crystal_corrections(ends: Mapping[str, FrontEnd]) -> list[str]:
    believed_hz = {name: end.settings.get("reference_hz") for name, end in ends.items()}
    trims = {
        name: hz / round(hz, _NOMINAL_DIGITS) - 1 if isinstance(hz, int | float) else 0.0
        for name, hz in believed_hz.items()
    }
    return [
        f"The radio of {name} takes its reference to be {believed_hz[name]} Hz, the xo_correction "
        f"of its own crystal, so on the common reference it is {-1e6 * trim:+.2f} ppm off. "
        "Set reference_hz in its options to the reference's frequency."
        for name, trim in trims.items()
        if trim and len(set(trims.values())) > 1
    ]


def _tuning_steps(ends: Mapping[str, FrontEnd]) -> list[str]:
    apart_hz = {
        (rx.name, tx.name): abs(rx.tuning_error_hz("rx") - tx.tuning_error_hz("tx"))
        for rx, tx in itertools.permutations(ends.values(), 2)
        if len(rx.wiring) * len(tx.wiring) > 1
    }
    if max(apart_hz.values(), default=0) <= _HARMLESS_HZ:
        return []
    rx, tx = max(apart_hz, key=lambda pair: apart_hz[pair])
    return [
        f"The synthesisers of {rx} and {tx} tune in steps, and land {apart_hz[rx, tx]:.2g} Hz "
        "apart at the antennas, so CFO rotates the phase between switch states. Give both the "
        "same radio frequency, or move a mixer's lo_hz by that much."
    ]
