"""A simulated array as it was built, and the polarised channel between two of them."""

from dataclasses import dataclass

import numpy as np

from hwsync.model.antenna import AntennaDesign
from hwsync.model.geometry import SPEED_OF_LIGHT, State
from hwsync.model.rays import image_cells, mirrored, trace_rays
from hwsync.model.setup import Setup
from hwsync.model.simulation import Room
from hwsync.model.sphere import unit_vectors

_ENTRIES_AT_ONCE = 2**19
_SPHERE = unit_vectors(np.radians(range(10, 180, 10)), np.radians(range(0, 360, 10)))[0]


@dataclass(frozen=True, eq=False)
class BuiltArray:
    """An array's true elements. Without a design they are ideal points.

    Attributes:
        elements_m: Local positions, shape (element, 3).
        errors: Takes the design's responses to this copy's, shape (element, element).
    """

    elements_m: np.ndarray
    design: AntennaDesign | None = None
    errors: np.ndarray | None = None

    @property
    def polarised(self) -> bool:
        return bool(self.design and self.design.patterns)

    def fields(self, directions: np.ndarray, frequencies_hz: np.ndarray) -> np.ndarray:
        """As `Patterns.field`. An ideal element is isotropic, and polarised along its theta."""
        if self.design and self.design.patterns:
            return self.design.patterns.field(directions, frequencies_hz)
        x, y, z = directions.T
        phi = np.arctan2(y, x)
        along_theta = np.stack([z * np.cos(phi), z * np.sin(phi), -np.hypot(x, y)], axis=1)
        shape = (len(directions), len(frequencies_hz), len(self.elements_m), 3)
        return np.broadcast_to(along_theta[:, None, None], shape)

    def mixing(self, frequencies_hz: np.ndarray) -> np.ndarray | None:
        """What the ports make of the elements' signals, shape (..., port, element), if anything."""
        if self.design and self.design.s_parameters and not self.polarised:
            return self.errors @ self.design.coupling(frequencies_hz)
        return self.errors


def build_array(setup: Setup, name: str, rng: np.random.Generator) -> BuiltArray:
    """An aperture's true array, with its strongest direction scaled to a gain of 1.

    It is that of `[simulation]`, or else exactly what the aperture declares.
    """
    elements_m, design = setup.elements_m(name), setup.antenna_design(name)
    true = setup.simulation and setup.simulation.antenna_of(name)
    if true and true.has_source:
        design = true.design(f"simulated for {name}", elements_m, setup.carrier_hz)
    if not true and not (design and (design.patterns or design.s_parameters)):
        return BuiltArray(elements_m)
    count = len(elements_m)
    errors = np.eye(count, dtype=complex)
    if true:
        wavelength_m = SPEED_OF_LIGHT / setup.carrier_hz
        apart = np.linalg.norm(elements_m[:, None] - elements_m, axis=-1) / wavelength_m
        leaks = rng.standard_normal((count, count, 2)).view(complex)[..., 0] / np.sqrt(2)
        leaks = np.triu(leaks, 1) * true.coupling_std / np.maximum(2 * apart, 1)
        errors += leaks + leaks.T
        gains = 10 ** (rng.normal(0, true.gain_std_db, count) / 20)
        errors *= (gains * np.exp(1j * np.radians(rng.normal(0, true.phase_std_deg, count))))[
            :, None
        ]
        elements_m = elements_m + rng.normal(
            0, true.place_std_wavelengths * wavelength_m, (count, 3)
        )
    if design and design.patterns:
        fields = design.patterns.field(_SPHERE.reshape(-1, 3), [setup.carrier_hz])
        errors /= np.sqrt((np.abs(fields) ** 2).sum(axis=(1, 2, 3)).max() / count)
    return BuiltArray(elements_m, design, errors)


class Paths:
    """The direct and reflected paths between two built arrays.

    Waves are spherical from element to element. Patterns and polarisation are those of the ray
    between the arrays' origins. A wall is a conductor that keeps a share of the field.

    Attributes:
        delays_s: Shape (path, rx element, tx element).
    """

    def __init__(
        self,
        rx: BuiltArray,
        rx_state: State,
        tx: BuiltArray,
        tx_state: State,
        room: Room | None = None,
        blocked: bool = False,
    ) -> None:
        self._rx, self._tx = rx, tx
        ends_m = rx_state.place(rx.elements_m), tx_state.place(tx.elements_m)
        lengths_m, self._amplitudes = trace_rays(*ends_m, room, blocked)
        self.delays_s = lengths_m / SPEED_OF_LIGHT
        cells = image_cells(room)
        cells = cells[cells.any(axis=1) | (not blocked)]
        arrivals = mirrored(tx_state.position_m[None], cells, room)[:, 0] - rx_state.position_m
        arrivals /= np.maximum(np.linalg.norm(arrivals, axis=1, keepdims=True), 1e-300)
        flips = (-1.0) ** cells
        self._arrivals = arrivals @ rx_state.world_from_array
        self._departures = -arrivals * flips @ tx_state.world_from_array
        self._rx_from_tx = rx_state.world_from_array.T * flips[:, None] @ tx_state.world_from_array

    def response(
        self, some: slice, frequencies_hz: np.ndarray, dtype: type = np.complex64
    ) -> np.ndarray:
        """Some paths' shares of the channel, shape (path, frequency, rx element, tx element)."""
        rx, tx = self._rx, self._tx
        waves = unit_phasors(-frequencies_hz[:, None, None] * self.delays_s[some, None], dtype)
        waves *= self._amplitudes[some, None, None, None].astype(dtype)
        if rx.polarised or tx.polarised:
            heard = rx.fields(self._arrivals[some], frequencies_hz)
            sent = tx.fields(self._departures[some], frequencies_hz)
            turned = heard @ self._rx_from_tx[some, None]
            waves *= turned.astype(dtype) @ sent.astype(dtype).mT
        if (mixing := rx.mixing(frequencies_hz)) is not None:
            waves = mixing.astype(dtype) @ waves
        if (mixing := tx.mixing(frequencies_hz)) is not None:
            waves = waves @ mixing.astype(dtype).mT
        return waves

    def batches(self, frequencies: int) -> list[slice]:
        """The paths in groups whose responses take little memory."""
        paths, receivers, senders = self.delays_s.shape
        size = max(_ENTRIES_AT_ONCE // (frequencies * receivers * senders), 1)
        return [slice(first, first + size) for first in range(0, paths, size)]

    def channel(self, frequencies_hz: np.ndarray) -> np.ndarray:
        """The sum of all paths, shape (frequency, rx element, tx element)."""
        total = np.zeros((len(frequencies_hz), *self.delays_s.shape[1:]), complex)
        for some in self.batches(len(frequencies_hz)):
            total += self.response(some, frequencies_hz, complex).sum(axis=0)
        return total


def unit_phasors(turns: np.ndarray, dtype: type = np.complex64) -> np.ndarray:
    """exp(2j pi turns). Whole turns go first, so that single precision will do."""
    phasors: np.ndarray = np.empty(turns.shape, dtype)
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(phasors.real.dtype)
    phasors.real, phasors.imag = np.cos(angles), np.sin(angles)
    return phasors
