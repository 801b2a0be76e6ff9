"""Arrays so wide that no plane wave fits them: a search over the source's position instead."""

import math

import numpy as np

from hwsync.estimator.compiling import FAST, jit
from hwsync.estimator.core import tuning
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.links.beamformer import spectrum_peaks
from hwsync.estimator.links.detection import slopes_of
from hwsync.estimator.links.manifolds import manifold_of
from hwsync.estimator.links.multipath import PathFit, fit_amplitudes, target_of
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.path_model import Slopes
from hwsync.estimator.links.peaks import CURVATURE, DIRECTIONS, FEATURES, FittedLink, Focused
from hwsync.estimator.links.wavefront import curvature_m, phasors

_MOST_COLUMNS = 6  # of bins and peer elements, whose beams are added in power
_STEP_RAD = 1.0  # RMS phase between neighbouring points of the search
_RIPPLE = 60.0  # a path's SNR over all entries, up to which echoes shift it by much of its width
_SHORTLIST, _ZOOMS = 150, 3


def search(
    scene: Scene, links: list[Observation], rng: np.random.Generator
) -> dict[Observation, list[Focused]]:
    """For each near-field link, single-path fits at the likeliest places, the best first.

    The links from one aperture to surveyed arrays are searched together, so weak ones add up.
    """
    groups: dict[tuple[int, ...], list[Observation]] = {}
    for link in links:
        wide, source = link.ends[:: 1 - 2 * _end(link)]
        shared = scene.surveyed[wide, :6].all()
        groups.setdefault((source,) if shared else (source, wide), []).append(link)
    found = {}
    for key, group in groups.items():
        frames = [(np.zeros(3), np.eye(3))]
        reach_m = 2 * group[0].distance_m
        low, high = np.full(3, -reach_m), np.full(3, reach_m)
        if len(key) == 1:
            low, high = (bound[key[0], :3] for bound in scene.search_bounds)
            poses = [scene.given[link.ends[_end(link)]] for link in group]
            frames = [(pose.position_m, pose.world_from_array) for pose in poses]
        places_m = _Beamformer(group, frames).maxima(low, high, rng)
        for link, (position_m, rotation) in zip(group, frames, strict=True):
            sources_m = (places_m - position_m) @ rotation - link.arrays[_end(link)].centre_m
            found[link] = [_fit_at(link, source_m) for source_m in sources_m]
        # A weak link's own maxima are mostly echoes, so it stays at the maxima of the sum.
        weak = [link for link in group if all(_is_ripple(each.fit) for each in found[link])]
        weak = group if 2 * len(weak) > len(group) else []
        found |= dict(zip(weak, _pooled([found[link] for link in weak]), strict=True))
        for link in () if weak else group:
            found[link] = distinct([f._replace(fit=f.fit.optimised(3, 0.05)) for f in found[link]])
    return found


def fit_near(
    link: Observation,
    channel: np.ndarray,
    source_m: np.ndarray,
    start: np.ndarray | None = None,
    steps: int = 3,
) -> Focused:
    """One path in a channel that `LineOfSight.focus` has made plane for a source at `source_m`.

    Args:
        start: The delay and the other end's cosines, at their places among the features; searched
            for if not given.
    """
    end = _end(link)
    array, distance_m = link.arrays[end], math.sqrt(source_m @ source_m)
    direction, slopes = source_m / distance_m, slopes_near(link, source_m)
    plane = np.exp(-1j * array.slopes @ (array.axes @ direction))
    channel = channel * (plane if end else plane[:, None])

    other, timed = link.arrays[1 - end], link.band.slopes.shape[1]
    if start is not None:
        rest = np.r_[start[:timed], other.axes @ start[DIRECTIONS[1 - end]]]
    elif timed or other.rank:
        point = manifold_of(np.zeros((1, 3)), 1.0)
        arrays = (other, point) if end else (point, other)
        rest = spectrum_peaks(link, channel.sum(axis=1 + end, keepdims=True), 1, arrays)[0][0]
    else:
        rest = np.zeros(0)
    parameters = np.insert(rest, len(rest) if end else timed, np.zeros(array.rank + 1))
    fit = fit_amplitudes(target_of(channel, link.measured, slopes), parameters[None])
    origin = np.zeros(FEATURES)
    origin[DIRECTIONS[end]], origin[CURVATURE] = direction, 1 / distance_m
    return Focused(fit.optimised(steps, 0.05), origin)


def slopes_near(link: Observation, source_m: np.ndarray) -> Slopes:
    """With the wide end's exact derivatives of -k |d u - e| by the cosines and by 1 / d."""
    array, distance_m = link.arrays[_end(link)], math.sqrt(source_m @ source_m)
    plane_m = distance_m - array.elements_m @ source_m / distance_m
    lengths_m = curvature_m(array.elements_m, source_m) + plane_m + 1e-9
    by_curvature = array.wavenumber * distance_m**2 * (plane_m / lengths_m - 1)
    own = np.c_[array.slopes * (distance_m / lengths_m)[:, None], by_curvature]
    own = np.ascontiguousarray(own - own.mean(axis=0))
    bins, rx, tx = slopes_of(link)
    return (bins, rx, own) if _end(link) else (bins, own, tx)


