"""Find how long the periods of a series are, and bring them all to one length."""

import re
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd

from xthief.arrays import Floats, Ints
from xthief.exceptions import XthiefError, show
from xthief.io.options import ReadOptions
from xthief.io.timezones import earliest
from xthief.panel.clock import DAY, HOUR, MONTH, WEEK, Clock, Cycle, seconds, step_name
from xthief.solver.hierarchy import Aggregation

# So many equal steps in a row are a resolution, not a run of missing values.
_RUN = 6
# The last working day of a month is the 25th or later, and the first the 4th or earlier.
_MONTH_END, _MONTH_START = 25, 4
_UNITS = {"s": 1, "min": 60, "h": HOUR, "d": DAY, "w": WEEK, "ms": MONTH, "qs": 3 * MONTH}


def parse_step(resolution: str | timedelta) -> int:
    """The seconds in a resolution such as "15min", "1h", "1D" or "1MS"."""
    step, text = 0, str(getattr(resolution, "freqstr", resolution)).lower()
    if isinstance(resolution, timedelta):
        step = int(resolution.total_seconds())
    elif match := re.fullmatch(rf"(\d*) ?({'|'.join(_UNITS)})", text):
        step = int(match[1] or 1) * _UNITS[match[2]]
    if step <= 0 or (DAY % step and step not in (DAY, WEEK) and step % MONTH):
        raise XthiefError(
            f"resolution={show(resolution)} is not the length of a period. "
            'Give one such as "15min", "1h", "1D" (days), "1W" (weeks) or "1MS" (months).'
        )
    return step


def shortest_gap(times: pd.Index) -> float:
    """The seconds between the two closest times, or 0 if there are not two."""
    if not isinstance(times, pd.DatetimeIndex):
        return 0
    gaps = np.diff(np.sort(seconds(times.dropna())))
    return gaps[gaps > 0].min() if gaps.any() else 0


def cycle_for(step: float) -> Cycle:
    """The usual cycle of a step: a day for hours, a week for days, and a year for any longer."""
    if step < DAY - HOUR:
        return "day"
    return "week" if step < WEEK - HOUR else "year"


