"""Check the user's bounds and fixed values, and match them to the nodes and days of a panel.

Unlike a forecast, a limit may name only some nodes, and it holds along the dimensions it lacks.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import reduce
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, listing
from xthief.panel.calendar import ordinals, windows
from xthief.panel.labels import check_agreement, clean_labels, clean_products, node_labels
from xthief.panel.settings import Settings
from xthief.solver.hierarchy import Hierarchy

if TYPE_CHECKING:
    from xthief.panel.panel import Panel


def aligned_limits(
    panel: "Panel", settings: Settings, days: pd.Index, zones: xr.DataArray | None
) -> dict[str, xr.DataArray]:
    """See `Panel.limits`."""
    if not any(settings.limits.values()):
        return {}
    aligned = {}
    for key, parts in settings.limits.items():
        matched = [_match(part, key, panel, days, zones) for part in parts or [None]]
        limit = reduce(xr.DataArray.fillna, matched)
        limit = limit.expand_dims([dim for dim in ("series", "day") if dim not in limit.dims])
        aligned[key] = limit.transpose(
            "series", "horizon", ..., "node", "day", missing_dims="ignore"
        )
    return aligned


def never_negative(panel: "Panel", settings: Settings, days: pd.Index) -> xr.Variable:
    """(series, day): whether a series is a sum that was not negative before the day's origin.

    Without observations, the forecasts say so.
    """
    is_sum = panel.tree.aggregation == "sum"
    if panel.observed is None:
        is_negative = (panel.forecast.sel(day=days) < 0).any(["horizon", "expert", "node"])
        return ~is_negative.variable & is_sum
    was_negative = (panel.observed < 0).any("node").cumsum("day").variable > 0
    known = windows(days, panel.days, window=None, gap=settings.gap_at(max(panel.horizons))).stop
    return ~was_negative.isel(day=known - 1) & xr.Variable("day", known > 0) & is_sum


def limits_or_floors(
    panel: "Panel", settings: Settings, days: pd.Index, zones: xr.DataArray | None = None
) -> dict[str, xr.DataArray]:
    """The stated limits. Without any, amounts that are `never_negative` stay at zero or above."""
    if any(settings.limits.values()) or settings.zones or not panel.has_amounts:
        return aligned_limits(panel, settings, days, zones)
    limits = aligned_limits(panel, replace(settings, bounds=(0, None)), days, None)
    applies = xr.DataArray(never_negative(panel, settings, days), {"day": days})
    lower = limits["lower"].squeeze(["series", "day"], drop=True).where(applies)
    return limits | {"lower": lower.transpose("series", "node", "day")}


def _match(
    limit: Any, key: str, panel: "Panel", days: pd.Index, zones: xr.DataArray | None
) -> xr.DataArray:
    name = key if key == "fixed" else f"The {key} bound"
    strict = key == "fixed" and limit is not None
    if limit is None or isinstance(limit, Real):
        limit = xr.DataArray(np.nan if limit is None else float(limit))
    if not isinstance(limit, xr.DataArray):
        raise XthiefError(f"{name} must be a number or a DataArray, not {type(limit).__name__}.")
    if "expert" in limit.dims:
        raise XthiefError(f'{name} has the dimension "expert", but limits hold for all experts.')
    labels: dict[Hashable, pd.Index] = {dim: panel.series.index(dim) for dim in panel.series.sizes}
    labels["day"] = days
    if zones is not None:
        labels["zone"] = panel.forecast.indexes["zone"]

    # A Dataset gives its scalar coordinates to all its variables, so a dimension decides.
    on_nodes = {"level", "position", "node"} & set(limit.dims) or "product" not in limit.coords
    places = ["level", "position"] if on_nodes else ["product"]
    places += [dim for dim in ("day", "zone") if dim in labels]
    scalars = [dim for dim in places if dim in limit.coords and not limit[dim].ndim]
    limit = limit.drop_vars("duration", errors="ignore").expand_dims(scalars)
    if on_nodes:
        limit = _on_nodes(limit, name, panel.tree, strict=strict)
    else:
        limit = panel.product_rows(clean_products(limit, name, needs_day=False))
    check_agreement(limit, name, panel.description, "the forecast")

    for dim in labels.keys() & set(limit.dims):
        if dim in panel.series.coords or dim not in panel.series.sizes:
            limit = _on_labels(limit, name, dim, labels[dim])
    if zones is not None and "zone" not in limit.dims:
        if strict:
            raise XthiefError("fixed must say which zones it fixes: use .assign_coords(zone=...).")
        is_leaf = labels["zone"].isin(zones.indexes["leaf_zone"])
        limit = limit.where(xr.DataArray(is_leaf, {"zone": labels["zone"]}))
    aligned = panel.align(limit, name, nodes=False)
    return aligned if set(limit.dims) & set(panel.series.sizes) else aligned.isel(series=0)


def _on_labels(limit: xr.DataArray, name: str, dim: Hashable, wanted: pd.Index) -> xr.DataArray:
    """Reindex by label. Limits may cover more days than the forecast, but not other zones."""
    if dim not in limit.indexes:
        raise XthiefError(f'{name} has no labels along "{dim}". Use .assign_coords({dim}=...).')
    own = limit.indexes[dim]
    strays = own.difference(wanted)
    if dim == "day":
        ordinals(wanted, own)
    if len(strays) == len(own) or (len(strays) and dim != "day"):
        raise XthiefError(
            f"{name} is for {dim} {listing(strays)}, but the result is for {listing(wanted)}. "
            "Correct the labels."
        )
    return limit if own.equals(wanted) else limit.reindex({dim: wanted})


def _on_nodes(limit: xr.DataArray, name: str, tree: Hierarchy, *, strict: bool) -> xr.DataArray:
    """Look each node up. No `level` means the finest one, and no `position` means all of them."""
    if "node" not in limit.dims:
        if "level" not in limit.dims:
            limit = limit.expand_dims(level=[1 if "position" in limit.dims else tree.levels[-1]])
        if "position" not in limit.dims:
            limit = limit.expand_dims(position=np.arange(1, tree.length + 1))
    limit = clean_labels(limit, name, needs_day=False).astype(float)
    level, position = node_labels(limit, name)
    is_whole_cycle = len(set(level)) > 1 and level.max() == position.max()
    if is_whole_cycle and level.max() < tree.length:
        raise XthiefError(
            f"{name} looks like a whole cycle of {level.max()} periods, but the forecast has "
            f"{tree.length}. Count its levels in the forecast's periods. If they are so counted, "
            f"say so with .reindex(position=range(1, {tree.length + 1}))."
        )
    if (strays := np.setdiff1d(level, tree.levels)).size or position.max() > tree.length:
        fault = f"level {listing(strays)}" if strays.size else f"position {position.max()}"
        raise XthiefError(
            f"{name} has {fault}, but the forecast has the levels {listing(tree.levels, 30)} and "
            f"{tree.length} positions. Correct the label, or add the level by .reindex(level=...)."
        )
    if "node" in limit.dims:
        nodes = pd.MultiIndex.from_arrays([level, position])
        if nodes.has_duplicates:
            raise XthiefError(f"{name} repeats the node {nodes[nodes.duplicated()][0]}.")
        at = {"node": nodes.get_indexer(pd.MultiIndex.from_arrays([tree.level, tree.position]))}
    else:
        at = {
            "level": pd.Index(level).get_indexer(tree.level),
            "position": pd.Index(position).get_indexer(tree.position),
        }
        if strict and limit.chunks is None:
            _refuse_padding(limit.assign_coords(level=level, position=position), tree.length)
    picked = limit.drop_vars(["level", "position", "node"], errors="ignore").isel(
        {dim: xr.Variable("node", np.maximum(index, 0)) for dim, index in at.items()}
    )
    return picked.where(xr.Variable("node", np.min(list(at.values()), axis=0) >= 0))


def _refuse_padding(fixed: xr.DataArray, length: int) -> None:
    """A value in the padding would be lost, unless it was only broadcast from the first block."""
    padding = fixed["level"] * fixed["position"] > length
    first = fixed.where(~padding).isel(position=0, drop=True)
    lost = (fixed.notnull() & padding & (fixed != first)).transpose("level", "position", ...)
    if lost.any():
        row, column = np.argwhere(lost.values)[0][:2]
        raise XthiefError(
            f"fixed has a value at level {int(fixed.level[row])}, position "
            f"{int(fixed.position[column])}, which is padding. Positions count a level's blocks."
        )
