"""Find a forecast that is the other experts' with one simple fault: doubled, raised or shifted.

Such a forecast is plausible on its own. It counts as broken if undoing the fault brings it far
closer to the median of the others, and the recent prices side with them.
"""

from typing import NamedTuple

import numpy as np

from xthief.arrays import Bools, Floats
from xthief.panel.timeline import average, median, ratio
from xthief.screening.feeds import Feeds


class _Suspects(NamedTuple):
    """Some (day, expert) forecasts. The arrays are (suspect, period) or (suspect,)."""

    where: Bools
    own: Floats
    others: Floats
    recent: Floats
    high_price: Floats
    closer: Floats
    """How much closer than the suspect the others must be to the recent prices."""

    def prices_side_with(self, rival: Floats) -> Bools:
        return _distance(rival, self.recent) < self.closer * _distance(self.own, self.recent)

    def mask(self, broken: Bools) -> Bools:
        found = self.where.copy()
        found[self.where] = broken
        return found


def _suspects(feeds: Feeds, usual: float, spread: float, bias: float = 0) -> _Suspects:
    """The forecasts at so many times their usual distance, and that of the others on their day.

    Some experts differ mostly in level, so the distance must also be `bias` times the usual bias.
    """
    where = feeds.distance > np.fmax(usual * feeds.usual_distance, spread * feeds.spread)
    where &= feeds.has_shape & ~feeds.alone
    where &= feeds.distance >= bias * feeds.usual_bias
    (days, experts), finest = where.nonzero(), feeds.tree.finest
    others, each = feeds.forecast[days][..., finest], np.arange(len(days))
    own = others[each, experts]
    others[each, experts] = np.nan
    # Between two experts, the prices alone decide which one is wrong.
    closer = np.where((~np.isnan(others).all(axis=2)).sum(axis=1) > 1, 0.85, 0.5)
    recent, high_price = feeds.recent[days][:, finest], feeds.high_price[days, 0]
    return _Suspects(where, own, median(others, 1)[:, 0], recent, high_price, closer)


def _distance(values: Floats, others: Floats) -> Floats:
    return average(np.abs(values - others))[..., 0]


def multiplied(feeds: Feeds) -> Bools:
    """The forecast is the others' times 1.7 or more, or divided by as much."""
    found = _suspects(feeds, usual=4.5, spread=5, bias=9)
    own, others = found.own, found.others
    factor = ratio(average(own * others), average(others * others))
    left = _distance(own, factor * others)
    large = (factor[:, 0] > 1.7) | (factor[:, 0] < 1 / 1.7)
    large &= _distance(own, others) > 0.3 * found.high_price
    as_offset = _distance(own - average(own - others), others)
    explained = _distance(own, others) * np.sqrt(np.abs(factor[:, 0])) > 4 * left
    explained &= left < as_offset
    return found.mask(large & explained & found.prices_side_with(others))


def offset(feeds: Feeds) -> Bools:
    """The forecast is the others' plus a constant that is large for the market."""
    found = _suspects(feeds, usual=5, spread=7, bias=9)
    constant = average(found.own - found.others)
    size = np.abs(constant[:, 0])
    unusual = size > 18 * feeds.usual_bias[found.where]
    large = size > np.where(unusual, 0.4, 0.6) * found.high_price
    explained = size > 4 * _distance(found.own - constant, found.others)
    return found.mask(large & explained & found.prices_side_with(found.others))


def shifted(feeds: Feeds) -> Bools:
    """The forecast has the others' daily profile, but two hours or more early or late."""
    found = _suspects(feeds, usual=1.7, spread=1.2)
    # With few periods, some shift fits by chance.
    if (periods := found.own.shape[1]) < 24:
        return np.zeros_like(found.where)
    own, others, recent = (x - average(x) for x in (found.own, found.others, found.recent))
    lags = np.arange(24) * periods // 24
    moved = own[:, (np.arange(periods) + lags[:, None]) % periods]
    distances = np.nan_to_num(_distance(moved, others[:, None]), nan=np.inf)
    best = distances.argmin(axis=1)
    hours = np.minimum(lags[best], periods - lags[best]) * 24 / periods
    explained = distances[:, 0] > 2.2 * distances.min(axis=1)
    profiles = found._replace(own=own, recent=recent)
    sided = profiles.prices_side_with(moved[np.arange(len(own)), best])
    return found.mask((hours > 1.5) & explained & sided)
