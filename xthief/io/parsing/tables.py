"""`Table`: cells under named columns, from a sheet or from a frame."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any, Self

import numpy as np
import pandas as pd

from xthief.arrays import Floats, Ints
from xthief.exceptions import XthiefError, listing, show
from xthief.findings import Finding
from xthief.io.options import ReadOptions
from xthief.io.parsing.cells import (
    MISSING,
    Cell,
    Numbers,
    convert,
    is_number,
    label,
    mostly,
    number,
    words,
)
from xthief.io.parsing.dates import parse_times
from xthief.io.parsing.sheets import Sheet, cell_of, is_value
from xthief.io.timezones import WallTimes

UNIT = re.compile(
    r"(?:€|£|\$|\b(?:[A-Z]{3}|Euro|ct|cent))\s?/\s?[kMG]Wh\b|\b[kMGT]Wh?\b|[€£$%]|\bEUR\b",
    re.IGNORECASE,
)
# "ID" alone, or after "price", may be the intraday market.
_CODE = r"(?!.*\b(price|date|time|year|month|week|day|hour|period)\b)(.+ id|(.* )?(code|sku))"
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
    findings: list[Finding] = field(default_factory=list)
    """Where each step of reading leaves what it notices."""
    typed: bool = False
    """Whether the cells come from a frame, in which the text "7" is not the number 7."""
    # What the source implies. The last two count only where the cells could be read either way.
    zone: str | None = None
    stamps: str | None = None
    decimal: str | None = None
    date_order: str | None = None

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

    def note(self, kind: str, detail: str) -> None:
        """Record a finding about this table."""
        self.findings.append(Finding(kind, detail, self.name))

    def named(self, pattern: str) -> list[str]:
        """The columns whose whole name, as it is or as `words`, fits a pattern in any case."""
        fits = re.compile(pattern, re.IGNORECASE).fullmatch
        return [name for name in self.titles if fits(name) or fits(words(name))]

    @cached_property
    def samples(self) -> dict[str, list[Cell]]:
        """For each column, some cells that are not missing, from all over the table."""
        samples = {}
        rows = sample_rows(len(self.cells), 2_000)
        for name, column in self.cells.items():
            cells = _known(column.array.take(rows)) or _known(column.array)
            samples[name] = [cell_of(cells[at]) for at in sample_rows(len(cells), 50)]
        return samples

    @cached_property
    def codes(self) -> list[str]:
        """The columns that are named like `unique_id`. In them, 47.11 and 2020-01 are mere text."""
        return [name for name in self.titles if re.fullmatch(_CODE, words(name))]

    def holds(self, column: str, test: Callable[[Cell], object]) -> bool:
        """Whether most cells of a column pass a test, such as that of a date. No code does."""
        return column not in self.codes and mostly(test, self.samples[column])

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

    def has_fractions(self, column: str) -> bool:
        """Whether a column holds a number that is not whole, and so cannot hold labels."""
        cells = [] if column in self.codes else self.samples[column]
        return any((number(cell, mark) or 0) % 1 > 0 for cell in cells for mark in ".,")

    def labels(self, pattern: str) -> list[str]:
        """The columns whose name fits a pattern, and that can hold labels."""
        return [name for name in self.named(pattern) if not self.has_fractions(name)]

    def numbers(self, column: str) -> Floats:
        """A column's values. If its own cells do not show the decimal mark, the others may."""
        own = Numbers(self.cells[column])
        if mark := self.options.decimal or own.mark:
            return own.read(mark)
        others = [name for name in self.numeric if name not in self.codes]
        shown = {Numbers(pd.Series(self.samples[name], dtype=object)).mark for name in others}
        marks = shown - {None}
        mark = marks.pop() if len(marks) == 1 else self.decimal
        return own.read(mark, usual="." if self.delimiter == "," else None)

    def times(self, column: str) -> WallTimes:
        """A column's dates or times."""
        return parse_times(self.cells[column], self.options.date_order, self.date_order)


def _known(cells: Any) -> list[Any]:
    """The distinct cells of an array that are not missing. Of many, some from all over it."""
    distinct = cells.unique()
    distinct = distinct[~distinct.isna()]
    if len(distinct) > 100:
        distinct = distinct.take(sample_rows(len(distinct), 100))
    return [cell for cell in np.asarray(distinct, object).tolist() if cell not in MISSING]


def name_of(tables: Sequence[Table]) -> str:
    """What to call the whole input in a message."""
    count = sum(len(table.files) for table in tables)
    is_one = len({table.name for table in tables}) == 1 and len(tables[0].files) == 1
    return tables[0].name if is_one else f"The set of {count} files"


