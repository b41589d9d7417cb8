"""Signs of a broken feed that forecasts, prices and regressors have in common."""

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.panel.timeline import Timeline, median

MONTH = 28
# Fewer earlier days than this do not show what is usual.
FEWEST_DAYS = 5
# What systems write for "no value", besides 999 and the like: the limits of integer types.
_INTEGER_ENDS = [32767, 32768, 65535, 2147483647, 2147483648]
_NINES = [10.0**digits - rest for digits in range(3, 10) for rest in (1, 0.1, 0.01, 0.001)]
_PLACEHOLDERS = np.sort([*_NINES, *_INTEGER_ENDS])


def is_placeholder(values: Floats) -> Bools:
    """Values such as 999, -9999, 9999.99, 32767 or 1e20."""
    size = np.abs(values)
    nearest = _PLACEHOLDERS.take(np.searchsorted(_PLACEHOLDERS, size - 5e-4), mode="clip")
    return (np.abs(size - nearest) < 5e-4) | (size >= 1e20)


def same_as_earlier(timeline: Timeline, values: Floats) -> Bools:
    """Whether a day of (day, ..., row) equals each of the month before: (day, age - 1, ...)."""
    weights = np.sin(np.arange(values.shape[-1])) + 2
    checksum = np.where(np.isnan(values), 0.0, values) @ weights
    earlier = timeline.lags(checksum, 1 + np.arange(MONTH))
    return np.abs(earlier - checksum[:, None]) <= 1e-13 * np.abs(checksum[:, None])


def monthly_median(timeline: Timeline, values: Floats, fewest: int = FEWEST_DAYS) -> Floats:
    """The median of (day, ...) values over the month before each day. NaN with too few of them."""
    month = timeline.lags(values, 1 + np.arange(MONTH))
    return np.where((~np.isnan(month)).sum(axis=1) >= fewest, median(month, 1)[:, 0], np.nan)


def range_of(values: Floats) -> Floats:
    """The largest minus the smallest known value along the last axis."""
    return np.fmax.reduce(values, axis=-1) - np.fmin.reduce(values, axis=-1)


def near_clock_change(days: Ints) -> Bools:
    """Whether dates, as ordinals, are within two weeks after clocks change in Europe or America."""
    dates = np.datetime64("0000-12-31") + days
    of_year = (dates - dates.astype("datetime64[Y]")).astype(int)
    return ((of_year >= 66) & (of_year <= 104)) | ((of_year >= 296) & (of_year <= 325))
