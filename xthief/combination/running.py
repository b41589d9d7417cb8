"""Solve a problem by one or more methods, chunk by chunk."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xthief.arrays import Floats, Ints
from xthief.combination.diagnosis import Diagnosis
from xthief.combination.limits import Limits
from xthief.combination.problem import Problem
from xthief.covariance.blocks import StoredCovariance
from xthief.covariance.scratch import recycling
from xthief.exceptions import NoResultError
from xthief.findings import Finding
from xthief.panel import Chunk, map_days
from xthief.progress import stage
from xthief.solver.batch import Batch, Stack
from xthief.solver.columns import Columns
from xthief.solver.gls import System
from xthief.solver.methods import Method, solve
from xthief.solver.threads import MOST_THREADS, in_background, spare_threads

Output: TypeAlias = tuple[Callable[[System], Floats], Mapping[Hashable, int]]
"""A function from a solved system to values (case, entry, k), and the dimensions of the entries."""

# A further thread is worth starting from about this many multiplications a day.
_WORK_OF_A_THREAD = 400_000
# A run gets a progress bar from this many multiplications on: about a second of work.
_WORK_OF_A_BAR = 2e10


def run(
    problem: Problem,
    methods: Mapping[Hashable, Method] | Sequence[Method],
    *,
    arrays: Mapping[str, xr.DataArray] | None = None,
    output: Output | None = None,
    allow_empty: bool = False,
    allow_singular: bool = False,
    warn_on: Any = None,
    after: Callable[[Chunk], None] | None = None,
) -> tuple[xr.DataArray, list[Finding]]:
    """Solve a problem, lazily if its arrays are lazy.

    Parameters
    ----------
    methods
        By label, or as a sequence.
    arrays
        `precision` (series, horizon, expert, day), a factor on each expert's block of W^-1. Or
        `covariance`, `block` and `slot`, which hold a W that is not estimated.
    output
        What to return in place of the forecast, for methods of one step.
    allow_empty, allow_singular
        Give NaN and a finding for a method that has no result on any day, or a singular W.
    warn_on
        The days that findings may be about, if not all are part of the user's result.
    after
        Gets each solved chunk, and may rewrite its findings and failures.

    Returns
    -------
    The result (series, horizon, model, [zone,] node, day), without the rows of products and with
    no labels on `model`, and the solver's findings.
    """
    named = list(methods.items() if isinstance(methods, Mapping) else enumerate(methods))
    learning = [method.needs_errors for _, method in named]
    if any(learning):
        problem.require_errors(enough=after is None and (all(learning) or not allow_singular))
    panel = problem.panel
    read, sizes = output or (None, problem.targets)
    solver = _Solver(
        Stacker.of(problem),
        named,
        read,
        tuple(sizes.values()),
        allow_empty=allow_empty,
        allow_singular=allow_singular,
        warn_on=warn_on,
        sparse=panel.sparse,
        after=after,
    )
    today = {"forecast": panel.forecast, "duration": panel.duration}
    try:
        found, findings = map_days(
            solver,
            panel,
            problem.days,
            {**today, **problem.limits, **(arrays or {})},
            {} if problem.errors is None else {"errors": problem.errors},
            output={"result": {"model": len(named), **sizes}},
            settings=problem.settings,
            reach=problem.reach,
            across_zones=True,
        )
    except NoResultError as error:
        # The call ends before it can warn, and screening may be the cause.
        broken = [x.detail for x in problem.findings if x.kind.startswith("broken_")]
        raise NoResultError(" ".join([str(error), *broken])) from None
    nodes = slice(panel.tree.finest.stop)
    return found["result"].isel(node=nodes, missing_dims="ignore"), findings


@dataclass(frozen=True)
class Stacker:
    """Flattens the experts, zones and nodes of a chunk's arrays into the solver's columns."""

    columns: Columns
    min_periods: int
    lags: int | None
    """Of in-sample errors, the most that a day uses. None for dated errors."""

    @classmethod
    def of(cls, problem: Problem) -> "Stacker":
        """The stacker of a problem's chunks."""
        return cls(problem.columns, problem.settings.fewest_errors, problem.lags)

    def __call__(
        self,
        chunk: Chunk,
        forecast: Floats,
        duration: Floats,
        errors: Floats | None = None,
        precision: Floats | None = None,
        **w: Floats,
    ) -> Stack:
        """Stack the arrays. `w` are those of a `StoredCovariance`."""
        shape, windows = (len(forecast), self.columns.size), chunk.windows
        lag_windows = stored = None
        if errors is not None:
            errors = errors.reshape(*shape, *errors.shape[forecast.ndim - 1 :])
        if errors is not None and self.lags and errors.size:
            # The lag of rank r is dated r cycles before its origin, so `gap` may drop the latest.
            age = windows.today - windows.past[np.maximum(windows.stop - 1, 0)]
            newest = np.maximum(errors.shape[2] - np.maximum(chunk.gap - 1 - age, 0), 0)
            oldest, ranks = np.maximum(newest - self.lags, 0), np.arange(errors.shape[2])
            lag_windows = windows._replace(start=oldest, stop=newest, past=ranks)
        if w:
            block, slot = (np.nan_to_num(w[name], nan=-1).astype(int) for name in ("block", "slot"))
            stored = StoredCovariance(
                w["covariance"].reshape(*shape, -1), block.reshape(shape), slot.reshape(shape)
            )
        return Stack(
            self.columns,
            forecast.reshape(*shape, -1),
            duration,
            errors,
            windows,
            lag_windows,
            self.min_periods,
            precision,
            stored,
        )


