"""One cycle of a battery each day, traded on a forecast: its plan, and what it has earned."""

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

from xthief.arrays import Floats, Ints
from xthief.evaluation.contest import Contest
from xthief.exceptions import XthiefError, show
from xthief.findings import report
from xthief.io.series import restore_repeats
from xthief.panel import Data, Panel, result_of
from xthief.panel.clock import HOUR, Clock, step_name
from xthief.panel.kernels import map_kernel, one_chunk

Attrs: TypeAlias = Mapping[Any, Any]
MARGIN_QUANTILES = np.array([0.05, 0.5, 0.95])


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
    """Plan a battery's day on each forecast. With observations, measure what it has earned.

    Each day it buys over `hours` consecutive hours, and sells over a later block of that length.
    It picks the pair with the best forecast margin, ``discharge * sell - buy / charge - cost``,
    where `sell` and `buy` are the blocks' mean prices, and trades only if that is positive.
    The default efficiencies are those of Maciejowska, Lipiecki and
    Uniejewski (arXiv 2511.13616).

    A block may start at any period of the finest level, and follows the real hours of a day on
    which the clock changes. All methods trade on the same days: those observed in full. The
    battery takes prices as given, and starts each day empty.

    Parameters
    ----------
    data
        Point forecasts of prices. A Dataset gives its `forecast` and `observed`. The result of
        `forecast` gives its `combined`, and any `samples`.
    observed
        The prices that the battery is paid. The finest level is enough.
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
        With observations: `profit`, the mean realised margin a day for each MWh, and `perfect`,
        that of perfect foresight. Also the number of `days`, and of each method's `trades`.

        Without: for each day the `plan`, which is -1 in the periods that buy and 1 in those that
        sell, and its expected `margin` for each MWh. From samples also the `margin_quantiles` 5%,
        50% and 95%, and the `loss_chance`.

    Examples
    --------
    >>> import xarray as xr, xthief
    >>> prices = xr.DataArray([[50], [20], [90], [70]], {"day": [1]}, ("position", "day"))
    >>> forecast = prices.copy(data=[[50], [20], [60], [70]])
    >>> result = xthief.battery(forecast, prices, hours=6, charge=1, discharge=1)
    >>> result["profit"].item(), result["perfect"].item()
    (50.0, 70.0)
    >>> xthief.battery(forecast, hours=6)["plan"].sel(level=1).values.ravel()
    array([ 0., -1.,  0.,  1.])
    """
    terms = Battery(hours, charge, discharge, cost)
    own: Any = data if isinstance(data, xr.Dataset) else {}
    if observed is None and "observed" not in own:
        return _planned(own.get("combined", data), own.get("samples"), terms)
    contest = Contest.of(
        own.get("combined", data), own.get("observed") if observed is None else observed, dim
    )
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

    def periods(self, panel: Panel, kind: str = "point") -> int:
        """The length of a block in the finest periods of a panel, which must be one of prices."""
        tree, clock = panel.tree, panel.clock
        if (kind, tree.aggregation, clock.cycle) != ("point", "mean", "day"):
            raise XthiefError(
                'A battery trades on point forecasts of a day\'s prices (aggregation "mean"), but '
                f"this is a {kind} forecast of a {clock.cycle} with aggregation "
                f'"{tree.aggregation}".'
            )
        step = clock.step * tree.levels[-1]
        periods = round(self.hours * HOUR / step, 6)
        if periods % 1 or not 0 < self.hours <= 12:
            raise XthiefError(
                f"hours={show(self.hours)} does not fit. It must be a multiple of "
                f"{step_name(step)}, the finest period, and at most 12, so that two blocks fit in "
                "a day."
            )
        return int(periods)


def _planned(forecast: Data, samples: xr.DataArray | None, terms: Battery) -> xr.Dataset:
    """`battery` without observations. Draws alone are planned on by their mean."""
    point = result_of(forecast)
    if "sample" in point.dims:
        point, samples = point.mean("sample", keep_attrs=True), point
    panel = Panel.of_array(point, "forecast")
    terms.periods(panel, "quantile" if "quantile" in point.dims else "point")
    assert panel.observed is not None
    draws = None if samples is None else panel.align(samples, "samples")
    result = plan(panel, terms, panel.observed, draws, MARGIN_QUANTILES).drop_vars(["buy", "sell"])
    for name in result.data_vars.keys() & {"margin", "margin_quantiles"} if panel.units else ():
        result[name].attrs["units"] = panel.units
    result = panel.wrap(result, **asdict(terms))
    result.attrs.pop("units", None)
    return result


