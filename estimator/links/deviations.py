"""A fit's residual relative to one of its paths, averaged in the ways that show each flaw.

An error of an array's response shows in the mean over the other axes as it is, while noise is down
by the number of entries in that mean.
"""

from typing import NamedTuple

import numpy as np

from hwsync.estimator.compiling import EXACT, FAST, jit
from hwsync.estimator.links.path_model import Slopes, factors


class Deviations(NamedTuple):
    """Means of residual / path.

    Attributes:
        by_end: Over the other end; shapes (frequency, rx element) and (frequency, tx element).
        by_pair: Over the band, shape (rx element, tx element).
        by_axis: Over the two other axes, for the bins and for each end's elements.
        powers: The energy of each of those three.
        ramps: Each end's elements' delays, in radians of RMS phase across the band.
        beside: In each bin, what lies just beside the path's beams; (frequency, cosine).
        twist: The energy of the term that is linear in a cosine of each end.
    """

    by_end: tuple[np.ndarray, np.ndarray]
    by_pair: np.ndarray
    by_axis: tuple[np.ndarray, np.ndarray, np.ndarray]
    powers: tuple[float, float, float]
    ramps: tuple[np.ndarray, np.ndarray]
    beside: np.ndarray
    twist: float


@jit(**EXACT)
def _of_end(
    by_element: np.ndarray, slopes: Slopes, spreads: np.ndarray, end: int, beside: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    (bins, elements), own, timed = by_element.shape, slopes[1 + end], slopes[0].shape[1]
    mean, ramp, power = np.zeros(elements, np.complex128), np.zeros(elements), 0.0
    first = end * slopes[1].shape[1]
    for element in range(elements):
        for f in range(bins):
            mean[element] += by_element[f, element] * (1 / bins)
        for f in range(bins * timed):
            ramp[element] += by_element[f, element].imag * slopes[0][f, 0] / (bins * spreads[0])
        for i in range(own.shape[1]):
            weight = own[element, i] / (elements * spreads[timed + first + i])
            for f in range(bins):
                beside[f, first + i] += by_element[f, element] * weight
        power += mean[element].real ** 2 + mean[element].imag ** 2
    return mean, power, ramp


@jit(**FAST)
def deviations_of(
    residual: np.ndarray, slopes: Slopes, spreads: np.ndarray, path: np.ndarray
) -> tuple:
    """The fields of `Deviations`, for one row of a fit's paths."""
    own, (bins, rows, columns) = factors(slopes, path), residual.shape
    by_rx, by_tx = np.zeros((bins, rows), np.complex128), np.zeros((bins, columns), np.complex128)
    by_pair, by_bin = np.zeros((rows, columns), np.complex128), np.zeros(bins, np.complex128)
    scale = complex(path[-2], path[-1]) * (1 / (path[-2] ** 2 + path[-1] ** 2 + 1e-60))
    tx, bin_power = own[bins + rows :], 0.0
    for f in range(bins):
        for r in range(rows):
            factor, line = scale * own[f] * own[bins + r], 0j
            for t in range(columns):
                value = residual[f, r, t] * (factor * tx[t]).conjugate()
                line += value
                by_tx[f, t] += value * (1 / rows)
                by_pair[r, t] += value * (1 / bins)
            by_rx[f, r] = line * (1 / columns)
            by_bin[f] += line * (1 / (rows * columns))
        bin_power += by_bin[f].real ** 2 + by_bin[f].imag ** 2

    timed, rx_rank, tx_rank = slopes[0].shape[1], slopes[1].shape[1], slopes[2].shape[1]
    beside, twist = np.zeros((bins, rx_rank + tx_rank), np.complex128), 0.0
    rx_mean, rx_power, rx_ramp = _of_end(by_rx, slopes, spreads, 0, beside)
    tx_mean, tx_power, tx_ramp = _of_end(by_tx, slopes, spreads, 1, beside)
    for i in range(rx_rank):
        for j in range(tx_rank):
            term = 0j
            for r in range(rows):
                for t in range(columns):
                    term += by_pair[r, t] * (slopes[1][r, i] * slopes[2][t, j])
            size = rows * columns * spreads[timed + i] * spreads[timed + rx_rank + j]
            twist += (term.real**2 + term.imag**2) / size**2
    return (
        (by_rx, by_tx),
        by_pair,
        (by_bin, rx_mean, tx_mean),
        (bin_power, rx_power, tx_power),
        (rx_ramp, tx_ramp),
        beside,
        twist,
    )
