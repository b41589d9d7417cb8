"""Read from a table's time columns when each row's period starts, and when it was forecast."""

import re
from datetime import tzinfo

import numpy as np
import pandas as pd

from xthief.arrays import Bools, Floats, Ints
from xthief.exceptions import XthiefError, listing, show
from xthief.io.parsing.cells import (
    cell_error,
    convert,
    distinct,
    is_blank,
    label,
    row_ids,
    whole_numbers,
)
from xthief.io.parsing.dates import (
    PER_HOUR,
    ZONE_OF,
    is_clock,
    parse_periods,
    parse_times,
    with_clock,
)
from xthief.io.parsing.tables import Table
from xthief.io.resolution import cycle_for, finest_step, month_starts, period_lengths, shortest_gap
from xthief.io.time_columns import END, ERCOT_INTERVAL, ISSUED, SPAN_PARTS, UTC, TimeColumns
from xthief.io.timezones import (
    WallTimes,
    common_clock_changes,
    earliest,
    localize_rows,
    name_the_zone,
    skipped_and_repeated,
    zone_showing,
)
from xthief.panel.clock import DAY, HOUR, MONTH, WEEK, Clock, seconds, time_zone, zone_name

MAX_HORIZON = 366

_START = r"(.* )?(start|starting|begin|beginning|from|von|ab|ds)( .*)?"
# The Australian market operator gives the end of each interval under these headings.
_AEMO = "settlementdate|interval_datetime"
_START_AND_END = re.compile(r"(^\d\d?|:\d\d\)?) ?([-\u2013] |\u2013|to |bis )|^[\d:]+-[\d:]+$")
_SPAN = re.compile(r"^([\dab:]+) ?[-\u2013] ?[\dab:]+$", re.IGNORECASE)


def read_times(
    when: TimeColumns, written: WallTimes, values: Floats, group: Ints
) -> pd.DatetimeIndex:
    """The start of each row's period, from its `written_times`. See also `localize_rows`."""
    options, dates_only = when.table.options, written.dates_only
    zone = options.zone if written.zone is None else time_zone(written.zone)
    numbered = when.numbered if dates_only else None
    if dates_only and not numbered:
        several_days = written.wall.min() < written.wall.max()
        if np.isnan(written.offset).all() or (options.tz is not None and several_days):
            dates = written.wall
            if options.stamps == "end" and several_days and not options.borrowed:
                dates = _first_days(dates)
            return earliest(dates, options.zone or zone)  # A date is a date in any zone.
    into_hour = _into_hour(when, numbered) if numbered or when.clock else 0
    group = group * HOUR + into_hour
    before = np.zeros(len(values), dtype=np.int64)
    if numbered:
        written = _numbered_times(when.table.cells[numbered], written, zone, group)
    elif not dates_only and _mark_ends(when, written):
        midnight = seconds(written.wall) % DAY == 0
        if when.clock and midnight[written.wall.argmin()] and not midnight[written.wall.argmax()]:
            # The first date has a 00:00 and the last does not end with one: 24:00, sorted first.
            written = written._replace(wall=written.wall + midnight.astype("timedelta64[D]"))
        written, before = _starts(when, written, zone, group)
    written = _with_repeat_flag(when, written)
    times = localize_rows(
        written, options.zone, values, group, when.table.place, when.table.findings
    )
    if options.tz is None and times.tz is not None and zone_name(times.tz) == "UTC":
        times = _on_local_clock(when, times)
    shift = into_hour - before
    return times + shift.astype("timedelta64[s]") if shift.any() else times


