"""What the setup says about each aperture, as arrays indexed by aperture."""

import math
import operator
from dataclasses import dataclass, replace

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.core.lazy import cached_property
from hwsync.estimator.core.states import CLOCK, DIMENSIONS, POSITION, ROTATION, States
from hwsync.model.antenna import AntennaDesign
from hwsync.model.errors import InputError
from hwsync.model.geometry import SPEED_OF_LIGHT, rotation_from_degrees
from hwsync.model.setup import Aperture, Setup
from hwsync.model.snapshot import Snapshot

BOUNDED = [0, 1, 2, CLOCK]  # the numbers of a step that a prior can bound
_UNIFORM_ROTATION_VARIANCE = (np.pi**2 / 3 + 2) / 3  # per axis of the rotation vector
_LATEST: list[tuple[tuple, tuple, "Scene"]] = []  # a setup's parts, with their scene


@dataclass(frozen=True, eq=False)
class Scene:
    """The apertures, in the setup's order.

    Attributes:
        elements_m: Local element positions of each aperture, shape (element, 3).
        given: Shape (aperture,); meaningful where `surveyed` is True.
        free: Which of a step's 7 numbers are unknown, shape (aperture, 7).
        survey_std: The standard deviation of those that are given but not exact; else zero.
        low, high: Prior bounds on position and clock (m), shape (aperture, 4); infinite if open.
        clock_origin_s: Whole seconds from which each clock is counted, shape (aperture,). They keep
            picoseconds apart in clocks that differ by days.
        directional: Whether an aperture is less likely to hear from behind.
        orientable: False for one element at its origin, which has no orientation to estimate.
        designs: Each aperture's declared antenna design, if any.
        calibrated: Whether an aperture's chains are near their ideal.
    """

    names: tuple[str, ...]
    carrier_hz: float
    elements_m: tuple[np.ndarray, ...]
    given: States
    free: np.ndarray
    survey_std: np.ndarray
    low: np.ndarray
    high: np.ndarray
    clock_origin_s: np.ndarray
    directional: np.ndarray
    orientable: np.ndarray
    designs: tuple[AntennaDesign | None, ...]
    calibrated: np.ndarray

    @classmethod
    def of(cls, setup: Setup) -> "Scene":
        """The scene of a setup. Raises InputError when nothing fixes the world frame."""
        names, apertures = tuple(setup.apertures), list(setup.apertures.values())
        elements_m = tuple(setup.elements_m(name) for name in names)
        low, high = np.array([_bounds(setup, name) for name in names]).transpose(1, 0, 2)
        exact = low == high
        if not exact[:, :3].all(axis=1).any():
            raise InputError(
                "The setup has no anchor, so nothing fixes the world frame. Fix one aperture as"
                f" the origin: give [apertures.{names[0]}] position_m = [0, 0, 0],"
                " orientation_deg = [0, 0, 0] and clock_offset_s = 0."
            )
        origins_s = np.round(np.clip(0.0, low[:, 3], high[:, 3]))
        for bound in low, high:
            bound[:, 3] = (bound[:, 3] - origins_s) * SPEED_OF_LIGHT
        values = np.where(exact, low, 0.0)
        rotations = rotation_from_degrees([a.orientation_deg or (0, 0, 0) for a in apertures])

        oriented = np.array([a.orientation_deg is not None for a in apertures])
        orientable = oriented | [elements.any() for elements in elements_m]
        survey_std = np.array([_survey_std(aperture) for aperture in apertures])
        free = survey_std > 0
        free[:, BOUNDED] |= ~exact
        free[:, ROTATION] |= (orientable & ~oriented)[:, None]
        free[[a.level for a in apertures], 3:5] = False
        low[survey_std[:, BOUNDED] > 0], high[survey_std[:, BOUNDED] > 0] = -np.inf, np.inf
        return cls(
            names,
            setup.carrier_hz,
            elements_m,
            States.of(values[:, :3], rotations, values[:, 3]),
            free,
            survey_std * free,
            low,
            high,
            origins_s,
            orientable & [a.pattern == "front" for a in apertures],
            orientable,
            tuple(setup.antenna_design(name) for name in names),
            np.array([a.calibrated for a in apertures]),
        )

    @classmethod
    def shared(cls, setup: Setup) -> "Scene":
        """As `of`, but snapshots with equal setups share a scene, and all that it caches."""
        values = setup.carrier_hz, setup.prior, *setup.apertures.items(), *setup.antennas
        antennas = tuple(setup.antennas.values())  # may hold arrays, so they must be the same
        for known, known_antennas, scene in _LATEST[:]:
            if known == values and all(map(operator.is_, known_antennas, antennas)):
                return scene
        _LATEST[:] = [(values, antennas, scene := cls.of(setup))]
        return scene

    @cached_property
    def index(self) -> dict[str, int]:
        """Each aperture's number."""
        return {name: number for number, name in enumerate(self.names)}

    @cached_property
    def unknown(self) -> np.ndarray:
        """Whether each aperture has anything to estimate."""
        return np.any(self.free, axis=1)

    @cached_property
    def surveyed(self) -> np.ndarray:
        """Which of a step's numbers the setup gives, exactly or roughly; shape (aperture, 7)."""
        return ~self.free | (self.survey_std > 0)

    @cached_property
    def anchors(self) -> np.ndarray:
        """Whether each aperture's position is given."""
        return np.all(self.surveyed[:, POSITION], axis=1)

    @cached_property
    def search_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """`low` and `high` with finite ends. Open positions reach past all that is given."""
        given, surveyed = self.given.values[:, [0, 1, 2, -1]], self.surveyed[:, BOUNDED]
        reach = 3 * self.survey_std[:, BOUNDED]
        low = np.where(surveyed, given - reach, self.low)
        high = np.where(surveyed, given + reach, self.high)
        if np.isfinite(high - low).all():
            return low, high
        corners = np.concatenate([low, high])[:, :3]
        corners[np.isinf(corners)] = np.nan
        first, last = np.fmin.reduce(corners), np.fmax.reduce(corners)
        margin = np.maximum(last - first, tuning.OPEN_REACH_M)
        middle, open_ends = np.clip(0.0, low[:, 3], high[:, 3]), np.empty(low.shape)
        for bound, edge, sign in (low, first, -1), (high, last, 1):
            open_ends[:, :3], open_ends[:, 3] = (
                edge + sign * margin,
                middle + sign * tuning.OPEN_REACH_M,
            )
            bound[:] = np.where(np.isfinite(bound), bound, open_ends)
        return low, high

    @cached_property
    def size_m(self) -> np.ndarray:
        """The longest side of each aperture's search box, or of the scene's for an anchor."""
        low, high = (bound[:, :3] for bound in self.search_bounds)
        whole = max((high.max(axis=0) - low.min(axis=0)).max(), SPEED_OF_LIGHT / self.carrier_hz)
        return np.where(self.anchors, whole, (high - low).max(axis=1))

    @cached_property
    def prior_variance(self) -> np.ndarray:
        """Of each number of a step, shape (aperture, 7); zero where it is known."""
        low, high = self.search_bounds
        variance = np.full(self.free.shape, _UNIFORM_ROTATION_VARIANCE)
        variance[:, BOUNDED] = (high - low) ** 2 / 12
        return np.where(self.surveyed, self.survey_std**2, variance)

    def typical_distance_m(self, first: int, second: int) -> float:
        """The RMS distance between two apertures under their priors."""
        (own_m, own_spread_m), (peer_m, peer_spread_m) = self._boxes[first], self._boxes[second]
        return math.hypot(math.dist(own_m, peer_m), own_spread_m, peer_spread_m) + 1e-6

    @cached_property
    def _boxes(self) -> list[tuple[list[float], float]]:
        """The middle of each aperture's search box, and the RMS distance from it."""
        low, high = (bound[:, :3] for bound in self.search_bounds)
        spreads_m = np.sqrt(np.vecdot(high - low, high - low) / 12)
        return list(zip(((low + high) / 2).tolist(), spreads_m.tolist(), strict=True))

    def outside_m(self, states: States, apertures: np.ndarray | int) -> np.ndarray:
        """How far position and clock lie outside the prior's bounds, shape (..., 4)."""
        values = np.concatenate([states.position_m, states.clock_m[..., None]], axis=-1)
        beyond = np.maximum(self.low[apertures] - values, values - self.high[apertures])
        return np.maximum(beyond, 0)

    def holding(self, states: States, held: np.ndarray) -> "Scene":
        """With the apertures of the mask `held` as exact anchors at `states`."""
        rows, at = held[:, None], np.c_[states.position_m, states.clock_m]
        return replace(
            self,
            given=self.given.replacing(held, states[held]),
            free=self.free & ~rows,
            survey_std=self.survey_std * ~rows,
            low=np.where(rows, at, self.low),
            high=np.where(rows, at, self.high),
        )

    def clock_offset_s(self, states: States, aperture: int | list[int]) -> np.ndarray:
        """The clock offsets of one aperture's states, or of one state of each of several."""
        return states.clock_m / SPEED_OF_LIGHT + self.clock_origin_s[aperture]

    def with_clock_origins(self, snapshot: Snapshot) -> "Scene":
        """The scene with its unknown clocks counted from the second that the coarse delays show."""
        origins_s, settled = self.clock_origin_s.copy(), self.surveyed[:, CLOCK].copy()
        delays = [
            (self.index[link.rx], self.index[link.tx], round(link.coarse_delay_s))
            for link in snapshot.links
            if link.valid and link.timed and link.coarse_delay_s is not None
        ]
        if not origins_s.any() and not any(seconds for *_, seconds in delays):
            return self
        while reached := [each for each in delays if settled[each[0]] != settled[each[1]]]:
            for rx, tx, seconds in reached:
                if settled[tx] and not settled[rx]:
                    origins_s[rx], settled[rx] = origins_s[tx] + seconds, True
                elif not settled[tx]:
                    origins_s[tx], settled[tx] = origins_s[rx] - seconds, True
        return self.from_clock_origins(origins_s)

    def from_clock_origins(self, origins_s: np.ndarray | float) -> "Scene":
        """The same scene with its clocks counted from other origins."""
        shift_m = (self.clock_origin_s - origins_s) * SPEED_OF_LIGHT
        low, high = (bound + np.outer(shift_m, [0, 0, 0, 1]) for bound in (self.low, self.high))
        given = self.given.retract(
            np.outer(shift_m * self.surveyed[:, CLOCK], np.eye(DIMENSIONS)[CLOCK])
        )
        origins_s = np.broadcast_to(origins_s, shift_m.shape)
        return replace(self, clock_origin_s=origins_s, low=low, high=high, given=given)


def _bounds(setup: Setup, name: str) -> tuple[list[float], list[float]]:
    """Of position (m) and clock offset (s)."""
    aperture, prior = setup.apertures[name], setup.prior_of(name)

    def clock_s(bound_s: float | None, open_end: float) -> float:
        value_s = bound_s if aperture.clock_offset_s is None else aperture.clock_offset_s
        return open_end if value_s is None else value_s

    low = aperture.position_m or prior.position_min_m or (-np.inf,) * 3
    high = aperture.position_m or prior.position_max_m or (np.inf,) * 3
    return (
        [*low, clock_s(prior.clock_offset_min_s, -np.inf)],
        [*high, clock_s(prior.clock_offset_max_s, np.inf)],
    )


def _survey_std(aperture: Aperture) -> np.ndarray:
    spreads = np.zeros(DIMENSIONS)
    spreads[POSITION] = aperture.position_std_m or 0.0
    spreads[ROTATION] = np.radians(aperture.orientation_std_deg or 0.0)
    spreads[CLOCK] = (aperture.clock_offset_std_s or 0.0) * SPEED_OF_LIGHT
    return spreads
