"""Signs of a mistake in the geometry, read from a solved graph at next to no cost."""

import numpy as np

from hwsync.estimator.graph.geometry import RESIDUAL
from hwsync.estimator.links.peaks import DIRECTIONS
from hwsync.estimator.verdict import Verdict

_MANY_WRAPS, _WIDE_M = 4.0, 100.0  # prior: nobody plans anchors that are farther apart than both
_STRAIN, _FEW_TO_SPARE = 0.01, 10  # budget: metres or radians, and measurements
_CLEAN = 0.9  # prior: the strongest path's share of a link that no obstacle blocks
# Prior: learnt errors, in metres or radians, that no tape measure or cable leaves.
_GROSS = {"survey position": 0.05, "survey orientation": 0.05, "aperture delay": 0.1}


def suspects(verdict: Verdict, poor: list[int]) -> list[int]:
    """The apertures at a sign, the likeliest first. Links that obstacles block are no sign.

    The signs are a poor fit, a grossly wrong survey, an anchor most of whose links disagree, and a
    link that disagrees although it is one clean path.
    """
    posterior, scene = verdict.posterior, verdict.scene
    links, count = posterior.factors.links, len(scene.names)
    ends = posterior.factors.ends[: len(links)]
    blocked = (verdict.signal & ~posterior.used).nonzero()[0]
    if not (poor or len(blocked) or posterior.scales):
        return []
    shares = np.bincount(ends[blocked].ravel(), minlength=count) / (
        np.bincount(ends.ravel(), minlength=count) + 0.5
    )
    powers = (np.abs(links[number].fit.amplitudes) ** 2 for number in blocked)
    if any(posterior.scales.get(cause, 0.0) > most for cause, most in _GROSS.items()):
        shares[scene.anchors] += 0.001
    elif not (
        poor
        or ((shares > 0.5) & scene.anchors & (np.bincount(ends.ravel(), minlength=count) > 1)).any()
        or any(power.max() > _CLEAN * power.sum() for power in powers)
    ):
        return []
    shares[poor] += 0.01
    return [n for n in np.argsort(-shares, kind="stable").tolist() if shares[n]]


def is_strained(verdict: Verdict) -> bool:
    """Whether clean links agree only by learnt errors, and are too few to check those."""
    posterior = verdict.posterior
    return (
        any(scale > _STRAIN for cause, scale in posterior.scales.items() if cause != "multipath")
        and verdict.scene.anchors.sum() > 2
        and posterior.residuals.redundancy < _FEW_TO_SPARE
        and not any(each.has_echoes for each in posterior.factors.links)
    )


def cosine_ratio(verdict: Verdict) -> float:
    """The measured direction cosines over those of the estimated geometry, by regression."""
    posterior, solution = verdict.posterior, verdict.posterior.solution
    if not posterior.scales:
        return 1.0
    used, both = solution.used[0], slice(DIRECTIONS[0].start, DIRECTIONS[1].stop)
    rows, at = posterior.factors.rows[used, :, both], solution.at
    errors = at.jacobians[0, ..., RESIDUAL] + solution.problem.nuisance.bias(solution.values)[0]
    expected, excess = (rows @ each[used, both, None] for each in (at.features[0], errors))
    return 1 + float(np.vdot(expected, excess) / (np.vdot(expected, expected) + 0.1))


def is_many_wraps_wide(verdict: Verdict) -> bool:
    """Whether the anchors lie so far apart that their unit is in doubt."""
    scene = verdict.scene
    extent_m = max(max(x) - min(x) for x in scene.given.position_m[scene.anchors].T.tolist())
    return bool(extent_m > _WIDE_M) and any(
        each.link.has_delay and extent_m > _MANY_WRAPS * each.link.wrap_m
        for each in verdict.posterior.factors.links
    )
