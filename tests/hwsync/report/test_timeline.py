import numpy as np
import pytest

from hwsync.model.results import ApertureEstimate, SnapshotEstimate
from hwsync.report.timeline import Timeline


def timeline_of(count, failed=(), timed=True, drift=0.0):
    """An aperture that walks along x and turns through 180 degrees, with a noisy clock."""
    timeline, rng = Timeline(), np.random.default_rng(0)
    for index in range(count):
        aperture = ApertureEstimate(
            "poor_fit" if index in failed else "ok",
            np.array([index / count, 0, 9.0 * (index in failed)]),
            np.array([(350 + 20 * index / count) % 360 - 180, 0, 0]),
            2e-12 * rng.standard_normal() + 1e-6 * (index in failed) + drift * index / 4,
            np.diag([1e-6] * 6 + [4e-24]),
        )
        time_s = 1.7e9 + index / 4 if timed else None
        timeline.add(index, SnapshotEstimate({"B": aperture}, time_s=time_s), {})
    return timeline


def test_a_long_run_is_thinned_but_keeps_its_one_failure():
    timeline = timeline_of(6000, failed={3001})
    over_time, stability = timeline.sections()
    position, orientation, _ = over_time.parts[0].groups["B"]
    assert len(position["data"][0]["x"]) <= 2001
    assert [trace["x"] for trace in position["data"] if trace["name"] == "not ok"] == [[750.25]] * 3
    assert np.ptp(orientation["data"][0]["y"]) == pytest.approx(20, abs=0.01)
    assert np.ptp(timeline.trajectories_m()["B"], axis=0) == pytest.approx([1, 0, 0], abs=1e-3)
    measured, floor = stability.parts[0]["data"]
    assert np.divide(measured["y"], floor["y"]) == pytest.approx(1, rel=0.1)


def test_without_times_the_axis_counts_snapshots_and_there_is_no_allan_deviation():
    over_time, stability = timeline_of(8, timed=False).sections()
    assert over_time.parts[0].groups["B"][0]["data"][0]["x"] == list(range(8))
    assert not stability.parts


def test_a_steady_drift_is_named_and_taken_out_of_the_plot():
    over_time, _ = timeline_of(50, drift=2e-6).sections()
    clock = over_time.parts[0].groups["B"][2]
    assert clock["layout"]["title"]["text"] == "Clock offset, less a drift of +2 ppm"
    assert np.std(clock["data"][0]["y"]) == pytest.approx(2, rel=0.3)


def test_one_snapshot_has_no_timeline():
    assert not list(timeline_of(1).sections())
