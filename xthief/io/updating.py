"""The first steps of every forecast: read what has arrived, and merge it into a panel."""

from collections.abc import Iterator, Mapping
from dataclasses import replace as replaced
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, listing, show
from xthief.findings import Finding
from xthief.io import read_forecast, read_inputs
from xthief.io.dating import refuse_misdated_prices, refuse_misdated_regressor
from xthief.io.migration import with_fetched_leads
from xthief.panel import Panel, ordinals
from xthief.panel.calendar import days_with
from xthief.panel.clock import check_span
from xthief.panel.merging import Leads, Merged


def updated(
    stored: Panel | None,
    observed: Any,
    forecasts: Mapping[str, Any] | None,
    exogenous: Any,
    *,
    overwrite: bool,
    lead: Leads | None,
    **reading: Any,
) -> Merged:
    """`update`, for pandas objects, arrays and files alike."""
    if not isinstance(forecasts := {} if forecasts is None else forecasts, Mapping):
        raise XthiefError('forecasts maps names to values, as in {"vendor": series}.')
    if isinstance(observed, xr.Dataset):
        observed = observed.get("observed", observed)
    sources: dict[str | None, Any] = {} if observed is None else {None: observed}
    sources |= {str(name): values for name, values in forecasts.items()}
    order = list(sources)
    if stored is None:
        # The first input sets a new panel's clock, so the one that says most about it goes first.
        order.sort(key=lambda name: _lacks_clock(sources[name]))
    findings: list[Finding] = []
    arrivals: list[Panel] = []
    regressors: list[Panel] = []
    like = stored
    labels = {} if like is None else {str(name): name for name in like.experts}
    for name in order:
        if name is None:
            new, regressors = read_inputs(
                observed, exogenous, findings=findings, like=like, **reading
            )
            assert new is not None
        else:
            options = {key: value for key, value in reading.items() if key != "column"}
            expert = labels.get(name, name)
            new = read_forecast(sources[name], expert, findings=findings, like=like, **options)
        new = _with_values(new.map(xr.DataArray.compute), name)
        # Products alone have no periods to start a panel with.
        if like is None and (new.observed is not None or new.forecast.count()):
            like = new
        else:
            arrivals.append(new)
    if like is None:
        raise XthiefError("There is nothing to start a panel from. Give prices or a forecast.")
    if observed is None:
        regressors = read_inputs(None, exogenous, findings=findings, like=like, **reading)[1]
    if stored is None:
        merged = like.merge(*arrivals, *regressors, overwrite=overwrite, lead=lead)
        merged = replaced(merged, panel=with_all_levels(merged.panel).with_layout(packed=False))
    else:
        merged = merge_into(stored, *arrivals, *regressors, overwrite=overwrite, lead=lead)
    panel = merged.panel.map(xr.DataArray.compute)
    return replaced(merged, panel=panel, findings=findings + merged.findings)


def merge_into(
    stored: Panel, *news: Panel, overwrite: bool = False, lead: Leads | None = None
) -> Merged:
    """`Panel.merge` for a panel that is kept, which a misdated file must not spoil."""
    merged = stored.merge(*news, overwrite=overwrite, lead=lead)
    for new in [] if overwrite else news:
        refuse_misdated_prices(stored, new, merged.panel)
        refuse_misdated_regressor(stored, new, "The new data")
    findings = [*merged.findings, *_doubtful_dates(stored, merged.panel)]
    grown = with_all_levels(merged.panel) if stored.tree.levels == (1,) else merged.panel
    return replaced(merged, panel=grown, findings=findings)


def with_all_levels(panel: Panel) -> Panel:
    """A panel of periods alone, or of periods and their baseload, gets every level."""
    return panel.on_levels(None) if set(panel.tree.levels) <= {1, panel.tree.length} else panel


def updatable(panel: object) -> Panel:
    """Check a Dataset that is to be added to, and load it."""
    if not isinstance(panel, xr.Dataset) or not {"forecast", "observed"} & set(panel):
        found = listing(panel) if isinstance(panel, xr.Dataset) else type(panel).__name__
        raise XthiefError(
            f'Only a panel, a Dataset with "forecast" or "observed", can be updated, not {found}.'
        )
    if "lag" in panel.dims:
        raise XthiefError(
            "The panel holds in-sample errors, which new days would lack. "
            "Use a panel without them: the combining calls then learn from realised errors."
        )
    orders = {name: array.dims for name, array in panel.items()}
    return Panel.of(with_fetched_leads(panel).compute(), whole=True).with_layout(orders=orders)


def _lacks_clock(values: Any) -> tuple[bool, bool]:
    """Whether the values have no periods, and whether they have no time zone."""
    if isinstance(values, xr.DataArray):
        daily = "product" in values.coords or values.sizes.get("position") == 1
        return daily, "timezone" not in values.coords
    if not isinstance(times := getattr(values, "index", None), pd.DatetimeIndex):
        return False, True
    return bool((times == times.normalize()).all()), times.tz is None


def _with_values(new: Panel, expert: str | None) -> Panel:
    """Without the days on which an input has no value."""
    prices, forecasts = _days_of_prices_and_forecasts(new)
    days = prices.union(forecasts).union(days_with(new.regressors.notnull()))
    if days.empty:
        name = "observed" if expert is None else f"The forecast of {show(expert)}"
        raise XthiefError(f"{name} has no values. Check where it came from.")
    return new.select(days=days)


def _doubtful_dates(before: Panel, after: Panel) -> Iterator[Finding]:
    """Refuse dates that would make the panel unreadable, and name new days after a gap."""
    if not isinstance(after.days, pd.DatetimeIndex):
        return
    yield from check_span(after.forecast_days, "With the new values, the panel")
    prices, forecasts = _days_of_prices_and_forecasts(before)
    new_prices, new_forecasts = _days_of_prices_and_forecasts(after)
    # Prices follow the last price. Forecasts may follow that, or the last forecast.
    for what, old, new in (
        ("prices", prices, new_prices),
        ("forecasts", prices.union(forecasts), new_forecasts),
    ):
        if old.empty:
            continue
        ahead = new[new > old[-1]].insert(0, old[-1])
        if (gaps := np.flatnonzero(np.diff(ordinals(after.days, ahead)[1]) > 1)).size:
            last, stray = map(show, ahead[gaps[0] : gaps[0] + 2])
            detail = (
                f"The new {what} jump from {last} to {stray}. Add the days between, or if that "
                f"date is wrong, remove it: xthief update PANEL --drop-day {stray}"
            )
            yield Finding("gap", detail)


def _days_of_prices_and_forecasts(panel: Panel) -> tuple[pd.Index, pd.Index]:
    priced = panel.days[:0] if panel.observed is None else days_with(panel.observed.notnull())
    return priced, days_with(panel.forecast.notnull()).union(days_with(panel.quotes.notnull()))
