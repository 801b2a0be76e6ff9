"""Layouts and calibrated channels from a setup's `[simulation]` table, without radios or IQ."""

import itertools
from os import PathLike

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.scene import Scene
from hwsync.model import limits
from hwsync.model.errors import InputError
from hwsync.model.geometry import SPEED_OF_LIGHT, State, random_rotations, rotation_from_degrees
from hwsync.model.rays import trace_rays
from hwsync.model.setup import Setup
from hwsync.model.simulation import Simulation, Truth
from hwsync.model.snapshot import Link, Snapshot
from hwsync.recordings.antenna_files import load_setup

_SNR_RANGE_DB = (-100, 200)
_ORIENTATIONS_TRIED = 64


class Scenario:
    """A planned layout. What neither the truth nor the aperture gives is drawn from the prior.

    Attributes:
        drawn: For each aperture with any, the keys whose values are drawn.
        direct_pairs: The ordered pairs (rx, tx) that are not blocked.
    """

    def __init__(self, setup: Setup | str | PathLike[str]) -> None:
        self._source = "The setup" if isinstance(setup, Setup) else str(setup)
        setup = setup if isinstance(setup, Setup) else load_setup(setup)
        self.simulation = setup.simulation or Simulation()
        self.setup = setup.model_copy(update={"simulation": None})
        self.frequencies_hz = setup.pilots.frequencies_hz(setup.carrier_hz)
        self._scene = Scene.of(self.setup)
        if not self._scene.unknown.any():
            raise InputError(
                f"{self._source} has nothing to estimate. Move an agent's position_m, "
                "orientation_deg and clock_offset_s to [simulation.truth.NAME]."
            )
        self.drawn = {name: keys for name in setup.apertures if (keys := self._unplanned(name))}
        self._blocked = {frozenset(pair) for pair in self.simulation.blocked}
        self._pairs = list(itertools.permutations(setup.apertures, 2))
        self.direct_pairs = [pair for pair in self._pairs if frozenset(pair) not in self._blocked]

    def layout(self, rng: np.random.Generator) -> dict[str, State]:
        """The true state of every aperture. A drawn "front" array faces as many peers as it can."""
        scene, states = self._scene, {}
        drawn = np.concatenate([scene.draw(number, 1, rng) for number in range(len(scene.names))])
        for name, state in zip(scene.names, drawn, strict=True):
            state[st.POSITION] = self._truth(name).position_m or state[st.POSITION]
        for number, name in enumerate(scene.names):
            truth, state = self._truth(name), drawn[number]
            rotation = st.rotation_of(state)
            if truth.orientation_deg is not None:
                rotation = rotation_from_degrees(truth.orientation_deg)
            elif scene.directional[number] and "orientation_deg" in self.drawn.get(name, ()):
                tried = random_rotations(_ORIENTATIONS_TRIED, rng)
                ahead = (drawn[:, st.POSITION] - state[st.POSITION]) @ tried[:, :, 0].T > 0
                rotation = tried[ahead.sum(axis=0).argmax()]
            clock_s = truth.clock_offset_s
            clock_s = state[st.CLOCK] / SPEED_OF_LIGHT if clock_s is None else clock_s
            states[name] = State(state[st.POSITION], rotation, float(clock_s))
        self._require_apart(states)
        return states

    def snapshot(
        self, states: dict[str, State], snr_db: float, rng: np.random.Generator
    ) -> Snapshot:
        """Every link, of spherical waves in free space or the room, with noise and any phase."""
        links = []
        for rx, tx in self._pairs:
            channel, coarse_delay_s = self._channel(rx, tx, states)
            noise = rng.standard_normal((*channel.shape, 2)).view(complex)[..., 0]
            channel = channel * np.exp(2j * np.pi * rng.random())
            channel += noise * np.sqrt(10 ** (-snr_db / 10) / 2)
            links.append(Link(rx, tx, channel, coarse_delay_s))
        return Snapshot(self.frequencies_hz, tuple(links))

    def require_snapshot_fits(self) -> None:
        """Refuse, before anything is allocated, a setup whose channels pass the stated limits."""
        count = self.setup.element_count
        entries = [len(self.frequencies_hz) * count(rx) * count(tx) for rx, tx in self._pairs]
        too_large = max(entries, default=0) > limits.MAX_LINK_ENTRIES
        if too_large or 16 * sum(entries) > limits.MAX_SNAPSHOT_BYTES:
            raise InputError(
                f"{self._source} needs {sum(entries):,} channel entries for each snapshot, which "
                "is beyond the limits. Use fewer pilots.bins, elements or apertures."
            )

    def _channel(
        self, rx: str, tx: str, states: dict[str, State]
    ) -> tuple[np.ndarray, float | None]:
        lengths_m, amplitudes = trace_rays(
            states[rx].place(self.setup.elements_m(rx)),
            states[tx].place(self.setup.elements_m(tx)),
            self.simulation.room,
            frozenset((rx, tx)) in self._blocked,
        )
        wavenumbers = 2 * np.pi * self.frequencies_hz[:, None, None] / SPEED_OF_LIGHT
        channel = np.zeros((len(wavenumbers), *lengths_m.shape[1:]), complex)
        for amplitude, length_m in zip(amplitudes, lengths_m, strict=True):
            channel += amplitude * np.exp(-1j * wavenumbers * length_m)
        late_s, coarse_delay_s = states[rx].clock_offset_s - states[tx].clock_offset_s, None
        # Between radios, calibration also finds the pilot's arrival, to about a sample.
        if len(lengths_m) and self.setup.apertures[rx].radio and self.setup.apertures[tx].radio:
            sample_s = 1 / self.setup.pilots.bandwidth_hz
            arrival_s = lengths_m.mean(axis=(1, 2)).min() / SPEED_OF_LIGHT + late_s
            coarse_delay_s = round(arrival_s / sample_s) * sample_s
            late_s -= coarse_delay_s
        baseband_hz = self.frequencies_hz[:, None, None] - self.setup.carrier_hz
        return channel * np.exp(-2j * np.pi * baseband_hz * late_s), coarse_delay_s

    def _truth(self, name: str) -> Truth:
        return self.simulation.truth.get(name, Truth())

    def _unplanned(self, name: str) -> tuple[str, ...]:
        number, truth = self._scene.names.index(name), self._truth(name)
        free = self._scene.free[number]
        unknown = {
            "position_m": free[st.STEP_POSITION].any(),
            "orientation_deg": free[st.STEP_TURN].any(),
            "clock_offset_s": free[st.STEP_CLOCK].any(),
        }
        keys = tuple(key for key in unknown if unknown[key] and getattr(truth, key) is None)
        widths_m = self._scene.high[number, :3] - self._scene.low[number, :3]
        if "position_m" in keys and np.isinf(widths_m).any():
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
