"""What each link measured, and how it agrees with the estimate."""

import math

import numpy as np

from hwsync.estimator.compiling import EXACT, jit
from hwsync.estimator.core import tuning
from hwsync.estimator.core.states import States
from hwsync.estimator.graph.geometry import RESIDUAL, cholesky
from hwsync.estimator.graph.sparse import Covariance
from hwsync.estimator.links.peaks import DELAY, DIRECTIONS, FEATURES, LAG
from hwsync.estimator.verdict import Verdict
from hwsync.model.geometry import SPEED_OF_LIGHT
from hwsync.model.results import LinkFit, LinkState
from hwsync.model.snapshot import Snapshot

_WIDEST_RANGE_SHARE = 0.2  # of the scene: a range with a larger spread is not reported
_FIRST_DIRECTION = DIRECTIONS[0].start
_AHEAD = np.array([1.0, 1e-3, 1e-6])


def link_fits(verdict: Verdict, snapshot: Snapshot) -> tuple[LinkFit, ...]:
    """One entry for each link of the snapshot, in its order."""
    posterior, scene = verdict.posterior, verdict.scene
    factors, solution = posterior.factors, posterior.solution
    fits: dict[tuple[str, str], LinkFit] = {}
    ends = factors.ends[: len(factors.links)]
    columns = solution.problem.columns
    ranges = ranges_m(ends, posterior.states, columns, verdict.normal)
    agreeing = {frozenset(pair) for pair in ends[posterior.used].tolist()}
    nuisance, at = solution.problem.nuisance, solution.at
    # Of several aliases, the one that the geometry takes.
    nearest = at.features[0] + at.jacobians[0, ..., RESIDUAL] + nuisance.bias(solution.values)[0]
    shared = nuisance.covariances()
    widest_m = (_WIDEST_RANGE_SHARE * scene.size_m[ends].max(axis=1)).tolist()
    taken = solution.at.peaks[0, : len(ends)]
    sure = posterior.used & (factors.log_ratios[taken] > tuning.SURE_OF_SIGNAL)
    firsts, signal = factors.layout.peaks[:, 0].tolist(), verdict.signal.tolist()
    distances_m, variances = (each.tolist() for each in ranges)
    expectations = at.features[0].tolist()

    for number, used in enumerate((sure & ~verdict.silent[ends].any(axis=1)).tolist()):
        fitted, first, heard = factors.links[number], firsts[number], used or signal[number]
        link, peaks = fitted.link, fitted.peaks
        state: LinkState = "used" if used else "no_signal"
        if heard and not used:
            state = "unused" if frozenset(link.ends) in agreeing else "blocked"
        peak = taken.item(number) - first if used else peaks.likeliest
        fit, path = peaks.sources[peak]
        power = fit.powers[path]
        total = float(np.vdot(fit.channel, fit.channel).real) / fit.entries
        ranged = variances[number] < widest_m[number] ** 2
        mean, expected, (rx_array, tx_array) = (
            peaks.means[peak].tolist(),
            expectations[number],
            link.arrays,
        )
        angles, delay_variance = _measured(
            (rx_array.axes, tx_array.axes),
            nearest[number] if used else peaks.means[peak],
            factors.rows[number],
            factors.covariances[first + peak],
            shared[number],
            at.features[0, number],
            used,
        )
        by_end = [
            (angles[end, 0], angles[end, 1]) if heard and array.rank else (None, None)
            for end, array in enumerate(link.arrays)
        ]
        apart_s = scene.clock_origin_s.item(link.rx) - scene.clock_origin_s.item(link.tx)
        for back in range(2 if link.reverse else 1):
            share, delay_m = 1.0, mean[DELAY] + link.coarse_m
            if link.reverse:
                share = link.reverse.weight if back else 1 - link.reverse.weight
                delay_m = mean[DELAY] - mean[LAG] + link.reverse.coarse_m if back else delay_m
            # A pair's channel has less noise than either direction by itself.
            noise = fitted.thermal_noise / share
            timed = link.has_delay and heard
            if timed and link.wrap_m < np.inf:  # the wrap that the geometry takes, or the first
                near_m = expected[DELAY] - back * expected[LAG]
                near_m = near_m if used else link.wrap_m / 2
                delay_m = near_m + math.remainder(delay_m - near_m, link.band.wrap_m)
            clocks = fitted.reciprocity.lag_variance / 4 if fitted.reciprocity else 0.0
            rx, tx = (scene.names[end] for end in link.ends[:: 1 - 2 * back])
            fits[rx, tx] = LinkFit(
                rx,
                tx,
                state,
                paths=len(fitted.fit) if heard else 0,
                range_m=float(distances_m[number]) if ranged else None,
                range_std_m=math.sqrt(variances[number]) if ranged else None,
                snr_db=10 * math.log10(power / noise) if used else None,
                direct_fraction=min(power / (total + noise - fitted.thermal_noise), 1.0) * used,
                arrival_deg=by_end[back][0],
                arrival_std_deg=by_end[back][1],
                departure_deg=by_end[1 - back][0],
                departure_std_deg=by_end[1 - back][1],
                delay_s=float(delay_m / SPEED_OF_LIGHT + apart_s * (1 - 2 * back))
                if timed
                else None,
                delay_std_s=math.sqrt(delay_variance + clocks) / SPEED_OF_LIGHT if timed else None,
            )
    pairs = dict.fromkeys((link.rx, link.tx) for link in snapshot.links)
    return tuple(fits.get(pair) or LinkFit(*pair, "unused") for pair in pairs)


