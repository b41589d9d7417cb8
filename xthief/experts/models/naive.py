"""The naive forecast, the usual benchmark."""

from dataclasses import dataclass

import numpy as np

from xthief.arrays import Floats, Ints
from xthief.experts.history import History
from xthief.experts.protocol import Batched


@dataclass
class Naive(Batched):
    """The prices of a week ago for Monday, Saturday and Sunday, and yesterday's otherwise.

    Further ahead than a day, it is the latest known day of the same weekday. For cycles other than
    dated days, it is the latest known cycle.
    """

    def forecast(self, history: History, rows: Ints) -> Floats:
        """Forecast the mean over each node, (row, node)."""
        gap = history.gap
        weekly = history.daily & (history.weekdays(rows)[:, [0, 5, 6]].any(axis=1) | (gap > 1))
        return history.prices[rows - np.where(weekly, gap + -gap % 7, gap)] @ history.averaging
