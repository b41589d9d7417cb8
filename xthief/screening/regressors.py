"""The rules by which a day of a regressor is broken. Each looks only at that day and earlier ones.

Nothing is known of a regressor but its values, so each rule first asks what is usual for it.
"""

from typing import NamedTuple

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.panel.timeline import Timeline, average, median, ratio
from xthief.screening.series import Series, in_any_period
from xthief.screening.signs import MONTH, is_placeholder, near_clock_change
from xthief.screening.units import Freedom, follow_unit

FAULTS = ("placeholder", "zeros", "stuck", "repeat", "wrong sign", "wrong scale", "shifted")
"""The names of the findings. If several apply, the first is reported."""
# A feed that has been dead for this long has ended, and is no longer reported.
REPORTED_DAYS = 14


class Verdict(NamedTuple):
    """The result of screening one regressor, with a value for each day."""

    fault: Ints
    """The number from 1 of the day's entry in `FAULTS`, or 0 if the day is sound."""
    ended: Bools
    """Whether the fault has lasted for more than `REPORTED_DAYS`."""
    factor: Floats
    """What brings a sound day to the series' first unit, after a lasting change of unit."""
    shift: Ints
    """By how many periods a shifted day is late."""


def judge_regressor(timeline: Timeline, values: Floats) -> Verdict:
    """Screen the values (day, period) of one regressor."""
    with np.errstate(over="ignore", invalid="ignore"):
        given = Series(timeline, values)
        marked = _placeholder(given)
        series = (
            Series(timeline, np.where(marked[:, None], np.nan, values)) if marked.any() else given
        )
        ages = np.array([_zeros(series), _stuck(series), _repeat(series), _wrong_sign(series)])
        dead = ages >= 0
        sound = ~dead.any(axis=0) & (2 * series.count > values.shape[1])
        size = np.where(sound & ~_is_code(series), series.size, np.nan)
        wrong, factor = follow_unit(size, _freedom(series, sound))
        shift = _shift(series, sound)
    found = np.array([marked, *dead, wrong, shift != 0])
    fault = found.any(axis=0) * (found.argmax(axis=0) + 1)
    return Verdict(fault, np.fmax.reduce(ages) >= REPORTED_DAYS, factor, shift)


def lacks_values(series: Series, periods: Ints) -> Bools:
    """The days that lack more than an hour in 24 of their `periods`, and usually do not.

    A series that comes only on weekdays, or that ended `REPORTED_DAYS` ago, lacks nothing.
    """
    share = series.count / np.maximum(periods, 1)
    fortnight = series.before(share, REPORTED_DAYS)
    # It takes a week to show on which weekdays a series comes.
    is_new = ~(np.fmax.reduce(fortnight[:, 6:], axis=1) > 0)
    usual = np.fmax.reduce(np.where(is_new[:, None], fortnight, np.nan), axis=1)
    usual = np.fmax(usual, np.fmax.reduce(fortnight[:, 6::7], axis=1))
    return (share < usual - 0.045) & (periods > 0)


