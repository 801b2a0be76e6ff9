"""The normal equations of a small graph, compiled: Gauss-Newton steps and covariances."""

import math
from typing import NamedTuple

import numpy as np

from hwsync.estimator.compiling import FAST, INNER, jit
from hwsync.estimator.core.states import DIMENSIONS, retract
from hwsync.estimator.graph.geometry import RESIDUAL
from hwsync.estimator.lanes import DOUBLE_LANES, add_product, doubles, load, store, zeros_like
from hwsync.estimator.links.peaks import FEATURES, MOST_ROWS
from hwsync.estimator.normal_matrix import factorise, inner, inverse_block, new_matrix, substitute


class Unknowns(NamedTuple):
    """A problem's unknowns: `poses` free numbers of the states, then nuisances up to `size`.

    Attributes:
        columns: Each aperture's, or -1; shape (aperture, 7).
        blocks, nuisances: The `blocks` and `columns` of a `Nuisance`.
        ends, whiten: As in `Tables`.
        damping: The precision of a trust region, shape (aperture, 7).
    """

    columns: np.ndarray
    blocks: np.ndarray
    nuisances: np.ndarray
    ends: np.ndarray
    whiten: np.ndarray
    damping: np.ndarray
    poses: int
    size: int


@jit(**FAST)
def normal_equations(
    u: Unknowns,
    whitened: np.ndarray,
    peaks: np.ndarray,
    weights: np.ndarray,
    pulls: np.ndarray,
    precisions: np.ndarray,
    values: np.ndarray,
    damped: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Each mode's Hessian, of which the upper triangle is filled, and its gradient.

    The arrays have the leading axis (mode,). They are those of a `Linearisation`, those of
    `priors.pulls`, and the nuisances' values.
    """
    modes, slots = len(peaks), RESIDUAL + u.nuisances.shape[1]
    matrices, gradients = np.zeros((modes, u.size, u.size)), np.zeros((modes, u.size))
    width = (slots // DOUBLE_LANES + 1) * DOUBLE_LANES
    own, line, places = doubles(MOST_ROWS * width), doubles(width), np.zeros(slots, np.int64)
    for m in range(modes):
        matrix, gradient = matrices[m], gradients[m]
        for n in range(len(u.columns)):
            for i in range(DIMENSIONS):
                place = u.columns[n, i]
                if place >= 0:
                    matrix[place, place] = precisions[m, n, i] + damped * u.damping[n, i]
                    gradient[place] = pulls[m, n, i] * precisions[m, n, i]
        for place in range(u.poses, u.size):
            matrix[place, place], gradient[place] = 1.0, -values[m, place - u.poses]
        for factor in range(len(u.ends)):
            weight, rows, count = weights[m, factor], u.whiten[peaks[m, factor]], 0
            for slot in range(slots):
                extra = slot - RESIDUAL
                if extra < 0:
                    place = u.columns[u.ends[factor, slot // DIMENSIONS], slot % DIMENSIONS]
                else:
                    place = u.nuisances[factor, extra]
                if place < 0:
                    continue
                places[count], slope, felt = place + u.poses * (extra >= 0), 0.0, False
                for row in range(MOST_ROWS):
                    value = whitened[m, factor, row, slot] if extra < 0 else 0.0
                    for i in range(0 if extra < 0 else FEATURES):
                        value += rows[row, i] * u.blocks[factor, i, extra]
                    own[row * width + count], felt = value, felt or value != 0
                    slope += value * whitened[m, factor, row, RESIDUAL]
                gradient[places[count]] += weight * slope
                count += felt
            _add_products(own, places[:count], weight, line, matrix)
    return matrices, gradients


@jit(**INNER)
def _add_products(
    rows: np.ndarray, places: np.ndarray, weight: float, line: np.ndarray, matrix: np.ndarray
) -> None:
    """Add weight J^T J, where J has flat `rows` as long as `line`, and these columns."""
    for a in range(len(places)):
        for start in range(0, a + 1, DOUBLE_LANES):
            sums = zeros_like(rows)
            for first in range(0, len(rows), len(line)):
                sums = add_product(sums, load(rows, first + start), rows[first + a])
            store(line, start, sums * weight)
        for b in range(a + 1):
            i, j = np.uint64(min(places[a], places[b])), np.uint64(max(places[a], places[b]))
            matrix[i, j] += line[b] * (1 + (i == j and a != b))


@jit(**INNER)
def _copy_upper(source: np.ndarray, matrix: np.ndarray, stride: int) -> None:
    for entry in range(len(matrix)):
        matrix[entry] = 0.0
    for i in range(len(source)):
        for j in range(i, len(source)):
            matrix[i * stride + j] = source[i, j]


@jit(**FAST)
def stepped(
    columns: np.ndarray,
    matrices: np.ndarray,
    gradients: np.ndarray,
    states: np.ndarray,
    values: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The states and values after a Gauss-Newton step, and the most that a mode gains by it."""
    size, moved, after, most = matrices.shape[1], states.copy(), np.zeros(values.shape), 0.0
    matrix, stride = new_matrix(size, 0, np.float64)
    gradient, work, move, step = doubles(stride), doubles(stride), doubles(stride), np.zeros(7)
    for m in range(len(matrices)):
        _copy_upper(matrices[m], matrix, stride)
        for i in range(size):
            gradient[i] = work[i] = gradients[m, i]
        factorise(matrix, stride, size, size)
        substitute(matrix, stride, size, work, move)
        most = max(most, inner(gradient, move))
        for n in range(len(columns)):
            for i in range(DIMENSIONS):
                step[i] = move[columns[n, i]] if columns[n, i] >= 0 else 0.0
            retract(moved[m, n], step)
        for i in range(values.shape[1]):
            after[m, i] = values[m, i] + move[size - values.shape[1] + i]
    return moved, after, most


@jit(**FAST)
def inverted(
    columns: np.ndarray, poses: int, matrices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each mode's covariance of each aperture, (mode, aperture, 7, 7), and its log determinant."""
    size = matrices.shape[1]
    matrix, stride = new_matrix(size, poses, np.float64)
    blocks = np.zeros((len(matrices), len(columns), DIMENSIONS, DIMENSIONS))
    logs, sums = np.zeros(len(matrices)), np.zeros((DIMENSIONS, DOUBLE_LANES))
    for m in range(len(matrices)):
        _copy_upper(matrices[m], matrix, stride)
        for i in range(poses):
            matrix[i * (stride + 1) + size] = 1.0
        factorise(matrix, stride, size, size + poses)
        for i in range(size):
            logs[m] += 2 * math.log(matrix[i * (stride + 1)])
        first = 0
        for n in range(len(columns)):
            count = 0
            for i in range(DIMENSIONS):
                count += columns[n, i] >= 0
            inverse_block(matrix, stride, size, size + first, sums[:count])
            for i in range(DIMENSIONS):
                for j in range(DIMENSIONS):
                    if columns[n, i] >= 0 and columns[n, j] >= 0:
                        blocks[m, n, i, j] = sums[columns[n, i] - first, columns[n, j] - first]
            first += count
    return blocks, logs
