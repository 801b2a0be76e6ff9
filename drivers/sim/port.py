"""One simulated radio's connectors: what is sent there, and what its converters record."""

import math
from collections import deque
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from hwsync.drivers.sim.flaws import draw_flaws
from hwsync.drivers.sim.oscillator import Oscillator, draw_phase_noise
from hwsync.model.errors import InputError
from hwsync.model.wiring import port_map

if TYPE_CHECKING:
    from hwsync.drivers.sim.medium import Medium

LEVEL = 0.08
"""RMS at the ADC, relative to full scale."""

_HOST_LATENCY_S = 30e-6  # at most, for each reading of a clock


@dataclass(frozen=True, eq=False)
class Emission:
    """A burst on the air from tick `start` until `end`, and the sender's settings then."""

    samples: np.ndarray
    start: int
    end: float
    tuned_hz: float
    state: int

    def segment(self, tick: int, count: int) -> np.ndarray:
        places = tick - self.start + np.arange(count)
        on_air = (places >= 0) & (places < self.end - self.start)
        segment = self.samples.take(places % self.samples.shape[1], axis=1)
        segment[:, ~on_air] = 0
        return segment


class Port:
    """The connectors of one aperture's radio. Its mixer, switch and chains lie behind them."""

    def __init__(self, medium: "Medium", name: str, index: int) -> None:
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
        self.rx_flaws = draw_flaws(limits, self.wiring, plan.cell_rate_hz, LEVEL, self.rng)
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
        self.emissions: deque[Emission] = deque(maxlen=64)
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
            self.emissions.append(Emission(samples, start, end, self.tuned_hz, self.state))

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
            samples *= np.float32(gain)
            samples += parts.view(np.complex64)
            samples = self.rx_flaws.convert(samples)
            medium.time_s = max(medium.time_s, self.oscillator.time_of(tick + count))
        mirrored = np.isin(np.arange(len(ports)), self.truth.mirrored_rx_channels)
        samples.imag[mirrored ^ self._mixer_mirrors] *= -1
        steps = 2 ** (medium.scene.simulation.impairments.adc_bits - 1)
        counts = samples.view(np.float32)
        counts *= steps
        np.clip(np.rint(counts, out=counts), -steps, steps, out=counts)
        counts /= steps
        return samples

    @property
    def _mixer_mirrors(self) -> bool:
        return self.mixer is not None and self.mixer.sign < 0

    @property
    def _mirrors_tx(self) -> bool:
        return self._mixer_mirrors != self.truth.mirrored_tx
