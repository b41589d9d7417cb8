"""Solve a problem by one or more methods, chunk by chunk."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xthief.arrays import Floats, Ints
from xthief.combination.diagnosis import Diagnosis
from xthief.combination.limits import Limits
from xthief.combination.problem import Problem
from xthief.covariance.blocks import StoredCovariance
from xthief.covariance.scratch import recycling
from xthief.covariance.shrinkage import Custom
from xthief.exceptions import XthiefError
from xthief.panel import Chunk, Windows, map_days
from xthief.panel.product_rows import without_products
from xthief.progress import stage
from xthief.solver.batch import Batch
from xthief.solver.columns import Columns
from xthief.solver.gls import System
from xthief.solver.methods import Method, solve
from xthief.solver.stacking import StackedPanel
from xthief.solver.threads import MOST_THREADS, in_background, spare_threads

Output: TypeAlias = tuple[Callable[[System], Floats], Mapping[Hashable, int]]
"""A function from a solved system to values (day, entry, k), and the dimensions of the entries."""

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
) -> xr.DataArray:
    """Solve a problem, lazily if its arrays are lazy.

    Parameters
    ----------
    methods
        By label, or as a sequence.
    arrays
        `precision` (..., expert, day), a factor on each expert's block of W^-1. Or `covariance`,
        `block` and `slot`, which hold a W that is not estimated.
    output
        What to return in place of the forecast, for methods of one step.
    allow_empty, allow_singular
        Give NaN and a warning for a method that has no result on any day, or a singular W.
    warn_on
        The days that warnings may be about, if not all are part of the user's result.

    Returns
    -------
    DataArray
        Packed, with dimensions (..., method, [zone,] node, day) and no labels on `method`.
    """
    named = list(methods.items() if isinstance(methods, Mapping) else enumerate(methods))
    learning = [method.needs_errors for _, method in named]
    if any(learning):
        problem.require_errors(enough=all(learning) or not allow_singular)
    if "method" in problem.forecast.dims:
        raise XthiefError('forecast has the dimension "method". Rename it, as to "expert".')
    read, sizes = output or (None, problem.targets)
    kernel = partial(
        _solve_chunk,
        problem.columns,
        named,
        problem.min_periods,
        read,
        tuple(sizes.values()),
        allow_singular,
        {
            "allow_empty": allow_empty,
            "warn_on": warn_on,
            "longest": problem.longest_window,
            "sparse": "horizon" in problem.forecast.coords,
        },
    )
    result = map_days(
        kernel,
        {**problem.today, **problem.limits, **(arrays or {})},
        problem.past,
        problem.windows,
        core=problem.core,
        output={"method": len(named), **sizes},
    )
    return without_products(result)


def _solve_chunk(
    columns: Columns,
    methods: Sequence[tuple[Hashable, Method]],
    min_periods: int,
    read: Callable[[System], Floats] | None,
    shape: tuple[int, ...],
    allow_singular: bool,
    reporting: Mapping[str, Any],
    chunk: Chunk,
    **arrays: Floats,
) -> Floats:
    """All methods on one chunk of days, as (method, [zone,] node, day)."""
    held = {name: arrays.pop(name) for name in ("lower", "upper", "fixed") if name in arrays}
    limits = Limits(columns, chunk.days, **held) if held else None
    panel = stack(columns, chunk.windows, min_periods, **arrays)
    diagnosis = Diagnosis(panel, chunk, methods)
    result = np.empty((len(methods), len(chunk.days), math.prod(shape)))
    solved = np.zeros(len(chunk.days), dtype=bool)

    def solve_batches(batches: Iterable[tuple[Batch, Ints]]) -> None:
        with recycling():
            for batch, days in batches:
                for at, (_, method) in enumerate(methods):
                    solution = solve(batch, method)
                    diagnosis.record(at, days, solution, allow_singular)
                    if read and method.estimator:
                        result[at, days] = read(batch.system(method.estimator, None)).swapaxes(1, 2)
                        continue
                    result[at, days] = solution.values.swapaxes(1, 2)
                    if limits and solution.factor is not None:
                        limits.enforce_runs(result[at], days, batch.summing, solution.factor)
                solved[days] = True
                update(solved.sum(), len(solved))

    steps = [step for _, method in methods for step in method.estimators]
    entries = columns.size * max(columns.largest_block(step.keys) for step in steps)
    # The user's function need not be safe for threads, and small blocks gain nothing from them.
    custom = any(step.rule and isinstance(step.rule.estimate, Custom) for step in steps)
    work = entries**2 // columns.size
    useful = MOST_THREADS if panel.lag_windows else work // _WORK_OF_A_THREAD
    threads = 1 if custom else min(spare_threads.get(), useful, MOST_THREADS)
    first, *others = panel.batches(entries, threads)
    # Under dask the bar counts tasks, so a chunk does not open its own.
    long = chunk.all_days and work * len(solved) > _WORK_OF_A_BAR
    with stage("Combining", shown=long) as update, in_background(solve_batches, others):
        solve_batches(first)
    diagnosis.report(np.isnan(result).min(axis=2), **reporting)
    return result.swapaxes(1, 2).reshape(len(methods), *shape, -1)


def stack(
    columns: Columns,
    windows: Windows,
    min_periods: int,
    forecast: Floats,
    duration: Floats,
    errors: Floats | None = None,
    lags: Floats | None = None,
    precision: Floats | None = None,
    **w: Floats,
) -> StackedPanel:
    """Flatten the experts, zones and nodes of a chunk's arrays into columns."""
    lag_windows, stored = None, None
    if errors is not None:
        errors = errors.reshape(columns.size, *errors.shape[forecast.ndim - 1 :])
        if lags is not None:
            start, stop = lags.astype(np.int64)
            lag_windows = windows._replace(start=start, stop=stop, past=np.arange(errors.shape[1]))
    if w:
        block, slot = (np.nan_to_num(w[x], nan=-1).ravel().astype(int) for x in ("block", "slot"))
        stored = StoredCovariance(w["covariance"].reshape(columns.size, -1), block, slot)
    forecast = forecast.reshape(columns.size, -1)
    return StackedPanel(
        columns, forecast, duration, errors, windows, lag_windows, min_periods, precision, stored
    )
