"""Read a panel of forecasts from netCDF or from tables."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import timedelta, tzinfo
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, choose, listing, option, show, warn
from xthief.findings import Finding, report
from xthief.io.files import File, Files, find_files
from xthief.io.forecasts import from_tables
from xthief.io.netcdf import in_chunks, is_netcdf, open_netcdf
from xthief.io.parsing.formats import Tables
from xthief.io.parsing.options import DateOrder, Duplicates, Mark, ReadOptions, Stamps
from xthief.io.parsing.tables import pick
from xthief.io.series import periods_of
from xthief.panel import aggregate, canonical, duration_of, hierarchy_of, pack, unpack
from xthief.panel.clock import Cycle, time_zone, zone_name
from xthief.panel.labels import find_hierarchy, labels_of
from xthief.panel.variables import hierarchies, result_of
from xthief.solver.hierarchy import AGGREGATIONS, Aggregation, Hierarchy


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
        columns such as load and gas that do not follow the observations.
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
        becomes a further dimension. So does `horizon`, which may follow from `cutoff`. Rows that
        name a `product` go to ``product_forecast(expert, product, day)``.

    Examples
    --------
    >>> import pandas as pd, xthief
    >>> hours = pd.date_range("2025-01-01", periods=48, freq="h")
    >>> table = pd.DataFrame({"time": hours, "observed": 50.0, "ARX": 48.0, "XGB": 53.0})
    >>> dict(xthief.read_panel(table)["forecast"].sizes)
    {'expert': 2, 'level': 8, 'position': 24, 'day': 2}
    """
    choose("aggregation", "mean" if aggregation is None else aggregation, AGGREGATIONS)
    choose("cycle", "day" if cycle is None else cycle, dict.fromkeys(get_args(Cycle)))
    options = ReadOptions(
        tz, time_column, stamps, date_order, decimal, duplicates, encoding, sheet, period_column
    )
    source, stored = _source(path)
    if stored:
        if observed is not None or resolution is not None:
            given = option("resolution" if observed is None else "observed").rstrip("=")
            raise XthiefError(f"{given} is for tables, but {stored} is netCDF. Leave it out.")
        findings: list[Finding] = []
        data = open_netcdf(stored, chunks, options.zone, findings=findings)
        report(findings)
        settings = {"aggregation": aggregation, "cycle": cycle}
        data = data.assign_coords({k: v for k, v in settings.items() if v is not None})
        data = data if experts is None else _with_experts(data, experts)
        data = data if tz is None else _with_zone(data, time_zone(tz))
        hourly = "forecast" in data and "position" in data.dims and data.sizes.get("level", 1) == 1
        return _with_levels(data, levels) if hourly or levels is not None else data
    data = from_tables(source, options, aggregation, cycle, observed, experts, resolution)
    column = data.encoding["observed_column"]
    data = in_chunks(_completed(_without_empty_experts(data), levels), chunks)
    data.encoding["observed_column"] = column
    return data


def read_expert(
    paths: Files | pd.DataFrame,
    name: str,
    *,
    column: str | None = None,
    aggregation: Aggregation | None = None,
    resolution: str | timedelta | None = None,
    **reading: Any,
) -> xr.Dataset:
    """The `forecast` and `product_forecast` of one expert, whatever the file calls its values.

    Among several experts it takes `column`, or else the one called `name`.
    """
    options, chosen = ReadOptions(**reading), None if column is None else [column]
    source, stored = _source(paths)
    if stored:
        data = read_panel(stored, experts=chosen, tz=options.tz)
        if "expert" not in data.dims:
            data = result_of(data).expand_dims(expert=[name]).to_dataset(name="forecast")
    else:
        data = from_tables(source, options, aggregation, None, None, chosen, resolution, lone=True)
        data = _completed(data, None)
    known = list(data.indexes.get("expert", []))
    fitting = [e for e in known if len(known) == 1 or str(e).casefold() == name.casefold()]
    if len(fitting) != 1:
        raise XthiefError(
            f"The file of {show(name)} must hold one series of forecasts, but has "
            f"{listing(known) or 'none'}. Call the right one {show(name)}."
        )
    kept = [variable for variable in ("forecast", "product_forecast") if variable in data]
    return data[kept].sel(expert=fitting).assign_coords(expert=[name])


def _source(path: Files | pd.DataFrame | Tables) -> tuple[Any, Path | None]:
    """The files or the frame, and the netCDF file if that is all there is."""
    if isinstance(path, pd.DataFrame | Tables):
        return path, None
    files = find_files(path)
    return files, files[0] if len(files) == 1 and is_netcdf(files[0]) else None


def _without_empty_experts(data: xr.Dataset) -> xr.Dataset:
    if "expert" not in data.dims:
        return data
    counts = data.drop_vars("observed", errors="ignore").count(set(data.dims) - {"expert"})
    known = counts.to_dataarray().any("variable").values
    if known.any() and not known.all():
        warn(f"Expert {listing(data['expert'].values[~known])} has no values and is left out.")
        return data.isel(expert=known)
    return data


