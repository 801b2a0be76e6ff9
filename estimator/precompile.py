"""Compiles the graph's inner loops into the cache, by calling each on an empty graph.

A first estimate compiles the links' code before it needs these. Run beside it as a second process,
this module halves the wait.
"""

import numpy as np

from hwsync.estimator.core.states import States
from hwsync.estimator.graph import geometry, importance, messages, priors, proposals, scales, solver


def precompile() -> None:
    """In the order in which an estimate needs them."""

    def ints(*shape: int) -> np.ndarray:
        return np.zeros((0, *shape), np.int64)

    def reals(*shape: int) -> np.ndarray:
        return np.zeros((0, *shape))

    flags, seven, states, squares = np.zeros(0, bool), np.zeros(7), reals(13), reals(7, 7)
    indices, by_factor = (ints(2), ints(2), ints(2, 2)), (reals(2, 3), reals(3), reals(2))
    by_peak = reals(9), reals(8, 9), reals()
    tables = geometry.Tables(
        *indices, *by_factor, ints(), reals(), reals(), reals(3), *by_peak, np.inf
    )
    inbox = messages.Inbox(ints(3), np.zeros(1, np.int64), states, squares, reals())
    node = messages.Node(seven > 0, np.zeros(13), seven, seven, 1.0, reals(4), 1.0)
    known = priors.Priors(reals(3, 4), reals(), states, reals(7) > 0, reals(7))

    geometry.inverse_roots(squares)
    proposals.within(reals(), reals(), reals(), flags, reals(7))
    proposals.propose(tables, reals(8, 9), inbox, ints(), flags, states, flags, reals(20))
    messages.climb(tables, inbox, node, states, states, ints(), 1)
    importance.weigh_maxima(node, states, flags, squares, reals())
    importance.draw(node, states, squares, flags, ints(), reals(7))
    importance.merge(node, states, squares, flags, ints(), 1.0, states, squares, reals())
    importance.without(flags, states, squares, reals(7, 8))
    States(states).retract(States(states).local(States(states)))
    geometry.compatibility(tables, 0, states, squares, states, squares)
    whitened = geometry.linearise(tables, reals(0, 13), reals(0, 9), np.inf)[2]
    priors.pulls(known, reals(0, 13))
    solver.dense_normals(
        whitened,
        ints(0),
        reals(0),
        reals(8, 9),
        ints(14),
        reals(9, 0),
        ints(0),
        0,
        reals(0),
        reals(0),
    )
    priors.log_within_all(known, reals(0, 13), reals(0, 7, 7))
    scales.sample_scales(np.zeros(1), [np.ones((1, 1))], np.ones(1), np.full(1, 0.5), np.ones(1))


if __name__ == "__main__":
    precompile()
