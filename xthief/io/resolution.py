"""Find how long the periods of a series are, and bring them all to one length."""

import re
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd

from xthief.arrays import Floats, Ints
from xthief.exceptions import XthiefError, advice, option, show
from xthief.panel.clock import DAY, HOUR, MONTH, WEEK, Clock, Cycle, check_span, seconds, step_name

# So many equal steps in a row are a resolution, not a run of missing values.
_RUN = 6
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
            f"{option('resolution', resolution)} is not the length of a period. "
            'Give one such as "15min", "1h", "1D" (days) or "1MS" (months).'
        )
    return step


def finest_step(times: pd.DatetimeIndex) -> int:
    """The shortest period of sorted, distinct times, all of which must lie on its grid."""
    if len(times) < 2:
        raise XthiefError("One time is too few to tell how long a period is. Give at least two.")
    wall = times.tz_localize(None)
    since_midnight = seconds(wall) % DAY
    if not wall.normalize().has_duplicates and np.median(since_midnight) == 0:
        months = wall.month.to_numpy(np.int64) - 1
        step = MONTH * (1 if (months % 3).any() else 3) if (wall.day == 1).all() else DAY
        apart = np.diff(seconds(wall.normalize()))
        if step == DAY and apart.min() == WEEK and not (apart % WEEK).any():
            step = WEEK
        elif step == DAY and apart.min() >= WEEK:
            raise XthiefError(
                f"Times such as {show(wall[0])} and {show(wall[1])} are neither days nor weeks "
                "in a row, nor the first days of months. Label weeks by one weekday, and months by "
                "their start."
            )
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
            "counted from local midnight. Correct it."
            + advice("If it is on another clock, pass the market's time zone as {tz}.", tz=None)
        )
    return step


def period_lengths(times: pd.DatetimeIndex, finest: int) -> Ints:
    """Each period's length in seconds: `finest`, or the step of a regular run of longer ones."""
    if finest >= HOUR or len(times) < 2:
        return np.full(len(times), finest)
    gaps = pd.Series(np.diff(seconds(times)))
    run = gaps.groupby(gaps.diff().ne(0).cumsum()).transform("size")
    informative = (gaps == finest) | ((run >= _RUN) & (HOUR % gaps == 0))
    lengths = gaps.where(informative).reindex(range(len(times))).ffill().bfill().fillna(finest)
    lengths = lengths.to_numpy(np.int64)
    fits = (seconds(times.tz_localize(None)) % lengths == 0) & (np.append(gaps, HOUR) >= lengths)
    return np.where(fits, lengths, finest)


def _change(name: object, times: pd.DatetimeIndex, lengths: Ints, finest: int) -> XthiefError:
    longest, split = step_name(lengths.max()), option("resolution", step_name(finest))
    if (turns := np.flatnonzero(np.diff(lengths))).size:
        before, after = map(step_name, lengths[turns[0] : turns[0] + 2])
        fault = f"turns from {before} to {after} on {show(times[turns[0] + 1].tz_localize(None))}"
    else:
        fault = f"has a value every {longest}, but the table has a row every {step_name(finest)}"
    return XthiefError(
        f"{'The series' if name is None else show(name)} {fault}."
        + advice(
            f"Pass {{resolution}} to merge the short periods, or {split} to split the long ones.",
            resolution=longest,
        )
    )


def regular_periods(
    frame: pd.DataFrame, cycle: Cycle, resolution: str | timedelta | None, aggregation: str
) -> tuple[Clock, pd.DatetimeIndex, Floats]:
    """Give each column a value, or NaN, for every period of the cycles that a frame touches.

    Each value is spread over the shortest periods that occur, and these are merged into the periods
    wanted. Returns the clock, the days, and the values as (column, period).
    """
    check_span(frame.index, "The data")
    finest = finest_step(frame.index)
    step = finest if resolution is None else parse_step(resolution)
    if step < finest >= DAY:
        raise XthiefError(
            f"Periods of {step_name(finest)} vary in length, so they cannot be split into "
            f"{step_name(step)}." + advice("Leave out {resolution}.", resolution=None)
        )
    if step != finest and WEEK in (step, finest):
        raise XthiefError(
            f"Periods of {step_name(finest)} cannot be turned into those of {step_name(step)}, "
            'since weeks straddle months and years. Convert them first, as with .resample("W").'
        )
    clock = Clock.of_step(cycle, step, frame.index.tz)
    clock = replace(clock, weekday=frame.index[0].day_of_week) if step == WEEK else clock
    days = clock.days(frame.index)
    fine_step = finest if step >= DAY else int(np.gcd(finest, step))
    fine_starts = seconds(replace(clock, step=fine_step).starts(days))
    edges = np.searchsorted(fine_starts, seconds(clock.starts(days)))
    merged = np.empty((frame.shape[1], len(edges)))
    for row, (name, column) in zip(merged, frame.items(), strict=True):
        known = column.dropna()
        lengths = period_lengths(known.index, finest)
        if resolution is None and (lengths > finest).any():
            raise _change(name, known.index, lengths, finest)
        parts = lengths // fine_step
        first = np.searchsorted(fine_starts, seconds(known.index), side="right") - 1
        spread = np.full(len(fine_starts), np.nan)
        at = np.repeat(first - parts.cumsum() + parts, parts) + np.arange(parts.sum())
        spread[at] = np.repeat(known.to_numpy() / (parts if aggregation == "sum" else 1), parts)
        row[:] = np.add.reduceat(spread, edges)
    if aggregation == "mean":
        merged /= np.diff(edges, append=len(fine_starts))
    return clock, days, merged


def resample(frame: pd.DataFrame, resolution: str | timedelta, aggregation: str) -> pd.DataFrame:
    """Bring a frame to one resolution. A period that is not wholly known is NaN."""
    cycle: Cycle = "day" if parse_step(resolution) < DAY else "year"
    clock, days, values = regular_periods(frame, cycle, resolution, aggregation)
    return pd.DataFrame(values.T, clock.starts(days), frame.columns)
