"""Bring observations and regressors to the same nodes and days, and check them."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats
from xthief.exceptions import XthiefError, advice, listing, option, show
from xthief.io import from_series
from xthief.io.arrivals import converting, is_daily
from xthief.panel import aggregate, duration_of, hierarchy_of, ordinals, pack
from xthief.panel.aggregation import share_duration
from xthief.panel.clock import Clock, Cycle, clock_of
from xthief.solver.hierarchy import Aggregation

_STEPS = [
    pd.DateOffset(**step)
    for step in ({"days": 1}, {"weeks": 1}, {"months": 1}, {"months": 3}, {"years": 1})
]


def observations(
    observed: Any,
    levels: Iterable[int] | None,
    aggregation: Aggregation | None,
    cycle: Cycle | None = None,
) -> xr.DataArray:
    """The observations as a hierarchy, in the layout in which they came."""
    if isinstance(observed, pd.Series | pd.DataFrame):
        if cycle in (None, "day") and (is_daily(observed.index) or _long_periods(observed.index)):
            raise XthiefError(
                "The observations have one value a day or fewer, so a day has no periods. Give "
                "hourly or quarter-hourly values."
                + advice("For days in a week, pass {cycle}.", cycle="week")
                + advice("For weeks, months or quarters in a year, pass {cycle}.", cycle="year")
            )
        with converting("observed"):
            observed = from_series(observed, None, aggregation or "mean", cycle=cycle or "day")
    if isinstance(observed, xr.Dataset) and "observed" in observed:
        observed = observed["observed"]
    observed = aggregate(observed, levels=levels, aggregation=aggregation)
    if cycle is not None and cycle != cycle_of(observed):
        if {"cycle", "timezone"} & set(observed.coords):
            raise XthiefError(
                f"observed is already folded into {cycle_of(observed)}s, so "
                f"{option('cycle', cycle)} does not fit. Pass its time series instead."
            )
        Clock.of_length(cycle, hierarchy_of(pack(observed)).length, None)
        observed = observed.assign_coords(cycle=cycle)
    if observed.sizes.get("expert", 1) > 1:
        raise XthiefError(
            f"observed holds several series: {listing(observed['expert'].values)}. "
            'Select one, or forecast each of them with .rename(expert="zone").'
        )
    return observed.squeeze("expert", drop=True) if "expert" in observed.dims else observed


def _long_periods(index: pd.Index) -> bool:
    return isinstance(index, pd.PeriodIndex) and is_daily(index.to_timestamp())


def cycle_of(array: xr.DataArray | xr.Dataset) -> str:
    """The cycle that an array states, or else "day"."""
    return str(array["cycle"].values.flat[0]) if "cycle" in array.coords else "day"


def cycle_clock(packed: xr.DataArray) -> Clock | None:
    """The clock of a canonical array, or None if its days are not the dates of such cycles."""
    days = packed.indexes["day"]
    if not isinstance(days, pd.DatetimeIndex):
        return None
    try:
        clock = clock_of(packed)
    except XthiefError:
        return None
    steps = ordinals(days, pd.DatetimeIndex([clock.shift(days[0], 1)]))
    return (
        clock
        if np.ptp(steps[0]) == np.ptp(ordinals(days)[0]) and steps[1][0] == steps[0][0] + 1
        else None
    )


def last_observed(observed: xr.DataArray) -> int:
    """The place of the last day with a value. Lazy data is taken to have one on its last day."""
    if observed.chunks is not None:
        return observed.sizes["day"] - 1
    known = observed.notnull().any(observed.dims[:-1]).values
    return len(known) - 1 - int(known[::-1].argmax())


def days_after(days: pd.Index, at: int, count: int) -> pd.Index:
    """The labels of the `count` cycles after `days[at]`, or none if the spacing is unclear."""
    last = days[[at]]
    if pd.api.types.is_integer_dtype(days):
        return pd.Index(last[0] + np.arange(1, count + 1))
    if isinstance(days, pd.DatetimeIndex):
        for step in _STEPS:
            known, ahead = ordinals(days, days[-1:] + step)
            if ahead[0] == known[-1] + 1 and np.ptp(known) == np.ptp(ordinals(days)[0]):
                return last[:0].append([last + step * k for k in range(1, count + 1)])
    return days[:0]


def with_days(observed: xr.DataArray, days: pd.Index, other: xr.DataArray | None) -> xr.DataArray:
    """Add days without prices. Their durations follow the clock, or else those of `other`."""
    own = observed.indexes["day"]
    if (new := days.difference(own)).empty:
        return observed
    longer = observed.drop_vars("duration", errors="ignore").reindex(day=own.union(new).to_numpy())
    stated = other is not None and "duration" in other.coords
    clocked = bool({"timezone", "cycle"} & set(observed.coords)) and new.dtype.kind == "M"
    if not (stated or clocked or "duration" in observed.coords):
        return longer
    added, duration = longer.indexes["day"].isin(new), duration_of(longer).values.copy()
    duration[:, ~added] = duration_of(observed)
    if clocked:
        periods = clock_of(observed).periods(new)
        duration[:, added] = hierarchy_of(observed).node_duration(periods.duration)
    elif other is not None:
        duration[:, added] = duration_of(share_duration(longer, other)).values[:, added]
    if not (stated or "duration" in observed.coords) and (duration == duration_of(longer)).all():
        return longer
    return longer.assign_coords(duration=(("node", "day"), duration.astype(np.int32)))


def covered_days(regressors: xr.DataArray) -> pd.DataFrame:
    """For each day and regressor, whether every zone has three quarters of the day's values.

    Lazy regressors are taken to have them. Zones that never have a regressor do not count.
    """
    days, names = regressors.indexes["day"], regressors.indexes["regressor"]
    if regressors.chunks is not None:
        return pd.DataFrame(True, days, names)
    finest = hierarchy_of(regressors).finest
    known = (~np.isnan(regressors.values[..., finest, :])).sum(axis=-2)
    enough = 4 * known >= 3 * (duration_of(regressors).values[finest] > 0).sum(axis=0)
    enough = enough.reshape(len(names), -1, len(days))
    ever = enough.any(axis=2, keepdims=True)
    return pd.DataFrame(((enough == ever).all(axis=1) & ever.any(axis=1)).T, days, names)


def without_copies(observed: xr.DataArray, regressors: xr.DataArray) -> xr.DataArray:
    """Refuse a regressor that gives away the observations. Lazy data is checked later."""
    whole = [
        x.variable.chunk({"node": -1, "day": -1}) if x.chunks else x.variable
        for x in (observed, regressors)
    ]
    checked = xr.apply_ufunc(
        partial(
            _refuse_copies,
            names=list(regressors.indexes["regressor"]),
            finest=hierarchy_of(observed).finest,
        ),
        *whole,
        input_core_dims=[["node", "day"], ["regressor", "node", "day"]],
        output_core_dims=[["node", "day"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    return observed.copy(data=checked.transpose(*observed.dims).data)


def _refuse_copies(observed: Floats, regressors: Floats, names: list[Any], finest: slice) -> Floats:
    """No forecast follows the prices' changes from day to day as closely as a copy does."""
    for name, series in zip(names, np.moveaxis(regressors, -3, 0), strict=True):
        pairs = np.stack(np.broadcast_arrays(observed[..., finest, :], series[..., finest, :]), -3)
        for pair in np.diff(pairs).reshape(-1, *pairs.shape[-3:-1], pairs.shape[-1] - 1):
            # Daily means are smooth and may well follow a fuel price, so they must match exactly.
            if _correlation(pair) > 0.9995 or _correlation(pair.mean(axis=1)) > 1 - 1e-6:
                raise XthiefError(
                    f"The exogenous series {show(name)} is the series to forecast, or a rescaled "
                    "copy of it or of its daily mean, so the backtest would look ahead. "
                    "Leave it out: past prices are among the features already."
                )
    return observed


def _correlation(pair: Floats) -> float:
    """The absolute correlation of two arrays where both are known, or 0 if that says little."""
    x, y = pair[:, ~np.isnan(pair).any(axis=0)]
    if np.count_nonzero(x) < 10 or not y.any():
        return 0
    return float(abs(x @ y) / np.linalg.norm(x) / np.linalg.norm(y))
