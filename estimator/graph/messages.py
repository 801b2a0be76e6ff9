"""The product of the messages into one aperture, on many particles: compiled.

A neighbour's belief without our own message, its cavity, is a mixture of Gaussian kernels. Its
message is the link factor integrated over that mixture, with the features linearised about each:

    m(x) = sum_c w_c integral psi(x, y) N(y; y_c, Sigma_c) dy
"""

import math
from typing import NamedTuple

import numpy as np

from hwsync.estimator.compiling import FAST, INLINE, INNER, jit
from hwsync.estimator.core.states import local, retract
from hwsync.estimator.graph import geometry
from hwsync.estimator.graph.geometry import RESIDUAL, Tables, Work
from hwsync.estimator.lanes import add_product, load, store, zeros_like
from hwsync.estimator.links.peaks import DELAY, LAG

_CERTAIN = 20.0  # nats above its floor, from which a message has its whole weight
_LONGEST_TURN_RAD = 0.7


class Inbox(NamedTuple):
    """What an aperture's neighbours send it.

    Attributes:
        factors: Shape (message, 3): the factor, our end of it, and the neighbour's slot.
        kernels: The first kernel of each slot, and the total at the end.
        states, covariances, log_weights: Of all kernels.
    """

    factors: np.ndarray
    kernels: np.ndarray
    states: np.ndarray
    covariances: np.ndarray
    log_weights: np.ndarray


class Node(NamedTuple):
    """An aperture's prior, and the width of its kernels.

    Attributes:
        free, survey_precision, kernel_precision: Shape (7,).
        size_m: Of the region in which it is sought.
        bounds, box_m: Its `bounds` and `size_m` in `Priors`.
    """

    free: np.ndarray
    given: np.ndarray
    survey_precision: np.ndarray
    kernel_precision: np.ndarray
    size_m: float
    bounds: np.ndarray
    box_m: float


@jit(**INLINE)
def _of_clocks(t: Tables, factor: int) -> bool:
    """Whether a factor measures the lag alone."""
    row = t.whiten[t.peaks[factor, 0], 0]
    return t.rows[factor] == 1 and row[DELAY] == 0 and row[LAG] != 0


@jit(**INLINE)
def _clock_message(
    t: Tables, inbox: Inbox, message: int, x: np.ndarray, whole: bool
) -> tuple[float, float, float]:
    """`_message` of the lag alone: its log, and its largest term's information and gradient."""
    factor, slot = inbox.factors[message, 0], inbox.factors[message, 2]
    peak, degrees, wrap = t.peaks[factor, 0], t.degrees[factor], t.coarse[factor, 2]
    slope, own = 2.0 - 4 * inbox.factors[message, 1], t.whiten[peak, 0, LAG] ** 2
    best, total, information, gradient = -np.inf, -1e300, 0.0, 0.0
    for kernel in range(inbox.kernels[slot], inbox.kernels[slot + 1]):
        peer, widening = inbox.states[kernel], 1 + 4 * own * inbox.covariances[kernel, 6, 6]
        residual = t.means[peak, LAG] + t.coarse[factor, 1] - slope * (x[12] - peer[12])
        if wrap < np.inf:
            residual -= wrap * np.rint(residual / wrap)
        precision = own / widening
        squares = precision * residual**2
        square_m2 = (x[0] - peer[0]) ** 2 + (x[1] - peer[1]) ** 2 + (x[2] - peer[2]) ** 2
        value = inbox.log_weights[kernel] + geometry.log_prior_of_length(t, square_m2)
        value += t.log_heights[peak] - (degrees + 1) / 2 * math.log(1 + squares / degrees)
        value -= math.log(widening) / 2 if widening > 1 else 0.0
        if whole:
            total = geometry.log_add(total, value)
        if value > best:
            best, weight = value, precision * (degrees + 1) / (degrees + squares)
            information, gradient = 4 * weight, weight * slope * residual
    return max(best, total), information, gradient


