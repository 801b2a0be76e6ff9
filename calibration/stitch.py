"""Joining sub-bands, each of which has a phase of its own after retuning."""

import itertools

import numpy as np

from hwsync.model.pilots import PilotPlan

_LEAST_SIGNIFICANCE = 3.5  # noise alone gets there 5 times in a million
_AGREEMENT_RAD = 0.1


def grid_indices(plan: PilotPlan) -> np.ndarray:
    """Each point's place on the grid that all bands share, from 0; shape (band, point)."""
    return np.rint((plan.points_hz - plan.points_hz[0, 0]) / plan.step_hz).astype(int)


def stitch(plan: PilotPlan, channel: np.ndarray, reference: np.ndarray | None) -> str | None:
    """Give all bands of `channel`, (band, rx, tx, point), one phase, in place.

    It is taken from the `reference` channel, (band, point), or else from the points that
    neighbouring bands share. If that fails, the flag that says why is returned.
    """
    indices, steps = grid_indices(plan), [0.0]
    for lower, upper in itertools.pairwise(range(len(indices))):
        below, above = np.nonzero(indices[lower][:, None] == indices[upper])
        products = channel[upper][..., above] * channel[lower][..., below].conj()
        products = products[~np.isnan(products[..., 0])]
        if not products.size:
            return "unstitched"
        step = np.angle(products.sum())
        products *= np.exp(-1j * step)
        if _pairs_disagree(products):
            return "incoherent_channels"
        # Noise spreads the products across their mean as much as along it.
        scatter = np.sqrt(2) * np.linalg.norm(products.imag)
        if reference is None and not products.real.sum() > _LEAST_SIGNIFICANCE * scatter:
            return "unstitched"
        steps.append(float(step))
    phases = np.cumsum(steps) if reference is None else _phases_from_reference(plan, reference)
    if phases is None:
        return "unstitched"
    channel *= np.exp(-1j * phases).astype(np.complex64)[:, None, None, None]
    return None


def _pairs_disagree(products: np.ndarray) -> bool:
    """Whether antenna pairs differ in their step of phase; `products` is (pair, shared point)."""
    pairs, points = products.shape
    means = products.mean(axis=1)
    astray = np.mean(means.imag**2 + np.minimum(means.real, 0) ** 2)
    power = np.vdot(means, means).real / pairs
    noise = (np.vdot(products, products).real / products.size - power) / max(points - 1, 1)
    allowed = noise * (0.75 + 6 / np.sqrt(pairs)) + _AGREEMENT_RAD**2 * power
    return bool(astray > allowed)


def _phases_from_reference(plan: PilotPlan, reference: np.ndarray) -> np.ndarray | None:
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
