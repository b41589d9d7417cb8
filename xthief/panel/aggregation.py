"""Build the levels of a hierarchy from its finest one, and check that they add up."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xthief.arrays import Floats
from xthief.exceptions import WarnOnce, XthiefError, XthiefWarning, listing, option
from xthief.panel.calendar import ordinals
from xthief.panel.labels import aggregation_of, check_agreement, match_labels
from xthief.panel.memory import check_memory
from xthief.panel.packing import (
    canonical,
    duration_of,
    hierarchy_of,
    node_coords,
    restore_layout,
    with_attributes,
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
    kernel: Callable[..., Floats], packed: xr.DataArray, duration: xr.DataArray, tree: Hierarchy
) -> xr.DataArray:
    """Apply ``kernel(values, duration)``, with nodes on the last axis, to get `tree`'s nodes."""
    values = xr.apply_ufunc(
        kernel,
        packed.variable,
        duration.variable,
        input_core_dims=[["node"], ["node"]],
        output_core_dims=[["node"]],
        exclude_dims={"node"},
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"node": tree.size}},
    ).transpose(*packed.dims)
    coords = {**packed.drop_vars(_along_nodes(packed)).coords.variables, **node_coords(tree)}
    if "duration" in packed.coords:
        coords["duration"] = duration.variable.astype(np.int32)
    return xr.DataArray(values, coords, name=packed.name, attrs=packed.attrs)


def _along_nodes(packed: xr.DataArray) -> list[Any]:
    return [name for name, coord in packed.coords.items() if "node" in coord.dims]


def _with_levels(
    packed: xr.DataArray, name: str, levels: Iterable[int]
) -> tuple[Hierarchy, xr.DataArray]:
    """The hierarchy that adds `levels` to those of an array, and its durations."""
    own = hierarchy_of(packed)
    tree = Hierarchy.of(own.length, [*own.levels, *levels], own.aggregation)
    base = own.levels[-1]
    if strays := [k for k in tree.levels if k % base]:
        raise XthiefError(
            f"Level {listing(strays)} cannot be built from level {base}, the finest in {name}. "
            "Give it at level 1."
        )
    return tree, duration_on(tree, packed)


def duration_on(tree: Hierarchy, packed: xr.DataArray) -> xr.DataArray:
    """The durations of a hierarchy's rows, from those of an array's finest level."""
    duration = duration_of(packed)
    nodes = duration_from(hierarchy_of(packed), duration.values, tree)
    return xr.DataArray(nodes, dims=duration.dims)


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
    own = hierarchy_of(packed)
    if levels is None:
        possible = [k for k in Hierarchy.of(own.length).levels if k % own.levels[-1] == 0]
        levels = own.levels if len(own.levels) > 1 else possible
    levels = Hierarchy.of(own.length, levels).levels
    finest = select_levels(packed, own.levels[-1:])
    tree, duration = _with_levels(finest, "the data", levels)
    built = select_levels(over_nodes(tree.aggregate, finest, duration, tree), levels)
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
    size = abs(over_nodes(tree.violation, packed, duration_of(packed), tree)).fillna(-1)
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
        f'"{tree.aggregation}". Pass {option("aggregation", other)} or set that coordinate, '
        f"or convert the blocks to {tree.aggregation}s."
    )


