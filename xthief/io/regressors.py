"""Bring regressors, such as load and wind forecasts, to the clock and the nodes of a panel.

All calls work on one packed array, ``exogenous(regressor, [horizon,] [zone,] node, day)``. Its
blocks are always means. Its coordinate `lead` says how many days ahead each regressor is known:
infinity is always, and NaN is not stated, which counts as 1.
"""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats
from xthief.exceptions import XthiefError, choose, listing, show, warn, whole_number
from xthief.io.arrivals import zone_dims
from xthief.io.regressor_series import from_pandas
from xthief.panel import aggregate, duration_of, hierarchy_of
from xthief.panel.aggregation import canonical_like, share_duration
from xthief.panel.clock import clock_of
from xthief.panel.horizons import horizons_of
from xthief.progress import log

Leads: TypeAlias = Mapping[str, int | None]


def as_regressors(exogenous: Any, like: xr.DataArray, lead: Leads | None = None) -> Any:
    """The packed array of whatever a user gives as regressors, or None if there is none.

    `like` is a canonical array with the panel's nodes, clock and zones. The result has its own
    days. Series of one name are joined, and the later one wins where they overlap.
    """
    if (
        isinstance(exogenous, xr.DataArray)
        and "lead" in exogenous.coords
        and exogenous["lead"].dims == ("regressor",)
    ):
        # A panel's own regressors need not be taken apart.
        whole = _on_nodes(exogenous, "exogenous", like)
        if set(whole.dims) <= {"regressor", "horizon", *like.dims}:
            whole = _labelled(_bare(whole), [whole], like).assign_coords(
                lead=whole["lead"].variable
            )
            return with_leads(_fill_daily(whole.rename("exogenous").drop_attrs(), like), lead)
    parts: dict[str, xr.DataArray] = {}
    leads: dict[str, float] = {}
    for name, values in _named(exogenous, None, like):
        for label, array in _split(_on_nodes(values, name, like), name, like):
            leads[label] = float(array["lead"]) if "lead" in array.coords else np.nan
            array = array.drop_vars(["lead", "regressor"], errors="ignore")
            base, count = label, 1
            while label in parts and _is_another(parts[label], array):
                label = f"{base} {(count := count + 1)}"
            parts[label] = _overlaid(parts[label], array, like) if label in parts else array
    if not parts:
        return with_leads(None, lead)
    whole = _stacked(parts, like)
    whole = whole.assign_coords(lead=("regressor", [leads.get(x, np.nan) for x in parts]))
    return with_leads(_fill_daily(whole, like), lead)


def gathered(sources: list[Any], like: xr.DataArray, lead: Leads | None = None) -> Any:
    """Join stored and new regressors by name into one packed array. Later sources win."""
    whole = None
    for source in sources:
        whole = joined(whole, as_regressors(source, like))
    return with_leads(whole, lead)


def joined(stored: xr.DataArray | None, given: xr.DataArray | None) -> Any:
    """Two arrays of `as_regressors` joined by name. A missing value never erases a stored one."""
    if stored is None or given is None:
        return given if stored is None else stored
    parts: dict[str, xr.DataArray] = {}
    leads: dict[str, float] = {}
    for array in (stored, given):
        for at, name in enumerate(array.indexes["regressor"]):
            one = array.isel(regressor=at, drop=True)
            parts[name] = _overlaid(parts[name], one, stored) if name in parts else one
            stated = array["lead"].values[at] if "lead" in array.coords else np.nan
            leads[name] = leads.get(name, np.nan) if np.isnan(stated) else stated
    whole = _stacked(parts, stored).assign_coords(lead=("regressor", list(leads.values())))
    return _fill_daily(whole, whole)


def with_regressors(panel: xr.Dataset, exogenous: xr.DataArray | None) -> xr.Dataset:
    """A packed panel with these regressors, on the days, zones and horizons of both."""
    if exogenous is None:
        return panel
    panel = panel.drop_dims("regressor", errors="ignore")
    like = panel["observed" if "observed" in panel else "forecast"]
    arrays: dict[Any, xr.DataArray] = {
        name: x.drop_vars("duration", errors="ignore") for name, x in panel.items()
    }
    arrays["exogenous"] = _bare(exogenous).assign_coords(lead=exogenous["lead"].variable)
    name: Any
    for name in {"forecast", "product_forecast", "errors"} & set(arrays):
        if "horizon" in exogenous.dims and "horizon" not in arrays[name].dims:
            arrays[name] = arrays[name].expand_dims(horizon=[1], axis=1)
    labels = {}
    for dim in panel.indexes.keys() & exogenous.indexes.keys() | {"day"}:
        # Zones keep their order.
        labels[dim] = panel.indexes[dim].union(
            exogenous.indexes[dim], None if dim in ("day", "horizon") else False
        )
    if "horizon" in exogenous.dims:
        labels["horizon"] = labels.get("horizon", exogenous.indexes["horizon"].union([1]))
    for name, array in arrays.items():
        arrays[name] = array.reindex(
            {k: v.to_numpy() for k, v in labels.items() if k in array.dims}
        )
    both = xr.Dataset(arrays, attrs=panel.attrs)
    dated = _labelled(both["exogenous"], [exogenous], like)
    return (
        both.assign_coords(duration=dated["duration"].variable)
        if "duration" in dated.coords
        else both
    )


