"""The rules by which a forecast is broken. A rule says for each suspect whether it applies.

To add one, write a function, enter it in `RULES`, and see that `suspicious` lets its cases through.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.panel.timeline import average, median, ratio
from xthief.screening.certainty import GROSS, beyond_doubt, may_be_gross
from xthief.screening.feeds import Feeds, Suspects, mean_size
from xthief.screening.series import (
    MONTH,
    copied_day,
    first_true,
    is_placeholder,
    range_of,
    same_as_earlier,
    span,
)
from xthief.solver.hierarchy import Hierarchy

Kind: TypeAlias = Literal["prices", "curves", "amounts"]
"""Amounts get only the `GROSS` rules. The others get all, and prices `beyond_doubt` too."""

# With fewer periods than this, some shift of the daily profile fits by chance.
_FEWEST_TO_SHIFT = 24


def judge(feeds: Feeds, kind: Kind) -> Ints:
    """For each (series, expert, day), the number from 1 of its entry in `FAULTS`, or 0."""
    fault = np.zeros(feeds.count.shape, dtype=np.int64)
    with np.errstate(over="ignore", invalid="ignore"):
        if kind != "amounts" and (chosen := suspicious(feeds)).any():
            suspects = Suspects(feeds, *chosen.nonzero())
            number = first_true([rule(suspects) for rule in RULES.values()])
            fault[chosen] = np.where(number > 0, number + len(RULES), 0)
        if kind == "prices" and (broken := fault > 0).any():
            suspects = Suspects(feeds, *broken.nonzero())
            found = {name: rule(suspects) for name, rule in RULES.items()}
            fault[broken] -= len(RULES) * beyond_doubt(suspects, found)
        # Where the finer rules apply, they have found every gross fault too.
        chosen = may_be_gross(feeds) if kind == "amounts" else fault > len(RULES)
        if chosen.any():
            suspects = Suspects(feeds, *chosen.nonzero())
            gross = first_true([rule(suspects) for rule in GROSS.values()])
            numbers = np.array([0, *(FAULTS.index(name) + 1 for name in GROSS)])
            fault[chosen] = np.where(gross > 0, numbers[gross], fault[chosen])
    return fault


def is_certain(fault: Any) -> Any:
    """The forecasts that are broken beyond doubt."""
    return (fault > 0) & (fault <= len(RULES))


def suspicious(feeds: Feeds) -> Bools:
    """The forecasts that meet a condition which some rule needs, and which is cheap to test.

    The bounds follow from the rules, since a `high_price` is at least today's, and a
    `usual_distance` at least a fiftieth of that.
    """
    distance, high, periods = feeds.distance, feeds.reference_high, feeds.periods
    farthest = np.fmax.reduce(feeds.distances, axis=2)
    found = farthest > high  # placeholder, wild value, or too large
    found |= distance > 0.7 * feeds.reference_size  # wrong sign or scale
    if (zero := periods == 0).any():
        found |= zero.any(axis=2)  # zeros
    step = np.abs(periods[:, :, 0] - periods[:, :, -1])
    found |= ~(step > 2e-9 * (distance + feeds.reference_size))  # constant
    found |= feeds.copies  # repeat

    # The other rules need a distance that is some multiple of the other experts' too.
    multiple = np.full(distance.shape, np.inf)
    from_others = farthest + np.fmax.reduce(farthest, axis=1, keepdims=True)
    several = distance.shape[1] > 1
    multiple[several & (from_others > 0.29 * high)] = 5  # multiplied, or offset
    multiple[farthest > 0.5 * high] = 1.4  # far
    if several and periods.shape[2] >= _FEWEST_TO_SHIFT:
        multiple[distance > 0.03 * high] = 1.2  # shifted
    distant = (multiple < np.inf) & ~found
    spread = Suspects(feeds, *distant.nonzero()).spread
    found[distant] = ~(distance[distant] <= multiple[distant] * spread)
    return found & (feeds.count > 0)


def placeholder(suspects: Suspects) -> Bools:
    """A value such as 9999 or -999, far from the reference."""
    far = np.abs(suspects.deviation) > suspects.high_price[:, None]
    far[far] = is_placeholder(suspects.as_given[far])
    return np.logical_or.reduce(far, axis=-1)


def zeros(suspects: Suspects) -> Bools:
    """Exact zeros for a sixth of the day or more, where the reference is well away from zero.

    An expert with a floor at zero may forecast nothing else at night, or on a day of low prices.
    """
    finest = suspects.feeds.tree.finest
    zero = suspects.forecast[:, finest] == 0
    share = zero.mean(axis=-1)
    if not (found := share >= 1 / 6).any():
        return found
    expected = mean_size(np.where(zero, suspects.reference[:, finest], np.nan))
    allowed = np.where(share == 1, suspects.threshold(1.5, 3), suspects.threshold(5, 6))
    usual = suspects.usual(suspects.feeds.zero_share) >= 0.8 * share
    return found & (expected > allowed * suspects.usual_distance) & ~usual


def constant(suspects: Suspects) -> Bools:
    """One value all day, unless the expert usually is flat, or the reference nearly is."""
    periods = suspects.forecast[:, suspects.feeds.tree.finest]
    if not (found := range_of(periods) <= 1e-9 * mean_size(suspects.forecast)).any():
        return found
    flat, usual = suspects.pick(suspects.feeds.flat) == 1, suspects.usual(suspects.feeds.flat)
    # A new expert may always forecast a flat profile, so it must also be far from the reference.
    unusual = (usual < 0.5) | (np.isnan(usual) & (suspects.distance > 3 * suspects.usual_distance))
    varies = range_of(suspects.reference) > suspects.threshold(0.5, 1) * suspects.usual_distance
    return flat & unusual & varies & (mean_size(periods) > 0)


def repeat(suspects: Suspects) -> Bools:
    """An exact copy of an earlier forecast, unless the expert often repeats, or copies prices."""
    feeds = suspects.feeds
    if not (found := feeds.copies[suspects.series, suspects.expert, suspects.day]).any():
        return found
    found = (suspects.pick(feeds.repeats) == 1) & (suspects.usual(feeds.repeats) < 0.5)
    finest, known = feeds.tree.finest, feeds.timeline.gap + np.arange(MONTH + 7)
    # Today's may copy a price from before the panel began, so the week's forecasts count too.
    for back in range(7):
        left = suspects.among(found)
        prices = feeds.lags(feeds.observed[:, finest], left.series, left.day, known)
        forecast = replace(left, day=np.maximum(left.day - back, 0)).forecast
        misfit = mean_size(prices.mT - forecast[:, None, finest])
        found[found] = ~(misfit <= 1e-3 * range_of(forecast)[:, None]).any(axis=1)
    return found


def wrong_sign(suspects: Suspects) -> Bools:
    """The forecast comes far closer to the reference once its sign is changed."""
    found = suspects.distance > np.where(suspects.has_shape, 1.5, 5) * suspects.usual_distance
    # An expert whose errors are as large as the prices gets the sign wrong by chance.
    found &= ~(suspects.own_distance > 0.4 * suspects.high_price)
    closer = np.where(suspects.has_shape, suspects.threshold(2.5, 3), 6)
    return found & (suspects.distance > closer * mean_size(suspects.forecast + suspects.reference))


def wrong_scale(suspects: Suspects) -> Bools:
    """Most of the day lies far above a high price, or level and range are off by a large factor."""
    has_shape, threshold, high_price = suspects.has_shape, suspects.threshold, suspects.high_price
    size, reference_size = mean_size(suspects.forecast), mean_size(suspects.reference)
    _, quartile, middle, _ = suspects.deviations
    large = (np.fmax(middle, -quartile) > threshold(2, 3) * high_price) & (size > 2 * high_price)

    level = ratio(size, reference_size)
    shape = np.where(has_shape, ratio(range_of(suspects.forecast), range_of(suspects.reference)), 0)
    factor = np.fmax(level, shape)
    tiny = has_shape & (factor > 0) & (factor < threshold(1 / 20, 1 / 100))
    # On a day of prices near zero, a factor of a few is no sign of a fault.
    clear = reference_size > np.where(has_shape, threshold(1.5, 2.5), 4) * suspects.noise
    small = clear & (factor < np.where(has_shape, threshold(1 / 4, 1 / 6), 1 / 8))
    grown = (np.fmin(level, shape) > 3) & ~suspects.alone
    grown &= middle > np.fmax(6 * suspects.noise, 4 * suspects.spread)
    return (large | grown | tiny | small | _multiplied(suspects)) & (high_price > 0)


def far(suspects: Suspects) -> Bools:
    """Much of the day is further from the reference than the expert usually is, or others are.

    A spike of a few hours moves neither the median deviation nor the lower quartile.
    """
    usual, high_price = suspects.usual_distance, suspects.high_price
    low, quartile, middle, high = suspects.deviations
    shift, allowed = np.fmax(middle, -quartile), suspects.threshold(8, 12) * usual
    # In calm weeks all experts are so close that a harmless shift would exceed `allowed`.
    material = np.clip(25 * usual, 0.5 * high_price, 1.2 * high_price)
    # A model that overreacts does so in some hours. If every value is shifted, the limit is lower.
    everywhere = np.fmax(low, -high) > np.fmax(1.25 * allowed, 0.6 * high_price)
    found = (suspects.has_shape & everywhere) | (shift > np.fmax(allowed, material))
    found &= shift > 6 * suspects.spread
    return (found | _offset(suspects)) & (high_price > 0)


def wild_value(suspects: Suspects) -> Bools:
    """A value larger than any real spike, or an outlier absent from its neighbours and blocks."""
    low, _, _, high = suspects.deviations
    unit = np.fmax(suspects.high_price, 6 * suspects.usual_distance)
    # Prices spike upwards much further than downwards.
    excess = ratio(np.fmax(high, -2 * low), unit)
    wild = excess > 25
    if not (doubtful := (excess > 2) & ~wild).any():
        return wild
    tree = suspects.feeds.tree
    deviation, reference = suspects.deviation[doubtful], suspects.reference[doubtful]
    row = np.nanargmax(np.abs(deviation), axis=1, keepdims=True)
    relative = deviation / np.take_along_axis(deviation, row, axis=1)
    beside = (tree.level == tree.level[row]) & (abs(tree.position - tree.position[row]) == 1)
    isolated = np.fmax.reduce(np.where(beside, relative, np.nan), axis=1) < 0.1
    # A spike of a single period is plausible only in the more expensive half of the day.
    expensive = (np.take_along_axis(reference, row, axis=1) >= median(reference))[:, 0]
    extreme = excess[doubtful] > np.where(expensive, 6, 4)
    wild[doubtful] = isolated & (extreme | _unshared(tree, relative, row))
    return wild


def _unshared(tree: Hierarchy, relative: Floats, row: Ints) -> Bools:
    """Whether the expert's other levels show less than a quarter of one row's deviation.

    The deviations (suspect, row) are `relative` to that of the `row` (suspect, 1).
    """
    if not tree.nested:
        return np.zeros(len(row), dtype=bool)
    built = replace(tree, aggregation="mean").aggregate(relative[:, tree.finest])
    in_periods = np.take_along_axis(built, row, axis=1)[:, 0]

    covers = tree.summing() > 0
    blocks = covers.T[covers.argmax(axis=1)[row[:, 0]]] & (tree.level > tree.level[row])
    # In longer blocks than the three shortest, noise would hide the row's part.
    blocks &= blocks[:, ::-1].cumsum(axis=1)[:, ::-1] <= 3
    in_blocks = average(np.where(blocks, relative * tree.level / tree.level[row], np.nan))[:, 0]
    is_block = tree.level[row[:, 0]] > tree.levels[-1]
    return np.where(is_block, in_periods < 0.25, (in_blocks < 0.25) | ~blocks.any(axis=1))


class _Peers(NamedTuple):
    """Suspects that may be the other experts' forecast with one simple fault, at the finest level.

    Such a forecast, doubled, raised or shifted, is plausible on its own. It counts as broken if
    undoing the fault brings it far closer to the others, and the recent prices side with them.
    """

    chosen: Bools
    own: Floats
    others: Floats
    """The median of the other experts."""
    recent: Floats
    closer: Floats
    """How much closer than the suspect the others must be to the recent prices."""

    @classmethod
    def of(cls, suspects: Suspects, usual: float, spread: float, bias: float = 0) -> "_Peers":
        """The forecasts at so many times their usual distance, and that of the others on their day.

        Some experts differ mostly in level, so the distance must also be `bias` times the usual.
        """
        least = np.fmax(usual * suspects.usual_distance, spread * suspects.spread)
        chosen = (suspects.distance > least) & suspects.has_shape & ~suspects.alone
        if chosen.any():
            chosen[chosen] = suspects.distance[chosen] >= bias * suspects.among(chosen).usual_bias
        feeds, left = suspects.feeds, suspects.among(chosen)
        finest = feeds.tree.finest
        others = feeds.periods[left.series, :, :, left.day]
        others[np.arange(len(left)), left.expert] = np.nan
        # Between two experts, the prices alone decide which one is wrong.
        closer = np.where((~np.isnan(others).all(axis=2)).sum(axis=1) > 1, 0.85, 0.5)
        recent = feeds.recent[left.series, finest, left.day]
        return cls(chosen, left.forecast[:, finest], median(others, 1)[:, 0], recent, closer)

    def prices_side_with(self, rival: Floats) -> Bools:
        return mean_size(rival - self.recent) < self.closer * mean_size(self.own - self.recent)

    def among_all(self, broken: Bools) -> Bools:
        found = self.chosen.copy()
        found[self.chosen] = broken
        return found


def _multiplied(suspects: Suspects) -> Bools:
    """The forecast is the others' times 1.7 or more, or divided by as much."""
    peers = _Peers.of(suspects, usual=4.5, spread=5, bias=9)
    own, others = peers.own, peers.others
    factor = ratio(average(own * others), average(others * others))
    distance, left = mean_size(own - others), mean_size(own - factor * others)
    large = (factor[:, 0] > 1.7) | (factor[:, 0] < 1 / 1.7)
    large &= distance > 0.3 * suspects.high_price[peers.chosen]
    explained = distance * np.sqrt(np.abs(factor[:, 0])) > 4 * left
    explained &= left < mean_size(own - average(own - others) - others)
    return peers.among_all(large & explained & peers.prices_side_with(others))


