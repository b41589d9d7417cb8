"""One zone's forecast of the delivery day, from only what was known the day before."""

from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xthief.adaptation.explanation import adaptive_explained
from xthief.combination.limits import Bounds
from xthief.combination.zones import Zones
from xthief.covariance.blocks import DEFAULT_MIN_PERIODS
from xthief.exceptions import LostDaysWarning, NoResultError, XthiefError, held_warnings, show, warn
from xthief.io.regressors import known_at
from xthief.jobs import Workers
from xthief.operations import findings
from xthief.operations.cache import Cache
from xthief.operations.days import clock_for, days_with_values, priced_days
from xthief.operations.few_errors import few_errors, student_draws
from xthief.operations.findings import Finding
from xthief.panel import aggregate, duration_of, hierarchy_of
from xthief.panel.aggregation import select_levels
from xthief.panel.clock import HOUR, clock_of
from xthief.panel.horizons import at_horizon
from xthief.panel.product_rows import add_product_forecasts, without_products
from xthief.panel.products import products
from xthief.screening.inputs import broken_days
from xthief.screening.screen import BrokenForecastWarning
from xthief.uncertainty.intervals import days_behind, fewest_scenarios, quantiles_and_sample

_DRAWS = 3640


class Request(NamedTuple):
    """The options of `forecast` that say what to forecast, and where."""

    day: Hashable | None
    horizon: int | None
    quantiles: Any
    window: int | None
    bounds: Bounds | None
    zones: Zones | Iterable[str] | None
    workers: Workers = None


@dataclass(frozen=True, eq=False)
class Delivery:
    """The forecast of one zone, or of a spread between zones. The arrays are packed."""

    forecast: xr.Dataset
    """`combined` and `quantiles` of the day, and with horizons of the days after it too."""
    products: xr.Dataset
    """The same two, for the traded products that fit the resolution. Weekends have no peak."""
    samples: xr.DataArray | None
    """The draws behind the quantiles, for as long as a spread may need them."""
    contribution: xr.DataArray
    experts: xr.DataArray
    """The experts' forecasts of the day."""
    known: xr.Dataset
    """The sound prices before the day, and any regressors up to the day."""
    findings: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """Where a short history called for a simpler method."""

    @property
    def day(self) -> pd.Timestamp:
        """The first day that is forecast."""
        return self.forecast.indexes["day"][0]


class _Day(NamedTuple):
    forecast: xr.Dataset
    samples: xr.DataArray
    contribution: xr.DataArray
    notes: list[str]


def forecast_delivery(
    panel: xr.Dataset, first: pd.Timestamp, horizons: list[int], request: Request, cache: Cache
) -> Delivery:
    """Run `adaptive` and its intervals for one day, and for one more at each further horizon."""
    clock = clock_for(panel["observed"])
    origin = clock.shift(first, -1)
    found = list(findings.of_dates(panel, first, request.day is not None))
    hidden = [name for name in ("observed", "errors") if name in panel]
    known = panel.assign({name: panel[name].where(panel["day"] < first) for name in hidden})
    parts = {h: _at_horizon(known, h) for h in horizons}

    each = []
    with held_warnings() as held:
        for horizon, part in parts.items():
            day = clock.shift(origin, horizon)
            try:
                _require_forecasts(part, day)
                found += findings.of_feeds(part.sel(day=slice(day)), origin, horizon)
                each.append(_one_day(part.sel(day=slice(day)), horizon, request, cache))
            except XthiefError as error:
                if horizon == 1:
                    raise
                # Tomorrow must not wait for the rest of the week.
                found.append(findings.finding(day, f"horizon {horizon}", "left out", str(error)))
    for warning in held:
        # The findings say this of today, and earlier days are not being published.
        told = isinstance(warning, BrokenForecastWarning | LostDaysWarning)
        if not told and warning.kind != "broken_input":
            warn(warning)

    forecast, samples = (along_days(x) for x in zip(*(one[:2] for one in each), strict=True))
    until = parts[1].sel(day=slice(first))
    broken = broken_days(until["observed"], until["forecast"], quiet=True)
    until["observed"] = until["observed"].where(~broken.variable)
    today = until.sel(day=[first])
    quoted = add_product_forecasts(today["forecast"], today.get("product_forecast"))
    return Delivery(
        forecast,
        traded_products(forecast, samples),
        samples,
        each[0].contribution,
        without_products(quoted),
        until[[name for name in ("observed", "exogenous") if name in until]],
        found,
        each[0].notes,
    )


def along_days(parts: Iterable[Any]) -> Any:
    """Join the arrays or Datasets of single days."""
    return xr.concat(list(parts), "day", coords="minimal", compat="override")


def _at_horizon(panel: xr.Dataset, horizon: int) -> xr.Dataset:
    """The forecasts of one horizon, and the regressors that were known that far ahead."""
    part = panel.drop_vars("exogenous", errors="ignore")
    part = at_horizon(part, horizon) if "horizon" in part.dims else part
    part = part.drop_vars("horizon", errors="ignore")
    if "exogenous" in panel:
        part["exogenous"] = known_at(panel["exogenous"], horizon).variable
    return part


