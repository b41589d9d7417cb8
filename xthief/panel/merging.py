"""`Panel.merge`, the only way to add or revise days, and the rule for what that outdates."""

import json
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Bools, Floats
from xthief.exceptions import XthiefError, choose, listing, show, whole_number
from xthief.findings import Finding
from xthief.panel.axes import on_series
from xthief.panel.calendar import days_with, ordinals
from xthief.panel.clock import YEAR_COORDS
from xthief.panel.labels import check_agreement
from xthief.panel.regressors import as_periods, joined
from xthief.solver.hierarchy import Hierarchy

if TYPE_CHECKING:
    from xthief.panel.panel import Panel

Leads: TypeAlias = Mapping[str, int | None]

_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Merged:
    """The outcome of a merge."""

    before: "Panel"
    panel: "Panel"
    findings: list[Finding]

    @property
    def valid_until(self) -> Hashable:
        """The last day whose forecasts nothing that was merged can change."""
        return valid_until(self.before, self.panel)


def merge(stored: "Panel", news: Iterable["Panel"], overwrite: bool, lead: Leads | None) -> Merged:
    """See `Panel.merge`."""
    panel, findings = stored, list(stored.findings)
    ignored: dict[Hashable, pd.Index] = {}
    regressors = []
    # Prices go in first, so that they protect the forecasts of their days at once.
    for new in sorted(news, key=lambda new: new.observed is None):
        findings += new.findings
        if new.observed is None and not new.experts:
            regressors.append(new)
        else:
            panel = _added(panel, _conformed(new, panel), overwrite, ignored)
    if regressors:
        new = joined([as_periods(part, panel) for part in regressors])
        panel = _added(panel, _on_calendar(new, panel), overwrite, ignored)
        for part in regressors:
            panel = panel.with_regressor_units(part.regressor_units)
    if ignored:
        details = "; ".join(f"{show(name)} on {listing(days, 3)}" for name, days in ignored.items())
        detail = (
            "New forecasts differ from stored ones whose price is known, and are ignored: "
            f"{details}. To overwrite the stored ones, pass replace=True."
        )
        findings.append(Finding("ignored_forecasts", detail))
    panel = _over_weekends(_with_leads(panel, lead))
    return Merged(stored, replace(panel, findings=()), findings)


def valid_until(before: "Panel", after: "Panel") -> Any:
    """The last day whose forecasts are the same from the inputs of either panel.

    This is the one rule for stale days. No forecast looks ahead, so another price outdates the
    days after its own, and another regressor its own day too.
    """
    days, finest = after.days.union(before.days), before.tree.levels[-1:]
    if before.observed is None or after.observed is None:
        return days[0]
    before, after = before.without_late_regressors(), after.without_late_regressors()
    labels = {dim: _labels(after)[dim] for dim in ("vintage", "regressor")}
    labels["regressor"] = labels["regressor"].union(_labels(before)["regressor"], sort=False)
    old = on_series(before.select(expert=[]), after.series).on_levels(finest).reindex(**labels)
    new = after.select(expert=[]).on_levels(finest).reindex(**labels)
    assert old.observed is not None
    assert new.observed is not None
    last = [days[-1]]
    if (first := first_difference(old.observed, new.observed)) is not None:
        last.append(first)
    # No expert reads the regressors of days before the first price.
    priced = {"day": slice(min(days_with(new.observed.notnull()), default=None), None)}
    first = first_difference(old.regressors.sel(priced), new.regressors.sel(priced))
    if first is not None:
        last.append(days[max(days.get_loc(first) - 1, 0)])
    old_leads, new_leads = (panel.regressors["lead"].fillna(1).values for panel in (old, new))
    if max(before.horizons) > 1 and (old_leads != new_leads).any():
        last.append(days[0])
    return min(last)


def first_difference(old: xr.DataArray, new: xr.DataArray) -> Any:
    """The first day on which two arrays differ, or None. A day that one lacks counts as NaN."""
    days = old.indexes["day"].union(new.indexes["day"]).to_numpy()
    changed = days_with(_unequal(*(x.reindex(day=days, copy=False) for x in (old, new))))
    return changed[0] if len(changed) else None


def _unequal(old: xr.DataArray, new: xr.DataArray) -> xr.DataArray:
    same = (old.values == new.values) | (np.isnan(old.values) & np.isnan(new.values))
    return new.copy(deep=False, data=~same)


def differs(new: Any, old: Any) -> Any:
    """Where `new` has a value that is not the old one. Single precision counts as equal."""
    return ~np.isnan(new) & ~(abs(new - old) <= 1e-7 * abs(old))


def on_axes_of(panel: "Panel", other: "Panel") -> "Panel":
    """An earlier state of a panel with the labels and levels that it has now, to compare them."""
    return on_series(panel, other.series).reindex(**_labels(other)).on_levels(other.tree.levels)


