"""The compiled core of a link factor: its features, their Jacobian and its mixture of peaks.

    psi(x_rx, x_tx) = floor + sum_k height_k (1 + |W_k (phi - mean_k)|^2 / nu)^(-(nu + m) / 2)

phi are the features of `links.peaks`, and the floor stands for a direct path that is absent.
"""

import math
from typing import NamedTuple

import numpy as np

from hwsync.estimator.compiling import EXACT, FAST, INLINE, INNER, jit
from hwsync.estimator.core.tuning import BEHIND_RAMP, LONG_LINK_COST
from hwsync.estimator.lanes import DOUBLE_LANES, add_product, load, store, zeros_like
from hwsync.estimator.links.peaks import CURVATURE, DELAY, FEATURES, LAG, MOST_ROWS


class Tables(NamedTuple):
    """Factors and their peaks, as compiled code reads them.

    Attributes:
        ends: The rx and the tx aperture, shape (factor, 2).
        peaks, aliases: First and last-plus-one index of a factor's peaks, shape (factor, 2), and of
            each end's rows of `shifts`, shape (factor, 2, 2).
        centres: Of the two arrays in their own frames, shape (factor, 2, 3).
        coarse: What is taken off the delay and the lag, then their wrap; shape (factor, 3).
        front: What it costs each end to hear from behind, shape (factor, 2).
        shifts: Changes of direction that an array cannot see, shape (alias, 3).
        whiten: W, shape (peak, 8, 9), of which the first `rows[factor]` are used.
        reach: The distance from which a link is unlikely to have been measured.
    """

    ends: np.ndarray
    peaks: np.ndarray
    aliases: np.ndarray
    centres: np.ndarray
    coarse: np.ndarray
    front: np.ndarray
    rows: np.ndarray
    degrees: np.ndarray
    log_floor: np.ndarray
    shifts: np.ndarray
    means: np.ndarray
    whiten: np.ndarray
    log_heights: np.ndarray
    reach: float


class Work(NamedTuple):
    """Scratch space. `whitened` ends with the Jacobian by both steps, then the residual."""

    features: np.ndarray
    jacobian: np.ndarray
    residual: np.ndarray
    whitened: np.ndarray
    spread: np.ndarray
    slack: np.ndarray
    line: np.ndarray


@jit(**EXACT)
def new_work() -> Work:
    """Zeroed."""
    return Work(
        np.zeros(FEATURES),
        np.zeros((FEATURES, DOUBLE_LANES)),
        np.zeros(FEATURES),
        np.zeros((MOST_ROWS, DOUBLE_LANES)),
        np.zeros((MOST_ROWS, MOST_ROWS)),
        np.zeros(FEATURES),
        np.zeros(DOUBLE_LANES),
    )


RESIDUAL = 14  # its column in `Work.whitened`


@jit(**INLINE)
def set_features(t: Tables, factor: int, rx: np.ndarray, tx: np.ndarray, out: np.ndarray) -> float:
    """Write phi to `out`. Returns the log prior of the link's directions and length."""
    x, y, z = tx[0] - rx[0], tx[1] - rx[1], tx[2] - rx[2]
    for i in range(3):
        own, peer = t.centres[factor, 0, i], t.centres[factor, 1, i]
        x += tx[3 + i] * peer - rx[3 + i] * own
        y += tx[6 + i] * peer - rx[6 + i] * own
        z += tx[9 + i] * peer - rx[9 + i] * own
    distance = math.sqrt(x * x + y * y + z * z) + 1e-9
    out[CURVATURE] = inverse = 1 / distance
    x, y, z = x * inverse, y * inverse, z * inverse
    out[DELAY] = distance + ((rx[12] - tx[12]) - t.coarse[factor, 0])
    out[LAG] = 2 * (rx[12] - tx[12]) - t.coarse[factor, 1]
    for i in range(3):
        out[2 + i] = rx[3 + i] * x + rx[6 + i] * y + rx[9 + i] * z
        out[5 + i] = -(tx[3 + i] * x + tx[6 + i] * y + tx[9 + i] * z)
    log_prior = log_prior_of_length(t, distance**2)
    for end in range(2):
        behind = out[2 + 3 * end] * (-1 / BEHIND_RAMP)
        log_prior -= t.front[factor, end] * min(max(behind, 0.0), 1.0)
    return log_prior


