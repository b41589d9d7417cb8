"""Open stored Datasets, choose the levels of a panel, and give arrays to the reader as tables."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xthief.exceptions import XthiefError, listing, show
from xthief.findings import Finding
from xthief.io.columns import RESERVED, Stated
from xthief.io.netcdf import open_netcdf
from xthief.io.options import ReadOptions
from xthief.io.parsing.formats import parse_frame
from xthief.io.parsing.tables import Table, pick
from xthief.io.series import unfold_observed
from xthief.panel import Panel
from xthief.panel.aggregation import built_levels
from xthief.panel.clock import zone_name
from xthief.panel.variables import hierarchies
from xthief.solver.hierarchy import Hierarchy


def is_folded(data: xr.Dataset | xr.DataArray) -> bool:
    """Whether data is laid out by cycles and their positions, rather than along time."""
    return "time" not in data.dims


def setting(data: xr.Dataset | xr.DataArray | None, name: str) -> Any:
    """The text of a scalar coordinate such as `timezone`, or None."""
    return None if data is None or name not in data.coords else str(data[name].values.flat[0])


def open_stored(
    path: Path,
    options: ReadOptions,
    findings: list[Finding],
    *,
    experts: Sequence[str] | None = None,
    chunks: Any = None,
) -> xr.Dataset:
    """A netCDF file, whole, with the aggregation and the cycle that the options give it."""
    data = open_netcdf(path, chunks, options.zone, findings=findings)
    settings = {"aggregation": options.aggregation, "cycle": options.cycle}
    data = data.assign_coords({name: value for name, value in settings.items() if value})
    return _with_experts(data, experts) if experts is not None and is_folded(data) else data


def _with_experts(data: xr.Dataset, experts: Sequence[str]) -> xr.Dataset:
    names = {str(name): name for name in data.indexes.get("expert", [])}
    titles = dict.fromkeys(names, "")
    chosen = list(dict.fromkeys(names[pick("experts", part, titles)] for part in experts))
    return data.sel(expert=chosen) if chosen else data.drop_dims("expert", errors="ignore")


def check_zone(data: xr.Dataset, zone: tzinfo) -> None:
    """Refuse a stored panel that has another time zone."""
    if (stored := setting(data, "timezone")) not in (None, zone_name(zone)):
        raise XthiefError(
            f"The file's days are those of the time zone {show(stored)}, not "
            f"{show(zone_name(zone))}. Leave out tz=."
        )


def as_prices(data: xr.Dataset, options: ReadOptions) -> xr.Dataset:
    """A folded panel or array with the cycle and the aggregation that are asked for."""
    cycle = setting(data, "cycle") or "day"
    if options.cycle not in (None, cycle):
        if {"cycle", "timezone"} & set(data.coords):
            raise XthiefError(
                f'observed is already folded into {cycle}s, so cycle="{options.cycle}" does not '
                "fit. Pass its time series instead."
            )
        data = data.assign_coords(cycle=options.cycle)
    if options.aggregation:
        data = data.assign_coords(aggregation=options.aggregation)
    if "forecast" in data or "expert" not in data["observed"].dims:
        return data
    if data.sizes["expert"] > 1:
        raise XthiefError(
            f"observed holds several series: {listing(data['expert'].values)}. "
            'Select one, or forecast each of them with .rename(expert="zone").'
        )
    return data.squeeze("expert", drop=True)


def panel_like(data: xr.Dataset | xr.DataArray | None) -> Panel | None:
    """A panel with the clock, the days and the series of the user's, if that has any periods."""
    if isinstance(data, xr.Dataset):
        data = data.get("observed", data.get("forecast"))
    if data is None:
        return None
    one = data.isel(expert=0, horizon=0, drop=True, missing_dims="ignore")
    return Panel.of_array(one, "like")


def wanted_levels(trees: Sequence[Hierarchy], levels: Iterable[int] | None) -> tuple[int, ...]:
    """The `levels` of `read_panel`, and the finest of those that some arrays have."""
    given = {level for tree in trees for level in tree.levels}
    if levels is None and given != {1}:
        levels = given
    asked = Hierarchy.of(trees[0].length, levels)
    return Hierarchy.of(asked.length, [*asked.levels, min(given)]).levels


