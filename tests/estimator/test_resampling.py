import numpy as np
import pytest

from hwsync.estimator.resampling import Weights, systematic_resample, tempering_exponent


def test_weights_ignore_a_constant_that_would_overflow():
    weights = Weights.from_log(1e6 + np.log([1.0, 1.0, 2.0]))
    np.testing.assert_allclose(weights.normalised, [0.25, 0.25, 0.5])
    assert weights.effective_size == pytest.approx(8 / 3)


@pytest.mark.parametrize("log_weights", [[0, np.nan], [0, np.inf], [-np.inf, -np.inf]])
def test_weights_that_mean_nothing_are_refused(log_weights):
    with pytest.raises(ValueError, match="finite"):
        Weights.from_log(np.array(log_weights))


@pytest.mark.parametrize("scale", [10, 1e3, 1e9])
def test_tempering_matches_the_log_normal_formula(scale):
    # Weights exp(s x) of standard normal x keep the share exp(-s^2) of the particles.
    log_likelihood = scale * np.random.default_rng(0).standard_normal(50_000)
    exponent = tempering_exponent(log_likelihood, 25_000)
    assert exponent * scale == pytest.approx(np.sqrt(np.log(2)), rel=0.04)


def test_a_mild_likelihood_is_not_tempered():
    assert tempering_exponent(np.linspace(0, 1, 100), 10) == 1


def test_tempering_leaves_excluded_particles_excluded():
    log_likelihood = np.array([-np.inf, -np.inf, 0, 500])
    weights = Weights.from_log(tempering_exponent(log_likelihood, 3) * log_likelihood)
    np.testing.assert_allclose(weights.normalised, [0, 0, 0.5, 0.5], atol=0.01)


@pytest.mark.parametrize("seed", range(20))
def test_each_particle_is_drawn_within_one_of_its_share(seed):
    rng = np.random.default_rng(seed)
    log_weights = np.append(3 * rng.standard_normal(40), -np.inf)
    weights, count = Weights.from_log(log_weights), int(rng.integers(1, 200))
    drawn = np.bincount(systematic_resample(weights, rng, count), minlength=41)
    assert drawn.sum() == count
    assert drawn[-1] == 0
    assert np.abs(drawn - count * weights.normalised).max() < 1
