"""`table`: the paper's table of scores, for any methods."""

import html
import itertools
from collections.abc import Hashable, Sequence
from string import ascii_lowercase
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xthief.evaluation.contest import Contest
from xthief.evaluation.metrics import METRICS, MetricName, daily_loss, find_metric
from xthief.evaluation.scores import Baseline, checked_baseline, scores_on
from xthief.evaluation.significance import Lags, compare_losses
from xthief.exceptions import XthiefError, choose, show, whole_number
from xthief.findings import report
from xthief.panel import Data
from xthief.report import TextRow
from xthief.solver.hierarchy import Aggregation
from xthief.studies.formats import text_rows
from xthief.studies.results import SIGNIFICANCE, case_labels, decimals_for
from xthief.studies.styling import styled
from xthief.studies.tables import ScoreRow, ScoreTable, marks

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
    """Tabulate a score by method and level, as the paper does.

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
        One method as in `score`, or a list of them. The default is the best of each column.
    significance
        The level of the test.
    horizon
        As in `dm_test`. The paper's test is that of 1.
    decimals
        The default gives a typical score three or four digits.

    Returns
    -------
    pandas.io.formats.style.Styler
        It shows in a notebook, and has `to_latex` and `to_html`. Its `data` holds the numbers.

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
    contest = Contest.of(data, observed, dim, aggregation)
    contest.check_several()
    given = [] if baseline is None else baseline if isinstance(baseline, list) else [baseline]
    baselines = [checked_baseline(contest, label) for label in given]
    found = _scored(contest, metric, baselines, horizon)
    report(contest.findings)

    places = (
        decimals_for(found["score"]) if decimals is None else whole_number("decimals", decimals, 0)
    )
    methods = contest.cells or {contest.dim: contest.forecast.get_index(contest.dim)}
    labels = list(itertools.product(*methods.values()))
    panel, index, rows = contest.panel, [], []
    apart = [name for name in panel.dims if name != contest.dim]
    for series, at in np.ndindex(found.sizes["series"], found.sizes["horizon"]):
        case, place = found.isel(series=series, horizon=at), dict(case_labels(panel, series, at))
        index += [(*(place[name] for name in apart), *label) for label in labels]
        rows += text_rows(_case_table(case, baselines, significance, places))[0]

    scores = found["score"].transpose("series", "horizon", "model", "level")
    frame = pd.DataFrame(
        scores.values.reshape(len(index), -1),
        pd.MultiIndex.from_tuples(index, names=[*apart, *methods]),
        scores.indexes["level"],
    )
    if frame.index.nlevels == 1:
        frame.index = frame.index.get_level_values(0)
    caption = _caption(metric, panel.units, baselines, significance)
    return styled(frame, _groups(frame.index, rows)).set_caption(html.escape(caption))


def _scored(
    contest: Contest, metric: MetricName, baselines: list[Hashable], horizon: int | None
) -> xr.Dataset:
    """The `score`, and the `p_value` of each method against the baselines or all, in memory."""
    used, chosen = contest.common_days(), {"score": find_metric("metric", metric, contest)}
    daily = daily_loss(contest, metric, "metric").where(used)
    found = xr.Dataset({"score": scores_on(contest, used, chosen)["score"], "daily": daily})
    labels = contest.forecast.get_index(contest.dim)
    found = found.compute().rename({contest.dim: "model"}).assign_coords(model=labels.to_numpy())
    against = found["daily"].sel(model=baselines or labels).rename(model="against")
    lags = Lags.of(contest, horizon)
    if contest.dim == "horizon":
        found, lags = found.expand_dims("horizon"), lags.furthest()
    tests = compare_losses(
        found["daily"], against, lags, "dm", "two-sided", contest.findings.extend
    )
    return found.drop_vars("daily").assign(p_value=tests["p_value"]).sortby("level")


def _case_table(
    case: xr.Dataset, baselines: list[Hashable], significance: float, decimals: int
) -> ScoreTable:
    """The table of one series and horizon."""
    scores = case["score"].transpose("model", "level").to_pandas()
    best = scores.fillna(float("inf")).idxmin()
    references = [pd.Series(label, scores.columns) for label in baselines] or [best]
    marked = marks(scores, case["p_value"], references, significance)
    rows = [ScoreRow(str(x), scores.loc[x], marks=marked.loc[x]) for x in scores.index]
    return ScoreTable("", "", "", [rows], decimals)


def _groups(index: pd.Index, rows: list[TextRow]) -> list[list[TextRow]]:
    """The rows, parted by the first of several labels."""
    if index.nlevels == 1:
        return [rows]
    by_first = itertools.groupby(zip(index, rows, strict=True), lambda pair: pair[0][0])
    return [[row for _, row in group] for _, group in by_first]


def _caption(metric: str, units: str | None, baselines: Sequence[Hashable], level: float) -> str:
    named = zip(ascii_lowercase, baselines or ["the best"], strict=False)
    return (
        f"{metric.upper()} by level{f', {units}' if units else ''}, with the best in bold and the "
        f"second best in italics. A mark says that the Diebold-Mariano test at {100 * level:g}% "
        f"finds no difference from {' or '.join(f'({mark}) {name}' for mark, name in named)}."
    )
