"""Which day a morning forecasts, and the signs that it is the wrong one.

For other cycles, a "day" is a week, a month or a year.
"""

import re
from collections.abc import Hashable, Iterator
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import last_true
from xthief.exceptions import XthiefError, show
from xthief.findings import Finding
from xthief.panel import Panel, Settings
from xthief.panel.clock import Clock, cycle_name
from xthief.screening.screen import screen_forecasts

RECORD_DAYS = 30
"""The page scores the forecasts of so many past days."""
GAPS = ("incomplete", "missing")
"""The findings about an expert that gave fewer values than usual."""
# A download in another time zone ends with up to three hours of the next day.
_STRAY = 1 / 8
_RECENT_MORNINGS = 3


def filled_share(panel: Panel) -> xr.DataArray:
    """(series, day): the share of the periods that have a price."""
    assert panel.observed is not None
    periods = {"node": panel.tree.finest}
    return panel.observed[periods].count("node") / (panel.duration[periods] > 0).sum("node")


def last_price(panel: Panel) -> pd.Timestamp:
    """The last day that has most of its prices. A download may end with an hour of the next.

    A longer cycle must have its last period. Of several series it is the median, so one zone's
    late or misdated feed does not move it.
    """
    priced = filled_share(panel).values > 0.5
    if panel.cycle != "day":
        assert panel.observed is not None
        last = last_true(panel.duration.values.T > 0)
        priced = ~np.isnan(panel.observed.values[:, last, np.arange(len(panel.days))])
    if not priced.any():
        raise XthiefError("There is no price to learn from. Add past prices to the panel.")
    last = np.sort(last_true(priced[priced.any(axis=1)]))
    return panel.days[last[len(last) // 2]]


def delivery_day(panel: Panel, day: Hashable | None) -> pd.Timestamp:
    """The day that was asked for, or the one after the last price."""
    if not isinstance(panel.days, pd.DatetimeIndex):
        raise XthiefError(
            "A forecast of the next day needs days that are labelled with dates. "
            "For other labels, use adaptive and quantiles."
        )
    if day is None:
        return panel.clock.shift(last_price(panel), 1)
    return panel.clock.day_of(pd.DatetimeIndex([_named_time(panel.clock, day)]))[0]


def _named_time(clock: Clock, day: Hashable) -> pd.Timestamp:
    """The start of a date, a month or a year, on the wall clock."""
    if day == "tomorrow":
        return clock.shift(today(clock), 1)
    if clock.cycle in ("month", "year") and re.fullmatch(r"\d{4}-\d\d", str(day)):
        day = f"{day}-01"
    elif clock.cycle == "year" and re.fullmatch(r"\d{4}", str(day)):
        day = f"{day}-01-01"
    try:
        # Which of 03/04/2025 is the month would be a guess.
        found = pd.Timestamp(date.fromisoformat(day) if isinstance(day, str) else day)
    except (TypeError, ValueError):
        found = pd.NaT
    is_in_range = pd.Timestamp.min.year < found.year < pd.Timestamp.max.year
    if not is_in_range or isinstance(day, int | float):
        raise XthiefError(f'The day {show(day)} is not clear. Write 2025-03-30, or "tomorrow".')
    return found.tz_localize(None)


def observed_before(panel: Panel, named: Hashable | None) -> xr.DataArray:
    """The observations of the blocks that end by a date in a week, month or year. Or all."""
    assert panel.observed is not None
    if named is None:
        return panel.observed
    day, days = delivery_day(panel, named), panel.observed["day"]
    starts = panel.clock.wall_times(pd.DatetimeIndex([day]))[0]
    passed = np.sum(starts[1:] <= _named_time(panel.clock, named))
    has_passed = xr.Variable("node", panel.tree.level * panel.tree.position <= passed)
    return panel.observed.where((days < day) | ((days == day) & has_passed))


def under_way(
    panel: Panel, day: pd.Timestamp, named: Hashable | None
) -> tuple[Panel, xr.DataArray | None, list[Finding]]:
    """Finished forecasts that agree with what is observed of a week, month or year.

    Forecasts of blocks that are partly known are left out, since they did not know that part. Also
    returns the known periods, and the experts' `GAPS` in the blocks that have yet to begin.
    """
    if panel.cycle == "day":
        return panel, None, []
    observed = observed_before(panel, named)
    if not (known := observed.where(observed["day"] == day)).count():
        return panel, None, []
    has_begun = panel.aggregate(known.isel(node=panel.tree.finest).notnull() * 1.0) > 0
    to_come = replace(panel, forecast=panel.forecast.where(~has_begun.any("day")))
    to_come = to_come.select(horizon=1, days=slice(None, day))
    found = screen_forecasts(to_come, Settings(), explain=pd.DatetimeIndex([day])).findings
    forecast = panel.forecast.where(~has_begun, known).transpose(*panel.forecast.dims)
    is_period = xr.Variable("node", panel.tree.level == panel.tree.levels[-1])
    fixed = panel.wrap(known.where(is_period).sel(day=[day]))
    return replace(panel, forecast=forecast), fixed, [x for x in found if x.kind in GAPS]


def check_horizon(horizon: int, history: int) -> None:
    """Refuse a horizon that no day of the history has seen, before any date is built from it."""
    if horizon > history:
        raise XthiefError(f"horizon={horizon} is longer than the history. Choose a shorter one.")


def today(clock: Clock) -> pd.Timestamp:
    """The day that it is on the market's clock."""
    return clock.day_of(pd.DatetimeIndex([pd.Timestamp.now(clock.zone)]))[0]


def without_placeholders(panel: Panel) -> Panel:
    """A panel without the zeros that a download may show for the prices of a day yet to come."""
    assert panel.observed is not None
    if not isinstance(panel.days, pd.DatetimeIndex) or panel.days[-1] <= today(panel.clock):
        return panel
    is_zero = (panel.observed.fillna(0) == 0).all("node")
    is_coming = panel.observed["day"] > today(panel.clock)
    return replace(panel, observed=panel.observed.where(~(is_zero & is_coming)))


def doubtful_dates(panel: Panel, day: pd.Timestamp, *, is_named: bool) -> Iterator[Finding]:
    """Signs that the last prices are cut off or misdated. A day that `is_named` is in no doubt."""
    origin, shares = panel.clock.shift(day, -1), filled_share(panel)
    latest, own = shares.reindex(day=[origin, day], fill_value=0).values.T

    def where(mask: np.ndarray) -> list[int]:
        return np.flatnonzero(mask).tolist()

    for at in where((latest > 0) & (latest < 1)):
        detail = f"Only {latest[at]:.0%} of them are there."
        yield Finding("incomplete", detail, "observed", origin, panel.series[at])
    if is_named:
        return
    for at in where((own > _STRAY) & (own <= 0.5) & (panel.cycle == "day")):
        detail = f"Only {own[at]:.0%} of them are there, so this is the forecast for {show(day)}."
        yield Finding("incomplete", detail, "observed", day, panel.series[at])

    before = last_true((shares.values > 0.5) & (panel.days < origin))
    has_gap = (before >= 0) & (panel.days[before] < panel.clock.shift(origin, -1))
    for at in where((latest > 0.5) & has_gap):
        detail = f"The prices before these are of {show(panel.days[before[at]])}. Check that date."
        yield Finding("after a gap", detail, "observed", origin, panel.series[at])

    reached = last_true(panel.forecast.sel(horizon=1).notnull().any(["expert", "node"]).values)
    for at in where((reached >= 0) & (panel.days[reached] > day) & (own <= 0.5)):
        detail = (
            f"The last price is of {show(origin)}, so this is the forecast for {show(day)}. The "
            f"experts have reached {show(panel.days[reached[at]])}. Add the prices, or name the "
            "day."
        )
        yield Finding("too old", detail, "observed", day, panel.series[at])


def stalled(clock: Clock, day: pd.Timestamp, times: pd.Series) -> Iterator[Finding]:
    """The sign that the prices have stopped: a folder that was published live falls behind.

    `times` says when each earlier day was published. A folder of old data was never live.
    """
    times = times.tail(_RECENT_MORNINGS)
    local = [time.to_pydatetime().astimezone(clock.zone).replace(tzinfo=None) for time in times]
    written = clock.day_of(pd.DatetimeIndex(local))
    days, now = times.index, today(clock)
    # A week or a year is forecast while it runs.
    is_behind = day <= now if clock.cycle == "day" and (written < days).any() else day < now
    if is_behind and (written <= days).any():
        detail = (
            f"The last price is of {show(clock.shift(day, -1))}, so this is the forecast for "
            f"{show(day)}, which has {'begun' if day == now else 'passed'}. Check the price feed, "
            "or name the day."
        )
        if clock.cycle != "day":
            detail = f"The forecast ends with {cycle_name(day, clock.cycle)}. Check the feed."
        yield Finding("too old", detail, "observed", day)
