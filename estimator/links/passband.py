"""Gain that changes across the band: antennas, spreading loss and cable ripple.

Left in, a tilt would be fitted as a close pair of paths, and ripple as a train of echoes.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtri

from hwsync.estimator.core import tuning
from hwsync.estimator.links.multipath import PathFit
from hwsync.estimator.links.observations import Observation

_EXPONENT = 3.0  # prior: the RMS power of frequency that a link's amplitude goes with
_RESOLVING = 64  # element pairs from which an echo is seldom within both beams of the direct path


@dataclass(frozen=True, eq=False)
class Passbands:
    """By a link's ends, the log of its complex gain in each bin.

    Attributes:
        delay_m: The RMS delay that each aperture's ripple feigns.
    """

    log_gains: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)
    delay_m: float = 0.0

    def undo(self, link: Observation, channel: np.ndarray) -> np.ndarray:
        """The channel without its gain."""
        if (log_gain := self.log_gains.get(link.ends)) is None or len(log_gain) != len(channel):
            return channel
        return channel * np.exp(-log_gain)[:, None, None]


def learn_passbands(direct: list[tuple[Observation, PathFit]], applied: Passbands) -> Passbands:
    """From fits whose first path is direct, of channels that lack `applied`.

    Hardware shapes every link, and an echo only its own. So most links must show a shape.
    """
    tilts, ripples = {}, {}
    for link, fit in direct:
        if (bins := len(fit.channel)) < 4:
            continue
        by_element = fit.deviations(0)
        deviation = by_element[0].mean(axis=1)
        if len(known := applied.log_gains.get(link.ends, ())) == bins:
            deviation = deviation + known
        noise = fit.noise * bins / (fit.entries * abs(fit.amplitudes[0]) ** 2 + 1e-30)
        # An echo that leaks into the direct path's beam is stronger still just beside it.
        beside = np.hstack(
            [
                d @ (a.slopes / a.spread_rad) / len(a.slopes)
                for d, a in zip(by_element, link.arrays, strict=True)
            ]
        )
        noise = max(noise, np.vdot(beside, beside).real / max(beside.size, 1))
        ramp = link.band.centred / link.band.spread_rad
        bowl = ramp**2 - 1 - ramp * np.mean(ramp**3)
        terms = np.array([ramp, bowl / (bowl.std() + 1e-12)])
        prior = (_EXPONENT * link.band.spread_rad / link.band.carrier * np.array([1, 0.5])) ** 2
        sizes, variance = terms @ deviation.real / bins, noise / (2 * bins)
        variance = max(variance, np.abs(ramp @ beside / bins).max(initial=0.0) ** 2 / 2)
        gain = (sizes**2 * prior / (prior + variance) / variance - np.log1p(prior / variance)).sum()
        tilts[link.ends] = gain / 2, sizes * prior / (prior + variance) @ terms
        if fit.channel[0].size >= _RESOLVING:
            rest, degrees = deviation - sizes @ terms, 2 * bins - 5
            level = 2 * np.vdot(rest, rest).real / degrees
            excess = level / noise / (chdtri(degrees, tuning.FALSE_ALARMS) / degrees)
            feigned = max(level - noise, 0) / (2 * bins * link.band.spread_rad**2)
            ripples[link.ends] = excess, rest * max(1 - noise / level, 0), feigned
    log_gains, delay_m = {}, 0.0
    if tilts and np.median([gain for gain, _ in tilts.values()]) > tuning.EVIDENT:
        log_gains = {ends: tilt for ends, (_, tilt) in tilts.items()}
    if ripples and np.median([excess for excess, *_ in ripples.values()]) > 1:
        for ends, (_, ripple, _) in ripples.items():
            log_gains[ends] = tilts[ends][1] + ripple
        delay_m = float(np.sqrt(np.mean([each[2] for each in ripples.values()]) / 2))
    return Passbands(log_gains, delay_m)
