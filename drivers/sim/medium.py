"""The simulated medium: samples go in at one aperture's connectors and come out at the others'."""

import math
import threading
from collections import deque
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import fft

from hwsync.drivers.sim.flaws import Flaws, draw_flaws
from hwsync.drivers.sim.oscillator import Oscillator, draw_phase_noise
from hwsync.drivers.sim.scene import Scene, ray_spectrum
from hwsync.model.errors import InputError
from hwsync.model.geometry import State
from hwsync.model.setup import Setup
from hwsync.model.wiring import pilot_plan, port_map

_LEVEL = 0.08  # RMS at the ADC, of full scale
_CABLE_ADVANTAGE_DB = 25  # over the air's SNR, or over 10 dB if that is lower
_HOST_LATENCY_S = 30e-6  # at most, for each reading of a clock
_BLOCK = 4096  # samples within which clock drift moves the signal by a small part of one
_LONGEST_PATH_S = 100e-6
_TAPER = 64  # samples over which a block fades in and out, beyond those it keeps
_CACHE_BYTES = 2**27


@dataclass(frozen=True, eq=False)
class _Emission:
    """A burst on the air from tick `start` until `end`, and the sender's settings then."""

    samples: np.ndarray
    start: int
    end: float
    tuned_hz: float
    state: int

    def segment(self, tick: int, count: int) -> np.ndarray:
        places = tick - self.start + np.arange(count)
        on_air = (places >= 0) & (places < self.end - self.start)
        return self.samples.take(places % self.samples.shape[1], axis=1) * on_air