def is_weak(fitted: FittedLink) -> bool:
    """Whether a near-field link's best path is one of many ripples, which no Gaussian describes."""
    return fitted.best.pooled_snr is not None


def _pooled(fits: list[list[Focused]]) -> list[list[Focused]]:
    """Weak links' fits at the same places, the best first, each with its share of their evidence.

    One source's direct paths are about equally strong, with a Gaussian spread. So a reflection that
    only some of the arrays see is less likely than a path that all of them see.
    """
    if not fits:
        return []
    snr = np.array([[_snr_nearby(each.fit) for each in row] for row in fits])
    amplitudes = np.sqrt(snr)
    spread = tuning.AMPLITUDE_SPREAD * amplitudes.mean(axis=0)
    pooled = snr.mean(axis=0) - amplitudes.var(axis=0) / (1 + 2 * spread**2)
    return [[row[n]._replace(pooled_snr=pooled[n]) for n in np.argsort(-pooled)] for row in fits]


def _snr_nearby(fit: PathFit) -> float:
    """A path's SNR over all entries, given that its array's survey turns the beam a little."""
    gram, gradient = fit.fisher(), fit.gradient[0]
    prior = np.r_[fit.spreads**2 / (2 * tuning.NEAR_FIELD_SQUINT_RAD**2), 0, 0] * fit.noise
    step = np.linalg.solve(gram + np.diag(prior + 1e-12), gradient)
    return float(fit.entries * fit.powers[0] + step @ gradient) / fit.noise


def _is_ripple(fit: PathFit) -> bool:
    return bool(fit.powers[0] < min(_RIPPLE / fit.entries, 1) * fit.noise)


def distinct(fits: list[Focused], first: Focused | None = None) -> list[Focused]:
    """The fits, the best or `first` ahead, less those that found an earlier one's path again."""
    kept = [first] if first else []
    for each in sorted(fits, key=lambda each: each.fit.energy):
        if not any(_same_path(each, other) for other in kept):
            kept.append(each)
    return kept


def _same_path(first: Focused, second: Focused) -> bool:
    # Focusing only turns phases, so this undoes each fit's own.
    own, other = (
        (each.fit.channel - each.fit.residual) * each.fit.channel.conj() for each in (first, second)
    )
    return abs(np.vdot(own, other)) > 0.9 * np.linalg.norm(own) * np.linalg.norm(other)


def _end(link: Observation) -> int:
    assert link.near_field_end is not None
    return link.near_field_end


def _fit_at(link: Observation, source_m: np.ndarray) -> Focused:
    end, band, shape = _end(link), link.band, link.channel.shape[1:]
    array, direction = link.arrays[end], source_m / np.linalg.norm(source_m)
    excess_m = curvature_m(array.elements_m, source_m) - array.elements_m @ direction
    phases = band.carrier * excess_m + array.slopes @ (array.axes @ direction)
    phases, excess_m = (
        np.broadcast_to(each if end else each[:, None], shape).copy() for each in (phases, excess_m)
    )
    focused = link.channel * phasors(phases, band.wavenumbers - band.carrier, excess_m)
    return fit_near(link, focused, source_m, steps=0)


