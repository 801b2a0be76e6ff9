"""What is known of an array's design: embedded element patterns and S-parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from hwsync.model.sphere import SphereSpline


@dataclass(frozen=True, eq=False)
class Patterns:
    """The far field of each element while the others are terminated, so with their coupling.

    Between two arrays, a path that leaves along v and arrives from u (each local) adds

        field_rx(u) . (R_rx^T M R_tx field_tx(v)) exp(j 2 pi f (u.e_rx + v.e_tx - length) / c)

    with no conjugate. R is world-from-array, and M the identity or the walls' reflection dyad.

    Attributes:
        frequencies_hz: Rising, shape (frequency,).
        harmonics: Of the local field, shape (coefficient, frequency, pattern, 3); see `sphere`.
        grid_from_local: Turns a local direction into the frame of the harmonics' angles.
        of_element: Which pattern each element has, where some share one.
    """

    frequencies_hz: np.ndarray
    harmonics: np.ndarray
    grid_from_local: np.ndarray
    of_element: np.ndarray | None = None

    def field(self, directions: ArrayLike, frequencies_hz: ArrayLike) -> np.ndarray:
        """Complex Cartesian fields in the local frame, shape (direction, frequency, element, 3).

        Element e's geometric factor exp(+j 2 pi f u.e / c) is left out, so the field is smooth.
        The scale is arbitrary. Beyond the known frequencies the pattern levels off, and
        `group_delay_s` carries on.

        Args:
            directions: Local unit vectors u towards the peer, shape (direction, 3).
            frequencies_hz: Shape (frequency,).
        """
        known = self._spline(np.asarray(directions, float) @ self.grid_from_local.T)
        wanted_hz = np.asarray(frequencies_hz, float)
        delay = np.exp(
            -2j * np.pi * (wanted_hz[:, None] - self.frequencies_hz) * self.group_delay_s
        )
        count, bins, elements, _ = known.shape
        mix = self._across_frequency(wanted_hz) * delay
        fields = mix @ known.reshape(count, bins, 3 * elements)
        fields = fields.reshape(count, len(mix), elements, 3)
        return fields if self.of_element is None else fields[:, :, self.of_element]

    @cached_property
    def group_delay_s(self) -> float:
        """The delay that all elements and directions share, weighted by power; part of `field`."""
        if len(self.frequencies_hz) == 1:
            return 0.0
        steps_hz = np.diff(self.frequencies_hz)
        products = np.einsum("cfek,cfek->f", self.harmonics[:, :-1], self.harmonics[:, 1:].conj())
        turns, finest = np.angle(products) / (2 * np.pi), steps_hz.argmin()
        # The samples give the delay only modulo 1 / step, and an antenna is causal.
        rough_s = ((turns[finest] + 0.25) % 1 - 0.25) / steps_hz[finest]
        return float((turns + np.round(rough_s * steps_hz - turns)).sum() / steps_hz.sum())

    @cached_property
    def _spline(self) -> SphereSpline:
        return SphereSpline(self.harmonics)

    @cached_property
    def _across_frequency(self) -> "_Weights":
        return _Weights(self.frequencies_hz)


@dataclass(frozen=True, eq=False)
class SParameters:
    """Entry [:, i, j] of `matrices` is the wave out of element i for a wave into element j.

    Attributes:
        frequencies_hz: Rising, shape (frequency,).
        matrices: Shape (frequency, element, element).
    """

    frequencies_hz: np.ndarray
    matrices: np.ndarray

    def at(self, frequencies_hz: ArrayLike) -> np.ndarray:
        """The matrices at other frequencies. Beyond the known ones the nearest holds."""
        known_hz = self.frequencies_hz
        if len(known_hz) == 1:
            return np.repeat(self.matrices, np.size(frequencies_hz), axis=0)
        return self._spline(np.clip(frequencies_hz, known_hz[0], known_hz[-1]))

    @cached_property
    def _spline(self) -> CubicSpline:
        return CubicSpline(self.frequencies_hz, self.matrices)


@dataclass(frozen=True, eq=False)
class AntennaDesign:
    """The design that some apertures share. With no data it says only that they are alike.

    Attributes:
        elements: How many each of its arrays has.
        feed_phase_rad: The electrical length psi from a port to its element; see `coupling`.
    """

    name: str
    elements: int
    patterns: Patterns | None = None
    s_parameters: SParameters | None = None
    feed_phase_rad: float = 0.0

    def coupling(self, frequencies_hz: ArrayLike) -> np.ndarray:
        """C, shape (frequency, element, element): the array answers with C a for ideal factors a.

        The model is that of single-mode, minimum-scattering elements: each radiates one fixed
        pattern in proportion to the current at its terminals. With S moved there through the
        feed, C = (1 - S exp(2j psi))^T, for sending and receiving alike. Patches and slots radiate
        by their voltage, which adds 90 deg to psi. A wrong psi is worse than no coupling, and
        `patterns` already hold the coupling. Without S-parameters C is the identity.
        """
        identity = np.eye(self.elements, dtype=complex)
        if self.s_parameters is None:
            return np.tile(identity, (np.size(frequencies_hz), 1, 1))
        turn = np.exp(2j * self.feed_phase_rad)
        return identity - turn * self.s_parameters.at(frequencies_hz).swapaxes(1, 2)


class _Weights:
    """What a cubic spline takes of each known frequency, shape (wanted, known)."""

    def __init__(self, known_hz: np.ndarray) -> None:
        self._known_hz = known_hz
        self._spline = CubicSpline(known_hz, np.eye(len(known_hz))) if len(known_hz) > 1 else None

    def __call__(self, wanted_hz: np.ndarray) -> np.ndarray:
        if self._spline is None:
            return np.ones((len(wanted_hz), 1))
        # A kink at the ends would ring in time, so the spline runs on and settles within a step.
        inside_hz = np.clip(wanted_hz, self._known_hz[0], self._known_hz[-1])
        reach_hz = min(np.diff(self._known_hz)[[0, -1]].min(), 0.03 * self._known_hz[0])
        return self._spline(inside_hz + reach_hz * np.tanh((wanted_hz - inside_hz) / reach_hz))
