"""Draws from a mode's whole posterior, where Laplace's Gaussian is too narrow.

Among echoes that small arrays cannot resolve, a link's errors are Student-t, and a direction that
rests on one link inherits those tails. Errors of decimetres also bend the posterior along a ring.

A Student-t is a Gaussian whose precision w is Gamma distributed, so Gibbs sampling alternates

    w | x ~ Gamma((nu + m) / 2, rate (nu + chi_squared(x)) / 2),   or 0 with no direct path
    x | w = argmin sum_links w |r(x) + n / sqrt(w)|^2,             n ~ N(0, 1)

The second line is randomise-then-optimise (Bardsley et al., SIAM J. Sci. Comput., 2014) without its
Metropolis correction: exact for a linear model, and approximate along a curved ridge.
"""

import numpy as np
from scipy.special import chdtri, expit

from hwsync.estimator.core import tuning
from hwsync.estimator.core.states import States
from hwsync.estimator.graph.geometry import RESIDUAL
from hwsync.estimator.graph.solver import Solution
from hwsync.estimator.links.peaks import MOST_ROWS


def posterior_draws(solution: Solution, rng: np.random.Generator) -> States:
    """From chains that start at the solution's first mode; shape (draw, aperture)."""
    problem, tables = solution.problem, solution.problem.tables
    chains = [0] * tuning.CHAINS
    states, values = solution.states[chains], solution.values[chains]
    at = problem.linearise(states, values)
    pulled = np.r_[problem.scene.survey_std[problem.free], np.ones(problem.nuisance.count)]
    roots = np.divide(1, pulled, out=np.zeros(problem.size), where=pulled > 0)
    shape, draws = (tables.degrees + tables.rows) / 2, []
    # The first precisions come from their prior, since no residuals are smaller than the mode's.
    weights = rng.gamma(tables.degrees / 2, 2 / tables.degrees, at.weights.shape)
    for _ in range(tuning.GIBBS_SWEEPS):
        noise = rng.standard_normal((*weights.shape, MOST_ROWS)) / np.sqrt(weights)[..., None]
        weights *= rng.random(weights.shape) < expit(at.log_values - tables.log_floor)
        prior_noise = roots * rng.standard_normal((len(states), problem.size))
        for _ in range(tuning.STEPS_PER_DRAW):
            at.whitened[..., RESIDUAL] += noise
            normals, gradients = problem.normal_equations(states, values, at, weights, damped=True)
            moves = [n.solve(g) for n, g in zip(normals, gradients + prior_noise, strict=True)]
            states, values = problem.moved(states, values, np.array(moves))
            at = problem.linearise(states, values)
        draws.append(states.values)
        weights = at.weights * rng.gamma(shape, 1 / shape, at.weights.shape)
    return States(np.concatenate(draws[1:]))


def excess_of_draws(covariances: np.ndarray, mode: States, draws: States) -> np.ndarray:
    """What each aperture's covariance lacks, along the axes on which the draws stray further.

    Their scatter is Huber's M-estimate about the mode: a draw beyond the 95% region counts as one
    on its edge, so only tails that the region must hold can widen it.

    Args:
        covariances: Laplace's, shape (aperture, 7, 7), about the states `mode`.
    """
    fixed, unit = covariances.diagonal(0, 1, 2) <= 0, np.eye(covariances.shape[1])
    roots = np.linalg.cholesky(covariances + unit * fixed[:, None])
    steps = np.linalg.solve(roots, mode[None].local(draws).transpose(1, 2, 0))
    edge, along = chdtri(np.maximum((~fixed).sum(axis=1, keepdims=True), 1), 0.05), steps
    for _ in range(tuning.REWEIGHTINGS):
        weights = edge / np.maximum((along**2).sum(axis=1), edge) / len(draws)
        ratios, axes = np.linalg.eigh(steps * weights[:, None] @ steps.swapaxes(1, 2))
        along = axes.swapaxes(1, 2) @ steps / np.sqrt(np.maximum(ratios, 1))[..., None]
    excess = roots @ axes * np.sqrt(np.maximum(ratios - 1, 0))[:, None] * ~fixed[..., None]
    return excess @ excess.swapaxes(1, 2)
