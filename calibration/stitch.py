"""Joining sub-bands, each of which has a phase of its own after retuning."""

import itertools

import numpy as np

from hwsync.model.pilots import PilotPlan

_LEAST_SIGNIFICANCE = 3.5  # noise alone gets there 5 times in a million


def grid_indices(plan: PilotPlan) -> np.ndarray:
    """Each point's place on the grid that all bands share, from 0; shape (band, point)."""
    return np.rint((plan.points_hz - plan.points_hz[0, 0]) / plan.step_hz).astype(int)


def phases_from_overlap(plan: PilotPlan, channel: np.ndarray) -> np.ndarray | None:
    """Each band's phase in rad relative to the first, from the points that neighbours share.

    `channel` has shape (band, rx, tx, point). None if some overlap holds too little signal.
    """
    indices, steps = grid_indices(plan), [0.0]
    for lower, upper in itertools.pairwise(range(len(indices))):
        below, above = np.nonzero(indices[lower][:, None] == indices[upper])
        products = channel[upper][..., above] * channel[lower][..., below].conj()
        products = products[~np.isnan(products)]
        total = products.sum()
        # Noise spreads the products across their mean as much as along it.
        scatter = np.sqrt(2) * np.linalg.norm((products * np.exp(-1j * np.angle(total))).imag)
        if not abs(total) > _LEAST_SIGNIFICANCE * scatter:
            return None
        steps.append(float(np.angle(total)))
    return np.cumsum(steps)


def phases_from_reference(plan: PilotPlan, reference: np.ndarray) -> np.ndarray | None:
    """Each band's phase in rad, given a `reference` (band, point) that is a pure delay."""
    steps = plan.point_steps
    neighbours = np.diff(steps) == 1
    slope = np.angle((reference[:, 1:] * reference[:, :-1].conj())[:, neighbours].sum())
    level = reference * np.exp(-1j * slope * steps)
    wobble = np.angle(level * level.sum(axis=1, keepdims=True).conj())
    if not wobble.std() < 0.5:
        return None
    slope += (wobble @ steps).mean() / (steps @ steps)
    return np.angle((reference * np.exp(-1j * slope * grid_indices(plan))).sum(axis=1))
