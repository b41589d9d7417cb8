"""Read the prices to forecast and their regressors, and tell such a source from a panel."""

import re
from collections.abc import Iterable, Mapping
from datetime import timedelta
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, advice, choose, held_warnings, listing, show, warn
from xthief.io.arrivals import is_daily
from xthief.io.catalogue import (
    Catalogue,
    DatasetCatalogue,
    TableCatalogue,
)
from xthief.io.downloads import at_resolution
from xthief.io.exogenous import Regressors, Zones, collect
from xthief.io.files import File, Files, find_files
from xthief.io.netcdf import is_netcdf
from xthief.io.panels import read_panel
from xthief.io.parsing.formats import Tables, read_tables
from xthief.io.parsing.options import ReadOptions
from xthief.io.parsing.tables import words
from xthief.io.series import from_series
from xthief.io.summary import describe
from xthief.io.targets import choose_targets
from xthief.panel import aggregate
from xthief.panel.clock import Cycle
from xthief.progress import log
from xthief.solver.hierarchy import AGGREGATIONS, Aggregation

_AMOUNT = re.compile(
    r"\b(sales|sold|revenue|turnover|amount|volume|quantity|unit|order|demand|consumption|"
    r"production|generation|count|total)s?\b"
)


def read_prices(
    paths: Files | pd.DataFrame,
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
        Tables as `read_series` takes them, or a netCDF file: a panel, or variables along `time`.
    column
        The series to forecast, by its name or a part of it. Several become a dimension `zone`. So
        does a name such as "price" that a table has for each zone. The default is the only series,
        or the one that is named like a price.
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
        The options of `read_series`. A file of regressors is read on its own terms: apart from
        `tz`, an option counts for it only if it is unclear without.

    Returns
    -------
    prices : DataArray
        Dimensions ([zone,] level, position, day).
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
    given_zone = reading.get("tz")
    if like is not None:
        stated = {
            x: like[x].item() for x in ("timezone", "aggregation", "cycle") if x in like.coords
        }
        aggregation, cycle = aggregation or stated.get("aggregation"), cycle or stated.get("cycle")
        reading["tz"] = given_zone or stated.get("timezone")
    choose("aggregation", aggregation or "mean", AGGREGATIONS)
    columns, requests = _listed(column), _listed(exogenous)
    catalogue = _catalogue(paths, resolution, reading)
    chosen, zones = choose_targets(catalogue, columns, requests, Zones.of(like))

    if aggregation is None and cycle not in (None, "day") and isinstance(catalogue, TableCatalogue):
        aggregation = "sum" if _is_amount(chosen[0], Path(catalogue.name).stem) else "mean"
        log.info(
            f"Blocks are {aggregation}s.{advice('Set that with {aggregation}.', aggregation=None)}"
        )
    read = catalogue.read(chosen)
    series = dict(read.items())
    if isinstance(catalogue, TableCatalogue) and not given_zone and reading.get("tz") == "UTC":
        _warn_of_summer_time(catalogue)
    if isinstance(read, pd.DataFrame):
        read = at_resolution(read, catalogue.name, resolution, aggregation or "mean")
    if isinstance(catalogue, DatasetCatalogue) and "timezone" in catalogue.data.coords:
        reading["tz"] = catalogue.data["timezone"].item()
    prices = _hierarchy(read, zones, aggregation, cycle, reading.get("tz"))

    zone = prices["timezone"].item() if "timezone" in prices.coords else None
    regressors = collect(requests, catalogue, zones, reading | {"prices_zone": zone}, series)
    for name, values in regressors.items():
        _warn_of_other_years(name, values, prices if like is None else like, prices)
    if isinstance(catalogue, DatasetCatalogue) and "regressor" in catalogue.data.dims:
        regressors = _with_stored(catalogue.data["exogenous"], prices, zones, regressors)
    named = prices.rename({zones.dim: "expert"}) if zones.dim else prices.rename(chosen[0])
    log.info(f"{describe(named)} Exogenous: {listing(regressors, 10) or 'none'}.")
    return prices, regressors or None


def read_source(
    paths: Files | pd.DataFrame,
    column: str | Iterable[str] | None = None,
    exogenous: Files = (),
    *,
    observed: str | None = None,
    experts: Iterable[str] | None = None,
    levels: Iterable[int] | None = None,
    chunks: Any = None,
    **reading: Any,
) -> tuple[xr.Dataset | xr.DataArray, Regressors | None]:
    """Read a panel of forecasts and prices if the files hold one, and otherwise prices.

    Returns the Dataset of `read_panel` and None, or else what `read_prices` does. `column` and
    `exogenous` ask for prices, and `observed` and `experts` for a panel.
    """
    source: Any = paths
    if _netcdf_file(paths) is None:
        options = {name: reading.get(name) for name in vars(ReadOptions())}
        source = read_tables(paths, ReadOptions(**options))
    refusal = None
    if not (_listed(column) or _listed(exogenous)):
        try:
            with held_warnings() as held:
                panel = read_panel(
                    source,
                    observed=observed,
                    experts=experts,
                    levels=levels,
                    chunks=chunks,
                    **reading,
                )
        except XthiefError as error:
            if observed or experts:
                raise
            refusal = error
        else:
            # A download may have an empty column beside its prices.
            if {"forecast", "observed"} <= set(panel) and panel["forecast"].notnull().any():
                for warning in held:
                    warn(warning)
                log.info(describe(panel))
                return panel, None
    if observed or experts:
        raise XthiefError(
            "The source is read as prices, not as a panel of forecasts."
            + advice("Leave out {observed} and {experts}.", observed=None, experts=None)
            + advice("Name the prices as {column}.", column=None)
        )
    try:
        prices, regressors = read_prices(source, column, exogenous, **reading)
    except XthiefError as error:
        if refusal is None or refusal.args == error.args:
            raise
        raise XthiefError(f"Read as prices: {error}\nRead as forecasts: {refusal}") from error
    return prices if levels is None else aggregate(prices, levels=levels), regressors


def _is_amount(column: str, file: str) -> bool:
    """Whether a series is named like something that adds up, and not like a price or a rate."""
    names = f"{words(column)} {words(file)}"
    return bool(_AMOUNT.search(names)) and not re.search(r"\b(price|rate|mean|average)", names)


def _listed(names: Any) -> list[Any]:
    lone = isinstance(names, str | pd.DataFrame | xr.Dataset) or not isinstance(names, Iterable)
    listed = [] if names is None else [names] if lone else list(names)
    for name in listed:
        if not isinstance(name, str | PathLike | int):
            raise XthiefError(
                f"Expected the name of a column or a file, not a {type(name).__name__}. "
                "Regressors that are already in memory go straight to backtest or forecast."
            )
    return [str(name) if isinstance(name, int) else name for name in listed]


def _netcdf_file(paths: Any) -> File | None:
    if isinstance(paths, Tables | pd.DataFrame | pd.Series):
        return None
    return files[0] if len(files := find_files(paths)) == 1 and is_netcdf(files[0]) else None


def _catalogue(paths: Any, resolution: Any, reading: Mapping[str, Any]) -> Catalogue:
    for name in reading:
        choose("option", name, vars(ReadOptions()))
    if (file := _netcdf_file(paths)) is None:
        return TableCatalogue(read_tables(paths, ReadOptions(**reading)))
    if "time" not in (data := read_panel(file)).dims and (resolution or reading.get("tz")):
        data = read_panel(file, tz=reading.get("tz"), resolution=resolution)
    return DatasetCatalogue(str(file), data)


def _hierarchy(
    read: pd.DataFrame | Mapping[str, xr.DataArray],
    zones: Zones,
    aggregation: Aggregation | None,
    cycle: Cycle | None,
    tz: Any,
) -> xr.DataArray:
    """The series that were read as one hierarchy."""
    labels = list(zones.labels.values())
    if isinstance(read, pd.DataFrame):
        series = read if zones.dim else read.iloc[:, 0]
        if cycle is None and is_daily(read.index):
            raise XthiefError(
                "The observations have one value a day at most, but a day is forecast by its "
                "periods. Give hourly or quarter-hourly values."
                + advice('For days, pass {cycle} or "month".', cycle="week")
                + advice("For weeks, months or quarters, pass {cycle}.", cycle="year")
            )
        prices = from_series(series, None, aggregation or "mean", cycle=cycle or "day", tz=tz)
        return prices.assign_coords(expert=labels).rename(expert=zones.dim) if zones.dim else prices
    prices, *_ = arrays = list(read.values())
    if zones.dim:
        prices = xr.concat(
            arrays, pd.Index(labels, name=zones.dim), coords="minimal", compat="override"
        )
    return aggregate(prices, aggregation=aggregation)


def _with_stored(
    stored: xr.DataArray, prices: xr.DataArray, zones: Zones, given: Regressors
) -> Regressors:
    """The regressors that a panel holds, revised by those that are given."""
    for dim in {"zone"} & set(stored.dims) - set(prices.dims):
        if not zones.labels:
            return given
        stored = stored.sel({dim: next(iter(zones.labels))}, drop=True)
    own = {str(name): stored.sel(regressor=name) for name in stored.indexes["regressor"]}
    return own | {k: [own[k], x] if k in own else x for k, x in given.items()}


def _warn_of_summer_time(catalogue: TableCatalogue) -> None:
    """A panel that began in winter takes the +00:00 of Lisbon and London for UTC."""
    if catalogue.offsets() in ({3_600}, {0, 3_600}):
        warn(
            f"The panel's days are those of UTC, but {catalogue.name} has times at +01:00, as "
            "Lisbon and London do in summer. Their days start an hour before the panel's."
            + advice("To follow the market, make the panel again with {tz}.", tz="Europe/Lisbon")
        )


def _warn_of_other_years(name: str, values: Any, *priced: xr.Dataset | xr.DataArray) -> None:
    """Warn of a file that has no day in common with the prices, nor with the weeks after them."""
    days = [day for data in priced if "day" in data.indexes for day in data.indexes["day"][[0, -1]]]
    for part in values if isinstance(values, list) else [values]:
        if not isinstance(part, pd.Series) or part.empty:
            continue
        times = part.index.get_level_values(0).tz_localize(None)
        if times.min() > max(days) + pd.Timedelta(days=62) or (
            times.max() < min(days) and not isinstance(values, list)
        ):
            warn(
                f"The regressor {show(name)} has a file from {times.min():%Y-%m-%d} to "
                f"{times.max():%Y-%m-%d}, but the prices run from {show(min(days))} to "
                f"{show(max(days))}. Check that the file is of the right year."
            )
