"""Each element's chains and pattern, from what the direct paths leave in the residual.

Relative to the fitted wave, element e of an array answers a link from direction u with

    y[m, e] = both[m, e] +- half[m, e] + sum_t b_t(u) (design[t, m, e] + own[t, m, e]) + noise

in order m of frequency, with the sign that of receiving. All elements and orders have the same
regressors, so one small normal matrix for each design holds any number of snapshots. What a path's
amplitude, delay and direction take up is not seen here; `bundle` solves for that.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from hwsync.estimator.array_response import ArrayResponse
from hwsync.estimator.core import tuning
from hwsync.estimator.links.manifolds import manifold_of, wavenumber
from hwsync.estimator.links.multipath import PathFit
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.path_model import overlaps
from hwsync.estimator.links.peaks import FittedLink
from hwsync.estimator.selfcal.coupling import Deviation, learn_coupling, log_change
from hwsync.estimator.selfcal.variables import OWN_TERMS, RESPONSE_ORDERS, Variables, response_basis
from hwsync.model.array_model import ApertureModel, ArrayModel, band_terms

_LEAST_ERROR = 0.01  # prior: of an element's response on any one link, which more SNR cannot cure
_LINEAR = 0.3  # prior: the RMS deviation at which a link says no more than that it is large
_ALIKE = 0.4  # overlap with the direct path from which a fitted echo may be an error of response
_ROUNDS = 12
_PER_APERTURE = 2 + OWN_TERMS


@dataclass(eq=False)
class _Design:
    """The normal equations of one design. Its terms come first, then each aperture's."""

    apertures: list[str]
    applied: np.ndarray
    gram: np.ndarray
    moments: np.ndarray
    energy: np.ndarray
    count: int = 0
    own_variances: dict[int, float] = field(default_factory=dict)  # by order, once `solved`

    def add(self, regressors: np.ndarray, residual: np.ndarray, weight: float) -> None:
        values = residual + np.tensordot(regressors, self.applied, 1)
        self.gram += weight * np.outer(regressors, regressors)
        self.moments += weight * regressors[:, None, None] * values
        self.energy += weight * np.vecdot(values, values).real
        self.count += 1

    def solved(self, held: bool) -> np.ndarray:
        """The coefficients, with the scales of maximum marginal likelihood (MacKay's update)."""
        own = np.tile(np.r_[0, 6, np.full(OWN_TERMS, 7)], len(self.apertures))
        kinds = np.r_[RESPONSE_ORDERS, own]
        solution, elements = np.zeros_like(self.applied), self.applied.shape[2]
        for order, energy in enumerate(self.energy):
            variances, noise, moments = np.full(8, 0.1**2), 1.0, self.moments[:, order]
            variances[1:6] *= not held
            for _ in range(_ROUNDS):
                root = np.sqrt(variances[kinds] / noise)
                inverse = np.linalg.inv(self.gram * np.outer(root, root) + np.eye(len(root)))
                mean = (inverse * np.outer(root, root)) @ moments
                spent = np.bincount(kinds, 1 - inverse.diagonal())
                squares = np.bincount(kinds, np.vecdot(mean, mean).real) / elements
                variances = squares / np.maximum(spent, 1e-9)
                left = energy - np.vdot(mean, 2 * moments - self.gram @ mean).real
                noise = (max(left, 0) / elements + 1) / (max(self.count - spent.sum(), 0) + 1)
            solution[:, order], self.own_variances[order] = mean, variances[7]
        return solution


