"""The particles against exact posteriors, and what they owe to messages and weights."""

import numpy as np
import pytest

from hwsync.estimator.graph import propagation
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import posteriors as po


def distance_from_exact(kind, seed):
    rng = np.random.default_rng(seed)
    nodes, pairs, frequencies_hz = po.scene(kind, rng)
    channels = po.measure(nodes, pairs, frequencies_hz, 15.0, rng)
    belief = po.beliefs(nodes, channels, frequencies_hz)["tag"].belief
    assert len(belief.weight) >= 1000
    assert belief.weight.sum() == pytest.approx(1)
    return po.total_variation(belief, po.on_grid(nodes, channels, frequencies_hz, 0.04))


def loop_against_mcmc(seed):
    rng = np.random.default_rng(seed)
    nodes, pairs, frequencies_hz = po.loop(rng)
    channels = po.measure(nodes, pairs, frequencies_hz, 5.0, rng)
    found = po.beliefs(nodes, channels, frequencies_hz)
    samples = po.by_mcmc(nodes, channels, frequencies_hz, rng, chains=4000, steps=600)
    exact = {name: po.cells(places, np.ones(len(places))) for name, places in samples.items()}
    return max(po.total_variation(found[name].belief, exact[name]) for name in exact)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["bearing", "range", "ranges"])
def test_a_wedge_a_ring_and_two_crossings_match_the_exact_posterior(kind, seed):
    assert distance_from_exact(kind, seed) < 0.2


@pytest.mark.parametrize("seed", range(2))
def test_a_loop_that_no_anchor_fixes_agrees_with_mcmc(seed):
    assert loop_against_mcmc(seed) < 0.2


def test_without_messages_between_unknown_apertures_the_second_hop_is_lost(monkeypatch):
    inbox = propagation.Propagation._inbox

    def from_anchors_only(graph, aperture):
        beliefs = graph.beliefs
        graph.beliefs = {n: b for n, b in beliefs.items() if not graph.scene.unknown[n]}
        try:
            return inbox(graph, aperture)
        finally:
            graph.beliefs = beliefs

    def mass_on_ring():
        rng = np.random.default_rng(0)
        nodes, _, frequencies_hz = po.loop(rng)
        pairs = [("A0", "T0"), ("T0", "T1")]
        nodes = {name: nodes[name] for name in ("A0", "T0", "T1")}
        nodes["B"] = po.anchor(4.0, 4.0)
        channels = po.measure(nodes, [*pairs, ("B", "T0")], frequencies_hz, 15.0, rng)
        belief = po.beliefs(nodes, channels, frequencies_hz)["T1"].belief
        ring_m = np.linalg.norm(nodes["T1"].position_m - nodes["T0"].position_m)
        apart_m = np.linalg.norm(belief.position_m - nodes["T0"].position_m, axis=1)
        return belief.weight @ (np.abs(apart_m - ring_m) < 0.2)

    assert mass_on_ring() > 0.3  # T0 may stand at either crossing
    monkeypatch.setattr(propagation.Propagation, "_inbox", from_anchors_only)
    assert mass_on_ring() < 0.2


def test_without_the_importance_weights_the_wedge_is_wrong(monkeypatch):
    climb = propagation.climb

    def unweighted(*arguments):
        *rest, log_messages, log_rest = climb(*arguments)
        tethered = len(arguments[4])
        return *rest, log_messages * (not tethered), log_rest * (not tethered)

    monkeypatch.setattr(propagation, "climb", unweighted)
    assert distance_from_exact("bearing", 0) > 0.2


def test_asking_for_beliefs_changes_no_estimate_and_their_spread_is_the_covariance():
    nodes = eq.reference_nodes()
    channels = eq.noisy_channels(nodes, np.random.default_rng(0))
    plain, shown = (es.estimate(nodes, channels, beliefs=asked) for asked in (False, True))
    for name, estimate in shown.apertures.items():
        assert plain.apertures[name].belief is None
        assert np.array_equal(estimate.covariance, plain.apertures[name].covariance)
        scatter = np.cov(estimate.belief.position_m.T)
        assert scatter.trace() == pytest.approx(estimate.covariance[:3, :3].trace(), rel=0.15)


def test_an_unlinked_aperture_believes_its_prior():
    nodes = eq.reference_nodes()
    channels = eq.noisy_channels(nodes, np.random.default_rng(0), pairs=[("A1", "B2")])
    belief = es.estimate(nodes, channels, beliefs=True).apertures["B3"].belief
    assert belief.position_m.std(axis=0) == pytest.approx(np.array([5, 5, 2]) / 12**0.5, rel=0.1)
