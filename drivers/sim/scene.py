"""Where the simulated apertures truly are, and the channels between them."""

from dataclasses import replace

import numpy as np

from hwsync.drivers.sim.response import Response, Splitters, air_response
from hwsync.model.built_array import Paths, build_array, unit_phasors
from hwsync.model.errors import InputError
from hwsync.model.geometry import State, rotation_from_degrees
from hwsync.model.setup import Setup
from hwsync.model.simulation import Simulation, Truth
from hwsync.model.walk import walked, walkers

_BUILD_STREAM, _WALK_STREAM = 3, 4  # of random numbers; the ports have the lower ones


class Scene:
    """The geometry of `[simulation]`. Apertures stand still until time zero.

    Attributes:
        reference: "cable" or "air" while that reference is connected, otherwise None.
        stop: Which stop of the walk the agents stand at, if any.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.simulation = setup.simulation or Simulation()
        self.reference: str | None = None
        self.truth = {name: self.simulation.truth.get(name, Truth()) for name in setup.apertures}
        self._walkers = walkers(setup)
        self.start = {name: self._start(name) for name in setup.apertures}
        self.arrays = {
            name: build_array(setup, name, self.generator(_BUILD_STREAM, index))
            for index, name in enumerate(setup.apertures)
        }
        self.stop: int | None = None
        self._walked = self.start

    def generator(self, *keys: int) -> np.random.Generator:
        return np.random.default_rng([self.simulation.seed, *keys])

    def go_to(self, snapshot: int) -> None:
        """Put the walkers where they stand in this snapshot."""
        walk = self.simulation.walk
        self.stop = snapshot if walk and snapshot < (walk.snapshots or np.inf) else None
        if self.stop is not None:
            self._walked = walked(self.setup, self.start, self.generator(_WALK_STREAM, snapshot))

    def pose(self, name: str, time_s: float) -> State:
        """An aperture's pose; the clock and phase are those of time zero."""
        start = self.start[name]
        if self.reference and (surveyed := self.setup.reference.poses.get(name)):
            rotation = rotation_from_degrees(surveyed.orientation_deg)
            return State(np.array(surveyed.position_m), rotation)
        if self.stop is not None and name in self._walkers:
            return self._walked[name]
        if not self.moves(name):
            return start
        moved_m = max(time_s, 0) * np.array(self.truth[name].velocity_m_per_s)
        return replace(start, position_m=start.position_m + moved_m)

    def moves(self, name: str) -> bool:
        return any(self.truth[name].velocity_m_per_s)

    def response(
        self,
        rx: str,
        rx_ports: np.ndarray,
        tx: str,
        tx_ports: np.ndarray,
        time_s: float,
        tones_hz: np.ndarray,
    ) -> Response | Splitters:
        """Between the antennas on these ports. A reference channel's port has none."""
        heard, sent = self._live_elements(rx, rx_ports), self._live_elements(tx, tx_ports)
        if self.reference == "cable":
            cables_s = self.truth[rx].cable_delay_s + self.truth[tx].cable_delay_s
            return Splitters(heard >= 0, sent >= 0, unit_phasors(-tones_hz * cables_s))
        blocked = {rx, tx} in [set(pair) for pair in self.simulation.blocked]
        receiver, sender = self.arrays[rx], self.arrays[tx]
        ends = receiver, self.pose(rx, time_s), sender, self.pose(tx, time_s)
        paths = Paths(*ends, self.simulation.room, blocked)
        return air_response(paths, heard, sent, tones_hz, bool(receiver.design or sender.design))

    def _live_elements(self, name: str, ports: np.ndarray) -> np.ndarray:
        dead = np.isin(ports, self.truth[name].dead_elements)
        return np.where(dead | (ports >= self.setup.element_count(name)), -1, ports)

    def _start(self, name: str) -> State:
        truth, declared = self.truth[name], self.setup.apertures[name]
        where = f"simulation.truth.{name}"
        elements = len(self.setup.elements_m(name))
        position = truth.position_m or declared.position_m
        orientation = truth.orientation_deg or declared.orientation_deg
        if orientation is None and elements == 1:
            orientation = (0.0, 0.0, 0.0)
        walk, room = self.simulation.walk, self.simulation.room
        if walk and walk.snapshots is None and name in self._walkers:  # it never stands here
            position = position or (room.centre_m if room else (0.0, 0.0, 0.0))
            orientation = orientation or (0.0, 0.0, 0.0)
        if position is None or orientation is None:
            raise InputError(
                f"The simulator does not know the pose of {name}. "
                f"Add [{where}] with position_m and orientation_deg."
            )
        if max(truth.dead_elements, default=0) >= elements:
            raise InputError(f"{where}.dead_elements must lie between 0 and {elements - 1}.")
        if room and not np.all(np.less(room.min_m, position) & np.less(position, room.max_m)):
            raise InputError(f"{name} is outside simulation.room. Move it or widen the room.")
        return State(
            np.array(position),
            rotation_from_degrees(orientation),
            _first_given(truth.clock_offset_s, declared.clock_offset_s),
            _first_given(truth.phase_offset_rad, declared.phase_offset_rad),
        )


def _first_given(*values: float | None) -> float:
    return next((value for value in values if value is not None), 0.0)
