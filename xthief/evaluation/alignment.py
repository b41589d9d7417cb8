"""Align forecasts with observations, and find the days on which methods can be compared."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import xarray as xr

from xthief.arrays import Bools, Floats, Ints
from xthief.evaluation.naive import naive
from xthief.exceptions import XthiefError, listing, show, warn
from xthief.panel import Data, canonical, duration_of, hierarchy_of, node_coords, observed_like
from xthief.panel.aggregation import fits_other_aggregation, other_aggregation_message
from xthief.panel.packing import padded
from xthief.solver.hierarchy import Hierarchy

_DISTRIBUTION_DIMS = ("quantile", "sample")


def method_dim(data: Data, dim: str | None) -> str | None:
    """The dimension along which the methods lie: `dim`, "method" or "expert"."""
    if dim is None:
        return next((name for name in ("method", "expert") if name in data.dims), None)
    possible = [name for name in data.dims if name not in ("level", "position", "node", "day")]
    if dim not in possible or dim in _DISTRIBUTION_DIMS:
        raise XthiefError(
            f"Methods cannot be compared along dim={show(dim)}: the dimensions are "
            f"{listing(data.dims, 10)}. Name the one that tells the methods apart."
        )
    return dim


@dataclass(frozen=True)
class Aligned:
    """Packed forecasts and observations on the same days, without the nodes' coordinates.

    A day is scored at a level only if the forecast has a value for every observed node there,
    so no method gains by leaving out the hard hours.
    """

    forecast: xr.DataArray
    observed: xr.DataArray
    duration: xr.DataArray
    tree: Hierarchy
    history: xr.DataArray
    """The observations on all their days, with the nodes' coordinates."""
    gap: int = 1
    """How many days back the naive forecast must look at least."""

    @classmethod
    def of(cls, forecast: xr.DataArray, observed: Data, aggregation: str | None = None) -> Self:
        """Check both inputs, and keep the days that they share."""
        forecast = canonical(forecast, "The forecast", aggregation)
        extra = [dim for dim in (*_DISTRIBUTION_DIMS, "lag") if dim in forecast.dims]
        if len(extra) > 1 or "lag" in extra:
            raise XthiefError(
                f"The forecast cannot be evaluated with the dimension {listing(extra)}. "
                'Give points, or quantiles along "quantile", or draws along "sample".'
            )
        truth = observed_like(observed, forecast, aggregation)
        days = forecast.indexes["day"].intersection(truth.indexes["day"])
        if days.empty:
            spans = [" to ".join(map(show, x.indexes["day"][[0, -1]])) for x in (forecast, truth)]
            raise XthiefError(
                f"The forecasts ({spans[0]}) and observed ({spans[1]}) have no day in common. "
                "Pass the observations of the days that were forecast."
            )
        history = truth
        forecast, truth = (
            x if x.sizes["day"] == len(days) else x.sel(day=days) for x in (forecast, truth)
        )
        duration = duration_of(truth if "duration" in truth.coords else forecast)
        truth = truth.reset_coords(drop=True).where(duration > 0)
        per_cell = [name for name, c in forecast.coords.items() if {"node", "day"} & set(c.dims)]
        bare = forecast.drop_vars([name for name in per_cell if name != "day"])
        return cls(bare, truth, duration, hierarchy_of(forecast), history)

    @property
    def kind(self) -> str:
        """What was forecast: "point", "quantile" or "sample"."""
        return next((dim for dim in _DISTRIBUTION_DIMS if dim in self.forecast.dims), "point")

    @cached_property
    def observed_nodes(self) -> xr.DataArray:
        """The number of nodes that exist and were observed, by level and day."""
        return self._by_level(self.observed.notnull().astype(float))

    @cached_property
    def complete(self) -> xr.DataArray:
        """Whether every observed node has a forecast, by level and day."""
        centre = self.forecast
        if self.kind != "point":
            centre = centre.mean(self.kind, skipna=False)
        centre, observed = (
            x.transpose(..., "day", "node") for x in xr.broadcast(centre, self.observed)
        )
        missing = xr.apply_ufunc(
            partial(_missing, self.tree),
            centre,
            observed,
            self.duration,
            input_core_dims=[["node"]] * 3,
            output_core_dims=[["node"]],
            dask="parallelized",
            output_dtypes=[float],
        )
        return (self._by_level(missing) == 0) & (self.observed_nodes > 0)

    def with_naive(self) -> Self:
        """A copy that holds the naive forecast in place of the methods' forecasts."""
        like = self.history.sel(day=self.forecast.indexes["day"])
        forecast = naive(self.history, like, gaps(self.forecast, self.gap))
        return replace(self, forecast=forecast.reset_coords(drop=True))

    def daily(self, loss: xr.DataArray) -> xr.DataArray:
        """Average a loss over each level's nodes. It is NaN where the forecast is incomplete."""
        if "node" in loss.dims:
            total = self._by_level(loss.where(self.observed.notnull(), 0.0))
            loss = total / self.observed_nodes.clip(min=1)
        return one_chunk(loss.where(self.complete), "day")

    def by_node(self, used: xr.DataArray) -> xr.DataArray:
        """Expand a mask of used days by level to one by observed node."""
        spread = used.sel(level=xr.Variable("node", self.tree.level)).drop_vars("level")
        return spread & self.observed.notnull()

    def unpack(self, values: xr.DataArray) -> xr.DataArray:
        """Lay a result for each node out by level and position."""
        return padded(values.assign_coords(node_coords(self.tree)))

    def _by_level(self, values: xr.DataArray) -> xr.DataArray:
        levels = list(self.tree.levels)
        starts = np.array([self.tree.nodes(level).start for level in levels])
        return xr.apply_ufunc(
            partial(_sum_by_level, starts),
            values,
            input_core_dims=[["node"]],
            output_core_dims=[["level"]],
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"output_sizes": {"level": len(levels)}},
        ).assign_coords(level=levels)


