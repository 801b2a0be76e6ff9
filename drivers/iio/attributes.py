"""Numbers in IIO channel attributes, with the ranges that the kernel driver advertises."""

from typing import Any

from hwsync.drivers.readback import Setting, Span


def number(channel: Any, name: str) -> float:
    """The attribute's value, less any unit, as in "71.000000 dB"."""
    return float(channel.attrs[name].value.split()[0])


def spans(channel: Any, name: str) -> list[Span]:
    """What `NAME_available` offers, as "[low step high]" or as a list; empty without one."""
    available = channel.attrs.get(f"{name}_available")
    text = "" if available is None else available.value.strip()
    values = [float(word) for word in text.strip("[]").split()]
    return [(values[0], values[2])] if text.startswith("[") else [(v, v) for v in values]


def apply(radio: str, setting: Setting, channel: Any, name: str, wanted: float) -> float:
    """Set an attribute within its range, and return it as read back."""

    def write(value: float) -> None:
        # The kernel parses frequencies as integers.
        channel.attrs[name].value = str(round(value)) if setting.unit == "Hz" else f"{value:.6f}"

    return setting.apply(radio, wanted, spans(channel, name), write, lambda: number(channel, name))
