"""Work on whole columns of cells, doing the slow part once for each distinct cell."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xthief.arrays import Bools, Ints
from xthief.exceptions import XthiefError, show

Cell = str | float


def distinct(cells: pd.Series) -> tuple[Ints, list[Any]]:
    """The distinct cells in order of appearance, and for each row the index of its own."""
    codes, values = cells.factorize(use_na_sentinel=False)
    return codes, values.to_numpy(object).tolist()


def convert(cells: pd.Series, function: Callable[[Any], Any], dtype: Any = object) -> NDArray[Any]:
    """Apply a function to every cell."""
    codes, values = distinct(cells)
    return np.array([function(value) for value in values], dtype)[codes]


def is_blank(cells: pd.Series) -> Bools:
    """Which cells are empty."""
    return convert(cells, lambda cell: pd.isna(cell) or cell == "", bool)


def row_ids(first: Any, *others: Any) -> Ints:
    """Number the distinct rows of some columns, in order of appearance."""
    first = pd.Series(first, copy=False)
    if first.dtype.kind == "M" and (np.diff(first.array.asi8) > 0).all() and not first.hasnans:
        return np.arange(len(first))  # Sorted, distinct times need no hashing.
    ids = pd.factorize(first, use_na_sentinel=False)[0]
    for column in others:
        codes, values = pd.factorize(pd.Series(column, copy=False), use_na_sentinel=False)
        if len(values) > 1:
            ids = pd.factorize(ids * len(values) + codes)[0]
    return ids


def first_rows(ids: Ints) -> Ints:
    """The row in which each of the `row_ids` first appears."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(ids), prepend=-1))


def cell_error(cells: pd.Series, bad: Any, fault: str, way_out: str = "") -> XthiefError:
    """An error that names the file, line, value and column of the first cell that `bad` marks."""
    row = int(np.argmax(bad))
    name, line = cells.index[row]
    cell = f"{show(cells.iloc[row])} in column {show(cells.name)}"
    return XthiefError(f"{name}, line {line}: {cell} {fault}.{way_out}")
