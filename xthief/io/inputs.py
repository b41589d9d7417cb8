"""The inner readers: from whatever a user gives to arrays. They append to a list of findings."""

import logging
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, choose, listing, show
from xthief.findings import Finding
from xthief.io.arrays import length_of, to_dataset
from xthief.io.columns import SALES, Stated
from xthief.io.exogenous import (
    Regressor,
    doubts,
    from_files,
    from_long,
    from_objects,
    is_file,
    split_requests,
    stored_in,
    to_array,
)
from xthief.io.files import File, find_files
from xthief.io.keys import Keys, series_coords, series_dims
from xthief.io.long import LongFrame
from xthief.io.netcdf import in_chunks, is_netcdf
from xthief.io.options import READ_OPTIONS, ReadOptions
from xthief.io.panels import (
    array_tables,
    as_prices,
    completed,
    is_folded,
    open_stored,
    setting,
    with_zone,
)
from xthief.io.parsing.cells import words
from xthief.io.parsing.formats import parse_files, parse_frame
from xthief.io.parsing.tables import Table
from xthief.io.resolution import cycle_for, parse_step, shortest_gap
from xthief.io.select import Selection, Wanted, select
from xthief.io.writing import describe
from xthief.panel import aggregate
from xthief.panel.variables import hierarchies, result_of
from xthief.progress import log

_AMOUNT = re.compile(
    rf"\b({SALES}|amount|volume|quantity|unit|order|demand|consumption|production|generation|"
    r"count|total)s?\b"
)
_CHOOSING = ("column", "observed", "experts", "levels", "chunks")


