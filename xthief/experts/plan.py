"""Plan a backtest: the days that can be forecast, and what the experts see at each horizon."""

import json
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.exceptions import (
    WarnOnce,
    XthiefError,
    option,
    show,
)
from xthief.experts import faults, inputs
from xthief.experts.calendars import countries
from xthief.experts.context import with_context
from xthief.experts.driver import run_experts
from xthief.experts.neighbours import with_neighbours
from xthief.experts.options import Options
from xthief.experts.pooling import pooled
from xthief.experts.schedule import Schedule
from xthief.io.regressors import known_at, report_coverage
from xthief.panel import aggregate, duration_of, hierarchy_of, on_days, ordinals, with_attributes
from xthief.panel.aggregation import select_levels
from xthief.progress import compute
from xthief.screening.inputs import broken_days, screen_regressors
from xthief.solver.hierarchy import Hierarchy


class Plan:
    """A backtest of canonical prices, and of regressors as `xthief.io.regressors` packs them.

    Parameters
    ----------
    tomorrow
        Forecast the day after the last price, whether or not the regressors reach it.
    until
        Days as for `.sel`. Forecasts reach the last of them even if the latest prices are missing,
        provided that the prices' calendar or the regressors do.
    """

    def __init__(
        self,
        prices: xr.DataArray,
        regressors: xr.DataArray | None,
        options: Options,
        *,
        tomorrow: bool = False,
        until: Any = None,
    ) -> None:
        self.options, self.regressors, self.cycle = options, regressors, inputs.cycle_of(prices)
        if (options.horizon or 1) > prices.sizes["day"]:
            raise XthiefError(
                f"{option('horizon', options.horizon)} is longer than the history. "
                "Choose a shorter one."
            )
        if options.neighbours and prices.ndim == 2:
            raise XthiefError(
                f"{option('neighbours', True)} lets several zones learn from each other, but these "
                "prices are of one zone. Give those of several, or leave it out."
            )
        self.countries = countries(prices, options.country)
        own = hierarchy_of(prices)
        self.levels = Hierarchy.of(own.length, options.levels or own.levels).levels
        # Whole-day experts need periods that build every node, which levels such as [3, 2] lack.
        if (needed := {*self.levels, math.gcd(*self.levels)}) != set(own.levels):
            prices = aggregate(prices, levels=needed)
        days, last = prices.indexes["day"], inputs.last_observed(prices)
        late = _days_late(prices, regressors, until, options.gaps[-1])
        self.coming = inputs.days_after(days, last, options.gaps[-1] + late)
        self.covered = None
        ahead = self.coming
        if regressors is not None:
            report_coverage(regressors, prices)
            self.covered = inputs.covered_days(known_at(regressors, 1))
            if not (tomorrow or options.horizon):
                ahead = _days_with_regressors(regressors, self.covered, days[last], self.coming)
            # A panel's days go on as far as its regressors do, perhaps to the end of the year.
            prices = prices.isel(day=slice(last + 1)) if len(ahead) else prices
        self.prices = inputs.with_days(prices, ahead, regressors)
        self.numbers = ordinals(self.prices.indexes["day"])[0]
        self.origin = self.numbers[last] + late
        self.schedules = {
            name: options.schedule(expert, self.cycle) for name, expert in options.experts.items()
        }
        if options.in_sample:
            lags = int(min(options.window or np.inf, np.ptp(self.numbers) + 1))
            self.schedules = {k: replace(v, in_sample=lags) for k, v in self.schedules.items()}

    def days(self, days: Any = None) -> pd.Index:
        """The days that can be forecast a day ahead, among `days`, which are as for `.sel`."""
        first = max(self._first_day(schedule) for schedule in self.schedules.values())
        possible = self.prices["day"].reset_coords(drop=True)[first:]
        try:
            return on_days(possible, days).indexes["day"]
        except XthiefError:
            if not isinstance(days, slice):
                raise
            raise faults.no_day_left(days, possible.indexes["day"]) from None

    def _first_day(self, schedule: Schedule) -> int:
        """The place of the first day that has `min_periods` days with all their lags."""
        rows = self.numbers - self.numbers[0]
        present = np.zeros(rows[-1] + 1, bool)
        present[rows] = True
        calendar = np.arange(len(present)) + self.numbers[0]
        if (ready := schedule.fit_rows(present, calendar, 1)[rows] >= 0).any():
            return int(ready.argmax())
        raise faults.too_short(schedule, int((self.numbers <= self.origin).sum()))

    def size(self, days: pd.Index) -> int:
        """About how many numbers the panel of these days holds."""
        lags = sum(1 + schedule.in_sample for schedule in self.schedules.values())
        return (
            self.prices.size // len(self.numbers) * len(days) * (1 + lags * self.options.gaps[-1])
        )

    def lazy_panel(self, days: pd.Index) -> xr.Dataset:
        """The packed panel of some days, as a dask graph. Its tasks warn of experts that fail."""
        return self._graph(days, WarnOnce(lazy=True)).drop_vars("failure")

    def panel(self, days: pd.Index, proven: Collection[str] = ()) -> xr.Dataset:
        """The packed panel of some days, in memory.

        An expert that fails on every day raises its error, unless it is `proven` by earlier runs.
        """
        import dask

        # Left to choose a method, dask would take a quarter of a second to import distributed.
        with dask.config.set({"array.rechunk.method": "tasks"}):
            lazy = self._graph(days, None)
        panel = compute(lazy, "Backtesting")
        made = panel["forecast"].notnull().any("node")
        faults.report_failures(panel["failure"], made, proven)
        if not made.any() and not proven:
            raise faults.nothing_to_learn_from(self.cycle)
        # Tomorrow has the longest history, and every horizon reaches it.
        if self.origin + 1 in ordinals(days, self.prices.indexes["day"])[0]:
            faults.warn_of_empty(made | panel["failure"].astype(bool), self.cycle)
        return panel.drop_vars("failure")

    def with_context(self, panel: xr.Dataset) -> xr.Dataset:
        """Add to a panel of this plan the prices and regressors of the days that it leaves out."""
        tree, own = hierarchy_of(self.prices), panel.indexes["day"]
        if self.options.in_sample or tree.levels != self.levels:
            return panel
        days = self.prices.indexes["day"]
        days = days[days < own[-1]]
        if self.regressors is not None and own[-1] == self.prices.indexes["day"][-1]:
            ahead = self.regressors.indexes["day"]
            days = days.union(ahead[ahead > own[-1]])
        days = days.difference(own)
        regressors = self.regressors
        if regressors is not None and hierarchy_of(regressors).levels[-1] != tree.levels[-1]:
            regressors = aggregate(regressors, levels=tree.levels, aggregation="mean")
        return with_context(panel, self.prices, regressors, days)

    def _graph(self, days: pd.Index, warn: WarnOnce | None) -> xr.Dataset:
        options = self.options
        wanted = select_levels(self.prices, self.levels).sel(day=days.to_numpy())
        if self.regressors is not None and self.covered is not None:
            day_ahead = self.coming[: len(self.coming) - options.gaps[-1] + 1]
            faults.warn_of_late_regressors(self.covered, day_ahead.intersection(days), self.cycle)
            if options.gaps[-1] > 1:
                faults.warn_of_unstated_leads(self.regressors, self.cycle)
        prices, regressors = self._screened()
        today = ordinals(days, self.prices.indexes["day"])[0]
        values, failures = [], []
        for gap in options.gaps:
            known = None if regressors is None else known_at(regressors, gap)
            if known is not None and gap == 1:
                prices = inputs.without_copies(prices, known)
            # A forecast whose origin is after the last observation has not been made yet.
            made = today - gap <= (self.origin if options.horizon else np.inf)
            count = max(int(made.sum()), 1)
            forecast, failure = self._run(prices, known, wanted[..., :count], gap, warn)
            if not made.all():
                at = {"day": np.arange(len(days)).clip(max=count - 1)}
                forecast, failure = (
                    forecast.isel(at).where(xr.Variable("day", made)),
                    failure.isel(at),
                )
            values.append(forecast)
            failures.append(failure)
        coords: dict[Any, Any] = {"expert": list(options.experts)}
        forecast, failure = values[0], failures[0]
        if options.horizon:
            coords["horizon"] = options.gaps
            forecast, failure = (xr.Variable.concat(x, "horizon") for x in (values, failures))
        forecast = forecast.transpose("expert", ..., "day", "lag")
        forecast = forecast.where(duration_of(wanted).variable > 0)
        panel = xr.Dataset({"forecast": forecast[..., 0], "observed": wanted}, coords)
        if options.in_sample:
            panel["errors"] = forecast[..., 1:]
            panel["lag"] = np.arange(1, panel.sizes["lag"] + 1)
        panel = panel.assign({name: with_attributes(x, self.prices) for name, x in panel.items()})
        if self.regressors is not None:
            panel = panel.assign(exogenous=self._stored(self.regressors, days))
        scheduled = not all(expert.own_window for expert in options.experts.values())
        settings = {"window": options.window, "refit": options.refit} if scheduled else {}
        panel = with_attributes(panel, None, **settings, backtest=json.dumps(self.record()))
        return panel.assign(failure=failure)

    def _screened(self) -> tuple[xr.DataArray, xr.DataArray | None]:
        """The prices and regressors on the same nodes and days, with broken values set to NaN.

        Experts see nothing else. The panel keeps the values as they were given.
        """
        prices = self.prices.where(~broken_days(self.prices).variable)
        if (regressors := self.regressors) is None:
            return prices, None
        regressors = screen_regressors(regressors)
        if hierarchy_of(regressors).levels != (levels := hierarchy_of(prices).levels):
            regressors = aggregate(regressors, levels=levels, aggregation="mean")
        days = prices.indexes["day"].to_numpy()
        return prices, regressors.drop_vars("duration", errors="ignore").reindex(day=days)

    def _run(
        self,
        prices: xr.DataArray,
        regressors: xr.DataArray | None,
        wanted: xr.DataArray,
        gap: int,
        warn: WarnOnce | None,
    ) -> tuple[xr.Variable, xr.Variable]:
        """Run the experts at one horizon, as `run_experts` does, and couple the zones if asked."""
        experts = self.options.experts
        run = partial(
            run_experts, experts, self.schedules, self.countries, prices, gap=gap, warn=warn
        )
        if not self.options.neighbours or math.prod(prices.shape[:-2]) == 1:
            return run(regressors, wanted)
        # Pooling works on the periods, which levels such as [3, 2] lack.
        nested = prices.sel(day=wanted["day"].values)
        forecast, failure = run(with_neighbours(prices, regressors, gap), nested)
        if any(chosen := [expert.pooled for expert in experts.values()]):
            together = pooled(forecast, nested, prices, regressors, gap)
            forecast = together.where(xr.Variable("expert", chosen), forecast)
        return forecast.isel(node=np.isin(hierarchy_of(nested).level, self.levels)), failure

    def _stored(self, regressors: xr.DataArray, days: pd.Index) -> xr.DataArray:
        """The regressors on the nodes, days and horizons of the result."""
        if "horizon" in regressors.dims:
            regressors = regressors.reindex(horizon=self.options.gaps)
            regressors = regressors if self.options.horizon else regressors.squeeze("horizon", True)
        if hierarchy_of(regressors).levels != self.levels:
            regressors = aggregate(regressors, levels=self.levels, aggregation="mean")
        bare = regressors.reset_coords(drop=True).reindex(day=days.to_numpy())
        return bare.assign_coords(lead=regressors["lead"].variable).drop_attrs()

    def record(self) -> dict[str, Any]:
        """How the panel is made, for its attribute "backtest".

        Each expert has the last day whose prices its forecasts knew.
        """
        options, last = self.options, inputs.last_observed(self.prices)
        known = show(self.prices.indexes["day"][last]).strip('"')
        numbers = {"window": options.window, "refit": options.refit}
        numbers |= {"horizon": options.horizon, "min_periods": options.min_periods}
        return {
            "experts": dict.fromkeys(options.experts, known),
            "named": list(options.named),
            "neighbours": options.neighbours,
            "country": {str(k): v for k, v in country.items()}
            if isinstance(country := options.country, Mapping)
            else country,
            "regressors": [] if self.covered is None else list(self.covered.columns),
            **{name: None if value is None else int(value) for name, value in numbers.items()},
        }


