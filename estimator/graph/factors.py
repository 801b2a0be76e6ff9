"""The graph's link factors: one for each link's geometry, and one for each pair's clocks."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from hwsync.estimator.compiling import FAST, jit
from hwsync.estimator.core import tuning
from hwsync.estimator.core.lazy import cached_property
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.graph.geometry import Tables, cholesky, invert_factor, log_add
from hwsync.estimator.links.manifolds import ArrayManifold
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.peaks import (
    CURVATURE,
    DELAY,
    DIRECTIONS,
    FEATURES,
    LAG,
    MOST_ROWS,
    FittedLink,
)

_ROWS, _NO_MEANS = np.eye(MOST_ROWS), np.zeros((0, FEATURES))
_CLOCK_OUTLIERS = 1e-3  # prior: that a pair's two directions were not timed alike


@dataclass(frozen=True, eq=False)
class Factors:
    """The factors of one snapshot.

    Attributes:
        links: Factor n is the geometry of link n; the clock factors follow.
        link_of: Each factor's link, and `factor_of`, each peak's factor.
        rows: The measured combinations of features, shape (factor, 8, 9); unused rows are zero.
        thermal, covariances: Of those rows about each peak, shape (peak, 8, 8): from noise alone,
            and in all. Unused rows have unit variance.
        log_masses: Each peak's height at unit covariance. Widening a peak keeps its mass.
        log_ratios: Of each peak's path against noise.
        layout: The tables, but for what depends on `covariances`.
    """

    links: list[FittedLink]
    link_of: np.ndarray
    factor_of: np.ndarray
    rows: np.ndarray
    thermal: np.ndarray
    covariances: np.ndarray
    log_masses: np.ndarray
    log_ratios: np.ndarray
    layout: Tables

    @classmethod
    def of(cls, scene: Scene, links: list[FittedLink]) -> "Factors":
        """The factors of fitted links."""
        clocked = [n for n, each in enumerate(links) if each.reciprocity and each.link.has_delay]
        link_of = np.array([*range(len(links)), *clocked], dtype=np.int64)
        found, count, clocks = [each.peaks for each in links], len(link_of), len(clocked)
        counts = np.array([len(peaks.means) for peaks in found] + [1] * clocks, np.int64)
        last, factor_of = counts.cumsum(), np.arange(count).repeat(counts)
        rows, timing = np.zeros((count, MOST_ROWS, FEATURES)), np.zeros((clocks, *_ROWS.shape))
        for factor, peaks in enumerate(found):
            rows[factor, : len(peaks.rows)] = peaks.rows
        rows[len(links) :, 0, LAG] = 1
        lasting = np.concatenate([*(peaks.lasting for peaks in found), timing])
        timing += _ROWS
        timing[:, 0, 0] = [pair.lag_variance for n in clocked if (pair := links[n].reciprocity)]
        thermal = np.concatenate([*(peaks.thermal for peaks in found), timing])
        lags = (found[n].means[found[n].likeliest, None] for n in clocked)
        means = np.concatenate([_NO_MEANS, *(peaks.means for peaks in found), *lags])
        log_ratios = np.array([x for peaks in found for x in peaks.log_ratio] + [np.inf] * clocks)
        log_priors = np.array([x for peaks in found for x in peaks.log_prior] + [0.0] * clocks)
        degrees = [peaks.degrees for peaks in found] + [
            2.0 * links[n].link.entries for n in clocked
        ]
        log_floor = [peaks.log_floor for peaks in found] + [math.log(_CLOCK_OUTLIERS)] * clocks

        observed = [each.link for each in links]
        facts = np.array([_facts(link) for link in observed]).reshape(-1, 5)[link_of]
        centres, aliases, shifts = _arrays(
            tuple([(link.arrays, link.near_field_end) for link in observed]), count
        )
        covariances, spans = thermal + lasting, np.array([last - counts, last]).T.copy()
        rivalled = np.array([bool(k.rivals) and not k.has_echoes for k in links], bool)
        log_masses = peak_masses(rows, spans, facts, rivalled, covariances, log_ratios, log_priors)
        ends = np.array([link.ends for link in observed], np.int64).reshape(-1, 2)[link_of]
        front = tuning.BEHIND_COST * scene.directional[ends]
        front[len(links) :] = log_ratios[len(factor_of) - clocks :] = 0
        layout = Tables(
            ends,
            spans,
            aliases,
            centres,
            facts[:, :3].copy(),
            front,
            np.array([len(peaks.rows) for peaks in found] + [1] * clocks, np.int64),
            np.array(degrees, float),
            np.array(log_floor, float),
            shifts,
            means,
            rows,
            log_masses,
            _reach_m(scene, ends[: len(links)]),
        )
        return cls(
            links, link_of, factor_of, rows, thermal, covariances, log_masses, log_ratios, layout
        )

    def __len__(self) -> int:
        return len(self.link_of)

    @property
    def ends(self) -> np.ndarray:
        """The rx and the tx aperture, shape (factor, 2)."""
        return self.layout.ends

    @cached_property
    def _whitened(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return whitening(self.rows, self.factor_of, self.covariances, self.log_masses)

    @property
    def whiteners(self) -> np.ndarray:
        """The inverse Cholesky factors of `covariances`."""
        return self._whitened[0]

    @cached_property
    def tables(self) -> Tables:
        """For compiled code."""
        return self.layout._replace(whiten=self._whitened[1], log_heights=self._whitened[2])

    def widened(self, covariances: np.ndarray, multipath: float = 0.0) -> "Factors":
        """With further errors of the features, shape (factor, 9, 9), and a share of their own."""
        extra = (self.rows @ covariances @ self.rows.swapaxes(1, 2))[self.factor_of]
        if multipath:
            used = self.rows.any(axis=2) & (np.arange(len(self)) < len(self.links))[:, None]
            extra += multipath * self.covariances * used[self.factor_of, None]
        return replace(self, covariances=self.covariances + extra)

    def shifted(self, bias: np.ndarray) -> "Factors":
        """With a known bias of the features, shape (factor, 9), taken out."""
        means = self.layout.means - bias[self.factor_of]
        return replace(self, layout=self.layout._replace(means=means))

    def coarse(self) -> "Factors":
        """With the errors that are usual in a lab, for as long as none have been learnt."""
        variances = np.zeros((len(self), FEATURES))
        variances[:, :2], variances[:, 2:8] = tuning.COARSE_DELAY_M**2, tuning.COARSE_COSINE**2
        variances[: len(self.links), LAG] = 0
        for factor, fitted in enumerate(self.links):
            link = fitted.link
            variances[factor, CURVATURE] = (tuning.COARSE_DELAY_M / link.distance_m**2) ** 2
            if link.near_field_end is not None:  # element errors hardly turn so wide a beam
                spread_rad = link.arrays[link.near_field_end].spread_rad.max()
                cosine = min(tuning.COARSE_ECHO_RAD / spread_rad, tuning.COARSE_COSINE)
                variances[factor, DIRECTIONS[link.near_field_end]] = cosine**2
            if fitted.has_echoes:
                measured = np.abs(fitted.peaks.rows)
                spreads = fitted.fit.spreads[len(fitted.fit.spreads) - len(measured) :]
                variances[factor] += (tuning.COARSE_ECHO_RAD / spreads) ** 2 @ measured**4
        extra = (self.rows * variances[:, None]) @ self.rows.swapaxes(1, 2)
        degrees = np.minimum(self.layout.degrees, tuning.COARSE_DEGREES)
        return replace(
            self,
            covariances=self.covariances + extra[self.factor_of],
            layout=self.layout._replace(
                degrees=degrees, front=tuning.COARSE_BEHIND_SHARE * self.layout.front
            ),
        )


def select(tables: Tables, which: np.ndarray) -> Tables:
    """The tables of some factors."""
    count = Tables._fields.index("shifts")
    return Tables(*(each[which] for each in tables[:count]), *tables[count:])  # type: ignore[index]


def _facts(link: Observation) -> tuple[float, ...]:
    """`Tables.coarse`, and the variances of an arbitrary path's delay and curvature."""
    back_m = link.reverse.coarse_m if link.reverse else 0.0
    anywhere = min(link.band.wrap_m, tuning.ECHO_REACH_M) ** 2 / 12, link.distance_m**-2
    return link.coarse_m, link.coarse_m - back_m, link.wrap_m, *anywhere