class Parsed:
    """What a user gave, parsed: as `tables`, or as a Dataset `data`, which may need no reading.

    `options` are those of `read_panel`, and `column`. A panel `like` gives their defaults.
    """

    def __init__(
        self,
        given: Any,
        options: Mapping[str, Any],
        findings: list[Finding],
        like: xr.DataArray | None = None,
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
        self.name, self.in_files = "The data", False
        self.is_table = isinstance(given, pd.DataFrame)
        """False for a Series or an array, whose names and empty rows are taken as they are."""
        self.tables: list[Table] = []
        self.data: xr.Dataset | None = None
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
        if len(files) == 1 and is_netcdf(files[0]):
            self.data = open_stored(
                files[0],
                self.stated,
                self.findings,
                experts=self.experts,
                levels=self.levels,
                chunks=self.chunks,
            )
        else:
            self.tables, self.is_table = parse_files(files, self.options, self.findings), True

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
        keys = [*stated.keys, *Keys.of_array(self.like).identifying]
        return LongFrame(tables, replace(stated, values=values, keys=keys, **how))

    def dataset(
        self, long: LongFrame, selection: Selection, options: ReadOptions | None = None
    ) -> xr.Dataset:
        """The arrays of a selection. The dimensions of a Dataset stay dimensions."""
        axes = () if self.data is None else self.data.dims
        return to_dataset(long, selection, options or long.options, self.like, axes)


def read_inputs(
    source: Any,
    exogenous: Any = None,
    *,
    findings: list[Finding],
    like: xr.Dataset | xr.DataArray | None = None,
    forecasts: bool | Collection[str] = False,
    **options: Any,
) -> tuple[xr.Dataset, xr.DataArray | None]:
    """Read what is to be forecast, and its regressors.

    Parameters
    ----------
    source
        Files, a pandas object, an xarray object along `time`, or None. One that is already folded
        into days passes through.
    exogenous
        Names of the source's columns, files, pandas or xarray objects, or containers of these.
    like
        A panel that they will be added to. It gives the time zone, the cycle, the aggregation and
        the labels of the series. Finer periods are merged into its own, and coarser ones are kept.
    forecasts
        Whether a table's other columns may be experts, or the experts that it must have for that.
    **options
        `column`, and those of `read_panel`.

    Returns
    -------
    data : Dataset
        `observed`, and any `forecast` and `product_forecast`. Empty without a source.
    regressors : DataArray or None
        (regressor, [horizon,] [series,] position, day), on their own days, with `lead`.
    """
    data, regressors = gather(source, exogenous, findings, like, forecasts, options)
    if not regressors:
        return data, None
    templates = [x for x in map(template_of, (like, data)) if x is not None]
    if not templates:
        raise XthiefError("Regressors need prices or forecasts to go with. Give those first.")
    return data, to_array(regressors, _with_series_of(*templates), findings)


def gather(
    given: Any,
    exogenous: Any,
    findings: list[Finding],
    like: xr.Dataset | xr.DataArray | None,
    forecasts: bool | Collection[str],
    options: Mapping[str, Any],
) -> tuple[xr.Dataset, list[Regressor]]:
    """`read_inputs`, with each regressor still at its own step."""
    source = Parsed(given, options, findings, template_of(like))
    names, objects = split_requests(exogenous)
    files = [name for name in names if given is None or is_file(name, source.headings)]
    columns = [str(name) for name in names if name not in files]
    wanted = _wanted(source, columns, forecasts, has_regressors=bool(names or objects))
    keys, prices, stored, beside = wanted.like, None, [], []
    if given is None:
        data = xr.Dataset()
    elif (folded := _as_it_is(source, wanted, has_files=bool(files))) is not None:
        data, keys = folded, Keys.of_array(template_of(folded))
    else:
        long = source.long(columns, forecasts=wanted.wants != "prices")
        selection = select(long, wanted)
        data = _hierarchies(source, long, selection)
        keys, prices = selection.keys, selection.periods
        stored = stored_in(source.folded, keys)
        beside = list(from_long(long, columns, keys, prices)) if columns else []
        if source.is_table and source.stated.tz is None and source.options.tz == "UTC":
            findings += _summer_time(long)

    # Files take the time zone of the prices. Only UTC says nothing of a market's own clock.
    zone, cycle = setting(data, "timezone"), setting(data, "cycle") or source.options.cycle
    tz = source.options.tz or (None if zone == "UTC" else zone)
    for_files = replace(source.options, tz=tz, cycle=cycle, borrowed=source.is_table)
    for_objects = ReadOptions(tz=source.stated.tz, cycle=cycle)
    read = [x for file in files for x in from_files(file, keys, prices, for_files, findings)]
    in_memory = from_objects(objects, None, keys, for_objects, findings)
    regressors = [*stored, *read, *beside, *in_memory]
    days = [x.indexes["day"] for x in (like, data) if x is not None and "day" in x.indexes]
    findings += doubts(regressors, days[0].append(days[1:]) if days else None)
    if (source.in_files or source.is_table) and log.isEnabledFor(logging.INFO):
        named = listing(dict.fromkeys(regressor.name for regressor in regressors), 10) or "none"
        log.info(describe(data) + ("" if "forecast" in data else f" Exogenous: {named}."))
    return data, regressors


def load_panel(given: Any, *, findings: list[Finding], **options: Any) -> xr.Dataset:
    """The inner `read_panel`."""
    source = Parsed(given, options, findings)
    observed, data = source.observed or source.column, source.data
    # A Dataset along time is read like a table if it is clear what its observations are.
    if data is not None and (
        is_folded(data) or not (observed or {"observed", "forecast"} & set(data))
    ):
        if observed or source.options.resolution is not None:
            option = "observed" if observed else "resolution"
            raise XthiefError(
                f"{option}= is for tables, but {source.name} is netCDF. Leave it out."
            )
        return data
    long = source.long(forecasts=True, zones=False)
    selection = select(long, Wanted("panel", observed, source.experts))
    data = completed(source.dataset(long, selection), source.levels, findings)
    chunked = in_chunks(data, source.chunks)
    chunked.encoding = data.encoding
    return chunked


def read_forecast(
    given: Any,
    name: str,
    *,
    findings: list[Finding],
    like: xr.Dataset | xr.DataArray | None = None,
    **options: Any,
) -> xr.Dataset:
    """The `forecast` and `product_forecast` of one expert, whatever the source calls its values.

    Among several experts it takes `column`, or else the one called `name`.
    """
    experts = as_names(options.get("column")) or None
    source = Parsed(given, options | {"experts": experts}, findings, template_of(like))
    data = source.folded
    if data is None:
        data = completed(_one_expert(source), None, findings)
    elif not {"forecast", "product_forecast"} & set(data):
        array = data["observed"] if list(data) == ["observed"] else result_of(data)
        data = array.to_dataset(
            name="product_forecast" if "product" in array.coords else "forecast"
        )
    data = data[[variable for variable in ("forecast", "product_forecast") if variable in data]]
    if "expert" not in data.dims:
        return data.drop_vars("expert", errors="ignore").expand_dims(expert=[name])
    known = list(data.indexes["expert"])
    fitting = [x for x in known if len(known) == 1 or str(x).casefold() == name.casefold()]
    if len(fitting) != 1:
        raise XthiefError(
            f"The source of {show(name)} must hold one series of forecasts, but has "
            f"{listing(known)}. Call the right one {show(name)}."
        )
    return data.sel(expert=fitting).assign_coords(expert=[name])


def read_values(
    path: File, like: xr.DataArray, *, findings: list[Finding], **options: Any
) -> xr.DataArray | xr.Dataset:
    """Values for a few nodes or products, such as fixed prices, on the clock of `like`.

    A file with both nodes and products gives a Dataset of the two.
    """
    source = Parsed(
        path, options | {"tz": setting(like, "timezone") or options.get("tz")}, findings, like
    )
    data = _one_expert(source) if source.folded is None else source.folded
    if source.is_table and (length := data.sizes.get("position")) not in (None, length_of(like)):
        raise XthiefError(
            f"The times of {path} make {length} periods a cycle, but the forecasts have "
            f'{length_of(like)}. Add a column "level" with the number of periods in each value.'
        )
    data = data.squeeze("expert", drop=True) if data.sizes.get("expert") == 1 else data
    arrays = list(data.values())
    if len(arrays) == 2 and sum("product" in array.dims for array in arrays) == 1:
        return data
    if len(arrays) != 1:
        raise XthiefError(f"{path} must hold one variable, not {listing(data.data_vars)}.")
    return arrays[0]


def _one_expert(source: Parsed) -> xr.Dataset:
    long = source.long(forecasts=True, zones=source.like is not None)
    wanted = Wanted("one expert", experts=source.experts, like=Keys.of_array(source.like))
    return source.dataset(long, select(long, wanted))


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


def template_of(data: xr.Dataset | xr.DataArray | None) -> xr.DataArray | None:
    """The array that shows a panel's clock and series, if it has any with periods."""
    if not isinstance(data, xr.Dataset):
        return data
    arrays = [data[name] for name in ("observed", "forecast") if name in data]
    return next(iter(arrays), None)


def _with_series_of(template: xr.DataArray, *others: xr.DataArray) -> xr.DataArray:
    """A template that also has the series that only the `others` have."""
    for other in others:
        dims = series_dims(other)
        if len(dims) == 1 and series_dims(template) == dims:
            shared = series_coords(template).keys() & series_coords(other).keys()
            both = [
                xr.Dataset(coords={key: x[key].variable for key in shared})
                for x in (template, other)
            ]
            labels = xr.concat(both, dims[0]).drop_duplicates(dims[0])
            bare = template.isel({dims[0]: 0}, drop=True)
            template = bare.expand_dims(dict(labels.sizes)).assign_coords(labels.coords)
        elif dims and not series_dims(template):
            template = other
    return template


def _with_defaults(options: ReadOptions, like: xr.DataArray | None) -> ReadOptions:
    """The options, with a panel's own settings for those that are not given."""
    if like is None:
        return options
    return replace(
        options,
        tz=options.tz or setting(like, "timezone"),
        aggregation=options.aggregation or setting(like, "aggregation") or "mean",
        cycle=options.cycle or setting(like, "cycle") or "day",
    )


def _wanted(
    source: Parsed, columns: list[str], forecasts: bool | Collection[str], *, has_regressors: bool
) -> Wanted:
    """`column` and regressors ask for prices, and `observed` and `experts` for a panel."""
    wanted = Wanted(
        "either" if forecasts and not (source.column or has_regressors) else "prices",
        observed=source.column or source.observed,
        experts=source.experts or None,
        regressors=columns,
        required_experts=() if isinstance(forecasts, bool) else forecasts,
        like=Keys.of_array(source.like),
        only_known_zones=source.in_files,
        short_zones=has_regressors,
    )
    if not (source.observed or source.experts):
        return wanted
    if wanted.wants == "prices" and source.folded is None:
        raise XthiefError(
            "The source is read as prices, not as a panel of forecasts. Leave out observed= and "
            "experts=, and name the prices as column=."
        )
    return replace(wanted, wants="panel")


def _as_it_is(source: Parsed, wanted: Wanted, *, has_files: bool) -> xr.Dataset | None:
    """A source that is already folded, unless it has to be taken apart like a table."""
    data, stated = source.folded, source.stated
    if data is None or wanted.observed or wanted.regressors or stated.resolution:
        return None
    if not {"observed", "forecast"} & set(data):
        if len(arrays := list(hierarchies(data).values())) > 1:
            return None
        data = xr.Dataset({"observed": arrays[0]}, attrs=data.attrs)
    unused = [x for x in READ_OPTIONS if getattr(stated, x) and x not in ("aggregation", "cycle")]
    if unused and not (source.in_files or has_files):
        raise XthiefError(f"{unused[0]}= is for reading files and time series, and none is given.")
    if source.in_files and source.options.zone and "timezone" not in data.coords:
        data = with_zone(data, source.options.zone, source.findings)
    return as_prices(data, stated, source.levels)


def _hierarchies(source: Parsed, long: LongFrame, selection: Selection) -> xr.Dataset:
    """A panel if there are experts, and otherwise the whole hierarchy of the observations."""
    options, frame = long.options, selection.periods
    if frame is None or (selection.rows["role"] == "expert").any():
        return completed(source.dataset(long, selection), source.levels, long.findings)
    if source.is_table:
        frame = frame.dropna(how="all")
        step = parse_step(options.resolution) if options.resolution else shortest_gap(frame.index)
        if not options.aggregation and (options.cycle or cycle_for(step)) != "day":
            is_amount = _is_amount(selection.rows["name"].iloc[0], Path(source.name).stem)
            options = replace(options, aggregation="sum" if is_amount else "mean")
            log.info(f"Blocks are {options.aggregation}s. Set that with aggregation=.")
    data = source.dataset(long, selection._replace(periods=frame), options)
    if frame.index.nlevels > 1:
        data = completed(data, None, long.findings)
    observed = data["observed"]
    prices = aggregate(observed, levels=source.levels).assign_attrs(observed.attrs).to_dataset()
    prices.encoding = data.encoding
    return prices


def _is_amount(column: str, file: str) -> bool:
    """Whether a series is named like something that adds up, and not like a price or a rate."""
    names = f"{words(column)} {words(file)}"
    return bool(_AMOUNT.search(names)) and not re.search(r"\b(price|rate|mean|average)", names)


def _summer_time(long: LongFrame) -> list[Finding]:
    """A panel that began in winter takes the +00:00 of Lisbon and London for UTC."""
    written = (part.written.offset for part in long.parts if part.when)
    offsets = {x for offsets in written for x in pd.Series(offsets).dropna().unique()}
    if offsets not in ({3_600}, {0, 3_600}):
        return []
    detail = (
        f"The panel's days are those of UTC, but {long.name} has times at +01:00, as Lisbon and "
        "London do in summer. Their days start an hour before the panel's. To follow the market, "
        'make the panel again with tz="Europe/Lisbon".'
    )
    return [Finding("summer time", detail, long.name)]
