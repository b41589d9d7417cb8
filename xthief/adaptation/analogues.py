"""Kernel-weighted means over recent hours and days whose forecasts were like today's.

Prices follow a supply curve whose steps and plateaus move with fuel prices and the weather.
A model fitted on years cannot know this week's curve, but the last days trace it out.
"""

from collections.abc import Sequence

import numpy as np

from xthief.adaptation.history import ForecastHistory
from xthief.arrays import Floats
from xthief.covariance.scratch import scratch
from xthief.panel.timeline import average, ratio
from xthief.solver.threads import in_slices

DAYS = 14
_CACHED_VALUES = 2**18


def recent(past: ForecastHistory, values: Floats) -> Floats:
    """The last known days before each day, over its error scale: (day, series, age, period)."""
    days = np.ascontiguousarray(past.timeline.recent(values, DAYS).swapaxes(1, 2))
    return ratio(days, past.scale[..., None])


def by_age(periods: int, halflife: float) -> Floats:
    """Prior weights (1, age, period) that halve every `halflife` days. The latest hour has 1."""
    age = np.arange(DAYS)[:, None] + np.arange(periods)[::-1] / periods
    return np.exp2(-age / halflife)[None] * 24 / periods


def by_time_of_day(periods: int) -> Floats:
    """Prior weights (period, age, period) that halve each week, and each twelfth of the day."""
    apart = np.abs(np.subtract.outer(np.arange(periods), np.arange(periods))) / periods
    return by_age(periods, 7) * np.exp2(-12 * apart)[:, None]


def kernel_sums(
    past: ForecastHistory, positions: Floats, values: Sequence[Floats], priors: Sequence[Floats]
) -> tuple[Floats, Floats]:
    """Weigh recent `values` by how near their `positions` lie to each of the day's forecasts.

    Both come from `recent`. At a distance of d error scales the weight is prior / (1 + d^2)^2.
    Returns the weighted sums (value, prior, day, series, period), and the sums of the weights.
    """
    periods = past.forecast.shape[-1]
    points = ratio(past.forecast, past.scale).reshape(-1, periods)
    by_case = [x.reshape(len(points), 1, DAYS * periods) for x in (positions, *values)]
    sums = np.empty((len(priors), len(points), periods, len(values) + 1))

    def add_up(block: slice) -> None:
        places, *own = (x[block] for x in by_case)
        known = ~np.isnan(sum(own, places))
        terms = np.stack([*(np.where(known, x, 0.0) for x in own), known], axis=2)
        near = scratch(len(known), periods, DAYS * periods)
        np.subtract(points[block, :, None], np.where(known, places, 0.0), out=near)
        np.square(near, out=near)
        near += 1
        np.square(near, out=near)
        # Twice as fast as np.reciprocal. And for so few values, vecdot is faster than matmul.
        np.divide(1, near, out=near)
        for result, prior in zip(sums, priors, strict=True):
            flat = prior.reshape(len(prior), -1)
            if len(flat) == 1:
                result[block] = np.vecdot(near[:, :, None], terms * flat)
            else:
                weights = np.multiply(near, flat, out=scratch(*near.shape))
                result[block] = np.vecdot(weights[:, :, None], terms)

    in_slices(add_up, len(points), max(_CACHED_VALUES // (periods * DAYS * periods), 1))
    by_value = np.moveaxis(sums.reshape(len(priors), *past.forecast.shape, -1), -1, 0)
    return by_value[:-1], by_value[-1]


def similar_days(past: ForecastHistory, days: int, clip: float) -> tuple[Floats, Floats]:
    """Average over the last known days, by how little their forecasts differ from today's.

    A day has the weight 1 / (d + 0.1)^2, for its mean squared difference d. Returns the means of
    the clipped errors and of the differences, both like the forecast and over the error scale.
    """
    both = np.stack([past.errors, past.forecast], axis=2)
    both = np.concatenate([both, np.full_like(both[:1], np.nan)])
    rows = past.timeline.rows(past.timeline.gap + np.arange(days))
    day, series = np.indices(past.forecast.shape[:2]).reshape(2, -1)
    scale = past.scale.reshape(-1, 1, 1)
    today = ratio(past.forecast, past.scale).reshape(len(day), 1, -1)
    means = np.empty((len(day), *both.shape[2:]))

    def add_up(block: slice) -> None:
        values = ratio(both[rows[day[block]], series[block, None]], scale[block, None])
        errors, differences = values[:, :, 0], values[:, :, 1]
        errors.clip(-clip, clip, out=errors)
        differences -= today[block]
        distance = average(np.square(differences) + 0 * errors)
        weights = np.nan_to_num(1 / np.square(distance + 0.1)).mT
        values[np.isnan(values)] = 0
        total = weights @ values.reshape(len(values), days, -1)
        means[block] = ratio(total, weights.sum(axis=-1, keepdims=True)).reshape(means[block].shape)

    in_slices(add_up, len(day), max(_CACHED_VALUES // (days * means[0].size), 1))
    return means[:, 0].reshape(past.forecast.shape), means[:, 1].reshape(past.forecast.shape)
