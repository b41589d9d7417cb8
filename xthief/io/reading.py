"""The public readers. Each calls the inner ones, and reports what they found."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import timedelta, tzinfo
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError
from xthief.findings import Finding, report
from xthief.io.arrays import along_time
from xthief.io.columns import hours_across
from xthief.io.exogenous import Regressor, split_requests, stored_in
from xthief.io.files import Files
from xthief.io.inputs import gather, load_panel
from xthief.io.keys import Keys
from xthief.io.options import DateOrder, Duplicates, Mark, ReadOptions, Stamps
from xthief.io.panels import Parsed, panel_like, rebuilt
from xthief.io.resolution import month_starts, parse_step, resample, shortest_gap, step_of_months
from xthief.io.select import select_series
from xthief.io.series import checked_frame, fold, variable_name
from xthief.panel import Panel
from xthief.panel.clock import DAY, Cycle, check_span
from xthief.solver.hierarchy import Aggregation

Regressors: TypeAlias = dict[str, Any]
"""A Series or DataArray for each name, or a list of them in which the later revises the earlier."""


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
        A column's name, or a part of it that fits no other, or a list of such. In a long
        table it may be a series' label. The default is every column that holds numbers.
    tz
        The time zone of the result. Times whose zone the file gives are converted to it, and
        others are taken to be in it.
    resolution
        Bring all periods to one length, such as "15min", "1h", "1D", "1W" or "1MS".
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
    options = dict(locals())
    findings: list[Finding] = []
    source = Parsed(options.pop("paths"), options, findings)
    melt = resolution is not None and parse_step(resolution) < DAY
    frame = _series_frame(source, None if column is None else source.column, hours_across=melt)
    report(findings)
    return frame


def _series_frame(source: Parsed, asked: list[str] | None, *, hours_across: bool) -> pd.DataFrame:
    long, options = source.long(hours_across=hours_across, zones=False), source.options
    frame = along_time(long, select_series(long, asked))
    numbers, headings = frame.columns.get_level_values("series"), long.headings(frame.columns)
    units = long.units(numbers)
    frame = frame.set_axis(headings, axis=1)
    if options.resolution is not None:
        long.findings += check_span(frame.index, long.name)
        frame = resample(frame, options.resolution, options.aggregation)
    elif _are_month_ends(frame.index):
        frame.index = month_starts(frame.index, step_of_months(frame.index) or 0)
    if (frame := frame.dropna(how="all").rename_axis("time")).empty:
        raise XthiefError(f"{long.name} has no whole period. Use a finer resolution.")
    frame.attrs = {
        "units": {x: units[at] for x, at in zip(headings, numbers, strict=True) if at in units}
    }
    return frame


def _are_month_ends(times: pd.DatetimeIndex) -> bool:
    few = times[:3]  # This spares a long series of hours the whole test.
    return all(len(x) > 1 and x.is_month_end.all() and step_of_months(x) for x in (few, times))


def read_prices(
    paths: Files | pd.DataFrame | xr.DataArray | xr.Dataset,
    column: str | Iterable[str] | None = None,
    exogenous: Files = (),
    *,
    aggregation: Aggregation | None = None,
    resolution: str | timedelta | None = None,
    cycle: Cycle | None = None,
    like: xr.Dataset | None = None,
    **reading: Any,
) -> tuple[xr.DataArray, Regressors | None]:
    """Read the series to forecast and its regressors, ready for `backtest` and `forecast`.

    Parameters
    ----------
    paths
        Tables as `read_series` takes them, a panel, or variables along `time`, also as netCDF.
    column
        The series to forecast, by its name or a part of it. Several become a dimension `zone`. So
        does a name such as "price" that a table has for each zone. The default is the only series,
        or the one that is named like a price or `y`. In a long table, one key column gives a
        dimension of its name, and several give `series`, with each key as a coordinate.
    exogenous
        Regressors: columns of `paths`, or files, folders and patterns, or ``"FILE:COLUMN"``. Series
        of one name are joined, and the later wins. A column `zone`, or headings such as
        ``NL wind``, give each zone its own. A column `horizon` gives vintages.
    aggregation, resolution, cycle
        As in `from_series`. The default aggregation is the file's, or else "mean". With a
        longer `cycle` it is "sum" for a column or file that is named like an amount, as "sales" is.
    like
        A panel that the prices will be added to. It gives the zones to take, and the defaults of
        `tz`, `aggregation` and `cycle`.
    **reading
        The options of `read_series`. They are for `paths`. Apart from `tz`, they reach a file of
        regressors only where that could be read in several ways.

    Returns
    -------
    prices : DataArray
        Dimensions ([series,] level, position, day).
    regressors : dict or None
        A Series for each name, at its own step. One that came from several of `exogenous` is a
        list of them. Those of a netCDF panel are DataArrays.

    Examples
    --------
    >>> import pandas as pd, xthief
    >>> hours = pd.date_range("2025-01-01", periods=48, freq="h")
    >>> table = {"NL price": 80.0, "BE price": 85.0, "NL wind": 3.0, "BE wind": 2.0}
    >>> prices, regressors = read_prices(pd.DataFrame(table, hours), "price", "wind")
    >>> prices["zone"].values.tolist(), list(regressors)
    (['NL', 'BE'], ['wind'])
    """
    if objects := split_requests(exogenous)[1]:
        raise XthiefError(
            f"Expected the name of a column or a file, not a {type(objects[0]).__name__}. "
            "Regressors that are already in memory go straight to backtest or forecast."
        )
    ReadOptions.of(**reading)
    options = {
        "column": column,
        "aggregation": aggregation,
        "resolution": resolution,
        "cycle": cycle,
    }
    findings: list[Finding] = []
    source = Parsed(paths, options | reading, findings, panel_like(like))
    unused = ("forecast", "expert", "regressor", "context")
    data, panel, regressors = gather(source, exogenous, without=unused, rebuild=True)
    if panel is None or panel.observed is None:
        raise XthiefError(f"{paths} has no observations. Name the series to forecast as column=.")
    prices = panel.wrap(panel.observed).assign_attrs(panel.attrs_of("observed"))
    columns = data.encoding.get("observed_columns", ["observed"])
    prices = prices.rename(None) if panel.series.sizes else _named(prices, columns[0])
    regressors = [*stored_in(data, Keys()), *regressors]
    report(findings)
    return prices, _by_name(regressors) or None


def _named(array: xr.DataArray, name: Any) -> xr.DataArray:
    """An array under a column's name, or with it as `long_name` if netCDF has no room for it."""
    array = array.rename(variable_name(name))
    if array.name is None and name is not None:
        return array.assign_attrs(long_name=str(name))
    return array


