"""The prior of the shared variables, and their posterior given the sums over all snapshots."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from hwsync.estimator.core import tuning
from hwsync.estimator.selfcal.variables import IN_CHAINS, PRIORS, Variables, matrix_root

_LEVELS = np.r_[0.0, 2.0 ** np.arange(-6, 7.1, 0.5)]  # times a cause's usual scale
_SPREAD = 1.5  # prior: of a scale's natural logarithm
_BUILT_SHARE = 1 / 8  # prior: how arrays of one design differ, against what cables leave
_CHANCE_WITH_ANTENNAS = 0.8  # prior
_LEFT_BY_PATTERNS = 0.2  # prior: the share of an antenna's errors that its design's patterns leave
_SWEEPS = 20  # budget


@dataclass(eq=False)
class Prior:
    """Gaussian about `centre`.

    Attributes:
        settled: The covariance of the variables whose size is known, zero for the others.
        real: Whether each variable is of an antenna that is known not to be ideal.
        patterned: Whether it is of one with declared patterns.
        spreads: The standard deviations of the others, as learnt so far.
    """

    variables: Variables
    centre: np.ndarray
    settled: np.ndarray
    real: np.ndarray
    patterned: np.ndarray
    spreads: np.ndarray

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

    def posterior(self, normal: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance, for the log-likelihood gradient.x - x.normal.x / 2."""
        covariance = _conditioned(self.covariance, normal)
        return self.centre + covariance @ (gradient - normal @ self.centre), covariance

    def learn(self, normal: np.ndarray, gradient: np.ndarray) -> None:
        """Set each cause's scale to an upper quantile of its posterior, by Gibbs sampling."""
        usual, causes, rng = self.usual, self.variables.causes, np.random.default_rng(0)
        # The settled variables are integrated out once.
        gain = normal @ _conditioned(self.settled, normal)
        gradient = gradient - normal @ self.centre
        normal, gradient = normal - gain @ normal, gradient - gain @ gradient
        normal, gradient = normal * np.outer(usual, usual), gradient * usual
        groups = [np.flatnonzero((causes == c) & (usual > 0)) for c in np.unique(causes[usual > 0])]
        levels, shares = (
            self.spreads / np.where(usual, usual, 1),
            np.zeros((len(groups), len(_LEVELS))),
        )
        for sweep in range(_SWEEPS):
            for group, share in zip(groups, shares, strict=True):
                levels[group] = 0
                rest = np.flatnonzero(levels)
                cross = normal[np.ix_(rest, group)] * levels[rest, None]
                others = normal[np.ix_(rest, rest)] * np.outer(levels[rest], levels[rest])
                taken = np.linalg.solve(others + np.eye(len(rest)), cross).T
                values, axes = np.linalg.eigh(normal[np.ix_(group, group)] - taken @ cross)
                pulls = (gradient[group] - taken @ (gradient * levels)[rest]) @ axes
                widths = 1 + np.outer(_LEVELS**2, np.maximum(values, 0))
                fits = (np.outer(_LEVELS, pulls) ** 2 / widths - np.log(widths)).sum(axis=1) / 2
                chances = _chances(causes[group[0]], bool(self.real[group].any()))
                odds = np.exp(fits - fits.max()) * chances
                levels[group] = rng.choice(_LEVELS, p=(odds := odds / odds.sum()))
                share += odds * (4 * sweep >= _SWEEPS)
        for group, share in zip(groups, shares, strict=True):
            level = _LEVELS[(share.cumsum() < tuning.SCALE_QUANTILE * share.sum()).sum()]
            self.spreads[group] = usual[group] * level


def _chances(cause: str, real: bool) -> np.ndarray:
    """The prior of a cause's scale, over `_LEVELS`: zero, or log-normal as for one snapshot."""

    def about(level: float, chance: float) -> np.ndarray:
        slab = np.exp(-((np.log(_LEVELS[1:] / level) / _SPREAD) ** 2) / 2)
        return np.r_[1 - chance, chance * slab / slab.sum()]

    plain = about(1.0, PRIORS[cause].chance)
    if not real:
        return plain
    built = about(_BUILT_SHARE if cause in IN_CHAINS else 1.0, 1.0)
    return (1 - _CHANCE_WITH_ANTENNAS) * plain + _CHANCE_WITH_ANTENNAS * built


def _conditioned(covariance: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """(covariance^-1 + normal)^-1, for a covariance that may be singular."""
    root = matrix_root(covariance)
    if not root.size:
        return covariance
    return root @ cho_solve(cho_factor(root.T @ normal @ root + np.eye(root.shape[1])), root.T)
