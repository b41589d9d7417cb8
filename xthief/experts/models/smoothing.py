"""Exponential smoothing with a drift and a season, for series with few cycles."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xthief.arrays import Floats
from xthief.experts.per_level import without_filled_ends

_RATES = np.linspace(0.05, 1, 20)


@dataclass
class Smoothing:
    """The classical Theta method: simple exponential smoothing, plus half the linear trend.

    A season is taken out first, as a factor if all values are positive and else as a difference.
    It is shrunk by how much of it looks like noise. The model needs no extra, and ignores
    regressors.
    """

    def forecast(self, past: xr.Dataset, future: xr.Dataset) -> Floats:
        """Forecast each time of `future`."""
        from scipy.signal import lfilter

        past, skipped = without_filled_ends(past)
        y, steps = past["observed"].values, skipped + future.sizes["time"]
        if len(y) < 2:
            return np.full(steps - skipped, y[-1])
        factors = bool(y.min() > 0)
        pattern = seasonal_pattern(np.log(y) if factors else y, past.attrs["periods"])
        before, after = np.split(np.resize(pattern, len(y) + steps), [len(y)])
        y = y / np.exp(before) if factors else y - before

        levels = np.array([lfilter([a], [1, a - 1], y - y[0]) + y[0] for a in _RATES])
        best = ((y[1:] - levels[:, :-1]) ** 2).sum(axis=1).argmin()
        rate, slope = _RATES[best], np.polyfit(np.arange(len(y)), y, 1)[0]
        ahead = levels[best, -1] + slope / 2 * (
            np.arange(steps) + (1 - (1 - rate) ** len(y)) / rate
        )
        return (ahead * np.exp(after) if factors else ahead + after)[skipped:]


def seasonal_pattern(y: Floats, season: int) -> Floats:
    """The mean distance from a centred moving average at each place in the season, from y[0] on.

    It is shrunk to zero by the share of its variance that noise would explain.
    """
    if season == 1 or len(y) < 2 * season:
        return np.zeros(season)
    weights = np.convolve(np.ones(season), np.ones(2 - season % 2))
    trend = np.convolve(y, weights / weights.sum(), "valid")
    times = np.arange(len(trend)) + season // 2
    distance, places = y[times] - trend, times % season
    counts = np.bincount(places)
    means = np.bincount(places, distance) / counts
    noise = ((distance - means[places]) ** 2).sum() / max(len(times) - season, 1) / counts.mean()
    means -= means.mean()
    variance = means @ means / (season - 1)
    return means * (1 - noise / variance) if variance > noise else np.zeros(season)
