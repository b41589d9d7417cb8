"""Checks of an array's dimensions and labels. None of them reads the array's values."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xthief.arrays import Ints
from xthief.exceptions import XthiefError, listing, show
from xthief.panel.kernels import map_kernel
from xthief.solver.hierarchy import Hierarchy


def labels_of(array: xr.DataArray | xr.Dataset, name: str) -> NDArray[Any]:
    """The values of a coordinate. If `.chunk()` made it lazy, it is computed in this thread."""
    variable = array.coords.variables.get(name)  # Much faster than `array[name]`.
    if variable is not None and isinstance(values := variable.data, np.ndarray):
        return values
    return array[name].variable.to_base_variable().compute(scheduler="synchronous").values


def clean_labels(array: xr.DataArray, name: str, *, needs_day: bool = True) -> xr.DataArray:
    """Check the dimensions and their labels, reporting all faults together, and sort the days."""
    if not isinstance(array, xr.DataArray):
        hint = ' Pick one variable, as in ds["forecast"].' if isinstance(array, xr.Dataset) else ""
        raise XthiefError(f"{name} must be a DataArray, not {type(array).__name__}.{hint}")
    if isinstance(array.indexes.get("node"), pd.MultiIndex):
        array = array.reset_index("node")
    if "day" not in array.dims and "day" in array.coords and array["day"].ndim == 0:
        array = _with_day_dimension(array)
    if faults := _missing(array, needs_day) + _unusable(array):
        raise XthiefError("\n".join(f"{name} {fault}" for fault in faults))
    if array.encoding or any(coord.encoding for coord in array.coords.variables.values()):
        array = array.drop_encoding()
    for dim, index in array.indexes.items():
        if len(index) and isinstance(index[0], bytes):
            array = array.assign_coords({dim: [label.decode() for label in index]})
    return _sorted_days(array, name) if "day" in array.dims else array


def clean_products(array: xr.DataArray, name: str, *, needs_day: bool = True) -> xr.DataArray:
    """`clean_labels` for an array along `product`, which also becomes float64."""
    if not isinstance(array, xr.DataArray) or "product" not in array.coords:
        raise XthiefError(
            f'{name} must be a DataArray with labels along "product", such as "peak" or "17-21".'
        )
    array = array if "product" in array.dims else array.expand_dims("product")
    stray = [label for label in ("level", "position", "duration") if label in array.coords]
    checked = clean_labels(
        array.drop_vars(stray).expand_dims("position"), name, needs_day=needs_day
    )
    labels = [str(label) for label in checked.indexes["product"]]
    checked = checked.squeeze("position").astype(float).assign_coords(product=labels)
    return map_kernel(partial(_finite, name), checked, along=[[]]).assign_attrs(checked.attrs)


def _finite(name: str, values: NDArray[Any]) -> NDArray[Any]:
    if np.isinf(values).any():
        raise XthiefError(f"{name} holds inf. Replace it with NaN if the value is unknown.")
    return values


def _with_day_dimension(array: xr.DataArray) -> xr.DataArray:
    array = array.expand_dims("day")
    if "duration" in array.coords:
        duration = array["duration"].variable
        array = array.assign_coords(duration=duration.set_dims({**duration.sizes, "day": 1}))
    return array


def _missing(array: xr.DataArray, needs_day: bool) -> list[str]:
    found = f"its dimensions are ({', '.join(map(str, array.dims))})"
    faults = []
    if "node" in array.dims:
        faults += [
            f'is packed, but has no coordinate "{name}" along "node". Make it with .thief.pack().'
            for name in ("level", "position")
            if name not in array.coords or array.coords.variables[name].dims != ("node",)
        ]
    elif "position" not in array.dims:
        faults.append(f'has no dimension "position" (or "node"): {found}. Use .rename(...).')
    if needs_day and "day" not in array.dims:
        faults.append(f'has no dimension "day": {found}. Use .rename(...) or .expand_dims(...).')
    return faults + [
        f'has no labels along "{dim}". Give them with .assign_coords({dim}=...).'
        for dim in ("level", "day")
        if dim in array.dims and dim not in array.coords
    ]


def _unusable(array: xr.DataArray) -> list[str]:
    faults = [f'is empty along "{dim}".' for dim, size in array.sizes.items() if size == 0]
    if array.dtype.kind not in "fiu":
        faults.append(f"holds {array.dtype}, not real numbers. Convert it with .astype(float).")
    for dim, index in array.indexes.items():
        if dim not in array.dims:
            continue
        if isinstance(index, pd.MultiIndex):
            faults.append(f'has a MultiIndex along "{dim}". Use .unstack("{dim}").')
        elif index.hasnans:
            faults.append(f'has a missing label along "{dim}". Label it or drop it.')
        elif index.has_duplicates:
            faults.append(
                f"has {dim} {listing(index[index.duplicated()].unique())} more than once. "
                f'Rename the duplicate, or use .drop_duplicates("{dim}").'
            )
    return faults


def _sorted_days(array: xr.DataArray, name: str) -> xr.DataArray:
    """Sort the days, and give them labels that a file can hold."""
    days = array.indexes["day"]
    if isinstance(days, pd.PeriodIndex):
        array = array.assign_coords(day=days.to_timestamp())
    elif getattr(days, "tz", None) is not None:
        array = array.assign_coords(day=days.tz_localize(None), timezone=str(days.tz))
    elif days.inferred_type in ("date", "datetime"):
        array = array.assign_coords(day=pd.to_datetime(days))
    try:
        return array if days.is_monotonic_increasing else array.isel(day=days.argsort())
    except TypeError:
        raise XthiefError(
            f"{name} has days that cannot be sorted: {listing(days)}. Use labels of one kind."
        ) from None


def _whole_labels(array: xr.DataArray, dim: str, name: str, example: str) -> Ints:
    labels = np.atleast_1d(labels_of(array, dim))
    if labels.dtype.kind not in "fiu" or not np.isfinite(labels).all() or (labels % 1).any():
        raise XthiefError(
            f"{name} has the {dim} labels {listing(pd.unique(labels))}, but a {dim} is a whole "
            f"number. Relabel with .assign_coords({dim}=...): {example}."
        )
    return labels.astype(np.int64)


def node_labels(array: xr.DataArray, name: str) -> tuple[Ints, Ints]:
    """The integer labels `level` and `position`. An array without a level is level 1."""
    level, position = np.array([1]), np.arange(1, array.sizes.get("position", 0) + 1)
    if "level" in array.coords:
        level = _whole_labels(array, "level", name, 'the block length, so 1 for "1H"')
    if "position" in array.coords:
        position = _whole_labels(array, "position", name, "1 for the first block of the day")
    if position.min() < 1:
        raise XthiefError(
            f"{name} counts positions from {position.min()}, but they count from 1. "
            f"Relabel with .assign_coords(position=data.position + {1 - position.min()})."
        )
    return level, position


def find_hierarchy(array: xr.DataArray, name: str, aggregation: str | None) -> Hierarchy:
    """Read the hierarchy from the labels, and check that they hold each of its nodes once."""
    if aggregation is None:
        aggregation = aggregation_of(array, name) or "mean"
    level, position = node_labels(array, name)
    if "node" not in array.dims:
        if gaps := sorted(set(range(1, len(position) + 1)) - set(position.tolist())):
            raise XthiefError(
                f"{name} lacks position {listing(gaps)}. Positions run from 1 to the cycle "
                "length: relabel them, or fill the gaps with .reindex(position=...)."
            )
        return Hierarchy.of(len(position), level, aggregation)
    tree = Hierarchy.of(int((level * position).max()), level, aggregation)
    if np.array_equal(level, tree.level) and np.array_equal(position, tree.position):
        return tree
    given = pd.MultiIndex.from_arrays([level, position])
    lacking = pd.MultiIndex.from_arrays([tree.level, tree.position]).difference(given)
    for nodes, fault in ((given[given.duplicated()], "repeats"), (lacking, "lacks")):
        if len(nodes):
            raise XthiefError(
                f"{name} {fault} the node at level {nodes[0][0]}, position {nodes[0][1]}. "
                "Give each node of a level once, with NaN where its value is unknown."
            )
    return tree


def aggregation_of(array: xr.DataArray, name: str) -> str | None:
    """The array's own `aggregation` coordinate, if it has one."""
    if "aggregation" not in array.coords:
        return None
    kinds = np.unique(labels_of(array, "aggregation").astype(str))
    if len(kinds) > 1:
        raise XthiefError(f"{name} mixes the aggregations {listing(kinds)}. Treat them apart.")
    return str(kinds[0])


