"""The inner readers: from whatever a user gives to arrays. They append to a list of findings."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, Self

import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, choose, listing, show
from xthief.findings import Finding
from xthief.io import exogenous as regressors_in
from xthief.io.arrays import length_of, to_dataset
from xthief.io.columns import SALES, Stated
from xthief.io.exogenous import Regressor
from xthief.io.files import File, find_files
from xthief.io.keys import Keys, series_coords, series_dims
from xthief.io.long import LongFrame
from xthief.io.netcdf import in_chunks, is_netcdf
from xthief.io.options import READ_OPTIONS, ReadOptions
from xthief.io.panels import array_tables, completed, is_folded, open_stored, with_zone
from xthief.io.parsing.cells import words
from xthief.io.parsing.formats import parse_files, parse_frame
from xthief.io.parsing.tables import Table
from xthief.io.resolution import cycle_for, parse_step, shortest_gap
from xthief.io.select import Request, Selection, select
from xthief.io.writing import describe
from xthief.panel import aggregate
from xthief.panel.clock import Clock
from xthief.panel.variables import hierarchies, result_of
from xthief.progress import log

_AMOUNT = re.compile(
    rf"\b({SALES}|amount|volume|quantity|unit|order|demand|consumption|production|generation|"
    r"count|total)s?\b"
)
_CHOOSING = ("column", "observed", "experts", "levels", "chunks")
_SETTINGS = ("aggregation", "cycle")


@dataclass(frozen=True)
class Source:
    """What a user gave, parsed: as tables, or as a Dataset that may need no more reading."""

    name: str
    options: ReadOptions
    tables: list[Table] = field(default_factory=list)
    stated: Stated = field(default_factory=Stated)
    data: xr.Dataset | None = None
    in_files: bool = False
    is_table: bool = False
    """False for a Series or an array, whose names and empty rows are taken as they are."""

    @classmethod
    def of(cls, given: Any, options: ReadOptions, findings: list[Finding], **opening: Any) -> Self:
        """Parse files or a pandas object. `opening` is for `open_stored`."""
        if isinstance(given, xr.DataArray):
            is_named = (
                given.name is not None and given.name not in given.coords and not is_folded(given)
            )
            return cls(
                "The array",
                options,
                data=given.to_dataset(name=given.name if is_named else "observed"),
            )
        if isinstance(given, xr.Dataset):
            return cls("The Dataset", options, data=given)
        if isinstance(given, pd.Series):
            column = "observed" if given.name is None else str(given.name)
            frame = given.to_frame(column)
            frame = (
                frame.rename_axis("time")
                if frame.index.nlevels == 1 and frame.index.dtype.kind not in "iu"
                else frame
            )
            table = replace(parse_frame("The series", frame, options, findings), stamps="start")
            return cls(table.name, options, [table], Stated(values=list(table.titles)[-1:]))
        if isinstance(given, pd.DataFrame):
            table = parse_frame("The DataFrame", given, options, findings)
            return cls(table.name, options, [table], is_table=True)
        files = find_files(given)
        if len(files) == 1 and is_netcdf(files[0]):
            data = open_stored(files[0], options, findings, **opening)
            return cls(str(files[0]), options, data=data, in_files=True)
        tables = parse_files(files, options, findings)
        return cls(str(files[0]), options, tables, in_files=True, is_table=True)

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

    def long(
        self,
        findings: list[Finding],
        values: Iterable[str] = (),
        keys: Iterable[str] = (),
        **how: bool,
    ) -> LongFrame:
        """Its series. `values`, `keys` and `how` are as in `Stated`."""
        tables, stated = self.tables, self.stated
        if self.data is not None:
            tables, stated = array_tables(self.name, self.data, self.options, findings)
        stated = replace(
            stated, values=[*stated.values, *values], keys=[*stated.keys, *keys], **how
        )
        return LongFrame.of(tables, stated)


class Inputs(NamedTuple):
    """A source and its regressors, before these are brought to its clock."""

    data: xr.Dataset
    regressors: list[Regressor]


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
        Names of the source's columns, files, pandas or xarray objects, or lists and mappings of them.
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
        (regressor, [horizon,] [series,] position, day), on their own days, with the coordinate `lead`.
    """
    data, regressors = gather(source, exogenous, findings, like, forecasts, options)
    if not regressors:
        return data, None
    templates = [x for x in map(template_of, (like, data)) if x is not None]
    if not templates:
        raise XthiefError("Regressors need prices or forecasts to go with. Give those first.")
    return data, regressors_in.to_array(regressors, _with_series_of(*templates), findings)


