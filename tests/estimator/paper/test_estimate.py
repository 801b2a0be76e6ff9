import itertools
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.baseline import KroneckerLikelihood
from hwsync.estimator.kernel.plane_wave import PlaneWaveKernel
from hwsync.estimator.paper import estimate as paper
from hwsync.model.errors import InputError
from hwsync.model.setup import Prior
from hwsync.model.snapshot import Link, Snapshot
from tests.support import equations as eq
from tests.support.estimates import Error, bound, level_nodes, setup_of, snapshot_of, spreads


def run(setup, snapshot, seed=0, particles=3000, iterations=50):
    rng = np.random.default_rng(seed)
    return paper.estimate_snapshot(setup, snapshot, rng, particles, iterations)


def measured(nodes, seed=0, **options):
    return snapshot_of(eq.noisy_channels(nodes, np.random.default_rng(seed), **options))


def one_agent(*known):
    """The reference scenario with B3 as a third anchor."""
    nodes = eq.reference_nodes()
    nodes["B3"].known, nodes["B2"].known = eq.ANCHOR, known
    return nodes


def assert_right(result, node):
    assert result.status == "ok", result.reason
    assert Error.of(result, node).chi_squared(result.covariance) < 30
    assert spreads(result.covariance)[0] < 0.01


def test_the_reference_scenario_converges_from_the_prior_to_the_bound():
    nodes = eq.reference_nodes()
    # A few runs in a hundred settle on a wrong peak and say so. Rounding decides which.
    runs = (run(setup_of(nodes), measured(nodes), seed, 10_000) for seed in (1, 2))
    estimate = next(each for each in runs if each.ok)
    assert list(estimate.apertures) == ["B2", "B3"]
    for name, result in estimate.apertures.items():
        assert_right(result, nodes[name])
        least = spreads(bound(nodes)[name].covariance)
        np.testing.assert_allclose(spreads(result.covariance), least, rtol=0.3)
        assert estimate.history[0].spread_m[name] > 1
        np.testing.assert_array_equal(estimate.history[-1].states[name][:3], result.position_m)
    assert 10 < len(estimate.history) < 50
    used = [link.snr_db for link in estimate.links if link.state == "used"]
    assert used == pytest.approx([10] * 10, abs=0.4)


def test_the_same_seed_gives_the_same_particles():
    nodes = one_agent()
    first, again, other = (
        run(setup_of(nodes), measured(nodes), seed, 200, 3).apertures["B2"].position_m
        for seed in (1, 1, 2)
    )
    assert first.tolist() == again.tolist() != other.tolist()


@pytest.mark.parametrize("known", list(itertools.combinations(eq.ANCHOR, 2)))
def test_what_is_known_stays_as_given(known):
    nodes = one_agent(*known)
    result = run(setup_of(nodes), measured(nodes), particles=1000).apertures["B2"]
    assert_right(result, nodes["B2"])
    for key, spread in zip(eq.ANCHOR, spreads(result.covariance), strict=True):
        assert (spread == 0) == (key in known)
        if key in known:
            np.testing.assert_allclose(getattr(result, key), getattr(nodes["B2"], key), rtol=1e-9)


def test_equal_bounds_fix_a_coordinate():
    nodes, box_m = one_agent("orientation_deg"), eq.BOX_M.copy()
    box_m[:, 2] = -0.45
    result = run(setup_of(nodes, box_m=box_m), measured(nodes)).apertures["B2"]
    assert_right(result, nodes["B2"])
    assert (result.position_m[2], result.covariance[2, 2]) == (-0.45, 0)


def test_a_single_element_has_no_orientation_and_dead_elements_are_left_out():
    nodes = one_agent()
    nodes["B2"].elements_m = eq.grid(1, 1)
    snapshot = measured(nodes, snr_db=20)
    for link in snapshot.links:
        if link.rx == "A1":
            link.channel[:, 5] = np.nan
    result = run(setup_of(nodes), snapshot).apertures["B2"]
    assert_right(result, nodes["B2"])
    assert result.orientation_deg is None


@pytest.mark.parametrize("seed", range(4))
def test_the_front_pattern_settles_a_level_layout(seed):
    nodes = level_nodes(np.random.default_rng(seed))
    nodes["B3"].known, nodes["B2"].known = eq.ANCHOR, ("position_m", "clock_offset_s")
    result = run(setup_of(nodes, pattern="front"), measured(nodes), seed, 1000).apertures["B2"]
    assert_right(result, nodes["B2"])


