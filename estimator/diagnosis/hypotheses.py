"""The usual mistakes in a setup, each as the graph that would be right if it had been made.

Most need no new fit of the links: they move the anchors, or map the measured features.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import POSITION, ROTATION, States
from hwsync.estimator.graph.factors import Factors
from hwsync.estimator.links.fitting import first_fits
from hwsync.estimator.links.peaks import DELAY, DIRECTIONS, LAG
from hwsync.model.geometry import rotation_from_degrees

_UNITS = {"mm": 1e-3, "cm": 1e-2, "inches": 0.0254, "feet": 0.3048}
_MIRRORS = {
    "row by row instead of column by column": np.eye(3)[[0, 2, 1]],
    "with the columns reversed": np.diag([1.0, -1, 1]),
    "with the rows reversed": np.diag([1.0, 1, -1]),
}
_REORDER = "Reorder the channels, or list elements_m in their order."
SPACINGS = 0.5, 0.62, 0.72, 0.8, 0.88, 1.14, 1.25, 1.4, 1.6, 2.0


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A mended graph.

    Attributes:
        cause: A clause that follows "if", and `remedy`, a sentence.
        rivals: Among how many of its kind it was chosen, which it is charged for.
    """

    scene: Scene
    factors: Factors
    cause: str = ""
    remedy: str = ""
    rivals: float = 1.0


def conjugated(given: Hypothesis) -> Iterator[Hypothesis]:
    """Conjugating a channel negates its delay and its cosines."""
    if not given.factors.layout.coarse[:, :2].any():
        means = given.factors.layout.means.copy()
        for part in DELAY, LAG, *DIRECTIONS:
            means[:, part] *= -1
        yield Hypothesis(
            given.scene,
            _with_means(given.factors, means),
            "the channels are conjugated, as when I and Q are swapped",
            "Import with --conjugate, or apply np.conj to the channels.",
        )


def other_units(given: Hypothesis) -> Iterator[Hypothesis]:
    """All positions in another unit, or the anchors' alone."""
    scene = given.scene
    for (unit, metres), everyone in itertools.product(_UNITS.items(), (True, False)):
        scaled = (scene.anchors | everyone)[:, None]
        if not scene.given.position_m[scene.anchors].any() or scene.size_m.max() * metres < 1:
            continue
        factors = np.where(scaled, [metres] * 3 + [1.0], 1.0)
        state = scene.given
        moved = States.of(state.position_m * factors[:, :3], state.world_from_array, state.clock_m)
        keys = "position_m and the prior's bounds" if everyone else "position_m"
        yield Hypothesis(
            replace(scene, given=moved, low=scene.low * factors, high=scene.high * factors),
            given.factors,
            f"the positions are typed in {unit}" + ("" if everyone else ", but not the prior"),
            f"Give {keys} in metres.",
            4 if everyone else 60,
        )


def other_yaws(given: Hypothesis) -> Iterator[Hypothesis]:
    """The given orientations in another convention."""
    scene, state = given.scene, given.scene.given
    arrays = np.array([len(each) > 1 for each in scene.elements_m])
    typed = arrays & scene.surveyed[:, ROTATION].all(axis=1)
    angles = state.orientation_deg
    for mended, cause, remedy, rivals in (
        (
            angles * [-1, 1, 1] + [90, 0, 0],
            "the yaws are compass bearings",
            "Give each as compass_deg instead of orientation_deg.",
            1,
        ),
        (
            angles * [-1, 1, 1],
            "the yaws run clockwise",
            "Negate the first number of each orientation_deg.",
            4,
        ),
        (np.degrees(angles), "the orientations are in radians", "Give them in degrees.", 4),
    ):
        rotations = np.where(
            typed[:, None, None], rotation_from_degrees(mended), state.world_from_array
        )
        if np.abs(mended[typed]).max(initial=0) < 450 and not np.allclose(
            rotations, state.world_from_array
        ):
            turned = replace(scene, given=States.of(state.position_m, rotations, state.clock_m))
            yield Hypothesis(turned, given.factors, cause, remedy, rivals)


