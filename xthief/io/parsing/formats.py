"""Open a file by its first bytes, since downloads are often misnamed: archives, workbooks, text."""

import gzip
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np
import pandas as pd

from xthief.exceptions import XthiefError, listing
from xthief.findings import Finding
from xthief.io.files import damaged
from xthief.io.options import ReadOptions
from xthief.io.parsing import entsoe, sheets
from xthief.io.parsing.dates import is_date
from xthief.io.parsing.layouts import recognise
from xthief.io.parsing.sheets import Sheet, check_cells, decode, split_text
from xthief.io.parsing.tables import Table, from_frame

MAX_EXPANDED = 1_000_000_000
MAX_DEPTH = 4
MAX_MEMBERS = 100_000
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "META-INF/manifest.xml"}
_FEWEST_IN_BATCH = 8
_MOST_BYTES_IN_BATCH = 100_000
# The first line, and the first two marks within the next, which show how dates are written.
_START = re.compile(rb"([^\n\0<{]*\n)\d*(\D)\d*(\D)")

ToTables: TypeAlias = Callable[[Sheet], list[Table]]
_Found: TypeAlias = Table | entsoe.Document
"""The series of XML documents get their names only once all are read."""


def parse_files(
    files: list[Path],
    options: ReadOptions,
    findings: list[Finding],
    to_tables: ToTables = recognise,
) -> list[Table]:
    """The tables of some files. Similar ones are joined, so that they share one date order."""
    found: list[_Found] = []
    contents = ((str(path), _content(path)) for path in files)
    for start, group in groupby(contents, lambda file: _batch_key(file[1])):
        alike = list(group)
        if start and (table := _read_batch(alike, options.encoding, to_tables)):
            found.append(table)
            continue
        for name, content in alike:
            found += _FileReader(options, to_tables).tables(name, content)
    tables = [item for item in found if isinstance(item, Table)]
    tables += entsoe.to_tables([item for item in found if isinstance(item, entsoe.Document)])
    if not tables:
        raise XthiefError(f"There is no table in {listing(map(str, files))}. Check the download.")
    findings += [finding for table in tables for finding in table.findings]
    return [_with_options(table, options, findings) for table in _joined(tables)]


def parse_frame(
    name: str, frame: pd.DataFrame, options: ReadOptions, findings: list[Finding]
) -> Table:
    """The table of a frame."""
    table = from_frame(name, frame)
    findings += table.findings
    return _with_options(table, options, findings)


def _with_options(table: Table, options: ReadOptions, findings: list[Finding]) -> Table:
    if options.borrowed:
        # In a comma-separated file a point is a decimal point, so that leaves nothing open.
        decimal = None if table.delimiter == "," else options.decimal
        table = replace(
            table,
            date_order=table.date_order or options.date_order,
            decimal=table.decimal or decimal,
        )
        options = replace(
            options,
            date_order=None,
            decimal=None,
            time_column=options.time_column if options.time_column in table.titles else None,
            period_column=options.period_column if options.period_column in table.titles else None,
        )
    return replace(table, options=options, findings=findings)


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise XthiefError(f"Cannot read {path}: {error.strerror}.") from error


def _joined(tables: Iterable[Table]) -> list[Table]:
    """Join the tables that have the same columns, in any letter case, and spell times alike."""
    groups: dict[str, list[Table]] = {}
    spelling: dict[str, str] = {}
    for table in tables:
        known = {name: spelling.get(name.casefold(), name) for name in table.titles}
        if list(known.values()) != list(known) and len(set(known.values())) == len(known):
            table = table.renamed(known)
        spelling = {name.casefold(): name for name in table.titles} | spelling
        dates = [re.sub(r"\d+|[^\W\d]{2,}", "_", c) for c in table.cells.iloc[0] if is_date(c)]
        titles = [(name, title.casefold()) for name, title in table.titles.items()]
        types = [str(dtype) for dtype in table.cells.dtypes if dtype.kind not in "OU"]
        kind = repr((titles, types, dates, table.delimiter, table.zone, table.units))
        groups.setdefault(kind, []).append(table)
    return [replace(same[0], cells=pd.concat([t.cells for t in same])) for same in groups.values()]


def _batch_key(content: bytes) -> tuple[bytes, ...] | None:
    """The key that groups files into a batch: the first line, and the next line's date separators.

    None if the file must be read alone, as when it is large, binary, XML or JSON.
    """
    start = _START.match(content) if len(content) < _MOST_BYTES_IN_BATCH else None
    return start.groups() if start and b"\0" not in content else None


