import json
import re
import signal
from multiprocessing.connection import wait

import pytest

import hwsync
from hwsync.recordings import scribe
from hwsync.recordings.raw_file import RawReader
from hwsync.recordings.result_file import ResultReader, ResultWriter
from hwsync.recordings.result_json import ResultJsonStream, estimate_to_json
from hwsync.recordings.snapshot_file import SnapshotReader, SnapshotWriter
from tests.recordings.examples import assert_same
from tests.support.terminal import on_terminal

READERS = {"raw.h5": RawReader, "snapshots.h5": SnapshotReader, "results.h5": ResultReader}


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return hwsync.init(tmp_path / "lab.toml")


def recorded(folder):
    """For each file, how many whole snapshots it has, and whether it is finished."""
    found = set()
    for name, kind in READERS.items():
        with kind(f"{folder}/{name}") as reader:
            found.add((len(list(reader.intact(pytest.fail))), reader.finished))
    return found


@pytest.mark.parametrize(
    ("run_flags", "flags"),
    [([], ["--track"]), (["--no-track"], []), (["--coherent"], ["--track", "--coherent"])],
)
def test_run_equals_the_steps_one_by_one(hwsync_cli, run_flags, flags):
    live = hwsync_cli("run", "lab.toml", "-o", "out", "--snapshots", 3, "--json", *run_flags)
    assert live.exit_code == 0
    assert recorded("out") == {(3, True)}
    hwsync.calibrate("out/raw.h5", "again.h5")
    assert hwsync_cli("estimate", "again.h5", "--json", *flags).stdout == live.stdout


def test_each_estimate_is_on_disk_when_it_comes_and_leaving_the_loop_finishes_the_files():
    for count, estimate in enumerate(hwsync.run("lab.toml", "out"), start=1):
        assert estimate.ok
        assert recorded("out") == {(count, False)}
        if count == 2:
            break
    assert recorded("out") == {(2, True)}


def test_ctrl_c_while_printing_still_gives_a_whole_document(hwsync_cli, monkeypatch):
    append = ResultJsonStream.append
    monkeypatch.setattr(
        ResultJsonStream, "append", lambda *a: signal.raise_signal(signal.SIGINT) or append(*a)
    )
    result = hwsync_cli("run", "lab.toml", "-o", "out", "--json")
    assert (result.exit_code, len(json.loads(result.stdout)["snapshots"])) == (0, 1)
    assert recorded("out") == {(1, True)}


def test_on_a_terminal_the_table_is_live_and_ctrl_c_ends_in_good_order(tmp_path):
    status, screen = on_terminal("run", "lab.toml", ctrl_c_at="Snapshot [2-9]")
    assert status == 0, screen
    assert "\x1b[1A" in screen, "the cursor never went up to redraw"
    assert re.search(r"All \d+ snapshots", screen)
    [folder] = tmp_path.glob("hwsync-run-*")
    assert all(count >= 3 and finished for count, finished in recorded(folder))


def test_a_setup_without_an_anchor_is_refused_before_a_radio_opens(hwsync_cli, lab, monkeypatch):
    monkeypatch.setattr("hwsync.api.run.open_live", lambda *a, **k: pytest.fail("radios opened"))
    apertures, simulation = lab.read_text().split("[simulation]")
    known = r"^(position_m|orientation_deg|clock_offset_s) = .*"
    lab.write_text(re.sub(known, "", apertures, flags=re.MULTILINE) + "[simulation]" + simulation)
    result = hwsync_cli("run", lab, "-o", "out")
    assert (result.exit_code, "origin" in result.stderr) == (2, True)


def test_a_failed_start_leaves_nothing_and_a_recording_is_not_replaced(hwsync_cli, tmp_path):
    assert hwsync_cli("run", "lab.toml", "-o", "out", "--calibration", "absent.h5").exit_code == 2
    assert not (tmp_path / "out").exists()
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "results.h5").write_text("mine")
    assert hwsync_cli("run", "lab.toml", "-o", "out").exit_code == 2
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["mine"]


def lines(result):
    assert result.exit_code == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


@pytest.mark.parametrize("writer", [SnapshotWriter, ResultWriter])
def test_a_run_that_broke_between_its_files_resumes_to_the_same_results(
    hwsync_cli, monkeypatch, writer
):
    command = ("run", "lab.toml", "--snapshots", 3, "--no-track", "-o")
    whole = json.loads(hwsync_cli(*command, "whole", "--json").stdout)["snapshots"]
    append = writer.append

    def fail_at_the_second(self, *arguments):
        if len(self) == 1:
            raise hwsync.StorageError("The disk is full.")
        append(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(writer, "append", fail_at_the_second)
        broken = hwsync_cli(*command, "out", "--jsonl")
    assert (broken.exit_code, json.loads(broken.stdout)) == (1, whole[0])
    assert "--resume" in hwsync_cli(*command, "out").stderr
    assert lines(hwsync_cli(*command, "out", "--jsonl", "--resume")) == whole[1:]
    assert recorded("out") == {(3, True)}
    assert lines(hwsync_cli(*command, "out", "--jsonl", "--resume")) == []


def test_what_cannot_be_resumed_is_left_as_it_is(hwsync_cli, tmp_path):
    assert len(lines(hwsync_cli("run", "lab.toml", "-o", "out", "--snapshots", 1, "--jsonl"))) == 1
    for flags, words in {
        "--resume": "-o DIR",
        "-o out --resume --force": "only one",
        "-o out --resume --json --jsonl": "only one",
        "-o out --resume --no-track": "began with --track",
        "-o out --resume --seed 5": "simulation.seed",
    }.items():
        result = hwsync_cli("run", "lab.toml", *flags.split())
        assert (result.exit_code, words in result.stderr) == (2, True), result.stderr
    assert recorded("out") == {(1, True)}
    (tmp_path / "out" / "raw.h5").unlink()
    assert "not of one run" in hwsync_cli("run", "lab.toml", "-o", "out", "--resume").stderr


def test_a_run_whose_second_process_writes_is_the_same_run(monkeypatch):
    alone = list(hwsync.run("lab.toml", "alone", snapshots=4))
    monkeypatch.setattr(scribe, "_ALONE", 1)
    monkeypatch.setattr(scribe, "wait", lambda pipes, timeout: wait(pipes))
    for count, estimate in enumerate(hwsync.run("lab.toml", "out", snapshots=4), start=1):
        if count == 2:
            monkeypatch.setattr(SnapshotWriter, "append", lambda *_: pytest.fail("written here"))
        assert estimate_to_json(estimate) == estimate_to_json(alone[count - 1])
        assert recorded("out") == {(count, False)}
    assert recorded("out") == {(4, True)}
    for name, kind in READERS.items():
        with kind(f"alone/{name}") as expected, kind(f"out/{name}") as found:
            assert_same(found.verify(3), expected.verify(3))
