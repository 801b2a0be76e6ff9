"""Echoes as real waves, in a channel that has been focused on its direct path.

An echo's element phases change across the band like any wave's. If its two directions are those of
one flat mirror, such as a floor, it also has the curvature of that mirror's image source. Fitted as
a narrowband plane wave instead, it would leave a residual that pulls the direct path along.
"""

import math
from typing import NamedTuple

import numpy as np

from hwsync.estimator.compiling import EXACT, FAST, INNER, jit

_MIRROR_TOLERANCE_RAD = 0.08  # by which a single bounce's directions may miss each other


class Optics(NamedTuple):
    """What the echoes' shapes depend on. Vectors are in the rx frame.

    Attributes:
        defocus: What focusing did to the channel, shape (frequency, rx, tx).
        squint: (f - carrier) / carrier for each bin, or zeros for narrowband waves.
        axes: The two axes of each flat array and its normal, shape (2, 3, 3); zeros for other
            arrays, or where the geometry is not known.
        offset_m: From the rx to the tx centre.
    """

    defocus: np.ndarray
    squint: np.ndarray
    axes: np.ndarray
    rx_elements_m: np.ndarray
    tx_elements_m: np.ndarray
    offset_m: np.ndarray
    wavenumber: float


@jit(**INNER)
def _image(optics: Optics, cosines: np.ndarray, image: np.ndarray) -> float:
    """The image source's distance, or zero; its direction and the mirror's normal go to `image`."""
    best, distance, w = 4 * _MIRROR_TOLERANCE_RAD**2, 0.0, optics.offset_m
    depth_rx = math.sqrt(max(1 - cosines[0] ** 2 - cosines[1] ** 2, 0.0))
    depth_tx = math.sqrt(max(1 - cosines[2] ** 2 - cosines[3] ** 2, 0.0))
    for sides in range(4):
        normal = across = along = dot = span = 0.0
        for i in range(3):
            a = cosines[0] * optics.axes[0, 0, i] + cosines[1] * optics.axes[0, 1, i]
            b = cosines[2] * optics.axes[1, 0, i] + cosines[3] * optics.axes[1, 1, i]
            a += depth_rx * optics.axes[0, 2, i] * (1 - 2 * (sides % 2))
            b += depth_tx * optics.axes[1, 2, i] * (1 - 2 * (sides // 2))
            image[2, i], image[3, i] = a, a + b
            normal, along = normal + (a + b) ** 2, along + (a + b) * w[i]
            across, dot, span = across + (a - b) ** 2, dot + (a - b) * w[i], span + w[i] ** 2
        # Along the mirror, the ray must cover the same ground as the direct path.
        ground = span - along**2 / (normal + 1e-12)
        miss = 1 - dot**2 / (across * ground + 1e-12)
        if dot > 0 and miss < best and ground > 0.01 * span:
            # The curvature fades with the miss, since a step would stall the fit.
            best = miss - _MIRROR_TOLERANCE_RAD**2 * (sides == 0)
            distance = 2 * dot / across * (1 + (miss / _MIRROR_TOLERANCE_RAD**2) ** 3)
            for i in range(3):
                image[0, i], image[1, i] = image[2, i], image[3, i] / math.sqrt(normal + 1e-12)
    return distance


@jit(**INNER)
def _squinted(slopes: np.ndarray, cosines: np.ndarray, squint: np.ndarray, out: np.ndarray) -> None:
    """Element factors in each bin, as real and imaginary part: shape (2, frequency, element)."""
    step = squint[min(1, len(squint) - 1)] - squint[0]
    for element in range(len(slopes)):
        phase = 0.0
        for i in range(len(cosines)):
            phase += slopes[element, i] * cosines[i]
        turn, factor = complex(math.cos(step * phase), math.sin(step * phase)), 0j
        for f in range(len(squint)):
            if f and abs(squint[f] - squint[f - 1] - step) < 1e-12:
                factor *= turn
            else:
                angle = phase * (1 + squint[f])
                factor = complex(math.cos(angle), math.sin(angle))
            out[0, f, element], out[1, f, element] = factor.real, factor.imag


@jit(**EXACT)
def _bend(optics: Optics, distance: float, image: np.ndarray, out: np.ndarray) -> None:
    """exp(-j k |e_image - e_rx|^2 / 2 distance), across the ray; shape (2, rx, tx)."""
    sources = np.empty((3, len(optics.tx_elements_m)))
    for t, e in enumerate(optics.tx_elements_m):
        height = e[0] * image[1, 0] + e[1] * image[1, 1] + e[2] * image[1, 2]
        for i in range(3):
            sources[i, t] = e[i] - 2 * height * image[1, i]
    a, b, c, scale = image[0, 0], image[0, 1], image[0, 2], optics.wavenumber / (8 * distance)
    for r, e in enumerate(optics.rx_elements_m):
        for t in range(sources.shape[1]):
            x, y, z = sources[0, t] - e[0], sources[1, t] - e[1], sources[2, t] - e[2]
            q = scale * (x * x + y * y + z * z - (x * a + y * b + z * c) ** 2)
            # The square of a Pade approximant, which keeps its size.
            real, imaginary = (1 - q * q) / (1 + q * q), -2 * q / (1 + q * q)
            out[0, r, t], out[1, r, t] = real * real - imaginary * imaginary, 2 * real * imaginary


@jit(**FAST)
def subtract_echoes(
    residual: np.ndarray,
    weights: np.ndarray,
    optics: Optics,
    bins: np.ndarray,
    rx_slopes: np.ndarray,
    tx_slopes: np.ndarray,
    paths: np.ndarray,
) -> np.ndarray:
    """Take `paths` off `residual`, and return Re(J^H residual) for them, of the shape of `paths`.

    Args:
        weights: 1 where an entry was measured and 0 where not; empty if all were.
        bins: The paths' factors across the band, as `steering` gives them.
    """
    frequencies, rows, columns = residual.shape
    count, size = len(paths), rows * columns
    first = bins.shape[1] - 1
    middle = first + rx_slopes.shape[1]
    rx, tx = np.empty((2, frequencies, rows)), np.empty((2, frequencies, columns))
    bend, image = np.empty((2, rows, columns)), np.empty((4, 3))
    flat = abs(optics.axes[0, 0, 0]) + abs(optics.axes[0, 0, 1]) + abs(optics.axes[0, 0, 2]) > 0
    waves = np.empty((count, 2, frequencies, size), np.float32)
    total = np.zeros((2, frequencies, size), np.float32)
    for path in range(count):
        _squinted(rx_slopes, paths[path, first:middle], optics.squint, rx)
        _squinted(tx_slopes, paths[path, middle:-2], optics.squint, tx)
        distance = _image(optics, paths[path, first:-2], image) if flat else 0.0
        if distance > 0:
            _bend(optics, distance, image, bend)
        for f in range(frequencies):
            real, imaginary, tx_real, tx_imaginary = (
                waves[path, 0, f],
                waves[path, 1, f],
                tx[0, f],
                tx[1, f],
            )
            for r in range(rows):
                a, b, start = rx[0, f, r], rx[1, f, r], np.uint64(r * columns)
                for t in range(np.uint64(columns)):
                    real[start + t] = a * tx_real[t] - b * tx_imaginary[t]
                    imaginary[start + t] = a * tx_imaginary[t] + b * tx_real[t]
            if distance > 0:
                cosine, sine = bend[0].reshape(-1), bend[1].reshape(-1)
                for i in range(size):
                    c, s = real[i], imaginary[i]
                    real[i], imaginary[i] = c * cosine[i] - s * sine[i], c * sine[i] + s * cosine[i]
            amplitude = complex(paths[path, -2], paths[path, -1]) * bins[path, 0, f]
            c, s = np.float32(amplitude.real), np.float32(amplitude.imag)
            sum_real, sum_imaginary = total[0, f], total[1, f]
            for i in range(size):
                sum_real[i] += c * real[i] - s * imaginary[i]
                sum_imaginary[i] += c * imaginary[i] + s * real[i]

    left, defocus = residual.reshape(frequencies, size), optics.defocus.reshape(frequencies, size)
    for f in range(frequencies):
        for i in range(size):
            left[f, i] -= complex(total[0, f, i], total[1, f, i]) * defocus[f, i]
            if len(weights):
                left[f, i] *= weights[f * size + i]
            back = left[f, i] * defocus[f, i].conjugate()
            total[0, f, i], total[1, f, i] = back.real, back.imag

    gradient, summed = np.zeros(paths.shape), np.empty((2, size), np.float32)
    sum_real, sum_imaginary = summed[0], summed[1]
    for path in range(count):
        amplitude, plain, by_delay = complex(paths[path, -2], paths[path, -1]), 0j, 0j
        summed[:] = 0
        for f in range(frequencies):
            real, imaginary, left_real, left_imaginary = (
                waves[path, 0, f],
                waves[path, 1, f],
                total[0, f],
                total[1, f],
            )
            c, s = np.float32(bins[path, 0, f].real), np.float32(bins[path, 0, f].imag)
            bin_real = bin_imaginary = np.float32(0)
            for i in range(size):
                x = real[i] * left_real[i] + imaginary[i] * left_imaginary[i]
                y = real[i] * left_imaginary[i] - imaginary[i] * left_real[i]
                bin_real, bin_imaginary = bin_real + x, bin_imaginary + y
                sum_real[i] += c * x + s * y
                sum_imaginary[i] += c * y - s * x
            plain += complex(bin_real, bin_imaginary) * bins[path, 0, f].conjugate()
            by_delay += complex(bin_real, bin_imaginary) * bins[path, first, f].conjugate()
        gradient[path, -2], gradient[path, -1] = plain.real, plain.imag
        if first:
            gradient[path, 0] = (amplitude.conjugate() * by_delay).imag
        for r in range(rows):
            for t in range(columns):
                i = r * columns + t
                value = amplitude.real * sum_imaginary[i] - amplitude.imag * sum_real[i]
                for k in range(rx_slopes.shape[1]):
                    gradient[path, first + k] += value * rx_slopes[r, k]
                for k in range(tx_slopes.shape[1]):
                    gradient[path, middle + k] += value * tx_slopes[t, k]
    return gradient
