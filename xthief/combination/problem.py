"""Check and align everything that a combination needs, without computing any of it."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xthief.combination.limits import Bounds, align_limits, limited_products
from xthief.combination.past_errors import errors_like, realised_errors, with_product_errors
from xthief.combination.size import check_size
from xthief.combination.zones import Zones, with_totals, zone_summing
from xthief.covariance.blocks import DEFAULT_MIN_PERIODS
from xthief.exceptions import XthiefError, option, show, whole_number
from xthief.panel import (
    Data,
    Windows,
    canonical,
    duration_of,
    forecast_of,
    hierarchy_of,
    history_of,
    label_result,
    observed_like,
    on_days,
    windows,
)
from xthief.panel.aggregation import share_duration
from xthief.panel.calendar import days_in_use
from xthief.panel.labels import clean_labels, find_hierarchy
from xthief.panel.packing import Labelled
from xthief.panel.product_rows import (
    add_product_forecasts,
    aggregated_to,
    products_of,
    with_products,
)
from xthief.panel.variables import with_experts
from xthief.screening.screen import Screen, screen_forecasts
from xthief.solver.batch import Estimator
from xthief.solver.columns import Columns
from xthief.solver.hierarchy import Hierarchy


@dataclass(frozen=True, eq=False)
class Problem:
    """Canonical inputs that match by label, and the rule for which errors each day may use."""

    source: xr.DataArray
    """The forecast as the user passed it, for its layout and units."""
    forecast: xr.DataArray
    """Dimensions (..., expert, node, day), on the days of the result. Products are further rows."""
    errors: xr.DataArray | None = None
    observed: xr.DataArray | None = None
    zones: xr.DataArray | None = None
    """The summing matrix (zone, leaf_zone), if zones are combined in one step."""
    limits: dict[str, xr.DataArray] = field(default_factory=dict)
    window: int | None = None
    gap: int = 1
    min_periods: int = DEFAULT_MIN_PERIODS
    halflife: float | None = None
    refit: int = 1
    screen: Screen = "off"

    @property
    def experts(self) -> list[Hashable]:
        """The experts' labels."""
        return list(self.forecast.indexes["expert"])

    @property
    def columns(self) -> Columns:
        """The columns of the stacked forecast."""
        return _columns(hierarchy_of(self.forecast), self.forecast, self.zones)

    @property
    def targets(self) -> dict[Hashable, int]:
        """The dimensions of one day's result that are solved together, with their sizes."""
        dims = ("node",) if self.zones is None else ("zone", "node")
        return {dim: self.forecast.sizes[dim] for dim in dims}

    @property
    def core(self) -> tuple[Hashable, ...]:
        """The core dimensions of the solver, which dask may not split into chunks."""
        return ("expert", *self.targets, "lag", "partner", "_bound")

    @property
    def today(self) -> dict[str, xr.DataArray]:
        """The solver's arrays on the days of the result."""
        arrays = {"forecast": self.forecast, "duration": duration_of(self.forecast)}
        if self.errors is not None and self.in_sample:
            # The lag of rank r is dated r cycles before its origin, so `gap` may drop the latest.
            _, stop, today, past, _ = self.windows
            lags, age = self.errors.sizes["lag"], today - past[np.maximum(stop - 1, 0)]
            newest = np.maximum(lags - np.maximum(self.gap - 1 - age, 0), 0)
            bounds = [np.maximum(newest - (self.window or lags), 0), newest]
            arrays["lags"] = xr.DataArray(bounds, dims=("_bound", "day"))
        return arrays

    @property
    def past(self) -> dict[str, xr.DataArray]:
        """The solver's arrays on the past days, which `windows` indexes."""
        return {} if self.errors is None else {"errors": self.errors}

    @property
    def in_sample(self) -> bool:
        """Whether there is one sample of errors for each origin."""
        return self.errors is not None and "lag" in self.errors.dims

    @cached_property
    def windows(self) -> Windows:
        """The rows of the errors that each day may use. In sample, that is one origin."""
        days = self.forecast.indexes["day"]
        past = days[:0] if self.errors is None else self.errors.indexes["day"]
        found = windows(days, past, window=self.window, gap=self.gap, refit=self.refit)
        found = found._replace(halflife=self.halflife)
        if not self.in_sample:
            return found
        stop = np.searchsorted(found.past, found.today - found.today % self.refit, side="right")
        return found._replace(start=np.maximum(stop - 1, 0), stop=stop)

    @property
    def longest_window(self) -> int:
        """The most error days that the calendar allows any day."""
        start, stop = self.windows[:2]
        lags = 1 if self.errors is None else self.errors.sizes.get("lag", 1)
        return int((stop - start).max()) * min(lags, self.window or lags)

    def require_errors(self, *, enough: bool = True) -> None:
        """Refuse a problem without errors, or one in which no day can have `enough` of them."""
        if self.errors is None:
            raise XthiefError(
                "There are no errors to learn from. Pass errors or observed=, put either in the "
                f'dataset, or use {option("structure", "ols")} or "str", which need none.'
            )
        if enough and self.longest_window < self.min_periods:
            raise XthiefError(
                f"There are too few errors: no day has more than {self.longest_window} error days "
                f"in its window, and min_periods is {self.min_periods}. A day uses only errors "
                f"dated {option('gap', self.gap)} or more cycles before it. Give a longer history "
                f"or window, lower min_periods, or use {option('structure', 'str')}, which needs "
                "no errors."
            )

    def label(self, result: Labelled, **settings: object) -> Labelled:
        """Record the settings in a packed result, and give it the units and layout of the input."""
        names = ("window", "gap", "min_periods", "halflife", "refit", "screen")
        own = {name: getattr(self, name) for name in names}
        own |= {"constrained": True} if self.limits else {}
        return label_result(result, self.source, **own | settings)