@jit(**FAST)
def peak_masses(
    rows: np.ndarray,
    spans: np.ndarray,
    facts: np.ndarray,
    rivalled: np.ndarray,
    covariances: np.ndarray,
    log_ratios: np.ndarray,
    log_priors: np.ndarray,
) -> np.ndarray:
    """A peak is as high as its path is above noise, but no higher than an echo would allow.

    Args:
        facts: By factor, from `_facts`. They say where a path lies that ignores the geometry.
        rivalled: Whether a link's peaks are rivals for one path, which keep their odds.
    """
    masses, costs = np.zeros(len(covariances)), np.zeros(len(covariances))
    own, wide, anywhere = np.zeros(_ROWS.shape), np.zeros(_ROWS.shape), np.full(FEATURES, 1 / 3)
    for factor in range(len(rows)):
        of_link, most = factor < len(rivalled), 0.0
        anywhere[DELAY], anywhere[CURVATURE] = facts[factor, 3], facts[factor, 4]
        anywhere[LAG] = 0.0 if of_link else anywhere[DELAY]
        for peak in range(spans[factor, 0], spans[factor, 1]):
            for i in range(MOST_ROWS):
                for j in range(i + 1):
                    own[i, j] = wide[i, j] = covariances[peak, i, j]
                    for k in range(FEATURES):
                        wide[i, j] += rows[factor, i, k] * anywhere[k] * rows[factor, j, k]
            log_width = math.log(cholesky(own, len(own)))
            against_echo = log_priors[peak] + math.log(cholesky(wide, len(wide))) - log_width
            height = -log_add(-log_ratios[peak], -against_echo)
            masses[peak], costs[peak] = log_width + height, log_ratios[peak] - height
            most = max(most, costs[peak])
        if of_link and rivalled[factor]:
            for peak in range(spans[factor, 0], spans[factor, 1]):
                masses[peak] += costs[peak] - most
    return masses


