"""One autoregression for all series (Montero-Manso and Hyndman 2021)."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xthief.arrays import Floats
from xthief.experts.series.level import Fit, Level, SeriesModel

_LAGGED_SEASONS, _LEARNT_SEASONS = 4, 8
# Long seasons get fewer lags, and short ones more times to learn from.
_MOST_LAGS, _FEWEST_TIMES = 105, 100
_FEWEST_ROWS_OF_A_LAG, _MOST_ROWS = 20, 100_000
# In units of a series' mean change over a season: below these, all rows count alike.
_SMALL_LAGS, _SMALL_ERROR = 0.5, 0.3


@dataclass
class Shared(SeriesModel):
    """A regression of each value on the four seasons before it, with one set of coefficients.

    Each series is measured from the mean of its last season, in units of its mean change over a
    season. The loss is the absolute error, so intermittent series are left out. There is no
    forecast if the series are too few to learn from.
    """

    def fit(self, level: Level) -> Fit:
        """Forecast the next `steps` of a level."""
        season, values = level.season, level.values
        fit = Fit(np.full((len(values), level.steps), np.nan), np.full(values.shape, np.nan))
        lags = season * min(_LAGGED_SEASONS, max(_MOST_LAGS // season, 1)) + 1
        unit = level.mean(np.abs(values[:, season:] - values[:, :-season]))
        suits = (level.count >= 2 * season + 2) & (unit > 0) & ~level.is_intermittent
        for origin in np.split(np.arange(len(values)), level.origins):
            rows = origin[suits[origin]]
            if len(rows):
                scaled = _fit(values[rows] / unit[rows, None], season, lags, level.steps)
                for result, part in zip((fit.forecast, fit.errors), scaled, strict=False):
                    result[rows] = part * unit[rows, None]
        return fit


def _fit(y: Floats, season: int, lags: int, steps: int) -> tuple[Floats, ...]:
    """The forecasts and the errors, or nothing if there are too few rows."""
    start, time = np.isnan(y).argmin(axis=1)[:, None], np.arange(-lags, y.shape[1])
    recent = min(max(_LEARNT_SEASONS * season, _FEWEST_TIMES // len(y)), _MOST_ROWS // len(y))
    is_learnt = time[lags:] >= np.maximum(start + season, y.shape[1] - recent)
    if is_learnt.sum() < _FEWEST_ROWS_OF_A_LAG * lags:
        return ()
    # The lags before a series begins repeat its first season.
    y = np.take_along_axis(y, np.where(time < start, start + (time - start) % season, time), 1)
    windows = sliding_window_view(y, lags + 1, axis=1)[is_learnt]
    features, base = _features(windows[:, :-1], season)
    target = windows[:, -1] - base
    coefficients = _least_absolute(features, target)
    errors = np.full(is_learnt.shape, np.nan)
    errors[is_learnt] = features @ coefficients - target

    path = np.hstack([y[:, -lags:], np.empty((len(y), steps))])
    for step in range(steps):
        features, base = _features(path[:, step : step + lags], season)
        path[:, step + lags] = base + features @ coefficients
    return path[:, lags:], errors


def _features(lagged: Floats, season: int) -> tuple[Floats, Floats]:
    """The lags less the mean of the last season, with a constant, and that mean."""
    base = lagged[:, -season:].mean(axis=1)
    return np.column_stack([lagged - base[:, None], np.ones(len(lagged))]), base


def _least_absolute(features: Floats, target: Floats) -> Floats:
    """Three rounds of reweighted least squares, with a small ridge."""
    rows, size = features.shape
    weights = 1 / np.fmax(np.sqrt(np.vecdot(features, features) / size), _SMALL_LAGS)
    for _ in range(3):
        weighted = features.T * weights
        gram = weighted @ features
        ridge = 10 * np.trace(gram) / size / rows
        coefficients = np.linalg.solve(gram + ridge * np.eye(size), weighted @ target)
        weights = 1 / np.fmax(np.abs(target - features @ coefficients), _SMALL_ERROR)
    return np.asarray(coefficients)
