"""The forecast of weeks, months and years from observations, wherever in a cycle those end.

The periods are laid out along time, and forecast from the last one that is observed. Then they are
folded back into whole cycles, whose known periods keep their values.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Bools, Floats, last_true
from xthief.exceptions import XthiefError, show
from xthief.experts.backtest import options_for
from xthief.experts.plan import Options
from xthief.experts.series.ahead import Ahead, ahead, driven_fits
from xthief.experts.series.lines import floor_of
from xthief.experts.series.rhythm import Rhythm
from xthief.findings import Finding
from xthief.operations.days import RECORD_DAYS, delivery_day
from xthief.operations.preparation import Request
from xthief.panel import Panel, Settings
from xthief.panel.aggregation import built_levels
from xthief.panel.groups import Groups
from xthief.solver.constraints import constrain
from xthief.solver.groups import reconciled_parts, shrunk_covariance
from xthief.solver.hierarchy import Hierarchy
from xthief.uncertainty.random_walk import Walk, quantiles_of

_MOST_CYCLES_AHEAD = 200
# A series that lacks more than this share of its values may have left out its zeros.
_MANY_GAPS = 0.2


@dataclass(frozen=True, eq=False)
class Span:
    """The observations up to the origin, and the whole cycles that are to be forecast."""

    panel: Panel
    """On every day from the first observation to the last to forecast, and on all levels."""
    rhythm: Rhythm
    observed: Floats
    """(series, time): the periods that the models see, each as if it were of the usual length."""
    origin: int
    """How many periods of the rhythm's line come up to the origin."""
    first: int
    """The place of the first day to forecast."""

    @classmethod
    def of(cls, panel: Panel, request: Request) -> Self:
        """Find the origin. Observations from a day that is asked for are hidden."""
        assert panel.observed is not None
        clock, observed = panel.clock, panel.observed
        day = None if request.day is None else delivery_day(panel, request.day)
        if day is not None:
            observed = observed.where(observed["day"] < day)
        if not (has_value := observed[:, panel.tree.finest].notnull().any(["series", "node"])).any():
            before = "" if day is None else f" before {clock.cycle_name(day)}"
            raise XthiefError(f"There is no observation{before} to learn from. Give more history.")
        days = panel.days[has_value.values]
        reach = max(request.horizon or 1, (request.periods or 1) // clock.length * 2 + 3)
        if reach > _MOST_CYCLES_AHEAD or (day or days[-1]) > clock.shift(days[-1], len(days) + 1):
            raise XthiefError(
                f"That is too far ahead of observations that end in {clock.cycle_name(days[-1])}. "
                "Ask for a shorter or an earlier span."
            )
        # Closed periods can make the cycles much shorter than they look.
        reach *= clock.season // (clock.season - len(clock.closed))
        days = clock.days(pd.DatetimeIndex([days[0], clock.shift(day or days[-1], reach)]))
        levels = {*built_levels(panel.tree, request.option("levels"), "the data"), clock.length}
        panel = replace(panel, observed=observed).on_levels(panel.tree.levels[-1:])
        panel = panel.reindex(day=days).on_levels({*levels, panel.tree.levels[-1]})
        assert panel.observed is not None

        rhythm = Rhythm.of(panel.tree, clock, days)
        line = rhythm.line(panel.observed.values[:, panel.tree.finest] / _lengths(panel))
        origin = int(last_true(~np.isnan(line)).max()) + 1
        first, last = np.searchsorted(rhythm.ends, [origin + 1, origin + (request.periods or 1)])
        first = first if day is None else days.get_loc(day)
        days = days[: max(last + 1, first + (request.horizon or 1))]
        rhythm = replace(rhythm, occurs=rhythm.occurs[: len(days)])
        start = max(origin - rhythm.memory, 0)
        return cls(panel.select(days=days), rhythm, line[:, start:origin], origin, int(first))

    @property
    def days(self) -> pd.Index:
        """The days to forecast."""
        return self.panel.days[self.first :]

    @property
    def steps(self) -> int:
        """How many periods to forecast: whole seasons, which reach the end of the last day."""
        return -(-(self.rhythm.ends[-1] - self.origin) // self.rhythm.season) * self.rhythm.season

    @property
    def times(self) -> np.ndarray:
        """The times of the `observed` periods, and of the steps after them."""
        clock, tree = self.panel.clock, self.panel.tree
        days = clock.days(pd.DatetimeIndex([self.panel.days[0], clock.shift(self.days[-1], 2)]))
        times = clock.wall_times(days)[:, :: tree.levels[-1]][Rhythm.of(tree, clock, days).occurs]
        return np.asarray(times[self.origin - self.observed.shape[1] : self.origin + self.steps])

    @cached_property
    def regressors(self) -> xr.DataArray:
        """(series, regressor, time) at those times, as far as they are known at the origin."""
        panel, current = self.panel, np.searchsorted(self.rhythm.ends, self.origin + 1)
        horizon = (np.arange(len(panel.days)) - current).clip(0) + 1
        known = panel.reindex(horizon=pd.RangeIndex(1, horizon[-1] + 1)).known_regressors()
        known = known.isel(node=panel.tree.finest).sel(
            horizon=xr.DataArray(horizon, dims="day"), day=xr.DataArray(panel.days, dims="day")
        )
        line = self.rhythm.line(known.transpose(..., "node", "day").values)
        line = np.pad(line, ((0, 0), (0, 0), (0, self.rhythm.season)), constant_values=np.nan)
        line = line[..., self.origin - self.observed.shape[1] : self.origin + self.steps]
        return xr.DataArray(line, {"regressor": known["regressor"].values}, ("series", "regressor", "time"))

    def folded(self, past: Floats, future: Floats) -> Floats:
        """(..., day, block) for the days to forecast, from the times up to the origin and after."""
        start = np.append(0, self.rhythm.ends)[self.first] - self.origin + past.shape[-1]
        line = np.concatenate([past, future], axis=-1)[..., max(start, 0) :]
        return self.rhythm.folded(line, self.first)

    def nodes(self, blocks: Floats) -> Floats:
        """(..., day, node), from such blocks."""
        duration = self.panel.duration.values.T[self.first :]
        return self.panel.tree.aggregate(blocks * _lengths(self.panel).T[self.first :], duration)

    @property
    def last_time(self) -> pd.Timestamp:
        """The start of the last period that is observed."""
        return pd.Timestamp(self.times[self.observed.shape[1] - 1])


def _lengths(panel: Panel) -> Floats:
    """(block, day): the length of each finest block relative to the usual one, if they are sums."""
    tree, duration = panel.tree, panel.duration.values[panel.tree.finest]
    is_sum = tree.aggregation == "sum" and tree.levels[-1] > 1
    return duration.clip(1) / tree.levels[-1] if is_sum else np.ones(duration.shape)


def is_outlook(given: Panel, request: Request) -> bool:
    """Whether these are the observations of cycles longer than a day, without forecasts."""
    if given.cycle != "day" and not given.experts:
        if request.zones:
            raise XthiefError(f"For totals of series in {given.cycle}s, pass groups=, not zones=.")
        return True
    if request.groups is not None or request.periods is not None:
        raise XthiefError(
            "periods= and groups= are for observations in cycles of a week or more. For days pass "
            "horizon= and zones=, and for finished forecasts use combine with groups=."
        )
    return False


def outlook(
    given: Panel, request: Request, findings: list[Finding], notes: list[Finding]
) -> tuple[Panel, xr.Dataset]:
    """The panel of the series and their totals, and arrays as in `Delivery`.

    The panel has the observations before the first day, and the experts' forecasts from it on.
    """
    span, experts = Span.of(given, request), request.option("experts")
    options = options_for(None, "auto" if experts is None else experts, given.cycle)
    rhythm, regressors = span.rhythm, span.regressors
    has_ended, idle = rhythm.has_ended(span.observed), rhythm.idle(span.observed, span.steps)
    idle &= np.logical_or.accumulate(np.pad(~np.isnan(span.observed), ((0, 0), (0, span.steps))), 1)
    findings += _findings(span, has_ended, idle)
    past = span.observed.copy()
    past[~has_ended] = rhythm.completed(span.observed[~has_ended])

    groups = None if request.groups is None else Groups.of(given.series, request.groups)
    if groups is not None and len(groups.parts) < len(past):
        raise XthiefError('Some series have "all" for a key. Leave them out: groups= adds totals.')
    active = np.flatnonzero(~has_ended)
    everything = past
    if groups is not None:
        everything = groups.summed(past)
        active = np.flatnonzero(~np.isnan(everything[:, -1]))
        mean = groups.summed(regressors.values) / groups.sizes[:, None, None]
        regressors = xr.DataArray(mean, regressors.coords, regressors.dims)
    made = _forecast(span, everything[active], regressors[active], options, request, notes)
    made = Ahead(*(_placed(x, active, len(everything)) for x in made))

    future = made.forecast
    if groups is not None:
        covariance = shrunk_covariance(made.errors, groups.sizes)
        future = reconciled_parts(groups.summing, future, *covariance, floor_of(past)[:, 0] == 0)
    future = np.where(idle[:, -span.steps :] & ~has_ended[:, None], 0, future)
    blocks = span.folded(past, future)
    # How many periods each lies after the last one that is known.
    is_known = np.pad(~np.isnan(span.observed), ((0, 0), (0, span.steps))) | idle
    time = np.arange(is_known.shape[1])
    steps = (time - np.maximum.accumulate(np.where(is_known & ~idle, time, 0), axis=1)) * ~is_known
    steps = np.nan_to_num(span.folded(steps[:, : -span.steps], steps[:, -span.steps :]))
    # The periods of the first day that come before a series began.
    is_early = span.folded(np.isnan(past), np.zeros_like(future)) == 1
    blocks[is_early & ~has_ended[:, None, None]] = 0 if rhythm.is_sum else np.nan
    steps[is_early] = 0
    blocks, limits = _within_bounds(span, blocks, steps, request)

    panel = span.panel.select(days=span.panel.days[max(span.first - RECORD_DAYS, 0) :], regressor=[])
    if groups is not None:
        blocks, panel = groups.summed(blocks), groups.panel(panel)
        own_steps = span.folded(0 * time[: -span.steps], 1 + np.arange(span.steps))
        steps = np.concatenate([steps, np.tile(np.nan_to_num(own_steps), (len(groups.totals), 1, 1))])
        limits = [np.pad(x, ((0, len(groups.totals)), (0, 0), (0, 0)), constant_values=np.nan) for x in limits]
    quantiles = _quantiles(span, blocks, steps, Walk(*made.walk.T), everything, request.quantiles)
    if limits:
        quantiles = np.fmin(np.fmax(quantiles, limits[0]), limits[1])
    return _labelled(span, panel, blocks, steps, quantiles, made, options, request)


def _placed(values: Floats, rows: np.ndarray, count: int) -> Floats:
    placed = np.full((count, *values.shape[1:]), np.nan)
    placed[rows] = values
    return placed


def _forecast(
    span: Span,
    past: Floats,
    regressors: xr.DataArray,
    options: Options,
    request: Request,
    notes: list[Finding],
) -> Ahead:
    """The levels are the panel's if its cycle is the season, and else all of the season's."""
    rhythm, own = span.rhythm, span.panel.tree
    levels = [level // own.levels[-1] for level in own.levels] if rhythm.is_regular else None
    tree = Hierarchy.of(rhythm.season, levels, own.aggregation)
    cycle = "week" if rhythm.is_weekly else span.panel.cycle
    fits = driven_fits(past, regressors, span.times, tree, cycle, options, notes)
    tree = replace(tree, aggregation="mean")
    return ahead(past, regressors.values, rhythm, tree, options.experts, fits, request.workers)


def _within_bounds(
    span: Span, blocks: Floats, steps: Floats, request: Request
) -> tuple[Floats, list[Floats]]:
    """The nearest blocks that meet the bounds, and the limits (series, day, node) of the quantiles."""
    if request.bounds is None:
        return blocks, []
    panel, tree, nodes = span.panel, span.panel.tree, span.nodes(blocks)
    given = panel.limits(Settings(bounds=request.bounds), span.days, None)
    like = xr.DataArray(nodes, dims=("series", "day", "node"))
    limits = []
    for name in ("lower", "upper"):
        values = given[name].transpose(*like.dims).values if name in given else np.nan
        limit = np.broadcast_to(values, nodes.shape).copy()
        finest = limit[..., tree.finest]
        finest[steps == 0] = nodes[..., tree.finest][steps == 0]
        limits.append(limit)
    rows = np.flatnonzero(~np.isnan(nodes[:, -1, 0]))
    for day, duration in enumerate(panel.duration.values.T[span.first :]):
        lower, upper = (limit[rows, day] for limit in limits)
        nodes[rows, day] = constrain(nodes[rows, day], tree.summing(duration), None, lower, upper)
    return nodes[..., tree.finest] / _lengths(panel).T[span.first :], limits


def _quantiles(
    span: Span, blocks: Floats, steps: Floats, walk: Walk, past: Floats, probabilities: Floats
) -> Floats:
    """(quantile, series, day, node). The known periods of a block only shift its quantiles."""
    tree, duration = span.panel.tree, span.panel.duration.values.T[span.first :]
    weight = duration[:, tree.finest] / tree.levels[-1]
    variance = walk.variance(tree, weight, np.nan_to_num(blocks), steps)
    # That is the variance of a sum. A mean, or a period that stands twice, is a part of one.
    is_part = (tree.aggregation == "mean") | (tree.level == 1)
    variance /= np.where(is_part, duration.clip(1) / tree.levels[-1], 1) ** 2
    unknown = span.nodes(np.where(steps > 0, blocks, 0 * blocks))
    is_floored = floor_of(past)[..., None] == 0
    spread = quantiles_of(unknown, variance, is_floored, probabilities)
    # Counts stay whole where rounding matters, so that a slow seller's quantiles can be zero.
    is_count = (np.nan_to_num(span.observed) % 1 == 0).all(axis=1) & (tree.aggregation == "sum")
    is_small = np.pad(is_count, (0, len(past) - len(is_count)))[:, None, None] & (unknown < 10)
    spread = np.where(is_small & (variance > 0), spread.round(), spread)
    return np.asarray(span.nodes(blocks) - unknown + spread)


def _labelled(
    span: Span,
    panel: Panel,
    blocks: Floats,
    steps: Floats,
    quantiles: Floats,
    made: Ahead,
    options: Options,
    request: Request,
) -> tuple[Panel, xr.Dataset]:
    """See `outlook`. The source "correction" is what totals and bounds have moved."""
    known = np.where(steps > 0, 0, blocks)[:, None]
    nothing = np.zeros((*made.own.shape[:2], span.observed.shape[1]))
    experts = span.folded(nothing, made.contributions) * (steps > 0)[:, None]
    rest = blocks[:, None] - known - experts.sum(axis=1, keepdims=True)
    contribution = span.nodes(np.concatenate([experts, known, rest], axis=1))
    contribution[:, :, 1:] = np.nan
    arrays = xr.Dataset(
        {
            "combined": (("series", "day", "node"), span.nodes(blocks)),
            "quantiles": (("quantile", "series", "day", "node"), quantiles),
            "contribution": (("series", "source", "day", "node"), contribution),
        },
        {
            "day": span.days.to_numpy(),
            "quantile": request.quantiles,
            "source": [*options.experts, "observed", "correction"],
        },
        {"method": "wlsv", "origin": span.last_time.isoformat()},
    ).transpose("series", ..., "node", "day")
    for name in ("combined", "quantiles"):
        whole = arrays[name].isel(node=0).expand_dims(product=["base"], axis=-2)
        arrays[f"product_{name}"] = whole

    own = span.nodes(span.folded(nothing, made.own) * (steps > 0)[:, None] + known).mT
    panel = panel.reindex(expert=pd.Index(list(options.experts)))
    forecast = np.pad(own[:, None], (*[(0, 0)] * 4, (len(panel.days) - len(span.days), 0)), constant_values=np.nan)
    panel = replace(panel, forecast=panel.forecast.copy(data=forecast))
    assert panel.observed is not None
    panel = replace(panel, observed=panel.observed.where(panel.observed["day"] < span.days[0]))
    levels = built_levels(span.panel.tree, request.option("levels"), "the data")
    arrays = arrays.isel(node=np.isin(panel.tree.level, levels))
    return panel.on_levels(levels).with_layout(days=span.days, single_day=False), arrays


def _findings(span: Span, has_ended: Bools, idle: Bools) -> Iterator[Finding]:
    """One for each series that has ended, is late, or has many gaps."""
    known, day = ~np.isnan(span.observed), span.days[0]
    last, origin = last_true(known), span.panel.clock.period_name(span.last_time)
    is_due = np.logical_or.accumulate(known, axis=1) & ~idle[:, : known.shape[1]]
    gaps = (is_due & ~known).sum(axis=1) / is_due.sum(axis=1).clip(1)
    is_late = last_true(is_due) > last
    for at in np.flatnonzero(has_ended | is_late | (gaps > _MANY_GAPS)).tolist():
        if has_ended[at]:
            kind, detail = "ended", f"There has long been no value by {origin}, so there is no forecast."
        elif gaps[at] > _MANY_GAPS and span.rhythm.is_sum:
            kind = "gaps"
            detail = "Many periods are missing, and are estimated. If they mean zero, fill them in."
        elif is_late[at]:
            kind, detail = "late", f"The values end before {origin}, so the rest is forecast too."
        else:
            continue
        yield Finding(kind, detail, "observed", day, span.panel.series[at])
