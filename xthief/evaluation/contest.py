"""`Contest`: some methods' forecasts beside what happened, and the days that can be scored."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Bools, Floats, Ints
from xthief.combination.sweep import cell_label
from xthief.exceptions import XthiefError, listing, show
from xthief.findings import Finding, recorder
from xthief.panel import Data, Panel, observed_of, ordinals, result_of
from xthief.panel.aggregation import fits_other_aggregation, other_aggregation_message
from xthief.panel.calendar import naive_lags
from xthief.panel.groups import with_totals
from xthief.panel.kernels import map_kernel, one_chunk
from xthief.panel.labels import match_labels
from xthief.panel.packing import node_coords, padded
from xthief.panel.settings import SWEPT, gap_of
from xthief.solver.hierarchy import Hierarchy

Record: TypeAlias = Callable[[Iterable[Finding]], None]

DISTRIBUTIONS = ("quantile", "sample")
# So many days do not look like another aggregation by chance.
_SURE = 8
_CELLS = ("level", "position", "node", "day")
_LAST = ("level", "position", "weekday", "month", "year", "interval", "quantile", "day")


@dataclass(frozen=True, eq=False)
class Contest:
    """A panel whose forecast is (series, horizon, model, [quantile or sample], node, day).

    The forecast has only the days to score. The panel's earlier days serve the naive forecast.
    """

    panel: Panel
    findings: list[Finding] = field(default_factory=list)
    """Grows as scores and tests are computed."""
    dim: str = "model"
    """The name of the methods' axis."""
    gap: int = 1
    """How many days ahead the forecasts look at least."""
    given_dims: tuple[Hashable, ...] = ("model",)
    """The user's dimensions, in their order. If `dim` is not among them, there is one method."""
    origin: str | None = None
    """The last period that was observed, if the forecast holds the values up to it."""
    cells: Mapping[Hashable, pd.Index] = field(default_factory=dict)
    """The dimensions of a sweep with their labels, if its cells are the methods."""

    @classmethod
    def of(
        cls,
        data: Data,
        observed: Data | None = None,
        dim: str | None = None,
        aggregation: str | None = None,
    ) -> Self:
        """Check the user's data, as `score` takes it."""
        cells = {} if dim else sweep_axes(result_of(data))
        panel, dim = methods_panel(data, observed_of(data, observed), dim, aggregation)
        forecast = panel.forecast
        if len(days := panel.shared_days()) < forecast.sizes["day"]:
            forecast = forecast.sel(day=days)
        assert panel.observed is not None
        truth = match_labels(panel.observed, "observed", forecast)
        given = tuple(name for name in result_of(data).dims if name not in _LAST)
        given = (dim, *given) if cells else given
        panel = replace(panel, forecast=forecast, observed=truth).with_layout(single_day=False)
        return cls(
            panel,
            list(panel.findings),
            dim,
            gap_of(data),
            given,
            origin=result_of(data).attrs.get("origin"),
            cells=cells,
        )

    def with_forecast(self, forecast: xr.DataArray) -> Self:
        """The contest of other forecasts, or of some of these."""
        return replace(self, panel=replace(self.panel, forecast=forecast))

    def against(self, other: Data, name: str, aggregation: str | None = None) -> Self:
        """Check a second forecast. Returns its contest, on the levels and days that both have."""
        panel = self.panel.beside(result_of(other), name, aggregation).with_layout(single_day=False)
        _check_kind(panel.forecast.dims)
        own = panel.forecast.indexes["day"]
        if (days := self.days[self.days.isin(own)]).empty:
            raise XthiefError(
                f"The two forecasts have no day in common: one has {listing(self.days, 3)}, the "
                f"other {listing(own, 3)}. A test needs both on the same ones."
            )
        # Losses are means over the quantiles or draws, so both must have the same.
        others = ("series", "horizon", self.dim)
        forecast = match_labels(panel.forecast.sel(day=days), name, self.forecast, skip=others)
        return replace(self, panel=panel).with_forecast(forecast)

    def on_levels(self, levels: Iterable[int]) -> Self:
        """The contest at some of its levels."""
        return replace(self, panel=self.panel.on_levels(levels))

    def wrap(self, result: xr.Dataset, **attrs: object) -> xr.Dataset:
        """Give scores or tests the user's dimensions, with the methods first and levels last."""
        if self.dim not in self.given_dims and self.dim in result.dims:
            result = result.squeeze(self.dim, drop=True)
        result = self.panel.wrap(result, **attrs)
        result.attrs.pop("units", None)  # Each score has its own.
        if self.cells and self.dim in result.dims and "against" not in result.dims:
            index = pd.MultiIndex.from_product(list(self.cells.values()))
            cells = xr.Coordinates.from_pandas_multiindex(index, "cell")
            result = result.drop_vars(self.dim).rename({self.dim: "cell"}).assign_coords(cells)
            result = result.unstack("cell").sel(self.cells)
        first = dict.fromkeys([*self.cells, self.dim, "against", *self.given_dims])
        return result.transpose(*first, ..., *_LAST, missing_dims="ignore")

    @property
    def forecast(self) -> xr.DataArray:
        """The forecasts of all methods."""
        return self.panel.forecast

    @property
    def tree(self) -> Hierarchy:
        """The hierarchy."""
        return self.panel.tree

    @property
    def days(self) -> pd.Index:
        """The days to score."""
        return self.forecast.indexes["day"]

    @property
    def kind(self) -> str:
        """What was forecast: "point", "quantile" or "sample"."""
        return next((dim for dim in DISTRIBUTIONS if dim in self.forecast.dims), "point")

    @property
    def units(self) -> dict[str, str]:
        """The attributes of a score in the forecasts' units."""
        return {"units": str(self.panel.units)} if self.panel.units else {}

    @property
    def record(self) -> Record:
        """Where a kernel leaves its findings."""
        lazy = self.forecast.chunks is not None or self.observed.chunks is not None
        return recorder(self.findings, lazy=lazy)

    @cached_property
    def duration(self) -> xr.DataArray:
        """(node, day)."""
        return self.panel.duration.sel(day=self.days)

    @cached_property
    def observed(self) -> xr.DataArray:
        """(series, node, day), with NaN where the clock skips a node, or it `was_known`."""
        assert self.panel.observed is not None
        is_forecast = (self.duration.variable > 0) & ~self.was_known.sel(day=self.days).variable
        return self.panel.observed.sel(day=self.days).where(is_forecast)

    @cached_property
    def was_known(self) -> xr.DataArray:
        """(node, day) on all the panel's days: whether a block had ended by the `origin`."""
        panel, known = self.panel, xr.zeros_like(self.panel.duration, bool)
        if self.origin is None:
            return known
        ends = panel.clock.wall_times(panel.days)[:, panel.tree.level * panel.tree.position - 1]
        return known.copy(data=np.datetime64(self.origin) >= ends.T)

    @cached_property
    def observed_nodes(self) -> xr.DataArray:
        """The number of nodes that exist and were observed, by level and day."""
        return self._sum_by_level(self.observed.notnull())

    @cached_property
    def complete(self) -> xr.DataArray:
        """Whether a method forecasts every observed node, by level and day.

        Only such days are scored, so that no method gains by leaving out the hard hours.
        """
        centre = self.forecast
        if self.kind != "point":
            centre = centre.mean(self.kind, skipna=False)
        kernel = partial(_missing, self.record, self.tree)
        inputs = centre, self.observed, self.duration
        missing = map_kernel(kernel, *inputs, along=3 * [["node"]], to=[["node"]])
        return (self._sum_by_level(missing) == 0) & (self.observed_nodes.variable > 0)

    def common_days(self, complete: xr.DataArray | None = None) -> xr.DataArray:
        """The days on which every method is `complete`, level by level.

        A method with no complete day at some level is left out of the comparison at that level.
        """
        complete = self.complete if complete is None else complete
        kernel = partial(_common, self.record, complete["level"].values)
        core = [[self.dim, "level", "day"]]
        return map_kernel(kernel, complete, along=core, to=core, dtypes=[bool])

    def ahead(self, horizon: int = 1) -> xr.DataArray:
        """How many days ahead the forecasts of each horizon look, but at least `horizon`."""
        return self.forecast["horizon"].clip(min=max(horizon, self.gap))

    def daily(self, loss: xr.DataArray) -> xr.DataArray:
        """Average a loss over each level's nodes. It is NaN where the forecast is incomplete."""
        if "node" in loss.dims:
            total = self._sum_by_level(loss.where(self.observed.variable.notnull(), 0.0))
            loss = total / self.observed_nodes.variable.clip(min=1)
        return one_chunk(loss.where(self.complete.variable), "day")

    def by_node(self, used: xr.DataArray) -> xr.DataArray:
        """Expand a mask of days by level to one by node."""
        return used.sel(level=xr.Variable("node", self.tree.level)).drop_vars("level")

    def by_position(self, values: xr.DataArray) -> xr.DataArray:
        """Lay a result for each node out by level and position."""
        return padded(values.assign_coords(node_coords(self.tree)))

    def check_several(self) -> None:
        """Refuse a single method."""
        if self.forecast.sizes[self.dim] < 2:
            raise XthiefError(
                'This test needs two or more forecasts along "model" or "expert". '
                "Make them with .thief.compare(...), or name their dimension with dim=."
            )

    def _sum_by_level(self, values: xr.DataArray) -> xr.DataArray:
        levels = list(self.tree.levels)
        starts = [self.tree.nodes(level).start for level in levels]
        kernel = partial(np.add.reduceat, indices=starts, axis=-1, dtype=float)
        sums = map_kernel(kernel, values, along=[["node"]], to=[["level"]], level=len(levels))
        return sums.assign_coords(level=levels)


