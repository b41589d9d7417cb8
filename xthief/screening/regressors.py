"""The rules by which a day of a regressor is broken. Each looks only at that day and earlier ones.

Nothing is known of a regressor but its values, so each rule first asks what is usual for it.
"""

import math
import statistics
from bisect import bisect_left, insort
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.exceptions import show
from xthief.panel.timeline import average, median, nearest_ranks, ratio
from xthief.screening.series import (
    FEWEST_DAYS,
    MONTH,
    Series,
    first_true,
    in_any_period,
    is_placeholder,
    range_of,
    span,
)

FAULTS = ("placeholder", "zeros", "stuck", "repeat", "wrong sign", "wrong scale", "shifted")
"""The names of the findings. If several apply, the first is reported."""
# A feed that has been dead for this long has ended, and is no longer reported.
REPORTED_DAYS = 14
# The first so many days in a row at another scale show what that scale is.
_RUN_DAYS = 7
_REMEMBERED_DAYS = 91
# Even the steadiest series may be this far outside its range.
_LEAST_MARGIN = math.log10(1.8)


class Verdict(NamedTuple):
    """The result of screening regressors, with a value for each (series, day)."""

    fault: Ints
    """The number from 1 of the day's entry in `FAULTS`, or 0 if the day is sound."""
    ended: Bools
    """Whether the fault has lasted for more than `REPORTED_DAYS`."""
    shift: Ints
    """By how many periods a shifted day is late."""


def judge(given: Series, is_price: Bools | bool = False) -> Verdict:
    """Screen some regressors, each of which is a series here.

    One that `is_price` may spike, or fall to zero for some hours, and matters most when it does.
    """
    prices = np.reshape(is_price, (-1, 1))
    with np.errstate(over="ignore", invalid="ignore"):
        series, marked = given, _placeholder(given)
        if marked.any():
            series = Series(given.timeline, np.where(marked[..., None], np.nan, given.values))
        ages = np.array([_zeros(series), _stuck(series), _repeat(series), _wrong_sign(series)])
        ages[0][prices & (series.size > 0)] = np.nan
        dead = ages >= 0
        sound = ~dead.any(axis=0) & (2 * series.count > series.periods)
        judged, freedom = sound & ~_is_code(series), _freedom(series, sound)
        wrong = _wrong_scale(np.where(judged, series.size, np.nan), freedom)
        if (prices & wrong).any():
            bulk = nearest_ranks(np.abs(series.values), [0.75])[0]
            wrong &= ~prices | _wrong_scale(np.where(judged, bulk, np.nan), freedom)
        shift = _shift(series, sound)
    fault = first_true([marked, *dead, wrong, shift != 0])
    return Verdict(fault, np.fmax.reduce(ages) >= REPORTED_DAYS, shift)


def lacks_values(series: Series, periods: Ints) -> Bools:
    """The days that lack more than an hour in 24 of their `periods`, and usually do not.

    A series that comes only on weekdays, or that ended `REPORTED_DAYS` ago, lacks nothing.
    """
    share = series.count / np.maximum(periods, 1)
    fortnight = series.before(share, REPORTED_DAYS)
    # It takes a week to show on which weekdays a series comes.
    is_new = ~(np.fmax.reduce(fortnight[..., 6:], axis=-1) > 0)
    usual = np.fmax.reduce(np.where(is_new[..., None], fortnight, np.nan), axis=-1)
    usual = np.fmax(usual, np.fmax.reduce(fortnight[..., 6::7], axis=-1))
    return (share < usual - 0.045) & (periods > 0)


def describe(
    series: Series, verdict: Verdict, at: int, day: int, periods: int, labels: Any
) -> tuple[str, str]:
    """The name and the detail of a day that is broken, or else lacks some of its `periods`."""
    if not (fault := verdict.fault[at, day]):
        if count := series.count[at, day]:
            return "incomplete", f"There are {count:.0f} of {periods} values."
        last = labels[np.flatnonzero(series.count[at, :day])[-1]]
        return "late", f"There are no values for this day. The last are of {show(last)}."
    name, week = FAULTS[fault - 1], verdict.fault[at, max(day - _RUN_DAYS, 0) : day]
    if name == "wrong scale" and (week == fault).all():
        return name, (
            f"Values of {span(series.values[at, day])}, for over a week. Convert them if the unit "
            "has changed. If they are right, leave out the values from before the change."
        )
    if name != "shifted":
        return name, series.describe(at, day, name, labels)
    lag = int(verdict.shift[at, day])
    amount = "1 period" if abs(lag) == 1 else f"{abs(lag)} periods"
    direction = "later" if lag > 0 else "earlier"
    return name, f"The daily profile is {amount} {direction} than usual. Check the time zone."


