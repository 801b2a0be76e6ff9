"""From receptions to impulse responses, with the oscillators' drift taken out."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from hwsync.calibration.rig import Rig
from hwsync.model.raw import FULL_SCALE, Reception

BATCH_SAMPLES = 2**18
"""How many samples are worked on at once: enough to hide the cost of each call."""


def as_complex(receptions: Sequence[Reception], count: int) -> np.ndarray:
    """The first `count` samples of each, in counts; complex64 of (reception, channel, count)."""
    parts = np.array([each.samples[:, :count] for each in receptions], np.float32)
    return parts.view(np.complex64)[..., 0]


def turning(cycles: np.ndarray) -> np.ndarray:
    """exp(2j pi cycles) in single precision, which is several times faster."""
    angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    turned = np.empty(angle.shape, np.complex64)
    turned.real, turned.imag = np.cos(angle), np.sin(angle)
    return turned


def impulse_responses(
    rig: Rig,
    samples: np.ndarray,
    cycles: np.ndarray,
    cycles_per_sample: np.ndarray,
    late: np.ndarray,
    mirrored_pilot: np.ndarray,
) -> np.ndarray:
    """All transmit channels' responses in a row, shape (reception, rx channel, pilot sample).

    Args:
        samples: From `as_complex`, whole periods. They are overwritten.
        cycles, cycles_per_sample: The carrier's phase to remove at the first sample, and its rate.
        late: By how many samples to advance each response.
        mirrored_pilot: Where the transmitter mirrored its spectrum.
        All but `samples` have shape (reception,).
    """
    period, count = rig.plan.period, samples.shape[-1]
    if cycles_per_sample.any():
        samples -= samples.mean(axis=-1, keepdims=True)  # while the DC offset is still on its tone
        samples *= turning(-cycles_per_sample[:, None] * np.arange(count))[:, None]
    if count > period:
        samples = samples.reshape(*samples.shape[:2], -1, period).sum(axis=2)
    shaping = turning(-cycles)[:, None] * (rig.filter * np.float32(period / count / FULL_SCALE))
    shaping[mirrored_pilot] *= rig.image_filter.conj()
    if late.any():
        shaping *= turning(late[:, None] * fft.fftfreq(period))
    spectrum = fft.fft(samples, overwrite_x=True)
    spectrum *= shaping[:, None]
    return fft.ifft(spectrum, overwrite_x=True)


def transmit_images(rig: Rig, responses: np.ndarray) -> np.ndarray:
    """What IQ imbalance adds to `responses` that are already scaled by their channels' images."""
    return fft.ifft(fft.fft(responses) * rig.image_filter, overwrite_x=True)


def power_profile(responses: np.ndarray) -> np.ndarray:
    """Power summed over the last axis but one."""
    parts = responses.view(np.float32)
    power = np.einsum("...ij,...ij->...j", parts, parts)
    return power[..., ::2] + power[..., 1::2]


def align_untimed(responses: np.ndarray) -> None:
    """Roll one link's responses, (reception, channel, sample), by whole samples onto the first."""
    spectra = fft.rfft(power_profile(responses))
    lags = fft.irfft(spectra * spectra[0].conj(), responses.shape[-1]).argmax(axis=-1)
    for response, lag in zip(responses, lags, strict=True):
        response[...] = np.roll(response, -lag, axis=-1)
