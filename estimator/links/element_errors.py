"""Errors of single elements and bins, as antennas and an imperfect calibration leave them.

The slope of their phases across an array passes for a direction, and that across the band for a
delay, alike on all of an aperture's links. So no link need disagree. The rest of the errors stays
in the residuals, and says how large those slopes may be.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.paths import Paths
from hwsync.estimator.links.peak_factors import SIZE
from hwsync.estimator.links.peaks import LinkPaths

_PHASES, _DELAYS, _RIPPLE = range(3)
SCATTER_SHAPE = (3, 2, 3)
_FALSE_ALARMS = 1e-4  # for each aperture and kind of error that it does not have
_FEW_CHECKS = 6  # degrees of freedom, below which an array is taken to be as rough as the others
_MOST_OVER_MEDIAN = 4.0  # one link's odd echo shall not speak for a whole aperture


def scatter_of(fit: LinkPaths) -> np.ndarray:
    """How elements and bins scatter about each link's first path; (link, kind, end, 3).

    The kinds are the elements' phases (rad^2), and what the elements' delays and the bins' phases
    mean for the link's delay (m^2). The last axis holds the mean square, what noise alone would
    make it, and its degrees of freedom.
    """
    model, direct, band = fit.model, fit.paths[:, :1], fit.model.band
    inverse = Paths(direct.parameters, 1 / direct.amplitudes.conj())
    inverse_wave = model.waves(inverse, model.everyone).conj()
    phases_rad = (model.residuals(fit.paths, model.everyone) * inverse_wave).imag
    links, bins = phases_rad.shape[:2]
    # Of the mean phase of a whole link.
    noise = fit.noise / (2 * np.abs(direct.amplitudes[:, 0]) ** 2 * model.entries)
    scatter = np.zeros((links, *SCATTER_SHAPE))

    def enter(kind: int, end: int, errors: np.ndarray, chance: np.ndarray, spare: int) -> None:
        if spare > 0:
            squares = (errors**2).sum(axis=1) / spare
            scatter[:, kind, end] = np.c_[squares, chance, np.full(links, spare)]

    for end, antenna in enumerate((model.rx, model.tx)):
        count, by_element = len(antenna.elements_m), phases_rad.mean(axis=3 - end)
        errors_rad = by_element.mean(axis=1) + np.angle(model.element_gains[end])
        enter(_PHASES, end, antenna.less_slope(errors_rad), noise * count, count - 1 - antenna.rank)
        if band.spread_rad > 0:
            slope, chance = band.centred / (bins * band.spread_rad**2), noise / band.spread_rad**2
            delays_m, by_bin = slope @ by_element, by_element.mean(axis=2)
            delays_m -= delays_m.mean(axis=1, keepdims=True)
            enter(_DELAYS, end, delays_m / count**0.5, chance, count - 1)
            by_bin -= by_bin.mean(axis=1, keepdims=True) + np.outer(by_bin @ slope, band.centred)
            enter(_RIPPLE, end, by_bin / (bins**0.5 * band.spread_rad), chance, bins - 2)
    return scatter


@dataclass(frozen=True, eq=False)
class ElementErrors:
    """What the links show of each aperture. It is zero where noise explains the scatter.

    Attributes:
        rms_rad: The phase errors of its elements, shape (aperture,).
        delay_variance: What it adds to the delay of each of its links, in m^2.
        share: The largest part that one kind of error has in the variance of its links' mean.
    """

    rms_rad: np.ndarray
    delay_variance: np.ndarray
    share: np.ndarray

    @classmethod
    def pooled(cls, ends: np.ndarray, scatter: np.ndarray, apertures: int) -> "ElementErrors":
        """From `scatter_of` the links between the apertures `ends`, shape (link, 2)."""
        excess, share = np.stack([_excess(ends, k, apertures) for k in scatter.swapaxes(0, 1)], 1)
        # A link shows the ripple of both its ends.
        delay_variance = excess[_DELAYS] + excess[_RIPPLE] / 2
        return cls(np.sqrt(excess[_PHASES]), delay_variance, share.max(axis=0))

    def variances(self, links: list[Observation]) -> np.ndarray:
        """What they add to the direct paths' padded parameters, shape (link, 7).

        They do not average out. So a direction takes them as many times as the aperture has
        links, and a delay twice, for the two directions of its pair.
        """
        variances = np.zeros((len(links), SIZE))
        if not self.share.any():
            return variances
        ends = np.array([(link.rx, link.tx) for link in links])
        variances[:, 0] = 2 * self.delay_variance[ends].sum(axis=1)
        sharing, squares = np.bincount(ends.ravel()), self.rms_rad**2
        usual = squares.sum() / max(np.count_nonzero(squares), 1)
        for row, link, pair in zip(variances, links, ends, strict=True):
            for end, antenna in enumerate((link.rx_antenna, link.tx_antenna)):
                # A few elements may scatter little by chance: Student's t, and the others' word.
                count = len(antenna.elements_m)
                spare = count - 1 - antenna.rank
                own = max(squares[pair[end]], usual * (spare < _FEW_CHECKS))
                own *= sharing[pair[end]] * (1 + 2 / max(spare - 2, 0.5))
                row[1 + 3 * end :][: antenna.rank] = own / (count * antenna.spread_rad**2)
        return variances


def _excess(ends: np.ndarray, scatter: np.ndarray, apertures: int) -> np.ndarray:
    """Each aperture's mean square beyond noise, and its share in the mean of all its links."""
    result, telling = np.zeros((2, apertures)), scatter[..., 2] > 0
    owners, (squares, chance, spare) = ends[telling], scatter[telling].T
    freedom = np.maximum(np.bincount(owners, spare, apertures), 1)
    chi_squared = np.bincount(owners, spare * squares / chance, apertures)
    for aperture in np.flatnonzero(chi_squared > chdtri(freedom, _FALSE_ALARMS)):
        own = owners == aperture
        typical = np.median(squares[own])
        bounded = np.minimum(squares[own], _MOST_OVER_MEDIAN * typical)
        excess = max(np.average(bounded - chance[own], weights=(chance[own] + typical) ** -2), 0)
        result[:, aperture] = excess, excess / (excess + 1 / (1 / chance[own]).sum())
    return result
