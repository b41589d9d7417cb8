"""`Rhythm`: how the periods of some cycles line up in time, and what their season is."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from xthief.arrays import Bools, Floats, Ints, last_true
from xthief.experts.series.lines import Lines, filled
from xthief.panel.clock import Clock, never_observed
from xthief.solver.hierarchy import Hierarchy

# The models look back so many weeks, or so many other seasons.
_WEEKS, _SEASONS = 260, 30
# A series has ended once it has had no value for so many weeks, or for one other season.
_SILENT_WEEKS = 8


@dataclass(frozen=True, eq=False)
class Rhythm:
    """The finest blocks of cycles in a row. The *line* is those that occur, in time order."""

    occurs: Bools
    """(day, block). 30 February does not occur, nor a Sunday in business days."""
    season: int
    is_weekly: bool
    """Whether the season is a week, whatever the cycle."""
    is_sum: bool

    @classmethod
    def of(cls, tree: Hierarchy, clock: Clock | None, days: pd.Index) -> Self:
        """The rhythm of unbroken `days`. Without a clock, every block occurs."""
        base, is_sum = tree.levels[-1], tree.aggregation == "sum"
        if clock is None:
            blocks = tree.length // base
            return cls(np.ones((len(days), blocks), bool), blocks, False, is_sum)
        occurs = np.asarray(clock.occurs(days).reshape(len(days), -1, base).any(axis=2))
        if base > 1:
            return cls(occurs, int(occurs.sum(axis=1).max()), False, is_sum)
        return cls(occurs, clock.season - len(clock.closed), clock.is_weekly, is_sum)

    @property
    def is_regular(self) -> bool:
        """Whether each cycle is one season."""
        return bool(self.occurs.all()) and self.season == self.occurs.shape[1]

    @property
    def ends(self) -> Ints:
        """For each day, the length of the line up to its end."""
        return np.cumsum(self.occurs.sum(axis=1))

    @property
    def memory(self) -> int:
        """How many periods the models look back at most."""
        return self.season * (_WEEKS if self.is_weekly else _SEASONS)

    def line(self, blocks: Floats) -> Floats:
        """From (..., block, day) to (..., time)."""
        return blocks.mT[..., self.occurs]

    def folded(self, line: Floats, first: int) -> Floats:
        """From (..., time) to (..., day, block), for the days from the `first` on."""
        occurs = self.occurs[first:]
        blocks = np.full((*line.shape[:-1], *occurs.shape), np.nan)
        blocks[..., occurs] = line[..., : occurs.sum()]
        return blocks

    def has_ended(self, observed: Floats) -> Bools:
        """Whether each series (series, time) has long had no value, or never any."""
        last = last_true(~np.isnan(observed))
        silence = self.season * (_SILENT_WEEKS if self.is_weekly else 1)
        return (last < 0) | (last < observed.shape[1] - silence - 1)

    def idle(self, observed: Floats, steps: int) -> Bools:
        """(series, time + steps): where an amount never occurs, although other series' do."""
        never = never_observed(~np.isnan(observed), self.season) & self.is_sum
        is_begun = np.logical_or.accumulate(np.pad(~np.isnan(observed), ((0, 0), (0, steps))), 1)
        return never[:, np.arange(is_begun.shape[1]) % self.season] & is_begun

    def completed(self, observed: Floats) -> Floats:
        """Series without gaps after their start, and with zeros where they are `idle`."""
        return filled(np.where(self.idle(observed, 0), 0, observed), self.season)

    def lines(self, completed: Floats, regressors: Floats, origins: int = 1) -> Lines:
        """What the models get, from series and their regressors, which reach into the future."""
        return Lines.of(completed, regressors, self.season, self.is_weekly, origins)