def with_leads(exogenous: xr.DataArray | None, lead: Leads | None) -> Any:
    """Record how many days ahead some regressors are known."""
    if not lead:
        return exogenous
    if not isinstance(lead, Mapping):
        raise XthiefError(f'lead maps names to days, as in {{"wind": 1}}, and is not {show(lead)}.')
    if exogenous is None:
        raise XthiefError(f"lead names {listing(lead)}, but there is no regressor.")
    places = {name: at for at, name in enumerate(exogenous.indexes["regressor"])}
    days = exogenous["lead"].values.copy()
    for name, ahead in lead.items():
        known = np.inf if ahead is None else whole_number(f"The lead of {show(name)}", ahead)
        days[choose("regressor", name, places)] = known
    return exogenous.assign_coords(lead=("regressor", days))


def known_at(exogenous: xr.DataArray, horizon: int) -> xr.DataArray:
    """The values that were known `horizon` days ahead: that vintage, or else those within lead."""
    in_time = exogenous["lead"].fillna(1).variable >= horizon
    if "horizon" not in exogenous.dims:
        return exogenous.where(in_time)
    latest, vintage = (
        exogenous.reindex(horizon=[h]).squeeze("horizon", True) for h in (1, horizon)
    )
    return vintage.fillna(latest.where(in_time))


def report_coverage(exogenous: xr.DataArray, observed: xr.DataArray) -> None:
    """Log the days that each regressor covers, and warn of one that lacks much of the last year."""
    if exogenous.chunks or observed.chunks:
        return
    priced = observed.indexes["day"][observed.notnull().any(observed.dims[:-1]).values][-365:]
    known = exogenous.notnull().any(set(exogenous.dims) - {"regressor", "day"}).to_pandas()
    for name, row in known.iterrows():
        days = row.index[row]
        span = f" from {show(days[0])} to {show(days[-1])}" if len(days) else ""
        log.info(f"Regressor {show(name)}: {len(days):,} days{span}.")
        if (count := len(priced.intersection(days))) < 0.6 * len(priced):
            warn(
                f"The regressor {show(name)} has values{span}, which cover only {count} of the "
                f"last {len(priced)} days with prices. The experts do without it on the others. "
                "Check that its file is whole, and of the right years."
            )


def _named(values: Any, name: Hashable, like: xr.DataArray) -> Iterator[tuple[Hashable, Any]]:
    """Each Series or DataArray of a nest of containers, with its name."""
    if isinstance(values, pd.DataFrame):
        values = values.set_index([x for x in ("horizon", "zone") if x in values], append=True)
        zones = [dim for dim in zone_dims(like) if values.columns.isin(like.get_index(dim)).any()]
        if zones and name is not None:
            values = values.rename_axis(columns=zones[0]).stack(future_stack=True)
    if isinstance(values, xr.DataArray) and "time" in values.dims:
        values = values.transpose("time", ...).to_series()
    if isinstance(values, list | tuple):
        for part in values:
            yield from _named(part, name, like)
    elif isinstance(values, xr.Dataset) and "regressor" in values.dims and "exogenous" in values:
        yield "exogenous", values["exogenous"]
    elif isinstance(values, xr.Dataset | pd.DataFrame | Mapping):
        for key, part in values.items():
            yield from _named(part, key, like)
    elif values is not None:
        names = (name, getattr(values, "name", None), "exogenous")
        yield next(x for x in names if x is not None), values


def _on_nodes(values: Any, name: Hashable, like: xr.DataArray) -> xr.DataArray:
    """One input as a canonical array of block means, with the zones of `like`."""
    tree = hierarchy_of(like)
    if isinstance(values, pd.Series):
        values = from_pandas(values, name, like)
    if isinstance(values, xr.DataArray):
        if "day" in values.dims and not {"position", "node"} & set(values.dims):
            values = values.expand_dims(position=tree.length)
        values = (values.astype(float) if values.dtype.kind == "b" else values).drop_attrs()
        values = (
            values.drop_vars("expert") if "expert" in values.coords.keys() - values.dims else values
        )
    packed = share_duration(canonical_like(values, "exogenous", like, tree.aggregation), like)
    for dim in set(zone_dims(like)) & set(packed.indexes):
        if not like.get_index(dim).isin(packed.indexes[dim]).any():
            raise XthiefError(
                f"The regressor {show(name)} has the {dim}s {listing(packed.indexes[dim])}, but "
                f"the prices have {listing(like.get_index(dim))}. Name them alike."
            )
        packed = packed.reindex({dim: like.get_index(dim)})
    if "horizon" in packed.dims:
        packed = packed.assign_coords(horizon=horizons_of(packed))
    return aggregate(packed, levels=tree.levels, aggregation="mean")


