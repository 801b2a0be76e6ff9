"""What an array of channels does not say by itself: noise level, timing and the delay's wrap."""

import dataclasses
import math
from collections.abc import Collection

import numpy as np

from hwsync.model.snapshot import Link, Snapshot

# Beside the array RX_from_TX, each may stand as FACT_RX_TX: one number, or one for each snapshot.
FACTS = ("snr_db", "noise_variance", "timed", "coarse_delay_s")
_LEAST_SNR = 1e-6


def fact_key(fact: str, rx: str, tx: str) -> str:
    """The name of the array that holds one of a link's FACTS."""
    return f"{fact}_{rx}_{tx}"


def fact_keys(rx: str, tx: str, keys: Collection[str]) -> dict[str, str]:
    """By fact, the one of `keys` that gives it. A plain noise_variance holds for all links."""
    shared = {"noise_variance": "noise_variance"} if "noise_variance" in keys else {}
    return shared | {fact: key for fact in FACTS if (key := fact_key(fact, rx, tx)) in keys}


def is_fact(key: str, apertures: Collection[str]) -> bool:
    """Whether `key` is a fact's and no link's, even if a name in it holds "_from_"."""
    return key.startswith(FACTS) and not any(key.startswith(f"{rx}_from_") for rx in apertures)


def with_facts(
    link: Link,
    offsets_hz: np.ndarray,
    snr_db: float = math.nan,
    noise_variance: float = math.nan,
    timed: float = math.nan,
    coarse_delay_s: float = math.nan,
) -> Link:
    """A link of whole channels with what was stated of it. NaN states nothing.

    Args:
        offsets_hz: The bins less the carrier.
        noise_variance: E|noise|^2 of an entry; the SNR is then mean|channel|^2 / that - 1.
    """
    sizes = np.abs(link.channel[np.isfinite(link.channel)]).astype(float)
    if math.isnan(snr_db) and noise_variance > 0 and sizes.size:
        ratio = np.mean((sizes / math.sqrt(noise_variance)) ** 2)
        snr_db = 10 * math.log10(max(ratio - 1, _LEAST_SNR))
    link = dataclasses.replace(
        link, snr_db=link.snr_db if math.isnan(snr_db) else snr_db, timed=link.timed and timed != 0
    )
    if math.isnan(coarse_delay_s):
        return link
    channel = _delayed(link.channel, offsets_hz, -coarse_delay_s)
    return dataclasses.replace(link, channel=channel, coarse_delay_s=coarse_delay_s)


def link_row(snapshot: Snapshot, carrier_hz: float) -> dict[str, np.ndarray | float]:
    """A snapshot under the keys of an imported .npz. Facts that state nothing are left out."""
    row: dict[str, np.ndarray | float] = {}
    if snapshot.time_s is not None:
        row["time_s"] = snapshot.time_s
    for link in snapshot.links:
        row[f"{link.rx}_from_{link.tx}"] = _whole_channel(link, snapshot, carrier_hz)
        facts = {
            "snr_db": link.snr_db,
            "timed": math.nan if link.timed else 0.0,
            "coarse_delay_s": math.nan if link.coarse_delay_s is None else link.coarse_delay_s,
        }
        for fact, value in facts.items():
            if math.isfinite(value):
                row[fact_key(fact, link.rx, link.tx)] = value
    return row


def _whole_channel(link: Link, snapshot: Snapshot, carrier_hz: float) -> np.ndarray:
    """The channel with its coarse delay put back; all NaN if the link is not valid."""
    if not link.valid:
        return np.full_like(link.channel, complex(np.nan, np.nan))
    if not link.coarse_delay_s:
        return link.channel
    return _delayed(link.channel, snapshot.frequencies_hz - carrier_hz, link.coarse_delay_s)


def _delayed(channel: np.ndarray, offsets_hz: np.ndarray, delay_s: float) -> np.ndarray:
    turns = np.exp(-2j * np.pi * (offsets_hz * delay_s % 1))
    return (channel * turns[:, None, None]).astype(channel.dtype)
