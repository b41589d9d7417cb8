"""The past errors of a coherent forecast, and the size of error to expect from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Bools, Floats
from xthief.panel import Chunk, Panel, check_memory
from xthief.panel.chunks import Arrays, Shapes, map_timeline
from xthief.panel.timeline import HALFLIVES, Timeline, average, median, ratio
from xthief.solver.hierarchy import Hierarchy

MONTH = 28
# No day counts for more than this many ordinary days of its regime.
OUTLIER_CAP = 20
# Two regimes differ if one's size is this many times the other's.
_REGIME_RATIO = 8
# So many days of zeros in a row are a regime of their own. Fewer are ordinary days.
_ZERO_DAYS = 7
# Errors below this fraction of the observations are rounding, and count as zero.
_ROUNDING = 1e-11
# About how many floats the kernels hold for each period of each day.
_VALUES_PER_PERIOD = 300
# How many cycles before t - gap the statistics of day t depend on.
LOOKBACK = 2 * MONTH + HALFLIVES * MONTH


@dataclass(frozen=True)
class Magnitude:
    """The mean absolute value of each day of `values` (day, series, period), and its averages.

    They are robust both to single spikes and to lasting changes of regime. A moving average takes
    weeks to follow errors that grow or shrink a hundredfold, and everything that is scaled by it is
    wrong meanwhile. So each day gets a regime: the median size of the last three days. Averages
    leave out the days whose regime is far from the present one.
    """

    timeline: Timeline
    values: Floats

    @cached_property
    def _size(self) -> Floats:
        return average(np.abs(self.values))[..., 0]

    @cached_property
    def _month(self) -> Floats:
        """The sizes of each day and those before it, (day, age, series), with NaN for zero."""
        return self.timeline.lags(np.where(self._size > 0, self._size, np.nan), np.arange(MONTH))

    @cached_property
    def _regime(self) -> Floats:
        """The median of the last three sizes up to each day, or zero after a week of zeros."""
        known = ~np.isnan(self._month)
        last = np.where(known.cumsum(axis=1) <= 3, self._month, np.nan)
        smaller, middle = np.fmin.reduce(last, axis=1), median(last, 1)[:, 0]
        regime = np.where(known.sum(axis=1) == 2, smaller, middle)
        week = self.timeline.lags(self._size, np.arange(_ZERO_DAYS))
        return np.where(np.fmax.reduce(week, axis=1) == 0, 0.0, regime)

    @cached_property
    def _cap(self) -> Floats:
        """The factor that brings each day down to `OUTLIER_CAP` times its regime's median."""
        other = _differ(self.timeline.lags(self._regime, np.arange(MONTH)), self._regime[:, None])
        usual = median(np.where(other, np.nan, self._month), 1)[:, 0]
        return np.fmin(ratio(OUTLIER_CAP * usual, self._size), 1)

    @cached_property
    def capped(self) -> Floats:
        """The values, with outlying days scaled down so that they cannot dominate a mean."""
        return self.values * self._cap[..., None]

    @cached_property
    def surprising(self) -> Bools:
        """Whether a day's regime differs from that of the last known day, (day, series, 1)."""
        return _differ(self._regime, self.timeline.latest(self._regime))[..., None]

    @cached_property
    def settled(self) -> Bools:
        """Whether the last three known days share a regime, without a sudden drop."""
        regimes, size = self.timeline.recent(self._regime, 3), self.timeline.latest(self._size)
        changed = _differ(regimes, regimes[:, :1]).any(axis=1)
        return ~(changed | (regimes[:, 0] > _REGIME_RATIO * size))[..., None]

    def mean(self, halflife: int) -> Floats:
        """The exponentially weighted mean (day, series, 1) of the present regime's sizes."""
        days = HALFLIVES * halflife
        sizes, regimes = (
            self.timeline.recent(x, days) for x in (self._size * self._cap, self._regime)
        )
        used = ~np.isnan(sizes) & ~_differ(regimes, regimes[:, :1])
        weights = np.exp2(-np.arange(days) / halflife)
        total = np.tensordot(np.where(used, sizes, 0.0), weights, (1, 0))
        return ratio(total, np.tensordot(used.astype(float), weights, (1, 0)))[..., None]


def _differ(regime: Floats, other: Floats) -> Bools:
    return (regime > _REGIME_RATIO * other) | (other > _REGIME_RATIO * regime)


