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

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import chdtri, fdtri, ndtr

from hwsync.estimator.core import tuning
from hwsync.estimator.links.multipath import PathFit
from hwsync.estimator.links.observations import Observation

FEATURES, MOST_ROWS = 9, 8
DELAY, LAG, CURVATURE = 0, 1, 8
DIRECTIONS = slice(2, 5), slice(5, 8)
FEW_DEGREES = 40  # policy: a residual of fewer real numbers gives the noise level badly
_STATED_WITHIN = 2.0  # prior: the factor by which a stated noise level may be off
_SIGNIFICANT = 1e-3  # tail probability from which a residual is more than noise


@dataclass(frozen=True, eq=False)
class Reciprocity:
    """What comparing a pair's two directions gives.

    Attributes:
        lag_m, phase_rad: Corrections to those of `Reverse`, with their variances.
        noise: The thermal noise in the pair's channel.
    """

    lag_m: float
    lag_variance: float
    phase_rad: float
    phase_variance: float
    noise: float


@dataclass(frozen=True, eq=False)
class Focused:
    """A fit, and the features at which its parameters are zero. Those matter in the near field."""

    fit: PathFit
    origin: np.ndarray = field(default_factory=lambda: np.zeros(FEATURES))
    pooled_snr: float | None = None  # of a weak link, from all links to the same source


@dataclass(frozen=True, eq=False)
class Peaks:
    """The candidates for a link's direct path. Every array has the leading axis (peak,).

    Attributes:
        sources: Each peak's fit and path number.
        means: The features, shape (peak, 9).
        rows: The combinations of features that are measured, shape (row, 9).
        thermal, lasting: Covariances of those rows, from noise and from what repeats itself.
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
    log_ratio: np.ndarray
    log_prior: np.ndarray
    log_floor: float
    degrees: float
    noise: float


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
        return len(self.fit) > 1

    @property
    def blurred(self) -> bool:
        """Whether the arrays and the band are too small to part a room's echoes."""
        return bool(self.fit.spreads.prod() < tuning.RESOLVING)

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


def reciprocity_of(link: Observation, residual: np.ndarray) -> tuple[Reciprocity, float]:
    """The pair's `Reciprocity`, and the reverse direction's best weight, given a fit's residual.

    The difference of the two directions is regressed on a Wiener estimate of the channel, so the
    echoes add to the clocks' accuracy even where they are not fitted.
    """
    assert link.reverse is not None
    weight, difference = link.reverse.weight, link.reverse.difference
    bins, entries = len(difference), link.entries
    energy, left = np.vdot(difference, difference).real, np.vdot(residual, residual).real + 1e-30
    template = link.channel - min(energy * weight * (1 - weight) / left, 1.0) * residual
    template, flat = template.reshape(bins, -1), difference.reshape(bins, -1)
    power, products = np.vecdot(template, template).real + 1e-30, np.vecdot(template, flat)
    total, gain = power.sum(), products.sum() / power.sum()
    wavenumbers = link.band.centred - (middle := link.band.centred @ power / total)
    information = power @ wavenumbers**2 + 1e-30
    lag_m = -(products.imag @ wavenumbers) / information if link.band.spread_rad else 0.0
    energy -= abs(gain) ** 2 * total + lag_m**2 * information
    noise = max(energy / (entries - 1.5), 4 * tuning.LEAST_NOISE)
    shift = np.vdot(residual, difference).real / (noise * entries)
    if abs(shift) < max(0.1, 4 * math.sqrt(left / noise / 2) / entries):
        shift = 0.0
    found = Reciprocity(
        lag_m,
        noise / information / 2,
        -gain.imag - middle * lag_m,
        noise / total / 2,
        noise * weight * (1 - weight),
    )
    return found, min(max(weight + shift, 0.01), 0.99)


def measured_rows(link: Observation) -> np.ndarray:
    """The features behind each parameter of the link's paths, shape (parameter, 9)."""
    blocks = [np.zeros((link.band.slopes.shape[1], FEATURES))]
    blocks[0][:, :2] = 1.0, -link.reverse.weight if link.reverse else 0.0
    for end, array in enumerate(link.arrays):
        blocks.append(np.zeros((array.rank + (end == link.near_field_end), FEATURES)))
        blocks[-1][: array.rank, DIRECTIONS[end]] = array.axes
        blocks[-1][array.rank :, CURVATURE] = 1.0
    return np.concatenate(blocks)


