from dataclasses import replace

import numpy as np
import pytest

from hwsync.estimator.tracking.tracker import Tracker
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import journeys as jo
from tests.support import phases as ph

SPEED_M_PER_S = 0.5


def walk(spoil_last=lambda links, rng: links):
    """The setup, 12 snapshots of two walking agents, and the truth at the last."""
    rng = np.random.default_rng(3)
    at = jo.journey(eq.reference_nodes(), rng, SPEED_M_PER_S)
    anchor = ph.with_phases(at(0), rng)["A1"]
    snapshots = []
    for number in range(12):
        nodes = ph.with_phases(at(0.05 * number), rng) | {"A1": anchor}
        links = ph.channels(nodes, rng)
        links = spoil_last(links, rng) if number == 11 else links
        snapshots.append(replace(es.snapshot_of(links), time_s=0.05 * number))
    return es.setup_of(nodes), snapshots, nodes


def last_estimate(setup, snapshots):
    tracker = Tracker(setup, coherent=True)
    return [tracker.update(s, np.random.default_rng(n)) for n, s in enumerate(snapshots)][-1]


def test_a_track_gives_velocity_and_the_phases_give_fine_ranges():
    setup, snapshots, nodes = walk()
    result = last_estimate(setup, snapshots)
    assert result.coherent
    assert result.ok
    assert ph.rms(ph.range_errors_m(result, nodes)[0]) < 1e-4
    assert ph.rms(ph.phase_errors_rad(result, nodes)[0]) < np.radians(1)
    for name in jo.AGENTS:
        speed_m_per_s = np.linalg.norm(result.apertures[name].velocity_m_per_s)
        assert speed_m_per_s == pytest.approx(SPEED_M_PER_S, abs=0.05)


def test_the_tracked_estimate_stands_where_the_phases_are_refused():
    setup, snapshots, nodes = walk(ph.turned_links)
    result, tracked = last_estimate(setup, snapshots), jo.track(setup, snapshots)[-1]
    assert result.coherent is False
    assert result.apertures["B2"].phase_offset_rad is None
    spreads = [es.spreads(each.apertures["B2"].covariance) for each in (result, tracked)]
    assert (spreads[0] < 1.05 * spreads[1]).all()
    assert es.Error.of(result.apertures["B2"], nodes["B2"]).sizes[0] < 0.005


@pytest.mark.parametrize("kept", [(), ("A1",)])
def test_an_aperture_that_loses_links_keeps_its_tracked_pose(kept):
    def lose(links, rng):
        return {p: h for p, h in links.items() if "B3" not in p or set(p) & set(kept)}

    setup, snapshots, nodes = walk(lose)
    found = last_estimate(setup, snapshots).apertures["B3"]
    error = es.Error.of(found, nodes["B3"])
    assert (error.sizes < [0.02, 1, 2e-11]).all()
    assert error.chi_squared(found.covariance) < 30
    assert (found.phase_offset_rad is not None) == bool(kept)
