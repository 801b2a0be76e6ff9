"""What the setup says about each aperture, as arrays indexed by aperture."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hwsync.estimator import states as st
from hwsync.model.errors import InputError
from hwsync.model.geometry import SPEED_OF_LIGHT, random_rotations, rotation_from_degrees
from hwsync.model.setup import Setup

OPEN_REACH_M = 15.0  # how far past the known positions an open position bound is searched
BEHIND_COST = 10.0  # log-likelihood that a "front" array gives up for each peer behind it
_BOUNDED = [0, 1, 2, st.CLOCK]


@dataclass(frozen=True, eq=False)
class Scene:
    """The apertures, in the setup's order.

    Attributes:
        elements_m: Local element positions of each aperture, shape (element, 3).
        given: States, shape (aperture, 13); meaningful where `free` is False.
        free: Which of a step's 7 numbers are unknown, shape (aperture, 7).
        low, high: Prior bounds on position and clock times c (m), shape (aperture, 4);
            infinite where open, equal where known.
        directional: Whether an aperture is less likely to hear from behind.
        pointless: Whether an aperture is one element at its origin, so has no orientation.
    """

    names: tuple[str, ...]
    carrier_hz: float
    elements_m: tuple[np.ndarray, ...]
    given: np.ndarray
    free: np.ndarray
    low: np.ndarray
    high: np.ndarray
    directional: np.ndarray
    pointless: np.ndarray

    @classmethod
    def of(cls, setup: Setup) -> "Scene":
        """The scene of a setup. Raises InputError when nothing fixes the world frame."""
        names = tuple(setup.apertures)
        apertures = list(setup.apertures.values())
        elements_m = tuple(setup.elements_m(name) for name in names)
        low, high = np.array([_bounds(setup, name) for name in names]).transpose(1, 0, 2)
        if not (low == high)[:, :3].all(axis=1).any():
            raise InputError(
                "The setup has no anchor, so nothing fixes the world frame. Fix one aperture as"
                f" the origin: give [apertures.{names[0]}] position_m = [0, 0, 0],"
                " orientation_deg = [0, 0, 0] and clock_offset_s = 0."
            )
        oriented = np.array([a.orientation_deg is not None for a in apertures])
        pointless = np.array([not elements.any() for elements in elements_m]) & ~oriented
        fixed = np.where(low == high, low, 0.0)
        rotations = rotation_from_degrees([a.orientation_deg or (0, 0, 0) for a in apertures])
        free = np.empty((len(names), st.STEP_SIZE), dtype=bool)
        free[:, [0, 1, 2, 6]] = low != high
        free[:, st.STEP_TURN] = (~oriented & ~pointless)[:, None]
        directional = np.array([a.pattern == "front" for a in apertures]) & ~pointless
        given = st.pack(fixed[:, :3], rotations, fixed[:, 3])
        return cls(
            names, setup.carrier_hz, elements_m, given, free, low, high, directional, pointless
        )

    @property
    def unknown(self) -> np.ndarray:
        """Whether each aperture has anything to estimate."""
        return np.any(self.free, axis=1)

    @property
    def surveyed(self) -> np.ndarray:
        """Whether each aperture's position is known."""
        return ~np.any(self.free[:, st.STEP_POSITION], axis=1)

    @cached_property
    def search_box_m(self) -> tuple[np.ndarray, np.ndarray]:
        """Finite position bounds, each of shape (aperture, 3)."""
        corners = np.concatenate([self.low[:, :3], self.high[:, :3]])
        corners = np.where(np.isfinite(corners), corners, np.nan)
        return (
            np.maximum(self.low[:, :3], np.nanmin(corners, axis=0) - OPEN_REACH_M),
            np.minimum(self.high[:, :3], np.nanmax(corners, axis=0) + OPEN_REACH_M),
        )

    def draw(self, aperture: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """States from an aperture's prior, shape (count, 13). An open clock is put near zero."""
        low, high = (bound[aperture] for bound in self.search_box_m)
        earliest, latest = self.low[aperture, 3], self.high[aperture, 3]
        middle = np.clip(0.0, earliest, latest)
        earliest = earliest if np.isfinite(earliest) else middle - OPEN_REACH_M
        latest = latest if np.isfinite(latest) else middle + OPEN_REACH_M
        drawn = np.tile(self.given[aperture], (count, 1))
        drawn[:, st.POSITION] = rng.uniform(low, high, (count, 3))
        drawn[:, st.CLOCK] = rng.uniform(earliest, latest, count)
        if self.free[aperture, 3]:
            drawn[:, st.ROTATION] = random_rotations(count, rng).reshape(count, 9)
        return drawn

    def outside_m(self, states: np.ndarray, apertures: np.ndarray | int) -> np.ndarray:
        """How far position and clock lie outside the prior, shape (..., 4); zero inside."""
        values = states[..., _BOUNDED]
        return np.maximum(
            np.maximum(self.low[apertures] - values, values - self.high[apertures]), 0
        )

    def behind_cost(self, states: np.ndarray, ends: np.ndarray, slot: np.ndarray) -> np.ndarray:
        """What the patterns take from the log-likelihood, shape (hypothesis,).

        Args:
            states: Shape (hypothesis, slot, 13); `slot` maps an aperture to its place there.
            ends: The apertures of each link, shape (link, 2). A pair counts once.
        """
        count = len(self.names)
        own, peer = np.divmod(np.unique(ends @ [[count, 1], [1, count]]), count)
        own, peer = own[self.directional[own]], peer[self.directional[own]]
        if not len(own):
            return np.zeros(len(states))
        _, direction = st.towards(states[:, slot[own]], states[:, slot[peer], st.POSITION])
        # A ramp over 6 degrees: a peer at end-fire says nothing about front and back.
        return BEHIND_COST * np.clip(-direction[..., 0] / 0.1, 0, 1).sum(axis=1)


def _bounds(setup: Setup, name: str) -> tuple[list[float], list[float]]:
    aperture, prior = setup.apertures[name], setup.prior_of(name)

    def clock_m(bound_s: float | None, open_end: float) -> float:
        value_s = bound_s if aperture.clock_offset_s is None else aperture.clock_offset_s
        return open_end if value_s is None else value_s * SPEED_OF_LIGHT

    low = aperture.position_m or prior.position_min_m or (-np.inf,) * 3
    high = aperture.position_m or prior.position_max_m or (np.inf,) * 3
    return (
        [*low, clock_m(prior.clock_offset_min_s, -np.inf)],
        [*high, clock_m(prior.clock_offset_max_s, np.inf)],
    )
