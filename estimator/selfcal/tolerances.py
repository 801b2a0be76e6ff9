"""How far built arrays may be off as a whole, from how their elements scatter.

A path's delay and direction take up the mean and the slope of the elements' errors. Those errors
are independent, so the scatter that is left shows how large the hidden mean and slope are.
"""

from dataclasses import replace

import numpy as np

from hwsync.estimator.array_response import ArrayResponse
from hwsync.estimator.links.manifolds import manifold_of, spiral, wavenumber
from hwsync.estimator.selfcal.coupling import log_change
from hwsync.estimator.selfcal.variables import OWN_TERMS, response_basis
from hwsync.model.array_model import ArrayModel

_DIRECTIONS = spiral(100)[spiral(100)[:, 0] > 0.5]


def built_scales(
    model: ArrayModel,
    arrays: dict[str, ArrayResponse],
    calibrated: set[str],
    own_variances: dict[str, dict[int, float]],
) -> dict[str, float]:
    """The scale that each cause of single apertures is expected to have.

    Args:
        arrays: By name, as in `model`.
        calibrated: The apertures whose chains show how they were built, and not their radios.
        own_variances: See `ResponseSums`. The responses themselves are shrunk, and scatter less.
    """
    basis, variances = response_basis(_DIRECTIONS)[:, :OWN_TERMS], []
    half = float(wavenumber(np.ptp(model.band_hz) / 2)) or np.inf
    for name, own in model.apertures.items():
        layout, size = manifold_of(own.elements_m, model.carrier_hz), len(own.elements_m)
        if size <= 1 + layout.rank:
            continue
        design = replace(model, apertures={}), own.antenna, name
        plain = arrays[name].with_model(*design)
        logs = np.array([log_change(arrays[name], plain, u, model) for u in _DIRECTIONS])
        logs += np.tensordot(basis.mean(axis=0), own.responses, 1)
        logs += own.chains.mean(axis=0) * (name in calibrated)
        cosines = np.array([layout.less_slopes(each) for each in logs[:, 0].imag])
        cosines /= np.sqrt((size - 1 - layout.rank) * size * np.mean(layout.spread_rad**2))
        delays_m = logs[:, min(1, logs.shape[1] - 1)].imag / half
        delays_m = (delays_m - delays_m.mean(axis=1, keepdims=True)) / np.sqrt((size - 1) * size)
        steady = [np.sum(each.mean(axis=0) ** 2) for each in (cosines, delays_m)]
        varying = [each.var(axis=0).sum() / basis.var(axis=0).sum() for each in (cosines, delays_m)]
        phase, ramp = (own_variances[own.antenna].get(order, 0.0) / size for order in (0, 1))
        varying[0] += phase / np.mean(layout.spread_rad**2)
        varying[1] += ramp / half**2
        live, band_hz = np.arange(size), np.array(model.band_hz)
        gains = np.mean(
            [arrays[name].noise_gains(layout, live, u, band_hz) for u in _DIRECTIONS], axis=0
        )
        along = gains[1:] @ np.sum(layout.axes**2, axis=0) / layout.rank
        variances.append(np.multiply(steady + varying, [along, gains[0]] * 2))
    causes = "aperture direction", "aperture delay", "aperture bending", "aperture delay pattern"
    scales = np.sqrt(np.mean(variances or [np.zeros(4)], axis=0))
    return dict(zip(causes, scales.tolist(), strict=True))
