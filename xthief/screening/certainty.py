"""Which forecasts are broken beyond doubt.

An expert may be alone in knowing of a promotion, a closure or a large order, so in most data only
a `GROSS` fault is certain. Hourly prices are tamer: for them, `beyond_doubt` admits more.
"""

from collections.abc import Callable

import numpy as np

from xthief.arrays import Bools, Floats
from xthief.panel.timeline import median, ratio
from xthief.screening.feeds import Feeds, Suspects, mean_size
from xthief.screening.series import is_placeholder

# Cents for euros are a factor of 100. No promotion comes near half of that.
_OTHER_UNIT = 50
# Experts who are merely wrong about a price are seldom off by more than a factor of 3.
_OTHER_PRICE = 5


def may_be_gross(feeds: Feeds) -> Bools:
    """The forecasts that meet a cheap condition which some `GROSS` rule needs."""
    low, high = (extreme.reduce(feeds.forecast, axis=2) for extreme in (np.fmin, np.fmax))
    peak, latest = np.fmax(-low, high), feeds.latest_high[:, None]
    # Without a latest day, as on the first, the other experts are the only yardstick.
    least, most = (x.reduce(peak, axis=1, keepdims=True) for x in (np.fmin, np.fmax))
    large = peak > 3 * np.where(np.isnan(latest), least, latest)
    small = (peak > 0) & (peak < np.fmax(latest, most) / 10)
    return large | small | ((low < 0) & (high <= 0))


def _placeholder(suspects: Suspects) -> Bools:
    """A value such as 9999 that is far out of range. One that could be a count must recur."""
    size, highest = np.abs(suspects.forecast), suspects.highest[:, None]
    marked = (size > 3 * highest) & is_placeholder(suspects.as_given)
    is_no_count = (suspects.forecast < 0) | (size > _OTHER_UNIT * highest)
    recurs = marked[:, suspects.feeds.tree.finest].sum(axis=-1) > 1
    return recurs | np.logical_or.reduce(marked & is_no_count, axis=-1)


def _other_unit(suspects: Suspects) -> Bools:
    """Most values are far above all that was seen, or the day is the reference in miniature."""
    factor, typical = suspects.factor, median(np.abs(suspects.forecast))[:, 0]
    large = ~(factor < _OTHER_UNIT) & (typical > 10 * suspects.highest)
    small = (factor > 0) & (factor < 1 / _OTHER_UNIT)
    return large | (small & _is_ordinary(suspects, factor))


def _wrong_sign(suspects: Suspects) -> Bools:
    """The reference with its sign changed, in a series that has not been negative."""
    negative = np.fmax.reduce(suspects.forecast, axis=-1) <= 0
    lowest = np.fmin.reduce(suspects.last_month, axis=(1, 2))
    return negative & (lowest >= 0) & _is_ordinary(suspects, -np.ones(len(suspects)))


def _wild_value(suspects: Suspects) -> Bools:
    """A value at 1,000 times all that was seen."""
    return np.fmax.reduce(np.abs(suspects.forecast), axis=-1) > 1000 * suspects.highest


def _misfit(suspects: Suspects, factor: Floats) -> Floats:
    """How far the forecast over a `factor` is from the reference, relative to that one's size."""
    mended = suspects.forecast / np.where(factor == 0, np.nan, factor)[:, None]
    return ratio(mean_size(mended - suspects.reference), mean_size(suspects.reference))


def _is_ordinary(suspects: Suspects, factor: Floats) -> Bools:
    """Whether a `factor` explains the forecast, and the reference stands clear of the noise."""
    is_clear = suspects.typical_miss < mean_size(suspects.reference) / 3
    return is_clear & (_misfit(suspects, factor) < 1 / 3)


GROSS: dict[str, Callable[[Suspects], Bools]] = {
    "placeholder": _placeholder,
    "wrong sign": _wrong_sign,
    "wrong scale": _other_unit,
    "wild value": _wild_value,
}
"""The rules that hold for any data, by the name of their finding."""


def beyond_doubt(suspects: Suspects, found: dict[str, Bools]) -> Bools:
    """Of the prices that each rule has `found` broken, those that no sound expert would forecast.

    A forecast that is merely far from the others may be a poor one, or the only good one.
    """
    month, own = suspects.last_month, suspects.forecast[:, suspects.feeds.tree.finest]
    # Whole numbers are counts, however they are aggregated. On the first day that is not known.
    has_counts = np.fmax.reduce(month % 1, axis=(1, 2)) == 0
    is_first = np.isnan(suspects.pick(suspects.feeds.latest_high[:, None]))
    # A naive forecast repeats a day of freak prices, and that is what it is meant to do.
    is_naive = (mean_size(month.mT - own[:, None]) < 0.1 * mean_size(own)[:, None]).any(axis=1)
    has_closed = (month == 0).mean(axis=1).max(axis=1) >= 0.8 * (own == 0).mean(axis=1)
    is_record = np.fmax.reduce(np.abs(suspects.forecast), axis=-1) > 2 * suspects.highest
    factor = suspects.factor
    other_scale = ((factor > _OTHER_PRICE) & is_record) | (factor < 1 / _OTHER_PRICE)
    other_scale &= (_misfit(suspects, factor) < 0.6) & ~is_naive
    is_exact = found["placeholder"] | found["constant"] | found["repeat"]
    is_far = (found["wrong sign"] & ~is_naive) | (found["zeros"] & ~has_closed)
    is_far |= (found["wrong scale"] & other_scale) | (found["wild value"] & is_record)
    # A lone expert is compared with recent prices, and may have foreseen that they collapse.
    return ~(has_counts | is_first) & (is_exact | (is_far & ~suspects.alone))


def gross_observations(forecast: Floats, observed: Floats) -> Bools:
    """The days (series, day) that hold a placeholder, or the forecasts' values in another unit.

    It takes the finest level: forecasts (series, expert, period, day), and their observations.
    """
    peak = np.fmax.reduce(np.abs(observed), axis=1)
    peaks = np.fmax.reduce(np.abs(forecast), axis=2)
    found = peak > 10 * np.fmax.reduce(peaks, axis=1)
    found |= (peak > 0) & (peak < np.fmin.reduce(peaks, axis=1) / 10)
    series, day = found.nonzero()
    values, expected = observed[series, :, day], median(forecast[series, :, :, day], axis=1)[:, 0]
    marked = is_placeholder(values) & (np.abs(values) > 10 * mean_size(expected)[:, None])
    is_no_count = (marked & ((values < 0) | (values > 1000))).any(axis=1)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        digits = np.round(np.log10(mean_size(values) / mean_size(expected)))
        misfit = mean_size(values / 10 ** digits[:, None] - expected) / mean_size(expected)
    is_other_unit = (np.abs(digits) > 1) & (misfit < 0.4)
    found[series, day] = is_no_count | (marked.sum(axis=1) > 1) | is_other_unit
    return found
