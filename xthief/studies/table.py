"""`table`: the paper's table of scores, for any methods."""

import itertools
from collections.abc import Hashable, Sequence
from string import ascii_lowercase
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from xthief.evaluation.contest import Contest
from xthief.evaluation.metrics import METRICS, MetricName, find_metric
from xthief.evaluation.scores import Baseline, checked_baseline
from xthief.evaluation.significance import Lags
from xthief.exceptions import XthiefError, choose, show, whole_number
from xthief.findings import report
from xthief.panel import Data
from xthief.solver.hierarchy import Aggregation
from xthief.studies.results import SIGNIFICANCE, case_labels, decimals_for
from xthief.studies.scoring import daily_scores, paired_tests
from xthief.studies.styling import styled
from xthief.studies.tabulating import BEST, Rows, score_table

if TYPE_CHECKING:
    from pandas.io.formats.style import Styler


def table(
    data: Data,
    observed: Data | None = None,
    *,
    metric: MetricName = "mae",
    baseline: Baseline | list[Baseline] | None = None,
    significance: float = SIGNIFICANCE,
    horizon: int | None = None,
    decimals: int | None = None,
    dim: str | None = None,
    aggregation: Aggregation | None = None,
) -> "Styler":
    """Tabulate a score by method and level, as the paper and `study` do.

    The best of each column is bold, and the second best italic. A mark says that the two-sided
    `dm_test` finds no difference from a baseline: "a" for the first, "b" for the second, and so on.
    All methods are scored on the same days. Each zone or horizon has its own rows and its own best.

    Parameters
    ----------
    data, observed, dim, aggregation
        As in `score`: the experts of a panel, or the result of `compare` or of a sweep.
    metric
        "mae" or "rmse"; "pinball", "crps" or "energy" for distributions.
    baseline
        One method as in `score`, or a list of them. A cell of a sweep is a dict, such as
        ``{"structure": "full", "shrink": "qis"}``. The default is the best of each column, and an
        empty list gives no marks.
    significance
        The level of the test.
    horizon
        As in `dm_test`. By default the test allows for autocorrelation. The paper's is that of 1.
    decimals
        The default gives a typical score three or four digits.

    Returns
    -------
    pandas.io.formats.style.Styler
        It shows in a notebook, and has `to_latex` and `to_html`. Its `data` holds the numbers.
        The LaTeX needs the packages booktabs and graphicx, and is scaled down to fit the page.
        ``to_latex(environment="longtable")`` runs over several pages instead.

    Examples
    --------
    >>> import xthief
    >>> panel = xthief.simulate(days=100)
    >>> grid = panel.thief.combine(structure=["full", "by_expert"], shrink=["linear", "qis"])
    >>> grid.thief.table(panel["observed"]).data.index.names
    FrozenList(['structure', 'shrink'])
    """
    choose(
        "metric", metric, {x: m for x, m in METRICS.items() if m.lower_is_better and not m.relative}
    )
    if not isinstance(significance, float) or not 0 < significance < 1:
        raise XthiefError(f"significance must lie between 0 and 1, not {show(significance)}.")
    if decimals is not None:
        whole_number("decimals", decimals, 0)
    contest = Contest.of(data, observed, dim, aggregation)
    contest.check_several()
    find_metric("metric", metric, contest)
    baselines: list[Hashable] = [BEST]
    if baseline is not None:
        given = baseline if isinstance(baseline, list) else [baseline]
        baselines = [checked_baseline(contest, label) for label in given]
    labels, lags = contest.forecast.get_index(contest.dim), Lags.of(contest, horizon)

    used = contest.common_days()
    scores = daily_scores(contest, used, [metric]).assign(used=used).compute()
    scores = scores.rename({contest.dim: "model"}).assign_coords(model=labels.to_numpy())
    if contest.dim == "horizon":
        scores, lags = scores.expand_dims("horizon"), lags.furthest()
    best = labels[np.unique(scores[metric].fillna(np.inf).argmin("model"))]
    if against := list(best if baseline is None else dict.fromkeys(baselines)):
        losses = scores["daily_loss"].where(scores["used"])
        scores = scores.assign(paired_tests(losses, against, lags, ["dm"], contest.findings))
    report(contest.findings)

    methods, panel = contest.cells or {contest.dim: labels}, contest.panel
    apart = [name for name in panel.dims if name != contest.dim]
    decimals = decimals_for(scores[metric]) if decimals is None else decimals
    tables = []
    rows: list[tuple[Hashable, ...]] = []
    for series, at in np.ndindex(scores.sizes["series"], scores.sizes["horizon"]):
        tables.append(
            score_table(
                scores.isel(series=series, horizon=at),
                metric,
                [Rows(labels, baselines)],
                significance=significance,
                decimals=decimals,
                note=_note(panel.units, baselines, significance),
            )
        )
        case = dict(case_labels(panel, series, at))
        rows += itertools.product(*([case[name]] for name in apart), *methods.values())
    index = pd.MultiIndex.from_tuples(rows, names=[*apart, *methods])
    if index.nlevels == 1:
        index = index.get_level_values(0)
    return styled(tables, index, pd.Index(tables[0].columns, name="level"))


def _note(units: str | None, baselines: Sequence[Hashable], level: float) -> str:
    sentences = [f"The unit is {units}."] if units else []
    if baselines:
        named = zip(ascii_lowercase, baselines, strict=False)
        others = " or ".join(f"({mark}) {'the best' if x is BEST else x}" for mark, x in named)
        sentences.append(
            f"A mark says that the Diebold-Mariano test at {100 * level:g}% finds no difference "
            f"from {others}."
        )
    return " ".join(sentences)
