"""The analog flaws of one direction of a simulated radio."""

from dataclasses import dataclass

import numpy as np

from hwsync.model.built_array import unit_phasors
from hwsync.model.simulation import Impairments

_ECHO_CELLS = 2  # ripple comes from a mismatch this far away


@dataclass(frozen=True, eq=False)
class Flaws:
    """Gain, delay and echo by port; IQ image and DC offset by radio channel, shape (channel, 1)."""

    gain: np.ndarray
    delay_s: np.ndarray
    echo: np.ndarray
    echo_delay_s: float
    image: np.ndarray
    offset: np.ndarray

    def response(self, size: int, step_hz: float, detune_hz: float) -> np.ndarray:
        """Shape (tone, port), on `size` rising tones centred `detune_hz` above the carrier."""
        baseband_hz = (np.arange(size)[:, None] - size // 2) * step_hz
        delay = unit_phasors(-(baseband_hz + detune_hz) * self.delay_s)
        ripple = 1 + self.echo.astype(np.complex64) * unit_phasors(-baseband_hz * self.echo_delay_s)
        return self.gain.astype(np.complex64) * delay * ripple

    def convert(self, samples: np.ndarray) -> np.ndarray:
        """What an imperfect IQ converter makes of `samples`, shape (channel, sample)."""
        image, offset = self.image[: len(samples)], self.offset[: len(samples)]
        if image.any() or offset.any():
            return samples + image * samples.conj() + offset
        return samples


def draw_flaws(
    limits: Impairments,
    ports: np.ndarray,
    cell_rate_hz: float,
    level: float,
    rng: np.random.Generator,
) -> Flaws:
    """Draw the flaws for a port map. `level` is the signal's RMS, to which DC is relative."""
    count, channels = ports.max() + 1, ports.shape[1]

    def spread(limit: float) -> np.ndarray:
        return rng.uniform(-limit, limit, count)

    def by_channel(decibels: float | None) -> np.ndarray:
        size = 0.0 if decibels is None else 10 ** (decibels / 20)
        return (size * np.exp(2j * np.pi * rng.random((channels, 1)))).astype(np.complex64)

    gain = 10 ** (spread(limits.gain_db) / 20) * np.exp(1j * np.radians(spread(limits.phase_deg)))
    return Flaws(
        # Scaled so that dividing by the gains leaves the mean noise power as it is.
        gain=gain * np.sqrt(np.mean(np.abs(gain) ** -2)),
        delay_s=spread(limits.delay_s),
        echo=spread(1 - 10 ** (-limits.ripple_db / 20)) * np.exp(1j * spread(np.pi)),
        echo_delay_s=_ECHO_CELLS / cell_rate_hz,
        image=by_channel(limits.iq_image_db),
        offset=level * by_channel(limits.dc_offset_db),
    )
