"""The chance of a negative price.

Real prices pile up just around zero, where many plants bid, and the side on which they fall changes
with the market's rules and seasons. Draws know neither. So they give only the chance of a low
price, and recent periods like this one say how often a low price is negative.
"""

import numpy as np

from xthief.arrays import Bools, Floats
from xthief.covariance.moments import divide

DAYS = 56
"""How many past days it learns from."""
# A price is low below this share of the usual one.
_LOW = 0.3
# Forecasts are compared by the asinh of their ratio to this share of the usual price.
_UNIT, _BANDWIDTH = 0.05, 2
_HALFLIFE, _USUAL_HALFLIFE, _HOURS_APART = 14, 28, 4
# The draws' own answer counts as so many hours.
_PRIOR_HOURS = 3


def below_zero(draws: Floats, forecast: Floats, past: Floats, observed: Floats) -> Floats:
    """The chance for each (series, period) of one day.

    Parameters
    ----------
    draws, forecast
        Shapes (series, sample, period) and (series, period).
    past, observed
        The forecasts and prices (series, period, day) of the days that are known, in a row.
    """
    from scipy.special import expit, logit

    recent = ~np.isnan(observed) * np.exp2(-np.arange(observed.shape[-1])[::-1] / _USUAL_HALFLIFE)
    usual = divide(np.nansum(recent * np.abs(observed), axis=(1, 2)), recent.sum(axis=(1, 2)))
    usual = np.where(usual > 0, usual, 1)[:, None, None]
    weights, low = _likeness(forecast, past, usual) * ~np.isnan(observed)[:, None], _LOW * usual

    def total(values: Floats | Bools) -> Floats:
        return np.asarray(np.nansum(weights * values, axis=(2, 3)))

    lows, negatives = (total((observed < limit)[:, None]) for limit in (low, 0))

    # What a logistic law with the draws' quartiles expects of today, and of those periods.
    first, median, third = np.quantile(draws, [0.25, 0.5, 0.75], axis=1)[..., None, None]
    scale = (third - first) / (2 * np.log(3)) + 1e-9 * usual[..., None]
    theirs, limit = past[:, None] + median - forecast[..., None, None], low[..., None]
    own = divide(expit(-median / scale), expit((limit - median) / scale))[..., 0, 0]
    expected = total(expit(-theirs / scale))
    expected_share = divide(expected, total(expit((limit - theirs) / scale)))

    # The draws' own share counts for less if the expected negative prices have failed to come.
    is_low, is_negative = (draws < low).mean(axis=1), (draws < 0).mean(axis=1)
    trust = np.minimum((negatives + _PRIOR_HOURS) / (expected + _PRIOR_HOURS), 1)
    prior = trust * (is_negative + 1e-3) / (is_low + 2e-3)
    share = (negatives + _PRIOR_HOURS * prior) / (lows + _PRIOR_HOURS)
    # Those periods had other forecasts than today's, which shifts the odds.
    share, own, expected_share = logit(np.clip([share, own, expected_share], 1e-3, 1 - 1e-3))
    shift = lows / (lows + _PRIOR_HOURS) * (own - expected_share)
    return np.asarray(is_low * expit(share + shift))


def _likeness(forecast: Floats, past: Floats, usual: Floats) -> Floats:
    """(series, period, past period, day): as how many hours each past period counts for each."""
    periods, age = forecast.shape[1], np.arange(past.shape[-1])[::-1]
    hour = np.arange(periods) * 24 / periods
    nearby = np.exp(-np.abs(hour[:, None] - hour) / _HOURS_APART) * 24 / periods
    today, earlier = (np.arcsinh(x / (_UNIT * usual)) for x in (forecast[..., None], past))
    alike = np.exp(-(((today[..., None] - earlier[:, None]) / _BANDWIDTH) ** 2) / 2)
    return np.asarray(np.nan_to_num(alike) * nearby[..., None] * np.exp2(-age / _HALFLIFE))
