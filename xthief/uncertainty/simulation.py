"""Build each day's scenarios from labelled arrays, apply the bounds, and summarise them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xthief.adaptation.alignment import align, map_history
from xthief.adaptation.history import ForecastHistory
from xthief.arrays import Bools, Floats
from xthief.combination.diagnosis import lost_days
from xthief.combination.limits import Bounds, Limits, align_limits, limited_products
from xthief.combination.zones import Zones, with_totals, zone_summing
from xthief.exceptions import XthiefError, XthiefWarning, whole_number
from xthief.panel import (
    Chunk,
    Data,
    duration_of,
    hierarchy_of,
    map_days,
    observed_of,
    on_days,
    result_of,
    windows,
)
from xthief.panel.calendar import days_in_use
from xthief.panel.product_rows import aggregated_to, without_products
from xthief.screening.inputs import broken_days
from xthief.solver.columns import Columns
from xthief.solver.hierarchy import Hierarchy
from xthief.uncertainty import scenarios, volatility
from xthief.uncertainty.regressors import regressor_effects, regressors_of

Summary: TypeAlias = Callable[[Floats, Bools, Any], Floats]
"""Reduces one day's scenarios to quantiles or draws, of shape (member, node).

It gets the scenarios (node, scenario), a mask of the window's days that gave one, and the day.
"""


def simulate_days(
    summary: Summary,
    members: Mapping[str, Any],
    forecast: Data,
    observed: Data | None,
    *,
    window: int | None,
    gap: int,
    min_periods: int,
    days: Any,
    bounds: Bounds | None,
    fixed: Data | None = None,
    zones: Zones | None = None,
    aggregation: str | None = None,
) -> xr.DataArray:
    """Simulate each day's scenarios from past errors, and reduce them to quantiles or draws.

    `summary` does the reduction. `members` maps the new dimension's name to its labels.
    """
    panels = observed, forecast
    summing = None if zones is None else zone_summing(zones, result_of(forecast))
    if summing is not None:
        truth = observed_of(forecast, observed)
        observed = with_totals(
            truth["observed"] if isinstance(truth, xr.Dataset) else truth, summing
        )
    past, truth = align(forecast, observed, aggregation)
    truth = truth.where(~broken_days(truth, past, quiet=True).variable)
    wanted = aggregated_to(on_days(past, days), limited_products(bounds, fixed))
    # Only the wanted days and their windows need a volatility.
    used = past.isel(day=days_in_use(past, days, window, gap))
    found = windows(wanted.indexes["day"], used.indexes["day"], window=window, gap=gap)
    least, tree = whole_number("min_periods", min_periods), hierarchy_of(wanted)
    if (longest := int((found.stop - found.start).max())) < least:
        raise XthiefError(_too_few(longest, least))

    effects = None
    if (regressors := regressors_of(past, *panels)) is not None:
        behind = days_in_use(past, used.indexes["day"], volatility.lookback(gap), gap)
        effects = regressor_effects(past.isel(day=behind), past, truth, regressors, gap)
    parts = map_history(
        _volatility_and_shocks,
        used,
        past,
        truth,
        gap=gap,
        lookback=volatility.lookback(gap),
        output={"_part": 4, "_period": len(tree.edges) - 1},
        effects=effects,
    )
    today = {
        "forecast": wanted,
        "duration": duration_of(wanted),
        "size": parts.isel(_part=0).sel(day=wanted.indexes["day"]),
        "stretch": parts.isel(_part=3).sel(day=wanted.indexes["day"]),
    }
    ((dim, labels),) = members.items()
    result = map_days(
        partial(_simulate_chunk, tree, summary, len(labels), least, "horizon" in past.coords),
        today | align_limits(wanted, bounds, fixed, summing),
        {"shocks": parts.isel(_part=1), "observed": parts.isel(_part=2)},
        found,
        core=("_period", "node"),
        output={dim: len(labels), "node": tree.size},
    )
    return without_products(result).assign_coords({dim: np.asarray(labels)})


def _volatility_and_shocks(
    past: ForecastHistory, tree: Hierarchy, duration: Floats, effects: Floats | None = None
) -> Floats:
    """Stack the expected absolute errors, the shocks, the observations and the tail's stretch."""
    inflation = stretch = np.ones_like(past.forecast)
    ordinary = past
    if effects is not None:
        inflation, stretch = np.nan_to_num(effects, nan=1).swapaxes(0, 1)
        # A day that lacked a regressor counts with the errors that it would have had otherwise.
        ordinary = replace(past, observed=past.observed + past.errors * (1 - 1 / inflation))
    size = volatility.volatility(ordinary) * inflation
    # Just after a change of regime the expected size is out of date, so it must not scale errors.
    expected = np.where(ordinary.mae.surprising, np.nan, size)
    shocks = scenarios.shocks(past.errors, expected, past.timeline.days)
    return np.stack([size, scenarios.stretched(shocks, 1 / stretch), past.observed, stretch], 1)


def _too_few(count: int, least: int) -> str:
    return (
        f"There are too few errors: no day has more than {count} past days with both a forecast "
        f"and observations in its window, and {least} are needed. Give a longer history or window, "
        "ask for less extreme quantiles, or lower min_periods."
    )


def _simulate_chunk(
    tree: Hierarchy,
    summary: Summary,
    members: int,
    min_periods: int,
    sparse: bool,
    chunk: Chunk,
    forecast: Floats,
    duration: Floats,
    size: Floats,
    stretch: Floats,
    shocks: Floats,
    observed: Floats,
    **stated: Floats,
) -> Floats:
    start, stop = chunk.windows[:2]
    usable = ~np.isnan(shocks[0])
    seen = np.concatenate([[0], usable.cumsum()])
    count = seen[stop] - seen[start]
    ready = count >= min_periods
    possible = ~np.isnan(forecast).all(axis=0) & ~np.isnan(size).all(axis=0)
    limits = Limits(Columns(tree), chunk.days, **stated) if stated else None

    result = np.full((len(chunk.days), members, tree.size), np.nan)
    shocks, observed, ordinary = shocks[:, usable], observed[:, usable], tree.summing()
    for day in np.flatnonzero(ready & possible).tolist():
        own, window = duration[:, day], slice(seen[start[day]], seen[stop[day]])
        summing = ordinary if (own == tree.level).all() else tree.summing(own)
        nodes = (summing * -size[:, day]) @ scenarios.stretched(
            shocks[:, window], stretch[:, day, None]
        )
        nodes += forecast[:, day, None]
        if limits:
            lower, upper = limits.lower[:, day], limits.upper[:, day]
            scenarios.hold(tree, nodes, summing, own, lower, upper, observed[:, window])
            for stray in np.flatnonzero(scenarios.outside(nodes, lower, upper)):
                nodes[:, stray] = limits.enforce(nodes[:, stray], day, summing, None)
        result[day] = summary(nodes, usable[start[day] : stop[day]], chunk.days[day])

    if chunk.all_days and not (ready & possible).any():
        reason = _too_few(count[possible].max(initial=0), min_periods)
        chunk.failure = XthiefWarning(reason, "no_result")
    # One horizon of several need not have a forecast on every day.
    if (lost := ready & ~possible & ~(sparse & np.isnan(forecast).all(axis=0))).any():
        chunk.warnings.append(lost_days(chunk.days[lost]))
    return np.moveaxis(result, 0, -1)