def gather(
    given: Any,
    exogenous: Any,
    findings: list[Finding],
    like: xr.Dataset | xr.DataArray | None,
    forecasts: bool | Collection[str],
    options: dict[str, Any],
) -> Inputs:
    """`read_inputs`, with each regressor still at its own step."""
    template = template_of(like)
    choices, stated = _split_options(options)
    reading = _with_defaults(stated, template)
    names, objects = regressors_in.split_requests(exogenous)
    data, keys, prices, beside, source = xr.Dataset(), Keys.of(template), None, [], None
    files: Sequence[File] = names
    if given is not None:
        opening = {key: choices.get(key) for key in ("experts", "levels", "chunks")}
        source = Source.of(given, replace(reading, **_as_given(given, stated)), findings, **opening)
        files = [name for name in names if regressors_in.is_file(name, source.headings)]
        columns = [str(name) for name in names if name not in files]
        request = _request(choices, columns, bool(names or objects), forecasts, keys, source)
        if (data := _as_it_is(source, request, choices, bool(files))) is not None:
            if source.in_files and reading.zone and "timezone" not in data.coords:
                data = with_zone(data, reading.zone, findings)
            keys = Keys.of(template_of(data))
        else:
            source = replace(source, options=reading)
            long = source.long(
                findings,
                [*request.observed, *(request.experts or ()), *columns],
                keys.identifying,
                quotes=request.wants != "prices",
            )
            selection = select(long, request)
            data = _from_selection(source, long, selection, template, choices.get("levels"))
            keys, prices = selection.keys, selection.periods
            if columns:
                beside = list(regressors_in.from_long(long, columns, keys, prices))
            if source.is_table and stated.tz is None and reading.tz == "UTC":
                findings += _summer_time(long)
        # Options that were given for a table reach other files only where those are unclear.
        zone = data["timezone"].item() if "timezone" in data.coords else None
        tz = reading.tz or (zone if zone != "UTC" else None)
        reading = replace(reading, tz=tz, borrowed=source.is_table)

    reading = replace(reading, cycle=_setting(data, "cycle") or reading.cycle)
    found = [
        x for file in files for x in regressors_in.from_files(file, keys, prices, reading, findings)
    ]
    found += beside
    # An object's own time zone and index need no options.
    found += regressors_in.from_objects(
        objects, None, keys, ReadOptions(tz=stated.tz, cycle=reading.cycle), findings
    )
    days = [x.indexes["day"] for x in (like, data) if x is not None and "day" in x.indexes]
    findings += regressors_in.doubts(found, days[0].append(days[1:]) if days else None)
    if source is not None and (source.in_files or source.is_table):
        named = listing(dict.fromkeys(regressor.name for regressor in found), 10) or "none"
        log.info(describe(data) + ("" if "forecast" in data else f" Exogenous: {named}."))
    return Inputs(data, found)


def load_panel(source: Any, *, findings: list[Finding], **options: Any) -> xr.Dataset:
    """The inner `read_panel`."""
    choices, reading = _split_options(options)
    experts, levels, chunks = (choices.get(key) for key in ("experts", "levels", "chunks"))
    parsed = Source.of(source, reading, findings, experts=experts, levels=levels, chunks=chunks)
    observed = as_names(choices.get("observed") or choices.get("column"))
    if parsed.data is not None and (
        parsed.folded is not None or not _has_roles(parsed.data, observed)
    ):
        if observed or reading.resolution is not None:
            option = "observed" if observed else "resolution"
            raise XthiefError(
                f"{option}= is for tables, but {parsed.name} is netCDF. Leave it out."
            )
        return parsed.data
    long = parsed.long(findings, [*observed, *(experts or ())], quotes=True)
    selection = select(long, Request("panel", observed, experts, like=Keys(axes=_axes(parsed))))
    data = in_chunks(
        completed(to_dataset(long, selection, _options_of(long)), levels, findings), chunks
    )
    data.encoding["observed_columns"] = _headings(selection)
    return data


def read_forecast(
    source: Any,
    name: str,
    *,
    findings: list[Finding],
    like: xr.Dataset | xr.DataArray | None = None,
    **options: Any,
) -> xr.Dataset:
    """The `forecast` and `product_forecast` of one expert, whatever the source calls its values.

    Among several experts it takes `column`, or else the one called `name`.
    """
    data = _one_expert(source, template_of(like), findings, options)
    if "expert" not in data.dims:
        data = data.drop_vars("expert", errors="ignore")
        arrays = [data[x] for x in ("forecast", "product_forecast") if x in data]
        arrays = arrays or [data["observed"] if list(data) == ["observed"] else result_of(data)]
        variables = {"product_forecast" if "product" in x.coords else "forecast": x for x in arrays}
        data = xr.Dataset(variables).expand_dims(expert=[name])
    known = list(data.indexes["expert"])
    fitting = [x for x in known if len(known) == 1 or str(x).casefold() == name.casefold()]
    if len(fitting) != 1:
        raise XthiefError(
            f"The source of {show(name)} must hold one series of forecasts, but has "
            f"{listing(known) or 'none'}. Call the right one {show(name)}."
        )
    kept = [variable for variable in ("forecast", "product_forecast") if variable in data]
    if not kept:
        data, kept = xr.Dataset({"forecast": data[next(iter(data))]}), ["forecast"]
    return data[kept].sel(expert=fitting).assign_coords(expert=[name])


