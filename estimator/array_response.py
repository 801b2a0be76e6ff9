"""How a real array answers a wave, and the matrix that undoes its mutual coupling.

Voltages and currents of coupled elements are related by their impedance matrix. So one matrix K(f)
turns the answer to a wave from any direction into nearly that of ideal elements. Applied to a
channel, it corrects the echoes as well as the direct path. The whole model, for a wave from u, is

    K^-1 (exp(response(u)) K_patterns (field(u) a(u)))

with a(u) the ideal elements' factors. Without patterns the field is 1 and K_patterns the identity.
Matrices are held as coefficients of `band_terms`, shape (order, element, element).
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from hwsync.estimator.core import tuning
from hwsync.estimator.links.manifolds import ArrayManifold, spiral, wavenumber
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.selfcal.variables import OWN_TERMS, response_basis
from hwsync.model.antenna import Patterns
from hwsync.model.array_model import ArrayModel, band_terms

BandHz = tuple[float, float]

_ORDERS, _ROUNDS, _DIRECTIONS = 4, 15, 400  # budget: of the fit to patterns
_RIDGE = 1e-3  # prior: towards no coupling, in the directions that no wave excites
# Policy: beyond it K is superdirective, as for elements a quarter wavelength apart, and the noise
# that it raises costs more than the coupling of the echoes.
WORST_CONDITION = 4.0


@dataclass(frozen=True, eq=False)
class ArrayResponse:
    """One aperture's array.

    Attributes:
        elements_m: Local positions, shape (element, 3).
        band_hz: Of a self-calibration, as are the other two; None without one.
        coupling: What it adds to K_patterns.
        responses: Coefficients of `response_basis`, shape (term, order, element).
    """

    elements_m: np.ndarray
    patterns: Patterns | None = None
    band_hz: BandHz | None = None
    coupling: np.ndarray | None = None
    responses: np.ndarray | None = None

    def with_model(self, model: ArrayModel, antenna: str, name: str) -> "ArrayResponse":
        """With what a self-calibration learnt of this design, and of this aperture if any."""
        design, unit = model.antennas[antenna], np.eye(len(self.elements_m))
        responses, parts = design.responses.copy(), [design.coupling]
        if own := model.apertures.get(name):
            responses[:OWN_TERMS] += own.responses
            parts += [own.mismatch[..., None] * unit] if own.mismatch.size else []
        parts = [part for part in parts if part.any()]
        coupling = np.sum(parts, axis=0) if parts else None
        return replace(self, band_hz=model.band_hz, coupling=coupling, responses=responses)

    @property
    def is_coupled(self) -> bool:
        """Whether anything is known of its coupling."""
        return self.patterns is not None or self.coupling is not None

    def decoupled(
        self, values: np.ndarray, frequencies_hz: np.ndarray, live: np.ndarray
    ) -> np.ndarray:
        """K times `values` of shape (frequency, live element, column); themselves if K is 1."""
        if (matrices := self._matrices(frequencies_hz)) is None:
            return values
        return _times(self._terms(frequencies_hz), matrices[:, live[:, None], live], values)

    def ideal(self, direction: np.ndarray, frequencies_hz: np.ndarray) -> np.ndarray:
        """a(u), shape (frequency, element, 1)."""
        phases = np.outer(wavenumber(frequencies_hz), self.elements_m @ direction)
        return np.exp(1j * phases)[..., None]

    def coupled(
        self, values: np.ndarray, frequencies_hz: np.ndarray, live: np.ndarray | None = None
    ) -> np.ndarray:
        """The inverse of `decoupled`, by default for all elements."""
        if (matrices := self._matrices(frequencies_hz)) is None:
            return values
        matrices = matrices if live is None else matrices[:, live[:, None], live]
        return np.linalg.solve(np.tensordot(self._terms(frequencies_hz), matrices, 1), values)

    def departure(
        self, direction: np.ndarray, frequencies_hz: np.ndarray, live: np.ndarray | None
    ) -> np.ndarray:
        """The answer over a(u), shape (frequency, element, 3 with patterns or else 1).

        Args:
            live: The elements of a channel that was `decoupled`; None for one that was not.
                Only their rows hold.
        """
        answer = ideal = self.ideal(direction, frequencies_hz)
        if self.patterns:
            answer = ideal * self.patterns.field(direction[None], frequencies_hz)[0]
            if (declared := self._declared(frequencies_hz)) is not None:
                answer = _times(self._terms(frequencies_hz), declared, answer)
        if self.responses is not None:
            terms = self._terms(frequencies_hz)[:, : self.responses.shape[1]]
            logs = terms @ np.tensordot(response_basis(direction), self.responses, 1)
            answer = answer * np.exp(logs)[..., None]
        if live is None or len(live) < len(self.elements_m):
            answer = self.coupled(answer, frequencies_hz).copy()
            if live is not None:
                answer[:, live] = self.decoupled(answer[:, live], frequencies_hz, live)
        return answer / ideal

    def noise_gains(
        self,
        array: ArrayManifold,
        live: np.ndarray,
        direction: np.ndarray,
        frequencies_hz: np.ndarray,
    ) -> np.ndarray:
        """The decoupled noise along a path, and along its derivative by each cosine; shape (4,).

        K colours whatever is independent from port to port: the noise, and the errors of built
        elements. A residual shows only its mean level, and these are ratios to that.
        """
        gains = np.ones(4)
        if (matrices := self._matrices(frequencies_hz)) is not None:
            matrix = matrices[0][live[:, None], live]
            shapes = np.c_[np.ones(len(live)), array.slopes @ array.axes].T
            seen = shapes * np.exp(-1j * array.slopes @ (array.axes @ direction)) @ matrix
            mean = np.vecdot(shapes, shapes) * np.vdot(matrix, matrix).real / len(live)
            np.divide(np.vecdot(seen, seen).real, mean, out=gains, where=mean > 1e-9)
        return gains

    def steering_effects(self, link: Observation, end: int, direction: np.ndarray) -> np.ndarray:
        """What a phase slope across the chains does to a decoupled path, beyond turning it.

        Rows are the delay (m), the three cosines and the phase (rad), and columns the cosines that
        the slope would feign without coupling; shape (5, 3).
        """
        array, live, band = link.arrays[end], link.elements[end], link.band
        nodes_hz = band.frequencies_hz.mean() + band.frequencies_hz.std() * np.array([-1, 1])
        nodes = replace(self, band_hz=self._band_hz(band.frequencies_hz))
        ideal, slopes = self.ideal(direction, nodes_hz)[:, live], array.slopes @ array.axes
        turned = nodes.decoupled(slopes * nodes.coupled(ideal, nodes_hz, live), nodes_hz, live)
        phases = (turned / ideal).real - slopes
        delays_m = (phases[0] - phases[1]).mean(axis=0) / (2 * band.spread_rad or np.inf)
        cosines = array.axes.T @ array.slope_fit @ phases.mean(axis=0)
        return np.vstack([delays_m, cosines, phases.mean(axis=(0, 1))])

    def as_patterns(self, live: np.ndarray | None) -> Patterns | None:
        """`departure` in the form of the declared patterns, if there are any."""
        if (own := self.patterns) is None:
            return None
        return _Departures(own.frequencies_hz, own.harmonics, own.grid_from_local, None, self, live)

    def _band_hz(self, frequencies_hz: np.ndarray) -> BandHz:
        return self.band_hz or (float(frequencies_hz.min()), float(frequencies_hz.max()))

    def _terms(self, frequencies_hz: np.ndarray) -> np.ndarray:
        return band_terms(self._band_hz(frequencies_hz), frequencies_hz, _ORDERS)

    def _declared(self, frequencies_hz: np.ndarray) -> np.ndarray | None:
        """K_patterns, or None for the identity."""
        if self.patterns is None:
            return None
        return _fitted(self.patterns, self.elements_m.tobytes(), self._band_hz(frequencies_hz))

    def _matrices(self, frequencies_hz: np.ndarray) -> np.ndarray | None:
        """K, or None for the identity."""
        declared = self._declared(frequencies_hz)
        if self.coupling is None:
            return declared
        matrices = np.zeros((_ORDERS, *self.coupling.shape[1:]), complex)
        matrices[: len(self.coupling)] = self.coupling
        if declared is not None:
            return matrices + declared
        matrices[0] += np.eye(len(self.elements_m))
        return matrices


@dataclass(frozen=True, eq=False)
class _Departures(Patterns):
    response: ArrayResponse | None = None
    live: np.ndarray | None = None

    def field(self, directions: ArrayLike, frequencies_hz: ArrayLike) -> np.ndarray:
        assert self.response is not None
        wanted_hz = np.asarray(frequencies_hz, float)
        return np.array(
            [self.response.departure(u, wanted_hz, self.live) for u in np.asarray(directions)]
        )


def _times(terms: np.ndarray, matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each bin's matrix times its values, with no more memory than `values` take."""
    if values.shape[2] >= values.shape[1]:
        return np.tensordot(terms, matrices, 1) @ values
    return np.sum(
        [t[:, None, None] * (m @ values) for t, m in zip(terms.T, matrices, strict=True)], 0
    )


