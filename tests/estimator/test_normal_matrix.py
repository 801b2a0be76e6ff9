import numpy as np
import pytest

from hwsync.estimator.compiling import EXACT, jit
from hwsync.estimator.normal_matrix import factorise, new_matrix, substitute


@jit(**EXACT)
def solve(matrix, stride, size, vectors):
    factorise(matrix, stride, size, size)
    substitute(matrix, stride, size, vectors[0], vectors[1])


@pytest.mark.parametrize("size", [1, 7, 16, 35, 130])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_the_factor_and_the_solution_equal_numpys(precision, size):
    rng, tolerance = np.random.default_rng(size), 300 * np.finfo(precision).eps
    rows, values = rng.standard_normal((3 * size + 5, size)), rng.standard_normal(size)
    normal = rows.T @ rows / len(rows)
    flat, stride = new_matrix(size, 0, precision)
    square, vectors = flat.reshape(-1, stride)[:size, :size], np.zeros((2, stride), precision)
    square[:], vectors[0, :size] = np.triu(normal), values
    solve(flat, stride, size, vectors)
    np.testing.assert_allclose(square, np.linalg.cholesky(normal).T, atol=tolerance)
    np.testing.assert_allclose(vectors[1, :size], np.linalg.solve(normal, values), atol=tolerance)
