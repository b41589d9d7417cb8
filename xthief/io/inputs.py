"""The inner readers: from whatever a user gives to panels. They append to a list of findings."""

import logging
import re
from collections.abc import Collection, Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, listing, show
from xthief.findings import Finding
from xthief.io.arrays import without_empty_experts
from xthief.io.columns import SALES
from xthief.io.exogenous import (
    Regressor,
    check_files,
    from_files,
    from_long,
    from_objects,
    is_file,
    split_requests,
    stored_in,
    to_panels,
)
from xthief.io.files import File
from xthief.io.keys import Keys
from xthief.io.long import LongFrame
from xthief.io.migration import with_fetched_leads
from xthief.io.netcdf import in_chunks
from xthief.io.options import READ_OPTIONS, ReadOptions
from xthief.io.panels import (
    Parsed,
    adjusted,
    as_names,
    as_prices,
    is_folded,
    panel_like,
    rebuilt,
    setting,
)
from xthief.io.parsing.cells import words
from xthief.io.resolution import cycle_for, parse_step, shortest_gap
from xthief.io.select import Selection, Wanted, select
from xthief.io.writing import describe
from xthief.panel import Panel
from xthief.panel.axes import on_series
from xthief.panel.clock import Clock
from xthief.panel.variables import hierarchies, result_of
from xthief.progress import log

_AMOUNT = re.compile(
    rf"\b({SALES}|amount|volume|quantity|unit|order|demand|consumption|production|generation|"
    r"count|total)s?\b"
)


class Gathered(NamedTuple):
    """What the sources hold."""

    data: xr.Dataset
    """The main source as it was read, before its check. Empty without one."""
    panel: Panel | None
    regressors: list[Regressor]
    """Each at its own step."""


