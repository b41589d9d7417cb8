"""Predict a coherent forecast's next error, by a rolling regression on what is already known.

The prediction is k x'b. The regressors x are in the units of the data, and come in five groups,
one function each. None has a fixed sign or size: the ridge regression finds b, and k is the
multiple of x'b that has proved best out of sample.
"""

from collections.abc import Callable, Iterator

import numpy as np

from xthief.adaptation import analogues, history, regression
from xthief.adaptation.history import MONTH, ForecastHistory, Magnitude, last_known
from xthief.arrays import Floats
from xthief.panel.timeline import Timeline, average, ratio

# Regressors and past errors are clipped at this multiple of the expected error.
_CLIP = 3
_IMPLAUSIBLE = 30
# Beyond this many experts, regressors for each one would add more time and noise than accuracy.
_MOST_EXPERTS = 16


def lookback(window: int | None, gap: int) -> int | None:
    """How many cycles, ending at t - gap, the prediction for day t depends on."""
    return None if window is None else 2 * window + history.LOOKBACK + 3 * gap


def predict_error(
    past: ForecastHistory, experts: Floats | None, window: int | None, robust: bool
) -> Floats:
    """The expected error of a forecast that pools `experts` (day, series, expert, period).

    If it is `robust` it is near the median error, and otherwise it aims at the mean.
    """
    groups = [_midnight(past), _persistence(past), _reversion(past), _supply_curve(past)]
    groups += [] if experts is None else [_disagreement(past, experts)]
    regressors = np.stack(np.broadcast_arrays(*(x for group in groups for x in group)), axis=2)
    # Periods that have been exact, such as solar at night, are left alone.
    inexact = np.minimum(10 * past.profile, 1)
    regressors *= ratio(inexact, past.scale)[:, :, None]
    # A regressor far beyond the errors is left over from another regime, and says nothing.
    regressors[np.abs(regressors) > _IMPLAUSIBLE] = 0
    regressors.clip(-_CLIP, _CLIP, out=regressors)
    regressors[np.isnan(regressors)] = 0

    target, weigh = past.scaled_errors, _huber if robust else np.ones_like
    predicted = regression.predict(past.timeline, regressors, target, weigh(target), window)
    k = _calibration(past.timeline, predicted, target, weigh, window)
    # Just after a change of regime the scale is a guess, and may be far too large.
    return np.nan_to_num(k * predicted * past.scale) * past.mae.settled


def _huber(residual: Floats) -> Floats:
    """Weights under which a large residual counts by its size, not by its square."""
    return 1 / np.fmax(np.abs(residual), 1)


def _calibration(
    timeline: Timeline,
    predicted: Floats,
    target: Floats,
    weigh: Callable[[Floats], Floats],
    window: int | None,
) -> Floats:
    """k: the slope of past errors on their predictions, shrunk by its statistical significance.

    The slope may exceed 1, since both the ridge and the Huber weights shrink the predictions. It
    is multiplied by 1 - 1 / t^2, for the t-statistic of their skill, and is 0 unless t > 1.
    """
    halflife = regression.HALFLIFE / 2

    def total(terms: Floats, power: int = 1) -> Floats:
        daily = np.where(np.isnan(target), 0, terms).sum(axis=-1, keepdims=True)
        return timeline.total(daily**power, halflife / power, window)

    weighted = weigh(target - predicted) * predicted
    slope = ratio(total(weighted * target), total(weighted * predicted))
    # The slope's weights favour errors that agree with the prediction, so t needs other weights.
    products = weigh(target) * predicted * target
    significance = 1 - ratio(total(products, 2), np.maximum(total(products), 0) ** 2)
    return np.nan_to_num(slope.clip(0, 2) * significance.clip(0, 1))


def _midnight(past: ForecastHistory) -> Iterator[Floats]:
    """Prices are continuous at midnight: the step from yesterday's last price, and its errors."""
    timeline, forecast = past.timeline, past.forecast
    first, last = forecast[..., :1], last_known(forecast)
    step = Magnitude(timeline, past.observed[..., :1] - past.last_observed)
    usual_step = timeline.mean(step.capped, 14)
    late = timeline.latest(past.errors)[..., -2:]
    fades = [past.fade(halflife) for halflife in np.geomspace(1, 2 * forecast.shape[-1] / 3, 3)]
    for fade in fades:
        yield (past.last_observed + usual_step - first) * fade
    for fade in fades[:2]:
        yield late[..., :1] * fade
        yield late[..., -1:] * fade
        yield (first - last) * fade[::-1]