def sample_rows(count: int, most: int) -> Ints:
    """Some row numbers from all over a table. Even steps could meet the same hour of every day."""
    if count <= most:
        return np.arange(count)
    return np.unique(np.arange(most) * (5**0.5 - 1) / 2 % 1 * count // 1).astype(np.int64)


def pick(option: str, part: str, titles: Mapping[str, str]) -> str:
    """The name that a user's text stands for: itself, or the only one whose heading has it."""
    wanted = str(part).casefold().strip()
    word = re.compile(rf"(?<![^\W_]){re.escape(wanted)}(?![^\W_])")
    texts = {name: f"{name} {title}".casefold() for name, title in titles.items()}
    for found in (
        [name for name in titles if name == part],
        [name for name, title in titles.items() if wanted in (name.casefold(), title.casefold())],
        [name for name, text in texts.items() if word.search(text)],
        [name for name, text in texts.items() if wanted in text],
    ):
        if len(found) == 1:
            return found[0]
        if found:
            raise XthiefError(
                f"{option}={show(part)} fits {listing(found)}. Give more of one name, or each name "
                "that you want in full."
            )
    raise XthiefError(f"{option}={show(part)} fits no column. Choose from {listing(titles, 30)}.")


def _without_unit(title: str) -> str:
    return _BRACKETS.sub(lambda found: "" if UNIT.search(found[1]) else found[0], title) or title


def build(cells: pd.DataFrame, header: Iterable[object], below: Iterable[object] = ()) -> Table:
    """Name the columns from a header and the units `below` it. Drop a column of row numbers."""
    headings = [re.sub(r"^Unnamed: \d+$", "", label(cell)) for cell in header]
    short = [_without_unit(heading) for heading in headings]
    titles, units = {}, {}
    kept: list[int] = []
    findings = []
    for at, (heading, extra) in enumerate(zip_longest(headings, below, fillvalue="")):
        column = cells.iloc[:, at]
        if heading.lower() in ("", "index", "#") and _is_filler(column, first=not kept):
            continue
        name = (short[at] if short.count(short[at]) == 1 else heading) or f"column {at + 1}"
        if name in titles:
            name = f"{name} (column {at + 1})"
            file = cells.index[0][0]
            detail = f"{file} has two columns {show(heading)}. One is now {show(name)}."
            findings.append(Finding("repeated heading", detail, file))
        titles[name] = f"{heading} {extra}".strip()
        if unit := UNIT.search(f"{extra} {' '.join(_BRACKETS.findall(heading))}"):
            units[name] = unit[0].replace("€", "EUR").replace(" ", "")
        kept.append(at)
    cells = cells.iloc[:, kept].set_axis(list(titles), axis=1)
    return Table(cells, titles, units, findings=findings)


def _is_filler(column: pd.Series, *, first: bool) -> bool:
    """Whether a column without a name is empty, or comes first and numbers the rows."""
    if column.dtype.kind == "M":
        return False
    texts = pd.Series(convert(column, label))
    numbers_rows = first and texts.is_unique and texts.str.fullmatch(r"\d{1,7}").all()
    return numbers_rows or (texts == "").all()


def from_frame(name: str, frame: pd.DataFrame) -> Table:
    """The table of a DataFrame. Its index counts as columns, unless it only numbers the rows."""
    if frame.empty:
        raise XthiefError(f"{name} is empty.")
    if isinstance(frame.columns, pd.MultiIndex):
        raise XthiefError(f"{name} has several rows of column names. Give each column one name.")
    columns = []
    for at in range(frame.index.nlevels):
        level = _index_level(frame.index, at)
        if level.name or level.dtype.kind not in "iu":
            columns.append((level.name or "", level))
    columns += frame.reset_index(drop=True).items()
    cells = pd.concat([_typed(column) for _, column in columns], axis=1, ignore_index=True)
    cells.index = _places(name, np.arange(1, len(frame) + 1))
    table = build(cells, [heading for heading, _ in columns])
    units = frame.attrs.get("units") or {}
    units = units if isinstance(units, dict) else dict.fromkeys(table.titles, str(units))
    return replace(table, units={**table.units, **units}, typed=True)


def _index_level(index: pd.Index, at: int) -> pd.Series:
    """One level as a column. Labels keep their codes, which saves comparing millions of texts."""
    if (
        index.nlevels > 1
        and index.levels[at].inferred_type == "string"
        and index.codes[at].min() >= 0
    ):
        labels = pd.Categorical.from_codes(index.codes[at], index.levels[at].astype(object))
        return pd.Series(labels, name=index.names[at])
    return pd.Series(index.get_level_values(at))


def _typed(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.hasnans:
        labels = column.cat.categories
        if labels.inferred_type == "string" and not mostly(is_value, labels[:50]):
            return column
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype.kind in "iu" and not column.hasnans:
        return pd.Series(column.to_numpy())  # As floats, long ids would lose digits.
    if column.dtype.kind in "fiu":
        return pd.Series(column.to_numpy(float, na_value=np.nan))
    if column.dtype.kind == "M":
        return pd.Series(pd.DatetimeIndex(column))
    try:
        return pd.Series(convert(column, cell_of), dtype=object)
    except TypeError:  # Cells such as lists cannot be hashed.
        return column.map(cell_of)


def _places(name: str, lines: Ints) -> pd.MultiIndex:
    codes = [np.zeros(len(lines), dtype=int), np.arange(len(lines))]
    return pd.MultiIndex([[name], lines], codes, verify_integrity=False)


def cells_of(sheet: Sheet, width: int) -> pd.DataFrame:
    """The cells of a sheet, cut or padded to a width, and indexed by file and line."""
    if sheet.cells.empty:
        raise XthiefError(f"{sheet.name} has no rows of data. Check the export or the download.")
    cells = sheet.cells.reindex(columns=range(width), fill_value="")
    return cells.set_axis(_places(sheet.name, cells.index.to_numpy()))
