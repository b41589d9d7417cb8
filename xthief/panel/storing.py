"""A whole panel as users keep it: a Dataset in which all that is dated lies along `day`.

A backtest of some days only has learnt from earlier ones too, and needs them again tomorrow. As a
variable they would have a second dimension of days, along which xarray joins and broadcasts. So
they are in ``encoding["context"]``, as (context_series, [zone,] context_period, context_day). Its
series are "observed", and each regressor's horizon and name, as in "1 wind".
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
    is_format_1 = "context" in data and "context_day" in data.dims
    others = data.drop_vars([*_FIELDS, *_OWN_COORDS], errors="ignore").drop_encoding()
    others = others.drop_vars("context") if is_format_1 else others
    attrs = {name: data[name].attrs for name in _FIELDS if name in data}
    units = panel.layout.units or attrs.get("observed", {}).get("units")
    panel = panel.with_layout(stored=others, attrs=attrs, units=units)
    if not is_format_1:
        return _with_context(panel, data.encoding.get("context"))
    # Format 1 kept the context as a variable, and the first weeks of every backtest in it.
    panel = _with_context(panel, data["context"])
    return panel.with_layout(days=panel.days[panel.days <= panel.forecast_days[-1]])


def _with_context(panel: P, context: xr.DataArray | None) -> P:
    """Add the days of a context, unless the panel has become another since it was made."""
    if context is None or panel.observed is None:
        return panel
    values = _on_axes(context, panel)
    if values is None or not _agrees(values, panel):
        return panel
    days = panel.days.union(values.indexes["day"])
    panel = panel.reindex(day=days).with_layout(observed_days=days)
    assert panel.observed is not None
    periods = values.reindex(day=days.to_numpy()).values
    observed = _filled(panel, panel.observed, periods[:, 0], panel.tree.aggregation)
    shape = (*panel.regressors.shape[:3], *periods.shape[2:])
    regressors = _filled(panel, panel.regressors, periods[:, 1:].reshape(shape), "mean")
    return replace(panel, observed=observed, regressors=regressors)


def _on_axes(context: xr.DataArray, panel: "Panel") -> xr.DataArray | None:
    """A context as (series, context_series, node, day), or None if it is of other series."""
    context, sizes = context.compute().reset_coords(drop=True), panel.series.sizes
    if "day" in context.dims:  # Joining panels along day repeats a variable for each.
        context = context.max("day")
    # One series may have been selected since.
    for dim in set(context.dims) - {"context_series", *_CONTEXT.values(), *sizes}:
        label = panel.coords.get(dim)
        if label is None or label.ndim or label.data.item() not in context.get_index(dim):
            return None
        context = context.sel({dim: label.data.item()}, drop=True)
    has_all_series = all(dim in context.dims or size == 1 for dim, size in sizes.items())
    periods = panel.tree.length // panel.tree.levels[-1]
    if not has_all_series or context.sizes["context_period"] != periods:
        return None
    labels = {dim: panel.series.index(dim) for dim in sizes if dim in context.indexes}
    if any(context.sizes.get(dim, 1) != sizes[dim] for dim in sizes.keys() - labels.keys()):
        return None
    context = context.reindex(labels | {"context_series": ["observed", *_regressor_labels(panel)]})
    values = panel.series.flatten(context.variable)
    return xr.DataArray(
        values.transpose("series", "context_series", *_CONTEXT.values()).data,
        {"day": context["context_day"].values},
        ("series", "context_series", *_CONTEXT),
    )


def _agrees(context: xr.DataArray, panel: "Panel") -> bool:
    """Whether a context has the panel's own values on the days that they share.

    It holds the panel's first day too, which shows if that has been converted to another unit.
    """
    shared = panel.days.intersection(context.indexes["day"])
    if shared.empty:
        return True
    own = np.asarray(_periods(panel.select(days=shared)))
    return not (np.abs(context.sel(day=shared).values - own) > 1e-6 * np.abs(own)).any()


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
    others = layout.stored.drop_vars(set(layout.stored.coords) & set(data.coords) - set(data.dims))
    others = others.reindex(
        {dim: data.indexes[dim] for dim in others.indexes if dim in data.indexes}
    )
    kept = {name: x.variable for name, x in others.coords.items() if x.dims and name not in x.dims}
    data = data.assign({name: array.variable for name, array in others.items()}).assign_coords(kept)
    data.attrs = {**layout.stored.attrs, "xthief_format_version": FORMAT_VERSION}
    if len(beyond := panel.days.difference(layout.days)):
        data.encoding["context"] = _context(panel.select(days=beyond.union(layout.days[:1])))
    return data


def _attributes(panel: "Panel", name: str) -> dict[Any, Any]:
    stored = dict(panel.attrs_of(name))
    if name == "exogenous":
        return stored
    units = {"units": panel.layout.units} if panel.layout.units else {}
    return {**stored, **units, "xthief_format_version": FORMAT_VERSION}


def _periods(panel: "Panel") -> Any:
    """The prices and the regressors as (series, context_series, period, day)."""
    assert panel.observed is not None
    periods = panel.observed.isel(node=panel.tree.finest).data[:, None]
    if not panel.regressors.size:
        return periods
    regressors = panel.regressors.isel(node=panel.tree.finest).data
    regressors = regressors.reshape(len(panel.series), -1, *periods.shape[2:])
    return np.concatenate([periods, regressors], axis=1)


def _context(panel: "Panel") -> xr.DataArray:
    values = xr.Variable(("series", "context_series", *_CONTEXT.values()), _periods(panel))
    labels: dict[Any, Any] = {
        "context_series": pd.Index(["observed", *_regressor_labels(panel)]).to_numpy(str),
        "context_day": panel.days.to_numpy(),
    }
    labels |= {dim: x for dim, x in panel.series.coords.items() if dim in panel.series.sizes}
    return xr.DataArray(panel.series.unflatten(values).transpose("context_series", ...), labels)
