"""A link's strongest arrival as three factors, with no model of the arrays or of the band.

    H[f, r, t] = spectrum[f] rx[r] tx[t] + the rest

A mistake in the bins shows in the first factor alone, and a mistake in an array in that array's.
"""

from dataclasses import dataclass

import numpy as np

from hwsync.estimator.links.observations import Observation


@dataclass(frozen=True, eq=False)
class Signature:
    """The factors of one direction of a link, each at unit mean power.

    Attributes:
        spectrum: Shape (frequency,).
        responses: Of the rx and of the tx end, shape (element,).
        share: Of the channel's energy that arrives at the strongest delay.
        dispersion: For each end, the energy by which its response changes across the band, with
            frequency counted in RMS bandwidths.
    """

    link: Observation
    spectrum: np.ndarray
    responses: tuple[np.ndarray, np.ndarray]
    share: float
    dispersion: tuple[float, float]

    @classmethod
    def of(cls, link: Observation) -> "Signature":
        """From the two leading singular vectors of the channel at its strongest delay."""
        band, (bins, rows, columns) = link.band, link.channel.shape
        flat = link.channel.reshape(bins, -1)
        delays_m, profile = band.spectrum(flat, whole_window_m(link))
        delay_m = delays_m[np.vecdot(profile, profile).real.argmax()]
        powers = (band.centred / (band.spread_rad or 1.0)) ** np.arange(3)[:, None] / bins
        for remaining in 2, 1, 0:  # Newton's method
            gate, slope, bend = powers * np.exp(1j * band.centred * delay_m) @ flat
            curvature = np.vdot(gate, bend).real - np.vdot(slope, slope).real
            if not remaining or curvature <= 0:
                break
            delay_m -= np.clip(np.vdot(gate, slope).imag / curvature, -0.5, 0.5) / band.spread_rad
        left, values, right = np.linalg.svd(gate.reshape(rows, columns), full_matrices=False)
        rx, tx, slope = left[:, 0], right[0], slope.reshape(rows, columns) / (values[0] + 1e-30)
        changes = slope @ tx.conj(), rx.conj() @ slope
        rx_change, tx_change = (
            len(own) * float(np.vdot(change, change).real - abs(np.vdot(own, change)) ** 2)
            for own, change in zip((rx, tx), changes, strict=True)
        )
        spectrum = link.channel @ tx.conj() @ rx.conj()
        return cls(
            link,
            spectrum / np.sqrt(np.vdot(spectrum, spectrum).real / bins + 1e-30),
            (rx * np.sqrt(rows), tx * np.sqrt(columns)),
            float(values @ values * bins / link.entries),
            (rx_change, tx_change),
        )


def whole_window_m(link: Observation) -> tuple[float, float]:
    """Delays to search when the setup's bounds are in doubt: a whole wrap, if there is one."""
    wrap_m = link.band.wrap_m
    return (-wrap_m, wrap_m) if wrap_m < np.inf else link.window_m
