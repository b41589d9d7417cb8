"""Bounds and fixed values: match them to the nodes and days of a forecast, and enforce them."""

from collections.abc import Hashable
from functools import reduce
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats, Ints
from xthief.exceptions import XthiefError, listing, show
from xthief.panel import Data, hierarchy_of, ordinals
from xthief.panel.labels import check_agreement, clean_labels, clean_products, node_labels
from xthief.panel.product_rows import on_product_rows
from xthief.solver.columns import Columns
from xthief.solver.constraints import InfeasibleError, constrain

Limit: TypeAlias = float | Data | None
Bounds: TypeAlias = tuple[Limit, Limit]


def align_limits(
    like: xr.DataArray,
    bounds: Bounds | None = None,
    fixed: Data | None = None,
    zones: xr.DataArray | None = None,
) -> dict[str, xr.DataArray]:
    """The arrays `lower`, `upper` and `fixed` on the rows and days of a canonical forecast.

    NaN means no limit. The result is empty without limits, and otherwise has all three. `like`
    must have rows for the `limited_products`. `zones` is the summing matrix across zones, if they
    are combined in one step.
    """
    stated = _stated(bounds, fixed)
    if not any(stated.values()):
        return {}
    return {
        key: reduce(xr.DataArray.fillna, [_match(x, key, like, zones) for x in parts or [None]])
        for key, parts in stated.items()
    }


def limited_products(bounds: Bounds | None, fixed: Data | None) -> list[str]:
    """The products that have a bound or a fixed value."""
    parts = [part for parts in _stated(bounds, fixed).values() for part in parts]
    on_products = [part for part in parts if "product" in getattr(part, "coords", ())]
    return [str(label) for part in on_products for label in np.atleast_1d(part["product"].values)]


def _stated(bounds: Bounds | None, fixed: Data | None) -> dict[str, list[Any]]:
    """Each kind of limit as a list: a Dataset may hold one array for nodes and one for products."""
    if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise XthiefError("bounds must be a pair (lower, upper), with None for a side left open.")
    lower, upper = bounds or (None, None)
    if isinstance(lower, Real) and isinstance(upper, Real) and lower > upper:
        raise XthiefError(f"The lower bound {lower} is above the upper bound {upper}. Swap them.")
    stated: dict[str, list[Any]] = {
        key: [*x.data_vars.values()] if isinstance(x, xr.Dataset) else [] if x is None else [x]
        for key, x in {"lower": lower, "upper": upper, "fixed": fixed}.items()
    }
    for part in stated["fixed"]:
        if not {"level", "position", "product"} & {
            *getattr(part, "coords", ()),
            *getattr(part, "dims", ()),
        }:
            raise XthiefError(
                "fixed must be a DataArray that says which nodes it fixes, with NaN elsewhere. For "
                'a baseload, use prices.assign_coords(level=24) or .assign_coords(product="base").'
            )
    return stated


def _match(limit: Any, key: str, like: xr.DataArray, zones: xr.DataArray | None) -> xr.DataArray:
    name = key if key == "fixed" else f"The {key} bound"
    strict = key == "fixed" and limit is not None
    if limit is None or isinstance(limit, Real):
        limit = xr.DataArray(np.nan if limit is None else float(limit))
    if not isinstance(limit, xr.DataArray):
        raise XthiefError(f"{name} must be a number or a DataArray, not {type(limit).__name__}.")
    limit = limit.drop_vars("duration", errors="ignore")
    # A Dataset gives its scalar coordinates to all its variables, so a dimension decides.
    on_nodes = {"level", "position", "node"} & set(limit.dims) or "product" not in limit.coords
    labels = [
        *(("level", "position") if on_nodes else ("product",)),
        "day",
        *{"zone"} & set(like.dims),
    ]
    limit = limit.expand_dims(
        [dim for dim in labels if dim in limit.coords and not limit[dim].ndim]
    )
    if on_nodes:
        limit = _on_nodes(limit, name, like, strict=strict)
    else:
        check_agreement(limit, name, like, "the forecast")
        limit = on_product_rows(clean_products(limit, name, needs_day=False), hierarchy_of(like))

    if "expert" in limit.dims:
        raise XthiefError(f'{name} has the dimension "expert", but limits hold for all experts.')
    for dim in set(limit.dims) & set(like.dims) - {"node"}:
        limit = _on_labels(limit, name, dim, like.get_index(dim))
    if zones is not None and "zone" not in limit.dims:
        if strict:
            raise XthiefError("fixed must say which zones it fixes: use .assign_coords(zone=...).")
        limit = limit.where(zones["zone"].isin(zones["leaf_zone"]))
    if "day" not in limit.dims:
        limit = limit.expand_dims(day=like.indexes["day"])
    return limit.reset_coords(drop=True)


