"""Build each day's scenarios for a panel, hold them within the limits, and summarise them."""

import zlib
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.adaptation.correction import with_limited_products
from xthief.adaptation.history import Cycles, ForecastHistory, map_history
from xthief.arrays import Bools, Floats, Ints
from xthief.combination.diagnosis import lost_days
from xthief.combination.limits import Limits
from xthief.combination.zones import with_totals
from xthief.exceptions import NoResultError, show
from xthief.findings import Finding
from xthief.panel import Chunk, Panel, Settings, map_days, windows
from xthief.panel.calendar import select_days
from xthief.panel.limits import limits_or_floors
from xthief.screening.screen import screen_prices, screen_regressors
from xthief.solver.columns import Columns
from xthief.solver.constraints import meet_fixed
from xthief.solver.hierarchy import Hierarchy
from xthief.uncertainty import fundamentals, scenarios, volatility

# Series are simulated together until their scenarios of one day hold this many values.
_VALUES_AT_ONCE = 2**18


def intervals_of(
    panel: Panel, settings: Settings, quantiles: Floats | None = None, draws: int = 0, seed: int = 0
) -> tuple[dict[str, xr.DataArray], list[Finding]]:
    """`quantiles` and `samples`, as far as they are asked for, from one set of scenarios.

    The panel's forecast (series, horizon, [zone,] node, day) is coherent. It may have fewer days
    than the panel, and lack the rows of its products. Unless `settings.screen` is "off", broken
    prices and regressors are passed over.
    """
    findings: list[Finding] = []
    own, zones = panel.forecast.indexes["day"], None
    if settings.zones is not None:
        labels = panel.forecast.indexes.get("zone")
        panel, zones = with_totals(panel, settings.zones, findings)
        panel = panel.reindex(zone=labels)
    panel = replace(panel, regressors=panel.known_regressors())
    if settings.screen != "off":
        panel = screen_prices(panel, vouch=True, quiet=True).panel
        panel = screen_regressors(panel, quiet=True).panel

    days = select_days(own, settings.days)
    gap = settings.gap_at(max(panel.horizons))
    found = windows(days, own, window=settings.window, gap=gap)
    if (longest := int((found.stop - found.start).max())) < settings.fewest_errors:
        raise NoResultError(_too_few(longest, settings.fewest_errors))
    # Only the wanted days and their windows need a volatility.
    parts = _volatility_and_shocks(panel, settings, own[found.start[0] : own.get_loc(days[-1]) + 1])

    panel = with_limited_products(panel, settings)
    members: dict[str, tuple[str, Any]] = {}
    if quantiles is not None:
        members["quantiles"] = "quantile", quantiles
    if draws:
        members["samples"] = "sample", range(draws)
    today = {"forecast": panel.forecast, "duration": panel.duration}
    today |= {name: parts[name] for name in ("size", "stretch")}
    results, lost = map_days(
        _Simulation(panel.tree, quantiles, draws, seed, settings.fewest_errors, panel.sparse),
        panel,
        days,
        today | limits_or_floors(panel, settings, days, zones),
        {name: parts[name] for name in ("shocks", "observed")},
        output={k: {dim: len(x), "node": panel.tree.size} for k, (dim, x) in members.items()},
        settings=Settings(window=settings.window, gap=settings.gap),
    )
    for name, (dim, labels) in members.items():
        nodes = results[name].isel(node=slice(panel.tree.finest.stop))
        results[name] = nodes.assign_coords({dim: np.asarray(labels)}).rename(name)
    if draws and zones is not None:
        results["samples"] = _with_summed_totals(results["samples"], zones, settings)
    return results, findings + lost


def _with_summed_totals(
    draws: xr.DataArray, zones: xr.DataArray, settings: Settings
) -> xr.DataArray:
    """Make each draw of a total the sum of its parts' draws, which come from one past day.

    A total keeps its own draws if a part is absent, or if it has limits of its own.
    """
    own = draws.indexes["zone"]
    limited = [np.atleast_1d(x["zone"]) for x in settings.further if "zone" in x.coords]
    for total in own.difference(zones.indexes["leaf_zone"]):
        weights = zones.sel(zone=total, drop=True).rename(leaf_zone="zone")
        weights = weights[weights != 0]
        if weights.indexes["zone"].isin(own).all() and not any(total in x for x in limited):
            summed = (draws * weights).sum("zone", skipna=False)
            draws = draws.where(draws["zone"] != total, summed)
    return draws


