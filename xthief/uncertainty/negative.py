"""The chance of a negative price.

Real prices pile up just around zero, where many plants bid, and the side on which they fall changes
with the market's rules and seasons. Draws know neither. So they give only the chance of a low
price, and recent periods like this one say how often a low price is negative.
"""

import numpy as np

from xthief.arrays import Floats
from xthief.covariance.moments import divide

DAYS = 112
"""How many past days it learns from."""
# As shares of the usual price: what counts as low, and the range in which forecasts are alike.
_LOW, _ALIKE = 0.15, 0.05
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
    age = np.arange(observed.shape[-1])[::-1]
    known = ~np.isnan(observed)
    recent = known * np.exp2(-age / _USUAL_HALFLIFE)
    usual = divide(np.nansum(recent * np.abs(observed), axis=(1, 2)), recent.sum(axis=(1, 2)))
    usual = np.where(usual > 0, usual, 1)[:, None, None]
    is_low, is_negative = observed < _LOW * usual, observed < 0

    periods = forecast.shape[1]
    hour = np.arange(periods) * 24 / periods
    nearby = np.exp(-np.abs(hour[:, None] - hour) / _HOURS_APART) * 24 / periods
    today, earlier = (np.arcsinh(x / (_ALIKE * usual)) for x in (forecast[..., None], past))
    alike = np.nan_to_num(np.exp(-((today[..., None] - earlier[:, None]) ** 2) / 2))
    weights = alike * nearby[..., None] * np.exp2(-age / _HALFLIFE)
    lows, negatives = (np.einsum("spqd,sqd->sp", weights, x * 1.0) for x in (is_low, is_negative))

    low, negative = (draws < _LOW * usual).mean(axis=1), (draws < 0).mean(axis=1)
    return np.asarray(
        low * (negatives + _PRIOR_HOURS * divide(negative, low)) / (lows + _PRIOR_HOURS)
    )
