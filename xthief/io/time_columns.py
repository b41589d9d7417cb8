"""Find the columns of a table that say when each value is for."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Self

import numpy as np

from xthief.exceptions import XthiefError, listing, show
from xthief.io.parsing.cells import Cell, convert, distinct, label, lone_number, mostly, row_ids
from xthief.io.parsing.dates import (
    ZONE_OF,
    as_text,
    covers_day,
    is_clock,
    is_date,
    is_period,
    time_of_day,
)
from xthief.io.parsing.sheets import cell_of
from xthief.io.parsing.tables import Table, pick

# These columns tell series apart even if they hold numbers, or if no time stands twice.
KEYS = "unique[ _]id|location[ _]id|zone|area|scenario|quantile|sample"
# These do wherever times repeat. They never number the periods of a day.
IDS = (
    r"(.* )?(id|code|sku|store|shop|outlet|branch|item|article|product|dept|department|customer|"
    r"site|station|meter|plant|node|series)( (nbr|no|nr|num|number))?"
)
END = (
    r"(.* )?(end(time|date|zeit)?|ending|ende|bis|to|until|he)( .*)?|"
    r".*(hour|interval|period)end.*|(.* de )?fin"
)
ISSUED = r".*(cutoff|issue|creat|publi|origin|updat|changed|modified|\brun|\bas ?of\b|\bmade\b).*"
# Some markets call the day of delivery the trading day, so this counts for less.
_TRADED = r".*(trad(e|ing)|auction|handel).*"
_DELIVERY = r".*(deliver|liefer|target|valid|operat).*"
_TIME = (
    r"(.* )?(time|timestamp|date|datetime|dat[ao]|datum|zeit|fecha|day|ds|epoch|unix)( .*)?|"
    r"hour ?(ending|beginning|utc)|settlementdate|(year ?)?month|monat|period|yyyymm"
)
UTC = r".*(utc|gmt)( .*)?|(utc|gmt).*"
_DATE_PARTS = (
    "year|yr|y|yyyy|jahr|año|année|vuosi",
    "month|mo|m|mm|monat|mes|mois|kk",
    "day|dy|d|dd|tag|d[ií]a|jour|pv",
)
# Beside a year, these give a week, month or quarter. The letter is that of "2016-W01".
SPAN_PARTS = {
    "W": "(iso |calendar )?week( (no|nr|number|of year))?|wk|kw|woche|semaine|semana",
    "M": _DATE_PARTS[1],
    "Q": "quarter|qtr|q|quartal|trimestre",
}
_NUMBERED = (
    r"((settlement|delivery|trading) ?)?(hour|hr|he|stunde|h?ora|heure|periodo?|position|quarter)"
    r"( ?(ending|hour|of day))?"
)
_WITHIN_HOUR = r"(.* )?(interval|quart(er|o)|cuarto|viertel.*|qh?|half|min(ute)?|periodo?)( .*)?"
ERCOT_INTERVAL = "delivery ?interval"
_TIME_ZONE = r".*(time ?zone|zeitzone|\btz\b|utc offset|fuseau|zona horaria).*"
# "WEST" and "EST" are also places, so only these show that a column holds time zones.
_ZONE_NAME = r"UTC([+-][\d:]+)?|GMT|CES?T|MES?Z|EEST|[ECMP]DT|(Europe|America|Asia|Australia)/\w+"
_REPEAT_FLAG = "(dst|repeated ?hour) ?flag"
# The headings under which a number may be a time of day.
_CLOCK_HEADING = (
    r"(\D* )?(time|hours?|hr|he|hh ?m[mi]|(uhr)?zeit|stunde|hora|heure|period|interval)\D*"
)
_YYYYMMDD = re.compile(r"20\d\d(0[1-9]|1[0-2])[0-3]\d")
_HHMM = r"([01]?\d|2[0-4])?[0-5]?[05]"


@dataclass(frozen=True)
class TimeColumns:
    """The columns that hold the date, and those that add to it."""

    table: Table
    date: list[str]
    """One column, those of year, month and day, or those of a year and one of `SPAN_PARTS`."""
    other_dates: list[str]
    clock: str | None = None
    numbered: str | None = None
    within_hour: str | None = None
    """The quarter or minute, where `clock` or `numbered` gives only the hour."""
    zone: str | None = None
    repeat_flag: str | None = None

    @classmethod
    def find(
        cls, table: Table, *, numbered: bool = True, values: Iterable[str] = ()
    ) -> Self | None:
        """Find the columns of delivery times, as opposed to times of issue or ends of periods.

        The columns `values` number no periods, unless `period_column` names one.
        """
        dated, options = _dated(table), table.options
        parts = [column for pattern in _DATE_PARTS for column in table.named(pattern)[:1]]
        if options.time_column is not None:
            date = [pick("time_column", options.time_column, table.titles)]
        elif len(parts) == 3 and set(dated) <= set(table.named(ISSUED)):
            date = parts
        elif dated:
            date = [_delivery(table, dated)]
        elif not (date := _year_and_span(table)):
            return None
        clocks = [c for c in table.titles if c not in date and table.holds(c, is_clock)]
        clocks = [c for c in clocks if c not in table.named(f"product|{ISSUED}")]
        clocks.sort(key=lambda column: column in table.named(END))
        zones = [c for c in table.titles if _holds_time_zones(table, c)]
        zones.sort(key=lambda column: column in table.named(f"{END}|{ISSUED}"))
        found = cls(
            table,
            date,
            [column for column in dated if column not in date],
            clock=next(iter(clocks), None),
            zone=next(iter(zones), None),
            repeat_flag=next(iter(table.named(_REPEAT_FLAG)), None),
        )
        taken = [*date, *clocks, *dated, *values]
        return found._with_numbering(options.period_column, taken) if numbered else found

    @property
    def columns(self) -> list[str]:
        """Every column that is used."""
        added = (self.clock, self.numbered, self.within_hour, self.zone, self.repeat_flag)
        return [*self.date, *filter(None, added)]

    @property
    def about_time(self) -> list[str]:
        """The columns in use, and any other dates and period numbers. None holds a series."""
        return [*self.columns, *self.other_dates, *self.table.labels(_NUMBERED)]

    @property
    def times_of_day(self) -> set[float]:
        """The seconds since midnight in a sample of the dates: only 0 for dates alone."""
        if len(self.date) > 1:
            return {0}
        return set(map(time_of_day, self.table.samples[self.date[0]]))

    @property
    def has_iso_weeks(self) -> bool:
        """Whether the dates are numbered weeks, such as 2016-W01."""
        if len(self.date) == 2:
            return self.date[1] in self.table.named(SPAN_PARTS["W"])
        return self.table.holds(self.date[0], lambda cell: re.search(r"(?i)W\d+$", str(cell)))

    def _with_numbering(self, option: str | None, taken: list[str]) -> Self:
        """Find the column that numbers the periods of a day: by option, heading or content."""
        table, cells, clock = self.table, self.table.cells, self.clock
        taken = [*taken, *table.named(f"{KEYS}|{IDS}|level|horizon")]
        free = [c for c in table.titles if c not in taken]
        named = [c for c in table.labels(_NUMBERED) if c in free]
        counts = [c for c in free if table.samples[c] and all(map(is_period, table.samples[c]))]
        if not (option or named or counts) or self.times_of_day - {0}:
            return self
        day = row_ids(*(cells[column] for column in self.date))

        def per_day(*columns: str) -> float:
            """How many periods some columns tell apart on an average day."""
            return (row_ids(day, *(cells[c] for c in columns)).max() + 1) / (day.max() + 1)

        def numbers_periods(column: str) -> bool:
            values = distinct(cells[column])[1]
            return covers_day(values) and per_day(column) > 0.6 * len(values)

        of_day = [*named, *filter(numbers_periods, [] if clock else counts)]
        of_hour = [c for c in table.named(_WITHIN_HOUR) if c in counts]
        if option is not None:
            chosen = pick("period_column", option, table.titles)
            if cells[chosen].nunique() <= 12 and (clock or set(of_day) - {chosen}):
                of_hour = [chosen]
            else:
                of_day, of_hour, clock = [chosen], [], None
        found = replace(self, clock=clock, numbered=max(of_day, key=per_day, default=None))
        if (hour := clock or found.numbered) is None or per_day(hour) > 25:
            return found
        for column in (c for c in of_hour if c != hour and cells[c].nunique() <= 12):
            # A quarter of the year does not vary within an hour. Nor does a file of one interval.
            if per_day(hour, column) > per_day(hour) or column in table.named(ERCOT_INTERVAL):
                return replace(found, within_hour=column)
        return found


def no_times(table: Table) -> XthiefError:
    """The error for a table that is of no use without times."""
    return XthiefError(
        f"{table.name} has no column of times among {listing(table.titles, 10)}. Write them like "
        '"2025-03-30 14:00", "2025-03" or "2025 Q1". If there is one, name it as time_column=.'
    )


def _year_and_span(table: Table) -> list[str]:
    """The column of years and that of weeks, months or quarters, if the table has both."""
    years = [
        column
        for column in table.named(_DATE_PARTS[0])
        if table.holds(column, lambda cell: re.fullmatch(r"(19|20)\d\d", label(cell)))
    ]
    spans = [column for pattern in SPAN_PARTS.values() for column in table.labels(pattern)]
    return [years[0], spans[0]] if years and spans else []


def _dated(table: Table) -> list[str]:
    """The columns of dates. Numbers count as dates only under a heading of time, or as YYYYMMDD."""
    samples = table.samples
    dated = [c for c in samples if table.holds(c, is_date) or _in_days(samples[c], 3e4, 6e4)]
    by_name = [c for c in table.named(_TIME) if mostly(is_date, map(as_text, samples[c]))]
    by_name = [column for column in by_name if column not in dated]
    if set(dated) - set(table.named(ISSUED)):
        # Beside other dates, 45000 under "day ahead load" is not one.
        return [*dated, *(c for c in by_name if c in table.named("(.* )?date"))]
    filled = {column: list(map(label, cells)) for column, cells in samples.items() if cells}
    compact = [c for c, texts in filled.items() if all(map(_YYYYMMDD.fullmatch, texts))]
    return [*(by_name or compact), *dated]


def _in_days(cells: list[Cell], low: float, high: float) -> bool:
    """Whether cells are times as Excel counts them, going by fractions like .041667 for 01:00."""
    days = np.array([lone_number(cell) for cell in cells], dtype=float)
    if not ((days >= low) & (days <= high)).all():
        return False
    five_minutes = days * 288
    # Load can be as large, and end in .25 or .5, but it has no other multiples of five minutes.
    return bool((abs(five_minutes - five_minutes.round()) < 0.005).all() and (days % 0.125).any())


def with_colons_in_clocks(table: Table) -> Table:
    """Write as 01:00 the times of day that are given as 0100, as 100, or as Excel's 0.041667."""

    def from_digits(cell: Cell) -> str:
        return re.sub(r"\d+", lambda n: f"{int(n[0]) // 100:02}:{int(n[0]) % 100:02}", label(cell))

    def from_fraction(cell: Cell) -> Cell:
        days = lone_number(cell)
        return cell_of(timedelta(days)) if days is not None and 0 <= days <= 1 else cell

    for column in table.named(_CLOCK_HEADING):
        if table.cells[column].dtype.kind == "M":
            continue
        texts = [label(cell) for cell in table.samples[column]]
        # Numbers of periods have fewer digits, and a few round numbers could be anything.
        telling = sum(len(t) > 3 for t in texts) > 9 or any(re.match(r"0\d{3}", t) for t in texts)
        digits = telling and all(re.fullmatch(rf"{_HHMM}( ?- ?{_HHMM})?", t) for t in texts)
        if digits or _in_days(table.samples[column], 0, 1):
            clocks = convert(table.cells[column], from_digits if digits else from_fraction)
            table = table.with_cells(table.cells.assign(**{column: clocks}))
    return table


