"""Parse many small text files of one layout as one text.

Finding the delimiter, the layout and the header costs milliseconds a file, which is far more than
the rows of one day do. A folder of daily files pays that once. The result is taken only if it is
what the files would give one by one, and otherwise they are read that way.
"""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from xthief.exceptions import XthiefError, held_warnings
from xthief.io.parsing.sheets import Sheet, decode, split_text
from xthief.io.parsing.tables import Table

_FEWEST_FILES = 8
_MOST_BYTES = 100_000
# The first line, and the first two marks within the next, which show how dates are written.
_START = re.compile(rb"([^\n\0<{]*\n)\d*(\D)\d*(\D)")


def batch_key(content: bytes) -> tuple[bytes, ...] | None:
    """The key that groups files into a batch: the first line, and the next line's date separators.

    None if the file must be read alone, as when it is large, binary, XML or JSON.
    """
    start = _START.match(content) if len(content) < _MOST_BYTES else None
    return start.groups() if start and b"\0" not in content else None


def read_batch(
    files: list[tuple[str, bytes]], encoding: str | None, to_tables: Callable[[Sheet], list[Table]]
) -> Table | None:
    """The one table of some files, given by name and content, or None if there is any doubt."""
    if len(files) < _FEWEST_FILES:
        return None
    with held_warnings() as doubts:
        try:
            texts = [
                decode(name, content, encoding).rstrip("\r\n") + "\n" for name, content in files
            ]
            name, whole = files[0][0], "".join(texts)
            first, joined = (to_tables(split_text(name, text)) for text in (texts[0], whole))
        except XthiefError:
            return None
    # A carriage return alone ends a line for the parser, but is not counted below.
    if doubts or len(first) != 1 or len(joined) != 1 or whole.count("\r") > whole.count("\r\n"):
        return None
    (alone,), (table,) = first, joined
    if (table.titles, table.delimiter) != (alone.titles, alone.delimiter):
        return None
    # Titles and notes may state a date or a unit, so they must be the same in every file.
    if _other_lines(table, whole) != _other_lines(alone, texts[0]) * len(files):
        return None
    starts = np.cumsum([0, *(text.count("\n") for text in texts)])
    file = np.searchsorted(starts, lines := table.cells.index.get_level_values(1)) - 1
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