def read_values(
    path: File, like: xr.DataArray, *, findings: list[Finding], **options: Any
) -> xr.DataArray | xr.Dataset:
    """Values for a few nodes or products, such as fixed prices, on the clock of `like`.

    A file with both nodes and products gives a Dataset of the two.
    """
    zone = _setting(like, "timezone")
    data = _one_expert(
        path, like, findings, options | ({"tz": zone} if zone else {}), complete=False
    )
    if (length := data.sizes.get("position", length_of(like))) != length_of(like):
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


def _one_expert(
    given: Any,
    like: xr.DataArray | None,
    findings: list[Finding],
    options: dict[str, Any],
    *,
    complete: bool = True,
) -> xr.Dataset:
    choices, stated = _split_options(options)
    reading, keys = _with_defaults(stated, like), Keys.of(like)
    experts = as_names(choices.get("column")) or None
    source = Source.of(
        given, replace(reading, **_as_given(given, stated)), findings, experts=experts
    )
    if source.folded is not None:
        return source.folded
    source = replace(source, options=reading)
    long = source.long(findings, experts or (), keys.identifying, quotes=True)
    keys = replace(keys, axes=[*keys.axes, *_axes(source)])
    selection = select(long, Request("one expert", experts=experts, like=keys))
    data = to_dataset(long, selection, _options_of(long), like)
    return completed(data, None, findings) if complete else data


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
            template = bare.expand_dims({dims[0]: labels.sizes[dims[0]]}).assign_coords(
                labels.coords
            )
        elif dims and not series_dims(template):
            template = other
    return template


def _setting(data: xr.Dataset | xr.DataArray | None, name: str) -> Any:
    return None if data is None or name not in data.coords else str(data[name].values.flat[0])


def _split_options(options: dict[str, Any]) -> tuple[dict[str, Any], ReadOptions]:
    """The options that choose what to read, and those that say how."""
    for name in options:
        choose("option", name, dict.fromkeys([*_CHOOSING, *READ_OPTIONS]))
    choices = {name: options[name] for name in _CHOOSING if options.get(name) is not None}
    if "experts" in choices:
        choices["experts"] = as_names(choices["experts"])
    return choices, ReadOptions(**{name: options.get(name) for name in READ_OPTIONS})


def _with_defaults(options: ReadOptions, like: xr.DataArray | None) -> ReadOptions:
    """The options, with a panel's own settings for those that are not given."""
    if like is None:
        return options
    return replace(
        options,
        tz=options.tz or _setting(like, "timezone"),
        aggregation=options.aggregation or _setting(like, "aggregation") or "mean",
        cycle=options.cycle or _setting(like, "cycle") or "day",
    )


def _as_given(source: Any, stated: ReadOptions) -> dict[str, Any]:
    """An array or a netCDF file has settings of its own, which a panel's must not replace."""
    if not isinstance(source, xr.Dataset | xr.DataArray):
        if isinstance(source, pd.Series | pd.DataFrame) or not is_netcdf(find_files(source)[0]):
            return {}
    return {name: getattr(stated, name) for name in ("tz", *_SETTINGS)}


def _request(
    choices: dict[str, Any],
    columns: list[str],
    has_regressors: bool,
    forecasts: bool | Collection[str],
    like: Keys,
    source: Source,
) -> Request:
    """`column` and regressors ask for prices, and `observed` and `experts` for a panel."""
    column, observed = as_names(choices.get("column")), as_names(choices.get("observed"))
    experts = choices.get("experts") or None
    wants: Any = "either" if forecasts and not (column or has_regressors) else "prices"
    if observed or experts:
        if wants == "prices" and source.folded is None:
            raise XthiefError(
                "The source is read as prices, not as a panel of forecasts. Leave out observed= "
                "and experts=, and name the prices as column=."
            )
        wants = "panel"
    return Request(
        wants,
        column or observed,
        experts,
        columns,
        required_experts=() if isinstance(forecasts, bool) else forecasts,
        like=replace(like, axes=[*like.axes, *_axes(source)]),
        only_known_zones=source.in_files,
        short_zones=has_regressors,
    )


def _axes(source: Source) -> list[str]:
    """The dimensions of an array stay dimensions."""
    return [] if source.data is None else list(map(str, source.data.dims))


def _has_roles(data: xr.Dataset, observed: list[str]) -> bool:
    """Whether a Dataset along time can be read as a panel. Any other is returned as it is."""
    return bool(observed or {"observed", "forecast"} & set(data))


