"""A simulated aperture's oscillator, which drives both its sample clock and its carrier."""

import math
from dataclasses import dataclass, field

import numpy as np

_NOISE_HZ = np.geomspace(1e-2, 1e6, 97)
_LOOP_BANDWIDTH_HZ = 1e4


@dataclass(frozen=True, eq=False)
class Oscillator:
    """A clock that shows `t + offset_s + drift * t` at world time t.

    Attributes:
        phase_rad: The carrier's phase offset at time zero.
        noise: Phase noise in rad, as complex amplitudes of sinusoids, so that it has one value
            at each time whatever the order of asking.
    """

    sample_rate_hz: float
    carrier_hz: float
    offset_s: float = 0.0
    drift: float = 0.0
    phase_rad: float = 0.0
    noise: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def tick_at(self, time_s: float) -> tuple[int, float]:
        """What the clock shows, as whole ticks and a fraction in [0, 1)."""
        whole, rest = divmod(self.offset_s * self.sample_rate_hz, 1)
        elapsed, fraction = divmod(time_s * (1 + self.drift) * self.sample_rate_hz + rest, 1)
        return int(whole) + int(elapsed), fraction

    def time_of(self, tick: int) -> float:
        """The world time at which the clock shows `tick`."""
        whole, rest = divmod(self.offset_s * self.sample_rate_hz, 1)
        return (tick - int(whole) - rest) / (self.sample_rate_hz * (1 + self.drift))

    def phase_at(self, times_s: np.ndarray, tuned_hz: float) -> np.ndarray:
        """Phase in rad of the local oscillator at `tuned_hz`, ahead of an ideal carrier."""
        cycles = (tuned_hz - self.carrier_hz) * (times_s + self.offset_s)
        phase = self.phase_rad + 2 * np.pi * (cycles + tuned_hz * self.drift * times_s)
        if len(self.noise):
            phase += (np.exp(2j * np.pi * times_s[:, None] * _NOISE_HZ) @ self.noise).real
        return phase


def draw_phase_noise(linewidth_hz: float, locked: bool, rng: np.random.Generator) -> np.ndarray:
    """`Oscillator.noise` for a random walk whose variance grows by 2 pi linewidth each second.

    An oscillator that is `locked` to a reference keeps only what its loop is too slow to follow.
    """
    if not linewidth_hz:
        return np.zeros(0)
    widths_hz = _NOISE_HZ * math.log(_NOISE_HZ[1] / _NOISE_HZ[0])
    density = linewidth_hz / (np.pi * (_NOISE_HZ**2 + locked * _LOOP_BANDWIDTH_HZ**2))
    return np.sqrt(2 * density * widths_hz) * np.exp(2j * np.pi * rng.random(len(_NOISE_HZ)))
