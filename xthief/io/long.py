"""The long frame: every value of some tables, with its row and the series that it belongs to.

The series are listed at once, from headings and labels. Cells become numbers only for those that
are asked for, so a broken cell matters nowhere else.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from xthief.arrays import Bools, Floats, Ints
from xthief.exceptions import XthiefError, listing, show
from xthief.findings import Finding
from xthief.io.columns import Columns, Stated, columns_of
from xthief.io.parsing.cells import first_rows, is_number, row_ids
from xthief.io.parsing.tables import Table, name_of
from xthief.io.time_columns import KEYS
from xthief.io.timezones import common_clock_changes, name_the_zone
from xthief.panel.clock import zone_name
from xthief.panel.memory import check_memory

RESERVED = (
    *("expert", "level", "position", "node", "day", "time", "product", "regressor", "lag", "lead"),
    *("aggregation", "duration", "timezone", "cycle", "weekday", "first_month"),
)
"""The names that the data model uses for its own dimensions and coordinates."""

Role = Literal["series", "observed", "expert", "regressor"]


class Source(NamedTuple):
    """Where the values of a series stand: in one column, on the rows with one of the part's `ids`."""

    part: Columns
    column: str
    id: int


@dataclass(frozen=True, eq=False)
class Entry:
    """One series."""

    name: str
    """What it measures or who forecast it: a heading, or a label in a column of names."""
    keys: Mapping[str, str]
    """Its label in each column that tells series apart."""
    traits: Mapping[str, str]
    sources: Sequence[Source]
    written: str = ""
    """The name as the table has it. `select` may take a zone out of `name`."""
    heading: str = ""
    """A name that no other series has."""
    role: Role = "series"
    horizon: int = 0
    """Once it is read: how many cycles ahead its values were known, or 0 if that does not apply."""

    @property
    def title(self) -> str:
        """The heading of its column in full."""
        part, column, _ = self.sources[0]
        return "" if column == part.named_values else part.table.titles[column]

    @property
    def unit(self) -> str | None:
        """The unit that its files state. They must agree."""
        units = {part.table.units.get(column): part.table for part, column, _ in self.sources}
        stated = [(unit, table.name) for unit, table in units.items() if unit]
        for unit, file in stated[1:]:
            if unit.lower() != stated[0][0].lower():
                raise XthiefError(
                    f"{show(self.heading)} is in {unit} in {file}, but in {stated[0][0]} in "
                    f"{stated[0][1]}. Convert one of them."
                )
        return stated[0][0] if stated else None

    @property
    def is_quote(self) -> bool:
        """Whether its rows are traded products, rather than periods."""
        return self.sources[0].part.product is not None

    @property
    def is_flag(self) -> bool:
        """Whether it holds truth values."""
        return self.sources[0].column in self.sources[0].part.flags

    @property
    def description(self) -> str:
        """The series as messages name it."""
        return self.heading + (f" at horizon {self.horizon}" if self.horizon > 1 else "")


class _Values(NamedTuple):
    """The known values, each with its row, its series, and the file that it is from."""

    row: Ints
    series: Ints
    value: Floats
    file: Ints


