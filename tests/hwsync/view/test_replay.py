import contextlib
import signal
import socket

import numpy as np
import pytest

import hwsync
from hwsync.api.recording import Recording
from hwsync.api.view import view_recording
from hwsync.view import address
from hwsync.view.board import Wish
from hwsync.view.replay import Replay
from tests.support.scenes import damage_snapshot, write_snapshots

ALL = Wish(["scene", "links", "levels", "channel", "coverage"])


def walk(nodes, time_s):
    nodes["B2"].position_m[0] = 0.4 + 6 * time_s


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("walk")
    snapshots = write_snapshots(folder / "snapshots.h5", count=4, move=walk)
    hwsync.estimate(snapshots, folder / "results.h5")
    return folder


@pytest.fixture
def replay_of():
    with contextlib.ExitStack() as resources:
        yield lambda source, channels=None: Replay(Recording(resources, source, channels))


def settled(replay, position):
    frame = replay.frame(position, "", ALL)
    while later := replay.frame(position, frame["version"], ALL):
        frame = later
    return frame


def trail_and_cells(frame):
    [trail] = [it for it in frame["panels"]["scene"][1][0]["data"] if it.get("name") == "trail"]
    return trail["x"], sum(np.sum(it["data"][0]["z"]) for it in frame["panels"]["coverage"][1])


def test_a_jump_shows_what_led_up_to_the_snapshot_and_nothing_later(folder, replay_of):
    replay = replay_of(folder)
    last = settled(replay, 99)
    assert (last["position"], last["count"], last["interval_s"]) == (3, 4, pytest.approx(0.05))
    assert len(last["panels"]["channel"][1]) == 4
    trail_m, cells = trail_and_cells(last)
    assert trail_m == pytest.approx([0.4, 0.7, 1.0, 1.3], abs=0.01)
    earlier_m, fewer = trail_and_cells(settled(replay, 1))
    assert (earlier_m, fewer < cells) == (trail_m[:2], True)


def test_results_alone_say_what_they_lack(folder, replay_of):
    panels = settled(replay_of(folder / "results.h5"), 0)["panels"]
    assert "--channels" in panels["channel"][0]
    assert "raw IQ" in panels["levels"][0]


def test_snapshots_are_estimated_as_they_are_shown_and_damage_is_a_remark(folder, replay_of):
    replay = replay_of(damage_snapshot(folder / "snapshots.h5", 1, folder / "damaged.h5"))
    assert "snapshot 1 is damaged" in settled(replay, 1)["tables"]
    assert '<span class="ok">' in settled(replay, 2)["tables"]


def test_ctrl_c_cuts_a_frame_short_and_ends_the_replay_quietly(folder, monkeypatch, caplog):
    listener, finished = address.listen("0"), []
    monkeypatch.setattr("hwsync.view.replay.listen", lambda where: listener)
    monkeypatch.setattr(Replay, "frame", lambda *_: finished.append(signal.raise_signal(2)))
    caplog.clear()
    with socket.create_connection(listener.socket.getsockname()) as browser:
        browser.sendall(b"GET /frame HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")
        with pytest.raises(KeyboardInterrupt):
            view_recording(folder)
    assert (finished, caplog.messages) == ([], [])