def _peaks_of(fitted: FittedLink) -> Peaks:
    link, fit = fitted.link, fitted.fit
    power = np.abs(fit.amplitudes) ** 2
    which = np.argsort(-power)[: tuning.MOST_PEAKS // 2 + 1]
    which = which[power[which] > tuning.FIRST_FAINTEST * power.max()]
    which = np.concatenate([[0], which[which != 0]])
    rivals = () if fitted.has_echoes else fitted.rivals
    sources = [(fit, path) for path in which.tolist()] + [(each.fit, 0) for each in rivals]
    origins = np.array([fitted.best.origin] * len(which) + [each.origin for each in rivals])
    paths = np.array([source.paths[path] for source, path in sources])
    unit = [fit.covariances(which), *(each.fit.covariances(which[:1]) for each in rivals)]
    covariances, size = np.concatenate(unit)[:, :-2, :-2], paths.shape[1] - 2
    power = np.vecdot(paths[:, -2:], paths[:, -2:])

    strongest = int(which[power[: len(which)].argmax()])
    noise, degrees = _local_noise(link, fit, strongest), 2 * fit.degrees_of_freedom
    noise += fitted.dense_multipath * (_oversampled(link)[1] - 1)
    stated = link.stated_noise == link.stated_noise and degrees < FEW_DEGREES
    if stated and not fitted.is_unexplained:
        noise = (degrees * noise + FEW_DEGREES * link.stated_noise) / (degrees + FEW_DEGREES)
        degrees += FEW_DEGREES
    levels = np.array([noise] * len(which) + [noise * r.fit.noise / fit.noise for r in rivals])
    snr = fit.entries * power / levels
    seen = snr
    if fitted.best.pooled_snr is not None:
        seen = np.array([each.pooled_snr for each in (fitted.best, *rivals)]) * fit.noise / noise
    log_ratio = (degrees + size + 2) / 2 * np.log1p(2 * seen / degrees) - np.log1p(seen) - 1
    if stated and fitted.is_unexplained:  # the rest blurs the path, but is no noise to hide it
        log_ratio += FEW_DEGREES / 2 * math.log(noise / link.stated_noise)
    # A fitted amplitude holds the noise of 1 + n/2 complex parameters, and is itself uncertain.
    excess = (
        _small_sample_factor(size, round(degrees)) * (snr + 1) / np.maximum(snr - 1 - size / 2, 0.5)
    )
    covariances = covariances * (excess * levels)[:, None, None]
    echoed = fitted.has_echoes or (stated and fitted.is_unexplained)
    among_echoes = echoed or fitted.dense_multipath > fitted.thermal_noise
    thermal_share = min(fitted.thermal_noise / noise, 1.0)
    lasting = covariances * (1 - thermal_share + tuning.UNRESOLVED_SHARE * among_echoes)
    if fitted.has_echoes:
        # Echoes that the band cannot part from a path crowd its main lobe, and the fit finds only
        # some. One at the offset d shifts the path by its amplitude times d, and shows only in d^2.
        # So those that noise hides add a multiple of the bound, and fewer the larger the arrays.
        crowding = 1 / (1 + (link.band.spread_rad * tuning.NEAR_ECHO_M) ** 2)
        bounds = np.eye(size) / (2 * np.maximum(snr, 1)[:, None, None] * fit.spreads**2)
        hidden = tuning.HIDDEN_ECHOES / fit.channel[0].size ** 0.75
        lasting += crowding * (tuning.CROWDED_SHARE * covariances + hidden * bounds)
    if fit.focused:
        lasting += np.diag(_response_variances(fit, strongest, noise))

    rows = measured_rows(link)
    means = origins + paths[:, :-2] @ np.where(np.arange(FEATURES) == LAG, 0, rows)
    log_prior = _log_prior(link, means[:, DELAY], covariances, power, len(which))
    _place_delays(fitted, means)
    kept = slice(int(link.band.spread_rad > 0 and not link.timed), None)
    signal = np.vdot(fit.amplitudes, fit.amplitudes).real + fitted.dense_multipath + 1e-300
    others = 1 - power[: len(which)].max() / signal
    blocked = tuning.BLOCKED_ALONE + tuning.BLOCKED_AMONG_ECHOES * others
    # Where no peak stands out from the noise, the direct path may as well be under it.
    hidden = 0.5 / (1 + math.exp(min(log_ratio.max() - math.log(4.0**size * fit.entries), 50)))
    return Peaks(
        sources,
        means,
        rows[kept],
        thermal_share * covariances[:, kept, kept],
        lasting[:, kept, kept],
        log_ratio,
        log_prior,
        math.log(blocked + hidden),
        min(degrees, tuning.MULTIPATH_DEGREES) if among_echoes else degrees,
        noise,
    )


def _place_delays(fitted: FittedLink, means: np.ndarray) -> None:
    """Fill in the lag, and put each direction's delay within half a wrap of its coarse delay."""
    link, band = fitted.link, fitted.link.band
    lag_m = 0.0
    if link.reverse and fitted.reciprocity:
        lag_m = link.reverse.lag_m + fitted.reciprocity.lag_m
        means[:, DELAY] += link.reverse.weight * fitted.reciprocity.lag_m
    means[:, DELAY] = band.folded(means[:, DELAY])
    if link.reverse:
        means[:, LAG] = means[:, DELAY] - band.folded(means[:, DELAY] - lag_m)


def _log_prior(
    link: Observation, delays_m: np.ndarray, covariances: np.ndarray, power: np.ndarray, count: int
) -> np.ndarray:
    """The direct path tends to be strong, and where delays do not wrap nothing precedes it.

    The first `count` peaks exist side by side; the others are alternatives to them.
    """
    prior = np.ones(len(power))
    if count == 1:
        return np.log(prior)
    power = power[:count] + 1e-30
    prior[:count] = (power / power.max()) ** tuning.DIRECT_POWER_LAW
    if link.band.spread_rad and link.band.wrap_m > 1.5 * tuning.ECHO_REACH_M:
        variances = 4 * covariances[:count, 0, 0]
        later_m = link.band.folded(delays_m[:count, None] - delays_m[:count])
        later = 2 * ndtr(later_m / np.sqrt(variances[:, None] + variances + 1e-30)) - 1
        real = 1 / (
            1 + (tuning.PRECURSOR_SHARE * power[:, None] / power) ** tuning.DIRECT_POWER_LAW
        )
        prior[:count] *= (1 - np.maximum(later, 0) * real).prod(axis=1)
    return np.log(prior / prior.sum() + 1e-30)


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
    bins, spatial = len(fit.channel), fit.channel[0].size
    taps = max(3, -(-16 // spatial))
    if 2 * taps > bins or (len(fit) == 1 and not fit.focused and link.near_field_end is None):
        return fit.noise
    step_m, delays_m = math.pi / math.sqrt(3) / link.band.spread_rad, fit.parameters[:, 0]
    places_m = delays_m[path] + step_m * (np.arange(taps) - 0.75)
    profile = np.exp(1j * places_m[:, None] * link.band.centred) @ fit.residual.reshape(bins, -1)
    inside = np.abs(link.band.folded(delays_m - places_m.mean())) < step_m * taps / 2
    count = taps * spatial * fit.entries / fit.channel.size
    count = max(count - inside.sum() * fit.paths.shape[1] / 2, count / 4)
    level = np.vdot(profile, profile).real / bins / count
    least = 1.0 if len(fit) > 1 else _chance_excess(round(2 * count))
    return level if level > least * fit.noise else fit.noise


def _response_variances(fit: PathFit, path: int, noise: float) -> np.ndarray:
    """What ripple, or an array response that is off for this link alone, does to each parameter.

    Such an error scatters along one axis only. Its slope is hidden in the fit, and is as large as
    the scatter that shows.
    """
    rx, tx = fit.deviations(path)
    variances = []
    for slopes, scatter in zip(fit.slopes, (rx.mean(1), rx.mean(0), tx.mean(0)), strict=True):
        degrees, excess = 2 * len(scatter) - 2 - slopes.shape[1], 0.0
        if degrees > 0 and len(scatter) < fit.channel.size:
            expected = noise * len(scatter) / (fit.entries * abs(fit.amplitudes[path]) ** 2 + 1e-30)
            level = 2 * np.vdot(scatter, scatter).real / degrees
            excess = level - expected if level > expected * _chance_excess(degrees) else 0.0
        variances += [excess / 2 / len(scatter)] * slopes.shape[1]
    return np.array(variances) / fit.spreads**2


@lru_cache(maxsize=1024)
def _chance_excess(degrees: int) -> float:
    return float(chdtri(max(degrees, 1), _SIGNIFICANT) / max(degrees, 1))


@lru_cache(maxsize=1024)
def _small_sample_factor(size: int, degrees: int) -> float:
    """A noise level from few entries gives an F distribution. This matches its 95% region."""
    size = max(size, 1)
    return float(size * fdtri(size, max(degrees, 1), 0.95) / chdtri(size, 0.05))