def check_length(name: str, own: Hierarchy, tree: Hierarchy) -> None:
    """Refuse an array whose `own` cycle has other periods than the panel's."""
    if own.length != tree.length:
        raise XthiefError(
            f"{name} has {own.length} positions in a cycle, but the panel has {tree.length}. "
            "Bring both to the same resolution."
        )


def check_agreement(array: xr.DataArray, name: str, other: xr.DataArray, other_name: str) -> None:
    """Refuse two arrays whose units or clocks are both stated and differ."""
    own, others = (side.attrs.get("units") for side in (array, other))
    differ = own and others and own != others
    if not differ and "timezone" in array.coords and "timezone" in other.coords:
        own, others = (str(labels_of(side, "timezone").flat[0]) for side in (array, other))
        differ = own and others and own != others
        differ = differ and not _same_clock(own, others, array.indexes.get("day"))
    if differ:
        raise XthiefError(
            f"{name} is in {show(own)}, but {other_name} is in {show(others)}. "
            "Convert one of them, or correct its label."
        )


def _same_clock(zone: str, other: str, days: pd.Index | None) -> bool:
    """Whether two time zones agree on these days, as "CET" and "Europe/Berlin" do."""
    if not isinstance(days, pd.DatetimeIndex):
        return False
    instants = days.tz_localize("UTC")
    try:
        own, others = (instants.tz_convert(name).tz_localize(None) for name in (zone, other))
    except (KeyError, ValueError):
        return False
    return bool(own.equals(others))


def match_labels(
    array: xr.DataArray, name: str, like: xr.DataArray, skip: tuple[str, ...] = ()
) -> xr.DataArray:
    """Select `like`'s labels along the dimensions that the two share, other than node and day."""
    for dim in like.dims:
        if dim not in array.dims or dim in ("node", "day", "lag", *skip):
            continue
        if dim in array.indexes and dim in like.indexes:
            wanted = like.indexes[dim]
            if wanted.equals(array.indexes[dim]):
                continue
            if len(lacking := wanted.difference(array.indexes[dim], sort=False)):
                raise XthiefError(
                    f"{name} has no {dim} {listing(lacking)}, which the forecasts have. "
                    f"Add it to {name}, or leave it out with .drop_sel({dim}=...)."
                )
            array = array.sel({dim: wanted})
        elif dim in array.indexes or dim in like.indexes or array.sizes[dim] != like.sizes[dim]:
            raise XthiefError(
                f'{name} cannot be matched with the forecasts along "{dim}". '
                f"Label both with .assign_coords({dim}=...)."
            )
    return array
