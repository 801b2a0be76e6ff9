"""Finding a channel's specular paths: a beamformer on a grid, then successive cancellation."""

import math

import numpy as np

from hwsync.estimator.compiling import FAST, jit
from hwsync.estimator.core import tuning
from hwsync.estimator.links.echoes import Optics
from hwsync.estimator.links.manifolds import ArrayManifold, phasor
from hwsync.estimator.links.multipath import PathFit, Slopes, fit_amplitudes, steering
from hwsync.estimator.links.observations import Observation

_GRID_LOSS = 0.75  # of a peak's power, typically, at the nearest point of the grid
_VISIBLE = 1.3  # squared cosines up to which a rough peak may be a real direction
_FEIGNED_OVERLAP = 0.25
_SIDELOBE = 0.1  # of the highest peak: a lower one may be its sidelobe, and waits a round
_ROWS = 40  # of delay and first beam, the strongest, that get a second beam
_MAIN_LOBE_RAD = 2.0  # RMS phase from a peak to a uniform array's first null, and a little more


def slopes_of(link: Observation) -> Slopes:
    """The plane-wave model's phase slopes."""
    return link.band.slopes, link.arrays[0].slopes, link.arrays[1].slopes


def detection_threshold(link: Observation) -> float:
    """The log-likelihood that the highest peak of pure noise seldom reaches.

    A search in d continuous parameters over N entries finds about N (pi x / 3)^(d/2) exp(-x) peaks
    above x (Adler, "The geometry of random fields", 1981).
    """
    dimensions, level = sum(each.shape[1] for each in slopes_of(link)), 10.0
    for _ in range(3):
        level = math.log(link.entries / tuning.FALSE_PATHS) + dimensions / 2 * math.log(level)
    return level