def _volatility_and_shocks(
    panel: Panel, settings: Settings, days: pd.Index
) -> dict[str, xr.DataArray]:
    """By period: the expected absolute errors, the tail's stretch, the shocks and the prices."""
    gap, periods = settings.gap_at(max(panel.horizons)), {"period": len(panel.tree.edges) - 1}
    effects = {}
    if panel.regressors.size:
        own = panel.forecast.indexes["day"]
        first = windows(days[:1], own, window=volatility.lookback(gap), gap=gap).start[0]
        effects = map_history(
            _effects,
            panel,
            own[first : own.get_loc(days[-1]) + 1],
            {"regressors": panel.regressors},
            output=dict.fromkeys(("inflation", "stretch"), periods),
            lookback=fundamentals.lookback(gap),
            gap=settings.gap,
        )
    return map_history(
        _shocks,
        panel,
        days,
        effects,
        output=dict.fromkeys(("size", "stretch", "shocks", "observed"), periods),
        lookback=volatility.lookback(gap),
        gap=settings.gap,
    )


def _effects(past: ForecastHistory, cycles: Cycles, regressors: Floats) -> dict[str, Floats]:
    means = cycles._replace(tree=replace(cycles.tree, aggregation="mean"))
    model = fundamentals.Fundamentals(past, means.periods(regressors))
    has_any = ~np.isnan(model.regressors).min(axis=(0, 2, 3))[:, None]
    return {"inflation": np.where(has_any, model.inflation, np.nan), "stretch": model.stretch}


def _shocks(past: ForecastHistory, cycles: Cycles, **effects: Floats) -> dict[str, Floats]:
    inflation = stretch = np.ones_like(past.forecast)
    ordinary = past
    if effects:
        inflation, stretch = (np.nan_to_num(effects[x], nan=1) for x in ("inflation", "stretch"))
        # A day that lacked a regressor counts with the errors that it would have had otherwise.
        otherwise = past.observed + past.errors * (1 - 1 / inflation)
        has_none = np.isnan(effects["inflation"]).min(axis=(0, 2))[:, None]
        as_it_was = has_none | np.isnan(past.errors)
        ordinary = replace(past, observed=np.where(as_it_was, past.observed, otherwise))
    size = volatility.volatility(ordinary) * inflation
    # Just after a change of regime the expected size is out of date, so it must not scale errors.
    expected = np.where(ordinary.mae.surprising, np.nan, size)
    periods = np.count_nonzero(cycles.tree.bottom_duration(cycles.duration.T), axis=0)
    shocks = scenarios.shocks(past.errors, expected, past.timeline.days, periods)
    shocks = scenarios.stretched(shocks, 1 / stretch)
    return {"size": size, "stretch": stretch, "shocks": shocks, "observed": past.observed}


def _too_few(count: int, least: int) -> str:
    return (
        f"There are too few errors: no day has more than {count} past days with both a forecast "
        f"and observations in its window, and {least} are needed. Pass the forecast of the past "
        "days too, and choose the days here with days=. Or give a longer history or window, ask "
        "for less extreme quantiles, or lower min_periods."
    )


def _cycles_before(day: Any, number: int, count: int) -> Any:
    """An earlier day by its date, or any other cycle by its calendar `number`."""
    is_numpy = isinstance(day, np.datetime64)
    date = pd.Timestamp(day) if is_numpy else day
    # Local midnight may fall on the date before in UTC.
    if hasattr(date, "toordinal") and abs(date.toordinal() - number) <= 1:
        return day - (np.timedelta64(count, "D") if is_numpy else timedelta(days=count))
    return number - count


def day_seed(day: Any) -> int:
    """A seed that a day's label fixes, whatever the chunks."""
    return zlib.crc32(show(day).encode())


