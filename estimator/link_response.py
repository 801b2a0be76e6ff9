"""What the real arrays at both ends do to a link's channel, its direct path and its noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hwsync.estimator.array_response import ArrayResponse
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.peaks import DIRECTIONS, FEATURES, FittedLink
from hwsync.estimator.links.wavefront import LineOfSight

_Mixing = Callable[[ArrayResponse, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class LinkResponse:
    """A link, with the arrays of its rx and its tx end."""

    link: Observation
    arrays: tuple[ArrayResponse, ArrayResponse]

    @property
    def is_decoupled(self) -> bool:
        """Whether `decoupled` changes the link. A missing entry would spoil its neighbours."""
        return self.link.measured is None and any(array.is_coupled for array in self.arrays)

    def decoupled(self) -> Observation:
        """The link without the mutual coupling, again at unit power."""
        if not self.is_decoupled:
            return self.link
        link, back = self.link, self.link.reverse
        back = back and replace(back, difference=self._mixed(back.difference))
        link = replace(link, channel=self._mixed(link.channel), reverse=back)
        return link.with_gain(np.sqrt(link.entries) / np.linalg.norm(link.channel))

    def direct_gains(
        self, sight: LineOfSight, channel: np.ndarray, defocus: np.ndarray
    ) -> np.ndarray:
        """The direct path after `decoupled`, over that of ideal elements; broadcasts to `channel`.

        Args:
            channel: Focused by `defocus`. It gives the polarisation if only one end has patterns.
        """
        link, (rx, tx), gains = self.link, self.arrays, np.ones((1, 1, 1))
        lives = link.elements if link.measured is None else (None, None)
        for end, array in enumerate(self.arrays):
            if not array.patterns:
                own = array.departure(sight.directions[end], link.band.frequencies_hz, lives[end])
                gains = gains * own[:, link.elements[end]].swapaxes(1, 1 + end)
        if rx.patterns or tx.patterns:
            patterns = rx.as_patterns(lives[0]), tx.as_patterns(lives[1])
            gains = gains * sight.pattern_gains(patterns, channel)
        return self._on_curved_wave(gains, sight, defocus) if self.is_decoupled else gains

    def noise_gains(self, features: np.ndarray) -> np.ndarray:
        """The factor on the thermal variance of each of the direct path's features; shape (9,)."""
        by_end = self._gains_by_end(features)
        gains = np.full(FEATURES, by_end[:, 0].prod())
        gains[2:8] *= (by_end[:, 1:] / by_end[:, :1]).ravel()
        return gains

    def error_gains(self, features: np.ndarray) -> np.ndarray:
        """The same for the elements' errors, which turn only their own end's direction.

        Those of a feed are coloured like noise, and those of an impedance not at all. The scatter
        does not tell which they are, so the larger factor holds.
        """
        return np.r_[1, 1, np.maximum(self._gains_by_end(features)[:, 1:].ravel(), 1), 1]

    def _gains_by_end(self, features: np.ndarray) -> np.ndarray:
        link, gains = self.link, np.ones((2, 4))
        for end, part in enumerate(DIRECTIONS if self.is_decoupled else ()):
            gains[end] = self.arrays[end].noise_gains(
                link.arrays[end], link.elements[end], features[part], link.band.frequencies_hz
            )
        return gains

    def _on_curved_wave(
        self, gains: np.ndarray, sight: LineOfSight, defocus: np.ndarray
    ) -> np.ndarray:
        """From a plane wave's gains to those of a spherical one with its central ray's patterns."""
        link = self.link
        heard, sent = (
            self.arrays[end].ideal(sight.directions[end], link.band.frequencies_hz)[:, live]
            for end, live in enumerate(link.elements)
        )
        plane = heard * sent.swapaxes(1, 2)
        rows, columns = (
            np.exp(1j * array.slopes @ (array.axes @ direction))
            for array, direction in zip(link.arrays, sight.directions, strict=True)
        )
        wave = np.outer(rows, columns) / defocus
        patterns = self._mixed(gains * plane, ArrayResponse.coupled) / plane
        return self._mixed(patterns * wave) / wave

    def _mixed(self, channel: np.ndarray, mixing: _Mixing = ArrayResponse.decoupled) -> np.ndarray:
        for end in 1, 0:
            live, frequencies_hz = self.link.elements[end], self.link.band.frequencies_hz
            channel = mixing(self.arrays[end], channel.swapaxes(1, 2), frequencies_hz, live)
        return np.ascontiguousarray(channel)


def build_errors(links: list[FittedLink], patterned: list[bool]) -> np.ndarray:
    """What built arrays add to the features' covariance beyond their patterns; (link, 9, 9).

    Their errors change with direction, so one correction for each element leaves a scatter on
    every link. Its slope is hidden in the path's direction. On a single link that scatter is as
    small as the noise, so it is measured on all of them together.

    Args:
        patterned: Whether patterns alone describe each aperture.
    """
    shapes, excesses = np.zeros((len(links), FEATURES, FEATURES)), []
    counts = np.bincount([end for each in links for end in each.link.ends])
    for shape, fitted in zip(shapes, links, strict=True):
        link, fit = fitted.link, fitted.fit
        for end, part in enumerate(DIRECTIONS if fit.focused else ()):
            array = link.arrays[end]
            if patterned[link.ends[end]] and (size := len(array.slopes)) > 1 + array.rank:
                shape[part, part] = array.axes.T / (size * array.spread_rad**2) @ array.axes
                phases = array.less_slopes(fit.deviations(0).by_end[end].imag.mean(axis=0))
                level = phases @ phases / (size - 1 - array.rank)
                chance = fit.noise * size / (2 * fit.entries * fit.powers[0] + 1e-30)
                count = counts[link.ends[end]]  # whose mean that correction has taken up
                excesses.append(level * count / max(count - 1, 1) - chance)
    return shapes * max(np.median(excesses) if excesses else 0.0, 0.0)
