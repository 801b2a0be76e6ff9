"""Compiled least squares for the paths of `path_model`: amplitudes, steps and covariances."""

import numpy as np

from hwsync.estimator.compiling import EXACT, INNER, jit
from hwsync.estimator.core.tuning import (
    FAINTEST_ECHO,
    FEW_PATHS,
    LEAST_NOISE,
    PATH_KEPT_SNR,
    PATH_PRIOR_POWER,
    PATH_PRIOR_RAD,
)
from hwsync.estimator.lanes import (
    DOUBLE_LANES,
    HALF_DOUBLE_LANES,
    add_product,
    as_complex,
    doubles,
    flat_table,
    imaginary,
    load_half,
    real,
    store,
)
from hwsync.estimator.links.path_model import (
    Slopes,
    Target,
    correlate,
    evaluate,
    fill_fisher,
    overlaps,
)
from hwsync.estimator.normal_matrix import factorise, inner, inverse_block, new_matrix, substitute

# Paths with what `evaluate` returns for them.
Evaluated = tuple[np.ndarray, np.ndarray, float, np.ndarray]

_LEAST_SINGLE_DAMPING = 2e-5  # above the rounding of a float32 matrix of many paths
_LEAST_SINGLE_PIVOT = 2e-4  # from which float32 gives the variances to about 0.1%
_SINGLE, _DOUBLE = np.zeros(0, np.float32), np.zeros(0)


@jit(**INNER)
def _noise(target: Target, paths: np.ndarray, energy: float) -> float:
    return max(energy / max(target.entries - paths.size / 2, 0.25), LEAST_NOISE)


@jit(**INNER)
def _prior(spreads: np.ndarray, kind: int) -> float:
    """Information per unit of noise. It keeps two close paths from cancelling each other."""
    if kind < len(spreads):
        return (spreads[kind] / PATH_PRIOR_RAD) ** 2 / 2
    return 1 / PATH_PRIOR_POWER


@jit(**INNER)
def _fill_diagonal(
    spreads: np.ndarray, count: int, noise: float, damping: float, matrix: np.ndarray, stride: int
) -> None:
    for kind in range(len(spreads) + 2):
        for unknown in range(kind * count, (kind + 1) * count):
            matrix[unknown * (stride + 1)] *= 1 + damping
            matrix[unknown * (stride + 1)] += noise * _prior(spreads, kind)


@jit(**INNER)
def _echo_power(paths: np.ndarray) -> float:
    power = 0.0
    for path in range(1, len(paths)):
        power += paths[path, -2] ** 2 + paths[path, -1] ** 2
    return power


@jit(**INNER)
def _descent(paths: np.ndarray, gradient: np.ndarray, ridge: float, out: np.ndarray) -> None:
    """The gradient with the prior's pull on the echoes' amplitudes, by unknown."""
    count, size = paths.shape
    for kind in range(size):
        for path in range(count):
            pull = ridge * paths[path, kind] if path and kind >= size - 2 else 0.0
            out[kind * count + path] = gradient[path, kind] - pull