def methods_panel(
    data: Data, observed: Data | None, dim: str | None = None, aggregation: str | None = None
) -> tuple[Panel, str]:
    """Check forecasts that have an axis of methods, or get one. Returns that axis' name too."""
    forecast = result_of(data)
    if dim is None and (cells := sweep_axes(forecast)):
        forecast = as_methods(forecast, cells)
    dims = getattr(forecast, "dims", ())
    if dim is None:
        dim = "expert" if "expert" in dims and "model" not in dims else "model"
    elif dim not in dims or dim in (*_CELLS, *DISTRIBUTIONS):
        raise XthiefError(
            f"Methods cannot be compared along dim={show(dim)}: the dimensions are "
            f"{listing(dims, 10)}. Name the one that tells the methods apart."
        )
    _check_kind(dims)
    members = tuple(name for name in (dim, *DISTRIBUTIONS) if name in dims and name != "horizon")
    observed = with_totals(observed, forecast, aggregation)
    panel = Panel.of(forecast, observed, aggregation=aggregation, members=members, own_days=True)
    if dim not in dims:
        panel = replace(panel, forecast=panel.forecast.expand_dims(dim, 2))
    return panel, dim


def sweep_axes(forecast: xr.DataArray) -> dict[Hashable, pd.Index]:
    """The dimensions whose cells are methods, if the forecast is the result of a sweep."""
    dims = getattr(forecast, "dims", ())
    if not set(SWEPT) & set(dims):
        return {}
    return {dim: forecast.get_index(dim) for dim in dims if dim in (*SWEPT, "model", "expert")}