def spectrum_peaks(
    link: Observation,
    channel: np.ndarray,
    count: int,
    arrays: tuple[ArrayManifold, ArrayManifold] | None = None,
    exhaustive: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The beamformer's strongest separate peaks: parameters (peak, n), and |psi^H z|^2 / N.

    Unless `exhaustive`, the smaller array's beams are formed only where the larger one's hold most.
    """
    rx, tx = arrays or link.arrays
    bins, rows, columns = channel.shape
    delays_m, profile = link.band.spectrum(channel.reshape(bins, -1), link.window_m)
    profile = profile.reshape(-1, rows, columns)
    first, second = (tx, rx) if columns >= rows else (rx, tx)
    if columns < rows:
        profile = profile.transpose(0, 2, 1)
    beams = (profile.reshape(-1, profile.shape[2]) @ first.grid_beams).reshape(
        len(delays_m), profile.shape[1], -1
    )
    energy = _row_energy(beams).ravel()
    most = _ROWS * (50 if exhaustive else 1 + count // 4) * (8 if second.rank == 0 else 1)
    chosen = np.argpartition(-energy, most)[:most] if most < len(energy) else np.arange(len(energy))
    delay, beam = np.divmod(chosen, beams.shape[2])
    cells = beams[delay, :, beam] @ second.grid_beams
    timed = link.band.slopes.shape[1]
    places = np.concatenate([delays_m[delay, None][:, :timed], first.grid[beam]], axis=1)
    spreads = np.concatenate([[link.band.spread_rad][:timed], first.spread_rad])
    period = link.band.wrap_m * link.band.spread_rad if timed else np.inf
    row, column, power = _separate_maxima(
        cells, places * spreads, second.grid * second.spread_rad, period, count
    )
    ends = [places[row, timed:], second.grid[column]]
    parts = [places[row, :timed], *(ends[::-1] if columns >= rows else ends)]
    return np.concatenate(parts, axis=1), power / link.entries


def strongest_paths(link: Observation) -> tuple[PathFit, list[PathFit]]:
    """The strongest path, and the other peaks that would explain the channel about as well.

    Those are sidelobes of a sparse array, or on a faint link any peak of the noise.
    """
    slopes = slopes_of(link)
    places, power = spectrum_peaks(link, link.channel, 3)
    faint = power[0] < 2 * tuning.RIVAL_PEAK_GAP and link.entries > 4 * tuning.RIVAL_PEAK_GAP
    if faint:
        places, power = spectrum_peaks(link, link.channel, tuning.MOST_PEAKS, exhaustive=True)
    fits = [
        fit_amplitudes(link.channel, link.measured, slopes, place[None]).optimised(6)
        for place in _separate(slopes, places[power > (0.3 if faint else 0.5) * power[0]], 0.9)
    ]
    fits.sort(key=lambda fit: fit.energy)
    again = np.tril(_overlaps(slopes, np.array([fit.parameters[0] for fit in fits])) > 0.9, -1)
    best, *others = (fit for fit, row in zip(fits, again, strict=True) if not row.any())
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
        count = min(2 * len(fit) - 1, most - len(fit), 12)
        places, power = spectrum_peaks(link, fit.residual, count + 4 * (response > 0))
        if response:
            vectors = steering(fit.slopes, np.concatenate([fit.parameters[:1], places]))
            overlaps = np.sort([np.abs(v[1:, 0] @ v[0, 0].conj()) / v.shape[2] for v in vectors], 0)
            feigned = response * link.entries * abs(fit.amplitudes[0]) ** 2
            real = (overlaps[1] * overlaps[2] < _FEIGNED_OVERLAP) | (power > feigned)
            if not real.any():
                break
            places, power = places[real][:count], power[real][:count]
        # A likelihood ratio with the noise level unknown, so it holds for few entries too.
        level = threshold - tuning.ECHOES_BEGET * (len(fit) > 1)
        least = -math.expm1(-level / max(fit.degrees_of_freedom - size / 2, 0.5)) * fit.energy
        new = power > max(_GRID_LOSS * least, faintest * link.entries, _SIDELOBE * power[0])
        if not new.any():
            break
        places = _separate(fit.slopes, places[new])
        if fit.optics is not None:
            places = unaliased(link, fit.residual, fit.optics, places)
        grown = settled(fit.grown(places))
        if grown.energy > fit.energy - least:
            break
        fit = grown
    return (
        fit if len(fit) == before or fit.optics is None else fit.optimised(tuning.FINAL_STEPS, 0.5)
    )


def settled(fit: PathFit) -> PathFit:
    """After as many steps as its size makes cheap.

    A close pair converges slowly, and what it leaves meanwhile would be taken for more paths.
    """
    if fit.optics is not None and len(fit) <= tuning.FEW_PATHS:
        return fit.optimised(2 * tuning.FINAL_STEPS, 0.02)
    return fit.optimised(tuning.STEPS_PER_ROUND, 3.0)


def unaliased(
    link: Observation, channel: np.ndarray, optics: Optics, places: np.ndarray
) -> np.ndarray:
    """The paths, each at that one of its spatial aliases whose squint fits `channel` best."""
    if not optics.squint.any():
        return places
    places, first, slopes = places.copy(), link.band.slopes.shape[1], slopes_of(link)
    parts = [slice(first, first := first + array.rank) for array in link.arrays]
    options = [
        places[:, None, part] + a.aliases for part, a in zip(parts, link.arrays, strict=True)
    ]
    visible = [np.vecdot(each, each) < _VISIBLE for each in options]
    doubted = visible[0][:, 1:].any(axis=1) | visible[1][:, 1:].any(axis=1)
    for path in np.flatnonzero(doubted).tolist():
        rx, tx = (
            each[path, seen[path] | (np.arange(len(seen[path])) == 0)]
            for each, seen in zip(options, visible, strict=True)
        )
        scale = -(1 + optics.squint)[:, None, None]
        beams = phasor(scale * (rx @ slopes[1].T)) @ (channel * optics.defocus.conj())
        beams = beams @ phasor(scale * (slopes[2] @ tx.T))
        bins = np.exp(-1j * slopes[0] @ places[path, : parts[0].start])
        best = np.abs(bins @ beams.reshape(len(bins), -1)).argmax()
        places[path, parts[0]], places[path, parts[1]] = rx[best // len(tx)], tx[best % len(tx)]
    return places


def _separate(slopes: Slopes, places: np.ndarray, most_overlap: float = 0.7) -> np.ndarray:
    """Without those that have about the steering vector of an earlier one, as aliases do."""
    return places[~np.tril(_overlaps(slopes, places) > most_overlap, -1).any(axis=1)]


def _overlaps(slopes: Slopes, places: np.ndarray) -> np.ndarray:
    overlaps = np.ones((len(places), len(places)))
    for vectors in steering(slopes, places) if len(places) > 1 else ():
        overlaps *= np.abs(vectors[:, 0] @ vectors[:, 0].T.conj()) / vectors.shape[2]
    return overlaps


@jit(**FAST)
def _row_energy(beams: np.ndarray) -> np.ndarray:
    energy = np.zeros((beams.shape[0], beams.shape[2]), np.float32)
    for delay in range(beams.shape[0]):
        for element in range(beams.shape[1]):
            for beam in range(beams.shape[2]):
                value = beams[delay, element, beam]
                energy[delay, beam] += value.real * value.real + value.imag * value.imag
    return energy


@jit(**FAST)
def _separate_maxima(
    cells: np.ndarray, rows_rad: np.ndarray, columns_rad: np.ndarray, period_rad: float, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Greedy maxima of |cells|^2, each outside the main lobes of those before."""
    power = np.empty(cells.shape, np.float32)
    for row in range(cells.shape[0]):
        for column in range(cells.shape[1]):
            power[row, column] = cells[row, column].real ** 2 + cells[row, column].imag ** 2
    rows, columns, peaks = np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count)
    for found in range(count):
        for row in range(cells.shape[0]):
            for column in range(cells.shape[1]):
                if power[row, column] > peaks[found]:
                    rows[found], columns[found], peaks[found] = row, column, power[row, column]
        for row in range(cells.shape[0]):
            apart = 0.0
            for axis in range(rows_rad.shape[1]):
                offset = abs(rows_rad[row, axis] - rows_rad[rows[found], axis])
                apart += (min(offset, abs(period_rad - offset)) if axis == 0 else offset) ** 2
            if apart < _MAIN_LOBE_RAD**2:
                for column in range(cells.shape[1]):
                    total = apart
                    for axis in range(columns_rad.shape[1]):
                        total += (
                            columns_rad[column, axis] - columns_rad[columns[found], axis]
                        ) ** 2
                    if total < _MAIN_LOBE_RAD**2:
                        power[row, column] = 0
    return rows, columns, peaks
