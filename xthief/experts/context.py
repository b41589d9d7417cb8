"""Keep in a panel the prices and regressors of days that it has no forecasts for.

A panel's `day` starts with its first forecast, but the experts learnt from earlier days too, and
need them again tomorrow. They are in the variable
``context(context_series, [zone,] context_period, context_day)``, which all other calls ignore. Its
series are "observed", and each regressor's horizon and name, as in "1 wind".
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.experts.inputs import with_days
from xthief.panel import aggregate, hierarchy_of, pack

_RENAMED = {"node": "context_period", "day": "context_day"}


def with_context(
    panel: xr.Dataset, prices: xr.DataArray, regressors: xr.DataArray | None, days: pd.Index
) -> xr.Dataset:
    """Add the periods of some days of canonical prices and regressors as a panel's context."""
    if days.empty:
        return panel
    parts, shape = {}, {dim: size for dim, size in prices.sizes.items() if dim not in _RENAMED}
    for name, array in {"observed": prices, "exogenous": regressors}.items():
        if array is not None:
            periods = array.reset_coords(drop=True).isel(node=hierarchy_of(array).finest)
            periods = periods.reindex(day=days.to_numpy())
            shape |= {dim: periods.sizes[dim] for dim in _RENAMED}
            for label, at in _series(name, periods):
                parts[label] = periods.variable[at].set_dims(shape).transpose(*shape)
    values = xr.Variable.concat(list(parts.values()), "context_series")
    labels = {"context_series": list(parts), "day": days.to_numpy()}
    return panel.assign(context=xr.DataArray(values, labels).rename(_RENAMED))


def history_of(panel: xr.Dataset) -> xr.Dataset:
    """The prices and regressors of a panel on all days that it knows, packed."""
    return unfolded(panel[[name for name in ("observed", "exogenous", "context") if name in panel]])


def unfolded(panel: xr.Dataset) -> xr.Dataset:
    """A packed panel with the days of its context on `day`. Values that it has already win."""
    if "context_day" not in panel.dims or "context" not in panel or "observed" not in panel:
        return pack(panel)
    context = panel["context"].reset_coords(drop=True).compute()
    context = context.rename({new: old for old, new in _RENAMED.items()})
    panel = pack(panel.drop_dims(["context_series", *_RENAMED.values()]))
    observed = with_days(panel["observed"], context.indexes["day"], None)
    finest = hierarchy_of(observed).finest
    if context.sizes["node"] != finest.stop - finest.start:
        return panel
    days = observed["day"].values
    panel = panel.drop_vars("duration", errors="ignore").reindex(day=days).assign(observed=observed)
    context = context.reindex(day=days)
    for name, kind in {"observed": None, "exogenous": "mean"}.items():
        if name in panel:
            panel[name] = _filled(panel[name], name, context, kind)
    return panel


def _series(name: str, array: xr.DataArray) -> Iterator[tuple[str, dict[str, int]]]:
    """The label in the context, and the place in the array, of each series of a variable."""
    if name == "observed":
        yield name, {}
        return
    for at, regressor in enumerate(array.indexes["regressor"]):
        if "horizon" not in array.dims:
            yield f"1 {regressor}", {"regressor": at}
        for step, horizon in enumerate(array.indexes.get("horizon", [])):
            yield f"{horizon} {regressor}", {"regressor": at, "horizon": step}


def _filled(array: xr.DataArray, name: str, context: xr.DataArray, kind: Any) -> xr.Variable:
    """Fill the missing periods of a variable from the context, and build their blocks."""
    periods = array.copy(data=np.full(array.shape, np.nan))
    nodes = {"node": hierarchy_of(array).finest}
    # Regressors that all zones share stand in the context once for each.
    context = context.isel({dim: 0 for dim in context.dims[1:] if dim not in array.dims})
    for label, at in _series(name, array):
        if label in context.indexes["context_series"]:
            periods.variable[at | nodes] = context.sel(context_series=label).variable
    if hierarchy_of(array).nested:
        periods = aggregate(periods, aggregation=kind, levels=hierarchy_of(array).levels)
    return array.variable.fillna(periods.variable)
