"""The graph's link factors: one for each link's geometry, and one for each pair's clocks."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.graph.geometry import Tables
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
_CLOCK_ROW = np.eye(FEATURES)[LAG]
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
        last = counts.cumsum()
        factor_of, total, count = (
            np.repeat(np.arange(len(counts)), counts),
            counts.sum(),
            len(counts),
        )
        rows, means = np.zeros((count, MOST_ROWS, FEATURES)), np.zeros((total, FEATURES))
        thermal, lasting = np.tile(_ROWS, (total, 1, 1)), np.zeros((total, MOST_ROWS, MOST_ROWS))
        log_ratios, log_priors = np.zeros((2, total))
        degrees, log_floor = np.empty((2, count))
        centres, coarse = np.zeros((count, 2, 3)), np.zeros((count, 3))
        aliases, shifts = np.zeros((count, 2, 2), np.int64), [np.zeros((1, 3))]
        anywhere, places = np.full((count, FEATURES), 1 / 3), {}

        for factor, number in enumerate(link_of.tolist()):
            fitted, own = links[number], slice(last[factor] - counts[factor], last[factor])
            link, peaks = fitted.link, fitted.peaks
            back_m = link.reverse.coarse_m if link.reverse else 0.0
            coarse[factor] = link.coarse_m, link.coarse_m - back_m, link.wrap_m
            # Where a path lies that has nothing to do with the geometry.
            anywhere[factor, :2] = min(link.band.wrap_m, tuning.ECHO_REACH_M) ** 2 / 12, 0.0
            anywhere[factor, CURVATURE] = link.distance_m**-2
            if factor >= len(links):
                assert fitted.reciprocity is not None
                means[own], rows[factor, 0] = peaks.means[peaks.log_prior.argmax()], _CLOCK_ROW
                thermal[own, 0, 0], log_ratios[own] = fitted.reciprocity.lag_variance, np.inf
                degrees[factor], log_floor[factor] = 2 * link.entries, np.log(_CLOCK_OUTLIERS)
                anywhere[factor, LAG] = anywhere[factor, DELAY]
                continue
            size = len(peaks.rows)
            means[own], rows[factor, :size] = peaks.means, peaks.rows
            thermal[own, :size, :size], lasting[own, :size, :size] = peaks.thermal, peaks.lasting
            log_ratios[own], log_priors[own] = peaks.log_ratio, peaks.log_prior
            degrees[factor], log_floor[factor] = peaks.degrees, peaks.log_floor
            for end, array in enumerate(link.arrays):
                centres[factor, end] = array.centre_m
                if end != link.near_field_end:
                    if array not in places:
                        first = sum(map(len, shifts))
                        shifts.append(array.aliases @ array.axes)
                        places[array] = first, first + len(shifts[-1])
                    aliases[factor, end] = places[array]

        # A peak is as high as its path is above noise, but no higher than an echo would allow.
        covariances = thermal + lasting
        clutter = ((rows * anywhere[:, None]) @ rows.swapaxes(1, 2))[factor_of]
        log_width = np.linalg.slogdet(covariances)[1] / 2
        against_echo = log_priors + np.linalg.slogdet(covariances + clutter)[1] / 2 - log_width
        heights = -np.logaddexp(-log_ratios, -against_echo)
        for factor, fitted in enumerate(links):
            if counts[factor] > 1 and not fitted.has_echoes:  # rivals for one path keep their odds
                own = slice(last[factor] - counts[factor], last[factor])
                heights[own] = log_ratios[own] - (log_ratios[own] - heights[own]).max()
        log_masses = log_width + heights
        ends = np.array([each.link.ends for each in links], np.int64).reshape(-1, 2)
        layout = Tables(
            ends[link_of],
            np.stack([last - counts, last], axis=1),
            aliases,
            centres,
            coarse,
            tuning.BEHIND_COST
            * scene.directional[ends[link_of]]
            * (np.arange(count) < len(links))[:, None],
            rows.any(axis=2).sum(axis=1),
            degrees,
            log_floor,
            np.concatenate(shifts),
            means,
            rows,
            log_masses,
            _reach_m(scene, ends),
        )
        log_ratios[np.isinf(log_ratios)] = 0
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
        return np.linalg.inv(np.linalg.cholesky(self.covariances))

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
        wide = self.widened(variances[:, None] * np.eye(FEATURES))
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


def _reach_m(scene: Scene, ends: np.ndarray) -> float:
    """In a network that links each aperture to few others, those are its neighbours.

    The reach is the radius that holds three times as many apertures as each is linked to.
    """
    count = len(scene.names)
    degree = 2 * len(np.unique(np.sort(ends, axis=1), axis=0)) / count if count > 16 else count
    if scene.anchors.mean() > 0.5 or (share := 3 * (degree + 1) / count) >= 1:
        return np.inf
    low, high = (bound[:, :3] for bound in scene.search_bounds)
    places = np.random.default_rng(0).uniform(low, high, (2, 20, count, 3))
    distances_m = np.linalg.norm(places[0] - np.roll(places[1], 1, axis=1), axis=2)
    return float(np.quantile(distances_m, share))
