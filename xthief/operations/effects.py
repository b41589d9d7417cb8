"""How tomorrow's regressors differ from their usual course, and what that does to the price."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from xthief.arrays import Floats
from xthief.panel.timeline import average, ratio

USUAL_DAYS, FITTED_DAYS = 28, 182
DAYS = USUAL_DAYS + FITTED_DAYS + 1
# Each coefficient is shrunk as if its regressor had explained nothing on this many more days.
_PRIOR_DAYS = 5


class Effects(NamedTuple):
    """Arrays with a row for each regressor."""

    names: list[str]
    today: Floats
    """The values (regressor, period) of the delivery day. NaN where late or broken."""
    usual: Floats
    """Their mean over the last four weeks' days of the same kind: Saturday, Sunday or weekday."""
    effect: Floats
    """The change in the day's mean price that goes with the difference between the two."""


def regressor_effects(names: list[str], values: Floats, days: pd.DatetimeIndex) -> Effects:
    """Regress the prices' departures from their usual course on those of the regressors.

    It is a ridge regression on the last half year. So it serves any experts, a vendor's too.
    `values` (1 + regressor, period, day) holds the prices and then the regressors, on the `DAYS`
    days that end with the delivery day.
    """
    kind = np.maximum(days.day_of_week.values, 4)  # Monday to Friday are one kind.
    age = np.subtract.outer(np.arange(len(days)), np.arange(len(days)))
    alike = ((kind == kind[:, None]) & (age > 0) & (age <= USUAL_DAYS)).T.astype(float)
    rows = values.reshape(-1, len(days))
    usual = ratio(np.nan_to_num(rows) @ alike, ~np.isnan(rows) @ alike).reshape(values.shape)
    departures = (values - usual)[..., USUAL_DAYS:]

    past = departures[..., :-1].reshape(len(values), -1)
    past = np.nan_to_num(past[:, ~np.isnan(past[0])])
    effect = np.full(len(names), np.nan)
    if (count := past.shape[1] / values.shape[1]) >= USUAL_DAYS:
        # Spikes and broken days would otherwise set the slopes.
        limits = 3 * np.quantile(np.abs(past), 0.98, axis=1, keepdims=True)
        past = np.where(limits > 0, past.clip(-limits, limits), past)
        gram = past[1:] @ past[1:].T
        gram[np.diag_indices(len(gram))] *= 1 + _PRIOR_DAYS / count
        gram[np.diag_indices(len(gram))] += gram.diagonal() == 0
        slopes = np.linalg.solve(gram, past[1:] @ past[0])
        effect = slopes * average(departures[1:, :, -1])[:, 0]
    return Effects(names, values[1:, :, -1], usual[1:, :, -1], effect)
