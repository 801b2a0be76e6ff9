"""Notes on the mistakes that the data can neither prove nor rule out."""

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.core.states import DIMENSIONS, POSITION, ROTATION
from hwsync.estimator.diagnosis.signs import is_many_wraps_wide
from hwsync.estimator.graph.geometry import RESIDUAL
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
    direct = ends[: len(verdict.signal)][verdict.posterior.used]
    links = np.bincount(direct.ravel(), minlength=len(scene.names))
    names: dict[bool, list[str]] = {False: [], True: []}  # by whether one peer is to spare
    for aperture in (n for n in placed if 0 < links[n] <= 6 and not scene.anchors[n]):
        factors, sides = np.nonzero((ends == aperture) & used[:, None])
        peers, free = ends[factors, 1 - sides], scene.free[aperture]
        if (count := len(set(peers))) > 3:
            continue
        rows = solution.at.whitened[0, factors, :, :RESIDUAL]
        rows = rows.reshape(len(factors), -1, 2, DIMENSIONS)[np.arange(len(factors)), :, sides]
        information = rows[..., free].swapaxes(1, 2) @ rows[..., free]
        others = np.tensordot((np.unique(peers)[:, None] == peers) == (count == 3), information, 1)
        covariances = np.linalg.inv(others + np.diag(1 / scene.prior_variance[aperture, free]))
        variances = covariances.diagonal(0, 1, 2)[:, : free[POSITION].sum()].sum(axis=1)
        if variances.min() > (tuning.OPEN_SHARE * scene.size_m[aperture] / 2) ** 2:
            names[count == 3].append(scene.names[aperture])
    if names[False]:
        return (
            f"Nothing cross-checks the position of {_listed(names[False])}: no link is to spare, so"
            " an error of the survey, the array or the calibration need not show. Add an anchor or"
            " a link."
        )
    if names[True]:
        return (
            f"Only one link cross-checks the position of {_listed(names[True])}, so an error of"
            " the survey may pass by chance. Add an anchor or a link."
        )
    return None


def facing_away_note(verdict: Verdict, placed: list[int]) -> str | None:
    """A note on those of `placed` that hear only ahead, and yet have all their peers behind.

    Mirrored elements are the same flat array turned round, so no fit can tell the two apart.
    """
    posterior, scene = verdict.posterior, verdict.scene
    count, used = len(posterior.used), posterior.used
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