def _columns(tree: Hierarchy, forecast: xr.DataArray, zones: xr.DataArray | None) -> Columns:
    across = () if zones is None else (tuple(zones.indexes["zone"]), zones.values)
    return Columns(tree, tuple(forecast.indexes["expert"]), *across)


def prepare(
    data: Data,
    estimators: Iterable[Estimator] = (),
    *,
    errors: xr.DataArray | None = None,
    observed: xr.DataArray | None = None,
    products: xr.DataArray | None = None,
    screen: Screen = "off",
    window: int | None = None,
    gap: int = 1,
    min_periods: int | None = None,
    halflife: float | None = None,
    refit: int = 1,
    days: Any = None,
    bounds: Bounds | None = None,
    fixed: Data | None = None,
    zones: Zones | None = None,
    aggregation: str | None = None,
) -> Problem:
    """Check the arguments of `combine`. A problem too large for the `estimators` is refused."""
    source = forecast_of(data)
    errors, observed = history_of(data, errors, observed)
    labelled = clean_labels(with_experts(source), "forecast")
    if "lag" in labelled.dims:
        raise XthiefError('forecast has the dimension "lag", which only errors may have.')
    summing = None if zones is None else zone_summing(zones, labelled)
    tree = find_hierarchy(labelled, "forecast", aggregation)
    check_size(_columns(tree, labelled, summing), estimators)

    forecast = canonical(labelled, "forecast", aggregation)
    if summing is not None:
        forecast = forecast.reindex(zone=summing.indexes["zone"])
    if observed is not None:
        observed = observed_like(observed, forecast, aggregation, ("zone",) * (zones is not None))
        observed = observed if summing is None else with_totals(observed, summing)
        forecast = share_duration(forecast, observed)
    if errors is not None:
        errors = errors_like(errors, forecast, aggregation, totals=zones is not None)

    products, nodes = products_of(data, products), forecast
    forecast = with_products(
        add_product_forecasts(nodes, products), limited_products(bounds, fixed)
    )
    labels = hierarchy_of(forecast).products
    observed = None if observed is None else aggregated_to(observed, labels)
    if errors is not None:
        errors = with_product_errors(errors, forecast, observed, products, nodes)
    elif observed is not None:
        errors = realised_errors(forecast, observed)

    used = days_in_use(forecast, days, window, gap)
    forecast, errors = screen_forecasts(forecast, observed, errors, screen, gap=gap, days=used)
    forecast = on_days(forecast, days)
    if halflife is not None and not (isinstance(halflife, Real) and 1 <= halflife < math.inf):
        raise XthiefError(f"halflife must be a number of days, 1 or more, not {show(halflife)}.")
    least = whole_number("min_periods", DEFAULT_MIN_PERIODS if min_periods is None else min_periods)
    limits = align_limits(forecast, bounds, fixed, summing)
    return Problem(
        source, forecast, errors, observed, zones=summing, limits=limits,
        window=window, gap=gap, min_periods=least, halflife=halflife, refit=refit, screen=screen,
    )  # fmt: skip
