"""What each link says before any aperture is placed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.paths import energy
from hwsync.estimator.links.peak_factors import SIZE, PeakFactors, Sensors, padded_columns
from hwsync.estimator.links.peaks import (
    LinkPaths,
    detection_threshold,
    find_paths,
    path_covariances,
    strongest_cells,
)
from hwsync.estimator.links.wavefronts import Wavefront, log_likelihood

BLOCKED_COST = 12.0  # log-likelihood that a link gives up when none of its paths is the direct one
_CANDIDATES = 6
_ANNEALED_ENTRIES = 1024  # wide links up to this size are searched on their exact likelihood
_LONG_WRAP_M = 30.0  # from this wrap on, no echo in a room can appear before the direct path
_SHARPEST_RAD = 0.002  # plane waves are no more exact than this, at any SNR
_BLUR_RAD = 0.1  # RMS phase by which the search tolerates model errors: 3 cm and 1.6 degrees


@dataclass(frozen=True, eq=False)
class Evidence:
    """The links with their candidate direct paths.

    Attributes:
        fits: The fitted paths, by batch.
        sharp: Peak factors at the precision of the fit.
        blurred: The same, widened for the search, whose neighbours are not yet exact.
        has_peak: Whether a link has a path that noise cannot explain, shape (link,).
        by_peak: Whether the search scores a link by its peaks and not entry by entry.
    """

    links: list[Observation]
    fits: list[LinkPaths]
    wavefront: Wavefront
    sharp: PeakFactors
    blurred: PeakFactors
    has_peak: np.ndarray
    by_peak: np.ndarray

    @classmethod
    def of(cls, links: list[Observation]) -> "Evidence":
        """Search every link for its paths."""
        fits = find_paths(links)
        wideband = all(fit.model.wideband for fit in fits)
        sharp = PeakFactors(
            Sensors.of(links, between_centres=wideband),
            np.zeros((len(links), _CANDIDATES, SIZE)),
            np.zeros((len(links), _CANDIDATES, SIZE, SIZE)),
            np.full((len(links), _CANDIDATES), np.inf),
            np.empty(len(links)),
            np.arange(len(links)),
        )
        blurred = replace(
            sharp, information=np.zeros_like(sharp.information), freedom=np.full(len(links), 4.0)
        )
        has_peak = np.zeros(len(links), dtype=bool)
        for fit in fits:
            has_peak[fit.numbers] = stands_out(fit)
            _enter_candidates(fit, sharp, blurred)
            _enter_guesses(fit, ~has_peak[fit.numbers], sharp)
        searched_whole = [k.core is not None and k.entries <= _ANNEALED_ENTRIES for k in links]
        by_peak = has_peak & ~np.array(searched_whole, dtype=bool)
        return cls(links, fits, Wavefront(wideband, wideband), sharp, blurred, has_peak, by_peak)

    @property
    def ends(self) -> np.ndarray:
        """Receiving and transmitting aperture of each link, shape (link, 2)."""
        return self.sharp.sensors.ends

    @cached_property
    def _tempering(self) -> np.ndarray:
        """The power of each link's likelihood at which a full match is worth BLOCKED_COST."""
        best = np.array([float(log_likelihood(k, np.array(k.energy), 0.1)) for k in self.links])
        for fit in self.fits:
            strongest = np.abs(fit.paths.amplitudes).max(axis=1) ** 2 * fit.model.entries
            for number, link, explained in zip(
                fit.numbers, fit.model.links, strongest, strict=True
            ):
                if link is self.links[number] or self.by_peak[number]:
                    best[number] = log_likelihood(link, explained, 0.1)
        return BLOCKED_COST / np.maximum(best, BLOCKED_COST)

    def tempered(self, numbers: np.ndarray, states: np.ndarray, slot: np.ndarray) -> np.ndarray:
        """Tempered concentrated log-likelihood of some links, shape (particle, link).

        Untempered, one particle would take all the weight. The assumed noise at -10 dB keeps the
        peaks wide at any SNR.
        """
        result = np.empty((len(states), len(numbers)))
        for column, number in enumerate(numbers):
            link = self.links[number]
            rx, tx = states[:, slot[link.rx]], states[:, slot[link.tx]]
            if link.core is None or self.by_peak[number]:
                link = link.flat
                delay_m, *directions = link.sight_line(rx, tx, self.wavefront.curved)
                if not link.timed:
                    delay_m = np.full_like(delay_m, self.sharp.candidates[number, 0, 0])
                explained = link.kernel.explained_energy(delay_m, *directions)
            else:
                explained = self.wavefront.explained_energy(link, rx, tx)
            result[:, column] = self._tempering[number] * log_likelihood(link, explained, 0.1)
        return result


