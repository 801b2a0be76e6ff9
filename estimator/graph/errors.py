"""What can bias a link's delay and directions: each cause as variables of the graph.

A cause has a shape, which says how it enters the features of each factor, and a scale that
`scales` learns. Causes that belong to one link are integrated out into that link's noise.
"""

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import CLOCK, DIMENSIONS, POSITION, ROTATION, States
from hwsync.estimator.graph.factors import Factors
from hwsync.estimator.graph.geometry import RESIDUAL
from hwsync.estimator.graph.solver import Nuisance, Solution
from hwsync.estimator.links.peaks import DELAY, DIRECTIONS, FEATURES, LAG, FittedLink


@dataclass(frozen=True)
class Cause:
    """The prior of a scale: zero, or else log-normal about a value that is usual in a lab.

    Attributes:
        usual: In metres, radians or direction cosines; for multipath, a ratio of spreads.
        chance: That it is not zero.
        of_antennas: Whether real antennas make it likely.
        shared: Whether links share its variables.
    """

    usual: float
    chance: float
    shared: bool
    of_antennas: bool = False


# The usual values are priors: what cables, tape measures and printed arrays leave.
CAUSES = {
    "multipath": Cause(1.0, 0.1, shared=False),
    "pair delay": Cause(0.005, 0.3, shared=False, of_antennas=True),
    "jitter": Cause(0.006, 0.1, shared=False),
    "link direction": Cause(0.004, 0.1, shared=False, of_antennas=True),
    "aperture delay": Cause(0.004, 0.1, shared=True),
    "aperture direction": Cause(0.004, 0.1, shared=True),
    "antenna delay": Cause(0.02, 0.05, shared=True, of_antennas=True),
    "antenna delay pattern": Cause(0.005, 0.02, shared=True, of_antennas=True),
    "antenna bending": Cause(0.01, 0.02, shared=True, of_antennas=True),
    "survey position": Cause(0.006, 0.3, shared=True),
    "survey orientation": Cause(0.005, 0.1, shared=True),
    "survey clock": Cause(0.01, 0.1, shared=True),
}
SURVEYS = {
    "survey position": POSITION,
    "survey orientation": ROTATION,
    "survey clock": slice(CLOCK, CLOCK + 1),
}
_UNIT = np.eye(FEATURES)
_OF_ONE_LINK = {
    "pair delay": _UNIT[:, [DELAY]],
    "jitter": np.c_[_UNIT[DELAY] + _UNIT[LAG], -_UNIT[LAG]],
    "link direction": _UNIT[:, 2:8],
}
_ORDERS = np.array([(m, n) for m in range(6) for n in range(6) if m + n <= 5])
_ASYMMETRY = 0.25  # prior: the size of terms that break an array's two mirror symmetries


def antenna_groups(scene: Scene) -> list[str]:
    """A name for each aperture's antenna: its design's, or one that equal layouts share."""
    layouts: dict[bytes, str] = {}
    return [
        f"design {design.name}"
        if design
        else layouts.setdefault(elements.tobytes(), f"like {name}")
        for name, design, elements in zip(scene.names, scene.designs, scene.elements_m, strict=True)
    ]


def smooth_basis(directions: np.ndarray, odd: tuple[int, int] = (0, 0)) -> np.ndarray:
    """Terms of a smooth function of direction, shape (..., term), with a variance of about one.

    They are Fourier terms in the cosines u_y and u_z, with a spectrum that falls as that of a
    Matern process. `odd` is the function's parity in each for a symmetric array.
    """
    orders = np.arange(_ORDERS.max() + 1)
    cosines = np.cos(np.pi / 2 * (directions[..., 1:, None] * orders - orders % 2))
    return cosines[..., 0, _ORDERS[:, 0]] * cosines[..., 1, _ORDERS[:, 1]] * _spectrum(odd)


@lru_cache
def _spectrum(odd: tuple[int, int]) -> np.ndarray:
    weights = np.where((odd == _ORDERS % 2).all(axis=1), 1.0, _ASYMMETRY)
    return weights / (1 + (_ORDERS**2).sum(axis=1) / 8)


@lru_cache(maxsize=2)
def _antenna_numbers(scene: Scene) -> tuple[np.ndarray, int]:
    """Each aperture's place among the distinct `antenna_groups`, and their count."""
    names, numbers = np.unique(antenna_groups(scene), return_inverse=True)
    return numbers, len(names)


