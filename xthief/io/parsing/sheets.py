"""Split delimited text, a web page or a workbook into a grid of cells."""

import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from functools import cached_property
from typing import Any, Self

import charset_normalizer
import numpy as np
import pandas as pd

from xthief.arrays import Bools, Ints
from xthief.exceptions import XthiefError, choose, listing, require, show
from xthief.io.files import damaged
from xthief.io.options import ReadOptions
from xthief.io.parsing.cells import Cell, convert, is_number
from xthief.io.parsing.dates import is_clock, is_date

MAX_CELLS = 50_000_000
# From so many characters on, pyarrow repays its overhead.
_LONG_TEXT = 100_000

_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"
# Full-width forms, and the space that does not break.
_LOOKALIKES = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0xA0: 0x20}
# The records BoolErr and Formula of an .xls file, with any error but #N/A, which means missing.
_XLS_CODES = rb"[\x00\x07\x0f\x17\x1d\x24]"
_XLS_ERROR = re.compile(rb"(\x05\x02\x08\x00.{6})%b\x01" % _XLS_CODES, re.DOTALL)
_XLS_FORMULA_ERROR = re.compile(rb"(\x06\x00.{8})\x02\x00%b(?=...\xff\xff)" % _XLS_CODES, re.DOTALL)


def cut_short(name: str, missing: str) -> XthiefError:
    """The error for a download that lacks its end."""
    return XthiefError(f"{name} lacks {missing}, so it is cut short. Download it again.")


def check_cells(name: str, rows: int, columns: int) -> None:
    """Refuse a grid that is too large, before it is made."""
    if rows * columns > MAX_CELLS:
        raise XthiefError(
            f"{name} has {rows:,} rows of {columns:,} cells, and the limit is {MAX_CELLS:,} cells. "
            "Split it, or delete any stray cell far from the table."
        )


@dataclass(frozen=True)
class Sheet:
    """The rows of a file that are not blank, headers and notes included."""

    name: str
    cells: pd.DataFrame
    """Indexed by line number. Short rows are padded with empty text."""
    fields: Ints
    """How many cells each row had before that."""
    delimiter: str | None = None
    whole: bool = True
    """False for text that ends in the middle of a line, as it would if cut short."""

    @classmethod
    def of_rows(cls, name: str, rows: Mapping[int, list[Any]]) -> Self:
        """The sheet of some rows, given by line number."""
        rows = {line: row for line, row in rows.items() if row.count("") < len(row)}
        fields = np.array([len(row) for row in rows.values()], dtype=np.int64)
        check_cells(name, len(rows), width := int(fields.max(initial=0)))
        grid = np.array([row + [""] * (width - len(row)) for row in rows.values()], dtype=object)
        cells = pd.DataFrame(grid.reshape(len(rows), width), list(rows), dtype=object)
        return cls(name, cells, fields)

    def take(self, rows: slice | Ints | Bools) -> Self:
        """The sheet of some of the rows."""
        return replace(self, cells=self.cells.iloc[rows], fields=self.fields[rows])

    def rows(self, at: slice | Ints = slice(None)) -> dict[int, list[Cell]]:
        """Some of the rows, by line number."""
        part = self.take(at)
        rows = zip(part.cells.index, part.cells.to_numpy(object).tolist(), part.fields, strict=True)
        return {line: row[:count] for line, row, count in rows}

    @cached_property
    def begins_with_digit(self) -> Bools:
        """Which rows do. In most tables, the few others are all that can be headers or notes."""
        return starts_with_digit(self.cells[0])

    @cached_property
    def _top(self) -> list[str]:
        return [cell for cell in self.cells.head(15).to_numpy(object).flat if isinstance(cell, str)]

    def find(self, pattern: str) -> re.Match[str] | None:
        """The first text near the top that begins with a pattern."""
        return next(filter(None, map(re.compile(pattern, re.IGNORECASE).match, self._top)), None)


def decode(name: str, content: bytes, encoding: str | None) -> str:
    """The text of a file, without invisible characters."""
    unmarked = [encoding] if encoding else ["utf_16_le", "utf_16_be", "cp1252"]
    pages = ["utf_8", "utf_16", "utf_32", *unmarked]
    readings = charset_normalizer.from_bytes(content, cp_isolation=pages, threshold=np.inf)
    if not readings:
        tried = show(encoding or "cp1252")
        raise XthiefError(
            f"{name} is neither Unicode nor {tried} text. Export it as CSV, Excel or Parquet, or "
            'pass its code page, as in encoding="cp1250".'
        )
    # The library ranks by how well a text reads, but a table is no prose: valid UTF-8 comes first.
    text = str(max(readings, key=lambda x: x.encoding == "utf_8" and "\0" not in str(x)[:100]))
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return text


