"""Transmit weights that focus the apertures on a point."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Beam:
    """What each element sends, so that all waves reach the target in phase.

    An element at distance r from the target has the weight
    `exp(1j * (2 pi f r / c - 2 pi (f - carrier) clock_offset - phase_offset))`. Weights refer to
    the calibrated channel, so the responses of the transmit chains are not in them.

    Attributes:
        target_m: World position, shape (3,).
        frequencies_hz: Absolute radio frequencies, shape (frequency,).
        weights: By aperture; complex, shape (frequency, element). The magnitude is one, or zero
            for an element that no link has heard. An aperture that is absent stays silent.
        advance_s: By aperture, how early it sends by its own clock: its distance to the target
            over c, less its clock offset. The weights hold this as a slope over frequency.
        gain: The expected power at the target, as a share of that with perfect phases.
        gain_low: The share that is reached with a probability of 95%.
        time_s: The instant of the snapshot; None when the source has no times.
        notes: Sentences on what limits the beam.
    """

    target_m: np.ndarray
    frequencies_hz: np.ndarray
    weights: dict[str, np.ndarray]
    advance_s: dict[str, float]
    gain: float
    gain_low: float
    time_s: float | None = None
    notes: tuple[str, ...] = ()
