"""Periods that are given by their number within a day: 1 to 24, 3A and 3B, H1Q1, 1 to 100."""

import re
from collections.abc import Iterable
from datetime import tzinfo

import numpy as np
import pandas as pd

from xthief.arrays import Bools, Floats, Ints
from xthief.exceptions import show
from xthief.io.parsing.cells import Cell, cell_error, distinct
from xthief.io.parsing.tables import label
from xthief.io.timezones import (
    WallTimes,
    common_clock_changes,
    earliest,
    name_the_zone,
    skipped_and_repeated,
)
from xthief.panel.clock import HOUR, seconds

PREFIX = r"(?:(?:hour(?:[ _]?ending)?|hr|he|h|stunde|h?ora|period|sp|p|q)[ _.]?)?"
NUMBER = r"(\d{1,3})(?: ?([abx*]|dst)(?![^\W\dq_]))?(?:[ _]?q([1-4]))?"
_PERIOD = re.compile(rf"{PREFIX}{NUMBER}(?:[.,]0+)?", re.IGNORECASE)
# For the number of periods in a day of 23, 24 or 25 hours: how many an hour has.
_PER_HOUR = {hours * each: each for each in (1, 2, 4, 12) for hours in (23, 24, 25)}


def is_period(cell: Cell) -> bool:
    """Whether a cell can be the number of a period."""
    return _PERIOD.fullmatch(label(cell)) is not None


def covers_day(cells: Iterable[Cell]) -> bool:
    """Whether some cells number all the periods of a day, and no more."""
    matches = [_PERIOD.fullmatch(label(cell)) for cell in cells]
    numbers = {int(match[1]) for match in matches if match}
    if not (numbers and all(matches)) or min(numbers) > 1:
        return False
    count = max(numbers) - min(numbers) + 1
    return count in _PER_HOUR and len(numbers) >= 23 * _PER_HOUR[count]


def parse_periods(cells: pd.Series) -> tuple[Ints, Ints, Ints]:
    """Each period's number and quarter, both from 0, and its suffix: none 0, A 1, others 2."""
    codes, values = distinct(cells)
    fields = []
    for at, value in enumerate(values):
        if not (match := _PERIOD.fullmatch(label(value))):
            fault = "is not a whole number. Give the number of the period within its day"
            raise cell_error(cells, codes == at, fault)
        suffix = {"": 0, "a": 1}.get((match[2] or "").lower(), 2)
        fields.append((int(match[1]), suffix, int(match[3] or 1) - 1))
    number, suffix, quarter = np.array(fields).T
    return (number - min(number.min(), 1))[codes], quarter[codes], suffix[codes]


def numbered_times(
    cells: pd.Series, dates: WallTimes, zone: tzinfo | None, group: Ints
) -> WallTimes:
    """Add to each date the time of its numbered period. `group` tells the series apart.

    On a day of 23 or 25 hours, markets either count on or follow the clock, and they disagree on
    which number is skipped or repeated. So a day that has just the periods that it should is
    counted through the change, in the order of its labels. On any other the numbers are the clock.
    """
    number, _, suffix = parse_periods(cells)
    day, days = pd.factorize(dates.wall, sort=True)
    count = pd.Series(number + 1).groupby(day).max()
    per_hour = _periods_per_hour(cells, count, number, day)
    hours, length = count.to_numpy() / per_hour, _day_lengths(days, zone)
    counted = (hours == length) & (length != 24)
    for at in np.union1d(np.flatnonzero(length != 24), day[suffix > 0]):
        rows, each = np.flatnonzero(day == at), per_hour[at]
        if zone is not None and length[at] == 25 and each == 1 and not suffix[rows].any():
            suffix[rows] = 2 * _numbered_twice(days[at], number[rows], group[rows], zone)
        labels, rank = np.unique(3 * number[rows] + suffix[rows], return_inverse=True)
        hours[at] = max(hours[at], len(labels) / each)
        # Clocks change at night, so a later gap in the numbers is a missing value.
        shifts = (number[rows] - rank)[number[rows] >= 4 * each]
        by_clock = zone is None and 2 * each not in number[rows]
        if len(labels) == length[at] * each != 24 * each and np.ptp(shifts) == 0 and not by_clock:
            number[rows], counted[at], hours[at] = rank, True, length[at]
    if (odd := (hours > np.maximum(length, 24)) | (counted & (zone is None))).any():
        at = odd.argmax()
        cause = name_the_zone("To place it") if zone is None else f" {zone} has no such day."
        last = (day == at) & (number == number[day == at].max())
        raise cell_error(cells, last, f"gives {show(days[at])} {hours[at]:g} hours", cause)
    elapsed = (number * (HOUR // per_hour[day])).astype("timedelta64[s]")
    wall, offset = dates.wall + elapsed, np.full(len(day), np.nan)
    if not counted.any():
        return dates._replace(wall=wall, offset=offset)
    true = earliest(days, zone)[day] + elapsed
    wall = wall.where(~counted[day], true.tz_localize(None))
    offset = np.where(counted[day], seconds(wall) - seconds(true), np.nan)
    return WallTimes(wall, offset, dates.summer, zone)


def _periods_per_hour(cells: pd.Series, count: pd.Series, number: Ints, day: Ints) -> Ints:
    """The periods in an hour on each day, from the `count` of periods on complete days.

    Incomplete days take it from their neighbours. Markets only ever move to shorter periods.
    """
    shown = count.map(_PER_HOUR)
    if shown.isna().all() and re.search("(?i)(^|[ _y])(h(?!alf)|stunde|ora)", str(cells.name)):
        shown[:] = 1
    per_hour = shown.cummax().ffill().bfill().to_numpy()
    if (bad := ~(number < 25 * per_hour[day])).any():
        fault = "has no time: no whole day shows how long a period is. Give times instead"
        raise cell_error(cells, bad, fault)
    return per_hour.astype(np.int64)


def _day_lengths(days: pd.DatetimeIndex, zone: tzinfo | None) -> Floats:
    """The hours of each day. Without a zone, 23 where Europe or North America has 23."""
    if zone is None:
        return np.where(common_clock_changes(days + pd.Timedelta(hours=2))[0], 23.0, 24.0)
    ends = earliest(days + pd.Timedelta(days=1), zone)
    return (seconds(ends) - seconds(earliest(days, zone))) / HOUR


def _numbered_twice(day: pd.Timestamp, hour: Ints, group: Ints, zone: tzinfo) -> Bools:
    """Mark the second hour 2 of a 25-hour day whose hours are numbered 1, 2, 2, 3 by their end."""
    neighbour = pd.Series(hour).groupby(group).shift(-1 if hour[0] > hour[-1] else 1)
    again = hour == neighbour.to_numpy()
    _, ends_twice = skipped_and_repeated(day + pd.to_timedelta(hour + 1, "h"), zone)
    # Where other hours stand twice too, the rows are copies or revisions.
    return again & ends_twice[again].all()
