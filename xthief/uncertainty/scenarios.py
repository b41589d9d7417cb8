"""Filtered historical simulation: past days' errors, rescaled to today's volatility."""

from collections.abc import Sequence

import numpy as np

from xthief.adaptation.history import OUTLIER_CAP
from xthief.arrays import Bools, Floats, Ints
from xthief.panel.timeline import average, ratio
from xthief.solver.hierarchy import Hierarchy


def shocks(errors: Floats, volatility: Floats, days: Ints, periods: Ints) -> Floats:
    """Each day's errors (day, series, period) in units of the volatility expected for it.

    A day that knows at least half of its `periods` is completed from the nearest known ones.
    Any other is NaN throughout. A day in a run of constant values, with zero error as expected,
    says nothing about later errors. It gets random normal shocks, fixed by its calendar number.
    """
    # A day without an expected error, such as the first, counts as an ordinary one.
    scale = np.where(volatility > 0, volatility, average(np.abs(errors)))
    scaled = np.where(errors == 0, 0.0, ratio(errors, scale))
    scaled /= np.fmax(average(np.abs(scaled)) / OUTLIER_CAP, 1)
    constant = ((average(volatility) == 0) & (average(np.abs(errors)) == 0))[..., 0]
    period = np.arange(scaled.shape[-1])
    for row in np.flatnonzero(constant.any(axis=1)):
        normal = np.random.default_rng(abs(days[row])).normal(size=1 + len(period))
        # Half of the variance is common to the day, and the mean absolute value is 1.
        scaled[row, constant[row]] = (normal[0] + normal[1:]) * np.sqrt(np.pi) / 2
    known = ~np.isnan(scaled)
    before = np.maximum.accumulate(np.where(known, period, -len(period)), axis=-1)
    backwards = np.where(known, period, 2 * len(period))[..., ::-1]
    after = np.minimum.accumulate(backwards, axis=-1)[..., ::-1]
    nearest = np.where(period - before <= after - period, before, after).clip(0, period[-1])
    enough = 2 * known.sum(axis=-1, keepdims=True) >= periods[:, None, None]
    return np.where(enough, np.take_along_axis(scaled, nearest, -1), np.nan)


def stretched(shocks: Floats, factor: Floats) -> Floats:
    """Multiply the part of a shock by which a price exceeds its forecast plus the usual error."""
    if (factor == 1).all():
        return shocks
    return shocks + (factor - 1) * np.minimum(shocks + 1, 0)


def weibull_quantiles(scenarios: Floats, count: Ints, probabilities: Floats) -> Floats:
    """The quantiles (series, probability, node) of scenarios (series, node, scenario).

    Each series has its own `count` of them, and NaN for the rest. The i-th smallest of N stands at
    i / (N + 1), the chance that one more falls below it. This is numpy's method "weibull"; one sort
    is several times faster than its partitions.
    """
    ordered, series, count = np.sort(scenarios), np.arange(len(count))[:, None], count[:, None]
    rank = np.minimum(np.maximum(probabilities * (count + 1) - 1, 0), count - 1)
    below = ordered[series, :, rank.astype(int)]
    above = ordered[series, :, np.ceil(rank).astype(int)]
    return np.minimum(below + (rank % 1)[..., None] * (above - below), above)


def draw(usable: Bools, size: int, seed: Sequence[int], later: int = 0) -> Ints:
    """Choose (series, size) of the `usable` (series, day) days, each about equally often.

    All series choose the same days wherever they can use them. Each is moved so many days `later`,
    and from the end of the window to its start.
    """
    rng, count = np.random.default_rng(seed), usable.shape[1]
    days = np.resize(rng.permutation(count), size)
    chosen = np.tile((days + later) % count, (len(usable), 1))
    # A day that a series cannot use is drawn again, by numbers that all series and horizons share.
    has_any = usable.any(axis=1, keepdims=True)
    while (lacking := has_any & ~np.take_along_axis(usable, chosen, axis=1)).any():
        again = rng.permutation(max(size, count))[:size]
        chosen = np.where(lacking, (again + later) % count, chosen)
    return chosen


def within_period_bounds(
    tree: Hierarchy,
    scenarios: Floats,
    observed: Floats,
    lower: Floats,
    upper: Floats,
    duration: Floats,
) -> Floats:
    """The periods of scenarios, moved within their own bounds. All are (period, scenario).

    `observed` holds the past days from which the scenarios come.
    """
    periods = np.nan_to_num(scenarios)
    # A past day that was itself at a bound has the bound's effect in its errors already.
    # Clipping it again would bias the blocks.
    for sign, bound in ((1, lower), (-1, upper)):
        if (at := (observed == bound).any(axis=0) & np.isfinite(bound).all(axis=0)).any():
            heights = sign * (periods[:, at] - bound[:, at])
            periods[:, at] = bound[:, at] + sign * _raise_to_floor(tree, heights, duration)
    return np.fmin(np.fmax(periods, lower), upper)


def _raise_to_floor(tree: Hierarchy, heights: Floats, duration: Floats) -> Floats:
    """Make heights above a floor (period, scenario) non-negative, and keep the blocks' means.

    Clipping would raise the mean of every block. Instead the whole day keeps its total, if that
    is positive, and shares it among its blocks in proportion to their positive totals. Each block
    does the same in turn, down a chain of nested levels.
    """
    chain = [tree.levels[0]]
    for level in tree.levels[1:]:
        if chain[-1] % level == 0:
            chain.append(level)
    weighted, count = heights * duration[:, None], heights.shape[1]
    totals = [weighted.reshape(tree.length // k, -1, count).sum(axis=1).clip(0) for k in chain]
    kept = totals[0]
    for parts in totals[1:]:
        parts = parts.reshape(len(kept), -1, count)
        factor = np.nan_to_num(ratio(kept, parts.sum(axis=1)))
        kept = (parts * factor[:, None]).reshape(-1, count)
    return kept / np.maximum(duration, 1)[:, None]
