import numpy as np
import pytest
from scipy.stats import chi2

from hwsync.estimator.tracking.motion import Motion

NOISE = np.array([[4.0, 1.0], [1.0, 1.0]]) * 1e-4
STEPS = np.arange(200.0)
PATHS = {
    "still": np.zeros((200, 2)),
    "line": np.outer(STEPS, [0.004, -0.003]),
    "circle": 0.5 * np.c_[np.cos(STEPS / 100), np.sin(STEPS / 100)],
    "corner": 0.005 * np.c_[np.minimum(STEPS, 100), np.maximum(STEPS - 100, 0)],
}


def follow(path, rng):
    """The errors and their chi-squared at each step, and the last belief."""
    values = path + rng.multivariate_normal([0, 0], NOISE, len(path))
    motion, reference, errors, squares = Motion.starting(NOISE), values[0], [], []
    for value, truth in zip(values[1:], path[1:], strict=True):
        motion, shift = motion.predicted(1.0)
        assert motion.expects(value - reference - shift, NOISE)
        motion, correction, _ = motion.updated(value - reference - shift, NOISE)
        reference = reference + shift + correction
        errors.append(reference - truth)
        squares.append(errors[-1] @ np.linalg.solve(motion.covariance, errors[-1]))
    return np.array(errors), np.array(squares), motion


@pytest.mark.parametrize("name", PATHS)
def test_one_bank_halves_the_error_honestly_on_every_path(name):
    runs = [follow(PATHS[name], np.random.default_rng(seed)) for seed in range(4)]
    errors, squares = (np.concatenate([run[part] for run in runs]) for part in (0, 1))
    assert np.mean(errors**2) < 0.5**2 * NOISE.trace() / 2
    assert np.mean(squares < chi2.ppf(0.95, 2)) > 0.88
    assert squares.mean() > 1.0


def test_a_jump_is_unexpected_and_a_gap_widens_the_prediction():
    motion = follow(PATHS["line"], np.random.default_rng(0))[2]
    soon, later = motion.predicted(1.0)[0], motion.predicted(30.0)[0]
    assert not soon.expects(np.array([0.3, 0.0]), NOISE)
    assert motion.covariance.trace() < soon.covariance.trace() < later.covariance.trace() / 2


def test_the_length_of_a_step_does_not_change_where_it_leads():
    motion = follow(PATHS["line"], np.random.default_rng(0))[2]
    shift = motion.predicted(4.0)[1]
    assert shift == pytest.approx([0.016, -0.012], rel=0.1)
    assert motion.predicted(1.0, stretch=4.0)[1] == pytest.approx(shift, rel=0.01)
