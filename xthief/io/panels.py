"""Open stored panels, complete those from tables, and give arrays to the reader as tables."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xthief.exceptions import XthiefError, listing, show
from xthief.findings import Finding
from xthief.io.arrays import clock_like
from xthief.io.columns import RESERVED, Stated
from xthief.io.netcdf import open_netcdf
from xthief.io.options import ReadOptions
from xthief.io.parsing.formats import parse_frame
from xthief.io.parsing.tables import Table, pick
from xthief.io.series import periods_of, unfold_observed
from xthief.panel import Panel, aggregate, pack, unpack
from xthief.panel.clock import zone_name
from xthief.panel.packing import canonical, duration_of, hierarchy_of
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
    levels: Iterable[int] | None = None,
    chunks: Any = None,
) -> xr.Dataset:
    """A netCDF file, whole, with the settings that the options give it."""
    data = open_netcdf(path, chunks, options.zone, findings=findings)
    settings = {"aggregation": options.aggregation, "cycle": options.cycle}
    data = data.assign_coords({name: value for name, value in settings.items() if value})
    if not is_folded(data):
        return data
    if experts is not None:
        data = _with_experts(data, experts)
    if options.zone is not None:
        data = with_zone(data, options.zone, findings)
    has_one_level = (
        "forecast" in data and "position" in data.dims and data.sizes.get("level", 1) == 1
    )
    return with_levels(data, levels) if has_one_level or levels is not None else data


def as_prices(data: xr.Dataset, options: ReadOptions, levels: Iterable[int] | None) -> xr.Dataset:
    """A folded panel or array with the cycle, the aggregation and the levels that are asked for."""
    cycle = setting(data, "cycle") or "day"
    if options.cycle not in (None, cycle):
        if {"cycle", "timezone"} & set(data.coords):
            raise XthiefError(
                f'observed is already folded into {cycle}s, so cycle="{options.cycle}" does not '
                "fit. Pass its time series instead."
            )
        data = data.assign_coords(cycle=options.cycle)
        clock_like(next(iter(hierarchies(data).values())))  # The positions must fit the cycle.
    if "forecast" in data:
        return data.assign_coords(aggregation=options.aggregation) if options.aggregation else data
    if data["observed"].sizes.get("expert", 1) > 1:
        raise XthiefError(
            f"observed holds several series: {listing(data['expert'].values)}. "
            'Select one, or forecast each of them with .rename(expert="zone").'
        )
    data = data.squeeze("expert", drop=True) if "expert" in data["observed"].dims else data
    if options.aggregation is None and levels is None:
        return data
    observed = aggregate(data["observed"], levels=levels, aggregation=options.aggregation)
    others = data.drop_vars(["observed", "level", "aggregation"], errors="ignore")
    return others.assign(observed=observed)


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
            panel = Panel.of_array(array.astype(float), str(variable))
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


def completed(
    data: xr.Dataset, levels: Iterable[int] | None, findings: list[Finding]
) -> xr.Dataset:
    """A panel from tables without empty experts, and with `duration` and the levels wanted."""
    encoding, data = data.encoding, _without_empty_experts(data, findings)
    if {"timezone", "cycle"} & set(data.coords) and data.sizes.get("position", 1) > 1:
        data = _with_duration(data, findings)
    data = with_levels(data, levels) if "position" in data.dims else data
    data.encoding = encoding
    return data


def _without_empty_experts(data: xr.Dataset, findings: list[Finding]) -> xr.Dataset:
    if "expert" not in data.dims:
        return data
    counts = data.drop_vars("observed", errors="ignore").count(set(data.dims) - {"expert"})
    known = counts.to_dataarray().any("variable").values
    if known.any() and not known.all():
        detail = f"Expert {listing(data['expert'].values[~known])} has no values and is left out."
        findings.append(Finding("empty expert", detail))
        return data.isel(expert=known)
    return data


def _with_experts(data: xr.Dataset, experts: Sequence[str]) -> xr.Dataset:
    names = {str(name): name for name in data.indexes.get("expert", [])}
    titles = dict.fromkeys(names, "")
    chosen = list(dict.fromkeys(names[pick("experts", part, titles)] for part in experts))
    return data.sel(expert=chosen) if chosen else data.drop_dims("expert", errors="ignore")


def with_zone(data: xr.Dataset, zone: tzinfo, findings: list[Finding]) -> xr.Dataset:
    """Give a stored panel a time zone. Refuse if it already has a different one."""
    if "timezone" not in data.coords:
        return _with_duration(data.assign_coords(timezone=zone_name(zone)), findings)
    if (stored := str(data["timezone"].values)) != zone_name(zone):
        raise XthiefError(
            f"The file's days are those of the time zone {show(stored)}, not "
            f"{show(zone_name(zone))}. Leave out tz=."
        )
    return data


def _with_duration(data: xr.Dataset, findings: list[Finding]) -> xr.Dataset:
    """Add the durations that the clock implies, and blank the periods that do not exist."""
    if "duration" in data.coords:
        return data
    if "node" in data.dims:
        return pack(_with_duration(unpack(data), findings))
    first = canonical(next(iter(hierarchies(data).values())), "The panel")
    labels = {"position": np.arange(1, hierarchy_of(first).length + 1), "day": first.indexes["day"]}
    duration = xr.DataArray(
        periods_of(clock_like(first), first.indexes["day"]).duration, labels, tuple(labels)
    )
    data = data.assign_coords(duration=duration.reindex_like(data))
    for name, array in hierarchies(data).items():
        packed = canonical(array, str(name))
        exists = duration_of(packed) > 0
        if packed.chunks is None and (lost := packed.notnull() & ~exists).any():
            days = lost.any([dim for dim in lost.dims if dim != "day"])
            detail = (
                f"{name} has values on {listing(days.indexes['day'][days.values])} for periods "
                "that the clock or the calendar skips. They are left out."
            )
            findings.append(Finding("skipped periods", detail, name))
        kept = unpack(packed.where(exists))
        data[name] = kept if "level" in array.dims else kept.squeeze("level", drop=True)
    return data


def with_levels(data: xr.Dataset, levels: Iterable[int] | None) -> xr.Dataset:
    """Bring every variable to the levels wanted. Only observations are aggregated."""
    if "node" in data.dims:
        return pack(with_levels(unpack(data), levels))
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
