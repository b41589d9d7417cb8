"""Read time series from market downloads and ordinary tables."""

from collections.abc import Iterable
from datetime import timedelta, tzinfo
from typing import Any

import numpy as np
import pandas as pd

from xthief.exceptions import XthiefError, choose, listing
from xthief.io.files import Files
from xthief.io.horizons import read_horizons
from xthief.io.parsing.across import melt_hours
from xthief.io.parsing.cells import is_blank, row_ids
from xthief.io.parsing.formats import read_tables
from xthief.io.parsing.keys import Keys
from xthief.io.parsing.numbers import is_number
from xthief.io.parsing.options import DateOrder, Duplicates, Mark, ReadOptions, Stamps
from xthief.io.parsing.tables import KEYS, Table, name_of, pick, units_of
from xthief.io.parsing.time_columns import TimeColumns
from xthief.io.parsing.times import read_times
from xthief.io.pivot import Rows, pivot
from xthief.io.resolution import parse_step, resample
from xthief.panel.clock import DAY
from xthief.solver.hierarchy import AGGREGATIONS, Aggregation

_ZONES = "(bidding |price )?zone|bzn|country|region"


def read_series(
    paths: Files | pd.DataFrame,
    column: str | Iterable[str] | None = None,
    tz: str | tzinfo | None = None,
    *,
    resolution: str | timedelta | None = None,
    aggregation: Aggregation = "mean",
    time_column: str | None = None,
    stamps: Stamps | None = None,
    date_order: DateOrder | None = None,
    decimal: Mark | None = None,
    duplicates: Duplicates | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    period_column: str | None = None,
) -> pd.DataFrame:
    r"""Read the download of an exchange or a data platform, or any table with times.

    Encoding, delimiter, header, number format and date format are read from the file. Where it
    is ambiguous, the error names the option to pass.

    Parameters
    ----------
    paths
        A file, a folder, a pattern such as ``"prices_*.csv"``, a list of these, or a DataFrame.
        Files may be CSV, Excel, Parquet, HTML or the XML of ENTSO-E, and may be zipped.
    column
        A column's name, or a part of it that fits no other, or a list of such. The default is
        every column that holds numbers.
    tz
        The time zone of the result. Times whose zone the file gives are converted to it, and
        others are taken to be in it.
    resolution
        Bring all periods to one length, such as "1h" or "15min".
    aggregation
        How `resolution` merges and splits periods: "mean" for prices, "sum" for energy.
    time_column
        The column of times, if the wrong one is found.
    stamps
        Whether a time marks the "start" of its period or the "end".
    date_order
        "dmy", "mdy" or "ymd", for dates such as 03/04/2025.
    decimal
        "." or ",", for numbers such as 1.234.
    duplicates
        Which value counts where a time has several: "first", "last" or "mean".
    encoding
        The code page of a text file that is not Unicode, such as "cp1250".
    sheet
        The sheet of a workbook that has several tables.
    period_column
        The column that numbers the periods of a day, or those of an hour, if it is not found.

    Returns
    -------
    DataFrame
        Floats, indexed by the start of each period that has a value, in time order. The index has
        a time zone unless neither the files nor `tz` give one. ``attrs["units"]`` holds the unit
        of each column that states one. A table with a row for each day and hours across keeps that
        shape unless `resolution` is given, and `from_series` reads it as one series.

    Examples
    --------
    >>> import pathlib, tempfile, xthief
    >>> text = "Zeit (MEZ);Preis [€/MWh]\n30.03.2025 01:00;15,89\n30.03.2025 03:00;5,10\n"
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "prices.csv")
    ...     _ = path.write_text(text, encoding="cp1252")
    ...     xthief.read_series(path)
                               Preis
    time
    2025-03-30 01:00:00+01:00  15.89
    2025-03-30 03:00:00+02:00   5.10
    """
    options = ReadOptions(
        tz, time_column, stamps, date_order, decimal, duplicates, encoding, sheet, period_column
    )
    tables: list[Table] = read_tables(paths, options)
    if resolution is not None and parse_step(resolution) < DAY:
        tables = [melt_hours(table) for table in tables]
    return _resampled(_frame(tables, column), name_of(tables), resolution, aggregation)


def read_periods(
    paths: Files | pd.DataFrame,
    column: str | Iterable[str] | None = None,
    *,
    resolution: str | timedelta | None = None,
    aggregation: Aggregation = "mean",
    **reading: Any,
) -> pd.DataFrame:
    """Like `read_series`, but with a row for each period in every layout.

    A table with a column for each hour becomes one series. Daily values stay daily, whatever
    the resolution.
    """
    tables = [melt_hours(table) for table in read_tables(paths, ReadOptions(**reading))]
    return at_resolution(_frame(tables, column), name_of(tables), resolution, aggregation)


