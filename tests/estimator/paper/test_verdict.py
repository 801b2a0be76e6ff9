import numpy as np
import pytest

from hwsync.estimator.core.states import States
from hwsync.estimator.paper.verdict import judged
from hwsync.model.results import ApertureEstimate
from tests.support.equations import C, rotation

ANGLES_DEG = np.array([179.9, 40, -10])
COVARIANCE = np.diag([1e-6] * 6 + [(1e-3 / C) ** 2])  # 1 mm, 1 mrad and 1 mm of light
REFERENCE = ApertureEstimate("ok", np.ones(3), ANGLES_DEG, 2 / C, COVARIANCE)


@pytest.mark.parametrize(
    ("row", "step", "spread", "words"),
    [
        (0, 0.002, 1e-3, None),
        (0, 0.01, 1e-3, "away from the best fit"),
        (5, 0.002, 1e-3, None),
        (5, 3.0, 1e-3, "away from the best fit"),
        (6, 0.01, 1e-3, "away from the best fit"),
        (0, 0.01, 5e-3, None),
        (0, 0.0, 2e-2, "not converged"),
        (0, 0.0, 1e-4, "surer than the data allow"),
    ],
)
def test_a_belief_is_ok_only_on_the_best_fit_and_with_a_sound_spread(row, step, spread, words):
    mean = States.of(np.ones(3), rotation(ANGLES_DEG), 2.0).retract(step * np.eye(7)[row])
    result = judged(mean, spread**2 * np.eye(7), REFERENCE)
    assert result.status == ("poor_fit" if words else "ok")
    assert words in result.reason if words else result.reason is None
    assert result.position_m.tolist() == mean.position_m.tolist()
    np.testing.assert_allclose(result.covariance, COVARIANCE * (spread / 1e-3) ** 2)
