"""Find the table in a sheet: its header, its units, and the rows that hold data."""

import re
from dataclasses import replace
from itertools import takewhile, zip_longest

import numpy as np

from xthief.arrays import Bools
from xthief.exceptions import XthiefError, listing, show, warn
from xthief.io.parsing.cells import Cell, convert
from xthief.io.parsing.dates import is_clock, is_date
from xthief.io.parsing.numbers import MISSING, is_number, mostly
from xthief.io.parsing.sheets import Sheet, is_value, starts_with_digit
from xthief.io.parsing.tables import UNIT, Table, build, cells_of, label, sample_rows

# The header is looked for in so many rows.
_TOP = 1_000
_SUMMARY = re.compile(
    r"(?i)(grand |sub)?(total|sum|summe|gesamt|mean|average|mittelwert|min|max)\b.*|.+ total"
)
_PRODUCT = re.compile(r"(?i)(base|(off.?)?peak)( ?load)?( \d)?")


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
            'Separate columns by commas, semicolons or tabs. Write times like "2025-03-30 14:00".'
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
    if short := lines[body.fields < least].tolist():
        fault = f"{body.name}, line {listing(short)} has fewer fields than the header's {least}."
        if short == [lines[-1]] and cut_short:
            raise XthiefError(
                f"{fault} The file may be cut short: fetch it again, or end the line."
            )
        warn(f"{fault} The last columns are taken to be empty there.")
