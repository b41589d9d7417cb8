"""The study's prediction intervals: scores, tests, and quantile regression as a benchmark."""

import itertools
from concurrent.futures import Executor, Future
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xthief.arrays import Floats
from xthief.evaluation.alignment import Aligned, common_days, in_chunks
from xthief.evaluation.coverage import coverage_test
from xthief.evaluation.metrics import METRICS, daily_loss
from xthief.evaluation.qra import qra
from xthief.evaluation.scores import score
from xthief.evaluation.significance import compare_losses
from xthief.exceptions import XthiefError, warn
from xthief.jobs import job, result, wait
from xthief.panel import hierarchy_of
from xthief.panel.aggregation import select_levels
from xthief.studies.results import masked
from xthief.uncertainty.intervals import quantiles, sample

DRAWS = 200
QRA, QRA_REFIT = "qra", 28
INTERVALS = (0.5, 0.8, 0.9)
_CHUNK_DAYS = 64


def submit_intervals(
    pool: Executor,
    history: xr.DataArray,
    observed: xr.DataArray,
    days: slice,
    gap: int,
    quick: bool,
) -> Future[Any]:
    """Submit the job for the intervals around each combination in `history`."""
    return pool.submit(job, _own_intervals, history, quick, observed=observed, gap=gap, days=days)


def submit_qra(
    pool: Executor,
    history: xr.DataArray,
    experts: xr.DataArray,
    observed: xr.DataArray,
    days: slice,
    gap: int,
) -> list[Future[Any]]:
    """Submit the jobs for quantile regression averaging, one for each year."""
    # It regresses on the last combination too, or it would lose merely for lack of the correction.
    regressors = [experts.sel(day=history["day"]), history[-1:].rename(method="expert")]
    regressors = [x.drop_vars("expert") for x in regressors]
    joined = xr.concat(regressors, "expert", coords="minimal", compat="override")
    fit = partial(qra, joined, observed=observed, refit=QRA_REFIT, levels=_ends(history), gap=gap)
    tested = history.sel(day=days).indexes["day"]
    return [pool.submit(job, fit, days=x) for x in np.array_split(tested, -(-len(tested) // 364))]


def _ends(forecast: xr.DataArray) -> list[int]:
    levels = hierarchy_of(forecast).levels
    return sorted({levels[0], levels[-1]})


def collect_intervals(
    own: Future[Any], benchmark: list[Future[Any]], observed: xr.DataArray, gap: int
) -> tuple[xr.DataArray, xr.Dataset] | None:
    """Wait for the quantiles around each combination, and score them against the benchmark."""
    wait([own, *benchmark], "Prediction intervals")
    try:
        bands, scores = result(own)
    except XthiefError as error:
        warn(f"The study has no prediction intervals. {error}")
        return None
    ends = select_levels(bands, _ends(bands)).rename(combination="interval_method")
    years = []
    for future in benchmark:
        with suppress(XthiefError):  # The history is too short, which the report says.
            years.append(result(future).reset_coords(drop=True))
    if years:
        fitted = xr.concat(years, "day").reindex(day=ends.indexes["day"])
        first = ends.isel(interval_method=[0])
        fitted = first.copy(data=fitted.variable.set_dims(first.sizes).data)
        ends = xr.concat([ends, fitted.assign_coords(interval_method=[QRA])], "interval_method")
    return bands, scores.assign(_side_by_side(ends, observed, gap).data_vars)


def _own_intervals(
    history: xr.DataArray, quick: bool, *, observed: xr.DataArray, **options: Any
) -> tuple[xr.DataArray, xr.Dataset]:
    import dask

    lazy = in_chunks(history.rename(method="combination"), day=_CHUNK_DAYS)
    bands, pending = quantiles(lazy, observed, **options), []
    if not quick:
        draws = sample(
            lazy, observed, size=DRAWS, min_periods=bands.attrs["min_periods"], **options
        )
        # One task uses up each chunk of draws. Under `score`, dask would keep them all in memory.
        edges = np.cumsum([0, *draws.chunksizes["day"]])
        chunks = [draws.isel(day=slice(*pair)) for pair in itertools.pairwise(edges)]
        pending = [_daily_scores(chunk, observed) for chunk in chunks]
    # One computation, so that the quantiles and the draws share their volatility.
    values, *daily = dask.compute(
        bands.data, *pending, scheduler="synchronous", optimize_graph=False
    )
    bands = bands.copy(data=values)
    scores = score(in_chunks(bands, day=_CHUNK_DAYS), observed, dim="combination")
    scores = scores.compute(scheduler="synchronous").rename(days="interval_days")
    if daily:
        losses = xr.concat(daily, "day", coords="minimal", compat="override")
        used = common_days(losses["crps"].notnull(), "combination")
        for name, weight in (("crps", used * losses["nodes"]), ("energy", used)):
            mean = losses[name].weighted(weight).mean("day")
            scores[name] = mean.drop_attrs().assign_attrs(scores["pinball"].attrs)
    return bands, scores


def _daily_scores(draws: xr.DataArray, observed: xr.DataArray) -> Any:
    """The daily CRPS and energy score of some lazy draws, as a dask task."""
    import dask

    def daily(values: Floats) -> xr.Dataset:
        aligned = Aligned.of(xr.DataArray(values, draws.coords, draws.dims), observed)
        losses = {name: aligned.daily(METRICS[name].loss(aligned)) for name in ("crps", "energy")}
        return xr.Dataset({**losses, "nodes": aligned.observed_nodes})

    (block,) = draws.data.rechunk(-1).to_delayed(optimize_graph=False).ravel()
    return dask.delayed(daily)(block)


def _side_by_side(bands: xr.DataArray, observed: xr.DataArray, gap: int) -> xr.Dataset:
    """Score and test the intervals of all methods, on the days that they all have."""
    aligned = Aligned.of(bands, observed)
    used = common_days(aligned.complete, "interval_method")
    daily = daily_loss(aligned, "pinball").where(used)
    found = xr.Dataset({"common_pinball": daily.mean("day"), "common_days": used.sum("day")})
    if QRA in daily.indexes["interval_method"]:
        benchmark = daily.sel(interval_method=QRA, drop=True)
        # Volatile spells last, so the losses may be correlated over n^(1/3) days.
        lags = max(round(found["common_days"].max().item() ** (1 / 3)) - 1, 0)
        test = compare_losses(daily, benchmark, "dm", "pinball", gap, "two-sided", lags)
        found["qra_p_value"] = test["p_value"]
    edges = sorted(round((1 + side * p) / 2, 6) for p in INTERVALS for side in (-1, 1))
    tests = coverage_test(masked(bands.sel(quantile=edges), used), observed, horizon=gap)
    found = found.assign(tests[["kupiec_p", "christoffersen_p"]].data_vars)
    hits = (tests["coverage"] * tests["days"]).sum("position")
    days = tests["days"].sum("position")
    return found.assign(common_coverage=hits / days.where(days > 0))
