"""Add prices and forecasts to a panel as they arrive."""

import json
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, listing, option, show, warn
from xthief.io.arrivals import Values, conformed, is_daily
from xthief.io.regressors import Leads, as_regressors, joined, with_leads, with_regressors
from xthief.panel import (
    aggregate,
    duration_of,
    hierarchy_of,
    node_coords,
    ordinals,
    pack,
    with_attributes,
)
from xthief.panel.aggregation import share_duration
from xthief.panel.clock import check_span, clock_of
from xthief.panel.packing import padded
from xthief.solver.hierarchy import Hierarchy

FORECASTS = ("forecast", "product_forecast")


def update(
    panel: xr.Dataset | None,
    observed: Values | None = None,
    forecasts: Mapping[str, Values] | None = None,
    replace: bool = False,
    *,
    exogenous: Any = None,
    lead: Leads | None = None,
) -> xr.Dataset:
    """Add new days, new experts, and revised prices and regressors to a panel.

    A missing value never erases a stored one, and giving the same values again changes nothing.
    Once a day's price is known, its stored forecasts are kept, with a warning if the new ones
    differ: a forecast that was revised with hindsight would mislead the weights. New days that
    leave a gap in the panel get a warning, and dates that are years off are refused.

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
        Also overwrite the stored forecasts of days whose price is known.
    exogenous, lead
        Regressors, and how many days ahead each is known, as in `backtest`. They are joined by
        name with those that the panel holds.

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
    stored = _stored(panel)
    regressors = stored["exogenous"] if "regressor" in stored.dims else None
    stored = stored.drop_dims("regressor", errors="ignore")
    like = next((stored[name] for name in ("observed", "forecast") if name in stored), None)
    given, labels_by_name = [], {str(label): label for label in stored.indexes.get("expert", [])}
    for variable, expert, values in _inputs(observed, forecasts, like is None):
        name = "observed" if expert is None else f"The forecast of {show(expert)}"
        array = conformed(values, name, like)
        like = array if like is None and "node" in array.dims else like
        variable = "product_forecast" if "product" in array.dims else variable
        if expert is not None:
            array = array.expand_dims(expert=[labels_by_name.get(expert, expert)])
        given.append((variable, array))
    if like is None:
        raise XthiefError("There is nothing to start a panel from. Give prices or a forecast.")

    arrays = [array for _, array in given]
    tree = _tree(like, arrays, new=panel is None)
    horizons = any("horizon" in array.dims for array in (*stored.values(), *arrays))
    labels = _labels([*stored.values(), *arrays], horizons)
    duration = _duration(like, arrays, tree, labels["day"])

    def on_grid(variable: Any, array: xr.DataArray) -> xr.DataArray:
        if horizons and variable in (*FORECASTS, "errors") and "horizon" not in array.dims:
            array = array.expand_dims(horizon=[1], axis=1)
        return _on_grid(array, tree, labels, duration)

    result = {name: on_grid(name, array) for name, array in stored.items()}
    kept: dict[str, pd.Index] = {}
    # Prices go in first, so that they protect the forecasts of their days at once.
    for variable, array in sorted(given, key=lambda pair: pair[0] != "observed"):
        new = on_grid(variable, array)
        old = result.get(variable, new.where(False).drop_attrs())
        changed = differs(new, old)
        if variable == "observed":
            result[variable] = _with_prices(old, new, changed, hierarchy_of(array))
        else:
            if "observed" in result and not replace:
                priced = result["observed"].notnull().any("node")
                protected = changed & old.notnull() & priced
                changed &= ~protected
                if len(days := days_with(protected)):
                    expert = array["expert"].item()
                    kept[expert] = days.union(kept.get(expert, days))
            result[variable] = old.where(~changed, new)
        result[variable].attrs = _attributes(old, array)

    updated = xr.Dataset(result, attrs=with_attributes(xr.Dataset()).attrs | stored.attrs)
    if "observed" in updated:
        # Levels that a forecast has just brought are built from the prices too.
        finest = aggregate(updated["observed"], levels=tree.levels) if tree.nested else np.nan
        updated["observed"] = updated["observed"].fillna(finest)
    if {"errors", "forecast", "observed"} <= set(updated):
        realised = updated["forecast"] - updated["observed"]
        before = on_grid("errors", stored["forecast"] - stored.get("observed", np.nan))
        updated["errors"] = updated["errors"].where(~differs(realised, before), realised)
    nodes = updated["observed" if "observed" in updated else "forecast"]
    if regressors is not None and hierarchy_of(regressors) != tree:
        regressors = as_regressors(regressors, nodes)
    regressors = with_leads(joined(regressors, as_regressors(exogenous, nodes)), lead)
    updated = with_regressors(updated, regressors)
    _check_dates(stored, updated)
    if kept:
        details = "; ".join(f"{show(name)} on {listing(days, 3)}" for name, days in kept.items())
        warn(
            "New forecasts differ from stored ones whose price is known, and are ignored: "
            f"{details}. To overwrite the stored ones, pass {option('replace', True)}."
        )
    return updated if panel is not None and "node" in panel.dims else padded(updated)


def _check_dates(before: xr.Dataset, after: xr.Dataset) -> None:
    """Refuse dates that would make the panel unreadable, and warn of new days after a gap."""
    if not isinstance(days := after.indexes["day"], pd.DatetimeIndex):
        return
    check_span(days, "With the new values, the panel")
    known = [
        days_with(before[name].notnull()) for name in ("observed", *FORECASTS) if name in before
    ]
    for name, what in {"observed": "prices", "forecast": "forecasts"}.items():
        # Forecasts may follow the last price or the last forecast. Prices follow the last price.
        old = reduce(pd.Index.union, known[: 1 if name == "observed" else None], days[:0])
        if old.empty or name not in after or (name == "observed" and name not in before):
            continue
        new = days_with(after[name].notnull())
        ahead = new[new > old[-1]].insert(0, old[-1])
        if (gaps := np.flatnonzero(np.diff(ordinals(days, ahead)[1]) > 1)).size:
            last, stray = map(show, ahead[gaps[0] : gaps[0] + 2])
            warn(
                f"The new {what} jump from {last} to {stray}. Add the days between, or if that "
                f"date is wrong, remove it: xthief update PANEL --drop-day {stray}"
            )


def _stored(panel: xr.Dataset | None) -> xr.Dataset:
    """The old panel, packed and in memory."""
    if panel is None:
        return xr.Dataset()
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
    if "forecast" in panel and "expert" not in panel.indexes:
        raise XthiefError('The forecasts of the panel need a dimension "expert" with names.')
    return pack(panel if "day" in panel.dims else panel.expand_dims("day")).compute()


def _inputs(
    observed: Values | None, forecasts: Mapping[str, Values] | None, new: bool
) -> list[tuple[str, str | None, Values]]:
    """The variable, expert and values of each input."""
    if not isinstance(forecasts := {} if forecasts is None else forecasts, Mapping):
        raise XthiefError('forecasts maps names to values, as in {"vendor": series}.')
    if isinstance(observed, xr.Dataset):
        observed = observed.get("observed", observed)
    inputs: list[tuple[str, str | None, Values]] = []
    inputs += [] if observed is None else [("observed", None, observed)]
    for expert, values in forecasts.items():
        parts: list[Values] = [values]
        if isinstance(values, xr.Dataset):
            found = [values[name] for name in FORECASTS if name in values]
            parts = [*([part for part in found if part.notnull().any()] or found)] or parts
        inputs += [("forecast", str(expert), part) for part in parts]
    if new:
        # The first input sets a new panel's clock, so the one that says most about it goes first.
        inputs.sort(key=lambda one: _lacks_clock(one[2]))
    return inputs


def _lacks_clock(values: Values) -> tuple[bool, bool]:
    """Whether the values have no periods, and whether they have no time zone."""
    if isinstance(values, xr.DataArray):
        daily = "product" in values.coords or values.sizes.get("position") == 1
        return daily, "timezone" not in values.coords
    times = getattr(values, "index", None)
    return is_daily(times), getattr(times, "tz", None) is None


def _tree(like: xr.DataArray, arrays: list[xr.DataArray], new: bool) -> Hierarchy:
    """The panel's hierarchy with any new levels. A new panel of periods alone gets all levels."""
    tree = hierarchy_of(like)
    levels = {k for one in (like, *arrays) if "node" in one.dims for k in hierarchy_of(one).levels}
    everything = (new or tree.levels == (1,)) and levels <= {1, tree.length}
    return Hierarchy.of(tree.length, None if everything else levels, tree.aggregation)


