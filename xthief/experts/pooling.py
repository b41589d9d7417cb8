"""Pull together the forecasts of zones that often clear at one price.

Coupled zones have exactly the same price unless the lines between them are full. Forecasts made
zone by zone never agree so exactly, and where they are close, their difference is mostly noise. So
each period's forecast becomes a weighted mean over the zones. Another zone counts the more, the
more often it has had the same price in that period of the day, and the closer its forecast is.
"""

from functools import partial

import numpy as np
import xarray as xr

from xthief.arrays import Bools, Floats, Ints
from xthief.experts.moving import earlier, trailing
from xthief.experts.neighbours import Market, departures, price_spread, relative_size
from xthief.panel import Panel

_DAYS = 91
# Prices within this share of their spread are the same.
_SAME = 0.005
# Zones that have the same price on a share s of the days are coupled by 1 - (1 - s) ** _PULL. With
# a coupling above 1, two zones would swap forecasts rather than agree.
_PULL = 3
# A forecast that is this many spreads away gets a quarter of that weight.
_WIDTH = 0.7
# A zone's forecast is worth this power of the size of its regressors.
_SIZE = 0.5


def pooled(
    forecast: xr.Variable, today: Ints, panel: Panel, regressors: xr.DataArray, gap: int
) -> xr.Variable:
    """Pool each expert's forecasts of all the panel's nodes, on the calendar numbers `today`."""
    market = Market.of(panel, gap)
    duration = panel.duration.values[:, np.searchsorted(market.numbers, today)]
    kernel = partial(_pooled, duration=duration, rows=today - market.numbers[0])
    ordered = forecast.transpose("day", "expert", "lag", "series", "node")
    result = market.apply(kernel, [ordered, *market.inputs(panel, regressors)], list(ordered.dims))
    return result.transpose(*forecast.dims)


def _pooled(
    market: Market,
    forecast: Floats,
    prices: Floats,
    regressors: Floats | None = None,
    *,
    duration: Floats,
    rows: Ints,
) -> Floats:
    """Pool the periods, and move each block by what its periods have moved."""
    tree, prices = market.tree, market.on_calendar(prices)
    periods, zones = prices.shape[1:]
    spread = price_spread(prices)
    width = _WIDTH * earlier(np.where(spread > 0, spread, np.nan), market.gap)
    quality = _quality(
        market, prices, None if regressors is None else market.on_calendar(regressors)
    )

    def same(day: int) -> Bools:
        return (
            np.abs(prices[day, :, :, None] - prices[day, :, None]) <= _SAME * spread[day, :, None]
        )

    result = forecast.reshape(len(rows), -1, zones, tree.size).copy()
    counts, counted = np.zeros((periods, zones, zones)), set[int]()
    for nodes, row, lengths in zip(result, rows, duration.T, strict=True):
        window = set(range(max(row - market.gap + 1 - _DAYS, 0), row - market.gap + 1))
        counts += sum(map(same, window - counted)) - sum(map(same, counted - window))
        counted = window
        coupling = (1 - (1 - counts / _DAYS) ** _PULL) * (1 - np.eye(zones))
        pull = coupling * (quality[row] / quality[row, :, None])
        own = nodes[..., tree.finest].swapaxes(1, 2)
        nodes += tree.aggregate(_shift(own, pull, width[row]).swapaxes(1, 2), lengths)
    return result.reshape(forecast.shape)


def _shift(forecast: Floats, pull: Floats, width: Floats) -> Floats:
    """How far pooling moves forecasts (expert, period, zone). `pull` is (period, zone, other)."""
    apart = forecast[..., None, :] - forecast[..., None]
    weights = pull / (1 + (apart / width[:, None]) ** 2) ** 2
    unknown = np.isnan(weights)
    weights[unknown] = apart[unknown] = 0
    return np.vecdot(weights, apart) / (1 + weights.sum(axis=-1))


def _quality(market: Market, prices: Floats, regressors: Floats | None) -> Floats:
    """(day, zone): how much a zone's forecast is worth, against those of the others.

    It is worth less after a short history, without the latest prices, or without a regressor.
    Large zones set the price for small ones, and their regressors tell how large they are.
    """
    priced = 2 * np.isnan(prices).sum(axis=1) <= prices.shape[1]
    experience = trailing(priced.astype(float), 364)
    quality = np.nan_to_num(earlier(experience**2 * np.where(priced, 1, 0.1), market.gap))
    if regressors is not None:
        shape = len(prices), -1, prices.shape[-1]
        size = np.nan_to_num(relative_size(departures(regressors)[1], shape[-1])).reshape(shape)
        covered = (4 * np.isnan(regressors).sum(axis=1) <= prices.shape[1]).reshape(shape)
        lacking = ((size > 0) & ~covered).any(axis=1)
        quality *= ((size * covered).sum(axis=1) + 0.05) ** _SIZE * np.where(lacking, 0.1, 1)
    return quality + 1e-6
