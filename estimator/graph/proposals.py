"""Starting points for a belief's proposal density: the geometry that one or two link peaks imply.

A draw from the prior settles whatever the peaks leave open: the delay wrap, front or back, the
place on a cone or a ring. These points only say where to look; the weights do not depend on how
they were made.
"""

import math

import numpy as np

from hwsync.estimator.compiling import EXACT, FAST, INNER, jit
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import DIMENSIONS, ROTATION, States, retract
from hwsync.estimator.graph.geometry import Tables
from hwsync.estimator.graph.messages import Inbox, Node
from hwsync.estimator.links.peaks import CURVATURE, DELAY, LAG

DRAWS = DIMENSIONS + 20  # uniform numbers that a start takes
_KEPT_BEHIND = 0.15  # of the draws that put a peer behind a "front" array
_PULLS = 4  # steps


def from_prior(scene: Scene, aperture: int, count: int, rng: np.random.Generator) -> States:
    """Draws from an aperture's prior. Rotations cover SO(3), though not evenly."""
    low, high = (bound[aperture] for bound in scene.search_bounds)
    turnable, draws = ~scene.surveyed[aperture, ROTATION], rng.random((count, DIMENSIONS))
    return States(within(scene.given.values[aperture], low, high, turnable, draws))


@jit(**EXACT)
def within(
    given: np.ndarray, low: np.ndarray, high: np.ndarray, turnable: np.ndarray, draws: np.ndarray
) -> np.ndarray:
    """`from_prior`, compiled. `draws` are uniform, of shape (state, 7) or wider."""
    states, turn = np.zeros((len(draws), len(given))), np.zeros(DIMENSIONS)
    for s in range(len(draws)):
        for i in range(len(given)):
            states[s, i] = given[i]
        for i in range(4):
            states[s, i if i < 3 else 12] = low[i] + (high[i] - low[i]) * draws[s, i]
        for i in range(3):
            turn[3 + i] = math.pi * (2 * draws[s, 4 + i] - 1) * turnable[i]
        retract(states[s], turn)
    return states