def _labels(arrays: list[xr.DataArray], horizons: bool) -> dict[Any, pd.Index]:
    """All labels of each dimension. Days and horizons are sorted; others keep their order."""
    labels: dict[Any, pd.Index] = {}
    for array in arrays:
        for dim, index in array.indexes.items():
            labels[dim] = labels[dim].append(index).unique() if dim in labels else index
        if horizons and "expert" in array.dims and "horizon" not in array.dims:
            labels["horizon"] = pd.Index([1]).union(labels.get("horizon", [1]))
    ordered = {"day", "horizon"}
    return {dim: index.sort_values() if dim in ordered else index for dim, index in labels.items()}


def _duration(
    like: xr.DataArray, arrays: list[xr.DataArray], tree: Hierarchy, days: pd.Index
) -> xr.DataArray:
    """An empty array (node, day) with the panel's clock, and the duration of each node."""
    scalars = {name: coord.variable for name, coord in like.coords.items() if not coord.ndim}
    coords = {**scalars, **node_coords(tree), "day": days.to_numpy()}
    grid = xr.DataArray(np.zeros((tree.size, len(days))), coords, ("node", "day"))
    if {"timezone", "cycle"} & set(scalars):
        duration = tree.node_duration(clock_of(grid).periods(days).duration)
        return grid.assign_coords(duration=(grid.dims, duration.astype(np.int32)))
    for array in (like, *arrays):
        if "duration" in array.coords and "node" in array.dims:
            stated = share_duration(grid.drop_vars("duration", errors="ignore"), array)
            known = grid["day"].isin(array["day"]).variable
            both = duration_of(stated).where(known, duration_of(grid)).astype(np.int32)
            grid = grid.assign_coords(duration=both.variable)
    return grid


