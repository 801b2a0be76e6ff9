"""Finding each link's paths: search a grid, fit, and go on while the residual holds more."""

import copy
from dataclasses import dataclass

import numpy as np

from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.paths import PathModel, Paths, damped, energy

_FALSE_ALARMS = 1e-3  # per search of a link that holds only noise
_CELLS_KEPT = 64  # pairs of delay and arrival direction that get a departure search
_BATCH_ENTRIES = 2**16  # links are fitted together up to this size, which stays in cache
_FIRST_PATHS, _FIRST_RANGE = 8, 1e-2
MOST_PATHS, DYNAMIC_RANGE = 26, 1e-3
_PATHS_A_ROUND = 6


@dataclass
class LinkPaths:
    """The paths found so far in a batch of links.

    Attributes:
        numbers: Each link's place in the list of observations.
        left: Residual energy, shape (link,).
        next_energy: The residual's strongest grid cell, shape (link,), at the last search.
        exhausted: Whether that search found nothing that stands out from the noise.
    """

    numbers: np.ndarray
    model: PathModel
    paths: Paths
    left: np.ndarray
    next_energy: np.ndarray
    exhausted: np.ndarray

    @property
    def noise(self) -> np.ndarray:
        """Variance per entry of each link's residual."""
        return self.model.noise(self.left, self.paths, self.model.everyone)

    @property
    def has_echoes(self) -> np.ndarray:
        """Whether each link has more than one path."""
        return np.any(self.paths.present[:, 1:], axis=1)

    def replace(self, which: np.ndarray, paths: Paths, left: np.ndarray) -> None:
        """Put new paths and residual energies in the place of some links' old ones."""
        width = max(self.paths.amplitudes.shape[1], paths.amplitudes.shape[1])
        parameters = np.zeros((len(self.left), width, paths.parameters.shape[2]))
        amplitudes = np.zeros((len(self.left), width), dtype=complex)
        for rows, source in (self.model.everyone, self.paths), (which, paths):
            amplitudes[rows] = 0
            amplitudes[rows, : source.amplitudes.shape[1]] = source.amplitudes
            parameters[rows, : source.amplitudes.shape[1]] = source.parameters
        self.paths = Paths(parameters, amplitudes).compacted()
        self.left[which] = left


def detection_threshold(entries: np.ndarray | int, dimensions: int) -> np.ndarray:
    """The log-likelihood that noise alone seldom reaches anywhere in a link's parameter space."""
    base = np.log(np.asarray(entries) / _FALSE_ALARMS)
    return base + dimensions / 2 * np.log(base + dimensions / 2 * np.log(base))


