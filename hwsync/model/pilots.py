"""The pilot: one repeating low-crest waveform, which each channel sends with its own shift.

Dividing what arrives by the waveform's spectrum gives the impulse responses of all transmit
channels one after another, each in its own gate. The spectrum of a gate is the channel on a grid
of points, of which the chosen bins are a subset.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.hardware import Pilots

PILOT_PEAK = 0.7
"""The waveform's largest magnitude, relative to the converter's full scale."""
PULSE_CELLS = 12
"""A path's pulse reaches this many cells to either side."""
STAGGER_CELLS = 10
"""The widest gap between two gates."""

_USABLE = 0.8  # share of the cell rate that a sub-band's points span
_OCCUPIED = 0.96  # share that the pilot fills
_OVERLAP = 0.2  # share of a sub-band that its neighbour measures too
_MIN_PERIOD_CELLS = 256
_MAX_RECEPTION = 2**24  # samples over all channels


@dataclass(frozen=True, eq=False)
class PilotPlan:
    """The waveform and the frequencies of a capture.

    Attributes:
        cell_rate_hz: One over the delay resolution: the least sample rate for one sub-band.
        waveform: One period, complex64, shape (sample,), full scale 1.
        shifts: By how many samples each radio channel delays the waveform, shape (channel,).
        gate: Samples of impulse response kept for each channel.
        repeats: Periods averaged for each measurement.
        centres_hz: Absolute radio frequency in the middle of each sub-band, shape (band,).
        bins_hz: Absolute radio frequencies on which the channel is kept, shape (bin,).
    """

    sample_rate_hz: float
    cell_rate_hz: float
    waveform: np.ndarray
    shifts: np.ndarray
    gate: int
    repeats: int
    centres_hz: np.ndarray
    bins_hz: np.ndarray

    @property
    def period(self) -> int:
        return len(self.waveform)

    @property
    def occupied_hz(self) -> float:
        """Width of the emission around each centre."""
        return _OCCUPIED * self.cell_rate_hz

    @property
    def step_hz(self) -> float:
        """Spacing of the points."""
        return self.sample_rate_hz / self.gate

    @cached_property
    def point_steps(self) -> np.ndarray:
        """A sub-band's points in steps from its centre, which is left out for its DC offset."""
        reach = math.floor(_USABLE * self.cell_rate_hz / 2 / self.step_hz + 1e-6)
        return np.delete(np.arange(-reach, reach + 1), reach)

    @cached_property
    def points_hz(self) -> np.ndarray:
        """Absolute radio frequencies on which the channel is measured, shape (band, point)."""
        return self.centres_hz[:, None] + self.point_steps * self.step_hz

    def bin_points(self) -> tuple[np.ndarray, np.ndarray]:
        """For each bin, the band that has it nearest its centre and the point there."""
        steps = np.rint((self.bins_hz[:, None] - self.centres_hz) / self.step_hz).astype(int)
        bands = np.abs(steps).argmin(axis=1)
        return bands, np.searchsorted(self.point_steps, steps[np.arange(len(steps)), bands])

    def pilots(self, channels: int) -> np.ndarray:
        """One period for each of a radio's channels, shape (channel, sample)."""
        return np.stack([np.roll(self.waveform, shift) for shift in self.shifts[:channels]])

    @property
    def rms(self) -> float:
        """Of the waveform, relative to full scale."""
        return float(np.linalg.norm(self.waveform)) / math.sqrt(self.period)

    @property
    def noise_gain(self) -> float:
        """Noise variance of a channel entry over that of a received sample."""
        fill = self.occupied_hz / self.sample_rate_hz
        return fill * self.gate / (self.period * self.repeats * self.rms**2)