def _offset(suspects: Suspects) -> Bools:
    """The forecast is the others' plus a constant that is large for the market."""
    peers = _Peers.of(suspects, usual=5, spread=7, bias=9)
    offset = average(peers.own - peers.others)
    size = np.abs(offset[:, 0])
    unusual = size > 18 * suspects.among(peers.chosen).usual_bias
    large = size > np.where(unusual, 0.4, 0.6) * suspects.high_price[peers.chosen]
    explained = size > 4 * mean_size(peers.own - offset - peers.others)
    return peers.among_all(large & explained & peers.prices_side_with(peers.others))


def shifted(suspects: Suspects) -> Bools:
    """The forecast has the others' daily profile, but two hours or more early or late."""
    if (periods := suspects.feeds.periods.shape[2]) < _FEWEST_TO_SHIFT:
        return np.zeros(len(suspects), dtype=bool)
    peers = _Peers.of(suspects, usual=1.7, spread=1.2)
    own, others, recent = (x - average(x) for x in (peers.own, peers.others, peers.recent))
    lags = np.arange(24) * periods // 24
    moved = own.take((np.arange(periods) + lags[:, None]) % periods, axis=1)
    misfits = moved - others[:, None]
    distances = np.nan_to_num(average(np.abs(misfits, out=misfits))[..., 0], nan=np.inf)
    best = distances.argmin(axis=1)
    hours = np.minimum(lags[best], periods - lags[best]) * 24 / periods
    explained = distances[:, 0] > 2.2 * distances.min(axis=1)
    profiles = peers._replace(own=own, recent=recent)
    sided = profiles.prices_side_with(moved[np.arange(len(own)), best])
    return peers.among_all((hours > 1.5) & explained & sided)


