"""Learning how large each cause of error is, from what the links leave once the poses are fitted.

With r the whitened residual and G_k the shape of cause k, both projected off the poses' Jacobian,

    r ~ N(0, 1 + sum_k s_k^2 G_k G_k^T)

is the restricted likelihood of the scales s_k. A snapshot has few spare measurements, so its
maximum would credit one cause and deny its rivals. Metropolis sampling weighs them all.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtrc, chdtri

from hwsync.estimator.compiling import EXACT, FAST, INNER, jit
from hwsync.estimator.core import tuning
from hwsync.estimator.core.lazy import cached_property
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import DIMENSIONS, local
from hwsync.estimator.graph import errors
from hwsync.estimator.graph.factors import Factors
from hwsync.estimator.graph.geometry import RESIDUAL
from hwsync.estimator.graph.solver import Nuisance, Solution
from hwsync.estimator.lanes import DOUBLE_LANES, add_product, doubles, load, store
from hwsync.estimator.links.fitting import stands_out
from hwsync.estimator.links.near_field import is_weak
from hwsync.estimator.normal_matrix import factorise, new_matrix
from hwsync.model.geometry import SPEED_OF_LIGHT

_LEVELS = np.r_[0.0, 2.0 ** np.arange(-6, 7.1, 0.5)]  # times a cause's usual scale
_SPREAD = 1.5  # prior: of a scale's natural logarithm
_CHANCE_WITH_ANTENNAS = 0.8  # prior
_DRAWS = np.random.default_rng(0).random((tuning.SCALE_SAMPLES, 3))
_MISSED_NATS = 1.0  # budget: above the likeliest sample, from which sampling starts again


@dataclass(frozen=True)
class SurveyDoubt:
    """An aperture whose given values the links contradict, and the step that they would prefer."""

    aperture: int
    step: np.ndarray
    chi_squared: float


class Residuals:
    """What the links leave in one mode, in the directions that no pose can take up.

    Args:
        solution: Of one mode, with any widths of the factors. It says which peaks are direct.
        known: Nuisance variables whose scale is settled.
        without: A factor to leave out.
    """

    def __init__(
        self,
        scene: Scene,
        factors: Factors,
        solution: Solution,
        known: Nuisance,
        without: int | None = None,
    ) -> None:
        self._scene, self._factors, self._solution = scene, factors, solution
        sound = [stands_out(each) and not is_weak(each) for each in factors.links]
        usable = [sound[link] and n != without for n, link in enumerate(factors.link_of.tolist())]
        self.chosen = _learning_factors(scene, factors, solution.used[0] & np.array(usable, bool))
        self.peaks = solution.at.peaks[0].take(self.chosen)
        self._known = known.select(self.chosen)
        self._rows = factors.rows.take(self.chosen, 0)
        self._whiteners = factors.whiteners.take(self.peaks, 0)
        self._live, self._surveyed, self._by_pose, self.by_row = linear_model(
            self.chosen,
            factors.ends,
            self._rows,
            solution.at.jacobians[0],
            np.ascontiguousarray(solution.problem.nuisance.bias(solution.values)[0]),
            np.ascontiguousarray(solution.states.values[0]),
            scene.given.values,
            scene.free,
            scene.surveyed,
            scene.prior_variance,
        )

    def spare_by_row(self) -> np.ndarray:
        """`by_row` once the poses are fitted to it with every scale at zero."""
        by_pose = self._by_pose[..., ~self._surveyed]
        whitened = (self._whiteners @ by_pose)[self._live]
        normal = whitened.T @ whitened + np.eye(whitened.shape[1])
        gradient = whitened.T @ (self._whiteners @ self.by_row[..., None])[self._live][:, 0]
        return self.by_row - by_pose @ np.linalg.solve(normal, gradient)

    def averaged(self, by_row: np.ndarray, counts: np.ndarray) -> "Residuals":
        """With each factor's mean residual over `counts` snapshots, in which thermal noise fell."""
        other, factors = object.__new__(Residuals), self._factors
        other.__dict__ |= {
            k: v for k, v in vars(self).items() if k not in ("_projection", "_residual")
        }
        gone = factors.thermal[self.peaks] * self._live[:, None] * (1 - 1 / counts)[:, None, None]
        other.by_row = by_row
        other._whiteners = np.linalg.inv(np.linalg.cholesky(factors.covariances[self.peaks] - gone))
        return other

    @property
    def redundancy(self) -> int:
        """How many measurements are to spare."""
        return len(self._projection)

    def outlier(self) -> int | None:
        """A link among echoes that alone spoils the residual: its path is a reflection (NLOS)."""
        residual = self._residual
        if residual @ residual < self.redundancy + 2 * tuning.KEPT_GAP:
            return None
        owners, tails = np.nonzero(self._live)[0], {}
        for place, factor in enumerate(self.chosen.tolist()):
            if factor < len(self._factors.links) and self._factors.links[factor].has_echoes:
                shape = self._projection[:, owners == place]
                step, _, rank, _ = np.linalg.lstsq(shape, residual, rcond=1e-3)
                left = residual - shape @ step
                tails[factor] = chdtrc(self.redundancy - rank, left @ left) * (
                    self.redundancy > rank + 2
                )
        best = max(tails, key=tails.__getitem__, default=None)
        return best if best is not None and tails[best] > tuning.PLAINLY_CLEAN / 10 else None

    def scales(self, antennas: bool) -> dict[str, float]:
        """The scales that are not zero. `antennas` says that the antennas are known to be real."""
        residual = self._residual
        if not antennas and (
            not len(residual) or chdtrc(len(residual), residual @ residual) > tuning.PLAINLY_CLEAN
        ):
            return {}
        causes = errors.CAUSES.values()
        chances = np.array(
            [_CHANCE_WITH_ANTENNAS if antennas and c.of_antennas else c.chance for c in causes]
        )
        if any(fitted.has_echoes for fitted in self._factors.links):
            chances[list(errors.CAUSES).index("multipath")] = 0.5
        usual = np.array([cause.usual for cause in causes])
        shapes = [self._shape(name) for name in errors.CAUSES]
        # An element's phase centre stays within about a wavelength of it, in any direction.
        most = np.full(len(usual), np.inf)
        most[list(errors.CAUSES).index("antenna delay pattern")] = (
            SPEED_OF_LIGHT / self._scene.carrier_hz
        )
        found = sample_scales(residual, shapes, usual, chances, most)
        return {name: float(s) for name, s in zip(errors.CAUSES, found, strict=True) if s}

    def survey_doubts(self, scales: dict[str, float]) -> list[SurveyDoubt]:
        """The anchors that would explain the residual best if they alone were set free."""
        if not scales.keys() & errors.SURVEYS.keys() or not self.redundancy:
            return []
        doubts, unexplained = self._doubts(scales, [])
        if chdtrc(self.redundancy, unexplained) > tuning.PLAINLY_CLEAN / 2:
            return doubts
        others = [s * self._shape(name) for name, s in scales.items() if name not in errors.SURVEYS]
        return self._doubts(scales, others)[0]

    def _doubts(
        self, scales: dict[str, float], others: list[np.ndarray]
    ) -> tuple[list[SurveyDoubt], float]:
        """Given other causes' shapes; and the chi-squared that the best of them leaves."""
        spread = np.eye(self.redundancy) + sum(shape @ shape.T for shape in others)
        whiten = np.linalg.inv(np.linalg.cholesky(spread))
        residual = whiten @ self._residual
        ends, doubts = self._factors.ends[self.chosen], []
        jacobians = self._solution.at.jacobians[0, self.chosen]
        by_end = jacobians[..., :RESIDUAL].reshape(len(ends), -1, 2, DIMENSIONS)
        widths = np.repeat([scales.get(name, 0.0) for name in errors.SURVEYS], [3, 3, 1]) * 3
        for anchor in np.intersect1d(ends, np.flatnonzero(self._scene.anchors)).tolist():
            own = (by_end * (ends == anchor)[:, None, :, None]).sum(axis=2)
            shape = whiten @ self._project(own * widths * self._scene.surveyed[anchor])
            step = np.linalg.solve(shape.T @ shape + np.eye(DIMENSIONS), shape.T @ residual)
            doubts.append(SurveyDoubt(anchor, step * widths, float(residual @ shape @ step)))
        best = max((doubt.chi_squared for doubt in doubts), default=0.0)
        least = max(chdtri(3, tuning.FALSE_ALARMS), 0.9 * best - 2 * tuning.RIVAL_GAP)
        named = sorted((d for d in doubts if d.chi_squared > least), key=lambda d: -d.chi_squared)
        return named, residual @ residual - best

    def _shape(self, cause: str) -> np.ndarray:
        """G, shape (spare measurement, variable)."""
        if cause == "multipath":
            geometric = self.chosen < len(self._factors.links)
            roots = (
                np.linalg.cholesky(self._factors.covariances[self.peaks]) * geometric[:, None, None]
            )
            whitened = self._whiteners @ roots
            blocks = whitened[:, :, None] * np.eye(len(roots))[:, None, :, None]
            return self._projection @ blocks.reshape(*roots.shape[:2], -1)[self._live]
        at = self._solution.at
        shape = errors.shape_of(cause, self._scene, self._factors, at.features[0], at.jacobians[0])
        return self._project(shape.select(self.chosen).matrix)

    def _project(self, by_feature: np.ndarray) -> np.ndarray:
        return self._project_rows(self._rows @ by_feature)

    def _project_rows(self, by_row: np.ndarray) -> np.ndarray:
        return self._projection @ (self._whiteners @ by_row)[self._live]

    @cached_property
    def _residual(self) -> np.ndarray:
        return self._project_rows(self.by_row[..., None])[:, 0]

    @cached_property
    def _projection(self) -> np.ndarray:
        """Takes whitened rows to independent standard normals, if every scale is zero."""
        by_pose = (self._whiteners @ self._by_pose)[self._live]
        if not (self._known.count or any(self._surveyed.tolist())):
            return _complement(by_pose)
        spare = _complement(by_pose[:, ~self._surveyed])
        known = (self._whiteners @ self._rows @ self._known.matrix)[self._live]
        gaussian = spare @ np.concatenate([by_pose[:, self._surveyed], known], axis=1)
        if not gaussian.size:
            return spare
        root = lapack.dgeqrf(np.concatenate([np.eye(len(spare)), gaussian.T]))[0]
        return lapack.dtrtrs(root[: len(spare)], spare, trans=1)[0]


