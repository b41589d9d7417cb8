"""Find the days of a regressor that are in another unit, and follow a lasting change of unit."""

import math
from bisect import bisect_left, insort
from collections import deque
from statistics import median
from typing import NamedTuple

import numpy as np

from xthief.arrays import Bools, Floats
from xthief.screening.signs import FEWEST_DAYS

# After this many days in a row at another scale, the change is taken to last.
SETTLING_DAYS = 7
_REMEMBERED_DAYS = 91
# Even the steadiest series may be this far outside its range.
_LEAST_MARGIN = math.log10(1.8)


class Freedom(NamedTuple):
    """How freely a series moves, as known on each day."""

    firm: Bools
    """It stays well above zero all day, as load does."""
    may_vanish: Bools
    """It may well come close to zero, as a temperature does."""
    may_leap: Bools
    """It may be many times its recent values, as rain may."""


def follow_unit(size: Floats, freedom: Freedom) -> tuple[Bools, Floats]:
    """Which days are at the wrong scale, and the factors that bring the others to the first unit.

    `size` is each day's largest absolute value, and NaN for a day that is not to be judged.
    """
    wrong, offsets = np.zeros(len(size), bool), np.zeros(len(size))
    # A day is compared with the sound days before it, so this cannot be done for all days at once.
    sound: deque[float] = deque()
    ordered: list[float] = []
    run: list[float] = []
    offset, days = 0.0, np.flatnonzero(size > 0)
    for day, given in zip(days.tolist(), np.log10(size[days]).tolist(), strict=True):
        level, count = given + offset, len(ordered)
        # Most days are too ordinary to need a closer look.
        if count >= FEWEST_DAYS and (run or not ordered[count // 5] <= level <= ordered[-2]):
            low, high = _limits(ordered, *(flags[day] for flags in freedom))
            # The windiest day in gigawatts may look like a calm one in megawatts.
            continues = bool(run) and 2 * abs(level - median(run)) < abs(
                level - ordered[count // 2]
            )
            if continues or not low <= level <= high:
                if offset and low <= given <= high:
                    level, offset = given, 0.0
                elif len(run) < SETTLING_DAYS or not continues:
                    run, wrong[day] = [*run, level] if continues else [level], True
                    continue
                else:
                    change = _change_of_unit(median(run), ordered)
                    level, offset = level + change, offset + change
            run = []
        sound.append(level)
        insort(ordered, level)
        if count == _REMEMBERED_DAYS:
            del ordered[bisect_left(ordered, sound.popleft())]
        offsets[day] = offset
    # Days that were not judged keep the unit of the day before.
    latest = np.maximum.accumulate(np.where((size > 0) & ~wrong, np.arange(len(size)), 0))
    return wrong, 10.0 ** offsets[latest]


def _limits(
    ordered: list[float], firm: bool, may_vanish: bool, may_leap: bool
) -> tuple[float, float]:
    """The plausible range of log10(size): that of the sound days, widened by their spread."""
    count = len(ordered)
    low, middle, high = ordered[count // 30], ordered[count // 2], ordered[-1 - count // 90]
    # Wrong days that were missed must not widen the range for the next ones.
    low = max(low, ordered[count // 5] - 0.7)
    # A few days understate the spread.
    least = _LEAST_MARGIN + 4 / count
    below = min(least + 2.5 * (middle - low), (0.35 if firm else 1.05) + 4 / count)
    above = min(least + 0.3 * (high - low), (0.3 if firm else 0.55) + 4 / count)
    return low - (1.7 if may_vanish else below), high + (2 if may_leap else above)


def _change_of_unit(level: float, ordered: list[float]) -> float:
    """The log10 of a factor that brings `level` among the sound days, a round one if possible."""
    change = ordered[len(ordered) // 2] - level
    for step in (3, 1):
        rounded = step * round(change / step)
        if rounded and ordered[0] - 0.15 <= level + rounded <= ordered[-1] + 0.15:
            return rounded
    return change
