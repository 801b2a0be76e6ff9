"""A link's likelihood around its peaks: a Student-t in delay and direction cosines.

Near a peak this is the concentrated likelihood itself, at a thousandth of the cost. Away from it
there are no sidelobes to get caught in, and wraps, mirrors and aliases all count as the same peak.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numba import types
from numba.extending import register_jitable

from hwsync.estimator.compiling import compiled
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.solver import Terms

SIZE = 7  # a padded path: delay (m), three rx cosines, three tx cosines
GAUSSIAN = 1e9  # degrees of freedom


@dataclass(frozen=True, eq=False)
class Sensors:
    """What turns two states into a link's direct path. The leading axis is the link.

    Attributes:
        ends: Receiving and transmitting aperture, shape (link, 2).
        frames: Per end, the antenna's centre and its three padded axes, shape (link, 2, 4, 3).
        delays_m: The coarse delay and the wrap, shape (link, 2).
        aliases: Shape (link, 2, alias, 3), padded with zeros.
    """

    ends: np.ndarray
    frames: np.ndarray
    delays_m: np.ndarray
    aliases: np.ndarray

    @classmethod
    def of(cls, links: list[Observation], between_centres: bool) -> "Sensors":
        """The sensors of the links' flat parts."""
        antennas = [(link.flat.rx_antenna, link.flat.tx_antenna) for link in links]
        most = max((len(antenna.aliases) for pair in antennas for antenna in pair), default=1)
        frames, aliases = np.zeros((len(links), 2, 4, 3)), np.zeros((len(links), 2, most, 3))
        for number, pair in enumerate(antennas):
            for end, antenna in enumerate(pair):
                frames[number, end, 0] = antenna.centre_m * between_centres
                frames[number, end, 1 : 1 + antenna.rank] = antenna.axes
                aliases[number, end, : len(antenna.aliases), : antenna.rank] = antenna.aliases
        ends = np.array([(link.rx, link.tx) for link in links], dtype=np.int64).reshape(-1, 2)
        delays_m = np.array([(link.coarse_m, link.wrap_m) for link in links]).reshape(-1, 2)
        return cls(ends, frames, delays_m, aliases)


def padded_columns(link: Observation) -> np.ndarray:
    """Where a fitted path's parameters stand in a padded one."""
    return np.r_[0, 1 + np.arange(link.rx_antenna.rank), 4 + np.arange(link.tx_antenna.rank)]


@dataclass(frozen=True, eq=False)
class PeakFactors:
    """The links numbered `which`, each explained by the best of its candidate direct paths.

    Attributes:
        candidates: Padded paths, shape (link, candidate, 7).
        information: Their inverse covariances, shape (link, candidate, 7, 7).
        penalty: The cost of taking a candidate for the direct path; infinite for padding.
        freedom: The Student-t's degrees of freedom, shape (link,).
        cap: The cost at which a link counts as blocked and stops pulling.
    """

    sensors: Sensors
    candidates: np.ndarray
    information: np.ndarray
    penalty: np.ndarray
    freedom: np.ndarray
    which: np.ndarray
    cap: float = np.inf

    @property
    def ends(self) -> np.ndarray:
        """Receiving and transmitting aperture of each chosen link."""
        return self.sensors.ends[self.which]

    def only(self, which: np.ndarray, cap: float = np.inf) -> "PeakFactors":
        """The same factors for other links, or under another cap."""
        return replace(self, which=np.ascontiguousarray(which, dtype=np.int64), cap=cap)

    def chi_squared(self, cost: np.ndarray) -> np.ndarray:
        """The misfit behind each chosen link's cost, shape (..., link), if it has no penalty."""
        freedom = self.freedom[self.which]
        return freedom * np.expm1(2 * cost / (freedom + 5))

    def terms(self, states: np.ndarray, slot: np.ndarray) -> Terms:
        """See `Factors`."""
        shape = (len(states), len(self.which))
        terms = Terms(np.empty(shape), np.zeros((*shape, 14)), np.zeros((*shape, 14, 14)))
        sensors, peaks = (
            self.sensors,
            (self.candidates, self.information, self.penalty, self.freedom),
        )
        _compiled_linearise()(
            np.ascontiguousarray(states), slot[self.ends], self.which,
            sensors.frames, sensors.delays_m, sensors.aliases,
            *map(np.ascontiguousarray, peaks), float(self.cap),
            *terms, np.zeros((SIZE, 15)), np.zeros((9, SIZE)), np.zeros((SIZE, 14)),
        )  # fmt: skip
        return terms


@functools.cache
def _compiled_linearise() -> Callable[..., None]:
    def real(*dimensions: int) -> list[types.Array]:
        return [types.Array(types.float64, count, "C") for count in dimensions]

    indices = types.int64[:, ::1], types.int64[::1]
    signature = types.void(
        *real(3), *indices, *real(4, 2, 4, 3, 4, 2, 1), types.float64, *real(2, 3, 4, 2, 2, 2)
    )
    return compiled(_linearise, signature, error_model="numpy")


