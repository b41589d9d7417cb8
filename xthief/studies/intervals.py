"""The study's prediction intervals: scores, tests, and quantile regression as a benchmark."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xthief.evaluation.comparison import join_methods
from xthief.evaluation.contest import Contest
from xthief.evaluation.metrics import METRICS, daily_loss
from xthief.evaluation.qra import regressed_quantiles
from xthief.evaluation.significance import Lags, compare_losses, interval_tests
from xthief.findings import Finding, computed
from xthief.panel import Panel, Settings
from xthief.studies.results import QRA
from xthief.uncertainty.intervals import TWENTIETHS, WINDOW, fewest_scenarios
from xthief.uncertainty.simulation import intervals_of

DRAWS = 200
QRA_REFIT = 28  # Days between the benchmark's fits, which keeps the study short.
INTERVALS = (0.5, 0.8, 0.9)
_PROBABILITIES = np.array(TWENTIETHS)
# The draws of so many days are in memory at once.
_CHUNK_DAYS = 64


def around(panel: Panel, settings: Settings, quick: bool, findings: list[Finding]) -> xr.Dataset:
    """The `quantiles` on the test period, from a combination that reaches back before it.

    Beside them are the mean losses of the quantiles and of the draws, by level and day.
    """
    fewest = fewest_scenarios(_PROBABILITIES)
    recorded: dict[str, Any] = {"window": WINDOW, "min_periods": fewest, "gap": settings.gap}
    own = Settings(days=settings.days, screen="drop", **recorded)
    panel = replace(panel, forecast=panel.forecast.chunk(day=_CHUNK_DAYS))
    simulated, noticed = intervals_of(panel, own, _PROBABILITIES, 0 if quick else DRAWS)
    findings += noticed
    lazy = xr.Dataset(simulated)
    if not quick:
        # One task uses up each chunk of draws. With one for each metric, dask would keep them all.
        scored = partial(_with_draws_scored, panel)
        lazy = lazy.map_blocks(scored, template=scored(lazy).chunk(day=lazy.chunksizes["day"]))
    result = computed(lazy, findings)
    result["quantiles"].attrs = recorded
    losses = _daily_losses(panel, result["quantiles"].chunk(day=_CHUNK_DAYS))
    return result.assign(computed(losses, findings).data_vars)


def _with_draws_scored(panel: Panel, simulated: xr.Dataset) -> xr.Dataset:
    return _daily_losses(panel, simulated["samples"]).assign(quantiles=simulated["quantiles"])


def _daily_losses(panel: Panel, forecast: xr.DataArray) -> xr.Dataset:
    contest = Contest(replace(panel, forecast=forecast))
    metrics = [name for name, metric in METRICS.items() if metric.kind == contest.kind]
    return xr.Dataset({name: daily_loss(contest, name, "metric") for name in metrics})


def benchmark(panel: Panel, combined: xr.DataArray, settings: Settings) -> xr.DataArray:
    """Quantile regression averaging of the experts and a combination, at the outer levels."""
    experts = panel.forecast.sel(day=combined.indexes["day"]).drop_vars("expert")
    regressors = xr.concat([experts, combined], "expert").rename(expert="model")
    panel = replace(panel, forecast=regressors).on_levels(outer_levels(panel))
    own = Settings(
        window=364, gap=settings.gap, refit=QRA_REFIT, min_periods=56, days=settings.days
    )
    return regressed_quantiles(panel, own, _PROBABILITIES)


def outer_levels(panel: Panel) -> list[int]:
    """The finest and the coarsest level, or the only one."""
    return sorted({panel.tree.levels[0], panel.tree.levels[-1]})


def interval_scores(contest: Contest, daily: xr.Dataset) -> xr.Dataset:
    """The means of the losses from `around`, on the days that all combinations have. Wrapped."""
    used = contest.common_days(daily["pinball"].notnull())
    result = xr.Dataset({"interval_days": used.sum("day")})
    for name, metric in METRICS.items():
        if name in daily:
            weight = used if name == "energy" else used * contest.observed_nodes
            result[name] = daily[name].weighted(weight).mean("day")
            result[name].attrs = contest.units if metric.has_units else {}
    return _wrapped(contest, result, "combination")


def with_benchmark(contest: Contest, bands: xr.DataArray, rival: xr.DataArray | None) -> Contest:
    """The contest of the combinations' quantiles and their benchmark, at the outer levels."""
    panel = replace(contest.panel, forecast=bands).on_levels(outer_levels(contest.panel))
    if rival is not None:
        both = xr.concat([panel.forecast, join_methods({QRA: rival})], "model")
        panel = replace(panel, forecast=both)
    return Contest(panel, gap=contest.gap)


def _wrapped(contest: Contest, result: xr.Dataset, dim: str) -> xr.Dataset:
    """These methods are not those of the study, so they lie along another dimension."""
    return replace(contest, dim=dim, given_dims=(dim,)).wrap(result.rename(model=dim))


def side_by_side(contest: Contest, horizon: int | None) -> tuple[xr.Dataset, list[Finding]]:
    """Score and test the intervals of all methods, on the days that they all have."""
    used = contest.common_days()
    daily = daily_loss(contest, "pinball").where(used)
    pinball = daily.mean("day").assign_attrs(contest.units)
    result = xr.Dataset({"common_pinball": pinball, "common_days": used.sum("day")})
    if QRA in daily.indexes["model"]:
        rival = daily.sel(model=QRA, drop=True)
        test = compare_losses(daily, rival, Lags.of(contest), "dm", "two-sided", contest.record)
        result["qra_p_value"] = test["p_value"]
    edges = sorted(round((1 + side * p) / 2, 6) for p in INTERVALS for side in (-1, 1))
    bounds = contest.forecast.sel(quantile=edges).where(contest.by_node(used))
    tests = interval_tests(contest.with_forecast(bounds), Lags.of(contest, horizon))
    hits = (tests["coverage"] * tests["days"]).sum("position")
    days = tests["days"].sum("position")
    result = result.assign(tests[["kupiec_p", "christoffersen_p"]].data_vars)
    result["common_coverage"] = hits / days.where(days > 0)
    return _wrapped(contest, result, "interval_method"), contest.findings
