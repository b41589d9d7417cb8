"""Find the key columns, which tell apart the series of a long table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from xthief.arrays import Ints
from xthief.io.parsing.cells import cell_error, distinct, first_rows, row_ids
from xthief.io.parsing.dates import is_clock, is_date
from xthief.io.parsing.numbers import mostly
from xthief.io.parsing.tables import KEYS, Table, label


def labels_in(cells: pd.Series) -> pd.Categorical:
    """Cells as names. Those that differ only in case or a full stop take the commonest spelling."""
    codes, values = distinct(cells)
    spelling: dict[str, str] = {}
    names = [label(value) if value == value else "" for value in values]
    for at in np.argsort(-np.bincount(codes), kind="stable"):
        spelling.setdefault(names[at].casefold().rstrip("."), names[at])
    names = [spelling[name.casefold().rstrip(".")] for name in names]
    merged, known = pd.factorize(np.array(names, object))
    return pd.Categorical.from_codes(merged[codes], known)


class Keys:
    """The labels that say which series a row belongs to, where a table holds several.

    Any column of text counts if it tells apart many rows that agree in the columns `when`.
    """

    def __init__(self, table: Table, when: Sequence[str], always: Sequence[str] = ()) -> None:
        self.labels = {name: labels_in(table.cells[name]) for name in always}
        for name, labels in self.labels.items():
            if "" in labels.categories:
                raise cell_error(table.cells[name], labels == "", "is empty. Fill it in")
        for name, sample in table.samples.items():
            holds_values = name in table.numeric and name not in table.named(KEYS)
            holds_times = mostly(lambda cell: is_date(cell) or is_clock(cell), sample)
            if name in (*when, *always) or holds_values or holds_times:
                continue
            if len((labels := labels_in(table.cells[name])).categories) == 1:
                continue
            if name not in table.labels(KEYS):
                known = row_ids(*(table.cells[c] for c in when), *self.labels.values())
                if row_ids(known, labels.codes).max() - known.max() <= len(labels) / 10:
                    continue
            self.labels[name] = labels
        codes = [labels.codes for labels in self.labels.values()]
        self.ids = row_ids(*codes) if codes else np.zeros(len(table.cells), dtype=np.int64)
        """For each row, the index of its labels in `combinations`."""
        columns = [labels[first_rows(self.ids)] for labels in self.labels.values()]
        self.combinations: list[tuple[str, ...]] = list(zip(*columns, strict=True)) or [()]
        self._files = table.cells.index.codes[0].astype(np.int64)

    def series_ids(self) -> Ints:
        """One number for the rows of each series in each file."""
        return self._files * len(self.combinations) + self.ids
