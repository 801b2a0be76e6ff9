"""What the difference of a pair's two directions says of its clocks and its thermal noise."""

import math
from dataclasses import dataclass

import numpy as np

from hwsync.estimator.compiling import FAST, jit
from hwsync.estimator.core import tuning
from hwsync.estimator.links.observations import Observation


@dataclass(frozen=True, eq=False)
class Reciprocity:
    """What comparing a pair's two directions gives.

    Attributes:
        lag_m, phase_rad: Corrections to those of `Reverse`, with their variances.
        noise: The thermal noise in the pair's channel.
    """

    lag_m: float
    lag_variance: float
    phase_rad: float
    phase_variance: float
    noise: float


def reciprocity_of(link: Observation, residual: np.ndarray) -> tuple[Reciprocity, float]:
    """The pair's `Reciprocity`, and the reverse direction's best weight, given a fit's residual.

    The difference of the two directions is regressed on a Wiener estimate of the channel, so the
    echoes add to the clocks' accuracy even where they are not fitted.
    """
    assert link.reverse is not None
    weight, difference, entries = link.reverse.weight, link.reverse.difference, link.entries
    channel, residual, difference = map(np.ascontiguousarray, (link.channel, residual, difference))
    energy, left, shared, total, gain, middle, information, lag_m = _regression(
        channel, residual, difference, weight, link.band.centred
    )
    energy -= abs(gain) ** 2 * total + lag_m**2 * information
    noise = max(energy / (entries - 1.5), 4 * tuning.LEAST_NOISE)
    shift = shared / (noise * entries)
    if abs(shift) < max(0.1, 4 * math.sqrt(left / noise / 2) / entries):
        shift = 0.0
    found = Reciprocity(
        lag_m,
        noise / information / 2,
        -gain.imag - middle * lag_m,
        noise / total / 2,
        noise * weight * (1 - weight),
    )
    return found, min(max(weight + shift, 0.01), 0.99)


@jit(**FAST)
def _regression(
    channel: np.ndarray,
    residual: np.ndarray,
    difference: np.ndarray,
    weight: float,
    wavenumbers: np.ndarray,
) -> tuple[float, float, float, float, complex, float, float, float]:
    """difference = (gain - j (k - middle) lag) (channel - share residual), by least squares.

    Returns the energies of the difference and the residual and their inner product; then the
    template's energy, the gain, the middle, the information on the lag, and the lag.
    """
    channels, residuals = (
        channel.reshape(-1).view(np.float64),
        residual.reshape(-1).view(np.float64),
    )
    differences, energy, left, shared = difference.reshape(-1).view(np.float64), 0.0, 1e-30, 0.0
    for n in range(len(differences)):
        energy, left = energy + differences[n] ** 2, left + residuals[n] ** 2
        shared += differences[n] * residuals[n]
    share, pairs = min(energy * weight * (1 - weight) / left, 1.0), channel[0].size
    total, first, second, products, slope = 0.0, 0.0, 0.0, 0j, 0.0
    for f in range(len(channel)):
        own = slice(2 * f * pairs, None)
        c, r, d, power, x, y = channels[own], residuals[own], differences[own], 1e-30, 0.0, 0.0
        for n in range(pairs):
            a, b = c[2 * n] - share * r[2 * n], c[2 * n + 1] - share * r[2 * n + 1]
            power += a * a + b * b
            x, y = x + a * d[2 * n] + b * d[2 * n + 1], y + a * d[2 * n + 1] - b * d[2 * n]
        product = complex(x, y)
        k = wavenumbers[f]
        total, first, second = total + power, first + power * k, second + power * k**2
        products, slope = products + product, slope + product.imag * k
    middle = first / total
    information = max(second - first * middle, 0.0) + 1e-30
    lag_m = (middle * products.imag - slope) / information
    return energy, left, shared, total, products * (1 / total), middle, information, lag_m
