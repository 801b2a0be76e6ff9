"""How much of a snapshot's error the next snapshots will repeat.

Noise is new in every snapshot, so a filter averages it away. Unmodelled echoes and calibration
errors are not. They show in the links' residuals, which then fail to average to zero.
"""

import numpy as np
from scipy.special import chdtri

from hwsync.estimator.default import Analysis

_MEMORY = 64  # snapshots
# Both directions of a pair share their error, and that part of it shows in a third of the checks.
_HIDDEN = 3.0
# Where echoes are fitted, weaker ones are missed, and often along what no link checks.
_AMONG_ECHOES = 0.5


class LastingErrors:
    """Running means of every link's residual, and of whether it has echoes."""

    def __init__(self, apertures: int) -> None:
        self._apertures = apertures
        # By (rx, tx): the count, the share of snapshots with echoes, and the residual.
        self._means: dict[tuple[int, ...], np.ndarray] = {}

    def shares(self, analysis: Analysis) -> np.ndarray:
        """Take in a snapshot. Returns the lasting part of each aperture's variance, 0 to 1."""
        solution = analysis.solution
        values, vectors = np.linalg.eigh(solution.terms.hessian[0])
        seen = values > np.maximum(1e-9 * values[:, -1:], 1e-3)
        pulls = np.einsum("li,lij->lj", solution.terms.gradient[0], vectors)
        residuals = np.einsum("lij,lj->li", vectors, seen * pulls / np.sqrt(np.abs(values) + 1e-9))

        ends = analysis.evidence.ends[solution.numbers]
        pairs, new = [tuple(pair) for pair in ends.tolist()], np.zeros(2 + residuals.shape[1])
        means = np.array([self._means.get(pair, new) for pair in pairs]).reshape(-1, len(new))
        means[:, 0] += 1
        latest = np.column_stack([solution.direct.paths[solution.numbers] > 1, residuals])
        means[:, 1:] += (latest - means[:, 1:]) / np.minimum(means[:, :1], _MEMORY)
        self._means.update(zip(pairs, means, strict=True))

        spare = solution.spare[solution.numbers]
        squares, checks, chance = (
            np.bincount(ends.ravel(), np.repeat(by_link, 2), self._apertures)
            for by_link in (
                np.vecdot(means[:, 2:], means[:, 2:]),
                spare,
                spare / np.minimum(means[:, 0], 2 * _MEMORY),
            )
        )
        echoes = np.zeros(self._apertures)
        np.maximum.at(echoes, ends, means[:, 1:2])
        elements = np.zeros(self._apertures)
        np.maximum.at(elements, ends, solution.elements.share[ends].max(axis=1, keepdims=True))
        checks = np.maximum(checks, 1.0)
        excess = (squares - chance * chdtri(checks, 0.05) / checks) / checks
        return np.clip(np.max([_HIDDEN * excess, _AMONG_ECHOES * echoes, elements], axis=0), 0, 1)
