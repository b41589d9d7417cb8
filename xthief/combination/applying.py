"""`apply`: combine new forecasts with the W of an earlier fit."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats
from xthief.combination.estimators import Form
from xthief.combination.limits import Bounds, align_limits, limited_products
from xthief.combination.past_errors import on_nodes_of
from xthief.combination.problem import prepare
from xthief.combination.running import run
from xthief.covariance.blocks import StoredCovariance
from xthief.exceptions import WarnOnce, XthiefError, XthiefWarning, choose, listing, show, warn
from xthief.io.netcdf import check_version
from xthief.panel import (
    Data,
    canonical,
    forecast_of,
    hierarchy_of,
    history_of,
    label_result,
    observed_like,
    on_days,
)
from xthief.panel.aggregation import share_duration
from xthief.panel.horizons import each_horizon
from xthief.panel.labels import check_agreement, match_labels
from xthief.panel.product_rows import (
    add_product_forecasts,
    aggregated_to,
    on_product_rows,
    products_of,
    with_products,
    without_products,
)
from xthief.screening.screen import Screen, screen_forecasts
from xthief.solver.batch import Estimator
from xthief.solver.hierarchy import Aggregation
from xthief.solver.methods import FORMS, Method


@each_horizon
def apply(
    data: Data,
    fit: xr.Dataset,
    *,
    products: xr.DataArray | None = None,
    screen: Screen = "warn",
    form: Form = "structural",
    days: Any = None,
    bounds: Bounds | None = None,
    fixed: Data | None = None,
    aggregation: Aggregation | None = None,
) -> xr.DataArray:
    """Combine forecasts with the W of an earlier `fit`.

    Experts and nodes are matched by label. Where a forecast is missing, or a day has an hour
    more or less, the weights are worked out anew from W. A day whose own errors entered the fit
    gets a warning, since its result looks ahead. The options are those of `combine`. Forecasts
    are screened against each other, and against the last weeks that the fit keeps.
    """
    _check(fit)
    like = canonical(fit["block"], "The fit's block", needs_day=False).assign_attrs(fit.attrs)
    problem = prepare(forecast_of(data), aggregation=aggregation)
    zones = fit["zone_summing"].reset_coords(drop=True).compute() if "zone_summing" in fit else None
    fitted = [str(label) for label in fit.indexes.get("product", ())]
    forecast = _like_fit(
        problem.forecast, products_of(data, products), like, fitted, zones is not None
    )
    forecast = with_products(forecast, limited_products(bounds, fixed))
    if screen != "off":
        forecast = _screened(forecast, history_of(data, None, None)[1], fit, screen, days)
    forecast = on_days(forecast, days)
    stored = {
        name: _rows(fit, name, forecast).reset_coords(drop=True)
        for name in StoredCovariance._fields
    }
    limits = align_limits(forecast, bounds, fixed, zones)
    problem = replace(problem, forecast=forecast, zones=zones, limits=limits)
    result = run(
        problem, [Method(Estimator(None), form=choose("form", form, FORMS))], arrays=stored
    )
    if "as_of" in fit:
        as_of = match_labels(fit["as_of"], "The fit", forecast)
        if (as_of.dtype.kind == "M") != (forecast["day"].dtype.kind == "M"):
            raise XthiefError(
                "The days of the forecast and of the fit must both be dates, or neither."
            )
        once = WarnOnce(lazy=bool(result.chunks or as_of.chunks))
        check = partial(
            _warn_of_look_ahead,
            once,
            horizon=int(forecast.coords.get("horizon", 1)),
            in_sample=fit.attrs.get("errors") == "in_sample",
        )
        dated = (result.variable, result["day"].variable, as_of.variable)
        result.data = xr.apply_ufunc(check, *dated, dask="parallelized", output_dtypes=[float]).data
    settings = {k: v for k, v in fit.attrs.items() if k not in ("xthief_format_version", "errors")}
    return label_result(result.squeeze("method").rename("combined"), problem.source, **settings)


def _check(fit: xr.Dataset) -> None:
    check_version(getattr(fit, "attrs", {}), "The fit")
    if not isinstance(fit, xr.Dataset) or not set(StoredCovariance._fields) <= set(fit.data_vars):
        names = listing(StoredCovariance._fields)
        raise XthiefError(f"fit must be the Dataset that .thief.fit() returns, with {names}.")


def _rows(fit: xr.Dataset, name: str, like: xr.DataArray) -> xr.DataArray:
    """A variable of the fit on the rows of a forecast, with those of its products."""
    tree = hierarchy_of(like)
    rows = with_products(canonical(fit[name], f"The fit's {name}", needs_day=False), tree.products)
    if f"product_{name}" in fit:
        rows = rows.fillna(on_product_rows(fit[f"product_{name}"], tree).variable)
    return match_labels(rows, "The fit", like)


def _screened(
    forecast: xr.DataArray,
    observed: xr.DataArray | None,
    fit: xr.Dataset,
    screen: Screen,
    days: Any,
) -> xr.DataArray:
    """Screen a forecast, with the fit's last weeks before its own days."""
    own, history = forecast.indexes["day"], forecast.drop_vars("duration", errors="ignore")
    if observed is not None and "zone_summing" not in fit:
        observed = observed_like(observed, without_products(forecast))
        observed = aggregated_to(observed, hierarchy_of(forecast).products)
    else:
        observed = None
    if "recent_forecast" in fit and fit.indexes["recent_day"].dtype.kind == own.dtype.kind:
        recent = fit.rename(recent_day="day").isel(day=fit.indexes["recent_day"] < own[0])
        if recent.sizes["day"]:
            earlier, prices = (
                _rows(recent, f"recent_{x}", forecast) for x in ("forecast", "observed")
            )
            history = xr.concat(
                [earlier, history], "day", coords="minimal", compat="override", join="override"
            )
            observed = (
                prices
                if observed is None
                else observed.drop_vars("duration", errors="ignore").combine_first(prices)
            )
    wanted = on_days(forecast, days).indexes["day"]
    rows = history.indexes["day"].slice_indexer(wanted[0], wanted[-1])
    gap = int(forecast.coords.get("horizon", 1))
    screened = screen_forecasts(history, observed, None, screen, gap=gap, days=rows)[0]
    return (
        forecast
        if screened is history
        else forecast.where(screened.isel(day=slice(-len(own), None)).notnull().variable)
    )