def _sum_by_level(starts: Ints, values: Floats) -> Floats:
    return np.add.reduceat(values, starts, axis=-1, dtype=float)


def _missing(tree: Hierarchy, forecast: Floats, observed: Floats, duration: Floats) -> Floats:
    """1 where an observed node has no forecast. Warns if sums are labelled as means."""
    if tree.nested and any(
        fits_other_aggregation(tree, forecast[at], observed[at][:, tree.finest], duration)
        for at in np.ndindex(forecast.shape[:-2])
    ):
        warn(other_aggregation_message("a forecast", tree))
    return (np.isnan(forecast) & ~np.isnan(observed)).astype(float)


def several_methods(aligned: Aligned, dim: str | None) -> str:
    """The dimension of the methods, of which a test needs at least two."""
    dim = method_dim(aligned.forecast, dim)
    if dim is None or aligned.forecast.sizes[dim] < 2:
        raise XthiefError(
            'This test needs two or more forecasts along "method" or "expert". '
            "Make them with .thief.compare(...), or name their dimension with dim=."
        )
    return dim


def gaps(data: xr.DataArray, gap: int) -> xr.DataArray:
    """How many days ahead each forecast looks: at least `gap`, and at least its `horizon`."""
    ahead = data["horizon"].reset_coords(drop=True) if "horizon" in data.coords else xr.DataArray(1)
    return ahead.clip(min=gap).astype(int)


def in_chunks(array: xr.DataArray, **sizes: int) -> xr.DataArray:
    """Make an array lazy. Its coordinates stay in memory, since calls read them again and again."""
    return array.copy(deep=False, data=array.variable.chunk(sizes).data)


def one_chunk(array: xr.DataArray, *dims: str) -> xr.DataArray:
    """Join the chunks of a lazy array along some dimensions."""
    return array if array.chunks is None else array.chunk(dict.fromkeys(dims, -1))


def common_days(complete: xr.DataArray, dim: str | None) -> xr.DataArray:
    """The days on which every method's forecast is complete, level by level.

    A method with no complete day at some level is left out of the comparison at that level.
    """
    core = [dim or "method", "level", "day"]
    shared = xr.apply_ufunc(
        partial(_common, complete["level"].values),
        one_chunk(complete if dim else complete.expand_dims("method"), *core),
        input_core_dims=[core],
        output_core_dims=[core],
        dask="parallelized",
        output_dtypes=[bool],
    )
    return shared if dim else shared.squeeze("method")


def _common(levels: Ints, complete: Bools) -> Bools:
    included: Bools = np.logical_or.reduce(complete, axis=-1, keepdims=True)
    shared = complete & (complete | ~included).all(axis=-3, keepdims=True)
    emptied = (included[..., 0] & ~shared.any(axis=-1)).reshape(-1, len(levels)).any(axis=0)
    if emptied.any():
        warn(
            f"At level {listing(levels[emptied], 12)} there is no day that all methods have, so "
            "the result is NaN. Leave out the method with few days, or evaluate it apart."
        )
    elif not included.any(axis=(-3, -2, -1)).all():
        warn(
            "No day has both an observation and a complete forecast, so the result is NaN. "
            "Look for NaN in the inputs."
        )
    return shared
