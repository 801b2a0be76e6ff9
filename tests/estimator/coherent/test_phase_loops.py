import itertools

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hwsync.estimator.coherent.phase_loops import Loops


@pytest.mark.parametrize("seed", range(20))
def test_the_loops_are_all_the_sums_from_which_unknown_phases_cancel(seed):
    rng = np.random.default_rng(seed)
    pairs = np.array(list(itertools.permutations(range(7), 2)))
    ends, known = rng.permutation(pairs)[: rng.integers(1, 20)], rng.random(7) < 0.2
    loops = Loops.of(ends, known)

    incidence = (np.eye(7)[ends[:, 1]] - np.eye(7)[ends[:, 0]])[:, ~known]
    assert not (loops.signs @ incidence).any()
    assert len(loops.signs) == len(ends) - np.linalg.matrix_rank(incidence)
    np.testing.assert_array_equal(loops.signs[:, loops.closing], np.eye(len(loops.closing)))

    _, group = connected_components(coo_array((np.ones(len(ends)), ends.T), shape=(7, 7)), False)
    np.testing.assert_array_equal(known[loops.root], np.isin(group, group[known]))
