"""`run_experts`, the one way to run the experts: over series, horizons and days, as a dask graph.

The driver cuts each series' history at the last origin of a task, decides which regressors each
day can use, and collects the experts' exceptions.
A task takes one long series, or many short ones. Only a `SeriesModel` learns across them.
"""

import math
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Bools, Floats, Ints, alike
from xthief.exceptions import XthiefError, listing, show
from xthief.experts.history import History, Schedule, count_before, sum_lengths
from xthief.experts.neighbours import with_neighbours
from xthief.experts.plan import Plan
from xthief.experts.pooling import pooled
from xthief.experts.protocol import Batched
from xthief.experts.series.level import SeriesModel
from xthief.experts.series.rhythm import Rhythm
from xthief.experts.series.rolling import MOST_SERIES, rolling_forecasts
from xthief.findings import Finding, recorder
from xthief.panel import Panel, check_memory
from xthief.panel.calendar import is_step_of
from xthief.panel.clock import Clock
from xthief.panel.kernels import map_kernel
from xthief.progress import compute
from xthief.solver.hierarchy import Hierarchy
from xthief.solver.threads import one_blas_thread

# A regressor must have had enough values within so many days to be used.
_RECENT = 364
_SHARED_DAYS = 182
_EXACT = 1 - 1e-6
# Series share a task until it holds this many values, as long as so many tasks remain.
_VALUES_OF_A_TASK = 2**15
_FEWEST_TASKS = 32


def run_experts(
    plan: Plan, sound: Panel, days: pd.Index, *, lazy: bool = False, proven: Collection[str] = ()
) -> tuple[Panel, list[Finding]]:
    """Forecast some days from `sound`, the plan's inputs after screening. Experts see nothing else.

    Returns a panel of just those days and their forecasts. An expert that fails on every day raises
    its exception, unless it is `proven` by earlier runs or the result is `lazy`.
    """
    import dask

    findings = list(plan.unstated_leads())
    record = recorder(findings, lazy=True) if lazy else None
    # Left to choose a method, dask would take a quarter of a second to import distributed.
    with dask.config.set({"array.rechunk.method": "tasks"}):
        made = _graph(plan, sound.select(days=plan.calendar), days, record)
    if not lazy:
        made = compute(made, "Backtesting")
        findings += _failures(plan, made, proven)
    panel = plan.inputs.select(days=days).on_levels(plan.levels)
    panel = panel.reindex(expert=made.indexes["expert"])
    values = made["values"].where(panel.duration > 0)
    panel = replace(panel, forecast=values.isel(lag=0), observed=None, findings=())
    if plan.options.in_sample:
        lags = np.arange(1, values.sizes["lag"])
        panel = replace(panel, errors=values.isel(lag=lags).assign_coords(lag=lags))
    panel = panel.select(regressor=[])
    layout = {"days": days, "observed_days": days[:0], "has_horizons": bool(plan.options.horizon)}
    return panel.with_layout(**layout), findings


def _graph(
    plan: Plan, panel: Panel, days: pd.Index, record: Callable[[Iterable[Finding]], None] | None
) -> xr.Dataset:
    """The lazy `values`, whose lags from 1 are in-sample errors, and each day's `failure`."""
    options, regressors = plan.options, panel.known_regressors()
    check_memory(
        200 * panel.tree.length * float(np.ptp(plan.numbers)),
        f"The history from {show(panel.days[0])} to {show(panel.days[-1])}",
        "Check the first and last days.",
    )
    panel = _without_copies(panel, regressors[:, 0], options.relative_to)
    today = plan.numbers[panel.days.get_indexer(days)]
    values, failures = [], []
    for gap in panel.horizons:
        # A forecast whose origin is after the last observation has not been made yet.
        made = today - gap <= (plan.origin if options.horizon else np.inf)
        count = max(int(made.sum()), 1)
        forecast, failure = _at_horizon(
            plan, panel, regressors[:, gap - 1], today[:count], gap, record
        )
        if not made.all():
            at = {"day": np.arange(len(days)).clip(max=count - 1)}
            forecast, failure = forecast.isel(at).where(xr.Variable("day", made)), failure.isel(at)
        values.append(forecast)
        failures.append(failure)
    variables = {"values": values, "failure": failures}
    made_all = xr.Dataset(
        {name: xr.Variable.concat(parts, "horizon") for name, parts in variables.items()},
        {"horizon": panel.horizons, "expert": list(options.experts), "day": days.to_numpy()},
    )
    return made_all.transpose("series", "horizon", "expert", "node", "day", "lag")


