"""Score and test methods, for `table` and for a study, which takes a few methods at a time."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Bools
from xthief.evaluation.battery import Battery, earnings
from xthief.evaluation.contest import Contest
from xthief.evaluation.metrics import METRICS, LossName, MetricName, daily_loss
from xthief.evaluation.scores import Group, scores_on
from xthief.evaluation.significance import TESTS, Lags, compare_losses, confidence_set, mean_ranks
from xthief.exceptions import XthiefError
from xthief.findings import Finding, describe_series
from xthief.jobs import task
from xthief.panel.clock import HOUR
from xthief.plot.names import Names
from xthief.progress import compute
from xthief.solver.threads import one_blas_thread
from xthief.studies.intervals import interval_scores, side_by_side, with_benchmark
from xthief.studies.results import LOSSES, REFERENCE, StudyMethods, case_labels

GROUPS: tuple[Group, ...] = ("position", "weekday", "month", "year")
KEPT_DAYS = 0.75
"""A method is not scored if it would leave less than this share of the reference's days."""
# Scoring holds several copies of its input.
_VALUES_AT_ONCE = 2**20


def score_study(
    contest: Contest,
    methods: StudyMethods,
    bands: xr.Dataset | None,
    benchmark: xr.DataArray | None,
    price_attrs: Mapping[Any, Any],
    scheduler: Any = None,
    horizon: int | None = None,
) -> xr.Dataset:
    """Score every method, test it against the main ones, and rank those. Wrapped for the user.

    `bands` and `benchmark` come from `intervals.around` and `intervals.benchmark`. `horizon` is
    that of the tests, as in `dm_test`.
    """
    groups, main = _groups(contest, methods.all), _groups(contest, methods.main)
    used = scored_days(_join(group.complete for group in groups), methods)
    _check_days(contest, used)

    scored = partial(task, daily_scores, metrics=("mae", "rmse", "bias", "rmae"))
    points = [scored(contest=group, used=_own(used, group)) for group in groups]
    finest = contest.with_forecast(contest.forecast.isel(model=slice(len(methods.main))))
    finest = finest.on_levels(contest.tree.levels[-1:])
    tested = partial(
        task, _tests, points, used=used, methods=methods, lags=Lags.of(contest, horizon)
    )
    tasks = {
        "points": points,
        "groups": [task(_by_group, contest=group, used=used) for group in main],
        "battery": task(_battery, contest=finest, used=used, attrs=price_attrs),
        "tests": [tested(loss=loss) for loss in LOSSES.values()],
    }
    done = compute(tasks, "Scoring and testing", scheduler)
    tests = xr.concat([result for result, _ in done["tests"]], "loss", coords="minimal")
    contest.findings.extend(finding for _, findings in done["tests"] for finding in findings)

    points = _join(done["points"])
    parts = [points.drop_vars("daily_loss"), _join(done["groups"]), done["battery"]]
    scores = contest.wrap(xr.Dataset({"used": used}))
    for part in (*parts, points[["daily_loss"]], tests):
        scores = scores.assign(contest.wrap(part).data_vars)
    scores = scores.transpose("loss", ...)
    if bands is not None:
        # As a task, this would send the quantiles to a worker, which takes several copies of them.
        result, findings = side_by_side(
            with_benchmark(contest, bands["quantiles"], benchmark), horizon
        )
        contest.findings.extend(findings)
        scores = scores.assign(interval_scores(contest, bands).data_vars).assign(result.data_vars)
    return scores