def month_starts(times: pd.DatetimeIndex, step: int) -> pd.DatetimeIndex:
    """The first day of each period of some months, whether it is labelled by its start or end."""
    wall = times.tz_localize(None)
    months_before = np.where(wall.day >= _MONTH_END, step // MONTH - 1, 0)
    months = wall.to_numpy().astype("datetime64[M]") - months_before
    return earliest(pd.DatetimeIndex(months.astype(wall.dtype), name=times.name), times.tz)


def step_of_months(dates: pd.DatetimeIndex) -> int | None:
    """The step of sorted, distinct dates if they stand for months, quarters or the like."""
    day, gaps = dates.day, np.diff((12 * dates.year + dates.month).to_numpy(np.int64))
    alike = day.min() >= _MONTH_END or day.max() <= _MONTH_START or day.min() == day.max()
    if not (alike and len(gaps) and gaps.all()):
        return None
    return MONTH * int(np.gcd.reduce([12, *gaps]))


def _step_of_dates(dates: pd.DatetimeIndex) -> int:
    if step := step_of_months(dates):
        return step
    apart = np.diff(seconds(dates))
    if apart.min() < WEEK:
        return DAY
    if apart.min() == WEEK and not (apart % WEEK).any():
        return WEEK
    at = int(np.argmax(apart % WEEK > 0))
    raise XthiefError(
        f"Times such as {show(dates[at])} and {show(dates[at + 1])} are neither days nor weeks in "
        "a row, nor months. Label all weeks by one weekday, and all months by their first day or "
        "all by their last."
    )


def finest_step(times: pd.DatetimeIndex) -> int:
    """The shortest period of sorted, distinct times, all of which must lie on its grid."""
    if len(times) < 2:
        raise XthiefError("One time is too few to tell how long a period is. Give at least two.")
    wall = times.tz_localize(None)
    since_midnight = seconds(wall) % DAY
    if not wall.normalize().has_duplicates and np.median(since_midnight) == 0:
        step = _step_of_dates(wall.normalize())
        off_grid = since_midnight > HOUR
    else:
        gaps, counts = np.unique(np.diff(seconds(times)), return_counts=True)
        usual = max(int(gaps[counts.argmax()]), 1)
        # A step that is seen once or twice is more likely a mistyped time.
        step = int(np.gcd.reduce([usual, DAY, *gaps[(counts > 2) & (gaps < usual)]]))
        off_grid = (since_midnight % step > 0) | (wall != wall.floor("s"))
    if off_grid.any():
        raise XthiefError(
            f"The time {times[off_grid.argmax()]} does not start a period of {step_name(step)}, "
            "counted from local midnight. Correct it. If it is on another clock, pass the "
            "market's time zone as tz=."
        )
    return step


def period_lengths(times: pd.DatetimeIndex, finest: int) -> Ints:
    """Each period's length in seconds: `finest`, or the step of a regular run of longer ones."""
    if finest >= HOUR or (np.diff(seconds(times)) == finest).all():
        return np.full(len(times), finest)
    gaps = pd.Series(np.diff(seconds(times)))
    run = gaps.groupby(gaps.diff().ne(0).cumsum()).transform("size")
    informative = (gaps == finest) | ((run >= _RUN) & (HOUR % gaps == 0))
    lengths = gaps.where(informative).reindex(range(len(times))).ffill().bfill().fillna(finest)
    lengths = lengths.to_numpy(np.int64)
    fits = (seconds(times.tz_localize(None)) % lengths == 0) & (np.append(gaps, HOUR) >= lengths)
    return np.where(fits, lengths, finest)


def _change(name: object, times: pd.DatetimeIndex, lengths: Ints, finest: int) -> XthiefError:
    longest, shortest = step_name(lengths.max()), step_name(finest)
    if (turns := np.flatnonzero(np.diff(lengths))).size:
        before, after = map(step_name, lengths[turns[0] : turns[0] + 2])
        fault = f"turns from {before} to {after} on {show(times[turns[0] + 1].tz_localize(None))}"
    else:
        fault = f"has a value every {longest}, but the table has a row every {step_name(finest)}"
    return XthiefError(
        f"{'The series' if name is None else show(name)} {fault}."
        f' Pass resolution="{longest}" to merge the short periods, or resolution="{shortest}" to '
        "split the long ones."
    )


def _own_clock(times: pd.DatetimeIndex, step: int) -> Clock:
    """The clock of a year whose periods begin at some of these times."""
    clock = Clock("year", step, times.tz)
    if step == WEEK:
        return replace(clock, weekday=times[0].day_of_week)
    if step >= MONTH:
        return replace(clock, first_month=(times[0].month - 1) % (step // MONTH) + 1)
    return clock


def _wanted_clock(own: Clock, options: ReadOptions, like: Clock | None) -> Clock:
    """The clock that the options ask for. Periods finer than those of `like` are merged."""
    step = own.step if like is None else max(own.step, like.step)
    if options.resolution is not None:
        step = parse_step(options.resolution)
    finer, coarser = step_name(own.step), step_name(step)
    if step < own.step and own.step >= DAY:
        raise XthiefError(
            f"Periods of {finer} vary in length, so they cannot be split into {coarser}. "
            "Leave out resolution=."
        )
    if step != own.step and own.step == WEEK:
        raise XthiefError(
            f"Weeks cannot be turned into periods of {coarser}, since they straddle months and "
            "years. Give days instead."
        )
    cycle = options.cycle or cycle_for(step)
    if like is not None and (cycle, step) == ("day", DAY):
        return Clock(cycle, step, own.zone)  # One value a day is the baseload.
    clock = Clock.of_step(cycle, step, own.zone)
    pattern = like if like is not None and like.step == step else own
    clock = replace(clock, weekday=pattern.weekday, first_month=pattern.first_month)
    if step == WEEK:
        clock = replace(clock, iso_weeks=options.iso_weeks if pattern is own else pattern.iso_weeks)
    if own.step >= MONTH:
        months = own.step // MONTH
        fits = step % own.step == 0 and (clock.first_month - own.first_month) % months == 0
    else:
        fits = own.step != WEEK or clock.weekday == own.weekday
    if not fits:
        raise XthiefError(
            f"The periods of {finer} do not begin when those of {coarser} that are wanted do. "
            "Label all weeks by the same weekday, and begin all quarters in the same months."
        )
    return clock


def regular_periods(
    frame: pd.DataFrame, options: ReadOptions, like: Clock | None = None
) -> tuple[Clock, pd.DatetimeIndex, Floats]:
    """Give each column a value, or NaN, for every period of the cycles that a frame touches.

    Each value is spread over the shortest periods that occur, and these are merged into the periods
    wanted. Returns the clock, the days, and the values as (column, period).
    """
    times = frame.index
    if len(times) == 1 and like is not None:
        finest = max(like.step, DAY) if times[0] == times[0].normalize() else like.step
    else:
        finest = finest_step(times)
    if finest >= MONTH:
        times = month_starts(times, finest)
    own = _own_clock(times, finest)
    clock = _wanted_clock(own, options, like)
    days = _days(clock, times)

    # The last week or quarter may end in the next year, and an ISO week begin in the last.
    longer = days.append(pd.DatetimeIndex([clock.shift(days[-1], 1)]))
    fine = own if clock.step >= DAY else replace(own, step=int(np.gcd(finest, clock.step)))
    around = longer.insert(0, clock.shift(days[0], -1)) if clock.iso_weeks else longer
    fine_starts = seconds(replace(fine, cycle=clock.cycle).starts(around))
    starts = clock.starts(longer)
    count = starts.tz_localize(None).searchsorted(longer[-1] - clock.early)
    edges = np.searchsorted(fine_starts, seconds(starts[: count + 1]))

    values, spread = frame.to_numpy(float).T, np.full((frame.shape[1], len(fine_starts)), np.nan)
    may_change = options.resolution is not None or (like is not None and like.step >= finest)
    for columns, rows in _alike(values, finest):
        lengths = period_lengths(times[rows], finest)
        if not may_change and (lengths > finest).any():
            raise _change(frame.columns[columns[0]], times[rows], lengths, finest)
        parts = lengths // fine.step
        first = np.searchsorted(fine_starts, seconds(times[rows]), side="right") - 1
        at = np.repeat(first - parts.cumsum() + parts, parts) + np.arange(parts.sum())
        each = values[columns] if len(rows) == len(times) else values[np.ix_(columns, rows)]
        if (parts > 1).any():
            each = np.repeat(each / parts if options.aggregation == "sum" else each, parts, axis=1)
        spread[np.ix_(columns, at)] = each
    if fine.step == clock.step:
        return clock, days, spread[:, edges[0] : edges[-1]]
    merged = np.add.reduceat(spread, edges, axis=1)[:, :-1]
    return clock, days, merged if options.aggregation == "sum" else merged / np.diff(edges)


def _days(clock: Clock, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The cycles of some times. A year begins with its first week or quarter."""
    days = clock.days(times)
    if clock.step < WEEK:
        return days
    around = days.insert(0, clock.shift(days[0], -1))
    starts = clock.starts(around)
    return clock.days(starts[starts.searchsorted(times[[0, -1]], side="right") - 1])


def _alike(values: Floats, finest: int) -> list[tuple[Ints, Ints]]:
    """Groups of columns, each with its rows. Below an hour, gaps may be longer periods."""
    if finest >= HOUR:
        return [(np.arange(len(values)), np.arange(values.shape[1]))]
    known = ~np.isnan(values)
    groups: dict[bytes, list[int]] = {}
    for column, pattern in enumerate(np.packbits(known, axis=1)):
        groups.setdefault(pattern.tobytes(), []).append(column)
    return [(np.array(group), np.flatnonzero(known[group[0]])) for group in groups.values()]


def resample(
    frame: pd.DataFrame, resolution: str | timedelta, aggregation: Aggregation | None
) -> pd.DataFrame:
    """Bring a frame to one resolution. A period that is not wholly known is NaN."""
    cycle: Cycle = "day" if parse_step(resolution) < DAY else "year"
    options = ReadOptions(resolution=resolution, aggregation=aggregation, cycle=cycle)
    clock, days, values = regular_periods(frame, options)
    return pd.DataFrame(values.T, clock.starts(days), frame.columns)
