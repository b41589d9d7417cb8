"""What a model of many series gets and returns: one level of them, and its fit."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from xthief.arrays import Bools, Floats
from xthief.covariance.moments import divide
from xthief.experts.series.season import repeated, seasonal_factors

# A series is intermittent if more than this share of its values are next to nothing.
_IDLE_SHARE, _NEXT_TO_NOTHING = 0.15, 0.02


def known_mean(values: Floats, axis: int | tuple[int, ...]) -> Floats:
    """The mean of the values that are not NaN, or 0 if there is none."""
    return divide(np.nansum(values, axis=axis), np.sum(~np.isnan(values), axis=axis, dtype=float))


@dataclass(frozen=True, eq=False)
class Level:
    """The blocks of one length of some series, counted back from the origin."""

    values: Floats
    """(series, time): the mean of each block. NaN before a series begins, and nowhere else."""
    season: int
    steps: int
    """How many blocks to forecast."""
    origins: int = 1
    """In a backtest, the series stand once for each origin, and may not learn from later ones."""

    @cached_property
    def known(self) -> Bools:
        """(series, time): whether a series has begun."""
        return ~np.isnan(self.values)

    @cached_property
    def count(self) -> Floats:
        """The number of values of each series."""
        return np.asarray(self.known.sum(axis=1, dtype=float))

    def mean(self, values: Floats) -> Floats:
        """The mean of each series over the times at which some values are not NaN, or 0."""
        return known_mean(values, 1)

    @cached_property
    def size(self) -> Floats:
        """The mean absolute value of each series."""
        return self.mean(np.abs(self.values))

    @cached_property
    def offset(self) -> Floats:
        """(series, 1): what makes a series positive, so that its season can be a factor.

        For one that is ever negative it is so large that the factors act as differences.
        """
        lowest = np.fmin.reduce(self.values, axis=1)
        offset = np.where(lowest < 0, 1000 * self.size - lowest, _NEXT_TO_NOTHING * self.size)
        return np.where(offset > 0, offset, 1)[:, None]

    @cached_property
    def factors(self) -> Floats:
        """(series, time): the seasonal factors of the past and of the steps to forecast."""
        factors = seasonal_factors(self.values + self.offset, self.season)
        return repeated(factors, -self.values.shape[1], self.steps)

    @cached_property
    def adjusted(self) -> Floats:
        """(series, time): the values with their offset, and without their season."""
        return (self.values + self.offset) / self.factors[:, : -self.steps]

    @cached_property
    def _is_idle(self) -> Bools:
        return np.abs(self.values) <= _NEXT_TO_NOTHING * self.size[:, None]

    @cached_property
    def is_intermittent(self) -> Bools:
        """Whether a series is often next to nothing, at times that its season does not explain."""
        unexplained = self._is_idle & (self.factors[:, : -self.steps] > 0.25)
        return np.asarray(unexplained.sum(axis=1) > _IDLE_SHARE * self.count)

    @cached_property
    def ceiling(self) -> Floats:
        """(series, 1): twice the peak of one that is often idle, whose season may be chance."""
        is_often_idle = self._is_idle.sum(axis=1) > _IDLE_SHARE * self.count
        peak = np.fmax.reduce(np.abs(self.values), axis=1)
        return np.where(is_often_idle, 2 * peak, np.inf)[:, None]

    @cached_property
    def slope(self) -> Floats:
        """The slope of a line through each adjusted series, shrunk if it has under two seasons.

        The rare values of an intermittent series would tilt it by chance, so that has none.
        """
        time = np.where(self.known, np.arange(self.values.shape[1]), np.nan)
        time -= self.mean(time)[:, None]
        slope = divide(self.mean(time * self.adjusted), self.mean(time**2))
        trust = (self.count / max(2 * self.season, 4)).clip(max=1) ** 2
        return np.where(self.is_intermittent, 0, slope * trust)

    def variance(self, errors: Floats) -> Floats:
        """The variance of some errors, from their mean absolute value unless they are lumpy."""
        robust = np.pi / 2 * self.mean(np.abs(errors)) ** 2
        return np.where(self.is_intermittent, self.mean(errors**2), robust)


class Fit(NamedTuple):
    """A model's forecast of one level."""

    forecast: Floats
    """(series, step). NaN for a series that the model does not suit."""
    errors: Floats
    """(series, time): the in-sample errors one step ahead, or NaN."""
    rate: Floats | None = None
    """(series,): how far the level of a smoothing follows an error."""


class SeriesModel(ABC):
    """An expert that is fitted to all series at once, and anew at every origin.

    Its attributes are those of `Batched`. It is too fast to `remember` anything.
    """

    own_window: ClassVar[bool] = False
    task_days: ClassVar[int] = 728
    pooled: ClassVar[bool] = False
    remember: object = None

    @abstractmethod
    def fit(self, level: Level) -> Fit:
        """Forecast the next `steps` of a level."""
