"""Say in a line or two what was read, so that a misread file is noticed at once."""

from contextlib import suppress

import numpy as np
import xarray as xr

from xthief.exceptions import XthiefError, listing, show
from xthief.panel import canonical
from xthief.panel.clock import clock_of, step_name
from xthief.panel.variables import hierarchies


def describe(data: xr.Dataset | xr.DataArray) -> str:
    """The days, resolution, clock, observations and experts of a panel or of one series.

    Nothing lazy is computed, so only days in memory are known to be empty.

    Examples
    --------
    >>> import pandas as pd, xthief
    >>> hours = pd.date_range("2025-01-01", periods=48, freq="h", tz="CET")
    >>> print(describe(xthief.read_panel(pd.DataFrame({"spot": 50.0, "ARX": 48.0}, hours))))
    Read 2 days from 2025-01-01 to 2025-01-02, in periods of 1h, in the time zone CET.
    Observed: "spot". Experts: "ARX".
    """
    if isinstance(data, xr.DataArray):
        names = data.indexes.get("expert", [data.name or data.attrs.get("long_name", "the series")])
        return f"{_calendar(data.to_dataset(name='observed'))}\nObserved: {listing(names, 10)}."
    column = data.encoding.get("observed_column") or "observed"
    facts = {"Observed": show(column) if "observed" in data else "none"}
    for dim in ("expert", "horizon", "product", "regressor"):
        facts[f"{dim.title()}s"] = listing(data.indexes.get(dim, []), 10)
    others = data.drop_vars(["forecast", "observed", "product_forecast"], errors="ignore")
    others = others.drop_dims(["regressor", "context_day"], errors="ignore")
    facts |= {"Experts": facts["Experts"] or "none", "Other variables": listing(others, 10)}
    return f"{_calendar(data)}\n" + " ".join(f"{k}: {fact}." for k, fact in facts.items() if fact)


def _calendar(data: xr.Dataset) -> str:
    days, unit, period = data.indexes.get("day", []), "day", ""
    empty = 0
    daily = [x for x in data.values() if "day" in x.dims and "regressor" not in x.dims]
    if daily and all(array.chunks is None for array in daily):
        filled = np.any([a.notnull().any(set(a.dims) - {"day"}) for a in daily], axis=0)
        days = days[filled]
        empty = len(filled) - len(days)
    with suppress(XthiefError):  # A fit, or days that are not dates.
        first = next(iter(hierarchies(data).values()))
        corner = first.isel(day=slice(2), expert=slice(2), missing_dims="ignore")
        clock = clock_of(canonical(corner, "The data"))
        zone = clock.coords().get("timezone")
        where = f"in the time zone {zone}" if zone else "without a time zone"
        unit, period = clock.cycle, f", in periods of {step_name(clock.step)}, {where}"
    span = f" from {show(days[0])} to {show(days[-1])}" if len(days) else ""
    gaps = f" ({empty:,} more without values)" if empty else ""
    return f"Read {len(days):,} {unit}{'s' * (len(days) != 1)}{span}{gaps}{period}."