def _complete(
    warn: WarnOnce, own: Hierarchy, tree: Hierarchy, values: Floats, duration: Floats
) -> Floats:
    """Fill the nodes that were not observed from the finest level, and check those that were."""
    built = tree.aggregate(values[..., own.finest], duration)
    if len(own.levels) == 1:
        return built
    given = values
    if own != tree:
        given = np.full_like(built, np.nan)
        given[..., np.isin(tree.level, own.levels)] = values
    misfit = np.fmax(np.abs(given - built), 0)
    # Published prices are rounded, so small misfits are normal.
    if misfit.max(initial=0) > 0.01 * np.fmax.reduce(np.abs(built), axis=None, initial=0):
        if fits_other_aggregation(tree, given, built[..., tree.finest], duration):
            raise XthiefError(other_aggregation_message("observed", tree))
        node = np.unravel_index(misfit.argmax(), misfit.shape)[-1]
        message = (
            f"observed does not add up: level {tree.level[node]}, position {tree.position[node]} "
            f"differs from the {tree.aggregation} of the finest level by {misfit.max():.4g}. "
            "It is used as given. Pass the finest level alone to have the others built from it."
        )
        warn(XthiefWarning(message, "incoherent_observations"))
    return np.where(np.isnan(given) | (duration == 0), built, given)


def canonical_like(
    array: xr.DataArray, name: str, like: xr.DataArray, aggregation: str | None = None
) -> xr.DataArray:
    """Make an array canonical, and check that it describes the same cycle as `like`."""
    tree = hierarchy_of(like)
    packed = canonical(array, name, tree.aggregation)
    if aggregation is None and aggregation_of(array, name) not in (None, tree.aggregation):
        raise XthiefError(
            f'{name} has aggregation "{aggregation_of(array, name)}", but the forecasts have '
            f'"{tree.aggregation}". Correct one coordinate, or pass {option("aggregation")} to '
            "override both."
        )
    if (length := hierarchy_of(packed).length) != tree.length:
        raise XthiefError(
            f"{name} has {length} positions in a cycle, but the forecasts have {tree.length}. "
            "Bring both to the same resolution."
        )
    check_agreement(packed, name, like, "the forecast")
    ordinals(like.indexes["day"], packed.indexes["day"])
    return packed


def share_duration(packed: xr.DataArray, other: xr.DataArray) -> xr.DataArray:
    """Give a canonical array the durations of `other`, on the days and levels that both have."""
    if "duration" not in other.coords:
        return packed
    own, theirs = hierarchy_of(packed), hierarchy_of(other)
    if any(k % theirs.levels[-1] for k in own.levels):
        return packed
    tree, known = _with_levels(select_levels(other, theirs.levels[-1:]), "the data", own.levels)
    at = other.indexes["day"].get_indexer(packed.indexes["day"])
    duration = duration_of(packed).values
    merged = np.where(at >= 0, known.values[np.isin(tree.level, own.levels)][:, at], duration)
    if "duration" in packed.coords and (clash := (merged != duration).any(axis=0)).any():
        raise XthiefError(
            f"The forecasts and observations disagree on the duration of day "
            f"{listing(packed.indexes['day'][clash])}. Build both with the same time zone."
        )
    return packed.assign_coords(duration=(("node", "day"), merged.astype(np.int32)))


def observed_like(
    observed: xr.DataArray | xr.Dataset,
    like: xr.DataArray,
    aggregation: str | None = None,
    skip: tuple[str, ...] = (),
) -> xr.DataArray:
    """Bring observations to the nodes and zones of a canonical forecast. They keep their days.

    Labels are not matched along the dimensions in `skip`.
    """
    if isinstance(observed, xr.Dataset) and "observed" in observed:
        observed = observed["observed"]
    packed = canonical_like(observed, "observed", like, aggregation)  # type: ignore[arg-type]
    if strays := [dim for dim in ("expert", "lag") if dim in packed.dims]:
        raise XthiefError(
            f'observed has the dimension "{strays[0]}", which observations cannot have. '
            "If these are errors, pass them as errors."
        )
    packed = share_duration(match_labels(packed, "observed", like, skip), like)
    own, levels = hierarchy_of(packed), hierarchy_of(like).levels
    if not own.nested and set(levels) <= set(own.levels):
        return select_levels(packed, levels)
    tree, duration = _with_levels(packed, "observed", levels)
    complete = partial(_complete, WarnOnce(lazy=packed.chunks is not None), own, tree)
    return select_levels(over_nodes(complete, packed, duration, tree), levels)