def plan_pilots(pilots: Pilots, carrier_hz: float, channels: int) -> PilotPlan:
    """Lay out the pilot for radios of at most `channels` channels.

    At a given sample rate the bins move inwards to the nearest spacing that the rate allows.
    """
    from scipy.fft import next_fast_len

    if pilots.bandwidth_hz >= carrier_hz:
        raise InputError("pilots.bandwidth_hz must be less than carrier_hz; both are in Hz.")
    if pilots.bins == 1 < pilots.sub_bands:
        raise InputError("pilots.sub_bands must be 1 when pilots.bins is 1.")
    stride, spacing_hz, centres, reach = _frequency_grid(pilots)
    cells = math.ceil(2 * reach / _USABLE - 1e-6)
    if pilots.sample_rate_hz is None:
        gate = next_fast_len(cells)
        rate_hz = gate * spacing_hz / stride
    else:
        rate_hz = pilots.sample_rate_hz
        gate = math.ceil(rate_hz * stride / spacing_hz - 1e-6)
        if gate < cells:
            raise InputError(
                f"pilots.sample_rate_hz = {rate_hz:g} is too low for {pilots.bandwidth_hz:g} Hz in "
                f"{pilots.sub_bands} sub-band(s), which needs {cells * spacing_hz / stride:.4g}. "
                "Raise it or pilots.sub_bands, or lower pilots.bandwidth_hz."
            )
    step_hz = rate_hz / gate
    cell = gate / cells

    # Uneven gaps between the gates tell the channels apart when the arrival time is unknown.
    gaps = gate + np.rint(np.linspace(0, STAGGER_CELLS * cell, channels)).astype(int)
    least = max(int(gaps.sum()), math.ceil(_MIN_PERIOD_CELLS * cell))
    if least * channels * pilots.repeats > _MAX_RECEPTION:
        raise InputError(
            f"The pilot would take {least * pilots.repeats} samples on each of {channels} "
            "channels. Lower pilots.bins, repeats, delay_spread_s or sample_rate_hz."
        )
    period = 2 * next_fast_len((least + 1) // 2, real=True)
    lowest_hz = carrier_hz - (pilots.bins - 1) * stride * step_hz / 2
    return PilotPlan(
        sample_rate_hz=rate_hz,
        cell_rate_hz=cells * step_hz,
        waveform=_low_crest_waveform(period, _OCCUPIED / cell).copy(),
        shifts=np.cumsum(gaps) - gaps,
        gate=gate,
        repeats=pilots.repeats,
        centres_hz=lowest_hz + centres * step_hz,
        bins_hz=lowest_hz + np.arange(pilots.bins) * stride * step_hz,
    )


def _frequency_grid(pilots: Pilots) -> tuple[int, float, np.ndarray, int]:
    """Points per bin, bin spacing, the centres in points from the lowest bin, a band's reach."""
    spacing_hz = pilots.bandwidth_hz / max(pilots.bins - 1, 1)
    width = 1 / (pilots.sub_bands - (pilots.sub_bands - 1) * _OVERLAP)
    gate_s = pilots.delay_spread_s + 2 * PULSE_CELLS * _USABLE / (width * pilots.bandwidth_hz)
    stride = max(2, math.ceil(gate_s * spacing_hz - 1e-6))
    span = stride * max(pilots.bins - 1, 1)
    if pilots.bins == 1:
        return stride, spacing_hz, np.array([1]), span // 2
    centres = np.rint(np.linspace(width / 2, 1 - width / 2, pilots.sub_bands) * span).astype(int)
    centres += centres % stride == 0  # no bin on a DC offset
    between = np.diff(centres).max(initial=0) / (2 - 2 * _OVERLAP)
    return stride, spacing_hz, centres, math.ceil(max(centres[0], span - centres[-1], between))


@lru_cache(2)
def _low_crest_waveform(period: int, fill: float) -> np.ndarray:
    """A flat spectrum over `fill` of the sample rate, with an envelope close to constant.

    The phases start at random: a chirp would turn frequency offset into delay, and a symmetric
    pilot would hide a mirrored spectrum. The envelope is levelled between the samples too.
    """
    reach = int(fill * period / 2)
    tones = np.arange(-reach, reach + 1)
    spectrum = np.zeros(2 * period, dtype=complex)
    spectrum[tones] = np.exp(2j * np.pi * np.random.default_rng(0).random(len(tones)))
    for _ in range(min(200, 2**21 // period)):
        levelled = np.fft.fft(np.sign(np.fft.ifft(spectrum)))
        spectrum[tones] = np.sign(levelled[tones])
    fine = np.fft.ifft(spectrum)
    return (PILOT_PEAK * fine[::2] / np.abs(fine).max()).astype(np.complex64)
