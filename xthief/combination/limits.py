"""Bounds and fixed values: match them to the nodes and days of a panel, and enforce them."""

from collections.abc import Hashable, Iterable
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats, alike
from xthief.exceptions import XthiefError, listing, show
from xthief.panel import Chunk, Panel, Settings, ordinals
from xthief.panel.labels import check_agreement, clean_labels, clean_products, node_labels
from xthief.solver.columns import Columns
from xthief.solver.constraints import InfeasibleError, constrain
from xthief.solver.hierarchy import Hierarchy

# Each case that is moved needs a matrix like S. They are taken until those hold so many values.
_VALUES_AT_ONCE = 2**21


def limited_products(settings: Settings) -> list[str]:
    """The products that have a bound or a fixed value."""
    on_products = [limit["product"] for limit in settings.further if "product" in limit.coords]
    return [str(label) for labels in on_products for label in np.atleast_1d(labels.values)]


def align_limits(
    panel: Panel, settings: Settings, days: pd.Index, zones: xr.DataArray | None = None
) -> dict[str, xr.DataArray]:
    """`lower`, `upper` and `fixed` as (series, [horizon,] [zone,] node, day), for `map_days`.

    NaN means no limit, and `series` and `day` have length 1 where a limit is the same for all. The
    result is empty without limits. The panel must have rows for the `limited_products`. `zones` is
    the summing matrix, if they add up.
    """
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


def _match(
    limit: Any, key: str, panel: Panel, days: pd.Index, zones: xr.DataArray | None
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
    aligned = panel.align(limit, name)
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
    if level.min() < level.max() == position.max() < tree.length:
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


class Limits:
    """The bounds and fixed values of a chunk, each of shape (series, target, day)."""

    def __init__(
        self,
        columns: Columns,
        chunk: Chunk,
        duration: Floats,
        lower: Floats,
        upper: Floats,
        fixed: Floats,
    ) -> None:
        self._columns, self._chunk, self._duration = columns, chunk, duration.T
        shape = (len(chunk.series), columns.targets, len(chunk.days))
        lower, upper, fixed = (limit.reshape(shape) for limit in (lower, upper, fixed))
        self._stated = {"at least": lower, "at most": upper, "fixed at": fixed}
        self.lower, self.upper = np.fmax(lower, fixed), np.fmin(upper, fixed)
        impossible = (self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)
        if impossible.any():
            series, day, target = np.argwhere(impossible.mT)[0]
            raise self._refusal(series, day, [target])

    def enforce(
        self, values: Floats, series: Any, day: Any, factor: Floats | None = None
    ) -> Floats:
        """Move the forecasts (..., target) that break a limit to their optimum. See `constrain`.

        The places `series` and `day`, and the matrices `factor`, broadcast to their leading axes.
        """
        lower, upper = self.lower[series, :, day], self.upper[series, :, day]
        broken = ((values < lower) | (values > upper)).any(axis=-1)
        if not broken.any():
            return values
        series, day = (np.broadcast_to(place, broken.shape) for place in (series, day))
        if factor is not None:
            factor = np.broadcast_to(factor, broken.shape + factor.shape[-2:])
        held, places = values.copy(), np.argwhere(broken)
        for cases in alike(self._duration[day[broken]]):
            summing = self._columns.summing(self._duration[day[broken][cases[:1]]])[0]
            step = max(_VALUES_AT_ONCE // summing.size, 1)
            for first in range(0, len(cases), step):
                at = tuple(places[cases[first : first + step]].T)
                own = None if factor is None else factor[at]
                limits = self.lower[series[at], :, day[at]], self.upper[series[at], :, day[at]]
                try:
                    held[at] = constrain(values[at], summing, own, *limits)
                except InfeasibleError as error:
                    case = error.case
                    raise self._refusal(series[at][case], day[at][case], error.targets) from None
        return held

    def _refusal(self, series: int, day: int, targets: Iterable[int]) -> XthiefError:
        tree, zones, limits = self._columns.tree, self._columns.zones, []
        for target in targets:
            zone, node = divmod(target, tree.size)
            place = "" if zones[zone] is None else f"zone {show(zones[zone])}, "
            stated = {kind: limit[series, target, day] for kind, limit in self._stated.items()}
            kinds = [
                f"{kind} {limit:.12g}" for kind, limit in stated.items() if not np.isnan(limit)
            ]
            limits.append(f"{place}{tree.describe(node)} {' and '.join(kinds)}")
        more = f"; and {len(limits) - 4} more" if len(limits) > 4 else ""
        return self._chunk.error(
            series,
            f"The constraints of day {show(self._chunk.days[day])} are infeasible. These "
            f"contradict each other: {'; '.join(limits[:4])}{more}. Relax the bounds or the "
            "fixed values.",
        )
