"""What a forecast earns: one cycle of a battery each day, traded on the forecast."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from xthief.arrays import Floats
from xthief.evaluation.alignment import Aligned, common_days, method_dim
from xthief.exceptions import XthiefError, show
from xthief.io.series import restore_repeats
from xthief.panel import Data, canonical, observed_of, result_of, with_attributes
from xthief.panel.clock import HOUR, Clock, clock_of, step_name


def battery(
    data: Data,
    observed: Data | None = None,
    hours: float = 1,
    charge: float = 0.98,
    discharge: float = 0.97,
    cost: float = 0,
    *,
    dim: str | None = None,
) -> xr.Dataset:
    """Measure the daily profit of a battery that trades on each forecast.

    Each day it buys over `hours` consecutive hours, and sells over a later block of that length.
    It picks the pair with the best forecast margin, ``discharge * sell - buy / charge - cost``,
    where `sell` and `buy` are the blocks' mean prices, and trades only if that is positive. It is
    paid the observed prices. The default efficiencies are those of Maciejowska, Lipiecki and
    Uniejewski (arXiv 2511.13616).

    A block may start at any period of the finest level, and follows the real hours of a day on
    which the clock changes. All methods trade on the same days: those observed in full.

    Parameters
    ----------
    data
        Point forecasts of prices. A Dataset gives its `forecast` and `observed`.
    observed
        The prices. The finest level is enough.
    hours
        The length of each block. On quarter-hours it may be 0.25, 0.5 and so on.
    charge, discharge
        The efficiencies, above 0 and at most 1.
    cost
        The cost of one cycle for each MWh, in the units of the prices.
    dim
        The dimension of the methods. The default is `method`, or else `expert`.

    Returns
    -------
    Dataset
        `profit`, the mean realised margin a day for each MWh, and `perfect`, that of perfect
        foresight. Also the number of `days`, and of those on which each method made `trades`.

    Examples
    --------
    >>> import xarray as xr, xthief
    >>> prices = xr.DataArray([[50], [20], [90], [70]], {"day": [1]}, ("position", "day"))
    >>> forecast = prices.copy(data=[[50], [20], [60], [70]])
    >>> result = xthief.battery(forecast, prices, hours=6, charge=1, discharge=1)
    >>> result["profit"].item(), result["perfect"].item()
    (50.0, 70.0)
    """
    _check_terms(hours, charge, discharge, cost)
    given, truth = result_of(data), observed_of(data, observed)
    truth = truth.get("observed", truth) if isinstance(truth, xr.Dataset) else truth
    forecast = canonical(given, "The forecast")
    aligned = Aligned.of(forecast, truth)
    tree, clock = aligned.tree, clock_of(forecast)
    if (aligned.kind, tree.aggregation, clock.cycle) != ("point", "mean", "day"):
        raise XthiefError(
            'A battery trades on point forecasts of a day\'s prices (aggregation "mean"), but '
            f"this is a {aligned.kind} forecast of a {clock.cycle} with aggregation "
            f'"{tree.aggregation}".'
        )
    level = tree.levels[-1]
    step = clock.step * level
    if (periods := round(hours * HOUR / step, 6)) % 1 or not 0 < hours <= 12:
        raise XthiefError(
            f"hours={show(hours)} does not fit. It must be a multiple of {step_name(step)}, the "
            "finest period, and at most 12, so that two blocks fit in a day."
        )
    forecast, prices, duration = (
        x.isel(node=tree.finest) for x in (aligned.forecast, aligned.observed, aligned.duration)
    )
    complete = aligned.complete.sel(level=[level]) & (prices.notnull() | (duration == 0)).all(
        "node"
    )
    used = common_days(complete, method_dim(forecast, dim)).squeeze("level", drop=True)

    def margins(expected: xr.DataArray, source: Data) -> xr.DataArray:
        return xr.apply_ufunc(
            partial(
                _margins,
                trade=partial(_trade, int(periods), charge, discharge, cost),
                in_time=[partial(_in_time, clock, x.attrs) for x in (source, truth)],
            ),
            *(x.transpose(..., "day", "node") for x in (expected, prices, duration / level)),
            prices["day"].variable,
            input_core_dims=[["node"]] * 3 + [[]],
            dask="parallelized",
            output_dtypes=[float],
            keep_attrs=False,
        )

    def mean(margin: xr.DataArray, days: xr.DataArray) -> xr.DataArray:
        total = margin.where(days).sum("day") / days.sum("day").where(days.any("day"))
        units = {"units": str(forecast.attrs["units"])} if "units" in forecast.attrs else {}
        return total.drop_attrs(deep=False).assign_attrs(units)

    realised, methods = margins(forecast, given), method_dim(forecast, dim)
    result = xr.Dataset(
        {
            "profit": mean(realised, used),
            "perfect": mean(margins(prices, truth), used.any(methods) if methods else used),
            "trades": (realised.notnull() & used).sum("day").drop_attrs(deep=False),
            "days": used.sum("day").drop_attrs(deep=False),
        }
    ).transpose(methods or "method", ..., missing_dims="ignore")
    return with_attributes(result, hours=hours, charge=charge, discharge=discharge, cost=cost)


def _check_terms(hours: float, charge: float, discharge: float, cost: float) -> None:
    terms = {"hours": hours, "charge": charge, "discharge": discharge, "cost": cost}
    for name, value in terms.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise XthiefError(f"{name} must be a number, not {show(value)}.")
        if "charge" in name and not 0 < value <= 1:
            raise XthiefError(
                f"{name}={show(value)} is no efficiency. Give one above 0 and at most 1, as 0.98."
            )


def _in_time(
    clock: Clock, attrs: Mapping[Any, Any], values: Floats, repeats: Floats, days: Any
) -> Floats:
    """Put the periods (..., day, position) of days with the same clock change in time order.

    The spring hour is left out. The autumn hour appears twice, with both its prices if known.
    """
    once, twice = np.flatnonzero(repeats >= 0.5), np.flatnonzero(repeats > 1.5)
    if not len(twice):
        return values[..., once]
    values = values[..., np.insert(once, np.searchsorted(once, twice[-1]) + 1, twice)]
    if clock.zone is None or days.dtype.kind != "M":
        return values
    periods = clock.periods(pd.DatetimeIndex(days))
    if len(periods.day) != math.prod(values.shape[-2:]):
        return values
    return restore_repeats(periods, values.reshape(-1, len(periods.day)), attrs).reshape(
        values.shape
    )


def _margins(
    forecast: Floats,
    prices: Floats,
    repeats: Floats,
    days: Any,
    *,
    trade: Callable[..., Floats],
    in_time: Sequence[Callable[..., Floats]],
) -> Floats:
    """The margin of each day (..., day). Days of 23, 24 and 25 hours are traded in turn."""
    forecast, prices = np.broadcast_arrays(forecast, prices)
    result = np.full(forecast.shape[:-1], np.nan)
    for kind in np.unique(repeats, axis=0):
        alike = (repeats == kind).all(axis=1)
        pair = zip(in_time, (forecast, prices), strict=True)
        result[..., alike] = trade(*(f(x[..., alike, :], kind, days[alike]) for f, x in pair))
    return result


def _trade(
    periods: int, charge: float, discharge: float, cost: float, forecast: Floats, prices: Floats
) -> Floats:
    """The realised margin along the last axis, or NaN where the battery stays idle."""
    if forecast.shape[-1] < 2 * periods:
        return np.full(forecast.shape[:-1], np.nan)
    expected, paid = (sliding_window_view(x, periods, -1).mean(axis=-1) for x in (forecast, prices))
    # A sale from period j on may follow any purchase that starts by j - periods.
    cheapest = np.minimum.accumulate(expected[..., :-periods], axis=-1)
    margin = discharge * expected[..., periods:] - cheapest / charge - cost
    best = margin.argmax(axis=-1, keepdims=True)
    buy = (expected == np.take_along_axis(cheapest, best, -1)).argmax(axis=-1, keepdims=True)
    bought, sold = (np.take_along_axis(paid, at, -1)[..., 0] for at in (buy, best + periods))
    return np.where(margin.max(axis=-1) > 0, discharge * sold - bought / charge - cost, np.nan)