def _labels(panel: "Panel") -> dict[str, pd.Index]:
    return {
        "day": panel.days,
        "horizon": panel.forecast.indexes["horizon"],
        "vintage": panel.regressors.indexes["horizon"],
        "expert": panel.forecast.indexes["expert"],
        "product": panel.quotes.indexes["product"],
        "regressor": panel.regressors.indexes["regressor"],
    }


def _added(
    panel: "Panel", new: "Panel", overwrite: bool, ignored: dict[Hashable, pd.Index]
) -> "Panel":
    wider = _widened(panel, new)
    return _with_values(wider, new.on_levels(wider.tree.levels), overwrite, ignored)


def _conformed(new: "Panel", panel: "Panel") -> "Panel":
    """Check that new values fit a panel, and count their levels in its periods."""
    name = f"The forecast of {listing(new.experts)}" if new.experts else "observed"
    ordinals(panel.days, new.days)
    check_agreement(new.description, name, panel.description, "the panel")
    if "timezone" in new.layout.coords and "timezone" not in panel.layout.coords:
        raise XthiefError(
            f"{name} is in the time zone {new.layout.coords['timezone'].values}, but the panel has "
            'none. Read both with the zone of the market, as in tz="Europe/Berlin".'
        )
    if new.tree.aggregation != panel.tree.aggregation:
        raise XthiefError(
            f"The blocks of {name} are {new.tree.aggregation}s, but those of the panel are "
            f'{panel.tree.aggregation}s. Read it with aggregation="{panel.tree.aggregation}".'
        )
    for coord in YEAR_COORDS if new.tree.length == panel.tree.length else ():
        if int(new.layout.coords.get(coord, 0)) != int(panel.layout.coords.get(coord, 0)):
            raise XthiefError(
                f"{name} begins its weeks or quarters on other days than the panel: their "
                f'coordinate "{coord}" differs. Give it as a time series instead.'
            )
    for dim in set(new.series.sizes) ^ set(panel.series.sizes):
        has, lacks = (name, "the panel") if dim in new.series.sizes else ("The panel", name)
        labels = (new if dim in new.series.sizes else panel).series.index(dim)
        raise XthiefError(
            f"{has} has a series for each {dim} ({listing(labels)}), but {lacks} does not. "
            f"Give both a series for each {dim}, or keep a panel for each."
        )
    new = _resized(_with_given_levels(new), name, panel.tree.length)
    own, wanted = new.tree.levels[-1], panel.tree.levels[-1]
    if new.observed is not None and own > wanted:
        raise XthiefError(
            f"observed has {new.tree.length // own} periods in a cycle, but the panel has "
            f"{new.tree.length // wanted}. Read it at the panel's resolution."
        )
    return new


def _on_calendar(new: "Panel", panel: "Panel") -> "Panel":
    """Regressors on a panel's levels. Their days are as long as its own, so their blocks agree."""
    calendar = panel.select(series=slice(0)).reindex(day=new.days).on_levels(new.tree.levels)
    known = new.days.isin(panel.days) | panel.is_on_clock
    new = replace(
        new,
        tree=replace(new.tree, aggregation=panel.tree.aggregation),
        duration=new.duration.where(~known, calendar.duration),
    )
    has_duration = new.layout.has_duration or panel.is_on_clock
    return new.on_levels(panel.tree.levels).with_layout(has_duration=has_duration)


def _with_given_levels(new: "Panel") -> "Panel":
    """Without the levels at which a forecast has no value. Quotes alone keep the coarsest."""
    if new.observed is not None:
        return new
    given = new.forecast.notnull().any(["series", "horizon", "expert", "day"]).values
    return new.on_levels(set(new.tree.level[given]) or new.tree.levels[:1])