def _as_it_is(
    source: Source, request: Request, choices: dict[str, Any], has_files: bool
) -> xr.Dataset | None:
    """A source that is already folded, unless some of its series are to be picked."""
    data, options = source.folded, source.options
    if data is None or request.observed or request.regressors:
        return None
    if not {"observed", "forecast"} & set(data):
        if len(arrays := hierarchies(data)) > 1:
            return None
        data = xr.Dataset({"observed": next(iter(arrays.values()))}, attrs=data.attrs)
    given = [name for name in READ_OPTIONS if getattr(options, name) and name not in _SETTINGS]
    if "resolution" in given and source.in_files and "forecast" not in data:
        return None
    if "resolution" in given or (given and not source.in_files and not has_files):
        raise XthiefError(
            f"{given[0] if 'resolution' not in given else 'resolution'}= is for time series and tables, but "
            f"{source.name[:1].lower() + source.name[1:] if not source.in_files else source.name} is already folded into days. Leave it out."
        )
    if options.cycle is not None and options.cycle != (cycle := _setting(data, "cycle") or "day"):
        if {"cycle", "timezone"} & set(data.coords):
            raise XthiefError(
                f'observed is already folded into {cycle}s, so cycle="{options.cycle}" does not '
                "fit. Pass its time series instead."
            )
        Clock.of_length(options.cycle, length_of(next(iter(hierarchies(data).values()))), None)
        data = data.assign_coords(cycle=options.cycle)
    if "forecast" in data:
        return data.assign_coords(aggregation=options.aggregation) if options.aggregation else data
    observed = data["observed"]
    if observed.sizes.get("expert", 1) > 1:
        raise XthiefError(
            f"observed holds several series: {listing(observed['expert'].values)}. "
            'Select one, or forecast each of them with .rename(expert="zone").'
        )
    data = data.squeeze("expert", drop=True) if "expert" in observed.dims else data
    if options.aggregation is None and "levels" not in choices:
        return data
    observed = aggregate(
        data["observed"], levels=choices.get("levels"), aggregation=options.aggregation
    )
    others = data.drop_vars(["observed", "level", "aggregation"], errors="ignore")
    return others.assign(observed=observed)


def _options_of(long: LongFrame) -> ReadOptions:
    """The options with the settings that the tables state."""
    return long.parts[0].table.options


def _headings(selection: Selection) -> list[str]:
    return list(dict.fromkeys(entry.written for entry in selection.entries("observed")))


def _from_selection(
    source: Source, long: LongFrame, selection: Selection, like: xr.DataArray | None, levels: Any
) -> xr.Dataset:
    """A panel if there are experts, and otherwise the whole hierarchy of the observations."""
    options, frame = _options_of(long), selection.periods
    if frame is None or selection.entries("expert"):
        data = completed(to_dataset(long, selection, options, like), levels, long.findings)
    else:
        if source.is_table and (frame := frame.dropna(how="all")).empty:
            raise XthiefError(f"{long.name} has no values. Check the export.")
        step = parse_step(options.resolution) if options.resolution else shortest_gap(frame.index)
        if (
            source.is_table
            and not options.aggregation
            and (options.cycle or cycle_for(step)) != "day"
        ):
            is_amount = _is_amount(frame.columns[0].name, Path(source.name).stem)
            options = replace(options, aggregation="sum" if is_amount else "mean")
            log.info(f"Blocks are {options.aggregation}s. Set that with aggregation=.")
        data = to_dataset(long, selection._replace(periods=frame), options, like)
        if frame.index.nlevels > 1:
            data = completed(data, None, long.findings)
        data = (
            aggregate(data["observed"], levels=levels)
            .assign_attrs(data["observed"].attrs)
            .to_dataset()
        )
    data.encoding["observed_columns"] = _headings(selection)
    return data


def _is_amount(column: str, file: str) -> bool:
    """Whether a series is named like something that adds up, and not like a price or a rate."""
    names = f"{words(column)} {words(file)}"
    return bool(_AMOUNT.search(names)) and not re.search(r"\b(price|rate|mean|average)", names)


def _summer_time(long: LongFrame) -> list[Finding]:
    """A panel that began in winter takes the +00:00 of Lisbon and London for UTC."""
    offsets: set[float] = set()
    for part in long.parts:
        if part.when and len(part.when.date) == 1:
            offsets |= set(pd.Series(part.table.times(part.when.date[0]).offset).dropna().unique())
    if offsets not in ({3_600}, {0, 3_600}):
        return []
    detail = (
        f"The panel's days are those of UTC, but {long.name} has times at +01:00, as Lisbon and "
        "London do in summer. Their days start an hour before the panel's. To follow the market, "
        'make the panel again with tz="Europe/Lisbon".'
    )
    return [Finding("summer time", detail, long.name)]