def _groups(contest: Contest, labels: list[str]) -> list[Contest]:
    """The contests of a few methods each. The labels are the first of the contest's."""
    forecast = contest.forecast.isel(model=slice(len(labels)))
    step = max(_VALUES_AT_ONCE * len(labels) // forecast.size, 1)
    return [
        contest.with_forecast(forecast.isel(model=slice(first, first + step)))
        for first in range(0, len(labels), step)
    ]


def _join(parts: Iterable[Any]) -> Any:
    return xr.concat(parts, "model", coords="minimal", compat="override", join="exact")


def scored_days(complete: xr.DataArray, methods: StudyMethods) -> xr.DataArray:
    """The days on which each method is scored at each level: the same for all, or none.

    One late expert, or an estimator that needs years of errors, would leave few days that all
    methods have. So methods join one by one, and one that would cost too many days stays out.
    The naive forecast is scored only if it has all the shared days.
    """
    complete, labels = complete.transpose(..., "model", "day"), complete.indexes["model"]
    ranked, naive = labels.isin(methods.ranked), labels.isin(methods.naive)
    return complete.copy(data=_admit(complete.values, labels.get_loc(REFERENCE), ranked, naive))


def _admit(complete: Bools, reference: int, ranked: Bools, naive: Bools) -> Bools:
    """`scored_days` of (..., model, day). Ranked methods go first, then the fullest."""
    shared = complete[..., [reference], :]
    least = KEPT_DAYS * shared.sum(axis=-1)
    keys = np.broadcast_arrays(-(complete & shared).sum(axis=-1), ~ranked, naive)
    order, admitted = np.lexsort(keys), np.zeros(complete.shape[:-1], dtype=bool)
    for method in np.split(order, order.shape[-1], axis=-1):
        left = shared & np.take_along_axis(complete, method[..., None], axis=-2)
        joins = left.sum(axis=-1) >= np.where(naive[method], shared.sum(axis=-1), least)
        shared = np.where(joins[..., None], left, shared)
        np.put_along_axis(admitted, method, joins, axis=-1)
    return admitted[..., None] & shared


def _check_days(contest: Contest, used: xr.DataArray) -> None:
    scored = used.sel(model=REFERENCE).any(["level", "day"]).transpose("series", "horizon")
    if not scored.all():
        labels = case_labels(contest.panel, *np.argwhere(~scored.values)[0])
        raise XthiefError(
            f"{describe_series([labels])}No day of the test period has both a combined forecast "
            "and an observation. The first ten days only supply errors. Give a longer panel, or "
            "another period."
        )


def _own(used: xr.DataArray, contest: Contest) -> xr.DataArray:
    return used.sel(model=contest.forecast.indexes["model"])


def daily_scores(contest: Contest, used: xr.DataArray, metrics: Sequence[MetricName]) -> xr.Dataset:
    """The scores on the days that are `used`, and the `daily_loss` of those that have a test."""
    scores = scores_on(contest, used, {name: METRICS[name] for name in metrics})
    names = [x for name in metrics if (x := LOSSES.get(name, name)) in get_args(LossName)]
    daily = xr.concat([daily_loss(contest, x).expand_dims(loss=[x]) for x in names], "loss")
    return scores.assign(daily_loss=daily.assign_attrs(scores[metrics[0]].attrs))


def paired_tests(
    losses: xr.DataArray,
    against: Sequence[Hashable],
    lags: Lags,
    tests: Iterable[str],
    findings: list[Finding],
) -> dict[str, xr.DataArray]:
    """The two-sided tests of each method `against` some, by names such as `dm_p_value`."""
    others = losses.sel(model=against).rename(model="against")
    results: dict[str, xr.DataArray] = {}
    for test in tests:
        pairs = compare_losses(losses, others, lags, test, "two-sided", findings.extend)
        results |= {f"{test}_{name}": pairs[name] for name in ("statistic", "p_value")}
    return results


def _tests(
    points: list[xr.Dataset],
    used: xr.DataArray,
    methods: StudyMethods,
    lags: Lags,
    loss: LossName,
) -> tuple[xr.Dataset, list[Finding]]:
    losses = _join(part["daily_loss"].sel(loss=loss, drop=True) for part in points).where(used)
    main, ranked = losses.sel(model=methods.main), losses.sel(model=methods.ranked)
    findings: list[Finding] = []
    result = xr.Dataset(coords={"model": losses["model"]})
    with one_blas_thread():  # The other cores are busy, and BLAS would spin while it waits.
        result = result.assign(mean_ranks(ranked, "model", lags).drop_vars("days"))
        result["mcs_p_value"] = confidence_set(main, "model", lags)["p_value"]
        result = result.assign(paired_tests(losses, methods.main, lags, TESTS, findings))
    return result.expand_dims(loss=[loss]), findings


def _by_group(contest: Contest, used: xr.DataArray) -> xr.Dataset:
    """The MAE by position, and by the calendar if the days are dates."""
    groups = GROUPS if isinstance(contest.days, pd.DatetimeIndex) else GROUPS[:1]
    used, mae = _own(used, contest), {"mae": METRICS["mae"]}
    return xr.Dataset({f"mae_by_{by}": scores_on(contest, used, mae, by)["mae"] for by in groups})


def _battery(contest: Contest, used: xr.DataArray, attrs: Mapping[Any, Any]) -> xr.Dataset:
    """What a battery of about an hour earns, if these are the prices of a day."""
    period = Names.of(contest.panel).step
    if period is None or contest.tree.aggregation != "mean":
        return xr.Dataset()
    step = period * contest.tree.levels[-1]
    if (hours := math.ceil(HOUR / step) * step / HOUR) > 12:
        return xr.Dataset()
    terms = Battery(hours)
    scored = contest.with_forecast(contest.forecast.where(contest.by_node(_own(used, contest))))
    result = earnings(replace(scored, findings=[]), terms, {}, attrs)
    result["profit"].attrs |= {"hours": hours, "charge": terms.charge, "discharge": terms.discharge}
    return result.rename({name: f"battery_{name}" for name in result})
