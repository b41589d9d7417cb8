"""A panel as the solver sees it, and how its days are cut into batches."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xthief.arrays import Bools, Floats, Ints
from xthief.covariance.blocks import StoredCovariance
from xthief.covariance.history import DatedErrors, ErrorHistory, ErrorSamples
from xthief.covariance.windows import Windows
from xthief.solver.batch import Batch
from xthief.solver.columns import Columns

_LONGEST_RUN = 256
_FEWEST_RUNS_OF_A_THREAD = 16
_MOST_ENTRIES = 2**23


def batch_width(entries: int, sample: int = 0, threads: int = 1) -> int:
    """How many days to take at once, if W has `entries` and each day a `sample` of its own.

    Enough to spread Python's overhead, and few enough to stay in the processor's cache.
    Threads take more, since one waits while another runs Python.
    """
    if sample:
        return int(np.clip(2**21 // (entries + sample), 1, 16))
    return int(np.clip(2**21 // entries, 1, 24 if threads == 1 else 32))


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
        """Cut the days into batches, in one sequence for each of at most so many threads.

        `entries` is the size of W's blocks. A *run* of days with the same W and S is solved as
        one day with several forecasts. Each batch comes with the days (run, k) that it covers,
        where a short run repeats its last day.
        """
        precision = self.available.astype(float)
        if self.precision is not None:
            precision *= self.precision.T[:, self.columns.index["expert"]]
        runs = self._runs(precision)
        forecast = np.where(self.available, self.forecast.T, 0.0)

        def cut(runs: Ints) -> Iterator[tuple[Batch, Ints]]:
            history, width = self._history(runs[:-1], entries, max(parts, 1))
            constants: dict[Any, Any] = {}
            for at in range(0, len(runs) - 1, width):
                first, stop = runs[:-1][at : at + width], runs[1:][at : at + width]
                days = first[:, None] + np.arange((stop - first).max())
                days = np.minimum(days, stop[:, None] - 1)
                batch = Batch(
                    self.columns,
                    history,
                    self.min_periods,
                    slice(at, at + len(first)),
                    forecast[days].swapaxes(1, 2),
                    precision[first],
                    self.columns.summing(self.duration.T[first]),
                    None if self.duplicates is None else self.duplicates[first],
                    self.stored,
                    constants,
                )
                yield batch, days

        # Each thread keeps a W and its sums of its own.
        parts = min(threads, (len(runs) - 1) // _FEWEST_RUNS_OF_A_THREAD, _MOST_ENTRIES // entries)
        edges = np.linspace(0, len(runs) - 1, max(parts, 1) + 1).astype(int)
        return [cut(runs[a : b + 1]) for a, b in itertools.pairwise(edges)]

    def _runs(self, precision: Floats) -> Ints:
        """The first day of each run of days with the same W and S, and the end."""
        traits = [precision, self.duration.T, *self.windows[:2], *(self.lag_windows or ())[:2]]
        if self.duplicates is not None:
            traits.append(self.duplicates)
        begins = np.arange(len(precision) + 1) % _LONGEST_RUN == 0
        begins[-1] = True
        for trait in traits:
            if not begins.all():
                begins[1:-1] |= (trait[1:] != trait[:-1]).any(axis=tuple(range(1, trait.ndim)))
        return np.flatnonzero(begins)

    def _history(self, days: Ints, entries: int, threads: int) -> tuple[ErrorHistory | None, int]:
        """The errors that these days may use, and the width of a batch."""
        windows, width = self.windows.select(days), batch_width(entries, threads=threads)
        if self.errors is None:
            return None, width
        if self.errors.shape[-1] == 0:
            unknown = np.full((1, self.columns.size, 1), np.nan)
            return ErrorSamples(unknown, np.zeros_like(days), None), width
        if self.lag_windows is None:
            return DatedErrors(self.errors, windows, width), width
        weights = self.lag_windows.select(days).weights(slice(None), self.lag_windows.past[::-1])
        weights *= (windows.start < windows.stop)[:, None]
        samples = np.moveaxis(self.errors, -1, 0)
        history = ErrorSamples(samples, np.maximum(windows.stop - 1, 0), weights)
        return history, batch_width(entries, samples[0].size)


def _differ(a: Floats, b: Floats) -> Bools:
    """Whether two arrays differ, for each place on the last axis. NaN equals NaN."""
    return ((a != b) & ~(np.isnan(a) & np.isnan(b))).any(axis=tuple(range(a.ndim - 1)))
