"""Open a file by its first bytes, since downloads are often misnamed: archives, workbooks, text."""

import gzip
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import IO, Any, TypeAlias

import pandas as pd

from xthief.exceptions import XthiefError, advice, choose, listing, require
from xthief.io.files import Files, damaged, find_files
from xthief.io.parsing.across import melt_days
from xthief.io.parsing.batches import batch_key, read_batch
from xthief.io.parsing.dates import is_date
from xthief.io.parsing.layouts import recognise
from xthief.io.parsing.markup import entsoe_tables, from_entsoe_xml, from_html
from xthief.io.parsing.options import ReadOptions
from xthief.io.parsing.sheets import Sheet, cell_of, check_cells, decode, split_text
from xthief.io.parsing.tables import Table, from_frame
from xthief.io.parsing.time_columns import with_colons_in_clocks

MAX_EXPANDED = 1_000_000_000
MAX_DEPTH = 4
MAX_MEMBERS = 100_000
# The records BoolErr and Formula of an .xls file, with any error but #N/A, which means missing.
_XLS_CODES = rb"[\x00\x07\x0f\x17\x1d\x24]"
_XLS_ERROR = re.compile(rb"(\x05\x02\x08\x00.{6})%b\x01" % _XLS_CODES, re.DOTALL)
_XLS_FORMULA_ERROR = re.compile(rb"(\x06\x00.{8})\x02\x00%b(?=...\xff\xff)" % _XLS_CODES, re.DOTALL)
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "META-INF/manifest.xml"}
_Found: TypeAlias = Table | pd.DataFrame
"""A table, or the rows of an XML document, whose series get their names once all are read."""


class Tables(list[Table]):
    """Tables that have been read, and that the readers take in place of their files."""


def read_tables(
    source: Files | pd.DataFrame | Tables,
    options: ReadOptions,
    to_tables: Callable[[Sheet], list[Table]] = recognise,
) -> Tables:
    """The tables of some files. Similar ones are joined, so that they share one date order."""
    if isinstance(source, Tables):
        return source
    if isinstance(source, pd.DataFrame | pd.Series):
        tables = [from_frame("The DataFrame", pd.DataFrame(source))]
    else:
        found = list(_read_files(find_files(source), options, to_tables))
        documents = [item for item in found if isinstance(item, pd.DataFrame)]
        tables = [item for item in found if isinstance(item, Table)]
        tables = _joined([*tables, *(entsoe_tables(documents) if documents else [])])
    if not tables:
        raise XthiefError(f"There is no table in {source}. Check the download.")
    return Tables(
        with_colons_in_clocks(replace(melt_days(table), options=options)) for table in tables
    )


def _read_files(
    files: list[Path], options: ReadOptions, to_tables: Callable[[Sheet], list[Table]]
) -> Iterator[_Found]:
    """Read the files in order. Many small ones that begin alike are parsed as one text."""
    contents = ((str(path), _content(path)) for path in files)
    for start, group in groupby(contents, lambda file: batch_key(file[1])):
        alike: Any = list(group) if start else group  # noqa: B031
        if start and (table := read_batch(alike, options.encoding, to_tables)):
            yield table
            continue
        for name, content in alike:
            yield from _FileReader(options, to_tables).tables(name, content)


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
        kind = repr((titles, types, dates, table.delimiter, table.zone))
        groups.setdefault(kind, []).append(table)
    return [replace(same[0], cells=pd.concat([t.cells for t in same])) for same in groups.values()]


@dataclass
class _FileReader:
    """Reads one file, and keeps count of what the archives in it expand to."""

    options: ReadOptions
    to_tables: Callable[[Sheet], list[Table]]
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
            yield from self.to_tables(_old_workbook(name, content, self.options.sheet))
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
            yield from self.to_tables(
                _workbook(name, _showing_errors(members) or content, self.options.sheet)
            )
            return
        for part, member in members.items():
            if not re.search(r"/$|(^|/)\.", part):  # Neither a folder nor hidden.
                yield from self.tables(f"{name}/{part}", member, depth + 1)


def _showing_errors(members: dict[str, bytes]) -> bytes | None:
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


def _old_workbook(name: str, content: bytes, wanted: str | None) -> Sheet:
    """The sheet of an .xls file, with its error cells as text. calamine would read them as empty.

    A copy in which each error is the value TRUE shows where they are.
    """
    sheet = _workbook(name, content, wanted)
    copy = _XLS_ERROR.sub(lambda found: found[1] + b"\x01\x00", content)
    copy = _XLS_FORMULA_ERROR.sub(lambda found: found[1] + b"\x01\x00\x01", copy)
    if copy == content:
        return sheet
    marked = _workbook(name, copy, wanted)
    before = sheet.cells.reindex_like(marked.cells).fillna("")
    return replace(marked, cells=marked.cells.mask(marked.cells != before, "#ERROR"))


def _workbook(name: str, content: bytes, wanted: str | None) -> Sheet:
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
            chosen = titles if wanted is None else [choose("sheet", wanted, titles)]
            sheets = {title: read(book.get_sheet_by_name(title)) for title in chosen}
        except calamine.PasswordError:
            raise XthiefError(f"{name} is encrypted. Save it without a password.") from None
        except calamine.CalamineError as error:
            if "limit" not in str(error):
                raise
            raise XthiefError(f"{name}: {error}. Delete any stray cell far away.") from None
    tables = [title for title, s in sheets.items() if ((s.cells != "").sum(axis=1) > 1).sum() > 1]
    if len(tables) > 1:
        raise XthiefError(
            f"{name} has tables on the sheets {listing(tables)}."
            + advice("Pick one as {sheet}.", sheet=None)
        )
    filled = [title for title, sheet in sheets.items() if len(sheet.cells)]
    return sheets[(tables or filled)[0]] if filled else Sheet.of_rows(name, {})


def _parquet(name: str, content: bytes) -> Table:
    from pyarrow import parquet

    with damaged(name, "Parquet"):
        shape = parquet.read_metadata(io.BytesIO(content))
        check_cells(name, shape.num_rows, shape.num_columns)
        frame = pd.read_parquet(io.BytesIO(content))
    return from_frame(name, frame)


def _text(name: str, text: str, to_tables: Callable[[Sheet], list[Table]]) -> Sequence[_Found]:
    start = text[:2_000].lstrip()
    if "\0" in text and text.count("\0") < 3 and text.isascii():
        line = text[: text.index("\0")].count("\n") + 1
        raise XthiefError(f"{name}, line {line}: there is a NUL character. Correct that line.")
    if start.startswith("<") and "_MarketDocument" in start:
        return [from_entsoe_xml(name, text)]
    if start.startswith("<") and re.search("<table", text, re.IGNORECASE):
        return to_tables(from_html(name, text))
    if "\0" in text or start.startswith(("<", "{", "[{", "%PDF")):
        raise XthiefError(
            f"{name} is not a table: it begins with {start[:20]!r}. Export it as CSV, "
            "Excel or Parquet. If it is a web page, the download failed."
        )
    return to_tables(split_text(name, text))
