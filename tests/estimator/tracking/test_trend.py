import numpy as np
import pytest

from hwsync.estimator.tracking.trend import Trend


def trend_of(values, spreads):
    trend = Trend(1)
    for time, (value, spread) in enumerate(zip(values, spreads, strict=True)):
        trend.add(time, np.array([value]), np.array([[spread**2]]))
    return trend


@pytest.mark.parametrize("seed", range(5))
def test_noise_alone_is_constant_with_its_weighted_mean(seed):
    rng = np.random.default_rng(seed)
    spreads = rng.uniform(0.5, 2, 100)
    values = rng.normal(3.0, spreads)
    trend = trend_of(values, spreads)
    assert not trend.varies
    assert trend.mean[0] == pytest.approx(np.average(values, weights=spreads**-2))


def test_a_drift_far_above_the_noise_keeps_its_precision():
    values = 3e8 + 3e3 * np.arange(100) + np.random.default_rng(0).normal(0, 1e-3, 100)
    trend = trend_of(values, np.full(100, 1e-3))
    assert trend.varies
    assert trend.line()[1][0] == pytest.approx(3e3, abs=2e-5)
    assert trend.extra_variance(49.5) == pytest.approx(0, abs=1e-12)
    assert trend.extra_variance(149.5) == pytest.approx(
        1e-6 * 100**2 / (100 * np.var(np.arange(100)))
    )


def test_a_creep_within_the_noise_and_a_wobble_both_show():
    noise, ones = np.random.default_rng(0).normal(size=100), np.ones(100)
    assert trend_of(noise + 0.03 * np.arange(100), ones).varies
    wobble = trend_of(noise + 5 * np.cos(np.arange(100)), ones)
    assert wobble.varies
    assert wobble.extra_variance(49.5) == pytest.approx(12.5, rel=0.2)
