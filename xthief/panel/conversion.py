"""Convert whole arrays and datasets between the padded and the packed layout."""

from typing import Any

import xarray as xr

from xthief.panel.aggregation import aggregate
from xthief.panel.packing import Labelled, canonical, padded


def pack(data: Labelled) -> Labelled:
    """Replace the dimensions `level` and `position` by one dimension `node`, without padding.

    Nodes run from coarse to fine, with `level` and `position` as plain coordinates, and
    `duration` counts the periods of each node. In a Dataset, a variable given at the finest
    level alone is aggregated.

    Examples
    --------
    >>> import xarray as xr, xthief
    >>> packed = xr.DataArray([10, 20], dims="position").thief.aggregate().thief.pack()
    >>> packed.values, packed.level.values
    (array([15., 10., 20.]), array([2, 1, 1]))
    """
    if isinstance(data, xr.DataArray):
        packed = canonical(data, str(data.name or "The data"), needs_day=False)
        return packed if "day" in data.dims or "day" not in packed.dims else packed.squeeze("day")
    variables = {}
    for name, array in data.data_vars.items():
        if "position" in array.dims and "level" in data.dims and "level" not in array.dims:
            # The blocks of regressors are means, also in a panel of sums.
            kind: Any = "mean" if "regressor" in array.dims else None
            built = aggregate(array, levels=data["level"].values, aggregation=kind)
            own = array.coords.get("aggregation", built["aggregation"]).variable
            array = built.assign_coords(aggregation=own).assign_attrs(array.attrs)
        variables[name] = pack(array) if {"position", "node"} & set(array.dims) else array
    return xr.Dataset(variables, attrs=data.attrs)


def unpack(data: Labelled) -> Labelled:
    """Replace the dimension `node` by `level` and `position`, padded with NaN."""
    return padded(pack(data))
