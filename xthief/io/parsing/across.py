"""Tables with a row for each day and a column for each period, or the other way round."""

import re
from collections.abc import Iterable

from xthief.io.parsing.dates import is_clock, is_date, time_of_day
from xthief.io.parsing.numbers import MISSING, mostly
from xthief.io.parsing.periods import NUMBER, PREFIX, covers_day, is_period
from xthief.io.parsing.tables import KEYS, Heading, Table
from xthief.io.parsing.time_columns import TimeColumns

_CLOCK_HEADING = r"\d\d?[ab]?:\d\d(?::00)?(?: ?[-\u2013] ?\d\d?:\d\d)?|\d\d? ?[-\u2013] ?\d\d?"
_PERIOD_HEADING = re.compile(
    rf"(?:(?<![^\W\d_]){PREFIX})?(?<![\d:])({_CLOCK_HEADING}|{NUMBER})(?![\d:])", re.IGNORECASE
)


def hours_across(headings: Iterable[object]) -> dict[str, list[Heading]]:
    """The series that have a column for each period of a day."""
    groups: dict[str, list[Heading]] = {}
    for column in map(str, headings):
        heading = re.sub(r" \(column \d+\)$", "", column)
        for match in _PERIOD_HEADING.finditer(heading):
            rest = f"{heading[: match.start()].strip(' _-')} {heading[match.end() :].strip(' _-')}"
            groups.setdefault(rest.strip() or "price", []).append((match[1], column))
    return {
        series: pairs
        for series, pairs in groups.items()
        if covers_day(period for period, _ in pairs) or sum(is_clock(p) for p, _ in pairs) >= 23
    }


def melt_days(table: Table) -> Table:
    """Give a row to each period, if the table has the periods down and a column for each day."""
    days = [column for column in table.titles if is_date(column) and not time_of_day(column)]
    if not days:
        return table
    kept = [column for column in table.titles if column not in days and table.samples[column]]
    if any(mostly(is_date, table.samples[column]) for column in kept):
        return table
    periods = [c for c in kept if mostly(lambda x: is_clock(x) or is_period(x), table.samples[c])]
    # Other columns of numbers sum up the days.
    kept = [column for column in kept if column in periods[:1] or column not in table.numeric]
    return table.melted(kept, "date", {"value": [(day, day) for day in days]}) if periods else table


def melt_hours(table: Table) -> Table:
    """Give a row to each period, if the table has one for each day and the periods across."""
    if len(table.titles) < 24 or not (series := hours_across(table.titles)):
        return table
    across = [column for headings in series.values() for _, column in headings]
    rest = table.with_cells(table.cells.drop(columns=across))
    when = TimeColumns.find(rest)
    if not when or when.clock or when.numbered or when.times_of_day - {0}:
        return table
    if table.named("level|position|product"):
        return table
    # Other columns of numbers sum up the day, as its minimum or baseload.
    labels = [*when.columns, *table.named(f"{KEYS}|horizon")]
    kept = [column for column in rest.titles if column in labels or column not in rest.numeric]
    long = table.melted(kept, "period", series)
    # An hour that does not exist on a day, such as 3B, is empty.
    exists = ~long.cells[list(series)].isin(MISSING).all(axis=1).to_numpy()
    return long.with_cells(long.cells[exists]) if exists.any() else table
