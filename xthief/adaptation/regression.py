"""A rolling ridge regression, refitted for every day on the days before it."""

import numpy as np

from xthief.arrays import Floats
from xthief.panel.timeline import Timeline, ratio
from xthief.solver.threads import in_slices

HALFLIFE = 364
# Each coefficient is shrunk as if its regressor had explained nothing on this many more days.
PRIOR_DAYS = 14
# Regressors are scaled like the target. The penalty takes each to be at least this large.
_SMALLEST = 0.1
_DAYS_AT_ONCE = 64


def predict(
    timeline: Timeline, regressors: Floats, target: Floats, weights: Floats, window: int | None
) -> Floats:
    """Predict each day's `target` (day, period) from its `regressors` (day, regressor, period).

    All periods share one set of coefficients. Unknown targets are left out, and without any
    the prediction is 0.
    """
    return (coefficients(timeline, regressors, target, weights, window)[:, None] @ regressors)[:, 0]


def coefficients(
    timeline: Timeline, regressors: Floats, target: Floats, weights: Floats, window: int | None
) -> Floats:
    """The coefficients (day, regressor) with which `predict` forecasts each day."""
    (days, size, periods), known = regressors.shape, ~np.isnan(target)
    weights, target = np.where(known, weights, 0.0) / periods, np.where(known, target, 0.0)
    # Each day's X'X, with X'y as a last column.
    daily, solved = np.empty((days, size, size + 1)), np.empty((days, size))

    def multiply(rows: slice) -> None:
        both = np.concatenate([regressors[rows], target[rows, None]], axis=1)
        both *= weights[rows, None]
        np.matmul(regressors[rows], both.mT, out=daily[rows])

    def solve(rows: slice) -> None:
        solved[rows] = np.linalg.solve(gram[rows], moment[rows])[..., 0]

    in_slices(multiply, days, _DAYS_AT_ONCE)
    gram, moment = np.split(timeline.total(daily, HALFLIFE, window), [size], axis=2)

    # The penalty uses a regressor's daily sum of squares on the days when it is not zero. A mean
    # over all days would leave a rare regressor almost unshrunk after its first appearance.
    diagonal = np.einsum("tii->ti", gram)
    squares = timeline.total(daily.diagonal(axis1=1, axis2=2) ** 2, HALFLIFE, window)
    diagonal += PRIOR_DAYS * np.fmax(ratio(squares, diagonal), _SMALLEST**2)
    in_slices(solve, days, _DAYS_AT_ONCE)
    return solved
