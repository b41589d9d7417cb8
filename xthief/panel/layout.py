"""How the user laid the data out: all that a `Panel` puts aside, and `wrap` gives back."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Ints
from xthief.findings import Labels
from xthief.panel.packing import node_coords, padded, with_attributes
from xthief.solver.hierarchy import Hierarchy

Indexes: TypeAlias = Mapping[Hashable, pd.Index]


@dataclass(frozen=True, eq=False)
class SeriesLabels:
    """The user's further dimensions, such as zone and scenario, as one axis `series`.

    The last dimension varies fastest. Without any, there is one series, which has no labels.
    """

    sizes: Mapping[Hashable, int]
    coords: Mapping[Hashable, xr.Variable]
    """The coordinates along those dimensions."""
    rows: range
    """The series that a panel holds, out of all combinations of labels."""

    @classmethod
    def of(cls, arrays: Iterable[xr.DataArray], others: Iterable[Hashable]) -> Self:
        """All dimensions of some arrays but the `others`. The first array that has one rules."""
        sizes: dict[Hashable, int] = {}
        coords: dict[Hashable, xr.Variable] = {}
        others = set(others)
        for array in arrays:
            new = {dim: n for dim, n in array.sizes.items() if dim not in {*others, *sizes}}
            sizes |= new
            for name, coord in array.coords.variables.items():
                if set(coord.dims) & set(new) and set(coord.dims) <= set(sizes):
                    coords.setdefault(name, coord)
        return cls(sizes, coords, range(math.prod(sizes.values())))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, at: int) -> Labels:
        places = np.unravel_index(self.rows[at], tuple(self.sizes.values())) if self.sizes else ()
        return tuple(
            (dim, self._indexes[dim][place]) for dim, place in zip(self.sizes, places, strict=True)
        )

    @cached_property
    def _indexes(self) -> dict[Hashable, pd.Index]:
        return {dim: self.index(dim) for dim in self.sizes}

    def index(self, dim: Hashable) -> pd.Index:
        """The labels along one dimension, or its positions if it has none."""
        if dim in self.coords:
            return self.coords[dim].to_index()
        return pd.RangeIndex(self.sizes[dim], name=dim)

    def part(self, rows: slice) -> Self:
        """The labels of some of the series."""
        return replace(self, rows=self.rows[rows])

    def times(self, dim: Hashable, labels: pd.Index) -> Self:
        """The labels if each series is split into one for each label of a further dimension."""
        rows = range(self.rows.start * len(labels), self.rows.stop * len(labels))
        coords = {**self.coords, dim: xr.IndexVariable(dim, labels)}
        return type(self)({**self.sizes, dim: len(labels)}, coords, rows)

    def union(self, other: "SeriesLabels") -> Self:
        """These labels, and after them those that only `other` has along the same dimensions."""
        labels = xr.Dataset(coords=self.coords)
        for dim in self.sizes.keys() & other.coords.keys():
            both = self.index(dim).union(other.index(dim), sort=False)
            if len(both) > self.sizes[dim]:
                labels = labels.reindex({dim: both.to_numpy()})
        # Keys such as the region of a shop come along with its label.
        labels, added = labels.reset_coords(), xr.Dataset(coords=other.coords).reset_coords()
        for name in labels.data_vars.keys() & added.data_vars.keys():
            filled = labels[name].fillna(added[name])
            is_whole = self.coords[name].dtype.kind == added[name].dtype.kind == "i"
            labels[name] = filled.astype(int) if is_whole and filled.notnull().all() else filled
        sizes = {dim: labels.sizes.get(dim, size) for dim, size in self.sizes.items()}
        coords = dict(labels.variables)
        return type(self)(sizes, coords, range(math.prod(sizes.values())))

    def rows_for(self, other: "SeriesLabels") -> Ints:
        """For each of the other series, the row of the one here that has its labels, or -1."""
        rows = np.arange(len(self)).reshape(tuple(self.sizes.values()))
        labelled = xr.DataArray(
            rows, {dim: self.index(dim) for dim in self.sizes}, tuple(self.sizes)
        )
        wanted = {dim: other.index(dim) for dim in self.sizes}
        return other.flatten(labelled.reindex(wanted, fill_value=-1).variable).values

    def flatten(self, values: xr.Variable) -> xr.Variable:
        """Replace the dimensions by a leading `series`. Those that `values` lacks are broadcast."""
        rest = {dim: size for dim, size in values.sizes.items() if dim not in self.sizes}
        if not self.sizes:
            return xr.Variable(("series", *rest), values.data[None])
        data = values.set_dims({**self.sizes, **rest}).data
        flat = data.reshape((math.prod(self.sizes.values()), *rest.values()))
        rows = slice(self.rows.start, self.rows.stop)
        return xr.Variable(("series", *rest), flat if len(flat) == len(self) else flat[rows])

    def unflatten(self, values: xr.Variable) -> xr.Variable:
        """Put the dimensions in the place of `series`."""
        if "series" not in values.dims:
            return values
        if not self.sizes:
            return values.isel(series=0)
        at = values.dims.index("series")
        dims = (*values.dims[:at], *self.sizes, *values.dims[at + 1 :])
        shape = (*values.shape[:at], *self.sizes.values(), *values.shape[at + 1 :])
        return xr.Variable(dims, values.data.reshape(shape), values.attrs)


@dataclass(frozen=True, eq=False)
class Layout:
    """The form in which a panel came, and in which its results go back."""

    series: SeriesLabels
    days: pd.Index
    """The days of the forecasts. The panel may know more."""
    observed_days: pd.Index
    coords: Mapping[Hashable, xr.Variable]
    """The coordinates that describe neither nodes nor series, such as `timezone`."""
    units: str | None
    packed: bool
    """Whether it has the dimension `node`, rather than `level` and `position`."""
    single_day: bool
    """Whether `day` is a scalar coordinate."""
    has_horizons: bool
    """Whether it has the dimension `horizon`."""
    has_duration: bool
    shared_regressors: bool = True
    """Whether all series have the same regressors."""
    reference: str | None = None
    """The regressor that is itself a price, if a plan has named one."""
    stored: xr.Dataset = field(default_factory=xr.Dataset)
    """Of a whole panel: its attributes, and the variables that xthief does not know."""
    attrs: Mapping[Hashable, Mapping[Any, Any]] = field(default_factory=dict)
    """The attributes that each variable came with."""
    orders: Mapping[Hashable, tuple[Hashable, ...]] = field(default_factory=dict)
    """Of a panel that is added to: the order of each variable's dimensions."""

    def union(self, other: "Layout") -> Self:
        """The layout that has room for the days, horizons and durations of another as well."""
        return replace(
            self,
            days=self.days.union(other.days),
            observed_days=self.observed_days.union(other.observed_days),
            coords={**self.coords, **self._day_coords(other)},
            units=self.units or other.units,
            has_horizons=self.has_horizons or other.has_horizons,
            has_duration=self.has_duration or other.has_duration,
            shared_regressors=self.shared_regressors and other.shared_regressors,
        )

    def _day_coords(self, other: "Layout") -> dict[Hashable, xr.Variable]:
        """The user's coordinates along `day`, with the labels that another has for further days."""
        own, theirs = (_along_day(layout.coords) for layout in (self, other))
        if not (shared := own.data_vars.keys() & theirs.data_vars.keys()):
            return {}
        both = own.combine_first(theirs[list(shared)])
        for name in shared:
            if both[name].notnull().all():
                both[name] = both[name].astype(np.result_type(own[name], theirs[name]))
        return dict(both.variables)

    def wrap(
        self, result: Any, tree: Hierarchy, duration: xr.DataArray, attrs: dict[str, object]
    ) -> Any:
        """See `Panel.wrap`."""
        is_array = isinstance(result, xr.DataArray)
        arrays = {None: result} if is_array else result.data_vars
        variables: dict[Hashable, xr.Variable] = {}
        for name, array in arrays.items():
            values = self._unflattened(array.variable)
            if values.sizes.get("node", 0) > (nodes := tree.finest.stop):
                if not is_array:
                    rows = values.isel(node=slice(nodes, None))
                    renamed = ["product" if dim == "node" else dim for dim in rows.dims]
                    variables[f"product_{name}"] = xr.Variable(renamed, rows.data, rows.attrs)
                values = values.isel(node=slice(nodes))
            variables["result" if is_array else name] = values
        coords: dict[Hashable, Any] = {
            name: self._unflattened(coord) if coord.dims != (name,) else coord
            for name, coord in result.coords.variables.items()
            if name != "horizon" or (self.has_horizons and coord.dims)
        }
        dims = {dim for values in (*variables.values(), *coords.values()) for dim in values.dims}
        indexes = {dim: index for dim, index in result.indexes.items() if dim in coords}
        coords |= self._coords_of(dims, indexes, {*variables, *coords})
        if "product" in dims and "product" not in coords:
            coords["product"] = list(tree.products)
        coords |= self._node_coords(dims, indexes, tree, duration)
        labelled: Any
        if is_array:
            labelled = xr.DataArray(variables["result"], coords, name=result.name)
        else:
            labelled = xr.Dataset(variables, coords)
        units = {"units": self.units} if self.units else {}
        labelled = with_attributes(labelled, None, **units | attrs)
        if not self.packed:
            labelled = padded(labelled)
        if self.single_day and labelled.sizes.get("day") == 1:
            labelled = labelled.squeeze("day")
        return labelled

    def _unflattened(self, values: xr.Variable) -> xr.Variable:
        """With the user's dimensions for `series`, and any `horizon` just before the nodes."""
        values = self.series.unflatten(values)
        if "horizon" not in values.dims:
            return values
        if not self.has_horizons:
            return values.isel(horizon=0)
        inner = [dim for dim in values.dims if dim in ("level", "position", "node", "day")]
        return values.transpose(..., "horizon", *inner)

    def _node_coords(
        self, dims: set[Hashable], indexes: Indexes, tree: Hierarchy, durations: xr.DataArray
    ) -> dict[Hashable, Any]:
        if "node" not in dims:
            return {"aggregation": tree.aggregation}
        nodes = replace(tree, products=()) if tree.products else tree
        coords = node_coords(nodes)
        if "day" in dims:
            at = durations.indexes["day"].get_indexer(indexes["day"])
            ordinary = nodes.level[:, None]
            duration = np.where(at >= 0, durations.values[: nodes.size, at], ordinary)
            if self.has_duration or (duration != ordinary).any():
                coords["duration"] = ("node", "day"), duration.astype(np.int32)
        return coords

    def _coords_of(
        self, dims: set[Hashable], indexes: Indexes, taken: set[Hashable]
    ) -> dict[Hashable, xr.Variable]:
        """The user's coordinates that fit a result whose series are no longer flattened."""
        kept = {}
        for name, coord in {**self.series.coords, **self.coords}.items():
            if not coord.dims:
                if name not in taken | dims:
                    kept[name] = coord
            elif set(coord.dims) <= dims and (fitted := self._fitted(coord, indexes)) is not None:
                kept[name] = fitted
        return kept

    def _fitted(self, coord: xr.Variable, indexes: Indexes) -> xr.Variable | None:
        """A coordinate at a result's labels, with NaN at new ones. None if they are all new."""
        for dim in set(coord.dims) - set(self.series.sizes):
            if dim not in self.coords or dim not in indexes:
                return None
            own = self.coords[dim].to_index()
            if own.equals(indexes[dim]):
                continue
            places = own.get_indexer(indexes[dim])
            if (places >= 0).all():
                coord = coord.isel({dim: places})
            elif (places >= 0).any() and coord is not self.coords[dim]:
                coord = coord.isel({dim: places}).where(xr.Variable(dim, places >= 0))
            else:
                return None
        return coord


def _along_day(coords: Mapping[Hashable, xr.Variable]) -> xr.Dataset:
    return xr.Dataset({name: x for name, x in coords.items() if x.dims == ("day",)})
