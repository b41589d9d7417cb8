"""Read from a table's time columns when each row's period starts."""

import re
from datetime import tzinfo

import numpy as np
import pandas as pd

from xthief.arrays import Floats, Ints
from xthief.exceptions import XthiefError, advice, listing, option, show, warn
from xthief.io.parsing.cells import cell_error, convert, distinct, is_blank
from xthief.io.parsing.dates import ZONE_OF, is_clock, parse_times, with_clock
from xthief.io.parsing.numbers import mostly, whole_numbers
from xthief.io.parsing.periods import numbered_times, parse_periods
from xthief.io.parsing.tables import label
from xthief.io.parsing.time_columns import END, ERCOT_INTERVAL, ISSUED, UTC, TimeColumns
from xthief.io.resolution import finest_step, period_lengths
from xthief.io.timezones import (
    WallTimes,
    common_clock_changes,
    earliest,
    localize_rows,
    name_the_zone,
    skipped_and_repeated,
)
from xthief.panel.clock import DAY, HOUR, MONTH, seconds, time_zone, zone_name

_START = r"(.* )?(start|starting|begin|beginning|from|von|ab|ds)( .*)?"
# The Australian market operator gives the end of each interval under these headings.
_AEMO = "settlementdate|interval_datetime"
_START_AND_END = re.compile(r"(^\d\d?|:\d\d\)?) ?([-\u2013] |\u2013|to |bis )|^[\d:]+-[\d:]+$")
_SPAN = re.compile(r"^([\dab:]+) ?[-\u2013] ?[\dab:]+$", re.IGNORECASE)


def read_times(when: TimeColumns, values: Floats, group: Ints) -> pd.DatetimeIndex:
    """The start of each row's period. See `localize_rows` for the arguments."""
    options, (written, dates_only) = when.table.options, _written(when)
    zone = options.zone if written.zone is None else time_zone(written.zone)
    numbered = when.numbered if dates_only else None
    if dates_only and not numbered and np.isnan(written.offset).all():
        return earliest(written.wall, options.zone or zone)  # A date is a date in any zone.
    into_hour = _into_hour(when, numbered) if numbered or when.clock else 0
    group = group * HOUR + into_hour
    before = np.zeros(len(values), dtype=np.int64)
    if numbered:
        written = numbered_times(when.table.cells[numbered], written, zone, group)
    elif not dates_only and _mark_ends(when, written):
        midnight = seconds(written.wall) % DAY == 0
        if when.clock and midnight[written.wall.argmin()] and not midnight[written.wall.argmax()]:
            # The first date has a 00:00 and the last does not end with one: 24:00, sorted first.
            written = written._replace(wall=written.wall + midnight.astype("timedelta64[D]"))
        written, before = _starts(when, written, zone, group)
    written = _with_repeat_flag(when, written)
    times = localize_rows(written, options.zone, values, group, when.table.place)
    if options.tz is None and times.tz is not None and zone_name(times.tz) == "UTC":
        _warn_of_local_column(when, written.wall)
    shift = into_hour - before
    return times + shift.astype("timedelta64[s]") if shift.any() else times


def _written(when: TimeColumns) -> tuple[WallTimes, bool]:
    """Parse the date, clock and zone columns. Also return whether they give only dates."""
    table, cells = when.table, when.table.cells[when.date[0]]
    if len(when.date) == 3:
        year, month, day = (whole_numbers(table.cells[part], f"the {part}") for part in when.date)
        numbers = pd.Series((year * 10**6 + month) * 10**6 + day)  # To format each date once.
        texts = convert(numbers, lambda n: f"{n // 10**12}-{n // 10**6 % 10**6}-{n % 10**6}")
        cells = pd.Series(texts, cells.index, object, ", ".join(when.date))
    elif (when.clock or when.numbered) and is_blank(cells.head(100)).mean() > 0.5:
        # Merged cells, or a report, show the date only on the first row of each day.
        cells = cells.mask(is_blank(cells)).ffill().fillna("")
    times = parse_times(cells, table.options.date_order, table.date_order)
    dates_only = not (seconds(times.wall) % DAY).any()
    if dates_only and when.clock is not None:
        codes, clocks = distinct(table.cells[when.clock])
        clocks = [_SPAN.sub(r"\1", label(clock)) or "?" for clock in clocks]
        timed = with_clock(times.wall, table.cells[when.clock], codes, clocks)
        times, dates_only = timed._replace(zone=timed.zone or times.zone), False
    if when.zone is not None and times.zone is None and np.isnan(times.offset).all():
        times = _with_zone_column(times, table.cells[when.zone])
    return times._replace(zone=times.zone or stated_zone(when)), dates_only


