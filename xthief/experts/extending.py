"""Add to a panel the forecasts that it lacks, or that new data has outdated."""

from collections.abc import Callable
from typing import Any

import xarray as xr

from xthief.io.updating import days_with, differs, update
from xthief.panel import on_days, pack
from xthief.progress import compute


def extend(
    panel: xr.Dataset, observed: xr.DataArray, run: Callable[..., xr.Dataset], days: Any
) -> xr.Dataset:
    """The panel with new prices, and the forecasts of `run(prices, days=...)` that they need."""
    stored = pack(panel).compute() if panel.data_vars else None
    known = stored[["observed"]] if stored is not None and "observed" in stored else None
    prices = pack(update(known, observed)["observed"])
    prices = prices.sel(day=slice(*days_with(prices.notnull())[[0, -1]]))
    possible = on_days(run(prices, tomorrow=True)["forecast"], days)
    wanted = possible.indexes["day"]
    if stored is not None and "forecast" in stored:
        own = stored["forecast"].reindex(expert=possible["expert"].values)
        if len(has := days_with(own.notnull().any("node").all("expert"))):
            old = stored["observed"].reindex(day=prices["day"].values)
            changed = days_with(differs(prices, old)).union(prices.indexes["day"][-1:])
            first = changed[changed >= has[0]][0]
            wanted = wanted[(wanted >= has[0]) & (~wanted.isin(has) | (wanted > first))]
    made = compute(run(prices, days=wanted, tomorrow=True), "Backtesting")["forecast"]
    new = {str(one["expert"].item()): one for one in made if one.count()}
    return update(panel if panel.data_vars else None, prices, new, replace=True)
