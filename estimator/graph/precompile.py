"""Compiles the graph's inner loops into the cache, so that another process need not.

A first estimate compiles for about 20 s. With this running beside it, two cores share that.
"""

import numpy as np

from hwsync.estimator.graph import geometry, messages


def precompile() -> None:
    """Call each function once, on an empty graph."""

    def ints(*shape: int) -> np.ndarray:
        return np.zeros((0, *shape), np.int64)

    def reals(*shape: int) -> np.ndarray:
        return np.zeros((0, *shape))

    by_factor = (
        ints(2),
        ints(2),
        ints(2, 2),
        reals(2, 3),
        reals(3),
        reals(2),
        ints(),
        reals(),
        reals(),
    )
    tables = geometry.Tables(*by_factor, reals(3), reals(9), reals(8, 9), reals(), np.inf)
    inbox = messages.Inbox(ints(3), np.zeros(1, np.int64), reals(13), reals(7, 7), reals())
    node = messages.Node(
        np.zeros(7, bool), np.zeros(13), np.zeros(7), np.zeros(7), 1.0, reals(4), 1.0
    )
    messages.climb(tables, inbox, node, reals(13), reals(13), ints(), 1)
    geometry.compatibility(tables, 0, reals(13), reals(7, 7), reals(13), reals(7, 7))
    geometry.linearise(tables, reals(0, 13), reals(0, 9), np.inf)


if __name__ == "__main__":
    precompile()
