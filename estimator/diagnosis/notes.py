"""Notes on the mistakes that the data can neither prove nor rule out."""

import itertools

import numpy as np

from hwsync.estimator.compiling import FAST, jit
from hwsync.estimator.core import tuning
from hwsync.estimator.core.states import DIMENSIONS, ROTATION
from hwsync.estimator.diagnosis.signs import is_many_wraps_wide
from hwsync.estimator.graph.geometry import invert
from hwsync.estimator.links.peaks import DIRECTIONS
from hwsync.estimator.verdict import Verdict

_MOST_NAMED = 4


def unchecked_note(verdict: Verdict, placed: list[int]) -> str | None:
    """A note on those of `placed` that need every one of their peers, or two of three.

    Two bearings always cross, however many other measurements are to spare, and three wrong ones
    meet now and then.
    """
    scene, solution = verdict.scene, verdict.posterior.solution
    ends, used = verdict.posterior.factors.ends, solution.used[0]
    factors_of: list[list[tuple[int, int, int]]] = [[] for _ in scene.names]
    for factor, (rx, tx) in itertools.compress(enumerate(ends.tolist()), used.tolist()):
        factors_of[rx].append((factor, 0, tx))
        factors_of[tx].append((factor, 1, rx))
    unchecked: list[str] = []
    once: list[str] = []
    for aperture in (n for n in placed if not scene.anchors[n]):
        own = factors_of[aperture]
        peers = {peer for *_, peer in own}
        if not 0 < len(peers) <= 3:
            continue
        # Of three peers, each is tried alone; of fewer, each is left out.
        subsets = [{peer} if len(peers) == 3 else peers - {peer} for peer in peers]
        variance = _least_variance(
            solution.at.whitened[0],
            np.array(own),
            np.array([[peer in subset for *_, peer in own] for subset in subsets]),
            scene.prior_variance[aperture] * scene.free[aperture],
        )
        if variance > (tuning.OPEN_SHARE * scene.size_m[aperture] / 2) ** 2:
            (once if len(peers) == 3 else unchecked).append(scene.names[aperture])
    sentences = []
    if unchecked:
        sentences.append(
            f"Nothing cross-checks the position of {_listed(unchecked)}: no link is to spare, so"
            " an error of the survey, the array or the calibration need not show."
        )
    if once:
        sentences.append(
            f"Only one link cross-checks the position of {_listed(once)}, so an error of"
            " the survey may pass by chance."
        )
    return " ".join([*sentences, "Add an anchor or a link."]) if sentences else None


@jit(**FAST)
def _least_variance(
    whitened: np.ndarray, factors: np.ndarray, subsets: np.ndarray, prior_variances: np.ndarray
) -> float:
    """Of an aperture's position, with its peers known, from the best subset of its factors.

    Args:
        factors: Rows that start with a factor and the aperture's end of it.
        subsets: Shape (subset, factor).
        prior_variances: Of the aperture's step; zero for what is known.
    """
    information, covariance, work = np.zeros((7, 7)), np.zeros((7, 7)), np.zeros((7, 7))
    least = np.inf
    for subset in subsets:
        for i in range(DIMENSIONS):
            for j in range(i + 1):
                information[i, j] = (i == j) / max(prior_variances[i], 1e-30)
                for n in range(len(factors)):
                    rows, first = whitened[factors[n, 0]], DIMENSIONS * factors[n, 1]
                    for row in range(len(rows) * subset[n]):
                        information[i, j] += rows[row, first + i] * rows[row, first + j]
        invert(information, covariance, work)
        least = min(least, covariance[0, 0] + covariance[1, 1] + covariance[2, 2])
    return least


def facing_away_note(verdict: Verdict, placed: list[int]) -> str | None:
    """A note on those of `placed` that hear only ahead, and yet have all their peers behind.

    Mirrored elements are the same flat array turned round, so no fit can tell the two apart.
    """
    posterior, scene = verdict.posterior, verdict.scene
    count, used = len(posterior.used), posterior.used
    if not (posterior.solution.at.features[0, :count, 2:6:3] < -tuning.BEHIND_RAMP).any():
        return None
    ends = posterior.factors.ends[:count][used].ravel()
    ahead = posterior.solution.at.features[0, :count][used][:, [p.start for p in DIRECTIONS]]
    behind = np.bincount(ends, ahead.ravel() < -tuning.BEHIND_RAMP, len(scene.names))
    away = (behind > 1) & (behind == np.bincount(ends, minlength=len(scene.names)))
    away &= scene.directional & ~scene.surveyed[:, ROTATION].all(axis=1)
    names = [scene.names[n] for n in placed if away[n] and not np.ptp(scene.elements_m[n][:, 0])]
    if not names:
        return None
    return (
        f"All peers lie behind {_listed(names)}, as they seem to when the element order is"
        " mirrored: row by row instead of column by column, or reversed. The orientation is then"
        " half a turn off. Reorder the channels, or list elements_m in their order. For an array"
        ' that does face away, set pattern = "isotropic".'
    )


def wraps_note(verdict: Verdict, placed: list[int]) -> str | None:
    """A note on a scene in which too many places have the same delays to search them all."""
    if not (placed and is_many_wraps_wide(verdict)):
        return None
    wrap_m = min(each.link.wrap_m for each in verdict.posterior.factors.links)
    if verdict.scene.size_m[placed].max() < wrap_m:
        return None
    return (
        "The anchors are many delay wraps apart, so another place may fit as well. Check that the"
        " positions are in metres, narrow the prior's bounds, or space the bins more closely."
    )


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + " and others" * (len(names) > _MOST_NAMED)