def _placeholder(series: Series) -> Bools:
    """A value such as 9999 or -999 that is out of range, repeated, or far from its neighbours.

    A load of 9,999 MW between two similar hours is real.
    """
    values, found = series.values, np.zeros(len(series.values), bool)
    if not (marked := is_placeholder(values)).any():
        return found
    rest = Series(series.timeline, np.where(marked, np.nan, values))
    steps = np.fmax.reduce(np.abs(np.diff(rest.values, append=np.nan)), axis=1)
    days = np.flatnonzero(in_any_period(marked))
    # Only the days with such a value are judged: (day, period) from here on.
    own, marked = values[days], marked[days]
    lowest = np.fmin.reduce(rest.before(np.fmin.reduce(rest.values, axis=1))[days], axis=1)
    highest = np.fmax.reduce(rest.before(np.fmax.reduce(rest.values, axis=1))[days], axis=1)
    lowest = np.fmin(lowest, np.fmin.reduce(rest.values[days], axis=1))[:, None]
    highest = np.fmax(highest, np.fmax.reduce(rest.values[days], axis=1))[:, None]
    margin = np.fmax(highest - lowest, 0.3 * np.abs(highest))
    outside = (own > highest + margin) | (own < lowest - margin) | ((own < 0) & (lowest >= 0))
    padded = np.pad(own, [(0, 0), (1, 1)], constant_values=np.nan)
    jumps = np.abs(padded[:, :-2] - own), np.abs(padded[:, 2:] - own)
    step = np.fmax(rest.usual(steps), steps)[days, None]
    abrupt = np.fmax(*jumps) > 2 * step
    # A daily value fills its day by design.
    filled = (rest.count[days] == 0) & (series.share(series.varies, rest.count > 0)[days] > 0.5)
    found[days] = (marked & (outside | abrupt | (np.abs(own) >= 1e20))).any(axis=1) | filled
    return found


def _zeros(series: Series) -> Floats:
    """Zeros in periods that are seldom near zero. Returns the age of each such run of days.

    That spares solar at night and in the polar winter, calm hours, dry days and flags.
    """
    size, live, zero = np.abs(series.values), series.size > 0, series.size == 0
    shaped = series.usual(np.where(live, series.distinct, np.nan)) >= min(6, size.shape[1] / 2)
    shaped &= series.share(series.varies, live) > 0.5
    high = series.share(size > 0.3 * series.size[:, None], live) >= 0.85
    lost = high & (size <= 0.002 * np.fmin(series.size, series.usual_size)[:, None])
    # Wind dies down by degrees, but a file that is cut off drops to zero at once.
    padded = np.pad(size, [(0, 0), (1, 1)])
    sizeable = 0.4 * np.fmax(series.size, series.usual_size / 2)[:, None]
    abrupt = in_any_period(lost & (np.fmax(padded[:, :-2], padded[:, 2:]) > sizeable))
    partly = live & shaped & abrupt & (lost.mean(axis=1) >= 1 / 8)
    partly &= series.share(in_any_period(series.values < 0), live) == 0

    rare = (series.share(zero, series.count > 0, 2 * MONTH) < 0.3) & ~series.saturates
    whole = zero & rare & in_any_period((series.share(size > 0, live) >= 0.9) & (size == 0))
    whole &= shaped | _is_steady(series)
    return np.where(partly, 0, series.age_of_run(zero, whole))


def _is_steady(series: Series) -> Bools:
    """Whether the size moves from day to day, but by little, as that of a fuel price does."""
    live = series.size > 0
    change = np.abs(ratio(series.size, series.before(series.size, 1)[:, 0]) - 1)
    judged = live & ~np.isnan(change)
    return (series.share(change > 1e-9, judged) > 0.2) & (series.share(change < 0.1, judged) > 0.85)