# The compiled code takes its scratch arrays from the caller and uses scalar loops throughout:
# array expressions would triple the time to compile it.


@register_jitable(error_model="numpy")
def _predict(
    rx: np.ndarray, tx: np.ndarray, frames: np.ndarray, out: np.ndarray, work: np.ndarray
) -> None:
    """Fill `out`, shape (7, 15): the direct path's Jacobian, and in the last column its value."""
    unit, axis, slope, local = work[0], work[1], work[2], work[3]
    distance = 1e-24
    for i in range(3):
        unit[i] = tx[i] - rx[i]
        for j in range(3):
            unit[i] += tx[3 + 3 * i + j] * frames[1, 0, j] - rx[3 + 3 * i + j] * frames[0, 0, j]
        distance += unit[i] ** 2
    distance **= 0.5
    for i in range(3):
        unit[i] /= distance
    for row in range(SIZE):
        # `slope` is the row's derivative by the vector from the rx centre to the tx centre.
        own = (row - 1) // 3
        if row == 0:
            out[row, 14] = distance + (rx[12] - tx[12])
            out[row, 6], out[row, 13] = 1.0, -1.0
            for i in range(3):
                slope[i] = unit[i]
        else:
            state = tx if own else rx
            cosine = 0.0
            for i in range(3):
                axis[i] = 0.0
                for j in range(3):
                    axis[i] += (1 - 2 * own) * state[3 + 3 * i + j] * frames[own, row - 3 * own, j]
                cosine += axis[i] * unit[i]
            out[row, 14] = cosine
            for i in range(3):
                slope[i] = (axis[i] - cosine * unit[i]) / distance
        for end in range(2):
            state = tx if end else rx
            sign = 2.0 * end - 1.0
            for j in range(3):
                out[row, 7 * end + j] = sign * slope[j]
                local[j], local[3 + j] = 0.0, 0.0
                for i in range(3):
                    local[j] += state[3 + 3 * i + j] * slope[i]
                    local[3 + j] += state[3 + 3 * i + j] * unit[i]
            for j in range(3):
                a, b = (j + 1) % 3, (j + 2) % 3
                turn = frames[end, 0, a] * local[b] - frames[end, 0, b] * local[a]
                if end == own:
                    along = frames[own, row - 3 * own]
                    turn -= along[a] * local[3 + b] - along[b] * local[3 + a]
                out[row, 7 * end + 3 + j] = sign * turn


def _linearise(
    states: np.ndarray,
    slots: np.ndarray,
    which: np.ndarray,
    frames: np.ndarray,
    delays_m: np.ndarray,
    aliases: np.ndarray,
    candidates: np.ndarray,
    information: np.ndarray,
    penalty: np.ndarray,
    freedom: np.ndarray,
    cap: float,
    cost: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
    path: np.ndarray,
    work: np.ndarray,
    weighted: np.ndarray,
) -> None:
    error, best_error = work[4], work[5]
    for h in range(len(states)):
        for n in range(len(which)):
            link = which[n]
            _predict(states[h, slots[n, 0]], states[h, slots[n, 1]], frames[link], path, work)
            cost[h, n], best, weight = cap, -1, 0.0
            for k in range(candidates.shape[1]):
                if penalty[link, k] >= cost[h, n]:
                    continue
                error[0] = path[0, 14] - delays_m[link, 0] - candidates[link, k, 0]
                if delays_m[link, 1] < np.inf:
                    error[0] -= delays_m[link, 1] * np.rint(error[0] / delays_m[link, 1])
                for end in range(2):
                    least, first = np.inf, 1 + 3 * end
                    for alias in aliases[link, end]:
                        x = path[first, 14] - candidates[link, k, first] - alias[0]
                        y = path[first + 1, 14] - candidates[link, k, first + 1] - alias[1]
                        z = path[first + 2, 14] - candidates[link, k, first + 2] - alias[2]
                        if x * x + y * y + z * z < least:
                            least = x * x + y * y + z * z
                            error[first], error[first + 1], error[first + 2] = x, y, z
                squared = 0.0
                for i in range(SIZE):
                    for j in range(SIZE):
                        squared += error[i] * information[link, k, i, j] * error[j]
                nu = freedom[link]
                total = (nu + 5) / 2 * np.log1p(squared / nu) + penalty[link, k]
                if total < cost[h, n]:
                    cost[h, n], best, weight = total, k, (nu + 5) / (nu + squared)
                    for i in range(SIZE):
                        best_error[i] = error[i]
            if best < 0:
                continue
            for i in range(SIZE):
                for a in range(14):
                    total = 0.0
                    for j in range(SIZE):
                        total += information[link, best, i, j] * path[j, a]
                    weighted[i, a] = weight * total
                    gradient[h, n, a] += weighted[i, a] * best_error[i]
            for a in range(14):
                for b in range(a + 1):
                    total = 0.0
                    for i in range(SIZE):
                        total += weighted[i, a] * path[i, b]
                    hessian[h, n, a, b] = hessian[h, n, b, a] = total
