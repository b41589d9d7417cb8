"""`Span`: observations along time up to their origin, and the whole cycles that follow from it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xthief.arrays import Bools, Floats, last_true
from xthief.exceptions import XthiefError, show
from xthief.experts.series.rhythm import Rhythm
from xthief.findings import Finding
from xthief.operations.days import delivery_day, observed_before
from xthief.operations.preparation import Request
from xthief.panel import Panel
from xthief.panel.clock import cycle_name
from xthief.screening.prices import placeholders

_MOST_CYCLES_AHEAD = 200
# A sum that lacks more than this share of its values may have left out its zeros.
_MANY_GAPS = 0.2


@dataclass(frozen=True, eq=False)
class Span:
    """The origin is the last period that any series has observed, wherever it lies in its cycle.

    Arrays along `time` end at the origin, and those along `step` begin after it. Both have only the
    periods that occur.
    """

    panel: Panel
    """On every day from the first observation to the last that is forecast."""
    rhythm: Rhythm
    observed: Floats
    """(series, time), as far back as the models look."""
    had_placeholder: Bools
    """The series in which a value such as 99999 is taken as missing."""
    origin: int
    """How many periods of the panel come up to the origin."""
    first: int
    """The place of the first day to forecast."""

    @classmethod
    def of(cls, panel: Panel, request: Request) -> Self:
        """Find the origin and the days. Observations from a date that is asked for are hidden."""
        clock, observed = panel.clock, observed_before(panel, request.day)
        day = None if request.day is None else delivery_day(panel, request.day)
        has_value = ~np.isnan(observed.values[:, panel.tree.finest]).all(axis=(0, 1))
        if (days := panel.days[has_value]).empty:
            before = "" if day is None else f" before {cycle_name(day, clock.cycle)}"
            raise XthiefError(f"There is no observation{before} to learn from. Give more history.")

        periods, cycles = request.periods or 1, request.horizon or 1
        in_a_cycle = Rhythm.of(panel.tree, clock, days[-1:]).occurs.sum()
        if max(cycles, periods // in_a_cycle) > _MOST_CYCLES_AHEAD or (
            day is not None and day > clock.shift(days[-1], len(days) + 1)
        ):
            end = cycle_name(days[-1], clock.cycle)
            raise XthiefError(f"That is too far ahead of data that ends in {end}. Ask for less.")
        # Cycles differ in length, so there are some days to spare until the origin is known.
        spare = clock.shift(day or days[-1], max(cycles, 1.2 * periods // in_a_cycle + 2))
        days = clock.days(pd.DatetimeIndex([days[0], spare]))
        panel = replace(panel, observed=observed).reindex(day=days)
        rhythm = Rhythm.of(panel.tree, clock, days)
        assert panel.observed is not None
        line = rhythm.line(panel.observed.values[:, panel.tree.finest] / _lengths(panel))
        origin = int(last_true(~np.isnan(line)).max()) + 1
        first, last = np.searchsorted(rhythm.ends, [origin + 1, origin + periods]).tolist()
        first = first if day is None else days.get_loc(day)
        days = days[: max(last + 1, first + cycles)]
        rhythm = replace(rhythm, occurs=rhythm.occurs[: len(days)])
        line = line[:, max(origin - rhythm.memory, 0) : origin]
        is_stray = placeholders(line)
        line = np.where(is_stray, np.nan, line)
        return cls(panel.select(days=days), rhythm, line, is_stray.max(axis=1), origin, first)

    @property
    def days(self) -> pd.Index:
        """The days to forecast."""
        return self.panel.days[self.first :]

    @property
    def duration(self) -> Floats:
        """(day, node) for those days."""
        return self.panel.duration.values.T[self.first :]

    @property
    def steps(self) -> int:
        """How many periods to forecast: whole seasons, which reach the end of the last day."""
        season = self.rhythm.season
        return int(-(-(self.rhythm.ends[-1] - self.origin) // season) * season)

    @property
    def _both(self) -> slice:
        """The times and the steps, among all periods of the panel."""
        return slice(self.origin - self.observed.shape[1], self.origin + self.steps)

    @cached_property
    def times(self) -> NDArray[np.datetime64]:
        """When each time and each step starts."""
        clock, tree = self.panel.clock, self.panel.tree
        days = clock.days(pd.DatetimeIndex([self.panel.days[0], clock.shift(self.days[-1], 1)]))
        times = clock.wall_times(days)[:, :: tree.levels[-1]]
        return times[Rhythm.of(tree, clock, days).occurs][self._both]

    @property
    def last_time(self) -> pd.Timestamp:
        """The start of the period that is the origin."""
        return pd.Timestamp(self.times[-self.steps - 1])

    @cached_property
    def regressors(self) -> xr.DataArray:
        """(series, regressor, time and step), as far as they are known at the origin."""
        panel, current = self.panel, np.searchsorted(self.rhythm.ends, self.origin + 1)
        names = panel.regressors.indexes["regressor"]
        line = np.full((len(panel.series), len(names), self.rhythm.ends[-1] + self.steps), np.nan)
        if len(names):
            ahead = (np.arange(len(panel.days)) - current).clip(0)
            known = panel.reindex(horizon=pd.RangeIndex(1, ahead[-1] + 2)).known_regressors()
            blocks = known.values[:, ahead, :, panel.tree.finest, np.arange(len(ahead))]
            line[..., : -self.steps] = self.rhythm.line(np.moveaxis(blocks, 0, -1))
        dims = ("series", "regressor", "time")
        return xr.DataArray(line[..., self._both], {"regressor": names.to_numpy()}, dims)

    @cached_property
    def has_ended(self) -> Bools:
        """The series that get no forecast."""
        return self.rhythm.has_ended(self.observed)

    @cached_property
    def idle(self) -> Bools:
        """(series, time and step): see `Rhythm.idle`."""
        return self.rhythm.idle(self.observed, self.steps) & ~self.has_ended[:, None]

    @cached_property
    def past(self) -> Floats:
        """(series, time): the observations with their gaps filled, unless a series has ended."""
        past = self.observed.copy()
        past[~self.has_ended] = self.rhythm.completed(past[~self.has_ended])
        return past

    def blocks(self, future: Floats) -> Floats:
        """(series, day, block) of the days to forecast: their `past`, and then the `future`."""
        blocks = self.folded(self.past, np.where(self.idle[:, -self.steps :], 0, future))
        # In the cycle in which a series begins or ends, the rest amounts to nothing.
        is_due = self.rhythm.occurs[self.first :] & ~np.isnan(blocks).all(axis=2, keepdims=True)
        return np.where(is_due & self.rhythm.is_sum, np.nan_to_num(blocks), blocks)

    def distances(self) -> Floats:
        """How many periods each of those blocks lies after its series' last value. 0 if known."""
        known = np.pad(~np.isnan(self.observed), ((0, 0), (0, self.steps)))
        time = np.arange(known.shape[1])
        last = np.maximum.accumulate(np.where(known, time, -1), axis=1)
        distance = np.where(self.idle | (last < 0) | self.has_ended[:, None], 0, time - last)
        return np.nan_to_num(self.folded(distance[:, : -self.steps], distance[:, -self.steps :]))

    def folded(self, past: Floats | float, future: Floats) -> Floats:
        """(..., day, block) of the days to forecast, from (..., time) and (..., step)."""
        start = int(np.append(0, self.rhythm.ends)[self.first]) - self.origin
        past = np.broadcast_to(past, (*future.shape[:-1], self.observed.shape[1]))
        line = np.concatenate([past[..., start:], future], -1) if start < 0 else future[..., start:]
        return self.rhythm.folded(line, self.first)

    def nodes(self, blocks: Floats) -> Floats:
        """(..., day, node), from (..., day, block)."""
        lengths = _lengths(self.panel).T[self.first :]
        return self.panel.tree.aggregate(blocks * lengths, self.duration)

    def findings(self) -> Iterator[Finding]:
        """One for each series that has ended, is late, or has many gaps."""
        known, origin = ~np.isnan(self.observed), self.panel.clock.period_name(self.last_time)
        is_due = np.logical_or.accumulate(known, axis=1) & ~self.idle[:, : -self.steps]
        is_within = is_due & (np.arange(known.shape[1]) <= last_true(known)[:, None])
        has_gaps = (is_within & ~known).sum(axis=1) > _MANY_GAPS * is_within.sum(axis=1)
        cases = {
            "ended": (
                self.has_ended,
                f"The values end long before {origin}, so there is no forecast.",
            ),
            "estimated": (self.had_placeholder, "A placeholder such as 9999 stands for a value."),
            "gaps": (
                has_gaps & self.rhythm.is_sum,
                "Many values are missing, and are estimated. If they mean zero, fill them in.",
            ),
            "late": (
                last_true(is_due) > last_true(known),
                f"The values end before {origin}, so the rest is forecast too.",
            ),
        }
        told = np.zeros(len(known), bool)
        for kind, (applies, detail) in cases.items():
            for at in np.flatnonzero(applies & ~told).tolist():
                yield Finding(kind, detail, "observed", self.days[0], self.panel.series[at])
            told |= applies

    def unknown_regressors(self) -> Iterator[Finding]:
        """Name the regressors that no series has for some period to forecast."""
        wanted = slice(-self.steps, self.rhythm.ends[-1] - self.origin - self.steps or None)
        is_unknown = self.regressors[..., wanted].isnull().all("series")
        for name in is_unknown.indexes["regressor"][is_unknown.any("time").values]:
            first = self.times[wanted][is_unknown.sel(regressor=name).values][0]
            detail = (
                f"The regressor {show(name)} is not known for "
                f"{self.panel.clock.period_name(pd.Timestamp(first))}, and counts as usual there. "
                f"If it is given, say that it is known so far ahead: lead={{{show(name)}: None}}."
            )
            yield Finding("late_regressor", detail, name)


def _lengths(panel: Panel) -> Floats:
    """(block, day): the length of each finest block relative to the usual one, if they are sums."""
    tree, duration = panel.tree, panel.duration.values[panel.tree.finest]
    is_sum = tree.aggregation == "sum" and tree.levels[-1] > 1
    return duration.clip(1) / tree.levels[-1] if is_sum else np.ones(duration.shape)
