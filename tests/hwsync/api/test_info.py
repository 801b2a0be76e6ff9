import json

import pytest

import hwsync
from hwsync.api.info import info
from hwsync.recordings.calibration_file import write_calibration
from tests.recordings import examples
from tests.recordings.examples import write


@pytest.mark.parametrize(
    ("kind", "line"),
    [("raw", "3 clipped"), ("snapshots", "3 valid, 2 invalid"), ("results", "3 undetermined")],
)
def test_a_whole_file(tmp_path, hwsync_cli, kind, line):
    result = hwsync_cli("info", write(kind, tmp_path / "a.h5", provenance={"notes": ["a\x1bc"]}))
    assert result.exit_code == 0
    for expected in (
        line,
        "3, over 0.1 s, with simulator truth",
        "2 element(s), anchor",
        r"a\x1bc",
    ):
        assert expected in result.stdout
    assert result.stdout.split()[-2:] == ["state", "whole"]


def test_damage_is_listed_by_snapshot(tmp_path, hwsync_cli):
    path = write("snapshots", tmp_path / "a.h5", 4)
    for index in (1, 3):
        examples.flip(path, examples.snapshot(index).links[0].channel)
    result = hwsync_cli("info", path)
    assert result.exit_code == 2
    assert "2 of 4 snapshots are damaged" in result.stderr
    assert [line.split()[1] for line in result.stdout.splitlines() if "damaged:" in line] == [
        "1",
        "3",
    ]
    found = json.loads(hwsync_cli("info", path, "--json").stdout)
    assert (found["snapshots"], list(found["damaged"]), found["whole"]) == (4, ["1", "3"], False)


def test_an_unfinished_recording_is_not_whole(tmp_path, hwsync_cli):
    write("raw", tmp_path / "a.h5").rename(tmp_path / "a.h5.partial")
    found = info(tmp_path / "a.h5")
    assert (found.kind, found.snapshots, found.whole, found.damaged) == ("raw", 3, False, {})
    result = hwsync_cli("info", tmp_path / "a.h5")
    assert (result.exit_code, "--resume" in result.stdout) == (0, True)


def test_a_calibration_and_a_setup(tmp_path):
    write_calibration(tmp_path / "c.h5", examples.calibration())
    summary = info(tmp_path / "c.h5").summary
    assert summary["rx B"] == "3 chain(s), residual -31.5 dB, dead: [1]"
    assert summary["measured"].startswith("2027-01-15T08:00")
    (tmp_path / "lab.toml").write_text(examples.SETUP_TEXT)
    assert info(tmp_path / "lab.toml").summary["aperture B"] == "3 element(s), agent"


def test_a_planned_pose_outside_the_prior_is_named(tmp_path, hwsync_cli):
    path = hwsync.init(tmp_path / "lab.toml")
    assert hwsync_cli("info", path).stderr == ""
    narrow = hwsync.change_setup(path, {"prior": {"position_max_m": [1, 2.5, 1]}})
    result = hwsync_cli("info", hwsync.save_setup(narrow, path, force=True))
    assert (result.exit_code, "B3" in result.stderr, "B2" in result.stderr) == (0, True, False)
