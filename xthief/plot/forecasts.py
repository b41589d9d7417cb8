"""Figures of forecasts beside what happened."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats, Ints
from xthief.evaluation.contest import DISTRIBUTIONS
from xthief.evaluation.metrics import central_intervals, quantiles_of
from xthief.exceptions import XthiefError, show
from xthief.findings import report
from xthief.panel import Data, Panel, ordinals, result_of
from xthief.panel.variables import with_experts
from xthief.plot import canvas
from xthief.plot.names import Names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FAN_QUANTILES = [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95]
_FAN_DAYS = 7
_GUTTER = 0.15
_HOURS_BETWEEN_TICKS = [(1, 3), (3, 6), (7, 12), (math.inf, 24)]
"""By the most days that are shown."""


def day(
    data: Data,
    observed: Data | None = None,
    *,
    base: Data | None = None,
    day: Hashable | None = None,
    levels: Iterable[int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one day on the clock, at several levels side by side: base, combined and observed.

    Parameters
    ----------
    data
        The combined forecast.
    observed
        What happened, if it is known.
    base
        The experts' forecasts, or the panel that holds them.
    day
        The default is the last.
    levels
        The default is the coarsest, a middle one and the finest.

    Examples
    --------
    >>> import xthief
    >>> panel = xthief.simulate(days=60)
    >>> ax = panel.thief.combine().thief.plot.day(panel.observed, base=panel.forecast)
    """
    panel = Panel.of(result_of(data), observed, members=(), own_days=True)
    canvas.check_single(panel)
    experts = None
    if base is not None:
        given = result_of(base)
        if "expert" not in (*given.dims, *given.coords):
            given = given.assign_coords(expert="base")
        experts = panel.beside(with_experts(given), "base").on_levels(panel.tree.levels).forecast
        canvas.check_one(experts, "expert", "node", "day")
    report(panel.findings)
    today = _days_in(panel, slice(day, day))[-1:]
    return draw_day(panel, today, experts, _method_of(result_of(data)), levels, ax)


