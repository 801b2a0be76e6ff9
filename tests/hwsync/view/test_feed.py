"""The view's process, fed by hand and asked over loopback."""

import contextlib
import dataclasses
import http.client
import json
import logging
import os
import pickle
import signal
import socket
import time
import urllib.parse

import numpy as np
import pytest

from hwsync.model.errors import HwsyncError
from hwsync.model.raw import RawSnapshot, Reception
from hwsync.model.results import ApertureEstimate, Belief, LinkFit, SnapshotEstimate
from hwsync.model.snapshot import Link, Snapshot
from hwsync.view import address
from hwsync.view.board import TRAIL_SNAPSHOTS, Board, Moment, Wish
from hwsync.view.feed import Feed
from tests.support import equations as eq
from tests.support.estimates import setup_of

NODES = eq.reference_nodes()
SETUP = setup_of(NODES)
CHANNEL = eq.plane_channel(NODES["B2"], NODES["A1"])


def moment(index, flags=(), **fields):
    position_m = np.array([np.sin(index / 50), 0, 0])
    agent = ApertureEstimate("ok", position_m, np.zeros(3), 0, 1e-6 * np.eye(7), **fields)
    estimate = SnapshotEstimate(
        {"B2": agent}, (LinkFit("B2", "A1", "used", 9.0),), cross_covariance=lambda *names: None
    )
    samples = np.ones((4, 2**14, 2), np.int16)  # more than a pipe holds
    raw = RawSnapshot(0, "", (Reception("B2", "A1", 0, 0, 0, 0, 0, 0, 0, samples, flags),))
    snapshot = Snapshot(eq.FREQUENCIES_HZ, (Link("B2", "A1", CHANNEL),))
    return Moment(index, f"Snapshot {index}", estimate, {}, snapshot, raw)


@contextlib.contextmanager
def started():
    """A feed on a free port of 127.0.0.1, and that port."""
    ports = []

    def listen(where):
        listener = address.listen(where)
        ports.append(listener.socket.getsockname()[1])
        return listener

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hwsync.view.feed.listen", listen)
        with Feed(SETUP, "0", "walk") as feed:
            yield feed, ports[0]


@pytest.fixture(scope="module")
def served():
    with started() as both:
        yield both


def ask(port, path="/frame", method="GET", headers=None, **query):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as server:
        server.request(method, f"{path}?{urllib.parse.urlencode(query)}", headers=headers or {})
        response = server.getresponse()
        return response.status, response.read()


def frame_of(port, index, panels):
    for _ in range(1200):
        frame = json.loads(ask(port, panels=panels)[1])
        if frame.get("title") == f"Snapshot {index}":
            return frame
        time.sleep(0.05)
    pytest.fail(f"snapshot {index} never came")


def test_snapshots_between_two_frames_still_leave_their_trail_and_their_clipping(served):
    feed, port = served
    points_m = np.random.default_rng(0).uniform(-1, 1, (1000, 3))
    belief = Belief(points_m, points_m, points_m[:, 0], np.full(1000, 1e-3))
    for index in range(20):
        feed.show(moment(index, ("clipped",) * (index == 7), belief=belief))
    frame = frame_of(port, 19, "scene,levels")
    assert frame["panels"].keys() == {"scene", "levels"}
    lengths = {each.get("name"): len(each["x"]) for each in frame["panels"]["scene"][1][0]["data"]}
    assert (lengths["trail"], lengths["belief"]) == (20, 1000)
    assert frame["panels"]["levels"][0] == "Last clipped: B2 in snapshot 7."
    assert ask(port, seen=frame["version"]) == (204, b"")


@pytest.mark.parametrize("path", ["/", "/frame"])
@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 200),
        ({"Host": "localhost:9000", "Origin": "http://localhost:9000"}, 200),  # through a tunnel
        ({"Host": "site.invalid"}, 403),
        ({"Host": "127.0.0.1.site.invalid"}, 403),
        ({"Origin": "http://site.invalid"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_only_its_own_page_is_answered(served, path, headers, status):
    assert ask(served[1], path, headers=headers)[0] == status


def test_it_is_read_only_and_serves_no_other_file(served):
    _, port = served
    assert [ask(port, method=method)[0] for method in ("POST", "PUT", "DELETE")] == [405] * 3
    assert ask(port, "/server.py")[0] == 404
    assert [ask(port, **query)[0] for query in ({"at": "x"}, {"link": "3"})] == [400, 400]


def test_a_view_that_hangs_or_dies_never_holds_the_run(caplog):
    with started() as (feed, _):
        os.kill(feed._process.pid, signal.SIGSTOP)
        for index in range(2 * TRAIL_SNAPSHOTS):
            feed.show(moment(index))
        assert len(feed._notes) <= TRAIL_SNAPSHOTS
    assert feed._process.returncode == -signal.SIGKILL
    with started() as (feed, _):
        feed._process.kill()
        feed._process.wait()
        feed.show(moment(0))
        feed._sender.join()
        feed.show(moment(1))
    assert caplog.text.count("The live view has stopped. The run goes on.") == 1


def test_the_board_stops_growing(monkeypatch):
    monkeypatch.setattr("hwsync.view.board.TRAIL_SNAPSHOTS", 20)
    board, sizes = Board(SETUP, forgets=True), []
    for index in range(60):
        board.add(index, moment(index).estimate)
        sizes.append(len(pickle.dumps(board)))
    assert sizes[10] < sizes[30] == sizes[59]


def test_a_link_that_is_lost_or_invalid_keeps_its_cell():
    board, now = Board(SETUP, forgets=True), moment(1)
    board.add(0, moment(0).estimate)
    clipped = Link("A1", "B2", np.nan * CHANNEL, valid=False, flags=("clipped",))
    now = dataclasses.replace(
        now, estimate=SnapshotEstimate({}), snapshot=Snapshot(eq.FREQUENCIES_HZ, (clipped,))
    )
    panels = board.frame(now, Wish(["links", "channel"], ("A1", "B2")))["panels"]
    cells = panels["links"][1][0]["layout"]["annotations"]
    assert {cell["text"] for cell in cells} == {"lost", "clipped"}
    assert panels["channel"] == ("This link was not measured in this snapshot (clipped).", [])


def test_it_listens_on_loopback_and_moves_on_from_a_port_in_use(caplog, monkeypatch):
    caplog.set_level(logging.INFO, "hwsync")
    with socket.create_server(("127.0.0.1", 0)) as ours:
        taken = ours.getsockname()[1]
        monkeypatch.setattr(address, "_USUAL_PORT", taken)
        with address.listen(None).socket as listening:
            host, port = listening.getsockname()
        assert (host, port != taken) == ("127.0.0.1", True)
        assert caplog.messages == [f"Live view: http://127.0.0.1:{port}/"]
        with pytest.raises(HwsyncError, match=rf"cannot listen on {taken}: Address already in use"):
            address.listen(str(taken))


@pytest.mark.parametrize("where", ["", "localhost", "70000", ":80", "http://127.0.0.1:80"])
def test_a_malformed_address_is_named(where):
    with pytest.raises(HwsyncError, match="Give PORT or HOST:PORT"):
        address.listen(where)
