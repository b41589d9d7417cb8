"""Turn whatever `forecast` is given into a packed panel. For prices, that fits the experts."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import timedelta, tzinfo
from os import PathLike
from typing import Any, TypeAlias, TypedDict

import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, choose, option, show
from xthief.experts.calendars import Country
from xthief.experts.choices import BUILT_IN, named_experts
from xthief.experts.context import history_of
from xthief.experts.extending import complete
from xthief.experts.inputs import observations
from xthief.experts.options import Options
from xthief.experts.plan import Plan
from xthief.io import read_prices, read_regressors, read_source
from xthief.io.files import Files
from xthief.io.parsing.options import DateOrder, Duplicates, Mark, Stamps
from xthief.io.regressors import Leads, gathered, with_leads, with_regressors
from xthief.operations.cache import Cache
from xthief.operations.days import clock_for, days_with_values, delivery_day, last_price
from xthief.operations.delivery import Request
from xthief.operations.fetched import named_zones, zone_panel
from xthief.panel import canonical, forecast_of, observed_like, pack
from xthief.panel.aggregation import select_levels, share_duration
from xthief.panel.clock import Cycle
from xthief.panel.labels import clean_products
from xthief.panel.variables import with_experts
from xthief.progress import dask_client
from xthief.solver.hierarchy import Aggregation

Source: TypeAlias = xr.Dataset | xr.DataArray | pd.Series | pd.DataFrame | Files
HISTORY = 728
"""From prices, the experts forecast at least this many past days, for the weights and intervals."""
# With regressors for the day, a forecast does without the prices of up to two days before it.
_LATE_DAYS = 3


class SourceOptions(TypedDict, total=False):
    """How `forecast` and `publish` read their source, and fit experts to prices."""

    exogenous: Any
    experts: Any
    lead: Leads | None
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


def as_list(names: Any) -> list[Any]:
    """One name, several or None, as a list."""
    return [] if names is None else [names] if isinstance(names, str | PathLike) else list(names)


def with_labels(panel: xr.Dataset, title: str | None, units: str | None) -> xr.Dataset:
    """A panel that states its market's name and the unit of its prices, where they are given."""
    panel = panel.assign_attrs(title=title) if title else panel
    priced = {"observed", "forecast", "product_forecast", "errors"} & set(panel) if units else ()
    return panel.assign({name: panel[name].assign_attrs(units=units) for name in priced})


def morning_panel(
    source: Source, request: Request, cache: Cache, options: SourceOptions
) -> xr.Dataset:
    """A packed panel in memory, with forecasts up to the last day that is requested."""
    for name in options:
        choose("option", name, SourceOptions.__annotations__)
    given: dict[str, Any] = {k: v for k, v in options.items() if not _is_empty(v)}
    experts, lead, units = (given.pop(name, None) for name in ("experts", "lead", "units"))
    fitting: dict[str, Any] = {
        name: given.pop(name) for name in ("neighbours", "country") if name in given
    }
    if zones := named_zones(source, cache.folder):
        step = given.pop("resolution", None)
        source = zone_panel(zones, cache.folder, request, step, fitting.get("neighbours", True))
    data, exogenous, experts = _read(source, given.pop("exogenous", None), experts, given)
    if isinstance(data, xr.Dataset) and "observed" not in data:
        raise XthiefError('A daily forecast needs a Dataset with "forecast" and "observed".')
    if isinstance(data, xr.Dataset) and "forecast" in data:
        unused = [name for name, value in fitting.items() if value]
        if exogenous is not None or unused:
            raise XthiefError(
                f"{option(unused[0] if unused else 'exogenous')} is for fitting experts to "
                "prices, but this is a panel of finished forecasts. Give it to backtest instead."
            )
        panel = _packed(data, experts, lead)
        day = delivery_day(panel["observed"], request.day)
        if day not in days_with_values(panel["forecast"]):
            # A backtest stops where its regressors do, but the morning must not.
            panel = _packed(complete(data, day), experts, lead)
    else:
        hierarchy = {name: given.get(name) for name in ("levels", "aggregation", "cycle")}
        experts = "auto" if experts is None else experts
        panel = _fitted(data, exogenous, experts, request, cache, lead, fitting, **hierarchy)
    return with_labels(panel, None, units)


def _is_empty(value: object) -> bool:
    return value is None or (isinstance(value, tuple | list | dict) and not value)


def _read(source: Any, exogenous: Any, experts: Any, reading: dict[str, Any]) -> tuple[Any, ...]:
    """The data, the regressors, and the experts that are still to be selected or fitted."""
    files = exogenous if are_names(exogenous) else ()
    if isinstance(source, xr.Dataset | xr.DataArray | pd.Series):
        reading = {k: v for k, v in reading.items() if k not in ("levels", "aggregation", "cycle")}
        if files:
            like = (
                source.to_dataset(name="observed") if isinstance(source, xr.DataArray) else source
            )
            like = like if isinstance(like, xr.Dataset) else None
            exogenous = read_regressors(files, like=like, **reading)
        elif reading:
            raise XthiefError(f"{option(min(reading))} is for reading files, and none is given.")
        return source, exogenous, experts

    names = [experts] if isinstance(experts, str) else experts
    fitted = experts is not None and (not are_names(names) or all(map(_is_model, names)))
    taken = None if fitted else names
    if exogenous is not None and not files:
        reading.pop("levels", None)
        prices, stored = read_prices(source, **reading)
        return prices, [stored or {}, exogenous], experts
    data, regressors = read_source(source, exogenous=files, experts=taken, **reading)
    if fitted and isinstance(data, xr.Dataset) and not _has_experts(data, names):
        # A download's other columns look like forecasts, but the models asked for are to be fitted.
        data, regressors = read_prices(source, **{k: reading[k] for k in set(reading) - {"levels"}})
    return data, regressors, experts if fitted else None


