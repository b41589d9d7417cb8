"""What a forecast earns: one cycle of a battery each day, traded on the forecast."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from xthief.arrays import Floats
from xthief.evaluation.contest import Contest
from xthief.exceptions import XthiefError, show
from xthief.findings import report
from xthief.io.series import restore_repeats
from xthief.panel import Data
from xthief.panel.clock import HOUR, Clock, step_name
from xthief.panel.kernels import map_kernel

Attrs: TypeAlias = Mapping[Any, Any]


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
        The dimension of the methods. The default is `model`, or else `expert`.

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
    terms = Battery(hours, charge, discharge, cost)
    contest = Contest.of(data, observed, dim)
    result = earnings(contest, terms, *map(contest.panel.attrs_of, ("forecast", "observed")))
    report(contest.findings)
    return contest.wrap(result, **asdict(terms))


@dataclass(frozen=True)
class Battery:
    """The terms of `battery`, checked."""

    hours: float = 1
    charge: float = 0.98
    discharge: float = 0.97
    cost: float = 0

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
                raise XthiefError(f"{name} must be a number, not {show(value)}.")
            if name in ("charge", "discharge") and not 0 < float(value) <= 1:
                raise XthiefError(
                    f"{name}={show(value)} is no efficiency. Give one above 0 and at most 1, "
                    "as 0.98."
                )

    def margin(self, bought: Floats, sold: Floats) -> Floats:
        """What one cycle earns for each MWh."""
        return self.discharge * sold - bought / self.charge - self.cost


def earnings(
    contest: Contest, terms: Battery, forecast_attrs: Attrs, observed_attrs: Attrs
) -> xr.Dataset:
    """The result of `battery`. The attributes may hold both prices of the repeated autumn hour."""
    tree, clock = contest.tree, contest.panel.clock
    if (contest.kind, tree.aggregation, clock.cycle) != ("point", "mean", "day"):
        raise XthiefError(
            'A battery trades on point forecasts of a day\'s prices (aggregation "mean"), but '
            f"this is a {contest.kind} forecast of a {clock.cycle} with aggregation "
            f'"{tree.aggregation}".'
        )
    level = tree.levels[-1]
    periods = round(terms.hours * HOUR / (clock.step * level), 6)
    if periods % 1 or not 0 < terms.hours <= 12:
        raise XthiefError(
            f"hours={show(terms.hours)} does not fit. It must be a multiple of "
            f"{step_name(clock.step * level)}, the finest period, and at most 12, so that two "
            "blocks fit in a day."
        )
    forecast, prices, duration = (
        array.isel(node=tree.finest)
        for array in (contest.forecast, contest.observed, contest.duration)
    )
    priced = (prices.notnull() | (duration == 0)).all("node")
    used = contest.common_days(contest.complete.sel(level=[level]) & priced)
    used = used.squeeze("level", drop=True)

    def trade(attrs: Attrs, expected: Floats, paid: Floats, repeats: Floats, days: Any) -> Floats:
        """The margin of each day (..., day). Days of 23, 24 and 25 hours are traded in turn."""
        expected, paid = np.broadcast_arrays(expected, paid)
        result = np.full(expected.shape[:-1], np.nan)
        for kind in np.unique(repeats, axis=0):
            alike = (repeats == kind).all(axis=1)
            result[..., alike] = _trade(
                terms,
                int(periods),
                _in_time(clock, attrs, expected[..., alike, :], kind, days[alike]),
                _in_time(clock, observed_attrs, paid[..., alike, :], kind, days[alike]),
            )
        return result

    def mean(margin: xr.DataArray, days: xr.DataArray) -> xr.DataArray:
        profit = margin.where(days).sum("day") / days.sum("day").where(days.any("day"))
        return profit.assign_attrs(contest.units)

    market, along = (prices, duration / level, prices["day"]), [["node"], ["node"], ["node"], []]
    realised = map_kernel(partial(trade, forecast_attrs), forecast, *market, along=along)
    perfect = map_kernel(partial(trade, observed_attrs), prices, *market, along=along)
    return xr.Dataset(
        {
            "profit": mean(realised, used),
            "perfect": mean(perfect, used.any(contest.dim)),
            "trades": (realised.notnull() & used).sum("day"),
            "days": used.sum("day"),
        }
    )


def _in_time(clock: Clock, attrs: Attrs, values: Floats, repeats: Floats, days: Any) -> Floats:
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
    restored = restore_repeats(periods, values.reshape(-1, len(periods.day)), attrs)
    return restored.reshape(values.shape)


def _trade(terms: Battery, periods: int, forecast: Floats, prices: Floats) -> Floats:
    """The realised margin along the last axis, or NaN where the battery stays idle."""
    if forecast.shape[-1] < 2 * periods:
        return np.full(forecast.shape[:-1], np.nan)
    expected, paid = (sliding_window_view(x, periods, -1).mean(axis=-1) for x in (forecast, prices))
    # A sale from period j on may follow any purchase that starts by j - periods.
    cheapest = np.minimum.accumulate(expected[..., :-periods], axis=-1)
    margin = terms.margin(cheapest, expected[..., periods:])
    best = margin.argmax(axis=-1, keepdims=True)
    buy = (expected == np.take_along_axis(cheapest, best, -1)).argmax(axis=-1, keepdims=True)
    bought, sold = (np.take_along_axis(paid, at, -1)[..., 0] for at in (buy, best + periods))
    return np.where(margin.max(axis=-1) > 0, terms.margin(bought, sold), np.nan)
