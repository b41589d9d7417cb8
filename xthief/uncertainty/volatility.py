"""Predict the size of each coming error from past errors and from the forecast itself."""

import numpy as np

from xthief.adaptation import analogues, history, regression
from xthief.adaptation.history import MONTH, ForecastHistory, Magnitude
from xthief.arrays import Floats
from xthief.panel.timeline import average, ratio

WINDOW = 728


def lookback(gap: int) -> int:
    """How many cycles, ending at t - gap, the volatility of day t depends on."""
    return WINDOW + history.LOOKBACK + 2 * gap


def volatility(past: ForecastHistory) -> Floats:
    """The expected absolute error of each period: the typical one, times a regression's factor."""
    ratios = np.stack(np.broadcast_arrays(*_predictors(past)), axis=2)
    logs = np.nan_to_num(np.log(0.2 + 0.8 * np.minimum(ratios, 10)))
    regressors = np.concatenate([logs, np.ones_like(logs[:, :, :1])], axis=2)
    excess = np.minimum(ratio(np.abs(past.scaled_errors) * past.scale, past.period_scale), 5) - 1
    factor = regression.predict(past.timeline, regressors, excess, np.ones(1), WINDOW)
    return past.period_scale * np.exp(np.clip(factor, -1.5, 1.5))


def _predictors(past: ForecastHistory) -> list[Floats]:
    """Ratios that are near 1 on an ordinary day, and larger where errors tend to be."""
    timeline, forecast = past.timeline, past.forecast
    periods = forecast.shape[-1]
    profile = ratio(past.period_scale, past.scale)

    def unusual(values: Floats) -> Floats:
        usual = Magnitude(timeline, values).mean(MONTH)
        return ratio(values, usual + 0.1 * past.scale)

    priors = [analogues.by_age(periods, 3), analogues.by_time_of_day(periods)]
    sizes = np.abs(analogues.recent(past, past.capped_errors))
    forecasts = analogues.recent(past, past.forecast)
    (total,), weight = analogues.kernel_sums(past, forecasts, [sizes], priors)
    observed = analogues.recent(past, past.observed)
    density = analogues.kernel_sums(past, observed, [], priors[:1])[1][0]
    jump = ratio(np.abs(past.last_observed - forecast[..., :1]), past.period_scale[..., :1])
    return [
        profile,
        ratio(past.mae.mean(1), past.scale),
        *(total + profile) / (weight + 1),
        3 / np.sqrt(1 + density),
        1 + (jump - 1) * past.fade(periods / 8),
        unusual(np.abs(forecast - timeline.latest(past.observed))),
        unusual(average(np.abs(forecast - average(forecast)))),
    ]
