"""Find the tables in a sheet: their headers, their units, and the rows that hold data.

Reports often put a small table about the file before the real one, a summary after it, or a line
with the date above each day. Downloads that were pasted together may change their columns. So
`tables_in` cuts a sheet into blocks, and `from_sheet` finds the header of each.
"""

import re
from dataclasses import replace
from datetime import timedelta, timezone
from itertools import compress, pairwise, takewhile, zip_longest

import numpy as np
import pandas as pd

from xthief.arrays import Bools, Ints
from xthief.exceptions import XthiefError, listing, show
from xthief.io.parsing.cells import (
    MISSING,
    Cell,
    convert,
    is_number,
    label,
    lone_number,
    mostly,
    words,
)
from xthief.io.parsing.dates import (
    as_text,
    covers_day,
    date_of,
    is_clock,
    is_date,
    is_period,
    is_span,
)
from xthief.io.parsing.sheets import Sheet, is_value, starts_with_digit
from xthief.io.parsing.tables import UNIT, Table, build, cells_of, sample_rows

# The header is looked for in so many rows.
_TOP = 1_000
_SUMMARY = re.compile(
    r"(?i)(grand |sub)?(total|sum|summe|gesamt|mean|average|mittelwert|min|max)\b.*|.+ total"
)
_PRODUCT = re.compile(r"(?i)(base|(off.?)?peak)( ?load)?( \d)?")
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
    left_out = []
    for block in blocks:
        continues = block.is_dated and block.names & main.names
        if block is main or (continues and block.length > 1):
            tables.append(from_sheet(block.sheet))
        elif continues or (block.is_dated and block.length >= 10):
            left_out.append(block.sheet.cells.index[0])
        else:
            facts |= block.columns()
    if left_out:
        tables[0].note(
            "unread table",
            f"{sheet.name} has another table at line {listing(left_out)}, which is left out. "
            "To read it, put it in a file of its own.",
        )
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
        valid = (is_number(cell) and abs(lone_number(cell) or 0) < 86_400 for cell in offsets)
        if len(offsets) > 1 or not all(valid):
            raise XthiefError(
                f"{name} gives {listing(sorted(map(label, offsets)))} as its UTC offset, where one "
                "number of seconds is needed. Download it again, in one time zone."
            )
        minutes = round((lone_number(offsets.pop()) or 0) / 60)
        return str(timezone(timedelta(minutes=minutes)))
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
    date = date_of(text)
    return date is not None and not is_span(date) and text.endswith((date, "T00:00:00"))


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


def _at(row: list[Cell], column: int) -> Cell:
    return row[column] if column < len(row) else ""


def from_sheet(sheet: Sheet, spare: int = 0) -> Table:
    """The table of a sheet, without the titles above it and the notes and totals below.

    The last `spare` headings need no field in the rows.
    """
    columns = _sample_columns(sheet)
    numeric = [at for at, cells in enumerate(columns) if mostly(is_number, cells)]
    rows = list(sheet.rows(slice(_TOP)).values())
    if not rows:
        raise XthiefError(f"{sheet.name} is empty. Check the export or the download.")
    if not numeric:
        begins = show(", ".join(map(label, rows[0]))[:60])
        raise XthiefError(
            f"{sheet.name} has no rows with both a time and a number. It begins with {begins}. "
            "Check that it has values. Separate columns by commas, semicolons or tabs, and write "
            'times like "2025-03-30 14:00".'
        )
    # Every row of data has a value in this column: that of the dates, if there is one.
    anchor = next((at for at, cells in enumerate(columns) if mostly(is_date, cells)), numeric[0])

    def holds_data(row: list[Cell]) -> bool:
        dated = is_date(_at(row, anchor)) or is_number(_at(row, anchor))
        return dated and any(is_number(_at(row, at)) for at in numeric if at != anchor)

    above = list(takewhile(lambda row: not holds_data(row), rows))
    top, header, below = _header(above, anchor, numeric)
    keep = np.arange(len(sheet.cells)) >= top
    # Only rows whose anchor begins with no digit can be notes or repeated headers.
    dated = starts_with_digit(sheet.cells[anchor]) if anchor else sheet.begins_with_digit
    doubtful = np.flatnonzero(keep & ~dated)
    for at, row in zip(doubtful, sheet.rows(doubtful).values(), strict=True):
        keep[at] = row not in above[:top] and not _is_note(row, anchor, numeric)
    keep &= ~_totals(sheet, columns, header)
    body = sheet.take(slice(top, None) if keep[top:].all() else keep)  # A slice needs no copy.
    width = max(len(header), len(below)) or len(columns)
    named = max((at + 1 for at, cell in enumerate(header) if cell != ""), default=width)
    _check_widths(body, named - spare, width, cut_short=keep[-1] and not sheet.whole)
    table = build(cells_of(body, width), (header + [""] * width)[:width], below)
    return replace(table, delimiter=sheet.delimiter)


def _sample_columns(sheet: Sheet) -> list[tuple[Cell, ...]]:
    """A sample of the rows that hold several values, transposed to columns."""
    for at in (sample_rows(len(sheet.cells), 50), np.arange(len(sheet.cells))):
        if rows := [row for row in sheet.rows(at).values() if sum(map(is_value, row)) > 1]:
            break
    return list(zip_longest(*rows[:100], fillvalue=""))