def as_methods(forecast: xr.DataArray, cells: Mapping[Hashable, pd.Index]) -> xr.DataArray:
    """The `cells` of a sweep along one dimension `model`, with labels such as "full, qis"."""
    labels = [cell_label(cell) for cell in itertools.product(*cells.values())]
    stacked = forecast.stack(cell=list(cells), create_index=False)
    own = [name for name, coord in stacked.coords.items() if "cell" in coord.dims]
    return stacked.drop_vars(own).rename(cell="model").assign_coords(model=labels)


def _check_kind(dims: Sequence[Hashable]) -> None:
    if set(DISTRIBUTIONS) <= set(dims):
        raise XthiefError(
            'The forecast has both dimensions "quantile" and "sample". '
            "Give points, or quantiles, or draws."
        )


def _missing(
    record: Record, tree: Hierarchy, forecast: Floats, observed: Floats, duration: Floats
) -> Floats:
    """1 where an observed node has no forecast (..., day, node). Notices sums taken for means."""
    finest = observed[..., tree.finest]
    fits = tree.nested and fits_other_aggregation(tree, forecast, finest, duration, (-2, -1))
    if np.any(fits):
        # A forecast that adds up to its own periods is merely far off.
        own = forecast[..., tree.finest]
        has_no_periods = np.isnan(own).all(axis=(-2, -1))
        fits &= has_no_periods | fits_other_aggregation(tree, forecast, own, duration, (-2, -1))
    if np.any(fits):
        message = other_aggregation_message("a forecast", tree)
        # One method among several may simply be that wrong, and its scores will show it.
        if np.all(fits) and (tree.aggregation == "mean" or forecast[..., 0].size >= _SURE):
            raise XthiefError(message)
        record([Finding("aggregation", message)])
    return (np.isnan(forecast) & ~np.isnan(observed)).astype(float)


