"""The gain and phase of each element's chain, from a splitter or a source at boresight.

Only differences within an array are removed. What its chains share, which looks like range or
clock offset, stays in: the first element's delay.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from hwsync.model.geometry import SPEED_OF_LIGHT
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot

_DEAD = 0.03  # of the median chain's amplitude
_OVERSAMPLING = 4
_MOST_DELAYS = 4096


class ElementReference:
    """Divides channels by the chains that reference snapshots show.

    Args:
        range_m: How far ahead, along an array's local +x, the other end of its reference link
            stood. None for a splitter, which feeds all elements alike.

    Attributes:
        chains: By ("rx" or "tx", aperture), complex, shape (frequency, element). NaN where the
            reference has no value.
        explained: By the same keys, the share of the reference's power that one path explains.
    """

    def __init__(self, setup: Setup, snapshots: Iterable[Snapshot], range_m: float | None) -> None:
        # Each snapshot has its own common phase, which the covariance over elements cancels.
        covariances: dict[tuple[str, str], np.ndarray] = {}
        for snapshot in snapshots:
            frequencies_hz = snapshot.frequencies_hz
            for link in (link for link in snapshot.links if link.valid):
                channel = np.nan_to_num(link.channel).astype(complex)
                channel /= np.abs(channel).max()
                sides = {("rx", link.rx): channel, ("tx", link.tx): channel.swapaxes(1, 2)}
                for key, side in sides.items():
                    if side.shape[1] > 1:
                        outer = side @ side.conj().swapaxes(1, 2)
                        covariances[key] = covariances.get(key, 0) + outer
        self.chains: dict[tuple[str, str], np.ndarray] = {}
        self.explained: dict[tuple[str, str], float] = {}
        for key, covariance in covariances.items():
            powers, vectors = np.linalg.eigh(covariance)
            response = vectors[:, :, -1] * (powers[:, -1:] > 0)
            if range_m is not None:
                lengths_m = np.linalg.norm(setup.elements_m(key[1]) - [range_m, 0, 0], axis=1)
                delays_s = (lengths_m - range_m) / SPEED_OF_LIGHT
                response *= np.exp(2j * np.pi * frequencies_hz[:, None] * delays_s)
            self.chains[key] = _without_common_part(response, frequencies_hz)
            self.explained[key] = float(powers[:, -1].sum() / powers.sum())

    def apply(self, snapshot: Snapshot) -> Snapshot:
        """The snapshot without those chains."""
        links = []
        for link in snapshot.links:
            none = np.ones((1, 1))
            rx, tx = self.chains.get(("rx", link.rx), none), self.chains.get(("tx", link.tx), none)
            with np.errstate(invalid="ignore"):
                channel = link.channel / (rx[:, :, None] * tx[:, None, :])
            links.append(dataclasses.replace(link, channel=channel.astype(link.channel.dtype)))
        return dataclasses.replace(snapshot, links=tuple(links))


def _without_common_part(response: np.ndarray, frequencies_hz: np.ndarray) -> np.ndarray:
    """Each bin's vector has any phase and scale. Fix them against a gain and delay per chain.

    Dividing by one element instead would add that element's noise to all the others.
    """
    levels = np.abs(response).mean(axis=0)
    alive = levels > _DEAD * np.median(levels)
    relative = response * response[:, alive][:, :1].conj()
    offsets_hz = frequencies_hz - frequencies_hz.mean()
    ramps = np.ones_like(response)
    if len(offsets_hz) > 1:
        steps = min(_OVERSAMPLING * len(offsets_hz), _MOST_DELAYS) // 2
        delays_s = np.arange(-steps, steps + 1) / (_OVERSAMPLING * np.ptp(offsets_hz))
        fits = [
            np.abs(np.exp(2j * np.pi * delay_s * offsets_hz) @ relative) for delay_s in delays_s
        ]
        ramps = np.exp(-2j * np.pi * offsets_hz[:, None] * delays_s[np.argmax(fits, axis=0)])
        # That grid is too coarse for a range. The slope of the phase that is left refines it.
        left = relative * ramps.conj()
        weights, phases = np.abs(left), np.angle(left * left.sum(axis=0).conj())
        with np.errstate(invalid="ignore"):
            levers_hz = offsets_hz[:, None] - offsets_hz @ weights / weights.sum(axis=0)
            slopes = (weights * levers_hz * phases).sum(axis=0) / (weights * levers_hz**2).sum(
                axis=0
            )
        ramps *= np.exp(1j * offsets_hz[:, None] * np.nan_to_num(slopes))
    smooth = ramps * levels * alive * np.exp(1j * np.angle((relative * ramps.conj()).sum(axis=0)))
    with np.errstate(all="ignore"):
        common = np.vecdot(smooth, response) / np.vecdot(smooth, smooth)
        chains = response / common[:, None] / levels[alive].mean()
    return np.where(alive & (np.abs(chains) > _DEAD), chains, complex(np.nan, np.nan))
