"""Tell a revision of stored values from those of other days under a wrong date."""

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Bools, Floats
from xthief.exceptions import XthiefError, listing, show
from xthief.panel import Panel
from xthief.panel.axes import on_series
from xthief.panel.calendar import days_with
from xthief.panel.timeline import average, median, ratio

# Forecasts of load and weather are revised for some weeks at most.
_REVISED_DAYS = 31
# A revision moves a day by less than this share of the usual change from one day to the next.
_REVISION = 0.15
_ROUNDING = 0.01
_NEAR_DAYS = 28


def refuse_misdated_prices(stored: Panel, new: Panel, merged: Panel) -> None:
    """Refuse `new` prices that would replace stored ones with what looks like other days'."""
    if stored.observed is None or new.observed is None:
        return
    before = on_series(stored, merged.series).on_levels(merged.tree.levels).observed
    assert before is not None
    assert merged.observed is not None
    old, now = (x.isel(node=merged.tree.finest) for x in (before, merged.observed))
    given = on_series(new, merged.series).observed
    assert given is not None
    is_given = given.notnull().any("node").reindex(day=old["day"], fill_value=False)
    if len(days := _other_days(old, now.sel(day=old["day"]).where(is_given))):
        raise XthiefError(
            f"The new prices of {listing(days, 3)} are not like the stored ones, so they seem to "
            "be those of other days. Check their dates and their time zone. If they are right, "
            "give them to update with replace=True."
        )


def refuse_misdated_regressor(stored: Panel, new: Panel, source: str) -> None:
    """Refuse values that end long before the stored ones, and would replace them with others."""
    shared = [x for x in new.regressors.indexes["regressor"] if x in stored.regressors["regressor"]]
    for name in shared:
        old, now = (_day_ahead(panel, name) for panel in (stored, on_series(new, stored.series)))
        given = days_with(now.notnull())
        if given.empty or (days_with(old.notnull()) > given[-1]).sum() <= _REVISED_DAYS:
            continue
        if old.sizes["node"] != now.sizes["node"]:
            continue
        if len(days := _other_days(old, now.reindex(day=old["day"]))):
            raise XthiefError(
                f"{source} would replace {show(name)} on {listing(days, 3)}, long before its last "
                "day, with what seem to be the values of other days. Check the dates. If they are "
                "right, give them to update with replace=True, or correct the earlier file."
            )


def _day_ahead(panel: Panel, name: str) -> xr.DataArray:
    values = panel.regressors.reindex(horizon=[1]).sel(regressor=name, horizon=1)
    return values.isel(node=panel.tree.finest)


def _other_days(old: xr.DataArray, new: xr.DataArray) -> pd.Index:
    """The days that both (series, period, day) have, if in most series most of them are others.

    One day that agrees shows that the dates are right.
    """
    before, after = old.values.mT, new.values.mT
    shared = np.flatnonzero(~np.isnan(before - after).all(axis=(0, 2)))
    if not len(shared):
        return old.indexes["day"][:0]
    steps = median(np.abs(np.diff(before, axis=1, prepend=np.nan)))[..., 0]
    usual = median(steps[:, max(shared[0] - _NEAR_DAYS, 0) : shared[-1] + _NEAR_DAYS])
    before, after = before[:, shared], after[:, shared]
    # A stored day that is flat, or repeats the one before, is not worth keeping.
    is_sound = ~_is_flat(before) & (steps[:, shared] != 0)
    change = median(np.abs(after - before))[..., 0]
    judged = is_sound & ~np.isnan(change)
    is_other = (change > _REVISION * usual) & ~_keeps_shape(before, after)
    agrees = (judged & (change <= _ROUNDING * usual)).any(axis=1)
    is_misdated = ~agrees & (2 * (is_other & judged).sum(axis=1) > judged.sum(axis=1))
    if 2 * is_misdated.sum() <= judged.any(axis=1).sum():
        return old.indexes["day"][:0]
    return old.indexes["day"][shared][judged.any(axis=0)]


def _is_flat(values: Floats) -> Bools:
    """Whether most periods of a day hold one value."""
    return 2 * (values == median(values)).sum(axis=-1) > (~np.isnan(values)).sum(axis=-1)


def _keeps_shape(old: Floats, new: Floats) -> Bools:
    """Whether a day has only been moved or scaled, as when its unit is corrected."""
    x, y = old + 0 * new, new + 0 * old
    x, y = x - average(x), y - average(y)
    correlation = ratio(average(x * y), np.sqrt(average(x * x) * average(y * y)))
    return np.abs(correlation[..., 0]) > 0.999
