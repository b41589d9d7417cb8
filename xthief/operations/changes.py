"""Say what an update changed in a panel, and what tomorrow still lacks."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from xthief.exceptions import show
from xthief.io.updating import FORECASTS, days_with, differs
from xthief.operations.days import clock_for, last_price
from xthief.panel import hierarchy_of


class Change(NamedTuple):
    """The days on which the prices, an expert or a regressor got new or other values."""

    name: str
    added: pd.Index
    revised: pd.Index

    def __str__(self) -> str:
        done = {"added": self.added, "revised": self.revised}
        said = [f"{verb} {span(days)}" for verb, days in done.items() if len(days)]
        return f"{self.name}: {'; '.join(said)}."


def span(days: pd.Index) -> str:
    """Name one or two days, or count more."""
    if len(days) <= 2:
        return " and ".join(map(show, days))
    return f"{len(days):,} days from {show(days[0])} to {show(days[-1])}"


def changes(before: xr.Dataset | None, after: xr.Dataset) -> Iterator[Change]:
    """Compare two packed panels."""
    earlier = {} if before is None else _by_source(before)
    for name, parts in _by_source(after).items():
        added = revised = after.indexes["day"][:0]
        for variable, new in parts.items():
            old = earlier.get(name, {}).get(variable, new.where(False))
            if "horizon" in new.dims and "horizon" not in old.dims:
                old = old.expand_dims(horizon=[1])
            old = old.reindex_like(new)
            added = added.union(days_with(new.notnull() & old.isnull()))
            revised = revised.union(days_with(differs(new, old) & old.notnull()))
        if len(added) or len(revised):
            yield Change(name, added, revised)


def _by_source(panel: xr.Dataset) -> dict[str, dict[str, xr.DataArray]]:
    """The variables of each expert, and the finest level of the prices and of each regressor."""
    tree = hierarchy_of(panel)
    # Numbers that stay with a node when the panel gains levels.
    panel = panel.reset_coords(drop=True).assign_coords(
        node=tree.level * tree.length + tree.position
    )
    finest, sources = panel.isel(node=tree.finest), dict[str, dict[str, xr.DataArray]]()
    if "observed" in panel:
        sources["Prices"] = {"observed": finest["observed"]}
    for name in panel.indexes.get("regressor", []):
        sources[f"Regressor {show(name)}"] = {"exogenous": finest["exogenous"].sel(regressor=name)}
    for name in panel.indexes.get("expert", []):
        sources[show(name)] = {v: panel[v].sel(expert=name) for v in FORECASTS if v in panel}
    return sources


def outlook(panel: xr.Dataset) -> str:
    """Which experts of a packed panel lack the day after the last price, or a part of it."""
    if "observed" not in panel or not panel["observed"].count():
        return "There are no prices yet."
    if not isinstance(panel.indexes["day"], pd.DatetimeIndex):
        return ""
    today = last_price(panel["observed"])
    tomorrow = clock_for(panel["observed"]).shift(today, 1)
    if not panel.sizes.get("expert"):
        return f"There is no forecast for {show(tomorrow)} yet."
    given = panel[[name for name in FORECASTS if name in panel]]
    given = given.isel(horizon=0) if "horizon" in given.dims else given
    missing = []
    for name in given.indexes["expert"]:
        known = given.sel(expert=name).notnull()
        if tomorrow not in given.indexes["day"] or not _any(now := known.sel(day=tomorrow)):
            missing.append(show(name))
            continue
        lacking = (known.sel(day=slice(None, today)).tail(day=7).sum("day") > 3) & ~now
        if "duration" in now.coords:
            lacking["forecast"] &= now["duration"] > 0
        missing += [f"{show(name)} (incomplete)"] if _any(lacking) else []
    if missing:
        return f"Missing for {show(tomorrow)}: {', '.join(missing)}."
    return f"Every expert has a forecast for {show(tomorrow)}."


def _any(masks: Any) -> bool:
    return any(mask.any() for mask in masks.values())
