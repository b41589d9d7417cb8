"""Statistics that compare each expert's day with a reference, and with its own recent days.

The reference is the median of all experts and of the recent prices, node by node. An expert that
is alone at a node is compared with the recent prices.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xthief.arrays import Bools, Floats
from xthief.panel.timeline import Timeline, average, median, median_of, quantiles_of
from xthief.screening.signs import MONTH, is_placeholder, monthly_median, range_of
from xthief.solver.hierarchy import Hierarchy

# How many cycles before t - gap the findings of day t depend on.
LOOKBACK = 2 * MONTH + 14


@dataclass(frozen=True, eq=False)
class Feeds:
    """Forecasts (day, expert, row) and observations (day, row), as means and NaN where unknown."""

    timeline: Timeline
    tree: Hierarchy
    forecast: Floats
    observed: Floats

    @cached_property
    def count(self) -> Floats:
        """The number of values (day, expert)."""
        return (~np.isnan(self.forecast)).sum(axis=-1).astype(float)

    @cached_property
    def has_shape(self) -> Bools:
        """Whether each (day, expert) has enough values to judge its range, or a repeat."""
        return self.count >= 4

    @cached_property
    def _completed(self) -> list[Floats]:
        """Each expert's forecast, with the blocks that it lacks built from its finest level."""
        tree, completed = replace(self.tree, aggregation="mean"), list(self.forecast.swapaxes(0, 1))
        for at, own in enumerate(completed):
            days = (self.count[:, at] > 0) & (self.count[:, at] < tree.size)
            if tree.nested and days.any():
                built = tree.aggregate(own[days][:, tree.finest])
                completed[at] = own.copy("K")
                completed[at][days] = np.where(np.isnan(own[days]), built, own[days])
        return completed

    @cached_property
    def _prices(self) -> Floats:
        """The observations. On days without any, the experts' median is used instead."""
        prices, unknown = self.observed.copy("K"), np.isnan(self.observed).all(axis=1)
        prices[unknown] = median_of([own[unknown] for own in self._completed])
        return prices

    @cached_property
    def recent(self) -> Floats:
        """The median (day, row) of the last two known days and of the last same weekday."""
        days = self.timeline.recent(self._prices, 2), self.timeline.weekly(self._prices, 1)
        return np.asfortranarray(median_of([days[0][:, 0], days[0][:, 1], days[1][:, 0]]))

    @cached_property
    def _highs(self) -> Floats:
        """The highest absolute price of each day of the last known month, (day, age)."""
        return self.timeline.recent(np.fmax.reduce(np.abs(self._prices), axis=1), MONTH)

    @cached_property
    def _peers(self) -> Floats:
        """How many experts (day, row) have a value."""
        return np.sum([~np.isnan(own) for own in self._completed], axis=0)

    @cached_property
    def reference(self) -> Floats:
        """What each forecast is compared with, (day, expert, row). NaN where it has no value."""
        return np.broadcast_to(self._reference, self.forecast.shape)

    @cached_property
    def _reference(self) -> Floats:
        """`reference`, with an expert axis of length 1 if no expert lacks a value."""
        reference = np.where(
            self._peers > 1, median_of([*self._completed, self.recent]), self.recent
        )
        # All experts may come from one broken file. Then use the recent prices, not their median.
        size, highest = np.abs(reference), np.fmax.reduce(self._highs, axis=1, keepdims=True)
        if (far := (size > 3 * highest) & (highest > 0)).any():
            far[far] = is_placeholder(reference[far])
            far |= (median(size) > 200 * highest) & (highest > 0)
            reference = np.where(far, self.recent, reference)
        complete = (self.count == self.tree.size).all()
        return reference[:, None] if complete else reference[:, None] + 0 * self.forecast

    @cached_property
    def alone(self) -> Bools:
        """Where most of an expert's values have only the recent prices to be compared with."""
        if (self._peers > 1).all():
            return np.zeros(self.count.shape, dtype=bool)
        return 2 * ((self._peers == 1)[:, None] & ~np.isnan(self.forecast)).sum(-1) > self.count

    @cached_property
    def deviation(self) -> Floats:
        """Forecast minus reference."""
        return self.forecast - self.reference

    @cached_property
    def deviations(self) -> Floats:
        """Minimum, lower quartile, median and maximum of `deviation`, each (day, expert)."""
        low, high = (extreme.reduce(self.deviation, axis=-1) for extreme in (np.fmin, np.fmax))
        # Sorting is slow, and the rules need quartiles only for distant forecasts.
        quartiles, far = np.zeros((2, *low.shape)), self.distance > 2 * self.noise
        quartiles[:, far] = quantiles_of(self.deviation[far], [0.25, 0.5])
        return np.stack([low, *quartiles, high])

    @cached_property
    def distance(self) -> Floats:
        """The mean absolute deviation."""
        return average(np.abs(self.deviation))[..., 0]

    @cached_property
    def size(self) -> Floats:
        """The forecast's mean absolute value."""
        return average(np.abs(self.forecast))[..., 0]

    @cached_property
    def reference_size(self) -> Floats:
        """The reference's mean absolute value."""
        return average(np.abs(self._reference))[..., 0]

    @cached_property
    def range(self) -> Floats:
        """The forecast's largest minus its smallest value."""
        return range_of(self.forecast)

    @cached_property
    def reference_range(self) -> Floats:
        """The reference's largest minus its smallest value."""
        return range_of(self._reference)

    @cached_property
    def high_price(self) -> Floats:
        """A high absolute price (day, 1): the reference's today, or the month's upper quartile."""
        month = quantiles_of(self._highs, [0.75])[0]
        return np.fmax(month, np.fmax.reduce(np.abs(self._reference), axis=(1, 2)))[:, None]

    def threshold(self, with_peers: float, alone: float) -> Floats:
        """A threshold (day, expert): `alone` if only recent prices serve as the reference."""
        return np.where(self.alone, alone, with_peers)

    def usual(self, values: Floats) -> Floats:
        """The median of (day, expert) values over the month before each day."""
        return monthly_median(self.timeline, values)

    @cached_property
    def own_distance(self) -> Floats:
        """The expert's median `distance` over the month before."""
        return self.usual(self.distance)

    @cached_property
    def usual_bias(self) -> Floats:
        """The median size of the expert's mean `deviation`. NaN in its first two weeks."""
        return monthly_median(self.timeline, np.abs(average(self.deviation)[..., 0]), MONTH // 2)

    @cached_property
    def usual_distance(self) -> Floats:
        """`own_distance`, or that of the typical expert if that is larger."""
        usual = np.fmax(self.own_distance, median(self.own_distance))
        # Experts that copy each other have a distance near zero, and new ones have no history.
        guess = np.fmax(0.1 * self.high_price, 3 * np.fmin(self.spread, 0.5 * self.high_price))
        return np.where(np.isnan(usual), guess, np.fmax(usual, 0.02 * self.high_price))

    @cached_property
    def noise(self) -> Floats:
        """`usual_distance`, capped so that a lasting unit error never comes to count as normal."""
        return np.fmin(self.usual_distance, 0.1 * self.high_price)

    @cached_property
    def spread(self) -> Floats:
        """The median `distance` of the other experts and the recent prices on that day."""
        recent = average(np.abs(self.recent[:, None] - self._reference))[..., 0]
        others = np.repeat(self.distance[:, None], self.distance.shape[1], axis=1)
        np.einsum("dqq->dq", others)[:] = recent
        return median(others)[..., 0]
