"""The file layouts of exchanges and data platforms.

To add one, give it an entry in `LAYOUTS`. It needs a function only if its rows must be rearranged.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xthief.exceptions import XthiefError
from xthief.io.options import DateOrder, Mark, Stamps
from xthief.io.parsing.cells import Cell, is_number
from xthief.io.parsing.dates import ZONE_OF, date_of, is_clock, is_date, is_period, time_of_day
from xthief.io.parsing.headers import from_sheet, tables_in
from xthief.io.parsing.sheets import Sheet, cut_short
from xthief.io.parsing.tables import Table, build, cells_of

_TIME_HEADING = r"(?i)(MTU|Time)\b"
_SMARD_NOTE = re.compile(r"\s*(original|calculated|berechnete) ?(resolutions?|aufl\S+)$", re.I)


@dataclass(frozen=True)
class Layout:
    """How to recognise a source's files, and the defaults that they do not state."""

    marks: list[str]
    """Each pattern begins some cell near the top. It may capture `date`, `zone` or `unit`."""
    zone: str | None = None
    date_order: DateOrder | None = None
    decimal: Mark | None = None
    """This and `date_order` count only where the cells could be read either way."""
    stamps: Stamps | None = None
    read: Callable[[Sheet], Table | list[Table] | None] = tables_in

    def __call__(self, sheet: Sheet) -> list[Table]:
        """The tables of a sheet, if it is in this layout."""
        stated: dict[str, Any] = {}
        for mark in self.marks:
            if not (match := sheet.find(mark)):
                return []
            stated |= match.groupdict()
        tables = self.read(sheet) or []
        tables = [tables] if isinstance(tables, Table) else tables
        return [self._completed(table, stated) for table in tables]

    def _completed(self, table: Table, stated: dict[str, Any]) -> Table:
        if "date" in stated and "date" not in table.titles:
            table = table.with_cells(table.cells.assign(date=stated["date"]))
        zone = ZONE_OF.get(stated["zone"].upper(), "UTC") if "zone" in stated else self.zone
        units = dict.fromkeys(table.numeric, stated["unit"]) if "unit" in stated else table.units
        table = replace(table, zone=zone or table.zone, units=units, stamps=self.stamps)
        return replace(table, date_order=self.date_order, decimal=self.decimal)


def _rewritten(sheet: Sheet, header: list[Cell], rows: dict[int, list[Cell]]) -> Table:
    """The table of rows that a layout has picked or rearranged."""
    return build(cells_of(Sheet.of_rows(sheet.name, rows), len(header)), header)


def _omie(sheet: Sheet) -> Table:
    """A file a day, without a header, with numbered periods and a closing asterisk."""
    first = sheet.cells[0]
    ends = np.flatnonzero(first == "*")
    if not len(ends):
        raise cut_short(sheet.name, 'the closing "*" of an OMIE file')
    filled = (sheet.cells != "").to_numpy(bool)
    before_end = np.arange(len(first)) < ends[-1]
    kept = sheet.begins_with_digit | (before_end & filled[:, 4:].any(axis=1))
    if (broken := kept & ((sheet.fields < 6) | filled[:, 6:].any(axis=1))).any():
        line = first.index[broken.argmax()]
        raise XthiefError(f"{sheet.name}, line {line} does not have six fields. Correct it.")
    header = ["year", "month", "day", "period", "Portugal [EUR/MWh]", "Spain [EUR/MWh]"]
    return build(cells_of(sheet.take(kept), len(header)), header)


def _omie_report(sheet: Sheet) -> Table | None:
    """A file a day, with a row for each series and periods across. The title has the date."""
    rows = list(sheet.rows().values())
    at = int(np.argmax([row[0] == "" and sum(map(is_period, row)) > 22 for row in rows]))
    # The time of issue has words before it, so the only bare date is the day of delivery.
    if not at or not (days := [cell for row in rows[:at] for cell in row if is_date(cell)]):
        return None
    series = [row for row in rows[at + 1 :] if any(map(is_number, row[1:]))]
    periods = {n: cell for n, cell in enumerate(rows[at]) if cell != ""}
    # Each line ends in a delimiter, which shows that its last number is whole.
    if any(len(row) < min(len(rows[at]), max(periods) + 2) for row in series):
        raise cut_short(sheet.name, "values at its end")
    down = {n: [days[-1], period, *(row[n] for row in series)] for n, period in periods.items()}
    return _rewritten(sheet, ["date", "period", *(row[0] for row in series)], down)


def _smard(sheet: Sheet) -> Table:
    """Each heading ends in a note on its resolution."""
    table = from_sheet(sheet)
    return table.renamed({name: _SMARD_NOTE.sub("", name) or name for name in table.titles})


def _entsoe(sheet: Sheet) -> Table:
    """The bidding zone stands in a last heading (old) or in the column Area (new)."""
    table = from_sheet(sheet, spare=1)
    for column in table.named("Sequence"):
        if len(auctions := table.samples[column]) == 1 and re.search(r"[2-9]", str(auctions[0])):
            titles = {name: f"{table.titles[name]} {auctions[0]}" for name in table.units}
            table = replace(table, titles={**table.titles, **titles})
    areas = table.named(r"BZN\|.*") + [a for c in table.named("Area") for a in table.samples[c]]
    if len(areas) != 1:
        return table
    area = str(areas[0]).rpartition("|")[2]
    table = table.with_cells(table.cells.drop(columns=table.named("Area")))
    return table.renamed({name: f"{name} ({area})" for name in table.units})


