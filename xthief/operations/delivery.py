"""The forecast for one delivery day, from only what was known the day before."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.adaptation.adaptive import adaptive
from xthief.adaptation.explanation import explain
from xthief.combination.limits import Bounds
from xthief.exceptions import LostDaysWarning, XthiefError, show, whole_number
from xthief.panel import canonical, duration_of, forecast_of, hierarchy_of, observed_like
from xthief.panel.aggregation import share_duration
from xthief.panel.clock import HOUR, clock_of
from xthief.panel.horizons import at_horizon
from xthief.panel.labels import clean_products
from xthief.panel.product_rows import add_product_forecasts, without_products
from xthief.panel.products import products
from xthief.panel.variables import with_experts
from xthief.plot.names import Names
from xthief.screening.findings import check
from xthief.screening.screen import BrokenForecastWarning
from xthief.uncertainty.intervals import days_behind, quantiles_and_sample

DAY = pd.Timedelta(days=1)
_DRAWS = 3640


@dataclass(frozen=True, eq=False)
class Delivery:
    """All that is published on one morning. The arrays are packed."""

    day: pd.Timestamp
    forecast: xr.Dataset
    """`combined` and `quantiles` of the day, and with horizons of the days after it too."""
    products: xr.Dataset
    """The same two, for the traded products that fit the resolution. Weekends have no peak."""
    contribution: xr.DataArray
    experts: xr.DataArray
    """The experts' forecasts of the day."""
    observed: xr.DataArray
    """The prices that were known."""
    findings: pd.DataFrame
    """What `check` found in this morning's inputs."""
    horizons: bool
    """Whether the panel has horizons."""
    late: bool
    """Whether the day's price was in the panel already."""


def delivery_day(observed: xr.DataArray, day: Hashable | None) -> pd.Timestamp:
    """The day that was asked for, or the one after the last price."""
    packed = canonical(observed, "observed")
    if Names.of(packed).step is None:
        raise XthiefError(
            "A daily forecast needs cycles that are days, labelled with dates. "
            "For other cycles, use adaptive and quantiles."
        )
    if day is None:
        return _last_price(packed) + DAY
    if day == "tomorrow":
        return pd.Timestamp.now(clock_of(packed).zone).tz_localize(None).normalize() + DAY
    try:
        # Which of 03/04/2025 is the month would be a guess.
        found = pd.Timestamp(date.fromisoformat(day) if isinstance(day, str) else day)
    except (TypeError, ValueError):
        found = pd.NaT
    if pd.isna(found) or isinstance(day, int | float):
        raise XthiefError(f'The day {show(day)} is not clear. Write 2025-03-30, or "tomorrow".')
    return found.tz_localize(None).normalize()


def _last_price(observed: xr.DataArray) -> pd.Timestamp:
    """The last day with most of its prices. A download may end with a stray hour of the next."""
    known = observed.isel(node=hierarchy_of(observed).finest).notnull().mean("node") > 0.5
    if not (known := known.any(set(known.dims) - {"day"}).compute()).any():
        raise XthiefError("There is no price to learn from. Add past prices to the panel.")
    return known.indexes["day"][known.values][-1]


def forecast_delivery(
    panel: xr.Dataset,
    day: Hashable | None,
    horizon: int | None,
    probabilities: Any,
    window: int | None,
    bounds: Bounds | None,
) -> Delivery:
    """Run `adaptive` and its intervals for one day, and for one more at each further horizon."""
    if not isinstance(panel, xr.Dataset) or "observed" not in panel:
        raise XthiefError('A daily forecast needs a Dataset with "forecast" and "observed".')
    panel = _packed(panel)
    first, last_price = delivery_day(panel["observed"], day), _last_price(panel["observed"])
    horizons = _horizons(panel, horizon)
    known = panel.assign(observed=panel["observed"].where(panel["day"] < first))
    if "errors" in known:
        known["errors"] = known["errors"].where(panel["day"] < first)

    def until(h: int) -> xr.Dataset:
        ahead = at_horizon(known, h) if "horizon" in known.dims else known
        return ahead.sel(day=slice(first + (h - 1) * DAY))

    _require_forecasts(known, until(1), first)
    findings = pd.concat([_findings(until(h), first, h) for h in horizons], ignore_index=True)
    if day is None:
        findings = pd.concat([findings, _stale_prices(known, first)], ignore_index=True)
    with warnings.catch_warnings():
        # The findings say this of today, and earlier days are not being published.
        warnings.simplefilter("ignore", BrokenForecastWarning)
        warnings.simplefilter("ignore", LostDaysWarning)
        options: Any = {"window": window, "bounds": bounds}
        each = [_one_day(until(1), first, probabilities, options)]
        for h in horizons[1:]:
            try:
                each.append(_one_day(until(h), first + (h - 1) * DAY, probabilities, options))
            except XthiefError as error:
                # Tomorrow must not wait for the rest of the week.
                row = [first + (h - 1) * DAY, f"horizon {h}", "left out", str(error)]
                findings.loc[len(findings), ["day", "source", "finding", "detail"]] = row
        contribution = explain(until(1), [first], forecast=each[0][0]["combined"], **options)
    forecast, traded = (
        xr.concat(parts, "day", coords="minimal", compat="override")
        for parts in zip(*each, strict=True)
    )
    return Delivery(
        first,
        forecast,
        traded,
        canonical(contribution.drop_vars("horizon", errors="ignore"), "contribution"),
        _with_base_quotes(until(1).sel(day=[first]).drop_vars("horizon", errors="ignore")),
        known["observed"].sel(day=slice(first - DAY)),
        findings.drop_duplicates(ignore_index=True),
        horizons="horizon" in panel.dims,
        late=first <= last_price,
    )


