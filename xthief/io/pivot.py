"""Spread the rows of tables into one column for each series, and merge those that repeat."""

from collections.abc import Callable, Hashable, Sequence
from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from xthief.arrays import Floats, Ints
from xthief.exceptions import XthiefError, advice, listing, show, warn
from xthief.io.parsing.cells import first_rows, row_ids
from xthief.io.timezones import common_clock_changes, name_the_zone
from xthief.panel import check_memory
from xthief.panel.clock import zone_name

SeriesKey = tuple[Hashable, ...]
"""The name of a series, followed by the labels of its keys."""


class Rows(NamedTuple):
    """The values of one table, with the row and the column that each has in the result."""

    labels: pd.DataFrame
    """First the time or day, then the level and position, or the product, if there are any."""
    values: Floats
    key: Ints
    series: Sequence[Sequence[SeriesKey | None]]
    """`series[column][key]` is where the values of that column and key go, if anywhere."""
    origin: pd.MultiIndex | None = None
    """The file and line of each row."""


def pivot(
    parts: Sequence[Rows],
    name: str,
    duplicates: str | None,
    by_file: Callable[[SeriesKey], bool] = lambda _: False,
    *,
    revisions: bool = False,
) -> pd.DataFrame:
    """A frame with a row for each distinct label, in order of appearance, and a column per series.

    Different values for one cell need `duplicates`. But where several files disagree throughout on
    a series for which `by_file` holds, each file gets a column of its own, named after it.
    With `revisions`, the file whose name comes last wins wherever else files disagree.
    """
    labels = pd.concat(_in_one_time_zone([part.labels for part in parts]), ignore_index=True)
    row = row_ids(*(labels[column] for column in labels))
    labels = labels.iloc[first_rows(row)]
    index = pd.MultiIndex.from_frame(labels) if labels.shape[1] > 1 else pd.Index(labels.iloc[:, 0])
    entries, series, files = _entries(parts, row)
    check_memory(len(index) * len(series), name, "Read fewer series at a time.")
    result, lost = _scatter(entries, len(index), len(series), duplicates)
    clashing = [at for at in np.unique(entries.column[lost]) if by_file(series[at])]
    split = [at for at in clashing if _split_by_file(entries, lost, at, series, files)]
    if split:
        result, lost = _scatter(entries, len(index), len(series), duplicates)
    if revisions and len(lost) and len(files) > 1:
        rank = pd.Series(np.argsort(np.argsort(files))[entries.file])
        latest = (rank == rank.groupby([entries.row, entries.column]).transform("max")).to_numpy()
        entries = _Entries(*(part[latest] for part in entries))
        result, lost = _scatter(entries, len(index), len(series), duplicates)
    if len(lost):
        at, column = entries.row[lost[0]], entries.column[lost[0]]
        same = (entries.row == at) & (entries.column == column)
        sources = [files[file] for file in entries.file[same] if files]
        fault = _clash(name, index, at, series[column], entries.value[same])
        raise XthiefError(fault + _advice(index, at, sources))
    frame = pd.DataFrame(result, index, pd.Index(series, dtype=object, tupleize_cols=False))
    return frame.iloc[labels.iloc[:, 0].notna().to_numpy(), np.delete(range(len(series)), split)]


class _Entries(NamedTuple):
    """Every known value, with its row and column in the result, and the file that it is from."""

    row: Ints
    column: Ints
    value: Floats
    file: Ints


def _entries(parts: Sequence[Rows], rows: Ints) -> tuple[_Entries, list[SeriesKey], list[str]]:
    """Flatten the tables to entries. Also return the series and files that these index."""
    series: dict[SeriesKey, int] = {}
    files: dict[str, int] = {}
    pieces = []
    for part in parts:
        row, rows = np.split(rows, [len(part.key)])
        file = np.zeros(len(row), dtype=np.int32)
        if part.origin is not None:
            known = [files.setdefault(path, len(files)) for path in part.origin.levels[0]]
            file = np.array(known, dtype=np.int32)[part.origin.codes[0]]
        for values, names in zip(part.values.T, part.series, strict=True):
            columns = [-1 if s is None else series.setdefault(s, len(series)) for s in names]
            column = np.array(columns)[part.key]
            kept = (column >= 0) & ~np.isnan(values)
            pieces.append([x if kept.all() else x[kept] for x in (row, column, values, file)])
    return _Entries(*map(np.concatenate, zip(*pieces, strict=True))), list(series), list(files)


