"""The whole-day features: recent prices, regressors and the calendar, on a moving asinh scale."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from xthief.arrays import Floats, Ints
from xthief.experts.history import History
from xthief.experts.supply_curve import hourly, supply_curve

# Scaled values are clipped here, so that one wild input cannot dominate a fit or overflow sinh.
_LIMIT = 6
# A spread below this share of the level is rounding error.
_ROUNDING = 1e-9
# The windows of experts that share their features begin up to so many days apart.
_MARGIN = 168
# The bandwidths of three estimates of the supply curve: in residual load, days and hours.
CURVES = ((0.4, 10, 1), (0.25, 2, 8), (0.6, 0.7, 1.5))


@dataclass(frozen=True)
class DayFeatures:
    """Named groups of features for some rows of a `History`, and the scale of each row.

    A price p is scaled to asinh((p - centre) / spread). Both come from the days before the row's
    own, so a row's features never change, and days from a crisis look like days from a calm year.
    """

    rows: Ints
    centre: Floats
    spread: Floats
    by_period: dict[str, Floats]
    """Arrays (row, period, feature)."""
    by_day: dict[str, Floats]
    """Arrays (row, feature)."""

    def at(self, rows: Ints) -> Ints:
        """Where rows of the history are in these arrays."""
        return np.searchsorted(self.rows, rows)

    def scale(self, prices: Floats) -> Floats:
        """Scale prices (row, period or node)."""
        return _asinh(prices - self.centre[:, None], self.spread[:, None])

    def unscale(self, values: Floats, at: Ints) -> Floats:
        """Turn scaled values (len(at), node) back into prices."""
        return self.centre[at, None] + self.spread[at, None] * np.sinh(values.clip(-4, 4))

    def flat(self) -> dict[str, Floats]:
        """Every group as (row, feature). One over periods weighs as much as a single feature."""
        flat = {name: group.reshape(len(group), -1) for name, group in self.by_period.items()}
        return {name: x / np.sqrt(max(x.shape[1], 1)) for name, x in flat.items()} | self.by_day


def day_features(history: History, rows: Ints, scaling: int) -> DayFeatures:
    """The features of at least these rows, with prices scaled by their last `scaling` days.

    Most of the work is the same for every scaling. So the features of all experts that share the
    history are built together, and kept in it.
    """
    kept = history.features.get(scaling)
    if kept is None or not np.isin(rows, kept.rows).all():
        scalings = sorted({scaling, *history.scalings})
        if len(scalings) > 1:
            rows = np.union1d(np.arange(max(rows[0] - _MARGIN, history.gap), rows[0]), rows)
        history.features.update(zip(scalings, _features(history, rows, scalings), strict=True))
    return history.features[scaling]


def _features(history: History, rows: Ints, scalings: list[int]) -> Iterator[DayFeatures]:
    """Yield the features of some rows for each scaling."""
    prices = history.prices
    # Look-ahead is prevented here: prices, and their trailing means, are read at these rows only.
    origin = rows - history.gap
    past = np.maximum(origin[:, None] - np.arange(28), 0)

    weekly_spread = _centre_and_spread(prices, np.arange(len(prices)), 7)[1]
    usual_spread = _trailing(weekly_spread, 91)
    scales, all_lagged = [], np.empty((len(scalings), *past.shape, prices.shape[1]))
    for scaling, lagged in zip(scalings, all_lagged, strict=True):
        centre, spread = _centre_and_spread(prices, origin, scaling)
        scales.append(DayFeatures(rows, centre, spread + usual_spread[origin] / 3, {}, {}))
        for lag, days in enumerate(past.T):
            lagged[:, lag] = scales[-1].scale(prices[days])
    spread = 0.75 * weekly_spread + 0.25 * usual_spread
    fundamentals = _fundamentals(history, rows, past, all_lagged, spread)

    hour, weekdays = max(prices.shape[1] // 24, 1), history.weekdays(rows)
    level = _trailing(np.median(prices, axis=1), 182)[origin, None]
    calendar = {
        "weekday": weekdays,
        "weekend": weekdays[:, [0, 5, 6]],
        "holiday": _holidays(history, rows),
        "holiday yesterday": _holidays(history, origin),
        "season": _season(history, rows),
    }
    for scale, lagged, from_regressors in zip(scales, all_lagged, fundamentals, strict=True):
        week, same_weekday = lagged[:, :7], lagged[:, -history.gap % 7 :: 7]
        by_period = {
            "yesterday": lagged[:, 0],
            "two days ago": lagged[:, 1],
            "last week": same_weekday[:, 0],
            "weekly mean": week.mean(axis=1),
            "monthly mean": lagged.mean(axis=1),
            "weekday mean": same_weekday.mean(axis=1),
            "weekly range": np.stack([week.min(axis=1), week.max(axis=1)], axis=-1),
            **from_regressors,
        }
        regime = [
            scale.scale(level),
            _asinh(_trailing(weekly_spread, 364)[origin], 0.75 * scale.spread),
            _asinh(weekly_spread[origin], usual_spread[origin]),
        ]
        by_day = {
            "last price": lagged[:, 0, -1:].copy(),
            "late prices": lagged[:, 0, -2 * hour :][:, :hour].mean(axis=1, keepdims=True),
            "zero": scale.scale(np.zeros((len(rows), 1))),
            "regime": np.column_stack(regime),
            **calendar,
        }
        # Contiguous copies let the four weeks of lags be freed.
        by_period = {name: np.atleast_3d(np.ascontiguousarray(x)) for name, x in by_period.items()}
        yield replace(scale, by_period=by_period, by_day=by_day)


def _fundamentals(
    history: History, rows: Ints, past: Ints, lagged: Floats, spread: Floats
) -> list[dict[str, Floats]]:
    """The features that come from the regressors, for each scaling.

    `lagged` (scaling, row, lag, period) holds the scaled prices of the rows `past`.
    """
    regressors, origin = _winsorised(history.regressors), past[:, 0]
    level = regressors.mean(axis=1)
    weekly_level, yearly_level = _trailing(level, 7), _trailing(level, 364)
    size = _deviation(regressors, _previous(weekly_level), 182)[rows]
    yearly_size = _deviation(regressors, yearly_level, 364)[rows]
    slopes = _slopes(history, regressors, spread, size, origin)
    # Regressors that move the price get more weight, so that idle ones do little harm.
    effect = np.abs(slopes * size) + 0.05
    relevance = np.sqrt(effect * effect.shape[-1] / effect.sum(axis=-1, keepdims=True))
    # Regressors are measured from their mean over the same week as the prices.
    centre = weekly_level[origin]

    def scaled(values: Floats, centre: Floats = centre, size: Floats = size) -> Floats:
        return relevance[:, None] * _asinh(values - centre[:, None], size[:, None])

    def residual_load(days: Ints) -> Floats:
        centred = regressors[days] - centre[:, None]
        return (centred @ slopes[:, :, None])[..., 0].clip(-_LIMIT, _LIMIT)

    load, loads = residual_load(rows), np.stack([residual_load(days) for days in past.T], axis=1)
    # A day whose regressors were filled in says nothing about the supply curve.
    trust = np.where(history.intact[past], 1, 1e-6)
    x, y = hourly(loads), hourly(lagged)
    curves = np.stack([supply_curve(y, x, trust, load, *widths) for widths in CURVES], axis=-1)
    expected = supply_curve(y[:, :, 1:], x[:, 1:], trust[:, 1:], loads[:, 0], 0.4, 3, 2)
    curves, expected = curves.clip(-_LIMIT, _LIMIT), expected.clip(-_LIMIT, _LIMIT)
    of_load = {
        "residual load": load,
        "residual load yesterday": loads[:, 0],
        "residual load weekly mean": loads[:, :7].mean(axis=1),
    }
    of_regressors = {
        "regressors": scaled(regressors[rows]),
        "regressors yesterday": scaled(regressors[origin]),
        "regressors weekly mean": scaled(_trailing(regressors, 7)[origin]),
        "regressors level": scaled(regressors[rows], yearly_level[rows], yearly_size),
    }
    return [
        {**of_load, "supply curve": curve, "surprise yesterday": surprise, **of_regressors}
        for curve, surprise in zip(curves, (lagged[:, :, 0] - expected) * trust[:, :1], strict=True)
    ]


def _asinh(values: Floats, spread: Floats) -> Floats:
    """asinh(values / spread), and 0 where the spread is 0."""
    return np.arcsinh(values / np.where(spread > 0, spread, np.inf)).clip(-_LIMIT, _LIMIT)


def _trailing(values: Floats, days: int) -> Floats:
    """The mean over each day (first axis) and the days before it, `days` in all."""
    padded = np.concatenate([np.zeros((days - 1, *values.shape[1:])), values])
    totals = sliding_window_view(padded, days, axis=0).sum(axis=-1)
    return (totals.T / np.minimum(np.arange(len(values)) + 1, days)).T


def _previous(values: Floats) -> Floats:
    return np.concatenate([values[:1], values[:-1]])


def _winsorised(regressors: Floats) -> Floats:
    """Clip values far outside last year's usual range, or a broken feed would act for months."""
    low, high = (
        pd.DataFrame(extreme(regressors, axis=1)).rolling(364, 28).quantile(q).to_numpy()[:, None]
        for extreme, q in ((np.min, 0.05), (np.max, 0.95))
    )
    margin = np.where(high > low, 2 * (high - low), np.nan)
    return np.fmin(np.fmax(regressors, low - margin), high + margin)


