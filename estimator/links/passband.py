"""Gain that changes across the band: antennas, spreading loss and cable ripple.

Left in, a tilt would be fitted as a close pair of paths, and ripple as a train of echoes.
"""

import math
import statistics
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy.special import chdtri

from hwsync.estimator.compiling import FAST, jit
from hwsync.estimator.core import tuning
from hwsync.estimator.links.manifolds import Band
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
        deviations = fit.deviations(0)
        deviation, beside = deviations.by_axis[0], deviations.beside
        if len(known := applied.log_gains.get(link.ends, ())) == bins:
            deviation = deviation + known
        noise = fit.noise * bins / (fit.entries * fit.powers[0] + 1e-30)
        terms, priors = _smooth_terms(link.band)
        gain, tilt, rest, energy, noise = _tilt(deviation, beside, noise, terms, priors)
        tilts[link.ends] = gain, tilt
        if fit.channel.size >= _RESOLVING * bins:
            degrees = 2 * bins - 5
            level = 2 * energy / degrees + 1e-300
            excess = level / noise / _chance_level(degrees)
            feigned = max(level - noise, 0) / (2 * bins * link.band.spread_rad**2)
            ripples[link.ends] = excess, (rest, max(1 - noise / level, 0)), feigned
    log_gains, delay_m = {}, 0.0
    if tilts and statistics.median([gain for gain, _ in tilts.values()]) > tuning.EVIDENT:
        log_gains = {ends: tilt for ends, (_, tilt) in tilts.items()}
    if ripples and statistics.median([excess for excess, *_ in ripples.values()]) > 1:
        for ends, (_, (rest, share), _) in ripples.items():
            log_gains[ends] = tilts[ends][1] + share * rest
        delay_m = float(np.sqrt(np.mean([each[2] for each in ripples.values()]) / 2))
    return Passbands(log_gains, delay_m)


@jit(**FAST)
def _tilt(
    deviation: np.ndarray,
    beside: np.ndarray,
    noise: float,
    terms: np.ndarray,
    priors: tuple[float, float],
) -> tuple[float, np.ndarray, np.ndarray, float, float]:
    """A smooth gain's log-likelihood and mean; what is left, and its energy; and the noise."""
    bins, leaked, variance = len(deviation), 0.0, 0.0
    for i in range(beside.shape[1]):  # an echo that leaks into the beam is stronger just beside it
        leak = 0j
        for f in range(bins):
            leak += beside[f, i] * terms[0, f]
            leaked += (beside[f, i].real ** 2 + beside[f, i].imag ** 2) / beside.size
        variance = max(variance, (leak.real**2 + leak.imag**2) / (2 * bins**2))
    noise = max(noise, leaked)
    variance = max(variance, noise / (2 * bins))
    tilt, rest, gain, energy = np.zeros(bins), deviation.copy(), 0.0, 0.0
    for term in range(2):
        size, share = 0.0, priors[term] / (priors[term] + variance)
        for f in range(bins):
            size += terms[term, f] * deviation[f].real / bins
        gain += (size**2 * share / variance - math.log1p(priors[term] / variance)) / 2
        for f in range(bins):
            tilt[f] += size * share * terms[term, f]
            rest[f] -= size * terms[term, f]
    for f in range(bins):
        energy += rest[f].real ** 2 + rest[f].imag ** 2
    return gain, tilt, rest, energy, noise


@lru_cache(maxsize=64)
def _chance_level(degrees: int) -> float:
    return float(chdtri(degrees, tuning.FALSE_ALARMS) / degrees)


@lru_cache(maxsize=64)
def _smooth_terms(band: Band) -> tuple[np.ndarray, tuple[float, float]]:
    """A ramp and a bowl across the band, at unit RMS, and the prior variance of each."""
    ramp = band.centred / band.spread_rad
    bowl = ramp**2 - 1 - ramp * np.mean(ramp**3)
    tilt = _EXPONENT * band.spread_rad / band.carrier
    return np.array([ramp, bowl / (bowl.std() + 1e-12)]), (tilt**2, tilt**2 / 4)