def _completed(data: xr.Dataset, levels: Iterable[int] | None) -> xr.Dataset:
    """Add the coordinate `duration`, and the levels that are wanted, to a panel from tables."""
    if "position" not in data.dims:
        return data
    if "timezone" in data.coords or "cycle" in data.coords:
        data = _with_duration(data)
    return _with_levels(data, levels)


def read_values(path: File, like: xr.DataArray, options: ReadOptions) -> xr.DataArray | xr.Dataset:
    """Read values for a few nodes or products, such as fixed prices, on the clock of `like`.

    A file with both nodes and products gives a Dataset of the two.
    """
    source, stored = _source(path)
    if stored:
        data = open_netcdf(stored, findings=[])
    else:
        tree = find_hierarchy(like, "forecast", None)
        zone, cycle = (
            str(labels_of(like, name).flat[0]) if name in like.coords else None
            for name in ("timezone", "cycle")
        )
        options = replace(options, tz=zone or options.tz)
        data = from_tables(source, options, tree.aggregation, cycle, length=tree.length, lone=True)
        if (length := data.sizes.get("position", tree.length)) != tree.length:
            raise XthiefError(
                f"The times of {path} make {length} periods a cycle, but the forecasts have "
                f'{tree.length}. Add a column "level" with the number of periods in each value.'
            )
    data = data.squeeze("expert", drop=True) if data.sizes.get("expert") == 1 else data
    arrays = list(data.values())
    if len(arrays) == 2 and sum("product" in array.dims for array in arrays) == 1:
        return data
    if len(arrays) != 1:
        raise XthiefError(f"{path} must hold one variable, not {listing(data.data_vars)}.")
    return arrays[0]


def _with_experts(data: xr.Dataset, experts: Iterable[str]) -> xr.Dataset:
    names = {str(name): name for name in data.indexes.get("expert", [])}
    titles = dict.fromkeys(names, "")
    parts = [experts] if isinstance(experts, str) else experts
    chosen = list(dict.fromkeys(names[pick("experts", part, titles)] for part in parts))
    return data.sel(expert=chosen) if chosen else data.drop_dims("expert", errors="ignore")


def _with_zone(data: xr.Dataset, zone: tzinfo) -> xr.Dataset:
    """Give a stored panel a time zone. Refuse if it already has a different one."""
    if "timezone" not in data.coords:
        return _with_duration(data.assign_coords(timezone=zone_name(zone)))
    if (stored := str(data["timezone"].values)) != zone_name(zone):
        raise XthiefError(
            f"The file's days are those of the time zone {show(stored)}, not "
            f"{show(zone_name(zone))}. Leave {option('tz').rstrip('=')} out."
        )
    return data


def _with_duration(data: xr.Dataset) -> xr.Dataset:
    """Add the durations that the clock implies, and blank the periods that do not exist."""
    if "duration" in data.coords:
        return data
    if "node" in data.dims:
        return pack(_with_duration(unpack(data)))
    first = canonical(next(iter(hierarchies(data).values())), "The panel")
    labels = {"position": np.arange(1, hierarchy_of(first).length + 1), "day": first.indexes["day"]}
    duration = xr.DataArray(periods_of(first).duration, labels, tuple(labels))
    data = data.assign_coords(duration=duration.reindex_like(data))
    for name, array in hierarchies(data).items():
        packed = canonical(array, str(name))
        exists = duration_of(packed) > 0
        if packed.chunks is None and (lost := packed.notnull() & ~exists).any():
            days = lost.any([dim for dim in lost.dims if dim != "day"])
            warn(
                f"{name} has values on {listing(days.indexes['day'][days.values])} for periods "
                "that the clock or the calendar skips. They are left out."
            )
        kept = unpack(packed.where(exists))
        data[name] = kept if "level" in array.dims else kept.squeeze("level", drop=True)
    return data


def _with_levels(data: xr.Dataset, levels: Iterable[int] | None) -> xr.Dataset:
    """Bring every variable to the levels wanted. Only observations are aggregated."""
    if "node" in data.dims:
        return pack(_with_levels(unpack(data), levels))
    arrays = {name: unpack(array) for name, array in hierarchies(data).items()}
    present = sorted({int(k) for array in arrays.values() for k in array["level"].values})
    if levels is None and present != [1]:
        levels = present
    asked = Hierarchy.of(data.sizes["position"], levels)
    wanted = Hierarchy.of(asked.length, [*asked.levels, present[0]])
    for name, array in arrays.items():
        arrays[name] = array.reindex(level=list(wanted.levels))
        if name == "observed":
            finest = int(array["level"].min())
            built = aggregate(array, levels=[k for k in wanted.levels if k % finest == 0])
            arrays[name] = arrays[name].fillna(built.reindex(level=list(wanted.levels)))
    others = data.drop_vars([*arrays, "level"], errors="ignore")
    return xr.Dataset({**arrays, **others.data_vars}, attrs=data.attrs)