def _holds_time_zones(table: Table, column: str) -> bool:
    names = [str(cell) for cell in table.samples[column]]
    known = [re.fullmatch(_ZONE_NAME, name) for name in names]
    others = all(ok or name in ZONE_OF for ok, name in zip(known, names, strict=True))
    named = column in table.named(_TIME_ZONE) and names and not any(map(is_date, names))
    textual = column not in table.numeric or all(name[0] in "+-" for name in names)
    return bool(named and textual) or (any(known) and others)


def _delivery(table: Table, dated: list[str]) -> str:
    """Of several columns of dates, the one that gives the time of delivery most precisely."""
    for pattern in (ISSUED, _TRADED, END, "block"):
        dated = [column for column in dated if column not in table.named(pattern)] or dated
    if len(dated) == 1:
        return dated[0]
    counts = {column: table.cells[column].nunique() for column in dated}
    if delivery := [column for column in dated if column in table.named(_DELIVERY)]:
        most = max(counts[column] for column in delivery)
        dated = [column for column in dated if counts[column] > 12 * most] or delivery
    finest = max(dated, key=counts.__getitem__)
    rivals = [c for c in dated if c != finest and 2 * counts[c] > counts[finest]]
    if table.options.tz is not None and (utc := [c for c in rivals if c in table.named(UTC)]):
        return finest if finest in table.named(UTC) else utc[0]
    for rival in rivals:
        try:
            written, other = table.times(finest), table.times(rival).wall.normalize()
        except XthiefError:
            continue
        # A bare "time" beside a local one is on some other clock, so `tz` is not meant for it.
        unmarked = written.zone is None and np.isnan(written.offset).all()
        bare = unmarked and finest in table.named("time(stamp)?|date ?time")
        if table.options.tz is not None and bare and rival in table.named(".*local.*"):
            return rival
        own = written.wall.normalize()
        # With one row a day, the later date is more likely the end of the same period.
        if (other > own).all() and len(own) >= 12 * own.nunique():
            table.note(
                "two dates",
                f"{table.name} has the dates {show(finest)} and {show(rival)}. The later, "
                f"{show(rival)}, is taken as that of delivery. Name the right one as time_column=.",
            )
            return rival
    return finest