def _centre_and_spread(prices: Floats, last: Ints, days: int) -> tuple[Floats, Floats]:
    """The median of the days up to each of `last`, and the mean absolute deviation from it."""
    # A long window is sampled at every fifth day, which visits all weekdays alike.
    lags = np.arange(0, days, 1 if days < 40 else 5)
    sample = prices[last[:, None] - lags % (last[:, None] + 1)].reshape(len(last), -1)
    # Sorting is several times faster than `np.median`.
    middle = [(sample.shape[1] - 1) // 2, sample.shape[1] // 2]
    centre = np.sort(sample)[:, middle].mean(axis=1)
    spread = np.abs(sample - centre[:, None]).mean(axis=1)
    return centre, np.where(spread > _ROUNDING * np.abs(centre), spread, 0)


def _deviation(regressors: Floats, centre: Floats, days: int) -> Floats:
    """The trailing root mean square (day, series) of the regressors' distance from a centre."""
    size = np.sqrt(_trailing(((regressors - centre[:, None]) ** 2).mean(axis=1), days))
    return np.where(size > _ROUNDING * np.abs(centre), size, 0)


def _slopes(
    history: History, regressors: Floats, spread: Floats, size: Floats, origin: Ints
) -> Floats:
    """The effect (row, series) of each regressor on the scaled price, in the last half year.

    Both are taken as deviations from their weekly profile, and all periods share one regression.
    With load and renewables as regressors, the fitted sum is residual load in units of price.
    """
    x = regressors - _previous(_trailing(regressors, 7))
    x *= (history.observed & history.intact)[:, None, None]
    y = _asinh(history.prices - _previous(_trailing(history.prices, 7)), _previous(spread)[:, None])
    gram = _trailing(x.swapaxes(1, 2) @ x / y.shape[1], 182)[origin]
    moment = _trailing((x * y[..., None]).mean(axis=1), 182)[origin]
    weight = 1 / np.where(size > 0, size, np.inf)
    gram = gram * weight[:, :, None] * weight[:, None] + 0.01 * np.eye(x.shape[-1])
    return weight * np.linalg.solve(gram, (weight * moment)[..., None])[..., 0]


def _holidays(history: History, rows: Ints) -> Floats:
    """Dummies for the public holidays of most of Europe, of parts of it, and for the year's end."""
    if not history.daily:
        return np.zeros((len(rows), 3))
    dates = history.dates(rows)
    date, weekday = 100 * dates.month + dates.day, dates.day_of_week
    years, year = np.unique(dates.year, return_inverse=True)
    easter = [(pd.Timestamp(y, 1, 1) + pd.offsets.Easter()).toordinal() for y in years]
    after_easter = history.days[rows] - np.array(easter)[year]
    common = np.isin(date, [101, 501, 1225, 1226]) | (after_easter == 1)
    regional = np.isin(date, [106, 815, 1101, 1224, 1231]) | np.isin(after_easter, [-2, 39, 50])
    year_end = (date >= 1224) | (date <= 102)
    dummies = [common & (weekday < 6), regional & (weekday < 5), year_end & (weekday < 5)]
    return np.column_stack(dummies).astype(float)


def _season(history: History, rows: Ints) -> Floats:
    angle = 2 * np.pi * history.days[rows] / 365.2425
    return np.column_stack([np.sin(angle), np.cos(angle)]) * history.daily