def _iso_new_england(sheet: Sheet) -> Table | None:
    """The first cell says what a row is: C a comment, H headings or types, D data, T the end."""
    kind = sheet.cells[0].to_numpy(object)
    if kind[0] != "C":
        return None
    if kind[-1] != "T":
        raise cut_short(sheet.name, 'the closing row "T" of a report of ISO New England')
    return from_sheet(sheet.take(np.append(np.argmax(kind == "H"), np.flatnonzero(kind == "D"))))


def _aemo(sheet: Sheet) -> list[Table]:
    """The first cell says what a row is: C a comment, I a header, D data. Three name the report."""
    kind = sheet.cells[0].to_numpy(object)
    if kind[0] != "C":
        return []
    if kind[-1] != "C":
        raise cut_short(sheet.name, 'the closing row "END OF REPORT"')
    rows = sheet.take(kind != "C")
    cells = rows.cells.iloc[:, 4:]
    return tables_in(
        replace(rows, cells=cells.set_axis(range(cells.shape[1]), axis=1), fields=rows.fields - 4)
    )


def _entsoe_blocks(sheet: Sheet) -> Table:
    """The old Excel export: times of day under a row with the date. The title has the first."""
    headings: list[list[Cell]] = []
    day, rows = None, {}
    for line, row in sheet.rows().items():
        if is_clock(row[0]):
            rows[line] = [day or "", *row]
        elif is_date(row[0]):
            day = date_of(row[0])
        elif not rows and (headings or re.match(_TIME_HEADING, str(row[0]))):
            headings.append(row[1:])
    # The bidding zone stands above the name of the series, and the unit below it.
    above, *below = headings or [[""]]
    areas = pd.Series([str(area) or None for area in above]).ffill().fillna("")
    names = [" ".join(map(str, parts)).strip() for parts in zip_longest(*below, fillvalue="")]
    header = [
        f"{name} ({area.rpartition('|')[2]})"
        for area, name in zip(areas, names, strict=False)
        if name
    ]
    return _rewritten(sheet, ["date", "MTU", *header], rows)


_SMARD = r".*\[(€/MWh\]$|.*MWh?\] (original|calculated|berechnete))"
_ENTSOE_TITLE = rf"(?=.*\d:\d\d - ).+ - .+ - (?P<zone>UTC|{'|'.join(ZONE_OF)})\b"
_NORD_POOL_TITLE = r"(\w+ )?Prices in (?P<unit>\w+/MWh)"
_MISO = [r"(?P<date>\d\d?/\d\d?/\d{4})$", "All Hours-Ending are Eastern Standard", "HE 1$"]
_ISO_NE = ["C$", "H$", "D$", "Hour Ending$"]
_ERCOT = ["(DST|Repeated ?Hour) ?Flag$", "Settlement ?Point"]

# The first that fits counts.
LAYOUTS = {
    "OMIE": Layout(["MARGINALPDBC(PT)?$"], "CET", decimal=".", read=_omie),
    "OMIE daily report": Layout(["OMIE - Mercado"], "CET", "dmy", ",", read=_omie_report),
    "SMARD in German": Layout([_SMARD, "Datum( von)?$"], "CET", decimal=",", read=_smard),
    "SMARD in English": Layout([_SMARD, "(Start )?date$"], "CET", decimal=".", read=_smard),
    "ENTSO-E Excel": Layout([_ENTSOE_TITLE, _TIME_HEADING], None, "dmy", ".", read=_entsoe_blocks),
    "ENTSO-E CSV": Layout([r"MTU \("], None, "dmy", ".", read=_entsoe),
    "Nord Pool": Layout([_NORD_POOL_TITLE, "Hours$"], "CET", "dmy", ","),
    "EPEX SPOT": Layout(["Delivery day$", "Hour 3A"], date_order="dmy"),
    # The heading says GMT+1 all year, but the times follow summer time.
    "Energy-Charts": Layout([r"Dat(e|um) \(GMT\+1\)", r"\w+ \((MW|EUR/)"], "CET"),
    "PSE": Layout(["dtime(.?utc)?$", "business.?date$"], "CET", stamps="end"),
    "ERCOT": Layout(_ERCOT, "America/Chicago", "mdy"),
    "ISO New England": Layout(_ISO_NE, "America/New_York", "mdy", read=_iso_new_england),
    "AEMO": Layout(["C$", "I$", "D$", r"NEMP\.|AEMO$"], "UTC+10:00", read=_aemo),
    "MISO": Layout(_MISO, "UTC-05:00", "mdy"),
    "SPP": Layout(["Interval$", "GMT ?Interval ?End$"], "America/Chicago", "mdy", stamps="end"),
    "A note on UTC": Layout([r"\W*((all )?times (are )?in|time ?zone:) UTC\W*$"], "UTC"),
}


def recognise(sheet: Sheet) -> list[Table]:
    """The tables of a market download, or of any other sheet."""
    tables = (layout(sheet) for layout in LAYOUTS.values())
    return next(filter(None, tables), None) or tables_in(sheet)


def dates_or_table(sheet: Sheet) -> list[Table]:
    """Like `recognise`, but a list of dates, such as holidays, gets a column of ones.

    That column is named after the file, without any year in its name.
    """
    if len(sheet.cells) > 5_000:
        return recognise(sheet)
    rows = sheet.rows()
    dates = {line: next(filter(is_date, row), None) for line, row in rows.items()}
    dated = {line: [date, 1.0] for line, date in dates.items() if date and not time_of_day(date)}
    has_numbers = any(is_number(cell) for line in dated for cell in rows[line])
    if has_numbers or not dated or len(dated) < len(sheet.cells) - 1:
        return recognise(sheet)
    stem = Path(sheet.name).stem
    return [_rewritten(sheet, ["date", re.sub(r"[ _-]*\d{4}", "", stem) or stem], dated)]