def _first_days(ends: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The first days of periods that are dated by their last. A month may end on the next 1st."""
    step = finest_step(ends.unique().sort_values())
    if step >= MONTH:
        last_days = ends.where(ends.day > 1, ends - pd.Timedelta(days=1))
        return month_starts(last_days, step)
    return ends - pd.Timedelta(days=6 if step == WEEK else 0)


def written_times(when: TimeColumns) -> WallTimes:
    """Parse the date, clock and zone columns."""
    table, cells = when.table, when.table.cells[when.date[0]]
    if len(when.date) == 3:
        year, month, day = (whole_numbers(table.cells[part], f"the {part}") for part in when.date)
        numbers = pd.Series((year * 10**6 + month) * 10**6 + day)  # To format each date once.
        texts = convert(numbers, lambda n: f"{n // 10**12}-{n // 10**6 % 10**6}-{n % 10**6}")
        cells = pd.Series(texts, cells.index, object, ", ".join(when.date))
    elif len(when.date) == 2:
        cells = _spans(table, *when.date)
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
    return times._replace(zone=times.zone or _stated_zone(when), dates_only=dates_only)


def _spans(table: Table, years: str, spans: str) -> pd.Series:
    """Join a column of years and one of weeks, months or quarters into texts such as "2016 Q1"."""
    letter = next(letter for letter, pattern in SPAN_PARTS.items() if spans in table.named(pattern))

    def lettered(cell: object) -> str:
        return f" {letter}{label(cell)}" if label(cell).isdecimal() else f" {label(cell)}"

    texts = convert(table.cells[years], label) + convert(table.cells[spans], lettered)
    return pd.Series(texts, table.cells.index, object, f"{years}, {spans}")


def _stated_zone(when: TimeColumns) -> str | None:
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
        are_ends = number.max() == 60  # Such as 15, 30, 45 and 60.
        return 60 * (number - number.min() if are_ends else number)
    number = number - min(number.min(), 1)
    per_hour = 4 if number.max() < 4 else 12
    if number.max() == 1 and when.within_hour not in when.table.named(ERCOT_INTERVAL):
        per_hour = 2
    if number.max() >= per_hour:
        raise cell_error(cells, number >= per_hour, "is no part of an hour. Give times instead")
    return number * HOUR // per_hour


def _mark_ends(when: TimeColumns, times: WallTimes) -> bool:
    """Whether the times mark the ends of their periods."""
    table, column, at_24 = when.table, when.clock or when.date[0], times.at_24
    given = table.options.stamps
    if given and not table.options.borrowed:
        return given == "end"
    if table.stamps:
        return table.stamps == "end"
    spans = table.holds(column, lambda cell: _START_AND_END.search(str(cell)))
    timed = [c for c in table.titles if c in when.other_dates or table.holds(c, is_clock)]
    ends = set(timed) & set(table.named(END))
    if spans or column in table.named(_START) or ends - {column}:
        return False
    if column in table.named(f"{END}|{_AEMO}"):
        return True
    clock = seconds(times.wall) % DAY
    if at_24.any():
        if len(np.unique(clock)) >= 23 and not (clock[~at_24] == 0).any():
            return True
        if given:
            return given == "end"
        fault = "suggests that times mark the end of their period"
        way_out = ' Pass stamps="end" if they do, and stamps="start" if not.'
        raise cell_error(table.cells[column], at_24, fault, way_out)
    first, last = times.wall.min(), times.wall.max()
    step = int(seconds(pd.DatetimeIndex([first]))[0] % DAY)
    one_step_late = 0 < step <= HOUR and last == last.normalize() and not (clock % step).any()
    if not one_step_late or len(np.unique(clock)) < 23:
        return False
    if given:
        return given == "end"
    # Times with a zone are often whole days of the market next door.
    naive = times.zone is None and bool(np.isnan(times.offset).all())
    taken, other = ("end", "start") if naive else ("start", "end")
    table.note(
        "unclear stamps",
        f"The days of {table.name} run from {first:%H:%M} to 00:00. Each time is taken as the "
        f'{taken} of its period. Confirm that with stamps="{taken}", or pass stamps="{other}".',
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
        return starts, np.zeros_like(length)
    return ends, length


def _on_local_clock(when: TimeColumns, utc: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Times in UTC, in the zone that another column shows, if that has the market's own clock."""
    table = when.table
    for column in when.other_dates:
        if column in table.named(f"{END}|{ISSUED}|{UTC}"):
            continue
        try:
            local = table.times(column).wall
        except XthiefError:
            continue  # A column that is not in use may be broken.
        wall = utc.tz_localize(None)
        if (abs(local - wall) > pd.Timedelta(hours=38)).any() or local.nunique() == 1:
            continue  # These are the times of something else.
        if zone := zone_showing(utc, local):
            return utc.tz_convert(zone)
        if (local.normalize() != wall.normalize()).any():
            raise XthiefError(
                f"{table.name} has times in UTC in {show(when.date[0])}, and others in "
                f"{show(column)}, so it is not clear when a day starts."
                + name_the_zone("To say so")
            )
    return utc


def _numbered_times(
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
        is_complete, clock_changes = len(labels) == length[at] * each, length[at] != 24
        if is_complete and clock_changes and np.ptp(shifts) == 0 and not by_clock:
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
    shown = count.map(PER_HOUR)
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


def read_horizons(
    table: Table, column: str, when: TimeColumns | None, labels: pd.DataFrame, key: Ints
) -> tuple[Ints, Bools]:
    """The horizon of each row, from a `column` of horizons or of cutoffs, and which rows to keep.

    At horizon h, the forecast of day t knows no more than the whole of day t - h.
    """
    horizon, keep = np.ones(len(key), dtype=np.int64), np.ones(len(key), dtype=bool)
    times = pd.Index(labels.iloc[:, 0])
    cells, cycle = table.cells[column], table.options.cycle
    cutoffs = when is not None and column in when.other_dates
    if cycle is None:
        cycle = cycle_for(shortest_gap(times)) if labels.shape[1] == 1 else "day"
    clock = Clock(cycle, 1, None)
    # Observations need no horizon.
    stated = ~is_blank(cells) & times.notna()
    one_word = not cutoffs and cells.name not in table.numeric and cells.nunique() == 1  # As "DA".
    if one_word or not stated.any():
        return horizon, keep
    cells, times, key = cells[stated], times[stated], key[stated]
    if when is not None and cutoffs:
        cutoff = _cutoffs(cells, when, times)
    else:
        ahead = whole_numbers(cells, "the number of days ahead")
        cutoff = _origins(ahead, times, clock) if when and labels.shape[1] == 1 else None
    if cutoff is None:
        # A day-ahead forecast is often labelled 0, or 24 for its hours.
        in_hours = cycle == "day" and not (ahead % 24).any()
        horizon[stated] = np.maximum(ahead // 24, 1) if in_hours else ahead
    else:
        series = row_ids(key, *(labels[column].to_numpy()[stated] for column in labels.columns[1:]))
        horizon[stated], keep[stated] = _from_cutoffs(cutoff, times, series, clock)
    if (bad := (horizon[stated] < 1) | (horizon[stated] > MAX_HORIZON)).any():
        meaning = f"It counts whole {cycle}s ahead, from 1 to {MAX_HORIZON}"
        raise cell_error(cells, bad, f"gives a horizon of {horizon[stated][bad][0]}. {meaning}")
    if cutoff is not None and horizon.max() > 2 and len(times) == row_ids(series, times).max() + 1:
        table.note(
            "few windows",
            f"The windows of {table.name} do not overlap, so each of the {horizon.max()} horizons "
            f"has few {cycle}s to learn from. To learn from all, drop {show(cells.name)} and "
            f"combine with gap={horizon.max()}.",
        )
    return horizon, keep


def _cutoffs(cells: pd.Series, when: TimeColumns, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The start of the last period that each forecast knew, on the wall clock of `times`."""
    written = parse_times(cells, when.table.options.date_order, when.table.date_order)
    cutoff, zone = written.wall, written.zone or _stated_zone(when)
    if times.tz is not None and not np.isnan(written.offset).any():
        cutoff = (cutoff - written.offset.astype("timedelta64[s]")).tz_localize("UTC")
    elif times.tz is not None and zone is not None:
        cutoff = earliest(cutoff, time_zone(zone))
    cutoff = cutoff if cutoff.tz is None else cutoff.tz_convert(times.tz).tz_localize(None)
    # A date alone stands for the whole day, unless the rest of that day is being forecast.
    days = times.tz_localize(None).normalize()
    whole_days = ((cutoff == cutoff.normalize()) & (days > cutoff)).all()
    return cutoff + pd.Timedelta(seconds=DAY - 1) if whole_days else cutoff


def _origins(ahead: Ints, times: pd.DatetimeIndex, clock: Clock) -> pd.DatetimeIndex | None:
    """Each row's cutoff if the column `horizon` counts periods, and None if it counts cycles."""
    day = seconds(clock.day_of(times))
    changes = row_ids(day, ahead).max() >= 0.9 * row_ids(seconds(times), ahead).max()
    if not changes or times.nunique() == len(np.unique(day)):
        return None
    step = finest_step(times.unique().sort_values())
    if step >= MONTH or (np.ptp(ahead) + 1) * step <= clock.length + HOUR:
        return clock.day_of(times) - pd.Timedelta(seconds=1)  # One cycle at a time.
    periods = ahead + 1 if ahead.min() == 0 else ahead
    return (times - (periods * step).astype("timedelta64[s]")).tz_localize(None)


def _from_cutoffs(
    cutoff: pd.DatetimeIndex, times: pd.DatetimeIndex, series: Ints, clock: Clock
) -> tuple[Ints, Bools]:
    """Each row's horizon from the last whole cycle before its cutoff, and which rows to keep."""
    distinct = times.unique().sort_values()
    step = finest_step(distinct) if len(distinct) > 1 else DAY
    if step >= MONTH:
        last_known = month_starts(cutoff.normalize(), step)
        times, unknown = month_starts(times, step), last_known + pd.DateOffset(months=step // MONTH)
    elif step == WEEK:
        unknown = cutoff.normalize() + pd.Timedelta(days=7)
    else:
        unknown = cutoff.floor(f"{step}s") + pd.Timedelta(seconds=step)
    day = clock.cycles(times).asi8
    horizon = day - clock.cycles(unknown).asi8 + 1
    period = row_ids(series, seconds(times))
    if period.max() + 1 == len(period):
        # Windows that do not overlap may meet within a day, which takes the longer horizon.
        longest = pd.Series(horizon).groupby([series, day]).transform("max").to_numpy()
        return np.where(horizon < 1, horizon, longest), np.ones(len(day), dtype=bool)
    # Of several cutoffs within one day, only the first knew nothing of that day.
    first = pd.Series(seconds(cutoff)).groupby([period, horizon]).transform("min")
    return horizon, (first == seconds(cutoff)).to_numpy()
