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
_CASES_AT_ONCE = 64


def predict(
    timeline: Timeline, regressors: Floats, target: Floats, weights: Floats, window: int | None
) -> Floats:
    """Predict `target` (day, series, period) from `regressors` (day, series, regressor, period).

    All periods of a series share one set of coefficients. Unknown targets are left out, and
    without any the prediction is 0.
    """
    return fitted(coefficients(timeline, regressors, target, weights, window), regressors)


def fitted(slopes: Floats, regressors: Floats) -> Floats:
    """The values of a regression with these `coefficients`."""
    return (slopes[..., None, :] @ regressors)[..., 0, :]


def coefficients(
    timeline: Timeline, regressors: Floats, target: Floats, weights: Floats, window: int | None
) -> Floats:
    """The coefficients (day, series, regressor) with which `predict` forecasts each day."""
    (days, series, size, periods), known = regressors.shape, ~np.isnan(target)
    weights, target = np.where(known, weights, 0.0) / periods, np.where(known, target, 0.0)
    # Each day's X'X, with X'y as a last column.
    daily, solved = np.empty((days, series, size, size + 1)), np.empty((days, series, size))
    step = max(_CASES_AT_ONCE // series, 1)

    def multiply(rows: slice) -> None:
        both = np.concatenate([regressors[rows], target[rows, :, None]], axis=2)
        both *= weights[rows, :, None]
        np.matmul(regressors[rows], both.mT, out=daily[rows])

    def solve(rows: slice) -> None:
        solved[rows] = np.linalg.solve(gram[rows], moment[rows])[..., 0]

    in_slices(multiply, days, step)
    gram, moment = np.split(timeline.total(daily, HALFLIFE, window), [size], axis=-1)

    # The penalty uses a regressor's daily sum of squares on the days when it is not zero. A mean
    # over all days would leave a rare regressor almost unshrunk after its first appearance.
    diagonal = np.einsum("...ii->...i", gram)
    squares = timeline.total(daily.diagonal(axis1=-2, axis2=-1) ** 2, HALFLIFE, window)
    diagonal += PRIOR_DAYS * np.fmax(ratio(squares, diagonal), _SMALLEST**2)
    in_slices(solve, days, step)
    return solved
