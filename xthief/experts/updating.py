"""`update`: merge what has arrived into a panel, and leave no forecast that it has outdated."""

from collections.abc import Iterable, Mapping
from datetime import timedelta, tzinfo
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from xthief.experts.stale import without_outdated
from xthief.findings import report
from xthief.io.options import READ_OPTIONS, DateOrder, Duplicates, Mark, Stamps
from xthief.io.updating import updatable, updated
from xthief.panel.clock import Cycle
from xthief.panel.merging import Leads
from xthief.solver.hierarchy import Aggregation

Values: TypeAlias = pd.Series | pd.DataFrame | xr.DataArray | xr.Dataset


def update(
    panel: xr.Dataset | None,
    observed: Values | None = None,
    forecasts: Mapping[str, Values] | None = None,
    replace: bool = False,
    *,
    exogenous: Any = None,
    lead: Leads | None = None,
    column: str | Iterable[str] | None = None,
    tz: str | tzinfo | None = None,
    resolution: str | timedelta | None = None,
    aggregation: Aggregation | None = None,
    cycle: Cycle | None = None,
    time_column: str | None = None,
    period_column: str | None = None,
    stamps: Stamps | None = None,
    date_order: DateOrder | None = None,
    decimal: Mark | None = None,
    duplicates: Duplicates | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> xr.Dataset:
    """Add new days, new experts, and revised prices and regressors to a panel.

    A missing value never erases a stored one, and giving the same values again changes nothing.
    Once a day's price is known, its stored forecasts are kept, with a warning if the new ones
    differ: a forecast that was revised with hindsight would mislead the weights. New days that
    leave a gap in the panel get a warning. Dates that are years off are refused, and so are prices
    that would replace stored ones with those of other days.

    If the new data outdate forecasts that `backtest` made, its built-in experts run again, as with
    `into`. Those of your own models are removed, until `backtest` is given the models again.

    Parameters
    ----------
    panel
        The panel so far, which is not modified, or None to start one.
    observed
        Prices, as a pandas time series or a hierarchy. The coarser levels are built from them.
    forecasts
        For each expert's name: a time series, a hierarchy, an array along `product`, or a Dataset
        with `forecast` and `product_forecast`. A series fills the level of its own resolution, so
        one value a day is the baseload. Without a `horizon`, forecasts count as horizon 1. If the
        panel has zones, a DataFrame has a column for each.
    replace
        Also overwrite the stored forecasts of days whose price is known, and take prices that
        seem misdated.
    exogenous, lead
        Regressors, and how many days ahead each is known, as in `backtest`. They are joined by
        name with those that the panel holds.
    column, tz, resolution, aggregation, cycle
        As in `read_prices`. The panel gives their defaults.
    time_column, period_column, stamps, date_order, decimal, duplicates, encoding, sheet
        As in `read_series`.

    Returns
    -------
    Dataset
        A new panel, in memory, in the layout of the old one.

    Examples
    --------
    >>> import pandas as pd, xthief
    >>> hours = pd.date_range("2025-01-01", periods=48, freq="h", tz="Europe/Berlin")
    >>> panel = xthief.update(None, forecasts={"desk": pd.Series(52.0, hours)})
    >>> panel = xthief.update(panel, observed=pd.Series(50.0, hours[:24]))
    >>> panel["observed"].sel(level=24, position=1).values
    array([50., nan])
    """
    reading = {name: value for name, value in locals().items() if name in ("column", *READ_OPTIONS)}
    stored = None if panel is None else updatable(panel)
    merged = updated(
        stored, observed, forecasts, exogenous, overwrite=replace, lead=lead, **reading
    )
    current, findings = without_outdated(merged.before, merged.panel)
    report(merged.findings + findings)
    return current.to_dataset()
