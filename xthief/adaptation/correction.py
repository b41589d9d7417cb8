"""`correct`: remove the foreseeable part of a coherent forecast's error."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.adaptation import error_model
from xthief.adaptation.history import MONTH, Cycles, ForecastHistory, map_history
from xthief.arrays import Floats
from xthief.combination.limits import Limits
from xthief.combination.problem import for_panel, settings_of
from xthief.exceptions import XthiefError, show
from xthief.findings import Finding, report
from xthief.panel import Chunk, Data, Panel, Settings, map_days, on_days
from xthief.panel.aggregation import fits_other_aggregation, other_aggregation_message
from xthief.panel.chunks import TIMELINE_DAYS
from xthief.panel.settings import Bounds, Span
from xthief.panel.timeline import median
from xthief.screening.screen import screen_observations
from xthief.solver.columns import Columns
from xthief.solver.hierarchy import Aggregation, Hierarchy

# A node whose errors are below this fraction of the usual ones has been forecast exactly.
_EXACT = 1e-5
# Forecasts that were rounded to cents, or stored as float32, still count as coherent.
_ROUNDING = 1e-3


def correct(
    forecast: Data,
    observed: Data | None = None,
    *,
    window: Span = 1092,
    gap: int | None = None,
    days: Any = None,
    bounds: Bounds | None = None,
    fixed: Data | None = None,
    aggregation: Aggregation | None = None,
) -> xr.DataArray:
    """Remove the foreseeable part of a coherent forecast's error. The result stays coherent.

    Each period gets c = k x'b. The regressors x compare the forecast with the latest
    observations and errors, b comes from a robust rolling ridge regression of past errors on
    them, and k is the multiple of x'b that has proved best out of sample. Without such proof
    k = 0, and the forecast is left as it is.

    Parameters
    ----------
    forecast
        A coherent forecast in either layout, for the days wanted and for those before them.
    observed
        What happened, at every level or at the finest alone. A Dataset may hold both.
    window
        The regression learns from this many cycles, counted on the calendar. None uses all.
    gap
        Day t uses observations dated t - gap or earlier. The default is the forecast's own gap.
    days, aggregation
        As in `combine`.
    bounds, fixed
        As in `combine`. The result moves to the nearest forecast that meets them.

    Returns
    -------
    DataArray
        `corrected`, in the layout given. Lazy if an input is.

    Examples
    --------
    >>> import xthief
    >>> panel = xthief.simulate(days=200)
    >>> plain = panel.forecast.sel(expert="Drifting").thief.aggregate()
    >>> better = plain.thief.correct(panel.observed)
    >>> bool(abs(better - panel.observed).mean() < abs(plain - panel.observed).mean())
    True
    """
    panel, settings = coherent_inputs(locals())
    panel, broken, _ = screen_observations(panel, panel.forecast.indexes["day"])
    result, findings = corrected(panel, settings)
    report([*panel.findings, *broken, *findings])
    return panel.wrap(result.rename("corrected"), window=settings.window, gap=settings.gap)


def coherent_inputs(
    arguments: Mapping[str, Any], *, regressors: bool = False
) -> tuple[Panel, Settings]:
    """Check the arguments of a call on a coherent point forecast. It passes its `locals()`.

    The panel's forecast keeps its own days.
    """
    settings = settings_of(arguments)
    panel = Panel.of(
        arguments["forecast"],
        arguments["observed"],
        aggregation=arguments["aggregation"],
        members=settings.members,
        regressors=regressors,
        further=settings.further,
    )
    for name in ("quantile", "sample", "lag"):
        if name in panel.dims or name in panel.coords:
            raise XthiefError(
                f'forecast has the coordinate "{name}", but must be a point forecast. '
                f"Pick one with .isel({name}=0, drop=True)."
            )
    panel.shared_days()
    given = panel.forecast
    # The rounding tolerance comes from the typical day of a chunk, so the chunks must be long.
    forecast = given if given.chunks is None else given.chunk(day=TIMELINE_DAYS)
    forecast = map_days(
        partial(_coherent, panel.tree),
        panel,
        panel.forecast_days,
        {"forecast": forecast, "duration": panel.duration},
        output={"forecast": {"node": panel.tree.size}},
    )[0]["forecast"]
    if given.chunks is not None:
        forecast = forecast.chunk(day=given.sel(day=panel.forecast_days).chunksizes["day"])
    return replace(panel, forecast=forecast), for_panel(settings, panel)


def _coherent(tree: Hierarchy, chunk: Chunk, forecast: Floats, duration: Floats) -> dict[str, Any]:
    """Rebuild a forecast that is coherent but for rounding, and refuse any other."""
    values, duration = forecast.mT, duration.T
    rebuilt = tree.to_nodes(tree.to_bottom(values, duration), duration)
    misfit = np.abs(values - rebuilt)
    largest = np.fmax.reduce(np.abs(values), axis=-1, keepdims=True)
    wrong = misfit > _ROUNDING * np.fmax(largest, median(largest, axis=1))
    if not wrong.any():
        return {"forecast": rebuilt.mT}
    series, day, node = np.argwhere(wrong)[0]
    own = values[series]
    if tree.nested and fits_other_aggregation(tree, own, own[:, tree.finest], duration):
        raise chunk.error(series, other_aggregation_message("the forecast", tree))
    raise chunk.error(
        series,
        f"The forecast is not coherent: on day {show(chunk.days[day])}, {tree.describe(node)} "
        f"differs from the {tree.aggregation} of its periods by {misfit[series, day, node]:.4g}. "
        "Make it so with .thief.combine(), .reconcile() or .aggregate().",
    )


def corrected(panel: Panel, settings: Settings) -> tuple[xr.DataArray, list[Finding]]:
    """`correct` for a panel whose forecast (series, horizon, [zone,] node, day) is coherent.

    The forecast may have fewer days than the panel, and lack the rows of its products.
    """
    wanted = on_days(panel.forecast, settings.days)
    days, nodes = wanted.indexes["day"], slice(panel.tree.finest.stop)
    result = wanted.isel(node=nodes) + correction(panel, settings, days).isel(node=nodes)
    panel = with_limited_products(replace(panel, forecast=result), settings)
    if not (limits := panel.limits(settings, days)):
        return result, []
    found, findings = map_days(
        partial(_nearest_within_limits, panel.tree),
        panel,
        days,
        {"forecast": panel.forecast, "duration": panel.duration, **limits},
        output={"forecast": {"node": panel.tree.size}},
    )
    return found["forecast"].isel(node=nodes), findings


def with_limited_products(panel: Panel, settings: Settings) -> Panel:
    """The panel of a coherent forecast, which gets a row for each product that has a limit."""
    finest = panel.forecast.isel(node=panel.tree.finest)
    panel = replace(panel, quotes=panel.quotes.isel(product=slice(0)))
    panel = panel.with_product_rows(settings.products)
    return replace(panel, forecast=panel.aggregate(finest)) if panel.tree.products else panel


def correction(
    panel: Panel, settings: Settings, days: pd.Index, experts: xr.DataArray | None = None
) -> xr.DataArray:
    """What to add to each row of a coherent forecast on these days: minus its predicted error.

    For amounts it aims at the mean, since the medians of slow sellers do not add up to their sales.
    """
    return map_history(
        partial(_node_correction, settings.window, not panel.has_amounts),
        panel,
        days,
        {} if experts is None else {"experts": experts},
        output={"change": {"node": panel.tree.size}},
        lookback=error_model.lookback(settings.window, settings.gap_at(max(panel.horizons))),
        gap=settings.gap,
    )["change"]


def _node_correction(
    window: int | None,
    robust: bool,
    past: ForecastHistory,
    cycles: Cycles,
    experts: Floats | None = None,
) -> dict[str, Floats]:
    if experts is not None:
        experts = cycles.periods(experts)
    periods = -error_model.predict_error(past, experts, window, robust)

    # A block that some expert knows exactly, such as a traded baseload, must keep its value.
    sizes = past.timeline.mean(np.abs(cycles.nodes(past.capped_errors)), MONTH)
    exact, moved = sizes < _EXACT * past.scale, np.abs(cycles.nodes(periods)) > _EXACT * past.scale
    for day, series in np.argwhere((exact & moved).any(axis=-1)):
        rows = cycles.tree.summing(cycles.duration[day])[exact[day, series]]
        periods[day, series] -= np.linalg.lstsq(rows, rows @ periods[day, series])[0]
    return {"change": cycles.nodes(periods)}


def _nearest_within_limits(
    tree: Hierarchy, chunk: Chunk, forecast: Floats, duration: Floats, **stated: Floats
) -> dict[str, Floats]:
    limits = Limits(Columns(tree), chunk, duration, **stated)
    series, day = np.indices((len(chunk.series), len(chunk.days)), sparse=True)
    return {"forecast": limits.enforce(forecast.mT, series, day).mT}