@dataclass(frozen=True)
class ForecastHistory:
    """Forecasts and observations of shape (day, series, period), NaN where unknown."""

    timeline: Timeline
    forecast: Floats
    observed: Floats

    @cached_property
    def errors(self) -> Floats:
        """Forecast minus observed."""
        errors = self.forecast - self.observed
        rounding = average(np.abs(errors)) <= _ROUNDING * average(np.abs(self.observed))
        return errors * ~rounding

    @cached_property
    def mae(self) -> Magnitude:
        """Each day's mean absolute error."""
        return Magnitude(self.timeline, self.errors)

    @property
    def capped_errors(self) -> Floats:
        """The errors, with outlying days scaled down."""
        return self.mae.capped

    @cached_property
    def scale(self) -> Floats:
        """The mean absolute error (day, series, 1) to expect, by the last days, week and month."""
        return average(np.concatenate([self.mae.mean(days) for days in (2, 7, MONTH)], axis=-1))

    @cached_property
    def scaled_errors(self) -> Floats:
        """The capped errors divided by `scale`. NaN on a day when the regime changed."""
        return np.where(self.mae.surprising, np.nan, ratio(self.capped_errors, self.scale))

    @cached_property
    def profile(self) -> Floats:
        """Each period's recent mean absolute error, relative to the whole day's."""
        sizes = self.timeline.mean(np.abs(self.capped_errors), MONTH)
        return np.nan_to_num(ratio(sizes, average(sizes)), nan=1)

    @cached_property
    def period_scale(self) -> Floats:
        """The size of error to expect for each period: `scale` times the daily `profile`."""
        # A period that has been exact, such as solar before dawn, may not stay so.
        return self.scale * (0.2 + 0.8 * self.profile)

    @cached_property
    def last_observed(self) -> Floats:
        """The final value of the latest known day, as (day, series, 1)."""
        return self.timeline.latest(last_known(self.observed))

    def fade(self, halflife: float) -> Floats:
        """A weight for each period: 1 for the first, and halving every `halflife` periods."""
        return np.exp2(-np.arange(self.forecast.shape[-1]) / halflife)


def last_known(values: Floats) -> Floats:
    """The last value of each day that is not NaN, as (day, series, 1)."""
    backwards = values[..., ::-1]
    return np.take_along_axis(backwards, np.isnan(backwards).argmin(axis=-1)[..., None], -1)


class Cycles(NamedTuple):
    """The hierarchy on each day, to go between (day, ..., node) and (day, ..., period)."""

    tree: Hierarchy
    duration: Floats
    """Shape (day, node)."""

    def periods(self, nodes: Floats) -> Floats:
        """The bottom level of coherent values."""
        bottom = self.tree.to_bottom(np.moveaxis(nodes, 0, -2), self.duration)
        return np.ascontiguousarray(np.moveaxis(bottom, -2, 0))

    def nodes(self, periods: Floats) -> Floats:
        """Every node, from the bottom level."""
        return np.moveaxis(self.tree.to_nodes(np.moveaxis(periods, 0, -2), self.duration), -2, 0)


def map_history(
    kernel: Callable[..., Mapping[str, Floats]],
    panel: Panel,
    days: pd.Index,
    others: Arrays,
    *,
    output: Shapes,
    lookback: int | None,
    gap: int,
) -> dict[str, xr.DataArray]:
    """`map_timeline` for ``kernel(history, cycles, **others)``, on a panel's coherent forecast.

    The kernel's arrays and results have the day as their first axis.
    """
    assert panel.observed is not None
    arrays = {"forecast": panel.forecast, "observed": panel.observed, "duration": panel.duration}
    return map_timeline(
        partial(_with_history, kernel, panel.tree),
        panel,
        days,
        {**arrays, **others},
        output=output,
        lookback=lookback,
        held=_VALUES_PER_PERIOD * len(panel.tree.edges),
        gap=gap,
    )[0]


def _with_history(
    kernel: Callable[..., Mapping[str, Floats]],
    tree: Hierarchy,
    chunk: Chunk,
    timeline: Timeline,
    **arrays: Floats,
) -> dict[str, Floats]:
    check_memory(
        _VALUES_PER_PERIOD * len(timeline.days) * len(tree.edges),
        f"A history of {len(timeline.days):,} days",
        "Use a shorter window, and compute it lazily with .chunk(day=...).",
    )
    by_day = {name: np.moveaxis(array, -1, 0) for name, array in arrays.items()}
    cycles = Cycles(tree, by_day.pop("duration"))
    forecast, observed = (cycles.periods(by_day.pop(name)) for name in ("forecast", "observed"))
    results = kernel(ForecastHistory(timeline, forecast, observed), cycles, **by_day)
    return {name: np.moveaxis(values, 0, -1) for name, values in results.items()}
