"""Which day a morning forecasts. For other cycles, a "day" is a week, a month or a year."""

import re
from collections.abc import Hashable
from datetime import date

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, show
from xthief.panel import duration_of, hierarchy_of
from xthief.panel.clock import Clock, clock_of


def clock_for(observed: xr.DataArray) -> Clock:
    """The clock of packed prices. If zones lie on different clocks, that of the first."""
    if not isinstance(observed.indexes["day"], pd.DatetimeIndex):
        raise XthiefError(
            "A forecast of the next day needs days that are labelled with dates. "
            "For other labels, use adaptive and quantiles."
        )
    return clock_of(observed.isel(dict.fromkeys(set(observed.dims) - {"node", "day"}, 0)))


def filled_share(observed: xr.DataArray) -> xr.DataArray:
    """The share of each day's periods that have a price."""
    finest = observed.isel(node=hierarchy_of(observed).finest)
    return finest.notnull().sum("node") / (duration_of(finest) > 0).sum("node")


def priced_days(observed: xr.DataArray) -> pd.Index:
    """The days on which one zone has at least half of its prices."""
    return observed.indexes["day"][(filled_share(observed) >= 0.5).values]


def last_price(observed: xr.DataArray) -> pd.Timestamp:
    """The last day that has most of its prices. A download may end with an hour of the next.

    Of several zones it is the median, so one zone's late or misdated feed does not move it.
    """
    priced = (filled_share(observed) > 0.5).transpose(..., "day").values
    rows = priced.reshape(-1, priced.shape[-1])
    if not (last := sorted(np.flatnonzero(row)[-1] for row in rows if row.any())):
        raise XthiefError("There is no price to learn from. Add past prices to the panel.")
    return observed.indexes["day"][last[len(last) // 2]]


def delivery_day(observed: xr.DataArray, day: Hashable | None) -> pd.Timestamp:
    """The day that was asked for, or the one after the last price."""
    clock = clock_for(observed)
    if day is None:
        return clock.shift(last_price(observed), 1)
    if day == "tomorrow":
        return clock.shift(clock.day_of(pd.DatetimeIndex([pd.Timestamp.now(clock.zone)]))[0], 1)
    if clock.cycle in ("month", "year") and re.fullmatch(r"\d{4}-\d\d", str(day)):
        day = f"{day}-15"
    elif clock.cycle == "year" and re.fullmatch(r"\d{4}", str(day)):
        day = f"{day}-07-01"
    try:
        # Which of 03/04/2025 is the month would be a guess.
        found = pd.Timestamp(date.fromisoformat(day) if isinstance(day, str) else day)
    except (TypeError, ValueError):
        found = pd.NaT
    if pd.isna(found) or isinstance(day, int | float):
        raise XthiefError(f'The day {show(day)} is not clear. Write 2025-03-30, or "tomorrow".')
    return clock.day_of(pd.DatetimeIndex([found]))[0]


def days_with_values(array: xr.DataArray) -> pd.Index:
    """The days on which an array has any value."""
    return array.indexes["day"][array.notnull().any(set(array.dims) - {"day"}).values]