def _by_name(regressors: list[Regressor]) -> Regressors:
    parts: dict[str, list[Any]] = {}
    for regressor in regressors:
        parts.setdefault(regressor.name, []).append(regressor.to_public())
    return {name: values[0] if len(values) == 1 else values for name, values in parts.items()}


def read_regressors(
    files: Files, *, like: xr.Dataset | xr.DataArray | None = None, **reading: Any
) -> Regressors:
    """Read files of regressors, for `update` or `backtest`.

    Parameters
    ----------
    files
        Files, folders or patterns. ``"FILE:COLUMN"`` takes only that column.
    like
        A panel. Headings such as ``NL wind`` then go to its zones.
    **reading
        The options of `read_series`, for all of `files`.

    Returns
    -------
    dict
        A Series for each regressor, or a list of them if it came from several of `files`.
    """
    options = ReadOptions.of(**reading)
    findings: list[Finding] = []
    regressors = gather(Parsed(None, reading, findings, panel_like(like)), files).regressors
    for at, regressor in enumerate(regressors):
        if options.resolution is not None and isinstance(regressor.values, pd.DataFrame):
            values = resample(regressor.values, options.resolution, options.aggregation)
            regressors[at] = replace(regressor, values=values)
    report(findings)
    return _by_name(regressors)


def read_panel(
    path: Files | pd.DataFrame,
    *,
    observed: str | None = None,
    experts: Iterable[str] | None = None,
    levels: Iterable[int] | None = None,
    aggregation: Aggregation | None = None,
    tz: str | tzinfo | None = None,
    chunks: Any = None,
    resolution: str | timedelta | None = None,
    cycle: Cycle | None = None,
    time_column: str | None = None,
    stamps: Stamps | None = None,
    date_order: DateOrder | None = None,
    decimal: Mark | None = None,
    duplicates: Duplicates | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    period_column: str | None = None,
) -> xr.Dataset:
    """Read forecasts and observations, ready for `combine`.

    A table may be wide (time, observed, a column for each expert), long (day, expert, level,
    position, value) or a frame of the Nixtla libraries (unique_id, ds, y, a column for each
    model). A netCDF file is opened whole, so it may also hold a fit or a result.

    Parameters
    ----------
    path
        A netCDF file, or tables as `read_series` takes them, or a DataFrame.
    observed
        The column, or in a long table the expert, that holds the observations. The default is
        one called observed, actual, y, price, price_da_eur_mwh or the like.
    experts
        The experts to take, each by its name or a part of it. The default is all, except
        bounds, quantiles, and columns such as load and gas that do not follow the observations.
    levels
        The block lengths wanted, besides the finest. The default is those given, or every
        divisor of the cycle length if only level 1 is given. Forecasts are NaN at the levels that
        are added, and `combine` fills them.
    aggregation
        "mean" or "sum". The default is what the file says, else "mean".
    tz
        The time zone whose days count.
    chunks
        Open lazily, with dask chunks such as ``{"day": 256}``.
    resolution, cycle
        As in `from_series`.
    time_column, stamps, date_order, decimal, duplicates, encoding, sheet, period_column
        As in `read_series`.

    Returns
    -------
    Dataset
        ``forecast(expert, level, position, day)`` and ``observed(level, position, day)``, as far
        as the input has them. A column that tells series apart, such as `unique_id` or `zone`,
        becomes a further dimension, and several become `series`. `horizon` is a dimension too, and
        may follow from `cutoff`. Rows that name a `product` go to
        ``product_forecast(expert, product, day)``.

    Examples
    --------
    >>> import pandas as pd, xthief
    >>> hours = pd.date_range("2025-01-01", periods=48, freq="h")
    >>> table = pd.DataFrame({"time": hours, "observed": 50.0, "ARX": 48.0, "XGB": 53.0})
    >>> dict(xthief.read_panel(table)["forecast"].sizes)
    {'expert': 2, 'level': 8, 'position': 24, 'day': 2}
    """
    options = dict(locals())
    findings: list[Finding] = []
    data = load_panel(options.pop("path"), findings=findings, **options)
    report(findings)
    return data


