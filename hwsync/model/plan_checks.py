"""Warnings about a setup that is valid, but will not measure what its author expects."""

import math

import numpy as np

from hwsync.model.geometry import SPEED_OF_LIGHT
from hwsync.model.setup import Setup

_WALL_REFLECTION = 0.5  # of the amplitude, where the setup has no room
_LEAST_ROOM_M = 2.5  # a prior may be flat, but a room is not
_ALIASED_SHARE = 0.1


def too_few_bins(setup: Setup) -> list[str]:
    """A sentence if the frequency bins lie too far apart for the room.

    Delays alias at 1 / bin spacing. That matters if the room holds more than two such wraps, or
    if its multipath has not decayed by 10 dB within one. By Eyring's formula, multipath power
    falls by the square of the walls' reflection factor over each mean free path, 4 V / S.
    """
    pilots, room = setup.pilots, setup.simulation.room if setup.simulation else None
    if pilots.bins == 1:
        return []  # no delay is measured
    extent_m = np.subtract(room.max_m, room.min_m) if room else _extent_m(setup)
    sides_m = np.maximum(extent_m, _LEAST_ROOM_M)
    wrap_m = SPEED_OF_LIGHT * (pilots.bins - 1) / pilots.bandwidth_hz
    free_path_m = 2 / (1 / sides_m).sum()
    aliased = (room.reflection_factor if room else _WALL_REFLECTION) ** (2 * wrap_m / free_path_m)
    # An echo off the wall behind an aperture is late by up to twice the room's length.
    enough = math.ceil(2 * sides_m.max() * pilots.bandwidth_hz / SPEED_OF_LIGHT) + 1
    if pilots.bins >= enough or (
        aliased <= _ALIASED_SHARE and np.linalg.norm(extent_m) <= 2 * wrap_m
    ):
        return []
    size = " x ".join(f"{side:.3g}" for side in extent_m)
    return [
        f"{pilots.bins} subcarriers over {pilots.bandwidth_hz / 1e6:g} MHz are too few for a "
        f"room of {size} m: delays wrap every {1e9 * wrap_m / SPEED_OF_LIGHT:.3g} ns "
        f"({wrap_m:.3g} m), so later multipath aliases onto the direct path. "
        f"Raise pilots.bins to {enough} or more."
    ]


def outside_prior(setup: Setup) -> list[str]:
    """A sentence for each planned position or clock offset that its own prior rules out."""
    sentences = []
    for name, truth in (setup.simulation.truth if setup.simulation else {}).items():
        aperture, prior = setup.apertures[name], setup.prior_of(name)
        bounded: list[tuple[str, float, float | None, float | None, str, str]] = []
        if aperture.position_m is None and truth.position_m:
            lows, highs = (
                ends or [None] * 3 for ends in (prior.position_min_m, prior.position_max_m)
            )
            for axis, value, low, high in zip("xyz", truth.position_m, lows, highs, strict=True):
                bounded.append((axis, value, low, high, "position", "m"))
        if aperture.clock_offset_s is None and truth.clock_offset_s is not None:
            ends_s = prior.clock_offset_min_s, prior.clock_offset_max_s
            bounded.append(("clock offset", truth.clock_offset_s, *ends_s, "clock_offset", "s"))
        faults = []
        for what, value, low, high, key, unit in bounded:
            if low is not None and value < low:
                faults.append(f"{what} = {value:g} {unit} is below {key}_min_{unit} ({low:g})")
            if high is not None and value > high:
                faults.append(f"{what} = {value:g} {unit} is above {key}_max_{unit} ({high:g})")
        if faults:
            sentences.append(
                f"simulation.truth.{name} lies outside the prior, where no estimate can go: "
                f"{'; '.join(faults)}. Widen the prior, or move {name}."
            )
    return sentences


def _extent_m(setup: Setup) -> np.ndarray:
    """The sides of the box around all surveyed and planned positions and the priors' bounds."""
    truths = setup.simulation.truth if setup.simulation else {}
    corners = [truth.position_m for truth in truths.values()]
    for name, aperture in setup.apertures.items():
        prior = setup.prior_of(name)
        bounds = [prior.position_min_m, prior.position_max_m]
        corners += [aperture.position_m] if aperture.position_m else bounds
    return np.ptp([corner for corner in corners if corner] or [(0.0, 0.0, 0.0)], axis=0)