@lru_cache(maxsize=32)
def _fitted(patterns: Patterns, elements: bytes, band_hz: BandHz) -> np.ndarray | None:
    """The K that makes the patterns most nearly a(u) times one common field, by alternating fits.

    Directions count by their power twice, since a strong one also carries the strong paths.
    """
    elements_m = np.frombuffer(elements).reshape(-1, 3)
    size, unit = len(elements_m), np.eye(len(elements_m))
    if patterns.harmonics.shape[2] == 1 or size > tuning.MOST_LEARNT_ELEMENTS:
        return None
    directions = spiral(max(_DIRECTIONS, 6 * size))
    nodes = np.polynomial.legendre.leggauss(_ORDERS if band_hz[0] < band_hz[1] else 1)[0]
    nodes_hz, matrices = np.mean(band_hz) + nodes * np.ptp(band_hz) / 2, []
    for node_hz, field in zip(
        nodes_hz, patterns.field(directions, nodes_hz).swapaxes(0, 1), strict=True
    ):
        ideal = np.exp(1j * wavenumber(node_hz) * directions @ elements_m.T)
        polarisations = np.linalg.eigh(field.conj().swapaxes(1, 2) @ field)[1][..., -1]
        answers = ideal * np.matvec(field, polarisations)
        weighted = answers.conj() * np.vecdot(answers, answers).real[:, None]
        gram = answers.T @ weighted
        ridge = _RIDGE * gram.trace().real / size * unit
        inverse, matrix = np.linalg.inv(gram + ridge), unit
        for _ in range(_ROUNDS):
            common = np.vecdot(ideal, answers @ matrix.T) / size
            matrix = ((ideal.T * common) @ weighted + ridge) @ inverse
            matrix *= size / matrix.trace()
        if not np.linalg.cond(matrix) < WORST_CONDITION:
            return None
        matrices.append(matrix)
    fitter = np.linalg.inv(band_terms(band_hz, nodes_hz, len(nodes)))
    return np.tensordot(np.pad(fitter, ((0, _ORDERS - len(nodes)), (0, 0))), matrices, 1)