def plan(
    panel: Panel,
    terms: Battery,
    forecast: xr.DataArray,
    samples: xr.DataArray | None,
    probabilities: Floats,
) -> xr.Dataset:
    """The plans of forecasts (series, node, day), and what becomes of them in some draws.

    `buy` and `sell` count the periods of the day before each block. They are NaN if it stays idle.
    """
    periods, finest = terms.periods(panel), {"node": panel.tree.finest}
    repeats = panel.duration.sel(day=forecast["day"]).isel(finest) / panel.tree.levels[-1]
    flow, buy, sell = map_kernel(
        partial(_flows, terms, periods),
        forecast.isel(finest),
        repeats,
        along=2 * [["node"]],
        to=[["node"], [], []],
    )

    def margin(prices: xr.DataArray) -> xr.DataArray:
        bought, sold = (
            (prices.isel(finest) * repeats * side.clip(0)).sum("node") / periods
            for side in (-flow, flow)
        )
        earned = xr.where(buy.notnull(), terms.margin(bought, sold), 0)
        return earned.where(flow.notnull().any("node"))

    nodes = panel.aggregate(flow.transpose(*forecast.dims))
    result = xr.Dataset({"plan": nodes, "buy": buy, "sell": sell, "margin": margin(forecast)})
    if samples is not None:
        margins = one_chunk(margin(samples), "sample")
        result["margin_quantiles"] = margins.quantile(probabilities, "sample", skipna=False)
        result["loss_chance"] = (margins < 0).mean("sample").where(result["margin"].notnull())
    return result


def _flows(terms: Battery, periods: int, forecast: Floats, repeats: Floats) -> tuple[Floats, ...]:
    """For (..., day, position): the mean flow in each position, and when each block starts."""
    flow, (buy, sell) = np.full(forecast.shape, np.nan), np.full((2, *forecast.shape[:-1]), np.nan)
    for kind in np.unique(repeats, axis=0):
        alike, order = (repeats == kind).all(axis=1), _time_order(kind)
        expected = forecast[..., alike, :][..., order]
        starts = _best_starts(terms, periods, expected)
        since = [np.arange(len(order)) - start[..., None] for start in starts]
        buys, sells = ((x >= 0) & (x < periods) for x in since)
        in_time = np.where(
            np.isnan(expected).any(axis=-1, keepdims=True), np.nan, 1.0 * sells - buys
        )
        flow[..., alike, :] = in_time @ (np.eye(len(kind))[order] / kind.clip(1))
        buy[..., alike], sell[..., alike] = starts
    return flow, buy, sell


def earnings(
    contest: Contest, terms: Battery, forecast_attrs: Attrs, observed_attrs: Attrs
) -> xr.Dataset:
    """The result of `battery`. The attributes may hold both prices of the repeated autumn hour."""
    tree, clock, level = contest.tree, contest.panel.clock, contest.tree.levels[-1]
    periods = terms.periods(contest.panel, contest.kind)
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
                periods,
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


def _time_order(repeats: Floats) -> Ints:
    """The position of each period of a day, in which each position stands so many times."""
    once, twice = np.flatnonzero(repeats >= 0.5), np.flatnonzero(repeats > 1.5)
    return np.insert(once, np.searchsorted(once, twice.max(initial=0)) + 1, twice)


def _in_time(clock: Clock, attrs: Attrs, values: Floats, repeats: Floats, days: Any) -> Floats:
    """Put the periods (..., day, position) of days with the same clock change in time order.

    The spring hour is left out. The autumn hour appears twice, with both its prices if known.
    """
    values = values[..., _time_order(repeats)]
    if repeats.max() < 1.5 or clock.zone is None or days.dtype.kind != "M":
        return values
    periods = clock.periods(pd.DatetimeIndex(days))
    if len(periods.day) != math.prod(values.shape[-2:]):
        return values
    restored = restore_repeats(periods, values.reshape(-1, len(periods.day)), attrs)
    return restored.reshape(values.shape)


def _best_starts(terms: Battery, periods: int, forecast: Floats) -> tuple[Floats, Floats]:
    """When to start buying and selling along the last axis. NaN where it is best to stay idle."""
    if forecast.shape[-1] < 2 * periods:
        return np.full(forecast.shape[:-1], np.nan), np.full(forecast.shape[:-1], np.nan)
    expected = sliding_window_view(forecast, periods, -1).mean(axis=-1)
    # A sale from period j on may follow any purchase that starts by j - periods.
    cheapest = np.minimum.accumulate(expected[..., :-periods], axis=-1)
    margin = terms.margin(cheapest, expected[..., periods:])
    best, pays = margin.argmax(axis=-1), margin.max(axis=-1) > 0
    buy = (expected == np.take_along_axis(cheapest, best[..., None], -1)).argmax(axis=-1)
    return np.where(pays, buy, np.nan), np.where(pays, best + periods, np.nan)


def _trade(terms: Battery, periods: int, forecast: Floats, prices: Floats) -> Floats:
    """The realised margin along the last axis, or NaN where the battery stays idle."""
    buy, sell = _best_starts(terms, periods, forecast)
    blocks = (np.nan_to_num(x).astype(int)[..., None] + np.arange(periods) for x in (buy, sell))
    bought, sold = (np.take_along_axis(prices, block, -1).mean(axis=-1) for block in blocks)
    return np.where(np.isnan(buy), np.nan, terms.margin(bought, sold))
