"""The page in a real browser: every figure draws, nothing is fetched, and names stay text."""

import pytest

from hwsync.api.report import write_report
from tests.support import browser
from tests.support.equations import reference_nodes
from tests.support.scenes import write_snapshots

NAMES = {"A1": "1", "B2": "</script><b>Süd</b>", "B3": "東 &amp; %{x} $a$", "A4": "'\"><img>"}

pytestmark = pytest.mark.skipif(
    not browser.CHROMIUM, reason="needs Chromium: sudo apt-get install chromium"
)


def test_the_report_draws_offline_and_shows_names_as_they_were_typed(tmp_path):
    nodes = {NAMES[name]: node for name, node in reference_nodes().items()}
    snapshots = write_snapshots(tmp_path / "snapshots.h5", count=6, nodes=nodes)
    with browser.opened(write_report(snapshots, tmp_path / "report.html")) as (page, troubles):
        sections = {s.locator("h2").inner_text(): s for s in page.locator("section").all()}
        drawn = {
            name: s.locator("figure[data-state=drawn]").count() for name, s in sections.items()
        }
        assert drawn == {
            "Snapshot 5 at 0.250 s": 0,
            "Scene": 2,
            "Links": 3,
            "Channel": 6,
            "Convergence": 3,
            "All 6 snapshots": 0,
            "Pose and clock over time": 3,
            "Clock stability": 1,
            "Directions covered": 4,
        }
        assert sections["Scene"].locator(".gl-container canvas").count() == 1
        assert page.locator(".no-webgl").count() == 0

        agents = [NAMES["B2"], NAMES["B3"]]
        first_cells = page.locator("table").first.locator("td:first-child").all_inner_texts()
        assert list(filter(None, first_cells)) == agents
        plan = sections["Scene"].locator("figure").last
        assert plan.locator(".annotation-text").all_text_contents() == list(nodes)
        matrix = sections["Links"].locator("figure").first
        assert matrix.locator(".xtick text").all_text_contents() == list(nodes)
        assert sections["Clock stability"].locator(".legendtext").all_text_contents() == agents

        sections["Channel"].locator("select").select_option(label=f"{agents[1]} from 1 (used)")
        group = sections["Channel"].locator(".group:not([hidden])")
        group.locator("figure[data-state=drawn]").nth(5).wait_for()
        titles = group.locator(".gtitle").all_text_contents()
        assert titles[2::3] == [f"Angle of arrival at {agents[1]}", "Angle of departure from 1"]
    assert troubles == []