def _tidy(text: str) -> str:
    """Normalise Unicode, and strip the spaces around a text."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_LOOKALIKES)
    return text.strip()


def is_value(cell: Cell) -> bool:
    """Whether a cell holds a number, a date or a time, rather than a name."""
    return is_number(cell) or is_date(cell) or is_clock(cell)


def starts_with_digit(cells: pd.Series) -> Bools:
    """A quick test that most numbers and dates pass, and most words fail."""
    texts = cells if cells.dtype.kind == "U" else cells.astype(str)
    return texts.between("0", ":", "left").to_numpy(bool)


def cell_of(value: object) -> Cell:
    """A typed value as a number, or as the text that a CSV file would hold."""
    if value is None or value is pd.NaT or value is pd.NA or value != value:
        return ""
    if isinstance(value, timedelta):
        return "{:02}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
    if isinstance(value, datetime | date | time):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return _tidy(str(value))


def _delimiter(text: str) -> tuple[str, int]:
    """The candidate that cuts the most lines into several values, and into how many."""
    middle = text[len(text) // 2 :][:20_000].splitlines()[1:-1] if len(text) > _LONG_TEXT else []
    sample = [line[:100_000] for line in middle or text.splitlines() if line.strip()]
    sample = sample[:: len(sample) // 12 + 1]
    split = {
        mark: [next(csv.reader([line], delimiter=mark, skipinitialspace=True)) for line in sample]
        for mark in "\t;|,"  # The comma is last, because it also stands in numbers and dates.
    }

    def score(delimiter: str) -> tuple[int, int]:
        rows = [row[:8] for row in split[delimiter] if len(row) > 1]
        informative = sum(sum(is_value(_tidy(cell)) for cell in row) > 1 for row in rows)
        return informative, 0 if informative else sum(map(len, split[delimiter]))

    best = max(split, key=score)
    return best, int(np.median([len(row) for row in split[best]] or [1]))


def _split_lines(name: str, text: str, delimiter: str) -> Sheet:
    """Split any text, line by line."""
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, line = {}, 1
    try:
        for row in reader:
            if reader.line_num > line and re.search(r"\n.*\d[^\n]*[\t;|,]", "".join(row)):
                raise csv.Error("a quotation mark is not closed")
            rows[line], line = [_tidy(cell) for cell in row], reader.line_num + 1
    except csv.Error as error:
        raise XthiefError(f"{name}, line {line}: {error}. Correct that line.") from None
    return Sheet.of_rows(name, rows)


def _split_columns(name: str, text: str, delimiter: str, width: int, lines: int) -> Sheet | None:
    """Split a long text with pyarrow. None if a cell spans lines, or quotes follow a space."""
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv as arrow_csv

    if '"' in text and f'{delimiter} "' in text:
        return None
    uneven: dict[int, str] = {}  # Titles, notes and broken rows, which have another width.

    def set_aside(row: Any) -> str:
        uneven[row.number] = row.text
        return "skip"

    names = [str(at) for at in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(text.encode()),
            arrow_csv.ReadOptions(use_threads=False, column_names=names),
            arrow_csv.ParseOptions(
                delimiter=delimiter, ignore_empty_lines=False, invalid_row_handler=set_aside
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) + len(uneven) != lines or any(line.count('"') % 2 for line in uneven.values()):
        return None

    def tidy(column: Any) -> Any:
        if not text.isascii() and not pc.all(pc.string_is_ascii(column)).as_py():
            column = column.combine_chunks()
            odd = pc.invert(pc.string_is_ascii(column))
            tidied = convert(column.filter(odd).to_pandas(), _tidy)
            column = pc.replace_with_mask(column, odd, pa.array(tidied, pa.string()))
        return pc.ascii_trim_whitespace(column)

    cells = pa.table(list(map(tidy, table.columns)), names).to_pandas(types_mapper=pd.ArrowDtype)
    numbers = np.array(list(uneven), dtype=np.int64)
    cells.index, cells.columns = np.delete(np.arange(1, lines + 1), numbers - 1), range(width)
    if (cells[0] == "").any():
        cells = cells[(cells != "").any(axis=1).to_numpy(bool)]
    fields = np.full(len(cells), width)
    rest = _split_lines(name, "\n".join(uneven.values()), delimiter)
    if len(rest.cells):  # Put the uneven rows back in their places.
        check_cells(name, lines, rest.cells.shape[1])
        others = rest.cells.astype(cells[0].dtype).set_axis(numbers[rest.cells.index - 1])
        order = np.argsort(np.append(cells.index, others.index), kind="stable")
        cells = pd.concat([cells, others]).fillna("").iloc[order]
        fields = np.append(fields, rest.fields)[order]
    return Sheet(name, cells, fields)


def split_text(name: str, text: str) -> Sheet:
    """The sheet of delimited text."""
    lines = text.count("\n")
    if not text.endswith("\n"):
        lines += 1
    check_cells(name, lines, 1)
    delimiter, width = _delimiter(text)
    if declared := re.match(r'"?sep=([\t;|,])"?[ \r]*(?=\n)', text, re.IGNORECASE):
        delimiter, text = declared[1], text[declared.end() :]
    check_cells(name, lines, width)
    fast = _split_columns(name, text, delimiter, width, lines) if len(text) > _LONG_TEXT else None
    sheet = fast or _split_lines(name, text, delimiter)
    return replace(sheet, delimiter=delimiter, whole=text.endswith(("\n", "\r")))


def from_html(name: str, text: str) -> Sheet:
    """The rows of a web page's tables, numbered from 1. A cell that spans several is repeated."""
    if not re.search("</table", text, re.IGNORECASE):
        raise cut_short(name, "the end of its table")
    if re.search(r"(?i)(col|row)span\W*\d{5}", text):
        raise XthiefError(f"{name} has a cell that spans 10,000 others or more. Export it again.")
    # As plain cells, the headings stay among the rows, where `headers` looks for them.
    text = re.sub(r"(?i)<(/?)th\b", r"<\1td", re.sub(r"(?i)</?t(head|body|foot)[^>]*>", "", text))
    with damaged(name, "HTML"):
        tables = pd.read_html(
            io.StringIO(text), flavor="lxml", thousands=None, keep_default_na=False
        )
    rows = (row for table in tables for row in table.to_numpy(object).tolist())
    return Sheet.of_rows(name, {line: list(map(cell_of, row)) for line, row in enumerate(rows, 1)})


