"""Statistics that compare each day of one series, prices or a regressor, with its earlier days."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xthief.arrays import Bools, Floats
from xthief.panel.timeline import Timeline, ratio
from xthief.screening.signs import FEWEST_DAYS, MONTH, monthly_median, range_of, same_as_earlier


def in_any_period(holds: Bools) -> Bools:
    """The days of (day, period) on which something holds at least once."""
    return np.logical_or.reduce(holds, axis=1)


@dataclass(frozen=True, eq=False)
class Series:
    """Values (day, period), NaN where unknown. Each statistic has the day as its first axis."""

    timeline: Timeline
    values: Floats

    @cached_property
    def count(self) -> Floats:
        """The number of values."""
        return (~np.isnan(self.values)).sum(axis=1).astype(float)

    @cached_property
    def size(self) -> Floats:
        """The largest absolute value."""
        return np.fmax.reduce(np.abs(self.values), axis=1)

    @cached_property
    def usual_size(self) -> Floats:
        """The usual `size` of the days that are not zero throughout."""
        return self.usual(np.where(self.size > 0, self.size, np.nan))

    @cached_property
    def varies(self) -> Bools:
        """Whether the day has more than one distinct value."""
        return range_of(self.values) > 1e-9 * self.size

    @cached_property
    def distinct(self) -> Floats:
        """The number of distinct values."""
        return (np.diff(np.sort(self.values)) > 0).sum(axis=1) + np.sign(self.count)

    @cached_property
    def month_high(self) -> Floats:
        """The largest `size` of the month before."""
        return np.fmax.reduce(self.before(self.size), axis=1)

    @cached_property
    def saturates(self) -> Bools:
        """Whether the series often reaches the very same maximum, as a cloud cover does."""
        new = self.varies & ~in_any_period(self.same_as)
        return self.share(self.size == self.month_high, new, 3 * MONTH) > 0.12

    @cached_property
    def same_as(self) -> Bools:
        """Whether the day equals each day of the month before, as (day, age - 1)."""
        return same_as_earlier(self.timeline, self.values)

    def before(self, values: Floats, days: int = MONTH) -> Floats:
        """The values of the days before each day, latest first along a new second axis."""
        return self.timeline.lags(values, 1 + np.arange(days))

    def usual(self, values: Floats) -> Floats:
        """The median of a daily statistic over the month before. NaN with too few days."""
        return monthly_median(self.timeline, values)

    def share(self, holds: Bools, among: Bools, days: int = MONTH) -> Floats:
        """How often something held on the days before, `among` some of them. NaN with too few."""
        numbers, among = self.timeline.days, among.reshape(-1, *[1] * (holds.ndim - 1))
        start = np.searchsorted(numbers, numbers - days)

        def count(mask: Bools) -> Floats:
            earlier = mask.cumsum(axis=0, dtype=float) - mask
            return earlier - earlier[start]

        total = count(among)
        return ratio(count(holds & among), np.where(total >= FEWEST_DAYS, total, 0))

    def age_of_run(self, holds: Bools, starts: Bools) -> Floats:
        """The days since the first of `starts` in an unbroken run of `holds`. Otherwise NaN.

        A day without values does not break a run.
        """
        rows = np.arange(len(holds))
        broken = np.maximum.accumulate(np.where(holds | (self.count == 0), -1, rows))
        next_start = np.minimum.accumulate(np.where(starts, rows, len(rows))[::-1])[::-1]
        first = next_start[np.minimum(broken + 1, rows)]
        days = self.timeline.days
        return np.where(holds & (first <= rows), days - days[np.minimum(first, rows)], np.nan)