@dataclass
class LongFrame:
    """The series of some tables."""

    name: str
    parts: list[Columns]
    entries: list[Entry]
    findings: list[Finding] = field(default_factory=list)

    @classmethod
    def of(cls, tables: Sequence[Table], stated: Stated) -> "LongFrame":
        """List the series of some tables. Those with one name and the same labels are one."""
        parts = [part for table in tables for part in columns_of(table, stated)]
        entries = _merged([entry for part in parts for entry in _entries(part)])
        long = cls(name_of(tables), parts, entries, tables[0].findings)
        if not entries:
            raise long.no_numbers()
        return long

    def no_numbers(self) -> XthiefError:
        """The error for tables without a series."""
        columns = listing(self.parts[0].table.titles, 10)
        return XthiefError(f"{self.name} has no column of numbers among {columns}.")

    def filled(self, entries: Iterable[Entry]) -> list[Entry]:
        """The series whose column is not empty."""
        columns = {
            (part, column)
            for part in self.parts
            for column in part.values
            if column in part.flags or any(map(is_number, part.table.samples[column]))
        }
        return [entry for entry in entries if any(x[:2] in columns for x in entry.sources)]

    def read(self, entries: Sequence[Entry]) -> pd.DataFrame:
        """A column for each series and horizon, labelled by its `Entry`, and a row for each time.

        Further levels of the index are the level and position, or the product. Different values
        for one cell need `duplicates`, with two exceptions. Where files disagree throughout on an
        expert or a regressor, each file gets a column of its own, named after it. Otherwise the
        file whose name comes last revises a regressor.
        """
        index, values, columns, files = self._long(entries)
        check_memory(len(index) * len(columns), self.name, "Read fewer series at a time.")
        duplicates = self.parts[0].table.options.duplicates
        wide, lost = _scatter(values, len(index), len(columns), duplicates)
        replaced = []
        if len(lost) and len(files) > 1:
            for at in np.unique(values.series[lost]):
                if self._split_by_file(values, lost, at, columns, files):
                    replaced.append(at)
            if entries[0].role == "regressor":
                values = _latest(values, files)
            wide, lost = _scatter(values, len(index), len(columns), duplicates)
        if len(lost):
            row, at = values.row[lost[0]], values.series[lost[0]]
            same = (values.row == row) & (values.series == at)
            sources = [files[file] for file in values.file[same]]
            fault = clash(self.name, index, row, columns[at].description, values.value[same])
            raise XthiefError(fault + _advice(index, row, sources))
        frame = pd.DataFrame(wide, index, pd.Index(columns, dtype=object), copy=False)
        # An empty row in the hour that clocks skip has no time.
        exists = index.get_level_values(0).notna()
        if replaced or not exists.all():
            frame = frame.iloc[exists, np.delete(np.arange(len(columns)), replaced)]
        return frame if index.nlevels > 1 else frame.sort_index()

    def _long(self, entries: Sequence[Entry]) -> tuple[pd.Index, _Values, list[Entry], list[str]]:
        """The distinct rows, the values, and the series and files that these point to."""
        wanted: dict[Columns, dict[str, Ints]] = {part: {} for part in self.parts}
        for at, entry in enumerate(entries):
            for part, column, row_id in entry.sources:
                if column not in wanted[part]:
                    wanted[part][column] = np.full(part.ids.max() + 1, -1)
                wanted[part][column][row_id] = at
        pieces = [_Piece.of(part, own, entries) for part, own in wanted.items() if own]
        if len({tuple(piece.rows) for piece in pieces}) > 1:
            raise XthiefError(
                f"{self.name} mixes tables with different labels (time, level, position). Give "
                "them the same columns, or read them apart and join them with xarray.merge."
            )
        labels = pd.concat(_in_one_time_zone([piece.rows for piece in pieces]), ignore_index=True)
        rows = row_ids(*(labels[column] for column in labels))
        labels = labels.iloc[first_rows(rows)]
        index = (
            pd.MultiIndex.from_frame(labels) if labels.shape[1] > 1 else pd.Index(labels.iloc[:, 0])
        )

        # A series is a pair of an entry and a horizon. Number those that occur.
        horizons = 1 + max(int(piece.horizon.max()) for piece in pieces)
        occurs = np.zeros(len(entries) * horizons, dtype=bool)
        files: dict[str, int] = {}
        parts = []
        for piece in pieces:
            row, rows = np.split(rows, [len(piece.rows)])
            known = [files.setdefault(path, len(files)) for path in piece.origin.levels[0]]
            file = np.array(known, dtype=np.int32)[piece.origin.codes[0]]
            for series, value, asked in piece.columns(horizons):
                occurs[series[asked]] = True
                kept = asked & ~np.isnan(value)
                parts.append([x if kept.all() else x[kept] for x in (row, series, value, file)])
        values = _Values(*map(np.concatenate, zip(*parts, strict=True)))
        values = values._replace(series=(np.cumsum(occurs) - 1)[values.series])
        pairs = (divmod(series, horizons) for series in np.flatnonzero(occurs).tolist())
        columns = [replace(entries[at], horizon=h) if h else entries[at] for at, h in pairs]
        return index, values, columns, list(files)

    def _split_by_file(
        self, values: _Values, lost: Ints, at: int, columns: list[Entry], files: list[str]
    ) -> bool:
        """Move a series' values to a new one for each file, if the files disagree throughout."""
        entry, own = columns[at], np.flatnonzero(values.series == at)
        sources, source, counts = np.unique(
            values.file[own], return_inverse=True, return_counts=True
        )
        stems = [Path(files[file]).stem for file in sources]
        taken = {
            other.name
            for other in columns
            if (other.keys, other.horizon) == (entry.keys, entry.horizon)
        }
        # Files that follow one another, with a revised overlap, are one series.
        same_days = counts.max() > len(np.unique(values.row[own])) / 2
        disagree = (values.series[lost] == at).sum() > counts.min() / 2
        nameable = 1 < len(stems) == len(set(stems) - taken)
        if not (entry.role in ("expert", "regressor") and same_days and disagree and nameable):
            return False
        detail = (
            f"Several files have different values in {show(entry.name)}. Each is taken as a "
            f"series of its own, named after its file: {listing(stems)}."
        )
        self.findings.append(Finding("shared heading", detail, entry.name))
        values.series[own] = len(columns) + source
        columns += [replace(entry, name=stem, written=stem, heading=stem) for stem in stems]
        return True


