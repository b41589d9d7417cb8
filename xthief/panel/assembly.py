"""Put the user's arrays on the fixed axes of a `Panel`, once `checking` has passed each."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError
from xthief.findings import Finding
from xthief.panel.axes import reindexed
from xthief.panel.checking import (
    canonical_like,
    checked_errors,
    checked_observed,
    checked_quotes,
    checked_regressors,
    horizons_of,
    on_clock,
    on_horizons,
    share_duration,
)
from xthief.panel.labels import (
    clean_products,
    match_labels,
)
from xthief.panel.layout import Layout, SeriesLabels
from xthief.panel.packing import canonical, duration_of, hierarchy_of
from xthief.panel.variables import Data

_AXES = ("horizon", "regressor", "product", "level", "position", "node", "day", "lag")


def panel_fields(
    source: Data,
    forecast: xr.DataArray,
    given: Mapping[str, Any],
    *,
    aggregation: str | None,
    members: tuple[str, ...],
    further: Iterable[xr.DataArray],
    own_days: bool,
    check_blocks: bool,
    by_clock: bool,
) -> dict[str, Any]:
    """Check the `given` arrays against a canonical forecast, and bring all to a panel's axes."""
    horizons = horizons_of(forecast)
    stated = horizons if "horizon" in forecast.coords else None
    kept = tuple(dim for dim in members if dim != "expert")
    findings: list[Finding] = []
    arrays: dict[str, xr.DataArray] = {}
    if by_clock:
        forecast = on_clock(forecast, "forecast", findings)
    for name, array in given.items():
        if name != "exogenous" and isinstance(array, xr.DataArray):
            array = on_horizons(array, name, stated)
        if name in ("observed", "errors"):
            array = canonical_like(array, name, forecast, aggregation)
            array = on_clock(array, name, findings) if by_clock else array
        if name == "observed":
            noted = findings if check_blocks else None
            arrays[name] = checked_observed(array, forecast, kept, noted)
            forecast = share_duration(forecast, arrays[name])
        elif name == "errors":
            arrays[name] = checked_errors(array, forecast, kept)
        elif name == "products":
            arrays[name] = checked_quotes(array, forecast)
        else:
            arrays[name] = checked_regressors(array, arrays.get("observed", forecast))

    series = SeriesLabels.of([forecast, *arrays.values(), *further], (*_AXES, *members))
    layout = layout_of(source, forecast, series, arrays.get("observed"), arrays.get("exogenous"))
    duration = duration_of(forecast)
    if not layout.observed_days.isin(layout.days).all():
        duration = duration.combine_first(duration_of(arrays["observed"]))
    labels = {"horizon": pd.Index(horizons), "day": duration.indexes["day"]}
    if "products" in arrays:
        quoting = arrays["products"].indexes["expert"]
        labels["expert"] = forecast.indexes["expert"].union(quoting, sort=False)

    def field(name: str, *axes: str, own: str | None = None) -> Any:
        """An array on these axes. It keeps its `own` labels along one."""
        wanted = {dim: index for dim, index in labels.items() if dim != own}
        return on_axes(arrays[name], series, axes, wanted) if name in arrays else None

    arrays["forecast"] = forecast
    fields = {
        "tree": hierarchy_of(forecast),
        "layout": layout,
        "duration": duration,
        "forecast": field(
            "forecast", "horizon", *members, "node", "day", own="day" if own_days else None
        ),
        "observed": field("observed", *kept, "node", "day"),
        "errors": field("errors", "horizon", *members, "node", "day", "lag", own="day"),
        "quotes": field("products", "horizon", *members, "product", "day"),
        "regressors": field(
            "exogenous", "horizon", *kept, "regressor", "node", "day", own="horizon"
        ),
        "findings": tuple(findings),
    }
    if fields["quotes"] is None:
        fields["quotes"] = _no_quotes(fields["forecast"])
    if fields["regressors"] is None:
        fields["regressors"] = _no_regressors(len(series), duration)
    return fields


def array_fields(
    source: xr.DataArray, name: str, aggregation: str | None, by_clock: bool
) -> dict[str, Any]:
    """Check one array, and give the fields of a panel that holds nothing else."""
    findings: list[Finding] = []
    packed = canonical(source, name, aggregation)
    packed = on_clock(packed, name, findings) if by_clock else packed
    series, duration = SeriesLabels.of([packed], ("node", "day")), duration_of(packed)
    regressors = _no_regressors(len(series), duration)
    forecast = regressors.drop_vars("lead").rename(regressor="expert")
    return {
        "tree": hierarchy_of(packed),
        "layout": layout_of(source, packed, series, packed, None),
        "duration": duration,
        "forecast": forecast,
        "observed": on_axes(packed, series, ("node", "day"), {}).assign_attrs(packed.attrs),
        "errors": None,
        "quotes": _no_quotes(forecast),
        "regressors": regressors,
        "findings": tuple(findings),
    }


