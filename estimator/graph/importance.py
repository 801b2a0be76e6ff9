"""The compiled steps of importance sampling a belief, whose equations are in `propagation`."""

import math

import numpy as np

from hwsync.estimator.compiling import EXACT, FAST, INNER, jit
from hwsync.estimator.core.states import CLOCK, local, retract
from hwsync.estimator.core.tuning import KEPT_GAP
from hwsync.estimator.graph.geometry import cholesky, invert, log_add
from hwsync.estimator.graph.messages import Node, quadratic
from hwsync.estimator.graph.priors import log_within

_NARROW = 0.8  # a mode is narrow if a kernel times it has this share of the kernel's variance
_UNBOUND = 0.9  # of a kernel's precision in pose, which a narrow mode does not need


@jit(**INNER)
def _unbind(node: Node, information: np.ndarray) -> None:
    for i in range(CLOCK):
        information[i, i] -= _UNBOUND * node.kernel_precision[i] * node.free[i]


@jit(**EXACT)
def _heaviest(log_weights: np.ndarray) -> np.ndarray:
    """The numbers of those that are worth carrying, the heaviest first; by Shell's sort."""
    order, count, top = np.zeros(len(log_weights), np.int64), 0, -np.inf
    for value in log_weights:
        top = max(top, value)
    for n in range(len(order)):
        order[count] = n
        count += log_weights[n] >= top - KEPT_GAP
    gap = count
    while gap > 1:
        gap = gap // 3 + 1
        for n in range(gap, count):
            while n >= gap and log_weights[order[n - gap]] < log_weights[order[n]]:
                order[n - gap], order[n] = order[n], order[n - gap]
                n -= gap
    return order[: max(count, 1)]


