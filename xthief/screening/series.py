"""Statistics that compare each day of prices, or of a regressor, with its own earlier days."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.exceptions import show
from xthief.panel.timeline import Timeline, median, ratio

MONTH = 28
# Fewer earlier days than this do not show what is usual.
FEWEST_DAYS = 5
# What systems write for "no value", besides 999 and the like: the limits of integer types.
_INTEGER_ENDS = [32767, 32768, 65535, 2147483647, 2147483648]
_NINES = [10.0**digits - rest for digits in range(3, 10) for rest in (1, 0.1, 0.01, 0.001)]
_PLACEHOLDERS = np.sort([*_NINES, *_INTEGER_ENDS])


def is_placeholder(values: Floats) -> Bools:
    """Values such as 999, -9999, 9999.99, 32767 or 1e20."""
    size = np.abs(values)
    nearest = _PLACEHOLDERS.take(np.searchsorted(_PLACEHOLDERS, size - 5e-4), mode="clip")
    return (np.abs(size - nearest) < 5e-4) | (size >= 1e20)


def checksum(values: Floats, axis: int) -> Floats:
    """One number for the values along an axis, which equals that of a copy and hardly any other."""
    weights = np.sin(np.arange(values.shape[axis])) + 2
    rows = np.moveaxis(values, axis, -1)
    sums = rows @ weights
    if (gaps := np.isnan(sums)).any():
        sums[gaps] = np.nan_to_num(rows[gaps]) @ weights
    return sums


def is_copy(checksums: Floats, others: Floats) -> Bools:
    """Whether checksums are equal but for rounding."""
    return np.abs(others - checksums) <= 1e-13 * np.abs(checksums)


def same_as_earlier(timeline: Timeline, checksums: Floats) -> Bools:
    """Whether each day of (series, day) equals each of the month before: (series, day, age - 1)."""
    return is_copy(checksums[..., None], timeline.lags(checksums, 1 + np.arange(MONTH), axis=1))


def usual_of(month: Floats, fewest: int = FEWEST_DAYS) -> Floats:
    """The median over the days of a month (last axis). NaN with too few of them."""
    return np.where((~np.isnan(month)).sum(axis=-1) >= fewest, median(month)[..., 0], np.nan)


def range_of(values: Floats, axis: int = -1) -> Floats:
    """The largest minus the smallest known value."""
    return np.fmax.reduce(values, axis=axis) - np.fmin.reduce(values, axis=axis)


def first_true(found: list[Bools]) -> Ints:
    """The number from 1 of the first mask that is true in each place, or 0."""
    stacked = np.array(found)
    return np.where(stacked.any(axis=0), stacked.argmax(axis=0) + 1, 0)


def in_any_period(holds: Bools) -> Bools:
    """The days on which something holds at least once."""
    return np.logical_or.reduce(holds, axis=-1)


def span(values: Floats) -> str:
    """The lowest and highest value, as in "3 to 7"."""
    low, high = f"{np.nanmin(values):z.4g}", f"{np.nanmax(values):z.4g}"
    return low if low == high else f"{low} to {high}"


def copied_day(same: Bools, day: int, timeline: Timeline, labels: Any) -> str:
    """Name the earliest day with the same values, given this day's row of `same_as_earlier`."""
    number = timeline.days[day] - 1 - np.flatnonzero(same)[-1]
    return f"The values are those of {show(labels[np.searchsorted(timeline.days, number)])}."


@dataclass(frozen=True, eq=False)
class Series:
    """Values (series, day, period), NaN where unknown. Most statistics are (series, day)."""

    timeline: Timeline
    values: Floats

    @property
    def periods(self) -> int:
        """The length of a day."""
        return self.values.shape[-1]

    @cached_property
    def count(self) -> Floats:
        """The number of values."""
        return (~np.isnan(self.values)).sum(axis=-1).astype(float)

    @cached_property
    def size(self) -> Floats:
        """The largest absolute value."""
        return np.fmax.reduce(np.abs(self.values), axis=-1)

    @cached_property
    def lowest(self) -> Floats:
        """The smallest value."""
        return np.fmin.reduce(self.values, axis=-1)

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
        return (np.diff(np.sort(self.values)) > 0).sum(axis=-1) + np.minimum(self.count, 1)

    @cached_property
    def month_high(self) -> Floats:
        """The largest `size` of the month before."""
        return np.fmax.reduce(self.before(self.size), axis=-1)

    @cached_property
    def saturates(self) -> Bools:
        """Whether the series often reaches the very same maximum, as a cloud cover does."""
        new = self.varies & ~in_any_period(self.same_as)
        return self.share(self.size == self.month_high, new, 3 * MONTH) > 0.12

    @cached_property
    def same_as(self) -> Bools:
        """Whether the day equals each day of the month before, as (series, day, age - 1)."""
        return same_as_earlier(self.timeline, checksum(self.values, -1))

    def before(self, values: Floats, days: int = MONTH) -> Floats:
        """The values of the days before each day, latest first along a new third axis."""
        return self.timeline.lags(values, 1 + np.arange(days), axis=1)

    def usual(self, values: Floats) -> Floats:
        """The median of a daily statistic over the month before. NaN with too few days."""
        return usual_of(self.before(values))

    def share(self, holds: Bools, among: Bools, days: int = MONTH) -> Floats:
        """How often something held on the days before, `among` some of them. NaN with too few.

        It may hold for a day, or for each of its periods.
        """
        among = among if holds.ndim == among.ndim else among[..., None]
        start = np.searchsorted(self.timeline.days, self.timeline.days - days)

        def count(mask: Bools) -> Floats:
            earlier = mask.cumsum(axis=1, dtype=float) - mask
            return earlier - earlier[:, start]

        total = count(among)
        return ratio(count(holds & among), np.where(total >= FEWEST_DAYS, total, 0))

    def age_of_run(self, holds: Bools, starts: Bools) -> Floats:
        """The days since the first of `starts` in an unbroken run of `holds`. Otherwise NaN.

        A day without values does not break a run.
        """
        days = self.timeline.days
        rows = np.arange(len(days))
        broken = np.maximum.accumulate(np.where(holds | (self.count == 0), -1, rows), axis=1)
        backwards = np.where(starts, rows, len(rows))[:, ::-1]
        next_start = np.minimum.accumulate(backwards, axis=1)[:, ::-1]
        first = np.take_along_axis(next_start, np.minimum(broken + 1, rows), axis=1)
        return np.where(holds & (first <= rows), days - days[np.minimum(first, rows)], np.nan)

    def describe(self, at: int, day: int, fault: str, labels: Any) -> str:
        """Put the fault of one series on one day into words. `labels` are those of the days."""
        values = self.values[at, day]
        if fault == "repeat":
            return copied_day(self.same_as[at, day], day, self.timeline, labels)
        if fault == "placeholder":
            marked = values[is_placeholder(values)]
            return f"{marked[0]:.6g} in {len(marked)} of {len(values)} periods."
        if fault == "zeros":
            count = (np.abs(values) <= 0.002 * self.size[at, day]).sum()
            seen = f"0 in {count} of {len(values)} periods"
        elif fault == "stuck":
            value = values[~np.isnan(values)][-1]
            seen = f"{value:.6g} in {(values == value).sum()} of {len(values)} periods"
        else:
            seen = f"Values of {span(values)}"
        usual = self.usual_size[at, day]
        return f"{seen}." if np.isnan(usual) else f"{seen}, against highs of {usual:.4g} lately."
