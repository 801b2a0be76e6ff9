"""The gain, phase, delay and coupling of each array's elements, learnt from its direct paths.

Relative to the fitted plane wave a, an array answers a link with

    y_e = gain_e + j phase_e + (C a)_e / a_e - j (k - k_mean) delay_e + that link's own error

The mean and the slopes of y are taken up by the path's amplitude and direction. The rest is seen by
this aperture's links alone, so these variables are solved aperture by aperture, with scales of
maximum marginal likelihood (MacKay's update). What stays uncertain, above all the slopes, joins the
graph as a few nuisance variables for each aperture.
"""

import math
import operator
from collections import defaultdict
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.core.lazy import cached_property
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.graph.factors import Factors
from hwsync.estimator.graph.memory import Memory
from hwsync.estimator.graph.solver import Nuisance
from hwsync.estimator.graph.sparse import DenseCholesky
from hwsync.estimator.links.manifolds import ArrayManifold
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.peaks import DELAY, DIRECTIONS, FEATURES, FittedLink

KINDS = ("gain", "phase", "delay", "coupling", "s-parameters")
_PHASE, _DELAY, _COUPLING = 1, 2, 3
_LEFT_OVER = np.array([0.05, 0.05, 0.05, 1.0])  # coupling is only a rough model of real antennas
_ROUNDS, _MOST_COUPLINGS = 4, 16

# An aperture, the chains that are in use (0 receiving, 1 sending, 2 both) and its live elements.
Key = tuple[int, int, ArrayManifold]


@dataclass(frozen=True, eq=False)
class Response:
    """One array's variables: their kinds, posterior mean and covariance, and each kind's scale.

    Delays are in radians of RMS phase across the band. `couplings` has shape (variable, element,
    element), and belongs to the variables after the three for each element.
    """

    kinds: np.ndarray
    couplings: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    scales: np.ndarray

    def undo(self, link: Observation, channel: np.ndarray, end: int) -> np.ndarray:
        """The channel without these errors at one end."""
        count = self.couplings.shape[1]
        gain, phase, delay = self.mean[: 3 * count].reshape(3, count)
        ramp = link.band.centred[:, None] / (link.band.spread_rad or 1.0)
        factors = np.exp(-gain - 1j * (phase - ramp * delay))
        channel = channel * (factors[:, None] if end else factors[:, :, None])
        if not self.mean[3 * count :].any():
            return channel
        inverse = np.linalg.inv(
            np.eye(count) + np.tensordot(self.mean[3 * count :], self.couplings, 1)
        )
        return channel @ inverse.T if end else inverse @ channel


