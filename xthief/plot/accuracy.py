"""Figures of scores and tests. Each `draw_` function takes results, as a study has them too."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
import xarray as xr

from xthief.evaluation.contest import Contest
from xthief.evaluation.metrics import METRICS, LossName, MetricName, daily_loss, find_metric
from xthief.evaluation.scores import Baseline, Group, checked_baseline, percent_gain, scores_on
from xthief.evaluation.significance import (
    Alternative,
    Lags,
    TestName,
    common_losses,
    compare_losses,
    mean_ranks,
)
from xthief.exceptions import XthiefError, choose, whole_number
from xthief.findings import report
from xthief.panel import Data
from xthief.plot import canvas
from xthief.plot.names import Names
from xthief.solver.hierarchy import Aggregation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_P_STEPS = (0, 0.001, 0.01, 0.05, 0.1, 1)
_P_COLOURS = ("#08306b", "#2171b5", "#6baed6", "#c6dbef", "#f2f2f2")


def mcb(
    data: Data,
    observed: Data | None = None,
    *,
    level: int | None = None,
    loss: LossName = "absolute",
    confidence: float = 0.95,
    horizon: Literal[1] | None = None,
    dim: str | None = None,
    aggregation: Aggregation | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each method's mean rank, plus and minus half the critical distance.

    A method whose interval misses the shaded band of the best is significantly worse.

    Parameters
    ----------
    data, observed, loss, confidence, horizon, dim, aggregation
        As in `xthief.mcb`.
    level
        The default is the finest.

    Examples
    --------
    >>> import xthief
    >>> ax = xthief.simulate(days=60).thief.plot.mcb(level=24, loss="squared")
    """
    contest = _contest(data, observed, dim, aggregation)
    daily, blocks = _at_level(contest, common_losses(contest, loss), level)
    report(contest.findings)
    return draw_ranks(daily, Lags.of(contest, horizon).furthest(), blocks, loss, confidence, ax)


def _contest(
    data: Data, observed: Data | None, dim: str | None, aggregation: str | None
) -> Contest:
    contest = Contest.of(data, observed, dim, aggregation)
    canvas.check_single(contest.panel, contest.dim, contest.kind)
    return contest


def _at_level(contest: Contest, daily: xr.DataArray, level: int | None) -> tuple[xr.DataArray, str]:
    """The daily losses (model, day) at the level that was asked for, and its name."""
    level = canvas.check_level(level, contest.tree.levels)
    daily = canvas.only(daily.sel(level=level), contest.dim, "day").reset_coords(drop=True)
    if daily.isnull().all():
        raise XthiefError(f"No day can be evaluated at level {level}. Choose another level.")
    return daily.rename({contest.dim: "model"}), Names.of(contest.panel).level(level)


def draw_ranks(
    daily: xr.DataArray, lags: Lags, blocks: str, loss: str, confidence: float, ax: Axes | None
) -> Axes:
    """Draw the mean ranks of daily losses (model, day) at the level whose name is `blocks`."""
    result = mean_ranks(daily, "model", lags, confidence)
    ranks = result["mean_rank"].to_series().dropna().sort_values()
    half = np.nan_to_num(result["critical_distance"].item()) / 2
    rows, best = np.arange(len(ranks)), ranks.iloc[0]

    ax = canvas.axes(ax, 1.2 + 0.28 * len(ranks))
    ax.axvspan(best - half, best + half, color=canvas.FAINT, alpha=0.2, linewidth=0)
    colours = [style["color"] for style in canvas.styles(ranks.index)]
    ax.hlines(rows, ranks - half, ranks + half, colors=colours)
    ax.scatter(ranks, rows, s=20, c=colours, zorder=3)
    ax.set_yticks(rows, canvas.texts(ranks.index))
    ax.set(ylim=(len(ranks) - 0.5, -0.5), xlabel=f"mean daily rank by {loss} loss")
    ax.grid(axis="y", alpha=0.25)
    friedman = result["friedman_p"].item()
    found = "p < 0.001" if friedman < 0.001 else f"p = {friedman:.3f}"
    found = found.replace(" ", "\N{NO-BREAK SPACE}")
    canvas.title(ax, f"{blocks.capitalize()}, {result['days'].item():,} days, Friedman {found}")
    return ax