class _Beamformer:
    """The spherical-wave log-likelihood of a source's position, summed over links."""

    def __init__(
        self, links: list[Observation], frames: list[tuple[np.ndarray, np.ndarray]]
    ) -> None:
        self._links = []
        for link, (position_m, rotation) in zip(links, frames, strict=True):
            array = link.arrays[_end(link)]
            elements_m = position_m + (array.elements_m + array.centre_m) @ rotation.T
            columns = np.moveaxis(link.channel, 1 + _end(link), 2)
            bins = np.unique(np.linspace(0, len(columns) - 1, _MOST_COLUMNS).astype(int))
            columns = columns[bins, : max(_MOST_COLUMNS // len(bins), 1)]
            self._links.append((elements_m, link.band.wavenumbers[bins], columns))

    def log_likelihood(self, points_m: np.ndarray) -> np.ndarray:
        """Shape (point,)."""
        total = np.zeros(len(points_m))
        for elements_m, wavenumbers, columns in self._links:
            centre_m = elements_m.mean(axis=0)
            power = _beam_power(
                np.ascontiguousarray((points_m - centre_m).T, np.float32),
                (elements_m - centre_m).astype(np.float32),
                (wavenumbers / (2 * np.pi)).astype(np.float32),
                np.ascontiguousarray(columns, np.complex64),
            )
            share = power / (len(elements_m) * np.vdot(columns, columns).real + 1e-30)
            total -= columns.size * np.log1p(-np.minimum(share, 0.999))
        return total

    def maxima(self, low: np.ndarray, high: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The best separate places in a box, shape (place, 3): a grid, then zooms on its best."""
        steps_m = self._steps_m(rng.uniform(low, high, (64, 3)))
        counts = np.maximum((high - low) / steps_m, 1)
        cost = sum(columns.size for *_, columns in self._links) + 30 * len(self._links)
        if (excess := counts.prod() * cost / tuning.SCAN_BUDGET) > 1:
            counts = np.maximum(counts / excess ** (1 / (counts > 1).sum()), 1)
        counts = np.ceil(counts).astype(int)
        steps_m = (high - low) / counts
        points_m = low + steps_m * (np.indices(counts).reshape(3, -1).T + 0.5)
        scores = self.log_likelihood(points_m)
        shortlist = min(_SHORTLIST, len(scores))
        points_m = points_m[np.argpartition(-scores, shortlist - 1)[:shortlist]]
        around = np.unique(np.indices((3, 3, 3)).reshape(3, -1).T * (high > low), axis=0)
        around = around - (high > low)
        for zoom in range(1, _ZOOMS + 1):
            trials_m = np.clip(points_m[:, None] + around * steps_m / 2**zoom, low, high)
            scores = self.log_likelihood(trials_m.reshape(-1, 3)).reshape(shortlist, -1)
            points_m, scores = trials_m[np.arange(shortlist), scores.argmax(1)], scores.max(1)
        order = np.argsort(-scores)
        points_m = points_m[order[scores[order] > scores.max() / 2]]
        beams = [self._beams(elements_m, k.mean(), points_m) for elements_m, k, _ in self._links]
        overlap = np.mean([np.abs(each @ each.T.conj()) for each in beams], axis=0)
        return points_m[~np.tril(overlap > 0.8, -1).any(axis=1)][: tuning.MOST_PEAKS]

    @staticmethod
    def _beams(elements_m: np.ndarray, wavenumber: float, points_m: np.ndarray) -> np.ndarray:
        lengths_m = np.linalg.norm(points_m[:, None] - elements_m, axis=2)
        return np.exp(1j * wavenumber * lengths_m) / math.sqrt(len(elements_m))

    def _steps_m(self, samples_m: np.ndarray) -> np.ndarray:
        """On each axis, what keeps the phases within `_STEP_RAD` over most of the box."""
        variance = np.zeros(samples_m.shape)
        for elements_m, wavenumbers, _ in self._links:
            offsets = samples_m[:, None] - elements_m
            slopes = offsets / (np.linalg.norm(offsets, axis=2, keepdims=True) + 1e-9)
            variance += wavenumbers.max() ** 2 * slopes.var(axis=1) / len(self._links)
        return _STEP_RAD / np.sqrt(np.quantile(variance, 0.85, axis=0) + 1e-30)


@jit(**FAST)
def _beam_power(
    points: np.ndarray, elements: np.ndarray, cycles_per_m: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Sum over columns of |sum_e column[e] exp(j k (|p - e| - |p|))|^2, in vectorised blocks."""
    one, count = np.float32(1), points.shape[1]
    power = np.zeros(count, np.float32)
    real, imaginary = np.empty(1024, np.float32), np.empty(1024, np.float32)
    ranges = np.empty(1024, np.float32)
    for first in range(0, count, 1024):
        size = min(1024, count - first)
        x, y, z = points[0, first:], points[1, first:], points[2, first:]
        for i in range(size):
            ranges[i] = np.sqrt(x[i] * x[i] + y[i] * y[i] + z[i] * z[i])
        for f in range(columns.shape[0]):
            for column in range(columns.shape[1]):
                for i in range(size):
                    real[i] = imaginary[i] = 0
                for e in range(len(elements)):
                    a, b, k = (
                        columns[f, column, e].real,
                        columns[f, column, e].imag,
                        cycles_per_m[f],
                    )
                    u, v, w = elements[e, 0], elements[e, 1], elements[e, 2]
                    for i in range(size):
                        dx, dy, dz = x[i] - u, y[i] - v, z[i] - w
                        turns = k * (np.sqrt(dx * dx + dy * dy + dz * dz) - ranges[i])
                        # Taylor series of half the angle, which is then doubled; good to 0.2%.
                        h = np.float32(math.pi) * (turns - np.floor(turns + np.float32(0.5)))
                        q = h * h
                        s = h * (one - q * (np.float32(1 / 6) - q * np.float32(1 / 127)))
                        c = one - q * (
                            np.float32(1 / 2) - q * (np.float32(1 / 24) - q * np.float32(1 / 752))
                        )
                        cosine, sine = c * c - s * s, (s + s) * c
                        real[i] += a * cosine - b * sine
                        imaginary[i] += a * sine + b * cosine
                for i in range(size):
                    power[first + i] += real[i] * real[i] + imaginary[i] * imaginary[i]
    return power