def test_a_level_isotropic_layout_is_ambiguous_and_lists_the_other_solution():
    nodes = level_nodes(np.random.default_rng(0))
    nodes["B3"].known, nodes["B2"].known = eq.ANCHOR, ("position_m", "clock_offset_s")
    result = run(setup_of(nodes), measured(nodes), particles=1000).apertures["B2"]
    assert result.status == "ambiguous"
    turns_deg = [Error.of(it, nodes["B2"]).sizes[1] for it in (result, *result.alternatives)]
    assert min(turns_deg) < 1
    assert max(turns_deg) > 90


def test_coarse_delays_find_a_clock_that_is_a_millisecond_off():
    nodes = one_agent("orientation_deg")
    nodes["B2"].clock_offset_s = 0.8e-3
    links = []
    for link in measured(nodes).links:
        rx, tx = nodes[link.rx], nodes[link.tx]
        delay_s = np.linalg.norm(rx.position_m - tx.position_m) / eq.C
        coarse_s = round((delay_s + rx.clock_offset_s - tx.clock_offset_s) / 2e-9) * 2e-9
        undo = np.exp(2j * np.pi * (eq.FREQUENCIES_HZ - eq.CARRIER_HZ) * coarse_s)
        links.append(Link(link.rx, link.tx, link.channel * undo[:, None, None], coarse_s))
    setup = setup_of(nodes, clock_limit_s=1e-3)
    assert_right(run(setup, Snapshot(eq.FREQUENCIES_HZ, tuple(links))).apertures["B2"], nodes["B2"])


def test_starved_runs_go_wrong_and_say_so():
    nodes, wrong = one_agent(), []
    for seed in range(6):
        result = run(setup_of(nodes), measured(nodes), seed, particles=100).apertures["B2"]
        if (Error.of(result, nodes["B2"]).sizes > [0.02, 1, 2e-11]).any():
            wrong.append(result)
    assert wrong
    assert all(it.status == "poor_fit" and "--particles" in it.reason for it in wrong)


def test_too_few_iterations_are_not_ok():
    nodes = one_agent()
    estimate = run(setup_of(nodes), measured(nodes), iterations=4)
    assert len(estimate.history) == 4
    assert estimate.apertures["B2"].status == "poor_fit"
    assert "--iterations" in estimate.apertures["B2"].reason


@pytest.mark.parametrize("options", [{"snr_db": -200}, {"pairs": []}])
def test_noise_alone_or_no_link_gives_no_position(options):
    nodes = one_agent()
    result = run(setup_of(nodes), measured(nodes, **options), 0, 300, 10).apertures["B2"]
    assert (result.status, result.position_m) == ("undetermined", None)
    assert spreads(result.covariance)[0] > 1


def test_what_it_cannot_do_is_refused_with_the_remedy():
    nodes = one_agent()
    setup, snapshot = setup_of(nodes), measured(nodes)
    no_clock_prior = Prior(position_min_m=(-3, -3, -3), position_max_m=(3, 3, 3))
    untimed = replace(snapshot, links=(replace(snapshot.links[0], timed=False),))
    for arguments, words in [
        ((setup.model_copy(update={"prior": Prior()}), snapshot), "B2 is open.*position_min_m"),
        ((setup.model_copy(update={"prior": no_clock_prior}), snapshot), "clock_offset_min_s"),
        ((setup, untimed), "A1 from B2 has none.*default method"),
        ((setup, snapshot, 0, 1), "--particles is 1"),
        ((setup, snapshot, 0, 10**12), "--particles"),
        ((setup, snapshot, 0, 100, 0), "--iterations is 0"),
    ]:
        with pytest.raises(InputError, match=words):
            run(*arguments)


def test_the_baseline_of_the_benchmarks_computes_the_same_likelihood():
    rng = np.random.default_rng(0)
    channel = rng.standard_normal((10, 16, 6, 2)) @ [1, 1j]
    link = (channel, eq.FREQUENCIES_HZ, eq.CARRIER_HZ, eq.grid(), eq.grid(2, 3))
    particles = (rng.uniform(0, 9, 20), *rng.uniform(-1, 1, (2, 20, 3)))
    np.testing.assert_allclose(
        KroneckerLikelihood(*link).explained_energy(*particles),
        PlaneWaveKernel(*link).explained_energy(*particles),
        atol=2e-5,
    )


def test_a_link_of_pure_noise_is_not_called_used():
    nodes, rng = eq.reference_nodes(), np.random.default_rng(0)
    channels = eq.noisy_channels(nodes, rng) | eq.noisy_channels(
        nodes, rng, -200, pairs=[("B2", "B3")]
    )
    result = run(setup_of(nodes), snapshot_of(channels), particles=1000, iterations=5)
    states = {(link.rx, link.tx): link.state for link in result.links}
    assert (states["B2", "B3"], states["B3", "B2"]) == ("no_signal", "used")