def _on_labels(limit: xr.DataArray, name: str, dim: Hashable, wanted: pd.Index) -> xr.DataArray:
    """Reindex by label. Limits may cover more days than the forecast, but not other zones."""
    if dim not in limit.indexes:
        raise XthiefError(f'{name} has no labels along "{dim}". Use .assign_coords({dim}=...).')
    own = limit.indexes[dim]
    strays = own.difference(wanted)
    if dim == "day":
        ordinals(wanted, own)
    if len(strays) > (len(own) - 1 if dim == "day" else 0):
        raise XthiefError(
            f"{name} is for {dim} {listing(strays)}, but the result is for {listing(wanted)}. "
            "Correct the labels."
        )
    return limit if own.equals(wanted) else limit.reindex({dim: wanted})


def _on_nodes(limit: xr.DataArray, name: str, like: xr.DataArray, *, strict: bool) -> xr.DataArray:
    """Look each node up. No `level` means the finest one, and no `position` means all of them."""
    tree = hierarchy_of(like)
    if "node" not in limit.dims:
        if "level" not in limit.dims:
            limit = limit.expand_dims(level=[1 if "position" in limit.dims else tree.levels[-1]])
        if "position" not in limit.dims:
            limit = limit.expand_dims(position=np.arange(1, tree.length + 1))
    limit = clean_labels(limit, name, needs_day=False).astype(float)
    check_agreement(limit, name, like, "the forecast")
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
    """The bounds and fixed values of a chunk of days, each of shape ([zone,] node, day)."""

    def __init__(
        self, columns: Columns, days: Any, lower: Floats, upper: Floats, fixed: Floats
    ) -> None:
        self._columns, self._days = columns, days
        self._stated = [limit.reshape(columns.targets, -1) for limit in (lower, upper, fixed)]
        lower, upper, fixed = self._stated
        self.lower, self.upper = np.fmax(lower, fixed), np.fmin(upper, fixed)
        impossible = (self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)
        if impossible.any():
            day, target = np.argwhere(impossible.T)[0]
            raise self._refusal(day, [target])

    def enforce(self, values: Floats, day: int, summing: Floats, factor: Floats | None) -> Floats:
        """The constrained optimum on one day. See `constrain`."""
        lower, upper = self.lower[:, day], self.upper[:, day]
        if not ((values < lower) | (values > upper)).any():
            return values
        try:
            return constrain(values, summing, factor, lower, upper)
        except InfeasibleError as error:
            raise self._refusal(day, error.targets) from None

    def enforce_runs(self, result: Floats, days: Ints, summing: Floats, factor: Floats) -> None:
        """`enforce` in place on a result (day, target), for the days (run, k) of a batch."""
        for run, members in enumerate(days):
            for day in range(members[0], members[-1] + 1):
                result[day] = self.enforce(
                    result[day], day, summing[run % len(summing)], factor[run]
                )

    def _refusal(self, day: int, targets: Any) -> XthiefError:
        tree, zones, limits = self._columns.tree, self._columns.zones, []
        for target in targets:
            zone, node = divmod(target, tree.size)
            place = "" if zones[zone] is None else f"zone {show(zones[zone])}, "
            kinds = [
                f"{kind} {limit[target, day]:.12g}"
                for kind, limit in zip(
                    ("at least", "at most", "fixed at"), self._stated, strict=True
                )
                if not np.isnan(limit[target, day])
            ]
            place += tree.describe(node)
            limits.append(f"{place} {' and '.join(kinds)}")
        more = f"; and {len(limits) - 4} more" if len(limits) > 4 else ""
        return XthiefError(
            f"The constraints of day {show(self._days[day])} are infeasible. These contradict "
            f"each other: {'; '.join(limits[:4])}{more}. Relax the bounds or the fixed values."
        )
