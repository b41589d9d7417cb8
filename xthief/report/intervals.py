"""The study's prediction intervals: their scores, their tests, and their rival."""

import itertools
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
from xthief.panel import hierarchy_of
from xthief.panel.aggregation import select_levels
from xthief.report.jobs import Jobs
from xthief.report.results import masked
from xthief.uncertainty.intervals import quantiles, sample

DRAWS = 200
QRA, QRA_REFIT = "qra", 28
INTERVALS = (0.5, 0.8, 0.9)
_CHUNK_DAYS = 64
_OWN_COST, _RIVAL_COST = 5, 3


class IntervalJobs:
    """The jobs for the intervals around each combination, and for their rival."""

    def __init__(
        self, jobs: Jobs, observed: xr.DataArray, period: slice, gap: int, quick: bool
    ) -> None:
        self._jobs, self._observed, self._period, self._gap = jobs, observed, period, gap
        self._quick, self.cost = quick, 3 if quick else _OWN_COST + _RIVAL_COST

    def submit(self, history: xr.DataArray) -> None:
        """Start our own, given the combinations on all days up to the last one tested."""
        own = partial(
            _own_intervals,
            history,
            self._quick,
            observed=self._observed,
            gap=self._gap,
            days=self._period,
        )
        self._own = self._jobs.submit(own, self.cost if self._quick else _OWN_COST)

    def submit_rival(self, history: xr.DataArray, experts: xr.DataArray) -> None:
        """Start the rival's, a year at a time."""
        # The rival regresses on the last combination too. Without that it would lose for want of
        # the error correction alone.
        regressors = [experts.sel(day=history["day"]), history[-1:].rename(method="expert")]
        regressors = [x.drop_vars("expert") for x in regressors]
        joined = xr.concat(regressors, "expert", coords="minimal", compat="override")
        levels = hierarchy_of(history).levels
        self._ends = sorted({levels[0], levels[-1]})
        rival = partial(
            qra, joined, refit=QRA_REFIT, levels=self._ends, observed=self._observed, gap=self._gap
        )
        days = history.sel(day=self._period).indexes["day"]
        parts = [] if self._quick else np.array_split(days, -(-len(days) // 364))
        self._rival = [
            self._jobs.submit(partial(rival, days=part), _RIVAL_COST / len(parts)) for part in parts
        ]

    def results(self) -> tuple[xr.DataArray, xr.Dataset] | None:
        """The quantiles around each combination, and their scores."""
        self._jobs.wait([self._own, *self._rival], "Prediction intervals")
        try:
            bands, scores = self._jobs.take(self._own)
        except XthiefError as error:
            warn(f"The study has no prediction intervals. {error}")
            return None
        ends = select_levels(bands, self._ends).rename(combination="interval_method")
        parts = []
        for job in self._rival:
            with suppress(XthiefError):  # The history is too short, which the report says.
                parts.append(self._jobs.take(job).reset_coords(drop=True))
        if parts:
            rival = xr.concat(parts, "day").reindex(day=ends.indexes["day"])
            first = ends.isel(interval_method=[0])
            rival = first.copy(data=rival.variable.set_dims(first.sizes).data)
            ends = xr.concat([ends, rival.assign_coords(interval_method=[QRA])], "interval_method")
        return bands, scores.assign(_side_by_side(ends, self._observed, self._gap).data_vars)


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
        rival = daily.sel(interval_method=QRA, drop=True)
        # Volatile spells last, so the losses may be correlated over n^(1/3) days.
        lags = max(round(found["common_days"].max().item() ** (1 / 3)) - 1, 0)
        test = compare_losses(daily, rival, "dm", "pinball", gap, "two-sided", lags)
        found["qra_p_value"] = test["p_value"]
    edges = sorted(round((1 + side * p) / 2, 6) for p in INTERVALS for side in (-1, 1))
    tests = coverage_test(masked(bands.sel(quantile=edges), used), observed, horizon=gap)
    found = found.assign(tests[["kupiec_p", "christoffersen_p"]].data_vars)
    hits = (tests["coverage"] * tests["days"]).sum("position")
    days = tests["days"].sum("position")
    return found.assign(common_coverage=hits / days.where(days > 0))