def _stuck(series: Series) -> Floats:
    """One value for half the day or more, in a series that usually changes in every period."""
    values, live = series.values, series.size > 0
    same = (np.diff(values) == 0) & (np.abs(values[:, 1:]) > 0.1 * series.usual_size[:, None])
    flat = live & ~series.varies & (series.count >= 4)
    lively = series.share(series.distinct >= np.minimum(6, series.count), live) >= 0.7
    # Coarse rounding repeats values too.
    exact = series.share(same.sum(axis=1) < series.count / 6, live & ~flat) >= 0.8
    held = same[:, -max(values.shape[1] // 2 - 1, 4) :].all(axis=1) & (series.count >= 8)
    at_limit = series.saturates & (values[:, -1] == series.month_high)
    ages = series.age_of_run(flat, flat & lively & ~at_limit)
    return np.where(held & exact & ~flat & ~at_limit, 0, ages)


def _repeat(series: Series) -> Floats:
    """A copy of an earlier day, too detailed to be chance, in a series that seldom repeats."""
    detailed = series.distinct >= np.clip(series.count / 2, 3, 6)
    # Grid operators do reuse the load forecast of the same weekday.
    repeats = detailed & series.same_as[:, np.arange(1, MONTH + 1) % 7 > 0].any(axis=1)
    # Others choose each day from a few standard profiles, or change theirs once a month.
    older = detailed & in_any_period(series.same_as) & ~series.same_as[:, 0]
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


def _freedom(series: Series, sound: Bools) -> Freedom:
    """How freely the series has moved on its sound days."""
    known = sound & (series.count > 0)
    negative = in_any_period(series.values < 0)
    signed = negative | (series.share(negative, known, 3 * MONTH) > 0)
    intermittent = series.share(series.size == 0, known, 3 * MONTH) > 0.05
    daily = ~(series.share(series.varies, known) > 0.5) & ~_is_steady(series)
    high_all_day = series.varies & (np.fmin.reduce(series.values, axis=1) > 0.45 * series.size)
    firm = series.share(high_all_day, known, 3 * MONTH) > 0.95
    return Freedom(firm, signed | intermittent | daily | series.saturates, intermittent)


def _shift(series: Series, sound: Bools) -> Ints:
    """By how many periods a day lags a regular daily profile, where that explains its shape."""
    timeline, periods = series.timeline, series.values.shape[1]
    shift = np.zeros(len(sound), int)
    if periods < 12:
        return shift
    usable = sound & (series.distinct >= 6) & (series.count >= 0.9 * periods)
    # The root stresses when the day begins and ends, which passing clouds do not move.
    height = np.sqrt(series.values - np.fmin.reduce(series.values, axis=1, keepdims=True))
    shape = _unit_length(np.where(usable[:, None], height - average(height), 0))
    # Load has another profile at weekends, so the same weekday serves as a second reference.
    profiles = [
        _unit_length(np.nansum(timeline.lags(shape, lags), axis=1))
        for lags in (np.arange(1, 8), np.arange(7, 22, 7))
    ]
    misfit = np.where(usable, 1 - np.maximum(*(np.vecdot(shape, x) for x in profiles)), np.nan)
    usual = series.usual(misfit)
    days = np.flatnonzero((usual < 0.04) & (misfit > np.maximum(4 * usual, 0.02)))
    # A holiday's load rises late, as a Sunday's does.
    sundays = series.before(shape * (timeline.days % 7 == 0)[:, None], 14)[days]
    as_sunday = 1 - np.vecdot(shape[days], _unit_length(np.nansum(sundays, axis=1)))
    misfit = np.minimum(misfit[days], as_sunday)
    lags = np.arange(periods) - periods // 2
    moved = shape[days][:, (np.arange(periods) + lags[:, None]) % periods]
    misfits = 1 - np.maximum(*(np.vecdot(moved, x[days, None]) for x in profiles))
    best, lag = misfits.min(axis=1), lags[misfits.argmin(axis=1)]
    hours = np.abs(lag) * 24 / periods
    has_nights = np.fmin.reduce(series.values[days], axis=1) < 0.2 * series.size[days]
    # The sun moves by an hour when the clocks change.
    small = (hours < 0.75) | ((hours < 1.5) & near_clock_change(timeline.days[days]))
    clear = best < np.minimum(
        misfit / np.where(hours < 1.5, np.where(has_nights, 6, 15), 4), 4 * usual[days] + 0.005
    )
    # On a holiday, load is both late and low.
    mean = average(series.values)[:, 0]
    low = mean[days] < 0.96 * median(timeline.weekly(mean, 3)[days])[:, 0]
    holiday = low & ~has_nights & (lag > 0) & (hours < 3.5)
    shift[days] = np.where(clear & ~small & ~holiday, lag, 0)
    return shift


def _unit_length(values: Floats) -> Floats:
    """Scale each row to length 1, with zero for what is unknown."""
    values = np.where(np.isfinite(values), values, 0)
    return values / np.maximum(np.sqrt(np.vecdot(values, values)), 1e-300)[:, None]
