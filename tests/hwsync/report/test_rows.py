import dataclasses

import numpy as np

from hwsync.model.geometry import State
from hwsync.model.results import Alternative, ApertureEstimate, LinkFit, SnapshotEstimate
from hwsync.report import rows
from hwsync.report.accuracy import Tally, error, is_located, uncertainty
from hwsync.report.remarks import remarks
from hwsync.report.tables import coherent_tables, estimate_parts
from tests.support.equations import rotation

TRUTH = {"B": State(np.array([1.0, 2.0, 3.0]), rotation([-179.9, 0, 0]), 1e-9)}


def snapshot(offset_m=0.005, status="ok", **fields):
    values = {
        "position_m": np.array([1.0, 2.0, 3.0 + offset_m]),
        "orientation_deg": np.array([179.9, 0, 0]),
        "clock_offset_s": 1.004e-9,
        "covariance": np.diag([1e-6, 4e-6, 4e-6, 0, 0, np.radians(0.1) ** 2, 4e-24]),
    }
    return SnapshotEstimate({"B": ApertureEstimate(status, **values | fields)})


def cells(table):
    return {row.label: list(row.cells) for row in table}


def test_uncertainty_and_error_are_in_everyday_units_and_cross_the_yaw_wrap():
    assert cells(rows.estimate_rows(snapshot(), TRUTH)) == {
        "ok": ["+1.0000 +2.0000 +3.0050", "+179.90 +0.00 +0.00", "+1.0040", "-"],
        "uncertainty": ["3.0 mm", "0.10 deg", "2.0 ps"],
        "error": ["5.0 mm", "0.20 deg", "4.0 ps"],
    }


def test_known_and_undetermined_quantities_never_read_as_precise():
    estimate = snapshot(
        status="undetermined",
        orientation_deg=None,
        covariance=np.diag([0, 0, 0, 3, 3, 3, 1e-8]),
        reason="Add a link.",
        alternatives=(Alternative(None, None, -2e-9, 0.1),),
    )
    assert cells(rows.estimate_rows(estimate, {})) == {
        "undetermined": ["+1.0000 +2.0000 +3.0050", "-", "+1.0040", "-"],
        "uncertainty": ["known", "-", "100 us"],
        "or": ["-", "-", "-2.0000"],
        "reason": ["Add a link."],
    }


def test_rates_phase_and_range_have_their_rows():
    estimate = snapshot(
        velocity_m_per_s=np.array([0.1, 0, -1]),
        clock_drift_s_per_s=2e-6,
        phase_offset_rad=np.pi / 2,
        phase_offset_std_rad=np.radians(0.3),
    )
    reference = snapshot(phase_offset_rad=0.0, phase_offset_std_rad=0.0).apertures["B"]
    fit = LinkFit("B", "A", "used", range_m=2.5, range_std_m=2e-5)
    estimate = SnapshotEstimate({"A": reference} | estimate.apertures, (fit,), coherent=True)
    truth = {
        name: dataclasses.replace(TRUTH["B"], phase_offset_rad=np.radians(degrees))
        for name, degrees in (("A", 170), ("B", -99.5))
    }
    table = cells(rows.estimate_rows(estimate, truth))
    assert table["range"] == ["2.500000 m to A, uncertainty 0.020 mm"]
    assert table["rate"] == ["+0.100 +0.000 -1.000 m/s", "", "+2.00000 ppm"]
    assert table["phase"] == ["+90.00 deg, uncertainty 0.30 deg, error 0.50 deg"]

    [poses] = estimate_parts(estimate, truth)
    assert not {"phase", "range"} & {row[1].text for row in poses.rows}
    phases, ranges = coherent_tables(estimate, truth)
    assert phases.rows[0] == ["A", "+0.00 deg", "reference"]
    assert phases.rows[1] == ["B", "+90.00 deg", "0.30 deg", "0.50 deg"]
    assert ranges.rows == [["B", "A", "2.500000 m", "0.020 mm"]]


def test_the_summary_counts_failures_and_keeps_them_out_of_the_rms():
    tally = Tally()
    for estimate in (snapshot(0.001), snapshot(0.007), snapshot(2.0, "poor_fit")):
        tally.add(estimate, TRUTH)
    table = cells(rows.tally_rows(tally))
    assert table["mixed"] == ["2 ok, 1 poor_fit"]
    assert (table["error"][0], tally.ok) == ("5.0 mm", False)


def test_remarks_name_blocked_links_and_pass_on_notes():
    fits = (LinkFit("A", "B", "blocked"), LinkFit("B", "A", "used"))
    said = remarks(SnapshotEstimate({}, fits, notes=("Mind the cable.",)))
    assert list(said) == ["Blocked, and set aside: A from B.", "Mind the cable."]


def test_an_open_coordinate_leaves_the_others_with_their_own_uncertainty():
    estimate = snapshot(
        status="undetermined",
        position_m=np.array([1.003, 2.004, np.nan]),
        covariance=np.diag([36e-6, 64e-6, 9, 0, 0, 0, 0]),
    )
    table = cells(rows.estimate_rows(estimate, TRUTH))
    column = [table[label][0] for label in ("undetermined", "uncertainty", "error")]
    assert column == ["+1.0030 +2.0040 -", "10 mm", "5.0 mm"]
    aperture = estimate.apertures["B"]  # scores and bounds must not take it for a whole position
    assert np.isnan([uncertainty(aperture)[0], error(aperture, TRUTH["B"])[0]]).all()


def test_the_summary_keeps_a_pose_whose_phase_is_open_but_not_an_ambiguous_one():
    tally, other = Tally(), Alternative(np.zeros(3), None, None, 0.1)
    tally.add(snapshot(0.002, "undetermined"), TRUTH)
    tally.add(snapshot(2.0, "undetermined", alternatives=(other,)), TRUTH)
    assert cells(rows.tally_rows(tally))["error"][0] == "2.0 mm"


def test_an_ambiguous_orientation_leaves_the_position_standing_but_a_mirror_image_does_not():
    def located(*position_m):
        other = Alternative(np.array(position_m), np.zeros(3), 0, 0.1)
        return is_located(snapshot(status="ambiguous", alternatives=(other,)).apertures["B"])

    assert (located(1.001, 2, 3), located(-1, 2, 3)) == (True, False)
