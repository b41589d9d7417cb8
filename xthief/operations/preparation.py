"""Turn whatever `forecast` is given into a panel, and plan what its experts have yet to do."""

from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from datetime import timedelta, tzinfo
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any, Self, TypeAlias, TypedDict

import pandas as pd
import xarray as xr

from xthief.arrays import Floats
from xthief.evaluation.battery import Battery
from xthief.exceptions import XthiefError, choose, show, whole_number
from xthief.experts.backtest import options_for
from xthief.experts.calendars import Country
from xthief.experts.choices import BUILT_IN
from xthief.experts.plan import Plan
from xthief.experts.stale import on_priced_days, recorded_options
from xthief.findings import Finding
from xthief.io import read_inputs
from xthief.io.files import Files
from xthief.io.options import DateOrder, Duplicates, Mark, Stamps
from xthief.jobs import Workers
from xthief.operations.by_zone import fetch_morning, named_zones, within_price_limits
from xthief.operations.days import check_horizon, delivery_day, last_price, without_placeholders
from xthief.operations.panel_file import as_list, with_labels
from xthief.panel import Panel
from xthief.panel.aggregation import built_levels
from xthief.panel.axes import along_zone
from xthief.panel.calendar import days_with
from xthief.panel.clock import Cycle
from xthief.panel.groups import Groupings, listed_groupings
from xthief.panel.merging import Leads
from xthief.panel.settings import Bounds, Zones
from xthief.screening.screen import screen_regressors
from xthief.solver.hierarchy import Aggregation
from xthief.sources.feeds import EXAA
from xthief.uncertainty.intervals import check_probabilities

Source: TypeAlias = xr.Dataset | xr.DataArray | pd.Series | pd.DataFrame | Files
HISTORY = 728
"""From prices, the experts forecast at least this many past days, for the weights and intervals."""
# With regressors for the day, a forecast does without the prices of up to two days before it.
_LATE_DAYS = 3
# Screening and a short history's intervals also use so many days before the first forecast.
_LEAD_IN = 56


class SourceOptions(TypedDict, total=False):
    """How `forecast` and `publish` read their source, and fit experts to prices."""

    exogenous: Any
    experts: Any
    lead: Leads | None
    relative_to: str | None
    neighbours: bool | None
    country: Country | None
    column: str | Iterable[str] | None
    observed: str | None
    units: str | None
    cycle: Cycle | None
    levels: Iterable[int] | None
    aggregation: Aggregation | None
    resolution: str | timedelta | None
    tz: str | tzinfo | None
    time_column: str | None
    period_column: str | None
    stamps: Stamps | None
    date_order: DateOrder | None
    decimal: Mark | None
    duplicates: Duplicates | None
    encoding: str | None
    sheet: str | None


def are_names(value: object) -> bool:
    """Whether a value names files or columns, rather than holding data."""
    listed = value if isinstance(value, list | tuple) else [value]
    return bool(listed) and all(isinstance(one, str | PathLike) for one in listed)


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """The arguments of `forecast`, checked before any work."""

    day: Hashable | None
    horizon: int | None
    periods: int | None
    groups: Groupings | None
    quantiles: Floats
    samples: int | None
    battery: Battery | None
    window: int | None
    bounds: Bounds | None
    zones: Zones | Iterable[str] | None
    workers: Workers
    options: SourceOptions
    min_periods: int | None = None
    """That of a backtest whose experts are fitted again."""

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """Check the `locals()` of `forecast` or `publish`."""
        for name in ("horizon", "periods", "samples", "window"):
            if arguments[name] is not None:
                whole_number(name, arguments[name])
        if arguments["workers"] not in (None, "auto"):
            whole_number("workers", arguments["workers"])
        for name in arguments["options"]:
            choose("option", name, SourceOptions.__annotations__)
        given: dict[str, Any] = {x.name: arguments.get(x.name) for x in fields(cls)}
        given["quantiles"] = check_probabilities(given["quantiles"])
        if given["battery"] is not None:
            given["battery"] = Battery(given["battery"])
        return cls(**given)

    def option(self, name: str) -> Any:
        """One of the `options`, or None if it is not given or is empty."""
        value = self.options.get(name)
        return None if isinstance(value, tuple | list | dict) and not value else value

    def relative_to(self, name: str | None) -> Self:
        """The request with another value of that option."""
        options = self.options.copy()
        options["relative_to"] = name
        return replace(self, options=options)