@dataclass(frozen=True, eq=False)
class Elements:
    """The responses of those arrays whose links show errors."""

    responses: dict[Key, Response] = field(default_factory=dict)

    @property
    def coupled(self) -> bool:
        """Whether any array's elements couple, as real ones do."""
        return any(each.scales[_COUPLING:].any() for each in self.responses.values())

    @cached_property
    def unexplained(self) -> float:
        """About what share of a direct path's power the corrections leave scattered."""
        powers = [
            each.scales[: _COUPLING + 1] ** 2 @ _LEFT_OVER for each in self.responses.values()
        ]
        return float(np.mean(powers)) if powers else 0.0

    def phase_rad(self, apertures: int) -> np.ndarray:
        """The RMS phase error of each aperture's elements."""
        spread = np.zeros(apertures)
        for (aperture, *_), response in self.responses.items():
            spread[aperture] = max(spread[aperture], response.scales[_PHASE])
        return spread

    def undo(self, link: Observation, channel: np.ndarray) -> np.ndarray:
        """The channel without the errors at both ends."""
        for end in range(2):
            if response := self.responses.get(_key(link, end)):
                channel = response.undo(link, channel, end)
        return channel

    def nuisance(self, factors: Factors, features: np.ndarray) -> Nuisance:
        """What the responses' uncertainty does to the features, in as few variables as it takes."""
        blocks = np.zeros((len(factors), FEATURES, 2, 0))
        columns, count = np.full((len(factors), 2, 0), -1), 0
        uses: dict[Key, list[tuple[int, int]]] = {}
        for number, fitted in enumerate(factors.links if self.responses else ()):
            for end in range(2):
                uses.setdefault(_key(fitted.link, end), []).append((number, end))
        for key, response in self.responses.items():
            if key not in uses:
                continue
            (numbers, ends), array, size = np.array(uses[key]).T, key[2], len(key[2].slopes)
            band = factors.links[numbers[0]].link.band
            directions = np.array([features[n, DIRECTIONS[end]] for n, end in uses[key]])
            design = _design(array, response.couplings, directions)
            effects = np.zeros((len(numbers), 4, design.shape[2]))
            effects[:, 0] = design[:, 2 * size :].mean(axis=1) / (band.spread_rad or np.inf)
            effects[:, 1:] = array.axes.T @ array.slope_fit @ design[:, size : 2 * size]
            flat = effects.reshape(-1, design.shape[2])
            variances, axes = np.linalg.eigh(flat @ response.covariance @ flat.T)
            kept = variances > max(0.003 * variances[-1], 1e-24)
            roots = (axes[:, kept] * np.sqrt(variances[kept])).reshape(len(numbers), 4, -1)
            rank, more = roots.shape[2], max(roots.shape[2] - blocks.shape[3], 0)
            blocks = np.pad(blocks, [(0, 0)] * 3 + [(0, more)])
            columns = np.pad(columns, [(0, 0)] * 2 + [(0, more)], constant_values=-1)
            for number, end, root in zip(numbers, ends, roots, strict=True):
                blocks[number, DELAY, end, :rank] = root[0]
                blocks[number, DIRECTIONS[end], end, :rank] = root[1:]
            columns[numbers, ends, :rank], count = count + np.arange(rank), count + rank
        slots = 2 * columns.shape[2]
        return Nuisance(
            blocks.reshape(len(factors), FEATURES, slots),
            columns.reshape(len(factors), slots),
            count,
        )

    def differs(self, other: "Elements") -> bool:
        """Whether the corrections differ by more than they are uncertain."""
        for key in self.responses.keys() | other.responses.keys():
            own, peer = self.responses.get(key), other.responses.get(key)
            if own is None or peer is None:
                return True
            spread = np.median(own.covariance.diagonal()[own.covariance.diagonal() > 0])
            if np.mean((own.mean - peer.mean)[own.mean != 0] ** 2) > 2 * spread:
                return True
        return False


@dataclass(eq=False)
class _Sightings:
    """One array's deviations on its links, as real rows: gain, phase and delay of each element."""

    rows: list[np.ndarray] = field(default_factory=list)
    noise: list[float] = field(default_factory=list)
    directions: list[np.ndarray] = field(default_factory=list)
    peers: set[int] = field(default_factory=set)


def sightings_of(
    direct: list[tuple[FittedLink, np.ndarray]], applied: Elements, memory: Memory | None
) -> dict[Key, _Sightings]:
    """The deviations, of links whose first path is direct and whose channels lack `applied`.

    Args:
        direct: Each link with its directions at both ends, shape (2, 3).
        memory: Of earlier snapshots, whose deviations are averaged in.
    """
    sightings: dict[Key, _Sightings] = defaultdict(_Sightings)
    for fitted, directions in direct:
        link, fit = fitted.link, fitted.fit
        deviations = fit.deviations(0)
        # An echo near the direct path bends both ends alike, and twists them against each other.
        # No element error has that twist, so it measures what is this link's own.
        chance = fit.noise / (fit.entries * fit.powers[0] + 1e-30)
        twists = link.arrays[0].rank * link.arrays[1].rank
        own = max(deviations.twist - 3 * twists * chance, 0.0) / 4
        for end, mean in enumerate(deviations.by_axis[1:]):
            key, size = _key(link, end), len(mean)
            if link.near_field_end is not None or not 2 < size <= tuning.MOST_LEARNT_ELEMENTS:
                continue
            rows = np.concatenate([mean.real, mean.imag, deviations.ramps[end]])
            if response := applied.responses.get(key):
                rows += (
                    _design(key[2], response.couplings, directions[end, None])[0] @ response.mean
                )
            noise = size * chance / 2
            if memory is not None:
                rows, count = memory.mean((key, link.ends), rows, directions[end])
                noise *= 1 - fitted.thermal_noise / fit.noise * (1 - 1 / count)
            seen = sightings[key]
            seen.rows.append(rows)
            seen.noise.append(noise + size * own)
            seen.directions.append(directions[end])
            seen.peers.add(link.ends[1 - end])
    # With one peer, an array's errors cannot be told from that link's echoes.
    return {key: seen for key, seen in sightings.items() if len(seen.peers) > 1}