def _persistence(past: ForecastHistory) -> Iterator[Floats]:
    """Errors are autocorrelated: yesterday's, the week's mean, and a constant bias."""
    yield from _level_and_shape(past.timeline.latest(past.errors))
    yield from _level_and_shape(past.timeline.mean(past.capped_errors, 7))
    yield past.period_scale


def _reversion(past: ForecastHistory) -> Iterator[Floats]:
    """The forecast's distance from recent observations, which may be too large or too small."""
    timeline, forecast = past.timeline, past.forecast
    observed = forecast - past.capped_errors
    week = timeline.mean(observed, 7)
    yield from _level_and_shape(timeline.latest(past.observed) - forecast)
    yield from _level_and_shape(week - forecast)
    for values in (forecast, week):
        yield values - _smooth(values, 1)
    yield forecast - average(forecast)

    level = timeline.mean(average(observed), 3)
    yield level + average(timeline.weekly(observed - level, 4), axis=1)[:, 0] - forecast
    low = timeline.mean(np.fmin.reduce(observed, axis=-1, keepdims=True), 7)
    high = timeline.mean(np.fmax.reduce(observed, axis=-1, keepdims=True), 7)
    yield np.maximum(low - forecast, 0)
    yield np.maximum(forecast - high, 0)
    yield np.minimum(forecast, 0)


def _supply_curve(past: ForecastHistory) -> Iterator[Floats]:
    """Recent errors at similar forecasts, and the distance to recent prices near the forecast."""
    periods, scale = past.forecast.shape[-1], past.scale
    today = ratio(past.forecast, scale)
    forecasts = analogues.recent(past, past.forecast)
    errors = analogues.recent(past, past.errors).clip(-_CLIP, _CLIP)

    priors = [
        *(analogues.by_age(periods, days) for days in (0.25, 2)),
        analogues.by_time_of_day(periods),
    ]
    values = [errors, np.abs(errors)]
    (total, size), weight = analogues.kernel_sums(past, forecasts, values, priors)
    local = scale * total / (weight + 1)
    excess_error = (size[-1] + 1) / (weight[-1] + 1) - 1

    observed = analogues.recent(past, past.observed)
    priors = [analogues.by_age(periods, 1), analogues.by_age(periods, 7)]
    (total,), weight = analogues.kernel_sums(past, observed, [observed], priors)
    pull = scale * (total - weight * today) / (weight + 0.1)
    yield from (*local, *pull, local[0] * past.fade(periods / 4))
    # On a flat part of the curve, where errors have been small, these regressors predict better.
    yield from (x * excess_error for x in (local[-1], pull[0], scale))

    mean_error, difference = analogues.similar_days(past, 2 * MONTH, _CLIP)
    yield scale * mean_error
    yield scale * (difference - average(difference))


def _disagreement(past: ForecastHistory, experts: Floats) -> Iterator[Floats]:
    """Each expert's deviation from the combination, in case its weight is too low or too high."""
    timeline = past.timeline
    # With the experts as second axis, a statistic over them is shaped like the forecast.
    deviation = experts.swapaxes(1, 2) - past.forecast[:, None]
    yield average(np.abs(deviation), axis=1)[:, 0]
    sizes = timeline.mean(np.abs(deviation + past.capped_errors[:, None]), 7)
    sizes = _smooth(sizes, sizes.shape[-1] / 12)
    accuracy = ratio(np.fmin.reduce(sizes, axis=1, keepdims=True), sizes) ** 6
    yield ratio(average(accuracy * deviation, axis=1), average(accuracy, axis=1))[:, 0]
    if deviation.shape[1] <= _MOST_EXPERTS:
        for own in deviation.swapaxes(0, 1):
            yield from _level_and_shape(own)
            yield timeline.latest(own)


def _level_and_shape(values: Floats) -> tuple[Floats, Floats]:
    level = average(values)
    return level, values - level


def _smooth(values: Floats, halflife: float) -> Floats:
    """Average the known values over neighbouring periods (last axis)."""
    period = np.arange(values.shape[-1])
    weights = np.exp2(-np.abs(period[:, None] - period) / halflife)
    rows = values.reshape(-1, len(period))
    return ratio(np.nan_to_num(rows) @ weights, ~np.isnan(rows) @ weights).reshape(values.shape)
