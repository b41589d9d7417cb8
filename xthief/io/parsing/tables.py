"""`Table`: cells under named columns, and how those names are made and matched."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from typing import Self

import numpy as np
import pandas as pd

from xthief.arrays import Floats, Ints
from xthief.exceptions import XthiefError, listing, option, show, warn
from xthief.io.parsing.cells import Cell, convert
from xthief.io.parsing.dates import parse_times
from xthief.io.parsing.numbers import MISSING, Numbers, is_number, mostly, number
from xthief.io.parsing.options import ReadOptions
from xthief.io.parsing.sheets import Sheet, cell_of
from xthief.io.timezones import WallTimes

UNIT = re.compile(
    r"(?:€|£|\$|\b(?:[A-Z]{3}|Euro|ct|cent))\s?/\s?[kMG]Wh\b|\b[kMGT]Wh?\b|[€£$%]|\bEUR\b",
    re.IGNORECASE,
)
# These columns tell series apart even if they hold numbers.
KEYS = "unique[ _]id|location[ _]id|zone|area|scenario|quantile|sample"
_BRACKETS = re.compile(r"\s*[\[(]([^\[(]*)[\])]")

Heading = tuple[str, str]
"""What a column stands for, such as an hour or a product, and its name."""


@dataclass(frozen=True)
class Table:
    """Named columns of cells, indexed by (file, line), and what is known about how to read them."""

    cells: pd.DataFrame
    titles: Mapping[str, str]
    """Each column's heading in full, with its unit."""
    units: Mapping[str, str] = field(default_factory=dict)
    delimiter: str | None = None
    options: ReadOptions = field(default_factory=ReadOptions)
    # What the `Layout` implies.
    zone: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    stamps: str | None = None

    @property
    def name(self) -> str:
        """The file, for messages."""
        first, *others = self.files
        return f"{first} (with {len(others)} more)" if others else first

    @cached_property
    def files(self) -> list[str]:
        """The files that the rows come from."""
        index = self.cells.index
        return list(index.levels[0][pd.unique(index.codes[0])])

    def place(self, row: int) -> str:
        """The file and line of a row, for messages."""
        return "{}, line {}".format(*self.cells.index[row])

    def named(self, pattern: str) -> list[str]:
        """The columns whose whole name, as it is or as `words`, fits a pattern in any case."""
        fits = re.compile(pattern, re.IGNORECASE).fullmatch
        return [name for name in self.titles if fits(name) or fits(words(name))]

    @cached_property
    def samples(self) -> dict[str, list[Cell]]:
        """For each column, some cells that are not missing, from all over the table."""
        samples = {}
        for name, cells in self.cells.reset_index(drop=True).items():
            for rows in (cells.iloc[sample_rows(len(cells), 2_000)], cells):
                distinct = rows.drop_duplicates().dropna()
                if distinct.dtype.kind in "OU":
                    distinct = distinct[~distinct.isin(MISSING)]
                if len(distinct):
                    break
            samples[name] = [
                cell_of(cell) for cell in distinct.iloc[sample_rows(len(distinct), 50)]
            ]
        return samples

    def with_cells(self, cells: pd.DataFrame) -> Self:
        """The table with other rows or columns."""
        return replace(self, cells=cells, titles={c: self.titles.get(c, c) for c in cells})

    def melted(self, kept: list[str], key: str, series: Mapping[str, list[Heading]]) -> Self:
        """Reshape from wide to long: stack each series' columns, with their labels in `key`."""
        labels = [label for label, _ in max(series.values(), key=len)]
        cells = self.cells[kept].iloc[np.repeat(range(len(self.cells)), len(labels))].copy()
        cells[key] = np.tile(np.array(labels, dtype=object), len(self.cells))
        units = {}
        for name, headings in series.items():
            own, columns = map(list, zip(*headings, strict=True))
            block = self.cells[columns].astype(object).set_axis(own, axis=1)
            block = block if own == labels else block.reindex(columns=labels)
            cells[name] = block.where(block.notna(), "").to_numpy(object).ravel()
            if columns[0] in self.units:
                units[name] = self.units[columns[0]]
        return replace(self.with_cells(cells), units=units)

    def renamed(self, names: Mapping[str, str]) -> Self:
        """The table with other names for some columns."""
        titles, units = (
            {names.get(name, name): text for name, text in known.items()}
            for known in (self.titles, self.units)
        )
        return replace(self, cells=self.cells.rename(columns=names), titles=titles, units=units)

    @cached_property
    def numeric(self) -> list[str]:
        """The columns that hold numbers, or nothing at all."""

        def fits(cell: Cell) -> bool:
            return is_number(cell) or str(cell).startswith("#")  # A spreadsheet's #REF! and such.

        return [
            name
            for name, sample in self.samples.items()
            if mostly(fits, sample) or {str(cell).lower() for cell in sample} <= MISSING
        ]

    def labels(self, pattern: str) -> list[str]:
        """The columns whose name fits a pattern and that hold labels: no number with a fraction."""

        def fraction(cell: Cell) -> bool:
            return any((number(cell, mark) or 0) % 1 > 0 for mark in ".,")

        return [name for name in self.named(pattern) if not any(map(fraction, self.samples[name]))]

    def numbers(self, column: str) -> Floats:
        """A column's values. If its own cells do not show the decimal mark, the others may."""
        own = Numbers(self.cells[column])
        if mark := self.options.decimal or own.mark:
            return own.read(mark)
        shown = {Numbers(pd.Series(self.samples[name], dtype=object)).mark for name in self.numeric}
        marks = shown - {None}
        mark = marks.pop() if len(marks) == 1 else self.decimal
        return own.read(mark, usual="." if self.delimiter == "," else None)

    def times(self, column: str) -> WallTimes:
        """A column's dates or times."""
        return parse_times(self.cells[column], self.options.date_order, self.date_order)


