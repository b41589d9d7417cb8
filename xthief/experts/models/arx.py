"""A linear autoregression with regressors, for each node."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from xthief.arrays import Floats


@dataclass
class ARX:
    """Linear regression with an intercept, by least squares.

    Leading axes are fitted at once, so all nodes take one call. Rows whose target is NaN are
    left out.

    Parameters
    ----------
    ridge
        The penalty on the squared slopes. The default is as strong as one row of data: it
        stabilises collinear features and short windows, and hardly matters on long ones.
    """

    ridge: float = 1.0
    batched: ClassVar[bool] = True

    def fit(self, features: Floats, target: Floats) -> Self:
        """Learn from features (..., row, feature) and their target (..., row)."""
        missing = np.isnan(target)
        rows = np.empty((*target.shape[:-1], features.shape[-1] + 2, target.shape[-1]))
        rows[..., :-2, :], rows[..., -2, :], rows[..., -1, :] = features.swapaxes(-1, -2), 1, target
        rows.swapaxes(-1, -2)[missing] = 0
        gram = rows @ rows.swapaxes(-1, -2)
        penalty = np.diag([max(self.ridge, 1e-8)] * features.shape[-1] + [1e-12])
        self.coefficients_ = np.linalg.solve(gram[..., :-1, :-1] + penalty, gram[..., :-1, -1:])
        return self

    def predict(self, features: Floats) -> Floats:
        """Predict the target of each row."""
        slopes, intercept = self.coefficients_[..., :-1, :], self.coefficients_[..., -1, :]
        return (features @ slopes)[..., 0] + intercept
