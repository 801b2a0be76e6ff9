"""The channel of an unknown narrowband signal, from the spatial covariance of its samples.

With x = h s + noise on all elements, R = E[x x^H] = P h h^H + sigma^2 I, so h is the principal
eigenvector of R, up to a complex factor. That leaves directions, and no delay.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

LEAST_SAMPLES = 64
_PARTS = 32  # whose scatter gives the error, whatever the colour of signal and noise
_BLOCK_ENTRIES = 2**18
_MARGIN = 3.0  # noise alone exceeds the limit with probability below exp(-_MARGIN^2)


class BlindChannel(NamedTuple):
    """What a stretch of samples shows.

    Attributes:
        channel: Complex, shape (element,), with the signal's RMS amplitude.
        snr_db: The power of an entry over that of its error, after all the averaging.
        signals: How many eigenvalues stand out from the noise.
    """

    channel: np.ndarray
    snr_db: float
    signals: int


def blind_channel(
    read: Callable[[int, int], np.ndarray], samples: range, band: tuple[float, float] | None = None
) -> BlindChannel:
    """The strongest signal's channel.

    Args:
        read: `read(start, count)` gives samples of shape (sample, element).
        band: The frequencies to keep, in cycles a sample.
    """
    count = min(_PARTS, len(samples) // 8)
    edges = np.linspace(samples.start, samples.stop, count + 1).astype(int).tolist()
    parts = np.array([_covariance(read, a, b, band) for a, b in itertools.pairwise(edges)])
    powers, vectors = np.linalg.eigh(parts.mean(axis=0))
    elements, principal, strongest = len(powers), vectors[:, -1], powers[-1]
    if not strongest > powers[-2]:
        return BlindChannel(np.zeros(elements, complex), math.nan, 0)
    powers = np.maximum(powers, 1e-14 * strongest)  # the rounding of single precision
    # To first order the eigenvector errs by u_i^H dR u / (strongest - power_i) along each u_i.
    leaks = (parts @ principal) @ vectors[:, :-1].conj()
    variances = np.maximum((np.abs(leaks) ** 2).sum(axis=0), 1e-28 * strongest**2)
    variances /= count * (count - 1)
    error = np.mean(variances / (strongest - powers[:-1]) ** 2)
    # For N independent samples those variances are strongest * power_i / N.
    independent = min(len(samples), 1 / np.mean(variances / (strongest * powers[:-1])))
    # The edge of the Marchenko-Pastur law, with a margin.
    spread = (math.sqrt(elements) + _MARGIN) / math.sqrt(independent)
    signals = 0
    while signals < elements - 1:
        rest = powers[: elements - signals]
        if rest[-1] <= (1 + spread) ** 2 * rest[:-1].mean():
            break
        signals += 1
    amplitude = math.sqrt(strongest - powers[:-1].mean())
    channel = amplitude * principal * np.exp(-1j * np.angle(principal[0]))
    return BlindChannel(channel, -10 * math.log10(elements * error), signals)


def _covariance(
    read: Callable[[int, int], np.ndarray], start: int, stop: int, band: tuple[float, float] | None
) -> np.ndarray:
    elements = read(start, 1).shape[1]
    blocks = math.ceil((stop - start) * elements / _BLOCK_ENTRIES)
    edges = np.linspace(start, stop, blocks + 1).astype(int).tolist()
    total = np.zeros((elements, elements), complex)
    for first, last in itertools.pairwise(edges):
        block = read(first, last - first).astype(complex)
        if band:
            cycles = np.fft.fftfreq(len(block))
            kept = (cycles >= band[0] - 0.5 / len(block)) & (cycles <= band[1] + 0.5 / len(block))
            # The window keeps strong neighbours, such as the LO's leakage, out of the band.
            windowed = block * np.hanning(len(block) + 2)[1:-1, None]
            block = np.fft.fft(windowed, axis=0, norm="ortho")[kept]
        total += block.T @ block.conj()
    return total / (stop - start)