def stands_out(fit: LinkPaths) -> np.ndarray:
    """Whether each link's paths explain more than they could in noise."""
    model = fit.model
    total = energy(model.channels)
    spare = model.entries - 1 - model.dimensions / 2
    gain = spare * np.log(total / np.maximum(fit.left, 1e-12 * total))
    return gain > detection_threshold(model.entries, model.dimensions)


def path_information(fit: LinkPaths, covariance: np.ndarray) -> np.ndarray:
    """Padded inverse covariances (link, path, 7, 7) from those of `path_covariances`.

    A link with echoes counts half: both directions of a pair miss the same weak paths, so their
    errors are one error.
    """
    covariance = covariance[..., 2:, 2:].copy()
    for row, link in enumerate(fit.model.links):
        if not link.has_delay:
            covariance[row, :, 0, :] = covariance[row, :, :, 0] = 0
            covariance[row, :, 0, 0] = 1e30
    columns = padded_columns(fit.model.links[0])
    information = np.zeros((*covariance.shape[:2], SIZE, SIZE))
    information[..., columns[:, None], columns] = np.linalg.inv(covariance)
    information = (information + information.swapaxes(-1, -2)) / 2
    return information * np.where(fit.has_echoes, 0.5, 1.0)[:, None, None, None]


def _enter_candidates(fit: LinkPaths, sharp: PeakFactors, blurred: PeakFactors) -> None:
    model, paths = fit.model, fit.paths
    _, covariance = path_covariances(fit)
    penalty = _penalties(fit)
    order = np.argsort(penalty, axis=1)[:, : sharp.penalty.shape[1]]
    chosen = (model.everyone[:, None], order)
    place = np.ix_(fit.numbers, np.arange(order.shape[1]))
    columns = padded_columns(model.links[0])

    candidates = np.zeros((*order.shape, SIZE))
    candidates[..., columns] = paths.parameters[chosen]
    candidates[..., 0] = model.band.folded(candidates[..., 0])
    sharp.candidates[place] = candidates
    floor = np.r_[0, 0, _SHARPEST_RAD / np.maximum(model.spread_rad, 1e-9)]
    sharp.information[place] = path_information(fit, covariance + np.diag(floor**2))[chosen]
    sharp.penalty[place] = penalty[chosen]
    sharp.freedom[fit.numbers] = np.where(fit.has_echoes, 4.0, 30.0)

    blur = np.maximum(_BLUR_RAD / np.maximum(model.spread_rad, 1e-9), 0.01)
    weights = 1 / (4 * covariance[chosen].diagonal(axis1=2, axis2=3)[..., 2:] + blur**2)
    weights[..., 0] *= np.array([link.has_delay for link in model.links])[:, None]
    diagonal = np.zeros((*order.shape, SIZE, SIZE))
    diagonal[..., columns, columns] = weights
    blurred.information[place] = diagonal


def _enter_guesses(fit: LinkPaths, faint: np.ndarray, sharp: PeakFactors) -> None:
    """Fill up the candidates of links without a peak with their next highest cells."""
    if faint.any():
        model, numbers = fit.model, fit.numbers[faint]
        residuals = model.residuals(fit.paths[faint], np.flatnonzero(faint))
        cells = strongest_cells(model, residuals, _CANDIDATES - 1)
        place = np.ix_(numbers, 1 + np.arange(_CANDIDATES - 1), padded_columns(model.links[0]))
        sharp.candidates[place] = cells.parameters
        sharp.penalty[numbers, 1:] = np.where(cells.present, 3.0, np.inf)


def _penalties(fit: LinkPaths) -> np.ndarray:
    """The cost of taking each path for the direct one, shape (link, path).

    Where delays wrap within a room's echoes, only strength hints at the direct path. Where they
    do not, it is the first to arrive.
    """
    band, paths = fit.model.band, fit.paths
    power = np.maximum(np.abs(paths.amplitudes) ** 2, 1e-30)
    weakness = np.log(power.max(axis=1, keepdims=True) / power)
    penalty = 3 * weakness
    if band.spread_rad > 0 and band.wrap_m > _LONG_WRAP_M:
        delay_m = paths.parameters[..., 0]
        lead_m = band.folded(delay_m[:, :, None] - delay_m[:, None])
        preceded = ((lead_m * band.spread_rad > 1) & paths.present[:, None]).any(axis=2)
        penalty = np.where(preceded, 9.0, weakness / 2)
        penalty -= np.where(paths.present, penalty, np.inf).min(axis=1, keepdims=True)
    return np.where(paths.present, penalty, np.inf)
