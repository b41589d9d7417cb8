"""The rules by which a day of prices is broken. Each looks only at that day and earlier ones.

Real prices spike, turn negative and fall to zero, so only gross faults count.
"""

from typing import Any

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.panel.timeline import average, median, nearest_ranks
from xthief.screening.series import MONTH, Series, first_true, in_any_period, is_placeholder

FAULTS = ("placeholder", "zeros", "wrong scale", "repeat")
"""The names of the findings. If several apply, the first is reported."""
# A repeated day is only listed: without it the experts would fill in yesterday's prices anyway.
LEFT_OUT = FAULTS[:3]
_YEAR = 364
LOOKBACK = _YEAR + MONTH
# After so many days in a row, zeros or prices at another scale are taken to be the new normal.
_ZERO_DAYS, _SCALE_DAYS = MONTH, 3


def judge(series: Series, expected: Floats) -> Ints:
    """For each (series, day) of prices, the number from 1 of its entry in `FAULTS`, or 0.

    `expected` is the mean absolute value of each day's forecasts, which may vouch for its prices.
    """
    vouchable = [_zeros(series, expected), _wrong_scale(series, expected)]
    return first_true([_placeholder(series), *vouchable, _repeat(series)])


def placeholders(values: Floats) -> Bools:
    """The one rule for what is no price, on (series, time): values such as -999 or 99999.

    They must be ten times all that came before, and be no plausible count.
    """
    size = np.abs(values)
    marked = is_placeholder(size) & ((values < 0) | (values > 1000))
    return marked & (size > 10 * np.fmax.accumulate(np.where(marked, np.nan, size), axis=1))


def is_left_out(fault: Any) -> Any:
    """The days of prices that nothing should learn from."""
    return (fault > 0) & (fault <= len(LEFT_OUT))


def _placeholder(series: Series) -> Bools:
    """A value such as 9999, at three times the usual daily high."""
    size, high = np.abs(series.values), median(series.before(series.size))
    marked = is_placeholder(size) & ~(size < 3 * high)
    # If the day has other values nearly as high, this is a real spike and no placeholder.
    others = np.fmax.reduce(np.where(marked, np.nan, size), axis=-1, keepdims=True)
    return in_any_period(marked & ~(others > 0.3 * size))


def _zeros(series: Series, expected: Floats) -> Bools:
    """Exact zeros all day, or from a normal price to the day's end, in a market far from zero."""
    exact, usual = series.values == 0, series.usual_size
    whole = (series.size == 0) & (2 * series.count > series.periods)
    trailing = np.logical_and.accumulate(exact[..., ::-1], axis=-1).sum(axis=-1)
    before_zeros = (-1 - trailing[..., None]) % series.periods
    last = np.take_along_axis(series.values, before_zeros, -1)[..., 0]
    cut_off = (trailing >= max(series.periods / 4, 4)) & (last > 0.3 * usual)
    suspect = whole | cut_off
    if not suspect.any():
        return suspect
    floored = series.share(exact.mean(axis=-1) >= 1 / 3, (series.count > 0) & ~suspect) > 0
    level = np.where(suspect, np.nan, average(np.abs(series.values))[..., 0])
    low = np.fmin(series.before(level, 1)[..., 0], np.where(whole, expected / 4, np.nan))
    # Sales of a slow item, say, are often zero all day.
    rare = series.share(whole, series.count > 0) < 0.2
    starts = suspect & rare & (usual > 0) & ~floored & ~(low < 0.03 * usual)
    return series.age_of_run(suspect, starts) < _ZERO_DAYS


def _wrong_scale(series: Series, expected: Floats) -> Bools:
    """Most of the day at 20 times a dear day of the month and year, or all of it far too small."""
    level, size = median(np.abs(series.values))[..., 0], series.size
    positive = np.where(level > 0, level, np.nan)
    large = (level > 20 * series.usual(positive)) & ~(expected > level / 4)
    for days in (MONTH, _YEAR):
        if large.any():
            dear = nearest_ranks(series.before(positive, days)[large], [0.75])[0]
            large[large] = level[large] > 20 * dear
    tiny = (size > 0) & (size < series.usual_size / 250) & ~(expected < 4 * size)
    tiny &= 2 * series.count > series.periods
    # Real prices come down to almost nothing over some days.
    week = np.fmin.reduce(series.before(np.where(tiny | (size == 0), np.nan, size), 7), axis=-1)
    ages = series.age_of_run(large, large), series.age_of_run(tiny, tiny & (size < week / 50))
    return np.fmin(*ages) < _SCALE_DAYS


def _repeat(series: Series) -> Bools:
    """The prices of an earlier day, unless they usually repeat, as a tariff does."""
    repeats = series.varies & series.same_as.any(axis=-1)
    return repeats & ~(series.share(repeats, series.varies) >= 0.5)
