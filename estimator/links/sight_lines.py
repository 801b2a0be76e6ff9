"""Where the geometry puts each link's direct path, and how it bends that path's wave."""

import numpy as np

from hwsync.estimator.links.manifolds import phasor
from hwsync.estimator.links.paths import Paths
from hwsync.estimator.links.peaks import LinkPaths, separation_rad
from hwsync.estimator.links.wavefronts import Wavefront

NEAR_RAD = 0.9  # half a beamwidth: a path farther from the line of sight is another path


def sight_lines(fit: LinkPaths, states: np.ndarray, wavefront: Wavefront) -> np.ndarray:
    """The direct paths' parameters according to `states`, shape (link, parameter)."""
    model = fit.model
    rx, tx = states[np.array([(link.rx, link.tx) for link in model.links]).T]
    delay_m, arrival, departure = model.links[0].sight_line(rx, tx, wavefront.curved)
    delay_m += model.links[0].coarse_m - np.array([link.coarse_m for link in model.links])
    sight = np.hstack([delay_m[:, None], arrival @ model.rx.axes.T, departure @ model.tx.axes.T])
    for row, link in enumerate(model.links):
        if not link.has_delay:
            # The strongest path from about the right directions lends its delay.
            own = fit.paths.parameters[row]
            apart = separation_rad(
                model, own, np.c_[own[:, 0], np.tile(sight[row, 1:], (len(own), 1))]
            )
            sight[row, 0] = own[np.argmax(np.abs(fit.paths.amplitudes[row]) * np.exp(-apart)), 0]
    return sight


def flattening(
    fit: LinkPaths, states: np.ndarray, sight: np.ndarray, wavefront: Wavefront
) -> np.ndarray:
    """The factors, in the channels' shape, that turn each exact direct wave into a plane one."""
    model, link = fit.model, fit.model.links[0]
    rx, tx = states[np.array([(link.rx, link.tx) for link in model.links]).T]
    bend_m = wavefront.excess_m(link, rx, tx)
    bend_m += (sight[:, model.rx_part] @ model.rx.coordinates_m.T)[:, :, None]
    bend_m += (sight[:, model.tx_part] @ model.tx.coordinates_m.T)[:, None]
    between_origins_m = link.sight_line(rx, tx, between_centres=False)[0]
    bend_m += (between_origins_m - link.sight_line(rx, tx, wavefront.curved)[0])[:, None, None]
    wavenumbers = wavefront.wavenumbers(link)[: None if wavefront.wideband else 1]
    return phasor(
        wavenumbers.astype(np.float32)[:, None, None] * bend_m.astype(np.float32)[:, None]
    )


def nearest_paths(fit: LinkPaths, sight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each link's likeliest path for the line of sight, and whether it is near that at all."""
    apart = separation_rad(fit.model, fit.paths.parameters, sight[:, None])
    merit = np.where(apart < NEAR_RAD, np.abs(fit.paths.amplitudes) * np.exp(-4 * apart), 0)
    return merit.argmax(axis=1), merit.max(axis=1) > 0


def curvature_gain(fit: LinkPaths, states: np.ndarray, wavefront: Wavefront) -> np.ndarray:
    """The log-likelihood that each link gains when its direct wave bends as `states` say.

    Mirrored arrays see the same plane waves, but the bend differs. `fit` must be one that has
    seen no geometry, or its echoes would favour the states that it saw. NaN marks a link
    with no path on the line of sight.
    """
    model, rows = fit.model, fit.model.everyone
    sight = sight_lines(fit, states, wavefront)
    best, present = nearest_paths(fit, sight)
    direct = fit.paths[rows[:, None], best[:, None]]
    wave = model.waves(Paths(direct.parameters, np.ones((len(rows), 1))), rows)
    aligned = model.residuals(fit.paths, rows) * wave.conj() + direct.amplitudes[
        ..., None, None
    ] * np.abs(wave)
    bent = (aligned * flattening(fit, states, sight, wavefront)).sum(axis=(1, 2, 3))
    gain = np.abs(bent) ** 2 - np.abs(aligned.sum(axis=(1, 2, 3))) ** 2
    return np.where(present, gain / (model.entries * fit.noise), np.nan)
