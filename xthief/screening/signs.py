"""Signs of a broken feed that forecasts and prices have in common."""

import numpy as np

from xthief.arrays import Bools, Floats
from xthief.panel.timeline import Timeline, median

MONTH = 28
# What systems write for "no value", besides 999 and the like: the limits of integer types.
_INTEGER_ENDS = [32767, 32768, 65535, 2147483647, 2147483648]


def is_placeholder(values: Floats) -> Bools:
    """Values such as 999, -9999, 9999.99, 32767 or 1e20."""
    size = np.abs(values)
    nines = [10.0**digits - rest for digits in range(3, 10) for rest in (1, 0.1, 0.01, 0.001)]
    return np.isin(size.round(3), np.round([*nines, *_INTEGER_ENDS], 3)) | (size >= 1e20)


def placeholder_prices(timeline: Timeline, prices: Floats) -> Bools:
    """The placeholders among prices (day, period), judged by their day and the month before."""
    size = np.abs(prices)
    high = median(timeline.lags(np.fmax.reduce(size, axis=1), 1 + np.arange(MONTH)))
    marked = is_placeholder(prices) & ~(size < 3 * high)
    # If the day has other values nearly as high, this is a real spike and no placeholder.
    others = np.fmax.reduce(np.where(marked, np.nan, size), axis=1, keepdims=True)
    return marked & ~(others > 0.3 * size)


def same_as_earlier(timeline: Timeline, values: Floats) -> Bools:
    """Whether a day of (day, ..., row) equals each of the month before: (day, age - 1, ...)."""
    weights = np.sin(np.arange(values.shape[-1])) + 2
    checksum = np.where(np.isnan(values), 0.0, values) @ weights
    earlier = timeline.lags(checksum, 1 + np.arange(MONTH))
    return np.abs(earlier - checksum[:, None]) <= 1e-13 * np.abs(checksum[:, None])
