"""The naive forecast, the usual benchmark."""

from dataclasses import dataclass

from xthief.arrays import Floats, Ints
from xthief.experts.history import History
from xthief.experts.protocol import Batched
from xthief.panel.calendar import naive_lags


@dataclass
class Naive(Batched):
    """The prices of a week ago for Monday, Saturday and Sunday, and yesterday's otherwise.

    Further ahead than a day, it is the latest known day of the same weekday. For cycles other than
    dated days, it is the latest known cycle.
    """

    def forecast(self, history: History, rows: Ints) -> Floats:
        """Forecast the mean over each node, (row, node)."""
        weekdays = history.weekdays(rows).argmax(axis=1) if history.daily else None
        return history.prices[rows - naive_lags(weekdays, history.gap)] @ history.averaging
