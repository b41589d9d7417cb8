"""Summarise the other zones for each zone, as two more regressors.

One is the effect of their regressors on its price, by ridge regression. The other is their latest
prices, weighted by correlation. Both are learnt from departures from the last week's mean profile,
on days up to the origin of the forecast.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from xthief.arrays import Floats, Ints
from xthief.experts.moving import asinh, daily_mean, earlier, trailing_known, winsorised
from xthief.panel import Panel, ordinals
from xthief.panel.kernels import map_kernel
from xthief.solver.hierarchy import Hierarchy
from xthief.solver.threads import one_blas_thread

PRICES = "neighbours' prices"
"""The name of the regressor whose value for a day is the other zones' prices at its origin."""
EFFECT = "neighbours' effect"

_HALFLIFE = 180
_REFIT = 14
# The sum of the standardised slopes' prior variances, against that of the mean error.
_VARIANCE = 100
# Each zone's regression takes only the most promising series, so its cost is bounded.
_MOST_SERIES = 64


@dataclass(frozen=True)
class Market:
    """The layout of all zones' data, for kernels that see them together.

    The kernels work on arrays (day, period, zone) with an unbroken calendar, and NaN for gaps.
    """

    tree: Hierarchy
    numbers: Ints
    """The calendar number of each day of the data."""
    refit: int
    gap: int

    @classmethod
    def of(cls, panel: Panel, gap: int) -> Self:
        """The layout of a panel, for forecasts `gap` days ahead."""
        refit = _REFIT if panel.cycle == "day" else 1
        return cls(panel.tree, ordinals(panel.days)[0], refit, gap)

    def apply(
        self,
        kernel: Callable[..., Floats],
        arrays: list[xr.Variable],
        dims: list[Any],
        **sizes: int,
    ) -> xr.Variable:
        """Call a kernel on whole arrays, lazily if any is lazy. `sizes` are of new dimensions."""
        along = [array.dims for array in arrays]
        return map_kernel(
            partial(kernel, self), *arrays, along=along, to=[dims], dtypes=[float], **sizes
        )

    def inputs(self, panel: Panel, regressors: xr.DataArray) -> list[xr.Variable]:
        """The periods of the prices, and of the regressors if each zone has its own."""
        assert panel.observed is not None
        has_own = regressors.size and not panel.shared_regressors
        arrays = [panel.observed, regressors] if has_own else [panel.observed]
        periods = [
            array.variable.isel(node=self.tree.finest).transpose("day", "node", ..., "series")
            for array in arrays
        ]
        return [xr.Variable(("past", "period", *x.dims[2:]), x.data) for x in periods]

    def on_calendar(self, values: Floats) -> Floats:
        """Bring one of the `inputs` to (day, period, series). The zones vary fastest."""
        rows = self.numbers - self.numbers[0]
        result = np.full((rows[-1] + 1, values.shape[1], math.prod(values.shape[2:])), np.nan)
        result[rows] = values.reshape(len(rows), *result.shape[1:])
        return result


def with_neighbours(
    panel: Panel, regressors: xr.DataArray, summarised: xr.DataArray, gap: int
) -> xr.DataArray:
    """Add the summaries to the regressors (series, regressor, node, day) known `gap` days ahead.

    The effect is that of the `summarised` ones among them.
    """
    market = Market.of(panel, gap)
    arrays = market.inputs(panel, summarised)
    names = [PRICES, EFFECT][: len(arrays)]
    dims = ["series", "summary", "node", "day"]
    sizes = {"summary": len(names), "node": panel.tree.size, "day": len(panel.days)}
    values = market.apply(_summaries, arrays, dims, **sizes).data
    if regressors.size:
        values = np.concatenate([regressors.data, values], axis=1)
    labels = {"regressor": [*regressors.indexes["regressor"], *names]}
    return xr.DataArray(values, labels, regressors.dims)