def read_inputs(
    source: Any,
    exogenous: Any = None,
    *,
    findings: list[Finding],
    like: Panel | None = None,
    forecasts: bool | Collection[str] = False,
    without: Collection[str] = (),
    **options: Any,
) -> tuple[Panel | None, list[Panel]]:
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
    without
        The variables and dimensions of a Dataset that are not needed.
    **options
        `column`, and those of `read_panel`.

    Returns
    -------
    panel : Panel or None
        The observations, and any forecasts and quotes. None if the source has none of these.
    regressors : list of Panel
        One for each name, on its own days, for `Panel.merge`.
    """
    parsed = Parsed(source, options, findings, like)
    _, panel, regressors = gather(parsed, exogenous, forecasts=forecasts, without=without)
    if not regressors:
        return panel, []
    if like is None:
        like = panel
    elif panel is not None:
        like = on_series(like, like.series.union(panel.series))
    if like is None:
        raise XthiefError("Regressors need prices or forecasts to go with. Give those first.")
    return panel, to_panels(regressors, like, findings)


def gather(
    source: Parsed,
    exogenous: Any,
    *,
    forecasts: bool | Collection[str] = False,
    without: Collection[str] = (),
    rebuild: bool = False,
) -> Gathered:
    """`read_inputs` before it folds the regressors. `rebuild` replaces any blocks of the prices."""
    findings, is_empty = source.findings, source.data is None and not source.tables
    source.data = None if source.data is None else with_fetched_leads(source.data)
    names, objects = split_requests(exogenous)
    files = [name for name in names if is_empty or is_file(name, source.headings)]
    columns = [str(name) for name in names if name not in files]
    wanted = _wanted(source, columns, forecasts, has_regressors=bool(names or objects))
    keys, prices, stored, beside = wanted.like, None, [], []
    if is_empty:
        data, panel = xr.Dataset(), None
    elif (folded := _as_it_is(source, wanted, has_files=bool(files))) is not None:
        data, panel = folded, _stored_panel(source, folded, without, rebuild)
        keys = Keys.of_panel(panel)
    else:
        long = source.long(columns, forecasts=wanted.wants != "prices")
        selection = select(long, wanted)
        data, panel = _selected_panel(source, long, selection)
        keys, prices = selection.keys, selection.periods
        stored = stored_in(source.folded, keys)
        beside = list(from_long(long, columns, keys, prices)) if columns else []
        # To name a regressor that comes too late is to ask for it.
        late = {x.name for x in stored if x.values.coords.get("lead") == 0}
        beside = [replace(x, lead=1) if x.name in late else x for x in beside]
        if source.is_table and source.stated.tz is None and source.options.tz == "UTC":
            _refuse_summer_time(long)

    # Files take the time zone of the prices. Only UTC says nothing of a market's own clock.
    zone, cycle = setting(data, "timezone"), setting(data, "cycle") or source.options.cycle
    tz = source.options.tz or (None if zone == "UTC" else zone)
    for_files = replace(source.options, tz=tz, cycle=cycle, borrowed=source.is_table)
    for_objects = ReadOptions(tz=source.stated.tz, cycle=cycle)
    read = [x for file in files for x in from_files(file, keys, prices, for_files, findings)]
    in_memory = from_objects(objects, None, keys, for_objects, findings)
    regressors = [*stored, *read, *beside, *in_memory]
    days = [x.days for x in (source.like, panel) if x is not None]
    check_files(regressors, days[0].append(days[1:]) if days else None)
    if (source.in_files or source.is_table) and log.isEnabledFor(logging.INFO):
        named = listing(dict.fromkeys(regressor.name for regressor in regressors), 10) or "none"
        log.info(describe(data) + ("" if "forecast" in data else f" Exogenous: {named}."))
    return Gathered(data, panel, regressors)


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
        if not (source.needs_levels or source.took_zone):
            return data
        levels = source.levels if source.needs_levels else np.unique(data.get("level", 1))
        return adjusted(data, levels, source.took_zone, findings)
    long = source.long(forecasts=True, zones=False)
    data = source.dataset(long, select(long, Wanted("panel", observed, source.experts)))
    panel = source.panel(without_empty_experts(data, findings), by_clock=True, check_blocks=False)
    whole = source.with_levels(panel).to_dataset()[list(data)]
    if "position" not in data.dims:  # Products alone have no blocks.
        whole = whole.drop_vars("aggregation")
    whole = in_chunks(whole.transpose(*panel.series.sizes, ...), source.chunks)
    whole.attrs, whole.encoding = {}, data.encoding
    return whole


def read_forecast(
    given: Any,
    name: Hashable,
    *,
    findings: list[Finding],
    like: Panel | None = None,
    **options: Any,
) -> Panel:
    """The forecasts and quotes of one expert, whatever the source calls its values.

    Among several experts it takes `column`, or else the one called `name`.
    """
    experts = as_names(options.get("column")) or None
    source = Parsed(given, options | {"experts": experts}, findings, like)
    data, by_clock = source.folded, source.took_zone
    if data is None:
        data, by_clock = without_empty_experts(_one_expert(source), findings), True
    elif not {"forecast", "product_forecast"} & set(data):
        array = data["observed"] if list(data) == ["observed"] else result_of(data)
        data = array.to_dataset(
            name="product_forecast" if "product" in array.coords else "forecast"
        )
    data = data[[variable for variable in ("forecast", "product_forecast") if variable in data]]
    if "expert" not in data.dims:
        data = data.drop_vars("expert", errors="ignore").expand_dims(expert=[name])
    known = list(data.indexes["expert"])
    fitting = [x for x in known if len(known) == 1 or str(x).casefold() == str(name).casefold()]
    if len(fitting) != 1:
        raise XthiefError(
            f"The source of {show(name)} must hold one series of forecasts, but has "
            f"{listing(known)}. Call the right one {show(name)}."
        )
    return source.panel(data.sel(expert=fitting).assign_coords(expert=[name]), by_clock=by_clock)


def read_values(
    path: File, like: xr.DataArray, *, findings: list[Finding], **options: Any
) -> xr.DataArray | xr.Dataset:
    """Values for a few nodes or products, such as fixed prices, on the clock of `like`.

    A file with both nodes and products gives a Dataset of the two.
    """
    tz, panel = setting(like, "timezone") or options.get("tz"), panel_like(like)
    assert panel is not None
    source = Parsed(path, options | {"tz": tz}, findings, panel)
    data = _one_expert(source) if source.folded is None else source.folded
    length = data.sizes.get("position", panel.tree.length)
    if source.is_table and length != panel.tree.length:
        raise XthiefError(
            f"The times of {path} make {length} periods a cycle, but the forecasts have "
            f'{panel.tree.length}. Add a column "level" with the number of periods in each value.'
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
    wanted = Wanted("one expert", experts=source.experts, like=Keys.of_panel(source.like))
    return source.dataset(long, select(long, wanted))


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
        like=Keys.of_panel(source.like),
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
    stated = source.stated
    if source.folded is None or wanted.observed or wanted.regressors or stated.resolution:
        return None
    is_panel = {"observed", "forecast"} & set(source.folded)
    if not is_panel and len(hierarchies(source.folded)) > 1:
        return None
    unused = [x for x in READ_OPTIONS if getattr(stated, x) and x not in ("aggregation", "cycle")]
    if unused and not (source.in_files or has_files):
        raise XthiefError(f"{unused[0]}= is for reading files and time series, and none is given.")
    if source.in_files and source.options.zone:
        source.take_zone(source.options.zone)
    data = source.folded
    if not is_panel:
        (array,) = hierarchies(data).values()
        data = xr.Dataset({"observed": array}, attrs=data.attrs)
    return as_prices(data, stated)


def _stored_panel(
    source: Parsed, data: xr.Dataset, without: Collection[str], rebuild: bool
) -> Panel | None:
    """The panel of a folded source. Prices alone get new blocks if an option concerns these."""
    if "forecast" not in data and (source.stated.aggregation or source.levels is not None):
        rebuild = True
    data = data.drop_dims(without, errors="ignore").drop_vars(without, errors="ignore")
    data.encoding = {name: x for name, x in data.encoding.items() if name not in without}
    if not {"observed", "forecast"} & set(data):
        return None
    panel = source.panel(data, by_clock=source.took_zone, check_blocks=not rebuild)
    if source.stated.cycle and setting(data, "cycle") != setting(source.data, "cycle"):
        Clock.of_length(source.stated.cycle, panel.tree.length, None)  # The positions must fit it.
    if rebuild:
        return rebuilt(panel, source.levels)
    return source.with_levels(panel) if source.needs_levels else panel


def _selected_panel(
    source: Parsed, long: LongFrame, selection: Selection
) -> tuple[xr.Dataset, Panel]:
    """The arrays of a selection, and their panel. Prices alone get their whole hierarchy."""
    options, frame = long.options, selection.periods
    if frame is None or (selection.rows["role"] == "expert").any():
        data = without_empty_experts(source.dataset(long, selection), long.findings)
        return data, source.with_levels(source.panel(data, by_clock=True))
    if source.is_table:
        frame = frame.dropna(how="all")
    step = parse_step(options.resolution) if options.resolution else shortest_gap(frame.index)
    if not options.aggregation and (options.cycle or cycle_for(step)) != "day":
        is_amount = _is_amount(selection.rows["name"].iloc[0], Path(source.name).stem)
        options = replace(options, aggregation="sum" if is_amount else "mean")
        log.info(f"Blocks are {options.aggregation}s. Set that with aggregation=.")
    data = source.dataset(long, selection._replace(periods=frame), options)
    # Times have given their durations already, but rows of levels and positions have not.
    prices = source.panel(data, by_clock=frame.index.nlevels > 1, check_blocks=False)
    return data, rebuilt(prices, source.levels)


def _is_amount(column: str, file: str) -> bool:
    """Whether a series is named like something that adds up, and not like a price or a rate."""
    names = f"{words(column)} {words(file)}"
    return bool(_AMOUNT.search(names)) and not re.search(r"\b(price|rate|mean|average)", names)


def _refuse_summer_time(long: LongFrame) -> None:
    """A panel that began in winter takes the +00:00 of Lisbon and London for UTC."""
    written = (part.written.offset for part in long.parts if part.when)
    offsets = {x for offsets in written for x in pd.Series(offsets).dropna().unique()}
    if offsets in ({3_600}, {0, 3_600}):
        raise XthiefError(
            f"The panel's days are those of UTC, but {long.name} has times at +01:00, as Lisbon "
            "and London do in summer. Their days start an hour before the panel's. To follow the "
            'market, make the panel again with tz="Europe/Lisbon". To keep to UTC, pass tz="UTC".'
        )
