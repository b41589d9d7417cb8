"""`Panel`: checked data on fixed axes. A public call begins with `of`, and ends with `wrap`."""

import json
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, overload

import pandas as pd
import xarray as xr

from xthief.exceptions import XthiefError, listing, show
from xthief.findings import Finding, Labels
from xthief.panel import assembly, axes, checking, limits, merging, storing
from xthief.panel.aggregation import over_nodes
from xthief.panel.calendar import rows_of, select_days
from xthief.panel.clock import CLOCK_COORDS, Clock, clock_from
from xthief.panel.layout import Layout, SeriesLabels
from xthief.panel.packing import canonical, hierarchy_of, node_coords
from xthief.panel.settings import Settings
from xthief.panel.variables import Data, forecast_of, inputs_in, result_of, with_experts
from xthief.solver.hierarchy import Hierarchy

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

    The coordinate `lead` says how many days ahead each is known: infinity is always, 0 is too
    late for any forecast, and NaN is not stated, which counts as 1.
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
        check_blocks: bool = True,
        by_clock: bool = False,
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
            regressors, the days of its context, and its attributes. It need not have forecasts.
        own_days
            Let the forecast keep its days, so that many draws are not padded to years of prices.
        check_blocks
            Check that the observations add up. A reader leaves that to the call that uses them.
        by_clock
            Where the data has a time zone or a cycle but no `duration`, take that of the clock.
        """
        source: Any = data
        if whole:
            forecast = assembly.forecast_or_blank(source, aggregation)
        else:
            source = forecast_of(data) if "expert" in members else result_of(data)
            labelled = with_experts(source) if "expert" in members else source
            forecast = canonical(labelled, "forecast", aggregation)
        if "lag" in forecast.dims:
            raise XthiefError('forecast has the dimension "lag", which only errors may have.')
        given = inputs_in(data, observed, errors, products)
        if "expert" not in members:
            given.pop("errors", None)
            given.pop("products", None)
        if not (regressors or whole):
            given.pop("exogenous", None)
        fields = assembly.panel_fields(
            source,
            forecast,
            given,
            aggregation=aggregation,
            members=members,
            further=further,
            own_days=own_days,
            check_blocks=check_blocks,
            by_clock=by_clock,
        )
        return storing.with_the_rest(cls(**fields), source) if whole else cls(**fields)

    @classmethod
    def of_array(
        cls, array: xr.DataArray, name: str, aggregation: str | None = None, by_clock: bool = False
    ) -> Self:
        """`of` for one array of any meaning, which becomes `observed` and keeps its attributes.

        Every dimension besides its nodes and days, also `expert` or `horizon`, is one of series.
        """
        return cls(**assembly.array_fields(array, name, aggregation, by_clock))

    @property
    def series(self) -> SeriesLabels:
        """The labels of the series. ``panel.series[i]`` is what a `Finding` takes."""
        return self.layout.series

    @property
    def days(self) -> pd.Index:
        """Every day that is known, with or without forecasts."""
        return self.duration.indexes["day"]

    @property
    def forecast_days(self) -> pd.Index:
        """The days that the forecasts came with."""
        return self.layout.days

    @property
    def observed_days(self) -> pd.Index:
        """The days that the observations came with."""
        return self.layout.observed_days

    @property
    def units(self) -> str | None:
        """The unit of the forecasts and observations, if it is stated."""
        return self.layout.units

    @property
    def dims(self) -> list[Hashable]:
        """The user's dimensions behind the axes `series` and `horizon`."""
        return [*self.series.sizes, *(["horizon"] if self.layout.has_horizons else [])]

    @property
    def coords(self) -> dict[Hashable, xr.Variable]:
        """The user's coordinates, such as `zone` and `timezone`, without those of the nodes."""
        return {**self.series.coords, **self.layout.coords}

    def horizon_labels(self, horizon: int) -> Labels:
        """The labels that pick one horizon from the user's data: none, if it has only that."""
        return (("horizon", horizon),) if self.layout.has_horizons else ()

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
        return any(array.chunks is not None for array in self.arrays.values())

    @property
    def shared_regressors(self) -> bool:
        """Whether all series have the same regressors."""
        return self.layout.shared_regressors

    @property
    def reference(self) -> str | None:
        """The regressor that is itself a price, if a plan has named one."""
        return self.layout.reference

    @property
    def sparse(self) -> bool:
        """Whether a day without forecasts is no fault, as for one horizon of several."""
        return "horizon" in self.layout.coords

    @property
    def cycle(self) -> str:
        """The cycle that the data states, or else "day"."""
        return str(self._clock_coords["cycle"].values) if "cycle" in self._clock_coords else "day"

    @property
    def has_amounts(self) -> bool:
        """Whether it holds sums such as sales, and not smooth ones such as hourly load."""
        return self.tree.aggregation == "sum" and (self.cycle != "day" or self.tree.length < 24)

    @property
    def attrs(self) -> Mapping[Any, Any]:
        """The attributes of a `whole` panel."""
        return self.layout.stored.attrs

    @property
    def regressor_units(self) -> dict[str, str]:
        """The unit of each regressor that has stated one."""
        return dict(json.loads(self.attrs.get("regressor_units", "{}")))

    def with_regressor_units(self, units: Mapping[str, str]) -> Self:
        """A `whole` panel that knows these units too."""
        both = {**self.regressor_units, **units}
        return self.with_attrs(regressor_units=json.dumps(both)) if both else self

    def attrs_of(self, name: str) -> Mapping[Any, Any]:
        """The attributes that a variable came with, such as "observed"."""
        return self.layout.attrs.get(name, {})

    @cached_property
    def description(self) -> xr.DataArray:
        """A canonical array that states the nodes, days, clock and unit, to compare others with."""
        coords = {**node_coords(self.tree), **self._clock_coords}
        if self.layout.has_duration:
            coords["duration"] = self.duration.variable
        units = self.units or self.attrs_of("observed").get("units")
        return self.duration.assign_coords(coords).assign_attrs(units=units)

    @property
    def is_on_clock(self) -> bool:
        """Whether the days are dates in a stated time zone or cycle, which fixes their lengths."""
        stated = {"timezone", "cycle", "closed"} & set(self._clock_coords)
        return bool(stated) and isinstance(self.days, pd.DatetimeIndex)

    @cached_property
    def clock(self) -> Clock:
        """The periods of each cycle in local time. Data that has no clear clock is refused."""
        return clock_from(self._clock_coords, self.days, self.tree.length)

    @cached_property
    def _clock_coords(self) -> dict[Hashable, xr.Variable]:
        """All series share the lengths of their days, so the first one's clock stands for all."""
        return {name: x[(0,) * x.ndim] for name, x in self.coords.items() if name in CLOCK_COORDS}

    @property
    def arrays(self) -> dict[str, Any]:
        """The arrays that it has, by the names of their fields."""
        return {name: x for name in _ARRAYS if (x := getattr(self, name)) is not None}

    def map(self, change: Callable[[xr.DataArray], xr.DataArray]) -> Self:
        """Change every array of values alike, as by chunking it."""
        arrays = self.arrays
        del arrays["duration"]
        changed: dict[str, Any] = {name: change(array) for name, array in arrays.items()}
        return replace(self, **changed)

    def select(
        self, *, series: slice | None = None, days: pd.Index | slice | None = None, **labels: Any
    ) -> Self:
        """A part: a slice of the series, some days, and lists of labels, as in ``horizon=[2]``.

        Errors keep their days, and regressors their vintages. As with `.sel`, a single `horizon`
        is no longer a dimension of the results.
        """
        arrays, layout = self.arrays, self.layout
        if isinstance(labels.get("horizon"), int):
            labels["horizon"], layout = [labels["horizon"]], replace(layout, has_horizons=False)
        if isinstance(days, slice):
            days = self.days[self.days.slice_indexer(days.start, days.stop)]
        places: dict[str, Any] = {} if days is None else {"day": rows_of(self.days, days)}
        places |= {} if series is None else {"series": series}
        for name, array in arrays.items():
            own = {"errors": "day", "regressors": "horizon"}.get(name)
            dims = set(array.dims) - {own}
            chosen = {k: rows_of(array.indexes[k], pd.Index(labels[k])) for k in dims & set(labels)}
            arrays[name] = array.isel({k: places[k] for k in dims & set(places)} | chosen)
        if series is not None:
            layout = replace(layout, series=layout.series.part(series))
        if days is not None:
            kept = arrays["duration"].indexes["day"]
            layout = replace(
                layout,
                days=layout.days[layout.days.isin(kept)],
                observed_days=layout.observed_days[layout.observed_days.isin(kept)],
            )
        return replace(self, layout=layout, **arrays)

    def reindex(self, **labels: pd.Index) -> Self:
        """The panel with these labels along `day`, `expert` or another axis, and NaN where new.

        The regressors' own horizons are called `vintage` here. New days follow the clock.
        """
        return axes.reindex(self, labels)

    def on_levels(self, levels: Iterable[int] | None) -> Self:
        """The panel with other levels, or with all.

        New levels of the observations and regressors are built from the finest, where they can be.
        """
        return axes.on_levels(self, levels)

    def merge(
        self, *news: "Panel", overwrite: bool = False, lead: merging.Leads | None = None
    ) -> merging.Merged:
        """Add new days, series and experts, and revised values. It all succeeds, or none of it.

        A missing value never erases a stored one. Once a day's price is known, its forecasts are
        kept unless `overwrite` is set. `lead` says how many days ahead some regressors are known.
        Among regressors of one name, the later wins.
        """
        return merging.merge(self, news, overwrite, lead)

    def to_dataset(self) -> xr.Dataset:
        """A `whole` panel as users keep it. Days beyond those of its layout go in its context."""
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
        errors, days = self.forecast - self.observed.variable, self.shared_days()
        return errors if len(days) == len(self.days) else errors.sel(day=days)

    def without_late_regressors(self) -> Self:
        """The panel without the regressors that are known only after the forecast is due."""
        in_time = self.regressors["lead"].values != 0
        return self if in_time.all() else replace(self, regressors=self.regressors[:, :, in_time])

    def known_regressors(self) -> xr.DataArray:
        """The regressors as they were known at each of the forecasts' horizons.

        That is a horizon's own vintage, or else the day-ahead values of those with a long lead.
        """
        regressors = self.without_late_regressors().regressors
        vintages = regressors.reindex(horizon=self.horizons, copy=False)
        if self.horizons == [1]:
            return vintages
        latest = regressors.reindex(horizon=[1]).variable.isel(horizon=0)
        in_time = vintages["lead"].fillna(1).variable >= vintages["horizon"].variable
        known = vintages.variable.fillna(latest.where(in_time)).transpose(*vintages.dims)
        return vintages.copy(deep=False, data=known.data)

    def aggregate(self, finest: xr.DataArray, tree: Hierarchy | None = None) -> xr.DataArray:
        """Build every row of the hierarchy from an array (..., node, day) of its finest level.

        `tree` may differ from the panel's in its aggregation, as for regressors.
        """
        duration = self.duration.sel(day=finest.indexes["day"]).variable
        values = over_nodes(
            (tree or self.tree).aggregate, finest.variable, duration, self.tree.size
        )
        return xr.DataArray(values, finest.coords)

    def align(self, array: xr.DataArray, name: str, *, nodes: bool = True) -> xr.DataArray:
        """Check one more of the user's arrays, such as a fit, and bring it to the panel's axes.

        It gets `series` as its first axis, then any `horizon`, and if it has `nodes`, those of the
        panel without its products. It keeps its other dimensions and its days. Pass it to `of` as
        `further` if it may bring series of its own.
        """
        if nodes:
            like, kind = self.description, self.tree.aggregation
            packed = checking.canonical_like(array, name, like, kind, needs_day=False)
            array = checking.on_nodes(packed, replace(self.tree, products=()))
        array = checking.on_horizons(array, name, self.horizons if self.sparse else None)
        return assembly.flattened(array, name, self.series)

    def beside(self, forecast: xr.DataArray, name: str, aggregation: str | None = None) -> Self:
        """Check a second forecast. Returns the panel of that one, on the levels that both have.

        The forecast keeps its own days, horizons and further dimensions.
        """
        packed = checking.checked_rival(forecast, name, self.description, aggregation)
        own = hierarchy_of(packed).levels
        if not (levels := [level for level in self.tree.levels if level in own]):
            raise XthiefError(
                f"{name} has the levels {listing(own, 3)}, and so no level in common with "
                f"{listing(self.tree.levels, 3)}. Give both at the same levels."
            )
        panel = self.on_levels(levels)
        packed, horizons = checking.on_nodes(packed, panel.tree), checking.horizons_of(packed)
        return replace(
            panel,
            forecast=assembly.flattened(packed, name, self.series, horizon=pd.Index(horizons)),
            layout=assembly.layout_of(forecast, packed, self.series),
        )

    def limits(
        self, settings: Settings, days: pd.Index, zones: xr.DataArray | None = None
    ) -> dict[str, xr.DataArray]:
        """`lower`, `upper` and `fixed` as (series, [horizon,] [zone,] node, day), for `map_days`.

        NaN means no limit, and `series` and `day` have length 1 where a limit is the same for all.
        The result is empty without limits. The panel must have rows for the `settings.products`.
        `zones` is the summing matrix, if they add up.
        """
        return limits.aligned_limits(self, settings, days, zones)

    def with_product_rows(self, products: Iterable[str] = ()) -> Self:
        """The panel with a row after its nodes for each quoted product, and for these `products`.

        The quotes move into the forecasts' rows. One that equals a node takes that node's place,
        unless the expert gives another value for the node as well.
        """
        return axes.with_product_rows(self, products)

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
        return self.layout.wrap(result, self.tree, self.duration, attrs)
