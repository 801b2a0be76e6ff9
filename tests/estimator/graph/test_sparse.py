import numpy as np
import pytest
from scipy import sparse

from hwsync.estimator.graph.dissection import Dissection
from hwsync.estimator.graph.sparse import SparseCholesky


@pytest.mark.parametrize(("hubs", "reach"), [(0, 20), (3, 20), (0, 2), (0, 390)])
def test_a_chain_with_hubs_or_gaps_and_a_knot_equal_the_dense_inverse(hubs, reach):
    rng, size = np.random.default_rng(hubs), 400
    near = rng.integers(size - hubs - reach, size=(900, 1)) + rng.integers(reach, size=(900, 4))
    columns = rng.permutation(size)[np.c_[near + hubs, np.tile(np.arange(hubs), (900, 1))]]
    rows = np.zeros((900, size))
    np.put_along_axis(rows, columns, rng.standard_normal(columns.shape), axis=1)
    matrix = rows.T @ rows + np.eye(size)
    plan = Dissection(sparse.csr_array(1.0 * (matrix != 0)))
    assert len(plan.fronts) > 2
    factor, inverse = SparseCholesky(sparse.csr_array(matrix), plan), np.linalg.inv(matrix)
    values = rng.standard_normal((size, 2))
    np.testing.assert_allclose(factor.solve(values), inverse @ values, atol=1e-10)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    columns[:, 0] = -1
    expected = np.pad(inverse, (0, 1))[columns[:, :, None], columns[:, None]]
    np.testing.assert_allclose(factor.blocks(columns), expected, atol=1e-10)