def ranges_m(
    ends: np.ndarray, states: States, columns: np.ndarray, normal: Covariance
) -> tuple[np.ndarray, np.ndarray]:
    """Each link's distance between origins (m), and its variance."""
    offsets_m = states.position_m[ends[:, 1]] - states.position_m[ends[:, 0]]
    distances_m = np.sqrt(np.vecdot(offsets_m, offsets_m))
    slopes = np.concatenate([-offsets_m, offsets_m], 1) / (distances_m[:, None] + 1e-12)
    blocks = normal.blocks(columns[ends, :3].reshape(-1, 6))
    return distances_m, np.maximum(np.vecdot(slopes, np.matvec(blocks, slopes)), 0)


@jit(**EXACT)
def _measured(
    axes: tuple[np.ndarray, np.ndarray],
    features: np.ndarray,
    rows: np.ndarray,
    own: np.ndarray,
    shared: np.ndarray,
    expected: np.ndarray,
    used: bool,
) -> tuple[np.ndarray, float]:
    """Each end's [azimuth, elevation] and their spreads, shape (2, 2, 2); and the delay's variance.

    A flat array's peer is on the `expected` side of its plane if the link is `used`, or else in
    front. A line gives the angle in the plane that holds it and the boresight.

    Args:
        own, shared: Covariances: of the link's `rows`, and of its features by shared errors.
    """
    covariance, angles, blind = shared.copy(), np.zeros((2, 2, 2)), np.zeros(3)
    for a in range(len(rows)):
        for b in range(len(rows)):
            for i in range(FEATURES):
                for j in range(FEATURES * (rows[a, i] != 0)):
                    covariance[i, j] += rows[a, i] * own[a, b] * rows[b, j]
    for end in range(2):
        first = _FIRST_DIRECTION + 3 * end
        for i in range(3):
            blind[i] = expected[first + i] + 1e-9 if used and len(axes[end]) > 1 else _AHEAD[i]
        part = slice(first, first + 3)
        _unscented_angles(axes[end], features[part], covariance[part, part], blind, angles[end])
    return angles, covariance[DELAY, DELAY]


@jit(**EXACT)
def _unscented_angles(
    axes: np.ndarray,
    direction: np.ndarray,
    covariance: np.ndarray,
    blind: np.ndarray,
    out: np.ndarray,
) -> None:
    """By the unscented transform, since the angles are far from linear near end-fire."""
    rank, upright = len(axes), 0.0
    root, centre, normal = np.zeros((rank, rank)), np.zeros(3), blind.copy()
    for a in range(rank):
        upright += axes[a, 2] ** 2
        for i in range(3):
            for j in range(3):
                centre[i] += axes[a, i] * axes[a, j] * direction[j]
                normal[i] -= axes[a, i] * axes[a, j] * blind[j]
                for b in range(rank):
                    root[a, b] += axes[a, i] * covariance[i, j] * axes[b, j]
    cholesky(root, rank)
    length = math.sqrt(normal[0] ** 2 + normal[1] ** 2 + normal[2] ** 2) + 1e-30
    angles, spreads, point = out[0], out[1], np.zeros(3)
    for number in range(-1, 2 * rank):
        for i in range(3):
            point[i] = centre[i]
            for a in range(number // 2, rank if number >= 0 else -1):
                point[i] += (1 - 2 * (number % 2)) * root[a, number // 2] * axes[a, i]
        x, y, z = point
        rest = math.sqrt(max(1 - x * x - y * y - z * z, 0.0)) * (rank < 3) / length
        x, y, z = x + rest * normal[0], y + rest * normal[1], z + rest * normal[2]
        for i, angle in enumerate((math.atan2(y, x), math.atan2(z, math.hypot(x, y)))):
            angles[i] = math.degrees(angle) if number < 0 else angles[i]
            spreads[i] += ((math.degrees(angle) - angles[i] + 180) % 360 - 180) ** 2 / 2
    for i, known in enumerate((rank > 1 or upright <= 0.01, upright > 0.01)):
        angles[i], spreads[i] = (angles[i], math.sqrt(spreads[i])) if known else (np.nan, np.nan)
