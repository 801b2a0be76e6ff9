"""`run --view` and `view` in a real browser."""

import contextlib
import dataclasses
import itertools
import json
import logging
import signal
import subprocess
import sys

import pytest
from playwright.sync_api import expect

import hwsync
from hwsync.api.live import Live
from tests.support import browser
from tests.support.equations import reference_nodes
from tests.support.simulated import simulated_setup

AGENT, PEER = "<img src=x><b>Süd</b> &amp; %{x}", "1"
PATIENT = {"timeout": 120_000}

needs_chromium = pytest.mark.skipif(
    not browser.CHROMIUM, reason="needs Chromium: sudo apt-get install chromium"
)


def walking_setup():
    anchor, agent, _, peer = reference_nodes().values()
    return simulated_setup(
        {"A1": anchor, AGENT: agent, PEER: peer},
        truth={AGENT: {"velocity_m_per_s": [1.0, 0, 0]}},
    )


def trail_m(page):
    script = "plot => plot.data.find((trace) => trace.name === 'trail').x"
    return page.locator("#scene .plots > div").evaluate(script)


@needs_chromium
def test_the_page_follows_a_walk_through_a_reload_a_lost_link_and_a_lost_connection(
    tmp_path, caplog, monkeypatch
):
    calibrated, lost = Live.calibrated, set()

    def lossy(*arguments):
        snapshot = calibrated(*arguments)
        links = tuple(link for link in snapshot.links if (link.rx, link.tx) not in lost)
        return dataclasses.replace(snapshot, links=links)

    monkeypatch.setattr(Live, "calibrated", lossy)
    caplog.set_level(logging.INFO, "hwsync")
    run = hwsync.run(walking_setup(), tmp_path / "walk", view=True, listen="0")
    next(run)
    [address] = [line.split()[-1] for line in caplog.messages if line.startswith("Live view")]
    with contextlib.closing(run), browser.opened(address, width=1440) as (page, troubles):

        def advance(count, to):
            list(itertools.islice(run, count))
            expect(page.locator("body")).to_have_attribute("data-shown", f"{to}", **PATIENT)

        advance(4, to=4)
        assert trail_m(page) == pytest.approx([0.4, 0.45, 0.5, 0.55, 0.6], abs=0.02)
        assert page.locator("#scene .annotation-text").all_text_contents() == ["A1", AGENT, PEER]
        assert page.locator("#tables td").first.inner_text() == AGENT
        assert page.locator("main img, main b").count() == 0

        cell = page.locator("#links .nsewdrag").bounding_box()  # the middle row's last
        page.mouse.click(cell["x"] + cell["width"] * 5 / 6, cell["y"] + cell["height"] / 2)
        title = page.locator("#channel .gtitle").last
        expect(title).to_have_text(f"Angle of arrival at {AGENT}", **PATIENT)
        page.reload()
        advance(1, to=5)
        assert [page.input_value(end) for end in ("#rx", "#tx")] == [AGENT, PEER]
        assert len(trail_m(page)) == 6

        lost.add((AGENT, PEER))
        advance(1, to=6)
        assert page.locator("#links .annotation-text").all_text_contents().count("lost") == 1
        assert "not measured" in page.inner_text("#channel .caption")
        lost.clear()
        assert troubles == []

        page.context.set_offline(True)
        expect(page.locator("#state")).to_contain_text("no connection", **PATIENT)
        next(run)
        page.context.set_offline(False)
        advance(1, to=8)
        assert (page.inner_text("#state"), title.count()) == ("live", 1)
        assert trail_m(page)[-1] == pytest.approx(0.8, abs=0.02)
        assert all("ERR_INTERNET_DISCONNECTED" in trouble for trouble in troubles)


@needs_chromium
def test_a_replay_plays_to_its_end_and_seeks(tmp_path):
    list(hwsync.run(walking_setup(), tmp_path / "walk", snapshots=6))
    with subprocess.Popen(
        [sys.executable, "-m", "hwsync", "view", tmp_path / "walk", "--listen", "0"],
        stderr=subprocess.PIPE,
        text=True,
    ) as server:
        try:
            with browser.opened(server.stderr.readline().split()[-1]) as (page, troubles):
                expect(page.locator("body")).to_have_attribute("data-shown", "5", **PATIENT)
                assert page.inner_text("#pause") == "Play"
                assert page.locator("#levels .bars .point").count() == 3 * 16
                page.fill("#position", "2")
                expect(page.locator("body")).to_have_attribute("data-shown", "2", **PATIENT)
                assert trail_m(page) == pytest.approx([0.4, 0.45, 0.5], abs=0.02)
        finally:
            server.send_signal(signal.SIGINT)
        assert (server.stderr.read(), server.wait(), troubles) == ("", 0, [])


def test_the_view_changes_no_result_and_its_address_is_on_standard_error(hwsync_cli, tmp_path):
    run = ["run", hwsync.init(tmp_path / "lab.toml"), "--snapshots", 2, "--json", "-o"]
    plain = hwsync_cli(*run, tmp_path / "plain")
    viewed = hwsync_cli(*run, tmp_path / "viewed", "--view", "--listen", 0)
    assert len(json.loads(plain.stdout)["snapshots"]) == 2
    assert viewed.stdout == plain.stdout
    assert viewed.stderr.startswith("Live view: http://127.0.0.1:")
    refused = hwsync_cli(*run, tmp_path / "refused", "--listen", 0)
    assert (refused.exit_code, "Add --view" in refused.stderr) == (2, True)