def _split(
    array: xr.DataArray, name: Hashable, like: xr.DataArray
) -> Iterator[tuple[str, xr.DataArray]]:
    """A regressor for each label of the dimensions that the prices lack."""
    own = [dim for dim in array.dims if dim not in (*zone_dims(like), "horizon", "node", "day")]
    for at in np.ndindex(*(array.sizes[dim] for dim in own)):
        labels = [str(array[dim].values[i]) for dim, i in zip(own, at, strict=True)]
        # A zone's label alone would not tell its load from its wind.
        labels += [str(name)] * (not labels or ("zone" in own and name != "exogenous"))
        yield (
            " ".join(labels),
            array.isel(dict(zip(own, at, strict=True))).drop_vars(own, errors="ignore"),
        )


def _bare(array: xr.DataArray) -> xr.DataArray:
    return array.reset_coords(drop=True)


def _is_another(old: xr.DataArray, new: xr.DataArray) -> bool:
    """Whether two series of one name are different regressors, as `load` and `load**2` are."""
    sizes = old.sizes["day"], new.sizes["day"]
    old, new = xr.align(_bare(old), _bare(new))
    if 2 * old.sizes["day"] <= max(*sizes, 28):
        return False
    return bool((abs(old - new) > 0).sum() > 0.5 * (old + new).count())


def _aligned(arrays: list[xr.DataArray]) -> tuple[xr.DataArray, ...]:
    """Arrays without their node labels, on common days, zones and horizons."""
    arrays = [_bare(array) for array in arrays]
    if any("horizon" in array.dims for array in arrays):
        arrays = [x if "horizon" in x.dims else x.expand_dims(horizon=[1]) for x in arrays]
    return xr.broadcast(*xr.align(*arrays, join="outer", copy=False))


def _labelled(array: xr.DataArray, sources: list[xr.DataArray], like: xr.DataArray) -> xr.DataArray:
    """Give an array the nodes and clock of `like`, and the durations that its sources state."""
    shared = ("level", "position", "aggregation", "timezone", "cycle", "weekday")
    array = array.assign_coords({x: like[x].variable for x in shared if x in like.coords})
    array = array.transpose("regressor", "horizon", ..., "node", "day", missing_dims="ignore")
    stated = [source for source in (*sources, like) if "duration" in source.coords]
    if not stated:
        return array
    days, duration = array.indexes["day"], duration_of(array).values.copy()
    if {"timezone", "cycle"} & set(like.coords):
        duration = hierarchy_of(like).node_duration(clock_of(like).periods(days).duration)
    for source in stated if "timezone" not in like.coords else [like]:
        at = source.indexes["day"].get_indexer(days)
        duration[:, at >= 0] = duration_of(source).values[:, at[at >= 0]]
    return array.assign_coords(duration=(("node", "day"), duration.astype(np.int32)))


def _overlaid(old: xr.DataArray, new: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """The new values, and the old where there are none. Blocks are built again from periods."""
    below, above = _aligned([old, new])
    both = _labelled(above.fillna(below), [old, new], like)
    return aggregate(both, aggregation="mean") if hierarchy_of(both).nested else both


def _stacked(parts: dict[str, xr.DataArray], like: xr.DataArray) -> xr.DataArray:
    arrays = list(parts.values())
    whole = xr.concat(_aligned(arrays), "regressor").assign_coords(regressor=list(parts))
    return _labelled(whole, arrays, like).rename("exogenous").drop_attrs()


def _fill_daily(whole: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """Let Friday's value of a daily series, such as a gas price, stand over the weekend."""
    days = whole.indexes["day"]
    if whole.chunks or "cycle" in whole.coords or not isinstance(days, pd.DatetimeIndex):
        return whole
    end = max(
        days[-1],
        min(like.indexes["day"][-1], days[-1] + pd.Timedelta(days=1)) + pd.Timedelta(days=1),
    )
    calendar = pd.date_range(days[0], end, unit=days.unit)
    filled = _bare(whole).reindex(day=calendar)
    changed = False
    for series in filled.values.reshape(-1, *filled.shape[-2:]):
        daily = np.fmax.reduce(series, axis=0)
        if np.nansum(daily - np.fmin.reduce(series, axis=0)) > 1e-9 * np.nansum(np.abs(daily)):
            continue
        for day in np.flatnonzero(np.isnan(daily) & (calendar.day_of_week >= 5)).tolist():
            if _stands(daily, day):
                series[:, day] = daily[day] = daily[day - 1]
                changed = True
    if not changed:
        return whole
    has = filled.notnull().any(filled.dims[:-1]).values | calendar.isin(days)
    filled = _labelled(filled.isel(day=has), [whole], whole)
    return filled.where(duration_of(filled) > 0).assign_coords(lead=whole["lead"].variable)


def _stands(daily: Floats, day: int) -> bool:
    """Whether a series that varies kept its value on this weekday of the last two weeks."""
    if day < 15 or np.isnan(daily[day - 1]) or len(np.unique(daily[day - 15 : day])) < 3:
        return False
    return bool(np.allclose(daily[[day - 7, day - 14]], daily[[day - 8, day - 15]], rtol=1e-9))