def price_spread(prices: Floats) -> Floats:
    """(day, zone): the prices' recent mean distance from their weekly level, up to each day."""
    distance = daily_mean(np.abs(prices - trailing_known(daily_mean(prices), 7)[:, None]))
    usual = trailing_known(distance, 91)
    return 0.75 * np.fmax(trailing_known(distance, 7), 0.1 * usual) + 0.25 * usual


def departures(values: Floats) -> tuple[Floats, Floats]:
    """The mean profile of the week before each day, and the day's distance from it."""
    profile = earlier(trailing_known(values, 7), 1)
    return profile, values - profile


def relative_size(moves: Floats, zones: int) -> Floats:
    """(day, series): how much a regressor moves, against the median zone's of the same name.

    Names may differ in unit. The ratio is clipped, since a zone may have another unit too.
    """
    size = trailing_known(daily_mean(np.abs(moves)), 182).reshape(len(moves), -1, zones)
    ordered = np.sort(np.where(size > 0, size, np.nan))
    median = np.take_along_axis(ordered, (ordered > 0).sum(axis=-1, keepdims=True) // 2, -1)
    return (size / median).clip(0.02, 30).reshape(len(moves), -1)


def _summaries(market: Market, prices: Floats, regressors: Floats | None = None) -> Floats:
    """The summaries as (zone, summary, node, day)."""
    prices = market.on_calendar(prices)
    moves = np.nan_to_num(asinh(departures(prices)[1], earlier(price_spread(prices), 1)[:, None]))
    with one_blas_thread(share=False):
        correlations = list(_correlations(market, moves))
        summaries = [_latest_prices(market, prices, correlations)]
        if regressors is not None:
            summaries.append(_effect(market, market.on_calendar(regressors), moves, correlations))
    periods = np.stack(summaries)[:, market.numbers - market.numbers[0]].transpose(0, 3, 2, 1)
    # A block is the mean of the periods that it has, since a day may lack an hour.
    by_period = np.moveaxis(periods, 2, 0)
    blocks = [
        daily_mean(by_period.reshape(market.tree.length // level, -1, *by_period.shape[1:]))
        for level in market.tree.levels
    ]
    return np.concatenate(blocks).transpose(2, 1, 0, 3)


def _fits(market: Market) -> Iterator[tuple[slice, slice]]:
    """Yield the days that each fit newly learns from, and the days that it serves.

    Fits fall on fixed calendar numbers, so that they do not depend on where the data end.
    """
    first, days = int(market.numbers[0]), int(np.ptp(market.numbers)) + 1
    for start in range(-(first % market.refit), days, market.refit):
        known = start - market.gap + 1
        yield (
            slice(max(known - market.refit, 0), max(known, 0)),
            slice(max(start, 0), start + market.refit),
        )


def _updated(market: Market, total: Floats, x: Floats, y: Floats) -> Floats:
    """Fade a sum of products x'y by one fit's time, and add new days, each with a weight of 1."""
    products = np.tensordot(x, y, axes=((0, 1), (0, 1))) / x.shape[1]
    return total * 0.5 ** (market.refit / _HALFLIFE) + products


def _correlations(market: Market, moves: Floats) -> Iterator[Floats]:
    """Yield for each fit the correlations (zone, zone) of the prices' moves, or 0 if negative."""
    total = np.zeros((moves.shape[-1],) * 2)
    for new, _ in _fits(market):
        total = _updated(market, total, moves[new], moves[new])
        scale = _inverse_root(total)
        yield (total * scale * scale[:, None]).clip(min=0)


def _inverse_root(gram: Floats) -> Floats:
    """The factors that standardise each series of a Gram matrix, and 0 for one that never moved."""
    return 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))


def _latest_prices(market: Market, prices: Floats, correlations: list[Floats]) -> Floats:
    """The other zones' prices at each day's origin. A zone that follows no other gets its own."""
    # The last days stand in for a missing one, or the mean would jump to the remaining zones.
    latest = earlier(np.where(np.isnan(prices), trailing_known(prices, 4), prices), market.gap)
    known, result = ~np.isnan(latest), np.empty_like(prices)
    for (_, days), correlation in zip(_fits(market), correlations, strict=True):
        weights = correlation**4
        np.fill_diagonal(weights, 0.002)
        total = known[days] @ weights
        result[days] = np.nan_to_num(latest[days]) @ weights / np.where(total > 0, total, np.nan)
    return result


def _effect(
    market: Market, regressors: Floats, moves: Floats, correlations: list[Floats]
) -> Floats:
    """The part of each zone's scaled price that the other zones' regressors account for.

    The regression includes a zone's own regressors, so that the others get no credit for them. It
    trusts a series the more, the larger it is and the more closely its zone's price is correlated.
    """
    zones = moves.shape[-1]
    present = np.asarray(~np.isnan(regressors).all(axis=(0, 1)))
    kept = present.reshape(-1, zones).any(axis=1).repeat(zones)
    values = winsorised(regressors[..., kept])
    profile, x = departures(values)
    size = np.nan_to_num(relative_size(x, zones))[:, present[kept]]
    # The experts want levels, such as residual load, rather than departures from a profile.
    profile -= trailing_known(daily_mean(values), 28)[:, None]
    profile, x = np.nan_to_num(profile[..., present[kept]]), x[..., present[kept]]
    zone = np.flatnonzero(present) % zones
    foreign = zone[:, None] != np.arange(zones)
    informed = (~np.isnan(x)).any(axis=1) @ foreign

    gram, moment = np.zeros((len(zone), len(zone))), np.zeros(foreign.shape)
    result = np.empty_like(moves)
    for (new, days), correlation in zip(_fits(market), correlations, strict=True):
        gram = _updated(market, gram, x[new], x[new])
        moment = _updated(market, moment, x[new], moves[new])
        scale = _inverse_root(gram)
        standard = gram * scale * scale[:, None]
        latest_size = np.where(scale > 0, size[max(new.stop - 1, 0)], 0)
        prior = (correlation[zone] ** 2 + 0.02) * latest_size[:, None]
        prior /= np.maximum(prior.sum(axis=0), 1e-9)
        # The prior counts the less, the more days there are to learn from.
        prior *= _VARIANCE * (1 - 0.5 ** (new.stop / _HALFLIFE))
        slopes = scale[:, None] * _ridge(standard, scale[:, None] * moment, prior)
        _impute(x[days], standard, scale)
        result[days] = (profile[days] + x[days]) @ (slopes * foreign)
    return np.where(informed[:, None], result, np.nan)


def _ridge(gram: Floats, moment: Floats, prior: Floats) -> Floats:
    """Ridge slopes (series, zone) from X'X and X'y, with a penalty of 1 / `prior` on each.

    Each zone uses only the `_MOST_SERIES` series of largest prior variance. The rest get zero.
    """
    chosen = np.argsort(-prior.T, kind="stable")[:, :_MOST_SERIES]
    zones = np.arange(len(chosen))[:, None]
    variance = prior[chosen, zones][..., None]
    system = variance * gram[chosen[:, :, None], chosen[:, None]] + np.eye(chosen.shape[1])
    slopes = np.zeros_like(moment)
    slopes[chosen, zones] = np.linalg.solve(system, variance * moment[chosen, zones, None])[..., 0]
    return slopes


def _impute(x: Floats, correlation: Floats, scale: Floats) -> None:
    """Replace NaN in `x` (day, period, series) by its expectation, given the other series."""
    missing = np.isnan(x)
    x[missing] = 0
    # An hour that the clock skips is missing from every series, and makes none of them lacking.
    lacking = (missing & ~missing.all(axis=-1, keepdims=True)).any(axis=1) & (scale > 0)
    if lacking.any():
        precision = np.linalg.inv(correlation + 0.1 * np.eye(len(scale)))
        for day in np.flatnonzero(lacking.any(axis=1)):
            at = lacking[day]
            given = (x[day] * scale * ~at) @ precision[:, at]
            expected = -np.linalg.solve(precision[np.ix_(at, at)], given.T).T / scale[at]
            x[day][:, at] = np.where(missing[day][:, at], expected, x[day][:, at])
