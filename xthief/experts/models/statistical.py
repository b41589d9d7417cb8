"""statsforecast's ETS, ARIMA and Theta, and the classical Theta, with each level's own season."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr

from xthief.arrays import Floats
from xthief.exceptions import require
from xthief.experts.per_level import without_filled_ends


@dataclass
class _Automatic:
    """A model that is chosen and estimated anew at every origin. It ignores regressors."""

    model: ClassVar[str]
    shortest: ClassVar[int]
    """The fewest values that statsforecast estimates it from."""
    longest_season: ClassVar[int]
    """A longer season is taken out beforehand, since the model cannot estimate it, or slowly."""

    def __post_init__(self) -> None:
        require("statsforecast", "stats", type(self).__name__)

    def forecast(self, past: xr.Dataset, future: xr.Dataset) -> Floats:
        """Forecast each time of `future`."""
        from statsforecast import models

        past, skipped = without_filled_ends(past)
        y, steps = past["observed"].values, skipped + future.sizes["time"]
        season = past.attrs["season"]
        if season == 1 and past.attrs["cycle"] == "day":
            season = 7
        if len(y) < self.shortest or np.ptp(y) == 0:
            return np.full(steps - skipped, y[-1])
        season = season if len(y) >= 2 * season else 1
        pattern = np.zeros(len(y) + steps)
        if season > self.longest_season:
            pattern, season = np.resize(_seasonal_pattern(y, season), len(pattern)), 1
        with np.errstate(all="ignore"):
            model = getattr(models, self.model)(season_length=season)
            adjusted = model.forecast(y - pattern[: len(y)], steps)["mean"]
        return (adjusted + pattern[len(y) :])[skipped:]


class ETS(_Automatic):
    """Exponential smoothing, with its form chosen by AICc. Needs the extra `stats`."""

    model, shortest, longest_season = "AutoETS", 7, 24


class ARIMA(_Automatic):
    """Seasonal ARIMA, with its orders chosen by AICc. Needs the extra `stats`."""

    model, shortest, longest_season = "AutoARIMA", 4, 12


class Theta(_Automatic):
    """The best of four Theta models. Needs the extra `stats`."""

    model, shortest, longest_season = "AutoTheta", 4, 24


@dataclass
class ClassicalTheta:
    """Simple exponential smoothing, plus half the linear trend: "smoothing" for days of hours.

    A season is taken out first, as a factor if all values are positive and else as a difference.
    """

    def forecast(self, past: xr.Dataset, future: xr.Dataset) -> Floats:
        """Forecast each time of `future`."""
        from scipy.signal import lfilter

        past, skipped = without_filled_ends(past)
        y, steps = past["observed"].values, skipped + future.sizes["time"]
        if len(y) < 2:
            return np.full(steps - skipped, y[-1])
        factors = bool(y.min() > 0)
        pattern = _seasonal_pattern(np.log(y) if factors else y, past.attrs["season"])
        before, after = np.split(np.resize(pattern, len(y) + steps), [len(y)])
        y = y / np.exp(before) if factors else y - before

        rates = np.linspace(0.05, 1, 20)
        levels = np.array([lfilter([a], [1, a - 1], y - y[0]) + y[0] for a in rates])
        best = ((y[1:] - levels[:, :-1]) ** 2).sum(axis=1).argmin()
        rate, slope = rates[best], np.polyfit(np.arange(len(y)), y, 1)[0]
        lag = (1 - (1 - rate) ** len(y)) / rate
        ahead = levels[best, -1] + slope / 2 * (np.arange(steps) + lag)
        return (ahead * np.exp(after) if factors else ahead + after)[skipped:]


def _seasonal_pattern(y: Floats, season: int) -> Floats:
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
