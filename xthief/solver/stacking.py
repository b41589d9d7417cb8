"""A panel as the solver sees it, and how its days are cut into batches."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.covariance.blocks import StoredCovariance
from xthief.covariance.rolling import Windows
from xthief.solver.batch import Batch, Stack
from xthief.solver.columns import Columns


@dataclass(frozen=True, eq=False)
class StackedPanel:
    """Forecasts and errors with experts, zones and nodes stacked into columns, and days last."""

    columns: Columns
    forecast: Floats
    """Shape (column, day)."""
    duration: Floats
    """Shape (node, day)."""
    errors: Floats | None
    """Shape (column, row), or (column, lag, origin) for in-sample errors."""
    windows: Windows
    lag_windows: Windows | None
    """For in-sample errors, the lags that each day uses, counted from the oldest."""
    min_periods: int
    precision: Floats | None = None
    """Shape (expert, day): a factor on each expert's block of W^-1."""
    stored: StoredCovariance | None = None

    @cached_property
    def available(self) -> Bools:
        """Shape (day, column): True where a forecast is not NaN and its node exists."""
        exists = (self.duration > 0).T[:, self.columns.index["node"]]
        return ~np.isnan(self.forecast).T & exists

    @cached_property
    def duplicates(self) -> Bools | None:
        """Shape (day, expert, expert): True where both have equal forecasts and errors."""
        experts = len(self.columns.experts)
        forecast = self.forecast.reshape(experts, self.columns.targets, -1)
        # Equal forecasts have equal sums, which rules out nearly every pair at little cost.
        sums = np.nansum(forecast, axis=1) + np.where(np.isnan(forecast).all(axis=1), np.nan, 0)
        duplicates = np.zeros((forecast.shape[-1], experts, experts), dtype=bool)
        for a, b in itertools.combinations(range(experts), 2):
            if self.errors is not None and (sums[a] == sums[b]).any():
                errors = self.errors.reshape(experts, -1, *self.errors.shape[1:])
                rows = np.concatenate([[0], _differ(errors[a], errors[b]).cumsum()])
                start, stop = self.windows.start, self.windows.stop
                alike = (rows[start] == rows[stop]) & (start < stop) & (sums[a] == sums[b])
                duplicates[:, a, b] = alike & ~_differ(forecast[a], forecast[b])
        return duplicates if duplicates.any() else None

    def batches(self, entries: int, threads: int = 1) -> list[Iterator[tuple[Batch, Ints]]]:
        """Cut the days into batches. See `Stack.batches`."""
        errors, precision = (None if x is None else x[None] for x in (self.errors, self.precision))
        stored = self.stored and StoredCovariance(*(x[None] for x in self.stored))  # type: ignore[arg-type]
        return Stack(
            self.columns, self.forecast[None], self.duration, errors, self.windows,
            self.lag_windows, self.min_periods, precision, stored,
        ).batches(entries, threads)  # fmt: skip


def _differ(a: Floats, b: Floats) -> Bools:
    """Whether two arrays differ, for each place on the last axis. NaN equals NaN."""
    return ((a != b) & ~(np.isnan(a) & np.isnan(b))).any(axis=tuple(range(a.ndim - 1)))
