"""The adapter that calls a function or a `Forecaster` for each level and day."""

import copy
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats, Ints
from xthief.exceptions import XthiefError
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
                            result[at, levels == level] = values[-series.periods :] / series.size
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


class _Series:
    """One level of a history as regular time series, with the same number of blocks every day."""

    def __init__(self, history: History, level: int) -> None:
        tree = history.tree
        self.history, self.periods = history, tree.length // level
        # A sum is that of a block of the usual length, also on the day of a clock change.
        self.size = level if tree.aggregation == "sum" else 1
        self.attrs = {"periods": self.periods, "level": level, "cycle": history.schedule.cycle}
        blocks = (len(history.days) * self.periods, level // tree.levels[-1])
        self.observed = history.prices.reshape(blocks).mean(axis=1) * self.size
        regressors = history.regressors.reshape(*blocks, len(history.names)).mean(axis=1)
        self.regressors = dict(zip(history.names, regressors.T, strict=True))
        self.filled = np.isnan(history.values[0, tree.nodes(level)]).T.ravel()
        if history.clock is None:
            self.times = np.arange(blocks[0]) + history.days[0] * self.periods
        else:
            last = history.clock.shift(history.start, len(history.days) - 1)
            days = history.clock.days(pd.DatetimeIndex([history.start, last]))
            self.times = history.clock.wall_times(days)[:, ::level].ravel()

    def past(self, row: int) -> xr.Dataset:
        """The window of days that is known when `row` is forecast."""
        stop = row - self.history.gap + 1
        start = max(stop - (self.history.schedule.window or stop), 0)
        return self._cut(start, stop, {"observed": self.observed}, {"filled": self.filled})

    def future(self, row: int) -> xr.Dataset:
        """The regressors from the origin to the end of `row`."""
        return self._cut(row - self.history.gap + 1, row + 1, {}, {})

    def _cut(
        self, start: int, stop: int, variables: dict[str, Any], coords: dict[str, Any]
    ) -> xr.Dataset:
        def copies(arrays: dict[str, Any]) -> dict[str, Any]:
            times = slice(start * self.periods, stop * self.periods)
            return {name: ("time", values[times].copy()) for name, values in arrays.items()}

        coords = copies({"time": self.times, **coords})
        return xr.Dataset(copies(self.regressors | variables), coords, dict(self.attrs))


def without_filled_ends(past: xr.Dataset) -> tuple[xr.Dataset, int]:
    """Cut `past` to its first and last real observation, and count the blocks cut from its end."""
    real = np.flatnonzero(~past["filled"].values)
    if not len(real):
        return past, 0
    return past.isel(time=slice(real[0], real[-1] + 1)), past.sizes["time"] - 1 - int(real[-1])