def gathered(
    source: Source,
    request: Request,
    folder: Path | None,
    published: Panel | None,
    notes: list[Finding],
) -> tuple[Panel, Request, list[Finding]]:
    """Read or fetch, and merge. `published` has the labels of the series of earlier mornings.

    Returns a panel in memory, the request with what a fetch has settled, and that fetch's findings.
    """
    own = ("experts", "exogenous", "lead", "relative_to", "neighbours", "country", "units")
    reading = {name: request.option(name) for name in request.options if name not in own}
    findings: list[Finding] = []
    published = published if published is not None and published.series.sizes else None
    if zones := named_zones(source, folder):
        lead = request.option("lead")
        fetched = fetch_morning(
            zones,
            folder,
            notes,
            day=request.day,
            horizon=request.horizon or 1,
            resolution=reading.pop("resolution", None),
            neighbours=request.option("neighbours") is not False,
            asked_for=lead if isinstance(lead, Mapping) else (),
        )
        panel, day, findings = fetched
        request = replace(request, day=day, bounds=within_price_limits(request.bounds, fetched))
        if request.option("relative_to") in (None, EXAA):
            request = request.relative_to(EXAA if EXAA in panel.regressors["regressor"] else None)
        exogenous = request.option("exogenous")
        regressors = read_inputs(None, exogenous, findings=notes, like=panel, **reading)[1]
    else:
        panel, regressors = _read(source, request, reading | {"findings": notes}, published)
    merged = panel.merge(*regressors, lead=request.option("lead"))
    notes += merged.findings
    panel = with_labels(merged.panel, None, request.option("units"))
    panel = without_placeholders(panel.map(xr.DataArray.compute))
    if published is not None:
        panel = along_zone(panel)
    if (faults := _faults_of_reference(panel, request)) is not None:
        # The weights and intervals must then come from errors that were made without it too.
        others = panel.regressors.indexes["regressor"].drop(request.option("relative_to"))
        panel, request = panel.select(regressor=list(others)), request.relative_to(None)
        # A fetch has it only if it is usually there by now. A file may just be read early.
        findings += [x for x in faults if zones or x.kind != "late"]
        notes += [_too_early(x) for x in faults if not zones and x.kind == "late"]
    return panel, request, findings


def _read(
    source: Source, request: Request, reading: dict[str, Any], zones: Panel | None
) -> tuple[Panel, list[Panel]]:
    """The panel of a source and its regressors. `zones` has the labels of earlier mornings."""
    experts, exogenous = request.option("experts"), request.option("exogenous")
    # A download's other columns look like forecasts, but models that are asked for are fitted.
    named = as_list(experts) if are_names(experts) else []
    are_columns = not all(map(_is_model, named))
    if are_columns and not isinstance(source, xr.Dataset):
        reading["experts"] = named
    if request.groups is not None or request.periods is not None:
        reading["labels"] = list(chain(*listed_groupings(request.groups or [])))
    elif experts is None or are_columns:
        reading["forecasts"] = True
    elif named:
        # A table that has a column for each model that is named holds finished forecasts.
        reading["forecasts"] = named
    # In-sample errors are of no use to adaptive, and may not fit in memory.
    reading["without"] = ["lag"]
    read, regressors = read_inputs(source, exogenous, **reading)
    if read and zones:
        lost = zones.series.coords.keys() - {"series", *read.series.coords}
        if not along_zone(read).series.sizes or (lost and "lone_labels" in read.attrs):
            # One label is left of several, and a reader that is not told of them drops its key.
            read, regressors = read_inputs(source, exogenous, like=zones, **reading)
    return _for_a_morning(read, request), regressors


def _faults_of_reference(panel: Panel, request: Request) -> list[Finding] | None:
    """Why no series can use `relative_to` on the delivery day. None if any can."""
    name = request.option("relative_to")
    if panel.cycle != "day" or name not in panel.regressors.indexes["regressor"]:
        return None
    day = pd.DatetimeIndex([delivery_day(panel, request.day)])
    own = panel.select(regressor=[name]).reindex(day=panel.days.union(day), vintage=pd.Index([1]))
    sound, findings, _ = screen_regressors(
        own.with_layout(reference=name), explain=day, first_due=day[0]
    )
    share = sound.regressors.sel(day=day).isel(node=panel.tree.finest).notnull().mean("node")
    return None if (share >= 0.75).any() else findings