def learn_elements(scene: Scene, sightings: dict[Key, _Sightings]) -> Elements:
    """The responses that explain the deviations, if those are more than noise."""
    excess = degrees = 0.0
    for key, seen in sightings.items():
        size, rows = len(key[2].slopes), np.array(seen.rows) @ _visible(key[2])
        excess += sum(map(operator.truediv, np.vecdot(rows, rows).tolist(), seen.noise))
        timed = np.count_nonzero(rows[:, -size:]) > 0
        degrees += len(rows) * (2 * size - 2 - key[2].rank + (size - 1) * timed)
    if excess <= degrees + 4 * math.sqrt(2 * degrees):
        return Elements()

    arrays = [_Array(scene, key, seen) for key, seen in sightings.items()]
    active = np.ones(len(KINDS), dtype=bool)
    for remaining in reversed(range(_ROUNDS)):
        sums = np.array([array.update() for array in arrays])
        squares, counts, gains = sums.sum(axis=0)
        if remaining < _ROUNDS - 1:
            active &= gains > tuning.EVIDENT
        if not active.any():
            return Elements()
        usual = squares / np.maximum(counts, 1e-9)
        for array, (own, count, _) in zip(arrays, sums, strict=True):
            array.variances = (
                active * (own + tuning.USUAL_COUNT * usual) / (count + tuning.USUAL_COUNT)
            )
    for array in arrays:
        array.update()
    if sum(array.log_gain for array in arrays) < tuning.EVIDENT:
        return Elements()
    return Elements({array.key: array.response() for array in arrays})


class _Array:
    """The linear model of one array's sightings. Noise has a level for each link and row kind."""

    def __init__(self, scene: Scene, key: Key, seen: _Sightings) -> None:
        self.key, self._scene, self._seen = key, scene, seen
        self._visible = _visible(key[2])
        self._rows = np.array(seen.rows) @ self._visible
        size = len(key[2].slopes)
        # The two levels: of the mean over the band, and of the slope across it.
        self._level_of = np.repeat(np.eye(2), [2 * size, size], axis=0)
        self.degrees = self._visible.diagonal() @ self._level_of * [1, self._rows[:, -size:].any()]
        self.floor, self.energy = np.array(seen.noise)[:, None], self._rows**2 @ self._level_of
        self._alone = self._levels = np.maximum(
            self.energy / np.maximum(self.degrees, 1), self.floor
        )
        self.variances = np.r_[
            np.full(2, self._levels[:, 0].mean()), self._levels[:, 1].mean(), 0, 1
        ]
        self.variances[_COUPLING] = self.variances[0] / 4
        self._design = np.zeros(0)

    def update(self) -> np.ndarray:
        """Solve at `variances`. For each kind: |mean|^2, variables determined, log gain."""
        if not self._design.size:
            self._couplings, self._kinds = _couplings(self._scene, self.key)
            directions = np.array(self._seen.directions)
            self._design = self._visible @ _design(self.key[2], self._couplings, directions)
        prior = np.sqrt(self.variances[self._kinds])
        roots = (self._levels @ self._level_of.T) ** -0.5
        design = (self._design * roots[..., None]).reshape(roots.size, -1) * prior
        rows = (self._rows * roots).ravel()
        information = design.T @ design + np.eye(len(prior))
        normal, gradient = DenseCholesky(information), rows @ design
        covariance = normal.inverse[:-1, :-1]
        mean = covariance @ gradient
        self._mean, self._covariance = mean * prior, covariance * np.outer(prior, prior)
        self.log_gain = (
            mean @ gradient - rows @ rows - normal.log_determinant
            + (self.energy / self._alone - self.degrees * np.log(self._levels / self._alone)).sum()
        ) / 2  # fmt: skip
        sums = np.zeros((3, len(KINDS)))
        for kind in np.flatnonzero(self.variances):
            if len(own := np.flatnonzero(self._kinds == kind)):
                block = covariance[own[0] : own[-1] + 1, own[0] : own[-1] + 1]
                # The Savage-Dickey ratio against a scale of zero.
                spread = DenseCholesky(block)
                gain = mean[own] @ spread.solve(mean[own]) + spread.log_determinant
                sums[:, kind] = (
                    self._mean[own] @ self._mean[own],
                    len(own) - block.trace(),
                    gain / 2,
                )
        left = (self._rows - self._design @ self._mean) ** 2 @ self._level_of
        spent = np.vecdot(design @ covariance, design).reshape(roots.shape) @ self._level_of
        self._levels = np.maximum(left / np.maximum(self.degrees - spent, 0.5), self.floor)
        return sums

    def response(self) -> Response:
        scales = np.sqrt(self.variances) * np.isin(np.arange(len(KINDS)), self._kinds)
        return Response(self._kinds, self._couplings, self._mean, self._covariance, scales)