@jit(**EXACT)
def linear_model(
    chosen: np.ndarray,
    ends: np.ndarray,
    rows: np.ndarray,
    jacobians: np.ndarray,
    bias: np.ndarray,
    states: np.ndarray,
    given: np.ndarray,
    free: np.ndarray,
    surveyed: np.ndarray,
    prior_variance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The `rows` of the `chosen` factors, as linear in the free numbers of the poses they touch.

    Returns which rows are in use; which of those numbers are surveyed; the rows per standard
    deviation of each one's prior, shape (chosen, row, number); and the rows' residuals.
    """
    columns, away, count = np.zeros(free.shape, np.int64), np.zeros(free.shape), 0
    for factor in chosen:
        columns[ends[factor, 0], 0] = columns[ends[factor, 1], 0] = 1
    rough = np.zeros(free.size, np.bool_)
    for n in range(len(free)):
        touched = columns[n, 0] > 0
        local(states[n], given[n], away[n])
        for i in range(DIMENSIONS):
            columns[n, i] = count if touched and free[n, i] else -1
            rough[count], count = surveyed[n, i], count + (columns[n, i] >= 0)
    shape = len(chosen), rows.shape[1]
    live, by_pose, by_row = np.zeros(shape, np.bool_), np.zeros((*shape, count)), np.zeros(shape)
    for place, factor in enumerate(chosen):
        for row in range(rows.shape[1]):
            for feature in range(rows.shape[2]):
                weight, slopes = rows[place, row, feature], jacobians[factor, feature]
                live[place, row] |= weight != 0
                by_row[place, row] += weight * (slopes[RESIDUAL] + bias[factor, feature])
                for slot in range(RESIDUAL * (weight != 0)):
                    n, i = ends[factor, slot // DIMENSIONS], slot % DIMENSIONS
                    if columns[n, i] >= 0:
                        slope = weight * slopes[slot]
                        by_pose[place, row, columns[n, i]] += slope * prior_variance[n, i] ** 0.5
                        # A rough survey is a prior too, so it counts from the given value.
                        by_row[place, row] -= slope * away[n, i] * surveyed[n, i]
    return live, rough[:count], by_pose, by_row


def _complement(by_pose: np.ndarray) -> np.ndarray:
    """Orthonormal rows for what the poses cannot move by two standard deviations; by pivoted QR."""
    if not by_pose.size:
        return np.eye(len(by_pose))
    packed, _, factors, *_ = lapack.dgeqp3(by_pose)
    square = np.zeros((len(packed), len(packed)), order="F")
    square[:, : len(factors)] = packed[:, : len(factors)]
    rank = np.count_nonzero(np.abs(packed.diagonal()) > 2)
    return lapack.dorgqr(square, factors, overwrite_a=True)[0][:, rank:].T


def sample_scales(
    residual: np.ndarray,
    shapes: list[np.ndarray],
    usual: np.ndarray,
    chances: np.ndarray,
    most: np.ndarray,
) -> np.ndarray:
    """An upper quantile of each scale's posterior, and no less than in the likeliest sample.

    Args:
        residual: Standard normal if all scales are zero, shape (n,).
        shapes: For each cause, its effect at a scale of one, shape (n, variable).
        usual, chances: Each scale's prior, as in `errors.Cause`.
        most: The largest that each scale can physically be.
    """
    slab = np.exp(-((np.log(_LEVELS[1:]) / _SPREAD) ** 2) / 2)
    slabs = slab * np.where(_LEVELS[1:] <= (most / usual)[:, None], 1.0, 1e-200)
    slabs *= chances[:, None] / slabs.sum(axis=1, keepdims=True)
    priors = np.concatenate([1 - chances[:, None], slabs], axis=1)
    covariances = np.array([u**2 * g @ g.T for u, g in zip(usual, shapes, strict=True)])
    draws = _DRAWS if len(residual) < 40 else _DRAWS[: len(_DRAWS) // 3]
    chain = partial(
        _metropolis, residual, covariances, priors, priors.cumsum(axis=1), _LEVELS**2, draws
    )
    visits, best, clean, highest = chain(np.zeros(len(usual), np.int64))
    # One gross error, such as a mistyped anchor, is a mode that steps from zero seldom reach.
    strengths, axes = np.linalg.eigh(covariances)
    variances = 1 + np.maximum(strengths, 0)[:, None] * _LEVELS[:, None] ** 2
    alone = -(np.log(variances) + (residual @ axes)[:, None] ** 2 / variances).sum(axis=2) / 2
    alone += np.log(priors / priors[:, :1])
    if alone.max() > highest + _MISSED_NATS:
        cause, level = np.unravel_index(alone.argmax(), alone.shape)
        visits, best, clean, _ = chain(level * (np.arange(len(usual)) == cause))
    if clean * tuning.IDEAL_ODDS > (1 - tuning.SCALE_QUANTILE) * (
        visits[0].sum() + clean * tuning.IDEAL_ODDS
    ):
        return np.zeros(len(usual))
    shares = visits.cumsum(axis=1) / visits.sum(axis=1, keepdims=True)
    levels = np.maximum((shares < tuning.SCALE_QUANTILE).sum(axis=1), best)
    return usual * _LEVELS[levels]


@jit(**INNER)
def _log_likelihood(
    terms: np.ndarray, variances: np.ndarray, size: int, stride: int, work: np.ndarray
) -> float:
    """`terms` are flat normal matrices: each cause's, then [1, residual]."""
    for n in range(size * stride):
        work[n] = terms[len(variances), n]
    for k in range(len(variances)):
        for n in range(0, size * stride * (variances[k] > 0), DOUBLE_LANES):
            store(work, n, add_product(load(work, n), load(terms[k], n), variances[k]))
    factorise(work, stride, size, size + 1)  # the last column becomes the whitened residual
    total, volume = 0.0, 1.0
    for i in range(size):
        total, volume = total - work[i * stride + size] ** 2 / 2, volume * work[i * stride + i]
        if volume > 1e100:
            total, volume = total - math.log(volume), 1.0
    return total - math.log(volume)


@jit(**FAST)
def _metropolis(
    residual: np.ndarray,
    covariances: np.ndarray,
    priors: np.ndarray,
    cumulative: np.ndarray,
    variances: np.ndarray,
    draws: np.ndarray,
    levels: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, int, float]:
    """Sample from the start `levels`, which is overwritten.

    Returns how often each cause was at each level, the likeliest sample, how often all were zero,
    and that sample's log posterior.
    """
    causes, count = priors.shape
    best, clean, active, log_prior = np.zeros(causes, np.int64), 0, 0, 0.0
    visits, now = np.zeros((causes, count)), np.zeros(causes)
    for k in range(causes):
        now[k] = variances[levels[k]]
        active += min(levels[k], 1)
        log_prior += math.log(priors[k, levels[k]] / priors[k, 0])
    size = len(residual)
    work, stride = new_matrix(size, 1, np.float64)
    terms = doubles((causes + 1) * size * stride).reshape((causes + 1, size * stride))
    for i in range(size):
        terms[causes, i * stride + i], terms[causes, i * stride + size] = 1.0, residual[i]
        for k in range(causes):
            for j in range(i, size):
                terms[k, i * stride + j] = covariances[k, i, j]
    current, highest = _log_likelihood(terms, now, size, stride, work), -np.inf
    for step in range(len(draws)):
        k, (kind, pick, accept) = step % causes, draws[step]
        # Proposals from the prior, from its half that is not zero, or a step up or down.
        level, odds = 0, 1.0
        if kind < 0.5:
            if levels[k] == 0:
                target = priors[k, 0] + pick * (1 - priors[k, 0])
                while level < count - 1 and cumulative[k, level] < target:
                    level += 1
            odds = ((1 - priors[k, 0]) / priors[k, 0]) ** (1 if level else -1)
        else:
            level = levels[k] + (-3, -1, 1, 3)[int(4 * pick)]
            level = level if levels[k] and 0 < level < count else levels[k]
            odds = priors[k, level] / priors[k, levels[k]]
        # One cause may also take another's place, which single steps would seldom manage.
        other = int(kind * 4 * causes) % causes
        was = levels[other]
        swapped = kind < 0.25 and level > 0 and was > 0 and other != k
        if swapped:
            odds *= priors[other, 0] / (1 - priors[other, 0])
            now[other] = 0.0
        if level != levels[k]:
            now[k] = variances[level]
            trial = _log_likelihood(terms, now, size, stride, work)
            if math.log(accept / odds) < trial - current:
                log_prior += math.log(priors[k, level] / priors[k, levels[k]])
                active += min(level, 1) - min(levels[k], 1) - swapped
                levels[k], current = level, trial
                if swapped:
                    log_prior += math.log(priors[other, 0] / priors[other, was])
                    levels[other] = 0
            now[k], now[other] = variances[levels[k]], variances[levels[other]]
        if 4 * step > len(draws):
            visits[k, levels[k]] += 1
            clean += k == 0 and active == 0
        if current + log_prior > highest:
            highest = current + log_prior
            for i in range(causes):
                best[i] = levels[i]
    return visits, best, clean, highest


def _learning_factors(scene: Scene, factors: Factors, used: np.ndarray) -> np.ndarray:
    """The used factors; in a large graph, those of a well-knit part about an anchor."""
    if len(numbers := used.nonzero()[0]) <= tuning.MOST_LEARNING_FACTORS:
        return numbers
    ends, count = factors.ends, len(scene.names)
    inside, joined = np.zeros(count, dtype=bool), used & False
    inside[np.argmax(np.bincount(ends[used].ravel(), minlength=count) * scene.anchors)] = True
    while joined.sum() < tuning.MOST_LEARNING_FACTORS:
        leaving = ends[used & (inside[ends].sum(axis=1) == 1)].ravel()
        ties = np.bincount(leaving, minlength=count) * (1 + scene.anchors) * ~inside
        if not ties.any():
            ties = np.bincount(ends[used].ravel(), minlength=count) * ~inside
        inside[ties.argmax()] = True
        joined = used & inside[ends].all(axis=1)
    return np.flatnonzero(joined)