def _like_fit(
    forecast: xr.DataArray,
    quotes: xr.DataArray | None,
    fit: xr.DataArray,
    products: list[str],
    zones: bool,
) -> xr.DataArray:
    """Bring a canonical forecast and quotes to the experts, rows and combined zones of a fit."""
    own, tree = hierarchy_of(forecast), hierarchy_of(fit)
    if replace(own, levels=tree.levels) != tree or not set(own.levels) <= set(tree.levels):
        has, needs = (
            f"{t.aggregation}s of {t.length} positions at levels {listing(t.levels, 30)}"
            for t in (own, tree)
        )
        raise XthiefError(f"The forecast has {has}, but the fit is for {needs}. Fit again.")
    check_agreement(forecast, "forecast", fit, "the fit")
    forecast = add_product_forecasts(share_duration(on_nodes_of(forecast, fit), forecast), quotes)
    if unknown := set(hierarchy_of(forecast).products) - set(products):
        raise XthiefError(
            f"The fit has no errors of the product {listing(sorted(unknown))}. Fit again with "
            "it, or use .drop_sel(product=...)."
        )
    for dim in ("expert", "zone")[: 1 + zones]:
        present, fitted = forecast.indexes.get(dim, pd.Index([])), fit.indexes[dim]
        if len(strays := present.difference(fitted)) or present.empty:
            raise XthiefError(
                f"The fit is for {dim} {listing(fitted, 30)}, but the forecast has "
                f"{listing(strays) or 'none'}. Fit again, or use .drop_sel({dim}=...)."
            )
        if dim == "expert" and len(absent := fitted.difference(present)):
            warn(f"There are no forecasts by expert {listing(absent)}. The others are reweighted.")
        forecast = forecast.reindex({dim: fitted})
    return with_products(forecast, products)


def _warn_of_look_ahead(
    warn: WarnOnce, values: Floats, days: Any, as_of: Any, *, horizon: int, in_sample: bool
) -> Floats:
    """Warn of days whose errors are in the fit. Returns `values`, to be a step of a dask graph."""
    days, as_of = np.broadcast_arrays(days, as_of)
    # At horizon h, a forecast is made h - 1 days before a day-ahead one.
    step = np.timedelta64(1, "D") if days.dtype.kind == "M" else 1
    issued = days if horizon == 1 else days - (horizon - 1) * step
    if (early := issued < as_of if in_sample else issued <= as_of).any():
        message = (
            f"The fit knows errors up to {show(as_of[early].max())}, so its result looks ahead on "
            f"{listing(np.unique(days[early]))}. Use .thief.combine() to evaluate past days."
        )
        warn(XthiefWarning(message, "look_ahead"))
    return values
