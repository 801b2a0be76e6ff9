"""Fills the cache with the inner loops of the graph and of the echoes, by calling each on nothing.

A first estimate compiles the code for a link's strongest path before it needs these. Run beside it
as a second process, this module shortens the wait.
"""

import numpy as np

from hwsync.estimator.core.states import States
from hwsync.estimator.graph import (
    decoding,
    dense,
    factors,
    geometry,
    importance,
    messages,
    modes,
    priors,
    proposals,
    scales,
)
from hwsync.estimator.links import detection, path_solver
from hwsync.estimator.links.echoes import Optics, runs_of
from hwsync.estimator.links.manifolds import band_of, manifold_of
from hwsync.estimator.links.multipath import fit_amplitudes, target_of


def precompile(echoes_first: bool = False) -> None:
    """An estimate needs the graph first. Of two processes, one should start at each end."""
    for part in (_echoes, _graph) if echoes_first else (_graph, _echoes):
        part()


def _echoes() -> None:
    band = band_of(np.array([1e9, 1.1e9]), 1e9)
    array = manifold_of(0.15 * np.eye(3), 1e9)
    slopes = band.slopes, array.slopes, array.slopes
    optics = Optics(runs_of(band, (array, array), True))
    target, places = target_of(np.ones((2, 3, 3)), None, slopes, optics), np.eye(2, 5)
    fit = fit_amplitudes(target, places, 2).optimised(1)
    for precision in np.float32, np.float64:
        path_solver.covariances_in(target, fit.paths, 1.0, np.arange(1), np.zeros(0, precision))
    detection.precompile(fit, places, array.aliases)


def _graph() -> None:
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
    node = messages.Node(seven > 0, np.zeros(13), seven, seven, 1.0, np.zeros((3, 4)), 1.0)
    known = priors.Priors(reals(3, 4), reals(), states, reals(7) > 0, reals(7), reals(7) > 0)

    unknowns = dense.Unknowns(ints(7), reals(9, 0), ints(0), ints(2), reals(8, 9), reals(7), 0, 0)
    one, unit, true = np.zeros((1, 13)), np.eye(7)[None], np.ones(1, bool)

    factors.peak_masses(reals(8, 9), ints(2), reals(5), flags, reals(8, 8), reals(), reals())
    factors.whitening(reals(8, 9), ints(), reals(8, 8), reals())
    proposals.starts(
        tables, reals(8, 9), 0, inbox, node, np.zeros((2, 4)), states, states, reals(27)
    )
    messages.climb(tables, inbox, node, states, states, ints(), 1)
    importance.heaviest_maxima(node, one, true, unit, np.zeros((1, 0)), np.zeros(1))
    importance.draw(node, states, squares, flags, ints(), reals(7))
    importance.merge(node, one, unit, true, np.zeros(1, np.int64), 1.0, one, unit, np.zeros(1))
    importance.without(flags, states, squares, reals(7, 8))
    States(states).retract(States(states).local(States(states)))
    geometry.compatibility(tables, ints(2), states, squares, states, squares)
    decoding.representatives(np.zeros((0, 0), np.int8), 0)
    whitened = geometry.linearise(tables, reals(0, 13), reals(0, 9), np.inf)[2]
    pulled = priors.pulls(known, reals(0, 13))
    equations = dense.normal_equations(
        unknowns, whitened, ints(0), reals(0), *pulled, reals(0), True
    )
    dense.stepped(ints(7), *equations, reals(0, 13), reals(0))
    dense.inverted(ints(7), 0, equations[0])
    priors.log_priors(known, known.pulled, reals(0, 13), reals(0, 7, 7))
    modes.distinct(ints(), reals(), reals(0, 13), reals(0, 7, 7), ints())
    masks = known.pulled, known.pulled
    scales.linear_model(
        ints(), ints(2), reals(8, 9), reals(9, 15), reals(9), states, states, *masks, reals(7)
    )
    scales.sample_scales(np.zeros(1), [np.ones((1, 1))], np.ones(1), np.full(1, 0.5), np.ones(1))


if __name__ == "__main__":
    precompile()
