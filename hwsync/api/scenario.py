"""Layouts and calibrated channels from a setup's `[simulation]` table, without radios or IQ."""

import itertools
from dataclasses import replace
from os import PathLike

import numpy as np

from hwsync.model import limits
from hwsync.model.built_array import Paths, build_array
from hwsync.model.errors import InputError
from hwsync.model.geometry import State, random_rotations, rotation_from_degrees, turned
from hwsync.model.setup import SURVEY_KEYS, Setup
from hwsync.model.simulation import Simulation, Truth
from hwsync.model.snapshot import Link, Snapshot
from hwsync.recordings.antenna_files import load_setup, with_antenna_data

_SNR_RANGE_DB = (-100, 200)
_ORIENTATIONS_TRIED = 64
_OPEN_CLOCK_S = 50e-9  # how far an open bound lies from zero, or from the other bound


class Scenario:
    """A planned layout. What neither the truth nor the aperture gives is drawn from the prior.

    A survey with a standard deviation is drawn about its value.

    Attributes:
        setup: Without the simulation, as an estimator may see it, and `whole`, with it.
        drawn: For each aperture with any, the keys whose values are drawn.
    """

    def __init__(self, setup: Setup | str | PathLike[str]) -> None:
        self._source = "The setup" if isinstance(setup, Setup) else str(setup)
        setup = with_antenna_data(setup) if isinstance(setup, Setup) else load_setup(setup)
        self.whole = setup
        self.simulation = setup.simulation or Simulation()
        self.setup = setup.model_copy(update={"simulation": None})
        self.frequencies_hz = setup.pilots.frequencies_hz(setup.carrier_hz)
        unknown = {name: self._unknown(name) for name in setup.apertures}
        if all("position_m" in keys for keys in unknown.values()):
            raise InputError(
                f"{self._source} has no anchor, so nothing fixes the world frame. Fix one aperture "
                f"as the origin: give [apertures.{next(iter(unknown))}] position_m = [0, 0, 0], "
                "orientation_deg = [0, 0, 0] and clock_offset_s = 0."
            )
        surveyed = any(getattr(it, key) for it in setup.apertures.values() for key in SURVEY_KEYS)
        if not (surveyed or any(unknown.values())):
            raise InputError(
                f"{self._source} has nothing to estimate. Move an agent's position_m, "
                "orientation_deg and clock_offset_s to [simulation.truth.NAME]."
            )
        self.drawn = {name: keys for name in setup.apertures if (keys := self._unplanned(name))}
        self._blocked = {frozenset(pair) for pair in self.simulation.blocked}

    def layout(self, rng: np.random.Generator) -> dict[str, State]:
        """The true state of every aperture. A drawn "front" array faces as many peers as it can."""
        states = {name: self._draw(name, rng) for name in self.setup.apertures}
        places_m = np.array([state.position_m for state in states.values()])
        for name, keys in self.drawn.items():
            if "orientation_deg" in keys and self.setup.apertures[name].pattern == "front":
                tried = self._rotations(name, _ORIENTATIONS_TRIED, rng)
                ahead = (places_m - states[name].position_m) @ tried[:, :, 0].T > 0
                best = tried[ahead.sum(axis=0).argmax()]
                states[name] = replace(states[name], world_from_array=best)
        self._require_apart(states)
        return states

    def pairs(self, states: dict[str, State]) -> list[tuple[str, str]]:
        """The links (rx, tx) of a layout: all, or those of `simulation.neighbours`."""
        names, neighbours = list(self.setup.apertures), self.simulation.neighbours
        if neighbours is None:
            return list(itertools.permutations(names, 2))
        places_m = np.array([states[name].position_m for name in names])
        distances_m = np.linalg.norm(places_m[:, None] - places_m, axis=2)
        np.fill_diagonal(distances_m, np.inf)
        # Rounded, and with ties kept, so that a regular grid's links do not depend on the names.
        distances_m = distances_m.round(6)
        reach_m = np.sort(distances_m, axis=1)[:, min(neighbours, len(names) - 1) - 1]
        linked = distances_m <= np.maximum.outer(reach_m, reach_m)
        np.fill_diagonal(linked, False)
        return [(names[rx], names[tx]) for rx, tx in np.argwhere(linked)]

    def line_of_sight_pairs(self, states: dict[str, State]) -> list[tuple[str, str]]:
        """Those of `pairs` that are not blocked."""
        return [pair for pair in self.pairs(states) if frozenset(pair) not in self._blocked]

    def snapshot(
        self, states: dict[str, State], snr_db: float, rng: np.random.Generator
    ) -> Snapshot:
        """Every link, in free space or the room, with noise and any phase.

        Each call builds the antennas anew, and the chains of apertures that are not calibrated.
        """
        arrays = {name: build_array(self.whole, name, rng) for name in states}
        chains = {name: self._chains(name, rng) for name in states}
        links = []
        for rx, tx in self.pairs(states):
            ends = arrays[rx], states[rx], arrays[tx], states[tx]
            paths = Paths(*ends, self.simulation.room, frozenset((rx, tx)) in self._blocked)
            channel, coarse_delay_s = self._channel(rx, tx, states, paths)
            channel *= chains[rx][1][:, :, None] * chains[tx][0][:, None]
            noise = rng.standard_normal((*channel.shape, 2)).view(complex)[..., 0]
            channel = channel * np.exp(2j * np.pi * rng.random())
            channel += noise * np.sqrt(10 ** (-snr_db / 10) / 2)
            links.append(Link(rx, tx, channel, coarse_delay_s))
        return Snapshot(self.frequencies_hz, tuple(links))

    def require_snapshot_fits(self) -> None:
        """Refuse, before anything is allocated, a setup whose channels pass the stated limits."""
        count = {name: self.setup.element_count(name) for name in self.setup.apertures}
        # Drawn layouts differ little in their number of links, so one stands for all.
        pairs = self.pairs(self.layout(np.random.default_rng(0)))
        entries = [len(self.frequencies_hz) * count[rx] * count[tx] for rx, tx in pairs]
        too_large = max(entries, default=0) > limits.MAX_LINK_ENTRIES
        if too_large or 16 * sum(entries) > limits.MAX_SNAPSHOT_BYTES:
            raise InputError(
                f"{self._source} needs {sum(entries):,} channel entries for each snapshot, which "
                "is beyond the limits. Use fewer pilots.bins, elements or apertures, or link "
                "fewer pairs with simulation.neighbours."
            )

    def _channel(
        self, rx: str, tx: str, states: dict[str, State], paths: Paths
    ) -> tuple[np.ndarray, float | None]:
        channel, delays_s = paths.channel(self.frequencies_hz), paths.delays_s
        late_s, coarse_delay_s = states[rx].clock_offset_s - states[tx].clock_offset_s, None
        # Between radios, calibration also finds the pilot's arrival, to about a sample.
        if len(delays_s) and self.setup.apertures[rx].radio and self.setup.apertures[tx].radio:
            sample_s = 1 / self.setup.pilots.bandwidth_hz
            arrival_s = delays_s.mean(axis=(1, 2)).min() + late_s
            coarse_delay_s = round(arrival_s / sample_s) * sample_s
            late_s -= coarse_delay_s
        baseband_hz = self.frequencies_hz[:, None, None] - self.setup.carrier_hz
        return channel * np.exp(-2j * np.pi * baseband_hz * late_s), coarse_delay_s

    def _truth(self, name: str) -> Truth:
        return self.simulation.truth.get(name, Truth())

    def _chains(self, name: str, rng: np.random.Generator) -> np.ndarray:
        """Shape (transmit or receive, frequency, element), or ones that broadcast to it."""
        if self.setup.apertures[name].calibrated:
            return np.ones((2, 1, 1))
        most = self.simulation.impairments
        gain, phase, delay = rng.uniform(-1, 1, (3, 2, 1, self.setup.element_count(name)))
        baseband_hz = self.frequencies_hz[:, None] - self.setup.carrier_hz
        angle = np.radians(phase * most.phase_deg) - 2 * np.pi * baseband_hz * delay * most.delay_s
        return 10 ** (gain * most.gain_db / 20) * np.exp(1j * angle)

    def _draw(self, name: str, rng: np.random.Generator) -> State:
        aperture, truth = self.setup.apertures[name], self._truth(name)
        low, high = self._bounds(name)
        near_s = np.clip(0.0, low[3], high[3])
        low[3] = low[3] if np.isfinite(low[3]) else near_s - _OPEN_CLOCK_S
        high[3] = high[3] if np.isfinite(high[3]) else near_s + _OPEN_CLOCK_S
        if truth.position_m:
            low[:3] = high[:3] = truth.position_m
        if truth.clock_offset_s is not None:
            low[3] = high[3] = truth.clock_offset_s
        position_m, clock_s = rng.uniform(low[:3], high[:3]), rng.uniform(low[3], high[3])
        rotation = rotation_from_degrees(aperture.orientation_deg or (0, 0, 0))
        if "orientation_deg" in self._unknown(name):
            rotation = self._rotations(name, 1, rng)[0]

        if aperture.position_std_m and not truth.position_m:
            position_m += rng.normal(0, aperture.position_std_m, 3)
        if aperture.clock_offset_std_s and truth.clock_offset_s is None:
            clock_s += rng.normal(0, aperture.clock_offset_std_s)
        if truth.orientation_deg:
            rotation = rotation_from_degrees(truth.orientation_deg)
        elif aperture.orientation_std_deg:
            turn_rad = rng.normal(0, np.radians(aperture.orientation_std_deg), 3)
            turn_rad[:2] *= not aperture.level
            rotation = turned(rotation, turn_rad)
        return State(position_m, rotation, float(clock_s))

    def _rotations(self, name: str, count: int, rng: np.random.Generator) -> np.ndarray:
        if self.setup.apertures[name].level:
            return rotation_from_degrees(np.outer(rng.uniform(-180, 180, count), [1, 0, 0]))
        return random_rotations(count, rng)

    def _bounds(self, name: str) -> np.ndarray:
        """Lower and upper bounds on x, y, z and clock offset, shape (2, 4); equal where known."""
        aperture, prior = self.setup.apertures[name], self.setup.prior_of(name)
        bounds = np.outer([-np.inf, np.inf], np.ones(4))
        bounds[0, :3] = aperture.position_m or prior.position_min_m or -np.inf
        bounds[1, :3] = aperture.position_m or prior.position_max_m or np.inf
        for side, bound_s in enumerate((prior.clock_offset_min_s, prior.clock_offset_max_s)):
            bound_s = bound_s if aperture.clock_offset_s is None else aperture.clock_offset_s
            bounds[side, 3] = bounds[side, 3] if bound_s is None else bound_s
        return bounds

    def _unknown(self, name: str) -> list[str]:
        free = np.not_equal(*self._bounds(name))
        oriented = self.setup.apertures[name].orientation_deg is not None
        unknown = {
            "position_m": free[:3].any(),
            "orientation_deg": not oriented and self.setup.elements_m(name).any(),
            "clock_offset_s": free[3],
        }
        return [key for key in unknown if unknown[key]]

    def _unplanned(self, name: str) -> tuple[str, ...]:
        keys = tuple(key for key in self._unknown(name) if getattr(self._truth(name), key) is None)
        if "position_m" in keys and np.isinf(self._bounds(name)[:, :3]).any():
            raise InputError(
                f"{self._source} does not say where {name} will stand. Give position_m under "
                f"[simulation.truth.{name}], or position_min_m and position_max_m under [prior]."
            )
        return keys

    def _require_apart(self, states: dict[str, State]) -> None:
        occupants: dict[tuple[float, ...], str] = {}
        for name, state in states.items():
            if (other := occupants.setdefault(tuple(state.position_m), name)) != name:
                raise InputError(
                    f"{self._source} puts {other} and {name} at the same position_m. Move one."
                )


def checked_snr_db(snr_db: float) -> float:
    """Raises InputError for an SNR that no link has, or that is not a number."""
    low, high = _SNR_RANGE_DB
    if not low <= snr_db <= high:
        raise InputError(f"The SNR is {snr_db:g} dB. Give {low} to {high} dB.")
    return float(snr_db)
