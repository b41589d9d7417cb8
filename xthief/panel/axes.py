"""Put a `Panel` on other axes: other days, series or levels, or further rows for products."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, listing
from xthief.panel.aggregation import duration_from, over_nodes
from xthief.panel.layout import SeriesLabels
from xthief.solver.hierarchy import Hierarchy

if TYPE_CHECKING:
    from xthief.panel.panel import Panel

P = TypeVar("P", bound="Panel")


def reindex(panel: P, labels: Mapping[str, pd.Index]) -> P:
    """See `Panel.reindex`."""
    arrays: dict[str, Any] = panel.arrays
    for name, array in arrays.items():
        own = {**labels, "horizon": labels.get("vintage")} if name == "regressors" else labels
        arrays[name] = reindexed(array, own)
    duration = arrays["duration"].values
    if (new := np.isnan(duration[0])).any():
        duration[:, new] = panel.tree.level[:, None]
        if panel.is_on_clock:
            periods = panel.clock.periods(labels["day"][new])
            duration[:, new] = panel.tree.node_duration(periods.duration)
    return replace(panel, **arrays)


def reindexed(array: xr.DataArray, labels: Mapping[str, pd.Index | None]) -> xr.DataArray:
    """Reindex along those of the dimensions that the array has, where its labels differ."""
    changed = {
        dim: index.to_numpy()
        for dim, index in labels.items()
        if index is not None and dim in array.indexes and not array.indexes[dim].equals(index)
    }
    return array.reindex(changed) if changed else array


def on_series(panel: P, series: SeriesLabels) -> P:
    """A panel with these series: NaN for those it lacks, and copies along a dimension it lacks."""
    rows = panel.series.rows_for(series)
    if not np.array_equal(rows, np.arange(len(panel.series))):
        known = xr.Variable("series", rows >= 0)
        panel = panel.map(lambda x: x[rows] if known.all() else x[rows].where(known))
    return panel.with_layout(series=series)


def along_zone(panel: P) -> P:
    """A panel of one series with its scalar coordinate `zone` as a dimension, if it has that."""
    coords = dict(panel.layout.coords)
    if panel.series.sizes or "zone" not in coords:
        return panel
    zone = xr.IndexVariable("zone", coords.pop("zone").values[None])
    series = replace(panel.series, sizes={"zone": 1}, coords={"zone": zone})
    return panel.with_layout(series=series, coords=coords)


def on_levels(panel: P, levels: Iterable[int] | None) -> P:
    """See `Panel.on_levels`."""
    own = panel.tree
    if (tree := Hierarchy.of(own.length, levels, own.aggregation)) == own:
        return panel
    duration = duration_from(own, panel.duration.values, tree)
    stated = panel.duration.values[np.isin(own.level, tree.levels)]
    duration[np.isin(tree.level, own.levels)] = stated

    def built(array: xr.DataArray, aggregation: str) -> xr.DataArray:
        base = own.levels[-1]
        new = [level for level in tree.levels if level not in own.levels and level % base == 0]
        if not (new and array.size):
            return placed(array, own, tree)
        blocks = Hierarchy.of(own.length, [*new, base], aggregation)
        lengths = xr.Variable(("node", "day"), duration_from(own, panel.duration.values, blocks))
        values = over_nodes(
            blocks.aggregate, array.variable.isel(node=own.finest), lengths, blocks.size
        )
        complete = placed(xr.DataArray(values, array.coords, attrs=array.attrs), blocks, tree)
        if len(own.levels) == 1:
            return complete
        return placed(array, own, tree).fillna(complete.variable)

    return replace(
        panel,
        tree=tree,
        duration=xr.DataArray(duration, panel.duration.coords, panel.duration.dims),
        forecast=placed(panel.forecast, own, tree),
        observed=None if panel.observed is None else built(panel.observed, own.aggregation),
        errors=None if panel.errors is None else placed(panel.errors, own, tree),
        regressors=built(panel.regressors, "mean"),
    )


def placed(array: xr.DataArray, own: Hierarchy, tree: Hierarchy) -> xr.DataArray:
    """Move an array from its `own` nodes to those of `tree`, with NaN for the levels it lacks."""
    if own.levels == tree.levels and own.size == tree.size:
        return array
    has = np.isin(tree.level, own.levels)
    rows = np.zeros(tree.size, dtype=int)
    rows[has] = np.flatnonzero(np.isin(own.level, tree.levels))
    array = array.isel(node=rows)
    if has.all() or not array.size:
        return array
    return array.where(xr.Variable("node", has))


def with_product_rows(panel: P, products: Iterable[str]) -> P:
    """See `Panel.with_product_rows`."""
    tree = panel.tree.with_products([*panel.quotes.indexes["product"], *products])
    if tree == panel.tree:
        return panel
    if panel.cycle != "day":
        raise XthiefError(
            f"Products ({listing(tree.products)}) are blocks of a day, but the cycle is a "
            f"{panel.cycle}."
        )
    extended = replace(
        panel.map(lambda x: _with_rows(x, tree.size)),
        tree=tree,
        duration=panel.duration.pad(node=(0, tree.size - panel.tree.size)).copy(
            data=duration_from(panel.tree, panel.duration.values, tree)
        ),
        quotes=panel.quotes.isel(product=slice(0)),
    )
    observed, errors = extended.observed, extended.errors
    if observed is not None:
        observed = observed.fillna(extended.aggregate(observed.isel(node=tree.finest)))
    if not panel.quotes.sizes["product"]:
        return replace(extended, observed=observed)
    quoted = extended.product_rows(panel.quotes)
    if errors is not None:
        if observed is None or "lag" in errors.dims:
            raise XthiefError(
                "The errors of products are forecast - observed on past days. Pass observed=, "
                "and no in-sample errors (with a dimension lag)."
            )
        own = _onto_equal_nodes(quoted, tree) - observed
        errors = errors.fillna(own.reindex(day=errors.indexes["day"]))
    forecast = _onto_equal_nodes(extended.forecast.fillna(quoted), tree)
    return replace(extended, forecast=forecast, observed=observed, errors=errors)


def _with_rows(array: xr.DataArray, size: int) -> xr.DataArray:
    """Pad the nodes with rows of NaN."""
    if "node" not in array.dims:
        return array
    longer = array.pad(node=(0, size - array.sizes["node"]))
    return longer.chunk(node=-1) if longer.chunks else longer


def _onto_equal_nodes(rows: xr.DataArray, tree: Hierarchy) -> xr.DataArray:
    """Move each product that equals a node to that node, unless it has another value."""
    partner = np.arange(tree.size)
    for row in range(tree.finest.stop, tree.size):
        if (node := tree.equal_node(row)) is not None and partner[node] == node:
            partner[node], partner[row] = row, node
    paired = xr.Variable("node", partner != np.arange(tree.size))
    if paired.any():
        other, is_node = rows.isel(node=partner), xr.Variable("node", tree.position > 0)
        moved = (other.isnull() | (other == rows)) & paired & ~is_node
        rows = rows.fillna(other.where(is_node)).where(~moved)
    return rows.chunk(node=-1) if rows.chunks else rows
