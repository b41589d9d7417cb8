"""Cut the series and days of a chunk into batches, each of which is solved at once."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from xthief.arrays import Bools, Floats, Ints, alike
from xthief.covariance.blocks import Blocks, StoredCovariance, estimate_blocks, group_by_block
from xthief.covariance.moments import ErrorSamples, History, Moments, Rows
from xthief.covariance.rolling import DatedErrors, Windows
from xthief.covariance.shrinkage import Rule
from xthief.covariance.structures import Structure
from xthief.solver.columns import Columns
from xthief.solver.gls import System, Whitener

_LONGEST_RUN = 256
_FEWEST_RUNS_OF_A_THREAD = 16
# The most entries of W in the batches of all threads, and in the batch of one.
_ENTRIES_OF_ALL_THREADS = 2**23
_ENTRIES_OF_A_BATCH = 2**21
# Series are solved together until their batch holds about this many values.
_VALUES_OF_A_GROUP = 2**21

T = TypeVar("T")
Pool: TypeAlias = tuple[int, ...] | None
"""The experts that take part, by number, or None for all."""


class Estimator(NamedTuple):
    """A way to estimate W. Without a structure, W comes from the user or from a fit."""

    structure: Structure | None
    rule: Rule | None = None

    @property
    def needs_errors(self) -> bool:
        """Whether W is estimated from errors."""
        return self.rule is not None

    @property
    def keys(self) -> tuple[str, ...]:
        """What the columns of a block have in common."""
        return ("expert",) if self.structure is None else self.structure.keys


@dataclass(frozen=True, eq=False)
class Batch:
    """Some series on some successive days. What several methods have in common is computed once.

    A case here may stand for a run of k days that share one W and S.
    """

    columns: Columns
    history: History | None
    present: Bools
    """The columns that have any error."""
    min_periods: int
    days: slice
    forecasts: Floats
    """Shape (case, column, k), and zero where there is none."""
    precision: Floats
    """Shape (case, column): a factor on W^-1, and zero where there is no forecast."""
    summing: Floats
    """S, of shape (case or 1, target, m)."""
    duplicates: Bools | None = None
    """Shape (case, expert, expert): True where the second only repeats the first."""
    stored: StoredCovariance | None = None
    constants: dict[Any, Any] = field(default_factory=dict)
    """A cache of what is the same on every day, which successive batches share."""
    _cache: dict[Any, Any] = field(default_factory=dict)

    def covariance(self, estimator: Estimator, pool: Pool) -> list[Blocks]:
        """W."""
        (structure, rule), keys = estimator, estimator.keys
        if rule is None:
            days = self.days.stop - self.days.start
            key = structure, days
            return _cached(self.constants, key, lambda: self._constant(structure).blocks(days))
        # Blocks within one expert are the same in every pool, and a duplicate does them no harm.
        if "expert" in keys:
            pool, allowed = None, None
        else:
            allowed = self._distinct(pool)
        moments = _cached(self._cache, (keys, pool), lambda: self._moments(keys, pool))
        data = moments, self.columns.structural, self.min_periods, allowed, self.columns.labels
        return _cached(self._cache, (keys, pool, rule), lambda: estimate_blocks(rule, *data))

    def _constant(self, structure: Structure | None) -> StoredCovariance:
        """A W that does not depend on errors."""
        if structure is None or structure.prior is None:
            assert self.stored is not None
            return self.stored
        variance = structure.prior(self.columns.structural, self.columns.bottom)
        return StoredCovariance.diagonal(variance)

    def _moments(self, keys: tuple[str, ...], pool: Pool) -> list[tuple[Ints, Moments]]:
        """The sums of each stack of blocks, without the columns that never have an error."""
        assert self.history is not None
        if (keys, pool) not in self.constants:
            present = self.present & self.columns.of_experts(pool)
            self.constants[keys, pool] = group_by_block(self.columns.block_of(keys), present)
        return [(x, self.history.moments(self.days, x)) for x in self.constants[keys, pool]]

    def _distinct(self, pool: Pool) -> Bools | None:
        """Shape (case, column): the experts that repeat no other in the pool. None for all."""
        if self.duplicates is None:
            return None
        repeats = (self.duplicates if pool is None else self.duplicates[:, pool]).max(axis=1)
        return ~repeats[:, self.columns.index["expert"]]

    def precision_in(self, pool: Pool) -> Floats:
        """`precision`, with zero for duplicates and for the experts outside the pool."""
        factor = self.precision if pool is None else self.precision * self.columns.of_experts(pool)
        allowed = self._distinct(pool)
        return factor if allowed is None else factor * allowed

    def system(self, estimator: Estimator, pool: Pool) -> System:
        """Estimate and factorise W, and solve for the combination of a pool."""
        if (key := (estimator, pool)) not in self._cache:
            whitener = Whitener(self.covariance(estimator, pool), self.precision_in(pool))
            self._cache[key] = System(self.columns, whitener, self.summing, self.forecasts)
        return self._cache[key]

    def as_one_expert(self, forecasts: Floats, has: Bools, errors: Rows | None) -> "Batch":
        """A batch of the same cases with one expert. `has` masks its available forecasts."""
        history, present = None, np.zeros(has.shape[1], dtype=bool)
        if errors is not None:
            history = ErrorSamples(errors.errors[:, None], np.arange(len(has)), errors.weights)
            present = _has_errors(errors.errors.swapaxes(0, 1)[None])[0]
        return Batch(
            replace(self.columns, experts=(None,)),
            history,
            present,
            self.min_periods,
            slice(0, len(has)),
            forecasts,
            has.astype(float),
            self.summing,
        )


@dataclass(frozen=True, eq=False)
class Stack:
    """The series of a chunk, with their experts, zones and nodes stacked into columns."""

    columns: Columns
    forecast: Floats
    """Shape (series, column, day)."""
    duration: Floats
    """Shape (node, day)."""
    errors: Floats | None
    """Shape (series, column, row), or (series, column, lag, origin) for in-sample errors."""
    windows: Windows
    lag_windows: Windows | None
    """For in-sample errors, the lags that each day uses, counted from the oldest."""
    min_periods: int
    precision: Floats | None = None
    """Shape (series, expert, day): a factor on each expert's block of W^-1."""
    stored: StoredCovariance | None = None

    @cached_property
    def present(self) -> Bools:
        """Shape (series, column): the columns that have any error."""
        if self.errors is None:
            return np.zeros(self.forecast.shape[:2], dtype=bool)
        return _has_errors(self.errors)

    @cached_property
    def available(self) -> Bools:
        """Shape (day, series, column): True where a forecast is not NaN and its node exists."""
        exists = (self.duration > 0).T[:, None, self.columns.index["node"]]
        return ~np.isnan(self.forecast).transpose(2, 0, 1) & exists

    @cached_property
    def duplicates(self) -> Bools | None:
        """Shape (day, series, expert, expert): True where both have equal forecasts and errors."""
        if self.errors is None:
            return None
        (series, _, days), experts = self.forecast.shape, len(self.columns.experts)
        forecast = self.forecast.reshape(series, experts, -1, days)
        errors = self.errors.reshape(*forecast.shape[:3], *self.errors.shape[2:])
        start, stop = self.windows.start, self.windows.stop
        # Equal forecasts have equal sums, which rules out nearly every pair at little cost.
        sums = np.where(np.isnan(forecast).all(axis=2), np.nan, np.nansum(forecast, axis=2))
        duplicates = np.zeros((days, series, experts, experts), dtype=bool)
        for a, b in itertools.combinations(range(experts), 2):
            same = (sums[:, a] == sums[:, b]) & (start < stop)
            if (suspects := np.flatnonzero(same.any(axis=1))).size:
                differing = _differ(errors[suspects, a], errors[suspects, b]).cumsum(axis=1)
                differing = np.pad(differing, [(0, 0), (1, 0)])
                same = same[suspects] & (differing[:, start] == differing[:, stop])
                same &= ~_differ(forecast[suspects, a], forecast[suspects, b])
                duplicates[:, suspects, a, b] = same.T
        return duplicates if duplicates.any() else None

    def groups(self, entries: int) -> Iterator[tuple[Ints, "Stack"]]:
        """The series that are solved together, and their stack. W has so many `entries`.

        Their W has the same blocks, and their batches are small enough for the processor's cache.
        """
        rows = 0 if self.errors is None else self.errors[0, 0].shape[0]
        values = entries + self.columns.size * (rows + self.columns.unknowns)
        days = min(self._width(entries), self.forecast.shape[-1])
        step = max(_VALUES_OF_A_GROUP // (values * days), 1)
        traits = () if self.stored is None else (self.stored.block, self.stored.slot)
        for group in alike(self.present, *traits):
            for first in range(0, len(group), step):
                series = group[first : first + step]
                yield series, self.of(series)

    def of(self, series: Ints) -> "Stack":
        """The stack of some of the series, in rising order."""
        unbroken = series[-1] - series[0] + 1 == len(series)
        at = slice(series[0], series[-1] + 1) if unbroken else series
        stored = None if self.stored is None else StoredCovariance._make(x[at] for x in self.stored)
        return replace(
            self,
            forecast=self.forecast[at],
            errors=None if self.errors is None else self.errors[at],
            precision=None if self.precision is None else self.precision[at],
            stored=stored,
        )

    def batches(self, entries: int, threads: int = 1) -> list[Iterator[tuple[Batch, Ints]]]:
        """Cut the days of one of the `groups` into batches, in one sequence for each thread.

        Each batch comes with the days (run, k) that it covers, where a short run repeats its last
        day.
        """
        precision = self.available.astype(float)
        if self.precision is not None:
            precision *= self.precision.transpose(2, 0, 1)[..., self.columns.index["expert"]]
        forecast = np.where(self.available, self.forecast.transpose(2, 0, 1), 0.0)
        runs = self._runs(precision)
        # Each thread keeps a W and its sums of its own.
        most = min((len(runs) - 1) // _FEWEST_RUNS_OF_A_THREAD, _ENTRIES_OF_ALL_THREADS // entries)
        threads = max(min(threads, most), 1)
        width = self._width(entries, threads)
        edges = np.linspace(0, len(runs) - 1, threads + 1).astype(int)
        return [
            self._cut(runs[a : b + 1], width, forecast, precision)
            for a, b in itertools.pairwise(edges)
        ]

    def _cut(
        self, runs: Ints, width: int, forecast: Floats, precision: Floats
    ) -> Iterator[tuple[Batch, Ints]]:
        history, duplicates = self._history(runs[:-1], width), self.duplicates
        constants: dict[Any, Any] = {}
        for at in range(0, len(runs) - 1, width):
            first, stop = runs[:-1][at : at + width], runs[1:][at : at + width]
            days = np.minimum(first[:, None] + np.arange((stop - first).max()), stop[:, None] - 1)
            summing = self.columns.summing(self.duration.T[first])
            batch = Batch(
                self.columns,
                history,
                self.present[0],
                self.min_periods,
                days=slice(at, at + len(first)),
                forecasts=_by_case(np.moveaxis(forecast[days], 1, -1)),
                precision=_by_case(precision[first]),
                summing=summing if len(summing) == 1 else summing.repeat(len(self.forecast), 0),
                duplicates=None if duplicates is None else _by_case(duplicates[first]),
                stored=self.stored,
                constants=constants,
            )
            yield batch, days

    def _width(self, entries: int, threads: int = 1) -> int:
        """How many days to take at once.

        Enough to spread Python's overhead, and few enough to stay in the processor's cache.
        Threads take more, since one waits while another runs Python.
        """
        if self.errors is not None and self.lag_windows is not None:
            sample = self.columns.size * self.errors.shape[2]
            return int(np.clip(_ENTRIES_OF_A_BATCH // (entries + sample), 1, 16))
        return int(np.clip(_ENTRIES_OF_A_BATCH // entries, 1, 24 if threads == 1 else 32))

    def _runs(self, precision: Floats) -> Ints:
        """The first day of each run of days with the same W and S, and the end."""
        traits: list[Any] = [precision, self.duration.T, self.windows.start, self.windows.stop]
        if self.lag_windows is not None:
            traits += [self.lag_windows.start, self.lag_windows.stop]
        if self.duplicates is not None:
            traits.append(self.duplicates)
        begins = np.arange(len(precision) + 1) % _LONGEST_RUN == 0
        begins[-1] = True
        for trait in traits:
            if not begins.all():
                begins[1:-1] |= (trait[1:] != trait[:-1]).any(axis=tuple(range(1, trait.ndim)))
        return np.flatnonzero(begins)

    def _history(self, days: Ints, width: int) -> History | None:
        """The errors that these days may use."""
        if self.errors is None:
            return None
        windows = self.windows.select(days)
        if not (windows.start < windows.stop).any():
            unknown = np.full((1, *self.forecast.shape[:2], 1), np.nan)
            return ErrorSamples(unknown, np.zeros_like(days), None)
        if self.lag_windows is None:
            return DatedErrors(self.errors, windows, width)
        weights = self.lag_windows.select(days).weights(slice(None), self.lag_windows.past[::-1])
        weights *= (windows.start < windows.stop)[:, None]
        samples = np.moveaxis(self.errors, -1, 0)
        return ErrorSamples(samples, np.maximum(windows.stop - 1, 0), weights)


def _by_case(values: Any) -> Any:
    """(day, series, ...) as (case, ...)."""
    return values.reshape(-1, *values.shape[2:])


def _has_errors(errors: Floats) -> Bools:
    """Which columns of (series, column, ...) hold any error. Most show it in their first."""
    present = np.zeros(errors.shape[:2], dtype=bool)
    if errors.size:
        present[:] = ~np.isnan(errors[..., 0] if errors.ndim == 3 else errors[..., 0, -1])
        present[~present] = ~np.isnan(errors[~present]).all(axis=tuple(range(1, errors.ndim - 1)))
    return present


def _differ(a: Floats, b: Floats) -> Bools:
    """Whether two arrays (series, ..., day) differ, as (series, day). NaN equals NaN."""
    return ((a != b) & ~(np.isnan(a) & np.isnan(b))).any(axis=tuple(range(1, a.ndim - 1)))


def _cached(cache: dict[Any, Any], key: Any, compute: Callable[[], T]) -> T:
    if key not in cache:
        cache[key] = compute()
    return cache[key]