def stated_zone(when: TimeColumns) -> str | None:
    """The time zone that the source implies, or that a heading states, as in "MTU (CET/CEST)"."""
    columns = [column for column in when.columns if column != when.zone]
    titles = " ".join(when.table.titles[column] for column in columns)
    # Part the words of "HourCET", "hourutc" and "GMTIntervalEnd".
    titles = re.sub(r"(?<=[a-z])(?=[A-Z]{3})|(?=(?i:utc)\b)|(?<=UTC|GMT)(?=[A-Z])", " ", titles)
    names = rf"(?:UTC|GMT)(?:[+-]\d\d?(?::\d\d)?)?|{'|'.join(ZONE_OF)}"
    if not (found := re.search(rf"(?<![a-z])(?:{names})(?![a-z])", titles, re.IGNORECASE)):
        return when.table.zone
    name = found[0].upper()
    if name == "UTC" or (name == "GMT" and "BST" not in titles.upper()):
        return "UTC"
    return when.table.zone or ZONE_OF.get(name, name)


def _with_zone_column(times: WallTimes, cells: pd.Series) -> WallTimes:
    """Take the zone from a column of its own: a name such as Europe/Berlin, CEST or +01:00."""
    codes, names = distinct(cells)
    if len(names) == 1 and ("/" in str(names[0]) or names[0] == "UTC"):
        return times._replace(zone=ZONE_OF.get(names[0].partition("/")[0], names[0]))
    try:
        marked = with_clock(times.wall, cells, codes, [f"00:00 {label(name)}" for name in names])
    except XthiefError:
        raise XthiefError(
            f"{cells.index[0][0]} has the time zones {listing(names)} in {show(cells.name)}. "
            'Give all rows one name such as "Europe/Berlin", or each its offset, such as "+01:00".'
        ) from None
    return marked._replace(wall=times.wall, at_24=times.at_24)


def _with_repeat_flag(when: TimeColumns, times: WallTimes) -> WallTimes:
    """Use a column such as DSTFlag, which marks the second of the two repeated autumn hours."""
    if when.repeat_flag is None:
        return times
    cells = when.table.cells[when.repeat_flag]
    second = convert(cells, lambda cell: label(cell).lower() in ("y", "yes", "true", "1"), bool)
    if not common_clock_changes(times.wall[second])[1].all():
        return times
    return times._replace(summer=(~second).astype(float))


def _into_hour(when: TimeColumns, numbered: str | None) -> Ints | int:
    """The seconds by which each period starts after the hour that the other columns give."""
    if when.within_hour is None:
        return 0 if numbered is None else parse_periods(when.table.cells[numbered])[1] * HOUR // 4
    cells = when.table.cells[when.within_hour]
    number = whole_numbers(cells, "the number of the period within its hour")
    if not (number % 5).any():
        return 60 * (number - number.min() * (number.max() == 60))
    number = number - min(number.min(), 1)
    halves = number.max() == 1 and when.within_hour not in when.table.named(ERCOT_INTERVAL)
    per_hour = 2 if halves else 4 if number.max() < 4 else 12
    if number.max() >= per_hour:
        raise cell_error(cells, number >= per_hour, "is no part of an hour. Give times instead")
    return number * HOUR // per_hour


