"""Checking what the setup gives as known against the links.

A tape measure is often worse than the radio. The links cannot say which of two anchors is off,
but they can say that one is, and how far the estimate would move if it were.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from hwsync.estimator import states as st
from hwsync.estimator.refinement import Solution, link_misfits
from hwsync.estimator.scene import Scene
from hwsync.estimator.solver import Problem, covariance_of
from hwsync.model.geometry import SPEED_OF_LIGHT

_FALSE_ALARMS = 1e-4  # for each aperture with something known
_GROSS = 0.02  # m or rad: a survey that is off by more is wrong, not merely rough


@dataclass(frozen=True, eq=False)
class SurveyDoubt:
    """An aperture whose given values explain most of the links' disagreement.

    Attributes:
        steps: Where every aperture would go if those values were estimated, shape (aperture, 7).
    """

    aperture: int
    steps: np.ndarray

    @property
    def gross(self) -> bool:
        """Whether the given values are off by more than a careful survey would be."""
        return bool(np.abs(self.steps[self.aperture]).max() > _GROSS)

    def describe(self, scene: Scene) -> str:
        """A sentence for the user."""
        step = self.steps[self.aperture]
        return (
            f"The links agree better with {scene.names[self.aperture]} moved by"
            f" {1e3 * np.linalg.norm(step[st.STEP_POSITION]):.0f} mm,"
            f" {np.degrees(np.linalg.norm(step[st.STEP_TURN])):.1f} deg and"
            f" {1e12 * abs(step[6]) / SPEED_OF_LIGHT:.0f} ps from what the setup gives."
        )


def survey_doubts(scene: Scene, solution: Solution) -> list[SurveyDoubt]:
    """Free each aperture's known values in turn, in the linearised problem, and test the gain."""
    found = solution.direct.found
    if solution.misfit.sum() < solution.spare.sum() + 10 and (solution.used == found).all():
        return []
    everything = Problem.whole(solution.unweighted, np.ones_like(scene.free))
    terms = everything.terms(solution.states[None])
    gradient, hessian = (part[0] for part in everything.assemble(terms, everything.link_columns))
    misfit, ranks = link_misfits(terms)
    unknown = scene.free.ravel()
    covariance = covariance_of(hessian[np.ix_(unknown, unknown)])
    settle = -covariance @ gradient[unknown]
    before = misfit.sum() + gradient[unknown] @ settle

    doubts = []
    for aperture in np.flatnonzero(~scene.free.all(axis=1)):
        known = st.STEP_SIZE * aperture + np.flatnonzero(~scene.free[aperture])
        own, coupling = hessian[np.ix_(known, known)], hessian[np.ix_(unknown, known)]
        follow = -covariance @ coupling
        values, vectors = np.linalg.eigh(own + coupling.T @ follow)
        seen = values > max(1e-7 * own.max(), 100.0)
        pull = (gradient[known] + coupling.T @ settle) @ vectors[:, seen]
        gain, spare = (pull**2 / values[seen]).sum(), ranks.sum() - unknown.sum() - seen.sum()
        rest = max((before - gain) / max(spare, 1), 1.0)
        if seen.any() and gain > max(rest * chdtri(seen.sum(), _FALSE_ALARMS), 0.4 * before):
            steps = np.zeros(scene.free.size)
            steps[known] = -vectors[:, seen] @ (pull / values[seen])
            steps[unknown] = settle + follow @ steps[known]
            doubts.append(SurveyDoubt(int(aperture), steps.reshape(scene.free.shape)))
    return doubts