@dataclass(frozen=True)
class _Simulation:
    """The kernel of `intervals_of`."""

    tree: Hierarchy
    quantiles: Floats | None
    draws: int
    seed: int
    min_periods: int
    sparse: bool

    def __call__(
        self,
        chunk: Chunk,
        forecast: Floats,
        duration: Floats,
        size: Floats,
        stretch: Floats,
        shocks: Floats,
        observed: Floats,
        **stated: Floats,
    ) -> dict[str, Floats]:
        tree, start, stop = self.tree, chunk.windows.start, chunk.windows.stop
        limits = Limits(Columns(tree), chunk, duration, **stated) if stated else None
        shocks, usable = np.ascontiguousarray(shocks), ~np.isnan(shocks[:, 0])
        seen = np.pad(usable.cumsum(axis=1), [(0, 0), (1, 0)])
        count = seen[:, stop] - seen[:, start]
        live = self._live(chunk, count, forecast, size)

        probabilities = np.empty(0) if self.quantiles is None else self.quantiles
        bands = np.full((*count.shape, len(probabilities), tree.size), np.nan)
        samples = np.full((*count.shape, self.draws, tree.size), np.nan)
        step = max(_VALUES_AT_ONCE // (tree.size * max(chunk.longest, 1)), 1)
        ordinary = tree.summing()
        for day in np.flatnonzero(live.any(axis=0)).tolist():
            own, window = duration[:, day], slice(start[day], stop[day])
            wanted = np.flatnonzero(live[:, day])
            summing = ordinary if (own == tree.level).all() else tree.summing(own)
            for first in range(0, len(wanted), step):
                series = wanted[first : first + step]
                today = scenarios.stretched(
                    shocks[series, :, window], stretch[series, :, day, None]
                )
                nodes = (summing * -size[series, None, :, day]) @ today
                nodes += forecast[series, :, day, None]
                if limits:
                    self._hold(
                        limits, nodes, observed[series, :, window], series, day, summing, own
                    )
                if len(probabilities):
                    known = count[series, day]
                    bands[series, day] = scenarios.weibull_quantiles(nodes, known, probabilities)
                if self.draws:
                    # The days ahead of one origin repeat past days that follow each other too.
                    later = chunk.horizon - 1
                    first_day = _cycles_before(chunk.days[day], chunk.windows.today[day], later)
                    seed = [self.seed, day_seed(first_day)]
                    chosen = scenarios.draw(usable[series, window], self.draws, seed, later)
                    rows = np.arange(len(series))[:, None]
                    samples[series, day] = nodes[rows, :, chosen]
        return {"quantiles": np.moveaxis(bands, 1, -1), "samples": np.moveaxis(samples, 1, -1)}

    def _live(self, chunk: Chunk, count: Ints, forecast: Floats, size: Floats) -> Bools:
        """Which (series, day) can be simulated. It notes the others, except for the warm-up."""
        ready, given = count >= self.min_periods, ~np.isnan(forecast).min(axis=1)
        possible = given & ~np.isnan(size).min(axis=1)
        failed = ~(ready & possible).any(axis=1) & chunk.all_days
        for series in np.flatnonzero(failed).tolist():
            most = count[series, possible[series]].max(initial=0)
            chunk.fail(series, _too_few(most, self.min_periods))
        # One horizon of several need not have a forecast on every day.
        lost = ready & ~possible & (given | (not self.sparse))
        for series in np.flatnonzero(lost.any(axis=1) & ~failed).tolist():
            chunk.note(series, "lost_days", lost_days(chunk.days[lost[series]]))
        return ready & possible

    def _hold(
        self,
        limits: Limits,
        nodes: Floats,
        observed: Floats,
        series: Ints,
        day: int,
        summing: Floats,
        duration: Floats,
    ) -> None:
        """Move the scenarios (series, node, scenario) of one day into their limits, in place."""
        tree, lower, upper = self.tree, limits.lower[series, :, day], limits.upper[series, :, day]
        meet_fixed(nodes, summing, None, lower, upper)
        at, scenario = _outside(nodes, lower[..., None], upper[..., None]).nonzero()
        # Where only bounds on the finest level bind, no solver is needed.
        if len(at) and tree.nested:
            has_fixed = ((lower == upper) & (duration > 0)).any(axis=1)
            strays, lower, upper = nodes[at, :, scenario], lower[at], upper[at]
            own, low, high = (x.T[tree.finest] for x in (strays, lower, upper))
            past = observed[at, :, scenario].T
            periods = scenarios.within_period_bounds(
                tree, own, past, low, high, duration[tree.finest]
            )
            moved = np.where(np.isnan(strays), np.nan, periods.T @ summing.T)
            is_held = ~_outside(moved, lower, upper) & ~has_fixed[at]
            nodes[at[is_held], :, scenario[is_held]] = moved[is_held]
            at, scenario = at[~is_held], scenario[~is_held]
        if len(at):
            nodes[at, :, scenario] = limits.enforce(nodes[at, :, scenario], series[at], day)


def _outside(nodes: Floats, lower: Floats, upper: Floats) -> Bools:
    """Whether any node (second axis) breaks a bound. NaN is no bound."""
    return np.logical_or.reduce((nodes < lower) | (nodes > upper), axis=1)
