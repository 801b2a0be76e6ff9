"""Draws from a mode against the quantiles of a Student-t, and what they add to a covariance."""

import numpy as np
import pytest
from scipy import stats

from hwsync.estimator.core import tuning
from hwsync.estimator.core.states import States
from hwsync.estimator.default import analyse
from hwsync.estimator.graph.sampling import excess_of_draws, posterior_draws
from hwsync.estimator.graph.solver import Problem
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import posteriors as po


@pytest.mark.parametrize("degrees", [3.0, 1e4])
def test_a_position_that_rests_on_one_link_has_that_links_tails(degrees, monkeypatch):
    monkeypatch.setattr(tuning, "CHAINS", 600)
    rng, nodes = np.random.default_rng(0), {"A": po.anchor(0, 0, eq.grid()), "tag": po.tag(2, 1)}
    channels = po.measure(nodes, [("A", "tag")], eq.FREQUENCIES_HZ, 20.0, rng)
    setup = es.setup_of(nodes, pattern="front")
    posterior = analyse(setup, es.snapshot_of(channels), rng).posterior
    tables = posterior.factors.tables._replace(degrees=np.array([degrees]))
    tables = tables._replace(log_floor=tables.log_floor - 100)
    solution = Problem(posterior.scene, tables).solve(posterior.solution.states)

    errors_m = posterior_draws(solution, rng).position_m[:, 1] - solution.states.position_m[0, 1]
    squares = np.vecdot(errors_m @ np.linalg.inv(solution.covariances()[1, :3, :3]), errors_m)
    exact = 3 * stats.f.ppf([0.5, 0.9], 3, degrees)
    assert np.quantile(squares, [0.5, 0.9]) == pytest.approx(exact, rel=0.25)


def test_only_tails_that_the_region_must_hold_widen_it():
    rng, mode = np.random.default_rng(0), States.of(np.zeros((1, 3)), np.eye(3)[None], [0.0])
    spreads = np.array([0.1, 0.2, 0.3, 0, 0, 0.05, 0.1])

    def excess(share_far):
        steps = rng.standard_normal((4000, 1, 7)) * spreads
        steps[: int(4000 * share_far), 0, 2] += 10.0
        found = excess_of_draws(np.diag(spreads**2)[None], mode, mode[None].retract(steps))
        return found[0].diagonal()

    assert (excess(0.0) <= 0.1 * spreads**2).all()
    assert excess(0.01)[2] < 0.5 * spreads[2] ** 2
    far = excess(0.2)
    assert 10.0**2 / far[2] < stats.chi2.ppf(0.95, 5)
    assert (np.delete(far, 2) <= 0.1 * np.delete(spreads, 2) ** 2).all()
