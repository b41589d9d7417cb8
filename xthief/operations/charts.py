"""The step charts of the morning page, as the geometry that its template draws in SVG.

Matplotlib takes half a second to import and a fifth for each figure, which is longer than the rest
of a morning's work for one zone.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xthief.arrays import Floats

WIDTH, LEFT, TOP, BOTTOM = 400, 42, 8, 20


class Series(NamedTuple):
    """One value for each step, or for a band the lower and upper values (2, step)."""

    values: Floats
    label: str
    style: str
    """A class of the template: band, forecast, expert, price or dots."""
    colour: str = ""


class Chart(NamedTuple):
    """Paths and labels in the units of the picture, which is `WIDTH` wide."""

    caption: str
    height: int
    paths: list[tuple[Series, str]]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]


def bands(quantiles: xr.DataArray) -> list[Series]:
    """The central intervals of quantiles (quantile, ...) that have values, widest first."""
    values = dict(zip(quantiles["quantile"].values.round(6), quantiles.values, strict=True))
    ends = {
        round(100 - 200 * p, 4): np.stack([low, values[round(1 - p, 6)]])
        for p, low in sorted(values.items())
        if p < 0.5 and round(1 - p, 6) in values and np.isfinite(low).any()
    }
    return [
        Series(pair, f"{size:g}%", "band", f"color-mix(in srgb, var(--accent) {tint:.0f}%, white)")
        for (size, pair), tint in zip(ends.items(), np.linspace(16, 38, len(ends)), strict=True)
    ]


def chart(series: Sequence[Series], ticks: Mapping[float, str], caption: str, height: int) -> Chart:
    """Scale series of equal length to a picture. `ticks` labels places counted in steps."""
    series = [one for one in series if np.isfinite(one.values).any()]
    known = np.concatenate([one.values[np.isfinite(one.values)] for one in series])
    margin = 0.04 * np.ptp(known) or 0.1 * abs(known[0]) or 1
    low, high, steps = known.min() - margin, known.max() + margin, series[0].values.shape[-1]

    def x(place: Floats | float) -> Floats:
        return np.round(LEFT + (WIDTH - LEFT - 2) * np.asarray(place) / steps, 1)

    def y(value: Floats | float) -> Floats:
        return np.round(
            TOP + (height - TOP - BOTTOM) * (high - np.asarray(value)) / (high - low), 1
        )

    return Chart(
        caption,
        height,
        [(one, _path(x(np.arange(steps + 1)), y(one.values), one.style)) for one in series],
        [(float(x(place)), label) for place, label in ticks.items()],
        [(float(y(value)), _short(value)) for value in _round_values(low, high, height // 40)],
    )


def _path(edges: Floats, heights: Floats, style: str) -> str:
    """An SVG path with a break at each missing value."""
    known = np.flatnonzero(np.isfinite(np.atleast_2d(heights)).all(axis=0))
    if style == "dots":
        return "".join(f"M{(edges[i] + edges[i + 1]) / 2:g} {heights[i]:g}h0" for i in known)
    path = ""
    for run in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1) if known.size else ():
        first, *second = np.atleast_2d(heights)
        path += f"M{edges[run[0]]:g} {first[run[0]]:g}"
        path += "".join(f"V{first[i]:g}H{edges[i + 1]:g}" for i in run)
        for back in second:
            path += "".join(f"V{back[i]:g}H{edges[i]:g}" for i in run[::-1]) + "Z"
    return path


def _round_values(low: float, high: float, most: int) -> Floats:
    """Multiples of 1, 2 or 5 times a power of ten, at most about `most` of them."""
    least = (high - low) / most
    power = 10 ** np.floor(np.log10(least))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least)
    return step * np.arange(np.ceil(low / step), high / step)


def _short(value: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:z.4g}{suffix}"
    return f"{value:z.4g}"
