"""Between fetched series, a column for each, and the panel of some `zones` that holds them."""

from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.io.options import ReadOptions
from xthief.io.series import fold, unfold
from xthief.panel import Panel
from xthief.sources import feeds
from xthief.sources.feeds import PRICE

Column = tuple[str, int, str]
"""The name of a regressor or "price", a horizon, and the zone that it serves."""
UNITS = "EUR/MWh"
STEPS = {24: "1h", 96: "15min"}


def columns_of(zones: list[str], panel: Panel) -> tuple[list[Column], Any]:
    """The series of a panel, and their values (column, period, day)."""
    assert panel.observed is not None
    vintages, names = (panel.regressors.indexes[dim] for dim in ("horizon", "regressor"))
    columns = [(PRICE, 1, zone) for zone in zones]
    columns += [(name, int(h), zone) for zone in zones for h in vintages for name in names]
    regressors = panel.regressors.values.reshape(-1, *panel.duration.shape)
    return columns, np.concatenate([panel.observed.values, regressors])


def in_steps(zones: list[str], panel: Panel, step: str | timedelta) -> Panel:
    """A panel at another resolution, as when its market turns from hours to quarter-hours."""
    if step == STEPS.get(panel.tree.length):
        return panel
    return folded_panel(zones, as_frame(zones, panel), step)


def as_frame(zones: list[str], panel: Panel) -> pd.DataFrame:
    """A column for each series of a panel, along the times."""
    columns, values = columns_of(zones, panel)
    periods = xr.DataArray(values, {"day": panel.days}, ("column", "node", "day"))
    periods.attrs = dict(panel.attrs_of("observed"))
    return unfold(panel, periods, 1).to_pandas().T.set_axis(columns, axis=1)


def folded_panel(zones: list[str], frame: pd.DataFrame, step: str | timedelta) -> Panel:
    """The panel of a column for each of some series."""
    columns = list(frame.columns)
    labels: dict[str, list[Any]] = {
        "regressor": list(dict.fromkeys([PRICE, *(name for name, _, _ in columns)])),
        "horizon": sorted({1, *(horizon for _, horizon, _ in columns)}),
        "zone": zones,
    }
    folded = fold(frame.set_axis(range(len(columns)), axis=1), ReadOptions(resolution=step), [])
    values = np.full((*map(len, labels.values()), *folded.shape[1:]), np.nan)
    for column, own in zip(columns, folded.values, strict=True):
        values[tuple(map(list.index, labels.values(), column))] = own
    coords: dict[Any, Any] = {**folded.isel(column=0, drop=True).coords, **labels}
    whole = xr.DataArray(values, coords, (*labels, *folded.dims[1:]))
    # The experts take a single zone's public holidays from its label.
    whole = whole.squeeze("zone") if len(zones) == 1 else whole
    prices = whole.isel(regressor=0, horizon=0, drop=True)
    data = xr.Dataset({"observed": prices.assign_attrs(folded.attrs, units=UNITS)})
    if (regressors := whole.isel(regressor=slice(1, None))).size:
        lead = [0.0 if feeds.comes_late(name) else 1.0 for name in labels["regressor"][1:]]
        data["exogenous"] = regressors.assign_coords(lead=("regressor", lead))
    return Panel.of(data, whole=True)


def shares_of(zones: list[str], panel: Panel) -> dict[Column, pd.Series]:
    """For each series that has any value, the share that it has of each such day."""
    columns, values = columns_of(zones, panel)
    duration = panel.duration.values
    shares = (~np.isnan(values) * duration).sum(axis=1) / duration.sum(axis=0)
    return {
        column: pd.Series(share, panel.days)[share > 0]
        for column, share in zip(columns, shares, strict=True)
        if share.any()
    }


def changes_within_hours(quarters: Any) -> bool:
    """Whether any of some prices, with quarter-hours along the last axis, is not hourly."""
    hours = quarters.reshape(-1, 4)
    return bool((np.abs(hours - hours[:, :1]) > 0).any())
