"""Channel snapshots: what calibration and import produce, and the estimator consumes."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Link:
    """The channel of one ordered pair of apertures in one snapshot.

    Attributes:
        channel: Complex, shape (frequency, rx element, tx element), at any scale. NaN marks an
            entry that was not measured, such as a dead element's.
        coarse_delay_s: The part of the delay that was taken out: the whole channel is
            `channel * exp(-2j pi (f - carrier) coarse_delay_s)`, and the direct path's remainder
            lies within half a delay wrap of zero. None when nothing was taken out and the delay
            is known only modulo the wrap.
        timed: False when an end has neither timestamps nor a trigger. The delay then means
            nothing and the link gives angles only.
        snr_db: Per channel entry; NaN when not measured.
        valid: False when the link must not be used; `flags` says why.
        flags: Short words for what was noticed, such as "clipped".
    """

    rx: str
    tx: str
    channel: np.ndarray
    coarse_delay_s: float | None = None
    timed: bool = True
    snr_db: float = math.nan
    valid: bool = True
    flags: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The links measured at one instant. A missing link is absent.

    Attributes:
        frequencies_hz: Absolute radio frequencies, rising, shape (frequency,).
        time_s: The instant to which all links refer; None when the source has no times.
        phase_fault: Why the links' carrier phases cannot be used, with the remedy. None when
            nothing is known against them.
        phase_calibrated: Whether the source vouches for the links' carrier phases. If not, they
            are used only where the links themselves prove them.
    """

    frequencies_hz: np.ndarray
    links: tuple[Link, ...]
    time_s: float | None = None
    phase_fault: str | None = None
    phase_calibrated: bool = False
