"""The other solutions that an aperture's estimate must list, and what would settle them."""

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.links.evidence import Evidence
from hwsync.estimator.refinement import Solution
from hwsync.estimator.scene import BEHIND_COST, Scene
from hwsync.estimator.search.modes import mirror_images, peers_of
from hwsync.estimator.uncertainty import Marginal
from hwsync.model.results import Alternative

_DISTINCT = 40.0  # chi-squared from the estimate beyond which a rival is another solution
_MOST_ALTERNATIVES = 8


def unsearched_rivals(scene: Scene, evidence: Evidence, solution: Solution) -> np.ndarray:
    """Modes as good as the solution that the search may have lost, (mode, aperture, 13)."""
    return np.concatenate(
        [_clock_wraps(scene, evidence, solution), _images_facing_front(scene, evidence, solution)]
    )


def _clock_wraps(scene: Scene, evidence: Evidence, solution: Solution) -> np.ndarray:
    """One clock a delay wrap away. With few bins, other wraps can crowd these out of the search."""
    ends, modes = evidence.ends, []
    wraps_m = np.array([link.wrap_m for link in evidence.links])
    for aperture in np.flatnonzero(scene.free[:, st.STEP_CLOCK]):
        own_m = wraps_m[solution.used & (ends == aperture).any(axis=1)]
        if len(own_m) and np.isfinite(own_m).all() and np.ptp(own_m) < 1e-6:
            for clock_m in solution.states[aperture, st.CLOCK] + np.array([-1, 1]) * own_m[0]:
                if scene.low[aperture, 3] < clock_m < scene.high[aperture, 3]:
                    modes.append(solution.states.copy())
                    modes[-1][aperture, st.CLOCK] = clock_m
    return np.reshape(modes, (-1, *solution.states.shape))


def _images_facing_front(scene: Scene, evidence: Evidence, solution: Solution) -> np.ndarray:
    """Mirror images that merged echoes may have kept from the search, (mode, aperture, 13).

    Those echoes bend the directions by as much as tells an array from its image. So the links
    cannot overrule a declared pattern, as they otherwise may.
    """
    states, ends = solution.states, evidence.ends[solution.used & solution.direct.merged]
    images, everyone = [states[None][:0]], np.arange(len(states))
    for aperture in np.intersect1d(ends, np.flatnonzero(scene.free[:, 3] & scene.directional)):
        peers = peers_of(aperture, ends)
        modes = mirror_images(states, aperture, peers[:2], scene.elements_m[aperture])
        behind = scene.behind_cost(np.r_[states[None], modes], ends, everyone)
        images.append(modes[behind[1:] < behind[0] - BEHIND_COST])
    return np.concatenate(images)


def alternatives_to(
    best: np.ndarray, marginal: Marginal, rivals: np.ndarray, gaps: np.ndarray
) -> tuple[tuple[Alternative, ...], str]:
    """The rivals that put an aperture elsewhere, and a sentence on what would tell them apart.

    Args:
        best: The aperture's estimated state, shape (13,).
        rivals: The other modes' states, shape (mode, aperture, 13), and `gaps`, how much lower
            the log-likelihood of each is.
    """
    aperture, fixed = marginal.aperture, marginal.fixed
    if not len(rivals) or not fixed.any():
        return (), ""
    information = np.linalg.pinv(marginal.covariance[np.ix_(fixed, fixed)], hermitian=True)
    shown, alternatives, differs = [best], [], np.zeros(7, dtype=bool)
    for state, gap in zip(rivals[:, aperture], gaps, strict=True):
        steps = st.step_between(np.array(shown), state[None]) * fixed
        apart = np.einsum("ni,ij,nj->n", steps[:, fixed], information, steps[:, fixed])
        # Rivals are not refined on the exact wavefront, so a few millimetres mean nothing.
        if ((apart > _DISTINCT) & (np.abs(steps).max(axis=1) > 0.02)).all():
            shown.append(state)
            alternatives.append(marginal.alternative(state, float(gap)))
            differs |= np.abs(steps[0]) > 0.02
            if len(alternatives) == _MOST_ALTERNATIVES:
                break
    if not alternatives:
        return (), ""
    if differs[st.STEP_POSITION].any():
        doubt = (
            "Another position fits about as well. Narrow the prior's bounds, add an anchor, or"
            ' use pattern = "front" for arrays that hear only ahead.'
        )
    elif differs[st.STEP_TURN].any():
        doubt = (
            "Another orientation fits about as well, as when all its peers lie in one plane."
            ' Use pattern = "front" if it hears only ahead, or mount a peer out of that plane.'
        )
    else:
        doubt = (
            "Another clock offset fits about as well, a delay wrap or an echo away. Narrow"
            " clock_offset_min_s and clock_offset_max_s, or space the bins more closely."
        )
    return tuple(alternatives), doubt