@dataclass(frozen=True)
class _Piece:
    """What is asked for of one table."""

    rows: pd.DataFrame
    origin: pd.MultiIndex
    """The file and line of each row."""
    values: Floats
    """(row, column)."""
    entry: list[Ints]
    """For each column, the entry that each row belongs to, or -1."""
    ahead: Bools
    """For each entry, whether its rows keep their horizon."""
    horizon: Ints
    keep: Bools

    @classmethod
    def of(cls, part: Columns, wanted: Mapping[str, Ints], entries: Sequence[Entry]) -> "_Piece":
        values = np.column_stack([part.numbers(column) for column in wanted])
        rows = part.rows(values)
        # A cutoff says little about other series, unless they have several rows for one time.
        vintages = part.ahead is not None and (part.ahead.lower() == "horizon" or part.repeats)
        roles = {"expert", "regressor", "series"} if vintages else {"expert"}
        ahead = np.array([entry.role in roles for entry in entries])
        horizon, keep = part.horizons(rows) if ahead.any() else (np.zeros(1, int), np.ones(1, bool))
        entry = [at[part.ids] for at in wanted.values()]
        return cls(rows, part.table.cells.index, values, entry, ahead, horizon, keep)

    def columns(self, horizons: int) -> Iterator[tuple[Ints, Floats, Bools]]:
        """For each column: the series of each row, its value, and whether it is asked for."""
        for entry, value in zip(self.entry, self.values.T, strict=True):
            ahead = self.ahead[entry]
            yield (
                entry * horizons + ahead * self.horizon,
                value,
                (entry >= 0) & (self.keep | ~ahead),
            )


def _entries(part: Columns) -> Iterator[Entry]:
    """A series for each column of values and each combination of labels."""
    first = first_rows(part.ids)
    labels = {column: np.asarray(own[first]) for column, own in part.labels.items()}
    traits = {column: np.asarray(own[first]) for column, own in part.traits.items()}
    names = labels.pop(part.names) if part.names else None
    labels, traits = (
        {key_name(column): x for column, x in own.items()} for own in (labels, traits)
    )
    shared = [column for column in part.values if names is None or part.is_shared(column)]
    for at in range(len(first)):
        keys = {key: own[at] for key, own in labels.items()}
        own_traits = {key: own[at] for key, own in traits.items()}
        for column in part.values:
            name = column
            if names is not None and column == part.named_values:
                name = names[at]
            elif names is not None and column not in shared:
                name = f"{column} {names[at]}"
            yield Entry(name, keys, own_traits, [Source(part, column, at)])


def key_name(column: str) -> str:
    """What a column of labels is called as a dimension or coordinate."""
    name = re.sub(r"\W+", "_", column).strip("_") or "key"
    if re.fullmatch(KEYS, name, re.IGNORECASE):
        return name.lower()
    return f"{name}_id" if name in RESERVED else name


def _merged(entries: list[Entry]) -> list[Entry]:
    """Join the entries that no label tells apart, and give each series its heading."""
    labels: dict[str, dict[str, set[str]]] = {}
    for entry in entries:
        for key, text in entry.keys.items():
            labels.setdefault(entry.name, {}).setdefault(key, set()).add(text)
    varying = {
        name: {k for k, texts in keys.items() if len(texts) > 1} for name, keys in labels.items()
    }
    # Where only one quantity has several series, their labels alone tell them apart.
    alone = sum(map(bool, varying.values())) == 1
    groups: dict[tuple[object, ...], tuple[str, list[Entry]]] = {}
    for entry in entries:
        own = {key: text for key, text in entry.keys.items() if key in varying[entry.name]}
        heading = " ".join(own.values() if own and alone else (entry.name, *own.values()))
        identity = (entry.name, entry.is_quote, frozenset(own.items()))
        groups.setdefault(identity, (heading, []))[1].append(entry)
    return [
        Entry(
            first.name,
            first.keys,
            first.traits,
            [source for entry in (first, *others) for source in entry.sources],
            written=first.name,
            heading=heading,
        )
        for heading, (first, *others) in groups.values()
    ]


def _scatter(
    values: _Values, rows: int, columns: int, duplicates: str | None
) -> tuple[Floats, Ints]:
    """Fill the wide array. Also return the values that conflict with the one in their cell."""
    cell, value = values.series * rows + values.row, values.value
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
    is_latest = rank == rank.groupby([values.row, values.series]).transform("max")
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


def _advice(index: pd.Index, row: int, files: list[str]) -> str:
    """What to do about several values in one cell, which come from `files`."""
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
        if len(files) > 3:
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
