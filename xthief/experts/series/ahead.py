"""Forecast series from their origin: every expert at every level, combined over each season."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from xthief import jobs
from xthief.arrays import Floats, Ints
from xthief.covariance.blocks import StoredCovariance
from xthief.covariance.moments import divide
from xthief.experts.driver import run_experts
from xthief.experts.plan import Options, Plan
from xthief.experts.series.level import SeriesModel
from xthief.experts.series.rhythm import Rhythm
from xthief.experts.series.rolling import MOST_SERIES
from xthief.experts.series.smoothing import Smoothing
from xthief.findings import Finding
from xthief.panel import Panel
from xthief.progress import compute
from xthief.solver.columns import Columns
from xthief.solver.gls import System, Whitener
from xthief.solver.hierarchy import Hierarchy
from xthief.solver.threads import one_blas_thread
from xthief.uncertainty.random_walk import Walk

Fits: TypeAlias = dict[tuple[str, int], tuple[Floats, Floats]]
"""As `Lines.fits` returns them."""

# Other experts than the models of many series are weighed by their errors in so many past seasons.
_PAST_SEASONS, _FEWEST_SEASONS = 12, 3
# Errors count half after so many seasons, or periods if that is more.
_HALFLIFE, _SHORTEST_HALFLIFE = 4, 16
_MOST_ERRORS = 100


class Ahead(NamedTuple):
    """The forecasts of the periods after the origin. Each array has the series on its first axis."""

    forecast: Floats
    """(series, step). It is that of "smoothing" where no expert has one."""
    own: Floats
    """(series, expert, step): each expert's own forecast of the periods."""
    contributions: Floats
    """(series, expert, step): its weights times its forecasts of all levels."""
    walk: Floats
    """(series, parameter): the fields of `Walk`."""
    errors: Floats
    """(series, time): in-sample errors of the mean over a season, of which old ones count less."""


