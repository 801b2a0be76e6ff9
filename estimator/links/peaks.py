"""From fitted paths to a link's likelihood: a mixture of peaks over its geometric features.

The features of a link, with d the distance between its arrays' centres, are

    0     DELAY       d + clock[rx] - clock[tx], less the coarse delay (m)
    1     LAG         forward less reverse delay: 2 (clock[rx] - clock[tx]), less the coarse ones
    2..4  ARRIVAL     the unit vector to the peer in the rx frame
    5..7  DEPARTURE   the same in the tx frame
    8     CURVATURE   1 / d

Any strong path may be the direct one, and so may none. What the fit leaves near a path in delay is
dense multipath, and takes the place of the noise in that path's covariance.
"""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, fdtri

from hwsync.estimator.compiling import FAST, jit
from hwsync.estimator.core import tuning
from hwsync.estimator.core.lazy import cached_property
from hwsync.estimator.links.manifolds import ArrayManifold, Band
from hwsync.estimator.links.multipath import PathFit
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.reciprocity import Reciprocity

FEATURES, MOST_ROWS = 9, 8
DELAY, LAG, CURVATURE = 0, 1, 8
DIRECTIONS = slice(2, 5), slice(5, 8)
FEW_DEGREES = 40  # policy: a residual of fewer real numbers gives the noise level badly
_STATED_WITHIN = 2.0  # prior: the factor by which a stated noise level may be off
_SIGNIFICANT = 1e-3  # tail probability from which a residual is more than noise


class Focused(NamedTuple):
    """A fit, and the features at which its parameters are zero. Those matter in the near field."""

    fit: PathFit
    origin: np.ndarray = np.zeros(FEATURES)
    pooled_snr: float | None = None  # of a weak link, from all links to the same source


class Peaks(NamedTuple):
    """The candidates for a link's direct path. Every array has the leading axis (peak,).

    Attributes:
        sources: Each peak's fit and path number.
        means: The features, shape (peak, 9).
        rows: The combinations of features that are measured, shape (row, 9).
        thermal, lasting: Covariances of those rows, from noise and from what repeats itself; shape
            (peak, 8, 8). Unused rows have a thermal variance of one.
        finest_rad: The least spread of the first peak's rows, as RMS phase over the channel.
        log_ratio: Each path's log-likelihood ratio against noise, its amplitude integrated out.
        log_prior: That it is the direct one.
        log_floor: That none is.
        degrees: Of the Student-t about each peak.
        noise: The level that the first peak has to contend with.
    """

    sources: list[tuple[PathFit, int]]
    means: np.ndarray
    rows: np.ndarray
    thermal: np.ndarray
    lasting: np.ndarray
    finest_rad: float
    log_ratio: list[float]
    log_prior: list[float]
    log_floor: float
    degrees: float
    noise: float

    @property
    def likeliest(self) -> int:
        """The peak with the highest prior."""
        return self.log_prior.index(max(self.log_prior))


@dataclass(frozen=True, eq=False)
class FittedLink:
    """An observation with its paths, and with single paths that would fit it about as well."""

    link: Observation
    best: Focused
    rivals: tuple[Focused, ...] = ()
    reciprocity: Reciprocity | None = None

    @property
    def fit(self) -> PathFit:
        """The fit of all its paths."""
        return self.best.fit

    @property
    def has_echoes(self) -> bool:
        """Whether more than one path was found."""
        return len(self.best.fit.paths) > 1

    @property
    def blurred(self) -> bool:
        """Whether the arrays and the band are too small to part a room's echoes."""
        return bool(math.prod(self.fit.spreads.tolist()) < tuning.RESOLVING)

    @property
    def is_crowded(self) -> bool:
        """Whether it has echoes, and is too `blurred` to part them."""
        return self.has_echoes and self.blurred

    @property
    def crowding(self) -> float:
        """The variance from echoes that share a path's main lobe, over that from the residual.

        They are those that the band cannot part from it, and fewer the narrower the beams.
        """
        if not self.has_echoes:
            return 0.0
        unresolved = 1 / (1 + (self.link.band.spread_rad * tuning.NEAR_ECHO_M) ** 2)
        beams = 1 + self.fit.channel[0].size / tuning.UNCROWDED_PAIRS
        return tuning.CROWDED_SHARE * unresolved / beams

    @cached_property
    def thermal_noise(self) -> float:
        """The part of the residual that the next snapshot will not repeat."""
        noise = self.fit.noise
        if not self.reciprocity and (share := _oversampled(self.link)[0]):
            return min(noise, max(1 - share, noise / 10))
        if self.reciprocity and self.reciprocity.noise < noise * (1 - 4 / self.fit.entries**0.5):
            return max(self.reciprocity.noise, tuning.LEAST_NOISE)
        return noise

    @property
    def dense_multipath(self) -> float:
        """The power of the signal that no fitted path explains."""
        return self.fit.noise - self.thermal_noise

    @property
    def is_unexplained(self) -> bool:
        """Whether the paths leave much more than the noise that the source states."""
        most = _STATED_WITHIN * _chance_excess(round(2 * self.fit.degrees_of_freedom))
        return self.fit.noise > most * self.link.stated_noise

    @cached_property
    def peaks(self) -> Peaks:
        """The link's likelihood."""
        return _peaks_of(self)


