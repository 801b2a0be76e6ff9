"""The simulated medium: samples go in at one aperture's connectors and come out at the others'."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from scipy import fft

from hwsync.drivers.sim.flaws import Flaws
from hwsync.drivers.sim.port import LEVEL, Emission, Port
from hwsync.drivers.sim.scene import Scene
from hwsync.model.built_array import unit_phasors
from hwsync.model.errors import InputError
from hwsync.model.geometry import State
from hwsync.model.setup import Setup
from hwsync.model.wiring import pilot_plan

FIRST_SNAPSHOT_ROUND = 3
"""The key of snapshot 0. Lower keys are for the rounds that prepare a session."""

_CABLE_ADVANTAGE_DB = 25  # over the air's SNR, or over 10 dB if that is lower
_BLOCK = 4096  # samples, roughly; within them clock drift moves the signal by a small part of one
_LONGEST_PATH_S = 100e-6
_LONGEST_PATH_SAMPLES = 2048
_TAPER = 64  # samples over which a block fades in and out, beyond those it keeps
_CACHE_BYTES, _CACHE_ENTRIES = 2**27, 4096

Kept = TypeVar("Kept")


class Medium:
    """All simulated apertures, in virtual time that only their use advances."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.scene = Scene(setup)
        self.plan = pilot_plan(setup)
        self.lock = threading.RLock()
        self.ports = {name: Port(self, name, index) for index, name in enumerate(setup.apertures)}
        self.channels = max(port.wiring.shape[1] for port in self.ports.values())
        self._cache: OrderedDict[Hashable, Any] = OrderedDict()
        self._cached_bytes = 0
        self.begin_round(0, 0.0)

    def port(self, name: str) -> Port:
        return self.ports[name]

    def begin_round(self, key: int, time_s: float) -> None:
        """Jump to a quiet moment. All that is random from here on depends on seed and key alone."""
        with self.lock:
            self.key, self.time_s = key, time_s
            self.scene.go_to(max(key - FIRST_SNAPSHOT_ROUND, 0))
            for port in self.ports.values():
                port.emissions.clear()
                port.rng = self.generator(1, port.index, key)

    def generator(self, *keys: int) -> np.random.Generator:
        return self.scene.generator(*keys)

    def connect_reference(self, connected: bool) -> None:
        """Put the apertures on the channel of `[reference]`, or back in the room."""
        with self.lock:
            self.scene.reference = (self.setup.reference.kind or "cable") if connected else None
            for port in self.ports.values():
                port.emissions.clear()

    def states(self, time_s: float | None = None) -> dict[str, State]:
        """The truth at a world time, by default now."""
        time_s = self.time_s if time_s is None else time_s
        states = {}
        for name, port in self.ports.items():
            clock = port.oscillator
            phase = clock.phase_at(np.array([time_s]), self.setup.carrier_hz)[0]
            states[name] = replace(
                self.scene.pose(name, time_s),
                clock_offset_s=clock.offset_s + clock.drift * time_s,
                phase_offset_rad=math.remainder(phase, 2 * math.pi),
            )
        return states

    def levels(self, port: Port) -> tuple[float, np.ndarray]:
        """Path gain, and RMS noise by channel, that give the SNR of `[simulation]`."""
        snr_db = self.scene.simulation.snr_db
        if self.scene.reference == "cable":
            snr_db = max(snr_db, -20)  # or the gain that suits the air's noise would lose the pilot
        noise = 10 ** (-snr_db / 20) / math.sqrt(self.plan.noise_gain)
        gain = LEVEL / math.hypot(math.sqrt(self.channels) * self.plan.rms, noise)
        cabled = (port.wiring[port.state] == port.elements) | (self.scene.reference == "cable")
        quieter_db = cabled * (max(10 - snr_db, 0) + _CABLE_ADVANTAGE_DB)
        return gain, gain * noise * 10 ** (-quieter_db / 20)

    def add_arrivals(self, rx: Port, tick: int, out: np.ndarray) -> None:
        """Add what `rx` hears of all others from `tick` to `out`, shape (channel, sample)."""
        rate_hz, count = self.plan.sample_rate_hz, out.shape[1]
        latency_s = self.scene.simulation.impairments.latency_s
        start_s = rx.oscillator.time_of(tick) - latency_s
        for tx in self.ports.values():
            sent = tx.oscillator.tick_at(start_s)[0]
            oldest = sent - _LONGEST_PATH_S * rate_hz
            for emission in tx.emissions if tx is not rx else ():
                if emission.end < oldest:
                    continue
                reach = self._reach(rx, tx, start_s)
                first = max(emission.start - sent - 2 * _TAPER, 0)
                last = min(emission.end - sent + reach, count)
                if first >= last or abs(emission.tuned_hz - rx.tuned_hz) > rate_hz / 2:
                    continue
                length = math.ceil(count / max(round(count / _BLOCK), 1))
                for at in range(first // length * length, int(last), length):
                    block = out[:, at : at + length]
                    block_s = rx.oscillator.time_of(tick + at) - latency_s
                    block += self._render(rx, tx, emission, block_s, reach, block)

    def _reach(self, rx: Port, tx: Port, time_s: float) -> int:
        """Samples before a block's start that can still be heard in it, generously."""
        room = self.scene.simulation.room
        apart_m = np.subtract(*(self.scene.pose(p.name, time_s).position_m for p in (rx, tx)))
        longest_m = math.hypot(*apart_m) + rx.radius_m + tx.radius_m
        if room:
            longest_m += 2 * room.reflections * np.subtract(room.max_m, room.min_m).max()
        cables_s = rx.truth.cable_delay_s + tx.truth.cable_delay_s
        delay_s = longest_m / 2.9e8 + cables_s + 2 * self.scene.simulation.impairments.delay_s
        limit_s = min(_LONGEST_PATH_S, _LONGEST_PATH_SAMPLES / self.plan.sample_rate_hz)
        if delay_s > limit_s:
            raise InputError(
                f"Paths between {tx.name} and {rx.name} are up to {longest_m:.4g} m long, and the "
                f"simulator stops at {limit_s * 2.9e8:.4g} m. Positions and the room are in metres."
            )
        return _TAPER * (2 + math.ceil(delay_s * self.plan.sample_rate_hz / _TAPER))

    def _render(
        self,
        rx: Port,
        tx: Port,
        emission: Emission,
        start_s: float,
        reach: int,
        block: np.ndarray,
    ) -> np.ndarray:
        rate_hz, (channels, count) = self.plan.sample_rate_hz, block.shape
        size = fft.next_fast_len(2 * reach + count)
        middle_s = start_s + count / 2 / rate_hz / (1 + rx.oscillator.drift)
        sent, fraction = tx.oscillator.tick_at(middle_s)
        live = emission.samples.any(axis=1)  # clocks are found with one channel
        if not live.all():
            emission = replace(emission, samples=emission.samples[live])
        segment = emission.segment(sent - count // 2 - reach, size)
        fade = np.sin(np.linspace(0, np.pi / 2, _TAPER)) ** 2
        segment[:, :_TAPER] *= fade
        segment[:, -_TAPER:] *= fade[::-1]

        rx_ports, tx_ports = rx.wiring[rx.state, :channels], tx.wiring[emission.state, live]
        spectrum = fft.fftshift(fft.fft(segment, overwrite_x=True), axes=1)
        spectrum = self._carry(rx, rx_ports, tx, tx_ports, middle_s, spectrum)
        spectrum = fft.ifftshift(spectrum, axes=1)
        spectrum *= unit_phasors(fft.fftfreq(size) * (fraction - count % 2 / 2))
        stretch = tx.oscillator.drift - rx.oscillator.drift
        heard = fft.ifft(spectrum, overwrite_x=not stretch)[:, reach : reach + count]
        if stretch:
            slope = fft.ifft(spectrum * (2j * np.pi * fft.fftfreq(size)).astype(np.complex64))
            slipped = stretch * (np.arange(count, dtype=np.float32) - count / 2)
            heard += slope[:, reach : reach + count] * slipped

        knots = np.linspace(0, count, 2 + count // 128)
        times_s = start_s + knots / rate_hz
        phase = tx.phase_at(times_s, emission.tuned_hz, 0) - rx.phase_at(times_s, rx.tuned_hz, 1)
        heard *= unit_phasors(np.interp(np.arange(count), knots, phase) / (2 * np.pi))
        return heard

    def _carry(
        self,
        rx: Port,
        rx_ports: np.ndarray,
        tx: Port,
        tx_ports: np.ndarray,
        time_s: float,
        sent: np.ndarray,
    ) -> np.ndarray:
        """A spectrum from connector to connector, shape (channel, tone), on rising tones."""
        scene, size = self.scene, sent.shape[1]
        step_hz, detune_hz = self.plan.sample_rate_hz / size, rx.tuned_hz - self.setup.carrier_hz
        tones_hz = rx.tuned_hz + (np.arange(size) - size // 2) * step_hz

        def chains(flaws: Flaws, ports: np.ndarray) -> np.ndarray:
            return self._kept(
                (flaws, ports.tobytes(), size, detune_hz),
                lambda: _of_ports(flaws, ports).response(size, step_hz, detune_hz).T.copy(),
            )

        moving = scene.moves(rx.name) or scene.moves(tx.name)
        moment = (scene.reference, scene.stop, time_s * moving)
        air = self._kept(
            (rx, rx_ports.tobytes(), tx, tx_ports.tobytes(), size, detune_hz, moment),
            lambda: scene.response(rx.name, rx_ports, tx.name, tx_ports, time_s, tones_hz),
        )
        sent *= chains(tx.tx_flaws, tx_ports)
        heard = air.apply(sent)
        # Reference channels are cabled to each other, without delay.
        heard[rx_ports == rx.elements] = sent[tx_ports == tx.elements].sum(axis=0)
        heard *= chains(rx.rx_flaws, rx_ports)
        return heard

    def _kept(self, key: Hashable, compute: Callable[[], Kept]) -> Kept:
        """`compute()`, from a cache that drops what was used longest ago."""
        if key in self._cache:
            self._cache.move_to_end(key)
            return self._cache[key]
        value = self._cache[key] = compute()
        self._cached_bytes += self._cache[key].nbytes
        while self._cached_bytes > _CACHE_BYTES or len(self._cache) > _CACHE_ENTRIES:
            self._cached_bytes -= self._cache.popitem(last=False)[1].nbytes
        return value


def _of_ports(flaws: Flaws, ports: np.ndarray) -> Flaws:
    return replace(
        flaws, gain=flaws.gain[ports], delay_s=flaws.delay_s[ports], echo=flaws.echo[ports]
    )
