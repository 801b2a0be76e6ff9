"""Echoes that run close beside the direct path, as off a floor or a table."""

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.links.manifolds import phasor
from hwsync.estimator.links.paths import Paths
from hwsync.estimator.links.peaks import LinkPaths, separation_rad

_GRAZING_RAD = 1.8  # an echo this near the direct path is told from it only with the right bend
MERGING_RAD = 1.2  # an echo this near, and in phase, may not be found at all
# Of a merging echo's strength times its separation: what stays in the direct path's error where
# the echo was fitted, and where it was not. Both were read from simulated arrays just over a floor.
_PULL_FITTED, _PULL_HIDDEN = 0.1, 0.5
_LEAST_TURN = 0.02  # of direction cosines, from which an echo shows where its mirror lies


def flatten_direct(fit: LinkPaths, flatten: np.ndarray, states: np.ndarray, curved: bool) -> None:
    """Flatten each channel's direct wave, and its grazing echoes if waves are `curved`.

    The other echoes stay as they are: how far they have come is not known.
    """
    model, paths = fit.model, fit.paths
    model.flatten = flatten
    if not fit.has_echoes.any():
        model.channels = model.equalised() * flatten
        return
    grazing = separation_rad(model, paths.parameters, paths.parameters[:, :1]) < _GRAZING_RAD
    grazing &= paths.present & curved
    distant = Paths(paths.parameters, paths.amplitudes * ~grazing)[:, 1:]
    others = model.waves(distant, model.everyone)
    model.channels = others + (model.equalised() - others) * flatten
    rows, columns = np.nonzero(grazing[:, 1:])
    if len(rows):
        waves = model.waves(paths[rows[:, None], 1 + columns[:, None]], rows)
        excess = waves * (_mirror_bends(fit, states, rows, 1 + columns) - 1)
        for row, part in zip(rows, excess, strict=True):
            model.channels[row] -= part


def merging_variances(fit: LinkPaths) -> np.ndarray:
    """What echoes that merge with the direct path add to its cosines, shape (link, cosine).

    An echo in phase with the direct path shifts it and leaves almost no residual. So where most
    links show an echo that nearly merges, as over a floor or a table, the others hide one.
    """
    model, paths = fit.model, fit.paths
    apart_rad = separation_rad(model, paths.parameters, paths.parameters[:, :1])
    strength = np.minimum(np.abs(paths.amplitudes / paths.amplitudes[:, :1]), 1.0)
    seen_rad = (strength * apart_rad * (apart_rad < MERGING_RAD)).max(axis=1)
    typical_rad = np.median(seen_rad)
    share = np.where(seen_rad > typical_rad / 2, _PULL_FITTED, _PULL_HIDDEN)
    return (share[:, None] * typical_rad / model.spread_rad[1:]) ** 2


def _mirror_bends(
    fit: LinkPaths, states: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """The factors by which some grazing echoes bend otherwise than their links' direct waves.

    A mirror with the normal n, which is where the echo turns to at both ends, lengthens the way
    between elements at the offsets r and t by a further 2 (n . r) (n . t) / distance.

    Args:
        rows, columns: Each echo's link and path in `fit`, whose first paths are the direct ones.

    Returns:
        Shape (echo, 1, rx element, tx element).
    """
    model, parameters = fit.model, fit.paths.parameters
    rx, tx = states[np.array([(link.rx, link.tx) for link in model.links])[rows].T]
    between_m = (tx - rx)[:, st.POSITION]
    distance_m = np.linalg.norm(between_m, axis=1)[:, None, None] + 1e-9
    across = np.eye(3) - between_m[:, :, None] * between_m[:, None] / distance_m**2
    rx_axes = model.rx.axes @ st.rotation_of(rx).swapaxes(1, 2) @ across
    tx_axes = model.tx.axes @ st.rotation_of(tx).swapaxes(1, 2) @ across
    turned = (parameters[rows, columns] - parameters[rows, 0])[:, 1:, None]
    normal = np.linalg.pinv(np.concatenate([rx_axes, tx_axes], axis=1), 0.05) @ turned
    normal /= np.sqrt((normal**2).sum(axis=1, keepdims=True) + _LEAST_TURN**2)
    rx_m = model.rx.coordinates_m @ rx_axes @ normal
    tx_m = model.tx.coordinates_m @ tx_axes @ normal
    return phasor(-2 * model.band.carrier * rx_m * tx_m.swapaxes(1, 2) / distance_m)[:, None]
