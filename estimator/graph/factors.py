"""The graph's link factors: one for each link's geometry, and one for each pair's clocks."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.graph.geometry import Tables, inverse_roots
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

_ROWS = np.eye(MOST_ROWS)
_UNIT = np.eye(FEATURES)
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
        counts = np.array([len(each.peaks.means) for each in links] + [1] * len(clocked), np.int64)
        last, count = counts.cumsum(), len(counts)
        factor_of = np.arange(count).repeat(counts)
        rows, means = np.zeros((count, MOST_ROWS, FEATURES)), np.zeros((len(factor_of), FEATURES))
        thermal = _ROWS[None].repeat(len(factor_of), axis=0)
        lasting, (log_ratios, log_priors) = np.zeros(thermal.shape), np.zeros((2, len(factor_of)))
        first, clocks = 0, slice(len(factor_of) - len(clocked), None)
        for factor, peaks in enumerate(each.peaks for each in links):
            own, size = slice(first, first := first + len(peaks.means)), len(peaks.rows)
            means[own], rows[factor, :size] = peaks.means, peaks.rows
            thermal[own, :size, :size], lasting[own, :size, :size] = peaks.thermal, peaks.lasting
            log_ratios[own], log_priors[own] = peaks.log_ratio, peaks.log_prior
        for peak, fitted in enumerate((links[number] for number in clocked), first):
            assert fitted.reciprocity is not None
            means[peak] = fitted.peaks.means[fitted.peaks.log_prior.argmax()]
            thermal[peak, 0, 0] = fitted.reciprocity.lag_variance
        rows[len(links) :, 0, LAG], log_ratios[clocks] = 1, np.inf
        degrees = [each.peaks.degrees for each in links]
        degrees += [2.0 * links[number].link.entries for number in clocked]
        log_floor = [each.peaks.log_floor for each in links]
        log_floor += [math.log(_CLOCK_OUTLIERS)] * len(clocked)

        observed = [each.link for each in links]
        coarse = np.array([_coarse_m(link) for link in observed]).reshape(-1, 3)[link_of]
        centres, aliases, shifts = _arrays(observed, count)
        # Where a path lies that has nothing to do with the geometry.
        anywhere = np.array([_anywhere(link) for link in observed]).reshape(-1, FEATURES)[link_of]
        anywhere[len(links) :, LAG] = anywhere[len(links) :, DELAY]

        # A peak is as high as its path is above noise, but no higher than an echo would allow.
        covariances = thermal + lasting
        clutter = ((rows * anywhere[:, None]) @ rows.swapaxes(1, 2))[factor_of]
        log_width = -inverse_roots(covariances)[1]
        against_echo = log_priors - inverse_roots(covariances + clutter)[1] - log_width
        heights = -np.logaddexp(-log_ratios, -against_echo)
        for factor, fitted in enumerate(links):
            if fitted.rivals and not fitted.has_echoes:  # rivals for one path keep their odds
                own = slice(last[factor] - counts[factor], last[factor])
                heights[own] = log_ratios[own] - (log_ratios[own] - heights[own]).max()
        log_masses = log_width + heights
        ends = np.array([each.link.ends for each in links], np.int64).reshape(-1, 2)
        layout = Tables(
            ends[link_of],
            np.array([last - counts, last]).T.copy(),
            aliases,
            centres,
            coarse,
            tuning.BEHIND_COST
            * scene.directional[ends[link_of]]
            * (np.arange(count) < len(links))[:, None],
            rows.any(axis=2).sum(axis=1),
            np.array(degrees, float),
            np.array(log_floor, float),
            shifts,
            means,
            rows,
            log_masses,
            _reach_m(scene, ends),
        )
        log_ratios[clocks] = 0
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
    def whiteners(self) -> np.ndarray:
        """The inverse Cholesky factors of `covariances`."""
        return inverse_roots(self.covariances)[0]

    @cached_property
    def tables(self) -> Tables:
        """For compiled code."""
        heights = self.log_masses + np.log(self.whiteners.diagonal(0, 1, 2)).sum(axis=1)
        return self.layout._replace(
            whiten=self.whiteners @ self.rows[self.factor_of], log_heights=heights
        )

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
        for factor, fitted in enumerate(self.links):
            link = fitted.link
            variances[factor, LAG] = 0
            variances[factor, CURVATURE] = (tuning.COARSE_DELAY_M / link.distance_m**2) ** 2
            if link.near_field_end is not None:  # element errors hardly turn so wide a beam
                spread_rad = link.arrays[link.near_field_end].spread_rad.max()
                cosine = min(tuning.COARSE_ECHO_RAD / spread_rad, tuning.COARSE_COSINE)
                variances[factor, DIRECTIONS[link.near_field_end]] = cosine**2
            if fitted.has_echoes:
                measured = np.abs(fitted.peaks.rows)
                spreads = fitted.fit.spreads[len(fitted.fit.spreads) - len(measured) :]
                variances[factor] += (tuning.COARSE_ECHO_RAD / spreads) ** 2 @ measured**4
        wide = self.widened(variances[:, None] * _UNIT)
        degrees = np.minimum(self.layout.degrees, tuning.COARSE_DEGREES)
        return replace(
            wide,
            layout=self.layout._replace(
                degrees=degrees, front=tuning.COARSE_BEHIND_SHARE * self.layout.front
            ),
        )


def select(tables: Tables, which: np.ndarray) -> Tables:
    """The tables of some factors."""
    count = Tables._fields.index("shifts")
    return Tables(*(each[which] for each in tables[:count]), *tables[count:])  # type: ignore[index]


def _coarse_m(link: Observation) -> tuple[float, float, float]:
    back_m = link.reverse.coarse_m if link.reverse else 0.0
    return link.coarse_m, link.coarse_m - back_m, link.wrap_m


def _anywhere(link: Observation) -> list[float]:
    delay = min(link.band.wrap_m, tuning.ECHO_REACH_M) ** 2 / 12
    return [delay, 0.0, *[1 / 3] * 6, link.distance_m**-2]


def _arrays(links: list[Observation], count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`centres`, `aliases` and `shifts` of the tables, for `count` factors."""
    centres, aliases = np.zeros((count, 2, 3)), np.zeros((count, 2, 2), np.int64)
    shifts, places, spans = [np.zeros((1, 3))], {}, []
    for link in links:
        for end, array in enumerate(link.arrays):
            if end != link.near_field_end and array not in places:
                first = sum(map(len, shifts))
                shifts.append(array.aliases @ array.axes)
                places[array] = first, first + len(shifts[-1])
            spans.append((0, 0) if end == link.near_field_end else places[array])
    if links:
        centres[: len(links)] = [[array.centre_m for array in link.arrays] for link in links]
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