def _on_grid(
    array: xr.DataArray, tree: Hierarchy, labels: dict[Any, pd.Index], grid: xr.DataArray
) -> xr.DataArray:
    """An array on all labels and nodes of the new panel, NaN where it has no value."""
    dropped = [name for name, coord in array.coords.items() if name in grid.coords]
    bare = array.drop_vars({"duration", *dropped} - {"day"}, errors="ignore")
    bare = bare.reindex({dim: labels[dim].to_numpy() for dim in bare.indexes})
    if "node" not in array.dims:
        return bare
    nodes = np.flatnonzero(np.isin(tree.level, hierarchy_of(array).levels))
    bare = bare.assign_coords(node=nodes).reindex(node=np.arange(tree.size)).drop_vars("node")
    return bare.assign_coords(grid.coords).where(duration_of(grid) > 0)


def differs(new: xr.DataArray, old: xr.DataArray) -> xr.DataArray:
    """Where `new` has a value that is not the old one. Single precision counts as equal."""
    return new.notnull() & ~(abs(new - old) <= 1e-7 * abs(old))


def days_with(mask: xr.DataArray) -> pd.Index:
    """The days on which any value is true."""
    return mask.indexes["day"][mask.any(set(mask.dims) - {"day"}).values]


def _with_prices(
    old: xr.DataArray, new: xr.DataArray, changed: xr.DataArray, given: Hierarchy
) -> xr.DataArray:
    """Put in new prices, and clear the blocks of their days, which are built again later."""
    tree = hierarchy_of(old)
    if given.levels[-1] != tree.levels[-1]:
        raise XthiefError(
            f"observed has {given.length // given.levels[-1]} periods in a cycle, but the panel "
            f"has {tree.length // tree.levels[-1]}. Read it at the panel's resolution."
        )
    if not tree.nested:
        return old.where(~changed, new)
    finest = old["level"].variable == tree.levels[-1]
    changed = changed & finest
    return old.where(~changed, new).where(finest | ~changed.any("node"))


def _attributes(old: xr.DataArray, new: xr.DataArray) -> dict[Any, Any]:
    """The stored attributes, the unit if there was none, and both values of autumn's hour."""
    attrs = with_attributes(xr.DataArray(), new).attrs | old.attrs
    key = "repeated_periods"
    if repeats := [json.loads(x.attrs[key]) for x in (old, new) if key in x.attrs]:
        attrs[key] = json.dumps(repeats[0] | repeats[-1])
    return attrs