def rebuilt(prices: Panel, levels: Iterable[int] | None) -> Panel:
    """Prices on the `levels` of `aggregate`, which are all built from their finest."""
    wanted = built_levels(prices.tree, levels, "the data")
    return prices.on_levels(prices.tree.levels[-1:]).on_levels(wanted)


def adjusted(
    data: xr.Dataset, levels: Iterable[int] | None, by_clock: bool, findings: list[Finding]
) -> xr.Dataset:
    """A stored Dataset on the `levels` of `read_panel`, and perhaps with its clock's durations.

    It may be a result, so each variable is a panel of its own. Only inputs get new blocks.
    """
    panels = {
        name: Panel.of_array(array, str(name), by_clock=by_clock)
        for name, array in hierarchies(data).items()
    }
    # Regressors have blocks only in the packed layout.
    if "exogenous" in data and "node" in data["exogenous"].dims:
        panels["exogenous"] = Panel.of_array(data["exogenous"], "exogenous", "mean", by_clock)
    wanted = wanted_levels([panel.tree for panel in panels.values()], levels)
    arrays = {}
    for name, given in panels.items():
        findings += given.findings
        panel = given.on_levels(wanted)
        assert panel.observed is not None
        values = panel.observed
        if name not in ("observed", "exogenous"):
            values = values.where(xr.Variable("node", np.isin(panel.tree.level, given.tree.levels)))
        order = [dim for dim in panel.series.sizes if dim != "lag"]
        array = panel.wrap(values).transpose(*order, ..., "lag", missing_dims="ignore")
        array.attrs = data[name].attrs
        arrays[name] = array.drop_vars("aggregation") if name == "exogenous" else array
    others = data.drop_vars([*arrays, "level", "position", "duration"], errors="ignore")
    whole = xr.Dataset({**arrays, **others.data_vars}, attrs=data.attrs)
    return whole.squeeze("level", drop=True) if wanted == (1,) and "level" not in data else whole


def array_tables(
    name: str, data: xr.Dataset, options: ReadOptions, findings: list[Finding]
) -> tuple[list[Table], Stated]:
    """A table for each variable that has times, and what the dimensions say of their columns."""
    aggregation, cycle = (getattr(options, x) or setting(data, x) for x in ("aggregation", "cycle"))
    options = replace(options, aggregation=aggregation, cycle=cycle, time_column="time")
    options = replace(options, iso_weeks="iso_weeks" in data.coords)
    groups: dict[Hashable, xr.Dataset] = {}
    for variable, array in data.items():
        if array.dtype.kind not in "fiub" or not {"time", "position", "node"} & set(array.dims):
            continue
        if is_folded(array):
            panel = Panel.of_array(array.astype(float), str(variable), by_clock=True)
            findings += panel.findings
            line = unfold_observed(panel, panel.tree.levels[-1], findings=findings)
            array = line.assign_coords(panel.series.coords).assign_attrs(array.attrs)
        # As a column of names, the labels of experts and regressors take the variable's place.
        if names := [dim for dim in ("expert", "regressor") if dim in array.dims]:
            groups[variable] = array.rename({names[0]: "variable"}).to_dataset(name="value")
        else:
            groups.setdefault(frozenset(array.dims), xr.Dataset())[variable] = array
    tables = []
    for group in groups.values():
        traits = [
            k
            for k, x in group.coords.items()
            if x.ndim == 1 and x.dims != ("time",) and x.dtype.kind in "OUT"
        ]
        group = group.drop_vars(set(group.coords) - {*group.dims, *traits})
        frame = group.to_dataframe([*(dim for dim in group.dims if dim != "time"), "time"])
        frame.attrs = {
            "units": {k: x.attrs["units"] for k, x in group.items() if "units" in x.attrs}
        }
        table = parse_frame(name, frame, options, findings)
        tables.append(replace(table, stamps="start", zone=setting(data, "timezone")))
    dims = [str(dim) for dim in data.dims if dim not in (*RESERVED, "horizon")]
    if not tables:
        raise XthiefError(
            f"None of the variables of {name} ({listing(data)}) has a dimension "
            '"time", "position" or "node". Rename the dimension of times to "time".'
        )
    return tables, Stated(values=list(map(str, data)), keys=dims, hours_across=False, zones=False)