def _key(link: Observation, end: int) -> Key:
    return link.ends[end], 2 if link.reverse else end, link.arrays[end]


def _design(array: ArrayManifold, couplings: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Rows per unit of each variable, shape (direction, 3 x element, variable)."""
    size = len(array.slopes)
    plane = np.exp(1j * directions @ array.axes.T @ array.slopes.T)
    coupled = (couplings @ plane.T).transpose(2, 1, 0) / plane[..., None]
    design = np.zeros((len(plane), 3 * size, 3 * size + len(couplings)))
    design[:, :, : 3 * size] = np.eye(3 * size)
    design[:, :size, 3 * size :], design[:, size : 2 * size, 3 * size :] = (
        coupled.real,
        coupled.imag,
    )
    return design


@lru_cache(maxsize=16)
def _visible(array: ArrayManifold) -> np.ndarray:
    """Projects rows off what a path's amplitude, delay and direction take up."""
    size = len(array.slopes)
    projector = np.kron(np.eye(3), np.eye(size) - 1 / size)
    projector[size : 2 * size, size : 2 * size] -= array.slopes @ array.slope_fit
    return projector


def _couplings(scene: Scene, key: Key) -> tuple[np.ndarray, np.ndarray]:
    """The coupling matrix of each variable, and the kinds of all variables."""
    matrices, design = _by_displacement(key[2]), scene.designs[key[0]]
    size = len(key[2].slopes)
    kinds = np.repeat(np.arange(4), [size, size, size, len(matrices)])
    if design and design.s_parameters and not design.patterns and design.elements == size:
        # Their phase depends on the feed, so a complex factor on them is learnt.
        measured = design.s_parameters.at([scene.carrier_hz])[0].T
        return np.r_[matrices, [measured, 1j * measured]], np.r_[kinds, 4, 4]
    return matrices, kinds


@lru_cache(maxsize=16)
def _by_displacement(array: ArrayManifold) -> np.ndarray:
    """Elements that lie alike to each other couple alike, and less the farther apart they are."""
    wavelength_m = 2 * np.pi / array.wavenumber
    apart = np.abs(array.elements_m[:, None] - array.elements_m) / wavelength_m
    distance = np.linalg.norm(apart, axis=2)
    near = (distance > 0) & (distance < tuning.COUPLING_WAVELENGTHS)
    for places in np.rint(apart * 10), np.rint(distance * 6)[..., None]:
        classes = np.unique(places[near], axis=0)
        if len(classes) <= _MOST_COUPLINGS:
            break
    real = (places == classes[:, None, None]).all(axis=3) * near / np.maximum(2 * distance, 0.5)
    return np.concatenate([real, 1j * real])
