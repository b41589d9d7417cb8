"""The past errors of one coherent forecast, and the size of error to expect from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xthief.adaptation import magnitude
from xthief.adaptation.magnitude import MONTH, Magnitude
from xthief.arrays import Floats
from xthief.panel.timeline import HALFLIVES, Timeline, average, ratio

# Errors below this fraction of the observations are rounding, and count as zero.
_ROUNDING = 1e-11
# How many cycles before t - gap the statistics of day t depend on.
LOOKBACK = magnitude.LOOKBACK + HALFLIVES * MONTH


@dataclass(frozen=True)
class ForecastHistory:
    """Forecasts and observations of shape (day, period), NaN where unknown."""

    timeline: Timeline
    forecast: Floats
    observed: Floats

    @cached_property
    def errors(self) -> Floats:
        """Forecast minus observed."""
        errors = self.forecast - self.observed
        rounding = average(np.abs(errors)) <= _ROUNDING * average(np.abs(self.observed))
        return errors * ~rounding

    @cached_property
    def mae(self) -> Magnitude:
        """Each day's mean absolute error."""
        return Magnitude(self.timeline, self.errors)

    @property
    def capped_errors(self) -> Floats:
        """The errors, with outlying days scaled down."""
        return self.mae.capped

    @cached_property
    def scale(self) -> Floats:
        """The mean absolute error to expect, as (day, 1), from the last days, week and month."""
        return average(np.hstack([self.mae.mean(halflife) for halflife in (2, 7, MONTH)]))

    @cached_property
    def scaled_errors(self) -> Floats:
        """The capped errors divided by `scale`. NaN on a day when the regime changed."""
        return np.where(self.mae.surprising, np.nan, ratio(self.capped_errors, self.scale))

    @cached_property
    def profile(self) -> Floats:
        """Each period's recent mean absolute error, relative to the whole day's."""
        sizes = self.timeline.mean(np.abs(self.capped_errors), MONTH)
        return np.nan_to_num(ratio(sizes, average(sizes)), nan=1)

    @cached_property
    def period_scale(self) -> Floats:
        """The size of error to expect for each period: `scale` times the daily `profile`."""
        # A period that has been exact, such as solar before dawn, may not stay so.
        return self.scale * (0.2 + 0.8 * self.profile)

    @cached_property
    def last_observed(self) -> Floats:
        """The final value of the latest known day, as (day, 1)."""
        return self.timeline.latest(last_known(self.observed))

    def fade(self, halflife: float) -> Floats:
        """A weight for each period: 1 for the first, and halving every `halflife` periods."""
        return np.exp2(-np.arange(self.forecast.shape[1]) / halflife)


def last_known(values: Floats) -> Floats:
    """The last value of each day that is not NaN, as (day, 1)."""
    backwards = values[:, ::-1]
    return np.take_along_axis(backwards, np.isnan(backwards).argmin(axis=1)[:, None], 1)
