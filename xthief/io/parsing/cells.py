"""Read columns of cells as names or numbers, doing the slow part once for each distinct cell."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xthief.arrays import Bools, Floats, Ints
from xthief.exceptions import XthiefError, show

Cell = str | float

MISSING = frozenset(
    ["", "-", "--", "\u2013", "\u2014", ".", "?", "na", "n/a", "n.a.", "n/e", "nan", "null", "none"]
) | {"<na>", "nat", "#n/a", "#nv", "k.a.", "nd", "n.d.", "n/d", "n.v.", "\\n"}

_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_LOOKALIKES = str.maketrans("\u2212\u2013\u2019\xa0\u202f\u2009", "--'   ")
_CURRENCY = re.compile(r" ?(?:[€$£]|\b(?:EUR|USD|GBP)\b)(?:/[kM]Wh)? ?")
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")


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
    if first.dtype.kind == "M":
        # Sorted, distinct times need no hashing, even if they repeat for series after series.
        times = first.array.asi8
        turns = np.flatnonzero(times[1:] <= times[:-1])
        count = turns[0] + 1 if len(turns) else len(times)
        if count == len(times):
            return np.arange(count)
        if (
            not others
            and len(times) % count == 0
            and (times.reshape(-1, count) == times[:count]).all()
        ):
            return np.tile(np.arange(count), len(times) // count)
    ids, labels = pd.factorize(first, use_na_sentinel=False)
    count = len(labels)
    for column in others:
        codes, labels = pd.factorize(pd.Series(column, copy=False), use_na_sentinel=False)
        if count * len(labels) > 2**62:
            ids, count = pd.factorize(ids)[0], len(ids)
        ids, count = ids * len(labels) + codes, count * len(labels)
    return pd.factorize(ids)[0] if others else ids


def first_rows(ids: Ints) -> Ints:
    """The row in which each of the `row_ids` first appears."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(ids), prepend=-1))


def cell_error(cells: pd.Series, bad: Any, fault: str, way_out: str = "") -> XthiefError:
    """An error that names the file, line, value and column of the first cell that `bad` marks."""
    row = int(np.argmax(bad))
    name, line = cells.index[row]
    cell = f"{show(cells.iloc[row])} in column {show(cells.name)}"
    return XthiefError(f"{name}, line {line}: {cell} {fault}.{way_out}")


def label(cell: object) -> str:
    """A cell as a name: without the apostrophe that escapes a formula, and 7.0 as "7"."""
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return re.sub(r"(?:^|(?<=[;\s]))'(?=[\s\"\']*[=+@-]|#)", "", " ".join(str(cell).split()))


@lru_cache(maxsize=2**12)
def words(heading: str) -> str:
    """A heading in lower case with single spaces: "HourEnding" is "hour ending"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", heading))).lower()


def _plain(text: str) -> str:
    """Remove what a spreadsheet's number format adds: currency, and brackets for a minus."""
    text = _CURRENCY.sub("", text.translate(_LOOKALIKES)).removeprefix("'")
    negative = _NEGATIVE.fullmatch(text)
    return f"-{negative[1] or negative[2]}" if negative else text


def number(cell: Cell, mark: str) -> float | None:
    """The value of a cell under one decimal mark: NaN if it is missing, None if it is no number."""
    if not isinstance(cell, str):
        return cell
    if not _PATTERNS[mark].fullmatch(cell):
        if cell.lower() in MISSING:
            return np.nan
        if not _PATTERNS[mark].fullmatch(cell := _plain(cell)):
            return None
    group = "," if mark == "." else "."
    return float(cell.replace(group, "").replace(" ", "").replace("'", "").replace(",", "."))


def lone_number(cell: Cell) -> float | None:
    """The value of a cell that has no thousands separator, such as a count or a day number."""
    return number(cell, "," if "," in str(cell) else ".")


@lru_cache(maxsize=2**12)
def is_number(cell: Cell) -> bool:
    """Whether a cell holds a number under either mark."""
    return any((value := number(cell, mark)) is not None and value == value for mark in ".,")


def mostly(test: Callable[[Any], object], cells: Iterable[Cell]) -> bool:
    """Whether at least half of the cells that are not missing pass a test."""
    verdicts = [bool(test(cell)) for cell in cells if str(cell).lower() not in MISSING]
    return 2 * sum(verdicts) >= max(len(verdicts), 1)


def _parse(cells: pd.Series, mark: str) -> Floats:
    """Let pyarrow convert the cells that are plain numbers, and `number` the rest."""
    if cells.dtype.kind in "fiu":
        return cells.to_numpy(float)
    values, plain = np.empty(len(cells)), np.zeros(len(cells), dtype=bool)
    if isinstance(cells.dtype, pd.ArrowDtype):
        with suppress(ValueError):
            if mark == ".":
                filled = cells.replace("", None) if (cells == "").any() else cells
                return filled.astype("float64[pyarrow]").to_numpy(float, na_value=np.nan)
        plain = cells.str.fullmatch(rf"-?\d+(?:[{mark}]\d+)?").to_numpy(bool)
        values[plain] = cells[plain].str.replace(",", ".").astype("float64[pyarrow]").to_numpy()

    def value_or_infinity(cell: Cell) -> float:
        value = number(cell, mark)
        return np.inf if value is None else value

    values[~plain] = convert(cells[~plain], value_or_infinity, float)
    return values


class Numbers:
    """A column of cells, which can be read under either decimal mark."""

    def __init__(self, cells: pd.Series) -> None:
        self._cells = cells
        self._known: dict[str, Floats] = {}

    def _under(self, mark: str) -> Floats:
        """The values under one decimal mark. Infinity marks a cell that is not a finite number."""
        if mark not in self._known:
            self._known[mark] = _parse(self._cells, mark)
        return self._known[mark]

    @property
    def mark(self) -> str | None:
        """The decimal mark that reads more of the cells, if one does."""
        sample = self._cells.iloc[:: len(self._cells) // 100 + 1].tolist()
        for mark, other in (".,", ",."):
            needed = any(number(cell, other) is None for cell in sample)
            if needed and not np.isinf(self._under(mark)).any():
                return mark
        point, comma = (np.isinf(self._under(mark)).sum() for mark in ".,")
        if point == comma:
            return None
        return "." if point < comma else ","

    def read(self, mark: str | None, usual: str | None = None) -> Floats:
        """The values under `mark`. If None, refuse a cell like 1.234 unless `usual` decides."""
        values = self._under(mark or usual or ".")
        if (bad := np.isinf(values)).any():
            row = int(bad.argmax())
            fault = "is not a finite number. Correct it, or leave the cell empty"
            if any(np.isfinite(self._under(other)[row]) for other in ".,"):
                fault = f"does not have the decimal mark {show(mark or '.')}. Correct it"
            raise cell_error(self._cells, bad, fault)
        if mark is None:
            point, comma = map(self._under, ".,")
            for row in np.flatnonzero(np.isfinite(point) & (point != comma)).tolist():
                if not (usual and usual in self._cells.iat[row]):
                    fault = f"could be {point[row]:g} or {comma[row]:g}"
                    way_out = ' Pass decimal="." or decimal=",".'
                    raise cell_error(self._cells.iloc[[row]], True, fault, way_out)
        return values


def whole_numbers(cells: pd.Series, meaning: str) -> Ints:
    """A column of counts, such as levels or years."""
    values = convert(cells, lone_number, float)
    if (bad := ~((values >= 0) & (values < 1e6) & (values == values.round()))).any():
        raise cell_error(cells, bad, f"is not a whole number. Give {meaning}")
    return values.astype(np.int64)
