"""What all figures share: colours, axes, labels, and the choice of what to draw."""

from __future__ import annotations

import math
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Ints
from xthief.exceptions import XthiefError, listing, show
from xthief.panel import Panel, ordinals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ACCENT, INK, FAINT = "#0072b2", "#1a1a1a", "#999999"
WIDTH, NARROW, SMALL = 7.0, 5.2, 4.2
"""Inches: a new figure, the most that has its legend below, and the most that has small type."""

# The built-in methods have fixed colours. Most are from Okabe and Ito, and from Tol, whose colours
# colour-blind readers can tell apart.
_FIXED = {"adaptive": ACCENT, "shr_be": "#8a5cd6", "sa": "#666666", "naive": "#aaaaaa"}
_PALETTE = ("#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#882255", "#999933", "#44aa99")
_DASHES = ("-", "--", ":", "-.")
_SUFFIX = re.compile(r'"?(?P<name>.*?)"?(?P<suffix>\+(?:correct|shr|wls|bu))?', re.DOTALL)
_places: ContextVar[dict[str, int]] = ContextVar("places", default={})  # noqa: B039


@contextmanager
def colours_for(labels: Iterable[object]) -> Iterator[None]:
    """Assign colours afresh within this context, beginning with these methods."""
    token = _places.set({})
    try:
        styles(labels)
        yield
    finally:
        _places.reset(token)


def styles(labels: Iterable[object]) -> list[dict[str, Any]]:
    """A colour and a dash for each method of a figure.

    A name keeps the colour that it was first drawn in, so that all figures agree. "KRR+shr" and
    "KRR+correct" have the colour of "KRR", and differ in their dash.
    """
    parts = [_SUFFIX.fullmatch(str(label)) for label in labels]
    names = [(part["name"], part["suffix"]) for part in parts if part]
    places = _places.get()
    shown = list(dict.fromkeys(name for name, _ in names if name not in _FIXED))
    taken: set[int] = set()
    for name in sorted(shown, key=lambda name: name not in places):
        if name not in places or places[name] in taken:
            # The colour that the fewest names have, among those that this figure has left.
            count = Counter(places.values())
            free = set(range(max(len(_PALETTE), len(shown)))) - taken
            places[name] = min(free, key=lambda place: (count[place], place))
        taken.add(places[name])

    def style(name: str, suffix: str | None) -> dict[str, Any]:
        rounds, place = divmod(places.get(name, 0), len(_PALETTE))
        dash = rounds + {None: 0, "+correct": 1, "+shr": 2}.get(suffix, 3)
        return {"color": _FIXED.get(name, _PALETTE[place]), "linestyle": _DASHES[dash % 4]}

    return [style(*name) for name in names]


def percent(axis: Any, whole: float = 1) -> None:
    """Label an axis in percent of `whole`, without trailing zeros."""
    axis.set_major_formatter(lambda value, _: f"{round(100 * value / whole, 9):zg}%")


def tint(colour: str, strength: float) -> str:
    """A colour thinned with white. Unlike transparency, it matches its legend."""
    parts = (round(255 - strength * (255 - part)) for part in bytes.fromhex(colour[1:]))
    return f"#{bytes(parts).hex()}"


