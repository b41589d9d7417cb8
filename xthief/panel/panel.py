"""`Panel`: checked data on fixed axes. A public call begins with `of`, and ends with `wrap`."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, overload

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats
from xthief.exceptions import XthiefError, listing, show
from xthief.findings import Finding
from xthief.panel import checking, merging, storing
from xthief.panel.aggregation import duration_from, share_duration
from xthief.panel.calendar import rows_of, select_days
from xthief.panel.clock import Clock, clock_from
from xthief.panel.labels import match_labels
from xthief.panel.layout import Layout, SeriesLabels
from xthief.panel.packing import (
    canonical,
    duration_of,
    hierarchy_of,
    node_coords,
    padded,
    with_attributes,
)
from xthief.panel.variables import Data, forecast_of, result_of, with_experts
from xthief.solver.hierarchy import Hierarchy

_AXES = ("horizon", "regressor", "product", "node", "day", "lag")
_GIVEN = ("observed", "errors", "products", "exogenous")
_ARRAYS = ("duration", "forecast", "observed", "errors", "quotes", "regressors")


@dataclass(frozen=True, eq=False)
class Panel:
    """Forecasts and what happened, packed, in float64, in memory or lazy.

    Zones, shops and scenarios are all series. The arrays have labels along every axis but `series`
    and `node`, and all but `errors` have the same days. What the input lacks is an axis of length 1
    (series, horizon) or 0 (product, regressor).
    """

    tree: Hierarchy
    layout: Layout
    duration: xr.DataArray
    """(node, day), in memory: how many periods each node covers. 0 if the clock skips it."""
    forecast: xr.DataArray
    """(series, horizon, expert, node, day). Other `members` may stand in the place of `expert`."""
    observed: xr.DataArray | None
    """(series, node, day)."""
    errors: xr.DataArray | None
    """(series, horizon, expert, node, day[, lag]), if the user gave any, on their own days."""
    quotes: xr.DataArray
    """(series, horizon, expert, product, day): forecasts of blocks that are no node."""
    regressors: xr.DataArray
    """(series, horizon, regressor, node, day), as means. Each of its own horizons is a vintage.

    The coordinate `lead` says how many days ahead each is known: infinity is always, and NaN is
    not stated, which counts as 1.
    """
    findings: tuple[Finding, ...] = ()
    """What the check has noticed."""

    @classmethod
    def of(
        cls,
        data: Data,
        observed: Data | None = None,
        errors: xr.DataArray | None = None,
        products: xr.DataArray | None = None,
        *,
        aggregation: str | None = None,
        members: tuple[str, ...] = ("expert",),
        regressors: bool = False,
        further: Iterable[xr.DataArray] = (),
        whole: bool = False,
        own_days: bool = False,
    ) -> Self:
        """Check the user's data. The values of lazy arrays are checked when they are computed.

        Parameters
        ----------
        data, observed, errors, products, aggregation
            As in `combine`. What is passed overrules the variables of a Dataset.
        members
            The dimensions of the forecast that stay axes, before `node`. Any others are series.
            With "expert", the forecast must have experts, and errors and quotes are read too. Along
            other members, such as zones that add up, each array keeps its own labels.
        regressors
            Read `exogenous`, from `observed` or `data` if that is a Dataset.
        further
            Arrays, such as bounds, whose further dimensions are series too. See `align`.
        whole
            Take a Dataset with all that it holds, to `merge` it or to store it again: also its
            regressors, the days of its `context`, and its attributes. It need not have forecasts.
        own_days
            Let the forecast keep its days, so that many draws are not padded to years of prices.
        """
        if whole:
            assert isinstance(data, xr.Dataset)
            forecast = checking.forecast_or_blank(data, aggregation)
            names = {"products": "product_forecast"}
            given: dict[str, Any] = {name: data.get(names.get(name, name)) for name in _GIVEN}
            panel = cls._assembled(data, forecast, given, aggregation, members, ())
            return storing.with_the_rest(panel, data)
        combining = "expert" in members
        source = with_experts(forecast_of(data)) if combining else result_of(data)
        forecast = canonical(source, "forecast", aggregation)
        if "lag" in forecast.dims:
            raise XthiefError('forecast has the dimension "lag", which only errors may have.')
        datasets = [given for given in (observed, data) if isinstance(given, xr.Dataset)]
        if isinstance(data, xr.Dataset):
            if observed is None:
                observed = data.get("observed")
                errors = data.get("errors") if errors is None else errors
            products = data.get("product_forecast") if products is None else products
        if isinstance(observed, xr.Dataset) and "observed" in observed:
            observed = observed["observed"]
        exogenous = next((x["exogenous"] for x in datasets if "exogenous" in x), None)
        given = {
            "observed": observed,
            "errors": errors if combining else None,
            "products": products if combining else None,
            "exogenous": exogenous if regressors else None,
        }
        packed = forecast_of(data) if combining else source
        return cls._assembled(packed, forecast, given, aggregation, members, further, own_days)

    @classmethod
    def _assembled(
        cls,
        source: Data,
        forecast: xr.DataArray,
        given: Mapping[str, Any],
        aggregation: str | None,
        members: tuple[str, ...],
        further: Iterable[xr.DataArray],
        keep_days: bool = False,
    ) -> Self:
        """Check the `given` arrays against a canonical forecast, and bring all to fixed axes."""
        horizons = checking.horizons_of(forecast)
        stated = horizons if "horizon" in forecast.coords else None
        unmatched = tuple(dim for dim in members if dim != "expert")
        findings: list[Finding] = []
        arrays: dict[str, xr.DataArray] = {}
        for name, array in given.items():
            if array is None:
                continue
            if name != "exogenous" and isinstance(array, xr.DataArray):
                array = checking.on_horizons(array, name, stated)
            if name == "observed":
                array = checking.checked_observed(array, forecast, aggregation, unmatched, findings)
                forecast = share_duration(forecast, array)
            elif name == "errors":
                array = checking.checked_errors(array, forecast, aggregation, unmatched)
            elif name == "products":
                array = checking.checked_quotes(array, forecast)
            else:
                array = checking.checked_regressors(array, arrays.get("observed", forecast))
            arrays[name] = array

        observed, exogenous = arrays.get("observed"), arrays.get("exogenous")
        others = (*_AXES, *members, "level", "position")
        series = SeriesLabels.of([forecast, *arrays.values(), *further], others)
        own_days = forecast.indexes["day"]
        layout = Layout(
            series,
            days=own_days,
            observed_days=own_days[:0] if observed is None else observed.indexes["day"],
            coords={
                name: coord
                for name, coord in forecast.coords.variables.items()
                if "node" not in coord.dims and name not in series.coords
            },
            units=forecast.attrs.get("units"),
            packed="node" in source.dims,
            single_day="day" not in source.dims,
            has_horizons="horizon" in forecast.dims,
            has_duration="duration" in forecast.coords,
            shared_regressors=exogenous is None or not set(exogenous.dims) & set(series.sizes),
        )
        duration = duration_of(forecast)
        if observed is not None and not layout.observed_days.isin(own_days).all():
            duration = duration.combine_first(duration_of(observed))
        labels = {"horizon": pd.Index(horizons), "day": duration.indexes["day"]}
        if "products" in arrays:
            quoting = arrays["products"].indexes["expert"]
            labels["expert"] = forecast.indexes["expert"].union(quoting, sort=False)

        def on_axes(name: str, *axes: str, own: str = "") -> Any:
            if name not in arrays:
                return None
            wanted = {dim: index for dim, index in labels.items() if dim != own}
            return _on_axes(arrays[name], series, axes, wanted)

        arrays["forecast"] = forecast
        own = "day" if keep_days else ""
        forecast = on_axes("forecast", "horizon", *members, "node", "day", own=own)
        panel = cls(
            hierarchy_of(arrays["forecast"]),
            layout,
            duration,
            forecast,
            observed=on_axes("observed", *unmatched, "node", "day"),
            errors=on_axes("errors", "horizon", *members, "node", "day", "lag", own="day"),
            quotes=on_axes("products", "horizon", *members, "product", "day"),
            regressors=on_axes(
                "exogenous", "horizon", *unmatched, "regressor", "node", "day", own="horizon"
            ),
            findings=tuple(findings),
        )
        return panel._with_empty_axes()

    def _with_empty_axes(self) -> Self:
        """Stand empty arrays in for the quotes and regressors that were not given."""
        forecast = self.forecast
        empty: dict[str, Any] = {}
        if self.quotes is None:
            sizes = {"product" if dim == "node" else dim: n for dim, n in forecast.sizes.items()}
            sizes["product"] = 0
            coords = {**forecast.coords, "product": np.array([], dtype=str)}
            empty["quotes"] = xr.DataArray(np.empty(tuple(sizes.values())), coords, tuple(sizes))
        if self.regressors is None:
            empty["regressors"] = xr.DataArray(
                np.empty((len(self.series), 1, 0, *self.duration.shape)),
                {
                    "horizon": [1],
                    "regressor": np.array([], dtype=str),
                    "day": self.duration["day"],
                    "lead": ("regressor", np.empty(0)),
                },
                ("series", "horizon", "regressor", "node", "day"),
            )
        return replace(self, **empty)

    @property
    def series(self) -> SeriesLabels:
        """The labels of the series. ``panel.series[i]`` is what a `Finding` takes."""
        return self.layout.series

    @property
    def days(self) -> pd.Index:
        """Every day that is known, with or without forecasts."""
        return self.duration.indexes["day"]

    @property
    def horizons(self) -> list[int]:
        """How many days ahead the forecasts look."""
        return self.forecast.indexes["horizon"].tolist()

    @property
    def experts(self) -> list[Hashable]:
        """The experts' labels."""
        return list(self.forecast.indexes["expert"])

    @property
    def lazy(self) -> bool:
        """Whether any array is a dask array."""
        return any(array.chunks is not None for array in self._arrays().values())

    @property
    def sparse(self) -> bool:
        """Whether a day without forecasts is no fault, as for one horizon of several."""
        return "horizon" in self.layout.coords

    @property
    def cycle(self) -> str:
        """The cycle that the data states, or else "day"."""
        coords = {**self.series.coords, **self.layout.coords}
        return str(coords["cycle"].values.flat[0]) if "cycle" in coords else "day"

    @property
    def attrs(self) -> Mapping[Any, Any]:
        """The attributes of a `whole` panel."""
        return self.layout.stored.attrs

    @property
    def description(self) -> xr.DataArray:
        """An array without values that states the panel's unit and time zone, to compare with."""
        coords = {**self.series.coords, **self.layout.coords}
        zone = {"timezone": coords["timezone"].values.flat[0]} if "timezone" in coords else {}
        return xr.DataArray(np.nan, zone, attrs={"units": self.layout.units})

    @property
    def is_on_clock(self) -> bool:
        """Whether the days are dates in a stated time zone or cycle, which fixes their lengths."""
        stated = {"timezone", "cycle"} & set(self.layout.coords)
        return bool(stated) and isinstance(self.days, pd.DatetimeIndex)

    @cached_property
    def clock(self) -> Clock:
        """The periods of each cycle in local time. Data that has no clear clock is refused."""
        return clock_from({**self.series.coords, **self.layout.coords}, self.days, self.tree.length)

    def _arrays(self) -> dict[str, xr.DataArray]:
        return {name: x for name in _ARRAYS if (x := getattr(self, name)) is not None}

    def map(self, change: Callable[[xr.DataArray], xr.DataArray]) -> Self:
        """Change every array of values alike, as by chunking it."""
        arrays = self._arrays()
        del arrays["duration"]
        return replace(self, **{name: change(x) for name, x in arrays.items()})  # type: ignore[arg-type]

    def select(
        self, *, series: slice | None = None, days: pd.Index | slice | None = None, **labels: Any
    ) -> Self:
        """A part: a slice of the series, some days, and lists of labels, as in ``horizon=[2]``.

        Errors keep their days, and regressors their vintages.
        """
        arrays, layout = self._arrays(), self.layout
        if isinstance(days, slice):
            days = self.days[self.days.slice_indexer(days.start, days.stop)]
        places: dict[str, Any] = {} if days is None else {"day": rows_of(self.days, days)}
        places |= {} if series is None else {"series": series}
        for name, array in arrays.items():
            own = {"errors": "day", "regressors": "horizon"}.get(name)
            array = array.isel({k: v for k, v in places.items() if k in array.dims and k != own})
            chosen = {k: v for k, v in labels.items() if k in array.dims and k != own}
            arrays[name] = array.sel(chosen) if chosen else array
        if series is not None:
            layout = replace(layout, series=layout.series.part(series))
        if days is not None:
            kept = arrays["duration"].indexes["day"]
            layout = replace(
                layout,
                days=layout.days[layout.days.isin(kept)],
                observed_days=layout.observed_days[layout.observed_days.isin(kept)],
            )
        return replace(self, layout=layout, **arrays)  # type: ignore[arg-type]

    def reindex(self, **labels: pd.Index) -> Self:
        """The panel with these labels along `day`, `expert` or another axis, and NaN where new.

        The regressors' own horizons are called `vintage` here. New days follow the clock.
        """
        arrays = self._arrays()
        for name, array in arrays.items():
            own = labels | {"horizon": labels.get("vintage")} if name == "regressors" else labels
            arrays[name] = _reindexed(array, own)
        duration = arrays["duration"].values
        if (new := np.isnan(duration[0])).any():
            duration[:, new] = self.tree.level[:, None]
            if self.is_on_clock:
                periods = self.clock.periods(labels["day"][new])
                duration[:, new] = self.tree.node_duration(periods.duration)
        return replace(self, **arrays)  # type: ignore[arg-type]

    def on_levels(self, levels: Iterable[int] | None) -> Self:
        """The panel with other levels, or with all.

        New levels of the observations and regressors are built from the finest, where they can be.
        """
        own = self.tree
        if (tree := Hierarchy.of(own.length, levels, own.aggregation)) == own:
            return self
        has = np.isin(tree.level, own.levels)
        rows = np.zeros(tree.size, dtype=int)
        rows[has] = np.flatnonzero(np.isin(own.level, tree.levels))
        duration = duration_from(own, self.duration.values, tree)
        duration[has] = self.duration.values[rows[has]]

        def placed(array: xr.DataArray) -> xr.DataArray:
            array = array.isel(node=rows, missing_dims="ignore")
            return array if has.all() or "node" not in array.dims else array.where(given)

        def built(array: xr.DataArray, aggregation: str) -> xr.DataArray:
            base = own.levels[-1]
            new = [k for k in tree.levels if k not in own.levels and k % base == 0]
            if not (new and array.size):
                return placed(array)
            blocks = Hierarchy.of(own.length, [*new, base], aggregation)
            lengths = xr.DataArray(
                duration_from(own, self.duration.values, blocks), dims=self.duration.dims
            )
            values = over_nodes(blocks.aggregate, array.isel(node=own.finest), lengths, blocks.size)
            at, is_new = rows.copy(), np.isin(tree.level, new)
            at[is_new] = own.size + np.arange(is_new.sum())
            both = xr.Variable.concat([array.variable, values.variable], "node").isel(node=at)
            if not (has | is_new).all():
                both = both.where(xr.Variable("node", has | is_new))
            return xr.DataArray(both.chunk({"node": -1}) if both.chunks else both, array.coords)

        given = xr.Variable("node", has)
        return replace(
            self,
            tree=tree,
            duration=xr.DataArray(duration, self.duration.coords, self.duration.dims),
            forecast=placed(self.forecast),
            observed=None if self.observed is None else built(self.observed, own.aggregation),
            errors=None if self.errors is None else placed(self.errors),
            regressors=built(self.regressors, "mean"),
        )

    def merge(
        self, *news: "Panel", overwrite: bool = False, lead: merging.Leads | None = None
    ) -> merging.Merged:
        """Add new days, series and experts, and revised values. It all succeeds, or none of it.

        A missing value never erases a stored one. Once a day's price is known, its forecasts are
        kept unless `overwrite` is set. `lead` says how many days ahead some regressors are known.
        """
        return merging.merge(self, news, overwrite, lead)

    def to_dataset(self) -> xr.Dataset:
        """A `whole` panel as users keep it. Days beyond those of its layout go in `context`."""
        return storing.to_dataset(self)

    def with_layout(self, **changes: Any) -> Self:
        """The panel with other fields of its `Layout`."""
        return replace(self, layout=replace(self.layout, **changes))

    def with_attrs(self, **attrs: Any) -> Self:
        """A `whole` panel with further attributes."""
        return self.with_layout(stored=self.layout.stored.assign_attrs(attrs))

    def wanted_days(self, days: Any = None) -> pd.Index:
        """The days of a result: those of the user's forecasts among `days`, as for `.sel`."""
        return select_days(self.layout.days, days)

    def shared_days(self) -> pd.Index:
        """The days that both the forecasts and the observations came with. None is refused."""
        if self.observed is None:
            raise XthiefError("There is nothing to compare the forecasts with. Pass observed.")
        own, observed = self.layout.days, self.layout.observed_days
        if (shared := own.intersection(observed)).empty:
            spans = [" to ".join(map(show, days[[0, -1]])) for days in (own, observed)]
            raise XthiefError(
                f"The forecasts ({spans[0]}) and observed ({spans[1]}) share no day. "
                "Pass past forecasts too, and the observations of their days."
            )
        return shared

    def past_errors(self) -> xr.DataArray | None:
        """The user's errors, or else `forecast - observed` on the days that both came with."""
        if self.errors is not None or self.observed is None:
            return self.errors
        errors = self.forecast.copy(
            deep=False, data=(self.forecast.variable - self.observed.variable).data
        )
        days = self.shared_days()
        return errors if len(days) == len(self.days) else errors.sel(day=days)

    def known_regressors(self) -> xr.DataArray:
        """The regressors as they were known at each of the forecasts' horizons.

        That is a horizon's own vintage, or else the day-ahead values of those with a long lead.
        """
        vintages = self.regressors.reindex(horizon=self.horizons, copy=False)
        if self.horizons == [1]:
            return vintages
        latest = self.regressors.reindex(horizon=[1]).variable.isel(horizon=0)
        in_time = vintages["lead"].fillna(1).variable >= vintages["horizon"].variable
        known = vintages.variable.fillna(latest.where(in_time)).transpose(*vintages.dims)
        return vintages.copy(deep=False, data=known.data)

    def aggregate(self, finest: xr.DataArray, tree: Hierarchy | None = None) -> xr.DataArray:
        """Build every row of the hierarchy from an array (..., node, day) of its finest level.

        `tree` may differ from the panel's in its aggregation, as for regressors.
        """
        duration = self.duration.sel(day=finest.indexes["day"])
        return over_nodes((tree or self.tree).aggregate, finest, duration, self.tree.size)

    def align(self, array: xr.DataArray, name: str) -> xr.DataArray:
        """Bring a further input, such as a bound or a fit, to the panel's series and horizons.

        It gets `series` as its first axis, and keeps only the labels of its other dimensions. If it
        has `horizon`, that is the second axis. Pass it to `Panel.of` as `further`, since it may
        bring dimensions of its own.
        """
        array = checking.on_horizons(array, name, self.horizons if self.sparse else None)
        sizes = self.series.sizes
        blank = np.broadcast_to(0.0, tuple(sizes.values()))
        like = xr.DataArray(blank, self.series.coords, tuple(sizes))
        array = match_labels(array, name, like).transpose("horizon", ..., missing_dims="ignore")
        axes = [str(dim) for dim in array.dims if dim not in sizes]
        return _on_axes(array, self.series, axes, {})

    def align_forecast(self, array: xr.DataArray, name: str) -> xr.DataArray:
        """Check one more forecast, and bring it to (series, [zone,] node, day) on its own days."""
        packed = checking.checked_forecast(array, name, replace(self.tree, products=()), self.days)
        axes = [dim for dim in self.forecast.dims if dim not in ("series", "horizon", "expert")]
        if extra := set(packed.dims) - {*self.series.sizes, *axes}:
            raise XthiefError(f"{name} has the dimension {listing(extra)}. Return one forecast.")
        zones = self.forecast.isel(expert=0, horizon=0, day=0, drop=True)
        return match_labels(self.align(packed, name), name, zones).transpose("series", ..., *axes)

    def with_product_rows(self, products: Iterable[str] = ()) -> Self:
        """The panel with a row after its nodes for each quoted product, and for these `products`.

        The quotes move into the forecasts' rows. One that equals a node takes that node's place,
        unless the expert gives another value for the node as well.
        """
        tree = self.tree.with_products([*self.quotes.indexes["product"], *products])
        if tree == self.tree:
            return self
        if self.cycle != "day":
            raise XthiefError(
                f"Products ({listing(tree.products)}) are blocks of a day, but the cycle is a "
                f"{self.cycle}."
            )
        extended = replace(
            self.map(lambda x: _with_rows(x, tree.size)),
            tree=tree,
            duration=self.duration.pad(node=(0, tree.size - self.tree.size)).copy(
                data=duration_from(self.tree, self.duration.values, tree)
            ),
            quotes=self.quotes.isel(product=slice(0)),
        )
        observed, errors = extended.observed, extended.errors
        if observed is not None:
            observed = observed.fillna(extended.aggregate(observed.isel(node=tree.finest)))
        if not self.quotes.sizes["product"]:
            return replace(extended, observed=observed)
        quoted = extended.product_rows(self.quotes)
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

    def product_rows(self, array: xr.DataArray) -> xr.DataArray:
        """Turn the dimension `product` into the rows of the hierarchy, with NaN at its nodes."""
        rows = array.reindex(product=list(self.tree.products)).drop_vars("product")
        rows = rows.rename(product="node").pad(node=(self.tree.finest.stop, 0))
        return rows.chunk(node=-1) if rows.chunks else rows

    @overload
    def wrap(self, result: xr.DataArray, **attrs: object) -> xr.DataArray: ...
    @overload
    def wrap(self, result: xr.Dataset, **attrs: object) -> xr.Dataset: ...
    def wrap(self, result: Any, **attrs: object) -> Any:
        """Give a result the user's layout, labels and units, and record `attrs` in it.

        It may have any dimensions. An array loses the rows of products. In a Dataset, those of a
        variable `x` become `product_x`.
        """
        is_array = isinstance(result, xr.DataArray)
        arrays = {None: result} if is_array else result.data_vars
        variables: dict[Hashable, xr.Variable] = {}
        for name, array in arrays.items():
            values = self._unflattened(array.variable)
            if values.sizes.get("node", 0) > (nodes := self.tree.finest.stop):
                if not is_array:
                    rows = values.isel(node=slice(nodes, None))
                    dims = ["product" if dim == "node" else dim for dim in rows.dims]
                    variables[f"product_{name}"] = xr.Variable(dims, rows.data, rows.attrs)
                values = values.isel(node=slice(nodes))
            variables["result" if is_array else name] = values
        coords = {
            name: self._unflattened(coord) if coord.dims != (name,) else coord
            for name, coord in result.coords.variables.items()
            if name != "horizon" or (self.layout.has_horizons and coord.dims)
        }
        labelled: Any = xr.Dataset(variables, coords)
        labelled = labelled.assign_coords(
            self.layout.coords_of(labelled) | self._node_coords(labelled)
        )
        if is_array:
            labelled = labelled["result"].rename(result.name)
        units = {"units": self.layout.units} if self.layout.units else {}
        labelled = with_attributes(labelled, None, **units | attrs)
        if not self.layout.packed:
            labelled = padded(labelled)
        if self.layout.single_day and labelled.sizes.get("day") == 1:
            labelled = labelled.squeeze("day")
        return labelled

    def _unflattened(self, values: xr.Variable) -> xr.Variable:
        """With the user's dimensions for `series`, and any `horizon` just before the nodes."""
        values = self.series.unflatten(values)
        if "horizon" not in values.dims:
            return values
        if not self.layout.has_horizons:
            return values.isel(horizon=0)
        inner = [dim for dim in values.dims if dim in ("level", "position", "node", "day")]
        return values.transpose(..., "horizon", *inner)

    def _node_coords(self, result: xr.Dataset) -> dict[Hashable, Any]:
        coords: dict[Hashable, Any] = {"aggregation": self.tree.aggregation}
        if "product" in result.dims and "product" not in result.coords:
            coords["product"] = list(self.tree.products)
        if "node" not in result.dims:
            return coords
        nodes = replace(self.tree, products=())
        if "day" in result.dims:
            duration = self.duration.reindex(day=result.indexes["day"]).values[: nodes.size]
            duration = np.where(np.isnan(duration), nodes.level[:, None], duration)
            if self.layout.has_duration or (duration != nodes.level[:, None]).any():
                coords["duration"] = ("node", "day"), duration.astype(np.int32)
        return node_coords(nodes) | coords


