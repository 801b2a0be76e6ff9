"""The compiled loop behind `PlaneWaveKernel`, and its compilation."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import register_jitable

from hwsync.estimator.compiling import compiled
from hwsync.estimator.lanes import (
    LANES,
    add_product,
    conjugate,
    imaginary,
    load,
    quarter_turned,
    real,
    store,
    turned,
    zeros_like,
)


@register_jitable(forceinline=True, _nrt=False)
def _add_term(total: Any, term: Any, factors: np.ndarray, row: int, to_sine: int) -> Any:
    """total + factor * term. The factor is real if `to_sine` is 0; else its sine is that far on."""
    total = add_product(total, load(factors, row), term)
    return (
        add_product(total, load(factors, row + to_sine), quarter_turned(term)) if to_sine else total
    )


def _correlate(
    channel: np.ndarray,
    slopes: np.ndarray,
    axes: np.ndarray,
    scale: float,
    delay_m: np.ndarray,
    rx_direction: np.ndarray,
    tx_direction: np.ndarray,
    energy: np.ndarray,
) -> None:
    """Fill `energy` with `scale` times each particle's squared correlation with the channel.

    Args:
        channel: Shape (outer, middle, inner, 2): real and imaginary parts. Inner factors are real.
        slopes: Turns of phase per unit of input, shape (angle, 3), for one axis after another.
        axes: A row for each axis of the channel: its input (0 delay, 1 rx, 2 tx), its first angle,
            its number of angles, and that number again if its factors are complex, else 0.
    """
    inputs = np.empty((9, LANES), np.float64)
    factors = np.empty((2 * len(slopes), LANES), np.float32)  # each axis: cosines, then sines
    zero = zeros_like(factors) * 0j
    outer_row, middle_row, inner_row = 2 * axes[0, 1], 2 * axes[1, 1], 2 * axes[2, 1]
    outer_to_sine, middle_to_sine = axes[0, 3], axes[1, 3]
    count = len(energy)
    for first in range(0, count, LANES):
        for lane in range(LANES):
            particle = first + lane if first + lane < count else first
            for k in range(3):
                inputs[k, lane] = delay_m[particle]
                inputs[3 + k, lane] = rx_direction[particle, k]
                inputs[6 + k, lane] = tx_direction[particle, k]

        for axis in range(len(axes)):
            x, start, angles = 3 * axes[axis, 0], axes[axis, 1], axes[axis, 2]
            for angle in range(start, start + angles):
                by_x, by_y, by_z = slopes[angle, 0], slopes[angle, 1], slopes[angle, 2]
                row = start + angle
                # Whole turns go while still in float64, so that long delays lose nothing.
                for lane in range(factors.shape[1]):
                    turns = by_x * inputs[x, lane] + by_y * inputs[x + 1, lane]
                    turns += by_z * inputs[x + 2, lane]
                    factors[row, lane] = turns - np.rint(turns)
            for row in range(2 * start, 2 * start + angles):
                factor = turned(load(factors, row))
                store(factors, row, real(factor))
                store(factors, row + angles, imaginary(factor))

        total = zero
        for outer in range(channel.shape[0]):
            plane = zero
            for middle in range(channel.shape[1]):
                line = zero
                for inner in range(channel.shape[2]):
                    entry = complex(
                        channel[outer, middle, inner, 0], channel[outer, middle, inner, 1]
                    )
                    line = add_product(line, load(factors, inner_row + inner), entry)
                plane = _add_term(plane, line, factors, middle_row + middle, middle_to_sine)
            total = _add_term(total, plane, factors, outer_row + outer, outer_to_sine)

        store(factors, 0, real(total * conjugate(total)))
        for lane in range(LANES):
            if first + lane < count:
                energy[first + lane] = scale * factors[0, lane]


@functools.cache
def compiled_correlate() -> Callable[..., None]:
    """`_correlate` as machine code, compiled on first use."""
    given = functools.partial(types.Array, readonly=True)
    signature = types.void(
        given(types.float32, 4, "C"),
        given(types.float64, 2, "C"),
        given(types.intp, 2, "C"),
        types.float64,
        given(types.float64, 1, "A"),
        given(types.float64, 2, "A"),
        given(types.float64, 2, "A"),
        types.float64[::1],
    )
    return compiled(_correlate, signature, fastmath={"contract"})