def _read_batch(
    files: list[tuple[str, bytes]], encoding: str | None, to_tables: ToTables
) -> Table | None:
    """Many small files, by name and content, parsed as one text. None if that may differ.

    Finding the delimiter, the layout and the header costs milliseconds a file, which is far more
    than the rows of one day do. A folder of daily files pays that once.
    """
    if len(files) < _FEWEST_IN_BATCH:
        return None
    contents = [content.rstrip(b"\r\n") + b"\n" for _, content in files]
    name = files[0][0]
    try:
        one, whole = (decode(name, part, encoding) for part in (contents[0], b"".join(contents)))
        first, joined = (to_tables(split_text(name, text)) for text in (one, whole))
    except XthiefError:
        return None  # Read alone, the file at fault is named.
    # A carriage return alone ends a line for the parser, but is not counted below.
    if len(first) != 1 or len(joined) != 1 or whole.count("\r") > whole.count("\r\n"):
        return None
    (alone,), (table,) = first, joined
    if table.findings or (table.titles, table.delimiter) != (alone.titles, alone.delimiter):
        return None
    # Titles and notes may state a date or a unit, so they must be the same in every file.
    if _other_lines(table, whole) != _other_lines(alone, one) * len(files):
        return None
    starts = np.cumsum([0, *(content.count(b"\n") for content in contents)])
    lines = table.cells.index.get_level_values(1)
    file = np.searchsorted(starts, lines) - 1
    if len(np.unique(file)) < len(files):
        return None
    levels = [[name for name, _ in files], np.arange(np.diff(starts).max() + 1)]
    places = pd.MultiIndex(levels, [file, lines - starts[file]], verify_integrity=False)
    return replace(table, cells=table.cells.set_axis(places))


def _other_lines(table: Table, text: str) -> list[str]:
    """The lines of a text that are not rows of its table."""
    lines = text.split("\n")[:-1]
    other = np.ones(len(lines), dtype=bool)
    other[table.cells.index.get_level_values(1) - 1] = False
    return [lines[at].strip() for at in np.flatnonzero(other)]


@dataclass
class _FileReader:
    """Reads one file, and keeps count of what the archives in it expand to."""

    options: ReadOptions
    to_tables: ToTables
    expanded: int = 0

    def tables(self, name: str, content: bytes, depth: int = 0) -> Iterator[_Found]:
        """The tables in a file or in a member of an archive."""
        if depth > MAX_DEPTH:
            raise XthiefError(f"{name} has archives more than {MAX_DEPTH} deep. Unpack it first.")
        if content.startswith(b"PK\x03\x04"):
            yield from self._zip(name, content, depth)
        elif content.startswith(b"\x1f\x8b"):
            with damaged(name, "gzip"):
                content = self._expand(name, gzip.GzipFile(fileobj=io.BytesIO(content)))
            yield from self.tables(name, content, depth + 1)
        elif content.startswith(b"\xd0\xcf\x11\xe0"):
            yield from self.to_tables(sheets.from_old_workbook(name, content, self.options))
        elif content.startswith(b"PAR1"):
            yield _parquet(name, content)
        elif content.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
            raise XthiefError(f"{name} is netCDF, not a table. Read it on its own, as a panel.")
        else:
            yield from _text(name, decode(name, content, self.options.encoding), self.to_tables)

    def _check_size(self, name: str, more: int) -> None:
        if self.expanded + more > MAX_EXPANDED:
            raise XthiefError(
                f"{name} expands to more than the limit of {MAX_EXPANDED / 1e9:g} GB. "
                "If that is right, unpack it and read its parts."
            )

    def _expand(self, name: str, stream: IO[bytes] | gzip.GzipFile) -> bytes:
        """Read in pieces, because an archive can understate its size."""
        pieces = []
        with stream:
            while piece := stream.read(2**20):
                self._check_size(name, len(piece))
                self.expanded += len(piece)
                pieces.append(piece)
        return b"".join(pieces)

    def _zip(self, name: str, content: bytes, depth: int) -> Iterator[_Found]:
        with damaged(name, "Excel or zip"), zipfile.ZipFile(io.BytesIO(content)) as archive:
            if len(parts := sorted(archive.namelist())) > MAX_MEMBERS:
                raise XthiefError(f"{name} holds more than {MAX_MEMBERS:,} files. Unpack it first.")
            self._check_size(name, sum(part.file_size for part in archive.infolist()))
            members = {part: self._expand(name, archive.open(part)) for part in parts}
        if _WORKBOOK_PARTS & set(members):
            content = sheets.showing_errors(members) or content
            yield from self.to_tables(sheets.from_workbook(name, content, self.options))
            return
        for part, member in members.items():
            if not re.search(r"/$|(^|/)\.", part):  # Neither a folder nor hidden.
                yield from self.tables(f"{name}/{part}", member, depth + 1)


def _parquet(name: str, content: bytes) -> Table:
    from pyarrow import parquet

    with damaged(name, "Parquet"):
        shape = parquet.read_metadata(io.BytesIO(content))
        check_cells(name, shape.num_rows, shape.num_columns)
        frame = pd.read_parquet(io.BytesIO(content))
    return from_frame(name, frame)


def _text(name: str, text: str, to_tables: ToTables) -> Iterable[_Found]:
    start = text[:2_000].lstrip()
    # In a long text, a NUL or two are damage. A binary file has many.
    if "\0" in text and text.count("\0") < min(3, len(text) / 50):
        line = text[: text.index("\0")].count("\n") + 1
        raise XthiefError(f"{name}, line {line}: there is a NUL character. Correct that line.")
    if start.startswith("<") and "_MarketDocument" in start:
        return [entsoe.from_file(name, text)]
    if start.startswith("<") and re.search("<table", text, re.IGNORECASE):
        return to_tables(sheets.from_html(name, text))
    if "\0" in text or start.startswith(("<", "{", "[{", "%PDF")):
        raise XthiefError(
            f"{name} is not a table: it begins with {start[:20]!r}. Export it as CSV, "
            "Excel or Parquet. If it is a web page, the download failed."
        )
    return to_tables(split_text(name, text))