def _mark_ends(when: TimeColumns, times: WallTimes) -> bool:
    """Whether the times mark the ends of their periods."""
    table, column, at_24 = when.table, when.clock or when.date[0], times.at_24
    if stamps := table.options.stamps or table.stamps:
        return stamps == "end"
    spans = mostly(lambda cell: _START_AND_END.search(str(cell)), table.samples[column])
    timed = [c for c in table.titles if c in when.other_dates or mostly(is_clock, table.samples[c])]
    ends = set(timed) & set(table.named(END))
    if spans or column in table.named(_START) or ends - {column}:
        return False
    if column in table.named(f"{END}|{_AEMO}"):
        return True
    clock = seconds(times.wall) % DAY
    if at_24.any():
        if len(np.unique(clock)) >= 23 and not (clock[~at_24] == 0).any():
            return True
        fault = "suggests that times mark the end of their period"
        starts = option("stamps", "start")
        way_out = advice(f"Pass {{stamps}} if they do, and {starts} if not.", stamps="end")
        raise cell_error(table.cells[column], at_24, fault, way_out)
    first, last = times.wall.min(), times.wall.max()
    step = int(seconds(pd.DatetimeIndex([first]))[0] % DAY)
    one_step_late = 0 < step <= HOUR and last == last.normalize() and not (clock % step).any()
    if not one_step_late or len(np.unique(clock)) < 23:
        return False
    # Times with a zone are often whole days of the market next door.
    naive = times.zone is None and bool(np.isnan(times.offset).all())
    taken, other = ("end", "start") if naive else ("start", "end")
    warn(
        f"The days of {table.name} run from {first:%H:%M} to 00:00. Each time is taken as the "
        f"{taken} of its period."
        + advice(f"Confirm that with {{stamps}}, or pass {option('stamps', other)}.", stamps=taken)
    )
    return naive


def _starts(
    when: TimeColumns, ends: WallTimes, zone: tzinfo | None, group: Ints
) -> tuple[WallTimes, Ints]:
    """Turn the ends of periods into starts.

    Returns wall-clock times, and the seconds to subtract once they have a time zone. Those are not
    zero where subtracting on the wall clock would go wrong at a clock change.
    """
    distinct_ends = ends.wall.unique().sort_values()
    if (step := finest_step(distinct_ends)) >= MONTH:
        raise XthiefError(
            f"The periods of {when.table.name} are months. Label them by their start."
        )
    # Seen backwards in time, ends are starts.
    backwards = pd.to_datetime(-seconds(distinct_ends)[::-1], unit="s")
    length = period_lengths(backwards, step)[::-1][distinct_ends.get_indexer(ends.wall)]
    starts = ends._replace(wall=ends.wall - length.astype("timedelta64[s]"))

    def faults(wall: pd.DatetimeIndex) -> int:
        skipped, repeated = skipped_and_repeated(wall, zone or time_zone("UTC"))
        return (skipped | (pd.MultiIndex.from_arrays([group, wall]).duplicated() & ~repeated)).sum()

    # The hour before a clock change ends at 02:00 in some files, and at 03:00 in others.
    if np.isnan(ends.offset).all() and faults(starts.wall) <= faults(ends.wall):
        return starts, 0 * length
    return ends, length


def _warn_of_local_column(when: TimeColumns, utc: pd.DatetimeIndex) -> None:
    """Warn if days are cut at UTC midnight although another column has the market's local time."""
    table = when.table
    for column in when.other_dates:
        if column in table.named(f"{END}|{ISSUED}|{UTC}"):
            continue
        try:
            local = table.times(column).wall
        except XthiefError:
            continue
        if (local.normalize() != utc.normalize()).any():
            warn(
                f"{table.name} is read by {show(when.date[0])}, so its days start at midnight UTC."
                + name_the_zone(f"For the days of {show(column)}")
            )
            return
