"""Which days an expert learns from, and on which days it is fitted."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xthief.arrays import Bools, Ints
from xthief.exceptions import whole_number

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


def count_before(rows: Ints, last: Ints, window: int | None) -> Ints:
    """How many of the sorted `rows` lie in the window that ends at each of `last`."""
    start = np.searchsorted(rows, last - window, "right") if window else 0
    return np.searchsorted(rows, last, "right") - start
