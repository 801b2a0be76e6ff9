"""What each link measured, and how it agrees with the estimate."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from hwsync.estimator.core import tuning
from hwsync.estimator.core.states import States
from hwsync.estimator.graph.geometry import RESIDUAL
from hwsync.estimator.graph.sparse import Covariance
from hwsync.estimator.links.manifolds import ArrayManifold
from hwsync.estimator.links.peaks import DELAY, DIRECTIONS, LAG
from hwsync.estimator.verdict import Verdict
from hwsync.model.geometry import SPEED_OF_LIGHT
from hwsync.model.results import LinkFit, LinkState
from hwsync.model.snapshot import Snapshot

_WIDEST_RANGE_SHARE = 0.2  # of the scene: a range with a larger spread is not reported


def link_fits(verdict: Verdict, snapshot: Snapshot) -> tuple[LinkFit, ...]:
    """One entry for each link of the snapshot, in its order."""
    posterior, scene = verdict.posterior, verdict.scene
    factors, solution = posterior.factors, posterior.solution
    fits = {(link.rx, link.tx): LinkFit(link.rx, link.tx, "unused") for link in snapshot.links}
    ends = factors.ends[: len(factors.links)]
    columns = solution.problem.columns
    distances_m, variances = ranges_m(ends, posterior.states, columns, verdict.normal)
    agreeing = {frozenset(pair) for pair in ends[posterior.used].tolist()}
    # The covariance of the measured features, with the errors that links share.
    to_features = (factors.rows * (np.arange(factors.rows.shape[2]) != LAG)).swapaxes(1, 2)
    shared = solution.problem.nuisance.covariances()

    for number, fitted in enumerate(factors.links):
        link, peaks, first = fitted.link, fitted.peaks, factors.layout.peaks[number, 0]
        used = posterior.used[number] and not verdict.silent[list(link.ends)].any()
        used &= factors.log_ratios[solution.at.peaks[0, number]] > tuning.SURE_OF_SIGNAL
        state: LinkState = "used" if used else "no_signal"
        if verdict.signal[number] and not used:
            state = "unused" if frozenset(link.ends) in agreeing else "blocked"
        peak = solution.at.peaks[0, number] - first if used else int(peaks.log_prior.argmax())
        fit, path = peaks.sources[peak]
        power = abs(fit.amplitudes[path]) ** 2
        total = np.vdot(fit.channel, fit.channel).real / fit.entries
        ranged = variances[number] < (_WIDEST_RANGE_SHARE * scene.size_m[ends[number]].max()) ** 2
        common = LinkFit(
            "",
            "",
            state,
            paths=len(fitted.fit) if used or verdict.signal[number] else 0,
            range_m=float(distances_m[number]) if ranged else None,
            range_std_m=math.sqrt(variances[number]) if ranged else None,
        )
        mean = peaks.means[peak].copy()
        spread = to_features[number] @ factors.covariances[first + peak] @ to_features[number].T
        spread += shared[number]
        expected = solution.at.features[0, number]
        if used:  # of several aliases, the one that the geometry takes
            nearest = expected + solution.at.jacobians[0, number, :, RESIDUAL]
            nearest += (
                solution.problem.nuisance.bias(solution.values)[0, number]
                if shared[number].any()
                else 0
            )
            mean[2:8] = nearest[2:8]
        angles = [
            _angles_deg(array, mean[part], spread[part, part], expected[part] if used else None)
            if used or verdict.signal[number]
            else (None, None)
            for array, part in zip(link.arrays, DIRECTIONS, strict=True)
        ]
        apart_s = scene.clock_origin_s[link.rx] - scene.clock_origin_s[link.tx]
        for back in range(2 if link.reverse else 1):
            share, delay_m = 1.0, mean[DELAY] + link.coarse_m
            if link.reverse:
                share = link.reverse.weight if back else 1 - link.reverse.weight
                delay_m = mean[DELAY] - mean[LAG] + link.reverse.coarse_m if back else delay_m
            # A pair's channel has less noise than either direction by itself.
            noise = fitted.thermal_noise / share
            timed = link.has_delay and (used or verdict.signal[number])
            if timed and link.wrap_m < np.inf:  # the wrap that the geometry takes, or the first
                near_m = expected[DELAY] - back * expected[LAG] if used else link.wrap_m / 2
                delay_m = near_m + link.band.folded(delay_m - near_m)
            clocks = fitted.reciprocity.lag_variance / 4 if fitted.reciprocity else 0.0
            rx, tx = (scene.names[end] for end in link.ends[:: 1 - 2 * back])
            fits[rx, tx] = replace(
                common,
                rx=rx,
                tx=tx,
                snr_db=10 * math.log10(power / noise) if used else None,
                direct_fraction=min(power / (total + noise - fitted.thermal_noise), 1.0) * used,
                arrival_deg=angles[back][0],
                arrival_std_deg=angles[back][1],
                departure_deg=angles[1 - back][0],
                departure_std_deg=angles[1 - back][1],
                delay_s=float(delay_m / SPEED_OF_LIGHT + apart_s * (1 - 2 * back))
                if timed
                else None,
                delay_std_s=math.sqrt(spread[0, 0] + clocks) / SPEED_OF_LIGHT if timed else None,
            )
    return tuple(fits.values())


def ranges_m(
    ends: np.ndarray, states: States, columns: np.ndarray, normal: Covariance
) -> tuple[np.ndarray, np.ndarray]:
    """Each link's distance between origins (m), and its variance."""
    offsets_m = states.position_m[ends[:, 1]] - states.position_m[ends[:, 0]]
    distances_m = np.linalg.norm(offsets_m, axis=1)
    slopes = np.hstack([-offsets_m, offsets_m]) / (distances_m[:, None] + 1e-12)
    blocks = normal.blocks(columns[ends, :3].reshape(-1, 6))
    return distances_m, np.maximum(np.einsum("li,lij,lj->l", slopes, blocks, slopes), 0)


def _angles_deg(
    array: ArrayManifold, direction: np.ndarray, covariance: np.ndarray, side: np.ndarray | None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """[azimuth, elevation] and their spreads, from the components that an array measures.

    A flat array's peer is taken to be on the `side` of its plane, or else in front. A line gives
    the angle in the plane that holds it and the boresight.
    """
    if not array.rank:
        return None, None
    seen = array.axes.T @ array.axes
    blind = np.array([1.0, 1e-3, 1e-6]) if side is None or array.rank == 1 else side + 1e-9
    blind = blind - seen @ blind
    blind /= math.sqrt(blind @ blind) + 1e-30
    # The unscented transform, since the angles are far from linear near end-fire.
    offsets = lapack.dpotrf(array.axes @ covariance @ array.axes.T)[0] @ array.axes
    points = seen @ direction + np.concatenate([offsets[:1] * 0, offsets, -offsets])
    rest = np.sqrt(np.maximum(1 - np.vecdot(points, points), 0)) * (array.rank < 3)
    x, y, z = (points + rest[:, None] * blind).T
    angles = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).T
    changes = (angles[1:] - angles[0] + 180) % 360 - 180
    upright = seen[2, 2] > 0.01
    known = np.where([array.rank > 1 or not upright, upright], 1.0, np.nan)
    return angles[0] * known, np.sqrt(np.vecdot(changes.T, changes.T) / 2) * known