def _days_with_regressors(
    regressors: xr.DataArray, covered: pd.DataFrame, last: Any, tomorrow: pd.Index
) -> pd.Index:
    """The days after `last` to forecast: tomorrow if any regressor has it, and those all have."""
    covered = covered.loc[covered.index > last]
    # A regressor that is always known, such as the holidays, says nothing about how far to go.
    forecasts = covered.loc[:, ~np.isinf(regressors["lead"].values)]
    some = covered.index[covered.any(axis=1)].intersection(tomorrow)
    return some.union(covered.index[forecasts.all(axis=1) & bool(forecasts.shape[1])])


def _days_late(
    prices: xr.DataArray, regressors: xr.DataArray | None, days: Any, horizon: int
) -> int:
    """By how many days the last of `days` lies beyond the horizon of the last price."""
    if days is None or (isinstance(days, slice) and days.stop is None):
        return 0
    own, last = prices.indexes["day"], inputs.last_observed(prices)
    given = own if regressors is None else own.union(regressors.indexes["day"])
    reach, numbers = ordinals(given, own)
    ahead = inputs.days_after(own, last, max(int(reach[-1] - numbers[last]) - 1, 0) + horizon)
    calendar = own[: last + 1].append(ahead).to_numpy()
    try:
        places = on_days(xr.DataArray(np.arange(len(calendar)), {"day": calendar}), days)
    except XthiefError:
        return 0
    return max(int(places[-1]) - last - horizon, 0)
