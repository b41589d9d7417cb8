"""Two adjustments of W: the scale of each past day's errors, and each expert's recent skill."""

import numpy as np

from xthief.adaptation.history import MONTH, Magnitude
from xthief.arrays import Floats
from xthief.panel.timeline import HALFLIVES, Timeline, average, median, ratio

_HALFLIVES = (2, 7, 56)
_LARGEST_POWER = 6
# Errors must have grown by more than this factor before that counts as more than chance.
_DETERIORATION = 1.25
_LEAST_FACTOR = 1e-3
# How many cycles before t - gap the results for day t depend on.
LOOKBACK = MONTH + HALFLIVES * max(_HALFLIVES)


def daily_scale(timeline: Timeline, errors: Floats) -> Floats:
    """What to divide errors (day, series, expert, target) by, so that all days count alike.

    It lies halfway between the day's own mean absolute error and that of the weeks before. So a
    crisis weighs like a calm year, and no spike like more than a few days.
    """
    size = average(np.abs(errors).reshape(*errors.shape[:2], -1))
    halfway = average(np.concatenate([size, Magnitude(timeline, size).mean(14)], axis=-1))[..., 0]
    return np.where(halfway > 0, halfway, 1.0)


def precision_factor(timeline: Timeline, errors: Floats) -> Floats:
    """A factor (day, series, expert) on each expert's precision, 1 for the best.

    Experts with low recent errors get more weight. A W by expert takes the experts to be
    independent, which makes the weights too equal, so the power rises with the correlation of
    their errors. An expert whose errors have just grown loses weight in any case.
    """
    relative = _relative_size(errors)
    means = np.stack([timeline.mean(relative, halflife) for halflife in _HALFLIVES], axis=-1)
    recent, usual = (
        np.maximum(np.nan_to_num(size, nan=1), _LEAST_FACTOR)
        for size in (average(means)[..., 0], means[..., -1])
    )
    rho = np.nan_to_num(timeline.mean(_correlation(errors), _HALFLIVES[-1])).clip(0, 0.99)
    power = np.minimum(4 * rho / (1 - rho), _LARGEST_POWER)
    factor = recent**-power * np.minimum(_DETERIORATION * usual / recent, 1) ** _LARGEST_POWER
    return np.maximum(factor / factor.max(axis=-1, keepdims=True), _LEAST_FACTOR)


def _relative_size(errors: Floats) -> Floats:
    """Each expert's mean absolute error relative to the median's, at most 3.

    Both are taken on the targets that the expert forecast, so none gains by skipping hard ones.
    """
    sizes = np.abs(errors)
    peers = np.where(np.isnan(sizes), np.nan, median(sizes, axis=-2))
    own = average(sizes)[..., 0]
    return ratio(own, np.maximum(average(peers)[..., 0], own / 3))


def _correlation(errors: Floats) -> Floats:
    """The mean correlation (day, series, 1) between two experts' errors, not centred."""
    scaled = ratio(errors, np.sqrt(average(errors**2)))
    count, known = (~np.isnan(scaled)).sum(axis=-2), np.nan_to_num(scaled)
    products = known.sum(axis=-2) ** 2 - (known**2).sum(axis=-2)
    return average(ratio(products, count * (count - 1)))
