"""Figures of scores and tests."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from xthief.evaluation.contest import Contest
from xthief.evaluation.metrics import METRICS, LossName, MetricName, find_metric, losses
from xthief.evaluation.scores import Group, check_baseline, scores
from xthief.evaluation.significance import (
    Alternative,
    TestName,
    common_losses,
    mean_ranks,
    paired_tests,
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
    dim: str | None = None,
    aggregation: Aggregation | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each method's mean rank, plus and minus half the critical distance.

    A method whose interval misses the shaded band of the best is significantly worse.

    Parameters
    ----------
    data, observed, loss, confidence, dim, aggregation
        As in `xthief.mcb`.
    level
        The default is the finest.

    Examples
    --------
    >>> import xthief
    >>> ax = xthief.simulate(days=60).thief.plot.mcb(level=24, loss="squared")
    """
    with _contest(data, observed, dim, aggregation) as contest:
        return draw_mcb(contest, level, loss, confidence, ax)


@contextmanager
def _contest(
    data: Data, observed: Data | None, dim: str | None, aggregation: str | None
) -> Iterator[Contest]:
    """Check the input of a figure of several methods, and report what drawing it has found."""
    contest = Contest.of(data, observed, dim, aggregation)
    canvas.check_single(contest.panel, contest.dim, contest.kind)
    yield contest
    report(contest.findings)


