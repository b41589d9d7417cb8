"""Stand-ins for missing prices and regressors. None of them reads a later day."""

import numpy as np

from xthief.arrays import Bools, Floats
from xthief.experts.moving import previous, trailing

# The estimate of a missing regressor is learnt from so many days before it.
_LEARNT_DAYS = 182
_RIDGE = 3
_LAGS = (1, 7, 8, 14)


def fill(values: Floats) -> Floats:
    """Fill the missing values of a series (day, period) without looking at later days.

    A missing day repeats yesterday or the day a week ago, whichever has been the closer in the last
    four weeks. A partly missing day shifts that profile to meet the periods that it has. Days
    before the series begins get the mean of its first day: a constant, which says nothing.
    """
    missing = np.isnan(values)
    if missing.all():
        return np.zeros_like(values)
    values, periods = values.copy(), np.arange(values.shape[1])
    first = np.argmin(missing.all(axis=1))
    level = np.nanmean(values[first])
    values[:first] = level
    for day in first + np.flatnonzero(missing[first:].any(axis=1)):
        month = values[max(day - 35, first) : day]
        profile = values[day - 1] if day else np.full(len(periods), level)
        if len(month) > 7:
            daily, weekly = (np.abs(month[7:] - month[7 - k : -k]).sum() for k in (1, 7))
            profile = values[day - 7] if weekly < daily else profile
        known = ~missing[day]
        if known.any():
            profile = profile + np.interp(periods, periods[known], (values[day] - profile)[known])
        values[day, ~known] = profile[~known]
    return values


def estimate(filled: Floats, missing: Bools, wanted: Bools, calendar: Floats) -> Floats:
    """Replace what is `missing` on the `wanted` days (day, series) by its expected value.

    `filled` and `missing` are (day, period, series). Each gap has a ridge regression of its own,
    on departures from the mean profile of four weeks: the series' own of some earlier days and of
    yesterday's last period, and today's of the series that are there. It also has the dummies of
    the `calendar` (day, dummy). Unlike a repeated day, the estimate fades to the usual profile as
    far as the series is hard to foresee.
    """
    profile = previous(trailing(filled, 28))
    moves, result = filled - profile, filled.copy()
    periods = filled.shape[1]
    fading = np.exp(-np.arange(periods)[:, None] * np.array([2, 8]) / periods)
    is_whole = 4 * missing.sum(axis=1) <= periods
    for day, series in np.argwhere(wanted):
        days = np.arange(max(day - _LEARNT_DAYS, 1), day)
        days = np.append(days[is_whole[days, series]], day)
        own = moves[..., series, None]
        x = np.concatenate(
            [
                *(own[np.maximum(days - lag, 0)] for lag in _LAGS),
                own[days - 1, -1:] * fading,
                calendar[days, None].repeat(periods, axis=1),
                moves[days].compress(is_whole[day], axis=-1),
            ],
            axis=-1,
        )
        past, target = x[:-1].reshape(-1, x.shape[-1]), own[days[:-1]].ravel()
        gram = past.T @ past
        # The penalty is as strong as a few days of data, whatever a feature's unit.
        penalty = np.where(gram.diagonal() > 0, gram.diagonal() * _RIDGE / len(days), 1)
        expected = x[-1] @ np.linalg.solve(gram + np.diag(penalty), past.T @ target)
        gap = missing[day, :, series]
        moves[day, gap, series] = expected[gap]
        result[day, gap, series] = (profile[day, :, series] + expected)[gap]
    return result