@jit(**EXACT)
def _rows(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """values[order], which numba takes much longer to compile."""
    out, width = (
        np.empty((len(order), *values.shape[1:]), values.dtype),
        values.size // len(values),
    )
    for n in range(len(order)):
        for i in range(width):
            out.flat[n * width + i] = values.flat[order[n] * width + i]
    return out


@jit(**FAST)
def heaviest_maxima(
    node: Node,
    states: np.ndarray,
    kept: np.ndarray,
    information: np.ndarray,
    log_messages: np.ndarray,
    log_rest: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Of those from `climb` that are worth carrying: states, information, log masses, narrowness.

    The heaviest come first.
    """
    narrow, covariance, work = np.zeros(len(states), np.bool_), np.zeros((7, 7)), np.zeros((7, 7))
    masses = np.full(len(states), -np.inf)
    for s in range(len(states)):
        if not kept[s]:
            continue
        invert(information[s], covariance, work)
        masses[s] = log_rest[s] + log_within(states[s], covariance, 1.0, node.bounds, node.box_m)
        for slot in range(log_messages.shape[1]):
            masses[s] += log_messages[s, slot]
        # All eigenvalues are under a limit if what the limit leaves is positive definite.
        for i in range(CLOCK):
            for j in range(i + 1):
                scale = math.sqrt(node.kernel_precision[i] * node.kernel_precision[j])
                work[i, j] = (
                    _NARROW * (i == j) - covariance[i, j] * scale * node.free[i] * node.free[j]
                )
        cholesky(work, len(work) - 1)
        narrow[s] = True
        for i in range(CLOCK):
            narrow[s] &= work[i, i] > 1e-6
    order = _heaviest(masses)
    return (
        _rows(states, order),
        _rows(information, order),
        _rows(masses, order),
        _rows(narrow, order),
    )


@jit(**FAST)
def draw(
    node: Node,
    seeds: np.ndarray,
    information: np.ndarray,
    narrow: np.ndarray,
    counts: np.ndarray,
    noise: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`counts` particles from each maximum's Gaussian, widened by a kernel.

    Returns them, the log of the proposal density at each, and the maxima's own covariances.
    """
    covariances, precisions = np.zeros(information.shape), np.zeros(information.shape)
    root, work, step = np.zeros((7, 7)), np.zeros((7, 7)), np.zeros(7)
    particles, log_proposal = np.zeros((len(noise), seeds.shape[1])), np.zeros(len(noise))
    log_heights, first = np.zeros(len(seeds)), 0
    for s in range(len(seeds)):
        for i in range(49):
            root[i // 7, i % 7] = information[s, i // 7, i % 7]
        if narrow[s]:
            _unbind(node, root)
        invert(root, covariances[s], work)
        for i in range(7):
            for j in range(7):
                root[i, j] = covariances[s, i, j] + (i == j) / node.kernel_precision[i]
        invert(root, precisions[s], work)
        log_heights[s] = math.log(counts[s] / cholesky(root, len(root)))
        for p in range(first, first + counts[s]):
            log_proposal[p] = log_heights[s]
            for i in range(7):
                log_proposal[p] -= noise[p, i] ** 2 * node.free[i] / 2
                step[i] = 0.0
                for j in range(i + 1):
                    step[i] += root[i, j] * noise[p, j] * node.free[j]
            for i in range(seeds.shape[1]):
                particles[p, i] = seeds[s, i]
            retract(particles[p], step)
        first += counts[s]

    # A particle is followed only within its own maximum's basin, so narrow modes stand alone.
    first = 0
    for s in range(len(seeds)):
        for p in range(first, first + counts[s] * (not narrow[s])):
            for other in range(len(seeds)):
                near = 0.0
                for i in range(3):
                    near += (particles[p, i] - seeds[other, i]) ** 2 * precisions[other, i, i]
                if other != s and not narrow[other] and near < 60:
                    local(seeds[other], particles[p], step)
                    term = log_heights[other] - quadratic(precisions[other], step) / 2
                    log_proposal[p] = log_add(log_proposal[p], term)
        first += counts[s]
    return particles, log_proposal, covariances


@jit(**FAST)
def merge(
    node: Node,
    seeds: np.ndarray,
    covariances: np.ndarray,
    narrow: np.ndarray,
    source: np.ndarray,
    edge_scale: float,
    states: np.ndarray,
    information: np.ndarray,
    log_weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Let one kernel stand for each narrow mode, with the weight of all its particles.

    The kernels' `states`, `information` and `log_weights` change in place. For the prior's bounds,
    a broad one has `edge_scale` times its maximum's covariance.

    Returns:
        The kernels that are worth carrying, the heaviest first; and of those the covariances, the
        normalised log weights, and what the bounds took from each.
    """
    log_bounds, first = np.zeros(len(source)), 0
    for p in range(len(source)):
        s = source[p]
        state, scale = (seeds[s], 1.0) if narrow[s] else (states[p], edge_scale)
        log_bounds[p] = log_within(state, covariances[s], scale, node.bounds, node.box_m)
        log_weights[p] += log_bounds[p]
        if narrow[s] and (p == 0 or source[p - 1] != s):
            first = p
            _unbind(node, information[p])
            for i in range(seeds.shape[1]):
                states[p, i] = seeds[s, i]
        elif narrow[s]:
            log_weights[first], log_weights[p] = (
                log_add(log_weights[first], log_weights[p]),
                -np.inf,
            )
    kept, work, total = _heaviest(log_weights), np.zeros((7, 7)), -np.inf
    own, weights = np.zeros((len(kept), 7, 7)), _rows(log_weights, kept)
    for k in range(len(kept)):
        total = log_add(total, weights[k])
        invert(information[kept[k]], own[k], work)
        for i in range(7):
            for j in range(7):
                own[k, i, j] *= node.free[i] and node.free[j]
    for k in range(len(kept)):
        weights[k] -= total
    return kept, own, weights, _rows(log_bounds, kept)


@jit(**FAST)
def without(
    free: np.ndarray, states: np.ndarray, information: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Kernels divided by Gaussians, of shape (kernel, 7, 8) with the gradient as column 7.

    Returns their states, their covariances and the log of the change in their volume.
    """
    moved, covariances, changes = states.copy(), np.zeros(information.shape), np.zeros(len(states))
    left, work, step = np.zeros((7, 7)), np.zeros((7, 7)), np.zeros(7)
    for k in range(len(states)):
        for i in range(7):
            for j in range(7):
                work[i, j], left[i, j] = (
                    information[k, i, j],
                    information[k, i, j] - normals[k, i, j],
                )
        before = cholesky(work, len(work))
        changes[k] = math.log(before / invert(left, covariances[k], work))
        for i in range(7):
            step[i] = 0.0
            for j in range(7):
                step[i] -= covariances[k, i, j] * normals[k, j, 7]
                covariances[k, i, j] *= free[i] and free[j]
            changes[k] -= step[i] * normals[k, i, 7] / 2
        retract(moved[k], step)
    return moved, covariances, changes