@dataclass(frozen=True)
class _Solver:
    """The kernel of `run`, whose arguments it keeps."""

    stacker: Stacker
    methods: Sequence[tuple[Hashable, Method]]
    read: Callable[[System], Floats] | None
    shape: tuple[int, ...]
    allow_empty: bool
    allow_singular: bool
    warn_on: Any
    sparse: bool
    after: Callable[[Chunk], None] | None

    def __call__(self, chunk: Chunk, **arrays: Floats) -> dict[str, Floats]:
        columns, count, days = self.stacker.columns, len(chunk.series), len(chunk.days)
        stated = {name: arrays.pop(name) for name in ("lower", "upper", "fixed") if name in arrays}
        limits = Limits(columns, chunk, arrays["duration"], **stated) if stated else None
        stack = self.stacker(chunk, **arrays)
        steps = [step for _, method in self.methods for step in method.estimators]
        block = max(columns.largest_block(step.keys) for step in steps)
        # For one case: the size of W's blocks, and the operations that factorise them.
        entries, work = columns.size * block, columns.size * block**2
        useful = MOST_THREADS if stack.lag_windows else work // _WORK_OF_A_THREAD
        threads = min(spare_threads.get(), useful, MOST_THREADS)
        # The user's function need not be safe for threads.
        if any(step.rule and step.rule.custom for step in steps):
            threads = 1

        result = np.empty((count, len(self.methods), math.prod(self.shape), days))
        solved: list[int] = []
        # Under dask the bar counts tasks, so a chunk does not open its own.
        long = chunk.all_days and work * count * days > _WORK_OF_A_BAR
        with stage("Combining", shown=long) as update, recycling():

            def advance(cases: int) -> None:
                solved.append(cases)
                update(sum(solved) if long else 0, count * days)

            for series, group in stack.groups(entries):
                diagnosis = Diagnosis(group, chunk, series, self.methods, self.stacker.lags)
                values = self._group(diagnosis, group.batches(entries, threads), limits, advance)
                result[series] = values.transpose(2, 0, 3, 1)
        if self.after:
            self.after(chunk)
        return {"result": result.reshape(count, len(self.methods), *self.shape, days)}

    def _group(
        self,
        diagnosis: Diagnosis,
        by_thread: Sequence[Iterable[tuple[Batch, Ints]]],
        limits: Limits | None,
        advance: Callable[[int], None],
    ) -> Floats:
        """All methods for one group of series, as (model, day, series, entry)."""
        series, wanted = diagnosis.series, diagnosis.chunk.days
        result = np.empty((len(self.methods), len(wanted), len(series), math.prod(self.shape)))

        def solve_all(batches: Iterable[tuple[Batch, Ints]]) -> None:
            for batch, days in batches:
                for at, (_, method) in enumerate(self.methods):
                    solution = solve(batch, method)
                    diagnosis.record(at, days, solution, self.allow_singular)
                    values = solution.values
                    if self.read and method.estimator:
                        values = self.read(batch.system(method.estimator, None))
                    by_run = values.reshape(len(days), len(series), *values.shape[1:])
                    result[at, days] = np.moveaxis(by_run, -1, 1)
                    if limits and not self.read and solution.factor is not None:
                        _hold(limits, result[at], series, days, solution.factor)
                advance(len(series) * int(days.max() - days.min() + 1))

        with in_background(solve_all, by_thread[1:]):
            solve_all(by_thread[0])
        diagnosis.report(
            np.isnan(result).min(axis=-1),
            allow_empty=self.allow_empty,
            warn_on=self.warn_on,
            sparse=self.sparse,
        )
        return result


def _hold(limits: Limits, result: Floats, series: Ints, runs: Ints, factor: Floats) -> None:
    """Move a result (day, series, target) into its limits, on the days (run, k) of a batch."""
    by_run = factor.reshape(len(runs), 1, len(series), *factor.shape[1:])
    # A short run repeats its last day, which need not be moved again.
    values, is_new = result[runs], np.diff(runs, prepend=-1) > 0
    values[~is_new] = np.nan
    result[runs[is_new]] = limits.enforce(values, series, runs[..., None], by_run)[is_new]