def _is_model(name: str) -> bool:
    return name == "auto" or name in BUILT_IN or ":" in name


def _has_experts(panel: xr.Dataset, names: Any) -> bool:
    return are_names(names) and set(names) <= set(panel.indexes.get("expert", ()))


def _packed(panel: xr.Dataset, experts: Any, lead: Leads | None) -> xr.Dataset:
    """The panel in memory. In-sample errors are of no use to adaptive, and may not fit there."""
    if experts is not None:
        known = {name: name for name in panel.indexes.get("expert", ())}
        panel = panel.sel(expert=[choose("expert", name, known) for name in as_list(experts)])
    forecast = canonical(with_experts(forecast_of(panel)), "forecast").compute()
    observed = observed_like(panel["observed"], forecast).compute()
    arrays = {"forecast": share_duration(forecast, observed), "observed": observed}
    if "errors" in panel and "lag" not in panel["errors"].dims:
        arrays["errors"] = canonical(panel["errors"], "errors")
    if "product_forecast" in panel:
        arrays["product_forecast"] = clean_products(panel["product_forecast"], "product_forecast")
    stored = pack(panel[["observed", "exogenous"]])["exogenous"] if "exogenous" in panel else None
    packed = xr.Dataset(arrays, attrs=panel.attrs)
    return with_regressors(packed, with_leads(stored, lead)).compute()


def _fitted(
    data: Any,
    exogenous: Any,
    experts: Any,
    request: Request,
    cache: Cache,
    lead: Leads | None,
    fitting: dict[str, Any],
    **hierarchy: Any,
) -> xr.Dataset:
    """A panel with the experts' forecasts of the requested days, and of enough days before them."""
    stored, attrs = None, {}
    if isinstance(data, xr.Dataset):
        attrs, data = data.attrs, history_of(data)
        stored = data.get("exogenous")
    prices = canonical(observations(data, **hierarchy), "observed").compute()
    regressors = gathered([stored, exogenous], prices, lead)
    regressors = None if regressors is None else regressors.compute()
    clock, day, latest = clock_for(prices), delivery_day(prices, request.day), last_price(prices)
    covered = regressors is not None and day in days_with_values(regressors)
    if day > clock.shift(latest, _LATE_DAYS if covered else 1):
        raise XthiefError(
            f"The last price is of {show(latest)}, and a forecast for {show(day)} needs those of "
            f"the {clock.cycle} before. Download the prices again."
        )
    options = Options(
        named_experts(experts, clock.cycle), 1092, 7, request.horizon, False, None, None
    )
    fitting = {"neighbours": prices.ndim > 2} | fitting
    options = replace(options, **fitting)
    # The first day moves only twice a year, so that the cache stays valid in between.
    start = clock.shift(day, -HISTORY) if clock.cycle == "day" and request.window else None
    start = start and pd.Timestamp(start.year, 1 if start.month < 7 else 7, 1)
    span = slice(start, clock.shift(day, (request.horizon or 1) - 1))
    plan = Plan(prices, regressors, options, tomorrow=True, until=span)
    inputs = xr.Dataset({"observed": select_levels(plan.prices, plan.levels)}, attrs=attrs)
    if day < (first := plan.days()[0]):
        raise XthiefError(
            f"Too few prices come before {show(day)}. These give forecasts from {show(first)} on."
        )
    inputs, days = with_regressors(inputs, regressors), plan.days(span)

    def fit(wanted: pd.Index) -> xr.DataArray:
        return plan.panel(wanted, options.experts if len(wanted) < len(days) else ())["forecast"]

    # A user's own model may change between runs without a trace in its name.
    if not (are_names(experts) and set(as_list(experts)) <= {"auto", *BUILT_IN}):
        cache = Cache()
    elif not dask_client():
        for expert in options.experts.values():
            expert.remember = cache.remember
    forecast = cache.reuse(inputs, (experts, request.horizon, fitting), days, fit)
    # Where a day has no past errors, its intervals come from the prices before the first forecast.
    new = days[0] >= clock.shift(day, -2 * (request.horizon or 1) + 2)
    panel = inputs.sel(day=slice(None if new else min(days[0], latest), days[-1]))
    if "horizon" in panel.dims:
        forecast = (
            forecast if "horizon" in forecast.dims else forecast.expand_dims(horizon=[1], axis=1)
        )
        panel = panel.reindex(horizon=forecast.indexes["horizon"])
    return panel.assign(forecast=forecast.drop_vars("duration", errors="ignore"))
