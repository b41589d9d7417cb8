"""The rules by which a forecast is broken. To add one, write a function and enter it in `RULES`.

A rule returns True for each (day, expert) that it finds broken.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xthief.arrays import Bools, Floats
from xthief.panel.timeline import average, ratio
from xthief.screening import peers
from xthief.screening.feeds import Feeds
from xthief.screening.signs import MONTH, is_placeholder, range_of, same_as_earlier
from xthief.solver.hierarchy import Hierarchy


def placeholder(feeds: Feeds) -> Bools:
    """A value such as 9999 or -999, far from the reference."""
    low, _, _, high = feeds.deviations
    suspect = np.fmax(-low, high) > feeds.high_price
    far = np.abs(feeds.deviation[suspect]) > feeds.high_price[suspect.nonzero()[0]]
    # A sum was divided by its level to make it a mean.
    periods = feeds.tree.level if feeds.tree.aggregation == "sum" else 1
    suspect[suspect] = (is_placeholder(feeds.forecast[suspect] * periods) & far).any(axis=-1)
    return suspect


def zeros(feeds: Feeds) -> Bools:
    """Exact zeros for a sixth of the day or more, where the reference is well away from zero.

    An expert with a floor at zero may forecast nothing else at night, or on a day of low prices.
    """
    zero = feeds.forecast[..., feeds.tree.finest] == 0
    if not zero.any():
        return zero.any(axis=-1)
    share = zero.mean(axis=-1)
    expected = average(np.where(zero, np.abs(feeds.reference[..., feeds.tree.finest]), np.nan))
    allowed = np.where(share == 1, feeds.threshold(1.5, 3), feeds.threshold(5, 6))
    usual = feeds.usual(np.where(feeds.count > 0, share, np.nan)) >= 0.8 * share
    return (share >= 1 / 6) & (expected[..., 0] > allowed * feeds.usual_distance) & ~usual


def constant(feeds: Feeds) -> Bools:
    """One value all day, unless the expert usually is flat, or the reference nearly is."""
    periods = feeds.forecast[..., feeds.tree.finest]
    several = (~np.isnan(periods)).sum(axis=-1) >= 4
    flat = several & (range_of(periods) <= 1e-9 * feeds.size)
    if not flat.any():
        return flat
    usual = feeds.usual(np.where(several, flat, np.nan))
    # A new expert may always forecast a flat profile, so it must also be far from the reference.
    unusual = (usual < 0.5) | (np.isnan(usual) & (feeds.distance > 3 * feeds.usual_distance))
    varies = feeds.reference_range > feeds.threshold(0.5, 1) * feeds.usual_distance
    return flat & unusual & varies & (np.fmax.reduce(np.abs(periods), axis=-1) > 0)


def repeat(feeds: Feeds) -> Bools:
    """An exact copy of an earlier forecast, unless the expert often repeats, or copies prices."""
    varied = feeds.has_shape & (feeds.range > 1e-9 * feeds.size)
    repeats = varied & same_as_earlier(feeds.timeline, feeds.forecast).any(axis=1)
    if not repeats.any():
        return repeats
    found = repeats & (feeds.usual(np.where(varied, repeats, np.nan)) < 0.5)
    known = feeds.timeline.recent(np.arange(len(found), dtype=float), MONTH + 7)
    for day, expert in np.argwhere(found):
        prices = feeds.observed[known[day][~np.isnan(known[day])].astype(int)]
        # Today's may copy a price from before the panel began, so the week's forecasts count too.
        week = slice(max(day - 6, 0), day + 1), expert
        misfit = average(np.abs(prices[:, None] - feeds.forecast[week])[..., feeds.tree.finest])
        found[day, expert] = not (misfit[..., 0] <= 1e-3 * feeds.range[week]).any()
    return found


def wrong_sign(feeds: Feeds) -> Bools:
    """The forecast comes far closer to the reference once its sign is changed."""
    suspect = feeds.distance > np.where(feeds.has_shape, 1.5, 5) * feeds.usual_distance
    # An expert whose errors are as large as the prices gets the sign wrong by chance.
    suspect &= ~(feeds.own_distance > 0.4 * feeds.high_price)
    flipped = average(np.abs(feeds.forecast[suspect] + feeds.reference[suspect]))[:, 0]
    suspect[suspect] = (
        feeds.distance[suspect]
        > np.where(feeds.has_shape, feeds.threshold(2.5, 3), 6)[suspect] * flipped
    )
    return suspect


def wrong_scale(feeds: Feeds) -> Bools:
    """Most of the day lies far above a high price, or level and range are off by a large factor."""
    _, quartile, middle, _ = feeds.deviations
    large = np.fmax(middle, -quartile) > feeds.threshold(2, 3) * feeds.high_price
    large &= feeds.size > 2 * feeds.high_price
    shape = np.where(feeds.has_shape, ratio(feeds.range, feeds.reference_range), 0)
    factor = np.fmax(ratio(feeds.size, feeds.reference_size), shape)
    tiny = feeds.has_shape & (factor > 0) & (factor < feeds.threshold(1 / 20, 1 / 100))
    # On a day of prices near zero, a factor of a few is no sign of a fault.
    clear = (
        feeds.reference_size > np.where(feeds.has_shape, feeds.threshold(1.5, 2.5), 4) * feeds.noise
    )
    small = clear & (factor < np.where(feeds.has_shape, feeds.threshold(1 / 4, 1 / 6), 1 / 8))
    grown = np.fmin(ratio(feeds.size, feeds.reference_size), shape) > 3
    grown &= ~feeds.alone & (middle > np.fmax(6 * feeds.noise, 4 * feeds.spread))
    return (large | grown | tiny | small | peers.multiplied(feeds)) & (feeds.high_price > 0)


def far(feeds: Feeds) -> Bools:
    """Much of the day is further from the reference than the expert usually is, or others are.

    A spike of a few hours moves neither the median deviation nor the lower quartile.
    """
    low, quartile, middle, high = feeds.deviations
    shift, allowed = np.fmax(middle, -quartile), feeds.threshold(8, 12) * feeds.usual_distance
    # In calm weeks all experts are so close that a harmless shift would exceed `allowed`.
    material = np.clip(25 * feeds.usual_distance, 0.5 * feeds.high_price, 1.2 * feeds.high_price)
    # A model that overreacts does so in some hours. If every value is shifted, the limit is lower.
    everywhere = feeds.has_shape & (
        np.fmax(low, -high) > np.fmax(1.25 * allowed, 0.6 * feeds.high_price)
    )
    found = everywhere | (shift > np.fmax(allowed, material))
    return (found & (shift > 6 * feeds.spread) | peers.offset(feeds)) & (feeds.high_price > 0)


def wild_value(feeds: Feeds) -> Bools:
    """A value larger than any real spike, or an outlier absent from its neighbours and blocks."""
    low, _, _, high = feeds.deviations
    unit = np.fmax(feeds.high_price, 6 * feeds.usual_distance)
    # Prices spike upwards much further than downwards.
    excess = ratio(np.fmax(high, -2 * low), unit)
    wild = excess > 25
    for day, expert in np.argwhere((excess > 2) & ~wild):
        deviation, tree = feeds.deviation[day, expert], feeds.tree
        row = int(np.nanargmax(np.abs(deviation)))
        beside = (tree.level == tree.level[row]) & (abs(tree.position - tree.position[row]) == 1)
        isolated = np.fmax.reduce(deviation[beside] / deviation[row], initial=np.nan) < 0.1
        # A spike of a single period is plausible only in the more expensive half of the day.
        reference = feeds.reference[day, expert]
        expensive = reference[row] >= np.nanmedian(reference)
        wild[day, expert] = isolated and (
            excess[day, expert] > (6 if expensive else 4) or _unshared(tree, deviation, row)
        )
    return wild


def _unshared(tree: Hierarchy, deviation: Floats, row: int) -> bool:
    """Whether the expert's other levels show less than a quarter of one row's deviation."""
    if not tree.nested:
        return False
    if tree.level[row] > tree.levels[-1]:
        shown = replace(tree, aggregation="mean").aggregate(deviation[tree.finest])[[row]]
    else:
        covers = tree.summing() > 0
        blocks = (covers >= covers[row]).all(axis=1) & (tree.level > tree.level[row])
        # In longer blocks than the three shortest, noise would hide the row's part.
        shown = (deviation * tree.level / tree.level[row])[blocks][-3:]
    return bool(average(shown / deviation[row])[0] < 0.25)


RULES: dict[str, Callable[[Feeds], Bools]] = {
    "placeholder": placeholder,
    "zeros": zeros,
    "constant": constant,
    "repeat": repeat,
    "wrong sign": wrong_sign,
    "wrong scale": wrong_scale,
    "far from the others": far,
    "wild value": wild_value,
    "shifted": peers.shifted,
}
"""The rules, by the name of their finding. If several apply, the first is reported."""
