"""Run experts over zones and days as a dask graph. Every expert goes through here.

The driver cuts each zone's history at the last origin of a task, decides which regressors each day
can use, and collects the experts' errors.
"""

import math
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Bools, Floats, Ints
from xthief.exceptions import WarnOnce, show
from xthief.experts.faults import failure_warning
from xthief.experts.history import History
from xthief.experts.inputs import cycle_clock
from xthief.experts.protocol import Batched
from xthief.experts.schedule import Schedule, count_before
from xthief.panel import check_memory, duration_of, hierarchy_of, ordinals
from xthief.panel.clock import Clock
from xthief.solver.hierarchy import Hierarchy
from xthief.solver.threads import one_blas_thread

# A regressor must have had enough values within so many days to be used.
_RECENT = 364
_SHARED_DAYS = 182


def run_experts(
    experts: Mapping[str, Batched],
    schedules: Mapping[str, Schedule],
    countries: xr.Variable,
    prices: xr.DataArray,
    regressors: xr.DataArray | None,
    wanted: xr.DataArray,
    gap: int,
    warn: WarnOnce | None,
) -> tuple[xr.Variable, xr.Variable]:
    """Forecast the nodes and days of `wanted` from prices that are `gap` days old.

    `regressors` has the nodes and days of `prices`, and `countries` their zones. Returns the lazy
    forecasts (expert, ..., node, lag, day), whose lags from 1 hold in-sample errors, and the
    exception or None of each (expert, ..., day). Tasks report exceptions through any `warn`.
    """
    import dask.array as da

    calendar, tree, zones = prices.indexes["day"], hierarchy_of(prices), prices.dims[:-2]
    numbers, today = ordinals(calendar, wanted.indexes["day"])
    check_memory(
        200 * tree.length * float(np.ptp(numbers)),
        f"The history from {show(calendar[0])} to {show(calendar[-1])}",
        "Check the first and last days.",
    )
    series = prices.variable.set_dims(("regressor", *prices.dims))
    if regressors is not None:
        sizes = {"regressor": regressors.sizes["regressor"], **prices.sizes}
        series = xr.Variable.concat([series, regressors.variable.set_dims(sizes)], "regressor")
    series = series.transpose(*zones, "regressor", "node", "day")
    chunks = (*[1] * len(zones), -1, -1, -1)
    # Hashing the data for a name would take longer than a day's forecast.
    blocks = (
        series.data.rechunk(chunks)
        if series.chunks
        else da.from_array(series.values, chunks, name=False)
    )
    frame = _Frame(
        names=() if regressors is None else tuple(regressors.indexes["regressor"]),
        duration=duration_of(prices).values,
        tree=tree,
        levels=tuple(hierarchy_of(wanted).levels),
        numbers=numbers,
        labels=calendar,
        clock=cycle_clock(prices),
        gap=gap,
    )

    # Experts that are cut into the same tasks share a history, and so its features. On many
    # days it pays more to run each kind of model on a core of its own.
    groups: dict[tuple[Schedule, int, object], dict[str, Batched]] = {}
    for name, expert in experts.items():
        kind = type(expert) if len(today) > _SHARED_DAYS else None
        most = min(expert.task_days, len(today))
        groups.setdefault((schedules[name], most, kind), {})[name] = expert
    outer = tuple(f"zone {at}" for at in range(len(zones)))
    places = da.from_array(countries.values[..., None], 1, name=False), (*outer, "country")
    values, errors = {}, {}
    for (schedule, most, _), group in groups.items():
        lags = 1 + schedule.in_sample
        most = min(most, 2**22 // (wanted.sizes["node"] * lags))
        # Tasks begin on a refit, so that no fit is needed by two of them.
        task = today // (schedule.refit * max(most // schedule.refit, 1))
        starts = np.unique(task, True)[1] if len(today) > most else [0]
        days = da.from_array(today, (tuple(np.diff(starts, append=len(today)).tolist()),))
        results = da.blockwise(
            _Task(group, schedule, frame, warn, share=math.prod(prices.shape[:-2]) == 1),
            (*outer, "day"),
            *(blocks, (*outer, "series", "node", "past"), days, ("day",), *places),
            name=f"backtest-{uuid.uuid4().hex}",
            concatenate=True,
            meta=np.empty((0,) * (len(zones) + 1), object),
        )
        for name in group:
            values[name] = _part(results, (name, 0), float, node=wanted.sizes["node"], lag=lags)
            errors[name] = _part(results, (name, 1), object)
    return (
        xr.Variable(
            ("expert", *zones, "node", "lag", "day"), da.stack([*map(values.get, experts)])
        ),
        xr.Variable(("expert", *zones, "day"), da.stack([*map(errors.get, experts)])),
    )


def _part(results: Any, key: tuple[str, int], dtype: type, **sizes: int) -> Any:
    """The dask array of one entry of each task's result, with new axes before the last."""
    import dask.array as da

    *outer, day = index = tuple(f"axis {at}" for at in range(results.ndim))
    meta: Any = np.empty((0,) * (results.ndim + len(sizes)), dtype)
    return da.blockwise(
        itemgetter(key), (*outer, *sizes, day), results, index, new_axes=sizes, meta=meta
    )


@dataclass(frozen=True)
class _Frame:
    """What the histories of all zones have in common. See `History` for the fields."""

    names: tuple[str, ...]
    duration: Floats
    tree: Hierarchy
    levels: tuple[int, ...]
    numbers: Ints
    labels: pd.Index
    clock: Clock | None
    gap: int

    def history(
        self,
        series: Floats,
        last: int,
        schedule: Schedule,
        scalings: tuple[int, ...],
        country: str | None,
    ) -> History | None:
        """The history for forecasts up to the calendar number `last`, or None without a price."""
        known = np.searchsorted(self.numbers, last - self.gap, "right")
        priced = np.flatnonzero(~np.isnan(series[0, self.tree.finest, :known]).all(axis=0))
        if not len(priced):
            return None
        given = slice(priced[0], np.searchsorted(self.numbers, last, "right"))
        days = np.arange(self.numbers[priced[0]], last + 1)
        rows: Any = self.numbers[given] - days[0]
        rows = slice(None) if len(rows) == len(days) else rows
        values = np.full((*series.shape[:2], len(days)), np.nan)
        values[..., rows] = series[..., given]
        values[0, :, -self.gap :] = np.nan
        duration = np.repeat(self.tree.level[:, None].astype(float), len(days), axis=1)
        duration[:, rows] = self.duration[:, given]
        start = self.labels[priced[0]]
        shared = self.tree, self.levels, days, start, self.clock, self.gap
        return History(values, self.names, duration, *shared, schedule, scalings, country)


@dataclass(frozen=True)
class _Task:
    """Forecasts some days of one zone, with a group of experts."""

    experts: Mapping[str, Batched]
    schedule: Schedule
    frame: _Frame
    warn: WarnOnce | None
    share: bool
    """Whether an expert may use several threads. Several zones keep the cores busy without."""

    def __call__(self, series: Floats, today: Ints, country: Any) -> dict[tuple[str, int], Any]:
        """The forecasts under (name, 0) and the exceptions under (name, 1), for each expert."""
        zones, nodes = series.shape[:-3], np.isin(self.frame.tree.level, self.frame.levels).sum()
        shape = (*zones, nodes, 1 + self.schedule.in_sample, len(today))
        result: dict[tuple[str, int], Any] = {}
        for name in self.experts:
            result[name, 0], result[name, 1] = (
                np.full(shape, np.nan),
                np.full(shape[:-3] + shape[-1:], None),
            )
        scalings = tuple(x.scaling for x in self.experts.values() if hasattr(x, "scaling"))
        whole = self.frame.history(
            series.reshape(series.shape[-3:]), today[-1], self.schedule, scalings, country.item()
        )
        if whole is None:
            return result
        rows = today - whole.days[0]
        ready = np.flatnonzero((rows >= 0) & (whole.fit_rows[rows.clip(0)] >= 0))
        with one_blas_thread(share=self.share):
            for chosen, mask in _regressor_sets(whole, rows[ready]):
                history, at = whole.with_regressors(chosen), ready[mask]
                summed = history.summed[history.nodes][:, None, rows[at]]
                for name, expert in self.experts.items():
                    history.failures.clear()
                    means = np.atleast_3d(expert.forecast(history, rows[at]))
                    result[name, 0][..., at] = means.transpose(1, 2, 0) * summed
                    for row, error in history.failures.items():
                        day = np.searchsorted(rows, row)
                        result[name, 0][..., day], result[name, 1][..., day] = np.nan, error
                    if self.warn and history.failures:
                        labels = self.frame.labels[
                            np.isin(self.frame.numbers, history.days[[*history.failures]])
                        ]
                        self.warn(failure_warning(name, labels, error))
        return result


def _regressor_sets(history: History, rows: Ints) -> Iterator[tuple[Bools, Bools]]:
    """Yield each set of regressors that some rows can use, and a mask of those rows.

    A row uses a regressor that it has values for, and that its model has enough days to learn
    from. Without it, the row is forecast exactly as by a run that never had the regressor.
    """
    schedule, last = history.schedule, history.fit_rows[rows] - history.gap

    def learnable(covered: Any) -> Bools:
        usable = schedule.usable(history.observed & covered, history.gap)
        count = count_before(usable, last, min(schedule.window or _RECENT, _RECENT))
        return count >= math.ceil(schedule.min_periods / 2)

    chosen = np.zeros((len(rows), len(history.names)), bool)
    for at, covered in enumerate(history.covered):
        chosen[:, at] = covered[rows] & learnable(covered)
    for one in np.unique(chosen, axis=0):
        # Regressors that seldom have values on the same day leave too little to learn from.
        chosen[(chosen == one).all(axis=1) & ~learnable(history.covered[one].all(axis=0))] = False
    for one in np.unique(chosen, axis=0):
        yield one, (chosen == one).all(axis=1)