def draw_day(
    panel: Panel,
    today: pd.Index,
    experts: xr.DataArray | None,
    method: Hashable,
    levels: Iterable[int] | None,
    ax: Axes | None,
) -> Axes:
    """Draw a panel with one series and horizon beside `experts`. `today` holds one day."""
    tree = panel.tree
    if levels is None:
        levels = {tree.levels[0], tree.levels[len(tree.levels) // 2], tree.levels[-1]}
    levels = sorted({canvas.check_level(level, tree.levels) for level in levels}, reverse=True)
    # A level with more blocks gets a wider strip.
    widths = np.clip(tree.length / np.array(levels) / 3, 0.9, 4)
    starts = np.cumsum([0, *(widths[:-1] + _GUTTER)])
    axes, names = canvas.axes(ax), Names.of(panel)

    def draw_line(line: xr.DataArray, **style: Any) -> None:
        values, x, y = canvas.only(line.reindex(day=today), "node").values, [], []
        for start, width, level in zip(starts, widths, levels, strict=True):
            edges = start + np.linspace(0, width, tree.length // level + 1)
            x += [*np.repeat(edges, 2)[1:-1], np.nan]
            y += [*np.repeat(values[tree.nodes(level)], 2), np.nan]
        axes.plot(x, y, solid_capstyle="butt", **style)

    if experts is not None:
        labels = experts.indexes["expert"]
        for label, style in zip(labels, canvas.styles(labels), strict=True):
            style |= {"label": canvas.text(label), "linewidth": 0.9, "alpha": 0.8}
            draw_line(experts.sel(expert=label), **style)
    if panel.observed is not None:
        draw_line(panel.observed, label="observed", color=canvas.INK, linewidth=1.6)
    draw_line(panel.forecast, label="combined", color=_colour(method), linewidth=2.4)
    _label_strips(axes, names, list(zip(starts, widths, levels, strict=True)))
    axes.margins(y=0.1)
    axes.set(xlim=(0, starts[-1] + widths[-1]), ylabel=canvas.text(panel.units or ""))
    canvas.title(axes, f"Day {show(today[0])}")
    canvas.legend(axes)
    return axes


def _label_strips(ax: Axes, names: Names, strips: list[tuple[float, float, int]]) -> None:
    """Shade and name the strip (start, width, level) of each level, and give it a clock."""
    ticks: dict[float, str] = {}
    is_small = canvas.room(ax) <= canvas.SMALL
    for start, width, level in strips:
        ax.axvspan(start, start + width, color=canvas.FAINT, alpha=0.1, linewidth=0)
        top: Any = {"transform": ax.get_xaxis_transform(), "ha": "center", "va": "top"}
        name = names.short(level) if is_small else names.level(level)
        ax.text(start + width / 2, 0.99, name, fontsize="small", **top)
        blocks = names.tree.length // level
        # Each strip has a few ticks, at the edges of its blocks.
        most = max(int(width / 2 if is_small else width), 1)
        count = max(n for n in range(1, most + 1) if blocks % n == 0)
        for block in range(0, blocks, blocks // count) if blocks > 1 else ():
            ticks[start + width * block / blocks] = names.start(level, block + 1)
    ax.set_xticks(list(ticks), list(ticks.values()), fontsize="small")


def fan(
    data: Data,
    observed: Data | None = None,
    *,
    level: int | None = None,
    days: slice | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the central prediction intervals and the median over a run of days.

    Parameters
    ----------
    data
        A forecast with a dimension `quantile` or `sample`. Draws give the intervals of 50, 80
        and 90%.
    observed
        What happened, if it is known.
    level
        The default is the finest.
    days
        As in ``slice("2024-03-01", "2024-03-05")``. The default is the last seven.

    Examples
    --------
    >>> import xarray as xr, xthief
    >>> panel = xthief.simulate(days=60)
    >>> spread = xr.DataArray([-20, 0, 20], {"quantile": [0.1, 0.5, 0.9]})
    >>> ax = (panel.forecast[0] + spread).thief.plot.fan(panel.observed)
    """
    forecast = result_of(data)
    kinds = tuple(dim for dim in DISTRIBUTIONS if dim in getattr(forecast, "dims", ()))
    panel = Panel.of(forecast, observed, members=kinds[-1:], own_days=True)
    if not kinds:
        raise XthiefError(
            'A fan chart needs a dimension "quantile" or "sample". '
            "Add one with .thief.quantiles(observed, [0.05, 0.5, 0.95])."
        )
    canvas.check_single(panel, *kinds)
    report(panel.findings)
    shown = panel.forecast_days[-_FAN_DAYS:] if days is None else _days_in(panel, days)
    return draw_fan(panel, shown, _method_of(forecast), level, ax)


def draw_fan(
    panel: Panel, shown: pd.Index, method: Hashable, level: int | None, ax: Axes | None
) -> Axes:
    """Draw the fan of a panel with one series and horizon, on the days that are `shown`."""
    level = canvas.check_level(level, panel.tree.levels)
    cells = {"day": shown, "node": panel.tree.nodes(level)}
    quantiles = canvas.only(quantiles_of(panel.forecast.sel(cells)), "quantile", "day", "node")
    if "sample" in panel.forecast.dims:
        quantiles = quantiles.sel(quantile=FAN_QUANTILES)
    (number,) = ordinals(shown)
    edges = np.repeat(np.linspace(0, 1, quantiles.sizes["node"] + 1), 2)[1:-1]
    # A NaN keeps lines from crossing a gap in the calendar.
    gaps = len(edges) * (np.flatnonzero(np.diff(number) > 1) + 1)
    x = np.insert(number[:, None] + edges, gaps, np.nan)

    def steps(values: xr.DataArray) -> Floats:
        return np.insert(np.repeat(values.values, 2), gaps, np.nan)

    ax, names, colour = canvas.axes(ax), Names.of(panel), _colour(method)
    lower, upper = (
        bound.sortby("interval", ascending=False) for bound in central_intervals(quantiles)
    )
    tints = np.linspace(0.18, 0.55, lower.sizes["interval"])
    for i, (interval, tint) in enumerate(zip(lower["interval"].values, tints, strict=True)):
        low, high = (steps(bound.isel(interval=i)) for bound in (lower, upper))
        ax.fill_between(
            x, low, high, color=canvas.tint(colour, tint), linewidth=0, label=f"{100 * interval:g}%"
        )
    for p in quantiles["quantile"].values:
        if (median := np.isclose(p, 0.5)) or not len(tints):
            label = "median" if median else f"quantile {p:g}"
            ax.plot(x, steps(quantiles.sel(quantile=p)), color=colour, lw=1, label=label)
    if panel.observed is not None:
        truth = canvas.only(panel.observed.sel(cells), "day", "node")
        ax.plot(x, steps(truth), color=canvas.INK, linewidth=1.1, label="observed")
    if names.step is None or np.ptp(number) >= 2 * _FAN_DAYS:
        canvas.label_days(ax, shown, number)
    else:
        _clock_axis(ax, shown, number)
    ax.set(xlim=(number[0], number[-1] + 1), ylabel=canvas.text(panel.units or ""))
    canvas.title(ax, f"Prediction intervals, {names.level(level)}")
    canvas.legend(ax)
    return ax


def _method_of(forecast: xr.DataArray) -> Hashable:
    """The label of the method that made a forecast, as far as it says."""
    for name in ("model", "combination"):
        if name in forecast.coords:
            return forecast[name].item()
    return forecast.attrs.get("method", "adaptive")


def _colour(method: Hashable) -> str:
    return str(canvas.styles([method])[0]["color"])


def _clock_axis(ax: Axes, days: pd.Index, starts: Ints) -> None:
    """Mark the hours, and write each day's date below its midnight."""
    span = np.ptp(starts) + 1
    dates = canvas.most_ticks(ax, 7)
    every = next(hours for most, hours in _HOURS_BETWEEN_TICKS if span * 7 / dates <= most)
    dated = set(starts[:: math.ceil(span / dates)])
    midnight = "00:00" if every < 12 else ""
    ticks = {
        start + hour / 24: f"{hour:02}:00" if hour else f"{midnight}\n{day.day} {day:%b}"
        for day, start in zip(days, starts, strict=True)
        for hour in range(0, 24, every)
        if span <= dates or start in dated
    }
    ax.set_xticks(list(ticks), list(ticks.values()), fontsize="small")
    for start in starts[1:]:
        ax.axvline(start, color=canvas.FAINT, linewidth=0.5, zorder=0)


def _days_in(panel: Panel, days: slice) -> pd.Index:
    """The days of the forecasts within a slice. If there is none, say which there are."""
    index = panel.forecast_days
    try:
        chosen = index[index.slice_indexer(days.start, days.stop)]
    except (AttributeError, KeyError, TypeError, ValueError):
        chosen = index[:0]
    if chosen.empty:
        raise XthiefError(
            f"No day was forecast in {days}. "
            f"Choose days from {show(index[0])} to {show(index[-1])}."
        )
    return chosen
