"""The posterior's other modes: which of them count, and what they do to an aperture's estimate."""

from dataclasses import replace

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.core.lazy import cached_property
from hwsync.estimator.core.states import DIMENSIONS, POSITION, ROTATION, States
from hwsync.estimator.graph.errors import grazing_reflection
from hwsync.estimator.graph.propagation import Kernels
from hwsync.estimator.marginals import Marginal
from hwsync.estimator.status.evidence import Evidence
from hwsync.model.results import Alternative

_MOST_ALTERNATIVES = 8


class Rivals:
    """The modes that are nearly as likely as the best."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence, self.posterior, self.scene = evidence, evidence.posterior, evidence.scene

    @cached_property
    def _rivals_of(self) -> dict[int, list[tuple[States, float]]]:
        """By aperture, its state in each other mode that is likely enough, and that mode's gap."""
        others = self.posterior.modes.rivals
        if all(min(each.gap, each.gap - each.cross_gap) >= tuning.RIVAL_GAP for each in others):
            return {}
        positions_m = self.posterior.states.position_m
        extents_m = np.linalg.svd(positions_m - positions_m.mean(axis=0), compute_uv=False)
        # With all apertures in one plane, a floor or a table that is parallel to it gives every
        # link the cross term of the mirror image. So those terms cannot rule the image out.
        grazing = grazing_reflection(self.posterior.factors, self.posterior.states).count > 0
        coplanar = len(extents_m) < 3 or extents_m[2] < tuning.FLATNESS[grazing] * extents_m[1]
        rivals: dict[int, list[tuple[States, float]]] = {}
        for rival in others:
            gap = min(rival.gap, max(rival.gap - rival.cross_gap, 0)) if coplanar else rival.gap
            if gap < tuning.RIVAL_GAP and not (rival.lesser and gap > tuning.RIVAL_GAP / 2):
                for place, aperture in enumerate(rival.apertures.tolist()):
                    rivals.setdefault(aperture, []).append((rival.states[place], gap))
        return rivals

    def modes_of(self, aperture: int, covariance: np.ndarray) -> Kernels:
        """The best mode and its rivals, each with `covariance` of shape (7, 7)."""
        states, gaps = zip(
            (self.posterior.states[aperture], 0.0), *self._rivals_of.get(aperture, ()), strict=True
        )
        covariances = np.tile(covariance, (len(gaps), 1, 1))
        return Kernels(States.stack(list(states)), covariances, -np.array(gaps))

    def joined(
        self, marginal: Marginal, state: States, compare_position: bool
    ) -> tuple[Marginal, tuple[Alternative, ...], str]:
        """Modes that put an aperture elsewhere are listed; those nearby join its covariance."""
        if (aperture := marginal.aperture) not in self._rivals_of:
            return marginal, (), ""
        fixed = marginal.fixed.copy()
        fixed[POSITION] &= compare_position
        if not fixed.any():
            return marginal, (), ""
        information = np.linalg.pinv(marginal.covariance * np.outer(fixed, fixed), 1e-14, True)
        shown, differs = [state], np.zeros(DIMENSIONS, dtype=bool)
        alternatives: list[Alternative] = []
        scatter, total = np.zeros((7, 7)), 1.0
        for other, gap in self._rivals_of[aperture]:
            steps = States.stack(shown).local(other) * fixed
            apart = np.vecdot(steps @ information, steps)
            if apart[0] < tuning.DISTINCT:
                scatter, total = (
                    scatter + np.exp(-gap) * np.outer(steps[0], steps[0]),
                    total + np.exp(-gap),
                )
            elif apart.min() > tuning.DISTINCT and len(alternatives) < _MOST_ALTERNATIVES:
                shown.append(other)
                alternatives.append(marginal.alternative(other, gap))
                differs |= steps[0] ** 2 > 9 * marginal.covariance.diagonal() + 1e-4
        marginal = replace(marginal, covariance=marginal.covariance + scatter / total)
        return marginal, tuple(alternatives), self._doubt(aperture, differs) if alternatives else ""

    def _doubt(self, aperture: int, differs: np.ndarray) -> str:
        scene = self.scene
        peers = list(set.union({aperture}, *self._evidence.peers(aperture)))
        front = ""
        if (scene.orientable & ~scene.directional)[peers].any():
            front = ' Use pattern = "front" for arrays with no back lobe.'
        if differs[POSITION].any() or not differs.any():
            remedy = "Narrow the prior's bounds, or add an anchor."
            return f"Another position fits about as well. {remedy}{front}"
        if differs[ROTATION].any():
            return (
                "Another orientation fits about as well, as when all its peers lie in one plane."
                f" Mount a peer out of that plane.{front}"
            )
        return (
            "Another clock offset fits about as well, a delay wrap or a reflection away. Narrow"
            " clock_offset_min_s and clock_offset_max_s, or space the bins more closely."
        )