def _at_horizon(
    plan: Plan,
    panel: Panel,
    regressors: xr.DataArray,
    today: Ints,
    gap: int,
    record: Callable[[Iterable[Finding]], None] | None,
) -> tuple[xr.Variable, xr.Variable]:
    """Run the experts at one horizon, and couple the zones if the plan says so."""
    options = plan.options
    if not options.neighbours or len(panel.series) == 1:
        return _prices_and_distances(plan, panel, regressors, plan.levels, today, gap, record)
    # The zones learn nothing of the reference from each other, so a day can do wholly without it.
    others = regressors.sel(regressor=regressors.indexes["regressor"] != options.relative_to)
    informed = with_neighbours(panel, regressors, others, gap)
    # Pooling works on the periods, which levels such as [3, 2] lack.
    levels = panel.tree.levels
    forecast, failure = _prices_and_distances(plan, panel, informed, levels, today, gap, record)
    if any(chosen := [expert.pooled for expert in options.experts.values()]):
        together = pooled(forecast, today, panel, others, gap)
        forecast = together.where(xr.Variable("expert", chosen), forecast)
    return forecast.isel(node=np.isin(panel.tree.level, plan.levels)), failure


def _prices_and_distances(
    plan: Plan,
    panel: Panel,
    regressors: xr.DataArray,
    levels: tuple[int, ...],
    today: Ints,
    gap: int,
    record: Callable[[Iterable[Finding]], None] | None,
) -> tuple[xr.Variable, xr.Variable]:
    """Run the experts on the prices, and then on their distances from any reference."""
    assert panel.observed is not None
    arguments = regressors, levels, today, gap, record
    forecast, failure = _tasks(plan, panel, *arguments, is_distance=False)
    if plan.options.relative_to is None:
        return forecast, failure
    reference = regressors.sel(regressor=plan.options.relative_to).variable
    reference = reference * sum_lengths(panel.tree, panel.duration.values)
    distances = replace(panel, observed=panel.observed - reference)
    distance, more = _tasks(plan, distances, *arguments, is_distance=True)
    wanted = {"node": np.isin(panel.tree.level, levels), "day": plan.numbers.searchsorted(today)}
    # The further lags are in-sample errors, which are the same for a price and its distance.
    is_forecast = xr.Variable("lag", np.arange(distance.sizes["lag"]) == 0)
    price = distance + reference.isel(wanted).where(is_forecast, 0)
    return (
        xr.Variable.concat([forecast, price], "expert"),
        xr.Variable.concat([failure, more], "expert"),
    )