def ahead(
    observed: Floats,
    regressors: Floats,
    rhythm: Rhythm,
    tree: Hierarchy,
    experts: Mapping[str, Any],
    fits: Fits | None,
    workers: jobs.Workers,
) -> Ahead:
    """Forecast series without gaps, in tasks. `tree` is that of one season, in means.

    The `fits` are needed unless the experts are all models of many series.
    """
    count = -(-len(observed) // MOST_SERIES)
    # Each task takes series from all over the table, so that their regressions are alike.
    shares = [np.arange(at, len(observed), count) for at in range(count)]

    def arguments(rows: Ints) -> dict[str, Any]:
        own = fits and {key: (x[rows], v[rows]) for key, (x, v) in fits.items()}
        shared = {"rhythm": rhythm, "tree": tree, "experts": experts, "fits": own}
        return {"observed": observed[rows], "regressors": regressors[rows], **shared}

    if count == 1:
        return _ahead(**arguments(shares[0]))
    with jobs.scheduler(workers) as scheduler:
        tasks = [jobs.task(_ahead, **arguments(rows)) for rows in shares]
        results = compute(tasks, "Forecasting", scheduler)
    order = np.argsort(np.concatenate(shares))
    return Ahead(*(np.concatenate(arrays)[order] for arrays in zip(*results, strict=True)))


def _ahead(
    observed: Floats,
    regressors: Floats,
    rhythm: Rhythm,
    tree: Hierarchy,
    experts: Mapping[str, Any],
    fits: Fits | None,
) -> Ahead:
    with one_blas_thread(share=False):
        lines = rhythm.lines(observed, regressors)
        fits = fits or lines.fits(experts, tree.levels)
        forecast, contributions = _combined(fits, tuple(experts), tree)
        level = lines.periods
        (simple, errors), rates = Smoothing().smoothed(level)
    forecast = np.where(np.isnan(forecast), simple * lines.factor + lines.effect, forecast)
    rate, halflife = rates.level[0], max(_HALFLIFE * tree.length, _SHORTEST_HALFLIFE)
    return Ahead(
        np.maximum(forecast, lines.floor),
        np.stack([fits[name, 1][0] for name in experts], axis=1),
        contributions,
        np.column_stack(Walk.of(level.values, errors, level.offset[:, 0], rate, halflife)),
        _seasons_errors(errors, rate, tree.length, halflife),
    )


def _combined(fits: Fits, experts: tuple[str, ...], tree: Hierarchy) -> tuple[Floats, Floats]:
    """The combination and the contributions. W is diagonal, with each level's own variance."""
    keys = [(name, level) for name in experts for level in tree.levels]
    count, blocks = len(fits[keys[0]][1]), [tree.length // level for _, level in keys]
    by_season = [fits[key][0].reshape(count, -1, n) for key, n in zip(keys, blocks, strict=True)]
    forecasts = np.concatenate(by_season, axis=2).mT
    variance = np.repeat(np.column_stack([fits[key][1] for key in keys]), blocks, axis=1)
    # A level without errors is exact. If all are, they count alike.
    largest = np.fmax.reduce(variance, axis=1, keepdims=True)
    precision = 1 / np.fmax(divide(variance, largest), 1e-8)
    precision[np.isnan(variance) | np.isnan(forecasts).any(axis=2)] = 0

    columns = Columns(tree, experts)
    whitener = Whitener(StoredCovariance.diagonal(np.ones(columns.size)).blocks(1), precision)
    system = System(columns, whitener, tree.summing()[None], np.nan_to_num(forecasts))
    parts = system.contributions().reshape(count, len(experts), tree.size, -1)[:, :, tree.finest]
    contributions = parts.mT.reshape(count, len(experts), -1)
    return contributions.sum(axis=1), np.nan_to_num(contributions)


def _seasons_errors(errors: Floats, rate: Floats, season: int, halflife: int) -> Floats:
    """The errors of the mean over a season, from those one step ahead and the level's `rate`.

    Series that share a trend show it more in these.
    """
    padded = np.pad(errors, ((0, 0), (season - 1, 0)), constant_values=np.nan)
    ages = np.arange(errors.shape[1])[:: max(season // 12, 1)][:_MOST_ERRORS]
    windows = sliding_window_view(padded, season, axis=1)[:, -1 - ages]
    weights = (1 + rate[:, None] * np.arange(season)[::-1]) / season
    return np.asarray(np.vecdot(windows, weights[:, None]) * np.exp2(-ages / halflife / 2))


def driven_fits(
    observed: Floats,
    regressors: xr.DataArray,
    times: np.ndarray,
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

    def rolled(values: Any, **how: Any) -> Any:
        padded = np.pad(values, (*[(0, 0)] * (values.ndim - 1), (lacking, 0)), **how)
        return padded.reshape(*values.shape[:-1], -1, season).mT

    future = regressors.sizes["time"] - observed.shape[1]
    observed = np.pad(observed, ((0, 0), (0, future)), constant_values=np.nan)
    arrays = {"observed": (("series", "position", "day"), rolled(observed, constant_values=np.nan))}
    days = pd.RangeIndex((lacking + observed.shape[1]) // season)
    coords: dict[str, Any] = {"day": days, "cycle": cycle, "aggregation": tree.aggregation}
    if names := list(regressors.indexes["regressor"]):
        dims = ("series", "regressor", "position", "day")
        arrays["exogenous"] = dims, rolled(regressors.values, constant_values=np.nan)
        coords["regressor"] = names
    panel = Panel.of(xr.Dataset(arrays, coords), whole=True).on_levels(tree.levels)
    panel = panel.merge(lead=dict.fromkeys(names)).panel
    # The times before the first go back a season at a time, as the first season's do.
    times = np.concatenate([times[season - lacking : season] - (times[season] - times[0]), times])
    known = days[: -future // season]

    plan = Plan(panel, replace(options, horizon=future // season), times=times.reshape(-1, season))
    made, failures = run_experts(plan, plan.inputs, days[len(known) :])
    findings += failures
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
        variance = divide(np.nansum(own**2, axis=(2, 3)), np.sum(~np.isnan(own), axis=(2, 3)) * 1.0)
        variance[~is_learnt] = 1 / level
        for at, name in enumerate(experts):
            means = forecast[:, at, tree.nodes(level)].mT.reshape(len(forecast), -1) / size
            fits[name, level] = means, variance[:, at]
    return fits
