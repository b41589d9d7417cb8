"""The contents of a study's tables."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

from xthief.evaluation.metrics import MetricName
from xthief.studies.intervals import INTERVALS, outer_levels
from xthief.studies.results import COMBINATIONS, LOSSES, REFERENCE, SIGNIFICANCE, CaseStudy
from xthief.studies.scoring import GROUPS
from xthief.studies.tabulating import Rows, ScoreRow, ScoreTable, score_table

_BY_METRIC = ("main", "structures", "shrinkage", "leave_one_out", "sequential")
NAMES = (
    *(f"{name}_{metric}" for name in _BY_METRIC for metric in LOSSES),
    *(f"mae_by_{by}" for by in GROUPS),
    *("rmae", "mcs", "battery", "intervals", "interval_tests"),
)
"""The names of all tables' files."""

_SHRINKAGE = [
    rule + structure for structure in ("", "_bn", "_be") for rule in ("shr", "lis", "qis", "gis")
]
_PROPER = {"pinball": "pinball loss", "crps": "CRPS", "energy": "energy score"}
_REJECTION = 0.05


def _table(
    study: CaseStudy, metric: MetricName, title: str, note: str, *groups: list[str] | Rows
) -> ScoreTable:
    rows = [group if isinstance(group, Rows) else Rows(group) for group in groups]
    return score_table(
        study.scores, metric, rows, title=title, note=note, heading=study.names.short
    )


def _rows(scores: pd.DataFrame, *groups: list[str]) -> list[list[ScoreRow]]:
    return [[ScoreRow(x, scores.loc[x]) for x in group] for group in groups if group]


def all_tables(study: CaseStudy) -> dict[str, ScoreTable]:
    """The tables of one case, by the names of their files."""
    papers = {
        f"{name}_{metric}": table
        for metric in LOSSES
        for name, table in zip(_BY_METRIC, tables(study, metric), strict=False)
    }
    return papers | dict([*_further(study), *_by_group(study), *_intervals(study)])


def summary(study: CaseStudy) -> ScoreTable:
    """The MAE of the experts and of the usual choices."""
    methods, corrected = study.methods, study.corrected_expert
    groups = [*methods.naive, *methods.experts], [corrected] if corrected else []
    return _table(study, "mae", "Accuracy by level", "", *groups, methods.pools)


def tables(study: CaseStudy, metric: MetricName) -> list[ScoreTable]:
    """The paper's five tables for "mae" or "rmse". A quick study has the first alone."""
    methods = study.methods
    table = partial(_table, study, metric)
    pairs = zip(methods.experts, methods.each("shr"), strict=True)
    main = table(
        "Main results",
        "Rows in percent give the gain over an expert's base forecast. A mark says that the "
        f"Diebold-Mariano test at {SIGNIFICANCE:.0%} finds no difference from (a) that base "
        "forecast or (b) the expert reconciled.",
        methods.experts,
        methods.each("shr"),
        COMBINATIONS,
        methods.own,
        methods.corrected,
        [*methods.corrected_pools, *methods.naive],
        *(Rows([shr, *COMBINATIONS], [base, shr], as_gain=True) for base, shr in pairs),
    )
    if methods.quick:
        return [main]
    best = study.best(methods.each("shr"), metric)
    return [
        main,
        table(
            "Covariance structures",
            "Each expert alone: as given, bottom-up (bu), and reconciled with variances (wls) or "
            "the shrunk covariance (shr). Then all together, with a covariance that is diagonal "
            "(wls), full (shr), by node (shr_bn) or by expert (shr_be).",
            methods.experts,
            *(methods.each(estimator) for estimator in ("bu", "wls", "shr")),
            ["wls", "shr", "shr_bn", REFERENCE],
        ),
        table(
            "Shrinkage",
            "Linear (shr) and nonlinear (lis, qis, gis) shrinkage of the full covariance, of its "
            "blocks by node (bn) and of its blocks by expert (be).",
            *(_SHRINKAGE[start : start + 4] for start in (0, 4, 8)),
        ),
        table(
            "Leaving out an expert",
            "An expert adds to the pool if the error rises without it.",
            [REFERENCE],
            methods.leave_one_out,
        ),
        table(
            "Sequential methods",
            "The experts are averaged with equal (sa), inverse-variance (var) or minimum-variance "
            "(cov) weights and then reconciled, or reconciled first (shr+sa). The average alone "
            "need not be coherent. Below are the best reconciled expert and shr_be.",
            [*methods.average, *methods.sequential],
            [*([best] if best else []), REFERENCE],
        ),
    ]


