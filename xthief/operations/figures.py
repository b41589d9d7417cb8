"""The figures of the morning page."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xthief.evaluation.metrics import central_intervals
from xthief.panel import hierarchy_of
from xthief.panel.products import products
from xthief.plot import canvas
from xthief.plot.forecasts import fan
from xthief.plot.names import Names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_EXPERTS = 8


def curve(
    periods: xr.Dataset, experts: xr.DataArray, observed: xr.DataArray, level: int, *, ax: Axes
) -> None:
    """One day along its real times, so that a day of 25 hours is an hour wider."""
    times, tree = periods.indexes["time"], hierarchy_of(experts)
    edges, nodes = (
        np.arange(len(times) + 1),
        tree.nodes(level).start + periods["position"].values - 1,
    )
    line: Any = {"edges": edges, "baseline": None}

    ax = canvas.axes(ax)
    lower, upper = central_intervals(periods["quantiles"])
    intervals = lower["interval"].values[::-1]
    for interval, tint in zip(intervals, np.linspace(0.16, 0.38, len(intervals)), strict=True):
        low, high = (bound.sel(interval=interval).values for bound in (lower, upper))
        colour, label = canvas.tint(canvas.ACCENT, tint), f"{100 * interval:g}%"
        ax.stairs(high, edges, baseline=low, fill=True, color=colour, label=label, linewidth=0)
    given = experts.isel(node=nodes, day=0).dropna("expert", how="all").transpose("expert", "node")
    labels, many = given["expert"].values, given.sizes["expert"] > _MOST_EXPERTS
    for at, (values, style) in enumerate(zip(given.values, canvas.styles(labels), strict=True)):
        style |= {"color": canvas.FAINT, "label": "experts" * (not at)} if many else {}
        ax.stairs(values, **line, **{"label": canvas.text(labels[at]), "lw": 0.9, **style})
    latest = observed.isel(node=nodes).dropna("day", how="all").isel(day=-1)
    ax.stairs(latest.values, **line, color=canvas.INK, lw=1.2, ls=":", label=_price_label(latest))
    ax.stairs(periods["combined"].values, **line, color=canvas.ACCENT, lw=2.4, label="forecast")

    ticks = np.flatnonzero((times.hour % 3 == 0) & (times.minute == 0))
    ax.set_xticks(ticks, times[ticks].strftime("%H:%M"))
    ax.set(xlim=(0, len(times)), ylabel=canvas.text(experts.attrs.get("units", "")))
    ax.use_sticky_edges = False
    ax.grid(alpha=0.25)
    canvas.legend(ax)


def _price_label(prices: xr.DataArray) -> str:
    day = prices["day"].dt
    return f"prices {day.strftime('%a').item()} {day.day.item()}"


def week(forecast: xr.Dataset, level: int, *, ax: Axes) -> None:
    """The intervals of all days ahead."""
    fan(forecast["quantiles"].assign_attrs(method="adaptive"), level=level, days=slice(None), ax=ax)


def record(past: xr.Dataset, observed: xr.DataArray, *, ax: Axes) -> None:
    """The published base price of each day, with its widest interval, and what it came to."""
    past, tree = past.dropna("day", how="all", subset=["combined"]), hierarchy_of(past)
    days = past.indexes["day"]
    forecast, price = (products(x, ["base"]).sel(day=days)[0] for x in (past["combined"], observed))

    ax = canvas.axes(ax)
    lower, upper = central_intervals(past["quantiles"].isel(node=0))
    if tree.levels[0] == tree.length and lower.size:
        colour, label = canvas.tint(canvas.ACCENT, 0.3), f"{100 * lower['interval'].values[-1]:g}%"
        low, high = (bound.isel(interval=-1) for bound in (lower, upper))
        ax.vlines(days, low, high, colors=colour, linewidth=6, label=label)
    ax.plot(days, forecast, "_", color=canvas.ACCENT, markersize=8, mew=2, label="published")
    ax.plot(days, price, "o", color=canvas.INK, markersize=3.5, label="price")
    ticks = days[::-1][:: -(-len(days) // 5)]
    ax.set_xticks(ticks, [f"{day.day} {day:%b}" for day in ticks])
    ax.set(xlim=(days[0] - np.timedelta64(1, "D"), days[-1] + np.timedelta64(1, "D")))
    ax.set(ylabel=canvas.text(observed.attrs.get("units", "")))
    ax.grid(axis="y", alpha=0.25)
    canvas.title(ax, Names.of(observed).level(tree.length).capitalize())
    canvas.legend(ax)
