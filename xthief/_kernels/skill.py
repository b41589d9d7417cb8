"""How hard each past day was for all experts, and which of them is in form now."""

import numpy as np

from xthief._kernels import Floats
from xthief._kernels.record import MONTH, tame
from xthief._kernels.timeline import HALFLIVES, Timeline, average, median, ratio

FORM_HALFLIVES = (2, 7, 56)
# Experts share most of their error, so a small edge in its size is a large edge in the rest.
SHARPNESS = 6
_LEAST_TRUST = 1e-3
# How many cycles before t - gap the results for day t can reach.
REACH = MONTH + HALFLIVES * max(FORM_HALFLIVES)


def difficulty(timeline: Timeline, errors: Floats) -> Floats:
    """What to divide each day's errors (day, expert, target) by, so that all days count alike.

    It lies halfway between the day's own mean absolute error and that of the weeks before. So a
    crisis weighs like a calm year, and no spike like more than a few days.
    """
    size = average(np.abs(errors).reshape(len(errors), -1))
    halfway = average(np.hstack([size, timeline.mean(tame(timeline, size), 14)]))[:, 0]
    return np.where(halfway > 0, halfway, 1.0)


def trust(timeline: Timeline, errors: Floats) -> Floats:
    """A factor (day, expert) on each expert's precision, 1 for the one in best form.

    An expert is compared with the median expert on the days and targets that it forecast, so
    none gains by leaving out the hard ones.
    """
    sizes = np.abs(errors)
    peers = np.where(np.isnan(sizes), np.nan, median(sizes, axis=1))
    own, usual = average(sizes)[..., 0], average(peers)[..., 0]
    relative = ratio(own, np.maximum(usual, own / 3))
    form = average(np.stack([timeline.mean(relative, h) for h in FORM_HALFLIVES], axis=-1))[..., 0]
    form = np.maximum(np.nan_to_num(form, nan=1), _LEAST_TRUST)
    return np.maximum((form.min(axis=1, keepdims=True) / form) ** SHARPNESS, _LEAST_TRUST)
