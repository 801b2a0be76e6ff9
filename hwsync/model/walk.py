"""A calibration walk: simulated agents that stand elsewhere in each snapshot."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.geometry import State, rotation_from_degrees
from hwsync.model.setup import Setup

_PLACES_TRIED = 256
_IN_VIEW = 0.35  # cosine of the widest angle off boresight, 70 deg
_OFF_THE_WALLS = 0.05  # as a share of the room


def walkers(setup: Setup) -> list[str]:
    """The apertures that `[simulation.walk]` moves."""
    walk = setup.simulation and setup.simulation.walk
    if not walk:
        return []
    unsurveyed = [name for name, each in setup.apertures.items() if each.position_m is None]
    return unsurveyed if walk.apertures is None else list(walk.apertures)


def walked(setup: Setup, start: Mapping[str, State], rng: np.random.Generator) -> dict[str, State]:
    """One stop of the walk. Each walker stands clear of the others and in view of those that stay.

    It faces the others, and is then turned at random. What its aperture declares still holds.
    """
    assert setup.simulation and setup.simulation.walk  # noqa: PT018
    walk, moving = setup.simulation.walk, walkers(setup)
    states = {name: state for name, state in start.items() if name not in moving}
    watching = [state for name, state in states.items() if setup.apertures[name].pattern == "front"]
    for name in moving:
        tried_m = rng.uniform(*_box_m(setup, name), (_PLACES_TRIED, 3))
        shortfall = np.zeros(_PLACES_TRIED)
        for other in states.values():
            apart_m = np.linalg.norm(tried_m - other.position_m, axis=1) + 1e-12
            shortfall += 4 * np.maximum(1 - apart_m / walk.min_distance_m, 0)
            if other in watching:
                cosine = (tried_m - other.position_m) @ other.world_from_array[:, 0] / apart_m
                shortfall += np.maximum(_IN_VIEW - cosine, 0)
        states[name] = replace(start[name], position_m=tried_m[shortfall.argmin()])

    places_m = np.array([state.position_m for state in states.values()])
    for name in moving:
        if (aperture := setup.apertures[name]).orientation_deg is not None:
            continue
        towards = places_m - states[name].position_m
        x, y, z = (towards / (np.linalg.norm(towards, axis=1, keepdims=True) + 1e-12)).sum(axis=0)
        angles_deg = np.degrees([np.arctan2(y, x), -np.arctan2(z, np.hypot(x, y)), 0])
        angles_deg += rng.uniform(-1, 1, 3) * walk.turn_deg
        angles_deg[1:] *= not aperture.level
        states[name] = replace(states[name], world_from_array=rotation_from_degrees(angles_deg))
    return {name: states[name] for name in start}


def _box_m(setup: Setup, name: str) -> tuple[np.ndarray, np.ndarray]:
    prior, room = setup.prior_of(name), setup.simulation and setup.simulation.room
    low = np.array(prior.position_min_m or [-np.inf] * 3)
    high = np.array(prior.position_max_m or [np.inf] * 3)
    if room:
        margin_m = _OFF_THE_WALLS * np.subtract(room.max_m, room.min_m)
        low, high = (
            np.clip(room.min_m + margin_m, low, high),
            np.clip(room.max_m - margin_m, low, high),
        )
    if not np.isfinite([low, high]).all():
        raise InputError(
            f"simulation.walk does not know where {name} may go. Give position_min_m and "
            "position_max_m under [prior], or simulation.room."
        )
    return low, high