@jit(**EXACT)
def optimise(
    target: Target, start: Evaluated, iterations: int, tolerance: float, first_tolerance: float
) -> Evaluated:
    """Levenberg-Marquardt steps, until one would gain under `tolerance` nats.

    They also go on while the first path's move is worth `first_tolerance` nats by itself. Many
    paths' Fisher matrix is factored in float32. Each step renews it: among close paths it changes
    so fast that quasi-Newton updates cost a tenth of the accuracy.
    """
    paths, residual, energy, gradient = start
    (count, size), unknowns = paths.shape, paths.size
    many, first_noise, damping = count > FEW_PATHS, _noise(target, paths, energy), 1e-4
    single, stride = new_matrix(unknowns * many, 0, np.float32)
    matrix, own_stride = new_matrix(unknowns * (not many), 0, np.float64)
    stride, ridge = max(stride, own_stride), first_noise / PATH_PRIOR_POWER
    vectors, rounded = doubles(3 * stride).reshape((3, stride)), flat_table(2 * stride, np.float32)
    step, downhill, work = vectors[0], vectors[1], vectors[2]
    for _ in range(iterations):
        _descent(paths, gradient, ridge, downhill)
        if many:
            damping = max(damping, _LEAST_SINGLE_DAMPING)
            fill_fisher(target, paths, single, stride)
            _fill_diagonal(target.spreads, count, first_noise, damping, single, stride)
            factorise(single, stride, unknowns, unknowns)
            for n in range(stride):
                rounded[n] = downhill[n]
            substitute(single, stride, unknowns, rounded[:stride], rounded[stride:])
            for n in range(stride):
                step[n] = rounded[stride + n]
        else:
            fill_fisher(target, paths, matrix, stride)
            _fill_diagonal(target.spreads, count, first_noise, damping, matrix, stride)
            factorise(matrix, stride, unknowns, unknowns)
            for n in range(stride):
                work[n] = downhill[n]
            substitute(matrix, stride, unknowns, work, step)

        gain, moved = inner(step, downhill), np.empty(paths.shape)
        for kind in range(size):
            for path in range(count):
                moved[path, kind] = paths[path, kind] + step[kind * count + path]
        noise, first_gain = _noise(target, paths, energy), 0.0
        for kind in range(size - 2):
            first_gain += (step[kind * count] * target.spreads[kind]) ** 2
        first_gain *= target.entries * (paths[0, -2] ** 2 + paths[0, -1] ** 2)
        if gain < tolerance * noise and first_gain < first_tolerance * noise:
            break
        trial = evaluate(target, moved)
        if trial[1] + ridge * _echo_power(moved) < energy + ridge * _echo_power(paths):
            paths, (residual, energy, gradient), damping = moved, trial, damping / 5
        else:
            damping = max(10 * damping, 1e-3)
    return paths, residual, energy, gradient


