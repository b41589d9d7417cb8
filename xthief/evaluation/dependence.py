"""How much the autocorrelation of a daily series adds to the variance of its mean.

The long-run variance is the mean square of the series' first few cosine coefficients (Lazarus,
Lewis, Stock and Watson 2018). They are nearly independent, so their number is the degrees of
freedom of a t or F test. That is what keeps the size right in short samples.
"""

from typing import NamedTuple

import numpy as np

from xthief.arrays import Bools, Floats, Ints


class Dependence(NamedTuple):
    """What a test that takes the days as independent must allow for."""

    factor: Floats
    """The variance of the mean, over what it would be. 1 or more."""
    cosines: Ints
    """How many cosines it rests on. One fewer than the days, where they look independent."""
    found: Bools
    """Whether there is any sign of dependence."""


def dependence(series: Floats, known: Bools, ahead: Ints | int, rank: Ints | int = 1) -> Dependence:
    """The dependence of (row, member, day) on the days that are `known` (row, day).

    The members of a row are pooled, and `rank` of them are linearly independent. Forecasts that
    look several days `ahead` overlap, so they are dependent whatever the sample shows.
    """
    from scipy import special

    n, ahead = known.sum(axis=1), np.asarray(ahead)
    mean = (series * known[:, None]).sum(axis=2, keepdims=True) / np.maximum(n, 1)[:, None, None]
    centred = closed_up(series - mean, known)
    total = np.square(centred).sum(axis=(1, 2))
    total = np.where(total > 1e-20 * np.square(mean).sum(axis=(1, 2)) * n, total, np.inf)
    n = np.maximum(n, 2)
    correlation = np.vecdot(centred[..., 1:], centred[..., :-1]).sum(axis=1) / total

    # The cosines must be so slow that the spectrum is flat up to the last of them.
    rho = np.clip(correlation + (1 + 3 * correlation) / n, 0.01, 0.99)
    limits = 1 + 0.4 * np.sqrt(n), 0.15 * n * (1 - rho) / np.sqrt(rho), 0.6 * n / ahead
    count = np.clip(np.minimum.reduce(limits), 1, n - 1).astype(int)
    factor = np.square(cosines(centred, n, count)).sum(axis=(1, 2)) / count * (n - 1) / total

    # Both signs are lenient: a false alarm costs some power, and a miss costs the size.
    found = (correlation + 1 / n) * np.sqrt(n * rank) > 1
    found |= (special.chdtrc(count * rank, count * rank * factor) < 0.05) | (ahead > 1)
    found &= np.isfinite(total)
    return Dependence(np.where(found, np.fmax(factor, 1), 1), np.where(found, count, n - 1), found)


def closed_up(series: Floats, known: Bools) -> Floats:
    """(row, member, day) with the `known` days of each row first, and zeros after them."""
    if known.all():
        return series
    order = np.argsort(~known, axis=1, kind="stable")[:, None]
    return np.take_along_axis(np.where(known[:, None], series, 0), order, axis=2)


def cosines(series: Floats, days: Ints, count: Ints) -> Floats:
    """The first `count` cosine coefficients of each row's first `days`, and zeros after them."""
    found = np.zeros((*series.shape[:2], count.max(initial=0)))
    waves = np.arange(1, found.shape[-1] + 1)
    for n in np.unique(days[days <= series.shape[-1]]):
        basis = np.sqrt(2 / n) * np.cos(np.pi * np.outer(np.arange(n) + 0.5, waves) / n)
        found[days == n] = series[days == n, :, :n] @ basis
    return found * (waves <= count[:, None, None])
