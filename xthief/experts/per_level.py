"""The adapter that calls a function or a `Forecaster` for each level and day."""

import copy
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats, Ints
from xthief.exceptions import XthiefError, listing
from xthief.experts.history import History
from xthief.experts.protocol import Batched


@dataclass
class PerLevel(Batched):
    """Hands `model` copies of what was known at each origin, so that it cannot look ahead."""

    name: str
    model: Any
    own_window: ClassVar[bool] = False
    task_days: ClassVar[int] = 28

    def forecast(self, history: History, rows: Ints) -> Floats:
        """Forecast the mean over each node, (row, node)."""
        levels = history.tree.level[history.nodes]
        result = np.full((len(rows), len(levels)), np.nan)
        for level in history.levels:
            series = _Series(history, level)
            for fit_row, mask in history.fits(rows):
                with history.attempt(rows[mask]):
                    forecast = self._fitted(series, fit_row)
                    for at in np.flatnonzero(mask):
                        with history.attempt(rows[[at]]):
                            future = series.future(rows[at])
                            values = self._checked(forecast(series.past(rows[at]), future), future)
                            result[at, levels == level] = series.means(values, rows[at])
        return result

    def _fitted(self, series: "_Series", row: int) -> Any:
        """The function that forecasts. An object is copied, so that no state outlives a refit."""
        if not hasattr(self.model, "forecast"):
            return self.model
        if not hasattr(self.model, "fit"):
            return self.model.forecast
        model = copy.deepcopy(self.model)
        model.fit(series.past(row))
        return model.forecast

    def _checked(self, values: Any, future: xr.Dataset) -> Floats:
        if (series := _labelled(values)) is not None:
            values = self._by_label(series, future)
        values, count = np.asarray(values, dtype=float), future.sizes["time"]
        if values.size != count or count not in (values.shape or (1,)):
            fault = f"an array of shape {values.shape}"
        elif not np.isfinite(values).all():
            fault = f"{np.count_nonzero(~np.isfinite(values))} that are NaN or infinite"
        else:
            return values.ravel()
        raise XthiefError(
            f'Expert "{self.name}" must return one number for each of the {count} times of future '
            f"at level {future.attrs['level']}, but gave {fault}."
        )

    def _by_label(self, series: pd.Series, future: xr.Dataset) -> pd.Series:
        """Put each value at its time. Labels of another kind, such as row numbers, say nothing."""
        times = future.indexes["time"]
        if isinstance(times, pd.DatetimeIndex):
            if not isinstance(series.index, pd.DatetimeIndex):
                return series
        elif not times.isin(series.index).all():
            return series
        # A local clock has the autumn hour twice.
        series = series.groupby(level=0).mean()
        if times.isin(series.index).all():
            return series.loc[times]
        # A piece of the past, such as last week, still has the labels of its own times.
        if len(series) == len(times) and series.index[-1] < times[0]:
            return series
        raise XthiefError(
            f'Expert "{self.name}" gave no value for {listing(times.difference(series.index), 3)} '
            f"at level {future.attrs['level']}. Label its values with the times of future, or "
            "return them without labels."
        )


def _labelled(values: Any) -> pd.Series | None:
    """The one series in a pandas or xarray object, with any times on the wall clock."""
    if isinstance(values, xr.DataArray):
        single = [dim for dim, size in values.sizes.items() if size == 1 and dim != "time"]
        values = values.squeeze(single)
        values = values.to_series() if values.ndim == 1 else None
    if isinstance(values, pd.DataFrame):
        if len(dated := values.select_dtypes(["datetime", "datetimetz"]).columns) == 1:
            values = values.set_index(dated[0])
        values = values.squeeze("columns")
    if not isinstance(values, pd.Series) or values.empty:
        return None
    if isinstance(values.index, pd.PeriodIndex):
        return values.to_timestamp()
    return values.tz_localize(None) if isinstance(values.index, pd.DatetimeIndex) else values


class _Series:
    """One level of a history as regular time series, of the blocks that the calendar has."""

    def __init__(self, history: History, level: int) -> None:
        tree, rhythm = history.tree, history.rhythm
        self.history, self.periods = history, tree.length // level
        occurs = rhythm.occurs.reshape(len(history.days) * self.periods, -1)
        counts = occurs.sum(axis=1)
        self.occurs = counts > 0
        self.blocks = self.occurs.reshape(-1, self.periods).sum(axis=1)
        season = rhythm.season if level == tree.levels[-1] else int(self.blocks.max())
        self.attrs = {"level": level, "cycle": history.schedule.cycle, "season": season}
        weights = occurs / counts.clip(1)[:, None]
        # A sum is that of a block of the usual length, also on the day of a clock change.
        is_sum = tree.aggregation == "sum"
        self.size = counts.clip(1) * tree.levels[-1] if is_sum else np.ones(len(counts))
        self.observed = np.vecdot(history.prices.reshape(occurs.shape), weights) * self.size
        regressors = history.regressors.reshape(*occurs.shape, len(history.names))
        regressors = np.einsum("bpr,bp->br", regressors, weights)
        self.regressors = dict(zip(history.names, regressors.T, strict=True))
        self.filled = np.isnan(history.values[0, tree.nodes(level)]).T.ravel()
        if history.times is None:
            self.times = np.arange(len(counts)) + history.days[0] * self.periods
        else:
            starts = history.times.reshape(occurs.shape)
            self.times = starts[np.arange(len(starts)), occurs.argmax(axis=1)]

    def means(self, values: Floats, row: int) -> Floats:
        """The mean for one period in each block of a day, from the values of its `future`."""
        blocks = slice(row * self.periods, (row + 1) * self.periods)
        means, occurs = np.full(self.periods, np.nan), self.occurs[blocks]
        means[occurs] = values[len(values) - occurs.sum() :]
        return np.asarray(means / self.size[blocks])

    def past(self, row: int) -> xr.Dataset:
        """The window of days that is known when `row` is forecast."""
        stop = row - self.history.gap + 1
        start = max(stop - (self.history.schedule.window or stop), 0)
        return self._cut(start, stop, row, {"observed": self.observed}, {"filled": self.filled})

    def future(self, row: int) -> xr.Dataset:
        """The regressors from the origin to the end of `row`."""
        return self._cut(row - self.history.gap + 1, row + 1, row, {}, {})

    def _cut(
        self, start: int, stop: int, row: int, variables: dict[str, Any], coords: dict[str, Any]
    ) -> xr.Dataset:
        def copies(arrays: dict[str, Any]) -> dict[str, Any]:
            times = slice(start * self.periods, stop * self.periods)
            return {
                name: ("time", values[times][self.occurs[times]]) for name, values in arrays.items()
            }

        coords = copies({"time": self.times, **coords})
        attrs = {"periods": int(self.blocks[row]), **self.attrs}
        return xr.Dataset(copies(self.regressors | variables), coords, attrs)


def without_filled_ends(past: xr.Dataset) -> tuple[xr.Dataset, int]:
    """Cut `past` to its first and last real observation, and count the blocks cut from its end."""
    real = np.flatnonzero(~past["filled"].values)
    if not len(real):
        return past, 0
    return past.isel(time=slice(real[0], real[-1] + 1)), past.sizes["time"] - 1 - int(real[-1])