def _neighbours(values: Floats, outside: float) -> tuple[Floats, Floats]:
    """The period before each period, and the one after it."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(1, 1)], constant_values=outside)
    return padded[..., :-2], padded[..., 2:]


def _placeholder(series: Series) -> Bools:
    """A value such as 9999 or -999 that is out of range, repeated, or far from its neighbours.

    A load of 9,999 MW between two similar hours is real.
    """
    marked = is_placeholder(series.values)
    if not (days := in_any_period(marked)).any():
        return days
    rest = Series(series.timeline, np.where(marked, np.nan, series.values))
    highs = np.fmax.reduce(rest.values, axis=-1)
    steps = np.fmax.reduce(np.abs(np.diff(rest.values, append=np.nan)), axis=-1)
    # Only the days with such a value are judged: (day, period) from here on.
    own, marked = series.values[days], marked[days]
    lowest = np.fmin(np.fmin.reduce(rest.before(rest.lowest), axis=-1), rest.lowest)[days, None]
    highest = np.fmax(np.fmax.reduce(rest.before(highs), axis=-1), highs)[days, None]
    margin = np.fmax(highest - lowest, 0.3 * np.abs(highest))
    outside = (own > highest + margin) | (own < lowest - margin) | ((own < 0) & (lowest >= 0))
    jump = np.fmax(*(np.abs(neighbour - own) for neighbour in _neighbours(own, np.nan)))
    abrupt = jump > 2 * np.fmax(rest.usual(steps), steps)[days, None]
    # A daily value fills its day by design.
    filled = (rest.count == 0) & (series.share(series.varies, rest.count > 0) > 0.5)
    found = days & filled
    found[days] |= in_any_period(marked & (outside | abrupt | (np.abs(own) >= 1e20)))
    return found


def _zeros(series: Series) -> Floats:
    """Zeros in periods that are seldom near zero. Returns the age of each such run of days.

    That spares solar at night and in the polar winter, calm hours, dry days and flags.
    """
    size, live, zero = np.abs(series.values), series.size > 0, series.size == 0
    shaped = series.usual(np.where(live, series.distinct, np.nan)) >= min(6, series.periods / 2)
    shaped &= series.share(series.varies, live) > 0.5
    high = series.share(size > 0.3 * series.size[..., None], live) >= 0.85
    lost = high & (size <= 0.002 * np.fmin(series.size, series.usual_size)[..., None])
    # Wind dies down by degrees, but a file that is cut off drops to zero at once.
    sizeable = 0.4 * np.fmax(series.size, series.usual_size / 2)[..., None]
    abrupt = in_any_period(lost & (np.fmax(*_neighbours(size, 0)) > sizeable))
    partly = live & shaped & abrupt & (lost.mean(axis=-1) >= 1 / 8)
    partly &= series.share(in_any_period(series.values < 0), live) == 0

    rare = (series.share(zero, series.count > 0, 2 * MONTH) < 0.3) & ~series.saturates
    whole = zero & rare & in_any_period((series.share(size > 0, live) >= 0.9) & (size == 0))
    whole &= shaped | _is_steady(series)
    return np.where(partly, 0, series.age_of_run(zero, whole))


def _is_steady(series: Series) -> Bools:
    """Whether the size moves from day to day, but by little, as that of a fuel price does."""
    live = series.size > 0
    change = np.abs(ratio(series.size, series.before(series.size, 1)[..., 0]) - 1)
    judged = live & ~np.isnan(change)
    return (series.share(change > 1e-9, judged) > 0.2) & (series.share(change < 0.1, judged) > 0.85)


def _stuck(series: Series) -> Floats:
    """One value for half the day or more, in a series that usually changes in every period."""
    values, live = series.values, series.size > 0
    same = (np.diff(values) == 0) & (np.abs(values[..., 1:]) > 0.1 * series.usual_size[..., None])
    flat = live & ~series.varies & (series.count >= 4)
    lively = series.share(series.distinct >= np.minimum(6, series.count), live) >= 0.7
    # Coarse rounding repeats values too.
    exact = series.share(same.sum(axis=-1) < series.count / 6, live & ~flat) >= 0.8
    held = same[..., -max(series.periods // 2 - 1, 4) :].all(axis=-1) & (series.count >= 8)
    at_limit = series.saturates & (values[..., -1] == series.month_high)
    ages = series.age_of_run(flat, flat & lively & ~at_limit)
    return np.where(held & exact & ~flat & ~at_limit, 0, ages)


def _repeat(series: Series) -> Floats:
    """A copy of an earlier day, too detailed to be chance, in a series that seldom repeats."""
    detailed = series.distinct >= np.clip(series.count / 2, 3, 6)
    # Grid operators do reuse the load forecast of the same weekday.
    repeats = detailed & series.same_as[..., np.arange(1, MONTH + 1) % 7 > 0].any(axis=-1)
    # Others choose each day from a few standard profiles, or change theirs once a month.
    older = detailed & in_any_period(series.same_as) & ~series.same_as[..., 0]
    seldom = series.share(older, detailed, 3 * MONTH) < 0.13
    seldom &= series.share(repeats, detailed) < 0.3
    return series.age_of_run(repeats, repeats & seldom)


def _wrong_sign(series: Series) -> Floats:
    """A day of the usual size with no positive value, in a series that has had no negative one."""
    negative = in_any_period(series.values < 0)
    flipped = negative & series.varies & ~in_any_period(series.values > 0)
    never = series.share(negative, (series.count > 0) & ~flipped, 3 * MONTH) == 0
    return series.age_of_run(flipped, flipped & never & (series.size > series.usual_size / 2))


def _is_code(series: Series) -> Bools:
    """Whether a day holds one small whole number, as others did: a kind of day, or its number."""
    code = ~series.varies & (series.size % 1 == 0) & (series.size <= 366)
    return code & (series.share(code, series.count > 0) > 0.9)


class _Freedom(NamedTuple):
    """How freely a series moves, as known on each day."""

    firm: Bools
    """It stays well above zero all day, as load does."""
    may_vanish: Bools
    """It may well come close to zero, as a temperature does."""
    may_leap: Bools
    """It may be many times its recent values, as rain may."""


def _freedom(series: Series, sound: Bools) -> _Freedom:
    """How freely the series has moved on its sound days."""
    known = sound & (series.count > 0)
    negative = in_any_period(series.values < 0)
    signed = negative | (series.share(negative, known, 3 * MONTH) > 0)
    intermittent = series.share(series.size == 0, known, 3 * MONTH) > 0.05
    daily = ~(series.share(series.varies, known) > 0.5) & ~_is_steady(series)
    high_all_day = series.varies & (series.lowest > 0.45 * series.size)
    firm = series.share(high_all_day, known, 3 * MONTH) > 0.95
    return _Freedom(firm, signed | intermittent | daily | series.saturates, intermittent)


def _shift(series: Series, sound: Bools) -> Ints:
    """By how many periods a day lags a regular daily profile, where that explains its shape."""
    timeline, periods = series.timeline, series.periods
    shift = np.zeros(sound.shape, int)
    if periods < 12:
        return shift
    usable = sound & (series.distinct >= 6) & (series.count >= 0.9 * periods)
    # The root stresses when the day begins and ends, which passing clouds do not move.
    height = np.sqrt(series.values - series.lowest[..., None])
    shape = _unit_length(np.where(usable[..., None], height - average(height), 0))
    # Load has another profile at weekends, so the same weekday serves as a second reference.
    profiles = [
        _unit_length(np.nansum(timeline.lags(shape, lags, axis=1), axis=2))
        for lags in (np.arange(1, 8), np.arange(7, 22, 7))
    ]
    misfit = np.where(usable, 1 - np.maximum(*(np.vecdot(shape, x) for x in profiles)), np.nan)
    usual = series.usual(misfit)

    # Only the days that fit unusually badly are judged: (day, period) from here on.
    days = (usual < 0.04) & (misfit > np.maximum(4 * usual, 0.02))
    # A holiday's load rises late, as a Sunday's does.
    sundays = series.before(shape * (timeline.days % 7 == 0)[:, None], 14)[days]
    as_sunday = 1 - np.vecdot(shape[days], _unit_length(np.nansum(sundays, axis=1)))
    misfit = np.minimum(misfit[days], as_sunday)
    lags = np.arange(periods) - periods // 2
    moved = shape[days][:, (np.arange(periods) + lags[:, None]) % periods]
    misfits = 1 - np.maximum(*(np.vecdot(moved, x[days][:, None]) for x in profiles))
    best, lag = misfits.min(axis=1), lags[misfits.argmin(axis=1)]
    hours = np.abs(lag) * 24 / periods
    has_nights = series.lowest[days] < 0.2 * series.size[days]
    # The sun moves by an hour when the clocks change.
    clocks_changed = _near_clock_change(timeline.days[days.nonzero()[1]])
    small = (hours < 0.75) | ((hours < 1.5) & clocks_changed)
    gain = np.where(hours < 1.5, np.where(has_nights, 6, 15), 4)
    clear = best < np.minimum(misfit / gain, 4 * usual[days] + 0.005)
    # On a holiday, load is both late and low.
    mean = average(series.values)[..., 0]
    weeks_before = timeline.lags(mean, timeline.same_weekdays(3), axis=1)[days]
    low = mean[days] < 0.96 * median(weeks_before)[:, 0]
    holiday = low & ~has_nights & (lag > 0) & (hours < 3.5)
    shift[days] = np.where(clear & ~small & ~holiday, lag, 0)
    return shift


def _near_clock_change(days: Ints) -> Bools:
    """Whether dates, as ordinals, are within two weeks after clocks change in Europe or America."""
    dates = np.datetime64("0000-12-31") + days
    of_year = (dates - dates.astype("datetime64[Y]")).astype(int)
    return ((of_year >= 66) & (of_year <= 104)) | ((of_year >= 296) & (of_year <= 325))


def _unit_length(values: Floats) -> Floats:
    """Scale each row to length 1, with zero for what is unknown."""
    values = np.where(np.isfinite(values), values, 0)
    return values / np.maximum(np.sqrt(np.vecdot(values, values)), 1e-300)[..., None]


def _wrong_scale(size: Floats, freedom: _Freedom) -> Bools:
    """The days that are far larger or smaller than the sound ones before them.

    `size` is each day's largest absolute value, and NaN for a day that is not to be judged. A new
    scale stays wrong however long it lasts, since values do not tell a new unit from a long calm.
    """
    wrong = np.zeros(size.shape, bool)
    levels = np.log10(np.where(size > 0, size, np.nan))
    for at in np.flatnonzero(range_of(levels) > _LEAST_MARGIN):
        wrong[at] = _out_of_range(levels[at], _Freedom(*(x[at] for x in freedom)))
    return wrong


def _out_of_range(levels: Floats, freedom: _Freedom) -> Bools:
    """The wrong days of one series' log10(size)."""
    wrong = np.zeros(len(levels), bool)
    # A day is compared with the sound days before it, so this cannot be done for all days at once.
    sound: deque[float] = deque()
    ordered: list[float] = []
    run: list[float] = []
    days = np.flatnonzero(~np.isnan(levels))
    for day, level in zip(days.tolist(), levels[days].tolist(), strict=True):
        count = len(ordered)
        # Most days are too ordinary to need a closer look.
        if count >= FEWEST_DAYS and (run or not ordered[count // 5] <= level <= ordered[-2]):
            low, high = _limits(ordered, *(flags[day] for flags in freedom))
            # The windiest day in gigawatts may look like a calm one in megawatts.
            from_run = abs(level - statistics.median(run)) if run else math.inf
            continues = 2 * from_run < abs(level - ordered[count // 2])
            if continues or not low <= level <= high:
                run = [*run, level][:_RUN_DAYS] if continues else [level]
                wrong[day] = True
                continue
            run = []
        sound.append(level)
        insort(ordered, level)
        if count == _REMEMBERED_DAYS:
            del ordered[bisect_left(ordered, sound.popleft())]
    return wrong


def _limits(
    ordered: list[float], firm: bool, may_vanish: bool, may_leap: bool
) -> tuple[float, float]:
    """The plausible range of log10(size): that of the sound days, widened by their spread."""
    count = len(ordered)
    low, middle, high = ordered[count // 30], ordered[count // 2], ordered[-1 - count // 90]
    # Wrong days that were missed must not widen the range for the next ones.
    low = max(low, ordered[count // 5] - 0.7)
    # A few days understate the spread.
    least = _LEAST_MARGIN + 4 / count
    below = min(least + 2.5 * (middle - low), (0.35 if firm else 1.05) + 4 / count)
    above = min(least + 0.3 * (high - low), (0.3 if firm else 0.55) + 4 / count)
    return low - (1.7 if may_vanish else below), high + (2 if may_leap else above)
