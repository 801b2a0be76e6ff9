"""Where the simulated apertures truly are, and the rays between them."""

from dataclasses import replace

import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.geometry import SPEED_OF_LIGHT, State, rotation_from_degrees
from hwsync.model.rays import trace_rays
from hwsync.model.setup import Setup
from hwsync.model.simulation import Simulation, Truth


class Scene:
    """The geometry of `[simulation]`. Apertures stand still until time zero.

    Attributes:
        reference: "cable" or "air" while that reference is connected, otherwise None.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.simulation = setup.simulation or Simulation()
        self.reference: str | None = None
        self.truth = {name: self.simulation.truth.get(name, Truth()) for name in setup.apertures}
        self.start = {name: self._start(name) for name in setup.apertures}

    def pose(self, name: str, time_s: float) -> State:
        """An aperture's pose; the clock and phase are those of time zero."""
        start = self.start[name]
        if self.reference and (surveyed := self.setup.reference.poses.get(name)):
            rotation = rotation_from_degrees(surveyed.orientation_deg)
            return State(np.array(surveyed.position_m), rotation)
        if not self.moves(name):
            return start
        moved_m = max(time_s, 0) * np.array(self.truth[name].velocity_m_per_s)
        return replace(start, position_m=start.position_m + moved_m)

    def moves(self, name: str) -> bool:
        return any(self.truth[name].velocity_m_per_s)

    def rays(self, rx: str, tx: str, time_s: float) -> tuple[np.ndarray, np.ndarray]:
        """Delays in s and amplitudes, both of shape (rx port, tx port, path).

        The last port of each end is its reference channel, which is cabled to all the others.
        """
        rx_m, tx_m = (self.pose(end, time_s).place(self.setup.elements_m(end)) for end in (rx, tx))
        if self.reference == "cable":
            cables_s = self.truth[rx].cable_delay_s + self.truth[tx].cable_delay_s
            air_s, gains = np.full((1, len(rx_m), len(tx_m)), cables_s), np.ones(1)
        else:
            blocked = {rx, tx} in [set(pair) for pair in self.simulation.blocked]
            lengths_m, gains = trace_rays(rx_m, tx_m, self.simulation.room, blocked)
            air_s = lengths_m / SPEED_OF_LIGHT
        delays_s = np.zeros((len(rx_m) + 1, len(tx_m) + 1, len(gains) + 1))
        amplitudes = np.zeros_like(delays_s)
        delays_s[:-1, :-1, :-1] = np.moveaxis(air_s, 0, -1)
        amplitudes[:-1, :-1, :-1] = gains
        amplitudes[-1, -1, -1] = 1
        amplitudes[list(self.truth[rx].dead_elements)] = 0
        amplitudes[:, list(self.truth[tx].dead_elements)] = 0
        return delays_s, amplitudes

    def _start(self, name: str) -> State:
        truth, declared = self.truth[name], self.setup.apertures[name]
        where = f"simulation.truth.{name}"
        elements = len(self.setup.elements_m(name))
        position = truth.position_m or declared.position_m
        orientation = truth.orientation_deg or declared.orientation_deg
        if orientation is None and elements == 1:
            orientation = (0.0, 0.0, 0.0)
        if position is None or orientation is None:
            raise InputError(
                f"The simulator does not know where {name} stands. "
                f"Add [{where}] with position_m and orientation_deg."
            )
        if max(truth.dead_elements, default=0) >= elements:
            raise InputError(f"{where}.dead_elements must lie between 0 and {elements - 1}.")
        room = self.simulation.room
        if room and not np.all(np.less(room.min_m, position) & np.less(position, room.max_m)):
            raise InputError(f"{name} stands outside simulation.room. Move it or widen the room.")
        return State(
            np.array(position),
            rotation_from_degrees(orientation),
            _first_given(truth.clock_offset_s, declared.clock_offset_s),
            _first_given(truth.phase_offset_rad, declared.phase_offset_rad),
        )


def _first_given(*values: float | None) -> float:
    return next((value for value in values if value is not None), 0.0)


def ray_spectrum(
    delays_s: np.ndarray, amplitudes: np.ndarray, lowest_hz: float, step_hz: float, count: int
) -> np.ndarray:
    """Sum of rays (rx, tx, path) at evenly spaced frequencies, shape (frequency, rx, tx).

    Each frequency is a coarse plus a fine step, which turns most exponentials into a product.
    """
    fine = int(np.sqrt(count)) + 1
    coarse_hz = lowest_hz + step_hz * fine * np.arange(-(-count // fine))
    coarse = np.exp(-2j * np.pi * coarse_hz[:, None] * delays_s[..., None, :])
    within = np.exp(-2j * np.pi * step_hz * np.arange(fine) * delays_s[..., None])
    coarse *= amplitudes[..., None, :]
    spectrum = coarse.astype(np.complex64) @ within.astype(np.complex64)
    return np.moveaxis(spectrum.reshape(*delays_s.shape[:2], -1)[..., :count], -1, 0)