def name_of(tables: Sequence[Table]) -> str:
    """What to call the whole input in a message."""
    count = sum(len(table.files) for table in tables)
    return tables[0].name if count == 1 else f"The set of {count} files"


def units_of(tables: Iterable[Table], columns: Iterable[str]) -> Mapping[str, str]:
    """The unit of each column that has one. The files must agree on it."""
    units: dict[str, str] = {}
    for table in tables:
        for column in set(columns) & set(table.units):
            if units.setdefault(column, table.units[column]).lower() != table.units[column].lower():
                raise XthiefError(
                    f"{show(column)} is in {table.units[column]} in {table.name}, but in "
                    f"{units[column]} in another file. Convert one of them."
                )
    return units


def sample_rows(count: int, most: int) -> Ints:
    """Some row numbers from all over a table. Even steps could meet the same hour of every day."""
    if count <= most:
        return np.arange(count)
    return np.unique(np.arange(most) * (5**0.5 - 1) / 2 % 1 * count // 1).astype(np.int64)


def words(heading: str) -> str:
    """A heading in lower case with single spaces: "HourEnding" is "hour ending"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", heading))).lower()


def pick(keyword: str, part: str, titles: Mapping[str, str]) -> str:
    """The column that a name, or an unambiguous part of its heading, stands for."""
    wanted, asked = str(part).casefold().strip(), option(keyword, part)
    word = re.compile(rf"(?<!\w){re.escape(wanted)}(?!\w)")
    for found in (
        [name for name in titles if name == part],
        [name for name, title in titles.items() if wanted in (name.casefold(), title.casefold())],
        [name for name, title in titles.items() if word.search(f"{name} {title}".casefold())],
        [name for name, title in titles.items() if wanted in f"{name} {title}".casefold()],
    ):
        if len(found) == 1:
            return found[0]
        if found:
            several = ", or each name in full to take them as zones" * (keyword == "column")
            raise XthiefError(f"{asked} fits {listing(found)}. Give more of one name{several}.")
    raise XthiefError(f"{asked} fits no column. Choose from {listing(titles, 30)}.")


def label(cell: object) -> str:
    """A cell as a name: without the apostrophe that escapes a formula, and 7.0 as "7"."""
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return re.sub(r"(?:^|(?<=[;\s]))'(?=[\s\"\']*[=+@-]|#)", "", " ".join(str(cell).split()))


def _without_unit(title: str) -> str:
    return _BRACKETS.sub(lambda found: "" if UNIT.search(found[1]) else found[0], title) or title


def build(cells: pd.DataFrame, header: Iterable[object], below: Iterable[object] = ()) -> Table:
    """Name the columns from a header and the units `below` it. Drop a column of row numbers."""
    headings = [re.sub(r"^Unnamed: \d+$", "", label(cell)) for cell in header]
    short = [_without_unit(heading) for heading in headings]
    titles, units = {}, {}
    kept: list[int] = []
    for at, (heading, extra) in enumerate(zip_longest(headings, below, fillvalue="")):
        column = cells.iloc[:, at]
        if heading.lower() in ("", "index", "#") and _is_filler(column, first=not kept):
            continue
        name = (short[at] if short.count(short[at]) == 1 else heading) or f"column {at + 1}"
        if name in titles:
            name = f"{name} (column {at + 1})"
            warn(f"{cells.index[0][0]} has two columns {show(heading)}. One is now {show(name)}.")
        titles[name] = f"{heading} {extra}".strip()
        if unit := UNIT.search(f"{extra} {' '.join(_BRACKETS.findall(heading))}"):
            units[name] = unit[0].replace("€", "EUR").replace(" ", "")
        kept.append(at)
    return Table(cells.iloc[:, kept].set_axis(list(titles), axis=1), titles, units)


def _is_filler(column: pd.Series, *, first: bool) -> bool:
    """Whether a column without a name is empty, or comes first and numbers the rows."""
    texts = pd.Series(convert(column, label))
    numbers_rows = first and texts.is_unique and texts.str.fullmatch(r"\d{1,7}").all()
    return numbers_rows or (texts == "").all()


def from_frame(name: str, frame: pd.DataFrame) -> Table:
    """The table of a DataFrame. Its index counts as columns, unless it only numbers the rows."""
    if frame.empty:
        raise XthiefError(f"{name} is empty.")
    if isinstance(frame.columns, pd.MultiIndex):
        raise XthiefError(f"{name} has several rows of column names. Give each column one name.")
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    columns = [(i.name or "", pd.Series(i)) for i in levels if i.name or i.dtype.kind not in "iu"]
    columns += frame.reset_index(drop=True).items()
    cells = pd.concat([_typed(column) for _, column in columns], axis=1, ignore_index=True)
    cells.index = _places(name, range(1, len(frame) + 1))
    table = build(cells, [heading for heading, _ in columns])
    units = frame.attrs.get("units") or {}
    units = units if isinstance(units, dict) else dict.fromkeys(table.titles, str(units))
    return replace(table, units={**table.units, **units})


def _typed(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype.kind in "fiu":
        return pd.Series(column.to_numpy(float, na_value=np.nan))
    if column.dtype.kind == "M":
        return pd.Series(pd.DatetimeIndex(column))
    try:
        return pd.Series(convert(column, cell_of), dtype=object)
    except TypeError:  # Cells such as lists cannot be hashed.
        return column.map(cell_of)


def _places(name: str, lines: Sequence[int]) -> pd.MultiIndex:
    codes = [np.zeros(len(lines), dtype=int), np.arange(len(lines))]
    return pd.MultiIndex([[name], np.array(lines)], codes, verify_integrity=False)


def cells_of(sheet: Sheet, width: int) -> pd.DataFrame:
    """The cells of a sheet, cut or padded to a width, and indexed by file and line."""
    if sheet.cells.empty:
        raise XthiefError(f"{sheet.name} has no rows of data. Check the export or the download.")
    cells = sheet.cells.reindex(columns=range(width), fill_value="")
    return cells.set_axis(_places(sheet.name, cells.index))