def showing_errors(members: dict[str, bytes]) -> bytes | None:
    """A workbook whose error cells, if any, are text. calamine would read #REF! as empty."""
    changed = {
        part: member.replace(b' t="e"', b' t="str"')
        for part, member in members.items()
        if part.startswith("xl/worksheets/") and b' t="e"' in member
    }
    if not changed:
        return None
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for part, member in (members | changed).items():
            archive.writestr(part, member)
    return content.getvalue()


def from_old_workbook(name: str, content: bytes, options: ReadOptions) -> Sheet:
    """The sheet of an .xls file, with its error cells as text. calamine would read them as empty.

    A copy in which each error is the value TRUE shows where they are.
    """
    sheet = from_workbook(name, content, options)
    copy = _XLS_ERROR.sub(lambda found: found[1] + b"\x01\x00", content)
    copy = _XLS_FORMULA_ERROR.sub(lambda found: found[1] + b"\x01\x00\x01", copy)
    if copy == content:
        return sheet
    marked = from_workbook(name, copy, options)
    before = sheet.cells.reindex_like(marked.cells).fillna("")
    return replace(marked, cells=marked.cells.mask(marked.cells != before, "#ERROR"))


def from_workbook(name: str, content: bytes, options: ReadOptions) -> Sheet:
    """The sheet that is asked for, or else the only one that has a table."""
    calamine = require("python_calamine", "excel", "Reading Excel files")

    def read(page: Any) -> Sheet:
        check_cells(name, page.height, page.width)
        rows = enumerate(page.to_python(), start=page.start[0] + 1 if page.start else 1)
        return Sheet.of_rows(name, {line: list(map(cell_of, row)) for line, row in rows})

    with damaged(name, "Excel"):
        try:
            book = calamine.load_workbook(io.BytesIO(content))
            titles = {title: title for title in book.sheet_names}
            if options.sheet in titles or (options.sheet and not options.borrowed):
                titles = {options.sheet: choose("sheet", options.sheet, titles)}
            sheets = {
                title: read(book.get_sheet_by_name(title, load_merged_cells=False))
                for title in titles
            }
        except calamine.PasswordError:
            raise XthiefError(f"{name} is encrypted. Save it without a password.") from None
        except calamine.CalamineError as error:
            if "limit" not in str(error):
                raise
            raise XthiefError(f"{name}: {error}. Delete any stray cell far away.") from None
    tables = [title for title, s in sheets.items() if ((s.cells != "").sum(axis=1) > 1).sum() > 1]
    if len(tables) > 1:
        raise XthiefError(f"{name} has tables on the sheets {listing(tables)}. Pick one as sheet=.")
    filled = [title for title, sheet in sheets.items() if len(sheet.cells)]
    return sheets[(tables or filled)[0]] if filled else Sheet.of_rows(name, {})
