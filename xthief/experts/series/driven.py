"""Any experts' forecasts from an origin in mid-cycle, through a backtest on shifted cycles."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xthief.arrays import Floats
from xthief.experts.driver import run_experts
from xthief.experts.plan import Options, Plan
from xthief.experts.series.level import SeriesModel, known_mean
from xthief.experts.series.lines import Fits
from xthief.experts.series.season import in_blocks
from xthief.findings import Finding
from xthief.panel import Panel
from xthief.solver.hierarchy import Hierarchy

# The experts are weighed by their errors in so many past seasons, if they have the fewest.
_PAST_SEASONS, _FEWEST_SEASONS = 12, 3


def driven_fits(
    observed: Floats,
    regressors: xr.DataArray,
    times: NDArray[np.datetime64],
    tree: Hierarchy,
    cycle: str,
    options: Options,
    findings: list[Finding],
) -> Fits | None:
    """The fits of any experts, from a backtest on seasons that end at the origin.

    None if they are all models of many series, which keep their in-sample errors. `regressors` is
    (series, regressor, time), and has the `times` of the observations and of the steps after them.
    """
    if all(isinstance(expert, SeriesModel) for expert in options.experts.values()):
        return None
    season, lacking = tree.length, -observed.shape[1] % tree.length
    future = regressors.sizes["time"] - observed.shape[1]
    observed = np.pad(observed, ((0, 0), (0, future)), constant_values=np.nan)
    arrays: dict[str, Any] = {}
    arrays["observed"] = ("series", "position", "day"), in_blocks(observed, season).mT
    days = pd.RangeIndex((lacking + observed.shape[1]) // season)
    coords: dict[str, Any] = {"day": days, "cycle": cycle, "aggregation": tree.aggregation}
    if names := list(regressors.indexes["regressor"]):
        dims = ("series", "regressor", "position", "day")
        arrays["exogenous"] = dims, in_blocks(regressors.values, season).mT
        coords["regressor"] = names
    panel = Panel.of(xr.Dataset(arrays, coords), whole=True).on_levels(tree.levels)
    panel = panel.merge(lead=dict.fromkeys(names)).panel
    # The times before the first go back a season at a time, as the first season's do.
    times = np.concatenate([times[season - lacking : season] - (times[season] - times[0]), times])
    known = days[: -future // season]

    plan = Plan(panel, replace(options, horizon=future // season), times=times.reshape(-1, season))
    made, failures = run_experts(plan, plan.inputs, days[len(known) :])
    # A series that is too short for these experts gets a simple forecast.
    findings += [failure for failure in failures if not failure.series]
    forecast = np.diagonal(made.forecast.values, axis1=1, axis2=4)
    errors = np.empty((*forecast.shape[:-1], 0))
    plan = Plan(panel, options, times=plan.times)
    if len(past := plan.days().intersection(known)[-_PAST_SEASONS:]) >= _FEWEST_SEASONS:
        made, _ = run_experts(plan, plan.inputs, past, proven=list(options.experts))
        assert panel.observed is not None
        errors = (made.forecast[:, 0] - panel.observed.sel(day=past)).values
    return _as_fits(forecast, errors, list(options.experts), tree)


def _as_fits(forecast: Floats, errors: Floats, experts: list[str], tree: Hierarchy) -> Fits:
    """From arrays (series, expert, node, season). With few errors, the weights are structural."""
    seasons = np.sum(~np.isnan(errors).all(axis=2), axis=-1)
    has_forecast = ~np.isnan(forecast).all(axis=(2, 3))
    is_learnt = ((seasons >= _FEWEST_SEASONS) | ~has_forecast).all(axis=1)
    fits = {}
    for level in tree.levels:
        size = level if tree.aggregation == "sum" else 1
        own = errors[:, :, tree.nodes(level)] / size
        variance = known_mean(own**2, (2, 3))
        variance[~is_learnt] = 1 / level
        for at, name in enumerate(experts):
            means = forecast[:, at, tree.nodes(level)].mT.reshape(len(forecast), -1) / size
            fits[name, level] = means, variance[:, at]
    return fits
