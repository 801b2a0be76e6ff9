"""Finding a channel's specular paths by successive cancellation."""

import itertools
import math
from functools import lru_cache

import numpy as np

from hwsync.estimator.compiling import EXACT, FAST, jit
from hwsync.estimator.core import tuning
from hwsync.estimator.links.beamformer import spectrum_peaks
from hwsync.estimator.links.echoes import Optics, runs_of, subtract_echoes
from hwsync.estimator.links.manifolds import ArrayManifold, Band
from hwsync.estimator.links.multipath import PathFit, fit_alone, target_of
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.path_model import Slopes, Target, overlaps

_GRID_LOSS = 0.75  # of a peak's power, typically, at the nearest point of the grid
_VISIBLE = 1.3  # squared cosines up to which a rough peak may be a real direction
_FEIGNED_OVERLAP = 0.25
_SIDELOBE = 0.1  # of the highest peak: a lower one may be its sidelobe, and waits a round


def slopes_of(link: Observation) -> Slopes:
    """The plane-wave model's phase slopes."""
    return link.band.slopes, link.arrays[0].slopes, link.arrays[1].slopes


def unfocused(link: Observation) -> Target:
    """The link's channel, for fits of narrowband plane waves."""
    optics = Optics(runs_of(link.band, link.arrays, False))
    return target_of(link.channel, link.measured, slopes_of(link), optics)


def detection_threshold(link: Observation) -> float:
    """The log-likelihood that the highest peak of pure noise seldom reaches.

    A search in d continuous parameters over N entries finds about N (pi x / 3)^(d/2) exp(-x) peaks
    above x (Adler, "The geometry of random fields", 1981).
    """
    rx, tx = link.arrays
    return _threshold(link.entries, link.band.slopes.shape[1] + rx.rank + tx.rank)


@lru_cache(maxsize=256)
def _threshold(entries: int, dimensions: int) -> float:
    level = 10.0
    for _ in range(3):
        level = math.log(entries / tuning.FALSE_PATHS) + dimensions / 2 * math.log(level)
    return level


def strongest_paths(link: Observation) -> tuple[PathFit, list[PathFit]]:
    """The strongest path, and the other peaks that would explain the channel about as well.

    Those are sidelobes of a sparse array, or on a faint link any peak of the noise.
    """
    target = unfocused(link)
    places, power = spectrum_peaks(link, link.channel, 3)
    faint = power[0] < 2 * tuning.RIVAL_PEAK_GAP and link.entries > 4 * tuning.RIVAL_PEAK_GAP
    if faint:
        places, power = spectrum_peaks(link, link.channel, tuning.MOST_PEAKS, exhaustive=True)
    high = power > (0.3 if faint else 0.5) * power[0]
    if not high[1]:
        return fit_alone(target, places[0], 6), []
    places = places[high]
    fits = [fit_alone(target, place, 6) for place in places[_separate(target.slopes, places, 0.9)]]
    fits.sort(key=lambda fit: fit.energy)
    new = _separate(target.slopes, np.array([fit.parameters[0] for fit in fits]), 0.9)
    best, *others = itertools.compress(fits, new)
    limit = best.energy * math.exp(min(tuning.RIVAL_PEAK_GAP / best.degrees_of_freedom, 50))
    return best, [fit for fit in others if fit.energy < limit]


def with_echoes(
    link: Observation, fit: PathFit, most: int, faintest: float, response: float = 0.0
) -> PathFit:
    """The fit with every further path that stands out from its residual. The first path stays.

    Args:
        most: How many paths there may be.
        faintest: The least power of a path, as a share of the channel's.
        response: The same for a path that an error of the arrays' response to the first path could
            feign. Such an error lies along one axis, so it shares that path's other two factors.
    """
    size = fit.paths.shape[1]
    most = min(most, int(2 * link.entries * tuning.MOST_PARAMETERS_SHARE / size))
    before, threshold = len(fit), detection_threshold(link)
    for _ in range(tuning.DETECTION_ROUNDS):
        if len(fit) >= most or fit.energy < faintest * link.entries:
            break
        count = min(2 * len(fit) - 1, most - len(fit), tuning.PATHS_PER_ROUND)
        places, power = spectrum_peaks(link, fit.residual, count + 4 * (response > 0))
        if response:
            feigned = response * link.entries * fit.powers[0]
            places, power = _unfeigned(fit.slopes, fit.paths[0], places, power, feigned)
            if not len(power):
                break
        # A likelihood ratio with the noise level unknown, so it holds for few entries too.
        level = threshold - tuning.ECHOES_BEGET * (len(fit) > 1)
        least = -math.expm1(-level / max(fit.degrees_of_freedom - size / 2, 0.5)) * fit.energy
        powers = power.tolist()[:count]  # in falling order
        lowest = max(_GRID_LOSS * least, faintest * link.entries, _SIDELOBE * powers[0])
        if not (count := sum(each > lowest for each in powers)):
            break
        new = _separate(fit.slopes, places[:count], 0.7).nonzero()[0]
        places, powers = places.take(new, 0), [powers[n] for n in new.tolist()]
        # Only the squint tells aliases apart, and that of a faint path is under the noise.
        mismatch, noise = _alias_mismatch(link.band, link.arrays), tuning.PATH_KEPT_SNR * fit.noise
        if clear := sum(each * mismatch > noise for each in powers):
            places[:clear] = unaliased(link, fit.target, fit.residual, places[:clear])
        grown = fit.grown(places)
        last = fit.focused and len(grown) >= tuning.MOST_PATHS
        grown = _finished(grown) if last else settled(grown)
        if grown.energy > fit.energy - least:
            break
        if last:
            return grown
        fit = grown
    return _finished(fit) if len(fit) != before and fit.focused else fit


