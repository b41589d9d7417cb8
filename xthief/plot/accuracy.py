"""Figures of scores and tests."""

from __future__ import annotations

import calendar
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from xthief.evaluation import ranking, significance
from xthief.evaluation.alignment import Aligned, common_days, several_methods
from xthief.evaluation.metrics import METRICS, LossName, MetricName, find_metric, losses
from xthief.evaluation.scores import Group, check_baseline, score
from xthief.evaluation.significance import Alternative, TestName
from xthief.exceptions import XthiefError, choose, whole_number
from xthief.panel import Data, observed_of, result_of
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
    options: Any = {"loss": loss, "confidence": confidence, "dim": dim, "aggregation": aggregation}
    result = canvas.at_level(ranking.mcb(data, observed, **options), level)
    result = canvas.only(result, str(result["mean_rank"].dims[0]))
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
    blocks = Names.of(data).level(result["level"].item()).capitalize()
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
    _check_ranking(metric, baseline)
    options: Any = {"metrics": metric, "by": by, "dim": dim, "aggregation": aggregation}
    scores, names = score(data, observed, baseline=baseline, **options), Names.of(data)
    gain = scores[f"{metric}_improvement"].sortby("level")
    gain, heading = gain.drop_sel({gain.dims[0]: baseline}), ""
    if by is not None:
        level = canvas.check_level(level, gain["level"].values)
        gain, heading = gain.sel(level=level), f", {names.level(level)}"
    gains: pd.DataFrame = canvas.only(gain, str(gain.dims[0]), by or "level").to_pandas()
    gains = gains.dropna(axis=1, how="all") if by == "position" else gains
    spell: Any = {
        None: names.short,
        "position": lambda position: names.start(level or 1, position),
        "weekday": calendar.day_abbr.__getitem__,
        "month": calendar.month_abbr.__getitem__,
    }.get(by, str)

    ax, count = canvas.axes(ax), gains.shape[1]
    most = 8 if by == "position" else 9 if by is None else 12
    every = -(-count // most)
    # Where only some levels are labelled, the last one is among them.
    ticks = range((count - 1) % every if by is None else 0, count, every)
    ax.set_xticks(ticks, [spell(gains.columns[at]) for at in ticks], fontsize="small")
    if by is None:
        ax.set(xlabel="block length" if names.step else "level (periods in a block)")
    marks = {"marker": "o", "markersize": 4} if count <= 12 else {}
    heading = f"Reduction of {metric.upper()} against {baseline}{heading}"
    return _draw_gains(ax, np.arange(count), gains, heading, **marks)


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
    _check_ranking(metric, baseline)
    aligned = Aligned.of(result_of(data), observed_of(data, observed), aggregation)
    dim, level = several_methods(aligned, dim), canvas.check_level(level, aligned.tree.levels)
    check_baseline(aligned.forecast, dim, baseline)
    chosen = find_metric("metric", metric, METRICS, aligned)
    daily = aligned.daily(losses(aligned, {metric: chosen})[metric])
    daily = daily.where(common_days(aligned.complete, dim)).sel(level=level)
    table: pd.DataFrame = canvas.only(daily, dim, "day").transpose("day", dim).to_pandas()
    table = table.dropna(how="all")
    if len(table) < whole_number("window", window):
        raise XthiefError(f"window={window} is longer than the {len(table)} test days. Shorten it.")
    scores = chosen.finish(table.rolling(window).mean()[window - 1 :])
    gains = 100 * (1 - scores.drop(columns=[baseline]).T / scores[baseline].where(lambda x: x > 0))

    ax = canvas.axes(ax)
    ax.margins(x=0)
    heading = f"Reduction of {metric.upper()} against {baseline}"
    heading += f", {Names.of(data).level(level)}, moving {window} days"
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
    from matplotlib.colors import BoundaryNorm, ListedColormap

    options: Any = {"test": test, "loss": loss, "horizon": horizon, "alternative": alternative}
    result = significance.pairwise_test(data, observed, dim=dim, aggregation=aggregation, **options)
    result = canvas.at_level(result, level)
    p_value = canvas.only(result["p_value"], str(result["p_value"].dims[0]), "against")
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
    blocks = Names.of(data).level(result["level"].item()).capitalize()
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
    from matplotlib import colormaps

    below = score(data, observed, metrics="below", aggregation=aggregation)["below"]
    if levels is not None:
        below = below.sel(level=[canvas.check_level(k, below["level"].values) for k in levels])
    table = canvas.only(below.sortby(["level", "quantile"]), "level", "quantile").to_pandas()

    ax = canvas.axes(ax)
    ax.axline((0, 0), slope=1, color=canvas.FAINT, linewidth=1, linestyle="--")
    shades = colormaps["viridis"](np.linspace(0, 0.85, len(table)))
    for (level, row), shade in zip(table.iterrows(), shades, strict=True):
        label = Names.of(data).level(level)
        ax.plot(row.index, row, marker="o", markersize=3, linewidth=1, color=shade, label=label)
    canvas.percent(ax.xaxis)
    canvas.percent(ax.yaxis)
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="quantile", ylabel="observations at or below it")
    ax.grid(alpha=0.25)
    canvas.legend(ax)
    return ax