def _scatter(
    entries: _Entries, rows: int, columns: int, duplicates: str | None
) -> tuple[Floats, Ints]:
    """Fill the result array. Also return the entries that conflict with the value in their cell."""
    cell, value = entries.column * rows + entries.row, entries.value
    result, lost = np.full(rows * columns, np.nan), cell[:0]
    if duplicates is not None:
        merged = pd.Series(value).groupby(cell).agg(duplicates)
        result[merged.index] = merged
    else:
        result[cell[::-1]] = value[::-1]
        lost = np.flatnonzero(result[cell] != value)
        # A spreadsheet keeps 15 digits, so a copy of a number may differ in its last.
        lost = lost[~np.isclose(result[cell[lost]], value[lost], rtol=1e-12, atol=0)]
    return result.reshape(columns, rows).T, lost


def _split_by_file(
    entries: _Entries, lost: Ints, column: int, series: list[SeriesKey], files: list[str]
) -> bool:
    """Move a column's entries to a new series for each file, if the files disagree throughout."""
    own = np.flatnonzero(entries.column == column)
    sources, source, counts = np.unique(entries.file[own], return_inverse=True, return_counts=True)
    renamed = [(Path(files[file]).stem, *series[column][1:]) for file in sources]
    # Files that follow one another, with a revised overlap, are one series.
    same_days = counts.max() > len(np.unique(entries.row[own])) / 2
    disagree = (entries.column[lost] == column).sum() > counts.min() / 2
    if not (same_days and disagree and 1 < len(renamed) == len(set(renamed) - set(series))):
        return False
    warn(
        f"Several files have different values in {show(series[column][0])}. Each is taken as a "
        f"series of its own, named after its file: {listing(stem for stem, *_ in renamed)}."
    )
    entries.column[own] = len(series) + source
    series += renamed
    return True


def _clash(name: str, index: pd.Index, row: int, series: SeriesKey, values: Floats) -> str:
    at = index[row]
    if isinstance(at, tuple):
        at = ", ".join(f"{n} {show(label)}" for n, label in zip(index.names, at, strict=True))
    labels = [label for label in series if label is not None]
    return (
        f"{name} has {'two' if len(values) == 2 else len(values)} values for {at}"
        + (f" in {listing(labels)}" if labels else "")
        + f": {values.min():.10g} and {values.max():.10g}."
    )


def _advice(index: pd.Index, row: int, files: list[str]) -> str:
    """What to do about several values in one cell, which come from `files`."""

    def merge(condition: str) -> str:
        return advice(f'{condition}, pass {{duplicates}}, "last" or "mean".', duplicates="first")

    if len(set(files)) > 1:
        return (
            f" They are in {listing(dict.fromkeys(files))}. If these are different series, give "
            f"the column another name in each file.{merge('If one file revises the other')}"
        )
    if isinstance(index, pd.DatetimeIndex):
        numbered = advice(
            "If a column numbers the periods, name it as {period_column}.", period_column=None
        )
        if len(files) > 3 and (index == index.normalize()).all():
            return f" The rows have a date, but no time of day.{numbered}"
        if index.tz is None and common_clock_changes(index[[row]])[1, 0]:
            return name_the_zone("If the clocks go back then")
        if len(files) > 3:
            return f'{numbered} If one tells series apart, call it "zone".{merge("For revisions")}'
    return " Remove one." + (merge("To merge them") if files else "")


def _in_one_time_zone(labels: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    """The labels with their times in one zone: the first whose clock all of them show."""
    times = [pd.Index(frame.iloc[:, 0]) for frame in labels]
    zones = list(dict.fromkeys(own.tz for own in times if isinstance(own, pd.DatetimeIndex)))

    def fits(zone: tzinfo) -> bool:
        return all(x.tz_localize(None).equals(x.tz_convert(zone).tz_localize(None)) for x in times)

    if len(zones) < 2:
        return list(labels)
    # A winter file of Lisbon or London looks like UTC, but also fits the zone of a summer file.
    if None in zones or (zone := next(filter(fits, zones), None)) is None:
        first, other = (show(zone_name(zone)) if zone else "none" for zone in zones[:2])
        raise XthiefError(
            f"The files have different time zones: {first} and {other}."
            + advice("Pass the one whose days count as {tz}.", tz=None)
        )
    pairs = zip(labels, times, strict=True)
    return [frame.assign(time=own.tz_convert(zone)) for frame, own in pairs]