def measured_rows(link: Observation) -> np.ndarray:
    """The features behind each parameter of the link's paths, shape (parameter, 9). Shared."""
    weight = link.reverse.weight if link.reverse else 0.0
    return _rows(link.band.slopes.shape[1], weight, link.arrays, link.near_field_end)


@lru_cache(maxsize=256)
def _rows(
    timed: int, weight: float, arrays: tuple[ArrayManifold, ...], near_field_end: int | None
) -> np.ndarray:
    blocks = [np.zeros((timed, FEATURES))]
    blocks[0][:, :2] = 1.0, -weight
    for end, array in enumerate(arrays):
        blocks.append(np.zeros((array.rank + (end == near_field_end), FEATURES)))
        blocks[-1][: array.rank, DIRECTIONS[end]] = array.axes
        blocks[-1][array.rank :, CURVATURE] = 1.0
    rows = np.concatenate(blocks)
    rows.flags.writeable = False
    return rows


def _peaks_of(fitted: FittedLink) -> Peaks:
    link, fit = fitted.link, fitted.fit
    powers, which, strongest = fit.powers, [0], 0
    if len(powers) > 1:
        ranked = sorted(range(len(fit)), key=powers.__getitem__, reverse=True)
        strongest, least = ranked[0], tuning.FIRST_FAINTEST * powers[ranked[0]]
        which += [n for n in ranked[: tuning.MOST_PEAKS // 2 + 1] if n and powers[n] > least]
    candidates = [(fitted.best, path) for path in which]
    plane = link.near_field_end is None
    unit = _unit_covariances(fit, which, plane)
    if fitted.rivals and not fitted.has_echoes:
        candidates += [(each, 0) for each in fitted.rivals]
        unit = np.concatenate(
            [unit, *(_unit_covariances(r.fit, [0], plane) for r in fitted.rivals)]
        )

    noise, degrees = _local_noise(link, fit, strongest), 2 * fit.degrees_of_freedom
    noise += fitted.dense_multipath * (_oversampled(link)[1] - 1)
    stated = link.stated_noise == link.stated_noise and degrees < FEW_DEGREES
    unexplained = stated and fitted.is_unexplained
    if stated and not unexplained:
        noise = (degrees * noise + FEW_DEGREES * link.stated_noise) / (degrees + FEW_DEGREES)
        degrees += FEW_DEGREES
    # What one path leaves blurs it, but is no noise to hide it.
    unhidden = FEW_DEGREES / 2 * math.log(noise / link.stated_noise) if unexplained else 0.0
    among_echoes = fitted.has_echoes or unexplained or fitted.dense_multipath > fitted.thermal_noise
    thermal_share = min(fitted.thermal_noise / noise, 1.0)
    lasting_share = 1 - thermal_share + tuning.UNRESOLVED_SHARE * among_echoes
    # An echo at the offset d shifts a path by its amplitude times d, and shows only in d^2. So
    # those that noise hides in the main lobe add a multiple of the bound.
    lasting_share += (crowding := fitted.crowding)
    hidden_echoes = crowding * tuning.HIDDEN_ECHOES * len(fit.channel) / fit.channel.size

    rows, timed = measured_rows(link), link.band.spread_rad > 0
    size, log_ratio, table, delays_m = len(rows), [], [], []
    for each, path in candidates:
        level, parameters = noise * each.fit.noise / fit.noise, each.fit.paths[path].tolist()
        snr = fit.entries * each.fit.powers[path] / level
        seen = snr if each.pooled_snr is None else each.pooled_snr * fit.noise / noise
        likelihood = (degrees + size + 2) / 2 * math.log1p(2 * seen / degrees)
        log_ratio.append(likelihood - math.log1p(seen) - 1 + unhidden)
        # A fitted amplitude holds the noise of 1 + n/2 complex parameters, and is itself uncertain.
        excess = (snr + 1) / max(snr - 1 - size / 2, 0.5)
        scale = _small_sample_factor(size, round(degrees)) * excess * level
        origin = each.origin.tolist()
        delays_m.append(origin[DELAY] + parameters[0] * timed)
        origin[:2] = _delay_and_lag(fitted, delays_m[-1])
        table.append([scale, hidden_echoes / (2 * max(snr, 1)), *origin, *parameters])
    responses, first = _response_variances(fit, strongest, noise), int(timed and not link.timed)
    means, thermal, lasting, finest_rad = _moments(
        np.array(table), unit, rows, first, responses, fit.spreads, thermal_share, lasting_share
    )
    log_prior = [0.0] * len(candidates)
    if len(which) > 1:
        variances = [row[0] * each for row, each in zip(table, unit[:, 0, 0].tolist(), strict=True)]
        log_prior = _log_prior(link.band, delays_m, variances, [powers[n] for n in which])
    others = 1 - powers[strongest] / (sum(powers) + fitted.dense_multipath + 1e-300)
    blocked = tuning.BLOCKED_ALONE + tuning.BLOCKED_AMONG_ECHOES * others
    # Where no peak stands out from the noise, the direct path may as well be under it.
    hidden = 0.5 / (1 + math.exp(min(max(log_ratio) - math.log(4.0**size * fit.entries), 50)))
    return Peaks(
        [(each.fit, path) for each, path in candidates],
        means,
        rows[first:],
        thermal,
        lasting,
        finest_rad,
        log_ratio,
        log_prior,
        math.log(blocked + hidden),
        min(degrees, tuning.MULTIPATH_DEGREES) if among_echoes else degrees,
        noise,
    )


def _unit_covariances(fit: PathFit, which: list[int], plane: bool) -> np.ndarray:
    return fit.lone_covariance() if plane and len(fit) == 1 else fit.covariances(np.array(which))


@jit(**FAST)
def _moments(
    table: np.ndarray,
    unit: np.ndarray,
    rows: np.ndarray,
    first: int,
    responses: np.ndarray,
    spreads: np.ndarray,
    thermal_share: float,
    lasting_share: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """`means`, `thermal`, `lasting` and `finest_rad`, of the `rows` from `first` on.

    Args:
        table: For each peak: the factor on its `unit` covariance; the variance of RMS phase that it
            adds to `responses`; its delay and lag; the other features' origin; and its path.
    """
    shape, finest = (len(table), MOST_ROWS, MOST_ROWS), np.inf
    means, thermal, lasting = np.zeros((len(table), FEATURES)), np.zeros(shape), np.zeros(shape)
    for peak in range(len(table)):
        for i in range(FEATURES):
            means[peak, i] = table[peak, 2 + i]
            for row in range(len(rows) * (i > LAG)):
                means[peak, i] += table[peak, 2 + FEATURES + row] * rows[row, i]
        for i in range(MOST_ROWS):
            row = first + i
            if row >= len(rows):
                thermal[peak, i, i] = 1.0
                continue
            for j in range(len(rows) - first):
                covariance = table[peak, 0] * unit[peak, row, first + j]
                thermal[peak, i, j] = thermal_share * covariance
                lasting[peak, i, j] = lasting_share * covariance
            lasting[peak, i, i] += (responses[row] + table[peak, 1]) / spreads[row] ** 2
            finest = min(finest, (thermal[0, i, i] + lasting[0, i, i]) * spreads[row] ** 2)
    return means, thermal, lasting, math.sqrt(finest)


def _delay_and_lag(fitted: FittedLink, delay_m: float) -> tuple[float, float]:
    """Of a path, with each direction's delay within half a wrap of its coarse delay."""
    link, wrap_m = fitted.link, fitted.link.band.wrap_m
    if not (link.reverse and fitted.reciprocity):
        return math.remainder(delay_m, wrap_m), 0.0
    delay_m = math.remainder(delay_m + link.reverse.weight * fitted.reciprocity.lag_m, wrap_m)
    back_m = delay_m - link.reverse.lag_m - fitted.reciprocity.lag_m
    return delay_m, delay_m - math.remainder(back_m, wrap_m)


def _log_prior(
    band: Band, delays_m: list[float], variances: list[float], powers: list[float]
) -> list[float]:
    """The direct path tends to be strong, and where delays do not wrap nothing precedes it."""
    odds = [(power + 1e-30) ** tuning.DIRECT_POWER_LAW for power in powers]
    prior, artefact = odds.copy(), tuning.PRECURSOR_SHARE**tuning.DIRECT_POWER_LAW
    if band.spread_rad and band.wrap_m > 1.5 * tuning.ECHO_REACH_M:
        for own, other in itertools.permutations(range(len(powers)), 2):
            later_m = math.remainder(delays_m[own] - delays_m[other], band.wrap_m)
            later = math.erf(later_m / math.sqrt(8 * (variances[own] + variances[other]) + 1e-30))
            prior[own] *= 1 - max(later, 0) / (1 + artefact * odds[own] / odds[other])
    return [math.log(each / sum(prior) + 1e-30) for each in prior]


def _oversampled(link: Observation) -> tuple[float, float]:
    """The share of signal in a wide array's channel, and by how much the array oversamples it.

    Waves from any direction correlate as sin(k d) / (k d) between elements, and noise does not.
    """
    if (end := link.near_field_end) is None:
        return 0.0, 1.0
    nearest, apart_rad = link.arrays[end].neighbours
    if (expected := np.sinc(apart_rad / np.pi).mean()) < 4 / link.entries**0.5:
        return 0.0, 1.0
    seen = np.vdot(link.channel.take(nearest, axis=1 + end), link.channel).real / link.entries
    share = min(seen / expected, 1.0) if seen > 2 / link.entries**0.5 else 0.0
    return share, max(np.pi / float(np.median(apart_rad)), 1.0)


def _local_noise(link: Observation, fit: PathFit, path: int) -> float:
    """The residual's power-delay profile about a path, where that exceeds its mean."""
    bins = len(fit.channel)
    spatial = fit.channel.size // bins
    taps = max(3, -(-16 // spatial))
    if 2 * taps > bins or (len(fit) == 1 and not fit.focused and link.near_field_end is None):
        return fit.noise
    band, delays_m = link.band, fit.paths[:, 0].tolist()
    step_m, window = _taps(band, taps)
    middle_m = delays_m[path] + step_m * (taps / 2 - 1.25)
    inside = sum(
        abs(math.remainder(d - middle_m, band.wrap_m)) < step_m * taps / 2 for d in delays_m
    )
    count = taps * spatial * fit.entries / fit.channel.size
    count = max(count - inside * fit.paths.shape[1] / 2, count / 4)
    level = _gated_energy(window, band.centred, delays_m[path], fit.residual) / bins / count
    least = 1.0 if len(fit) > 1 else _chance_excess(round(2 * count))
    return level if level > least * fit.noise else fit.noise


@jit(**FAST)
def _gated_energy(
    filters: np.ndarray, wavenumbers: np.ndarray, delay_m: float, residual: np.ndarray
) -> float:
    """The energy that `filters`, shape (tap, frequency), pass once moved to a delay."""
    moved = np.empty(filters.shape, np.complex128)
    for f in range(len(wavenumbers)):
        turn = complex(math.cos(wavenumbers[f] * delay_m), math.sin(wavenumbers[f] * delay_m))
        for tap in range(len(filters)):
            moved[tap, f] = filters[tap, f] * turn
    energy = 0.0
    for value in np.dot(moved, residual.reshape(len(wavenumbers), -1)).flat:
        energy += value.real**2 + value.imag**2
    return energy


@lru_cache(maxsize=64)
def _taps(band: Band, count: int) -> tuple[float, np.ndarray]:
    """The spacing of independent delays, and the matched filters of a few from just before zero."""
    step_m = math.pi / math.sqrt(3) / band.spread_rad
    return step_m, np.exp(1j * step_m * (np.arange(count)[:, None] - 0.75) * band.centred)


def _response_variances(fit: PathFit, path: int, noise: float) -> np.ndarray:
    """What ripple, or an array response that is off for this link alone, does to each parameter.

    Such an error scatters along one axis only. Its slope is hidden in the fit, and is as large as
    the scatter that shows. The unit is RMS phase, squared.
    """
    if not fit.focused:
        return np.zeros(len(fit.spreads))
    variances = []
    chance = noise / (fit.entries * fit.powers[path] + 1e-30)
    for slopes, power in zip(fit.slopes, fit.deviations(path).powers, strict=True):
        count, rank = slopes.shape
        degrees, excess = 2 * count - 2 - rank, 0.0
        if degrees > 0 and count < fit.channel.size:
            level, expected = 2 * power / degrees, chance * count
            excess = level - expected if level > expected * _chance_excess(degrees) else 0.0
        variances += [excess / 2 / count] * rank
    return np.array(variances, float)


@lru_cache(maxsize=1024)
def _chance_excess(degrees: int) -> float:
    return float(chdtri(max(degrees, 1), _SIGNIFICANT) / max(degrees, 1))


@lru_cache(maxsize=1024)
def _small_sample_factor(size: int, degrees: int) -> float:
    """A noise level from few entries gives an F distribution. This matches its 95% region."""
    size = max(size, 1)
    return float(size * fdtri(size, max(degrees, 1), 0.95) / chdtri(size, 0.05))
