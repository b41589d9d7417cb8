"""Lags and moving sums that follow the calendar and never look ahead."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xthief.arrays import Floats, Ints
from xthief.solver.threads import in_slices

# Beyond this many half-lives a day would count for less than half a percent.
HALFLIVES = 8
_BLOCK = 32
# After this many half-lives a weight is zero in floating point.
_UNDERFLOW = 1075
# Only rows of this many values give a thread enough work outside the GIL.
_WIDE = 1000


@dataclass(frozen=True)
class Timeline:
    """The calendar numbers of the rows (first axis) of some arrays.

    Except in `rows` and `lags`, row t of a result depends only on rows dated t - `gap` or earlier,
    and on finitely many. So any stretch of rows gives the same numbers once its past is included.
    """

    days: Ints
    gap: int

    def rows(self, cycles: Ints) -> Ints:
        """The rows (day, cycle) that are dated so many `cycles` earlier. -1 for a missing day."""
        dates = self.days[:, None] - cycles
        if self.days[-1] - self.days[0] + 1 == len(self.days):
            return np.maximum(dates - self.days[0], -1)
        rows = np.searchsorted(self.days, dates)
        return np.where(self.days[rows] == dates, rows, -1)

    def lags(self, values: Floats, cycles: Ints, axis: int = 0) -> Floats:
        """The values so many `cycles` earlier, along a new axis after that of the days.

        A missing day gives NaN.
        """
        unknown = np.full_like(values.take([0], axis), np.nan, dtype=float)
        return np.concatenate([values, unknown], axis).take(self.rows(cycles), axis)

    def same_weekdays(self, weeks: int) -> Ints:
        """How many cycles ago the same weekday was, in each of the last known weeks."""
        return 7 * (np.arange(weeks) + math.ceil(self.gap / 7))

    def recent(self, values: Floats, count: int) -> Floats:
        """The values of the last `count` days that are known in time, latest first."""
        return self.lags(values, self.gap + np.arange(count))

    def latest(self, values: Floats) -> Floats:
        """The values of the last day that is known in time."""
        return self.recent(values, 1)[:, 0]

    def weekly(self, values: Floats, weeks: int) -> Floats:
        """The values of the same weekday in the last known weeks, latest first."""
        return self.lags(values, self.same_weekdays(weeks))

    def total(self, values: Floats, halflife: float, window: int | None) -> Floats:
        """Sum finite values over the last `window` known cycles, halving with each half-life.

        Nothing is ever subtracted, so a spike leaves no trace once it is out of the window.
        """
        flat, days, last = values.reshape(len(values), -1), self.days, self.days - self.gap
        stop = np.searchsorted(days, last, side="right")
        start = np.searchsorted(days, last - window + 1) if window else np.zeros_like(stop)
        ages = np.arange(min(window or np.inf, days[-1] - days[0] + 1, _UNDERFLOW * halflife))
        by_age = np.pad(np.exp2(-ages / halflife), 1)

        def discounted(rows: Floats, dates: Ints, on: Ints, out: Floats | None = None) -> Floats:
            """The sums that are known `on` some days. Rows outside a window get no weight."""
            return np.matmul(by_age.take(on[..., None] + 1 - dates, mode="clip"), rows, out=out)

        # The rows that all days of a block have in their windows are summed only once, from the
        # totals of whole blocks. Only the rows at the two edges need a weight for each day.
        count = len(flat) // _BLOCK
        dates = days[: count * _BLOCK].reshape(count, 1, _BLOCK)
        blocks = flat[: count * _BLOCK].reshape(count, _BLOCK, flat.shape[1])
        totals, ends = discounted(blocks, dates, dates[..., -1])[:, 0], dates[:, 0, -1]
        sums = np.empty(flat.shape)

        def add_up(stretch: slice) -> None:
            for first in range(stretch.start, stretch.stop, _BLOCK):
                block = slice(first, first + _BLOCK)
                low, high = start[block], stop[block]
                a, b = math.ceil(low[-1] / _BLOCK), high[0] // _BLOCK
                rows, dates = flat[low[0] : high[-1]], days[low[0] : high[-1]]
                if a < b:
                    left, right = slice(low[0], a * _BLOCK), slice(b * _BLOCK, high[-1])
                    shared = discounted(totals[a:b], ends[a:b], ends[b - 1 : b])
                    rows = np.concatenate([flat[left], shared, flat[right]])
                    dates = np.concatenate([days[left], ends[b - 1 : b], days[right]])
                discounted(rows, dates, last[block], sums[block])

        in_slices(add_up, len(flat), _BLOCK if flat.shape[1] > _WIDE else len(flat))
        return sums.reshape(values.shape)

    def mean(self, values: Floats, halflife: int) -> Floats:
        """The exponentially weighted mean of the known values. NaN where there is none."""
        known = ~np.isnan(values)
        pair = np.stack([np.where(known, values, 0.0), known], axis=1)
        sums = self.total(pair, halflife, HALFLIVES * halflife)
        return ratio(sums[:, 0], sums[:, 1])


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Divide, with NaN where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def average(values: Floats, axis: int = -1) -> Floats:
    """The mean of the known values, keeping the axis. NaN, and no warning, where there is none."""
    mean = values.sum(axis, keepdims=True) / max(values.shape[axis], 1)
    if (gaps := np.isnan(mean).squeeze(axis)).any():
        rows = np.moveaxis(values, axis, -1)[gaps]
        known = ~np.isnan(rows)
        mean.squeeze(axis)[gaps] = ratio(np.where(known, rows, 0.0).sum(-1), known.sum(-1))
    return mean


def median(values: Floats, axis: int = -1) -> Floats:
    """The median of the known values, as `average` gives their mean."""
    ordered, count = np.sort(values, axis), (~np.isnan(values)).sum(axis, keepdims=True)
    low, high = (np.take_along_axis(ordered, at, axis) for at in ((count - 1) // 2, count // 2))
    return (low + high) / 2


def nearest_ranks(values: Floats, probabilities: Sequence[float]) -> Floats:
    """The known values of nearest rank along the last axis, as (probability, ...)."""
    ordered, last = np.sort(values), (~np.isnan(values)).sum(axis=-1, keepdims=True) - 1
    ranks = np.rint(last * np.asarray(probabilities)).astype(int)
    return np.moveaxis(np.take_along_axis(ordered, ranks, -1), -1, 0)


def median_of(arrays: Sequence[Floats]) -> Floats:
    """The median of the known values across arrays of one shape."""
    if len(arrays) == 1:
        return arrays[0].copy("K")
    if len(arrays) > 8:
        return median(np.stack(arrays, axis=-1))[..., 0]
    # For so few arrays, an insertion sort of whole arrays is several times faster than `np.sort`.
    # fmin and maximum move NaN to the end.
    first, second, *others = arrays
    ordered = [np.fmin(first, second, order="C"), np.maximum(first, second, order="C")]
    spare = np.empty_like(ordered[0])
    for new in others:
        rest = np.empty_like(spare)
        for at, old in enumerate(ordered):
            ordered[at], spare = np.fmin(old, new, out=spare), old
            new = np.maximum(old, new, out=rest)
        ordered.append(new)

    middle = len(ordered) // 2
    if len(ordered) % 2:
        result = ordered[middle].copy()
    else:
        result = np.add(ordered[middle - 1], ordered[middle], out=spare)
        result *= 0.5
    # Where values are missing, the middle is that of fewer.
    fewer = np.flatnonzero(np.isnan(ordered[-1]))
    for count in range(len(ordered) - 1, 0, -1):
        low, high = ordered[(count - 1) // 2].take(fewer), ordered[count // 2].take(fewer)
        result.put(fewer, (low + high) * 0.5)
        fewer = fewer[np.isnan(ordered[count - 1].take(fewer))]
    return result
