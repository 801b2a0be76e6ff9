import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hwsync.model.geometry import State
from hwsync.model.results import ApertureEstimate, Iteration, SnapshotEstimate
from hwsync.report.scoring import accuracy, score

TURNED = Rotation.from_euler("ZYX", [170, 60, -40], degrees=True)
TRUTH = State(np.zeros(3), TURNED.as_matrix(), 0.0)
SPREADS = np.array([1e-3, 2e-3, 0, 1e-3, 1e-2, 1e-4, 1e-12])  # the height is known


def estimate_off_by(offset):
    angles_deg = (TURNED * Rotation.from_rotvec(offset[3:6])).as_euler("ZYX", degrees=True)
    return ApertureEstimate("ok", offset[:3], angles_deg, offset[6], np.diag(SPREADS**2))


def scored(offset, history=()):
    snapshot = SnapshotEstimate({"B": estimate_off_by(offset)}, history=history)
    return score(snapshot, "B", TRUTH, estimate_off_by(np.zeros(7)))


@pytest.mark.parametrize(("excess", "coverage"), [(1, 0.95), (2, 0.21)])
def test_coverage_and_ratio_tell_honest_errors_from_understated_ones(excess, coverage):
    offsets = excess * SPREADS * np.random.default_rng(0).standard_normal((800, 7))
    found = accuracy("B", 10, [scored(offset) for offset in offsets])
    assert found.coverage == pytest.approx(coverage, abs=0.025)
    assert found.ratio == pytest.approx([excess] * 3, rel=0.07)


def test_a_run_that_ends_early_keeps_its_last_error():
    def history(*errors_m):
        states = [{} if x is None else {"B": np.array([x, 0, 0, 0, 0, 0, 0])} for x in errors_m]
        return tuple(Iteration("particles", 0, state, {}) for state in states)

    runs = [scored(np.zeros(7), steps) for steps in (history(None, 7), history(9, 7, 1))]
    np.testing.assert_allclose(accuracy("B", 10, runs).rmse_by_iteration[:, 0], [np.nan, 7, 5])
