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
    STEPS_PER_FISHER,
)
from hwsync.estimator.lanes import (
    DOUBLE_LANES,
    doubles,
)
from hwsync.estimator.links.path_model import Target, evaluate, fill_fisher
from hwsync.estimator.normal_matrix import factorise, inner, inverse_block, new_matrix, substitute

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

    They also go on while the first path's move is worth `first_tolerance` nats by itself. With many
    paths, one factored Fisher matrix serves a few steps, with BFGS updates from their gradients.
    """
    paths, residual, energy, gradient = start
    (count, size), unknowns = paths.shape, paths.size
    matrix, stride = new_matrix(unknowns, 0)
    first_noise, damping = _noise(target, paths, energy), 1e-4
    ridge, most = first_noise / PATH_PRIOR_POWER, STEPS_PER_FISHER if count > FEW_PATHS else 1
    vectors, shares = doubles((2 * most + 2) * stride).reshape((-1, stride)), np.zeros(most)
    steps, changes, downhill, work = vectors[:most], vectors[most:], vectors[-2], vectors[-1]
    _descent(paths, gradient, ridge, downhill)
    age = 0  # steps since the matrix was factored
    for _ in range(iterations):
        if age == 0:
            fill_fisher(target, paths, matrix, stride)
            _fill_diagonal(target, count, first_noise, damping, matrix, stride)
            factorise(matrix, stride, unknowns, unknowns)
        step, change = steps[age], changes[age]
        for n in range(stride):
            work[n] = change[n] = downhill[n]
        for old in range(age - 1, -1, -1):  # the two-loop recursion
            shares[old] = inner(steps[old], work) / inner(steps[old], changes[old])
            for n in range(unknowns):
                work[n] -= shares[old] * changes[old, n]
        substitute(matrix, stride, unknowns, work, step)
        for old in range(age):
            share = shares[old] - inner(changes[old], step) / inner(steps[old], changes[old])
            for n in range(unknowns):
                step[n] += share * steps[old, n]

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
            _descent(paths, gradient, ridge, downhill)
            for n in range(unknowns):
                change[n] -= downhill[n]
            age = (age + 1) % most if inner(step, change) > 0.1 * gain else 0
        else:
            damping, age = damping if age else max(10 * damping, 1e-3), 0
    return paths, residual, energy, gradient


@jit(**EXACT)
def covariances(target: Target, paths: np.ndarray, noise: float, which: np.ndarray) -> np.ndarray:
    """Of some paths' rows per unit of noise, with all other paths unknown; (which, n, n)."""
    (count, size), unknowns = paths.shape, paths.size
    matrix, stride = new_matrix(unknowns, len(which) * size)
    fill_fisher(target, paths, matrix, stride)
    _fill_diagonal(target, count, noise, 1e-12, matrix, stride)
    for unknown in range(unknowns):
        for side in range(len(which) * size):
            wanted = side % size * count + which[side // size]
            matrix[unknown * stride + unknowns + side] = unknown == wanted
    factorise(matrix, stride, unknowns, unknowns + len(which) * size)
    out, sums = np.empty((len(which), size, size)), np.empty((size, DOUBLE_LANES))
    for number in range(len(which)):
        inverse_block(matrix, stride, unknowns, unknowns + number * size, sums)
        for i in range(size):
            for j in range(size):
                out[number, i, j] = sums[i, j] / 2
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