def shape_of(
    cause: str, scene: Scene, factors: Factors, features: np.ndarray, jacobians: np.ndarray
) -> Nuisance:
    """How a cause enters the factors at a scale of one, given their linearisation in one mode."""
    count, ends = len(factors), factors.ends
    if not CAUSES[cause].shared:
        block = _OF_ONE_LINK[cause]
        columns = np.arange(count * block.shape[1]).reshape(count, -1)
        return Nuisance(block[None].repeat(count, axis=0), columns, columns.size)

    owners, owner_count = ends, len(scene.names)
    directions = features[:, DIRECTIONS[0].start : DIRECTIONS[1].stop].reshape(count, 2, 3)
    if cause.startswith("antenna"):
        groups, owner_count = _antenna_numbers(scene)
        owners = groups.take(ends)
    if cause in SURVEYS:
        by_end = jacobians[..., :RESIDUAL].reshape(count, FEATURES, 2, DIMENSIONS)
        blocks = (by_end * scene.surveyed[ends][:, None])[..., SURVEYS[cause]]
        # A height that the prior pins is a choice of plane, not a survey.
        owners = ends if cause == "survey clock" else np.where(scene.anchors[ends], ends, -1)
    elif cause == "aperture direction":
        blocks = _OF_ONE_LINK["link direction"].reshape(1, FEATURES, 2, 3).repeat(count, axis=0)
    elif cause == "antenna bending":
        terms = len(_ORDERS)
        across, up = smooth_basis(directions, (1, 0)), smooth_basis(directions, (0, 1))
        blocks = np.zeros((count, FEATURES, 2, 2 * terms))
        for end, part in enumerate(DIRECTIONS):
            blocks[:, part.start + 1, end, :terms] = across[:, end]
            blocks[:, part.start + 2, end, terms:] = up[:, end]
    else:
        basis = smooth_basis(directions) if cause.endswith("pattern") else np.ones((count, 2, 1))
        blocks = np.zeros((count, FEATURES, *basis.shape[1:]))
        blocks[:, DELAY] = basis
    terms = blocks.shape[3]
    present = (owners >= 0)[..., None] & blocks.any(axis=1)
    columns = np.where(present, owners[..., None] * terms + np.arange(terms), -1)
    blocks = (blocks * present[:, None]).reshape(count, FEATURES, -1)
    return Nuisance(blocks, columns.reshape(count, -1), owner_count * terms)


def common_multipath(factors: Factors, solution: Solution) -> Nuisance:
    """Wide arrays near each other see the same reflectors, which shift a source's apparent place.

    No number of links averages that away, so it is a variable of the source.
    """
    sources: dict[int, list[int]] = {}
    for number, fitted in enumerate(factors.links):
        if (end := fitted.link.near_field_end) is not None and fitted.dense_multipath:
            sources.setdefault(fitted.link.ends[1 - end], []).append(number)
    if not sources:
        return Nuisance.joined(len(factors), [])
    blocks, columns = np.zeros((len(factors), FEATURES, 3)), np.full((len(factors), 3), -1)
    for place, (source, numbers) in enumerate(sources.items()):
        shares = [factors.links[n].dense_multipath / factors.links[n].fit.noise for n in numbers]
        variances, axes = np.linalg.eigh(solution.covariances()[source, POSITION, POSITION])
        root = axes * np.sqrt(np.maximum(variances, 0) * tuning.COMMON_MULTIPATH * np.mean(shares))
        for number in numbers:
            first = DIMENSIONS * (factors.ends[number, 1] == source)
            blocks[number] = solution.at.jacobians[0, number, :, first : first + 3] @ root
            columns[number] = 3 * place + np.arange(3)
    return Nuisance(blocks, columns, 3 * len(sources))


def grazing_reflection(factors: Factors, states: States) -> Nuisance:
    """A floor or a table just under the arrays: its echo merges with each direct path.

    The links that show such an echo locate the surface, and with it the echoes that the others
    hide. One at the offset o shifts both ends' directions along the surface's normal by up to its
    amplitude times o. Their extra lengths are a fraction of a wavelength, so they shift alike.
    """
    count, shown = len(factors.links), [_nearest_echo(each, states) for each in factors.links]
    if not any(strength for strength, _ in shown):
        return Nuisance.joined(len(factors), [])
    strengths = np.array([strength for strength, _ in shown])
    offsets, ends = np.array([offset for _, offset in shown]), factors.ends[:count]
    normal = np.linalg.svd(offsets * strengths[:, None], full_matrices=False)[2][0]
    normal *= -np.sign(strengths @ offsets @ normal)  # away from the surface
    distances_m = np.linalg.norm(np.diff(states.position_m[ends], axis=1)[:, 0], axis=1) + 1e-9
    levels_m = states.position_m[ends] @ normal
    surface_m = np.average(levels_m.mean(1) + distances_m * (offsets @ normal) / 2, 0, strengths**2)
    # Each end sees the echo as far under the direct path as its peer's image lies under the peer.
    apart = 2 * np.abs(levels_m - surface_m)[:, ::-1] / distances_m[:, None]
    local = normal @ states.world_from_array[ends]
    beams_rad = [
        [
            np.linalg.norm(a.axes @ up * a.spread_rad)
            for a, up in zip(k.link.arrays, ups, strict=True)
        ]
        for k, ups in zip(factors.links, local, strict=True)
    ]
    merged = np.linalg.norm(apart * beams_rad, axis=1) < tuning.GRAZING_RAD
    if 3 * merged.sum() <= count:
        return Nuisance.joined(len(factors), [])
    amplitude = np.sqrt(np.mean(strengths[strengths > 0] ** 2))
    sizes = merged * amplitude * np.where(strengths > 0, *tuning.GRAZING_SHARES)
    blocks, columns = np.zeros((len(factors), FEATURES, 2)), np.full((len(factors), 2), -1)
    blocks[:count, 2:8] = (local * (apart * sizes[:, None])[..., None]).reshape(-1, 6, 1)
    columns[:count, 0], columns[:count, 1] = np.arange(count), count
    return Nuisance(blocks, columns, count + 1)