def batches(links: dict[int, Observation]) -> list[tuple[np.ndarray, list[Observation]]]:
    """Numbered links in groups that share a band and two antennas."""
    groups: dict[tuple[object, ...], list[int]] = {}
    for number, link in links.items():
        groups.setdefault((link.band, link.rx_antenna, link.tx_antenna), []).append(number)
    parts = []
    for numbers in groups.values():
        entries = len(numbers) * links[numbers[0]].channel.size
        parts += np.array_split(numbers, min(-(-entries // _BATCH_ENTRIES), len(numbers)))
    return [(part, [links[number] for number in part]) for part in parts]


def find_paths(links: list[Observation]) -> list[LinkPaths]:
    """The strong paths of every link, with the wideband choice that fits them best.

    Paths 20 dB under the strongest wait until the geometry is known: that far down, the direct
    wave's own curvature would pass for them.
    """
    found = []
    for numbers, batch in batches({number: link.flat for number, link in enumerate(links)}):
        model = PathModel(batch)
        start = model.best_aliases(strongest_cells(model, model.channels, 1), model.everyone)
        paths, left = model.polish(start, model.everyone, iterations=12, tolerance=0.05)
        found.append(
            LinkPaths(numbers, model, paths, left, np.zeros(len(batch)), np.zeros(len(batch), bool))
        )
    _choose_wideband(found)
    for fit in found:
        add_paths(fit, fit.model.everyone, _FIRST_PATHS, _FIRST_RANGE)
    if any(fit.has_echoes.any() for fit in found):
        _choose_wideband(found)
    return found


def deepened(fit: LinkPaths) -> LinkPaths:
    """A copy in which the links that have echoes are searched for their faint ones too."""
    fixed = (fit.model.links, fit.model.band, fit.model.rx, fit.model.tx)
    deep = copy.deepcopy(fit, {id(part): part for part in fixed})
    add_paths(deep, np.flatnonzero(deep.has_echoes), MOST_PATHS, DYNAMIC_RANGE)
    return deep


def _choose_wideband(found: list[LinkPaths]) -> None:
    """Switch all links between nature's and the paper's element factors if the data ask for it."""
    gain, others = 0.0, []
    for fit in found:
        fit.model.wideband = not fit.model.wideband
        others.append(energy(fit.model.residuals(fit.paths, fit.model.everyone)))
        gain += ((fit.left - others[-1]) / fit.noise).sum()
    for fit, left in zip(found, others, strict=True):
        if gain > 3:
            fit.left = left
        else:
            fit.model.wideband = not fit.model.wideband


def add_paths(
    fit: LinkPaths, which: np.ndarray, most: int, dynamic_range: float, flattened: bool = False
) -> None:
    """Add and refit paths on the links numbered `which` while their residuals hold any.

    Args:
        most: Paths a link, lowered where a link has too few entries to tell that many apart.
        dynamic_range: The least power of a path, relative to the link's strongest.
        flattened: Whether the direct waves are plane by now. Until then, their curvature would
            pass for errors of the elements.
    """
    model = fit.model
    most = min(most, max(1, int(model.entries.min() / (4 + 2 * model.dimensions))))
    for _ in range(most + 2):
        if not len(which):
            return
        paths = fit.paths[which]
        room = most - paths.present.sum(axis=1)
        visible = 0.7 * _least_energy(fit, which, 0.0)
        cells = strongest_cells(model, model.residuals(paths, which), _PATHS_A_ROUND, visible)
        cell_energy = np.abs(cells.amplitudes) ** 2 * model.entries[which, None]
        fit.next_energy[which] = cell_energy[:, 0]
        # Between grid points a path shows less than its full energy.
        least = 0.7 * _least_energy(fit, which, dynamic_range, removed=cell_energy[:, 0])
        fit.exhausted[which] = cell_energy[:, 0] < visible
        wanted = cell_energy > np.maximum(least, 0.2 * cell_energy[:, 0])[:, None]
        cells.amplitudes *= wanted & (np.arange(wanted.shape[1]) < room[:, None])
        growing = np.any(cells.present, axis=1)
        if not growing.any():
            return
        which, paths, cells = which[growing], paths[growing], cells[growing]
        shaped = model.level_gain(paths, which, least=1.2 * cell_energy[growing, 0])
        if flattened:
            # One real echo can pass for element errors, but then it explains as much as they do.
            shaped |= model.level_elements(paths, which, least=2.5 * cell_energy[growing, 0])
        cells.amplitudes[shaped] = 0
        before = paths.present.sum(axis=1) - shaped
        grown = model.best_aliases(paths.joined(cells), which)
        fit.replace(which, *model.polish(grown, which, iterations=4, tolerance=2.0))
        drop_paths(fit, which, dynamic_range)
        which = which[fit.paths.present[which].sum(axis=1) > before]


def drop_paths(fit: LinkPaths, which: np.ndarray, dynamic_range: float) -> None:
    """Remove the paths that a link can do without, but never its first one."""
    while len(which) and fit.paths.present[which, 1:].any():
        paths = fit.paths[which].compacted()
        unique = np.where(paths.present, fit.model.unique_energy(paths, which), np.inf)
        unique[:, 0] = np.inf
        least = 0.7 * _least_energy(fit, which, dynamic_range)[:, None]
        own = np.abs(paths.amplitudes) ** 2 * fit.model.entries[which, None]
        # Two paths that stand in for each other both look needless, so only one goes at a time.
        needless = (unique < least) & ((own < least) | (unique == unique.min(1, keepdims=True)))
        changed = np.any(needless, axis=1)
        if not changed.any():
            return
        paths.amplitudes[needless] = 0
        which = which[changed]
        fit.replace(which, *fit.model.polish(paths[changed].compacted(), which, 3, tolerance=2.0))


def _least_energy(
    fit: LinkPaths, which: np.ndarray, dynamic_range: float, removed: np.ndarray | float = 0.0
) -> np.ndarray:
    """The energy that a path needs, once `removed` has been taken out of the residual."""
    model, paths = fit.model, fit.paths[which]
    entries = model.entries[which]
    noise = model.noise(np.maximum(fit.left[which] - removed, 0), paths, which)
    # The concentrated likelihood's test, which also holds where few entries estimate the noise.
    against_noise = (
        noise * entries * np.expm1(detection_threshold(entries, model.dimensions) / entries)
    )
    strongest = np.minimum((np.abs(paths.amplitudes) ** 2).max(axis=1), 1.0) * entries
    return np.maximum(against_noise, dynamic_range * strongest)


def strongest_cells(
    model: PathModel, channels: np.ndarray, count: int, least: np.ndarray | float = 0.0
) -> Paths:
    """Each link's `count` strongest grid cells that are not each other's skirts.

    Returns fewer once every link's next cell holds less energy than `least`.
    """
    links, bins, rx_count, tx_count = channels.shape
    windows = np.array([link.window_m for link in model.links])
    delays_m = model.band.grid(windows[:, 0].min(), windows[:, 1].max())
    delay_beams = np.exp(1j * np.outer(delays_m, model.band.centred)).astype(np.complex64)
    rx_beams, tx_beams = model.rx.grid_beams, model.tx.grid_beams
    by_delay = delay_beams @ channels.reshape(links, bins, rx_count * tx_count)
    by_delay = by_delay.reshape(links, len(delays_m), rx_count, tx_count)
    by_delay, delay_index = _strongest_rows(by_delay, _CELLS_KEPT)
    # Departures are searched only where the energy summed over all tx elements is high.
    by_arrival = (rx_beams @ by_delay).reshape(links, -1, tx_count)
    by_arrival, cell = _strongest_rows(by_arrival, _CELLS_KEPT)
    spectrum = by_arrival @ tx_beams.T
    tx_index = (spectrum.real**2 + spectrum.imag**2).argmax(axis=2)
    values = np.take_along_axis(spectrum, tx_index[..., None], axis=2)[..., 0]
    delay_index = np.take_along_axis(delay_index, cell // len(rx_beams), axis=1)
    rx_index = cell % len(rx_beams)

    rows = np.arange(links)
    parameters = np.concatenate(
        [delays_m[delay_index, None], model.rx.grid[rx_index], model.tx.grid[tx_index]], axis=2
    )
    size, picks, amplitudes = np.abs(values), [], []
    for _ in range(count):
        best = size.argmax(axis=1)
        picks.append(parameters[rows, best])
        amplitudes.append(np.where(size[rows, best] > 0, values[rows, best], 0))
        if len(picks) == count or (size[rows, best] ** 2 < least * channels[0].size).all():
            break
        size[separation_rad(model, parameters, picks[-1][:, None]) < 2.2] = 0
    scale = channels[0].size
    return Paths(np.stack(picks, axis=1), np.stack(amplitudes, axis=1).astype(complex) / scale)


def _strongest_rows(values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` entries along axis 1 that hold the most energy, and their indices."""
    links, rows = values.shape[:2]
    if rows <= count:
        return values, np.broadcast_to(np.arange(rows), (links, rows))
    flat = values.reshape(links, rows, -1).view(np.float32)
    index = np.argpartition(-np.einsum("lrn,lrn->lr", flat, flat), count, axis=1)[:, :count]
    return values[np.arange(links)[:, None], index], index


def separation_rad(model: PathModel, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """RMS phase between two paths' waves, taking the nearest alias; 1.8 is a beamwidth."""
    difference = first - second
    squared = (model.band.folded(difference[..., 0]) * model.band.spread_rad) ** 2
    for antenna, part in (model.rx, model.rx_part), (model.tx, model.tx_part):
        own, aliases = (
            difference[..., part] * antenna.spread_rad,
            antenna.aliases * antenna.spread_rad,
        )
        nearest = ((aliases**2).sum(axis=1) - 2 * own @ aliases.T).min(axis=-1)
        squared = squared + np.einsum("...k,...k", own, own) + nearest
    return np.sqrt(np.maximum(squared, 0))


def path_covariances(fit: LinkPaths) -> tuple[np.ndarray, np.ndarray]:
    """Each path's Gauss-Newton step and its covariance, with all other paths marginalised.

    Shapes are (link, path, unknown) and (link, path, unknown, unknown), over the amplitude's real
    and imaginary part and the parameters.
    """
    model, paths = fit.model, fit.paths
    _, gradient = model.linearise(paths, model.everyone)
    links, count, size = gradient.shape
    inverse = np.linalg.inv(damped(model.curvature(paths, model.everyone, precise=True), 1e-7))
    step = (inverse @ gradient.reshape(links, -1, 1)).reshape(gradient.shape)
    blocks = np.einsum("lpipj->lpij", inverse.reshape(links, count, size, count, size))
    return step, blocks * (fit.noise / 2)[:, None, None, None]