class Medium:
    """All simulated apertures, in virtual time that only their use advances."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.scene = Scene(setup)
        self.plan = pilot_plan(setup)
        self.lock = threading.RLock()
        self.ports = {name: Port(self, name, index) for index, name in enumerate(setup.apertures)}
        self.channels = max(port.wiring.shape[1] for port in self.ports.values())
        largest = 8 * self.channels**2 * (min(self.plan.period, _BLOCK) + 8 * _TAPER)
        self._response = lru_cache(max(_CACHE_BYTES // largest, 2))(self._compute_response)
        self._chains = lru_cache(64)(Flaws.response)
        self.begin_round(0, 0.0)

    def port(self, name: str) -> "Port":
        return self.ports[name]

    def begin_round(self, key: int, time_s: float) -> None:
        """Jump to a quiet moment. All that is random from here on depends on seed and key alone."""
        with self.lock:
            self.key, self.time_s = key, time_s
            for port in self.ports.values():
                port.emissions.clear()
                port.rng = self.generator(1, port.index, key)

    def generator(self, *keys: int) -> np.random.Generator:
        return np.random.default_rng([self.scene.simulation.seed, *keys])

    def connect_reference(self, connected: bool) -> None:
        """Put the apertures on the channel of `[reference]`, or back in the room."""
        with self.lock:
            self.scene.reference = (self.setup.reference.kind or "cable") if connected else None
            self._response.cache_clear()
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

    def levels(self, port: "Port") -> tuple[float, np.ndarray]:
        """Path gain, and RMS noise by channel, that give the SNR of `[simulation]`."""
        snr_db = self.scene.simulation.snr_db
        noise = 10 ** (-snr_db / 20) / math.sqrt(self.plan.noise_gain)
        gain = _LEVEL / math.hypot(math.sqrt(self.channels) * self.plan.rms, noise)
        cabled = (port.wiring[port.state] == port.elements) | (self.scene.reference == "cable")
        quieter_db = cabled * (max(10 - snr_db, 0) + _CABLE_ADVANTAGE_DB)
        return gain, gain * noise * 10 ** (-quieter_db / 20)

    def add_arrivals(self, rx: "Port", tick: int, out: np.ndarray) -> None:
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
                for at in range(first // _BLOCK * _BLOCK, int(last), _BLOCK):
                    block = out[:, at : at + _BLOCK]
                    block_s = rx.oscillator.time_of(tick + at) - latency_s
                    block += self._render(rx, tx, emission, block_s, reach, block)

    def _reach(self, rx: "Port", tx: "Port", time_s: float) -> int:
        """Samples before a block's start that can still be heard in it, generously."""
        room = self.scene.simulation.room
        apart_m = np.subtract(*(self.scene.pose(p.name, time_s).position_m for p in (rx, tx)))
        longest_m = math.hypot(*apart_m) + rx.radius_m + tx.radius_m
        if room:
            longest_m += 2 * room.reflections * np.subtract(room.max_m, room.min_m).max()
        cables_s = rx.truth.cable_delay_s + tx.truth.cable_delay_s
        delay_s = longest_m / 2.9e8 + cables_s + 2 * self.scene.simulation.impairments.delay_s
        return _TAPER * (2 + math.ceil(delay_s * self.plan.sample_rate_hz / _TAPER))

    def _render(
        self,
        rx: "Port",
        tx: "Port",
        emission: _Emission,
        start_s: float,
        reach: int,
        block: np.ndarray,
    ) -> np.ndarray:
        rate_hz, (channels, count) = self.plan.sample_rate_hz, block.shape
        size = fft.next_fast_len(2 * reach + count)
        middle_s = start_s + count / 2 / rate_hz / (1 + rx.oscillator.drift)
        sent, fraction = tx.oscillator.tick_at(middle_s)
        segment = emission.segment(sent - count // 2 - reach, size)
        fade = np.sin(np.linspace(0, np.pi / 2, _TAPER)) ** 2
        segment[:, :_TAPER] *= fade
        segment[:, -_TAPER:] *= fade[::-1]

        moving = self.scene.moves(rx.name) or self.scene.moves(tx.name)
        response = self._response(
            rx, tx, rx.state, emission.state, rx.tuned_hz, size, channels, middle_s * moving
        )
        advance = np.exp(2j * np.pi * fft.fftfreq(size) * (fraction - count % 2 / 2))
        spectrum = (response @ fft.fft(segment).T[..., None])[..., 0].T
        spectrum = spectrum * advance.astype(np.complex64)
        heard = fft.ifft(spectrum)[:, reach : reach + count]
        if stretch := tx.oscillator.drift - rx.oscillator.drift:
            slope = fft.ifft(spectrum * (2j * np.pi * fft.fftfreq(size)).astype(np.complex64))
            slipped = stretch * (np.arange(count, dtype=np.float32) - count / 2)
            heard += slope[:, reach : reach + count] * slipped

        knots = np.linspace(0, count, 2 + count // 128)
        times_s = start_s + knots / rate_hz
        phase = tx.phase_at(times_s, emission.tuned_hz, 0) - rx.phase_at(times_s, rx.tuned_hz, 1)
        return heard * np.exp(1j * np.interp(np.arange(count), knots, phase)).astype(np.complex64)

    def _compute_response(
        self,
        rx: "Port",
        tx: "Port",
        rx_state: int,
        tx_state: int,
        tuned_hz: float,
        size: int,
        channels: int,
        time_s: float,
    ) -> np.ndarray:
        """From connector to connector, shape (tone, rx channel, tx channel), in FFT order."""
        rx_ports, tx_ports = rx.wiring[rx_state, :channels], tx.wiring[tx_state]
        delays_s, amplitudes = self.scene.rays(rx.name, tx.name, time_s)
        step_hz = self.plan.sample_rate_hz / size
        pairs = np.ix_(rx_ports, tx_ports)
        air = ray_spectrum(
            delays_s[pairs], amplitudes[pairs], tuned_hz - size // 2 * step_hz, step_hz, size
        )
        detune_hz = tuned_hz - self.setup.carrier_hz
        receive = self._chains(rx.rx_flaws, size, step_hz, detune_hz)[:, rx_ports]
        transmit = self._chains(tx.tx_flaws, size, step_hz, detune_hz)[:, tx_ports]
        response = receive[:, :, None] * air * transmit[:, None]
        return np.ascontiguousarray(fft.ifftshift(response, axes=0))


class Port:
    """The connectors of one aperture's radio. Its mixer, switch and chains lie behind them."""

    def __init__(self, medium: Medium, name: str, index: int) -> None:
        setup, plan = medium.setup, medium.plan
        radio, limits = setup.apertures[name].radio, medium.scene.simulation.impairments
        self.medium, self.name, self.index = medium, name, index
        self.truth = medium.scene.truth[name]
        self.wiring = port_map(setup, name)
        self.elements = len(setup.elements_m(name))
        self.radius_m = float(np.linalg.norm(setup.elements_m(name), axis=1).max())
        self.mixer = radio.mixer if radio else None
        if max(self.truth.mirrored_rx_channels, default=0) >= self.wiring.shape[1]:
            raise InputError(
                f"simulation.truth.{name}.mirrored_rx_channels names a channel that its radio, "
                f"with {self.wiring.shape[1]}, does not have."
            )
        self.rng = medium.generator(0, index)
        self.tx_flaws = draw_flaws(limits, self.wiring, plan.cell_rate_hz, plan.rms, self.rng)
        self.rx_flaws = draw_flaws(limits, self.wiring, plan.cell_rate_hz, _LEVEL, self.rng)
        start, locked = medium.scene.start[name], setup.capture.common_frequency_reference
        self._bench = Oscillator(plan.sample_rate_hz, setup.carrier_hz)
        self._own = replace(
            self._bench,
            offset_s=start.clock_offset_s,
            drift=self.truth.clock_drift_ppm * 1e-6,
            phase_rad=start.phase_offset_rad,
            noise=draw_phase_noise(limits.linewidth_hz, locked, self.rng),
        )
        self.tuned_hz, self.state = float(plan.centres_hz[0]), 0
        self.emissions: deque[_Emission] = deque(maxlen=64)
        self._waiting: list[tuple[np.ndarray, int | None, int]] = []
        self._trigger_tick = 0
        self._retuned = lru_cache(2)(
            lambda *keys: medium.generator(2, index, *keys).uniform(0, 2 * np.pi)
        )

    @property
    def oscillator(self) -> Oscillator:
        shared = self.medium.scene.reference and self.medium.setup.reference.shared_clock
        return self._bench if shared else self._own

    def phase_at(self, times_s: np.ndarray, tuned_hz: float, direction: int) -> np.ndarray:
        """The oscillator's phase, plus the random one that each retuning leaves a direction."""
        phase = self.oscillator.phase_at(times_s, tuned_hz)
        if len(self.medium.plan.centres_hz) == 1:
            return phase
        return phase + self._retuned(self.medium.key, round(tuned_hz), direction)

    def tune(self, frequency_hz: float) -> None:
        mixer = self.mixer
        self.tuned_hz = mixer.lo_hz + mixer.sign * frequency_hz if mixer else frequency_hz

    def select(self, state: int) -> None:
        self.state = state

    def now(self) -> int:
        """The clock's tick, read with a host's unsteady latency."""
        with self.medium.lock:
            self.medium.time_s += self.rng.uniform(0, _HOST_LATENCY_S)
            return self.oscillator.tick_at(self.medium.time_s)[0]

    def send(self, samples: np.ndarray, tick: int | None, repeats: int | None) -> None:
        """Send (channel, sample) from `tick`, or now; `repeats` times, or until `silence`."""
        samples = samples.astype(np.complex64)
        samples = self.tx_flaws.convert(samples.conj() if self._mirrors_tx else samples)
        with self.medium.lock:
            start = self.now() if tick is None else tick
            end = math.inf if repeats is None else start + repeats * samples.shape[1]
            self.emissions.append(_Emission(samples, start, end, self.tuned_hz, self.state))

    def send_on_trigger(self, samples: np.ndarray, repeats: int | None, after: int = 0) -> None:
        """Like `send`, from `after` ticks past the next pulse."""
        self._waiting.append((samples, repeats, after))

    def silence(self) -> None:
        """End an endless burst. The others stay audible, since recordings are made lazily."""
        with self.medium.lock:
            finite = [emission for emission in self.emissions if emission.end < math.inf]
            self.emissions = deque(finite, self.emissions.maxlen)
            self._waiting.clear()

    def fire(self, tick: int | None) -> None:
        """Pulse the trigger line. A triggered radio's clock offset is the skew of its trigger."""
        with self.medium.lock:
            own = self.oscillator
            tick = own.tick_at(self.medium.time_s)[0] if tick is None else tick
            for port in self.medium.ports.values():
                drifted_s = (port.oscillator.drift - own.drift) * own.time_of(tick)
                port._trigger_tick = tick + round(drifted_s * own.sample_rate_hz)
                while port._waiting:
                    samples, repeats, after = port._waiting.pop()
                    port.send(samples, port._trigger_tick + after, repeats)

    def trigger_tick(self) -> int:
        return self._trigger_tick

    def record(self, tick: int | None, count: int, channels: int | None = None) -> np.ndarray:
        """What the ADCs give from `tick`, or soon; complex64, shape (channel, sample)."""
        medium, ports = self.medium, self.wiring[self.state, :channels]
        with medium.lock:
            if tick is None:
                tick = self.now() + round(10 * _HOST_LATENCY_S * medium.plan.sample_rate_hz)
            samples = np.zeros((len(ports), count), np.complex64)
            medium.add_arrivals(self, tick, samples)
            gain, noise = medium.levels(self)
            noise = noise[: len(ports)] * np.abs(self.rx_flaws.gain[ports]) / math.sqrt(2)
            parts = self.rng.standard_normal((len(ports), 2 * count), np.float32)
            parts *= noise[:, None].astype(np.float32)
            samples = self.rx_flaws.convert(gain * samples + parts.view(np.complex64))
            medium.time_s = max(medium.time_s, self.oscillator.time_of(tick + count))
        mirrored = np.isin(np.arange(len(ports)), self.truth.mirrored_rx_channels)
        samples.imag[mirrored ^ self._mixer_mirrors] *= -1
        steps = 2 ** (medium.scene.simulation.impairments.adc_bits - 1)
        counts = np.clip(np.rint(samples.view(np.float32) * steps), -steps, steps)
        return (counts / steps).view(np.complex64)

    @property
    def _mixer_mirrors(self) -> bool:
        return self.mixer is not None and self.mixer.sign < 0

    @property
    def _mirrors_tx(self) -> bool:
        return self._mixer_mirrors != self.truth.mirrored_tx