def axes(ax: Axes | None, height: float = 3.8) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(WIDTH, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    if room(ax) <= SMALL:
        ax.tick_params(labelsize="small")
        for axis in (ax.xaxis, ax.yaxis):
            axis.label.set_fontsize("small")
    return ax


def text(label: object) -> str:
    """A label that matplotlib prints as it is: no mathematics, and not hidden from a legend."""
    plain = str(label).replace("$", r"\$")
    return f" {plain}" if plain.startswith("_") else plain


def texts(labels: Iterable[object]) -> list[str]:
    """`text` of each label."""
    return [text(label) for label in labels]


def room(ax: Axes) -> float:
    """The inches of the figure's width that are for these axes, with their labels and legend."""
    inches, place = ax.figure.bbox.width / ax.figure.dpi, ax.get_subplotspec()
    if place is None:
        return float(ax.bbox.width / ax.figure.dpi)
    ratios = np.asarray(place.get_gridspec().get_width_ratios())
    return float(inches * ratios[place.colspan].sum() / ratios.sum())


def most_ticks(ax: Axes, usual: int) -> int:
    """How many labels fit along the x axis, if the `usual` number fit a narrow figure."""
    return max(round(usual * min(room(ax) / NARROW, 1)), 2)


def title(ax: Axes, words: str) -> None:
    """Write a title at the left, on as many lines as it needs. The y axis must be labelled."""
    size, per_inch = ("small", 13) if room(ax) <= SMALL else ("medium", 12.5)
    indent = max((len(label.get_text()) for label in ax.get_yticklabels()), default=0)
    width = max(round(per_inch * (min(room(ax), 1.1 * WIDTH) - 0.3) - max(indent, 6)), 16)
    ax.set_title(textwrap.fill(text(words), width), loc="left", fontsize=size)


def legend(ax: Axes, heading: str | None = None) -> None:
    """Put the legend beside the axes, or below narrow ones. It hides nothing."""
    from matplotlib.transforms import offset_copy

    labels, inches = ax.get_legend_handles_labels()[1], room(ax)
    size, per_inch = ("x-small", 16) if inches <= SMALL else ("small", 11.6)
    place: dict[str, Any] = {"bbox_to_anchor": (1, 1), "ncols": 1 + len(labels) // 17}
    if inches <= NARROW:
        below = offset_copy(ax.transAxes, ax.figure.figure, -28, -32, "points")
        columns = int(per_inch * inches // (max(map(len, labels), default=0) + 5))
        place = {"bbox_to_anchor": (0, 0), "bbox_transform": below, "ncols": np.clip(columns, 1, 5)}
        place |= {"handlelength": 1.6, "handletextpad": 0.5}
    ax.legend(
        title=heading, loc="upper left", frameon=False, alignment="left", fontsize=size,
        columnspacing=1, **place,
    )  # fmt: skip


def lines(ax: Axes, x: Any, table: pd.DataFrame, heading: str, whole: float, **marks: Any) -> Axes:
    """Draw each row of a table as a method's line, in percent of `whole`."""
    ax.axhline(0, color=INK, linewidth=0.8)
    for (name, row), style in zip(table.iterrows(), styles(table.index), strict=True):
        ax.plot(x, row.to_numpy(), label=text(name), **style, **marks)
    percent(ax.yaxis, whole)
    title(ax, heading)
    ax.grid(axis="y", alpha=0.25)
    legend(ax)
    return ax


def label_matrix(ax: Axes, names: list[str], rotation: float, colours: Any, **options: Any) -> None:
    """Name the rows and columns of a matrix, and add the bar of its `colours`."""
    centres = np.arange(len(names)) + 0.5
    ax.set_xticks(centres, names, rotation=rotation, ha="right", rotation_mode="anchor")
    ax.set_yticks(centres, names)
    if room(ax) <= SMALL and len(names) > 6:
        ax.tick_params(labelsize="x-small")
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    colour_bar(ax, colours, **options)


def colour_bar(ax: Axes, colours: Any, **options: Any) -> None:
    """Add a bar where other figures have their legend, so that a grid of them aligns."""
    bar = axes(ax.inset_axes((1.03, 0, 0.035, 1)))
    ax.figure.colorbar(colours, cax=bar, **options)


def day_axis(ax: Axes, days: pd.Index) -> Any:
    """Give the x axis few and short ticks, and return the place of each day on it."""
    if isinstance(days, pd.DatetimeIndex):
        from matplotlib import dates

        locator = dates.AutoDateLocator(minticks=2, maxticks=most_ticks(ax, 8))  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
        return days.to_numpy()
    (number,) = ordinals(days)
    label_days(ax, days, number)
    return number


def label_days(ax: Axes, days: pd.Index, places: Ints) -> None:
    """Label up to four of the days on the x axis."""
    every = slice(None, None, math.ceil(len(days) / most_ticks(ax, 4)))
    ax.set_xticks(places[every], [text(show(day)) for day in days[every]])


def check_one(array: xr.DataArray, *shown: str) -> None:
    """Refuse several labels along the dimensions that the figure has no room for."""
    for dim, size in array.sizes.items():
        if size > 1 and dim not in shown:
            raise XthiefError(
                f"This figure shows one {dim}, but the data has {size}. "
                f"Pick one, as in .sel({{{show(dim)}: {show(array.get_index(dim)[0])}}})."
            )


def check_single(panel: Panel, *shown: str) -> None:
    """Refuse a panel with several series, horizons or members, unless the figure shows them."""
    check_one(panel.wrap(panel.forecast.isel(node=0, day=0, drop=True)), *shown)


def only(data: xr.DataArray, *dims: str) -> xr.DataArray:
    """Compute what is to be drawn. It gets the order of `dims`, and the others have length 1."""
    others = [dim for dim in data.dims if dim not in dims]
    return data.squeeze(others, drop=True).transpose(*dims).compute()


def check_level(level: int | None, levels: Iterable[int]) -> int:
    """The level that was asked for, or the finest."""
    possible = sorted(levels)
    if level is not None and level not in possible:
        raise XthiefError(f"There is no level {show(level)}. Choose from {listing(possible, 30)}.")
    return int(possible[0] if level is None else level)
