"""The long frame: every value of some tables, with its row and the series that it belongs to.

The series are listed at once, from headings and labels. Cells become numbers only for those that
are asked for, so a broken cell matters nowhere else.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xthief.arrays import Floats, Ints
from xthief.exceptions import XthiefError, listing, show
from xthief.findings import Finding
from xthief.io.columns import Columns, Stated, columns_of
from xthief.io.parsing.cells import first_rows, is_number, row_ids
from xthief.io.parsing.tables import Table, name_of
from xthief.io.times import MAX_HORIZON
from xthief.io.timezones import common_clock_changes, name_the_zone
from xthief.panel.clock import zone_name
from xthief.panel.memory import check_memory


class _Values(NamedTuple):
    """The known values, each with its row and column in the result, and its file."""

    row: Ints
    column: Ints
    value: Floats
    file: Ints


class LongFrame:
    """The series of some tables. Those with one name and the same labels are one.

    Attributes
    ----------
    series
        A row for each series, by its number.

        - `written` is its column, or its label in a column of names.
        - `title` is that column's heading in full.
        - `name` is the same until `select` takes a zone out of it.
        - `heading` adds the labels that tell it from other series of that name.
        - `role` is "observed", "expert" or "regressor" once `select` has given it one.
        - `unit` and `part` are its unit and the number of its table.
        - `flag`, `quote`, `whole` and `filled` say whether it holds truth values, traded products,
          no fractions, and anything at all. `beside` is for a further column of a melted table.
    keys
        The labels of each series as text, NaN where its table lacks the column.
    traits
        The columns of `keys` that only group the series.
    """

    def __init__(self, tables: Sequence[Table], stated: Stated) -> None:
        self.name, self.findings = name_of(tables), tables[0].findings
        self.parts = [part for table in tables for part in columns_of(table, stated)]
        self.options, when = self.parts[0].table.options, self.parts[0].when
        if when and when.has_iso_weeks:
            self.options = replace(self.options, iso_weeks=True)
        self.traits: set[str] = set()
        self.texts: set[str] = set()
        """The keys whose labels are known to be text, even if they look like numbers."""
        listed = [self._list(at, part, stated) for at, part in enumerate(self.parts) if part.values]
        if not listed:
            raise self.no_numbers()
        sources, self.keys = (
            pd.concat(frames, ignore_index=True) for frames in zip(*listed, strict=True)
        )
        names = sources["name"].to_numpy(object)
        labels = self.telling(names, self.keys)
        series = row_ids(names, sources["quote"], labels)
        # Where only one quantity has several series, their labels alone tell them apart.
        is_alone = len(set(names[labels != ""])) == 1
        headings = np.where(labels == "", names, labels if is_alone else names + " " + labels)
        filled = np.bincount(series, sources["filled"])[series] > 0
        self._sources = sources.assign(series=series, heading=headings, filled=filled, role="")
        self.series, self.keys = (
            x.iloc[first_rows(series)].reset_index(drop=True) for x in (self._sources, self.keys)
        )

    def _list(self, at: int, part: Columns, stated: Stated) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A row for each combination of labels and each column of values, and its keys."""
        table, first = part.table, first_rows(part.ids)
        columns = [
            {
                "part": at,
                "column": column,
                "title": "" if column == part.named_values else table.titles[column],
                "unit": table.units.get(column, ""),
                "flag": column in part.flags,
                "quote": part.product is not None,
                "whole": not table.has_fractions(column),
                "filled": column in part.flags or any(map(is_number, table.samples[column])),
                "beside": part.names is not None and column != part.named_values,
            }
            for column in part.values
        ]
        ids, places = np.divmod(np.arange(len(first) * len(columns)), len(columns))
        labels = {
            name: np.asarray(x[first], object)[ids]
            for name, x in (part.labels | part.traits).items()
        }
        sources = {fact: np.array([x[fact] for x in columns])[places] for fact in columns[0]}
        names = sources["column"]
        if part.names is not None:
            names = np.where(sources["beside"], names, labels.pop(part.names))
        keys = part.key_names(zones=stated.zones)
        self.traits |= {keys[column] for column in part.traits}
        if table.typed:
            self.texts |= {
                keys[c] for c in keys if all(isinstance(x, str) for x in table.samples[c])
            }
        own_keys = pd.DataFrame(
            {keys[c]: x for c, x in labels.items()}, range(len(ids)), dtype=object
        )
        return pd.DataFrame(sources | {"id": ids, "name": names, "written": names}), own_keys

    def telling(self, names: Any, keys: pd.DataFrame) -> NDArray[np.object_]:
        """For each series, in one text, its labels that differ among the series of its name."""
        text = np.full(len(keys), "", dtype=object)
        for key in (key for key in keys if key not in self.traits):
            differs = keys[key].notna() & (keys[key].groupby(names).transform("nunique") > 1)
            text[differs] += np.where(text[differs] == "", "", " ") + keys[key][differs].to_numpy()
        return text

    def no_numbers(self) -> XthiefError:
        """The error for tables without a series."""
        first = self.parts[0]
        if first.values:
            return XthiefError(
                f"{self.name} has no values in {listing(first.values)}. Check where it came from."
            )
        return XthiefError(
            f"{self.name} has no column of numbers among {listing(first.table.titles, 10)}."
        )

    def units(self, chosen: Iterable[int]) -> dict[int, str]:
        """The unit of each of some series that states one. Its files must agree."""
        first: dict[int, tuple[str, int]] = {}
        wanted, sources = set(chosen), self._sources
        for series, unit, part in zip(
            sources["series"], sources["unit"], sources["part"], strict=True
        ):
            if unit and series in wanted:
                known, known_part = first.setdefault(series, (unit, part))
                if known.lower() != unit.lower():
                    file, other = (self.parts[at].table.name for at in (part, known_part))
                    raise XthiefError(
                        f"{show(self.series['heading'][series])} is in {unit} in {file}, but in "
                        f"{known} in {other}. Convert one of them."
                    )
        return {series: unit for series, (unit, _) in first.items()}

    def headings(self, columns: pd.MultiIndex) -> list[str]:
        """What messages and `read_series` call the columns that `read` gives."""
        headings = self.series["heading"].to_numpy()
        return [headings[at] + (f" at horizon {h}" if h > 1 else "") for at, h in columns]

    def read(self, chosen: Sequence[int]) -> pd.DataFrame:
        """A row for each time, and a column for each (series, horizon). Horizon 0 is for none.

        Further levels of the index are the level and position, or the product. Different values
        for one cell need `duplicates`, with two exceptions. Where files disagree throughout on an
        expert or a regressor, each file gets a column of its own, named after it. Otherwise the
        file whose name comes last revises a regressor.
        """
        index, values, columns, files = self._gather(pd.Index(chosen))
        check_memory(len(index) * len(columns), self.name, "Read fewer series at a time.")
        wide, lost = _scatter(values, len(index), len(columns), self.options.duplicates)
        split = []
        if len(lost) and len(files) > 1:
            clashing = np.unique(values.column[lost])
            split = [at for at in clashing if self._split_by_file(values, lost, at, columns, files)]
            if self.series.at[chosen[0], "role"] == "regressor":
                values = _latest(values, files)
            wide, lost = _scatter(values, len(index), len(columns), self.options.duplicates)
        labels = pd.MultiIndex.from_tuples(columns, names=["series", "horizon"])
        if len(lost):
            row, at = values.row[lost[0]], values.column[lost[0]]
            same = (values.row == row) & (values.column == at)
            fault = clash(self.name, index, row, self.headings(labels)[at], values.value[same])
            sources = [files[file] for file in values.file[same]]
            is_usual = len(sources) > 3 or len(lost) > max(len(values.row) / 4, 2)
            raise XthiefError(fault + _advice(index, row, sources, is_usual=is_usual))
        frame = pd.DataFrame(wide, index, labels, copy=False)
        # An empty row in the hour that clocks skip has no time.
        exists = index.get_level_values(0).notna()
        if split or not exists.all():
            frame = frame.iloc[exists, np.delete(np.arange(len(columns)), split)]
        return frame if index.nlevels > 1 else frame.sort_index()

    def _gather(
        self, chosen: pd.Index
    ) -> tuple[pd.Index, _Values, list[tuple[int, int]], list[str]]:
        """The distinct rows, the values, and the columns and files that these point to."""
        place_of = chosen.get_indexer(self._sources["series"])
        part_of, column_of, id_of = (self._sources[x].to_numpy() for x in ("part", "column", "id"))
        roles, horizons = self.series["role"].to_numpy()[chosen], MAX_HORIZON + 1
        # Until all are known, a column's number is made of its series' place and its horizon.
        occurs = np.zeros(len(chosen) * horizons, dtype=bool)
        files: dict[str, int] = {}
        labels: list[pd.DataFrame] = []
        pieces = []
        for at in np.unique(part_of[place_of >= 0]):
            part, start = self.parts[at], sum(map(len, labels))
            own = (part_of == at) & (place_of >= 0)
            names = pd.unique(column_of[own])
            numbers = np.array([part.numbers(name) for name in names])
            labels.append(part.rows(numbers.T))
            origin = part.table.cells.index
            paths = [files.setdefault(path, len(files)) for path in origin.levels[0]]
            file = np.array(paths, dtype=np.int32)[origin.codes[0]]
            has_horizon = (roles == "expert") | ((roles != "observed") & part.has_vintages)
            horizon, keep = part.horizons(labels[-1]) if has_horizon.any() else (0, True)
            for name, value in zip(names, numbers, strict=True):
                places, sources = np.full(part.ids.max() + 1, -1), own & (column_of == name)
                places[id_of[sources]] = place_of[sources]
                column, asked = (places * horizons)[part.ids], (places >= 0)[part.ids]
                if has_horizon[place_of[sources]].any():
                    ahead = has_horizon[places][part.ids]
                    column += ahead * horizon
                    asked &= keep | ~ahead
                    occurs[column[asked]] = True
                else:
                    occurs[place_of[sources] * horizons] = True
                known = asked & ~np.isnan(value)
                kept = slice(None) if known.all() else known
                pieces.append((slice(start, start + len(value)), kept, column, value, file))
        index, distinct = self._index(labels)
        number = np.cumsum(occurs) - 1
        parts = [
            (distinct[rows][kept], number[column[kept]], value[kept], file[kept])
            for rows, kept, column, value, file in pieces
        ]
        values = _Values(*map(np.concatenate, zip(*parts, strict=True)))
        places, ahead = np.divmod(np.flatnonzero(occurs), horizons)
        return index, values, list(zip(chosen[places], ahead.tolist(), strict=True)), list(files)

    def _index(self, tables: list[pd.DataFrame]) -> tuple[pd.Index, Ints]:
        """The distinct rows of some tables' labels, and the place of each row among them."""
        if len({tuple(labels) for labels in tables}) > 1:
            raise XthiefError(
                f"{self.name} mixes tables with different labels (time, level, position). Give "
                "them the same columns, or read them apart and join them with xarray.merge."
            )
        labels = pd.concat(_in_one_time_zone(tables), ignore_index=True)
        rows = row_ids(*(labels[column] for column in labels))
        labels = labels.iloc[first_rows(rows)]
        if labels.shape[1] == 1:
            return pd.Index(labels.iloc[:, 0]), rows
        return pd.MultiIndex.from_frame(labels), rows

    def _split_by_file(
        self, values: _Values, lost: Ints, at: int, columns: list[tuple[int, int]], files: list[str]
    ) -> bool:
        """Move a column's values to a new series for each file, if these disagree throughout."""
        (series, horizon), own = columns[at], np.flatnonzero(values.column == at)
        sources, source, counts = np.unique(
            values.file[own], return_inverse=True, return_counts=True
        )
        stems = [Path(files[file]).stem for file in sources]
        # Files that follow one another, with a revised overlap, are one series.
        same_days = counts.max() > len(np.unique(values.row[own])) / 2
        disagree = (values.column[lost] == at).sum() > counts.min() / 2
        new_names = set(stems) - set(self._sources["name"])
        nameable = len(stems) > 1 and len(new_names) == len(stems)
        name, role = self.series.loc[series, ["name", "role"]]
        if not (role in ("expert", "regressor") and same_days and disagree and nameable):
            return False
        detail = (
            f"Several files have different values in {show(name)}. Each is taken as a series of "
            f"its own, named after its file: {listing(stems)}."
        )
        self.findings.append(Finding("shared heading", detail, name))
        values.column[own] = len(columns) + source
        columns += [(len(self.series) + n, horizon) for n in range(len(stems))]
        copies = self.series.loc[[series] * len(stems)].assign(
            name=stems, written=stems, heading=stems
        )
        self.series = pd.concat([self.series, copies], ignore_index=True)
        self.keys = pd.concat([self.keys, self.keys.loc[copies.index]], ignore_index=True)
        return True