def _common(record: Record, levels: Ints, complete: Bools) -> Bools:
    """The days (..., model, level, day) that all methods with any day at a level have."""
    included: Bools = np.logical_or.reduce(complete, axis=-1, keepdims=True)
    shared = complete & (complete | ~included).all(axis=-3, keepdims=True)
    emptied = (included[..., 0] & ~shared.any(axis=-1)).reshape(-1, len(levels)).any(axis=0)
    if emptied.any():
        detail = (
            f"At level {listing(levels[emptied], 12)} there is no day that all methods have, so "
            "the result is NaN. Leave out the method with few days, or evaluate it apart."
        )
        record([Finding("no_common_days", detail)])
    elif not included.any(axis=(-3, -2, -1)).all():
        detail = (
            "No day has both an observation and a complete forecast, so the result is NaN. "
            "Look for NaN in the inputs."
        )
        record([Finding("no_days", detail)])
    return shared


def naive_forecast(panel: Panel, days: pd.Index, gap: int = 1) -> xr.DataArray:
    """The observations that `naive_lags` picks for some days: (series, horizon, node, day)."""
    assert panel.observed is not None
    # Blocks are rebuilt from the finest level, since a clock change alters their lengths.
    nodes = {"node": panel.tree.finest if panel.tree.nested else slice(None)}
    observed, duration = panel.observed.isel(nodes), panel.duration.isel(nodes)
    # The hour that the clock skipped gets the values of the period before it.
    filled = map_kernel(fill_forward, observed, duration > 0, along=2 * [["node"]], to=[["node"]])
    today, past = ordinals(days, panel.days)
    daily = isinstance(days, pd.DatetimeIndex) and today[0] == days[0].toordinal()
    by_horizon = []
    for horizon in panel.horizons:
        lags = naive_lags(days.day_of_week.to_numpy() if daily else None, max(gap, horizon))
        rows = pd.Index(past).get_indexer(today - lags)
        repeated = filled.isel(day=rows).assign_coords(day=days)
        by_horizon.append(repeated.where(xr.Variable("day", rows >= 0)))
    naive = xr.concat(by_horizon, panel.forecast.indexes["horizon"])
    naive = naive.transpose("series", "horizon", ..., "node", "day")
    return panel.aggregate(naive) if panel.tree.nested else naive


def fill_forward(values: Floats, known: Bools) -> Floats:
    """Along the last axis, repeat the latest value that is `known`."""
    latest = np.maximum.accumulate(np.where(known, np.arange(values.shape[-1]), 0), axis=-1)
    return np.take_along_axis(values, np.broadcast_to(latest, values.shape), axis=-1)
