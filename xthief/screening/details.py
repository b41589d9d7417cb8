"""Put the findings about one series of prices, or one regressor, into words."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd

from xthief.arrays import Bools, Floats, Ints
from xthief.exceptions import show
from xthief.panel.timeline import Timeline
from xthief.screening import prices, regressors
from xthief.screening.series import Series
from xthief.screening.signs import is_placeholder

Findings: TypeAlias = Iterator[tuple[int, str, str]]
"""The row of the day, the name of the finding, and a sentence of detail."""


def price_findings(
    timeline: Timeline, days: pd.Index, values: Floats, expected: Floats
) -> Findings:
    """The broken days of prices (day, period). `expected` is as in `judge_prices`."""
    series, fault = Series(timeline, values), prices.judge_prices(timeline, values, expected)
    for day in np.flatnonzero(fault).tolist():
        name = prices.FAULTS[fault[day] - 1]
        yield day, name, _detail(series, days, day, name)


def regressor_findings(
    timeline: Timeline, days: pd.Index, values: Floats, periods: Ints, due: Bools
) -> Findings:
    """The broken, late and incomplete days of a regressor (day, period).

    Each day has so many `periods`. Values can only be lacking on the days that are `due`.
    """
    series, verdict = Series(timeline, values), regressors.judge_regressor(timeline, values)
    for day in np.flatnonzero((verdict.fault > 0) & ~verdict.ended).tolist():
        name = regressors.FAULTS[verdict.fault[day] - 1]
        if name == "shifted":
            lag = int(verdict.shift[day])
            amount = f"{abs(lag)} period{'s' * (abs(lag) > 1)} {'later' if lag > 0 else 'earlier'}"
            yield day, name, f"The daily profile is {amount} than usual. Check the time zone."
        else:
            yield day, name, _detail(series, days, day, name)
    lacking = regressors.lacks_values(series, periods) & due & (verdict.fault == 0)
    for day in np.flatnonzero(lacking).tolist():
        if count := series.count[day]:
            yield day, "incomplete", f"It has {count:.0f} of {periods[day]} values."
        else:
            last = days[np.flatnonzero(series.count[:day])[-1]]
            yield day, "late", f"It has no values for this day. The last are of {show(last)}."


def _detail(series: Series, days: pd.Index, day: int, name: str) -> str:
    values = series.values[day]
    if name == "repeat":
        return copied_day(series.same_as[day], day, series.timeline, days)
    if name == "placeholder":
        marked = values[is_placeholder(values)]
        return f"{marked[0]:.6g} in {len(marked)} of {len(values)} periods."
    if name in ("wrong scale", "wrong sign"):
        seen = f"Values of {span(values)}"
    else:
        value = 0.0 if name == "zeros" else values[~np.isnan(values)][-1]
        count = (np.abs(values - value) <= 0.002 * series.size[day] * (name == "zeros")).sum()
        seen = f"{value:.6g} in {count} of {len(values)} periods"
    usual = series.usual_size[day]
    return seen + ("." if np.isnan(usual) else f", against highs of {usual:.4g} lately.")


def span(values: Floats) -> str:
    """The lowest and highest value, as in "3 to 7"."""
    low, high = np.nanmin(values), np.nanmax(values)
    return f"{low:.4g}" if f"{low:.4g}" == f"{high:.4g}" else f"{low:.4g} to {high:.4g}"


def copied_day(same: Bools, day: int, timeline: Timeline, days: pd.Index) -> str:
    """Name the earliest day with the same values, given this day's row of `same_as_earlier`."""
    number = timeline.days[day] - 1 - np.flatnonzero(same)[-1]
    return f"The values are those of {show(days[np.searchsorted(timeline.days, number)])}."