def draw_mcb(
    contest: Contest,
    level: int | None = None,
    loss: LossName = "absolute",
    confidence: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """`mcb` of a contest with one series and horizon."""
    level = canvas.check_level(level, contest.tree.levels)
    result = mean_ranks(common_losses(contest, loss), contest.dim, confidence)
    result = canvas.at_level(result, level, contest.dim)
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
    found = "< 0.001" if friedman < 0.001 else f"= {friedman:.3f}"
    blocks = Names.of(contest.panel).level(level).capitalize()
    canvas.title(ax, f"{blocks}, {result['days'].item():,} days, Friedman p {found}")
    return ax


def improvement(
    data: Data,
    observed: Data | None = None,
    *,
    baseline: Hashable,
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
    with _contest(data, observed, dim, aggregation) as contest:
        return draw_improvement(contest, baseline, metric, by, level, ax)


def draw_improvement(
    contest: Contest,
    baseline: Hashable,
    metric: MetricName = "mae",
    by: Group | None = None,
    level: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """`improvement` of a contest with one series and horizon."""
    _check_ranking(metric, baseline)
    gain = scores(contest, metric, by, baseline)[f"{metric}_improvement"]
    gain = gain.drop_sel({contest.dim: baseline}).transpose(contest.dim, ...)
    names, heading = Names.of(contest.panel), f"Reduction of {metric.upper()} against {baseline}"
    ax = canvas.axes(ax)
    if by is None:
        gains: pd.DataFrame = canvas.only(gain.sortby("level"), contest.dim, "level").to_pandas()
        labels = [names.short(level) for level in gains.columns]
        # Where only some levels are labelled, the last one is among them.
        ticks = range(len(labels) - 1, -1, -math.ceil(len(labels) / 9))[::-1]
        ax.set(xlabel="block length" if names.step else "level (periods in a block)")
    else:
        level = canvas.check_level(level, contest.tree.levels)
        gains = canvas.only(gain.sel(level=level), contest.dim, by).to_pandas()
        gains = gains.dropna(axis=1, how="all") if by == "position" else gains
        labels = [names.group(by, level, label) for label in gains.columns]
        ticks = range(0, len(labels), math.ceil(len(labels) / (8 if by == "position" else 12)))
        heading += f", {names.level(level)}"
    ax.set_xticks(ticks, [labels[at] for at in ticks], fontsize="small")
    marks = {"marker": "o", "markersize": 4} if len(labels) <= 12 else {}
    return _draw_gains(ax, np.arange(len(labels)), gains, heading, **marks)


def improvement_over_time(
    data: Data,
    observed: Data | None = None,
    *,
    baseline: Hashable,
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
    with _contest(data, observed, dim, aggregation) as contest:
        return draw_improvement_over_time(contest, baseline, metric, level, window, ax)


def draw_improvement_over_time(
    contest: Contest,
    baseline: Hashable,
    metric: MetricName = "mae",
    level: int | None = None,
    window: int = 91,
    ax: Axes | None = None,
) -> Axes:
    """`improvement_over_time` of a contest with one series and horizon."""
    _check_ranking(metric, baseline)
    contest.check_several()
    check_baseline(contest, baseline)
    dim, level = contest.dim, canvas.check_level(level, contest.tree.levels)
    chosen = find_metric("metric", metric, METRICS, contest)
    daily = contest.daily(losses(contest, {metric: chosen})[metric])
    daily = daily.where(contest.common_days()).sel(level=level)
    table: pd.DataFrame = canvas.only(daily, dim, "day").transpose("day", dim).to_pandas()
    table = table.dropna(how="all")
    if len(table) < whole_number("window", window):
        raise XthiefError(f"window={window} is longer than the {len(table)} test days. Shorten it.")
    moving = chosen.finish(table.rolling(window).mean()[window - 1 :])
    base = moving.pop(baseline)
    gains = 100 * (1 - moving.T / base.where(base > 0))

    ax = canvas.axes(ax)
    ax.margins(x=0)
    heading = f"Reduction of {metric.upper()} against {baseline}"
    heading += f", {Names.of(contest.panel).level(level)}, moving {window} days"
    return _draw_gains(ax, canvas.day_axis(ax, gains.columns), gains, heading)


def _check_ranking(metric: MetricName, baseline: Hashable) -> None:
    choose("metric", metric, {name: m for name, m in METRICS.items() if m.lower_is_better})
    if baseline is None:
        raise XthiefError("An improvement needs a baseline. Give the label of one method.")


def _draw_gains(ax: Axes, x: Any, gains: pd.DataFrame, heading: str, **marks: Any) -> Axes:
    ax.axhline(0, color=canvas.INK, linewidth=0.8)
    for (name, row), style in zip(gains.iterrows(), canvas.styles(gains.index), strict=True):
        ax.plot(x, row.to_numpy(), label=canvas.text(name), **style, **marks)
    canvas.percent(ax.yaxis, 100)
    canvas.title(ax, heading)
    ax.grid(axis="y", alpha=0.25)
    canvas.legend(ax)
    return ax


def p_values(
    data: Data,
    observed: Data | None = None,
    *,
    level: int | None = None,
    test: TestName = "dm",
    loss: LossName = "absolute",
    horizon: int = 1,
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
    with _contest(data, observed, dim, aggregation) as contest:
        return draw_p_values(contest, level, test, loss, horizon, alternative, ax)


def draw_p_values(
    contest: Contest,
    level: int | None = None,
    test: TestName = "dm",
    loss: LossName = "absolute",
    horizon: int = 1,
    alternative: Alternative = "less",
    ax: Axes | None = None,
) -> Axes:
    """`p_values` of a contest with one series and horizon."""
    from matplotlib.colors import BoundaryNorm, ListedColormap

    level, pair = canvas.check_level(level, contest.tree.levels), (contest.dim, "against")
    result = paired_tests(contest, test, loss, horizon, alternative)
    p_value = canvas.at_level(result, level, *pair)["p_value"].transpose(*pair)
    names = canvas.texts(p_value["against"].values)

    ax = canvas.axes(ax, min(2.6 + 0.25 * len(names), 7.5))
    cells = ax.pcolormesh(
        np.where(np.eye(len(names)), np.nan, p_value),
        cmap=ListedColormap(_P_COLOURS),
        norm=BoundaryNorm(_P_STEPS, len(_P_COLOURS)),
        edgecolors="white",
        linewidth=1,
    )
    centres = np.arange(len(names)) + 0.5
    ax.set_xticks(centres, names, rotation=45, ha="right", rotation_mode="anchor")
    ax.set_yticks(centres, names)
    ax.set_ylim(len(names), 0)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    canvas.colour_bar(ax, cells, label="p-value", format="%g")
    claim = {"less": "beats", "greater": "loses to", "two-sided": "differs from"}
    blocks = Names.of(contest.panel).level(level).capitalize()
    canvas.title(ax, f"{blocks}: row {claim[alternative]} column ({test.upper()}, {loss} loss)")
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
    with _contest(data, observed, None, aggregation) as contest:
        if contest.kind != "point":
            canvas.check_single(contest.panel, contest.kind)
        return draw_calibration(contest, levels, ax)


def draw_calibration(
    contest: Contest, levels: Iterable[int] | None = None, ax: Axes | None = None
) -> Axes:
    """`calibration` of a contest with one series, horizon and method."""
    from matplotlib import colormaps

    below, names = scores(contest, "below")["below"], Names.of(contest.panel)
    if levels is not None:
        below = below.sel(level=[canvas.check_level(k, contest.tree.levels) for k in levels])
    below = canvas.only(below.sortby(["level", "quantile"]), "level", "quantile")
    table: pd.DataFrame = below.transpose("level", "quantile").to_pandas()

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