@jit(**EXACT)
def covariances_in(
    target: Target, paths: np.ndarray, noise: float, which: np.ndarray, like: np.ndarray
) -> tuple[np.ndarray, float]:
    """In the precision of `like`; and the least pivot, relative to its diagonal entry."""
    (count, size), unknowns = paths.shape, paths.size
    matrix, stride = new_matrix(unknowns, len(which) * size, like.dtype)
    fill_fisher(target, paths, matrix, stride)
    _fill_diagonal(target.spreads, count, noise, 1e-12, matrix, stride)
    diagonal, least = np.empty(unknowns), 1.0
    for unknown in range(unknowns):
        diagonal[unknown] = matrix[unknown * (stride + 1)]
        for side in range(len(which) * size):
            matrix[unknown * stride + unknowns + side] = 0.0
    for side in range(len(which) * size):
        matrix[(side % size * count + which[side // size]) * stride + unknowns + side] = 1.0
    factorise(matrix, stride, unknowns, unknowns + len(which) * size)
    for unknown in range(unknowns):
        least = min(least, matrix[unknown * (stride + 1)] ** 2 / diagonal[unknown])
    out, sums = np.empty((len(which), size, size)), np.empty((size, DOUBLE_LANES), like.dtype)
    for number in range(len(which)):
        inverse_block(matrix, stride, unknowns, unknowns + number * size, sums)
        for i in range(size):
            for j in range(size):
                out[number, i, j] = sums[i, j] / 2
    return out, least


def covariances(target: Target, paths: np.ndarray, noise: float, which: np.ndarray) -> np.ndarray:
    """Of some paths' rows per unit of noise, with all other paths unknown; (which, n, n)."""
    if len(paths) > FEW_PATHS:
        found, least = covariances_in(target, paths, noise, which, _SINGLE)
        if least > _LEAST_SINGLE_PIVOT:
            return found
    return covariances_in(target, paths, noise, which, _DOUBLE)[0]


@jit(**EXACT)
def lone_covariance(spreads: np.ndarray, entries: int, power: float, noise: float) -> np.ndarray:
    """`covariances` of one path with orthogonal slopes, whose Fisher matrix is diagonal."""
    out = np.zeros((1, len(spreads) + 2, len(spreads) + 2))
    for kind in range(len(spreads) + 2):
        fisher = entries * (power * spreads[kind] ** 2 if kind < len(spreads) else 1.0)
        out[0, kind, kind] = 0.5 / (fisher + noise * _prior(spreads, kind))
    return out


@jit(**EXACT)
def _sweep(matrix: np.ndarray, pivot: int) -> None:
    """Gauss-Jordan exchange: done at every pivot it inverts, and done again it undoes itself.

    The shape is (row, real or imaginary part, column), with columns that fill half lanes.
    """
    flat, width, inverse = matrix.reshape(-1), matrix.shape[2], 1 / matrix[pivot, 0, pivot]
    matrix[pivot, 0, pivot], matrix[pivot, 1, pivot], own = 1.0, 0.0, 2 * pivot * width
    for at in range(own, own + 2 * width, HALF_DOUBLE_LANES):
        store(flat, at, load_half(flat, at) * inverse)
    for row in range(len(matrix)):
        if row != pivot:
            factor = -complex(matrix[row, 0, pivot], matrix[row, 1, pivot])
            for column in range(0, width, HALF_DOUBLE_LANES):
                at, by = 2 * row * width + column, own + column
                line = as_complex(load_half(flat, at), load_half(flat, at + width))
                above = as_complex(load_half(flat, by), load_half(flat, by + width))
                line = add_product(line, above, factor)
                store(flat, at, real(line))
                store(flat, at + width, imaginary(line))
            matrix[row, 0, pivot] = factor.real * inverse
            matrix[row, 1, pivot] = factor.imag * inverse


@jit(**EXACT)
def with_amplitudes(
    slopes: Slopes, residual: np.ndarray, entries: int, paths: np.ndarray, kept: int
) -> np.ndarray:
    """The paths with the amplitudes that also take up a residual, less those that add too little.

    The correlations are those of plane waves, as the Gram matrix is. Otherwise two paths with one
    steering vector would drive each other's amplitudes apart.

    Args:
        kept: How many of the first paths stay in any case.
    """
    axes, correlations = overlaps(slopes, paths), correlate(slopes, paths, residual)
    energy = np.dot(residual.reshape(-1).view(np.float64), residual.reshape(-1).view(np.float64))
    count, size = paths.shape
    # The Gram matrix, and as a last column the correlations, which sweeping turns into amplitudes.
    width = (count // HALF_DOUBLE_LANES + 1) * HALF_DOUBLE_LANES
    system = doubles(count * 2 * width).reshape((count, 2, width))
    for a in range(count):
        system[a, 0, count], system[a, 1, count] = correlations[a].real, correlations[a].imag
        for b in range(count):
            gram = axes[0, a, b] * axes[1, a, b] * axes[2, a, b] + 1e-6 * (a == b) * (count > 1)
            system[a, 0, b], system[a, 1, b] = gram.real * entries, gram.imag * entries
    for a in range(count):
        _sweep(system, a)
    for a in range(count):
        energy -= correlations[a].real * system[a, 0, count]
        energy -= correlations[a].imag * system[a, 1, count]
        system[a, 0, count] += paths[a, -2]
        system[a, 1, count] += paths[a, -1]
    noise = energy / max(entries - paths.size / 2, 1)
    least = max(PATH_KEPT_SNR * noise, FAINTEST_ECHO * entries / 10)
    dropped, remaining = np.zeros(count, np.bool_), count
    while remaining > max(kept, 1):
        weakest, lowest = -1, least
        for a in range(kept, count):
            loss = (system[a, 0, count] ** 2 + system[a, 1, count] ** 2) / system[a, 0, a]
            if not dropped[a] and loss <= lowest:
                weakest, lowest = a, loss
        if weakest < 0:
            break
        _sweep(system, weakest)
        dropped[weakest], remaining = True, remaining - 1
    fitted, row = np.empty((remaining, size)), 0
    for a in range(count):
        if not dropped[a]:
            for i in range(size - 2):
                fitted[row, i] = paths[a, i]
            fitted[row, -2], fitted[row, -1] = system[a, 0, count], system[a, 1, count]
            row += 1
    return fitted