class ResponseSums:
    """Takes links that were corrected with `model`, and gives the model that fits them better.

    Args:
        start: The model that the priors are centred on.
        held: The designs whose response stays as it is.
        arrays: By name, as in `model`. If given, the coupling is learnt too, for which every link's
            deviations are kept.
    """

    def __init__(
        self,
        model: ArrayModel,
        start: ArrayModel,
        held: frozenset[str],
        arrays: dict[str, ArrayResponse] | None = None,
    ) -> None:
        self._model, self._start, self._held, self._arrays = model, start, held, arrays or {}
        self._kept: dict[str, list[tuple[Deviation, np.ndarray]]] = {}
        self._designs: dict[str, _Design] = {}
        for antenna in model.antennas:
            names = [name for name, own in model.apertures.items() if own.antenna == antenna]
            parts = [model.antennas[antenna].responses - start.antennas[antenna].responses]
            for name in names:
                now, then = model.apertures[name], start.apertures[name]
                rx, tx = now.chains - then.chains
                parts += [np.array([rx + tx, rx - tx]) / 2, now.responses - then.responses]
            applied = np.concatenate(parts)
            gram, energy = np.zeros((len(applied),) * 2), np.zeros(applied.shape[1])
            self._designs[antenna] = _Design(names, applied, gram, np.zeros_like(applied), energy)

    def add(
        self, fitted: FittedLink, names: tuple[str, str], directions: np.ndarray, repeats: float
    ) -> float:
        """Count a link whose first path is direct. Returns its mean square deviation, or NaN.

        Args:
            directions: To the peer at both ends, shape (2, 3).
            repeats: The factor on the variance of its echoes, which earlier snapshots also had.
        """
        link, fit = fitted.link, _without_lookalikes(fitted.fit)
        power, squares = fit.entries * fit.powers[0] + 1e-30, []
        thermal = min(fitted.thermal_noise, fitted.fit.noise)
        noise = thermal + (fitted.fit.noise - thermal) * repeats
        for end, deviation in enumerate(fit.deviations(0).by_end):
            own, size = self._model.apertures[names[end]], deviation.shape[1]
            if size == 1:
                continue
            design = self._designs[own.antenna]
            terms = band_terms(self._model.band_hz, link.band.frequencies_hz, own.chains.shape[1])
            fitter, residual = np.linalg.pinv(terms), np.zeros(own.chains.shape[1:], complex)
            first = len(RESPONSE_ORDERS) + _PER_APERTURE * design.apertures.index(names[end])
            basis, regressors = response_basis(directions[end]), np.zeros(len(design.gram))
            regressors[: len(basis)] = basis
            side = (1 - 2 * end) * (1 - 2 * link.reverse.weight if link.reverse else 1.0)
            regressors[first : first + _PER_APERTURE] = np.r_[1, side, basis[:OWN_TERMS]]
            deviation = _unexplained(deviation, fit.slopes[0], fit.slopes[1 + end])
            # Both ends see the link's passband, and each takes half.
            deviation = fitter @ (deviation - deviation.mean(axis=1, keepdims=True) / 2)
            residual[:, link.elements[end]] = deviation
            squares.append(square := np.mean(np.abs(terms @ deviation) ** 2))
            chance = noise * size / power
            # A large deviation is no longer linear in the errors, and may be of a wrong pose.
            gross = max(square - chance, 0) ** 2 / _LINEAR**2
            variance = chance + repeats * _LEAST_ERROR**2 + gross
            if self._arrays and own.antenna not in self._held and _shows_coupling(link, end, own):
                seen = Deviation(names[end], directions[end], residual.copy(), variance, repeats)
                self._kept.setdefault(own.antenna, []).append((seen, regressors))
            else:
                design.add(regressors, residual, 1 / variance)
            if link.reverse and fitted.reciprocity:
                # The two directions differ by the chains alone, on every path.
                ratio = np.sum(link.reverse.difference * link.channel.conj(), axis=2 - end)
                level = np.mean(np.abs(link.channel) ** 2) * link.channel.shape[2 - end]
                ratio = (ratio - ratio.mean(axis=1, keepdims=True)) / level * (1 - 2 * end)
                residual[:, link.elements[end]] = fitter @ ratio
                variance = 4 * fitted.reciprocity.noise * size / link.entries
                regressors = 2.0 * (np.arange(len(regressors)) == first + 1)
                design.add(regressors, residual, 1 / (variance + _LEAST_ERROR**2))
        return float(np.mean(squares)) if squares else np.nan

    def model(self) -> ArrayModel:
        """With the coupling, chains and responses that all counted links give."""
        while self._kept:
            self._learn_coupling(*self._kept.popitem())
        apertures, antennas = dict(self._model.apertures), dict(self._model.antennas)
        for antenna, design in self._designs.items():
            if not design.count:
                continue
            shared, rest = np.split(design.solved(antenna in self._held), [len(RESPONSE_ORDERS)])
            then = self._start.antennas[antenna]
            antennas[antenna] = replace(antennas[antenna], responses=then.responses + shared)
            for name, own in zip(
                design.apertures, np.split(rest, len(design.apertures)), strict=True
            ):
                start = self._start.apertures[name]
                apertures[name] = replace(
                    apertures[name],
                    chains=start.chains + np.array([own[0] + own[1], own[0] - own[1]]),
                    responses=start.responses + own[2:],
                )
        return replace(self._model, apertures=apertures, antennas=antennas)

    def own_variances(self) -> dict[str, dict[int, float]]:
        """By design and order, of one coefficient of an array's own response. After `model`."""
        return {antenna: design.own_variances for antenna, design in self._designs.items()}

    def _learn_coupling(self, antenna: str, kept: list[tuple[Deviation, np.ndarray]]) -> None:
        """The coupling explains what it can, and the responses get the rest."""
        design, before = self._designs[antenna], self._arrays
        patterns = design.applied.copy()
        first = len(RESPONSE_ORDERS)
        patterns[first::_PER_APERTURE] = patterns[first + 1 :: _PER_APERTURE] = 0
        whole = [
            seen._replace(values=seen.values + np.tensordot(regressors, patterns, 1))
            for seen, regressors in kept
        ]
        chains = dict(
            zip(design.apertures, design.applied[first::_PER_APERTURE].copy(), strict=True)
        )
        for name, own in chains.items():
            if not self._start.apertures[name].chains.any():  # calibrated, so in their slope too
                cosines = Variables(self._model.variables).value(
                    self._model.mean, "aperture direction", name
                )
                own[0] += (
                    1j * wavenumber(self._model.carrier_hz) * before[name].elements_m @ cosines
                )
        self._model = model = learn_coupling(self._model, before, chains, antenna, whole)
        after = {name: before[name].with_model(model, antenna, name) for name in design.apertures}
        array = manifold_of(before[design.apertures[0]].elements_m, model.carrier_hz)
        for (name, direction, values, variance, _), regressors in kept:
            change = log_change(before[name], after[name], direction, model)
            change -= change.mean(axis=1, keepdims=True)
            change[0] = change[0].real + 1j * array.less_slopes(change[0].imag)
            design.add(regressors, values + change, 1 / variance)


