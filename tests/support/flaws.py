"""What hardware leaves in calibrated channels. Each function takes and gives {(rx, tx): channel}.

They are for the reference arrays and bins. An aperture has the same flaw sending as receiving,
as an antenna would, so that no pair's two directions disagree.
"""

import numpy as np

from tests.support import equations as eq

_OFFSETS_HZ = (eq.FREQUENCIES_HZ - eq.CARRIER_HZ)[:, None]
_ELEMENTS = len(eq.grid())


def _through(channels, draw):
    """With gains of shape (frequency or 1, element or 1), drawn once for each aperture."""
    gains = {name: draw() for name in sorted({name for pair in channels for name in pair})}
    return {
        (rx, tx): channel * gains[rx][:, :, None] * gains[tx][:, None]
        for (rx, tx), channel in channels.items()
    }


def element_errors(channels, rng, phase_deg):
    """Each element is off by this RMS phase, and by a tenth as many decibels."""
    spreads = np.array([phase_deg / 10 * np.log(10) / 20, 1j * np.radians(phase_deg)])
    return _through(channels, lambda: np.exp(rng.standard_normal((1, _ELEMENTS, 2)) @ spreads))


def element_delays(channels, rng, rms_s=30e-12):
    turns = _OFFSETS_HZ * rms_s
    return _through(channels, lambda: np.exp(-2j * np.pi * turns * rng.standard_normal(_ELEMENTS)))


def ripple(channels, rng, rms=0.05):
    shape = (len(_OFFSETS_HZ), 1, 2)
    return _through(channels, lambda: 1 + rng.standard_normal(shape) @ [1, 1j] * rms / 2**0.5)


def jitter(channels, rng, rms_s=20e-12):
    """Each link is late by a time of its own."""
    turns = _OFFSETS_HZ[..., None] * rms_s
    return {
        pair: channel * np.exp(-2j * np.pi * turns * rng.standard_normal())
        for pair, channel in channels.items()
    }


def pair_delays(channels, rng, rms_s=20e-12):
    """Both directions of a pair are late alike, as from a cable or a merged echo."""
    turns = {pair: rng.standard_normal() for pair in sorted({tuple(sorted(p)) for p in channels})}
    ramp = -2j * np.pi * _OFFSETS_HZ[..., None] * rms_s
    return {p: z * np.exp(ramp * turns[tuple(sorted(p))]) for p, z in channels.items()}


def roughly_surveyed(table, rng, position_m=0.005, orientation_deg=0.3):
    """A setup table with its anchors off by this much on each axis, and saying so."""
    for aperture in table["apertures"].values():
        for key, spread in ("position_m", position_m), ("orientation_deg", orientation_deg):
            if key in aperture:
                aperture[key] = (aperture[key] + rng.normal(0, spread, 3)).tolist()
                aperture[key.replace("_", "_std_")] = spread
    return table


def coupling(channels, rng, strength=0.1):
    """Neighbours couple with this amplitude, which falls with distance."""
    apart = np.linalg.norm(eq.grid()[:, None] - eq.grid(), axis=2) * eq.CARRIER_HZ / eq.C
    np.fill_diagonal(apart, 1)
    matrix = strength / (2 * apart) * np.exp(2j * np.pi * (rng.random() - apart))
    np.fill_diagonal(matrix, 1)
    return {pair: matrix @ channel @ matrix.T for pair, channel in channels.items()}
