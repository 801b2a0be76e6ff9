import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hwsync.estimator.core.states import States


@pytest.mark.parametrize("angle_rad", [0.0, 1e-9, 0.3, 3.0, np.pi])
def test_retract_turns_in_the_local_frame_and_local_undoes_it(angle_rad):
    rng = np.random.default_rng(0)
    rotations = Rotation.random(20, rng)
    start = States.of(rng.normal(size=(20, 3)), rotations.as_matrix(), rng.normal(size=20))
    steps = rng.normal(size=(20, 7))
    steps[:, 3:6] *= angle_rad / np.linalg.norm(steps[:, 3:6], axis=1, keepdims=True)
    end = start.retract(steps)
    turned = rotations * Rotation.from_rotvec(steps[:, 3:6])
    np.testing.assert_allclose(end.world_from_array, turned.as_matrix(), atol=1e-12)
    np.testing.assert_allclose(end.position_m, start.position_m + steps[:, :3])
    np.testing.assert_allclose(start.retract(start.local(end)).values, end.values, atol=1e-7)


def test_leading_axes_broadcast():
    one = States.of(np.zeros(3), np.eye(3), 0.0)
    many = one.retract(np.full((4, 5, 7), 0.1))
    assert one.local(many) == pytest.approx(np.full((4, 5, 7), 0.1))
