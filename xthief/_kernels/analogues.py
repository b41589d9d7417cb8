"""What happened lately when the forecast stood where it stands now.

Prices follow a supply curve whose steps and plateaus move with fuel prices and the weather.
A model fitted on years cannot know this week's curve, but the last days trace it out.
"""

from collections.abc import Sequence

import numpy as np

from xthief._kernels import Floats
from xthief._kernels.record import Record
from xthief._kernels.timeline import ratio

DAYS = 14
_CACHED_VALUES = 2**15


def recent(record: Record, values: Floats) -> Floats:
    """The last known days before each day, latest first, in its unit: (day, age, atom)."""
    timeline = record.timeline
    lags = np.stack([timeline.lag(values, timeline.gap + age) for age in range(DAYS)], axis=1)
    return ratio(lags, record.unit[..., None])


def by_age(atoms: int, halflife: float) -> Floats:
    """Prior weights (1, age, atom) that favour the latest days."""
    return np.exp2(-np.arange(DAYS) / halflife)[None, :, None] * np.full(atoms, 24 / atoms)


def by_time_of_day(atoms: int) -> Floats:
    """Prior weights (atom, age, atom) that halve with each week, and each twelfth of the day."""
    apart = np.abs(np.subtract.outer(np.arange(atoms), np.arange(atoms))) / atoms
    return by_age(atoms, 7) * np.exp2(-12 * apart)[:, None]


def nearby(
    record: Record, places: Floats, values: Floats, priors: Sequence[Floats]
) -> tuple[Floats, Floats]:
    """Weigh recent `values` by how near their `places` lie to each of the day's forecasts.

    Both come from `recent`. At a distance of d units the weight is prior / (1 + d^2)^2.
    Returns the weighted sums and the sums of weights, each as (prior, day, atom).
    """
    points = ratio(record.forecast, record.unit)
    days, atoms = points.shape
    known = ~np.isnan(places + values)
    places = np.where(known, places, 0.0).reshape(days, 1, -1)
    pair = np.stack([np.where(known, values, 0.0), known], axis=-1).reshape(days, -1, 2)
    sums = np.empty((len(priors), days, atoms, 2))
    step = max(_CACHED_VALUES // (atoms * DAYS * atoms), 1)
    for first in range(0, days, step):
        block = slice(first, first + step)
        far = points[block, :, None] - places[block]
        far *= far
        far += 1
        far *= far
        for result, prior in zip(sums, priors, strict=True):
            result[block] = (prior.reshape(len(prior), -1) / far) @ pair[block]
    return sums[..., 0], sums[..., 1]
