"""What the driver hands an expert: one series on an unbroken calendar, and when to fit to it."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xthief.arrays import Bools, Floats, Ints
from xthief.exceptions import whole_number
from xthief.experts.calendars import holiday_dummies
from xthief.experts.filling import estimate, fill
from xthief.experts.moving import earlier, previous
from xthief.experts.series.rhythm import Rhythm
from xthief.solver.hierarchy import Hierarchy

# For each cycle: how many past cycles are features, and the default of `min_periods`.
_DEFAULTS = {"day": (7, 30), "week": (4, 8), "month": (2, 6), "year": (1, 2)}


@dataclass(frozen=True)
class Schedule:
    """The options of `backtest` that concern training. All count cycles, which are called days."""

    cycle: str
    window: int | None
    refit: int
    min_periods: int
    lags: int
    """How many days before the origin the features need."""
    in_sample: int = 0
    """For how many days in-sample errors are kept."""
    bridged: int = 7
    """A regressor that lacks at most so many of the last 28 days is estimated on them."""

    @classmethod
    def of(cls, cycle: str, window: int | None, refit: int, min_periods: int | None) -> Self:
        """Check the options, and fill in the defaults of the cycle."""
        lags, usual = _DEFAULTS[cycle]
        window = None if window is None else whole_number("window", window)
        if min_periods is None:
            min_periods = min(usual, max((window or 2 * usual) // 2, 1))
        refit, least = whole_number("refit", refit), whole_number("min_periods", min_periods)
        return cls(cycle, window, refit, least, lags)

    def usable(self, observed: Bools, gap: int) -> Ints:
        """The observed rows of an unbroken calendar that are late enough to have all their lags."""
        rows = np.flatnonzero(observed)
        return rows[rows >= (self.lags and self.lags + gap - 1)]

    def fit_rows(self, observed: Bools, days: Ints, gap: int) -> Ints:
        """For each row, the row on which its model is fitted, or -1 if too little is known.

        Fits fall on the calendar numbers `days` that `refit` divides, whichever days are asked for.
        If such a day has too short a history, the fit is made up within a week of having enough.
        """
        rows = np.arange(len(days))
        enough = count_before(self.usable(observed, gap), rows - gap, self.window)
        step = 1 if self.cycle != "day" else min(self.refit, 7)
        due = (days % step == 0) | (days % self.refit == 0)
        possible = np.append(rows[due & (enough >= self.min_periods)], len(rows))
        fitted = possible[np.searchsorted(possible, rows - days % self.refit)]
        return np.where(fitted <= rows, fitted, -1)


def sum_lengths(tree: Hierarchy, duration: Floats) -> Floats:
    """(node, day): how many periods each value is the sum of. That is 1 for a mean."""
    is_sum = (tree.level[:, None] > 1) & (tree.aggregation == "sum")
    return np.where(is_sum, duration.clip(min=1), 1)


def count_before(rows: Ints, last: Ints, window: int | None) -> Ints:
    """How many of the sorted `rows` lie in the window that ends at each of `last`."""
    start = np.searchsorted(rows, last - window, "right") if window else 0
    return np.searchsorted(rows, last, "right") - start


@dataclass(frozen=True)
class History:
    """One row for each day since the first price. A day is one cycle, which may be a year.

    The forecast of row t may use prices up to row t - `gap`, and regressors up to row t.
    """

    values: Floats
    """(series, node, day): the prices and then the regressors, NaN where they are missing."""
    names: tuple[str, ...]
    """The names of the regressors."""
    duration: Floats
    """(node, day): how many periods each node holds."""
    tree: Hierarchy
    """The nodes of `values`. The finest ones are called periods here."""
    levels: tuple[int, ...]
    """The levels to forecast."""
    days: Ints
    """The calendar number of each row."""
    start: Any
    """The label of the first row."""
    rhythm: Rhythm
    times: NDArray[np.datetime64] | None
    """(day, period): when each starts on the local clock. None if the days are not dates."""
    gap: int
    schedule: Schedule
    scalings: tuple[int, ...] = ()
    """The scalings of the whole-day features that the experts will ask for."""
    country: str | None = None
    """Whose holidays apply."""
    reference: str | None = None
    """The regressor among `names` that is a price for the same periods."""
    is_distance: bool = False
    """Whether the prices of this history are the distances from the reference."""
    features: dict[int, Any] = field(default_factory=dict, init=False)
    """The features that `day_features` has built, by scaling."""
    failures: dict[int, Exception] = field(default_factory=dict, init=False)
    """The errors that `attempt` has caught, by row."""

    def with_regressors(self, chosen: Bools) -> "History":
        """The history of a run that had only these regressors."""
        if chosen.all():
            return self
        names = tuple(name for name, kept in zip(self.names, chosen, strict=True) if kept)
        values = self.values[np.append(True, chosen)]
        reference = self.reference if self.reference in names else None
        return replace(self, values=values, names=names, reference=reference)

    @cached_property
    def nodes(self) -> Bools:
        """Which nodes of `tree` are to be forecast."""
        return np.isin(self.tree.level, self.levels)

    @cached_property
    def summed(self) -> Floats:
        """(node, day): what to divide a price by to get the mean for one period."""
        return sum_lengths(self.tree, self.duration)

    @cached_property
    def prices(self) -> Floats:
        """(day, period), as means for one period. Missing values are filled from earlier days."""
        finest = self.tree.finest
        return fill(np.ascontiguousarray((self.values[0, finest] / self.summed[finest]).T))

    @cached_property
    def regressors(self) -> Floats:
        """(day, period, series). Missing values are filled from earlier days, or `estimated`."""
        filled = np.empty((*self.prices.shape, len(self.names)))
        for at, series in enumerate(self.values[1:, self.tree.finest]):
            filled[..., at] = fill(np.ascontiguousarray(series.T))
        if not self.estimated.any():
            return filled
        rows = np.arange(len(self.days))
        calendar = np.hstack(
            [self.weekdays(rows), self.holidays(rows), previous(self.holidays(rows))]
        )
        missing = np.isnan(self.values[1:, self.tree.finest].T)
        return estimate(filled, missing, self.estimated.T, calendar)

    @cached_property
    def averaging(self) -> Floats:
        """(period, node): `prices @ averaging` is the mean over each node to forecast."""
        return self.tree.averaging(np.asarray(self.rhythm.occurs.any(axis=0)))[:, self.nodes]

    @cached_property
    def observed(self) -> Bools:
        """The days that have at least half as many prices as the fullest day before them."""
        known = (~np.isnan(self.values[0, self.tree.finest])).sum(axis=0)
        return 2 * known >= np.maximum.accumulate(known)

    @cached_property
    def covered(self) -> Bools:
        """(series, day): whether a regressor has at least three quarters of a day's values."""
        known = (~np.isnan(self.values[1:, self.tree.finest])).sum(axis=1)
        return 4 * known >= 3 * (self.duration[self.tree.finest] > 0).sum(axis=0)

    @cached_property
    def lacking(self) -> Bools:
        """(series, day): the days that a regressor lacks since it began."""
        return np.logical_or.accumulate(self.covered, axis=1) & ~self.covered

    @cached_property
    def estimated(self) -> Bools:
        """(series, day): those of the `lacking` days that are scattered.

        An estimate is nearly as good there as models without the regressor, of which each set of
        missing ones would need its own.
        """
        count = self.lacking.cumsum(axis=1)
        recent = count - np.nan_to_num(earlier(count.T, 28).T)
        return self.lacking & (recent <= self.schedule.bridged)

    @cached_property
    def intact(self) -> Bools:
        """The days on which each regressor that has begun is given or estimated."""
        return (self.lacking == self.estimated).all(axis=0)

    @cached_property
    def _usable(self) -> Ints:
        return self.schedule.usable(self.observed & self.intact, self.gap)

    def training(self, row: int, window: int | None = None) -> Ints:
        """The rows to learn from, among the `window` days that are known when `row` is forecast."""
        last = row - self.gap
        return self._usable[(self._usable <= last) & (self._usable > last - (window or np.inf))]

    @cached_property
    def fit_rows(self) -> Ints:
        """For each row, the row on which its model is fitted, or -1 if too little is known."""
        return self.schedule.fit_rows(self.observed, self.days, self.gap)

    def fits(self, rows: Ints) -> Iterator[tuple[int, Bools]]:
        """Yield each row on which the schedule fits a model, and a mask of the rows it serves."""
        return _groups(self.fit_rows[rows])

    def refits(self, rows: Ints, every: int) -> Iterator[tuple[int, Bools]]:
        """Like `fits`, for fits on the calendar numbers that `every` divides."""
        return _groups(rows - self.days[rows] % every)

    def digest(self, row: int) -> str:
        """A hash of all that a model which is fitted on `row` can have learnt from."""
        known = self.values[:, self.tree.finest, : row - self.gap + 1]
        summed = self.summed[self.tree.finest, : known.shape[-1]]
        described = known.shape, int(self.days[0]), bool(self.daily), self.gap, self.schedule
        settings = repr((described, self.names, self.country, self.reference, self.is_distance))
        # All NaN must have the same bytes.
        content = np.nan_to_num(known, nan=np.inf).tobytes() + summed.tobytes()
        return hashlib.sha256(settings.encode() + content).hexdigest()[:32]

    @contextmanager
    def attempt(self, rows: Ints) -> Iterator[None]:
        """Run a user's code for some rows. An error is noted in `failures`, and not raised."""
        try:
            yield
        except Exception as error:
            self.failures.update(dict.fromkeys(rows.tolist(), error))

    @property
    def daily(self) -> bool:
        """Whether the rows are dates one day apart, and `days` their `date.toordinal()`."""
        return isinstance(self.start, pd.Timestamp) and self.days[0] == self.start.toordinal()

    def weekdays(self, rows: Ints) -> Floats:
        """Seven dummies, from Monday to Sunday. They are zero for cycles longer than a day."""
        if self.schedule.cycle != "day":
            return np.zeros((*rows.shape, 7))
        return np.eye(7)[(self.days[rows] - 1) % 7]

    def holidays(self, rows: Ints) -> Floats:
        """The three `holiday_dummies`. They are zero unless the history is `daily`."""
        if not self.daily:
            return np.zeros((len(rows), 3))
        return holiday_dummies(self.dates(rows), self.country)

    def dates(self, rows: Ints) -> pd.DatetimeIndex:
        """The dates of rows of a `daily` history."""
        return pd.DatetimeIndex(np.datetime64("0000-12-31") + self.days[rows])


def _groups(labels: Ints) -> Iterator[tuple[int, Bools]]:
    return ((int(label), labels == label) for label in np.unique(labels))