def exchanged_anchors(given: Hypothesis, suspects: set[int]) -> Iterator[Hypothesis]:
    """Two anchors with each other's poses, at least one of them a suspect."""
    scene = given.scene
    pairs = list(itertools.combinations(np.flatnonzero(scene.anchors).tolist(), 2))
    for pair in pairs if len(pairs) > 1 else ():
        order = np.arange(len(scene.names))
        order[list(pair)] = pair[::-1]
        other, low, high = scene.given[order], scene.low.copy(), scene.high.copy()
        low[:, POSITION], high[:, POSITION] = low[order, POSITION], high[order, POSITION]
        state = States.of(other.position_m, other.world_from_array, scene.given.clock_m)
        if len(pairs) <= 10 or suspects.intersection(pair):
            yield Hypothesis(
                replace(scene, given=state, low=low, high=high),
                given.factors,
                f"{scene.names[pair[0]]} and {scene.names[pair[1]]} are exchanged",
                "Swap their poses in the setup.",
                len(pairs),
            )


def untimed(given: Hypothesis) -> Iterator[Hypothesis]:
    """Only the angles hold."""
    scene, links = given.scene, [each.link for each in given.factors.links]
    angled = [link for link in links if any(array.rank for array in link.arrays)]
    # Where delays wrap often, it may be the search that failed them.
    timed = [link for link in links if link.has_delay and link.wrap_m > scene.size_m.max() / 2]
    if len(angled) > 1 and timed:
        links = [replace(link, timed=False) for link in links]
        yield Hypothesis(
            scene,
            Factors.of(scene, first_fits(scene, links, np.random.default_rng(0))),
            "their delays are left out, so the timing is off, as when each packet is timed by its"
            " own arrival",
            "Import with --angles-only, or leave out the receivers' clock_offset_s.",
        )


def mirrored(given: Hypothesis, suspects: set[int]) -> Iterator[Hypothesis]:
    """Elements numbered as in the array's mirror image: in all arrays, or in one suspect."""
    scene = given.scene
    for way, mirror in _MIRRORS.items():
        alike = [n for n, each in enumerate(scene.elements_m) if _is_renumbered(each, mirror)]
        groups = [[n] for n in alike if n in suspects or len(alike) == 1]
        for group in groups + [alike] * (len(alike) > 1):
            who = scene.names[group[0]] if len(group) == 1 else "every array"
            yield Hypothesis(
                scene,
                _mapped(given.factors, group, mirror),
                f"the element order of {who} runs {way}",
                _REORDER,
                len(_MIRRORS) * len(alike) / len(group),
            )


def respaced(given: Hypothesis, ratio: float) -> Hypothesis:
    """Every array `ratio` times as wide as the setup says, which multiplies its cosines."""
    factors = _mapped(given.factors, list(range(len(given.scene.names))), np.eye(3) / ratio)
    layout = factors.layout._replace(shifts=factors.layout.shifts / ratio)
    return Hypothesis(
        given.scene,
        replace(factors, layout=layout),
        f"the element spacing is {ratio:.2f} times that of the setup",
        "Correct spacing_wavelengths or elements_m, and check carrier_hz.",
        len(SPACINGS),
    )


def _is_renumbered(elements_m: np.ndarray, mirror: np.ndarray) -> bool:
    """Whether a layout's mirror image is the same layout in another order."""
    centred = elements_m - elements_m.mean(axis=0)
    apart_m = np.linalg.norm((centred @ mirror)[:, None] - centred, axis=2)
    return bool(apart_m.min(axis=1).max() < 0.01 * apart_m.diagonal().max())


def _mapped(factors: Factors, apertures: list[int], matrix: np.ndarray) -> Factors:
    """With the directions that some apertures measure multiplied by a symmetric matrix."""
    means = factors.layout.means.copy()
    for end, part in enumerate(DIRECTIONS):
        own = np.isin(factors.ends[factors.factor_of, end], apertures)
        means[own, part] = means[own, part] @ matrix
    return _with_means(factors, means)


def _with_means(factors: Factors, means: np.ndarray) -> Factors:
    return replace(factors, layout=factors.layout._replace(means=means))
