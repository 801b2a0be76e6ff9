"""Adding up one link's channels over many snapshots, so that signal adds in phase."""

from dataclasses import replace

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.links.manifolds import band_of
from hwsync.estimator.links.observations import best_lag_m
from hwsync.model.geometry import SPEED_OF_LIGHT
from hwsync.model.snapshot import Link


class LinkSum:
    """The weighted sum of a link's channels. Each may have a scale and a phase of its own.

    Attributes:
        carrier: Points from the sum's phase to the link's true one, for those who keep it up.
    """

    def __init__(self, frequencies_hz: np.ndarray, carrier_hz: float) -> None:
        self._band = band_of(frequencies_hz, carrier_hz)
        self._first: Link | None = None
        self.carrier = 0j
        self._sum, self._weights = np.zeros((), complex), np.zeros(())

    def add(self, link: Link, weight: float, clocks_s: float) -> complex:
        """Add a channel at unit power, less the delay `clocks_s` that the clocks gave it.

        Returns its phasor against the sum.
        """
        measured = np.isfinite(link.channel)
        channel = np.where(measured, link.channel, 0).astype(complex)
        channel /= np.abs(channel).max()
        channel *= weight * np.sqrt(measured.sum() / np.vdot(channel, channel).real)
        return self._add(link, channel, weight * measured, (link.coarse_delay_s or 0.0) - clocks_s)

    def absorb(self, other: "LinkSum", clocks_s: float) -> None:
        """Add another sum of the same link, less the delay `clocks_s`."""
        if other._first is not None:
            turn = self._add(other._first, other._sum, other._weights, other._delay_s - clocks_s)
            self.carrier += other.carrier / turn

    def mean(self, clocks_s: float, phasor: complex) -> Link:
        """The mean channel, with the delay `clocks_s` and the oscillators' `phasor` put back."""
        assert self._first is not None
        channel = np.full(self._sum.shape, np.nan, dtype=complex)
        np.divide(self._sum, self._weights, out=channel, where=self._weights > 0)
        channel *= phasor * np.exp(1j * np.angle(self.carrier))
        first = replace(self._first, snr_db=np.nan)
        if first.coarse_delay_s is None:
            return replace(first, channel=self._delayed(channel, self._delay_s + clocks_s))
        return replace(first, channel=channel, coarse_delay_s=self._delay_s + clocks_s)

    def _add(self, link: Link, channel: np.ndarray, weights: np.ndarray, delay_s: float) -> complex:
        """`delay_s` is what has been taken out of `channel`; the sum keeps the first one's."""
        turn = 1 + 0j
        if self._first is None:
            self._first, self._delay_s = link, delay_s
        else:
            shift_s = delay_s - self._delay_s if link.timed else self._best_shift_s(channel)
            channel = self._delayed(channel, shift_s)
            channel /= (turn := np.exp(1j * np.angle(np.vdot(self._sum, channel))))
        self._sum, self._weights = self._sum + channel, self._weights + weights
        return turn

    def _delayed(self, channel: np.ndarray, delay_s: float) -> np.ndarray:
        baseband = self._band.wavenumbers - self._band.carrier
        return channel * np.exp(-1j * baseband * delay_s * SPEED_OF_LIGHT)[:, None, None]

    def _best_shift_s(self, channel: np.ndarray) -> float:
        """The delay that lines a channel up with the sum, for a link whose own means nothing."""
        by_bin = (self._sum * channel.conj()).sum(axis=(1, 2))
        return best_lag_m(self._band, by_bin, tuning.FARTHEST_DELAY_M) / SPEED_OF_LIGHT
