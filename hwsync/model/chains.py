"""A stored calibration: the responses of the radios' chains."""

from dataclasses import dataclass

import numpy as np

from hwsync.model.raw import Settings


@dataclass(frozen=True, eq=False)
class Chains:
    """All transmit chains, or all receive chains, of one aperture.

    A chain multiplies the channel by `response * exp(-2j pi (f - carrier) delay_s)`. Only the
    product of a transmit and a receive chain has meaning.

    Attributes:
        response: Complex, shape (band, point, port). The ports are the elements, then the
            reference channel if there is one. NaN marks a dead or unmeasured chain.
        delay_s: Common to the aperture's chains; positive means later.
        image: IQ imbalance, complex, shape (band, radio channel): the converter turns x into
            `x + image * conj(x)`.
        residual_db: Power of what the fit leaves of the reference, relative to the reference.
    """

    response: np.ndarray
    delay_s: float
    image: np.ndarray
    residual_db: float


@dataclass(frozen=True, eq=False)
class Calibration:
    """The chains of a setup, as solved from one reference capture.

    Attributes:
        points_hz: Absolute radio frequencies of the responses, shape (band, point).
        tx, rx: By aperture.
        kind: "cable" or "air".
        shared_clock: Whether the apertures had one clock during the reference. If not, each
            clock is defined such that its aperture's transmit and receive delays are equal.
        measured_unix_s: When the reference was captured.
        session: The opening of the radios in which it was captured.
        settings: By aperture, as the radios applied them then.
    """

    points_hz: np.ndarray
    tx: dict[str, Chains]
    rx: dict[str, Chains]
    kind: str
    shared_clock: bool
    measured_unix_s: float
    session: str
    settings: dict[str, Settings]