@jit(**INLINE)
def _message(
    t: Tables, inbox: Inbox, message: int, x: np.ndarray, work: Work, whole: bool
) -> tuple[float, float]:
    """log m(x) less its floor, and the weight of its largest term, which `work` then holds.

    Unless `whole`, that term stands for the sum.
    """
    factor, end, slot = (
        inbox.factors[message, 0],
        inbox.factors[message, 1],
        inbox.factors[message, 2],
    )
    first, last = inbox.kernels[slot], inbox.kernels[slot + 1]
    best, best_peak, best_score, total = first, t.peaks[factor, 0], -np.inf, -1e300
    value, weight, alone = 0.0, 0.0, last - first == 1
    # Every kernel is scored, and then the best one is taken again.
    for turn in range(last if alone else first, last + 1):
        kernel, peak = (best, best_peak) if turn == last else (turn, best_peak)
        peer, covariance = inbox.states[kernel], inbox.covariances[kernel]
        rx, tx = (peer, x) if end else (x, peer)
        log_prior = geometry.set_features(t, factor, rx, tx, work.features)
        log_prior, wanted = log_prior + inbox.log_weights[kernel], turn == last
        if not wanted or (alone and t.peaks[factor, 1] - peak > 1):
            geometry.clear_slack(work)
            geometry.set_slack(work, covariance, 1 - end)
            peak, score = geometry.nearest_peak(t, factor, work)
            score += log_prior
            if score > best_score:
                best, best_peak, best_score = kernel, peak, score
            wanted = wanted or (whole and score > t.log_floor[factor] - 3)
        if wanted:
            exact = geometry.is_exact(covariance)
            geometry.set_jacobian(t, factor, rx, tx, work, (end, end + 1) if exact else (0, 2))
            geometry.whiten(t, factor, peak, work)
            change = geometry.marginalise(t.rows[factor], work, covariance, 1 - end)
            value, weight = geometry.student(t, factor, peak, work, t.degrees[factor])
            value += change + log_prior
            total = total if turn == last else geometry.log_add(total, value)
    return max(value, total), weight


@jit(**INLINE)
def _product(
    t: Tables,
    inbox: Inbox,
    x: np.ndarray,
    work: Work,
    pull: bool,
    whole: bool,
    normal: np.ndarray,
    log_messages: np.ndarray,
) -> None:
    """Each neighbour's information with the gradient as column 7, and if `whole` its log message.

    With `pull`, each link draws x towards its nearest peak, however far that is.
    """
    for slot in range(len(normal)):
        log_messages[slot] = 0.0
        for i in range(7):
            for j in range(8):
                normal[slot, i, j] = 0.0
    for message in range(len(inbox.factors)):
        factor, slot = inbox.factors[message, 0], inbox.factors[message, 2]
        first = 7 * inbox.factors[message, 1]
        of_clocks, gradient = _of_clocks(t, factor), 0.0
        if of_clocks:
            value, weight, gradient = _clock_message(t, inbox, message, x, whole)
        else:
            value, weight = _message(t, inbox, message, x, work, whole)
        above, share = value - t.log_floor[factor], 1.0
        if whole:
            log_messages[slot] += geometry.log_add(value, t.log_floor[factor])
        if not pull and above < _CERTAIN:
            share = 1 / (1 + math.exp(-above))
        weight *= share
        if of_clocks:
            normal[slot, 6, 6] += weight
            normal[slot, 6, 7] += gradient * share
            continue
        for i in range(7):
            sums = zeros_like(work.whitened)
            for row in range(t.rows[factor]):
                scaled = weight * work.whitened[row, first + i]
                sums = add_product(sums, load(work.whitened, row), scaled)
            store(work.line, 0, sums)
            for j in range(7):
                normal[slot, i, j] += work.line[first + j]
            normal[slot, i, 7] += work.line[RESIDUAL]


@jit(**INNER)
def quadratic(information: np.ndarray, step: np.ndarray) -> float:
    """step^T information step."""
    total = 0.0
    for i in range(7):
        for j in range(7):
            total += step[i] * information[i, j] * step[j]
    return total


