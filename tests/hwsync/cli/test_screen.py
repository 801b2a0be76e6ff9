"""The terminal's table, in 80 columns and 24 lines."""

import dataclasses
import itertools

import numpy as np
import pytest
from rich.cells import cell_len

from hwsync.api.results import Result
from hwsync.cli.screen import result_screen
from hwsync.model.geometry import State
from hwsync.model.results import ApertureEstimate, LinkFit, SnapshotEstimate
from tests.support import equations as eq
from tests.support.scenes import write_snapshots

AGENT = ApertureEstimate(
    "ok",
    np.array([-1.25, -2.5, -0.5]),
    np.array([-158.0, -20.0, -115.0]),
    -1.5e-9,
    np.diag([1e-6] * 6 + [4e-24]),
    velocity_m_per_s=np.array([0.1, 0, 0]),
    clock_drift_s_per_s=1e-6,
    phase_offset_rad=1.0,
    phase_offset_std_rad=0.01,
)
SHORT = ["A1", "B2", "B3", "A4", "B5", "B6"]


def screen(names, aperture=AGENT, coherent=None, height=22, scrolls=False):
    links = tuple(
        LinkFit(rx, tx, "used", -3.0 if number == 1 else 12.0, range_m=2.0, range_std_m=1e-4)
        for number, (rx, tx) in enumerate(itertools.permutations(names, 2))
    )
    estimate = SnapshotEstimate(dict.fromkeys(names, aperture), links, 1.0, coherent=coherent)
    truth = dict.fromkeys(names, State(np.zeros(3), np.eye(3)))
    text = result_screen(Result(7, estimate, truth), 80, height, scrolls=scrolls).plain
    assert max(map(cell_len, text.splitlines())) <= 80, text
    return text.splitlines()


@pytest.mark.parametrize("coherent", [None, True])
@pytest.mark.parametrize(
    ("names", "changes"),
    [
        (SHORT, {}),
        ([f"ceiling-east-{name}" for name in SHORT], {}),
        (SHORT, {"position_m": np.full(3, -412.5), "clock_offset_s": -1.25}),
        (SHORT, {"status": "undetermined", "reason": "No phase. " + "Add a link. " * 3}),
    ],
)
def test_six_apertures_fit_with_their_poses_uncertainties_and_snr(names, changes, coherent):
    lines = screen(names, dataclasses.replace(AGENT, **changes), coherent)
    assert len(lines) <= 22
    for name in names:
        [number] = [n for n, line in enumerate(lines) if line.startswith(f"{name} ")]
        assert "-158.0" in lines[number]
        assert lines[number].endswith("12 dB")
        assert "1.7 mm" in lines[number + 1]
    assert f"Weakest: {names[0]} from {names[2]}, -3.0 dB." in " ".join(lines)


def test_what_is_left_out_is_named_and_a_pipe_gets_all():
    assert "no room for rate" in screen(SHORT)[0]
    assert sum(" range " in line for line in screen(SHORT, coherent=True, height=None)) == 30
    many = [f"N{number}" for number in range(30)]
    assert screen(many)[21:] == ["12 more lines need a taller window."]
    assert len(screen(many, scrolls=True)) == 3 + 4 * 30


def test_a_name_too_long_for_its_column_gets_its_own_lines():
    lines = screen(["x" * 60, "東" * 30], height=None)
    assert ("x" * 60 in "".join(lines), "東" * 30 in "".join(lines)) == (True, True)


def test_a_link_that_gives_no_position_shows_its_angles_and_delay():
    lone = ApertureEstimate("undetermined", None, None, None, np.eye(7))
    measured = {"arrival_deg": np.array([31.5, np.nan]), "arrival_std_deg": np.array([0.4, np.nan])}
    fit = LinkFit("A", "B", "used", 9.0, delay_s=12.5e-9, delay_std_s=3e-11, **measured)
    for aperture, shown in ((lone, True), (AGENT, False)):
        result = Result(0, SnapshotEstimate({"B": aperture}, (fit,)), {})
        words = " ".join(result_screen(result, 80, 22).plain.split())
        assert ("A from B +31.50 - - +12.5000 9 dB uncertainty 0.40 - - 30 ps" in words) == shown


def test_a_failed_coherent_estimate_says_why_once_and_keeps_its_poses(hwsync_cli, tmp_path):
    rng = np.random.default_rng(0)

    def scrambled(rx, tx):
        return eq.spherical_channel(rx, tx) * np.exp(2j * np.pi * rng.random())

    snapshots = write_snapshots(tmp_path / "s.h5", count=2, channel=scrambled)
    result = hwsync_cli("estimate", snapshots, "--coherent")
    first, _, summary = result.stdout.split("\n\n")
    assert (result.exit_code, first.count("undetermined") >= 3) == (3, True)
    sentences = [each for each in first.replace(".\n", ". ").split(". ")[1:] if each]
    assert len(sentences) == len(set(sentences))
    assert " reason " not in first
    assert summary.count(" mm ") == 4
