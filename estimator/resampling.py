"""Particle weights: normalising, tempering and resampling."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights of a particle set.

    Attributes:
        log: As given, up to a constant; -inf rules a particle out. Shape (particle,).
        normalised: Summing to one, shape (particle,).
        effective_size: How many equally weighted particles the set is worth.
    """

    log: np.ndarray
    normalised: np.ndarray
    effective_size: float

    @classmethod
    def from_log(cls, log_weights: np.ndarray) -> "Weights":
        """Raises ValueError if a weight is NaN or infinite, or if all are zero."""
        peak = log_weights.max()
        if not np.isfinite(peak):
            raise ValueError(f"the largest log-weight must be finite, but is {peak}")
        normalised = np.exp(log_weights - peak, dtype=float)
        normalised /= normalised.sum()
        return cls(log_weights, normalised, float(1 / (normalised @ normalised)))


def tempering_exponent(
    log_likelihood: np.ndarray, target_size: float, log_prior: np.ndarray | float = 0.0
) -> float:
    """The largest power of the likelihood, up to 1, that keeps `target_size` effective particles.

    The weights are `log_prior + exponent * log_likelihood`. The exponent is found to about 2%.
    It is never zero, so that a log-likelihood of -inf still rules its particle out; where the
    target is out of reach, it is so small that the likelihood does nothing else.
    """
    if Weights.from_log(log_prior + log_likelihood).effective_size >= target_size:
        return 1.0
    # Without their constants, float32 is enough, and several times as fast.
    prior, likelihood = (np.float32(log - np.max(log)) for log in (log_prior, log_likelihood))

    def keeps_enough(exponent: float) -> bool:
        log_weights = prior + exponent * likelihood
        weights = np.exp(log_weights - log_weights.max())
        return weights.sum() ** 2 >= target_size * (weights @ weights)

    span = float(np.ptp(log_likelihood[np.isfinite(log_likelihood)]))
    low, high = 0.01 / max(span, 0.01), 1.0
    while high > 1.02 * low:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if keeps_enough(middle) else (low, middle)
    return low


def systematic_resample(
    weights: Weights, rng: np.random.Generator, count: int | None = None
) -> np.ndarray:
    """Indices of `count` equally weighted particles, by default as many as there were.

    The indices rise, so permute them before pairing the particles with another set's.
    """
    count = count or len(weights.normalised)
    cumulative = np.cumsum(weights.normalised)
    drawn_so_far = np.ceil(cumulative / cumulative[-1] * count - rng.random()).astype(np.intp)
    return np.repeat(np.arange(len(cumulative)), np.diff(drawn_so_far, prepend=0))