def _finished(fit: PathFit) -> PathFit:
    return fit.optimised(tuning.FINAL_STEPS, *tuning.SETTLED_NATS)


def settled(fit: PathFit) -> PathFit:
    """After as many steps as its size makes cheap.

    A close pair converges slowly, and what it leaves meanwhile would be taken for more paths.
    """
    if fit.focused and len(fit) <= tuning.FEW_PATHS:
        return fit.optimised(2 * tuning.FINAL_STEPS, 0.02)
    return fit.optimised(tuning.STEPS_PER_ROUND, 3.0)


@lru_cache(maxsize=256)
def _alias_mismatch(band: Band, arrays: tuple[ArrayManifold, ...]) -> float:
    """The most of a path's power that squint leaves unfitted if it is put at an alias."""
    turns_rad = [np.linalg.norm(a.aliases * a.spread_rad, axis=1).max() for a in arrays]
    return min((math.hypot(*turns_rad) * band.spread_rad / band.carrier) ** 2, 1.0)


def unaliased(
    link: Observation, target: Target, residual: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """The paths, each at that one of its spatial aliases whose squint fits `residual` best."""
    if not (target.optics.runs.squint and link.band.spread_rad):
        return places
    (rx, tx), places = link.arrays, np.ascontiguousarray(places)
    tried, changed = _aliases(places, rx.aliases, tx.aliases)
    if not len(tried):
        return places
    matches = np.empty(tried.shape)  # a silent path's gradient ends with its correlation
    subtract_echoes(residual.flatten(), target.measured.reshape(-1), target.optics, tried, matches)
    return _best_aliases(places, tried, changed, matches)


@jit(**FAST)
def _best_aliases(
    places: np.ndarray, tried: np.ndarray, changed: np.ndarray, matches: np.ndarray
) -> np.ndarray:
    chosen, best = places.copy(), np.zeros(places.shape)
    for trial in range(len(tried)):
        path, power = changed[trial, 0], matches[trial, -2] ** 2 + matches[trial, -1] ** 2
        for i in range(changed[trial, 1], changed[trial, 2]):
            if power > best[path, i]:
                chosen[path, i], best[path, i] = tried[trial, i], power
    return chosen


@jit(**FAST)
def _aliases(places: np.ndarray, rx: np.ndarray, tx: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Silent paths at the real aliases, if there are any; and each one's path and moved parameters.

    Each end is tried by itself, since what squint costs the two is a product.
    """
    most, size, count = len(places) * (len(rx) + len(tx)), places.shape[1], 0
    tried, changed = np.zeros((most, size + 2)), np.empty((most, 3), np.int64)
    for end in range(2):
        shifts, last = (tx, size) if end else (rx, size - tx.shape[1])
        first = last - shifts.shape[1]
        for path in range(len(places)):
            start = count
            for alias in range(len(shifts)):
                squares = 0.0
                for i in range(size):
                    tried[count, i] = places[path, i]
                for i in range(first, last):
                    tried[count, i] += shifts[alias, i - first]
                    squares += tried[count, i] ** 2
                changed[count, 0], changed[count, 1], changed[count, 2] = path, first, last
                count += alias == 0 or squares < _VISIBLE
            count -= count == start + 1
    return tried[:count], changed[:count]


@jit(**EXACT)
def _unfeigned(
    slopes: Slopes, path: np.ndarray, places: np.ndarray, power: np.ndarray, feigned: float
) -> tuple[np.ndarray, np.ndarray]:
    """The peaks, less those up to the power `feigned` that share two of a path's three factors."""
    both, powers, count = np.empty((len(places) + 1, places.shape[1])), power.copy(), 0
    for n in range(len(both)):
        for i in range(both.shape[1]):
            both[n, i] = places[n - 1, i] if n else path[i]
    shared = overlaps(slopes, both)
    for n in range(len(places)):
        a, b, c = abs(shared[0, 0, n + 1]), abs(shared[1, 0, n + 1]), abs(shared[2, 0, n + 1])
        if max(a * b, b * c, a * c) < _FEIGNED_OVERLAP or power[n] > feigned:
            for i in range(both.shape[1]):
                both[count, i] = places[n, i]
            powers[count], count = power[n], count + 1
    return both[:count], powers[:count]


@jit(**EXACT)
def _separate(slopes: Slopes, places: np.ndarray, most_overlap: float) -> np.ndarray:
    """False for those that have about the steering vector of an earlier one, as aliases do."""
    shared, new = overlaps(slopes, places), np.ones(len(places), np.bool_)
    for a in range(len(places)):
        for b in range(a):
            product = shared[0, a, b] * shared[1, a, b] * shared[2, a, b]
            new[a] &= product.real**2 + product.imag**2 <= most_overlap**2
    return new


def precompile(fit: PathFit, places: np.ndarray, aliases: np.ndarray) -> None:
    """Call the compiled choices among peaks, some of which few snapshots need."""
    _unfeigned(fit.slopes, fit.paths[0], places, np.ones(len(places)), 0.0)
    _separate(fit.slopes, places, 1.0)
    tried, changed = _aliases(places, aliases, aliases)
    _best_aliases(places, tried, changed, tried)
    overlaps(fit.slopes, places)
    flat, measured = fit.residual.flatten(), fit.target.measured.reshape(-1)
    subtract_echoes(flat, measured, fit.target.optics, fit.paths, fit.paths.copy())
