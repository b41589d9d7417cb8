"""What a panel's regressors say about the errors of a forecast.

A day that lacks a regressor has larger errors, and a day of scarce supply has a longer upper tail.
Both come from a rolling regression of the forecast on the regressors and on past prices, so no
regressor's name or unit matters.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xthief.adaptation import regression
from xthief.adaptation.history import MONTH, ForecastHistory
from xthief.arrays import Bools, Floats
from xthief.panel.timeline import HALFLIVES, average, ratio

YEAR = 364
# Departures count for at most this many times their usual size.
_CLIP = 8
# A linear regression misses some of what a regressor gives. Chosen on runs without it.
_NONLINEAR = 1.2
# The upper tail's growth for each unit of scarcity, at an ordinary price.
_STRETCH = 1.2


def lookback(gap: int) -> int:
    """How many cycles, ending at t - gap, the results for day t depend on."""
    return 2 * YEAR + HALFLIVES * (MONTH + 7) + 4 * gap + MONTH


@dataclass(frozen=True)
class Fundamentals:
    """A forecast's history, and its screened `regressors` (day, series, regressor, period)."""

    past: ForecastHistory
    regressors: Floats

    @cached_property
    def inflation(self) -> Floats:
        """The factor by which each period's errors grow for lack of the day's missing regressors.

        It compares the recent errors with what they would have been without those regressors. So it
        is known the first time that one is missing.
        """
        past, factor = self.past, np.ones_like(self.past.forecast)
        missing = ~self._covered & (self._covered.cumsum(axis=0) > 0)
        missing &= ~np.isnan(past.forecast).all(axis=-1, keepdims=True)
        for lacking in np.unique(missing[missing.any(axis=-1)], axis=0):
            cases = (missing == lacking).all(axis=-1)
            with_all = regression.fitted(self._coefficients, self._features)
            lost = _NONLINEAR * (with_all - self._fitted(~lacking)) * self._price_scale
            sizes = np.abs(np.stack([past.errors - lost, past.errors], axis=2))
            # Relative to the prices' own swings, so that no single week of spikes decides.
            sizes = np.minimum(ratio(sizes, self._price_scale[..., None]), _CLIP)
            had_them = self._covered[..., None, lacking].all(axis=-1, keepdims=True)
            had = had_them & ~np.isnan(sizes[:, :, :1])
            sums = past.timeline.total(np.where(had, sizes, 0.0), MONTH, YEAR)[cases]
            # One period's errors are few, so the whole day's count as well.
            sums += sums.mean(axis=-1, keepdims=True) / 2
            factor[cases] = np.fmax(ratio(sums[:, 0], sums[:, 1]), 1)
        return factor

    @cached_property
    def stretch(self) -> Floats:
        """The factor on each period's upper tail: 1, but for the year's tightest periods."""
        timeline = self.past.timeline
        excess = np.fmax(self._residual_load - 1, 0)
        # Dividing by the year's mean excess allows for the skew. The highest 2% then exceed 2.
        daily = np.stack([excess.mean(axis=-1), (excess > 0).mean(axis=-1)], axis=-1)
        sums = timeline.total(daily, np.inf, YEAR)
        scarcity = np.clip(excess * (sums[..., 1:] + 2) / (sums[..., :1] + 1) - 1, 0, 1.5)
        # The supply curve is steepest where the forecast is already far above the month's prices.
        month = timeline.mean(average(self.past.observed), MONTH)
        spread = timeline.mean(average(np.abs(self.past.observed - month)), MONTH)
        steepness = np.clip(np.nan_to_num(ratio(self.past.forecast - month, 2 * spread)), 0.7, 2)
        return 1 + _STRETCH * scarcity * steepness

    @cached_property
    def _residual_load(self) -> Floats:
        """The regressors weighted by their effect, in standard deviations of the past year."""
        timeline, values = self.past.timeline, self.regressors
        (count, periods), known = values.shape[2:], ~np.isnan(values)
        daily = np.stack([np.where(known, values, 0.0).sum(axis=-1), known.sum(axis=-1)], axis=-1)
        sums = timeline.total(daily, np.inf, YEAR)
        centred = np.nan_to_num(values - ratio(sums[..., :1], sums[..., 1:]))
        daily = np.concatenate(
            [centred @ centred.mT / periods, centred.var(-1)[..., None]], axis=-1
        )
        moments = timeline.total(daily, np.inf, YEAR)
        products, within_day = moments[..., :count], moments[..., count]

        slopes = self._coefficients[..., :count]
        slopes = np.nan_to_num(ratio(slopes, self._regressor_scale[..., 0]))
        # A fuel price moves the whole supply curve, and says nothing of the place on it.
        slopes = slopes * (within_day > 0.03 * np.einsum("...ii->...i", products))
        days = timeline.total(self._covered.any(axis=-1).astype(float), np.inf, YEAR)
        squares = np.vecdot(regression.fitted(slopes, products), slopes)
        deviation = np.sqrt(np.abs(ratio(squares, np.where(days >= MONTH, days, 0))))
        return np.nan_to_num(ratio(regression.fitted(slopes, centred), deviation[..., None]))

    @cached_property
    def _covered(self) -> Bools:
        """Whether a regressor has three quarters of a day's values, as the experts require."""
        periods = (~np.isnan(self.past.forecast)).sum(axis=-1, keepdims=True)
        return 4 * (~np.isnan(self.regressors)).sum(axis=-1) >= np.maximum(3 * periods, 1)

    @cached_property
    def _usual_prices(self) -> Floats:
        return self.past.timeline.mean(self.past.observed, 7)

    @cached_property
    def _price_scale(self) -> Floats:
        departures = np.abs(self.past.observed - self._usual_prices)
        return self.past.timeline.mean(average(departures), 14)

    @cached_property
    def _departures(self) -> Floats:
        return self.regressors - self.past.timeline.mean(self.regressors, 7)

    @cached_property
    def _regressor_scale(self) -> Floats:
        return self.past.timeline.mean(average(np.abs(self._departures)), MONTH)

    def _scaled(self, prices: Floats) -> Floats:
        return np.clip(ratio(prices - self._usual_prices, self._price_scale), -_CLIP, _CLIP)

    @cached_property
    def _features(self) -> Floats:
        """(day, series, feature, period): the regressors, the last day's, and what prices show."""
        past, timeline = self.past, self.past.timeline
        today = np.clip(ratio(self._departures, self._regressor_scale), -_CLIP, _CLIP)
        weeks = timeline.weekly(past.observed, 4)
        lags = timeline.latest(past.observed), weeks[:, 0], average(weeks, 1)[:, 0]
        midnight = self._scaled(past.last_observed)[..., -1:] * past.fade(today.shape[-1] / 4)
        weekdays = [(timeline.days % 7 == k).astype(float)[:, None, None] for k in (6, 0, 1)]
        others = np.stack(np.broadcast_arrays(*map(self._scaled, lags), midnight, *weekdays), 2)
        features = np.concatenate([today, timeline.latest(today), others], axis=2)
        return np.where(np.isnan(features), 0.0, features)

    def _regress(self, features: Floats) -> Floats:
        target = self._scaled(self.past.forecast)
        return regression.coefficients(self.past.timeline, features, target, np.ones(1), YEAR)

    @cached_property
    def _coefficients(self) -> Floats:
        return self._regress(self._features)

    def _fitted(self, kept: Bools) -> Floats:
        """The regression's values with only some of the regressors."""
        chosen = np.ones(self._features.shape[2], bool)
        chosen[: 2 * len(kept)] = np.tile(kept, 2)
        features = self._features[:, :, chosen]
        return regression.fitted(self._regress(features), features)
