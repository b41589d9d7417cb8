"""Find the tables of a sheet in which several blocks of rows each have a header of their own.

Reports often put a small table about the file before the real one, a summary after it, or a line
with the date above each day. Downloads that were pasted together may change their columns.
"""

import re
from dataclasses import replace
from itertools import compress, pairwise

import numpy as np
import pandas as pd

from xthief.arrays import Ints
from xthief.exceptions import XthiefError, listing, warn
from xthief.io.parsing.cells import Cell
from xthief.io.parsing.dates import as_text, date_of, is_clock, is_date
from xthief.io.parsing.headers import from_sheet
from xthief.io.parsing.numbers import MISSING, is_number, lone_number
from xthief.io.parsing.periods import covers_day, is_period
from xthief.io.parsing.sheets import Sheet, is_value, starts_with_digit
from xthief.io.parsing.tables import Table, label, words

_DAY_LABEL = re.compile(
    r"(?i)^((delivery|market|operating|trading) )?(date|day|datum|liefertag|fecha):? +"
)


def tables_in(sheet: Sheet) -> list[Table]:
    """The longest block, and those that continue it. The others may state the time zone."""
    sheet = _with_dates_from_subheadings(sheet)
    blocks = _blocks(sheet)
    main = max(blocks, key=lambda block: block.length * (10 if block.is_dated else 1))
    pairs = ([cell for cell in row if cell != ""] for row in sheet.rows(slice(20)).values())
    tables, facts = [], {words(label(row[0])): {row[1]} for row in pairs if len(row) == 2}
    for block in blocks:
        continues = block.is_dated and block.names & main.names
        if block is main or (continues and block.length > 1):
            tables.append(from_sheet(block.sheet))
        elif continues or (block.is_dated and block.length >= 10):
            warn(
                f"{sheet.name} has another table at line {block.sheet.cells.index[0]}, which is "
                "left out. To read it, put it in a file of its own."
            )
        else:
            facts |= block.columns()
    zone = _stated_zone(sheet.name, facts)
    return [replace(table, zone=zone) for table in tables]


class _Block:
    """Some rows of a sheet: any titles, a header, and the rows below it."""

    def __init__(self, sheet: Sheet, start: int, body: int, stop: int, header: list[Cell]) -> None:
        whole = sheet.whole or stop < len(sheet.cells)
        is_all = stop - start == len(sheet.cells)
        self.sheet = sheet if is_all else replace(sheet.take(slice(start, stop)), whole=whole)
        self.header, self.length, self.names = header, stop - body, _names(header)
        self._top = list(sheet.rows(slice(body, min(stop, body + 100))).values())
        rows = filter(_holds_values, self._top[:3])
        self.is_dated = any(is_date(cell) or is_date(as_text(cell)) for r in rows for cell in r)

    def columns(self) -> dict[str, set[Cell]]:
        """The distinct cells under each heading."""
        return {
            words(label(heading)): {row[at] for row in self._top if at < len(row)}
            for at, heading in enumerate(self.header)
        }


def _names(header: list[Cell]) -> set[str]:
    return {label(cell).casefold() for cell in header} - {""}


def _holds_values(row: list[Cell]) -> bool:
    return sum(map(is_value, row)) > 1


def _shape(row: list[Cell]) -> list[bool]:
    """For each cell up to the last that is filled, whether it is a date or a time."""
    end = max(at + 1 for at, cell in enumerate(row) if cell != "")
    return [is_date(cell) or is_clock(cell) for cell in row[:end]]


def _header_rows(sheet: Sheet) -> dict[int, list[Cell]]:
    """The rows that could be headers, by position: words only, or words and a day's periods."""
    if sheet.cells.shape[1] < 2:
        return {}
    at = np.flatnonzero(~sheet.begins_with_digit)
    # This keeps a long table with names in its first columns away from the slow test below.
    for column in sheet.cells.columns[1:23]:
        at = at[~starts_with_digit(sheet.cells[column].iloc[at])] if len(at) > 2_000 else at

    def is_header(row: list[Cell]) -> bool:
        values = [cell for cell in row if is_value(cell)]
        return not _names(row) <= MISSING and (not values or (len(row) > 23 and covers_day(values)))

    rows = zip(at.tolist(), sheet.rows(at).values(), strict=True)
    return {position: row for position, row in rows if is_header(row)}


