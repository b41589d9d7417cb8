"""LEAR, the usual linear benchmark for electricity prices."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xthief.arrays import Floats, Ints
from xthief.exceptions import require
from xthief.experts.history import History
from xthief.experts.protocol import Batched
from xthief.experts.scikit import quietly


@dataclass
class LEAR(Batched):
    """The lasso-estimated autoregression of Lago et al. (2021). Needs the extra `experts`.

    Each node has a lasso on all prices of 1, 2, 3 and 7 days ago, all regressors of today,
    yesterday and a week ago, and the weekday. Each column is scaled by its median and median
    absolute deviation in the window, and passed through asinh. The penalty minimises the corrected
    AIC along the lasso path. It is fitted on the `window` of `backtest`, every `refit` days.
    """

    own_window: ClassVar[bool] = False
    task_days: ClassVar[int] = 28

    def __post_init__(self) -> None:
        require("sklearn", "experts", "LEAR")

    def forecast(self, history: History, rows: Ints) -> Floats:
        """Forecast the mean over each node, (row, node)."""
        result = np.empty((len(rows), history.averaging.shape[1]))
        gap, week = history.gap, history.gap + -history.gap % history.schedule.lags
        recent = range(gap, gap + min(3, history.schedule.lags))
        for row, mask in history.fits(rows):
            training = history.training(row, history.schedule.window)
            both, old = np.concatenate([training, rows[mask]])[:, None], len(training)
            lagged = [
                history.prices[both - np.unique([*recent, week])],
                history.regressors[both - [0, gap, week] if gap != week else both - [0, gap]],
            ]
            x = np.hstack([values.reshape(len(both), -1) for values in lagged])
            centre, spread = _median_and_spread(x[:old])
            x = np.hstack([np.arcsinh((x - centre) / spread), history.weekdays(both[:, 0])])
            x -= x[:old].mean(axis=0)
            y = history.prices[training] @ history.averaging
            centre, spread = _median_and_spread(y)
            y = np.arcsinh((y - centre) / spread)
            scaled = y.mean(axis=0) + x[old:] @ _lasso(x[:old], y - y.mean(axis=0))
            # sinh would turn a wild extrapolation into an astronomical price.
            scaled = scaled.clip(y.min(axis=0) - 1, y.max(axis=0) + 1)
            result[mask] = centre + np.where(np.isinf(spread), 0, spread) * np.sinh(scaled)
        return result


def _median_and_spread(values: Floats) -> tuple[Floats, Floats]:
    """Robust moments of each column. The spread of a constant one is infinite, to scale it to 0."""
    centre = np.median(values, axis=0)
    distance = np.abs(values - centre)
    spread, least = np.median(distance, axis=0) / 0.6745, 1e-9 * np.abs(values).max(axis=0)
    spread = np.where(spread > least, spread, distance.mean(axis=0))
    return centre, np.where(spread > least, spread, np.inf)


def _lasso(x: Floats, y: Floats) -> Floats:
    """The lasso's slopes (feature, node) at the least corrected AIC, for centred data."""
    from sklearn.linear_model import lars_path_gram

    n, gram = len(x), x.T @ x
    slopes = []
    for moment, total in zip(y.T @ x, np.vecdot(y.T, y.T), strict=True):
        # The path warns whenever it drops one of two collinear columns, such as solar at night.
        with quietly():
            path = lars_path_gram(moment, gram, n_samples=n, method="lasso", max_iter=min(n, 500))[
                2
            ]
        squares = np.maximum(total - 2 * moment @ path + np.vecdot(path.T, path.T @ gram), 1e-12)
        k = np.count_nonzero(path, axis=0) + 1
        criterion = np.log(squares) + 2 * k / np.maximum(n - k - 1, 1e-9)
        slopes.append(path[:, criterion.argmin()])
    return np.column_stack(slopes)