def from_series(
    series: pd.Series | pd.DataFrame,
    levels: Iterable[int] | None = None,
    aggregation: Aggregation = "mean",
    *,
    resolution: str | timedelta | None = None,
    cycle: Cycle | None = None,
    tz: str | tzinfo | None = None,
) -> xr.DataArray:
    """Turn a time series into a coherent hierarchy, with days that follow the local clock.

    The skipped spring hour is NaN with `duration` 0. The repeated autumn hour holds the mean of
    its two values, with `duration` 2. So every block is the true mean or sum of the periods that
    exist. A period without a value is NaN, and so is each block that contains it.

    Parameters
    ----------
    series
        Values indexed by the start of their period, or by the last day of a month or quarter.
        A frame's columns become `expert`. One
        with a row for each day and columns such as ``he01`` to ``he24`` is read as one series.
    levels
        The block lengths wanted, in periods. The default is every divisor of the cycle length.
    aggregation
        "mean" for prices, "sum" for energy.
    resolution
        The length of a period in the result, such as "15min", "1h", "1D" or "1MS". Shorter
        periods are merged. Longer ones are repeated, or shared out under "sum". It is needed
        only if the series changes its resolution.
    cycle
        "day", "week" (from Monday), "month" or "year". The default is a day for steps under a
        day, a week for days, and a year for weeks, months and quarters. These count in the year in
        which they start. Weeks have 52 positions, and a 53rd shares the last, with `duration` 2.
    tz
        The time zone whose days count. Times with a zone are converted to it, and times without
        one are taken to be in it.

    Returns
    -------
    DataArray
        Dimensions ([expert,] level, position, day). `day` is the local start of each cycle.

    Examples
    --------
    >>> import pandas as pd, xthief
    >>> hours = pd.date_range("2025-03-30", periods=23, freq="h", tz="Europe/Berlin")
    >>> spring = xthief.from_series(pd.Series(range(23), hours))
    >>> spring.sel(level=1).values[:4, 0], spring.sel(level=24, position=1).item()
    (array([ 0.,  1., nan,  2.]), 11.0)
    """
    if not isinstance(series, pd.Series | pd.DataFrame):
        raise XthiefError(
            f"from_series takes a pandas Series or DataFrame, not {type(series).__name__}. "
            "Read a file with xthief.read_series first."
        )
    options = ReadOptions(tz=tz, resolution=resolution, aggregation=aggregation, cycle=cycle)
    findings: list[Finding] = []
    if cycle in (None, "day") and _has_hours_across(series):
        series = _series_frame(Parsed(series, {"tz": tz}, findings), None, hours_across=True)
    frame = checked_frame(series, options.zone, "The series", findings)
    folded = fold(frame, options, findings)
    if isinstance(series, pd.Series):
        finest = folded.squeeze("column")
    else:
        finest = folded.rename(column="expert").assign_coords(expert=list(frame.columns))
    panel = rebuilt(Panel.of_array(finest.assign_attrs(_units(series)), "The series"), levels)
    assert panel.observed is not None
    built = panel.wrap(panel.observed).assign_attrs(folded.attrs)
    report(findings)
    return _named(built, series.name) if isinstance(series, pd.Series) else built


def _has_hours_across(frame: object) -> bool:
    """Whether a frame has a row for each day, and a column for each period."""
    if not (isinstance(frame, pd.DataFrame) and isinstance(frame.index, pd.DatetimeIndex)):
        return False
    are_days = (frame.index == frame.index.normalize()).all() and shortest_gap(
        frame.index
    ) < 2 * DAY
    return bool(hours_across(frame.columns) and are_days)


def _units(series: pd.Series | pd.DataFrame) -> dict[str, str]:
    """The unit that all columns share. `read_series` notes one for each."""
    units = series.attrs.get("units")
    if isinstance(units, dict):
        names = [series.name] if isinstance(series, pd.Series) else series.columns
        stated = {units.get(name) for name in names}
        units = stated.pop() if len(stated) == 1 else None
    return {"units": str(units)} if units else {}
