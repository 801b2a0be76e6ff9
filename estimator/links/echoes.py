"""Echoes as real waves, in a channel that has been focused on its direct path.

An echo's element phases change across the band like any wave's. If its two directions are those of
one flat mirror, such as a floor, it also has the curvature of that mirror's image source. Fitted as
a narrowband plane wave instead, it would leave a residual that pulls the direct path along.

The channel's entries are SIMD lanes, in float32.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hwsync.estimator.compiling import EXACT, INNER, jit
from hwsync.estimator.lanes import (
    LANES,
    add_product,
    complex_table,
    conjugate,
    imaginary,
    load,
    real,
    real_table,
    store,
    total,
    turned,
    zeros_like,
)
from hwsync.estimator.links.manifolds import ArrayManifold, Band

_MIRROR_TOLERANCE_RAD = 0.08  # by which a single bounce's directions may miss each other
_TURN = 2 * math.pi
_BLOCK = 4  # groups of lanes whose waves stay in the first-level cache


class Optics(NamedTuple):
    """What the echoes' shapes depend on. Vectors are in the rx frame.

    Attributes:
        slopes: From `entry_slopes`, and `wideband` as it was given there.
        defocus: What focusing did to the channel, shape (frequency, rx, tx); empty if nothing.
        axes: The two axes of each flat array and its normal, shape (2, 3, 3); zeros for other
            arrays, or where the geometry is not known.
        offset_m: From the rx to the tx centre.
    """

    slopes: np.ndarray
    wideband: bool = False
    defocus: np.ndarray = np.zeros((0, 0, 0), complex)
    axes: np.ndarray = np.zeros((2, 3, 3))
    offset_m: np.ndarray = np.zeros(3)
    wavenumber: float = 0.0


NO_ECHOES = Optics(np.zeros((0, LANES), np.float32))  # for a fit of one path


@lru_cache(maxsize=32)
def entry_slopes(band: Band, arrays: tuple[ArrayManifold, ...], wideband: bool) -> np.ndarray:
    """Each entry's phase (rad) per unit of each parameter, then the carrier over its frequency.

    They are lanes, by group of entries and then by parameter.
    """
    rx, tx = arrays
    scale = (band.wavenumbers / band.carrier)[:, None, None] ** wideband
    kinds = [
        *band.slopes.T[:, :, None, None],
        *(scale * each[:, None] for each in rx.slopes.T),
        *(scale * each for each in tx.slopes.T),
        1 / scale,
    ]
    shape = len(scale), len(rx.slopes), len(tx.slopes)
    groups = -(-math.prod(shape) // (_BLOCK * LANES)) * _BLOCK
    table, padded = real_table(groups * len(kinds)), np.zeros(groups * LANES, np.float32)
    for number, kind in enumerate(kinds):
        padded[: math.prod(shape)].reshape(shape)[:] = kind
        table[number :: len(kinds)] = padded.reshape(groups, LANES)
    return table


@jit(**INNER)
def _image(axes: np.ndarray, w: np.ndarray, cosines: np.ndarray, image: np.ndarray) -> float:
    """The image source's distance, or zero; its direction and the mirror's normal go to `image`."""
    best, distance = 4 * _MIRROR_TOLERANCE_RAD**2, 0.0
    depth_rx = math.sqrt(max(1 - cosines[0] ** 2 - cosines[1] ** 2, 0.0))
    depth_tx = math.sqrt(max(1 - cosines[2] ** 2 - cosines[3] ** 2, 0.0))
    for sides in range(4):
        normal = across = along = dot = span = 0.0
        for i in range(3):
            a = cosines[0] * axes[0, 0, i] + cosines[1] * axes[0, 1, i]
            b = cosines[2] * axes[1, 0, i] + cosines[3] * axes[1, 1, i]
            a += depth_rx * axes[0, 2, i] * (1 - 2 * (sides % 2))
            b += depth_tx * axes[1, 2, i] * (1 - 2 * (sides // 2))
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
def _bend(optics: Optics, cosines: np.ndarray, work: np.ndarray, out: np.ndarray) -> bool:
    """Whether a path is a mirror's. Then `out` is the form, upper triangular in the four slopes, of

    -k |e_image - e_rx|^2 / 2 distance   across the ray, in turns.
    """
    distance = _image(optics.axes, optics.offset_m, cosines, work)
    if distance <= 0:
        return False
    for i in range(4):  # where each slope moves e_image - e_rx: rows 4 to 7, along the ray last
        axis, height, work[4 + i, 3] = optics.axes[i // 2, i % 2], 0.0, 0.0
        for k in range(3):
            height += axis[k] * work[1, k]
        for k in range(3):
            work[4 + i, k] = axis[k] - 2 * height * work[1, k] if i > 1 else -axis[k]
            work[4 + i, 3] += work[4 + i, k] * work[0, k]
        for j in range(i + 1):
            across = -work[4 + i, 3] * work[4 + j, 3]
            for k in range(3):
                across += work[4 + i, k] * work[4 + j, k]
            out[j, i] = -across / ((1 + (i == j)) * distance * optics.wavenumber * _TURN)
    return True


@jit(**INNER)
def _synthesise(
    slopes: np.ndarray,
    group: int,
    scaled: np.ndarray,
    bends: np.ndarray,
    bent: np.ndarray,
    waves: np.ndarray,
) -> None:
    """Each path's unit wave in one group of entries, and after them their weighted sum."""
    count, size = len(scaled), scaled.shape[1] - 2
    first, summed = group * (size + 1), zeros_like(waves)
    for path in range(count):
        turns = zeros_like(slopes)
        if bent[path]:
            for i in range(4):
                line = zeros_like(slopes)
                for j in range(i, 4):
                    line = add_product(line, load(slopes, first + size - 4 + j), bends[path, i, j])
                turns = add_product(turns, load(slopes, first + size - 4 + i), line)
            turns *= load(slopes, first + size)
        for i in range(size):
            turns = add_product(turns, load(slopes, first + i), scaled[path, i])
        wave = turned(turns)
        store(waves, path * _BLOCK + group % _BLOCK, wave)
        summed = add_product(summed, wave, complex(scaled[path, size], scaled[path, size + 1]))
    store(waves, count * _BLOCK + group % _BLOCK, summed)


