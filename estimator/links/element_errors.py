"""Phase errors of single elements, as antennas and an imperfect calibration leave them.

Their slope across an array passes for a direction, alike on all its links, so no link need
disagree. The rest of them stays in the residuals, and says how large that slope may be.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.paths import Paths
from hwsync.estimator.links.peak_factors import SIZE
from hwsync.estimator.links.peaks import LinkPaths

_FALSE_ALARMS = 1e-4  # for each aperture whose elements are right
_MOST_OVER_MEDIAN = 4.0  # one link's odd echo shall not speak for a whole aperture


def phase_scatter(fit: LinkPaths) -> np.ndarray:
    """How each end's elements scatter about the first path, shape (link, end, 3).

    The last axis holds the mean square (rad^2), what noise alone would make it, and its degrees
    of freedom.
    """
    model, direct = fit.model, fit.paths[:, :1]
    inverse = Paths(direct.parameters, 1 / direct.amplitudes.conj())
    inverse_wave = model.waves(inverse, model.everyone).conj()
    phases_rad = (model.residuals(fit.paths, model.everyone) * inverse_wave).imag.sum(axis=1)
    counts = np.count_nonzero(inverse_wave, axis=1)
    noise = fit.noise / (2 * np.abs(direct.amplitudes[:, 0]) ** 2)
    scatter = np.empty((len(noise), 2, 3))
    for end, antenna in enumerate((model.rx, model.tx)):
        count = np.maximum(counts.sum(axis=2 - end), 1)
        errors_rad = phases_rad.sum(axis=2 - end) / count + np.angle(model.element_gains[end])
        spare = len(antenna.elements_m) - 1 - antenna.rank
        scatter[:, end, 0] = (antenna.less_slope(errors_rad) ** 2).sum(axis=1) / max(spare, 1)
        scatter[:, end, 1], scatter[:, end, 2] = noise * (1 / count).mean(axis=1), spare
    return scatter


@dataclass(frozen=True, eq=False)
class ElementErrors:
    """What the links show of each aperture's elements. Both arrays have shape (aperture,).

    Attributes:
        rms_rad: Their phase errors; zero where noise explains the scatter.
        share: The part of the variance of the aperture's directions that is due to them.
    """

    rms_rad: np.ndarray
    share: np.ndarray

    @classmethod
    def pooled(cls, ends: np.ndarray, scatter: np.ndarray, apertures: int) -> "ElementErrors":
        """From the `phase_scatter` of the links between the apertures `ends`, shape (link, 2)."""
        rms_rad, share = np.zeros((2, apertures))
        telling = scatter[..., 2] > 0
        owners, (squares, chance, spare) = ends[telling], scatter[telling].T
        freedom = np.bincount(owners, spare, apertures)
        chi_squared = np.bincount(owners, spare * squares / chance, apertures)
        for aperture in np.flatnonzero(chi_squared > chdtri(freedom + 1e-9, _FALSE_ALARMS)):
            if not (own := owners == aperture).any():
                continue
            bounded = np.minimum(squares[own], _MOST_OVER_MEDIAN * np.median(squares[own]))
            weights = 1 / (chance[own] + np.median(squares[own])) ** 2
            excess = max(np.average(bounded - chance[own], weights=weights), 0.0)
            rms_rad[aperture] = np.sqrt(excess)
            share[aperture] = excess / (excess + 1 / (1 / chance[own]).sum())
        return cls(rms_rad, share)

    def widened(self, links: list[Observation], information: np.ndarray) -> np.ndarray:
        """The direct paths' padded information, shape (link, 7, 7), allowing for the errors.

        They do not average out, so each link takes them as many times as the aperture has links.
        """
        if not self.rms_rad.any():
            return information
        ends = np.array([(link.rx, link.tx) for link in links])
        by_aperture = self.rms_rad**2 * np.bincount(ends.ravel(), minlength=len(self.rms_rad))
        variances = np.zeros((len(links), 1, SIZE))
        for row, link, own in zip(variances[:, 0], links, by_aperture[ends], strict=True):
            for end, antenna in enumerate((link.rx_antenna, link.tx_antenna)):
                slope = own[end] / (len(antenna.elements_m) * antenna.spread_rad**2)
                row[1 + 3 * end :][: antenna.rank] = slope
        widened = np.linalg.solve(np.eye(SIZE) + information * variances, information)
        return (widened + widened.swapaxes(1, 2)) / 2