@jit(**FAST)
def whitening(
    rows: np.ndarray, factor_of: np.ndarray, covariances: np.ndarray, log_masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`whiteners`, and the tables' `whiten` and `log_heights`."""
    roots, heights = np.zeros(covariances.shape), log_masses.copy()
    whiten = np.zeros((len(roots), MOST_ROWS, FEATURES))
    for peak in range(len(roots)):
        for i in range(MOST_ROWS):
            for j in range(i + 1):
                roots[peak, i, j] = covariances[peak, i, j]
        heights[peak] -= math.log(cholesky(roots[peak], len(roots[peak])))
        invert_factor(roots[peak], len(roots[peak]))
        for i in range(MOST_ROWS):
            for j in range(i + 1):
                for k in range(FEATURES):
                    whiten[peak, i, k] += roots[peak, i, j] * rows[factor_of[peak], j, k]
    return roots, whiten, heights


@lru_cache(maxsize=2)
def _arrays(
    links: tuple[tuple[tuple[ArrayManifold, ArrayManifold], int | None], ...], count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tables' `centres`, `aliases` and `shifts`, by the links' arrays and near-field ends."""
    centres, aliases = np.zeros((count, 2, 3)), np.zeros((count, 2, 2), np.int64)
    shifts, places, spans = [np.zeros((1, 3))], {}, []
    for arrays, near_field_end in links:
        for end, array in enumerate(arrays):
            if end != near_field_end and array not in places:
                first = sum(map(len, shifts))
                shifts.append(array.aliases @ array.axes)
                places[array] = first, first + len(shifts[-1])
            spans.append((0, 0) if end == near_field_end else places[array])
    if links:
        centres[: len(links)] = [[array.centre_m for array in arrays] for arrays, _ in links]
        aliases[: len(links)].reshape(-1, 2)[:] = spans
    return centres, aliases, np.concatenate(shifts)


def _reach_m(scene: Scene, ends: np.ndarray) -> float:
    """In a network that links each aperture to few others, those are its neighbours.

    The reach is the radius that holds three times as many apertures as each is linked to.
    """
    if (count := len(scene.names)) <= 16:
        return np.inf
    degree = 2 * len(np.unique(np.sort(ends, axis=1), axis=0)) / count
    if scene.anchors.mean() > 0.5 or (share := 3 * (degree + 1) / count) >= 1:
        return np.inf
    low, high = (bound[:, :3] for bound in scene.search_bounds)
    places = np.random.default_rng(0).uniform(low, high, (2, 20, count, 3))
    distances_m = np.linalg.norm(places[0] - np.roll(places[1], 1, axis=1), axis=2)
    return float(np.quantile(distances_m, share))