def _further(study: CaseStudy) -> Iterator[tuple[str, ScoreTable]]:
    """Yield named tables: relative MAE, the model confidence set, and a battery's profit."""
    methods, scores = study.methods, study.scores
    corrected = [*methods.corrected, *methods.corrected_pools]
    groups = methods.naive, methods.experts, methods.each("shr"), corrected, methods.pools
    note = (
        "The MAE divided by that of the naive forecast: last week's prices on Monday, Saturday "
        "and Sunday, and yesterday's otherwise."
    )
    yield "rmae", _table(study, "rmae", "Relative MAE", note, *groups)

    p_values = scores["mcs_p_value"].sel(loss="absolute").to_pandas().sort_index(axis=1)
    note = "The methods with a p-value above 0.10 hold the best one with a probability of 90%."
    rows, title = _rows(p_values, *groups), "Model confidence set"
    table = ScoreTable("p-value", title, note, rows, 3, heading=study.names.short, ranked=False)
    yield "mcs", table

    if "battery_profit" in scores and scores["battery_days"].any():
        profit, perfect = scores["battery_profit"], scores["battery_perfect"].item()
        earned = pd.DataFrame({"profit": profit.to_series()})
        earned.loc["perfect foresight"] = perfect
        earned["% of perfect"] = 100 * earned["profit"] / (perfect or float("nan"))
        note = (
            f"Each day it buys for {profit.attrs['hours']:g} h and later sells for as long, "
            "when the forecast margin is best, and only if that is positive. It charges at "
            f"{profit.attrs['charge']:.0%} and discharges at {profit.attrs['discharge']:.0%} "
            f"efficiency. The profit is the mean a day for each MWh, over "
            f"{scores['battery_days'].max().item():,.0f} days."
        )
        rows = _rows(earned, *groups, ["perfect foresight"])
        yield "battery", ScoreTable("Profit", "A battery", note, rows, 2, across="", ranked=False)


def _by_group(study: CaseStudy) -> Iterator[tuple[str, ScoreTable]]:
    title = f"Accuracy on {study.names.level(study.finest)}"
    for by in GROUPS:
        if (name := f"mae_by_{by}") in study.scores:
            mae: pd.DataFrame = study.scores[name].sel(level=study.finest).to_pandas()
            rows = _rows(mae.dropna(axis=1, how="all"), study.focus[::-1])
            heading = partial(study.names.group, by, study.finest)
            yield name, ScoreTable("MAE", title, "", rows, study.decimals("mae"), by, heading)


def _intervals(study: CaseStudy) -> Iterator[tuple[str, ScoreTable]]:
    if study.interval_method is None:
        return
    scores, places, names = study.scores.sortby("level"), study.decimals("pinball"), study.names

    def row(method: str, label: str, values: Any, decimals: int) -> ScoreRow:
        return ScoreRow(f"{method}: {label}", values.to_series(), decimals=decimals)

    groups = []
    for method in scores["combination"].values:
        own = scores.sel(combination=method)
        inside = {p: 100 * own["coverage"].sel(interval=p) for p in INTERVALS}
        rows = [row(method, f"% inside the {p:.0%} interval", x, 1) for p, x in inside.items()]
        rows += [row(method, label, own[x], places) for x, label in _PROPER.items() if x in own]
        groups.append([*rows, row(method, "test days", own["interval_days"], 0)])
    table = partial(ScoreTable, decimals=places, ranked=False)
    yield "intervals", table("Coverage and scores", "Intervals", "", groups, heading=names.short)

    groups, ends = [], scores.sel(level=outer_levels(study.contest.panel))
    for method in scores["interval_method"].values:
        own = ends.sel(interval_method=method, interval=0.9)
        rows = [
            row(method, "pinball loss", own["common_pinball"], places),
            row(method, "% inside the 90% interval", 100 * own["common_coverage"], 1),
        ]
        for test in ("Kupiec", "Christoffersen"):
            p_value = own[f"{test.lower()}_p"]
            passed = (p_value > _REJECTION).where(p_value.notnull()).mean("position")
            rows.append(row(method, f"% that pass {test}'s test", 100 * passed, 0))
        groups.append(rows)
    groups.append([row("all", "test days", ends["common_days"].max("interval_method"), 0)])
    note = (
        f"Each period of the day is tested apart, at {_REJECTION:.0%}. Kupiec's test asks whether "
        "the 90% interval holds 90% of the days, and Christoffersen's also whether its misses are "
        "independent."
    )
    yield "interval_tests", table("Tests", "Interval tests", note, groups, heading=names.level)
