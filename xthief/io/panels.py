"""`Parsed`: a source as tables or as a Dataset, and its way to a panel on the levels wanted."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import tzinfo
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, choose, listing, show
from xthief.findings import Finding
from xthief.io.arrays import to_dataset
from xthief.io.columns import RESERVED, Stated
from xthief.io.files import find_files
from xthief.io.keys import Keys
from xthief.io.long import LongFrame
from xthief.io.netcdf import is_netcdf, open_netcdf
from xthief.io.options import READ_OPTIONS, ReadOptions
from xthief.io.parsing.formats import parse_files, parse_frame
from xthief.io.parsing.tables import Table, pick
from xthief.io.select import Selection
from xthief.io.series import unfold_observed
from xthief.panel import Panel
from xthief.panel.aggregation import built_levels
from xthief.panel.clock import zone_name
from xthief.panel.packing import with_variables
from xthief.panel.variables import hierarchies
from xthief.solver.hierarchy import Hierarchy

_CHOOSING = ("column", "observed", "experts", "levels", "chunks", "labels")


class Parsed:
    """What a user gave, parsed: as `tables`, or as a Dataset `data`, which may need no reading.

    `options` are those of `read_panel`, and `column`. A panel `like` gives their defaults.
    """

    def __init__(
        self,
        given: Any,
        options: Mapping[str, Any],
        findings: list[Finding],
        like: Panel | None = None,
    ) -> None:
        for name in options:
            choose("option", name, dict.fromkeys([*_CHOOSING, *READ_OPTIONS]))
        self.stated = ReadOptions(
            **{name: options[name] for name in READ_OPTIONS if name in options}
        )
        self.options, self.findings, self.like = _with_defaults(self.stated, like), findings, like
        self.column = as_names(options.get("column"))
        self.observed = as_names(options.get("observed"))
        self.experts = None if options.get("experts") is None else as_names(options["experts"])
        self.levels, self.chunks = options.get("levels"), options.get("chunks")
        self.labels = as_names(options.get("labels"))
        """The columns that the series are to be grouped by."""
        self.name, self.in_files = "The data", False
        self.is_table = isinstance(given, pd.DataFrame)
        """False for a Series or an array, whose names and empty rows are taken as they are."""
        self.tables: list[Table] = []
        self.data: xr.Dataset | None = None
        self.took_zone = False
        """Whether it is a stored panel without a time zone that has been given one."""
        self._values: list[str] = []
        if isinstance(given, xr.DataArray):
            is_named = (
                given.name is not None and given.name not in given.coords and not is_folded(given)
            )
            self.data = given.to_dataset(name=given.name if is_named else "observed")
        elif isinstance(given, xr.Dataset):
            self.data = given
        elif isinstance(given, pd.Series):
            frame = given.to_frame("observed" if given.name is None else str(given.name))
            frame.index = frame.index.set_names(
                [None if x in frame else x for x in frame.index.names]
            )
            table = parse_frame("The series", frame, self.options, findings)
            self.tables, self._values = [replace(table, stamps="start")], list(table.titles)[-1:]
        elif isinstance(given, pd.DataFrame):
            self.tables = [parse_frame("The DataFrame", given, self.options, findings)]
        elif isinstance(given, np.ndarray | Mapping):
            raise XthiefError(
                f"A {type(given).__name__} has no times. Give files, or a pandas or xarray object "
                "such as pd.Series(values, times)."
            )
        elif given is not None:
            self._open(find_files(given))

    def _open(self, files: list[Path]) -> None:
        self.name, self.in_files = str(files[0]), True
        if len(files) > 1 or not is_netcdf(files[0]):
            self.tables, self.is_table = parse_files(files, self.options, self.findings), True
            return
        self.data = open_stored(
            files[0], self.stated, self.findings, experts=self.experts, chunks=self.chunks
        )
        zone = self.stated.zone
        if zone is None or not is_folded(self.data):
            return
        self.take_zone(zone)
        if (stored := setting(self.data, "timezone")) != zone_name(zone):
            raise XthiefError(
                f"The file's days are those of the time zone {show(stored)}, not "
                f"{show(zone_name(zone))}. Leave out tz=."
            )

    def take_zone(self, zone: tzinfo) -> None:
        """Give a stored panel a time zone, if it has none."""
        if self.data is not None and "timezone" not in self.data.coords:
            self.data, self.took_zone = self.data.assign_coords(timezone=zone_name(zone)), True

    @property
    def needs_levels(self) -> bool:
        """Whether it is a stored panel that is to get other levels than it has."""
        if not self.in_files or self.folded is None:
            return False
        sizes = self.folded.sizes
        has_one = "forecast" in self.folded and "position" in sizes and sizes.get("level", 1) == 1
        return has_one or self.levels is not None

    @property
    def folded(self) -> xr.Dataset | None:
        """The Dataset, if it is already laid out by days and positions."""
        return self.data if self.data is not None and is_folded(self.data) else None

    @property
    def headings(self) -> list[str]:
        """The names of its columns, or of its variables, experts and regressors."""
        if self.data is None:
            return [name for table in self.tables for name in table.titles]
        labels = [self.data.indexes.get(dim, []) for dim in ("expert", "regressor")]
        return [str(name) for names in (self.data, *labels) for name in names]

    def long(self, values: Iterable[str] = (), **how: bool) -> LongFrame:
        """Its series. The columns that are asked for, and `values`, hold values. See `Stated`."""
        tables, stated = self.tables, Stated(self._values)
        if self.data is not None:
            tables, stated = array_tables(self.name, self.data, self.options, self.findings)
        values = [*stated.values, *values, *self.column, *self.observed, *(self.experts or ())]
        keys = [*stated.keys, *Keys.of_panel(self.like).identifying]
        stated = replace(stated, values=values, keys=keys, labels=self.labels, **how)
        return LongFrame(tables, stated)

    def dataset(
        self, long: LongFrame, selection: Selection, options: ReadOptions | None = None
    ) -> xr.Dataset:
        """The arrays of a selection. The dimensions of a Dataset stay dimensions."""
        axes = () if self.data is None else self.data.dims
        return to_dataset(long, selection, options or long.options, self.like, axes)

    def panel(self, data: xr.Dataset, *, by_clock: bool, check_blocks: bool = True) -> Panel:
        """Check what was read. `like` gives the aggregation and dimensions that it lacks."""
        aggregation: str | None = self.options.aggregation
        if self.like is not None:
            aggregation = self.like.tree.aggregation
            scalars = [dim for dim in ("horizon", *self.like.series.sizes) if dim in data.coords]
            data = data.expand_dims([dim for dim in scalars if dim not in data.dims])
        panel = Panel.of(
            data,
            aggregation=None if "aggregation" in data.coords else aggregation,
            whole=True,
            check_blocks=check_blocks,
            by_clock=by_clock,
        )
        self.findings += panel.findings
        return replace(panel, findings=())

    def with_levels(self, panel: Panel) -> Panel:
        """A panel of forecasts on the levels that are asked for."""
        if panel.tree.length == 1:  # Such as products alone.
            return panel
        return panel.on_levels(wanted_levels([panel.tree], self.levels))


def as_names(names: Any) -> list[str]:
    """One name of a column, several or None, as a list."""
    if names is None:
        return []
    is_one = isinstance(names, str | pd.DataFrame | xr.Dataset) or not isinstance(names, Iterable)
    listed = [names] if is_one else list(names)
    for name in listed:
        if not isinstance(name, str | PathLike | int):
            raise XthiefError(f"Expected the name of a column, not a {type(name).__name__}.")
    return list(map(str, listed))


def _with_defaults(options: ReadOptions, like: Panel | None) -> ReadOptions:
    """The options, with a panel's own settings for those that are not given."""
    if like is None:
        return options
    defaults: dict[str, Any] = {
        "tz": setting(like.description, "timezone"),
        "aggregation": like.tree.aggregation,
        "cycle": like.cycle,
    }
    return replace(options, **{k: getattr(options, k) or x for k, x in defaults.items()})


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
        gains_levels = name in ("forecast", "observed", "errors") and wanted != (1,)
        if not gains_levels and not {"level", "node"} & set(data[name].dims):
            array = array.sel(level=1, drop=True)
        array.attrs = data[name].attrs
        arrays[name] = array.drop_vars("aggregation") if name == "exogenous" else array
    others = data.drop_vars([*arrays, "level", "position", "duration"], errors="ignore")
    return with_variables(data, {**arrays, **others.data_vars})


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
