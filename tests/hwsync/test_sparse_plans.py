import numpy as np
import pytest

import hwsync
from hwsync.api.scenario import Scenario
from hwsync.model.setup import Setup
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import networks
from tests.support.plans import planned_table


def planned(nodes, box_m=eq.BOX_M, **simulation):
    table = planned_table(nodes, **simulation) | eq.setup_table(nodes, box_m=box_m)
    return Setup.model_validate(table)


def test_the_bound_is_that_of_the_nearest_neighbours():
    nodes, pairs, box_m = networks.floor(14, np.random.default_rng(0), neighbours=5)
    sparse, full = (hwsync.bound(planned(nodes, box_m, neighbours=n)) for n in (5, None))
    for name, expected in es.bound(nodes, pairs=pairs, box_m=box_m).items():
        position_m = sparse.apertures[name].position_m
        assert position_m == pytest.approx(es.spreads(expected.covariance)[0], rel=1e-3)
        assert position_m > full.apertures[name].position_m


@pytest.mark.parametrize("neighbours", [1, 3, 7, 100])
def test_snapshots_hold_the_planned_links_and_blocked_ones_have_no_line_of_sight(neighbours):
    rng = np.random.default_rng(neighbours)
    nodes, pairs, box_m = networks.floor(8, rng, neighbours)
    scenario = Scenario(planned(nodes, box_m, neighbours=neighbours, blocked=[pairs[0]]))
    states = scenario.layout(rng)
    assert [(link.rx, link.tx) for link in scenario.snapshot(states, 10, rng).links] == pairs
    assert set(pairs) - set(scenario.line_of_sight_pairs(states)) == {pairs[0], pairs[0][::-1]}


def test_equally_near_neighbours_are_all_linked():
    nodes = {f"N{n}": eq.Node([0.1 * n, 0, 0], [0, 0, 0]) for n in range(8)}
    nodes["N0"].known = eq.ANCHOR
    scenario = Scenario(planned(nodes, neighbours=1))
    pairs = scenario.pairs(scenario.layout(np.random.default_rng(0)))
    assert set(map(frozenset, pairs)) == {frozenset((f"N{n}", f"N{n + 1}")) for n in range(7)}


def test_the_size_limit_counts_only_the_planned_links():
    nodes, _, box_m = networks.floor(400, np.random.default_rng(0))
    Scenario(planned(nodes, box_m, neighbours=6)).require_snapshot_fits()
    with pytest.raises(hwsync.InputError, match=r"simulation\.neighbours"):
        Scenario(planned(nodes, box_m)).require_snapshot_fits()


def test_the_bound_notes_what_it_cannot_see():
    nodes = eq.reference_nodes()
    assert hwsync.bound(planned(nodes)).notes == ()
    nodes["B3"].position_m[0] = 14
    few_bins, outside = hwsync.bound(planned(nodes)).notes
    assert "Raise pilots.bins" in few_bins
    assert "simulation.truth.B3 lies outside the prior" in outside
