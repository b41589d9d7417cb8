"""Products as further rows of a canonical array, after its nodes.

This form is internal. In inputs, results and files, products are separate variables along the
dimension `product`.
"""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from xthief.exceptions import XthiefError, listing
from xthief.panel.aggregation import duration_on, over_nodes
from xthief.panel.calendar import ordinals
from xthief.panel.clock import clock_of
from xthief.panel.labels import check_agreement, clean_products
from xthief.panel.packing import Labelled, duration_of, hierarchy_of, node_coords
from xthief.panel.variables import Data
from xthief.solver.hierarchy import Hierarchy


def without_products(packed: Labelled) -> Labelled:
    """The nodes alone."""
    if "product" not in packed.coords or packed["product"].dims != ("node",):
        return packed
    return packed.isel(node=slice(hierarchy_of(packed).finest.stop)).drop_vars("product")


def with_products(packed: xr.DataArray, products: Iterable[str]) -> xr.DataArray:
    """The array with rows for these products too. Those that it lacked are NaN."""
    own = hierarchy_of(packed)
    if (tree := own.with_products(products)) == own:
        return packed
    if "cycle" in packed.coords and (cycle := clock_of(packed).cycle) != "day":
        raise XthiefError(
            f"Products ({listing(tree.products)}) are blocks of a day, but the cycle is a {cycle}."
        )
    values = packed.variable.pad(node=(0, tree.size - own.size))
    values = values.chunk({"node": -1}) if values.chunks else values
    coords = {name: c.variable for name, c in packed.coords.items() if "node" not in c.dims}
    if "duration" in packed.coords:
        coords["duration"] = duration_on(tree, packed).variable.astype(np.int32)
    return xr.DataArray(values, coords | node_coords(tree), name=packed.name, attrs=packed.attrs)


def aggregated_to(packed: xr.DataArray, products: Iterable[str]) -> xr.DataArray:
    """A coherent array with rows for these products, built from its finest level."""
    extended = with_products(packed, products)
    if extended is packed:
        return packed
    tree = hierarchy_of(extended)
    finest = extended.isel(node=tree.finest)
    return extended.fillna(over_nodes(tree.aggregate, finest, duration_of(extended), tree).variable)


def on_product_rows(array: xr.DataArray, tree: Hierarchy) -> xr.DataArray:
    """Turn the dimension `product` into the unlabelled rows of a hierarchy, NaN at its nodes."""
    rows = array.reindex(product=list(tree.products)).drop_vars("product").rename(product="node")
    rows = rows.pad(node=(tree.finest.stop, 0))
    return rows.chunk(node=-1) if rows.chunks else rows


def products_of(data: Data, products: xr.DataArray | None) -> xr.DataArray | None:
    """The product forecasts that were passed, or else those of the Dataset."""
    if products is None and isinstance(data, xr.Dataset):
        return data.get("product_forecast")
    return products


def add_product_forecasts(forecast: xr.DataArray, products: xr.DataArray | None) -> xr.DataArray:
    """Give a canonical forecast the experts and rows of product forecasts (expert, product, day).

    A product that equals a node takes that node's place, unless the expert gives another value
    for the node as well.
    """
    if products is None:
        return forecast
    products = clean_products(products, "products")
    check_agreement(products, "products", forecast, "the forecast")
    if "expert" in products.coords and "expert" not in products.dims:
        products = products.expand_dims("expert")
    dims = set(forecast.dims) - {"node"} | {"product"}
    if set(products.dims) != dims or "expert" not in products.indexes:
        raise XthiefError(
            f"products has the dimensions {listing(products.dims)}, but needs "
            f"{listing(sorted(map(str, dims)))}, with labels. "
            'Add what it lacks, as in .expand_dims(expert=["broker"]).'
        )
    ordinals(forecast.indexes["day"], products.indexes["day"])
    experts = forecast.indexes["expert"].union(products.indexes["expert"], sort=False)
    forecast = with_products(forecast.reindex(expert=experts), products.indexes["product"])
    shared = {dim: index for dim, index in forecast.indexes.items() if dim in products.indexes}
    for dim, index in shared.items():
        if products.indexes[dim].intersection(index).empty:
            raise XthiefError(
                f"products is for {dim} {listing(products.indexes[dim], 3)}, but the forecast for "
                f"{listing(index, 3)}. Correct the labels."
            )
    tree = hierarchy_of(forecast)
    rows = forecast.variable.fillna(on_product_rows(products.reindex(shared), tree).variable)

    partner = np.arange(tree.size)
    for row in range(tree.finest.stop, tree.size):
        if (node := tree.equal_node(row)) is not None and partner[node] == node:
            partner[node], partner[row] = row, node
    if (partner != np.arange(tree.size)).any():
        other, is_node = rows.isel(node=partner), xr.Variable("node", tree.position > 0)
        moved = ~is_node & xr.Variable("node", partner != np.arange(tree.size))
        rows = rows.fillna(other.where(is_node)).where(
            ~(moved & (other.isnull() | (other == rows)))
        )
    rows = rows.transpose(*forecast.dims)
    return forecast.copy(data=(rows.chunk({"node": -1}) if rows.chunks else rows).data)


def split_products(packed: xr.Dataset) -> xr.Dataset:
    """Move the product rows of each variable `x` to a variable `product_x` along `product`."""
    if not (tree := hierarchy_of(packed)).products:
        return packed
    rows = {
        f"product_{name}": array.variable.isel(node=slice(tree.finest.stop, None))
        for name, array in packed.data_vars.items()
        if "node" in array.dims
    }
    products = xr.Dataset(rows).rename(node="product").assign_coords(product=list(tree.products))
    return without_products(packed).merge(products, compat="override")