def _header(
    rows: list[list[Cell]], anchor: int, numeric: list[int]
) -> tuple[int, list[Cell], list[Cell]]:
    """Among the rows above the first value: where the body starts, the header, and the units."""

    def headings(row: list[Cell]) -> dict[int, str]:
        cells = {column: label(_at(row, column)) for column in numeric}
        days_across = sum(map(is_date, row)) > 1 and not any(map(is_clock, row))
        titled = days_across or not label(_at(row, anchor))[:1].isdigit()
        return {at: cell for at, cell in cells.items() if titled and cell.lower() not in MISSING}

    def gives_units(row: list[Cell]) -> bool:
        cells = headings(row).values()
        return bool(cells) and (
            all(UNIT.fullmatch(cell.strip("[]()")) for cell in cells)
            or (_at(row, anchor) == "" and any(map(UNIT.search, cells)))
        )

    counts = [len(headings(row)) for row in rows]
    if not any(counts):
        return 0, [], []
    # Numbers without a time are rather a broken row of data than the header.
    undated = [_at(r, anchor) == "" and all(map(is_number, headings(r).values())) for r in rows]
    at = max(range(len(rows)), key=lambda at: (counts[at], not undated[at], at))
    if at and counts[at - 1] == counts[at] and gives_units(rows[at]):
        at -= 1
    below = rows[at + 1] if at + 1 < len(rows) and gives_units(rows[at + 1]) else []
    header = rows[at]
    if at and len(set(headings(header).values())) < counts[at]:
        header = _with_upper_header(rows[at - 1], header, numeric)
    # pandas writes the name of the index in a row of its own, below a header of several rows.
    if at and at + 1 < len(rows) and not counts[at + 1] and header is not rows[at]:
        header[anchor] = _at(rows[at + 1], anchor) or header[anchor]
    return at + 1, header, below


def _with_upper_header(upper: list[Cell], lower: list[Cell], numeric: list[int]) -> list[Cell]:
    """Tell equal headings apart by the row above, whose cells may span several columns."""
    columns = [at for at in numeric if _at(lower, at) != ""]
    spanning = [_at(upper, 0)]
    for at in range(1, len(lower)):
        spanning.append(_at(upper, at) or spanning[-1])
    rows = [row for row in (spanning, lower) if len({row[at] for at in columns}) > 1]
    names = {at: " ".join(label(row[at]) for row in rows).strip() for at in columns}
    if len(set(names.values())) < len(names):
        return lower
    return [names.get(at, cell) for at, cell in enumerate(lower)]


def _totals(sheet: Sheet, columns: list[tuple[Cell, ...]], header: list[Cell]) -> Bools:
    """The rows that sum up others although they have a date.

    They say "Total" or "Peak" in place of a time of day, or "Total" once at the end as a name.
    """
    totals = np.zeros(len(sheet.cells), dtype=bool)
    for at, sample in enumerate(columns[:6]):
        cells, is_last = sheet.cells[at], at == len(columns) - 1
        if label(_at(header, at)).lower() == "product":
            continue  # Its labels, such as "17-21" and "peak", are all data.
        if mostly(is_clock, sample) or (mostly(_is_count, sample) and not is_last):
            texts = np.flatnonzero(~starts_with_digit(cells))
            totals[texts] |= convert(cells.iloc[texts], lambda x: _is_summary(x, _PRODUCT), bool)
        elif not mostly(is_value, sample):
            for cell in filter(_is_summary, cells.iloc[-5:]):
                same = (cells == cell).to_numpy(bool)
                totals |= same & (same.sum() == 1 and cells.nunique() < len(cells) / 2)
    return totals


def _is_count(cell: Cell) -> bool:
    return label(cell).isdecimal() and int(label(cell)) <= 100


def _is_summary(cell: Cell, *also: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(str(cell)) for pattern in (_SUMMARY, *also))


def _is_note(row: list[Cell], anchor: int, numeric: list[int]) -> bool:
    """Whether a row is a remark or a total. One with a broken time is not, and is refused later."""
    if label(key := _at(row, anchor))[:1].isdigit() or is_date(key):
        return False
    first = next(label(cell) for cell in row if cell != "")
    remark = first.startswith("# ") or not any(is_number(_at(row, at)) for at in numeric)
    return remark or bool(_SUMMARY.fullmatch(first) and key in ("", first))


def _check_widths(body: Sheet, least: int, width: int, *, cut_short: bool) -> None:
    """In a row with a field too many or too few, values may stand in the wrong columns."""
    if body.delimiter is None:
        return
    lines = body.cells.index
    if (long := (body.cells.iloc[:, width:] != "").to_numpy(bool).any(axis=1)).any():
        raise XthiefError(
            f"{body.name}, line {lines[long][0]} has {body.fields[long][0]} fields, but the header "
            f"has {width}. Name every column, and put values with {body.delimiter!r} in quotes."
        )
    short = body.fields < least
    if short[-1:].any() and cut_short:
        raise XthiefError(
            f"{body.name}, line {lines[-1]} has fewer fields than the header's {least}. "
            "The file may be cut short: fetch it again, or complete the line."
        )
    # A row that has only its time has no value to misplace.
    faulty = [
        line for line, row in body.rows(np.flatnonzero(short)).items() if any(map(is_number, row))
    ]
    if faulty:
        raise XthiefError(
            f"{body.name}, line {listing(faulty)} has fewer fields than the header's {least}, so "
            f"it is not clear which are missing. Add a {body.delimiter!r} for each empty field, "
            f"and put headings with {body.delimiter!r} in quotes."
        )
