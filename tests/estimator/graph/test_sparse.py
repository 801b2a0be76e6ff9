import numpy as np
import pytest
from scipy import sparse

from hwsync.estimator.graph.sparse import BandCholesky


@pytest.mark.parametrize("hubs", [0, 3])
def test_a_band_with_a_border_equals_the_dense_inverse(hubs):
    rng, size = np.random.default_rng(hubs), 400
    near = (rng.integers(size - hubs - 20, size=(900, 1)) + rng.integers(20, size=(900, 4))) + hubs
    columns = rng.permutation(size)[np.c_[near, np.tile(np.arange(hubs), (900, 1))]]
    rows = np.zeros((900, size))
    np.put_along_axis(rows, columns, rng.standard_normal(columns.shape), axis=1)
    matrix = rows.T @ rows + np.eye(size)
    factor, inverse = BandCholesky(*[sparse.csr_array(matrix)] * 2), np.linalg.inv(matrix)
    values = rng.standard_normal((size, 2))
    np.testing.assert_allclose(factor.solve(values), inverse @ values, atol=1e-10)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    columns[:, 0] = -1
    expected = np.pad(inverse, (0, 1))[columns[:, :, None], columns[:, None]]
    np.testing.assert_allclose(factor.blocks(columns), expected, atol=1e-10)
