"""The calls on single arrays: build the levels, check that they add up, pack and unpack."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xthief.arrays import Floats
from xthief.exceptions import XthiefError, listing
from xthief.panel.kernels import map_kernel
from xthief.panel.memory import check_memory
from xthief.panel.packing import (
    Labelled,
    canonical,
    duration_of,
    hierarchy_of,
    node_coords,
    padded,
    restore_layout,
    with_attributes,
    with_variables,
)
from xthief.solver.hierarchy import Aggregation, Hierarchy


def hierarchy(
    length: int, *, levels: Iterable[int] | None = None, aggregation: Aggregation = "mean"
) -> xr.Dataset:
    """The matrices S, A and C of a temporal hierarchy, as labelled arrays.

    A coherent vector z satisfies z = S y and C z = 0, where y is its finest level,
    S = [A; I] and C = [I, -A] (Athanasopoulos, Hyndman, Kourentzes and Petropoulos 2017).

    Parameters
    ----------
    length
        The number of periods in a cycle, m.
    levels
        Block lengths that divide m. The default is all of them.
    aggregation
        "mean" for prices, "sum" for energy.

    Returns
    -------
    Dataset
        ``summing_matrix(node, period)``, ``aggregation_matrix(upper, period)`` and
        ``constraint_matrix(upper, node)``. `period` is the first period of each finest block.
        Where no level divides all others there is no A, and C is an orthonormal basis.

    Examples
    --------
    >>> import xthief
    >>> xthief.hierarchy(4, aggregation="sum")["aggregation_matrix"].values
    array([[1., 1., 1., 1.],
           [1., 1., 0., 0.],
           [0., 0., 1., 1.]])
    """
    tree = Hierarchy.of(length, levels, aggregation)
    check_memory(3 * tree.size**2, f"A hierarchy of {tree.size:,} nodes", "Use a shorter cycle.")
    summing = tree.summing()
    matrices = xr.Dataset(
        {"summing_matrix": (("node", "period"), summing)},
        {**node_coords(tree), "period": tree.edges[:-1] + 1},
    )
    if not tree.nested:
        from scipy.linalg import null_space

        return matrices.assign(constraint_matrix=(("upper", "node"), null_space(summing.T).T))
    upper = tree.finest.start
    return matrices.assign(
        aggregation_matrix=(("upper", "period"), summing[:upper]),
        constraint_matrix=(("upper", "node"), np.hstack([np.eye(upper), -summing[:upper]])),
    ).assign_coords(
        upper_level=("upper", tree.level[:upper]), upper_position=("upper", tree.position[:upper])
    )


def over_nodes(
    kernel: Callable[..., Floats], values: xr.Variable, duration: xr.Variable, size: int
) -> xr.Variable:
    """Apply ``kernel(values, duration)``, with nodes on the last axis, to get `size` nodes."""
    built = map_kernel(kernel, values, duration, along=2 * [["node"]], to=[["node"]], node=size)
    return built.transpose(*values.dims)


def rebuilt(
    kernel: Callable[..., Floats], packed: xr.DataArray, duration: xr.DataArray, tree: Hierarchy
) -> xr.DataArray:
    """`over_nodes` for a canonical array, which gets the nodes of `tree`."""
    values = over_nodes(kernel, packed.variable, duration.variable, tree.size)
    coords = {name: x for name, x in packed.coords.variables.items() if "node" not in x.dims}
    if "duration" in packed.coords:
        coords["duration"] = duration.variable.astype(np.int32)
    return xr.DataArray(values, coords | node_coords(tree), name=packed.name, attrs=packed.attrs)


def built_levels(own: Hierarchy, levels: Iterable[int] | None, name: str) -> tuple[int, ...]:
    """Levels to build from the finest: those given, or its own if it has several, or else all."""
    base = own.levels[-1]
    if levels is None and len(own.levels) == 1:
        return tuple(k for k in Hierarchy.of(own.length).levels if k % base == 0)
    wanted = own.levels if levels is None else Hierarchy.of(own.length, levels).levels
    if strays := [k for k in wanted if k % base]:
        raise XthiefError(
            f"Level {listing(strays)} cannot be built from level {base}, the finest in {name}. "
            "Give it at level 1."
        )
    return wanted


def with_levels(
    packed: xr.DataArray, name: str, levels: Iterable[int]
) -> tuple[Hierarchy, xr.DataArray]:
    """The hierarchy that adds `levels` to those of an array, and its durations."""
    own = hierarchy_of(packed)
    tree = Hierarchy.of(own.length, [*own.levels, *levels], own.aggregation)
    built_levels(own, tree.levels, name)
    duration = duration_of(packed)
    return tree, xr.DataArray(duration_from(own, duration.values, tree), dims=duration.dims)


def from_finest(packed: xr.DataArray, name: str, levels: Iterable[int]) -> xr.DataArray:
    """Build these levels of a canonical array from its finest."""
    finest = select_levels(packed, hierarchy_of(packed).levels[-1:])
    tree, duration = with_levels(finest, name, levels)
    return select_levels(rebuilt(tree.aggregate, finest, duration, tree), levels)


def duration_from(own: Hierarchy, duration: Floats, tree: Hierarchy) -> Floats:
    """The durations (row, ...) of `tree`, from those of the finest level of another hierarchy."""
    base = own.levels[-1]
    finest = duration[own.finest].reshape(own.length // base, -1)
    nodes = tree.node_duration(np.repeat(finest / base, base, axis=0)).round()
    return nodes.reshape(tree.size, *duration.shape[1:])


def select_levels(packed: xr.DataArray, levels: Iterable[int]) -> xr.DataArray:
    """Keep some levels of a canonical array."""
    keep = np.isin(hierarchy_of(packed).level, list(levels))
    return packed if keep.all() else packed.isel(node=np.flatnonzero(keep))


def aggregate(
    data: xr.DataArray,
    *,
    levels: Iterable[int] | None = None,
    aggregation: Aggregation | None = None,
) -> xr.DataArray:
    """Build a coherent hierarchy from the finest level of the data.

    A block with an unknown period is NaN. Coarser levels that the data has are replaced, so on
    base forecasts this is the bottom-up method.

    Parameters
    ----------
    data
        Dimensions (position, day), or a hierarchy in either layout.
    levels
        The block lengths wanted. The default is the data's own levels if it has several, and
        otherwise every divisor of the cycle length that can be built.
    aggregation
        "mean" or "sum". Overrides the coordinate of that name, whose default is "mean".

    Examples
    --------
    >>> import xarray as xr, xthief
    >>> hours = xr.DataArray([[10], [20], [30], [60]], {"day": [1]}, ("position", "day"))
    >>> hours.thief.aggregate().squeeze().values
    array([[30., nan, nan, nan],
           [15., 45., nan, nan],
           [10., 20., 30., 60.]])
    """
    packed = canonical(data, "The data", aggregation, needs_day=False)
    built = from_finest(packed, "the data", built_levels(hierarchy_of(packed), levels, "the data"))
    return restore_layout(with_attributes(built, data), data)


def incoherence(data: xr.DataArray, *, aggregation: Aggregation | None = None) -> xr.DataArray:
    """The largest amount by which each level differs from the aggregate of the finest one.

    Returns
    -------
    DataArray
        The largest absolute violation over positions and days, by `level` and any further
        dimension. It is NaN where no block could be checked.

    Examples
    --------
    >>> import xarray as xr, xthief
    >>> coords = {"level": ("node", [2, 1, 1]), "position": ("node", [1, 1, 2])}
    >>> xr.DataArray([18, 10, 20], coords, "node").thief.incoherence().values
    array([3., 0.])
    """
    packed = canonical(data, "The data", aggregation, needs_day=False)
    tree = hierarchy_of(packed)
    size = abs(rebuilt(tree.violation, packed, duration_of(packed), tree)).fillna(-1)
    over = [dim for dim in ("node", "day") if dim in size.dims]
    largest = xr.concat([size.isel(node=tree.nodes(k)).max(over) for k in tree.levels], "level")
    largest = largest.where(largest >= 0).assign_coords(level=list(tree.levels))
    return with_attributes(largest.transpose(..., "level").rename("incoherence"), data)


def fits_other_aggregation(
    tree: Hierarchy,
    values: Floats,
    finest: Floats,
    duration: Floats,
    over: tuple[int, ...] | None = None,
) -> Any:
    """Whether the blocks in `values` are plainly sums of `finest` where means were declared.

    Or the reverse. Nodes are on the last axis. The evidence is summed `over` some axes, or all.
    """
    other = replace(tree, aggregation="sum" if tree.aggregation == "mean" else "mean")
    upper = (..., slice(tree.finest.start))
    declared, alternative = (
        np.nansum(np.abs(values - kind.aggregate(finest, duration))[upper], over)
        for kind in (tree, other)
    )
    return 4 * alternative < np.minimum(declared, 2 * np.nansum(np.abs(values[upper]), over))


def other_aggregation_message(name: str, tree: Hierarchy) -> str:
    """Say that blocks look like the other kind of aggregate."""
    other = "sum" if tree.aggregation == "mean" else "mean"
    return (
        f"The blocks of {name} are {other}s of the finest level, but aggregation is "
        f'"{tree.aggregation}". Pass aggregation="{other}" or set that coordinate, '
        f"or convert the blocks to {tree.aggregation}s."
    )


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
    return with_variables(data, variables)


def unpack(data: Labelled) -> Labelled:
    """Replace the dimension `node` by `level` and `position`, padded with NaN."""
    return padded(pack(data))
