import itertools

import numpy as np
import pytest

from hwsync.estimator.coherent.integers import Lattice


def correlated(rng, size, spread):
    """A few large errors that all integers share, and a small one of each."""
    shared = rng.standard_normal((size, size // 2))
    return shared @ shared.T + spread**2 * np.eye(size)


@pytest.mark.parametrize("seed", range(12))
def test_the_two_nearest_vectors_are_those_of_a_full_search(seed):
    rng = np.random.default_rng(seed)
    covariance = correlated(rng, 4, 0.1) / 4
    values = rng.uniform(-50, 50, 4)
    every = np.round(values) + np.array(list(itertools.product(range(-6, 7), repeat=4)))
    distances = np.einsum("ni,ij,nj->n", every - values, np.linalg.inv(covariance), every - values)
    found, reported = Lattice.of(covariance).nearest(values)
    np.testing.assert_array_equal(found[:2], every[np.argsort(distances)[:2]])
    np.testing.assert_allclose(reported[:2], np.sort(distances)[:2])


def test_many_correlated_integers_are_found_where_rounding_fails():
    rng = np.random.default_rng(0)
    covariance = correlated(rng, 40, 0.0005)
    truth = rng.integers(-100, 100, 40)
    values = rng.multivariate_normal(truth, covariance)
    lattice = Lattice.of(covariance)
    assert (np.round(values) != truth).sum() > 20
    assert lattice.failure_rate < 1e-3
    np.testing.assert_array_equal(lattice.nearest(values)[0][0], truth)


def test_the_failure_rate_bounds_the_measured_one_closely():
    rng = np.random.default_rng(1)
    covariance = correlated(rng, 4, 0.025)
    lattice = Lattice.of(covariance)
    draws = rng.multivariate_normal(np.zeros(4), covariance, 1500)
    measured = np.mean([lattice.nearest(values)[0][0].any() for values in draws])
    assert 0.03 < lattice.failure_rate < 0.6
    assert 0.6 * lattice.failure_rate < measured < 1.15 * lattice.failure_rate