def _tasks(
    plan: Plan,
    panel: Panel,
    regressors: xr.DataArray,
    levels: tuple[int, ...],
    today: Ints,
    gap: int,
    record: Callable[[Iterable[Finding]], None] | None,
    *,
    is_distance: bool,
) -> tuple[xr.Variable, xr.Variable]:
    """Forecast some levels on the calendar numbers `today`, from prices that are `gap` days old.

    Returns the forecasts (expert, series, node, lag, day), and the exception or None of each
    (expert, series, day).
    """
    import dask.array as da

    assert panel.observed is not None
    options, nodes = plan.options, int(np.isin(panel.tree.level, levels).sum())
    experts = {
        k: x for k, x in options.experts.items() if (k in options.of_distance) == is_distance
    }
    values = panel.observed.data[:, None]
    if regressors.size:
        values = np.concatenate([values, regressors.data], axis=1)
    together = max(min(_VALUES_OF_A_TASK // values[0].size, len(values) // _FEWEST_TASKS), 1)
    chunks = (together, -1, -1, -1)
    # Hashing the data for a name would take longer than a day's forecast.
    is_lazy = isinstance(values, da.Array)
    blocks = values.rechunk(chunks) if is_lazy else da.from_array(values, chunks, name=False)
    countries = da.from_array(np.array(plan.countries), together, name=False)
    frame = _Frame(
        names=tuple(regressors.indexes["regressor"]),
        duration=panel.duration.values,
        tree=panel.tree,
        levels=levels,
        numbers=plan.numbers,
        labels=panel.days,
        **_calendar(plan, panel),
        gap=gap,
        reference=options.relative_to,
        is_distance=is_distance,
    )

    # Experts that are cut into the same tasks share a history, and so its features. On many
    # days it pays more to run each kind of model on a core of its own.
    groups: dict[tuple[Schedule, int, object], dict[str, Any]] = {}
    for name, expert in experts.items():
        kind: object = type(expert) if len(today) > _SHARED_DAYS else None
        kind = SeriesModel if isinstance(expert, SeriesModel) else kind
        most = min(expert.task_days, len(today))
        groups.setdefault((plan.schedules[name], most, kind), {})[name] = expert
    forecasts, failures = {}, {}
    for (schedule, most, kind), group in groups.items():
        task_type, own = _Task, (blocks, countries)
        if kind is SeriesModel:
            task_type, own = (
                _SeriesTask,
                (blocks.rechunk({0: MOST_SERIES}), countries.rechunk(MOST_SERIES)),
            )
        lags = 1 + schedule.in_sample
        most = min(most, 2**22 // (nodes * lags))
        # Tasks begin on a refit, so that no fit is needed by two of them.
        task = today // (schedule.refit * max(most // schedule.refit, 1))
        starts = np.unique(task, return_index=True)[1] if len(today) > most else [0]
        days = da.from_array(today, (tuple(np.diff(starts, append=len(today)).tolist()),))
        results = da.blockwise(
            task_type(group, schedule, frame, record, share=len(panel.series) == 1),
            ("series", "day"),
            *(own[0], ("series", "regressor", "node", "past")),
            *(days, ("day",)),
            *(own[1], ("series",)),
            name=f"backtest-{uuid.uuid4().hex}",
            concatenate=True,
            meta=np.empty((0, 0), object),
        )
        for name in group:
            forecasts[name] = _part(results, (name, "forecast"), float, node=nodes, lag=lags)
            failures[name] = _part(results, (name, "failure"), object)
    forecast, failure = (
        da.stack([by_name[x] for x in experts]) for by_name in (forecasts, failures)
    )
    return (
        xr.Variable(("expert", "series", "node", "lag", "day"), forecast),
        xr.Variable(("expert", "series", "day"), failure),
    )


def _part(results: Any, key: tuple[str, str], dtype: type, **sizes: int) -> Any:
    """The dask array of one entry of each task's result, with new axes before the day."""
    import dask.array as da

    meta: Any = np.empty((0,) * (2 + len(sizes)), dtype)
    index = ("series", *sizes, "day")
    return da.blockwise(
        itemgetter(key), index, results, ("series", "day"), new_axes=sizes, meta=meta
    )


def _calendar(plan: Plan, panel: Panel) -> dict[str, Any]:
    """The `rhythm` and `times` of every day from the panel's first to its last."""
    days, times = pd.RangeIndex(plan.numbers[0], plan.numbers[-1] + 1), plan.times
    if clock := clock_if_dated(panel):
        days = clock.days(panel.days)
        times = clock.wall_times(days)[:, :: panel.tree.levels[-1]]
    return {"rhythm": Rhythm.of(panel.tree, clock, days), "times": times}


def clock_if_dated(panel: Panel) -> Clock | None:
    """The panel's clock, or None if its days are not the dates of such cycles."""
    if not isinstance(days := panel.days, pd.DatetimeIndex):
        return None
    try:
        clock = panel.clock
    except XthiefError:
        return None
    return clock if is_step_of(days, clock.shift(days[0], 1), 0) else None


@dataclass(frozen=True)
class _Frame:
    """What the histories of all series have in common. See `History` for the fields."""

    names: tuple[str, ...]
    duration: Floats
    tree: Hierarchy
    levels: tuple[int, ...]
    numbers: Ints
    labels: pd.Index
    rhythm: Rhythm
    times: Any
    gap: int
    reference: str | None
    is_distance: bool

    def history(
        self, given: Floats, last: int, schedule: Schedule, scalings: tuple[int, ...], country: str
    ) -> History | None:
        """The history for forecasts up to the calendar number `last`, or None without a price."""
        known = np.searchsorted(self.numbers, last - self.gap, "right")
        priced = np.flatnonzero(~np.isnan(given[0, self.tree.finest, :known]).all(axis=0))
        if not len(priced):
            return None
        used = slice(priced[0], np.searchsorted(self.numbers, last, "right"))
        days = np.arange(self.numbers[priced[0]], last + 1)
        rows: Any = self.numbers[used] - days[0]
        rows = slice(None) if len(rows) == len(days) else rows
        values = np.full((*given.shape[:2], len(days)), np.nan)
        values[..., rows] = given[..., used]
        values[0, :, -self.gap :] = np.nan
        duration = np.repeat(self.tree.level[:, None].astype(float), len(days), axis=1)
        duration[:, rows] = self.duration[:, used]
        own = slice(days[0] - self.numbers[0], days[-1] + 1 - self.numbers[0])
        return History(
            values=values,
            names=self.names,
            duration=duration,
            tree=self.tree,
            levels=self.levels,
            days=days,
            start=self.labels[priced[0]],
            rhythm=replace(self.rhythm, occurs=self.rhythm.occurs[own]),
            times=None if self.times is None else self.times[own],
            gap=self.gap,
            schedule=schedule,
            scalings=scalings,
            country=country,
            reference=self.reference,
            is_distance=self.is_distance,
        )


@dataclass(frozen=True)
class _Task:
    """Forecasts some days of some series, with a group of experts."""

    experts: Mapping[str, Batched]
    schedule: Schedule
    frame: _Frame
    record: Callable[[Iterable[Finding]], None] | None
    """Where the task of a lazy result reports exceptions."""
    share: bool
    """Whether an expert may use several threads. Several series keep the cores busy without."""

    def __call__(self, given: Floats, today: Ints, countries: Any) -> dict[tuple[str, str], Any]:
        """Each expert's (name, "forecast") and (name, "failure")."""
        nodes = np.isin(self.frame.tree.level, self.frame.levels).sum()
        shape = (len(given), nodes, 1 + self.schedule.in_sample, len(today))
        result: dict[tuple[str, str], Any] = {}
        for name in self.experts:
            result[name, "forecast"] = np.full(shape, np.nan)
            result[name, "failure"] = np.full((len(given), len(today)), None)
        scalings = tuple(x.scaling for x in self.experts.values() if hasattr(x, "scaling"))
        with one_blas_thread(share=self.share):
            for series, country in enumerate(countries.tolist()):
                whole = self.frame.history(
                    given[series], today[-1], self.schedule, scalings, country
                )
                if whole is not None:
                    self._fill({key: x[series] for key, x in result.items()}, whole, today)
        return result

    def _fill(self, result: dict[tuple[str, str], Any], whole: History, today: Ints) -> None:
        """Run the experts on one series, and write to its part of the `result`."""
        rows = today - whole.days[0]
        ready = np.flatnonzero((rows >= 0) & (whole.fit_rows[rows.clip(0)] >= 0))
        for chosen, group in _regressor_sets(whole, rows[ready]):
            history, at = whole.with_regressors(chosen), ready[group]
            if history.is_distance and history.reference is None:
                continue
            summed = history.summed[history.nodes][:, None, rows[at]]
            for name, expert in self.experts.items():
                forecast, failure = result[name, "forecast"], result[name, "failure"]
                history.failures.clear()
                means = np.atleast_3d(expert.forecast(history, rows[at]))
                forecast[..., at] = means.transpose(1, 2, 0) * summed
                for row, error in history.failures.items():
                    day = np.searchsorted(rows, row)
                    forecast[..., day], failure[day] = np.nan, error
                if self.record and history.failures:
                    failed = np.isin(self.frame.numbers, history.days[[*history.failures]])
                    self.record([_failure(name, self.frame.labels[failed], error)])


class _SeriesTask(_Task):
    """The task of the models that are fitted to all its series at once."""

    experts: Mapping[str, Any]

    def __call__(self, given: Floats, today: Ints, countries: Any) -> dict[tuple[str, str], Any]:
        frame, tree = self.frame, self.frame.tree
        places, rows = frame.numbers - frame.numbers[0], today - frame.numbers[0]
        summed = sum_lengths(tree, frame.duration)
        values = np.full((*given.shape[:2], *frame.rhythm.occurs.T.shape), np.nan)
        values[..., places] = given[:, :, tree.finest]
        values[:, 0][..., places] /= summed[tree.finest]
        with one_blas_thread(share=self.share):
            arguments = values, frame.rhythm, tree, rows, frame.gap, self.schedule.window
            means = rolling_forecasts(self.experts, *arguments)
        nodes, result = np.isin(tree.level, frame.levels), {}
        for name, forecast in means.items():
            forecast = forecast * summed[:, np.searchsorted(places, rows)]
            result[name, "forecast"] = forecast[:, nodes, None]
            result[name, "failure"] = np.full((len(given), len(today)), None)
        return result


def _regressor_sets(history: History, rows: Ints) -> Iterator[tuple[Bools, Ints]]:
    """Yield each set of regressors that some rows can use, and the places of those rows.

    A row uses a regressor that it has values or an estimate for, and that its model has enough days
    to learn from. Without it, the row is forecast exactly as by a run that never had the regressor.
    """
    schedule, last = history.schedule, history.fit_rows[rows] - history.gap

    def learnable(covered: Any) -> Bools:
        usable = schedule.usable(history.observed & covered, history.gap)
        count = count_before(usable, last, min(schedule.window or _RECENT, _RECENT))
        return count >= math.ceil(schedule.min_periods / 2)

    chosen = np.zeros((len(rows), len(history.names)), bool)
    for at, covered in enumerate(history.covered):
        # An estimate of the reference would be taken for news of the day.
        is_estimated = history.estimated[at] & (history.names[at] != history.reference)
        chosen[:, at] = (covered | is_estimated)[rows] & learnable(covered)
    for group in alike(chosen):
        # Regressors that seldom have values on the same day leave too little to learn from.
        if (wanted := chosen[group[0]]).sum() > 1:
            chosen[group] &= learnable(history.covered[wanted].all(axis=0))[group, None]
    for group in alike(chosen):
        yield chosen[group[0]], group


def _failures(plan: Plan, made: xr.Dataset, proven: Collection[str]) -> Iterator[Finding]:
    """Name the experts that raised exceptions, and what is too short for any forecast."""
    days = made.indexes["day"]
    has = made["values"].isel(lag=0).notnull().any("node")
    failed = made["failure"].astype(bool)
    for name in made.indexes["expert"]:
        if (mask := failed.sel(expert=name).values).any():
            error = made["failure"].sel(expert=name).values[mask][-1]
            if name not in proven and not has.sel(expert=name).any():
                raise error
            yield _failure(name, days[mask.any(axis=(0, 1))], error)
    if not has.any() and not proven:
        raise XthiefError(
            f"No {plan.cycle} has enough complete {plan.cycle}s before it to learn from. "
            "Check observed for NaN, or backtest with a lower min_periods=."
        )
    # Tomorrow has the longest history, and every horizon reaches it.
    if plan.origin + 1 not in plan.numbers[plan.calendar.get_indexer(days)]:
        return
    tried = (has | failed).any("day").drop_sel(expert=plan.options.of_distance)
    reason = f"too few complete {plan.cycle}s come before it. Give more history."
    for dim in ("horizon", "expert"):
        empty = ~tried.any(set(tried.dims) - {dim})
        if len(labels := tried.indexes[dim][empty.values]):
            yield Finding(
                "no_forecast", f"There is no forecast for the {dim} {listing(labels)}: {reason}"
            )
    for at in np.flatnonzero(~tried.any(["horizon", "expert"])).tolist():
        yield Finding(
            "no_forecast", f"There is no forecast: {reason}", series=plan.inputs.series[at]
        )


def _failure(name: str, days: pd.Index, error: Exception) -> Finding:
    cause = str(error) if isinstance(error, XthiefError) else f"{type(error).__name__}: {error}"
    detail = f"Expert {show(name)} failed, and has no forecast for {listing(days, 3)}. {cause}"
    return Finding("failed_expert", detail, name)


def _without_copies(panel: Panel, regressors: xr.DataArray, reference: str | None) -> Panel:
    """Refuse a regressor that gives away the observations. Lazy data is checked when computed."""
    assert panel.observed is not None
    if not regressors.size:
        return panel
    checked = map_kernel(
        partial(
            _refuse_copies, list(regressors.indexes["regressor"]), reference, panel.tree.finest
        ),
        *xr.unify_chunks(panel.observed, regressors),
        along=[["node", "day"], ["regressor", "node", "day"]],
        to=[["node", "day"]],
    )
    return replace(panel, observed=panel.observed.copy(deep=False, data=checked.data))


def _refuse_copies(
    names: list[str], reference: str | None, finest: slice, observed: Floats, regressors: Floats
) -> Floats:
    """No forecast follows the prices' changes from day to day as closely as a copy does."""
    prices = np.diff(observed[:, finest])
    for name, values in zip(names, regressors.swapaxes(0, 1), strict=True):
        changes = np.diff(values[:, finest])
        by_period = _correlation(prices, changes)
        # Daily means are smooth and may well follow a fuel price, so they must match exactly.
        by_day = _correlation(prices.mean(axis=1), changes.mean(axis=1))
        # So must a reference, which is meant to be close.
        closest = _EXACT if name == reference else 0.9995
        if (by_period > closest).any() or (by_day > _EXACT).any():
            raise XthiefError(
                f"The exogenous series {show(name)} is the series to forecast, or a rescaled "
                "copy of it or of its daily mean, so the backtest would look ahead. "
                "Leave it out: past prices are among the features already."
            )
    return observed


def _correlation(x: Floats, y: Floats) -> Floats:
    """For each series, the absolute correlation where both are known, or 0 if that says little."""
    known = ~(np.isnan(x) | np.isnan(y))
    x, y = (np.where(known, values, 0).reshape(len(values), -1) for values in (x, y))
    telling = (np.count_nonzero(x, axis=1) >= 10) & y.any(axis=1)
    lengths = np.sqrt(np.vecdot(x, x) * np.vecdot(y, y))
    return np.abs(np.vecdot(x, y)) / np.where(telling, lengths, np.inf)
