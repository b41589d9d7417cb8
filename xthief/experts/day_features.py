"""The whole-day features: recent prices, regressors and the calendar, on a moving asinh scale."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from xthief.arrays import Floats, Ints
from xthief.experts.history import History
from xthief.experts.moving import LIMIT, asinh, previous, trailing, winsorised
from xthief.experts.neighbours import PRICES
from xthief.solver.threads import in_slices

# A spread below this share of the level is rounding error.
_ROUNDING = 1e-9
# The windows of experts that share their features begin up to so many days apart.
_MARGIN = 168
# The spread of distances from a reference, as a share of their mean size.
_NARROW = 0.3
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
    doubt: Floats
    """The variance of the part of each row's residual load that rests on estimated regressors."""

    def at(self, rows: Ints) -> Ints:
        """Where rows of the history are in these arrays."""
        return np.searchsorted(self.rows, rows)

    def scale(self, prices: Floats) -> Floats:
        """Scale prices (row, period or node)."""
        return asinh(prices - self.centre[:, None], self.spread[:, None])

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

    scale_of = _around_zero if history.is_distance else _centre_and_spread
    weekly_spread = scale_of(prices, np.arange(len(prices)), 7)[1]
    usual_spread = trailing(weekly_spread, 91)
    scales, all_lagged = [], np.empty((len(scalings), *past.shape, prices.shape[1]))
    for scaling, lagged in zip(scalings, all_lagged, strict=True):
        centre, spread = scale_of(prices, origin, scaling)
        scales.append(
            DayFeatures(rows, centre, spread + usual_spread[origin] / 3, {}, {}, np.empty(0))
        )
        for lag, days in enumerate(past.T):
            lagged[:, lag] = scales[-1].scale(prices[days])
    spread = 0.75 * weekly_spread + 0.25 * usual_spread
    fundamentals, doubt = _fundamentals(history, rows, past, all_lagged, spread)

    hour, weekdays = max(prices.shape[1] // 24, 1), history.weekdays(rows)
    level = trailing(np.median(prices, axis=1), 182)[origin, None]
    calendar = {
        "weekday": weekdays,
        "weekend": weekdays[:, [0, 5, 6]],
        "holiday": history.holidays(rows),
        "holiday yesterday": history.holidays(origin),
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
            "neighbours": _neighbours(history, scale),
            "reference": _reference(history, scale, past),
        }
        regime = [
            scale.scale(level),
            asinh(trailing(weekly_spread, 364)[origin], 0.75 * scale.spread),
            asinh(weekly_spread[origin], usual_spread[origin]),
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
        yield replace(scale, by_period=by_period, by_day=by_day, doubt=doubt)


def _neighbours(history: History, scale: DayFeatures) -> Floats:
    """The other zones' prices at the origin and in its week, and how far off they ended the day."""
    if PRICES not in history.names:
        return np.zeros((len(scale.rows), history.prices.shape[1], 0))
    prices = history.regressors[..., history.names.index(PRICES)]
    latest, week = (scale.scale(x[scale.rows]) for x in (prices, trailing(prices, 7)))
    apart = (latest - scale.scale(history.prices[scale.rows - history.gap]))[:, -1:]
    fading = np.exp(-4 * np.arange(prices.shape[1]) / prices.shape[1])
    return np.stack([latest, week, apart * fading], axis=-1)


def _reference(history: History, scale: DayFeatures, past: Ints) -> Floats:
    """What today's reference suggests, if its recent distances from the price hold.

    If the distance is what is forecast, the two change places: these are then the distances that
    would follow if recent prices held.
    """
    periods = history.prices.shape[1]
    if history.reference is None:
        return np.zeros((len(scale.rows), periods, 0))
    rows, origin, at = scale.rows, past[:, 0], history.names.index(history.reference)
    reference = history.regressors[..., at]
    offset = -reference if history.is_distance else reference
    today, rest = offset[rows], history.prices - offset
    recent = [
        trailing(rest, 7)[origin],
        rest[origin],
        rest[origin].mean(axis=1, keepdims=True),
        np.median(rest[past], axis=1),
        rest[past[:, -history.gap % 7 :: 7]].mean(axis=1),
    ]
    plain, suggested = scale.scale(today), [scale.scale(today + x) for x in recent]
    # The reference has noise of its own from one period to the next.
    beside = np.pad(today, ((0, 0), (1, 1)), "edge")
    roughness = asinh((beside[:, :-2] + beside[:, 2:]) / 2 - today, scale.spread[:, None])
    # Both the price and the distance are continuous at midnight.
    fading = np.exp(-6 * np.arange(periods) / periods)
    steps = [
        scale.scale(today[:, :1] + rest[origin, -1:]) - plain[:, :1],
        scale.scale(history.prices[origin, -1:]) - suggested[0][:, :1],
    ]
    features = [*suggested, plain, plain.mean(axis=1, keepdims=True), scale.scale(offset[origin])]
    features += [roughness, *(step * fading for step in steps)]
    if PRICES in history.names:
        others = history.regressors[rows, :, history.names.index(PRICES)] - reference[origin]
        features.append(scale.scale(others if history.is_distance else others + today))
    has_begun = np.logical_or.accumulate(history.covered[at])
    return np.stack(np.broadcast_arrays(*features), axis=-1) * has_begun[origin, None, None]


def _fundamentals(
    history: History, rows: Ints, past: Ints, lagged: Floats, spread: Floats
) -> tuple[list[dict[str, Floats]], Floats]:
    """The features that come from the regressors for each scaling, and each row's `doubt`.

    `lagged` (scaling, row, lag, period) holds the scaled prices of the rows `past`.
    """
    is_own = np.array([name != PRICES for name in history.names], bool)
    regressors, origin = winsorised(history.regressors.compress(is_own, axis=-1)), past[:, 0]
    level = regressors.mean(axis=1)
    weekly_level, yearly_level = trailing(level, 7), trailing(level, 364)
    size = _deviation(regressors, previous(weekly_level), 182)[rows]
    yearly_size = _deviation(regressors, yearly_level, 364)[rows]
    slopes = _slopes(history, regressors, spread, size, origin)
    # Regressors that move the price get more weight, so that idle ones do little harm.
    effect = np.abs(slopes * size) + 0.05
    relevance = np.sqrt(effect * effect.shape[-1] / effect.sum(axis=-1, keepdims=True))
    # Regressors are measured from their mean over the same week as the prices.
    centre = weekly_level[origin]

    def scaled(values: Floats, centre: Floats = centre, size: Floats = size) -> Floats:
        return relevance[:, None] * asinh(values - centre[:, None], size[:, None])

    def residual_load(days: Ints) -> Floats:
        centred = regressors[days] - centre[:, None]
        return (centred @ slopes[:, :, None])[..., 0].clip(-LIMIT, LIMIT)

    load, loads = residual_load(rows), np.stack([residual_load(days) for days in past.T], axis=1)
    # A day says the less about the supply curve, the more of its residual load is an estimate.
    lacking = history.lacking[is_own].T
    variance = (slopes * size) ** 2
    trust = 1 / (1 + 10 * np.vecdot(lacking[past], variance[:, None]))
    trust = np.where(history.intact[past], trust, 1e-6)
    x, y = hourly(loads), hourly(lagged)
    curves = np.stack([supply_curve(y, x, trust, load, *widths) for widths in CURVES], axis=-1)
    expected = supply_curve(y[:, :, 1:], x[:, 1:], trust[:, 1:], loads[:, 0], 0.4, 3, 2)
    curves, expected = curves.clip(-LIMIT, LIMIT), expected.clip(-LIMIT, LIMIT)
    of_load = {
        "residual load": load,
        "residual load yesterday": loads[:, 0],
        "residual load weekly mean": loads[:, :7].mean(axis=1),
    }
    of_regressors = {
        "regressors": scaled(regressors[rows]),
        "regressors yesterday": scaled(regressors[origin]),
        "regressors weekly mean": scaled(trailing(regressors, 7)[origin]),
        "regressors level": scaled(regressors[rows], yearly_level[rows], yearly_size),
    }
    features = [
        {**of_load, "supply curve": curve, "surprise yesterday": surprise, **of_regressors}
        for curve, surprise in zip(curves, (lagged[:, :, 0] - expected) * trust[:, :1], strict=True)
    ]
    return features, np.vecdot(lacking[rows], variance)


def _centre_and_spread(prices: Floats, last: Ints, days: int) -> tuple[Floats, Floats]:
    """The median of the days up to each of `last`, and the mean absolute deviation from it."""
    # A long window is sampled at every fifth day, which visits all weekdays alike.
    lags = np.arange(0, days, 1 if days < 40 else 5)
    centre, spread = np.empty((2, len(last)))

    def measure(rows: slice) -> None:
        ends = last[rows, None]
        sample = prices[ends - lags % (ends + 1)].reshape(len(ends), -1)
        # Sorting is several times faster than `np.median`.
        sample.sort()
        centre[rows] = sample[:, [(sample.shape[1] - 1) // 2, sample.shape[1] // 2]].mean(axis=1)
        spread[rows] = np.abs(sample - centre[rows, None]).mean(axis=1)

    in_slices(measure, len(last), 128)
    return centre, np.where(spread > _ROUNDING * np.abs(centre), spread, 0)


def _around_zero(distances: Floats, last: Ints, days: int) -> tuple[Floats, Floats]:
    """The centre and the spread of distances from a reference.

    They crowd around zero while the two prices are coupled, and have long tails when they are not.
    A narrow scale that is fixed at zero keeps the forecast there, as the median is.
    """
    size = trailing(np.abs(distances).mean(axis=1), days)[last]
    return np.zeros(len(last)), _NARROW * size


def _deviation(regressors: Floats, centre: Floats, days: int) -> Floats:
    """The trailing root mean square (day, series) of the regressors' distance from a centre."""
    size = np.sqrt(trailing(((regressors - centre[:, None]) ** 2).mean(axis=1), days))
    return np.where(size > _ROUNDING * np.abs(centre), size, 0)


def _slopes(
    history: History, regressors: Floats, spread: Floats, size: Floats, origin: Ints
) -> Floats:
    """The effect (row, series) of each regressor on the scaled price, in the last half year.

    Both are taken as deviations from their weekly profile, and all periods share one regression.
    With load and renewables as regressors, the fitted sum is residual load in units of price.
    """
    x = regressors - previous(trailing(regressors, 7))
    x *= (history.observed & ~history.lacking.any(axis=0))[:, None, None]
    y = asinh(history.prices - previous(trailing(history.prices, 7)), previous(spread)[:, None])
    gram = trailing(x.swapaxes(1, 2) @ x / y.shape[1], 182)[origin]
    moment = trailing((x * y[..., None]).mean(axis=1), 182)[origin]
    weight = 1 / np.where(size > 0, size, np.inf)
    gram = gram * weight[:, :, None] * weight[:, None] + 0.01 * np.eye(x.shape[-1])
    return weight * np.linalg.solve(gram, (weight * moment)[..., None])[..., 0]


def _season(history: History, rows: Ints) -> Floats:
    angle = 2 * np.pi * history.days[rows] / 365.2425
    return np.column_stack([np.sin(angle), np.cos(angle)]) * history.daily


def hourly(values: Floats) -> Floats:
    """Average the last axis into at most 24 blocks, so that the cost is linear in the periods."""
    if (periods := values.shape[-1]) <= 24:
        return values
    if periods % 24 == 0:
        size = periods // 24
        return (values.reshape(-1, size) @ np.full(size, 1 / size)).reshape(*values.shape[:-1], 24)
    starts, lengths = _blocks(periods)
    return np.add.reduceat(values, starts, axis=-1) / lengths


def _blocks(periods: int) -> tuple[Ints, Ints]:
    """The first period and the length of each block of `hourly`."""
    starts = np.unique(np.arange(24) * periods // 24)
    return starts, np.diff(starts, append=periods)


def supply_curve(
    prices: Floats,
    loads: Floats,
    trust: Floats,
    load: Floats,
    width: float,
    halflife: float,
    hours: float,
) -> Floats:
    """The prices (scaling, row, period) that recent days suggest at `load` (row, period).

    It is a local linear regression of the price on the residual load.
    The recent days have `prices` (scaling, row, lag, hour), `loads` (row, lag, hour) and weights
    `trust` (row, lag). A past hour counts the more the closer it is in residual load (`width`), in
    days (`halflife`) and in time of day (`hours`).
    """
    (count, periods), lags = load.shape, min(round(5 * halflife), loads.shape[1])
    starts, lengths = _blocks(periods)
    apart = np.abs(np.arange(periods)[:, None] - starts - (lengths - 1) / 2) * 24 / periods
    prior = (np.exp(-apart / hours) + 0.05)[:, None] * np.exp2(-np.arange(lags) / halflife)[:, None]
    prior = prior.reshape(periods, -1)

    x, y = loads[:, :lags].reshape(count, -1), prices[:, :, :lags].reshape(len(prices), count, -1)
    if not (x.any() or load.any()) and (trust == 1).all():
        # Without regressors, the regression is a weighted mean.
        return y @ (prior / prior.sum(axis=1, keepdims=True)).T
    # One matrix product gives (load - x)² + width² for all pairs, in a third of the time.
    powers = np.stack([load**2 + width**2, -2 * load, np.ones_like(load)], axis=-1)
    sums = np.empty((count, periods, 3 + 2 * len(y)))
    step = max(2**16 // prior.size, 1)
    for first in range(0, count, step):
        block = slice(first, first + step)
        u, v = x[block], y[:, block]
        terms = np.stack([np.ones_like(u), u, u * u, *v, *(u * v)], axis=1)
        weights = powers[block] @ terms[:, :3]
        weights *= weights
        if (trust[block] < 1).any():
            terms *= trust[block, None, :lags].repeat(len(starts), axis=2)
        sums[block] = np.divide(prior, weights, out=weights) @ terms.swapaxes(1, 2)
    means = np.moveaxis(sums[..., 1:] / sums[..., :1], -1, 0)
    (mean_x, mean_xx), mean_y, mean_xy = np.split(means, [2, 2 + len(y)])
    # The slope is shrunk towards 1, which is its average by the construction of residual load.
    slope = (mean_xy - mean_x * mean_y + 0.05) / (mean_xx - mean_x**2 + 0.05)
    return mean_y + slope * (load - mean_x)