def _require_forecasts(panel: xr.Dataset, day: pd.Timestamp) -> None:
    if day not in (days := days_with_values(panel["forecast"])):
        if panel["observed"].isnull().all():
            raise XthiefError(f"There are no prices before {show(day)}, and no forecast for it.")
        span = " to ".join(map(show, days[[0, -1]])) if len(days) else "no day"
        raise XthiefError(
            f"No expert has a forecast for {show(day)}. They cover {span}. "
            "Add the day with xthief update or xthief backtest --into, or name another day."
        )


def _one_day(panel: xr.Dataset, gap: int, request: Request, cache: Cache) -> _Day:
    """The forecast of a panel's last day. What its history is too short for is done more simply."""
    day, priced = panel.indexes["day"][-1], priced_days(panel["observed"])
    count = len(priced.intersection(days_with_values(panel["forecast"])))
    run = partial(adaptive_explained, panel, days_behind(panel, [day], gap), gap=gap)
    run = partial(run, window=request.window, bounds=request.bounds)
    least, notes = fewest_scenarios(request.quantiles), []

    def with_errors(history: xr.DataArray) -> pd.Index:
        return priced.intersection(days_with_values(history))

    history = contribution = None
    with suppress(NoResultError):
        if min(count, request.window or count) >= DEFAULT_MIN_PERIODS:
            history, contribution = run(reuse=partial(cache.reuse, panel, (gap, request.window)))
    if history is not None and _is_whole(history):
        if len(with_errors(history)) < least:
            # The days before the first covariance have errors to offer too.
            whole = (history.notnull() | (duration_of(history) == 0)).all("node")
            history = history.where(whole, run(structural=True)[0])
    else:
        with suppress(NoResultError):
            history, contribution = run(structural=True)
        if history is None or not _is_whole(history):
            raise XthiefError(
                f"The sound forecasts for {show(day)} do not determine every period. "
                "xthief.check lists the feeds that are broken."
            )
        notes.append(
            f"The experts have too few past errors for a covariance ({DEFAULT_MIN_PERIODS} are "
            "needed), so they are combined with structural weights."
        )

    combined, past = history.sel(day=[day]), with_errors(history)
    if len(past) >= least:
        bands, samples = quantiles_and_sample(
            history,
            panel,
            request.quantiles,
            _DRAWS,
            days=[day],
            bounds=request.bounds,
            gap=gap,
        )
    if len(past) < least or not _is_whole(bands):
        errors, note = few_errors(history, panel["observed"], gap, least)
        samples = student_draws(combined, errors, _DRAWS, request.bounds)
        bands = sample_quantiles(samples, request.quantiles)
        notes.append(note)
    assert contribution is not None
    forecast = xr.Dataset({"combined": combined, "quantiles": bands}, attrs=history.attrs)
    return _Day(forecast, samples, contribution, notes)


def _is_whole(array: xr.DataArray) -> bool:
    """Whether the last day has a value at every node that exists."""
    last = array.isel(day=[-1])
    return not (last.isnull() & (duration_of(last) > 0)).any()


def sample_quantiles(samples: xr.DataArray, probabilities: Any) -> xr.DataArray:
    """The quantiles of draws, with their labels and unit."""
    values = np.quantile(samples.values, probabilities, axis=0)
    like = samples.isel(sample=0, drop=True).expand_dims(quantile=probabilities)
    return like.copy(data=values).rename("quantiles")


def traded_products(forecast: xr.Dataset, samples: xr.DataArray) -> xr.Dataset:
    """`combined` and `quantiles` of base, peak and off-peak. Other cycles have only a base."""
    combined, bands = forecast["combined"], forecast["quantiles"]
    tree, clock = hierarchy_of(combined), clock_of(combined)
    whole = tree.levels[0] == tree.length
    if clock.cycle != "day":
        spread = (
            base_of(bands)
            if whole
            else sample_quantiles(base_of(samples), bands["quantile"].values)
        )
        both = xr.Dataset({"combined": base_of(combined), "quantiles": spread})
        return both.expand_dims(product=["base"]).transpose("quantile", "product", "day")
    # Peak begins and ends at multiples of four hours, which the finest level may not meet.
    fits = 4 * HOUR % (clock.step * tree.levels[-1]) == 0
    names = ["base", "peak", "off-peak"] if fits else ["base"]
    spread = sample_quantiles(products(samples, names), bands["quantile"].values)
    if whole:
        spread.values[:, 0] = bands.values[:, 0]
    traded = xr.Dataset({"combined": products(combined, names), "quantiles": spread})
    if fits:
        weekend = traded.indexes["day"].day_of_week >= 5
        for values in (traded["combined"].values, traded["quantiles"].values):
            values[..., 2, weekend], values[..., 1, weekend] = values[..., 0, weekend], np.nan
    return traded


def base_of(array: xr.DataArray) -> xr.DataArray:
    """The mean or sum of each whole cycle: its own node's value, or else that of its periods."""
    tree, base = hierarchy_of(array), array.isel(node=0)
    if tree.nested and (tree.levels[0] < tree.length or base.isnull().any()):
        built = aggregate(
            select_levels(array, tree.levels[-1:]), levels={tree.length, tree.levels[-1]}
        )
        base = (
            built.isel(node=0)
            if tree.levels[0] < tree.length
            else base.fillna(built[..., 0, :].variable)
        )
    elif tree.levels[0] < tree.length:
        base = base * np.nan
    return base.drop_vars(["level", "position", "duration"], errors="ignore")