@jit(**INNER)
def _correlate(
    slopes: np.ndarray, group: int, scaled: np.ndarray, waves: np.ndarray, sums: np.ndarray
) -> None:
    """Add the gradient in a block, from `group` on, whose residual follows the paths' `waves`."""
    count, size = len(scaled), scaled.shape[1] - 2
    for path in range(count):
        own, left, row = path * _BLOCK, count * _BLOCK, path * (size + 2)
        a = conjugate(load(waves, own)) * load(waves, left)
        b = conjugate(load(waves, own + 1)) * load(waves, left + 1)
        c = conjugate(load(waves, own + 2)) * load(waves, left + 2)
        d = conjugate(load(waves, own + 3)) * load(waves, left + 3)
        store(sums, row + size, load(sums, row + size) + real(a + b + c + d))
        store(sums, row + size + 1, load(sums, row + size + 1) + imaginary(a + b + c + d))
        turn = complex(scaled[path, size], -scaled[path, size + 1])
        w, x, y, z = (
            imaginary(a * turn),
            imaginary(b * turn),
            imaginary(c * turn),
            imaginary(d * turn),
        )
        for i in range(size):
            first, step = group * (size + 1) + i, size + 1
            value = add_product(load(sums, row + i), w, load(slopes, first))
            value = add_product(value, x, load(slopes, first + step))
            value = add_product(value, y, load(slopes, first + 2 * step))
            store(sums, row + i, add_product(value, z, load(slopes, first + 3 * step)))


@jit(**EXACT)
def subtract_echoes(
    residual: np.ndarray, measured: np.ndarray, optics: Optics, paths: np.ndarray, out: np.ndarray
) -> None:
    """Take `paths` off the flat `residual`, and write their Re(J^H residual) to `out`.

    Args:
        measured: Of the residual's shape, or empty if every entry was.
        out: Of the shape of `paths`.
    """
    (count, size), defocus = paths.shape, optics.defocus.reshape(-1)
    scaled, work = np.empty(paths.shape, np.float32), np.zeros((8, 4))
    bends, bent = np.zeros((count, 4, 4), np.float32), np.zeros(count, np.bool_)
    flat = optics.axes[0, 0, 0] != 0 or optics.axes[0, 0, 1] != 0 or optics.axes[0, 0, 2] != 0
    for path in range(count):
        for i in range(size):
            scaled[path, i] = paths[path, i] * (1 / _TURN if i < size - 2 else 1.0)
        bent[path] = flat and _bend(optics, paths[path, -6:-2], work, bends[path])
    waves, sums = complex_table((count + 1) * _BLOCK), real_table(count * size)
    for block in range(0, len(optics.slopes) // (size - 1), _BLOCK):
        for group in range(block, block + _BLOCK):
            _synthesise(optics.slopes, group, scaled, bends, bent, waves)
        for group in range(block, block + _BLOCK):
            own, start = waves[count * _BLOCK + group % _BLOCK], np.uint64(group * LANES)
            used = max(min(len(residual) - group * LANES, LANES), 0)
            for lane in range(np.uint64(used)):
                left, at = complex(own[0, lane], own[1, lane]), start + lane
                left = residual[at] - (left * defocus[at] if len(defocus) else left)
                residual[at] = left = left if not len(measured) or measured[at] else 0j
                left = left * defocus[at].conjugate() if len(defocus) else left
                own[0, lane], own[1, lane] = left.real, left.imag
            for lane in range(used, LANES):
                own[0, lane] = own[1, lane] = 0
        _correlate(optics.slopes, block, scaled, waves, sums)
    for path in range(count):
        for i in range(size):
            out[path, i] = total(load(sums, path * size + i))