def _resized(new: "Panel", name: str, length: int) -> "Panel":
    """Count the levels in a cycle of `length` periods: an hour is level 4 among quarter-hours."""
    own = new.tree
    if own.length == length:
        return new
    if own.length % length and length % own.length:
        raise XthiefError(
            f"{name} has {own.length} periods in a cycle, which do not fit the panel's {length}. "
            "Bring it to the panel's resolution."
        )
    if (step := own.length // length) > own.levels[-1]:
        # Finer values are aggregated, and the blocks that they state themselves are kept.
        wide = new.on_levels({*own.levels, step})
        built = wide.aggregate(wide.forecast.isel(node=wide.tree.finest))
        fitting = [k for k in wide.tree.levels if k % step == 0]
        forecast = wide.forecast.fillna(built) if new.experts else wide.forecast
        new = replace(wide, forecast=forecast).on_levels(fitting)
    level = new.tree.level
    tree = Hierarchy.of(length, set(level * length // own.length), own.aggregation)
    duration = new.duration * length / own.length
    factor = xr.ones_like(duration)
    if own.aggregation == "sum":
        # The repeated autumn hour counts twice in a block, but level 1 holds one period's value.
        repeats = np.maximum(new.duration.values / level[:, None], 1)
        was_block, is_block = level[:, None] > 1, tree.level[:, None] > 1
        factor = factor * (np.where(is_block, repeats, 1) / np.where(was_block, repeats, 1))
    return replace(
        new,
        tree=tree,
        duration=duration,
        forecast=new.forecast * factor,
        observed=None if new.observed is None else new.observed * factor,
    )


def _widened(panel: "Panel", new: "Panel") -> "Panel":
    """The panel with room for new values. Days and horizons are sorted, and others are added."""
    levels = set(panel.tree.levels)
    if new.observed is not None and panel.observed is None:
        levels.add(new.tree.levels[-1])
    if new.forecast.count():
        levels |= set(new.tree.levels)
    theirs, labels = _labels(new), {}
    for dim, index in _labels(panel).items():
        is_empty = {"horizon": not panel.experts, "vintage": not panel.regressors.size}
        has_news = {"horizon": bool(new.experts), "vintage": new.regressors.size > 0}
        if not has_news.get(dim, True):
            continue
        if is_empty.get(dim, index.empty):
            labels[dim] = theirs[dim]
        elif len(theirs[dim]):
            labels[dim] = index.union(
                theirs[dim], None if dim in is_empty or dim == "day" else False
            )
    wider = on_series(panel, panel.series.union(new.series)).reindex(**labels).on_levels(levels)

    if new.layout.has_duration and not panel.is_on_clock:
        added = new.on_levels(levels).duration.sel(day=~new.days.isin(panel.days))
        wider.duration.loc[{"day": added.indexes["day"]}] = added
    attrs = _attributes(panel.layout.attrs, new.layout.attrs)
    return replace(wider, layout=wider.layout.union(new.layout)).with_layout(attrs=attrs)


def _attributes(old: Mapping[Any, Any], new: Mapping[Any, Any]) -> dict[Any, Any]:
    """The stored attributes of each variable, with both values of each autumn's repeated hour."""
    attrs, key = {name: dict(own) for name, own in old.items()}, "repeated_periods"
    for name, given in new.items():
        if key in given:
            own = attrs.setdefault(name, {})
            own[key] = json.dumps(json.loads(own.get(key, "{}")) | json.loads(given[key]))
    return attrs


def _with_values(
    panel: "Panel", new: "Panel", overwrite: bool, ignored: dict[Hashable, pd.Index]
) -> "Panel":
    """Put in new values, for which the panel has room. Protected days are noted in `ignored`."""
    new = on_series(new, panel.series)
    exists = panel.duration.sel(day=new.days).variable > 0
    merged = panel
    if new.observed is not None:
        merged = replace(merged, observed=_with_prices(panel, new.observed.where(exists)))
    if new.regressors.size:
        merged = replace(merged, regressors=_with_regressors(panel, new.regressors, exists))
    for name in ("forecast", "quotes"):
        if (values := getattr(new, name)).size:
            values = values.where(exists) if name == "forecast" else values
            stored = getattr(merged, name)
            if not overwrite and merged.observed is not None:
                priced = merged.observed.sel(day=new.days).notnull().any("node")
                old = stored.reindex_like(values)
                protected = differs(values, old) & old.notnull() & priced
                values = values.where(~protected)
                for expert in new.experts:
                    if len(days := days_with(protected.sel(expert=expert))):
                        ignored[expert] = days.union(ignored.get(expert, days))
            changed: dict[str, Any] = {name: _overlaid(stored, values)}
            merged = replace(merged, **changed)
    if panel.errors is not None and merged.observed is not None:
        realised = merged.forecast - merged.observed
        before = np.nan if panel.observed is None else panel.forecast - panel.observed
        merged = replace(merged, errors=panel.errors.where(~differs(realised, before), realised))
    return merged


def _overlaid(old: xr.DataArray, new: xr.DataArray) -> xr.DataArray:
    """A copy of `old` with those values of `new` that differ. It has all the labels of `new`."""
    places = {dim: old.indexes[dim].get_indexer(index) for dim, index in new.indexes.items()}
    values = xr.Variable(old.dims, np.array(old.values))
    stored, given = values[places].values, new.values
    values[places] = np.where(differs(given, stored), given, stored)
    return old.copy(deep=False, data=values.values)


def _with_prices(panel: "Panel", new: xr.DataArray) -> xr.DataArray:
    """Put in new prices. The blocks of each day that they change are built from its periods."""
    old = panel.observed
    if old is None:
        old = new.reindex(day=panel.days.to_numpy()) * np.nan
    if not panel.tree.nested:
        return _overlaid(old, new)
    before = old.isel(node=panel.tree.finest)
    periods = _overlaid(before, new.isel(node=panel.tree.finest))
    built = panel.aggregate(periods)
    return old.fillna(built).where(~_unequal(before, periods).any("node"), built)


def _with_regressors(panel: "Panel", new: xr.DataArray, exists: xr.Variable) -> xr.DataArray:
    """Put in new regressors, by name. A lead that they state replaces the stored one."""
    old, new = panel.regressors, new.where(exists)
    stated = new["lead"].reset_coords(drop=True).reindex(regressor=old["regressor"].values)
    lead = stated.variable.fillna(old["lead"].variable)
    if old.chunks is None and not old.count():
        # These are the first, and may stay lazy.
        return new.reindex_like(old).assign_coords(lead=lead)
    merged = _overlaid(old, new)
    if panel.tree.nested:
        means = replace(panel.tree, aggregation="mean")
        merged = panel.aggregate(merged.isel(node=panel.tree.finest), means)
    return merged.assign_coords(lead=lead)


def _with_leads(panel: "Panel", lead: Leads | None) -> "Panel":
    if not lead:
        return panel
    if not isinstance(lead, Mapping):
        raise XthiefError(f'lead maps names to days, as in {{"wind": 1}}, and is not {show(lead)}.')
    if not panel.regressors.size:
        raise XthiefError(f"lead names {listing(lead)}, but there is no regressor.")
    places = {name: at for at, name in enumerate(panel.regressors.indexes["regressor"])}
    days = panel.regressors["lead"].values.copy()
    for name, ahead in lead.items():
        known = np.inf if ahead is None else whole_number(f"The lead of {show(name)}", ahead, 0)
        days[choose("regressor", name, places)] = known
    return replace(panel, regressors=panel.regressors.assign_coords(lead=("regressor", days)))


def _over_weekends(panel: "Panel") -> "Panel":
    """Let Friday's value of a daily regressor, such as a gas price, stand over the weekend."""
    regressors = panel.regressors
    is_dated = isinstance(panel.days, pd.DatetimeIndex) and panel.cycle == "day"
    if regressors.chunks or not regressors.size or not is_dated:
        return panel
    periods = regressors.values[..., panel.tree.finest, :]
    highest = np.fmax.reduce(periods, axis=-2)
    varying = np.nansum(highest - np.fmin.reduce(periods, axis=-2), axis=-1)
    is_daily = varying <= 1e-9 * np.nansum(np.abs(highest), axis=-1)
    given = panel.days[~np.isnan(highest).all(axis=(0, 1, 2))]
    if not is_daily.any() or given.empty:
        return panel
    # The weekend is filled as far as the day after the last price, and two days at most.
    latest = max([given[-1], *panel.layout.observed_days[-1:]])
    calendar = pd.date_range(given[0], min(latest + _DAY, given[-1] + 2 * _DAY), unit=given.unit)
    daily = pd.DataFrame(highest[is_daily].T, panel.days).reindex(calendar).to_numpy(copy=True).T
    carried = _carried(daily, calendar.day_of_week >= 5)
    if not carried.any():
        return panel
    days = calendar[carried.any(axis=0)]
    filled = np.full((*is_daily.shape, len(days)), np.nan)
    filled[is_daily] = np.where(carried, daily, np.nan)[:, carried.any(axis=0)]
    panel = panel.reindex(day=panel.days.union(days))
    values, places = np.array(panel.regressors.values), panel.days.get_indexer(days)
    filled = np.where(panel.duration.values[:, places] > 0, filled[..., None, :], np.nan)
    values[..., places] = np.where(np.isnan(filled), values[..., places], filled)
    panel = replace(panel, regressors=panel.regressors.copy(deep=False, data=values))
    return panel.with_layout(days=panel.layout.days.union(days[days > panel.layout.days[-1]]))


def _carried(daily: Floats, is_weekend: Bools) -> Bools:
    """Fill weekend gaps of series (row, day) in place, and say which.

    A gap takes the day before if the series varies, and did the same in the last two weeks.
    """
    carried = np.zeros(daily.shape, dtype=bool)
    for day in np.flatnonzero(is_weekend & np.isnan(daily).any(axis=0)):
        if day < 15:
            continue
        recent = np.sort(np.nan_to_num(daily[:, day - 15 : day], nan=np.inf))
        varies = (recent[:, 1:] != recent[:, :-1]).sum(axis=1) >= 2
        stood = np.isclose(daily[:, [day - 7, day - 14]], daily[:, [day - 8, day - 15]], rtol=1e-9)
        gap = np.isnan(daily[:, day]) & ~np.isnan(daily[:, day - 1])
        carried[:, day] = gap & varies & stood.all(axis=1)
        daily[:, day] = np.where(carried[:, day], daily[:, day - 1], daily[:, day])
    return carried
