import numpy as np
import pytest

from hwsync.report.allan import allan_deviation

TIME_S = 0.05 * np.arange(20_000)


def test_even_samples_give_the_textbook_sum():
    offset_s = np.random.default_rng(0).standard_normal(50)
    taus_s, deviations = allan_deviation(TIME_S[:50], offset_s)
    assert taus_s == pytest.approx([0.05, 0.1, 0.2, 0.4, 0.8])
    second_differences = offset_s[2:] - 2 * offset_s[1:-1] + offset_s[:-2]
    assert deviations[0] == pytest.approx(np.sqrt(np.mean(second_differences**2) / 2) / 0.05)


@pytest.mark.parametrize("lost", [0, 0.3])
def test_white_phase_and_white_frequency_noise_follow_their_laws(lost):
    rng = np.random.default_rng(1)
    noise_s = 2e-12 * rng.standard_normal(len(TIME_S))
    gaps = np.where(rng.random(len(TIME_S)) < lost, np.nan, 0)
    taus_s, white_phase = allan_deviation(TIME_S, noise_s + gaps)
    _, white_frequency = allan_deviation(TIME_S, np.cumsum(noise_s) + gaps)
    assert white_phase[:6] * taus_s[:6] / 2e-12 == pytest.approx(np.sqrt(3), rel=0.08)
    assert white_frequency[:6] * np.sqrt(0.05 * taus_s[:6]) / 2e-12 == pytest.approx(1, rel=0.08)


def test_a_steady_drift_adds_nothing_at_uneven_unordered_times():
    rng = np.random.default_rng(2)
    time_s = rng.permutation(TIME_S[:200] + rng.uniform(-0.005, 0.005, 200))
    taus_s, deviations = allan_deviation(time_s, 1e-3 + 2e-6 * time_s)
    assert len(taus_s) >= 5
    assert deviations.max() < 1e-15


@pytest.mark.parametrize("time_s", [TIME_S[:0], TIME_S[:4], np.zeros(9), np.full(9, np.nan)])
def test_too_few_instants_give_no_curve(time_s):
    assert [len(part) for part in allan_deviation(time_s, np.ones(len(time_s)))] == [0, 0]
