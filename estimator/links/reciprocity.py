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
    energy = float(np.vdot(difference, difference).real)
    left = float(np.vdot(residual, residual).real) + 1e-30
    share = min(energy * weight * (1 - weight) / left, 1.0)
    total, gain, middle, information, lag_m = _regression(
        link.channel, residual, share, difference, link.band.centred
    )
    energy -= abs(gain) ** 2 * total + lag_m**2 * information
    noise = max(energy / (entries - 1.5), 4 * tuning.LEAST_NOISE)
    shift = float(np.vdot(residual, difference).real) / (noise * entries)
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
    share: float,
    difference: np.ndarray,
    wavenumbers: np.ndarray,
) -> tuple[float, complex, float, float, float]:
    """difference = (gain - j (k - middle) lag) (channel - share residual), by least squares.

    Returns the template's energy, the gain, the middle, the information on the lag, and the lag.
    """
    total, first, second, products, slope = 0.0, 0.0, 0.0, 0j, 0.0
    for f in range(len(channel)):
        power, product = 1e-30, 0j
        for r in range(channel.shape[1]):
            for t in range(channel.shape[2]):
                template = channel[f, r, t] - share * residual[f, r, t]
                power += template.real**2 + template.imag**2
                product += template.conjugate() * difference[f, r, t]
        k = wavenumbers[f]
        total, first, second = total + power, first + power * k, second + power * k**2
        products, slope = products + product, slope + product.imag * k
    middle = first / total
    information = max(second - first * middle, 0.0) + 1e-30
    lag_m = (middle * products.imag - slope) / information
    return total, products * (1 / total), middle, information, lag_m
