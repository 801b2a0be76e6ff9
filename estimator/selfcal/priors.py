"""The prior of the shared variables, and their posterior given the sums over all snapshots."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from hwsync.estimator.core import tuning
from hwsync.estimator.selfcal.variables import PRIORS, Variables, matrix_root

_LEVELS = np.r_[0.0, 2.0 ** np.arange(-6, 7.1, 0.5)]  # times a cause's usual scale
_SPREAD = 1.5  # prior: of a scale's natural logarithm
_BUILT_SPREAD = 0.4  # prior: the same about what the scatter of built elements predicts
_CHANCE_WITH_ANTENNAS = 0.8  # prior
_LEFT_BY_PATTERNS = 0.2  # prior: the share of an antenna's errors that its design's patterns leave
_SWEEPS, _BURN_IN = 20, 4  # budget


@dataclass(eq=False)
class Prior:
    """Gaussian about `centre`.

    Attributes:
        settled: The covariance of the variables whose size is known, zero for the others.
        real: Whether each variable is of an antenna that is known not to be ideal.
        patterned: Whether it is of one with declared patterns.
        spreads: The standard deviations of the others, as learnt so far.
        built: By cause, the least scale that the arrays' build leads one to expect.
    """

    variables: Variables
    centre: np.ndarray
    settled: np.ndarray
    real: np.ndarray
    patterned: np.ndarray
    spreads: np.ndarray
    built: dict[str, float] = field(default_factory=dict)

    @property
    def usual(self) -> np.ndarray:
        """The usual size of each variable whose scale is learnt; zero for the others."""
        sizes = np.array([PRIORS[cause].usual for cause in self.variables.causes])
        return (
            sizes * np.where(self.patterned, _LEFT_BY_PATTERNS, 1) * (self.settled.diagonal() == 0)
        )

    @property
    def covariance(self) -> np.ndarray:
        """At the scales so far."""
        return self.settled + np.diag(self.spreads**2)

    def posterior(
        self, normal: np.ndarray, gradient: np.ndarray, learn: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance, for the log-likelihood gradient.x - x.normal.x / 2.

        With `learn` they are averaged over the scales' posterior, and `spreads` become its upper
        quantile. The tail beyond is cut off, since only the prior gives it.
        """
        draws = self._drawn(normal, gradient) if learn else self.spreads[None]
        self.spreads = np.quantile(draws, tuning.SCALE_QUANTILE, axis=0)
        draws = np.minimum(draws, self.spreads)
        total, steps = np.zeros(normal.shape), np.zeros(draws.shape)
        for step, spreads in zip(steps, draws, strict=True):
            total += (covariance := conditioned(self.settled + np.diag(spreads**2), normal))
            step += covariance @ (gradient - normal @ self.centre)
        apart = steps - steps.mean(axis=0)
        return self.centre + steps.mean(axis=0), (total + apart.T @ apart) / len(draws)

    def _drawn(self, normal: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Gibbs samples of `spreads`, with one scale for each cause; shape (sample, variable)."""
        usual, causes, rng = self.usual, self.variables.causes, np.random.default_rng(0)
        # The settled variables are integrated out once.
        gain = normal @ conditioned(self.settled, normal)
        gradient = gradient - normal @ self.centre
        normal, gradient = normal - gain @ normal, gradient - gain @ gradient
        normal, gradient = normal * np.outer(usual, usual), gradient * usual
        groups = [np.flatnonzero((causes == c) & (usual > 0)) for c in np.unique(causes[usual > 0])]
        levels, draws = self.spreads / np.where(usual, usual, 1), []
        for _ in range(_SWEEPS):
            for group in groups:
                levels[group] = 0
                rest = np.flatnonzero(levels)
                cross = normal[np.ix_(rest, group)] * levels[rest, None]
                others = normal[np.ix_(rest, rest)] * np.outer(levels[rest], levels[rest])
                taken = np.linalg.solve(others + np.eye(len(rest)), cross).T
                values, axes = np.linalg.eigh(normal[np.ix_(group, group)] - taken @ cross)
                pulls = (gradient[group] - taken @ (gradient * levels)[rest]) @ axes
                widths = 1 + np.outer(_LEVELS**2, np.maximum(values, 0))
                fits = (np.outer(_LEVELS, pulls) ** 2 / widths - np.log(widths)).sum(axis=1) / 2
                cause = causes[group[0]]
                built = self.built.get(cause, 0.0) / usual[group[0]]
                chances = _chances(cause, bool(self.real[group].any()), built)
                odds = np.exp(fits - fits.max()) * chances
                levels[group] = rng.choice(_LEVELS, p=odds / odds.sum())
            draws.append(usual * levels)
        return np.array(draws[_BURN_IN:])


def _chances(cause: str, real: bool, built: float) -> np.ndarray:
    """The prior of a cause's scale, over `_LEVELS`: zero, or log-normal as for one snapshot.

    It is the larger of that and of what the build gives, which is about the level `built`.
    """

    def about(level: float, spread: float, chance: float) -> np.ndarray:
        slab = np.exp(-((np.log(_LEVELS[1:] / level) / spread) ** 2) / 2)
        return np.r_[1 - chance, chance * slab / slab.sum()]

    chances = about(1.0, _SPREAD, _CHANCE_WITH_ANTENNAS if real else PRIORS[cause].chance)
    if built < _LEVELS[1]:
        return chances
    built_chances = about(min(built, _LEVELS[-1]), _BUILT_SPREAD, 1.0)
    return np.diff(chances.cumsum() * built_chances.cumsum(), prepend=0)


def conditioned(covariance: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """(covariance^-1 + normal)^-1, for a covariance that may be singular."""
    root = matrix_root(covariance)
    if not root.size:
        return covariance
    return root @ cho_solve(cho_factor(root.T @ normal @ root + np.eye(root.shape[1])), root.T)
