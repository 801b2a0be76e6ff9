"""The fallback where no link peak is usable: tempered particles on the likelihood alone."""

from collections.abc import Callable

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.resampling import Weights, systematic_resample, tempering_exponent

_KEPT_SHARE = 0.5  # of the effective sample size, at each rise of the temperature
_MOVES = 2
_MOST_STAGES = 12
_CLIMBS, _TRIES = 12, 12


def anneal(
    particles: np.ndarray,
    place: int,
    free: np.ndarray,
    log_density: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Carry stacked particles to a density by tempering, resampling and Metropolis moves.

    Args:
        particles: Shape (particle, slot, 13). Only the aperture in slot `place` moves.
        free: Which of its step's 7 numbers may move.
        log_density: Of stacked particles; -inf rules one out.

    Returns:
        The particles, and for each the index of the one that it descends from.
    """
    count = len(particles)
    ancestors, density, reached = np.arange(count), log_density(particles), 0.0
    if not np.isfinite(density).any():
        return particles, ancestors
    for stage in range(1, _MOST_STAGES + 1):
        remaining = (1 - reached) * density
        target = _KEPT_SHARE * np.isfinite(density).sum()
        share = 1.0 if stage == _MOST_STAGES else tempering_exponent(remaining, target)
        drawn = systematic_resample(Weights.from_log(share * remaining), rng)
        particles, density, ancestors = particles[drawn], density[drawn], ancestors[drawn]
        reached += share * (1 - reached)
        for _ in range(_MOVES):
            trial = _stepped(particles, place, free, rng)
            trial_density = log_density(trial)
            accept = reached * (trial_density - density) > -rng.exponential(size=count)
            particles[accept], density[accept] = trial[accept], trial_density[accept]
        if share == 1.0:
            break
    return particles, ancestors


def climb(
    particles: np.ndarray,
    place: int,
    free: np.ndarray,
    log_density: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """The particles after random uphill steps, so that those on one peak come together."""
    particles, density = particles.copy(), log_density(particles)
    rows = np.arange(len(particles))
    for _ in range(_CLIMBS):
        trials = _stepped(np.repeat(particles, _TRIES, axis=0), place, free, rng)
        trial_density = log_density(trials).reshape(-1, _TRIES)
        best = trial_density.argmax(axis=1)
        higher = trial_density[rows, best] > density
        particles[higher] = trials[_TRIES * rows + best][higher]
        density = np.maximum(density, trial_density[rows, best])
    return particles


def _stepped(
    particles: np.ndarray, place: int, free: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Random steps of all sizes, since the peak's width is not known: 3 mm to 0.5 m, or radians."""
    count = len(particles)
    steps = 10 ** rng.uniform(-2.5, -0.3, (count, 1)) * rng.standard_normal((count, st.STEP_SIZE))
    moved = particles.copy()
    moved[:, place] = st.advanced(particles[:, place], steps * free)
    return moved
