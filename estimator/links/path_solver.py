"""Compiled least squares for the paths of `path_model`: amplitudes, steps and covariances."""

import math

import numpy as np

from hwsync.estimator.compiling import EXACT, INNER, jit
from hwsync.estimator.core.tuning import (
    FAINTEST_ECHO,
    LEAST_NOISE,
    PATH_KEPT_SNR,
    PATH_PRIOR_POWER,
    PATH_PRIOR_RAD,
)
from hwsync.estimator.lanes import (
    DOUBLE_LANES,
    add_product,
    doubles,
    load,
    store,
    total,
    zeros_like,
)
from hwsync.estimator.links.path_model import Target, evaluate, fill_fisher

# Paths with what `evaluate` returns for them.
Evaluated = tuple[np.ndarray, np.ndarray, float, np.ndarray]


@jit(**INNER)
def _noise(target: Target, paths: np.ndarray, energy: float) -> float:
    return max(energy / max(target.entries - paths.size / 2, 0.25), LEAST_NOISE)


@jit(**INNER)
def _prior(target: Target, kind: int) -> float:
    """Information per unit of noise. It keeps two close paths from cancelling each other."""
    if kind < len(target.spreads):
        return (target.spreads[kind] / PATH_PRIOR_RAD) ** 2 / 2
    return 1 / PATH_PRIOR_POWER


@jit(**EXACT)
def _new_matrix(unknowns: int, sides: int) -> tuple[np.ndarray, int]:
    """Room for a normal matrix with right-hand sides in the columns after it, and its stride."""
    stride = (unknowns + max(sides, DOUBLE_LANES) + DOUBLE_LANES - 1) // DOUBLE_LANES * DOUBLE_LANES
    return doubles((unknowns + 3) * stride), stride


@jit(**INNER)
def _factor(matrix: np.ndarray, stride: int, size: int, columns: int) -> None:
    """Cholesky's U, with A = U^T U, in place; the columns from `size` on become U^-T times them.

    It is ours because a call to LAPACK costs more than the work on such small matrices.
    """
    for k in range(0, size, 4):  # four rows share each load of an earlier one
        first, row = k // DOUBLE_LANES * DOUBLE_LANES, k * stride
        least = (
            1e-15 * matrix[row + k],
            1e-15 * matrix[row + stride + k + 1],
            1e-15 * matrix[row + 2 * stride + k + 2],
            1e-15 * matrix[row + 3 * stride + k + 3],
        )
        for column in range(first, columns, DOUBLE_LANES):
            a = b = c = d = zeros_like(matrix)
            for j in range(k):
                above, at = load(matrix, j * stride + column), np.uint64(j * stride + k)
                a = add_product(a, above, matrix[at])
                b = add_product(b, above, matrix[at + np.uint64(1)])
                c = add_product(c, above, matrix[at + np.uint64(2)])
                d = add_product(d, above, matrix[at + np.uint64(3)])
            own = row + column
            store(matrix, own, load(matrix, own) - a)
            store(matrix, own + stride, load(matrix, own + stride) - b)
            store(matrix, own + 2 * stride, load(matrix, own + 2 * stride) - c)
            store(matrix, own + 3 * stride, load(matrix, own + 3 * stride) - d)
        for i in range(k, min(k + 4, size)):
            row, pivot = i * stride, matrix[i * stride + i]
            for j in range(k, i):
                pivot -= matrix[j * stride + i] ** 2
            pivot = math.sqrt(max(pivot, least[i - k], 1e-100))
            for column in range(first, columns, DOUBLE_LANES):
                value = load(matrix, row + column)
                for j in range(k, i):
                    above = load(matrix, j * stride + column)
                    value = add_product(value, above, -matrix[j * stride + i])
                store(matrix, row + column, value * (1 / pivot))
            for column in range(first, i):
                matrix[row + column] = 0.0
            matrix[row + i] = pivot


@jit(**INNER)
def _fill_diagonal(
    target: Target, count: int, noise: float, damping: float, matrix: np.ndarray, stride: int
) -> None:
    for kind in range(len(target.spreads) + 2):
        for unknown in range(kind * count, (kind + 1) * count):
            matrix[unknown * (stride + 1)] *= 1 + damping
            matrix[unknown * (stride + 1)] += noise * _prior(target, kind)


@jit(**INNER)
def _echo_power(paths: np.ndarray) -> float:
    power = 0.0
    for path in range(1, len(paths)):
        power += paths[path, -2] ** 2 + paths[path, -1] ** 2
    return power


