"""The recent size of a series, robust both to single spikes and to lasting changes of regime.

A moving average takes weeks to follow errors that grow or shrink a hundredfold, and everything
that is scaled by it is wrong meanwhile. So each day gets a regime: the median size of the last
three days. Averages leave out the days whose regime is far from the present one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xthief.arrays import Bools, Floats
from xthief.panel.timeline import HALFLIVES, Timeline, average, median, ratio

MONTH = 28
# No day counts for more than this many ordinary days of its regime.
OUTLIER_CAP = 20
# Two regimes differ if one's size is this many times the other's.
_REGIME_RATIO = 8
# So many days of zeros in a row are a regime of their own. Fewer are ordinary days.
_ZERO_DAYS = 7
# How many cycles before an average's oldest day its result depends on.
LOOKBACK = 2 * MONTH


@dataclass(frozen=True)
class Magnitude:
    """The mean absolute value of each day of `values` (day, period), and its recent averages."""

    timeline: Timeline
    values: Floats

    @cached_property
    def _size(self) -> Floats:
        return average(np.abs(self.values))[:, 0]

    @cached_property
    def _month(self) -> Floats:
        """The sizes of each day and those before it, (day, age), with NaN in place of zero."""
        return self.timeline.lags(np.where(self._size > 0, self._size, np.nan), np.arange(MONTH))

    @cached_property
    def _regime(self) -> Floats:
        """The median of the last three sizes up to each day, or zero after a week of zeros."""
        known = ~np.isnan(self._month)
        last = np.where(known.cumsum(axis=1) <= 3, self._month, np.nan)
        regime = np.where(known.sum(axis=1) == 2, np.fmin.reduce(last, axis=1), median(last)[:, 0])
        week = self.timeline.lags(self._size, np.arange(_ZERO_DAYS))
        return np.where(np.fmax.reduce(week, axis=1) == 0, 0.0, regime)

    @cached_property
    def _cap(self) -> Floats:
        """The factor that brings each day down to `OUTLIER_CAP` times its regime's median."""
        other = _differ(self.timeline.lags(self._regime, np.arange(MONTH)), self._regime[:, None])
        usual = median(np.where(other, np.nan, self._month))[:, 0]
        return np.fmin(ratio(OUTLIER_CAP * usual, self._size), 1)

    @cached_property
    def capped(self) -> Floats:
        """The values, with outlying days scaled down so that they cannot dominate a mean."""
        return self.values * self._cap[:, None]

    @cached_property
    def surprising(self) -> Bools:
        """Whether each day's regime differs from that of the last day known before it, (day, 1)."""
        return _differ(self._regime, self.timeline.latest(self._regime))[:, None]

    @cached_property
    def settled(self) -> Bools:
        """Whether the last three known days share a regime, without a sudden drop, (day, 1)."""
        regimes, size = self.timeline.recent(self._regime, 3), self.timeline.latest(self._size)
        changed = _differ(regimes, regimes[:, :1]).any(axis=1)
        return ~(changed | (regimes[:, 0] > _REGIME_RATIO * size))[:, None]

    def mean(self, halflife: int) -> Floats:
        """The exponentially weighted mean (day, 1) of the known sizes of the present regime."""
        days = HALFLIVES * halflife
        sizes, regimes = (
            self.timeline.recent(x, days) for x in (self._size * self._cap, self._regime)
        )
        used = ~np.isnan(sizes) & ~_differ(regimes, regimes[:, :1])
        weights = np.exp2(-np.arange(days) / halflife)
        return ratio(np.where(used, sizes, 0.0) @ weights, used.astype(float) @ weights)[:, None]


def _differ(regime: Floats, other: Floats) -> Bools:
    return (regime > _REGIME_RATIO * other) | (other > _REGIME_RATIO * regime)