def over_nodes(
    kernel: Callable[[Floats, Floats], Floats],
    values: xr.DataArray,
    duration: xr.DataArray,
    size: int,
) -> xr.DataArray:
    """Apply ``kernel(values, duration)``, with nodes on the last axis, to get `size` nodes."""
    result = xr.apply_ufunc(
        kernel,
        values.variable,
        duration.variable,
        input_core_dims=[["node"], ["node"]],
        output_core_dims=[["node"]],
        exclude_dims={"node"},
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"node": size}},
    )
    return xr.DataArray(result.transpose(*values.dims), values.coords)


def _on_axes(
    array: xr.DataArray, series: SeriesLabels, axes: Iterable[str], labels: Mapping[str, pd.Index]
) -> xr.DataArray:
    """An array as (series, *axes) with these labels. One without `horizon` serves them all."""
    axes = [dim for dim in axes if dim in array.dims or dim == "horizon"]
    values = array.variable.to_base_variable()
    coords = {dim: array.coords.variables[dim] for dim in axes if dim in array.indexes}
    if "horizon" in labels and "horizon" in axes:
        values = values.set_dims({"horizon": len(labels["horizon"]), **values.sizes})
        coords["horizon"] = labels["horizon"]
    if "lead" in array.coords and "regressor" in axes:
        coords["lead"] = array["lead"].variable
    flat = series.flatten(values).transpose("series", *axes)
    flat.attrs = {}
    return _reindexed(xr.DataArray(flat, coords), labels)


def _reindexed(array: xr.DataArray, labels: Mapping[str, pd.Index | None]) -> xr.DataArray:
    """Reindex along those of the dimensions that the array has, where its labels differ."""
    changed = {
        dim: index.to_numpy()
        for dim, index in labels.items()
        if index is not None and dim in array.indexes and not array.indexes[dim].equals(index)
    }
    return array.reindex(changed) if changed else array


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