@jit(**FAST)
def climb(
    t: Tables,
    inbox: Inbox,
    node: Node,
    states: np.ndarray,
    tethers: np.ndarray,
    pulls: np.ndarray,
    iterations: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Move `states` in place to maxima of prior times messages, by reweighted Gauss-Newton steps.

    Args:
        tethers: If not empty, each state is also multiplied by a kernel about its tether. If empty,
            a state that reaches an earlier one's maximum is dropped.
        pulls: For how many steps each state is drawn to the nearest peaks.

    Returns:
        For each state: whether it is kept; the information, (7, 7), the kernel's included; each
        neighbour's part of that, with its gradient; each one's log message; and the log of survey
        prior, kernel and Gaussian volume.
    """
    count, slots, work = len(states), len(inbox.kernels) - 1, geometry.new_work()
    kept, information = np.ones(count, np.bool_), np.zeros((count, 7, 7))
    normals, log_messages = np.zeros((count, slots, 7, 8)), np.zeros((count, slots))
    log_rest, factor = np.zeros(count), np.zeros((7, 7))
    step, gradient, offset = np.zeros(7), np.zeros(7), np.zeros(7)
    tethered, surveyed, apart = len(tethers) > 0, False, np.zeros(7)
    for i in range(7):
        surveyed |= node.survey_precision[i] > 0
    for s in range(count):
        x, settled, pulled = states[s], False, pulls[s]
        for iteration in range(iterations + 1):
            settled = settled or iteration == iterations
            pull = iteration < pulled and not settled
            _product(t, inbox, x, work, pull, settled, normals[s], log_messages[s])
            log_rest[s] = 0.0
            if surveyed:
                local(x, node.given, step)
            if tethered:
                local(x, tethers[s], offset)
            for i in range(7):
                survey, kernel = node.survey_precision[i], node.kernel_precision[i]
                log_rest[s] -= (survey * step[i] ** 2 + kernel * offset[i] ** 2) / 2
                gradient[i] = survey * step[i] + kernel * offset[i]
                for j in range(7):
                    information[s, i, j] = (survey + kernel) * (i == j)
                for slot in range(slots):
                    for j in range(8):
                        normals[s, slot, i, j] *= node.free[i] and (j == 7 or node.free[j])
                    for j in range(7):
                        information[s, i, j] += normals[s, slot, i, j]
                    gradient[i] += normals[s, slot, i, 7]
                for j in range(7):
                    factor[i, j] = information[s, i, j]
                if not (tethered or settled):
                    factor[i, i] -= (0.99 if pull else 0.9) * kernel
            volume = geometry.cholesky(factor, len(factor))
            if settled:
                log_rest[s] -= math.log(volume)
                break
            gain = 0.0
            for i in range(7):
                step[i] = gradient[i] * node.free[i]
                for j in range(i):
                    step[i] -= factor[i, j] * step[j]
                step[i] /= factor[i, i]
                gain += step[i] ** 2
            for i in range(6, -1, -1):
                for j in range(i + 1, 7):
                    step[i] -= factor[j, i] * step[j]
                step[i] /= factor[i, i]
            shift = math.sqrt(step[0] ** 2 + step[1] ** 2 + step[2] ** 2)
            turn = math.sqrt(step[3] ** 2 + step[4] ** 2 + step[5] ** 2)
            excess = max(1.0, 3 * shift / node.size_m, turn / _LONGEST_TURN_RAD)
            for i in range(7):
                step[i] /= excess
            retract(x, step)
            if gain < 0.3:
                settled, pulled = not pull, 0
            for other in range(0 if tethered else s):
                if kept[other]:
                    near = 0.0
                    for i in range(3):
                        near += (states[other, i] - x[i]) ** 2 * node.kernel_precision[i]
                    if near < 2:
                        local(states[other], x, apart)
                        kept[s] = kept[s] and quadratic(information[other], apart) > 2
            if not kept[s]:
                break
    return kept, information, normals, log_messages, log_rest