def at_resolution(
    frame: pd.DataFrame, name: str, resolution: str | timedelta | None, aggregation: str
) -> pd.DataFrame:
    """The rows that have a value, resampled unless they are whole days."""
    daily = resolution is None or (frame.index == frame.index.normalize()).all()
    return _resampled(frame, name, None if daily else resolution, aggregation)


def _frame(tables: list[Table], column: str | Iterable[str] | None) -> pd.DataFrame:
    """A column for each series that is asked for, with the units in `attrs`."""
    parts = [SeriesTable(table) for table in tables]
    titles = {name: title for part in parts for name, title in part.titles.items()}
    if not titles:
        raise XthiefError(
            f"{name_of(tables)} has no column of numbers among {listing(tables[0].titles, 10)}."
        )
    wanted = [column] if isinstance(column, str) or not isinstance(column, Iterable) else column
    names = list(titles) if column is None else [pick("column", str(c), titles) for c in wanted]
    if not (names := list(dict.fromkeys(names))):
        raise XthiefError(f"column is an empty list. Choose from {listing(titles, 30)}.")
    return series_frame(parts, names)


def series_frame(
    parts: list["SeriesTable"], names: list[str], *, vintages: bool = False
) -> pd.DataFrame:
    """A column for each of `names`, with the units in `attrs`.

    `vintages` is for forecasts that are revised. A later file then wins over an earlier one, and a
    column `horizon` becomes a second level of the index.
    """
    tables = [part.table for part in parts]
    parts = [part for part in parts if set(names) & set(part.titles)]
    by_horizon = vintages and any(part.ahead for part in parts)
    rows = [part.rows(set(names), by_horizon=by_horizon) for part in parts]
    duplicates = tables[0].options.duplicates
    frame = pivot(rows, name_of(tables), duplicates, lambda _: vintages, revisions=vintages)
    frame = frame.set_axis([name for name, *_ in frame.columns], axis=1).sort_index()
    # Files that hold different series under one heading have each become a column.
    frame = frame[names] if set(names) == set(frame) else frame
    sources = {name: column for part in parts for name, column in part.sources.items()}
    units = units_of(tables, {sources[name] for name in names})
    frame.attrs = {"units": {n: units[sources[n]] for n in names if sources[n] in units}}
    return frame


def _resampled(
    frame: pd.DataFrame, name: str, resolution: str | timedelta | None, aggregation: str
) -> pd.DataFrame:
    choose("aggregation", aggregation, AGGREGATIONS)
    result = frame if resolution is None else resample(frame, resolution, aggregation)
    if (result := result.dropna(how="all").rename_axis("time")).empty:
        raise XthiefError(f"{name} has no whole period. Use a finer resolution.")
    result.attrs = frame.attrs
    return result


class SeriesTable:
    """The series in one table. A broken cell matters only in a series that is asked for.

    With `labelled`, a column `horizon` is no series, and one of zones always names the series.
    """

    def __init__(self, table: Table, *, labelled: bool = False) -> None:
        self.table, self.when = table, TimeColumns.require(table)
        self.ahead = table.labels("horizon") if labelled else []
        self.keys = Keys(table, [*self.when.columns, *self.ahead])
        zones = table.named(_ZONES)[:1] if labelled else []
        if zones and not self.keys.labels and not is_blank(table.cells[zones[0]]).any():
            self.keys = Keys(table, [*self.when.columns, *self.ahead], always=zones)
        self.by_zone = bool(zones) and list(self.keys.labels) == zones
        labels = (*self.when.about_time, *self.ahead, *self.keys.labels, *table.labels(KEYS))
        filled = [c for c in table.numeric if any(map(is_number, table.samples[c]))]
        columns, keys = [c for c in filled if c not in labels], self.keys.combinations
        # A long table has a series for each column and combination of keys.
        alone = len(columns) == 1 and not self.by_zone
        self.names = {c: [" ".join(k if k and alone else (c, *k)) for k in keys] for c in columns}
        self.sources = {self.names[c][key]: c for key in range(len(keys)) for c in columns}
        self.titles = {name: table.titles[column] for name, column in self.sources.items()}

    def rows(self, wanted: set[str], *, by_horizon: bool = False) -> Rows:
        """The values of those series in `wanted` that the table has."""
        columns = [column for column, names in self.names.items() if wanted & set(names)]
        values = np.column_stack([self.table.numbers(c) for c in columns])
        group = row_ids(self.keys.series_ids(), *(self.table.cells[c] for c in self.ahead))
        times = read_times(self.when, values, group)
        series = [[(name,) if name in wanted else None for name in self.names[c]] for c in columns]
        labels = pd.DataFrame({"time": times})
        if by_horizon:
            horizon, keep = read_horizons(self.table, self.when, labels, self.keys.ids, "day")
            labels["horizon"], values[~keep] = horizon, np.nan
        return Rows(labels, values, self.keys.ids, series, self.table.cells.index)