@jit(**EXACT)
def optimise(
    target: Target, start: Evaluated, iterations: int, tolerance: float, first_tolerance: float
) -> Evaluated:
    """Levenberg-Marquardt steps, until one would gain under `tolerance` nats.

    They also go on while the first path's move is worth `first_tolerance` nats by itself.
    """
    paths, residual, energy, gradient = start
    (count, size), unknowns = paths.shape, paths.size
    matrix, stride = _new_matrix(unknowns, size * 0 + 1)
    first_noise, damping = _noise(target, paths, energy), 1e-4
    ridge = first_noise / PATH_PRIOR_POWER
    for _ in range(iterations):
        fill_fisher(target, paths, matrix, stride)
        _fill_diagonal(target, count, first_noise, damping, matrix, stride)
        for kind in range(size):
            for path in range(count):
                pull = ridge * paths[path, kind] if path and kind >= size - 2 else 0.0
                matrix[(kind * count + path) * stride + unknowns] = gradient[path, kind] - pull
        _factor(matrix, stride, unknowns, unknowns + 1)
        gain = 0.0
        for unknown in range(unknowns):
            gain += matrix[unknown * stride + unknowns] ** 2
        step, moved = doubles(stride), np.empty(paths.shape)
        for unknown in range(unknowns - 1, -1, -1):
            row, known = unknown * stride, zeros_like(step)
            for column in range(unknown // DOUBLE_LANES * DOUBLE_LANES, unknowns, DOUBLE_LANES):
                known = add_product(known, load(matrix, row + column), load(step, column))
            step[unknown] = (matrix[row + unknowns] - total(known)) / matrix[row + unknown]
            path, kind = unknown % count, unknown // count
            moved[path, kind] = paths[path, kind] + step[unknown]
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
def covariances(target: Target, paths: np.ndarray, noise: float, which: np.ndarray) -> np.ndarray:
    """Of some paths' rows per unit of noise, with all other paths unknown; (which, n, n)."""
    (count, size), unknowns = paths.shape, paths.size
    matrix, stride = _new_matrix(unknowns, len(which) * size)
    fill_fisher(target, paths, matrix, stride)
    _fill_diagonal(target, count, noise, 1e-12, matrix, stride)
    for unknown in range(unknowns):
        for side in range(len(which) * size):
            wanted = side % size * count + which[side // size]
            matrix[unknown * stride + unknowns + side] = unknown == wanted
    _factor(matrix, stride, unknowns, unknowns + len(which) * size)
    out, sums = np.empty((len(which), size, size)), doubles(size * 0 + DOUBLE_LANES)
    for number in range(len(which)):
        for i in range(size):
            products = zeros_like(sums)
            for unknown in range(unknowns):
                at = unknown * stride + unknowns + number * size
                products = add_product(products, load(matrix, at), matrix[at + i])
            store(sums, 0, products)
            for j in range(size):
                out[number, i, j] = sums[j] / 2
    return out


@jit(**INNER)
def _sweep(matrix: np.ndarray, pivot: int) -> None:
    """Gauss-Jordan exchange: done at every pivot it inverts, and done again it undoes itself."""
    inverse = 1 / matrix[pivot, pivot].real
    matrix[pivot, pivot] = 1
    for column in range(matrix.shape[1]):
        matrix[pivot, column] *= inverse
    for row in range(len(matrix)):
        if row != pivot:
            factor, matrix[row, pivot] = matrix[row, pivot], 0
            for column in range(matrix.shape[1]):
                matrix[row, column] -= factor * matrix[pivot, column]


@jit(**EXACT)
def with_amplitudes(
    axes: np.ndarray,
    correlations: np.ndarray,
    energy: float,
    entries: int,
    paths: np.ndarray,
    kept: int,
) -> np.ndarray:
    """The paths with the amplitudes that also take up a residual, less those that add too little.

    Args:
        axes: The paths' `overlaps`.
        correlations, energy: Of that residual.
        kept: How many of the first paths stay in any case.
    """
    count, size = paths.shape
    # The Gram matrix, and as a last column the correlations, which sweeping turns into amplitudes.
    system = np.zeros((count, count + 1), np.complex128)
    for a in range(count):
        system[a, count] = correlations[a]
        for b in range(count):
            gram = axes[0, a, b] * axes[1, a, b] * axes[2, a, b] + 1e-6 * (a == b) * (count > 1)
            system[a, b] = gram * entries
    for a in range(count):
        _sweep(system, a)
    for a in range(count):
        energy -= (correlations[a].conjugate() * system[a, count]).real
        system[a, count] += complex(paths[a, -2], paths[a, -1])
    noise = energy / max(entries - paths.size / 2, 1)
    least = max(PATH_KEPT_SNR * noise, FAINTEST_ECHO * entries / 10)
    dropped, remaining = np.zeros(count, np.bool_), count
    while remaining > max(kept, 1):
        weakest, lowest = -1, least
        for a in range(kept, count):
            loss = (system[a, count].real ** 2 + system[a, count].imag ** 2) / system[a, a].real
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
            fitted[row, -2], fitted[row, -1] = system[a, count].real, system[a, count].imag
            row += 1
    return fitted
