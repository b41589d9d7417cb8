"""Split text into a grid of cells, whatever its encoding and delimiter."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from xthief.arrays import Bools, Ints
from xthief.exceptions import XthiefError, advice, option, warn
from xthief.io.parsing.cells import Cell, convert
from xthief.io.parsing.dates import is_clock, is_date
from xthief.io.parsing.numbers import is_number

MAX_CELLS = 50_000_000
# From so many characters on, pyarrow repays its overhead.
_LONG_TEXT = 100_000

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"
# Full-width forms, and the space that does not break.
_LOOKALIKES = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0xA0: 0x20}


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
    text = _decode(name, content, encoding)
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return text


def _decode(name: str, content: bytes, encoding: str | None) -> str:
    marked = next((code for mark, code in _MARKS.items() if content.startswith(mark)), None)
    even, odd = (content[start:200:2].count(0) for start in (0, 1))
    # Without a mark, UTF-16 shows by the zero that goes with each ASCII character.
    wide = None if abs(even - odd) < 5 else "utf-16-be" if even > odd else "utf-16-le"
    if (known := marked or encoding or wide) not in (None, "utf-8"):
        try:
            return content.decode(str(known))
        except LookupError:
            raise XthiefError(
                f'Unknown {option("encoding", known)}. Give one like "cp1252".'
            ) from None
        except UnicodeError:
            raise XthiefError(
                f"{name} is not valid {known} text. Export it again."
                + advice("Or pass the right {encoding}.", encoding=None)
            ) from None
    with suppress(UnicodeError):
        return content.decode()
    text = content.decode(errors="surrogateescape")
    western, central = (
        _NOT_UTF8.sub(partial(_recode, page=page), text) for page in ("cp1252", "cp1250")
    )
    # Code pages agree on digits, and these two on the letters of German and on the euro sign.
    # OMIE is known to write Windows-1252.
    if western != central and "\0" not in text and not text.startswith("OMIE"):
        warn(
            f"{name} is not UTF-8, so it is read as Windows-1252."
            + advice(
                "If names look wrong, pass the code page, as in {encoding}.", encoding="cp1250"
            )
        )
    return western


def _recode(stray: re.Match[str], page: str) -> str:
    return stray[0].encode(errors="surrogateescape").decode(page, errors="replace")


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
            return pa.array(convert(column.to_pandas(), _tidy), pa.string())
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
    check_cells(name, lines := text.count("\n") + (not text.endswith("\n")), 1)
    delimiter, width = _delimiter(text)
    if declared := re.match(r'"?sep=([\t;|,])"?[ \r]*(?=\n)', text, re.IGNORECASE):
        delimiter, text = declared[1], text[declared.end() :]
    check_cells(name, lines, width)
    fast = _split_columns(name, text, delimiter, width, lines) if len(text) > _LONG_TEXT else None
    sheet = fast or _split_lines(name, text, delimiter)
    return replace(sheet, delimiter=delimiter, whole=text.endswith(("\n", "\r")))
