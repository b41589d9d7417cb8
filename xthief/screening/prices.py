"""The rules by which a day of prices is broken. Each looks only at that day and earlier ones.

Real prices spike, turn negative and fall to zero, so only gross faults count.
"""

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.panel.timeline import Timeline, average, median, quantiles_of
from xthief.screening.series import Series, in_any_period
from xthief.screening.signs import MONTH, is_placeholder

FAULTS = ("placeholder", "zeros", "wrong scale", "repeat")
"""The names of the findings. If several apply, the first is reported."""
# A repeated day is only listed: without it the experts would fill in yesterday's prices anyway.
LEFT_OUT = FAULTS[:3]
_YEAR = 364
LOOKBACK = _YEAR + MONTH
# After so many days in a row, zeros or prices at another scale are taken to be the new normal.
_ZERO_DAYS, _SCALE_DAYS = MONTH, 3


def judge_prices(timeline: Timeline, values: Floats, expected: Floats | None = None) -> Ints:
    """For each day of prices (day, period), the number from 1 of its entry in `FAULTS`, or 0.

    `expected` is the mean absolute value of each day's forecasts, which may vouch for its prices.
    """
    series = Series(timeline, values)
    expected = np.full(len(values), np.nan) if expected is None else expected
    rules = _placeholder(series), _zeros(series, expected), _wrong_scale(series, expected)
    found = np.array([*rules, _repeat(series)])
    return found.any(axis=0) * (found.argmax(axis=0) + 1)


def left_out(timeline: Timeline, values: Floats, expected: Floats | None = None) -> Bools:
    """The days of prices that nothing should learn from."""
    fault = judge_prices(timeline, values, expected)
    return (fault > 0) & (fault <= len(LEFT_OUT))


def _placeholder(series: Series) -> Bools:
    """A value such as 9999, at three times the usual daily high."""
    size, high = np.abs(series.values), median(series.before(series.size))
    marked = is_placeholder(size) & ~(size < 3 * high)
    # If the day has other values nearly as high, this is a real spike and no placeholder.
    others = np.fmax.reduce(np.where(marked, np.nan, size), axis=1, keepdims=True)
    return in_any_period(marked & ~(others > 0.3 * size))


def _zeros(series: Series, expected: Floats) -> Bools:
    """Exact zeros all day, or from a normal price to the day's end, in a market far from zero."""
    exact, usual = series.values == 0, series.usual_size
    whole = (series.size == 0) & (2 * series.count > series.values.shape[1])
    trailing = np.logical_and.accumulate(exact[:, ::-1], axis=1).sum(axis=1)
    last = np.take_along_axis(series.values, (-1 - trailing[:, None]) % exact.shape[1], 1)[:, 0]
    cut_off = (trailing >= max(exact.shape[1] / 4, 4)) & (last > 0.3 * usual)
    suspect = whole | cut_off
    if not suspect.any():
        return suspect
    floored = series.share(exact.mean(axis=1) >= 1 / 3, (series.count > 0) & ~suspect) > 0
    level = np.where(suspect, np.nan, average(np.abs(series.values))[:, 0])
    low = np.fmin(series.before(level, 1)[:, 0], np.where(whole, expected / 4, np.nan))
    # Sales of a slow item, say, are often zero all day.
    rare = series.share(whole, series.count > 0) < 0.2
    starts = suspect & rare & (usual > 0) & ~floored & ~(low < 0.03 * usual)
    return series.age_of_run(suspect, starts) < _ZERO_DAYS


def _wrong_scale(series: Series, expected: Floats) -> Bools:
    """Most of the day at 20 times a dear day of the month and year, or all of it far too small."""
    level, size = median(np.abs(series.values))[:, 0], series.size
    positive = np.where(level > 0, level, np.nan)
    large = (level > 20 * series.usual(positive)) & ~(expected > level / 4)
    for days in (MONTH, _YEAR) if large.any() else ():
        large[large] = (
            level[large] > 20 * quantiles_of(series.before(positive, days)[large], [0.75])[0]
        )
    tiny = (size > 0) & (size < series.usual_size / 250) & ~(expected < 4 * size)
    tiny &= 2 * series.count > series.values.shape[1]
    # Real prices come down to almost nothing over some days.
    week = np.fmin.reduce(series.before(np.where(tiny | (size == 0), np.nan, size), 7), axis=1)
    ages = series.age_of_run(large, large), series.age_of_run(tiny, tiny & (size < week / 50))
    return np.fmin(*ages) < _SCALE_DAYS


def _repeat(series: Series) -> Bools:
    """The prices of an earlier day, unless they usually repeat, as a tariff does."""
    repeats = series.varies & series.same_as.any(axis=1)
    return repeats & ~(series.share(repeats, series.varies) >= 0.5)