@jit(**INLINE)
def log_prior_of_length(t: Tables, square_m2: float) -> float:
    """What a link beyond the reach costs."""
    return -min(square_m2 / t.reach**2 - 1, LONG_LINK_COST) if square_m2 > t.reach**2 else 0.0


@jit(**INLINE)
def set_jacobian(
    t: Tables, factor: int, rx: np.ndarray, tx: np.ndarray, work: Work, ends: tuple[int, int]
) -> None:
    """d phi / d (rx step, tx step), at the features that `work` holds.

    Of the poses' columns, only those of `range(*ends)` are renewed.
    """
    phi, jacobian = work.features, work.jacobian
    x = rx[3] * phi[2] + rx[4] * phi[3] + rx[5] * phi[4]
    y = rx[6] * phi[2] + rx[7] * phi[3] + rx[8] * phi[4]
    z = rx[9] * phi[2] + rx[10] * phi[3] + rx[11] * phi[4]
    jacobian[DELAY, 6], jacobian[DELAY, 13], jacobian[LAG, 6], jacobian[LAG, 13] = 1, -1, 2, -2
    for end in range(ends[0], ends[1]):
        state, sign = (tx, 1.0) if end else (rx, -1.0)
        for i in range(6):
            # How this unknown moves the vector from the rx centre to the tx centre.
            j, k = (i + 1) % 3, (i + 2) % 3
            a, b, c = sign * (i == 0), sign * (i == 1), sign * (i == 2)
            if i >= 3:
                p, q = sign * t.centres[factor, end, j], sign * t.centres[factor, end, k]
                a = state[3 + k] * p - state[3 + j] * q
                b = state[6 + k] * p - state[6 + j] * q
                c = state[9 + k] * p - state[9 + j] * q
            along, column = a * x + b * y + c * z, 7 * end + i
            a, b, c = a - along * x, b - along * y, c - along * z
            jacobian[DELAY, column] = along
            jacobian[CURVATURE, column] = -along * phi[CURVATURE] ** 2
            for m in range(3):
                at_rx = rx[3 + m] * a + rx[6 + m] * b + rx[9 + m] * c
                at_tx = tx[3 + m] * a + tx[6 + m] * b + tx[9 + m] * c
                jacobian[2 + m, column] = at_rx * phi[CURVATURE]
                jacobian[5 + m, column] = -at_tx * phi[CURVATURE]
            if i >= 3:  # a turn of the frame changes u by u x dtheta
                jacobian[2 + 3 * end + j, column] += phi[2 + 3 * end + k]
                jacobian[2 + 3 * end + k, column] -= phi[2 + 3 * end + j]


@jit(**INLINE)
def set_residual(t: Tables, factor: int, peak: int, phi: np.ndarray, out: np.ndarray) -> None:
    """mean - phi, at the nearest delay wrap and spatial alias."""
    for i in range(FEATURES):
        out[i] = t.means[peak, i] - phi[i]
    wrap = t.coarse[factor, 2]
    if wrap < np.inf:
        out[DELAY] -= wrap * np.rint(out[DELAY] / wrap)
        out[LAG] -= wrap * np.rint(out[LAG] / wrap)
    for end in range(2):
        a, b, c = out[2 + 3 * end], out[3 + 3 * end], out[4 + 3 * end]
        nearest, least = 0, 0.0
        for alias in range(t.aliases[factor, end, 0] + 1, t.aliases[factor, end, 1]):
            x, y, z = t.shifts[alias, 0], t.shifts[alias, 1], t.shifts[alias, 2]
            change = x * (x + 2 * a) + y * (y + 2 * b) + z * (z + 2 * c)
            if change < least:
                nearest = alias
            least = min(least, change)
        for i in range(3):
            out[2 + 3 * end + i] += t.shifts[nearest, i]


@jit(**INLINE)
def nearest_peak(t: Tables, factor: int, work: Work) -> tuple[int, float]:
    """The likeliest peak and its log value, with `work.slack` added to the features' variances."""
    best, best_score = t.peaks[factor, 0], -np.inf
    rows, degrees = t.rows[factor], t.degrees[factor]
    loose = work.slack[DELAY] + work.slack[2] + work.slack[5] > 0
    for peak in range(t.peaks[factor, 0], t.peaks[factor, 1]):
        if t.log_heights[peak] > best_score:
            set_residual(t, factor, peak, work.features, work.residual)
            squares = 0.0
            for row in range(rows):
                value, variance = 0.0, 1.0
                for i in range(FEATURES):
                    value += t.whiten[peak, row, i] * work.residual[i]
                if loose:
                    for i in range(FEATURES):
                        variance += t.whiten[peak, row, i] ** 2 * work.slack[i]
                squares += value * value / variance if loose else value * value
            score = t.log_heights[peak] - (degrees + rows) / 2 * math.log(1 + squares / degrees)
            if score > best_score:
                best, best_score = peak, score
    return best, best_score