def _too_early(late: Finding) -> Finding:
    name, day = show(late.source), show(late.day)
    return replace(late, detail=f"{name} has no values for {day}, which is forecast without it.")


def _is_model(name: str) -> bool:
    return name == "auto" or name in BUILT_IN or ":" in name


def _for_a_morning(panel: Panel | None, request: Request) -> Panel:
    """Prices as they are, or a panel of finished forecasts with only the experts that are named."""
    if panel is None or panel.observed is None:
        raise XthiefError('A daily forecast needs a Dataset with "forecast" and "observed".')
    if not panel.experts:
        return panel
    for name in ("exogenous", "relative_to", "neighbours", "country"):
        if request.option(name) is not None and request.option(name) is not False:
            raise XthiefError(
                f"{name}= is for fitting experts to prices, but this is a panel of finished "
                "forecasts. Give it to backtest instead."
            )
    if (experts := request.option("experts")) is None:
        return panel
    known: dict[Any, Hashable] = {name: name for name in panel.experts}
    return panel.select(expert=[choose("expert", name, known) for name in as_list(experts)])


def planned(panel: Panel, day: pd.Timestamp, request: Request) -> tuple[Panel, Plan | None, slice]:
    """The panel on the days to learn from, any plan for its experts, and the span of that.

    The panel's `forecast_days` are those that are combined. A lead-in of prices comes before them.
    """
    if not panel.experts:
        return _from_prices(panel, day, request)
    options = recorded_options(panel)
    if options is not None and day not in days_with(panel.forecast[:, 0].notnull()):
        # A backtest stops where its regressors do, but the morning must not.
        span = slice(None, panel.clock.shift(day, options.longest - 1))
        with suppress(XthiefError):
            plan = Plan(on_priced_days(panel), options, tomorrow=True, until=span)
            plan.days(span)
            return _with_lead_in(panel, panel.forecast_days[0], None), plan, span
    return _with_lead_in(panel, panel.forecast_days[0], panel.forecast_days[-1]), None, slice(None)


def _with_lead_in(panel: Panel, first: Hashable, last: Hashable | None) -> Panel:
    start = panel.days[max(panel.days.get_loc(first) - _LEAD_IN, 0)]
    panel = panel.select(days=slice(start, last))
    return panel.with_layout(days=panel.days[panel.days >= first])


def _from_prices(panel: Panel, day: pd.Timestamp, request: Request) -> tuple[Panel, Plan, slice]:
    clock, latest, longest = panel.clock, last_price(panel), request.horizon or 1
    check_horizon(longest, len(panel.days))
    has_regressors = day in days_with(panel.regressors.notnull())
    if day > clock.shift(latest, _LATE_DAYS if has_regressors else 1):
        raise XthiefError(
            f"The last price is of {show(latest)}, and a forecast for {show(day)} needs those of "
            "the day before. Download the prices again."
        )
    experts, neighbours = request.option("experts"), request.option("neighbours")
    options = options_for(
        None,
        "auto" if experts is None else experts,
        panel,
        horizon=request.horizon,
        neighbours=bool(panel.series.sizes) if neighbours is None else neighbours,
        country=request.option("country"),
        relative_to=request.option("relative_to"),
    )
    start = None
    if request.window:
        # The first day moves only twice a year, so that the cache stays valid in between.
        earliest = clock.shift(day, -HISTORY)
        start = pd.Timestamp(earliest.year, 1 if earliest.month < 7 else 7, 1)
    span = slice(start, clock.shift(day, longest - 1))
    levels = built_levels(panel.tree, request.option("levels"), "the data")
    plan = Plan(panel, options, levels=levels, tomorrow=True, until=span)
    if day < (first := plan.days()[0]):
        raise XthiefError(
            f"Too few prices come before {show(day)}. These give forecasts from {show(first)} on."
        )
    days = plan.days(span)
    # As in a backtest, the days before the first forecast count too, unless a start cuts them off.
    own = _with_lead_in(plan.inputs, plan.calendar[0] if days[0] == first else days[0], days[-1])
    own = own.on_levels(plan.levels).reindex(expert=pd.Index(list(options.experts)))
    return own.with_layout(has_horizons=bool(request.horizon)), plan, span
