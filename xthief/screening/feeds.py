"""Statistics that compare each expert's day with a reference, and with its own recent days.

The reference is the median of all experts and of the recent prices, node by node. An expert that
is alone at a node is compared with the recent prices.

`Feeds` has what is cheap to know of every forecast. Medians over a month are not, so they belong
to `Suspects`: the few forecasts that cannot be cleared without them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.panel.timeline import Timeline, average, median, median_of, nearest_ranks, ratio
from xthief.screening.series import (
    FEWEST_DAYS,
    MONTH,
    checksum,
    is_copy,
    is_placeholder,
    range_of,
    same_as_earlier,
    usual_of,
)
from xthief.solver.hierarchy import Hierarchy

# How many cycles before t - gap the findings of day t depend on.
LOOKBACK = 2 * MONTH + 14
# A forecast needs so many values for its range, or a repeat, to be judged.
FEWEST_VALUES = 4
_ROW = -2


@dataclass(frozen=True, eq=False)
class Feeds:
    """Forecasts (series, expert, row, day) and observations (series, row, day), NaN if unknown.

    Both are means. Unless it says otherwise, a statistic is (series, expert, day), where the
    expert axis may have length 1.
    """

    timeline: Timeline
    tree: Hierarchy
    forecast: Floats
    observed: Floats

    @classmethod
    def of(
        cls,
        timeline: Timeline,
        tree: Hierarchy,
        forecast: Floats,
        observed: Floats | None,
        duration: Floats,
    ) -> "Feeds":
        """Convert sums to means, and set the nodes of zero duration to NaN."""
        if observed is None:
            observed = np.full(forecast[:, 0].shape, np.nan)
        level = tree.level[:, None] if tree.aggregation == "sum" else 1
        periods = np.where(duration > 0, level, np.nan)
        return cls(timeline, tree, _divided(forecast, periods), _divided(observed, periods))

    def lags(self, values: Floats, series: Ints, day: Ints, cycles: Ints) -> Floats:
        """Values (series, ..., day) of so many `cycles` before some days, as (case, ..., cycle)."""
        rows = self.timeline.rows(cycles)[day]
        earlier = values[series[:, None], ..., rows]
        earlier[rows < 0] = np.nan
        return np.moveaxis(earlier, 1, -1)

    @cached_property
    def known(self) -> Bools:
        """Where the forecast has a value."""
        return ~np.isnan(self.forecast)

    @cached_property
    def complete(self) -> bool:
        """Whether no value is missing, which spares some passes."""
        return bool(self.known.all())

    @cached_property
    def count(self) -> Floats:
        """The number of values."""
        if self.complete:
            return np.full(self.known[:, :, 0].shape, float(self.tree.size))
        return self.known.sum(axis=_ROW, dtype=float)

    @cached_property
    def _completed(self) -> Floats:
        """The forecast, with the blocks that an expert lacks built from its finest level."""
        partial = (self.count > 0) & (self.count < self.tree.size)
        if not (self.tree.nested and partial.any()):
            return self.forecast
        completed = self.forecast.copy()
        own = completed.mT[partial]
        built = replace(self.tree, aggregation="mean").aggregate(own[:, self.tree.finest])
        completed.mT[partial] = np.where(np.isnan(own), built, own)
        return completed

    @cached_property
    def peers(self) -> Ints:
        """How many experts have a value, (series, row, day)."""
        if self.complete:
            return np.broadcast_to(self.forecast.shape[1], self.observed.shape)
        return (~np.isnan(self._completed)).sum(axis=1)

    @cached_property
    def _prices(self) -> Floats:
        """The observations. On days without any, the experts' median is used instead."""
        unknown = np.isnan(self.observed).all(axis=_ROW)
        if not unknown.any():
            return self.observed
        prices = self.observed.copy()
        prices.mT[unknown] = median_of([own.mT[unknown] for own in self._completed.swapaxes(0, 1)])
        return prices

    @cached_property
    def recent(self) -> Floats:
        """The median (series, row, day) of the last two known days and the last same weekday."""
        # `median_of` wants the axes in their order in memory, which is (row, series, day).
        timeline, prices, days = self.timeline, self._prices.swapaxes(0, 1), []
        cycles = np.array([timeline.gap, timeline.gap + 1, *timeline.same_weekdays(1)])
        for rows in timeline.rows(cycles).T:
            days.append(prices.take(rows, axis=-1))
            days[-1][..., rows < 0] = np.nan
        return median_of(days).swapaxes(0, 1)

    @cached_property
    def _daily_high(self) -> Floats:
        return np.fmax.reduce(np.abs(self._prices), axis=_ROW)

    @cached_property
    def latest_high(self) -> Floats:
        """The highest absolute price of the last known day, (series, day)."""
        return self.timeline.lags(self._daily_high, np.array([self.timeline.gap]), axis=1)[..., 0]

    def highs(self, series: Ints, day: Ints) -> Floats:
        """The highest absolute price on each day of the last known month, (case, age)."""
        return self.lags(self._daily_high, series, day, self.timeline.gap + np.arange(MONTH))

    @cached_property
    def reference(self) -> Floats:
        """What each forecast is compared with, (series, expert, row, day). NaN where it is NaN."""
        sources = [*self._completed.swapaxes(0, 1), self.recent]
        reference = median_of([x.swapaxes(0, 1) for x in sources]).swapaxes(0, 1)
        if not self.complete or self.forecast.shape[1] == 1:
            reference = np.where(self.peers > 1, reference, self.recent)
        self._replace_broken(reference)
        if self.complete:
            return reference[:, None]
        return np.where(self.known, reference[:, None], np.nan)

    def _replace_broken(self, reference: Floats) -> None:
        """All experts may come from one broken file. Then use the recent prices instead."""
        latest = self.latest_high
        doubtful = ~(np.fmax.reduce(np.abs(reference), axis=_ROW) <= 3 * latest)
        doubtful &= np.logical_or.accumulate(latest > 0, axis=1)
        if not doubtful.any():
            return
        values = reference.mT[doubtful]
        highest = np.fmax.reduce(self.highs(*doubtful.nonzero()), axis=1, keepdims=True)
        broken = (np.abs(values) > 3 * highest) & is_placeholder(values)
        broken |= median(np.abs(values)) > 200 * highest
        reference.mT[doubtful] = np.where(broken & (highest > 0), self.recent.mT[doubtful], values)

    @cached_property
    def _reference_sizes(self) -> Floats:
        return np.abs(self.reference)

    @cached_property
    def reference_size(self) -> Floats:
        """The reference's mean absolute value."""
        return _mean(self._reference_sizes)

    @cached_property
    def reference_high(self) -> Floats:
        """The largest absolute value of any expert's reference."""
        return np.fmax.reduce(self._reference_sizes, axis=(1, _ROW))[:, None]

    @cached_property
    def distances(self) -> Floats:
        """The absolute deviations from the reference, (series, expert, row, day)."""
        deviations = self.forecast - self.reference
        return np.abs(deviations, out=deviations)

    @cached_property
    def distance(self) -> Floats:
        """Their mean."""
        return _mean(self.distances)

    @cached_property
    def bias(self) -> Floats:
        """The size of the mean deviation."""
        return np.abs(_mean(self.forecast - self.reference))

    @property
    def periods(self) -> Floats:
        """The forecast's finest level."""
        return self.forecast[:, :, self.tree.finest]

    @cached_property
    def _size(self) -> Floats:
        return _mean(np.abs(self.forecast))

    @cached_property
    def zero_share(self) -> Floats:
        """The share of the periods that are exactly zero. NaN without a forecast."""
        return np.where(self.count > 0, (self.periods == 0).mean(axis=_ROW), np.nan)

    @cached_property
    def flat(self) -> Floats:
        """1 if all periods have one value, and 0 if not. NaN with too few of them."""
        several = self.known[:, :, self.tree.finest].sum(axis=_ROW) >= FEWEST_VALUES
        return np.where(several, range_of(self.periods, _ROW) <= 1e-9 * self._size, np.nan)

    @cached_property
    def checksums(self) -> Floats:
        """A `checksum` of each forecast."""
        return checksum(self.forecast, _ROW)

    @cached_property
    def copies(self) -> Bools:
        """Whether the forecast equals one of the month before."""
        checksums = np.where(self.checksums == 0, np.nan, self.checksums)
        # Most experts never give the same values twice, which one sort shows.
        ordered = np.sort(checksums)
        twice = is_copy(ordered[..., 1:], ordered[..., :-1]).any(axis=-1)
        copies = np.zeros(checksums.shape, dtype=bool)
        if twice.any():
            copies[twice] = same_as_earlier(self.timeline, checksums[twice]).any(axis=-1)
        return copies

    @cached_property
    def repeats(self) -> Floats:
        """1 if the forecast `copies` another, and 0 if not. NaN if it has no shape to tell by."""
        varied = (self.count >= FEWEST_VALUES) & (range_of(self.forecast, _ROW) > 1e-9 * self._size)
        return np.where(varied, self.copies, np.nan)


