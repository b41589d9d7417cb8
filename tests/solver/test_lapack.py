import numpy as np
import pytest

from xthief.solver.lapack import cholesky, substitute


@pytest.mark.parametrize(("p", "k"), [(1, 3), (2, 1), (70, 9)])
def test_against_numpy(p, k):
    rng = np.random.default_rng(0)
    errors, sides = rng.normal(size=(2, 3, p, 200)), rng.normal(size=(2, 3, p, k))
    matrices = errors @ errors.swapaxes(-1, -2)
    factors, solved = matrices.copy(), sides.copy()
    cholesky(factors)
    np.testing.assert_allclose(
        np.triu(factors), np.linalg.cholesky(matrices, upper=True), atol=1e-12
    )
    substitute(factors, solved, transposed=True)
    substitute(factors, solved, transposed=False)
    np.testing.assert_allclose(matrices @ solved, sides, atol=1e-12)


def test_a_failure_marks_its_own_matrix_only():
    stack = np.array([[[1.0, 2], [2, 1]], [[4, 0], [0, 9]]])
    cholesky(stack)
    np.testing.assert_array_equal(stack.diagonal(0, 1, 2), [[1, 0], [2, 3]])