@jit(**INLINE)
def clear_slack(work: Work) -> None:
    """As if both ends were known."""
    for i in range(FEATURES):
        work.slack[i] = 0.0


@jit(**INLINE)
def set_slack(work: Work, covariance: np.ndarray, end: int) -> None:
    """Add, roughly, what one end's covariance gives each feature."""
    position = covariance[0, 0] + covariance[1, 1] + covariance[2, 2]
    rotation = covariance[3, 3] + covariance[4, 4] + covariance[5, 5]
    work.slack[DELAY] += position + covariance[6, 6]
    work.slack[LAG] += 4 * covariance[6, 6]
    work.slack[CURVATURE] += position * work.features[CURVATURE] ** 4
    for i in range(6):
        work.slack[2 + i] += position * work.features[CURVATURE] ** 2 + rotation * (i // 3 == end)


@jit(**INLINE)
def whiten(t: Tables, factor: int, peak: int, work: Work) -> None:
    """Fill `work.whitened` for one peak, from the features and the Jacobian."""
    set_residual(t, factor, peak, work.features, work.residual)
    for i in range(FEATURES):
        work.jacobian[i, RESIDUAL] = work.residual[i]
    for row in range(t.rows[factor]):
        whitened = zeros_like(work.whitened)
        for i in range(FEATURES):
            whitened = add_product(whitened, load(work.jacobian, i), t.whiten[peak, row, i])
        store(work.whitened, row, whitened)


@jit(**INNER)
def is_exact(covariance: np.ndarray) -> bool:
    """Whether a kernel is a point."""
    pose = covariance[0, 0] + covariance[1, 1] + covariance[2, 2] + covariance[5, 5]
    return pose + covariance[6, 6] == 0


@jit(**INLINE)
def marginalise(rows: int, work: Work, covariance: np.ndarray, end: int) -> float:
    """Integrate one end's Gaussian out of the whitened factor. Returns the height's log change."""
    whitened, spread, first = work.whitened, work.spread, 7 * end
    if is_exact(covariance):
        return 0.0
    for row in range(rows):
        for other in range(row + 1):
            spread[row, other] = 1.0 * (row == other)
        for i in range(7):
            value = 0.0
            for j in range(7):
                value += covariance[i, j] * whitened[row, first + j]
            for other in range(row + 1):
                spread[row, other] += value * whitened[other, first + i]
    determinant = cholesky(spread, rows)
    for row in range(rows):
        line = load(whitened, row)
        for other in range(row):
            line = add_product(line, load(whitened, other), -spread[row, other])
        store(whitened, row, line * (1 / spread[row, row]))
    return -math.log(determinant)


@jit(**INLINE)
def student(t: Tables, factor: int, peak: int, work: Work, degrees: float) -> tuple[float, float]:
    """The whitened peak's log value, and its weight in reweighted least squares."""
    rows, squares = t.rows[factor], 0.0
    for row in range(rows):
        squares += work.whitened[row, RESIDUAL] ** 2
    value = t.log_heights[peak] - (degrees + rows) / 2 * math.log(1 + squares / degrees)
    return value, (degrees + rows) / (degrees + squares)


@jit(**INNER)
def cholesky(matrix: np.ndarray, size: int) -> float:
    """The lower factor of the leading block, in place. Returns the product of its diagonal."""
    determinant = 1.0
    for row in range(size):
        for column in range(row + 1):
            value = matrix[row, column]
            for k in range(column):
                value -= matrix[row, k] * matrix[column, k]
            if column < row:
                matrix[row, column] = value / matrix[column, column]
            else:
                matrix[row, row] = math.sqrt(max(value, 1e-15 * matrix[row, row], 1e-100))
        determinant *= matrix[row, row]
    return determinant


@jit(**INNER)
def invert_factor(matrix: np.ndarray, size: int) -> None:
    """The inverse of a lower triangular block, in place."""
    for row in range(size):
        matrix[row, row] = 1 / matrix[row, row]
        for column in range(row):
            value = 0.0
            for k in range(column, row):
                value -= matrix[row, k] * matrix[k, column]
            matrix[row, column] = value * matrix[row, row]


@jit(**INNER)
def invert(matrix: np.ndarray, out: np.ndarray, work: np.ndarray) -> float:
    """The inverse of a positive definite matrix. Returns the root of the determinant."""
    size = len(matrix)
    for row in range(size):
        for column in range(row + 1):
            work[row, column] = matrix[row, column]
    determinant = cholesky(work, size)
    invert_factor(work, size)
    for row in range(size):
        for column in range(row + 1):
            value = 0.0
            for k in range(row, size):
                value += work[k, row] * work[k, column]
            out[row, column] = out[column, row] = value
    return determinant


@jit(**INNER)
def log_add(first: float, second: float) -> float:
    """log(exp(first) + exp(second))."""
    apart = abs(first - second)
    return max(first, second) + (0.0 if apart > 37 else math.log1p(math.exp(-apart)))


@jit(**FAST)
def linearise(
    t: Tables, states: np.ndarray, bias: np.ndarray, most_degrees: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Every factor at its likeliest peak, for states of shape (mode, aperture, 13).

    Args:
        bias: What the nuisance variables add to the features, shape (mode, factor, 9).

    Returns:
        With the leading axes (mode, factor): the features; their Jacobian, with the residual in
        column `RESIDUAL`; the same whitened; the peak; its log value; and its Student-t weight.
    """
    modes, count, work = len(states), len(t.ends), new_work()
    features = np.zeros((modes, count, FEATURES))
    jacobians = np.zeros((modes, count, FEATURES, RESIDUAL + 1))
    whitened = np.zeros((modes, count, MOST_ROWS, RESIDUAL + 1))
    peaks = np.zeros((modes, count), np.int64)
    values, weights = np.zeros((modes, count)), np.zeros((modes, count))
    for mode in range(modes):
        for factor in range(count):
            rx, tx = states[mode, t.ends[factor, 0]], states[mode, t.ends[factor, 1]]
            log_prior = set_features(t, factor, rx, tx, work.features)
            set_jacobian(t, factor, rx, tx, work, (0, 2))
            for i in range(FEATURES):
                features[mode, factor, i] = work.features[i]
                work.features[i] += bias[mode, factor, i]
            peak = t.peaks[factor, 0]
            if t.peaks[factor, 1] - peak > 1:
                peak, _ = nearest_peak(t, factor, work)
            whiten(t, factor, peak, work)
            value, weight = student(t, factor, peak, work, min(t.degrees[factor], most_degrees))
            peaks[mode, factor], weights[mode, factor] = peak, weight
            values[mode, factor] = value + log_prior
            for column in range(RESIDUAL + 1):
                for i in range(FEATURES):
                    jacobians[mode, factor, i, column] = work.jacobian[i, column]
                for row in range(t.rows[factor]):
                    whitened[mode, factor, row, column] = work.whitened[row, column]
    return features, jacobians, whitened, peaks, values, weights


@jit(**FAST)
def compatibility(
    t: Tables,
    between: np.ndarray,
    own: np.ndarray,
    own_covariances: np.ndarray,
    peer: np.ndarray,
    peer_covariances: np.ndarray,
) -> np.ndarray:
    """The sum of log psi between each of our Gaussian kernels and each of a peer's; (own, peer).

    Args:
        between: The factors, each with our end of it; shape (factor, 2).
    """
    work, table = new_work(), np.zeros((len(own), len(peer)))
    for cell in range(table.size * len(between)):
        a, b, number = cell // len(peer) % len(own), cell % len(peer), cell // table.size
        factor, side = between[number, 0], between[number, 1]
        rx, tx = (peer[b], own[a]) if side else (own[a], peer[b])
        log_prior = set_features(t, factor, rx, tx, work.features)
        clear_slack(work)
        for end in range(2):
            set_slack(work, own_covariances[a] if end == side else peer_covariances[b], end)
        peak, value = nearest_peak(t, factor, work)
        if value > t.log_floor[factor]:
            set_jacobian(t, factor, rx, tx, work, (0, 2))
            whiten(t, factor, peak, work)
            value = 0.0
            for end in range(2):
                covariance = own_covariances[a] if end == side else peer_covariances[b]
                value += marginalise(t.rows[factor], work, covariance, end)
            value += student(t, factor, peak, work, t.degrees[factor])[0]
        table[a, b] += log_add(value + log_prior, t.log_floor[factor])
    return table