def _blocks(sheet: Sheet) -> list[_Block]:
    """Cut a sheet wherever a new header follows rows of values."""
    headers, count = _header_rows(sheet), len(sheet.cells)
    positions = np.array(list(headers), dtype=np.int64)
    runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1) if headers else []
    starts: list[tuple[int, int, list[Cell]]] = [(0, 0, [])]
    for run in runs:
        rows, (start, body, current) = [headers[at] for at in run], starts[-1]
        if current in rows or (below := int(run[-1]) + 1) == count:
            continue
        header = max(reversed(rows), key=lambda row: len(_names(row)))
        above = list(sheet.rows(slice(max(body, run[0] - 5), run[0])).values())
        above = [
            row for row in above if _holds_values(row) or (current and any(map(is_number, row)))
        ]
        (first,) = sheet.rows(slice(below, below + 1)).values()
        if not above:  # All rows so far are titles.
            if len(starts) == 1 and run[0] - body <= 5:
                starts[-1] = (start, below, header)
            continue
        # A remark among the rows does not name every column, or the rows below it go on as before.
        filled = [at for at, cell in enumerate(first) if cell != "" and at]
        names_all = len(_names(header)) > 1 and sum(x != "" for x in header[1:]) >= len(filled)
        changes = _names(header) & _names(current) or all(_shape(first) != _shape(r) for r in above)
        if names_all and changes and any(map(is_number, first)):
            starts.append((int(run[0]), below, header))
    stops = [start for start, *_ in starts[1:]] + [count]
    return [
        _Block(sheet, start, body, stop, header)
        for (start, body, header), stop in zip(starts, stops, strict=True)
    ]


def _stated_zone(name: str, facts: dict[str, set[Cell]]) -> str | None:
    """The clock that a table about the file gives. An offset holds all year, as in Open-Meteo."""
    if offsets := facts.get("utc offset seconds"):
        if len(offsets) > 1 or not all(map(is_number, offsets)):
            raise XthiefError(
                f"{name} gives {listing(sorted(map(label, offsets)))} as its UTC offset, where one "
                "number of seconds is needed. Download it again, in one time zone."
            )
        minutes = round((lone_number(offsets.pop()) or 0) / 60)
        return (
            "UTC{}{:02}:{:02}".format("+-"[minutes < 0], *divmod(abs(minutes), 60))
            if minutes
            else "UTC"
        )
    zones = set(map(str, facts.get("timezone") or facts.get("time zone") or ()))
    zone = zones.pop() if len(zones) == 1 else ""
    return zone if re.fullmatch(r"UTC|[CEW]ET|[A-Z]\w+/[A-Z]\w+", zone) else None


def _subheadings(sheet: Sheet) -> tuple[Ints, list[str]]:
    """The positions of the rows that hold only a date, or "Date:" and a date, and those dates."""
    short = sheet.cells[min(2, sheet.cells.shape[1] - 1)] == ""
    at = np.flatnonzero(short.to_numpy(bool) | ~sheet.begins_with_digit)
    at = at[(sheet.cells.iloc[at] != "").to_numpy(bool).sum(axis=1) <= 2]
    at = at[~(starts_with_digit(sheet.cells[1].iloc[at]) & sheet.begins_with_digit[at])]
    texts = [" ".join(map(label, row)).strip() for row in sheet.rows(at).values()]
    dates = [_DAY_LABEL.sub("", text) for text in texts]
    dated = [_is_day(date) for date in dates]
    return at[dated], list(compress(dates, dated))


def _is_day(text: str) -> bool:
    """Whether a text is a date without a time, or with the midnight that a spreadsheet adds."""
    return (date := date_of(text)) is not None and text.endswith((date, "T00:00:00"))


def _with_dates_from_subheadings(sheet: Sheet) -> Sheet:
    """Turn the lines with a date above each day into a column, unless the rows have their own."""
    if sheet.cells.shape[1] < 2 or not len((found := _subheadings(sheet))[0]):
        return sheet
    (at, dates), count = found, len(sheet.cells)
    spans = pairwise([*at, count])
    below = (sheet.rows(slice(start + 1, min(stop, start + 5))).values() for start, stop in spans)
    firsts = [row for rows in below if (row := next(filter(_holds_values, rows), None))]
    if not firsts or not all(any(is_clock(x) or is_period(x) for x in row[:-1]) for row in firsts):
        return sheet
    others = ~np.isin(np.arange(count), at)
    if any(is_date(cell) or is_date(as_text(row[0])) for row in firsts for cell in row):
        return sheet.take(others | (np.arange(count) == count - 1))
    column = np.array(["", *dates], dtype=object)[np.searchsorted(at, np.arange(count))]
    for position, row in _header_rows(sheet).items():
        column[position] = "date" if len(_names(row)) > 1 else ""
    cells = pd.concat(
        [pd.Series(column, sheet.cells.index, object), sheet.cells], axis=1, ignore_index=True
    )
    return replace(sheet, cells=cells, fields=sheet.fields + 1).take(others)