def _nearest_echo(fitted: FittedLink, states: States) -> tuple[float, np.ndarray]:
    """Of the strongest in the direct path's main lobe: its relative amplitude, or zero, and its
    direction less that path's, in the world and as the mean of both ends."""
    fit, link = fitted.fit, fitted.link
    if not fitted.has_echoes or fitted.blurred:
        return 0.0, np.zeros(3)
    offsets = fit.parameters[1:] - fit.parameters[0]
    near = offsets**2 @ fit.spreads**2 < tuning.GRAZING_RAD**2
    if max(itertools.compress(fit.powers[1:], near.tolist()), default=0) < (
        tuning.FIRST_FAINTEST * fit.powers[0]
    ):
        return 0.0, np.zeros(3)
    strengths = np.minimum(np.abs(fit.amplitudes[1:] / fit.amplitudes[0]), 1) * near
    cosines = np.split(
        offsets[strengths.argmax(), link.band.slopes.shape[1] :], [link.arrays[0].rank]
    )
    turns = (
        states.world_from_array[end] @ (part @ array.axes)
        for end, part, array in zip(link.ends, cosines, link.arrays, strict=True)
    )
    return float(strengths.max()), np.mean(list(turns), axis=0)


def floor_and_ceiling(factors: Factors, solution: Solution) -> Nuisance:
    """Their echoes have the direct path's azimuth, so only elevation and delay part them from it.

    Where the arrays' height and the band resolve neither, they shift those two most.
    """
    count, links = len(factors.links), factors.links
    if not any(fitted.has_echoes for fitted in links):
        return Nuisance.joined(len(factors), [])
    up = solution.states[0].world_from_array[factors.ends[:count]][..., 2, :]
    extents = np.array([[array.extent for array in each.link.arrays] for each in links])
    heights = np.vecdot(up, np.matvec(extents, up)).sum(axis=1) / 2
    merged = [each.has_echoes for each in links] / (1 + heights / tuning.GRAZING_RAD**2)
    rows, vertical = factors.rows[:count], up.reshape(count, 6)
    own, seen = (
        factors.covariances[solution.at.peaks[0, :count]],
        np.matvec(rows[..., 2:8], vertical),
    )
    variances = np.vecdot(seen, np.matvec(own, seen)) / 2 * [each.crowding for each in links]
    blocks = np.zeros((len(factors), FEATURES, 2))
    blocks[:count, 2:8, 0] = vertical * np.sqrt(merged * variances)[:, None]
    blocks[:count, DELAY, 1] = merged**2 * np.sqrt(own[:, 0, 0]) * rows[:, 0, DELAY]
    if not blocks.any():
        return Nuisance.joined(len(factors), [])
    columns, echoed = np.full((len(factors), 2), -1), merged.nonzero()[0]
    columns[echoed] = np.arange(2 * len(echoed)).reshape(-1, 2)
    return Nuisance(blocks, columns, 2 * len(echoed))


def with_errors(
    scene: Scene,
    factors: Factors,
    scales: dict[str, float],
    features: np.ndarray,
    jacobians: np.ndarray,
) -> tuple[Factors, list[Nuisance]]:
    """The factors with each link's own errors in their noise, and the shared errors' variables."""
    if not scales:
        return factors, []
    own, shared, everyone = (
        np.zeros((len(factors), FEATURES, FEATURES)),
        [],
        np.arange(len(factors)),
    )
    for cause, scale in scales.items():
        if cause != "multipath":
            shape = shape_of(cause, scene, factors, features, jacobians).scaled(scale)
            if CAUSES[cause].shared:
                shared.append(shape.select(everyone))
            else:
                own += shape.covariances()
    return factors.widened(own, scales.get("multipath", 0.0) ** 2), shared