def _packed(panel: xr.Dataset) -> xr.Dataset:
    """The panel in memory. In-sample errors are of no use to adaptive, and may not fit there."""
    forecast = canonical(with_experts(forecast_of(panel)), "forecast").compute()
    observed = observed_like(panel["observed"], forecast).compute()
    arrays = {"forecast": share_duration(forecast, observed), "observed": observed}
    if "errors" in panel and "lag" not in panel["errors"].dims:
        arrays["errors"] = canonical(panel["errors"], "errors")
    if "product_forecast" in panel:
        arrays["product_forecast"] = clean_products(panel["product_forecast"], "product_forecast")
    return xr.Dataset(arrays).compute()


def _horizons(panel: xr.Dataset, most: int | None) -> list[int]:
    own = sorted(np.atleast_1d(panel.coords.get("horizon", 1)).tolist())
    if own[0] != 1 or (most is not None and whole_number("horizon", most) not in own):
        raise XthiefError(
            f"The panel has forecasts for {own[0]} to {own[-1]} days ahead, but 1 to {most or 1} "
            "are needed. Make it with backtest and a horizon."
        )
    return [int(h) for h in own if most is None or h <= most]


def _require_forecasts(panel: xr.Dataset, until: xr.Dataset, day: pd.Timestamp) -> None:
    if day not in _forecast_days(until):
        days = _forecast_days(panel.sel(horizon=1) if "horizon" in panel.dims else panel)
        span = " to ".join(map(show, days[[0, -1]])) if len(days) else "no day"
        raise XthiefError(
            f"No expert has a forecast for {show(day)}. They cover {span}. "
            "Add the day with xthief update or xthief backtest --into, or name another day."
        )


def _forecast_days(panel: xr.Dataset) -> pd.Index:
    given = panel["forecast"].notnull()
    return panel.indexes["day"][given.any(set(given.dims) - {"day"}).values]


def _findings(panel: xr.Dataset, first: pd.Timestamp, horizon: int) -> pd.DataFrame:
    """The findings about the forecasts of one delivery day, and about the latest prices."""
    found = check(panel, days=slice(first - DAY, None))
    prices = found["source"] == "observed"
    latest = prices & (found["day"] >= first - DAY) & (horizon == 1)
    return found[latest | (~prices & (found["day"] == first + (horizon - 1) * DAY))]


def _stale_prices(panel: xr.Dataset, first: pd.Timestamp) -> pd.DataFrame | None:
    """Forecasts beyond the day after the last price suggest that the price feed has stopped."""
    last = _forecast_days(panel.sel(horizon=1) if "horizon" in panel.dims else panel)[-1]
    if last <= first:
        return None
    detail = (
        f"The last price is of {show(first - DAY)}, so this is the forecast for {show(first)}. "
        f"The experts have reached {show(last)}. Add the missing prices, or name the day."
    )
    return pd.DataFrame(
        [{"day": first, "source": "observed", "finding": "too old", "detail": detail}]
    )


def _one_day(
    panel: xr.Dataset, day: pd.Timestamp, probabilities: Any, options: dict[str, Any]
) -> tuple[xr.Dataset, xr.Dataset]:
    """One day's forecast and quantiles, of the nodes and of the traded products."""
    if day not in _forecast_days(panel):
        raise XthiefError(f"No expert has a forecast for {show(day)}.")
    history = adaptive(panel, days=days_behind(panel, [day]), **options)
    combined = history.sel(day=[day])
    if (combined.isnull() & (duration_of(combined) > 0)).any():
        raise XthiefError(
            f"The sound forecasts for {show(day)} do not determine every period, or have "
            "fewer than 10 past errors behind them. xthief.check lists the feeds that are broken."
        )
    bands, draws = quantiles_and_sample(
        history, panel["observed"], probabilities, _DRAWS, days=[day], bounds=options["bounds"]
    )
    if (bands.isnull() & combined.notnull()).any():
        raise XthiefError(
            f"The intervals for {show(day)} need {bands.attrs['min_periods']} past days with both "
            "a combined forecast and prices. Give a longer history, or less extreme quantiles."
        )
    names = _traded(combined)
    spread = products(draws, names).quantile(bands["quantile"].values, "sample")
    if (tree := hierarchy_of(combined)).levels[0] == tree.length:
        spread.loc[{"product": "base"}] = bands.isel(node=0, drop=True)
    nodes = xr.Dataset({"combined": combined, "quantiles": bands}, attrs=history.attrs)
    traded = xr.Dataset({"combined": products(combined, names), "quantiles": spread})
    if day.day_of_week >= 5 and len(names) > 1:
        traded = traded.where(
            traded["product"] != "off-peak", traded.sel(product="base", drop=True)
        )
        traded = traded.where(traded["product"] != "peak")
    return nodes.drop_vars("horizon", errors="ignore"), traded.drop_vars("horizon", errors="ignore")


def _with_base_quotes(today: xr.Dataset) -> xr.DataArray:
    """The experts' forecasts, in which a product that equals a node stands for that node."""
    return without_products(add_product_forecasts(today["forecast"], today.get("product_forecast")))


def _traded(forecast: xr.DataArray) -> list[str]:
    """Peak begins and ends at multiples of four hours, which the finest level may not meet."""
    step = clock_of(forecast).step * hierarchy_of(forecast).levels[-1]
    return ["base"] if 4 * HOUR % step else ["base", "peak", "off-peak"]
