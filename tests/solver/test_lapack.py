import numpy as np
import pytest

from xthief.solver.lapack import cholesky, substitute


@pytest.mark.parametrize("count", [2, 100])
@pytest.mark.parametrize(("p", "k"), [(1, 3), (2, 1), (8, 8), (70, 9)])
def test_against_numpy(p, k, count):
    rng = np.random.default_rng(0)
    errors, sides = rng.normal(size=(count, 3, p, 200)), rng.normal(size=(count, 3, p, k))
    matrices = errors @ errors.swapaxes(-1, -2)
    factors, solved = matrices.copy(), sides.copy()
    cholesky(factors)
    np.testing.assert_allclose(
        np.triu(factors), np.linalg.cholesky(matrices, upper=True), atol=1e-12
    )
    substitute(factors, solved, transposed=True)
    substitute(factors, solved, transposed=False)
    np.testing.assert_allclose(matrices @ solved, sides, atol=1e-12)


@pytest.mark.parametrize("count", [1, 100])
def test_a_failure_marks_its_own_matrix_only(count):
    stack = np.array([[[1.0, 2], [2, 1]], [[4, 0], [0, 9]]] * count)
    cholesky(stack)
    np.testing.assert_array_equal(stack.diagonal(0, 1, 2), [[1, 0], [2, 3]] * count)