RULES: dict[str, Callable[[Suspects], Bools]] = {
    "placeholder": placeholder,
    "zeros": zeros,
    "constant": constant,
    "repeat": repeat,
    "wrong sign": wrong_sign,
    "wrong scale": wrong_scale,
    "far from the others": far,
    "wild value": wild_value,
    "shifted": shifted,
}
"""The rules, by the name of their finding. If several apply, the first is reported."""
FAULTS = 2 * tuple(RULES)
"""The findings that are certain, and then the same ones where they are only likely."""


def usual_count(feeds: Feeds) -> Floats:
    """How many values the expert gave on this weekday of the last weeks, or on the days before."""
    weekly = feeds.timeline.lags(feeds.count, np.arange(7, 29, 7), axis=2)
    daily = feeds.timeline.lags(feeds.count, np.arange(1, 15), axis=2)
    # Quotes may come on weekdays only, which takes a week to show.
    established = (daily[..., 7:] > 0).any(axis=-1, keepdims=True)
    lately = np.where(established, np.nan, daily[..., :7])
    return np.fmax.reduce(np.concatenate([weekly, lately], axis=-1), axis=-1)


def describe(broken: Suspects, faults: Ints, labels: Any) -> Iterator[tuple[str, str]]:
    """The name and the detail of each broken forecast. `labels` are those of the days."""
    feeds, tree = broken.feeds, broken.feeds.tree
    for at, fault in enumerate(faults):
        name, own, reference = FAULTS[fault - 1], broken.forecast[at], broken.reference[at]
        others = "recent prices" if broken.alone[at] else "the experts' median"
        if name == "repeat":
            checksums, day = feeds.checksums[broken.series[at], broken.expert[at]], broken.day[at]
            same = same_as_earlier(feeds.timeline, checksums[None])[0, day]
            yield name, copied_day(same, day, feeds.timeline, labels)
        elif name == "shifted":
            yield name, "It has the other experts' profile, but hours apart. Check its time zone."
        elif name in ("wild value", "placeholder"):
            row = int(np.nanargmax(np.abs(own - reference)))
            periods = tree.level[row] if tree.aggregation == "sum" else 1
            value = f"{own[row] * periods:.6g} at {tree.describe(row)}"
            yield name, f"{value}, against {reference[row] * periods:.4g} for {others}."
        else:
            yield name, f"Values of {span(own)}, against {span(reference)} for {others}."
