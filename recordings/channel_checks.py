"""What channels from another program must satisfy, whichever file they came in."""

from collections.abc import Mapping, Sequence

import numpy as np

from hwsync.model import limits
from hwsync.model.errors import InputError
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Link, Snapshot

ZERO_BINS = "zero_bins"  # the flag of a link that had bins of nothing but zeros
_BAND_MARGIN = 1.5  # how far outside the measured band the carrier may lie, as a factor


def check_frequencies(frequencies_hz: np.ndarray, setup: Setup, what: str) -> None:
    """Refuse bins that cannot be absolute frequencies in Hz near the setup's carrier."""
    if not np.isfinite(frequencies_hz).all():
        raise InputError(f"{what} has NaN or infinite entries. Leave those bins out.")
    low, high, carrier_hz = (
        float(frequencies_hz.min()),
        float(frequencies_hz.max()),
        setup.carrier_hz,
    )

    def holds_carrier(unit_hz: float) -> bool:
        return low * unit_hz / _BAND_MARGIN <= carrier_hz <= high * unit_hz * _BAND_MARGIN

    if low <= 0 or high > limits.MAX_FREQUENCY_HZ or not holds_carrier(1):
        units = {"kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
        unit = next((name for name, hz in units.items() if holds_carrier(hz)), None)
        # Bins that start near zero span so many octaves that some unit always seems to fit.
        if low <= 0 or (low <= high / 4 and high < carrier_hz and (high >= 1e5 or not unit)):
            centring_hz = carrier_hz if low < 0 else carrier_hz - (low + high) / 2
            remedy = (
                "Give absolute radio frequencies, not offsets from the carrier. Or import with "
                f"the radio frequency that 0 stands for, as in --offset-hz {centring_hz:.12g}."
            )
        elif unit:
            remedy = f"That looks like {unit}: give them in Hz."
        else:
            remedy = "Both must be absolute radio frequencies in Hz; correct one of them."
        raise InputError(
            f"{what} runs from {low:g} to {high:g}, and carrier_hz is {carrier_hz:g}. {remedy}"
        )
    values, counts = np.unique(frequencies_hz, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{what} has {values[counts.argmax()]:.12g} twice. Keep each bin once.")


def check_link_sizes(pairs: Sequence[tuple[str, str]], bins: int, setup: Setup, source: str) -> int:
    """The bytes that these (rx, tx) links take in one snapshot, if within the limits."""
    total = 0
    for rx, tx in pairs:
        entries = bins * setup.element_count(rx) * setup.element_count(tx)
        if entries > limits.MAX_LINK_ENTRIES:
            raise InputError(
                f"{source}: {rx}_from_{tx} has {entries:,} entries a snapshot; the limit is "
                f"{limits.MAX_LINK_ENTRIES:,}. Keep fewer bins."
            )
        total += 16 * entries
    if total > limits.MAX_SNAPSHOT_BYTES:
        raise InputError(
            f"{source}: one snapshot takes {total:,} bytes; the limit is "
            f"{limits.MAX_SNAPSHOT_BYTES:,}. Keep fewer bins or links."
        )
    return total


def real_valued(what: str, shape: tuple[int, ...] = ()) -> InputError:
    """The refusal of a link without a phase."""
    parts = " If its last axis holds the two parts, import with --real-imag." * (shape[-1:] == (2,))
    return InputError(
        f"{what} is real-valued. A channel needs its phase: save it as complex numbers.{parts}"
    )


def make_snapshot(
    frequencies_hz: np.ndarray,
    channels: Mapping[tuple[str, str], np.ndarray],
    where: str,
    time_s: float | None = None,
) -> Snapshot:
    """A snapshot with rising bins, of channels of shape (frequency, rx element, tx element)."""
    rising = np.argsort(frequencies_hz)
    links = []
    for (rx, tx), stored in channels.items():
        if np.isnan(stored).all():
            continue
        if stored.dtype.kind != "c":
            raise real_valued(f"{where}: {rx}_from_{tx}")
        with np.errstate(all="ignore"):
            channel = stored[rising].astype(np.complex64 if stored.itemsize == 8 else np.complex128)
        if np.isinf(channel).any():
            raise InputError(
                f"{where}: {rx}_from_{tx} has infinite entries. Mark what was not measured as NaN."
            )
        unmeasured = np.isnan(channel)
        channel[unmeasured] = complex(np.nan, np.nan)
        # Analysers fill in a path that they did not sweep with zeros, and so do OFDM receivers
        # their guard and DC subcarriers.
        empty = (unmeasured | (channel == 0)).all(axis=(1, 2))
        if empty.all():
            links.append(Link(rx, tx, channel, valid=False, flags=("all_zero",)))
            continue
        zeros = not unmeasured[empty].all()
        channel[empty] = complex(np.nan, np.nan)
        links.append(Link(rx, tx, channel, flags=(ZERO_BINS,) if zeros else ()))
    return Snapshot(frequencies_hz[rising], tuple(links), time_s)
