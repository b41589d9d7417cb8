"""What people call a hierarchy's levels and positions: "baseload", "4-hour blocks", "17:00"."""

import calendar
from dataclasses import dataclass
from typing import Self

import pandas as pd

from xthief.exceptions import XthiefError
from xthief.panel import Panel
from xthief.panel.clock import DAY, HOUR, MONTH, STEP_WORDS, Clock
from xthief.solver.hierarchy import Hierarchy

_PERIODS = {HOUR: "hours", HOUR // 2: "half-hours", HOUR // 4: "quarter-hours"}


@dataclass(frozen=True)
class Names:
    """The words for one hierarchy. Cycles that are not dated days keep their numbers."""

    tree: Hierarchy
    step: int | None
    """The seconds of a period, if the cycle is a day."""
    longer: Clock | None = None
    """The clock, if the cycle is a week, a month or a year."""

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """The names for a panel's levels and positions."""
        try:
            clock = panel.clock
        except XthiefError:
            return cls(panel.tree, None)
        if clock.cycle != "day":
            return cls(panel.tree, None, clock)
        return cls(panel.tree, clock.step if isinstance(panel.days, pd.DatetimeIndex) else None)

    @property
    def time_format(self) -> str:
        """The `strftime` pattern that tells the periods of one cycle apart."""
        if self.longer is None:
            return "%H:%M"
        if self.longer.step % MONTH == 0:
            return "%b"
        return "%d %b" if self.longer.step >= DAY else "%d %H:%M"

    def level(self, level: int) -> str:
        """Such as "hours", "4-hour blocks" or "baseload"."""
        if self.longer and level == self.tree.length:
            return f"{self.longer.cycle}ly {self.short(level)}"
        if self.longer and level * self.longer.step in _PERIODS | STEP_WORDS:
            return (_PERIODS | STEP_WORDS)[level * self.longer.step]
        if self.step is None:
            return f"level {level}"
        if level == self.tree.length:
            return "baseload" if self.tree.aggregation == "mean" else "daily total"
        seconds = level * self.step
        length = f"{seconds / 60:g}-minute" if seconds % HOUR else f"{seconds // HOUR}-hour"
        return _PERIODS.get(seconds, f"{length} blocks")

    def short(self, level: int) -> str:
        """Such as "15 min", "4 h" or "base", for an axis or the head of a table."""
        if self.longer and level == self.tree.length:
            return "mean" if self.tree.aggregation == "mean" else "total"
        if self.step is None:
            return str(level)
        if level == self.tree.length:
            return "base" if self.tree.aggregation == "mean" else "day"
        seconds = level * self.step
        return f"{seconds / 60:g} min" if seconds % HOUR else f"{seconds // HOUR} h"

    def start(self, level: int, position: int) -> str:
        """The time at which a block starts, such as "17:00", or else its position."""
        if self.step is None:
            return str(position)
        return "{:02}:{:02}".format(*divmod((position - 1) * level * self.step // 60, 60))

    def group(self, by: str, level: int, label: int) -> str:
        """The name of a position at some level, or of a weekday, month or year."""
        if by == "position":
            return self.start(level, label)
        if by == "weekday":
            return calendar.day_abbr[label]
        return calendar.month_abbr[label] if by == "month" else str(label)