def _divided(values: Floats, periods: Floats) -> Floats:
    """Divide (series, ..., row, day). In memory, the result has its series next to its days.

    A pass over the rows of many short series then runs along all of them at once.
    """
    quotient = np.divide(np.moveaxis(values, 0, -2), periods[:, None], order="C")
    return np.moveaxis(quotient, -2, 0)


def _mean(values: Floats) -> Floats:
    return average(values, _ROW)[..., 0, :]


def mean_size(values: Floats) -> Floats:
    """The mean absolute value along the last axis."""
    return average(np.abs(values))[..., 0]


@dataclass(frozen=True, eq=False)
class Suspects:
    """Some forecasts of `feeds`, by their places. A statistic is (suspect,) or (suspect, row)."""

    feeds: Feeds
    series: Ints
    expert: Ints
    day: Ints

    def __len__(self) -> int:
        return len(self.day)

    def among(self, chosen: Bools) -> "Suspects":
        """Some of the suspects."""
        return Suspects(self.feeds, self.series[chosen], self.expert[chosen], self.day[chosen])

    def pick(self, statistic: Floats) -> Floats:
        """The suspects' entries of an array (series, expert, ..., day)."""
        expert = self.expert if statistic.shape[1] > 1 else 0
        return statistic[self.series, expert, ..., self.day]

    def _month(self, statistic: Floats) -> Floats:
        """A statistic of all experts over the month before, (suspect, expert, age)."""
        return self.feeds.lags(statistic, self.series, self.day, 1 + np.arange(MONTH))

    def usual(self, statistic: Floats, fewest: int = FEWEST_DAYS) -> Floats:
        """The median of the expert's own statistic over the month before."""
        return usual_of(self._month(statistic)[np.arange(len(self)), self.expert], fewest)

    @cached_property
    def forecast(self) -> Floats:
        """The values."""
        return self.pick(self.feeds.forecast)

    @cached_property
    def as_given(self) -> Floats:
        """The values, with sums as sums again."""
        tree = self.feeds.tree
        return self.forecast * tree.level if tree.aggregation == "sum" else self.forecast

    @cached_property
    def last_month(self) -> Floats:
        """The finest level of the last known month's observations, (suspect, period, age)."""
        feeds, ages = self.feeds, self.feeds.timeline.gap + np.arange(MONTH)
        return feeds.lags(feeds.observed[:, feeds.tree.finest], self.series, self.day, ages)

    @cached_property
    def highest(self) -> Floats:
        """The highest absolute value of that month and of today's reference.

        It is NaN after a month of zeros, which says nothing of the size of what comes next.
        """
        month = np.fmax.reduce(self.feeds.highs(self.series, self.day), axis=1)
        today = np.fmax.reduce(np.abs(self.reference), axis=1)
        highest = np.fmax(month, today)
        return np.where((month == 0) | (highest == 0), np.nan, highest)

    @cached_property
    def reference(self) -> Floats:
        """What they are compared with."""
        return self.pick(self.feeds.reference)

    @cached_property
    def factor(self) -> Floats:
        """The forecast's size over the reference's."""
        return ratio(mean_size(self.forecast), mean_size(self.reference))

    @cached_property
    def deviation(self) -> Floats:
        """Forecast minus reference."""
        return self.forecast - self.reference

    @cached_property
    def deviations(self) -> Floats:
        """Minimum, lower quartile, median and maximum of `deviation`."""
        low, high = (extreme.reduce(self.deviation, axis=-1) for extreme in (np.fmin, np.fmax))
        # Sorting is slow, and the rules need quartiles only for distant forecasts.
        quartiles, far = np.zeros((2, len(self))), self.distance > 2 * self.noise
        quartiles[:, far] = nearest_ranks(self.deviation[far], [0.25, 0.5])
        return np.stack([low, *quartiles, high])

    @cached_property
    def distance(self) -> Floats:
        """The mean absolute deviation."""
        return self.pick(self.feeds.distance)

    @cached_property
    def spread(self) -> Floats:
        """The median `distance` of the other experts and the recent prices on that day."""
        others = self.feeds.distance[self.series, :, self.day]
        recent = self.feeds.recent[self.series, :, self.day]
        others[np.arange(len(self)), self.expert] = average(np.abs(recent - self.reference))[:, 0]
        return median(others)[:, 0]

    @cached_property
    def has_shape(self) -> Bools:
        """Whether there are enough values to judge their range."""
        return self.pick(self.feeds.count) >= FEWEST_VALUES

    @cached_property
    def alone(self) -> Bools:
        """Whether most values have only the recent prices to be compared with."""
        single = (self.feeds.peers[self.series, :, self.day] == 1) & ~np.isnan(self.forecast)
        return 2 * single.sum(axis=-1) > self.pick(self.feeds.count)

    def threshold(self, with_peers: float, alone: float) -> Floats:
        """A threshold: `alone` if only recent prices serve as the reference."""
        return np.where(self.alone, alone, with_peers)

    @cached_property
    def high_price(self) -> Floats:
        """A high absolute price: the reference's today, or the month's upper quartile."""
        month = nearest_ranks(self.feeds.highs(self.series, self.day), [0.75])[0]
        return np.fmax(month, self.pick(self.feeds.reference_high))

    @cached_property
    def _usual_distances(self) -> Floats:
        return usual_of(self._month(self.feeds.distance))

    @cached_property
    def own_distance(self) -> Floats:
        """The expert's median `distance` over the month before."""
        return self._usual_distances[np.arange(len(self)), self.expert]

    @cached_property
    def typical_miss(self) -> Floats:
        """The `own_distance` of the typical expert."""
        return median(self._usual_distances)[:, 0]

    @cached_property
    def usual_distance(self) -> Floats:
        """`own_distance`, or that of the typical expert if that is larger."""
        usual = np.fmax(self.own_distance, self.typical_miss)
        # Experts that copy each other have a distance near zero, and new ones have no history.
        guess = np.fmax(0.1 * self.high_price, 3 * np.fmin(self.spread, 0.5 * self.high_price))
        return np.where(np.isnan(usual), guess, np.fmax(usual, 0.02 * self.high_price))

    @cached_property
    def noise(self) -> Floats:
        """`usual_distance`, capped so that a lasting unit error never comes to count as normal."""
        return np.fmin(self.usual_distance, 0.1 * self.high_price)

    @cached_property
    def usual_bias(self) -> Floats:
        """The median size of the expert's mean deviation. NaN in its first two weeks."""
        return self.usual(self.feeds.bias, MONTH // 2)
