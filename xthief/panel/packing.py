"""The padded layout (level, position), the packed one (node), and the way between them."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xthief.arrays import Floats, Ints
from xthief.exceptions import XthiefError, show
from xthief.panel.labels import clean_labels, find_hierarchy, labels_of, node_labels
from xthief.panel.memory import check_memory
from xthief.solver.hierarchy import Hierarchy

FORMAT_VERSION = 2
Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)
_NODE_DIMS = {"node", "level", "position"}


def canonical(
    array: xr.DataArray, name: str, aggregation: str | None = None, *, needs_day: bool = True
) -> xr.DataArray:
    """Check an input and bring it to the form that all calls work on.

    That form is float64 and packed, with dimensions (..., node, day[, lag]), nodes from coarse to
    fine, days sorted, an `aggregation` coordinate, `duration(node, day)` if the input had
    durations, and no encoding. The values of a dask array are checked when they are computed.
    """
    if "context_day" in array.dims:
        raise XthiefError(
            f'{name} has a copy for each "context_day", since xarray has joined panels of format '
            "1. Save each of them again, with xthief.save(xthief.read_panel(path), path)."
        )
    array = clean_labels(array, name, needs_day=needs_day)
    tree = find_hierarchy(array, name, aggregation)
    level, position = node_labels(array, name)
    coords = {**_other_coords(array), **node_coords(tree)}
    if "duration" in array.coords:
        coords["duration"] = _packed_duration(array, name, tree)

    inner = ["node"] if "node" in array.dims else ["level", "position"]
    last = [dim for dim in ("day", "lag") if dim in array.dims]
    first = [dim for dim in array.dims if dim not in (*inner, *last)]
    sizes = {"level": 1, **array.sizes}
    values = array.variable.set_dims({dim: sizes[dim] for dim in (*first, *inner, *last)})
    gather = partial(
        _gather,
        name=name,
        cells=_cells(tree, level, position, packed=inner == ["node"]),
        axis=len(first),
        labels={dim: array.get_index(dim) for dim in values.dims if dim in array.dims},
        dims=values.dims,
        nodes=(level, position),
    )
    if values.chunks is None:
        check_memory(values.size / np.prod([sizes[dim] for dim in inner]) * tree.size, name, _CHUNK)
        data = gather(values.values)
    else:
        lazy = values.chunk(dict.fromkeys(inner, -1)).data
        chunks = (*lazy.chunks[: len(first)], (tree.size,), *lazy.chunks[lazy.ndim - len(last) :])
        drop = [len(first) + 1] if len(inner) == 2 else []
        data = lazy.map_blocks(gather, chunks=chunks, drop_axis=drop, meta=np.empty(()))
    dims = (*first, "node", *last)
    return xr.DataArray(data, coords, dims, name=array.name, attrs=dict(array.attrs))


_CHUNK = 'Open it in pieces, as in xr.open_dataset(path, chunks={"day": 32}).'


def _cells(tree: Hierarchy, level: Ints, position: Ints, *, packed: bool) -> tuple[Ints, ...]:
    """Where the input keeps each node of the hierarchy."""
    if packed:
        return (np.lexsort((position, -level)),)
    rows = {k: row for row, k in enumerate(level)}
    return np.array([rows[k] for k in tree.level]), np.argsort(position)[tree.position - 1]


def _gather(
    block: NDArray[Any],
    *,
    name: str,
    cells: tuple[Ints, ...],
    axis: int,
    dims: tuple[Hashable, ...],
    labels: Mapping[Hashable, Any],
    nodes: tuple[Ints, Ints],
    block_info: Any = None,
) -> Floats:
    """Pick the nodes out of one block, refusing infinities and values in the padding."""
    before: tuple[Any, ...] = (slice(None),) * axis

    def refuse(faulty: NDArray[np.bool_], advice: str) -> XthiefError:
        index = np.unravel_index(faulty.argmax(), faulty.shape)
        corner = (
            [at for at, _ in block_info[0]["array-location"]] if block_info else [0] * len(dims)
        )
        place = [
            f"level {nodes[0][i]}, position {nodes[1][i]}"
            if dim == "node"
            else f"{dim} {show(labels[dim][i + offset])}"
            for dim, i, offset in zip(dims, index, corner, strict=True)
            if dim in labels
        ]
        return XthiefError(f"{name} holds {block[index]} at {', '.join(place)}. {advice}")

    if len(cells) == 1:
        in_order = (np.diff(cells[0]) == 1).all()
        packed = block if in_order else block.take(cells[0], axis)
    else:
        packed = np.empty((*block.shape[:axis], len(cells[0]), *block.shape[axis + 2 :]))
        order, stray = np.argsort(nodes[1]), False
        ordered = block if (np.diff(order) == 1).all() else block.take(order, axis + 1)
        for row, first, count in zip(*np.unique(cells[0], True, return_counts=True), strict=True):
            level = ordered[(*before, row)]
            packed[(*before, slice(first, first + count))] = level[(*before, slice(count))]
            padding = level[(*before, slice(count, None))]
            stray |= not np.isnan(np.fmax.reduce(padding, None, float, initial=np.nan))
        if stray:
            known = block == block
            known[(*before, *cells)] = False
            raise refuse(
                known,
                "That cell is padding: a level k has only m / k positions. Check the labels, or "
                "blank it with .where(data.position * data.level <= data.sizes['position']).",
            )
    if np.isinf(packed).any():
        raise refuse(np.isinf(block), "Replace it with NaN if the value is unknown.")
    return packed.astype(np.float64, copy=False)


def _other_coords(array: xr.DataArray) -> dict[Hashable, Any]:
    """The coordinates that both layouts share."""
    return {
        name: coord
        for name, coord in array.coords.variables.items()
        if name not in (*_NODE_DIMS, "duration") and not _NODE_DIMS & set(coord.dims)
    }


def node_coords(tree: Hierarchy) -> dict[Hashable, Any]:
    """The coordinates that describe a hierarchy in the packed layout."""
    coords: dict[Hashable, Any] = {
        "level": ("node", tree.level),
        "position": ("node", tree.position),
    }
    if tree.products:
        coords["product"] = ("node", [""] * tree.finest.stop + list(tree.products))
    return coords | {"aggregation": tree.aggregation}


def _packed_duration(array: xr.DataArray, name: str, tree: Hierarchy) -> xr.Variable:
    inner = "node" if "node" in array.dims else "position"
    days = {"day": array.sizes["day"]} if "day" in array.dims else {}
    duration = xr.Variable(array["duration"].dims, labels_of(array, "duration"))
    if not set(duration.dims) <= {inner, *days}:
        raise XthiefError(
            f"{name} has a duration along {duration.dims}, but it must be ({inner}, day). "
            "Treat data with different calendars apart."
        )
    values = duration.set_dims({inner: array.sizes[inner], **days}).values
    values = values.reshape(array.sizes[inner], -1)
    level, position = node_labels(array, name)
    if values.dtype.kind == "f":
        # Joining two arrays leaves NaN on the days that only one of them had.
        values = np.where(np.isnan(values), level[:, None] if inner == "node" else 1, values)
    if values.dtype.kind not in "fiu" or not ((values >= 0) & (values == values.round())).all():
        raise XthiefError(
            f"{name} has a duration that is not a count of periods. "
            "Use 1 as a rule, 0 where a position does not exist, and 2 where it is repeated."
        )
    if inner == "node":
        values = values[np.lexsort((position, -level))]
    else:
        values = tree.node_duration(values[np.argsort(position)])
    return xr.Variable(("node", *days), values.astype(np.int32) if days else values[:, 0])


def hierarchy_of(packed: xr.DataArray | xr.Dataset) -> Hierarchy:
    """The hierarchy of a canonical array."""
    level, position = labels_of(packed, "level"), labels_of(packed, "position")
    levels = tuple(int(k) for k in np.unique(level[position > 0])[::-1])
    products = (
        () if position.all() else tuple(map(str, labels_of(packed, "product")[position == 0]))
    )
    aggregation = str(labels_of(packed, "aggregation"))
    return Hierarchy(int((level * position).max()), levels, aggregation, products)


def duration_of(packed: xr.DataArray) -> xr.DataArray:
    """The periods that each node of a canonical array covers, as floats of shape (node, day)."""
    name = "duration" if "duration" in packed.coords else "level"
    sizes = {dim: packed.sizes[dim] for dim in ("node", "day") if dim in packed.dims}
    duration = xr.Variable(packed[name].dims, labels_of(packed, name).astype(float))
    days = {"day": packed["day"].variable} if "day" in sizes else None
    return xr.DataArray(duration.set_dims(sizes), days)


def _scatter(packed: Floats, axis: int, tree: Hierarchy) -> Floats:
    shape = (*packed.shape[:axis], len(tree.levels), tree.length, *packed.shape[axis + 1 :])
    cells = np.full(shape, np.nan)
    before: tuple[Any, ...] = (slice(None),) * axis
    for row, k in enumerate(tree.levels):
        cells[(*before, row, slice(tree.length // k))] = packed[(*before, tree.nodes(k))]
    return cells


def _padded(packed: xr.DataArray) -> xr.DataArray:
    """Replace the dimension `node`, in canonical order, by (level, position), padded with NaN."""
    tree, axis = hierarchy_of(packed), packed.get_axis_num("node")
    if packed.chunks is None:
        size = packed.size / tree.size * len(tree.levels) * tree.length
        check_memory(size, "The padded layout", "Stay in the packed one: see .thief.pack().")
        data = _scatter(packed.values, axis, tree)
    else:
        lazy = packed.variable.chunk({"node": -1}).data
        chunks = (
            *lazy.chunks[:axis],
            (len(tree.levels),),
            (tree.length,),
            *lazy.chunks[axis + 1 :],
        )
        scatter = partial(_scatter, axis=axis, tree=tree)
        data = lazy.map_blocks(scatter, chunks=chunks, new_axis=axis + 1, meta=np.empty(()))
    coords = {
        "level": np.array(tree.levels),
        "position": np.arange(1, tree.length + 1),
        **_other_coords(packed),
    }
    if "duration" in packed.coords:
        duration = duration_of(packed)
        bottom = tree.bottom_duration(duration.values.reshape(tree.size, -1))
        # Without level 1 only each block's total is known, so it is spread evenly.
        width = np.diff(tree.edges)
        block = np.repeat(np.arange(len(width)), width)
        later = tree.edges[block + 1] - np.arange(1, tree.length + 1)
        periods = (bottom[block] + later[:, None]) // width[block, None]
        shape = (tree.length, *duration.shape[1:])
        coords["duration"] = (("position", *duration.dims[1:]), periods.astype("i4").reshape(shape))
    dims = (*packed.dims[:axis], "level", "position", *packed.dims[axis + 1 :])
    return xr.DataArray(data, coords, dims, name=packed.name, attrs=packed.attrs)


def padded(packed: Labelled) -> Labelled:
    """Unpack an array, or the arrays of a dataset, whose nodes are in canonical order."""
    if isinstance(packed, xr.DataArray):
        return _padded(packed) if "node" in packed.dims else packed
    variables = {name: padded(array) for name, array in packed.data_vars.items()}
    if (
        "regressor" in (array := packed.get("exogenous", xr.DataArray())).dims
        and "node" in array.dims
    ):
        variables["exogenous"] = _by_position(variables["exogenous"], hierarchy_of(array))
    return with_variables(packed, variables)


def with_variables(data: xr.Dataset, variables: Mapping[Hashable, xr.DataArray]) -> xr.Dataset:
    """A Dataset of other variables, with the attributes and any context of `data`."""
    result = xr.Dataset(variables, attrs=data.attrs)
    result.encoding = {name: x for name, x in data.encoding.items() if name == "context"}
    return result


def _by_position(regressors: xr.DataArray, tree: Hierarchy) -> xr.DataArray:
    """Regressors are stored for each period alone, since their blocks are plain means."""
    if not tree.nested:
        return regressors
    finest = regressors.isel(level=-1, drop=True)
    return finest.copy(data=finest.isel(position=np.arange(tree.length) // tree.levels[-1]).data)


def restore_layout(result: Labelled, given: xr.DataArray | xr.Dataset) -> Labelled:
    """Bring a packed result to the layout of the input, which is padded or packed."""
    if "node" not in given.dims:
        result = padded(result)
    if "day" in result.dims and "day" in given.coords and "day" not in given.dims:
        result = result.squeeze("day")
    return result


def with_attributes(
    result: Labelled, source: xr.DataArray | None = None, **settings: object
) -> Labelled:
    """Replace the attributes with the format version, `source`'s units and gap, and the settings.

    Files hold numbers and text only, so None and booleans become "none", "true" and "false".
    """
    attrs: dict[str, object] = {"xthief_format_version": FORMAT_VERSION}
    if source is not None and source.attrs.get("units"):
        attrs["units"] = str(source.attrs["units"])
    if source is not None and "gap" in source.attrs:
        attrs["gap"] = source.attrs["gap"]
    for name, value in settings.items():
        if value is None or isinstance(value, bool | np.bool_):
            value = str(value).lower()
        attrs[name] = value if isinstance(value, int | float | np.number) else str(value)
    result = result.copy(deep=False)
    result.attrs = attrs
    for coord in result.coords.values():
        coord.attrs = {
            key: value
            for key, value in coord.attrs.items()
            if isinstance(value, str | int | float | np.number) and not isinstance(value, bool)
        }
    return result
