"""Many small linear quantile regressions at once, by an interior-point method."""

import numpy as np

from xthief.arrays import Floats

_TOLERANCE, _MOST_STEPS = 1e-4, 50


def quantile_regression(x: Floats, y: Floats, probabilities: Floats) -> Floats:
    """The coefficients (sample, probability, regressor) with the least pinball loss.

    `x` is (sample, row, regressor) and `y` is (sample, row). A row of zeros has no effect.

    The dual problem is to maximise y'a, with X'a = (1 - p) X'1 and 0 <= a <= 1. It is solved by
    Mehrotra's predictor and corrector (Portnoy and Koenker 1997). `over` and `under` are the
    positive and negative parts of the residuals, and the gap to the optimum is
    a'under + (1 - a)'over. The loss ends within a relative 1e-4 of its minimum.
    """
    # Orthonormal regressors keep the steps well conditioned, even if experts are collinear.
    basis, sizes, rotation = np.linalg.svd(x, full_matrices=False)
    kept = sizes > 1e-9 * sizes[:, :1]
    basis = basis * kept[:, None]
    columns, k = np.ascontiguousarray(basis.swapaxes(1, 2)), x.shape[2]
    products = (basis[..., None] * basis[..., None, :]).reshape(*y.shape, k * k)
    unused = np.eye(k) * ~kept[:, None, None]

    beta = np.repeat(y[:, None] @ basis, len(probabilities), axis=1)
    residual = y[:, None] - beta @ columns
    scale = np.abs(residual).mean(axis=-1, keepdims=True)
    scale = np.maximum(scale, 1e-9 * np.abs(y).max(axis=-1)[:, None, None] + 1e-100)
    over, under = np.maximum(residual, 0) + scale / 4, np.maximum(-residual, 0) + scale / 4
    a = np.broadcast_to(1 - probabilities[:, None], residual.shape).copy()
    b = 1 - a  # Updated separately, since 1 - a would round to zero near the bound.
    enough = _TOLERANCE * y.shape[1] * scale * np.minimum(a, b)[..., :1]

    def newton(target: Floats, weight: Floats, inverse: Floats) -> tuple[Floats, Floats]:
        """The changes of beta and of a, from a weighted regression of the target."""
        d_beta = (inverse @ ((weight * target) @ basis)[..., None])[..., 0]
        return d_beta, weight * (target - d_beta @ columns)

    for _ in range(_MOST_STEPS):
        gap = _dot(a, under) + _dot(b, over)
        if not (active := gap > enough).any():
            break
        under_a, over_b = under / a, over / b
        weight = 1 / (under_a + over_b)
        inverse = np.linalg.inv((weight @ products).reshape(*beta.shape, k) + unused)

        # The predictor aims at a gap of zero, and so changes `under` and `over` by these fractions:
        # -1 - d_a / a, and -1 + d_a / b. That gives its step and the gap left without more passes.
        residual = over - under
        d_a = newton(residual, weight, inverse)[1]
        on_a, on_b = d_a / a, d_a / b
        primal = _step(_least(on_a), -_most(on_b))
        dual = _step(-1 - _most(on_a), _least(on_b) - 1)
        cross_under, cross_over = d_a * under * (1 + on_a), d_a * over * (on_b - 1)
        slope, cross = _dot(d_a, residual), (cross_under + cross_over).sum(axis=-1, keepdims=True)
        left = (1 - dual) * gap + (dual - primal) * slope - primal * dual * cross

        # The corrector's target gap comes from how far the predictor got.
        mu = left**3 / gap**2 / (2 * y.shape[1])
        d_under, d_over = (mu + cross_under) / a - under, (mu + cross_over) / b - over
        d_beta, d_a = newton(d_under - d_over, weight, inverse)
        d_under -= under_a * d_a
        d_over += over_b * d_a
        primal = _step(_least(d_a / a), -_most(d_a / b))
        dual = _step(_least(d_under / under), _least(d_over / over))
        primal, dual = primal * active, dual * active
        d_a *= primal
        a += d_a
        b -= d_a
        beta += dual * d_beta
        under += dual * d_under
        over += dual * d_over
    return (beta * (kept / np.where(kept, sizes, 1))[:, None]) @ rotation


def _dot(first: Floats, second: Floats) -> Floats:
    return np.vecdot(first, second)[..., None]


def _least(values: Floats) -> Floats:
    return values.min(axis=-1, keepdims=True)


def _most(values: Floats) -> Floats:
    return values.max(axis=-1, keepdims=True)


def _step(first: Floats, second: Floats) -> Floats:
    """The longest step up to 1 that keeps variables with these least relative changes positive."""
    return 1 / np.maximum(-np.minimum(first, second) / 0.9995, 1)