def improvement(
    data: Data,
    observed: Data | None = None,
    *,
    baseline: Baseline,
    metric: MetricName = "mae",
    by: Group | None = None,
    level: int | None = None,
    dim: str | None = None,
    aggregation: Aggregation | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw by how many percent each method improves on a baseline, level by level.

    Parameters
    ----------
    data, observed, baseline, dim, aggregation
        As in `xthief.score`.
    metric
        "mae" or "rmse"; "pinball", "crps" or "energy" for distributions.
    by
        Draw one level by "position", "weekday", "month" or "year", in place of all levels.
    level
        The level for `by`. The default is the finest.

    Examples
    --------
    >>> import xthief
    >>> panel = xthief.simulate(days=60)
    >>> ax = panel.thief.plot.improvement(baseline=panel.expert.values[0], metric="rmse")
    """
    contest = _contest(data, observed, dim, aggregation)
    baseline = _checked_ranking(contest, metric, baseline)
    chosen = {metric: find_metric("metric", metric, contest)}
    scores = scores_on(contest, contest.common_days(), chosen, by)[metric].sortby("level")
    if by is not None:
        scores = scores.sel(level=canvas.check_level(level, contest.tree.levels))
    scores = canvas.only(scores, contest.dim, by or "level")
    report(contest.findings)
    return draw_gains(scores, baseline, metric, Names.of(contest.panel), ax)


def _checked_ranking(contest: Contest, metric: MetricName, baseline: Baseline) -> Hashable:
    choose("metric", metric, {name: m for name, m in METRICS.items() if m.lower_is_better})
    if baseline is None:
        raise XthiefError("An improvement needs a baseline. Give the label of one method.")
    return checked_baseline(contest, baseline)


def draw_gains(
    scores: xr.DataArray, baseline: Hashable, metric: str, names: Names, ax: Axes | None
) -> Axes:
    """Draw scores (model, level), or those (model, group) of one level, against a baseline's."""
    by = str(scores.dims[1])
    percent = scores.copy(data=percent_gain(scores.values, scores.loc[baseline].values))
    gains: pd.DataFrame = percent.to_pandas().drop(index=baseline)
    ax, heading = canvas.axes(ax), f"Reduction of {metric.upper()} against {baseline}"
    if by == "level":
        labels = [names.short(level) for level in gains.columns]
        # Where only some levels are labelled, the last one is among them.
        ticks = range(len(labels) - 1, -1, -math.ceil(len(labels) / canvas.most_ticks(ax, 9)))[::-1]
        ax.set(xlabel="block length" if names.step else "level (periods in a block)")
    else:
        level = scores["level"].item()
        gains = gains.dropna(axis=1, how="all") if by == "position" else gains
        labels = [names.group(by, level, label) for label in gains.columns]
        most = canvas.most_ticks(ax, 8 if by == "position" else 12)
        ticks = range(0, len(labels), math.ceil(len(labels) / most))
        heading += f", {names.level(level)}"
    ax.set_xticks(ticks, [labels[at] for at in ticks], fontsize="small")
    marks = {"marker": "o", "markersize": 4} if len(labels) <= 12 else {}
    return canvas.lines(ax, np.arange(len(labels)), gains, heading, 100, **marks)


def improvement_over_time(
    data: Data,
    observed: Data | None = None,
    *,
    baseline: Baseline,
    metric: MetricName = "mae",
    level: int | None = None,
    window: int = 91,
    dim: str | None = None,
    aggregation: Aggregation | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw by how many percent each method improves on a baseline, in a moving window.

    Parameters
    ----------
    data, observed, baseline, metric, dim, aggregation
        As in `improvement`.
    level
        The default is the finest.
    window
        Each point rests on this many test days, which end on its date.

    Examples
    --------
    >>> import xthief
    >>> ax = xthief.simulate(days=60).thief.plot.improvement_over_time(baseline="Noisy", window=14)
    """
    contest = _contest(data, observed, dim, aggregation)
    contest.check_several()
    baseline = _checked_ranking(contest, metric, baseline)
    daily = daily_loss(contest, metric, "metric").where(contest.common_days())
    daily, blocks = _at_level(contest, daily, level)
    report(contest.findings)
    return draw_moving_gains(daily, baseline, metric, blocks, whole_number("window", window), ax)


def draw_moving_gains(
    daily: xr.DataArray,
    baseline: Hashable,
    metric: MetricName,
    blocks: str,
    window: int,
    ax: Axes | None,
) -> Axes:
    """Draw the moving score of daily losses (model, day) against a baseline's."""
    table: pd.DataFrame = daily.dropna("day", how="all").T.to_pandas()
    if len(table) < window:
        raise XthiefError(f"window={window} is longer than the {len(table)} test days. Shorten it.")
    moving = METRICS[metric].finish(table.rolling(window).mean()[window - 1 :])
    base = moving.pop(baseline)
    gains = 100 * (1 - moving.T / base.where(base > 0))

    ax = canvas.axes(ax)
    ax.margins(x=0)
    heading = f"Reduction of {metric.upper()} against {baseline}, {blocks}, moving {window} days"
    return canvas.lines(ax, canvas.day_axis(ax, gains.columns), gains, heading, 100)


def p_values(
    data: Data,
    observed: Data | None = None,
    *,
    level: int | None = None,
    test: TestName = "dm",
    loss: LossName = "absolute",
    horizon: int | None = None,
    alternative: Alternative = "less",
    dim: str | None = None,
    aggregation: Aggregation | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the p-values of all pairs. In a dark cell, the row's method beats the column's.

    Parameters
    ----------
    data, observed, test, loss, horizon, alternative, dim, aggregation
        As in `xthief.pairwise_test`.
    level
        The default is the finest.

    Examples
    --------
    >>> import xthief
    >>> ax = xthief.simulate(days=60).thief.plot.p_values(test="gw")
    """
    contest = _contest(data, observed, dim, aggregation)
    contest.check_several()
    daily, blocks = _at_level(contest, daily_loss(contest, loss), level)
    against, lags = daily.rename(model="against"), Lags.of(contest, horizon).furthest()
    result = compare_losses(daily, against, lags, test, alternative, contest.findings.extend)
    report(contest.findings)
    return draw_p_values(result, blocks, test, loss, alternative, ax)


def draw_p_values(
    result: xr.Dataset, blocks: str, test: str, loss: str, alternative: str, ax: Axes | None
) -> Axes:
    """Draw tests (model, against) at the level whose name is `blocks`."""
    from matplotlib.colors import BoundaryNorm, ListedColormap

    names = canvas.texts(result["against"].values)
    ax = canvas.axes(ax, min(2.6 + 0.25 * len(names), 7.5))
    cells = ax.pcolormesh(
        np.where(np.eye(len(names)), np.nan, result["p_value"]),
        cmap=ListedColormap(_P_COLOURS),
        norm=BoundaryNorm(_P_STEPS, len(_P_COLOURS)),
        edgecolors="white",
        linewidth=1,
    )
    canvas.label_matrix(ax, names, 45, cells, label="p-value", format="%g")
    ax.set_ylim(len(names), 0)
    claim = {"less": "beats", "greater": "loses to", "two-sided": "differs from"}[alternative]
    canvas.title(ax, f"{blocks.capitalize()}: row {claim} column ({test.upper()}, {loss} loss)")
    return ax


def calibration(
    data: Data,
    observed: Data | None = None,
    *,
    levels: Iterable[int] | None = None,
    aggregation: Aggregation | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw how often the observation fell at or below each quantile, against its probability.

    Calibrated quantiles follow the diagonal. A flatter line means intervals that are too narrow.

    Parameters
    ----------
    data, observed, aggregation
        As in `xthief.score`. The forecast has a dimension `quantile` or `sample`.
    levels
        The default is all of them.

    Examples
    --------
    >>> import xarray as xr, xthief
    >>> panel = xthief.simulate(days=60)
    >>> spread = xr.DataArray([-20, 0, 20], {"quantile": [0.1, 0.5, 0.9]})
    >>> ax = (panel.forecast[0] + spread).thief.plot.calibration(panel.observed, levels=[1, 24])
    """
    contest = _contest(data, observed, None, aggregation)
    find_metric("metric", "below", contest)
    canvas.check_single(contest.panel, contest.kind)
    possible = contest.tree.levels
    shown = possible if levels is None else [canvas.check_level(k, possible) for k in levels]
    ax = draw_calibration(contest, shown, ax)
    report(contest.findings)
    return ax


def draw_calibration(contest: Contest, levels: Iterable[int], ax: Axes | None) -> Axes:
    """Draw the calibration of a contest with one series, horizon and method."""
    from matplotlib import colormaps

    below = scores_on(contest, contest.common_days(), {"below": METRICS["below"]})["below"]
    below = canvas.only(below.sel(level=sorted(levels)).sortby("quantile"), "level", "quantile")
    table, names = below.to_pandas(), Names.of(contest.panel)

    ax = canvas.axes(ax)
    ax.axline((0, 0), slope=1, color=canvas.FAINT, linewidth=1, linestyle="--")
    shades = colormaps["viridis"](np.linspace(0, 0.85, len(table)))
    for (level, row), shade in zip(table.iterrows(), shades, strict=True):
        label = names.level(level)
        ax.plot(row.index, row, marker="o", markersize=3, linewidth=1, color=shade, label=label)
    canvas.percent(ax.xaxis)
    canvas.percent(ax.yaxis)
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="quantile", ylabel="observations at or below it")
    ax.grid(alpha=0.25)
    canvas.legend(ax)
    return ax