def _scatter(
    values: _Values, rows: int, columns: int, duplicates: str | None
) -> tuple[Floats, Ints]:
    """Fill the wide array. Also return the values that conflict with the one in their cell."""
    cell, value = values.column * rows + values.row, values.value
    wide, lost = np.full(rows * columns, np.nan), cell[:0]
    if duplicates is not None:
        merged = pd.Series(value).groupby(cell).agg(duplicates)
        wide[merged.index] = merged
    else:
        wide[cell[::-1]] = value[::-1]
        lost = np.flatnonzero(wide[cell] != value)
        # A spreadsheet keeps 15 digits, so a copy of a number may differ in its last.
        lost = lost[~np.isclose(wide[cell[lost]], value[lost], rtol=1e-12, atol=0)]
    return wide.reshape(columns, rows).T, lost


def _latest(values: _Values, files: list[str]) -> _Values:
    """In each cell, only the values of the file whose name comes last."""
    rank = pd.Series(np.argsort(np.argsort(files))[values.file])
    is_latest = rank == rank.groupby([values.row, values.column]).transform("max")
    return _Values(*(part[is_latest.to_numpy()] for part in values))


def clash(name: str, index: pd.Index, row: int, series: object, values: Floats) -> str:
    """Say that one cell has several values."""
    at = index[row]
    if isinstance(at, tuple):
        at = ", ".join(f"{n} {show(label)}" for n, label in zip(index.names, at, strict=True))
    count = "two" if len(values) == 2 else len(values)
    within = "" if series is None else f" in {show(series)}"
    return (
        f"{name} has {count} values for {at}{within}: {values.min():.10g} and {values.max():.10g}."
    )


def _advice(index: pd.Index, row: int, files: list[str], *, is_usual: bool) -> str:
    """What to do about several values in one cell, from `files`. `is_usual` if many have them."""
    merge = 'pass duplicates="first", "last" or "mean".'
    if len(set(files)) > 1:
        return (
            f" They are in {listing(dict.fromkeys(files))}. If these are different series, give "
            f"the column another name in each file. If one file revises the other, {merge}"
        )
    if isinstance(index, pd.DatetimeIndex):
        dates_only = (index == index.normalize()).all()
        if not dates_only and index.tz is None and common_clock_changes(index[[row]])[1, 0]:
            return name_the_zone("If the clocks go back then")
        if is_usual:
            ways = f' If a column tells series apart, end its name in "_id". For revisions, {merge}'
            numbered = " If a column numbers the periods, name it as period_column=."
            return (
                f" The rows have no time of day.{ways}{numbered}" if dates_only else numbered + ways
            )
    return f" Remove one. To merge them, {merge}"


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
            f"The files have different time zones: {first} and {other}. Pass the one whose days "
            "count as tz=."
        )
    pairs = zip(labels, times, strict=True)
    return [frame.assign(time=own.tz_convert(zone)) for frame, own in pairs]
