"""Checking a calibration without a reference: the air is the same in both directions."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from hwsync.model.snapshot import Link

_SIGMAS = 5
_HARMLESS_RAD = math.radians(5)  # what a good calibration and slow drift may leave


def mark_reopened(
    links: Sequence[Link], reopened: Collection[str], calibrated: bool = True
) -> tuple[Link, ...]:
    """Flag the links of reopened radios, and make them invalid where the chains have changed.

    Calibrated, H_ab[f, i, j] conj(H_ba[f, j, i]) has one phase for all of a's elements i. Opening
    a radio can give each of its transmit and receive chains a new phase, and their difference
    shows there. A change of delay, or one that is equal in both directions, does not.
    """
    valid = {(link.rx, link.tx): link for link in links if link.valid}
    broken = {
        rx
        for (rx, tx), link in valid.items()
        if calibrated and rx in reopened and (tx, rx) in valid and _scatters(link, valid[tx, rx])
    }

    def marked(link: Link) -> Link:
        if not link.valid or not {link.rx, link.tx} & set(reopened):
            return link
        if {link.rx, link.tx} & broken:
            return replace(link, valid=False, flags=(*link.flags, "calibration_broken"))
        return replace(link, flags=(*link.flags, "reopened"))

    return tuple(map(marked, links))


def _scatters(forth: Link, back: Link) -> bool:
    """Whether the elements of `forth.rx` disagree, beyond noise, on the phase between the two."""
    one, other = (
        np.nan_to_num(channel.astype(complex)).reshape(len(channel), -1)
        for channel in (forth.channel.transpose(1, 0, 2), back.channel.transpose(2, 0, 1))
    )
    # Shape (element, bin and far element): the products, and the variance of their noise.
    rows = one * other.conj()
    variances = _noise(forth) * np.abs(other) ** 2 + _noise(back) * np.abs(one) ** 2
    best = np.linalg.norm(rows, axis=1).argmax()
    sums = rows @ rows[best].conj()
    variance = variances @ np.abs(rows[best]) ** 2 + np.abs(rows) ** 2 @ variances[best]
    # How far each sum lies outside the wedge of harmless phases.
    outside = np.abs(sums) * np.sin(np.clip(np.abs(np.angle(sums)) - _HARMLESS_RAD, 0, np.pi / 2))
    return bool((outside > _SIGMAS * np.sqrt(variance / 2)).any())


def _noise(link: Link) -> float:
    """The variance of one entry; NaN if the SNR is not known."""
    return float(np.nanmean(np.abs(link.channel) ** 2)) / (1 + 10 ** (link.snr_db / 10))
