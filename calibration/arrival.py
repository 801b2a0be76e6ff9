"""Finding the pilot, and the first path, in delay profiles."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, special

from hwsync.calibration.impulse import power_profile
from hwsync.calibration.rig import Rig
from hwsync.model.pilots import PULSE_CELLS, STAGGER_CELLS

_FALSE_ALARM = 1e-6
_SMOOTHING_CELLS = 5  # over which uncalibrated chains spread one path
_WEAKEST_FIRST_PATH = 0.04  # power, relative to the strongest
_LEAD_SIGMAS = 3.0  # by which the peak must beat the same paths taken for the next channel's


@dataclass(frozen=True, eq=False)
class Gates:
    """Where the pilot was found, for several links.

    Attributes:
        start: The sample at which transmit channel 0's gate begins, within half a period of zero.
        found: Whether a pilot stands out of the noise, with its channels told apart.
    """

    start: np.ndarray
    found: np.ndarray


def comb_profile(rig: Rig, power: np.ndarray, tx_channels: int) -> np.ndarray:
    """The mean over the transmit channels of `power`, shape (..., sample), each at its shift."""
    period = rig.plan.period
    twice = np.concatenate([power, power], axis=-1)
    return np.mean([twice[..., at : at + period] for at in rig.plan.shifts[:tx_channels]], axis=0)


def detection_level(terms: int, places: int) -> float:
    """What the mean of `terms` noise powers, relative to its expectation, stays below."""
    return float(special.gammainccinv(terms, _FALSE_ALARM / places)) / terms


def find_gates(rig: Rig, power: np.ndarray, tx_channels: int, rows: int) -> Gates:
    """Place each link's gates from its `power`, shape (link, sample), a sum of `rows` profiles."""
    period, gate, cell = rig.plan.period, rig.plan.gate, rig.cell
    profile = comb_profile(rig, power, tx_channels)
    smooth = ndimage.uniform_filter1d(profile, round(_SMOOTHING_CELLS * cell) | 1, mode="wrap")
    noise = np.median(profile, axis=1, keepdims=True)
    terms = rows * tx_channels
    smoothed_terms = terms * (_SMOOTHING_CELLS - 1)
    peak = smooth.argmax(axis=1)[:, None]
    around = (peak + np.arange(-gate, period - gate)) % period
    profile, smooth = (np.take_along_axis(each, around, axis=1) for each in (profile, smooth))
    height = smooth[:, gate]
    found = height > noise[:, 0] * detection_level(smoothed_terms, period)

    # Taken for the next channel's, a path shows up again about a gate away, but weaker.
    stagger = round(STAGGER_CELLS * cell) + 1
    spread = max(gate - round((2 * PULSE_CELLS - 1) * cell), 1)
    earlier = slice(gate - spread, gate + 1)
    level = np.maximum(
        noise * detection_level(terms, spread),
        noise + _WEAKEST_FIRST_PATH * (profile.max(axis=1, keepdims=True) - noise),
    )
    arrivals = profile[:, earlier] > level
    if tx_channels > 1:
        later = ndimage.maximum_filter1d(profile, stagger, mode="wrap")
        later = np.roll(later, -gate - stagger // 2, axis=1)
        echoes = max(2 * spread - gate, 0)  # the places to which paths within the spread fall back
        arrivals[:, :echoes] &= (profile > later)[:, earlier][:, :echoes]
        rivals = np.r_[-stagger:1, 2 * gate : 2 * gate + stagger] % period
        margin = _LEAD_SIGMAS * noise[:, 0] / np.sqrt(smoothed_terms)
        found &= height > smooth[:, rivals].max(axis=1) + margin
    arrivals[:, -1] = True
    start = peak[:, 0] - spread + arrivals.argmax(axis=1) - round((PULSE_CELLS - 1) * cell)
    return Gates((start + period // 2) % period - period // 2, found)


def first_paths_s(rig: Rig, spectra: np.ndarray) -> np.ndarray:
    """Each link's delay after the gate's start of the first path, which may not be the strongest.

    `spectra` are calibrated channels on an unbroken run of points, (link, antenna pair, point).
    """
    _, pairs, points = spectra.shape
    size = fft.next_fast_len(2 * points)
    window = np.hanning(points + 2)[1:-1].astype(np.float32)
    profile = power_profile(fft.ifft(spectra * window, size))
    # The lower quartile lies under the mean noise, by much if there are few pairs.
    noise = (
        np.partition(profile, size // 4)[:, size // 4] * pairs / special.gammaincinv(pairs, 0.25)
    )
    strongest = profile.max(axis=1)
    level = np.clip(
        noise * detection_level(pairs, size), _WEAKEST_FIRST_PATH * strongest, strongest
    )
    peaks = (profile >= np.roll(profile, -1, axis=1)) & (profile >= level[:, None])
    return peaks.argmax(axis=1) / (size * rig.plan.step_hz)
