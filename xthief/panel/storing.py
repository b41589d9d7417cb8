"""A whole panel as users keep it: a Dataset of format 1.

Its `day` starts with the first forecast, but the experts learnt from earlier days too, and need
them again tomorrow. Those are in ``context(context_series, [zone,] context_period, context_day)``.
Its series are "observed", and each regressor's horizon and name, as in "1 wind".
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xthief.panel.packing import FORMAT_VERSION

if TYPE_CHECKING:
    from xthief.panel.panel import Panel

P = TypeVar("P", bound="Panel")

_FIELDS = {
    "forecast": "forecast",
    "observed": "observed",
    "errors": "errors",
    "product_forecast": "quotes",
    "exogenous": "regressors",
}
_FIRST = ("expert", "regressor", "horizon")
_CONTEXT = {"node": "context_period", "day": "context_day"}
_OWN_COORDS = ("duration", "lead", "aggregation", "context_series", *_CONTEXT.values())


def with_the_rest(panel: P, data: xr.Dataset) -> P:
    """Add to a checked panel what else its Dataset holds: context, attributes, other variables."""
    others = data.drop_vars([*_FIELDS, "context", *_OWN_COORDS], errors="ignore")
    attrs = {name: data[name].attrs for name in _FIELDS if name in data}
    units = panel.layout.units or attrs.get("observed", {}).get("units")
    panel = panel.with_layout(stored=others, attrs=attrs, units=units)
    if "context_day" not in data.dims or "context" not in data or panel.observed is None:
        return panel
    context = data["context"].reset_coords(drop=True).compute()
    context = context.rename({stored: own for own, stored in _CONTEXT.items()})
    if context.sizes["node"] != panel.tree.length // panel.tree.levels[-1]:
        return panel
    days = panel.days.union(context.indexes["day"])
    panel = panel.reindex(day=days).with_layout(observed_days=days)
    assert panel.observed is not None

    labels = ["observed", *_regressor_labels(panel)]
    values = context.reindex(context_series=labels, day=days.to_numpy()).variable
    values = panel.series.flatten(values).transpose("series", "context_series", "node", "day")
    observed = _filled(panel, panel.observed, values.data[:, 0], panel.tree.aggregation)
    shape = (*panel.regressors.shape[:3], *values.shape[2:])
    regressors = _filled(panel, panel.regressors, values.data[:, 1:].reshape(shape), "mean")
    return replace(panel, observed=observed, regressors=regressors)


def _regressor_labels(panel: "Panel") -> list[str]:
    vintages, names = (panel.regressors.indexes[dim] for dim in ("horizon", "regressor"))
    return [f"{horizon} {name}" for horizon in vintages for name in names]


def _filled(panel: "Panel", array: xr.DataArray, periods: Any, aggregation: str) -> xr.DataArray:
    """Fill what an array lacks from the periods of the context, and from their blocks."""
    if not array.size:
        return array
    finest = xr.DataArray(periods, array.coords, array.dims)
    return array.fillna(panel.aggregate(finest, replace(panel.tree, aggregation=aggregation)))


def to_dataset(panel: "Panel") -> xr.Dataset:
    """See `Panel.to_dataset`."""
    layout, vintages = panel.layout, panel.regressors.indexes["horizon"]
    has_vintages = panel.regressors.size > 0 and list(vintages) != [1]
    own = panel.select(days=layout.days)
    if has_vintages:
        horizons = vintages.union(panel.horizons)
        own = own.reindex(horizon=horizons, vintage=horizons).with_layout(has_horizons=True)
    arrays = {name: getattr(own, field) for name, field in _FIELDS.items()}
    arrays = {name: array for name, array in arrays.items() if array is not None and array.size}
    if "errors" in arrays:
        arrays["errors"] = arrays["errors"].reindex(day=own.days.to_numpy(), copy=False)
    if "exogenous" in arrays:
        single = {"series": layout.shared_regressors, "horizon": not has_vintages}
        first = {dim: 0 for dim, is_single in single.items() if is_single}
        arrays["exogenous"] = arrays["exogenous"].isel(first, drop=True)

    data = own.with_layout(single_day=False).wrap(xr.Dataset(arrays))
    for name in arrays:
        order = layout.orders.get(name, ())
        if set(order) != set(data[name].dims):
            order = tuple(dim for dim in _FIRST if dim in data[name].dims)
        data[name] = data[name].variable.transpose(*order, ...)
        data[name].attrs = _attributes(panel, name)
    if len(beyond := panel.days.difference(layout.days)):
        data["context"] = _context(panel.select(days=beyond))
    others = layout.stored.drop_vars(set(layout.stored.coords) & set(data.coords) - set(data.dims))
    others = others.reindex(
        {dim: data.indexes[dim] for dim in others.indexes if dim in data.indexes}
    )
    kept = {name: x.variable for name, x in others.coords.items() if x.dims and name not in x.dims}
    data = data.assign({name: array.variable for name, array in others.items()}).assign_coords(kept)
    data.attrs = {"xthief_format_version": FORMAT_VERSION, **layout.stored.attrs}
    return data


def _attributes(panel: "Panel", name: str) -> dict[Any, Any]:
    stored = dict(panel.attrs_of(name))
    if name == "exogenous":
        return stored
    units = {"units": panel.layout.units} if panel.layout.units else {}
    return {"xthief_format_version": FORMAT_VERSION, **stored, **units}


def _context(panel: "Panel") -> xr.DataArray:
    """The periods of the prices and the regressors."""
    assert panel.observed is not None
    periods = panel.observed.isel(node=panel.tree.finest).data[:, None]
    if panel.regressors.size:
        regressors = panel.regressors.isel(node=panel.tree.finest).data
        regressors = regressors.reshape(len(panel.series), -1, *periods.shape[2:])
        periods = np.concatenate([periods, regressors], axis=1)
    values = xr.Variable(("series", "context_series", *_CONTEXT.values()), periods)
    labels = {
        "context_series": pd.Index(["observed", *_regressor_labels(panel)]).to_numpy(str),
        "context_day": panel.days.to_numpy(),
    }
    values = panel.series.unflatten(values).transpose("context_series", ...)
    return xr.DataArray(values, labels, attrs={"xthief_format_version": FORMAT_VERSION})