def layout_of(
    source: Data,
    forecast: xr.DataArray,
    series: SeriesLabels,
    observed: xr.DataArray | None = None,
    exogenous: xr.DataArray | None = None,
) -> Layout:
    """How the user's data is laid out, from its arrays once they are canonical."""
    days, coords = forecast.indexes["day"], forecast.coords.variables
    return Layout(
        series,
        days=days,
        observed_days=days[:0] if observed is None else observed.indexes["day"],
        coords={k: x for k, x in coords.items() if "node" not in x.dims and k not in series.coords},
        units=forecast.attrs.get("units"),
        packed="node" in source.dims,
        single_day="day" not in source.dims,
        has_horizons="horizon" in forecast.dims,
        has_duration="duration" in coords,
        shared_regressors=exogenous is None or not set(exogenous.dims) & set(series.sizes),
        attrs={"forecast": forecast.attrs, "observed": {} if observed is None else observed.attrs},
    )


def on_axes(
    array: xr.DataArray, series: SeriesLabels, axes: Iterable[str], labels: Mapping[str, pd.Index]
) -> xr.DataArray:
    """An array as (series, *axes) with these labels. One without `horizon` serves them all."""
    axes = [dim for dim in axes if dim in array.dims or dim == "horizon"]
    values = array.variable.to_base_variable()
    coords = {dim: array.coords.variables[dim] for dim in axes if dim in array.indexes}
    if "horizon" in labels and "horizon" in axes:
        values = values.set_dims({"horizon": len(labels["horizon"]), **values.sizes})
        coords["horizon"] = labels["horizon"]
    if "lead" in array.coords and "regressor" in axes:
        coords["lead"] = array["lead"].variable
    flat = series.flatten(values).transpose("series", *axes)
    flat.attrs = {}
    return reindexed(xr.DataArray(flat, coords), labels)


def flattened(
    array: xr.DataArray, name: str, series: SeriesLabels, **labels: pd.Index
) -> xr.DataArray:
    """An array as (series, [horizon,] ...), with only the labels of its other dimensions."""
    sizes = series.sizes
    blank = np.broadcast_to(0.0, tuple(sizes.values()))
    like = xr.DataArray(blank, series.coords, tuple(sizes))
    array = match_labels(array, name, like).transpose("horizon", ..., missing_dims="ignore")
    others = dict.fromkeys([*labels, *(str(dim) for dim in array.dims if dim not in sizes)])
    return on_axes(array, series, others, labels)


def forecast_or_blank(data: xr.Dataset, aggregation: str | None) -> xr.DataArray:
    """The forecasts of a whole panel, or an array of no experts with the labels of the rest."""
    if "forecast" in data:
        if "expert" not in data.indexes:
            raise XthiefError('The forecasts of the panel need a dimension "expert" with names.')
        return canonical(data["forecast"], "forecast", aggregation)
    name = next(name for name in ("observed", "exogenous", "product_forecast") if name in data)
    array = data[name]
    if name == "product_forecast":
        array = clean_products(array, name).isel(product=0, drop=True).expand_dims(position=[1])
    own = ["regressor", "expert"] if name == "product_forecast" else ["regressor", "horizon"]
    like = array.isel(dict.fromkeys(own, 0), drop=True, missing_dims="ignore")
    like = canonical(like.drop_vars("expert", errors="ignore"), name, aggregation)
    quotes_have_horizons = "product_forecast" in data and "horizon" in data["product_forecast"].dims
    if quotes_have_horizons and "horizon" not in like.dims:
        like = like.expand_dims(horizon=data.indexes["horizon"])
    blank = np.empty((0, *like.shape))
    coords = {**like.coords.variables, "expert": np.array([], dtype=str)}
    attrs = {} if name == "exogenous" else like.attrs
    return xr.DataArray(blank, coords, ("expert", *like.dims), attrs=attrs)


def _no_quotes(forecast: xr.DataArray) -> xr.DataArray:
    sizes = {"product" if dim == "node" else dim: size for dim, size in forecast.sizes.items()}
    coords = {**forecast.coords.variables, "product": np.array([], dtype=str)}
    return xr.DataArray(np.empty(tuple((sizes | {"product": 0}).values())), coords, tuple(sizes))


def _no_regressors(series: int, duration: xr.DataArray) -> xr.DataArray:
    coords = {
        "horizon": [1],
        "regressor": np.array([], dtype=str),
        "day": duration.coords.variables["day"],
        "lead": ("regressor", np.empty(0)),
    }
    dims = ("series", "horizon", "regressor", "node", "day")
    return xr.DataArray(np.empty((series, 1, 0, *duration.shape)), coords, dims)