def _shows_coupling(link: Observation, end: int, own: ApertureModel) -> bool:
    """Whether all of an array's elements see one plane wave."""
    whole = len(link.elements[end]) == len(own.elements_m) <= tuning.MOST_LEARNT_ELEMENTS
    return whole and link.measured is None and link.near_field_end != end


def _unexplained(deviation: np.ndarray, by_bin: np.ndarray, by_element: np.ndarray) -> np.ndarray:
    """Without what the path's amplitude, delay and direction would take up in a converged fit."""
    deviation = deviation - deviation.mean()
    ramp = by_bin @ np.linalg.lstsq(by_bin, deviation.imag.mean(axis=1))[0]
    tilt = by_element @ np.linalg.lstsq(by_element, deviation.imag.mean(axis=0))[0]
    return deviation - 1j * (ramp[:, None] + tilt)


def _without_lookalikes(fit: PathFit) -> PathFit:
    """Without the echoes that have the direct path's delay and one of its directions.

    An array's errors are fitted as such echoes, which would hide them.
    """
    if len(fit) == 1:
        return fit
    bins, rx, tx = np.abs(overlaps(fit.slopes, fit.paths)[:, 0])
    kept = bins * np.maximum(rx, tx) < _ALIKE
    kept[0] = True
    return (
        fit
        if kept.all()
        else fit.with_paths(fit.paths[kept]).optimised(tuning.STEPS_PER_ROUND, 0.3)
    )
