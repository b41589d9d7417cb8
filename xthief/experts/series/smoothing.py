"""Exponential smoothing of seasonally adjusted series: with a drift, and with a damped trend.

No rate is optimised. A grid of them runs on all series at once, and each series averages the
forecasts by their likelihood, which is both faster and more accurate.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from xthief.arrays import Floats
from xthief.experts.series.level import Fit, Level, SeriesModel
from xthief.experts.series.season import likelihood_weights

_LEVEL_RATES = (0.02, 0.06, 0.12, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0)
# An error moves the trend by no more than this many mean absolute changes would.
_LARGEST_STEP = 1.5
_FIRST_VALUES = 3


class Rates(NamedTuple):
    """The parameters of the smoothing, each of shape (candidate or 1, series or 1)."""

    level: Floats
    trend: Floats
    damping: Floats
    drift: Floats
    """The share of the slope of the whole series that is added in each step."""


@dataclass
class Smoothing(SeriesModel):
    """The Theta method (Assimakopoulos and Nikolopoulos 2000).

    That is simple exponential smoothing, with about half the linear trend as a drift.
    """

    def fit(self, level: Level) -> Fit:
        """Forecast the next `steps` of a level."""
        return _averaged(level, [(a, 0, 0, d) for a, d in product(_LEVEL_RATES, (0.35, 0.75))])


@dataclass
class Damped(SeriesModel):
    """Exponential smoothing with a damped trend (Gardner and McKenzie 1985)."""

    def fit(self, level: Level) -> Fit:
        """Forecast the next `steps` of a level."""
        grid = product(_LEVEL_RATES, (0.04, 0.2), (0.8, 0.92, 0.98))
        return _averaged(level, [(a, a * b, damping, 0) for a, b, damping in grid])


def _averaged(level: Level, grid: list[tuple[float, float, float, float]]) -> Fit:
    """Average the forecasts of some rates by their likelihood.

    That is Laplace's. Intermittent series get the normal one, which is highest near their mean.
    """
    rates = Rates(*np.array(grid).T[..., None])
    last, trend, loss = _filter(level, rates)
    weights = likelihood_weights(loss, np.where(level.is_intermittent, 0.5, 1) * level.count)
    usual = Rates(*(rate.T @ weights for rate in rates))
    steps = np.arange(1, level.steps + 1)
    forecast = (weights * last).sum(axis=0)[:, None] + (usual.drift * level.slope).T * steps
    forecast += (weights * trend).T @ np.cumsum(rates.damping**steps, axis=1)

    predicted = np.empty(level.values.shape[::-1])
    _filter(level, usual, predicted)
    errors = predicted.T - level.adjusted
    errors[np.arange(len(errors)), level.known.argmax(axis=1)] = np.nan
    forecast = forecast * level.factors[:, -level.steps :] - level.offset
    forecast = forecast.clip(-level.ceiling, level.ceiling)
    return Fit(forecast, errors * level.factors[:, : -level.steps], usual.level[0])


def _filter(
    level: Level, rates: Rates, predicted: Floats | None = None
) -> tuple[Floats, Floats, Floats]:
    """The last level and trend, and the total loss, each (candidate, series).

    `predicted` (time, series) is filled with the first candidate's forecasts one step ahead.
    """
    y, squared = level.adjusted, np.flatnonzero(level.is_intermittent)
    first = level.known.argmax(axis=1)[:, None] + np.arange(_FIRST_VALUES)
    start = np.take_along_axis(y, first.clip(max=y.shape[1] - 1), axis=1).mean(axis=1)
    # Three values say little about an intermittent series.
    start[squared] = level.mean(level.values + level.offset)[squared]
    state = np.tile(np.nan_to_num(start), (len(rates.level), 1))
    trend, loss = np.zeros((2, *state.shape))
    drift, has_trend = rates.drift * level.slope, rates.trend.any()
    largest = _LARGEST_STEP * level.mean(np.abs(np.diff(y)))
    # A time whose factor is tiny, such as a closed Sunday, says little about the level.
    trust = np.where(level.is_intermittent, 1, 4)[:, None]
    gains = (trust * level.factors[:, : -level.steps]).clip(max=1) * level.known
    by_time = (np.ascontiguousarray(x.T) for x in (np.nan_to_num(y), level.known, gains))
    for time, (values, known, gain) in enumerate(zip(*by_time, strict=True)):
        if has_trend:
            trend *= rates.damping
            state += trend
        else:
            state += drift * known
        if predicted is not None:
            predicted[time] = state[0]
        error = (values - state) * gain
        state += rates.level * error
        if has_trend:
            trend += rates.trend * np.minimum(np.maximum(error, -largest), largest)
        np.abs(error, out=error)
        if len(squared):
            error[:, squared] **= 2
        loss += error
    return state, trend, loss