@jit(**FAST)
def starts(
    t: Tables,
    rows: np.ndarray,
    links: int,
    inbox: Inbox,
    node: Node,
    box: np.ndarray,
    known: np.ndarray,
    places: np.ndarray,
    draws: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The `known` states, then prior draws changed to agree with random peaks; and their pulls.

    Args:
        rows, links: Of the factors: their `rows`, and how many are of a link's geometry.
        box: The aperture's `search_bounds`, shape (2, 4).
        places: If not empty, the new states stay at the positions of the first of these.
        draws: Uniform, of shape (new state, `DRAWS`).
    """
    free, messages, count = node.free.copy(), np.zeros(len(inbox.factors), np.int64), 0
    for i in range(DIMENSIONS):
        free[i] &= node.survey_precision[i] == 0
    for message in range(len(messages)):
        messages[count] = message
        count += inbox.factors[message, 0] < links
    fresh = within(node.given, box[0], box[1], free[3:6], draws)
    for s in range(len(fresh) if len(places) else 0):
        for i in range(3):
            fresh[s, i] = places[min(s % 4, len(places) - 1) // 2, i]
    if count:
        _propose(t, rows, inbox, messages[:count], free, fresh, len(places) > 0, draws)
    states = np.empty((len(known) + len(fresh), fresh.shape[1]))
    pulls = np.zeros(len(states), np.int64)
    for s in range(len(states)):
        new = s - len(known)
        pulls[s] = _PULLS * (new > 0 and new % 4 > 0)  # the nearest peak of a blocked link misleads
        for i in range(states.shape[1]):
            states[s, i] = known[s, i] if new < 0 else fresh[new, i]
    return states, pulls


@jit(**INNER)
def _pick(log_weights: np.ndarray, first: int, last: int, draw: float) -> int:
    """An index, with weights flattened so that unlikely ones are tried too."""
    top, total = -np.inf, 0.0
    for i in range(first, last):
        top = max(top, log_weights[i])
    for i in range(first, last):
        total += math.exp((log_weights[i] - top) / 2.5)
    total *= draw
    for i in range(first, last):
        total -= math.exp((log_weights[i] - top) / 2.5)
        if total < 0:
            return i
    return last - 1


Vector = tuple[float, float, float]


@jit(**INNER)
def _unit(x: float, y: float, z: float) -> Vector:
    length = math.sqrt(x * x + y * y + z * z) + 1e-30
    return x / length, y / length, z / length


@jit(**INNER)
def _cross(a: Vector, b: Vector) -> Vector:
    return _unit(a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0])


@jit(**INNER)
def _to_local(x: np.ndarray, v: Vector) -> Vector:
    return (
        x[3] * v[0] + x[6] * v[1] + x[9] * v[2],
        x[4] * v[0] + x[7] * v[1] + x[10] * v[2],
        x[5] * v[0] + x[8] * v[1] + x[11] * v[2],
    )


@jit(**INNER)
def _to_world(x: np.ndarray, v: Vector) -> Vector:
    return (
        x[3] * v[0] + x[4] * v[1] + x[5] * v[2],
        x[6] * v[0] + x[7] * v[1] + x[8] * v[2],
        x[9] * v[0] + x[10] * v[1] + x[11] * v[2],
    )


@jit(**INNER)
def _direction(
    t: Tables, rows: np.ndarray, factor: int, end: int, peak: int, guess: Vector, draws: np.ndarray
) -> tuple[Vector, int]:
    """`guess` with the components that this end measures replaced, and how many those are."""
    first, rank = 2 + 3 * end, 0
    mean = t.means[peak, first], t.means[peak, first + 1], t.means[peak, first + 2]
    u, v, w = mean
    seen = 0
    for alias in range(t.aliases[factor, end, 0], t.aliases[factor, end, 1]):
        a, b, c = (
            mean[0] + t.shifts[alias, 0],
            mean[1] + t.shifts[alias, 1],
            mean[2] + t.shifts[alias, 2],
        )
        if a * a + b * b + c * c < 1.3:
            seen += 1
            if (draws[0] * 97 * seen) % seen < 1:
                u, v, w = a, b, c
    x, y, z = guess
    if t.front[factor, end] > 0 and draws[1] > _KEPT_BEHIND:
        x = abs(x)
    p = q = r = 0.0
    for row in range(t.rows[factor]):
        a, b, c = (
            rows[factor, row, first],
            rows[factor, row, first + 1],
            rows[factor, row, first + 2],
        )
        if a * a + b * b + c * c > 0.5:
            rank += 1
            along, measured = a * x + b * y + c * z, a * u + b * v + c * w
            x, y, z = x - along * a, y - along * b, z - along * c
            p, q, r = p + measured * a, q + measured * b, r + measured * c
    x, y, z = _unit(x, y, z)
    rest = math.sqrt(max(1 - p * p - q * q - r * r, 1e-4)) * (rank < 3)
    return _unit(p + rest * x, q + rest * y, r + rest * z), rank


@jit(**INNER)
def _nearest(value: float, wrap: float, target: float) -> float:
    return value if wrap == np.inf else value + wrap * np.rint((target - value) / wrap)


@jit(**INNER)
def _propose(
    t: Tables,
    rows: np.ndarray,
    inbox: Inbox,
    messages: np.ndarray,
    free: np.ndarray,
    states: np.ndarray,
    placed: bool,
    draws: np.ndarray,
) -> None:
    """Change `states` to agree with randomly chosen peaks of these messages."""
    for s in range(len(states)):
        x, draw = states[s], draws[s, DIMENSIONS:]
        message = messages[(s + int(draws[0, DIMENSIONS] * len(messages))) % len(messages)]
        factor, end, slot = inbox.factors[message]
        kernel = _pick(inbox.log_weights, inbox.kernels[slot], inbox.kernels[slot + 1], draw[1])
        peak = _pick(t.log_heights, t.peaks[factor, 0], t.peaks[factor, 1], draw[2])
        peer, spread, wrap = inbox.states[kernel], inbox.covariances[kernel], t.coarse[factor, 2]
        moves = (free[0] or free[1] or free[2]) and not placed
        a, b, c = _to_world(
            peer,
            (
                t.centres[factor, 1 - end, 0],
                t.centres[factor, 1 - end, 1],
                t.centres[factor, 1 - end, 2],
            ),
        )
        a, b, c = a + peer[0], b + peer[1], c + peer[2]
        distance = math.sqrt((a - x[0]) ** 2 + (b - x[1]) ** 2 + (c - x[2]) ** 2)
        to_peer = _unit(a - x[0], b - x[1], c - x[2])
        if moves and distance > t.reach:
            distance = t.reach * draw[3]
            to_peer = _unit(draw[4] - 0.5, draw[5] - 0.5, (draw[6] - 0.5) * free[2])

        sign = -1.0 if end else 1.0
        peer_clock = peer[12] + math.sqrt(12 * spread[6, 6]) * (draw[7] - 0.5)
        apart = sign * (x[12] - peer_clock)
        if rows[factor, 0, DELAY] != 0:
            delay = t.means[peak, DELAY] + t.coarse[factor, 0]
            two_way, drifts = rows[factor, 0, LAG] != 0, free[6] or spread[6, 6] > 0.1
            if drifts and not (moves and two_way):
                apart = _nearest(delay - distance, wrap, apart)
            else:
                if drifts:
                    apart = _nearest(t.means[peak, LAG] + t.coarse[factor, 1], wrap, 2 * apart) / 2
                distance = _nearest(delay - apart, wrap, distance)
                distance = distance + wrap if distance < 0 and wrap < np.inf else abs(distance)
            if free[6]:
                x[12] = peer_clock + sign * apart
        elif t.means[peak, CURVATURE] > 0:
            distance = 1 / t.means[peak, CURVATURE]

        own, own_rank = _direction(t, rows, factor, end, peak, _to_local(x, to_peer), draw[8:])
        if moves:
            guess = _to_local(peer, (-to_peer[0], -to_peer[1], -to_peer[2]))
            seen, rank = _direction(t, rows, factor, 1 - end, peak, guess, draw[10:])
            if spread[5, 5] > 1:
                rank = 0
            if not free[5] and own_rank > rank:
                to_peer = _to_world(x, own)
            elif rank:
                to_peer = _to_world(peer, (-seen[0], -seen[1], -seen[2]))
            for axis, centre in enumerate((a, b, c)):
                if free[axis]:
                    x[axis] = centre - distance * to_peer[axis]

        if free[5] and not free[3]:
            yaw = math.atan2(to_peer[1], to_peer[0]) - math.atan2(own[1], own[0])
            x[3], x[4], x[6], x[7] = math.cos(yaw), -math.sin(yaw), math.sin(yaw), math.cos(yaw)
        elif free[5]:
            # A second peer settles the roll about the first (the TRIAD method).
            second = _unit(draw[12] - 0.5, draw[13] - 0.5, draw[14] - 0.5)
            to_second = _to_world(x, second)
            other = int(draw[15] * len(messages))
            for _ in range(len(messages)):
                other = (other + 1) % len(messages)
                link, side, place = inbox.factors[messages[other]]
                if place != slot:
                    first, last = inbox.kernels[place], inbox.kernels[place + 1]
                    far = inbox.states[_pick(inbox.log_weights, first, last, draw[16])]
                    chosen = _pick(t.log_heights, t.peaks[link, 0], t.peaks[link, 1], draw[17])
                    second, _ = _direction(t, rows, link, side, chosen, second, draw[18:])
                    to_second = _unit(far[0] - x[0], far[1] - x[1], far[2] - x[2])
                    break
            normal, to_normal = _cross(own, second), _cross(to_peer, to_second)
            third, to_third = _cross(own, normal), _cross(to_peer, to_normal)
            if abs(third[0]) + abs(third[1]) + abs(third[2]) > 0.5 and (
                abs(to_third[0]) + abs(to_third[1]) + abs(to_third[2]) > 0.5
            ):
                for i in range(3):
                    for j in range(3):
                        x[3 + 3 * i + j] = (
                            to_peer[i] * own[j] + to_normal[i] * normal[j] + to_third[i] * third[j]
                        )
